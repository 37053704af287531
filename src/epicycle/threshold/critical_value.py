"""The values of a parameter at which R0 is 1."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.optimize import brentq

from epicycle.arrays import Array
from epicycle.errors import EpicycleError, InputError, NoAnswerError
from epicycle.model.inner import InnerModel
from epicycle.result import Result, Topic
from epicycle.threshold.problem import DEFAULT_RTOL
from epicycle.threshold.search import SCAN_RTOL, dips_in, lowest, r0_at

_HALVINGS = 12
"""The scan finds the edge of the valid values to 1/4,096 of its first step."""

_MOST_TURNS = 8


@dataclass(frozen=True, eq=False)
class CriticalValue(Result):
    """Every value in `searched` at which R0 crosses 1. `critical_value` is the nearest to the `current` one."""

    _topic = Topic.LEVERS

    parameter: str
    current: float
    current_r0: float
    critical_value: float | None
    error: float | None
    crossings: tuple[float, ...]
    searched: tuple[float, float]
    values: Array
    r0_by_value: Array
    reasons: dict[str, str]
    _model: InnerModel = field(repr=False)

    @property
    def _nearby_curve(self) -> tuple[Array, Array]:
        """The values around the current one and the crossings, and their R0. The whole scan would dwarf them."""
        marks = np.array([self.current, *self.crossings])
        reach = np.ptp(marks) or abs(self.current) or np.ptp(self.values)
        near = (self.values >= marks.min() - reach) & (self.values <= marks.max() + reach)
        return self.values[near], self.r0_by_value[near]

    def _table(self) -> Mapping[str, Any]:
        return {"value": self.values, "r0": self.r0_by_value}


def _first_values(current: float, bounds: tuple[float, float] | None) -> Array:
    if bounds is not None:
        low, high = bounds
        if not -math.inf < low < high < math.inf:
            raise InputError(f"the range must run from a lower to a higher number, not from {low:g} to {high:g}")
        return np.union1d(np.linspace(low, high, 65), np.geomspace(low, high, 17) if low > 0 else [])
    if current > 0:
        return current * np.union1d(np.linspace(0, 3, 25), np.geomspace(1e-4, 1e3, 29))
    ladder = (abs(current) or 1.0) * np.union1d(np.linspace(0, 2, 11), np.geomspace(1e-2, 1e2, 25))
    return np.union1d(ladder, -ladder)


class _Scan:
    """R0 at some values of a parameter: NaN where the model is refused."""

    def __init__(self, model: InnerModel, name: str) -> None:
        self.model = model
        self.name = name
        self.found: dict[float, float] = {}

    def __call__(self, value: float) -> float:
        if value not in self.found:
            try:
                self.found[value] = r0_at(self.model, self.name, value, SCAN_RTOL).value
            except EpicycleError:
                self.found[value] = math.nan
        return self.found[value]

    def curve(self) -> tuple[Array, Array]:
        values, numbers = np.array(sorted(self.found.items())).T
        return values, numbers

    def explore(self) -> None:
        """Look up to the edges of what is valid, where R0 moves fast near 1, and at each turn towards 1."""
        for _ in range(_HALVINGS):
            values, numbers = self.curve()
            for (a, b), (first, second) in zip(pairwise(values), pairwise(numbers), strict=True):
                steep = abs(first - second) > 0.25 and min(first, second) < 2 and b - a > 0.02 * max(abs(a), abs(b)) > 0
                if (math.isnan(first) != math.isnan(second)) or (steep and a * b > 0):
                    self((a + b) / 2)
        values, numbers = self.curve()
        for sign in (1, -1):
            gaps = sign * (numbers - 1)
            bends = [k for k in dips_in(gaps) if 0 < gaps[k] < 10 * (gaps[k - 1] + gaps[k + 1] - 2 * gaps[k])]
            for k in bends[:_MOST_TURNS]:
                precision = 1e-4 * (values[k + 1] - values[k - 1])
                lowest(lambda value, sign=sign: sign * self(value), values[k - 1], values[k + 1], precision)  # type: ignore[misc]


def _crossing(model: InnerModel, name: str, low: float, high: float) -> tuple[float, float] | None:
    def excess(value: float) -> float:
        return r0_at(model, name, value, DEFAULT_RTOL).value - 1

    ends = excess(low), excess(high)
    if ends[0] * ends[1] > 0:
        return None
    root = brentq(excess, low, high, xtol=1e-13 * (high - low), rtol=1e-11)
    step = math.copysign(min(1e-3 * (high - low), max(root - low, high - root)), (low + high) / 2 - root)
    slope = abs(excess(root + step) - excess(root)) / abs(step)
    return root, min(
        high - low, 2e-11 * abs(root) + 2 * r0_at(model, name, root, DEFAULT_RTOL).error / (slope + 1e-300)
    )


def critical_value_of(
    model: InnerModel, name: str, present: float, bounds: tuple[float, float] | None
) -> CriticalValue:
    current = model.parameters[name]
    scan = _Scan(model, name)
    for value in _first_values(current, bounds):
        scan(float(value))
    scan.explore()
    values, numbers = scan.curve()
    if np.isnan(numbers).all():
        raise NoAnswerError(f"the model has no R0 for any value of '{name}' from {values[0]:g} to {values[-1]:g}")
    # A value that the scan cannot tell from 1 is stepped over, so that its crossing is found once.
    clear = [(v, n) for v, n in zip(values, numbers, strict=True) if not abs(n - 1) <= 2 * SCAN_RTOL]
    pairs = [(a, b) for (a, first), (b, second) in pairwise(clear) if (first - 1) * (second - 1) < 0]
    roots = dict(root for pair in pairs if (root := _crossing(model, name, *pair)))
    valid = values[~np.isnan(numbers)]
    nearest = min(roots, key=lambda root: abs(root - current), default=None)
    reasons = {}
    if nearest is None:
        reasons["critical_value"] = (
            f"no value of {name} from {valid[0]:.4g} to {valid[-1]:.4g} takes R0 across 1: "
            f"it stays between {np.nanmin(numbers):.4g} and {np.nanmax(numbers):.4g}"
        )
    return CriticalValue(
        parameter=name,
        current=current,
        current_r0=present,
        critical_value=nearest,
        error=None if nearest is None else roots[nearest],
        crossings=tuple(roots),
        searched=(float(valid[0]), float(valid[-1])),
        values=values,
        r0_by_value=numbers,
        reasons=reasons,
        _model=model,
    )
