"""The values of a parameter at which R0 is 1.

R0 is scanned over a wide range of values, and more closely wherever a crossing could hide. Brent's method then
finds the root between each pair of neighbours that lie on opposite sides of 1.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.optimize import brentq

from epicycle.arrays import Array
from epicycle.errors import EpicycleError, InputError, NoAnswerError, warn
from epicycle.model.any_model import AnyModel
from epicycle.result import Result, Topic
from epicycle.threshold.problem import DEFAULT_RTOL
from epicycle.threshold.search import SCAN_RTOL, dips_in, is_table, lowest, present_values, r0_at

_HALVINGS = 12
"""The scan finds the edge of the valid values to 1/4,096 of its first step."""

_STEEP = 0.25
_NEAR_ONE = 2
_NARROW = 0.02
"""A step of the scan is halved if R0 changes by over `_STEEP` in it and is below `_NEAR_ONE` at one end, until
its width is the share `_NARROW` of its values. Empirical."""

_MOST_TURNS = 8
"""How many turns towards 1 are followed, from above and again from below. Empirical."""

_TURN_REACH = 10
"""A turn may cross 1 unseen if it is within this many times its second difference of 1. Empirical."""

_TURN_PRECISION = 1e-4
"""As a share of its two steps. R0 is flat at a turn, so it is then known to about the square of this."""

_ROOT_RTOL = 1e-11
_ROOT_FLOOR = 1e-13
"""A root is found to the first share of itself or, near 0, to the second of its step. R0's own error is larger."""

_SLOPE_STEP = 1e-3
"""The share of the scan's step over which the slope at a root is taken: wide enough to rise above R0's error."""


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
    _model: AnyModel = field(repr=False)

    @property
    def _nearby_curve(self) -> tuple[Array, Array]:
        """The values around the current one and the crossings, and their R0. The whole scan would dwarf them."""
        marks = np.array([self.current, *self.crossings])
        # A crossing close to the current value must not leave the scan's steps out.
        reach = max(np.ptp(marks), abs(self.current) / 2) or np.ptp(self.values)
        near = (self.values >= marks.min() - reach) & (self.values <= marks.max() + reach)
        return self.values[near], self.r0_by_value[near]

    def _table(self) -> Mapping[str, Any]:
        return {"value": self.values, "r0": self.r0_by_value}


def _first_values(current: float, bounds: tuple[float, float] | None) -> Array:
    """Where the scan begins: even steps for the likely values, and geometric ones for other orders of magnitude.

    The numbers of steps are empirical.
    """
    if bounds is not None:
        low, high = bounds
        if not -math.inf < low < high < math.inf:
            raise InputError(f"the range must run from a lower to a higher number, not from {low:g} to {high:g}")
        even = np.linspace(low, high, 65)
        return np.union1d(even, np.geomspace(low, high, 17) if low > 0 else [])
    if current > 0:
        return current * np.union1d(np.linspace(0, 3, 25), np.geomspace(1e-4, 1e3, 29))
    # A parameter that is not positive now may take either sign.
    sizes = (abs(current) or 1.0) * np.union1d(np.linspace(0, 2, 11), np.geomspace(1e-2, 1e2, 25))
    return np.union1d(sizes, -sizes)


def _needs_halving(low: float, high: float, r0_low: float, r0_high: float) -> bool:
    """Whether a step of the scan holds the edge of the valid values, or R0 moves fast near 1 in it."""
    if math.isnan(r0_low) != math.isnan(r0_high):
        return True
    steep = abs(r0_low - r0_high) > _STEEP and min(r0_low, r0_high) < _NEAR_ONE
    # A step that touches 0 would never become narrow beside its own values.
    wide = low * high > 0 and high - low > _NARROW * max(abs(low), abs(high))
    return steep and wide


