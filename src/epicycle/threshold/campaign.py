"""When in the period a campaign lowers R0 most.

The parameter is scaled inside a window, whose start is a new parameter of the model. So the rates are
differentiated once, and each start costs one R0.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from epicycle.arrays import Array
from epicycle.errors import InputError
from epicycle.model.any_model import AnyModel
from epicycle.model.pulses import instants_of
from epicycle.result import Result, Topic
from epicycle.threshold.problem import DEFAULT_RTOL
from epicycle.threshold.search import r0_at
from epicycle.threshold.start_scan import FEWEST_STARTS, StartScan, jumps_of, some_of
from epicycle.threshold.treatment import START, with_campaign

_MOST_STARTS = 120
"""The scan has two even starts in each duration of the campaign, up to this limit. Empirical."""

_MOST_STEPS = 2000
"""In a matrix model every step is tried as a start, so the work grows with the square of the period."""


@dataclass(frozen=True, eq=False)
class Campaign(Result):
    """R0 when `parameter` is multiplied by `factor` for `duration` in each period, by its start.

    `r0` and `error` are those of the best start.
    """

    _topic = Topic.LEVERS

    parameter: str
    factor: float
    duration: float
    current_r0: float
    best_start: float
    best_date: str | None
    r0: float
    error: float
    starts: Array
    r0_by_start: Array
    _model: AnyModel = field(repr=False)

    def _table(self) -> Mapping[str, Any]:
        return {"start": self.starts, "r0": self.r0_by_start}


def _best_step(scan: StartScan, period: float) -> float:
    """The best start in discrete time, where all can be tried."""
    if period > _MOST_STEPS:
        raise InputError(f"a campaign in a matrix model is limited to periods of {_MOST_STEPS:,} steps")
    return min((float(step) for step in range(int(period))), key=scan.rough)


def _best_time(scan: StartScan, model: AnyModel, duration: float) -> float:
    """The best start in continuous time. It may be where an end of the window meets a jump, or covers a pulse."""
    jumps, pulses = jumps_of(model), some_of(instants_of(model))
    count = int(np.clip(2 * model.period / duration, FEWEST_STARTS, _MOST_STARTS))
    return scan.best(count, np.concatenate([jumps, jumps - duration, pulses - duration / 2]))


def best_campaign(model: AnyModel, name: str, current_r0: float, factor: float, duration: float) -> Campaign:
    """The start that gives the lowest R0, when the parameter `name` is multiplied by `factor` for `duration`."""
    period = model.period
    if not 0 <= factor < math.inf:
        raise InputError(f"the factor must be 0 or more, not {factor:g}")
    if not 0 < duration <= period:
        raise InputError(f"the duration must be positive and at most the period of {period:g}, not {duration:g}")
    treated = with_campaign(model, name, factor, duration)
    scan = StartScan(lambda start, rtol: r0_at(treated, START, start, rtol), period)
    best = _best_step(scan, period) if model.kind == "matrix" else _best_time(scan, model, duration)
    result = scan.r0_from(best, DEFAULT_RTOL)
    starts, numbers = scan.curve()
    return Campaign(
        parameter=name,
        factor=factor,
        duration=duration,
        current_r0=current_r0,
        best_start=float(best),
        best_date=model.calendar.every_year.day(best),
        r0=result.value,
        error=result.error,
        starts=starts,
        r0_by_start=numbers,
        _model=model,
    )
