"""The time in the period at which something lowers R0 most: a scan over the period, whose lowest dips are refined."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from epicycle.arrays import Array
from epicycle.model.any_model import AnyModel
from epicycle.model.timing import Timing
from epicycle.threshold.methods.estimate import Estimate
from epicycle.threshold.problem import DEFAULT_RTOL
from epicycle.threshold.search import SCAN_RTOL, dips_in, lowest

FEWEST_STARTS = 48
"""About one a week. Empirical."""

_MOST_DIPS = 3
"""How many dips over the period are refined. Empirical."""

_MOST_JUMPS = 60
"""With more jumps than this, as in a daily series, only an even selection of them is tried. Empirical."""

_SAME_START = 1e-9
"""Starts within this share of the period differ only by rounding."""

_FLAT = 1e-7
"""R0 that varies by less than this share does not depend on the start, and its dips are noise. Empirical."""

_PRECISION = 1e-5
"""The best start is found to this share of the period: five minutes of a year."""

_NONE = np.zeros(0)


def some_of(times: Array) -> Array:
    """As many of `times` as a scan can afford to try."""
    return times[:: 1 + len(times) // _MOST_JUMPS]


def jumps_of(model: AnyModel) -> Array:
    """Times at which a rate jumps or has a narrow peak. R0 has a kink where a campaign meets one."""
    return some_of(Timing(model.structure.rates, model.structure.program).over_period(model.inputs).stops[:-1])


def is_flat(numbers: Array) -> bool:
    return not np.ptp(numbers) > _FLAT * numbers.max()


class StartScan:
    """R0 at some starts, as `r0_from(start, rtol)` gives it."""

    def __init__(self, r0_from: Callable[[float, float], Estimate], period: float) -> None:
        self.r0_from = r0_from
        self.period = period
        self.found: dict[float, float] = {}

    def _at(self, start: float, rtol: float) -> float:
        start = start % self.period
        self.found[start] = self.r0_from(start, rtol).value
        return self.found[start]

    def rough(self, start: float) -> float:
        return self._at(start, SCAN_RTOL)

    def fine(self, start: float) -> float:
        return self._at(start, DEFAULT_RTOL)

    def curve(self) -> tuple[Array, Array]:
        """The starts so far, in order, and their R0."""
        starts, numbers = np.array(sorted(self.found.items())).T
        return starts, numbers

    def best(self, count: int, special: Array, *, otherwise: float = 0.0, avoiding: Array = _NONE) -> float:
        """At or near the lowest of `count` even starts and the `special` ones. It is `otherwise` if all are alike.

        No start that is tried first is one of `avoiding`.
        """
        period = self.period
        starts = np.unique(np.mod(np.append(np.arange(count) * period / count, special), period))
        starts = starts[np.diff(starts, append=starts[0] + period) > _SAME_START * period]
        apart = np.abs((starts[:, None] - avoiding + period / 2) % period - period / 2)
        starts = starts[(apart > _SAME_START * period).all(axis=1)]
        numbers = np.array([self.rough(start) for start in starts.tolist()])
        # The period is a circle, so each end gets the other as its neighbour.
        around = np.concatenate([starts[-1:] - period, starts, starts[:1] + period])
        candidates = []
        if not is_flat(numbers):
            for k in dips_in(np.pad(numbers, 1, mode="wrap"))[:_MOST_DIPS]:
                # The scanned start stays a candidate, as it may be exactly on a kink.
                candidates.append(around[k])
                candidates.append(lowest(self.fine, around[k - 1], around[k + 1], _PRECISION * period))
        return float(min(candidates or [otherwise], key=self.fine) % period)
