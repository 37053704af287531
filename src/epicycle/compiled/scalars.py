"""Functions of single floats that generated code calls. Numba can compile each of them."""

from __future__ import annotations

import math
from typing import Any

from epicycle.expressions.series import polynomial

PLAIN = ("sin", "cos", "tan", "sinh", "cosh", "tanh", "exp", "log", "sqrt", "erfc", "lgamma")
"""Those that generated code takes from `math`."""

_MOST_TERMS = 100_000
"""Either expansion needs a few times √shape terms, so this only ends the loop on NaN."""
_NEGLIGIBLE_TERM = 1e-17
"""Relative to the sum, and below its last digit."""
_CONVERGED = 1e-15
"""A factor this close to 1 differs from it by rounding."""
_HUGE = 1e300
"""Lentz's stand-in for the infinite first ratio."""


def series(table: Any, first: int, count: int, powers: int, slots: float) -> float:
    """A periodic piecewise polynomial, whose coefficients start at table[first], at a place in its slots."""
    piece = math.floor(slots)
    return polynomial(table, first + piece % count * powers, powers, slots - piece)


def uneven_series(table: Any, first: int, count: int, powers: int, x: float) -> float:
    """An `UnevenSeries`, whose edges and then coefficients start at table[first], after `x` periods."""
    if x < table[first]:
        x += math.ceil(table[first] - x)
    elif x >= table[first + count]:
        x -= math.floor(x - table[first + count]) + 1
    low, high = 0, count
    while high - low > 1:
        middle = (low + high) // 2
        if table[first + middle] <= x:
            low = middle
        else:
            high = middle
    place = (x - table[first + low]) / (table[first + high] - table[first + low])
    return polynomial(table, first + count + 1 + low * powers, powers, place)


def gammaincc(shape: float, z: float) -> float:
    """The regularised upper incomplete gamma function, which Numba lacks: by its series, or by Lentz's method."""
    if z <= 0.0:
        return 1.0
    front = math.exp(shape * math.log(z) - z - math.lgamma(shape))
    # The series converges fast below the mode, and the continued fraction above it.
    if z < shape + 1.0:
        term = total = 1.0 / shape
        for k in range(1, _MOST_TERMS):
            term *= z / (shape + k)
            total += term
            if term < _NEGLIGIBLE_TERM * total:
                break
        return 1.0 - front * total
    b = z + 1.0 - shape
    c = _HUGE
    d = value = 1.0 / b
    for k in range(1, _MOST_TERMS):
        a = -k * (k - shape)
        b += 2.0
        c = b + a / c
        d = 1.0 / (b + a * d)
        value *= c * d
        if abs(c * d - 1.0) < _CONVERGED:
            break
    return front * value
