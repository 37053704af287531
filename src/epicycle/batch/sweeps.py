"""R0 over a grid or a table of parameter values.

The points are numbered, and solved in parts: first all that a compiled kernel can vouch for, and then the rest by
the general solver. The command keeps each part in a journal, so that it can go on after an interruption.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from epicycle.arrays import Array
from epicycle.batch import costs, datasets
from epicycle.batch.arguments import check_running
from epicycle.batch.journal import Journal, digest
from epicycle.batch.problems import Answers, Problems, Status, spread_rows
from epicycle.batch.solving import solve, solve_compiled
from epicycle.batch.varying import accepting, by_member, type_sets
from epicycle.errors import EpicycleError, InputError, NoAnswerError, warn, wrong_type
from epicycle.expressions.parser import canonical
from epicycle.model.grouped import GroupedModel
from epicycle.model.model import Model
from epicycle.model.saving import dumps
from epicycle.numerics.cluster import Runner, runner
from epicycle.numerics.threads import Progress, silent
from epicycle.threshold.methods.estimate import check_rtol
from epicycle.threshold.problem import problem_of
from epicycle.threshold.reproduction import Types

MOST_PROBLEMS = 20_000_000
"""The answers stay in memory, and so many take about 0.5 GB."""
CHUNK = 16384
"""The most points in a part for the kernels: enough that setting it up costs little. Empirical."""
_SLOW_CHUNK = 16
"""Points for the general solver go in small parts, so that progress shows and an interruption loses little.
Those of a large model take seconds each, and go singly."""


def _axes(values: Any) -> dict[str, Array]:
    if not hasattr(values, "keys"):
        raise wrong_type("values", "a mapping from parameters to their values, or a DataFrame", values)
    axes = {}
    for name in values:
        try:
            axis = np.atleast_1d(np.asarray(values[name], dtype=float))
        except (TypeError, ValueError):
            axis = np.zeros(0)
        if axis.ndim != 1 or not len(axis) or np.isinf(axis).any():
            raise InputError(f"the values of '{name}' must be a flat list of finite numbers")
        axes[canonical(str(name).strip())] = axis
    if not axes:
        raise InputError("a sweep needs at least one parameter to vary")
    return axes


def _by_kernel(types: Sequence[list[int] | None], among: int, problems: Problems) -> list[Answers]:
    return [solve_compiled(problems, each, among=among) for each in types]


def _one_by_one(types: Sequence[list[int] | None], problems: Problems) -> list[Answers]:
    return [solve(problems, each, compiled=False) for each in types]


@datasets.notes_warnings
def sweep(
    model: Model,
    values: Mapping[str, Any] | Any,
    *,
    types: Sequence[Types] = (),
    rtol: float = 1e-6,
    scheduler: str | None = None,
    threads: int | None = None,
    progress: Progress = silent,
) -> xr.Dataset:
    """R0 for many values of the parameters.

    At each point, R0 is the λ for which J' = (F(t)/λ − V(t)) J has the largest Floquet multiplier 1.

    `model` gives all that does not vary. `values` maps parameters, or compartments for their initial values, to
    lists, and every combination is a point. It may also be a pandas DataFrame, each of whose rows is a point.
    With groups, a name is one member, as "mu[0-4]", or bare for all its members. So is a name in `types`.
    Each of `types`, an infected compartment A or a list of them, adds `type_number_A` and `type_number_A_error`.
    `rtol` is the relative error allowed. The work is shared between `threads` (by default one for each core), or
    sent to the Dask cluster at the address `scheduler`. `progress` is called with the points done and their total.

    Returns an xarray dataset with `r0`, a bound on its `error`, `r0_averaged`, `status` (0 where there is an
    answer) and `fast_path`. Any warnings are the lines of its attribute `warnings`. If some points were solved one by
    one, which is slow, the attribute `slow_path` says why.

    >>> found = ec.sweep(ec.load("chikungunya-reunion"), {"trough": [0.06, 1.0]})
    >>> found.r0.values.round(2).tolist()
    [1.84, 2.7]
    """
    check_running(scheduler, threads, progress)
    return Sweep(model, values, types, rtol).run(Journal(), scheduler, threads, progress)


class Sweep:
    """The points of a sweep, checked and not yet solved."""

    def __init__(self, model: Model, values: Mapping[str, Any] | Any, types: Sequence[Types], rtol: float) -> None:
        check_rtol(rtol)
        self.axes = _axes(values)
        self.is_table = hasattr(values, "columns")
        self.rtol = rtol
        self.shape = (len(values),) if self.is_table else tuple(map(len, self.axes.values()))
        self.count = math.prod(self.shape)
        if self.count > MOST_PROBLEMS:
            raise InputError(f"the sweep has {self.count:,} points, over the limit of {MOST_PROBLEMS:,}")
        self.model, self.members = accepting(model, list(self.axes))
        self.sets = type_sets(self.model, types)

    @property
    def job(self) -> dict[str, str]:
        """All that the answers depend on, for the journal."""
        points = [(name, digest(axis.tobytes())) for name, axis in self.axes.items()]
        return {
            "the model or its series": dumps(self.model),
            "the points": repr((points, self.is_table)),
            "--type": repr(self.sets),
            "--rtol": repr(self.rtol),
        }

    @datasets.notes_warnings
    def run(self, journal: Journal, scheduler: str | None, threads: int | None, progress: Progress) -> xr.Dataset:
        self._warn_of_model()
        with runner(scheduler, threads) as run:
            answers = self._solve(journal, run, progress)
        _report_failures(answers[0])
        return self._dataset(answers)

    def _warn_of_model(self) -> None:
        """As at the first valid point of a few. The points themselves do not repeat these warnings."""
        tried = self._problems(spread_rows(self.count))
        for row in range(len(tried)):
            with contextlib.suppress(EpicycleError):
                problem_of(tried.one(row), self.rtol)
                return

    def _problems(self, rows: Array | range) -> Problems:
        rows = np.arange(rows.start, rows.stop) if isinstance(rows, range) else rows
        places = [rows] * len(self.axes) if self.is_table else np.unravel_index(rows, self.shape)
        values = {name: axis[place] for (name, axis), place in zip(self.axes.items(), places, strict=True)}
        return Problems(self.model, by_member(values, self.members), rtol=self.rtol)

    def _solve(self, journal: Journal, run: Runner, progress: Progress) -> list[Answers]:
        """R0 and then each type number: first all that the kernel can do, and then the rest."""
        types = [None, *(each.indices for each in self.sets)]
        done = 0
        answers = [Answers.blank(self.count) for _ in types]
        progress(done, self.count)
        if journal.compiles(costs.worth_compiling(self.model, self.count * len(types), self.rtol)):
            size = costs.part_size(self.model, CHUNK)
            spans = [range(start, min(start + size, self.count)) for start in range(0, self.count, size)]
            found = journal.answers(run, partial(_by_kernel, types, self.count), spans, self._problems)
            for span, pieces in zip(spans, found, strict=True):
                for whole, piece in zip(answers, pieces, strict=True):
                    whole.put(slice(span.start, span.stop), piece)
                done += int(np.all([piece.fast for piece in pieces], axis=0).sum())
                progress(done, self.count)
        else:
            answers[0].why_slow.append(costs.why_not_compiled(self.model, self.rtol))
        left = np.flatnonzero(~np.all([whole.fast for whole in answers], axis=0))
        size = 1 if isinstance(self.model, GroupedModel) and self.model.is_large else _SLOW_CHUNK
        parts = [left[start : start + size] for start in range(0, len(left), size)]
        found = journal.answers(run, partial(_one_by_one, types), parts, self._problems)
        for rows, pieces in zip(parts, found, strict=True):
            for whole, piece in zip(answers, pieces, strict=True):
                whole.put(rows, piece)
            done += len(rows)
            progress(done, self.count)
        return answers

    def _dataset(self, answers: list[Answers]) -> xr.Dataset:
        columns = dict(zip(datasets.VARIABLES, datasets.columns(answers[0]), strict=True))
        for types, each in zip(self.sets, answers[1:], strict=True):
            key = "type_number_" + "_".join(types.names)
            columns |= {key: each.value, f"{key}_error": each.error}
        axes = {f"{name}_parameter" if name in [*columns, "row"] else name: axis for name, axis in self.axes.items()}
        dims = ["row"] if self.is_table else list(axes)
        slow = int(((answers[0].status == Status.OK) & ~answers[0].fast).sum())
        why = [line for each in answers for line in each.why_slow]
        return xr.Dataset(
            {name: (dims, each.reshape(self.shape), datasets.VARIABLES.get(name)) for name, each in columns.items()},
            {name: ("row" if self.is_table else name, axis) for name, axis in axes.items()},
            datasets.provenance(self.model, self.rtol, "sweep") | datasets.slow_path(slow, "points", why),
        )


def _report_failures(answers: Answers) -> None:
    count = len(answers.status)
    if failed := int((answers.status != Status.OK).sum()):
        reason = next(iter(answers.reason), "a value is missing")
        if failed == count:
            kind = NoAnswerError if (answers.status == Status.NO_ANSWER).any() else InputError
            raise kind(f"no point of the sweep has an R0. The first: {reason}")
        warn(f"{failed:,} of {count:,} points have no R0: see 'status'. The first: {reason}")
