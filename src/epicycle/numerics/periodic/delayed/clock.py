"""The clock of a fixed wait: who enters at s leaves at the first t with Θ(t) − Θ(s) = 1, where Θ = ∫ speed.

Where the speed is 0, t jumps or stands still as s goes on, and next to such a stall one is the square root of the
other. But the curve of all pairs (s, t) is smooth in s + t, so that is the variable in which it is followed.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre

from epicycle.arrays import EPS, Array
from epicycle.numerics import mesh

NODES = mesh.gauss(12)[0]
"""Where a rate is sampled in each cell. A mesh that resolves it to degree 8 leaves only rounding at degree 11."""

_TO_LEGENDRE = np.linalg.inv(legendre.legvander(2 * NODES - 1, len(NODES) - 1))
_TO_POWERS = np.column_stack([np.pad(legendre.leg2poly([0] * k + [1]), (0, 11 - k)) for k in range(len(NODES))])

_TIE = 1e-12
"""Readings of the clock within this share of its range are equal. So a wait of exactly one summer ends in that one."""
_MOST_STEPS = 80
"""Enough to bisect down to rounding, where Newton's steps do not serve."""
_TINY = 1e-200


class Integral:
    """The integral from 0 of a periodic rate, given at `NODES` of each cell, with the axes (cell, node)."""

    def __init__(self, edges: Array, rates: Array) -> None:
        self.edges = edges
        self.period = float(edges[-1])
        self._halves = np.diff(edges) / 2
        terms = _TO_LEGENDRE @ rates.T
        # Constant and linear rates are common, and each power that is dropped saves time.
        degree = np.flatnonzero((np.abs(terms) > 16 * EPS * np.abs(rates).max()).any(axis=1)).max(initial=0)
        powers = _TO_POWERS[: degree + 1, : degree + 1] @ terms[: degree + 1]
        self._powers = powers * self._halves / np.arange(1, degree + 2)[:, None]
        sums = np.append(0.0, np.cumsum(2 * self._halves * terms[0]))
        self.total = float(sums[-1])
        self._middles = sums[:-1] + (-1.0) ** np.arange(degree + 1) @ self._powers

    def with_rate(self, t: Array) -> tuple[Array, Array]:
        """The integral up to each time, which may be in any period, and the rate there."""
        turns = np.floor(t / self.period)
        t = t - turns * self.period
        cell = np.searchsorted(self.edges[1:-1], t, side="right")
        halves = self._halves[cell]
        x = (t - self.edges[cell]) / halves - 1
        # Horner's rule, for the polynomial and its derivative together.
        powers = self._powers[:, cell]
        value, slope = powers[-1], np.zeros_like(x)
        for power in (*powers[-2::-1], self._middles[cell]):
            slope = slope * x + value
            value = value * x + power
        return value + turns * self.total, slope / halves

    def __call__(self, t: Array) -> Array:
        return self.with_rate(t)[0]


def unrolled(edges: Array, index: Array) -> Array:
    """The times of edges by their index, the mesh repeating without end."""
    turns, place = np.divmod(index, len(edges) - 1)
    return edges[place] + turns * edges[-1]


@dataclass(frozen=True, eq=False)
class Passages:
    """Sets of those who enter in one cell and leave in one, with a rule to integrate over their times of entry.

    `starts`, `ends` and `weights` have the axes (passage, node). The cells `exits` count on through later periods.
    Those that are `at_edge` all leave at one instant, the end of that cell.
    """

    entries: Array
    exits: Array
    at_edge: Array
    starts: Array
    ends: Array
    weights: Array