class _Scan:
    """R0 at some values of a parameter: NaN where the model is refused."""

    def __init__(self, model: AnyModel, name: str) -> None:
        self.model = model
        self.name = name
        self.found: dict[float, float] = {}

    def at(self, value: float) -> float:
        """R0 at `value`, which joins the curve."""
        if value not in self.found:
            try:
                self.found[value] = r0_at(self.model, self.name, value, SCAN_RTOL).value
            except EpicycleError:
                self.found[value] = math.nan
        return self.found[value]

    def curve(self) -> tuple[Array, Array]:
        """The values so far, in order, and their R0."""
        values, numbers = np.array(sorted(self.found.items())).T
        return values, numbers

    def halve_steps(self) -> None:
        for _ in range(_HALVINGS):
            values, numbers = self.curve()
            for (low, high), (r0_low, r0_high) in zip(pairwise(values), pairwise(numbers), strict=True):
                if _needs_halving(low, high, r0_low, r0_high):
                    self.at((low + high) / 2)

    def follow_turns(self) -> None:
        """Go to the tip of each turn towards 1, as R0 may cross there and back between two values."""
        values, numbers = self.curve()
        for side in (1, -1):
            gaps = side * (numbers - 1)
            turns = [k for k in dips_in(gaps) if 0 < gaps[k] < _TURN_REACH * (gaps[k - 1] + gaps[k + 1] - 2 * gaps[k])]
            for k in turns[:_MOST_TURNS]:
                self._follow_turn(side, values[k - 1], values[k + 1])

    def _follow_turn(self, side: int, low: float, high: float) -> None:
        # The search is run for the values that it adds to the curve.
        lowest(lambda value: side * self.at(value), low, high, _TURN_PRECISION * (high - low))


def _brackets(values: Array, numbers: Array) -> list[tuple[float, float]]:
    """The neighbouring values whose R0 are on opposite sides of 1."""
    # A value that the scan cannot tell from 1 is stepped over, so that its crossing is found once.
    # One with no R0 stays, so that no bracket spans it.
    at_one = np.abs(numbers - 1) <= 2 * SCAN_RTOL
    points = zip(values[~at_one], numbers[~at_one], strict=True)
    return [(low, high) for (low, r0_low), (high, r0_high) in pairwise(points) if (r0_low - 1) * (r0_high - 1) < 0]


def _crossing(model: AnyModel, name: str, low: float, high: float) -> tuple[float, float] | None:
    """The value in a bracket at which R0 is 1, and its error. None if the full tolerance shows no crossing."""

    def excess(value: float) -> float:
        return r0_at(model, name, value, DEFAULT_RTOL).value - 1

    if excess(low) * excess(high) > 0:
        return None
    width = high - low
    root = brentq(excess, low, high, xtol=_ROOT_FLOOR * width, rtol=_ROOT_RTOL)
    at_root = r0_at(model, name, root, DEFAULT_RTOL)
    # The step is towards the middle, as the model may be refused outside the bracket.
    step = math.copysign(_SLOPE_STEP * width, (low + high) / 2 - root)
    slope = abs(excess(root + step) - (at_root.value - 1)) / abs(step)
    # R0's error moves the root by that error over the slope. Where R0 is flat, only the bracket bounds it.
    error = 2 * _ROOT_RTOL * abs(root) + 2 * at_root.error / (slope + 1e-300)
    return root, min(width, error)


def critical_value_of(
    model: AnyModel, name: str, current_r0: float, bounds: tuple[float, float] | None
) -> CriticalValue:
    """Every crossing of 1 as the parameter `name` runs through `bounds`, or through a wide default range."""
    current = float(present_values(model, name)[0])
    if is_table(model, name):
        current = 1.0
        warn(f"the members of '{name}' differ, so its values here are a factor on all of them, which is now 1")
    scan = _Scan(model, name)
    for value in _first_values(current, bounds):
        scan.at(float(value))
    scan.halve_steps()
    scan.follow_turns()
    values, numbers = scan.curve()
    valid = values[~np.isnan(numbers)]
    if not len(valid):
        raise NoAnswerError(f"the model has no R0 for any value of '{name}' from {values[0]:g} to {values[-1]:g}")

    error_by_root: dict[float, float] = {}
    for low, high in _brackets(values, numbers):
        crossing = _crossing(model, name, low, high)
        if crossing is not None:
            root, error = crossing
            error_by_root[root] = error
    nearest = min(error_by_root, key=lambda root: abs(root - current), default=None)
    reasons = {}
    if nearest is None:
        reasons["critical_value"] = (
            f"no value of {name} from {valid[0]:.4g} to {valid[-1]:.4g} takes R0 across 1: "
            f"it stays between {np.nanmin(numbers):.4g} and {np.nanmax(numbers):.4g}"
        )
    return CriticalValue(
        parameter=name,
        current=current,
        current_r0=current_r0,
        critical_value=nearest,
        error=None if nearest is None else error_by_root[nearest],
        crossings=tuple(error_by_root),
        searched=(float(valid[0]), float(valid[-1])),
        values=values,
        r0_by_value=numbers,
        reasons=reasons,
        _model=model,
    )
