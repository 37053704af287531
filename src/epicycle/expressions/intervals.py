"""Interval arithmetic on arrays: bounds on a function over whole cells, where samples see only points.

Bounds are not rounded outwards. They are meant to enclose what the same formula gives in floats.
Compiled loops cannot call these functions, and have `compiled.source.bounds_source`, which gives the timings.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from epicycle.arrays import Array


class Interval:
    """Arrays of lower and of upper bounds. A plain number or array in an operation counts as exact."""

    __slots__ = ("high", "low")
    __array_ufunc__ = None  # NumPy's scalars then defer to the reflected operators below.

    def __init__(self, low: Any, high: Any) -> None:
        self.low = low
        self.high = high

    def __add__(self, other: Any) -> Interval:
        other = enclosure(other)
        return Interval(self.low + other.low, self.high + other.high)

    def __neg__(self) -> Interval:
        return Interval(-self.high, -self.low)

    def __sub__(self, other: Any) -> Interval:
        return self + -enclosure(other)

    def __rsub__(self, other: Any) -> Interval:
        return -self + other

    def __mul__(self, other: Any) -> Interval:
        if other is self:
            # A square is never negative, which the corners would not show.
            size = absolute(self)
            return Interval(size.low**2, size.high**2)
        return _corners(np.multiply, self, other)

    def __truediv__(self, other: Any) -> Interval:
        other = enclosure(other)
        return _unbounded_where((other.low < 0) & (other.high > 0), _corners(np.divide, self, other))

    def __rtruediv__(self, other: Any) -> Interval:
        return enclosure(other) / self

    __radd__ = __add__
    __rmul__ = __mul__


def enclosure(value: Any) -> Interval:
    """`value` as an interval, of no width if it was not one."""
    return value if isinstance(value, Interval) else Interval(value, value)


def _corners(function: Callable[..., Array], first: Any, second: Any) -> Interval:
    """Bounds of a function that is monotone in each argument."""
    a, b = enclosure(first), enclosure(second)
    p, q, r, s = (function(x, y) for x in (a.low, a.high) for y in (b.low, b.high))
    # A corner such as 0 × ∞ is NaN, which fmin and fmax pass over.
    return Interval(np.fmin(np.fmin(p, q), np.fmin(r, s)), np.fmax(np.fmax(p, q), np.fmax(r, s)))


def _unbounded_where(condition: Array, value: Interval) -> Interval:
    return Interval(np.where(condition, -np.inf, value.low), np.where(condition, np.inf, value.high))


def monotone(function: Callable[..., Array], least: float = -np.inf) -> Callable[..., Interval]:
    """The interval form of a function that is monotone in each argument from `least` up."""

    def bounded(first: Any, second: Any = None) -> Interval:
        if second is not None:
            return _corners(function, first, second)
        x = enclosure(first)
        a, b = function(np.maximum(x.low, least)), function(x.high)
        return Interval(np.minimum(a, b), np.maximum(a, b))

    return bounded


def absolute(value: Any) -> Interval:
    x = enclosure(value)
    return Interval(np.maximum(np.maximum(x.low, -x.high), 0.0), np.maximum(-x.low, x.high))


def _contains_any(x: Interval, point: float, spacing: float) -> Array:
    """Whether `x` holds `point` plus some multiple of `spacing`."""
    return np.ceil((x.low - point) / spacing) <= (x.high - point) / spacing


def _wave(function: Callable[..., Array], crest: float) -> Callable[[Any], Interval]:
    """The interval form of the sine or the cosine, which is 1 at `crest`."""

    def bounded(value: Any) -> Interval:
        x = enclosure(value)
        ends = monotone(function)(x)
        low = np.where(_contains_any(x, crest + np.pi, 2 * np.pi), -1.0, ends.low)
        return Interval(low, np.where(_contains_any(x, crest, 2 * np.pi), 1.0, ends.high))

    return bounded


sin = _wave(np.sin, crest=np.pi / 2)
cos = _wave(np.cos, crest=0.0)


def tan(value: Any) -> Interval:
    return _unbounded_where(_contains_any(enclosure(value), np.pi / 2, np.pi), monotone(np.tan)(value))


def cosh(value: Any) -> Interval:
    return monotone(np.cosh)(absolute(value))


def power(base: Any, exponent: Any) -> Interval:
    x = enclosure(base)
    # A power is monotone on either side of a base of 0, so its extremes are at the ends or there.
    nearest_zero = np.clip(0.0, x.low, x.high)
    ends = _corners(np.power, x, exponent)
    inner = _corners(np.power, nearest_zero, exponent)
    return Interval(np.fmin(ends.low, inner.low), np.fmax(ends.high, inner.high))


def mod(value: Any, modulus: Any) -> Interval:
    x, m = enclosure(value), enclosure(modulus)
    turns = _corners(np.floor_divide, x, m)
    # Within one turn the remainder is monotone. Across a jump it takes every value up to the modulus.
    within_turn = turns.low == turns.high
    rest = _corners(np.mod, x, m)
    low = np.where(within_turn, rest.low, np.minimum(m.low, 0.0))
    high = np.where(within_turn, rest.high, np.maximum(m.high, 0.0))
    return Interval(low, high)


def equal(first: Any, second: Any) -> Interval:
    gap = enclosure(first) - second
    surely = (gap.low == 0) & (gap.high == 0)
    possibly = (gap.low <= 0) & (gap.high >= 0)
    return Interval(1.0 * surely, 1.0 * possibly)


def where(condition: Any, then: Any, otherwise: Any) -> Interval:
    """The bounds of the branch that is surely taken, or else of both."""
    is_zero = equal(condition, 0.0)
    surely_true = is_zero.high == 0
    surely_false = is_zero.low == 1
    a, b = enclosure(then), enclosure(otherwise)
    low = np.select([surely_true, surely_false], [a.low, b.low], np.fmin(a.low, b.low))
    high = np.select([surely_true, surely_false], [a.high, b.high], np.fmax(a.high, b.high))
    return Interval(low, high)