class Clock:
    """`reading` is Θ, which must rise over a period."""

    def __init__(self, reading: Integral) -> None:
        self.reading = reading
        self._range = 1 + 2 * reading.total

    def _root(self, excess: Callable[[Array, Array], tuple[Array, Array]], low: Array, high: Array, x: Array) -> Array:
        """Where rising functions are 0, from the guesses `x`. `excess(which, x)` gives some of them, with slopes."""
        latest = self.reading.period * self._range / self.reading.total
        found = x.copy()
        which = np.flatnonzero(high > low)
        low, high, x = low[which], high[which], x[which]
        for _ in range(_MOST_STEPS):
            value, slope = excess(which, x)
            found[which] = x
            going = (np.abs(value) > 4 * EPS * self._range + EPS * latest * slope) & (high - low > EPS * latest)
            if not going.any():
                break
            low, high = np.where(value < 0, x, low)[going], np.where(value < 0, high, x)[going]
            x = (x - value / np.maximum(slope, _TINY))[going]
            x = np.where((low < x) & (x < high), x, (low + high) / 2)
            which = which[going]
        return found

    def _time_of(self, readings: Array, edges: Array, cells: Array) -> Array:
        """When the clock shows `readings`, in their `cells`. One that ties with an end of its cell is at that end."""
        left, right = unrolled(edges, cells), unrolled(edges, cells + 1)
        first, last = self.reading(np.stack([left, right]))
        tie = _TIE * self._range
        at_right = last - readings <= tie
        left = np.where(at_right, right, left)
        right = np.where(~at_right & (readings - first <= tie), left, right)
        guess = left + (right - left) * ((readings - first) / np.maximum(last - first, _TINY)).clip(0, 1)

        def excess(which: Array, t: Array) -> tuple[Array, Array]:
            value, speed = self.reading.with_rate(t)
            return value - readings[which], speed

        return self._root(excess, left, right, guess)

    def _at_edges(self, edges: Array) -> Array:
        return np.maximum.accumulate(self.reading(edges))

    def _cell_of(self, readings: Array, edges: Array) -> Array:
        """The cell in which the clock first shows each reading, counted on through the periods."""
        turns, rest = np.divmod(readings - _TIE * self._range, self.reading.total)
        return turns.astype(int) * (len(edges) - 1) + np.searchsorted(self._at_edges(edges)[1:-1], rest)

    def later(self, times: Array, waits: int = 1) -> Array:
        """When the clock first shows so many more `waits` than at `times`. A negative number goes back."""
        readings, edges = self.reading(times) + waits, self.reading.edges
        return self._time_of(readings, edges, self._cell_of(readings, edges))

    @property
    def stalls(self) -> Array:
        """A time in each spell in which the clock stands still."""
        edges = self.reading.edges
        still = np.diff(self._at_edges(edges)) <= _TIE * self._range * np.diff(edges) / self.reading.period
        return edges[:-1][still & ~np.append(False, still[:-1])]

    def cells_waited(self, edges: Array) -> Array:
        """From how many cells there are some still waiting, at the start of each."""
        return np.maximum(np.arange(len(edges) - 1) - self._cell_of(self._at_edges(edges)[:-1] - 1, edges), 1)

    def cohorts(self, edges: Array, which: Array) -> Passages:
        """Those who enter exactly at the edges `which`."""
        readings = self._at_edges(edges)[which] + 1
        cells = np.maximum(self._cell_of(readings, edges), which)
        ends = self._time_of(readings, edges, cells)
        at_edge = ends == unrolled(edges, cells + 1)
        return Passages(which, cells, at_edge, edges[which, None], ends[:, None], np.ones((len(which), 1)))

    def _corners(self, edges: Array) -> tuple[Array, Array, Array, Array]:
        """In order, the pairs (s, t) in which either is an edge, with the cells of the pairs that follow them."""
        count = len(edges) - 1
        entering = self.cohorts(edges, np.arange(count + 1))
        # Between the exits of two neighbouring edges come the edges that the exits pass.
        passed = np.arange(entering.exits[0] + 1, entering.exits[-1] + 1)
        from_cells = np.searchsorted(entering.exits, passed) - 1
        readings = self.reading(unrolled(edges, passed)) - 1
        is_first = readings - self._at_edges(edges)[from_cells] <= _TIE * self._range
        starts = np.where(is_first, edges[from_cells], self._time_of(readings, edges, from_cells))
        entries, exits = np.append(entering.entries, from_cells), np.append(entering.exits, passed)
        order = np.argsort(entries + exits)
        s = np.maximum.accumulate(np.append(edges, starts)[order])
        t = np.maximum.accumulate(np.append(entering.ends, unrolled(edges, passed))[order])
        return s, t, entries[order], exits[order]

    def passages(self, edges: Array, count: int) -> Passages:
        """Those who enter between the edges, with Gauss rules of `count` nodes."""
        s, t, entries, exits = self._corners(edges)
        used = np.flatnonzero(np.diff(s) > 0)
        nodes, weights = mesh.gauss(count)
        s_span, t_span = np.diff(s)[used, None], np.diff(t)[used, None]
        sums = ((s + t)[used, None] + (s_span + t_span) * nodes).ravel()
        low = np.maximum(s[used].repeat(count), sums - t[used + 1].repeat(count))
        high = np.minimum(s[used + 1].repeat(count), sums - t[used].repeat(count))

        def excess(which: Array, start: Array) -> tuple[Array, Array]:
            value, speed = self.reading.with_rate(np.stack([start, sums[which] - start]))
            return 1 + value[0] - value[1], speed[0] + speed[1]

        starts = self._root(excess, low, high, (s[used, None] + s_span * nodes).ravel())
        starts, ends = starts.reshape(-1, count), (sums - starts).reshape(-1, count)
        # ds / d(s + t) is the share of the speed at the exit in the two speeds. The sum is set to lose nobody.
        entering, leaving = self.reading.with_rate(np.stack([starts, ends]))[1].clip(_TINY)
        shares = weights * np.where(t_span > 0, leaving / (entering + leaving), 1.0)
        return Passages(
            entries=entries[used],
            exits=exits[used],
            at_edge=t[used] == unrolled(edges, exits[used] + 1),
            starts=starts,
            ends=ends,
            weights=shares * s_span / shares.sum(axis=1, keepdims=True),
        )
