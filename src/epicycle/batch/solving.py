"""Answer a batch: by the model's own kernel, then by the general kernel, and what is left one by one.

Each kernel keeps only the answers that it can vouch for. Their modules are imported late, so that a small batch never
waits for Numba.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from epicycle.arrays import Array
from epicycle.batch import costs
from epicycle.batch.problems import Answers, Problems, Status
from epicycle.errors import EpicycleError, InputError
from epicycle.model.reading.equations.reading import read_again, still_holds
from epicycle.threshold.methods import choice
from epicycle.threshold.problem import problem_of
from epicycle.threshold.reproduction import number_of

_SMALLEST_GROUP = 4
"""Fewer problems than this do not repay the making of a mesh and its tables. Empirical."""
_SMALLEST_OWN_GROUP = 128
"""Smaller groups with a timing of their own are solved faster all together, by the general kernel. Empirical."""
_FEWEST_LEFT = 16
"""The general solver takes about a second for so many."""
_UNCONFIRMED = "no compiled kernel could confirm an answer within the tolerance"
_MOST_READINGS = 4
"""Each reading needs a kernel of its own. The problems that are left are solved one by one."""


def _groups(problems: Problems, indices: list[int], smallest: int) -> Iterator[tuple[Array, Problems]]:
    """The problems that agree in the parameters `indices`, each group with those set in its model."""
    names = list(problems.model.parameters)
    if not indices:
        yield np.arange(len(problems)), problems
        return
    timings = np.column_stack([problems.inputs.parameters[index] for index in indices])
    distinct, labels = np.unique(timings, axis=0, return_inverse=True)
    rows_by_timing = np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels))[:-1])
    for timing, rows in zip(distinct.tolist(), rows_by_timing, strict=True):
        if len(rows) < smallest:
            continue
        fixed = {names[index]: value for index, value in zip(indices, timing, strict=True)}
        group = problems.some(rows)
        rest = {name: values for name, values in group.parameters.items() if name not in fixed}
        if rest or group.series:
            # The general solver will say what is wrong with a timing that the model refuses.
            with contextlib.suppress(EpicycleError):
                yield rows, replace(group, subject=group.model.varied(fixed), parameters=rest)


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
        rest = replace(rest, subject=replace(rest.model, structure=structure))
        yield rows[alike], rest if alike.all() else rest.some(alike)
        rows = rows[~alike]


def _compiled(problems: Problems, types: list[int] | None, among: int) -> Answers:
    """For problems with one reading of the equations, out of a batch of `among`."""
    from epicycle.batch.fast import by_general_kernel, by_own_kernel
    from epicycle.batch.staging import Unsuited, period_parameters, timing_parameters

    answers = Answers.blank(len(problems))
    why = ""

    def attempt(kernel: Callable[..., Answers], shared: Callable[[Problems], list[int]], smallest: int) -> None:
        """Give what is left to a kernel, in groups that agree in the parameters `shared`."""
        nonlocal why
        left = np.flatnonzero(~answers.fast)
        if len(left) < smallest:
            return
        rest = problems if len(left) == len(problems) else problems.some(left)
        with contextlib.suppress(Unsuited):
            for rows, group in _groups(rest, shared(rest), smallest):
                try:
                    answers.put(left[rows], kernel(group, types))
                    why = _UNCONFIRMED
                except Unsuited as unsuited:
                    why = str(unsuited)
                except (EpicycleError, np.linalg.LinAlgError):
                    why = _UNCONFIRMED

    if costs.may_have_own_kernel(problems.model):
        attempt(partial(by_own_kernel, among=among), timing_parameters, min(_SMALLEST_OWN_GROUP, len(problems)))
    # A few problems that the model's own kernel has left do not repay compiling another.
    if not answers.fast.any() or (~answers.fast).sum() >= _FEWEST_LEFT:
        why = "the period, or that of a wave, differs between them"
        attempt(by_general_kernel, period_parameters, min(_SMALLEST_GROUP, len(problems)))
        # A narrow pulse is found only on a mesh that is made for it, which problems with the same timing share.
        with contextlib.suppress(Unsuited):
            if not answers.fast.all() and timing_parameters(problems) != period_parameters(problems):
                attempt(by_general_kernel, timing_parameters, _SMALLEST_GROUP)
    if not answers.fast.all():
        answers.why_slow[:] = [why]
    return answers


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


def solve_compiled(problems: Problems, types: list[int] | None = None, *, among: int | None = None) -> Answers:
    """What a compiled kernel can vouch for. The other problems are left with `fast` false.

    If they are a part of a batch, `among` is the size of the whole.
    """
    answers = Answers.blank(len(problems))
    if obstacle := costs.obstacle(problems.subject, problems.rtol):
        answers.why_slow.append(obstacle)
        return answers
    present = _have_data(problems)
    for rows, alike in _by_reading(problems, np.flatnonzero(present)):
        answers.put(rows, _compiled(alike, types, among or len(problems)))
    if not answers.why_slow and (present & ~answers.fast).any():
        answers.why_slow.append("their values give the equations too many different readings")
    return answers


def _have_data(problems: Problems) -> Array:
    given = [*problems.parameters.values(), *problems.series.values()]
    return np.all([np.isfinite(each).reshape(len(each), -1).all(axis=1) for each in given], axis=0)


def solve(
    problems: Problems, types: list[int] | None = None, *, compiled: bool = True, among: int | None = None
) -> Answers:
    """R0, or the type number of `types`. A problem without an answer gets a status, and stops no other."""
    answers = solve_compiled(problems, types, among=among) if compiled else Answers.blank(len(problems))
    present = _have_data(problems)
    answers.status[~present] = Status.MISSING_DATA
    for row in np.flatnonzero(present & ~answers.fast).tolist():
        _general(problems, row, types, answers)
    return answers
