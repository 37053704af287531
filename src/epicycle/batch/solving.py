"""Answer a batch: by the compiled kernel where it can vouch for the result, and else one by one.

The modules of the kernel are imported late, so that a small batch never waits for Numba.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from epicycle.arrays import Array
from epicycle.batch.problems import Answers, Problems, Status
from epicycle.errors import EpicycleError, InputError
from epicycle.model.reading.equations.reading import read_again, still_holds
from epicycle.threshold.methods import choice
from epicycle.threshold.numbers import number_of
from epicycle.threshold.problem import problem_of

WORTH_COMPILING = 200
"""The fewest problems in all for which compiling pays. Empirical."""
_SMALLEST_GROUP = 4
"""Fewer problems than this do not repay the making of a mesh and its tables. Empirical."""
_MOST_READINGS = 4
"""Each reading needs a kernel of its own. The problems that are left are solved one by one."""


def _groups(problems: Problems) -> Iterator[tuple[Array, Problems]]:
    """The problems that can share a mesh, each group with its timing parameters set in its model."""
    from epicycle.batch.staging import timing_parameters

    names = list(problems.model.parameters)
    indices = timing_parameters(problems)
    if not indices:
        yield np.arange(len(problems)), problems
        return
    timings = np.column_stack([problems.inputs.parameters[index] for index in indices])
    distinct, labels = np.unique(timings, axis=0, return_inverse=True)
    rows_by_timing = np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels))[:-1])
    for timing, rows in zip(distinct.tolist(), rows_by_timing, strict=True):
        if len(rows) < _SMALLEST_GROUP:
            continue
        fixed = {names[index]: value for index, value in zip(indices, timing, strict=True)}
        group = problems.some(rows)
        rest = {name: values for name, values in group.parameters.items() if name not in fixed}
        if rest or group.series:
            # The general solver will say what is wrong with a timing that the model refuses.
            with contextlib.suppress(EpicycleError):
                yield rows, replace(group, model=group.model.varied(fixed), parameters=rest)


def _by_reading(problems: Problems, rows: Array) -> Iterator[tuple[Array, Problems]]:
    """The problems `rows`, in sets whose values give the equations one reading, each with a model read that way."""
    for _ in range(_MOST_READINGS):
        if not len(rows):
            return
        rest = problems if len(rows) == len(problems) else problems.some(rows)
        settings = {**rest.model.settings, **rest.parameters}
        first = {**settings, **{name: float(values[0]) for name, values in rest.parameters.items()}}
        structure = read_again(rest.model.structure, first)
        alike = np.broadcast_to(still_holds(structure, settings), len(rows))
        rest = replace(rest, model=replace(rest.model, structure=structure))
        yield rows[alike], rest if alike.all() else rest.some(alike)
        rows = rows[~alike]


def _compiled(problems: Problems, types: list[int] | None, answers: Answers) -> None:
    from epicycle.batch.fast import solve_fast
    from epicycle.batch.staging import Unsuited

    with contextlib.suppress(Unsuited):
        for rows, group in _groups(problems):
            with contextlib.suppress(EpicycleError, np.linalg.LinAlgError):
                answers.put(rows, solve_fast(group, types))


def _general(problems: Problems, row: int, types: list[int] | None, answers: Answers) -> None:
    try:
        model = problems.one(row)
        problem = problem_of(model, problems.rtol, quiet=True)
        found = number_of(model, problem, types, rtol=problems.rtol)
        outcome = found.value, found.error, choice.averaged_r0(problem), Status.OK
    except (EpicycleError, np.linalg.LinAlgError) as error:
        status = Status.INVALID_MODEL if isinstance(error, InputError) else Status.NO_ANSWER
        outcome = np.nan, np.nan, np.nan, status
        if not answers.reason:
            answers.reason.append(str(error).splitlines()[0])
    answers.value[row], answers.error[row], answers.averaged[row], answers.status[row] = outcome


def solve_compiled(problems: Problems, types: list[int] | None = None) -> Answers:
    """What the compiled kernel can vouch for. The other problems are left with `fast` false."""
    answers = Answers.blank(len(problems))
    present = _have_data(problems)
    if problems.model.kind == "ode":
        for rows, alike in _by_reading(problems, np.flatnonzero(present)):
            part = Answers.blank(len(rows))
            _compiled(alike, types, part)
            answers.put(rows, part)
    return answers


def _have_data(problems: Problems) -> Array:
    given = [*problems.parameters.values(), *problems.series.values()]
    return np.all([np.isfinite(each).reshape(len(each), -1).all(axis=1) for each in given], axis=0)


def solve(problems: Problems, types: list[int] | None = None, *, compiled: bool = True) -> Answers:
    """R0, or the type number of `types`. A problem without an answer gets a status, and stops no other."""
    answers = solve_compiled(problems, types) if compiled else Answers.blank(len(problems))
    present = _have_data(problems)
    answers.status[~present] = Status.MISSING_DATA
    for row in np.flatnonzero(present & ~answers.fast).tolist():
        _general(problems, row, types, answers)
    return answers
