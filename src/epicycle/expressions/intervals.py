"""Interval arithmetic on arrays: bounds on a function over whole cells, where samples see only points.

Bounds are not rounded outwards. They are meant to enclose what the same formula gives in floats.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from epicycle.arrays import Array


class Interval:
    __slots__ = ("high", "low")
    __array_ufunc__ = None  # NumPy's scalars then defer to the reflected operators below.

    def __init__(self, low: Any, high: Any) -> None:
        self.low, self.high = low, high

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
    return value if isinstance(value, Interval) else Interval(value, value)


def _corners(function: Callable[..., Array], first: Any, second: Any) -> Interval:
    """Bounds of a function that is monotone in each argument."""
    a, b = enclosure(first), enclosure(second)
    p, q, r, s = (function(x, y) for x in (a.low, a.high) for y in (b.low, b.high))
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


def _holds(x: Interval, point: float, spacing: float) -> Array:
    """Whether `x` holds `point` plus some multiple of `spacing`."""
    return np.ceil((x.low - point) / spacing) <= (x.high - point) / spacing


def _wave(function: Callable[..., Array], crest: float) -> Callable[[Any], Interval]:
    def bounded(value: Any) -> Interval:
        x = enclosure(value)
        ends = monotone(function)(x)
        low = np.where(_holds(x, crest + np.pi, 2 * np.pi), -1.0, ends.low)
        return Interval(low, np.where(_holds(x, crest, 2 * np.pi), 1.0, ends.high))

    return bounded


sin, cos = _wave(np.sin, np.pi / 2), _wave(np.cos, 0.0)


def tan(value: Any) -> Interval:
    return _unbounded_where(_holds(enclosure(value), np.pi / 2, np.pi), monotone(np.tan)(value))


def cosh(value: Any) -> Interval:
    return monotone(np.cosh)(absolute(value))


def power(base: Any, exponent: Any) -> Interval:
    x = enclosure(base)
    nearest_zero = np.clip(0.0, x.low, x.high)
    ends, inner = _corners(np.power, x, exponent), _corners(np.power, nearest_zero, exponent)
    return Interval(np.fmin(ends.low, inner.low), np.fmax(ends.high, inner.high))


def mod(value: Any, modulus: Any) -> Interval:
    x, m = enclosure(value), enclosure(modulus)
    turns = _corners(np.floor_divide, x, m)
    same, rest = turns.low == turns.high, _corners(np.mod, x, m)
    return Interval(
        np.where(same, rest.low, np.minimum(m.low, 0.0)), np.where(same, rest.high, np.maximum(m.high, 0.0))
    )


def equal(first: Any, second: Any) -> Interval:
    gap = enclosure(first) - second
    return Interval(1.0 * ((gap.low == 0) & (gap.high == 0)), 1.0 * ((gap.low <= 0) & (gap.high >= 0)))


def where(condition: Any, then: Any, otherwise: Any) -> Interval:
    false, a, b = equal(condition, 0.0), enclosure(then), enclosure(otherwise)
    choices = [false.high == 0, false.low == 1]
    return Interval(
        np.select(choices, [a.low, b.low], np.fmin(a.low, b.low)),
        np.select(choices, [a.high, b.high], np.fmax(a.high, b.high)),
    )
