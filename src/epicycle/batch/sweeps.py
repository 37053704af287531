"""R0 over a grid or a table of parameter values."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from epicycle.batch import datasets
from epicycle.batch.cluster import runner
from epicycle.batch.problems import Answers, Problems, Status
from epicycle.batch.solving import WORTH_COMPILING, solve
from epicycle.errors import EpicycleError, InputError, NoAnswerError, warn
from epicycle.model.model import Model
from epicycle.model.parser import canonical
from epicycle.numerics.arrays import Array
from epicycle.numerics.threads import Progress, silent
from epicycle.threshold.estimate import check_rtol
from epicycle.threshold.numbers import Types
from epicycle.threshold.problem import problem_of, type_indices

MOST_PROBLEMS = 20_000_000
CHUNK = 16384


def _axes(values: Any) -> dict[str, Array]:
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


def accepting(model: Model, names: Sequence[str]) -> Model:
    """The model with each name as a parameter: it checks them, and makes parameters of initial values."""
    initial = {
        name: float(model._initial()[model.compartments.index(name)]) for name in names if name in model.compartments
    }
    return model.with_parameters({name: initial.get(name, 0.0) for name in names if name not in model.parameters})


def _solve_all(types: list[list[int] | None], compiled: bool, problems: Problems) -> list[Answers]:
    return [solve(problems, each, compiled=compiled) for each in types]


class _Receivers:
    """Enough of a problem to check the names of types, without solving any."""

    def __init__(self, model: Model) -> None:
        structure, self.names = model._structure, model.infected
        self.receivers = sorted({structure.infected.index(flow.target or 0) for flow in structure.flows if flow.new})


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
    """R0 over the product of the arrays in a mapping, or over the rows of a pandas DataFrame.

    The dataset has `r0`, `error`, `r0_averaged`, `status` (0 where there is an answer) and `fast_path`.
    Each of `types` adds `type_number_A` and `type_number_A_error`. `scheduler` is the address of a Dask cluster.
    """
    check_rtol(rtol)
    axes, table = _axes(values), hasattr(values, "columns")
    shape = (len(values),) if table else tuple(map(len, axes.values()))
    if (count := math.prod(shape)) > MOST_PROBLEMS:
        raise InputError(f"the sweep has {count:,} points, over the limit of {MOST_PROBLEMS:,}")
    model = accepting(model, list(axes))
    sets = [type_indices(_Receivers(model), each) for each in ([types] if isinstance(types, str) else types)]
    with contextlib.suppress(EpicycleError):
        # For its warnings, which the points themselves do not repeat.
        problem_of(model.with_parameters({name: float(axis[0]) for name, axis in axes.items()}), rtol)
    compiled = model.kind == "ode" and count >= WORTH_COMPILING
    parts = [slice(start, start + (CHUNK if compiled else 16)) for start in range(0, count, CHUNK if compiled else 16)]

    def chunk(part: slice) -> Problems:
        rows = np.arange(*part.indices(count))
        places = [rows] * len(axes) if table else np.unravel_index(rows, shape)
        return Problems(
            model, {name: axis[place] for (name, axis), place in zip(axes.items(), places, strict=True)}, rtol=rtol
        )

    answers = [Answers.blank(count) for _ in range(1 + len(sets))]
    with runner(scheduler, threads) as run:
        for part, found in zip(
            parts, run(partial(_solve_all, [None, *sets], compiled), map(chunk, parts)), strict=True
        ):
            for whole, piece in zip(answers, found, strict=True):
                whole.put(part, piece)
            progress(min(part.stop, count), count)
    if failed := int((answers[0].status != Status.OK).sum()):
        reason = next(iter(answers[0].reason), "a value is missing")
        if failed == count:
            kind = NoAnswerError if (answers[0].status == Status.NO_ANSWER).any() else InputError
            raise kind(f"no point of the sweep has an R0. The first: {reason}")
        warn(f"{failed:,} of {count:,} points have no R0: see 'status'. The first: {reason}")
    found_columns = dict(zip(datasets.VARIABLES, datasets.columns(answers[0]), strict=True))
    for indices, each in zip(sets, answers[1:], strict=True):
        key = "type_number_" + "_".join(model.infected[index] for index in indices)
        found_columns |= {key: each.value, f"{key}_error": each.error}
    axes = {f"{name}_parameter" if name in [*found_columns, "row"] else name: axis for name, axis in axes.items()}
    dims = ["row"] if table else list(axes)
    return xr.Dataset(
        {name: (dims, column.reshape(shape), datasets.VARIABLES.get(name)) for name, column in found_columns.items()},
        {name: ("row" if table else name, axis) for name, axis in axes.items()},
        datasets.provenance(model, rtol, "sweep"),
    )
