"""A periodic input: n values, each at the middle of one of n equal slots of the period.

Between them it is a polynomial in each of n pieces: a constant, a line, or a part of the periodic cubic spline.
The pieces of an `UnevenSeries`, which is made from a record of actual years, have edges of their own.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from epicycle.arrays import EPS, Array
from epicycle.expressions.intervals import Interval
from epicycle.expressions.record import Record

INTERPOLATIONS = ("linear", "step", "cubic")
UNEVEN = "uneven "
"""What comes before the interpolation in the `shape` of an `UnevenSeries`."""
MOST_VALUES = 20_000
"""Enough for each hour of a year. Every value adds a step to the meshes."""
_ROUNDING = 8 * EPS
"""Of a time. It is less than the margin by which rates are read inside their cells."""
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


def past_rounding(t: Any) -> Any:
    """A pulse at the time when a step begins must find the new value, whichever way that time was rounded."""
    return t + _ROUNDING * np.abs(t)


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
    mean_year: tuple[float, ...] = field(default=(), compare=False)
    """Of dated data. Unless they are `actual`, `values` holds it once for each year of the period."""
    dated: bool = field(default=False, compare=False)
    """Whether that mean year is from dates, and not from rows that are only numbered by month, week or day."""
    record: Record | None = field(default=None, compare=False)
    """Data with full dates keep it, so that their actual years can be asked for later."""
    fault: str = field(default="", compare=False)
    """Why such data have no `record`."""
    actual: bool = False
    """Whether to follow the record, where there is one."""
    beyond: bool = False
    """Whether a run may then leave it, and go on in the mean year."""

    @property
    def offset(self) -> float:
        """Where the first piece starts, in slots."""
        return 0.0 if self.interpolation == "step" else 0.5

    @cached_property
    def coefficients(self) -> Array:
        return pieces(np.array(self.values), self.interpolation)

    @property
    def shape(self) -> tuple[int, str]:
        """All that generated code needs to know of it: the number of pieces, and their kind."""
        return len(self.values), self.interpolation

    @property
    def table(self) -> Array:
        """The numbers that generated code reads."""
        return self.coefficients.ravel()

    @property
    def cuts(self) -> object:
        """Equal for series whose pieces are the same but for their values."""
        return self.shape

    def repeated(self, times: int) -> Series:
        """For a period that is so many `times` longer. It no longer knows of any record."""
        return Series(self.values * times, self.unit, self.interpolation, mean_year=self.mean_year)

    def locate(self, t: Any, period: float, near: Any = None) -> tuple[Array, Array]:
        """The piece at each of the times `t`, or else at the times `near`, and the place of `t` along it."""
        slots = np.asarray(t) * len(self.values) / period - self.offset
        piece = np.floor(slots if near is None else near * len(self.values) / period - self.offset)
        return np.mod(piece, len(self.values)).astype(int), slots - piece

    def locate_value(self, t: Any, period: float) -> tuple[Array, Array]:
        """`locate`, for the value at a time that may be the very one at which a step begins."""
        return self.locate(t, period, past_rounding(t) if self.interpolation == "step" else None)

    def _on(self, piece: Array, place: Array) -> Array:
        powers = self.coefficients.shape[-1]
        return polynomial(self.coefficients.ravel(), piece * powers, powers, place)

    def at(self, t: Any, period: float) -> Array:
        """The values at the times `t`."""
        return self._on(*self.locate_value(t, period))

    def enclose(self, t: Interval, period: float) -> Interval:
        """Bounds between two neighbouring knots, where the series is monotone."""
        middle = (t.low + t.high) / 2
        first, last = (self._on(*self.locate(end, period, middle)) for end in (t.low, t.high))
        return Interval(np.minimum(first, last), np.maximum(first, last))

    def _turns(self) -> tuple[Array, Array]:
        """The pieces in which a cubic turns, and the places along them."""
        if self.interpolation != "cubic":
            return np.zeros(0, dtype=int), np.zeros(0)
        _, c1, c2, c3 = self.coefficients.T
        # The roots of c1 + 2 c2 x + 3 c3 x², in the form that cancels no digits.
        with np.errstate(all="ignore"):
            q = -(c2 + np.copysign(np.sqrt(c2**2 - 3 * c1 * c3), c2))
            places = np.stack([q / (3 * c3), c1 / q])
        inside = (places > _AT_END) & (places < 1 - _AT_END)
        return np.nonzero(inside)[1], places[inside]

    def knots(self, period: float, start: float, end: float) -> Array:
        """The times where a piece starts or turns: all from `start` to `end`, and maybe some outside."""
        piece, place = self._turns()
        slots = np.concatenate([np.arange(len(self.values)) + self.offset, piece + self.offset + place])
        laps = period * np.arange(np.floor(start / period), np.ceil(end / period) + 1)
        return (laps[:, None] + np.mod(slots * period / len(self.values), period)).ravel()


@dataclass(frozen=True, eq=False, kw_only=True)
class UnevenSeries(Series):
    """`polynomials` between rising `edges`, which count periods. Their first and last period repeat for ever.

    So edges that span one period make a periodic series. If they span more, it lies on the calendar: t = 0 is then the
    start of `first_year`.
    """

    edges: Array
    polynomials: Array
    first_year: int | None = None
    years_in_period: int = 1

    # By identity: the fields that `Series` compares do not tell two of these apart.
    __eq__ = object.__eq__
    __hash__ = object.__hash__

    @cached_property
    def coefficients(self) -> Array:
        return self.polynomials

    @property
    def shape(self) -> tuple[int, str]:
        return len(self.polynomials), UNEVEN + self.interpolation

    @cached_property
    def table(self) -> Array:
        return np.concatenate([self.edges, self.polynomials.ravel()])

    @property
    def cuts(self) -> object:
        return self.shape, self.edges.tobytes()

    def repeated(self, times: int) -> Series:
        edges = np.append((np.arange(times)[:, None] + self.edges[:-1]).ravel(), self.edges[0] + times) / times
        return replace(self, values=self.values * times, edges=edges, polynomials=np.tile(self.polynomials, (times, 1)))

    def locate(self, t: Any, period: float, near: Any = None) -> tuple[Array, Array]:
        x = np.asarray(t if near is None else near) / period
        laps = np.maximum(np.ceil(self.edges[0] - x), 0) - np.maximum(np.floor(x - self.edges[-1]) + 1, 0)
        piece = np.searchsorted(self.edges[1:-1], x + laps, side="right")
        return piece, (np.asarray(t) / period + laps - self.edges[piece]) / self._width(piece)

    def _width(self, piece: Array) -> Any:
        return self.edges[piece + 1] - self.edges[piece]

    @cached_property
    def _knots(self) -> Array:
        piece, place = self._turns()
        return np.union1d(self.edges, self.edges[piece] + place * self._width(piece))

    def knots(self, period: float, start: float, end: float) -> Array:
        own, low, high = self._knots, start / period, end / period
        first, last = own[own < own[0] + 1], own[own > own[-1] - 1]
        earlier = np.arange(max(np.floor(own[0] - high), 1), np.ceil(own[0] - low) + 1)
        later = np.arange(max(np.floor(low - own[-1]), 1), np.ceil(high - own[-1]) + 1)
        inside = own[(own >= low) & (own <= high)]
        return period * np.concatenate([(first - earlier[:, None]).ravel(), inside, (last + later[:, None]).ravel()])
