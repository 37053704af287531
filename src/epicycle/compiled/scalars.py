"""Functions of single floats that generated code calls. Numba can compile each of them."""

from __future__ import annotations

import math
from typing import Any

from epicycle.expressions.series import polynomial

PLAIN = ("sin", "cos", "tan", "sinh", "cosh", "tanh", "exp", "log", "sqrt", "erfc", "lgamma")


def series(table: Any, first: int, count: int, powers: int, slots: float) -> float:
    """A periodic piecewise polynomial, whose coefficients start at table[first], at a place in its slots."""
    piece = math.floor(slots)
    return polynomial(table, first + piece % count * powers, powers, slots - piece)


def gammaincc(shape: float, z: float) -> float:
    """The regularised upper incomplete gamma function, which Numba lacks: by its series, or by Lentz's method."""
    if z <= 0.0:
        return 1.0
    front = math.exp(shape * math.log(z) - z - math.lgamma(shape))
    if z < shape + 1.0:
        term = total = 1.0 / shape
        for k in range(1, 100_000):
            term *= z / (shape + k)
            total += term
            if term < 1e-17 * total:
                break
        return 1.0 - front * total
    b = z + 1.0 - shape
    c, d, value = 1e300, 1.0 / b, 1.0 / b
    for k in range(1, 100_000):
        a, b = -k * (k - shape), b + 2.0
        c, d = b + a / c, 1.0 / (b + a * d)
        value *= c * d
        if abs(c * d - 1.0) < 1e-15:
            break
    return front * value
