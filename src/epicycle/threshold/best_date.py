"""The date at which a pulse lowers R0 most.

The pulse is named, and all its times then move together, or a parameter that sets its time is.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from epicycle.arrays import Array
from epicycle.errors import EpicycleError, InputError, NoAnswerError
from epicycle.model.any_model import AnyModel
from epicycle.model.pulses import Pulses
from epicycle.result import Result, Topic
from epicycle.threshold.delays import with_line_delayed
from epicycle.threshold.methods.estimate import Estimate
from epicycle.threshold.problem import DEFAULT_RTOL
from epicycle.threshold.search import r0_of
from epicycle.threshold.start_scan import FEWEST_STARTS, StartScan, jumps_of, some_of

_BESIDE = 1e-7
"""R0 leaps where one pulse passes another, so it is taken this share of the period before and after."""
_NEAR = 1e-4
"""A best date within this share of the period of such a leap is there because of it."""
_ROUGHLY = 1e-4
_PROBE = 1e-3
_SAME_SPEED = 1e-6
"""A parameter is moved by the first share of its size to see how times follow it, which must agree to the second."""


@dataclass(frozen=True, eq=False)
class BestDate(Result):
    """R0 by the time of a pulse, which is now `current_start`. `r0` and `error` are those of `best_start`.

    If `parameter` sets that time, `best_value` is what it must be. If it names the pulse, that is None.
    """

    _topic = Topic.LEVERS

    parameter: str
    current_start: float
    current_r0: float
    best_start: float
    best_date: str | None
    best_value: float | None
    r0: float
    error: float
    starts: Array
    r0_by_start: Array
    _model: AnyModel = field(repr=False)
    _beside: str = field(repr=False)
    """Whether the best date is just "before" or "after" it meets another pulse, or "" if neither."""

    def _table(self) -> Mapping[str, Any]:
        return {"start": self.starts, "r0": self.r0_by_start}


class Lever(NamedTuple):
    """What moves some rows of the pulses' timetable: the model `after` a delay, and the parameter's `value` for one."""

    rows: Array
    after: Callable[[float], AnyModel]
    value: Callable[[float], float | None]


def _of_line(model: AnyModel, name: str) -> Lever | None:
    pulses = Pulses(model)
    chosen = np.isin(pulses.table.flows, model.structure.members("flows", name))
    if not chosen.any():
        return None
    if pulses.table.once[chosen].all():
        raise InputError(f"pulse '{name}' acts only once, so R0 does not depend on its date")
    rows = np.flatnonzero(chosen[pulses.timetable[0]])
    return Lever(rows, lambda delay: with_line_delayed(model, pulses.table.flows[chosen], delay), lambda delay: None)


def _of_parameter(model: AnyModel, name: str) -> Lever | None:
    """None unless the parameter moves some times, all at one speed, and leaves the period alone."""
    members, names = model.structure.members("parameters", name), model.structure.parameter_names
    values = {names[member]: float(model.inputs.parameters[member]) for member in members}
    first = next(iter(values.values()))

    def raised(change: float) -> AnyModel:
        moved = {member: value + change for member, value in values.items()}
        return replace(model, settings={**model.settings, **moved}).with_parameters()

    now = Pulses(model)
    step = _PROBE * (abs(first) or 1.0)
    try:
        later = [raised(step), raised(2 * step)]
        near, far = (Pulses(each).timetable[1] - now.timetable[1] for each in later)
    except EpicycleError:
        return None
    rows = np.flatnonzero((near != 0) & ~now.table.once[now.timetable[0]])
    speeds = np.append(near[rows], far[rows] / 2) / step
    if not rows.size or later[0].period != model.period or np.ptp(speeds) > _SAME_SPEED * abs(speeds[0]):
        return None
    # The differences of times have lost some digits.
    speed = float(f"{speeds[-1]:.9g}")
    return Lever(rows, lambda delay: raised(delay / speed), lambda delay: first + delay / speed)


def lever_of(model: AnyModel, name: str) -> Lever | None:
    """How `name` moves a pulse through the period, or None if it is no pulse, and no parameter that does."""
    if not model.structure.has_pulses:
        return None
    return _of_parameter(model, name) if model.structure.members("parameters", name) else _of_line(model, name)


def _r0_as_near_as_can_be(model: AnyModel, rtol: float) -> Estimate:
    """Between two pulses that all but meet, such as sowing and harvest, R0 is next to 0 and has few digits."""
    try:
        return r0_of(model, rtol)
    except NoAnswerError:
        return r0_of(model, _ROUGHLY)


def best_date(model: AnyModel, name: str, lever: Lever, current_r0: float) -> BestDate:
    """A start is the time of the first of the pulses that move."""
    period = model.period
    times = Pulses(model).timetable[1]
    now = float(times[lever.rows[0]])
    scan = StartScan(lambda start, rtol: _r0_as_near_as_can_be(lever.after(start - now), rtol), period)
    # How far each moving time is ahead of the first. Any of them may meet a jump or another pulse.
    leads = some_of(np.unique(times[lever.rows] - now))[:, None]
    meetings = some_of(np.unique(np.delete(times, lever.rows) - leads))
    special = [some_of(np.unique(jumps_of(model) - leads)), meetings - _BESIDE * period, meetings + _BESIDE * period]
    best = scan.best(FEWEST_STARTS, np.concatenate(special), otherwise=now, avoiding=meetings)
    result = scan.r0_from(best, DEFAULT_RTOL)
    starts, numbers = scan.curve()
    past = (best - meetings + period / 2) % period - period / 2
    past = past[np.abs(past) < _NEAR * period]
    return BestDate(
        parameter=name,
        current_start=now % period,
        current_r0=current_r0,
        best_start=best,
        best_date=model.calendar.every_year.day(best),
        best_value=lever.value(best - now),
        r0=result.value,
        error=result.error,
        starts=starts,
        r0_by_start=numbers,
        _model=model,
        _beside=("after" if past[0] > 0 else "before") if past.size else "",
    )
