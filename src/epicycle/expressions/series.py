"""A periodic input: n values, each at the middle of one of n equal slots of the period.

Between them it is a polynomial in each of n pieces: a constant, a line, or a part of the periodic cubic spline.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from epicycle.arrays import Array
from epicycle.expressions.intervals import Interval

INTERPOLATIONS = ("linear", "step", "cubic")
MOST_VALUES = 20_000
"""Enough for each hour of a year. Every value adds a step to the meshes."""
_AT_END = 1e-6
"""A turn within this share of a piece from its end is left to the knot that is already there."""


def polynomial(table: Any, start: Any, powers: int, place: Any) -> Any:
    """Σ table[start + k] × place^k over k < powers, by Horner's rule.

    Every value of a series comes from here: on arrays, in plain Python, and compiled by Numba.
    """
    value = table[start + powers - 1]
    for power in range(powers - 2, -1, -1):
        value = value * place + table[start + power]
    return value


def pieces(values: Array, interpolation: str) -> Array:
    """Polynomial coefficients in the place along each piece, with the axes (..., piece, power)."""
    ahead = np.roll(values, -1, axis=-1) - values
    if interpolation == "step":
        return values[..., None]
    if interpolation == "linear":
        return np.stack([values, ahead], axis=-1)
    # The periodic cubic spline. Its equations are circulant, so the Fourier transform solves them.
    # For the 8,192 cells of a part of a map that takes 6 ms. SciPy's CubicSpline takes 14, and 50 more to import.
    # `bend` is half of the second derivative.
    count = values.shape[-1]
    wave = np.cos(2 * np.pi * np.fft.rfftfreq(count))
    bend = np.fft.irfft(np.fft.rfft(values) * 3 * (wave - 1) / (wave + 2), count)
    following = np.roll(bend, -1, axis=-1)
    return np.stack([values, ahead - (2 * bend + following) / 3, bend, (following - bend) / 3], axis=-1)


@dataclass(frozen=True)
class Series:
    """`values` is empty while the model still waits for its data."""

    values: tuple[float, ...] = ()
    unit: str | None = None
    interpolation: str = "linear"
    years: tuple[int, ...] = field(default=(), compare=False)
    """The years of the records that were folded into `values`, if they were dated."""

    @property
    def offset(self) -> float:
        """Where the first piece starts, in slots."""
        return 0.0 if self.interpolation == "step" else 0.5

    @cached_property
    def coefficients(self) -> Array:
        return pieces(np.array(self.values), self.interpolation)

    def _on(self, piece: Array, place: Array) -> Array:
        powers = self.coefficients.shape[-1]
        start = np.mod(piece, len(self.values)).astype(int) * powers
        return polynomial(self.coefficients.ravel(), start, powers, place)

    def at(self, t: Any, period: float) -> Array:
        """The values at the times `t`."""
        slots = np.asarray(t) * len(self.values) / period - self.offset
        piece = np.floor(slots)
        return self._on(piece, slots - piece)

    def enclose(self, t: Interval, period: float) -> Interval:
        """Bounds between two neighbouring knots, where the series is monotone."""
        low, high = (end * len(self.values) / period - self.offset for end in (t.low, t.high))
        piece = np.floor((low + high) / 2)
        first, last = self._on(piece, low - piece), self._on(piece, high - piece)
        return Interval(np.minimum(first, last), np.maximum(first, last))

    def knots(self, period: float) -> Array:
        """The times in one period where a piece starts or turns."""
        starts = np.arange(len(self.values)) + self.offset
        if self.interpolation == "cubic":
            _, c1, c2, c3 = self.coefficients.T
            # The roots of c1 + 2 c2 x + 3 c3 x², in the form that cancels no digits.
            with np.errstate(all="ignore"):
                q = -(c2 + np.copysign(np.sqrt(c2**2 - 3 * c1 * c3), c2))
                turns = np.stack([q / (3 * c3), c1 / q])
            starts = np.concatenate([starts, (starts + turns)[(turns > _AT_END) & (turns < 1 - _AT_END)]])
        return np.mod(starts * period / len(self.values), period)
