"""A system with fixed waits as a `Recurrence`, by the discontinuous Galerkin method.

Each *channel* is a polynomial on each cell, given at Gauss nodes. An ordinary unknown has one. A wait has two: the
rate at which it is entered, and the total of those in it. A channel also has a value at the start of each cell, which
for the entrances is a number who enter at that instant. So a cell has the axes (channel, slot), where slot 0 is the
edge and the others are the nodes.

Those who end a wait may come all at once, or at an unbounded rate. The method needs only their integral against each
polynomial, which is taken over their times of entry. The error of a multiplier is then the product of the errors of
the solution and of its adjoint, and is small in any cell on which either is smooth.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np

from epicycle.arrays import Array
from epicycle.numerics import mesh
from epicycle.numerics.periodic.delayed.clock import Passages, unrolled
from epicycle.numerics.periodic.delayed.recurrence import Recurrence
from epicycle.numerics.periodic.delayed.system import Delayed, Waiting
from epicycle.numerics.piecewise import lagrange

_EXTRA_NODES = 2
"""A passage has so many more nodes than a cell, as it integrates the product of two polynomials and a survival."""
_STILL = 1e-14
"""Where a clock runs slower than this share of its mean, its ways to end have their mean shares, and no 0 / 0."""
_INSIDE = 1e-14
"""A rate is read this share of the period inside its cell, to miss a jump at the edge."""

_Place = tuple[Array, Array | int, Array | int]
"""A cell, counted on through the periods, a channel and a slot."""


@dataclass(frozen=True, eq=False)
class Scheme:
    """A mesh, and polynomials with so many `nodes`. Each cell has one of `shifts` taken out of its growth rate.

    A total follows its gains and losses, and so keeps their errors when it falls. It is therefore summed afresh from
    the entrances, where it is `recounted`, which has the axes (cell, unknown). It must be in the first cell.
    With `all_cohorts`, anyone may enter at any edge, so that the adjoint has a value for them.
    """

    edges: Array
    nodes: int
    recounted: Array
    shifts: Array
    all_cohorts: bool = False

    def taken_out(self, times: Array) -> Array:
        """The integral of the shifts from 0 to `times`, in any period."""
        sums = np.append(0.0, np.cumsum(self.shifts * np.diff(self.edges)))
        turns, rest = np.divmod(times, self.edges[-1])
        return turns * sums[-1] + np.interp(rest, self.edges, sums)

    def halved(self) -> Scheme:
        recounted = self.recounted.repeat(2, axis=0)
        recounted[1::2] = False
        return Scheme(mesh.split(self.edges, 2), self.nodes, recounted, self.shifts.repeat(2), self.all_cohorts)


@cache
def _step(count: int) -> tuple[Array, Array]:
    """The weak derivative on a cell, with the axes (node, slot), and the weights of the nodes in the end value."""
    nodes, weights = mesh.gauss(count)
    start, end = lagrange(nodes, np.array([0.0, 1.0]))
    powers = np.vander(nodes - 0.5, increasing=True)
    slopes = powers[:, :-1] * np.arange(1, count) @ np.linalg.inv(powers)[1:]
    return np.column_stack([-start, np.outer(end, end) - slopes.T * weights]), end


def on_halves(values: Array, *, masses: Array | None = None) -> Array:
    """The same polynomials on the halved mesh. The channels of `masses` have nobody at the new edges."""
    nodes = mesh.gauss(values.shape[-1] - 1)[0]
    inner = values[..., 1:] @ lagrange(nodes, np.concatenate([nodes, [1.0], 1 + nodes]) / 2).T
    first, second = np.split(np.concatenate([values[..., :1], inner], axis=-1), 2, axis=-1)
    if masses is not None:
        second[:, masses, 0] = 0.0
    return np.stack([first, second], axis=1).reshape(-1, *values.shape[1:])


def at_ends(values: Array) -> Array:
    """At the end of each cell, before any jump there."""
    return values[..., 1:] @ _step(values.shape[-1] - 1)[1]


def total_channels(system: Delayed) -> Array:
    """For each unknown, the channel that holds its value. The entrances of a wait have its own number."""
    channels = np.arange(system.pencil.size)
    channels[[wait.place for wait in system.waits]] = system.pencil.size + np.arange(len(system.waits))
    return channels


class _Assembly:
    """Gathers the entries. Their powers are those of exp(−u) in the pencil or, for `growth`, the periods they span."""

    def __init__(self, system: Delayed, scheme: Scheme, extra_nodes: int, *, growth: bool) -> None:
        self.system = system
        self.pencil = system.pencil
        self.scheme = scheme
        self.growth = growth
        self.extra_nodes = extra_nodes
        self.edges = scheme.edges
        self.cells = np.arange(len(self.edges) - 1)
        self.widths = np.diff(self.edges)
        self.slots = np.arange(scheme.nodes + 1)
        self.totals = total_channels(system)
        self.width = (self.pencil.size + len(system.waits)) * len(self.slots)
        # The cell that each jump starts.
        self.jump_cells = mesh.nearest(self.edges, system.jump_times) % len(self.cells)
        self.parts: list[list[Array]] = []

    def add(self, row: _Place, col: _Place, values: Array, scaled: Array | bool = False) -> None:
        """Entries, whose arguments all broadcast."""
        count, slots = len(self.cells), len(self.slots)
        rows, cols = (cell % count * self.width + channel * slots + slot for cell, channel, slot in (row, col))
        turns = row[0] // count - col[0] // count
        values, *others = np.broadcast_arrays(values, rows, cols, turns, scaled)
        used = values != 0
        self.parts.append([each[used] for each in (values, *others)])

    def recurrence(self) -> Recurrence:
        self._within_cells()
        self._across_edges()
        for wait in self.system.waits:
            self._through(wait, wait.clock.passages(self.edges, self.scheme.nodes + self.extra_nodes), at_once=False)
            if len(which := self._cohort_edges(wait)):
                self._through(wait, wait.clock.cohorts(self.edges, which), at_once=True)
        values, rows, cols, turns, scaled = (np.concatenate(column) for column in zip(*self.parts, strict=True))
        powers = (turns if self.growth else scaled).astype(float)
        return Recurrence(len(self.cells), self.width, rows, cols, values, powers, turns > 0)

    def _within_cells(self) -> None:
        """All that acts at a rate, but the ends of waits. The axes are (cell, node, entry or unknown)."""
        pencil, totals = self.pencil, self.totals
        nodes, weights = mesh.gauss(self.scheme.nodes)
        weights = (self.widths[:, None] * weights)[..., None]
        cell, node = self.cells[:, None, None], self.slots[1:, None]
        rates = pencil.sample(mesh.points(self.edges, nodes))
        gains = ~self.system.leaving & ~self.system.ending
        to, source = (cell, pencil.rows[gains], node), (cell, totals[pencil.cols[gains]], node)
        self.add(to, source, -weights * rates[..., gains], pencil.scaled[gains])
        losses = self.scheme.shifts[cell] - self.system.by_unknown(rates, self.system.leaving & ~self.system.ending)
        self.add((cell, totals, node), (cell, totals, node), weights * losses)
        cell, each = cell[..., None], totals[:, None, None]
        self.add((cell, each, node), (cell, each, self.slots), _step(self.scheme.nodes)[0])
        # An entrance is just the sum of its gains, and is a gain of the total.
        cell, waiting = cell[..., 0], np.flatnonzero(totals >= pencil.size)
        self.add((cell, waiting, node), (cell, waiting, node), weights)
        self.add((cell, totals[waiting], node), (cell, waiting, node), -weights)

    def _across_edges(self) -> None:
        """Each cell starts from the end of the one before, and from any jump. The axes are (cell, node, ...)."""
        pencil, totals = self.pencil, self.totals
        cell, node, end = self.cells[:, None, None], self.slots[1:, None], _step(self.scheme.nodes)[1][:, None]
        channels = np.arange(self.width // len(self.slots))
        self.add((cell, channels, 0), (cell, channels, 0), np.ones(1))
        is_waiting = totals >= pencil.size
        follows = ~self.scheme.recounted[:, None]
        kept = np.ones((len(self.cells), 1, pencil.size))
        kept[self.jump_cells, 0] = self.system.kept
        self.add((cell, totals, 0), (cell - 1, totals, node), -end * kept * follows)
        self.add((cell, totals, 0), (cell, np.arange(pencil.size), 0), -1.0 * (follows & is_waiting))
        if pencil.jumps is not None:
            gains, cell = ~self.system.leaving, self.jump_cells[:, None, None]
            values = -end * pencil.jumps.values[:, None, gains].clip(0)
            to, source = (cell, pencil.rows[gains], 0), (cell - 1, totals[pencil.cols[gains]], node)
            self.add(to, source, values, pencil.scaled[gains])

    def _cohort_edges(self, wait: Waiting) -> Array:
        """The edges at which a number may enter the wait at once: by a jump, or from another wait."""
        if self.scheme.all_cohorts or (self.system.ending & ~self.system.leaving)[self.pencil.rows == wait.place].any():
            return self.cells
        return np.unique(self.jump_cells)

    def _basis(self, cells: Array, times: Array, at_edge: Array) -> Array:
        """The share of each slot in `times`, which have the axes (passage, node), on a new last axis."""
        places = (times - unrolled(self.edges, cells)[:, None]) / self.widths[cells % len(self.cells), None]
        basis = np.zeros((*times.shape, len(self.slots)))
        basis[..., 1:] = lagrange(mesh.gauss(self.scheme.nodes)[0], places)
        basis[at_edge] = self.slots == 0
        return basis

    def _hazard(self, wait: Waiting, cells: Array, times: Array) -> Array:
        """Of the other ways out of the wait, from 0 to `times`, with the jumps up to the start of their `cells`."""
        hazard = wait.losses(times) + self.scheme.taken_out(times)
        if len(self.jump_cells):
            sums = np.bincount(self.jump_cells, self.system.jump_hazards[:, wait.place], len(self.cells)).cumsum()
            turns, place = np.divmod(cells, len(self.cells))
            hazard += sums[place] + turns * sums[-1]
        return hazard

    def _shares(self, wait: Waiting, passages: Passages) -> Array:
        """Of each exit in those who end the wait, with the axes (exit, passage, node)."""
        if not wait.is_shared:
            return np.ones((len(wait.exits), 1, 1))
        pencil, system = self.pencil, self.system
        turns, cells = np.divmod(passages.exits[:, None], len(self.cells))
        inside = np.minimum(_INSIDE * pencil.period, self.widths[cells] / 4)
        times = (passages.ends - turns * pencil.period).clip(self.edges[cells] + inside, self.edges[cells + 1] - inside)
        rates = np.abs(pencil.sample(times) + _STILL * pencil.means)
        speeds = rates[..., system.leaving & system.ending & (pencil.cols == wait.place)].sum(axis=-1)
        return np.moveaxis(rates[..., wait.exits], -1, 0) / speeds

    def _through(self, wait: Waiting, passages: Passages, *, at_once: bool) -> None:
        """From the entrance of the wait to its exits, and out of its total. The axes are (passage, slot, slot)."""
        pencil, total = self.pencil, self.totals[wait.place]
        entering = self._basis(passages.entries, passages.starts, np.full(len(passages.entries), at_once))
        entering *= passages.weights[..., None]
        before = self._hazard(wait, passages.entries[:, None], passages.starts)
        # Those who leave at the end of a cell go straight into the start of the next, after any jump there.
        cells = passages.exits + passages.at_edge
        survival = np.exp(before - self._hazard(wait, cells[:, None], passages.ends))
        leaving = self._basis(cells, passages.ends, passages.at_edge).transpose(0, 2, 1) * survival[:, None]

        cell, slot = cells[:, None, None], self.slots[:, None]
        source = (passages.entries[:, None, None], wait.place, self.slots)
        for entry, share in zip(wait.exits, self._shares(wait, passages), strict=True):
            to = (cell, pencil.rows[entry], slot)
            self.add(to, source, -(leaving * share[:, None]) @ entering)
        follows = ~(passages.at_edge & self.scheme.recounted[cells % len(self.cells), wait.place])
        self.add((cell, total, slot), source, leaving @ entering * follows[:, None, None])
        self._recount(wait, passages, entering, before, passages.entries + (not at_once))

    def _recount(self, wait: Waiting, passages: Passages, entering: Array, before: Array, firsts: Array) -> None:
        """Each passage is in the total at the recounted edges from its own in `firsts` to the start of its exit."""
        count, recounted = len(self.cells), np.flatnonzero(self.scheme.recounted[:, wait.place])

        def rank(edges: Array) -> Array:
            """How many recounted edges come before each."""
            return edges // count * len(recounted) + np.searchsorted(recounted, edges % count)

        counts = rank(passages.exits + 1) - rank(firsts)
        which = np.repeat(np.arange(len(counts)), counts)
        turns, place = np.divmod(
            np.arange(len(which)) + (rank(firsts) + counts - counts.cumsum())[which], len(recounted)
        )
        cells = turns * count + recounted[place]
        survival = np.exp(before[which] - self._hazard(wait, cells, unrolled(self.edges, cells))[:, None])
        values = -np.einsum("pn,pns->ps", survival, entering[which])
        source = (passages.entries[which, None], wait.place, self.slots)
        self.add((cells[:, None], self.totals[wait.place], 0), source, values)


def recurrence(system: Delayed, scheme: Scheme, *, growth: bool, finer: bool = False) -> Recurrence:
    """For `growth`, u is the log of the growth in a period. A `finer` one has other nodes in all its passages."""
    return _Assembly(system, scheme, _EXTRA_NODES + finer, growth=growth).recurrence()
