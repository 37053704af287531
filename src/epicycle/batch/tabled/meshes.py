"""A mesh for each problem, with an edge at each of its own jumps and kinks.

`model.timing` does this for one model. Here the cells of all problems are bisected together, and interval arithmetic
drops those in which a switch cannot change, so that no short spell above a threshold is missed. Every problem has
the same number of edges: one with fewer switches ends in steps of no width.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from epicycle.arrays import EPS, Array
from epicycle.batch.tabled.terms import Terms
from epicycle.expressions import graph as ex
from epicycle.expressions.graph import Expr
from epicycle.expressions.intervals import Interval
from epicycle.expressions.program import Inputs, Program
from epicycle.expressions.series import past_rounding, polynomial
from epicycle.numerics import mesh

_BISECTIONS = int(np.ceil(-np.log2(8 * EPS)))
"""These narrow a cell to a few floats."""
_MOST_SUSPECTS = 200
"""Cells of one problem and one switch, beyond those it began with. With more, the bounds are not closing in."""
_SAME = mesh.THINNEST / 2
"""Edges within this share of the period are one."""
_INSET = 2 * mesh.THINNEST
"""How far inside its step a node keeps, as a share of the period: further than a jump can be from its edge."""
_BRIEFEST = 1e-7
"""The length of a shorter spell, as a share of the period, has too few right digits."""
_GRADES = np.array([1 / 4, 1 / 16, 1 / 64])
"""The distances of further edges from the zero of a square root, as shares of the widest cell. Empirical."""
_VANISHED = 1e-6
"""What falls to this share of its value on the way to an edge is 0 there."""


@dataclass(frozen=True, eq=False)
class OwnSeries:
    """A series that differs between problems, as a `Program` reads it. Times have `owners` on their last axis."""

    coefficients: Array
    """With the axes (problem, piece, power)."""
    offset: float
    owners: Array

    def _locate(self, slots: Array) -> tuple[Array, Array]:
        """The piece at `slots`, and the place of its first coefficient."""
        _, count, powers = self.coefficients.shape
        piece = np.floor(slots)
        # Only the times before the first knot wrap round, and the very end of the period.
        within = np.where(piece < 0, count - 1, np.where(piece < count, piece, 0)).astype(np.int64)
        return piece, (self.owners * count + within) * powers

    def _slots(self, t: Array, period: float) -> Array:
        return t * self.coefficients.shape[1] / period - self.offset

    def _value(self, start: Array, place: Array) -> Array:
        return polynomial(self.coefficients.ravel(), start, self.coefficients.shape[2], place)

    def at(self, t: Array, period: float) -> Array:
        slots = self._slots(t, period)
        is_step = self.coefficients.shape[2] == 1
        piece, start = self._locate(past_rounding(slots) if is_step else slots)
        return self._value(start, slots - piece)

    def enclose(self, t: Interval, period: float) -> Interval:
        """Bounds between two neighbouring knots."""
        low, high = self._slots(t.low, period), self._slots(t.high, period)
        piece, start = self._locate((low + high) / 2)
        first, last = self._value(start, low - piece), self._value(start, high - piece)
        bulge: Any = 0.0
        if self.coefficients.shape[2] == 4:
            # A curve is within width² / 8 times its largest second derivative of its chord.
            flat = self.coefficients.ravel()
            bulge = (high - low) ** 2 / 8 * (2 * np.abs(flat[start + 2]) + 6 * np.abs(flat[start + 3]))
        return Interval(np.minimum(first, last) - bulge, np.maximum(first, last) + bulge)


def of_problems(inputs: Inputs, owners: Array, used: Sequence[int] | None = None) -> Inputs:
    """The inputs of the problems `owners`, in that order. Only the parameters `used` are kept, if those are given."""
    indices = range(len(inputs.parameters)) if used is None else used
    parameters = list(inputs.parameters)
    for index in indices:
        if isinstance(parameters[index], np.ndarray) and parameters[index].ndim:
            parameters[index] = parameters[index][owners]
    series = [
        OwnSeries(each.coefficients, each.offset, each.owners[owners]) if isinstance(each, OwnSeries) else each
        for each in inputs.series
    ]
    return Inputs(parameters=parameters, period=inputs.period, series=series)


def _changes(switch: Expr, inputs: Inputs, owners: Array, left: Array, right: Array, most: int) -> tuple[Array, Array]:
    """The problem and the time of each change of `switch` in some cells. The time is NaN where the search gave up."""
    program, used = Program([switch]), ex.leaves([switch], "parameter")
    given_up = [owners[:0]]
    for _ in range(_BISECTIONS):
        if not len(owners):
            break
        middle = (left + right) / 2
        owners, left, right = np.tile(owners, 2), np.concatenate([left, middle]), np.concatenate([middle, right])
        [bounds] = program.run(of_problems(inputs, owners, used), Interval(left, right))
        kept = np.flatnonzero(bounds.low < bounds.high)
        crowded = np.bincount(owners[kept]) > most
        if crowded.any():
            given_up.append(np.flatnonzero(crowded))
            kept = kept[~crowded[owners[kept]]]
        owners, left, right = owners[kept], left[kept], right[kept]
    lost = np.concatenate(given_up)
    return np.concatenate([owners, lost]), np.concatenate([(left + right) / 2, np.full(len(lost), np.nan)])


def _is_straight(switch: Expr, inputs: Inputs) -> bool:
    """Whether it compares two sides that are straight lines between the knots, as `temperature > 20` does."""
    if switch.op not in ("lt", "le"):
        return False
    bases = Terms(switch.args, set(ex.walk(switch.args, ex.ON_TIME))).bases
    return all(
        each in (ex.ONE, ex.TIME) or (each.op == "series" and inputs.series[each.value].coefficients.shape[-1] == 2)
        for each in bases
    )


def _crossings(switch: Expr, inputs: Inputs, left: Array, right: Array) -> Array:
    """Where the straight sides of `switch` cross in each cell, or NaN unless it is seen to change just there."""
    [at_ends] = Program([switch.args[0] - switch.args[1]]).run(inputs, np.array([left, right]))
    times = (left + (right - left) * at_ends[0] / (at_ends[0] - at_ends[1])).clip(left, right)
    [around] = Program([switch]).run(inputs, times + np.array([[-1.0], [1.0]]) * _SAME * inputs.period / 2)
    return np.where(around[0] != around[1], times, np.nan)


def _by_problem(owners: Array, times: Array, count: int, period: float) -> Array:
    """The distinct times of each problem in its column, in order, and then the period to fill it."""
    order = np.lexsort((times, owners))
    owners, times = owners[order], times[order]
    is_new = (np.diff(owners, prepend=-1) > 0) | ~(np.diff(times, prepend=0.0) <= _SAME * period)
    owners, times = owners[is_new], times[is_new]
    ranks = np.arange(len(owners)) - np.searchsorted(owners, owners)
    table = np.full((ranks.max(initial=-1) + 1, count), period)
    table[ranks, owners] = times
    return table


def own_edges(switches: Sequence[Expr], inputs: Inputs, count: int, cells: Array) -> Array:
    """Where `switches` change, with the axes (edge, problem). A problem has NaN if they could not be pinned down.

    No series may have a knot inside one of `cells`.
    """
    if not switches:
        return np.zeros((0, count))
    period = float(cells[-1])
    found = []
    first_look = Program(switches).run(inputs, Interval(cells[:-1, None], cells[1:, None]))
    for switch, bounds in zip(switches, first_look, strict=True):
        cell, owners = np.broadcast_to(bounds.low < bounds.high, (len(cells) - 1, count)).nonzero()
        if len(cell) and _is_straight(switch, inputs):
            times = _crossings(switch, of_problems(inputs, owners), cells[cell], cells[cell + 1])
            is_found = np.isfinite(times)
            found.append((owners[is_found], times[is_found]))
            cell, owners = cell[~is_found], owners[~is_found]
        found.append(_changes(switch, inputs, owners, cells[cell], cells[cell + 1], len(cells) + _MOST_SUSPECTS))
    owners, times = (np.concatenate(each) for each in zip(*found, strict=True))
    edges = _by_problem(owners, times, count, period)
    # A spell may as well begin or end at a jump that all problems share.
    gaps = np.diff(joined(cells, edges), axis=0) / period
    return np.where(((gaps > _SAME) & (gaps < _BRIEFEST)).any(axis=0), np.nan, edges)


def graded(own: Array, radicands: Sequence[Expr], inputs: Inputs, shared: Array) -> Array:
    """`own` with more edges, ever closer to those at which one of `radicands` falls to 0.

    A square root is vertical there, as a Brière curve is at its upper limit. The error of the step beside it falls
    only with the power 1.5 of its width, so without short steps there the whole mesh would be halved many times more.
    """
    period = float(shared[-1])
    distances = _GRADES * np.diff(shared).max()
    rank, owners = (own < period).nonzero()
    if not len(owners) or not radicands:
        return own
    times = own[rank, owners]
    found = []
    program, inputs = Program(radicands), of_problems(inputs, owners)
    for side in (-1, 1):
        beside = (times + side * np.array([[_INSET * period], [distances[-1]]])) % period
        steep = np.any([np.abs(near) < _VANISHED * far for near, far in program.run(inputs, beside)], axis=0)
        found += [(owners[steep], (times[steep] + side * distance) % period) for distance in distances]
    owners, times = (np.concatenate(each) for each in zip(*found, strict=True))
    return np.sort(np.vstack([own, _by_problem(owners, times, own.shape[1], period)]), axis=0)


def joined(shared: Array, own: Array) -> Array:
    """The mesh of each problem, or one column for all if none has an edge of its own."""
    own = own[(own < shared[-1]).any(axis=1)]
    if not len(own):
        return shared[:, None]
    return np.sort(np.vstack([np.repeat(shared[:, None], own.shape[1], axis=1), own]), axis=0)


class Steps(NamedTuple):
    widths: Array
    times: Array
    nodes: Array
    """The row of `times` for the start, the middle and the end of each step. Steps in one cell share their ends."""


def steps_of(edges: Array, pieces: int) -> Steps:
    """With each cell cut in `pieces`."""
    period = edges[-1, 0]
    cells = np.diff(edges, axis=0)
    # A cell within rounding of a jump has no side to be on. It gets no width, and looks at the middle of the widest.
    is_empty = cells <= _SAME * period
    widest = cells.argmax(axis=0), np.arange(cells.shape[1])
    left = np.where(is_empty, edges[widest] + cells[widest] / 2, edges[:-1])
    cells = np.where(is_empty, 0.0, cells)
    shares = np.linspace(0, 1, 2 * pieces + 1)
    times = left[:, None] + cells[:, None] * shares[:, None]
    inset = np.minimum(_INSET * period, cells / pieces / 4)
    times[:, 0] += inset
    times[:, -1] -= inset
    starts = len(shares) * np.arange(len(cells))[:, None] + 2 * np.arange(pieces)
    return Steps(
        widths=np.repeat(cells / pieces, pieces, axis=0),
        times=times.reshape(-1, edges.shape[1]),
        nodes=(starts[..., None] + np.arange(3)).ravel(),
    )
