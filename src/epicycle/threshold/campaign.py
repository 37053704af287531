"""When in the period a campaign lowers R0 most.

The parameter is scaled inside a window, whose start is a new parameter of the model. So the rates are
differentiated once, and each start costs one R0. Starts are scanned over the period, and the lowest dips refined.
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
from epicycle.model.timing import Timing
from epicycle.result import Result, Topic
from epicycle.threshold.problem import DEFAULT_RTOL
from epicycle.threshold.search import SCAN_RTOL, dips_in, lowest, r0_at
from epicycle.threshold.treatment import START, with_campaign

_MOST_DIPS = 3
"""How many dips over the period are refined. Empirical."""

_FEWEST_STARTS = 48
_MOST_STARTS = 120
"""The scan has two even starts in each duration of the campaign, within these limits. Empirical."""

_MOST_JUMPS = 60
"""With more jumps than this, as in a daily series, only an even selection of them is tried. Empirical."""

_SAME_START = 1e-9
"""Starts within this share of the period differ only by rounding."""

_FLAT = 1e-7
"""R0 that varies by less than this share does not depend on the start, and its dips are noise. Empirical."""

_PRECISION = 1e-5
"""The best start is found to this share of the period: five minutes of a year."""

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

    @property
    def _closed_curve(self) -> tuple[Array, Array]:
        """The starts and their R0, with the first repeated at the end of the period."""
        return np.append(self.starts, self._model.period), np.append(self.r0_by_start, self.r0_by_start[0])

    def _table(self) -> Mapping[str, Any]:
        return {"start": self.starts, "r0": self.r0_by_start}


class _Scan:
    """R0 at some starts of the campaign."""

    def __init__(self, treated: AnyModel) -> None:
        self.treated = treated
        self.found: dict[float, float] = {}

    def _at(self, start: float, rtol: float) -> float:
        start = start % self.treated.period
        self.found[start] = r0_at(self.treated, START, start, rtol).value
        return self.found[start]

    def rough(self, start: float) -> float:
        return self._at(start, SCAN_RTOL)

    def fine(self, start: float) -> float:
        return self._at(start, DEFAULT_RTOL)


def _best_step(scan: _Scan, period: float) -> float:
    """The best start in discrete time, where all can be tried."""
    if period > _MOST_STEPS:
        raise InputError(f"a campaign in a matrix model is limited to periods of {_MOST_STEPS:,} steps")
    return min((float(step) for step in range(int(period))), key=scan.rough)


def _first_starts(model: AnyModel, duration: float) -> Array:
    """Even starts, and those at which an end of the window meets a jump or a pulse, as R0 has a kink there."""
    period = model.period
    jumps = Timing(model.structure.rates, model.structure.program).over_period(model.inputs).stops[:-1]
    jumps = jumps[:: 1 + len(jumps) // _MOST_JUMPS]
    count = int(np.clip(2 * period / duration, _FEWEST_STARTS, _MOST_STARTS))
    even = np.arange(count) * period / count
    starts = np.unique(np.mod(np.concatenate([even, jumps, jumps - duration]), period))
    gaps = np.diff(starts, append=starts[0] + period)
    return starts[gaps > _SAME_START * period]


def _best_time(scan: _Scan, starts: Array, period: float) -> float:
    """The best start in continuous time: at or near one of the lowest dips among `starts`."""
    numbers = np.array([scan.rough(start) for start in starts.tolist()])
    # The period is a circle, so each end gets the other as its neighbour.
    around = np.concatenate([starts[-1:] - period, starts, starts[:1] + period])
    candidates = []
    if np.ptp(numbers) > _FLAT * numbers.max():
        for k in dips_in(np.pad(numbers, 1, mode="wrap"))[:_MOST_DIPS]:
            # The scanned start stays a candidate, as it may be exactly on a kink.
            candidates.append(around[k])
            candidates.append(lowest(scan.fine, around[k - 1], around[k + 1], _PRECISION * period))
    return min(candidates or [0.0], key=scan.fine) % period


def best_campaign(model: AnyModel, name: str, current_r0: float, factor: float, duration: float) -> Campaign:
    """The start that gives the lowest R0, when the parameter `name` is multiplied by `factor` for `duration`."""
    period = model.period
    if not 0 <= factor < math.inf:
        raise InputError(f"the factor must be 0 or more, not {factor:g}")
    if not 0 < duration <= period:
        raise InputError(f"the duration must be positive and at most the period of {period:g}, not {duration:g}")
    treated = with_campaign(model, name, factor, duration)
    scan = _Scan(treated)
    in_steps = model.kind == "matrix"
    best = _best_step(scan, period) if in_steps else _best_time(scan, _first_starts(model, duration), period)
    result = r0_at(treated, START, best, DEFAULT_RTOL)
    starts, numbers = np.array(sorted(scan.found.items())).T
    return Campaign(
        parameter=name,
        factor=factor,
        duration=duration,
        current_r0=current_r0,
        best_start=float(best),
        best_date=model.calendar.day(best),
        r0=result.value,
        error=result.error,
        starts=starts,
        r0_by_start=numbers,
        _model=model,
    )
