"""A second opinion on R0 with fixed stages, from many small cohorts on even meshes.

Every rate is held at its mean over each cell. Those who enter a compartment in a cell come at its middle. Those who
enter a wait are spread over the cell, in a few cohorts that each leave at one time. That is of order 2, and is
extrapolated. It shares only the search for a multiplier with the first method: no clock, mesh or polynomial.
"""

from __future__ import annotations

import math

import numpy as np

from epicycle.arrays import Array
from epicycle.linear.waits import Waited
from epicycle.numerics import mesh
from epicycle.numerics.periodic.delayed.recurrence import NoMultiplier, Recurrence
from epicycle.numerics.periodic.delayed.system import Delayed
from epicycle.threshold.methods.estimate import Estimate, largest
from epicycle.threshold.methods.fixed_stages import first_guess, survivable

_FIRST_CELLS = 250
_MESHES = 4
"""So many in a row give three extrapolations, and so two changes between them."""
_SAFETY = 4
"""The error is this many times the larger of those changes. Empirical."""
_GOOD_ENOUGH = 100
"""The meshes are halved until the error is within this many times the tolerance."""
_ENOUGH_TERMS = 1_000_000
_MOST_TERMS = 12_000_000
"""No mesh that is past the first of these is tried once there is an answer, and none that is past the second."""
_TERMS_EACH = 20
"""About what a compartment adds to each cell."""
_ROOT_TOLERANCE = 1e-11
_TIE = 1e-11
"""Readings of a clock, and times in a period, that are as near as this share of their range are equal."""

_SLOTS = _START, _AT_ONCE, _GAINS, _MEAN, _END = range(5)
"""The unknowns of a compartment in a cell. `_AT_ONCE` are the gains by a pulse at its start."""

_Place = tuple[Array, Array | int, Array | int]
"""A cell, counted on through the periods, a compartment and a slot."""


class _Cohorts:
    """The recurrence of an irreducible block on one mesh."""

    def __init__(self, block: Delayed, edges: Array) -> None:
        self.block = block
        self.pencil = pencil = block.pencil
        self.edges = edges
        self.count = len(edges) - 1
        self.cells = np.arange(self.count)
        self.widths = np.diff(edges)
        # The integral of each entry over each cell.
        self.amounts = mesh.cell_means(pencil.sample, pencil.edges, edges) * self.widths[:, None]
        self.losses = -block.by_unknown(self.amounts, block.leaving & ~block.ending)
        self.speeds = -block.by_unknown(self.amounts, block.leaving & block.ending)
        self.waiting = np.flatnonzero(self.speeds.any(axis=0))
        self.pulsed = mesh.nearest(edges, block.jump_times) % self.count
        self.pulse_hazards = np.zeros_like(self.losses)
        self.pulse_hazards[self.pulsed] = block.jump_hazards
        self.parts: list[list[Array]] = []

    def _add(self, to: _Place, source: _Place, values: Array, scaled: Array | bool = False) -> None:
        """`to` gains `values` times `source`. All the arguments broadcast."""
        rows, cols = (
            (cell % self.count * self.pencil.size + compartment) * len(_SLOTS) + slot
            for cell, compartment, slot in (to, source)
        )
        wrapped = to[0] // self.count > source[0] // self.count
        values, *others = np.broadcast_arrays(-values, rows, cols, scaled, wrapped)
        self.parts.append([each[values != 0] for each in (values, *others)])

    def _put(self, cell: Array, compartment: Array | int, place: Array, source: _Place, values: Array) -> None:
        """Some who are added to a compartment at a `place` from 0 to 1 in a cell count in its mean and its end."""
        from scipy.special import exprel

        hazard = self.losses[cell % self.count, compartment] * (1 - place)
        self._add((cell, compartment, _END), source, values * np.exp(-hazard))
        self._add((cell, compartment, _MEAN), source, values * (1 - place) * exprel(-hazard))

    def _hazard(self, wait: int, cell: Array, place: Array) -> Array:
        sums = np.cumsum(self.losses[:, wait] + self.pulse_hazards[:, wait])
        turns, cell = np.divmod(cell, self.count)
        return turns * sums[-1] + sums[cell] - self.losses[cell, wait] * (1 - place)

    def _cohorts(self, wait: int) -> tuple[Array, Array, Array, Array]:
        """The cell, the place in it, the slot that each cohort is a share of, and that share."""
        readings = np.append(0.0, np.cumsum(self.speeds[:, wait]))
        # In units of cells. A cell is cut wherever those on the two sides leave in different cells.
        cuts = np.interp((readings - 1) % readings[-1], readings, np.arange(self.count + 1))
        cuts = np.union1d(cuts, np.arange(self.count + 1))
        cells = cuts[:-1].astype(int)
        spread = cells, (cuts[:-1] + cuts[1:]) / 2 - cells, np.full(len(cells), _GAINS), np.diff(cuts)
        at_once = np.broadcast_arrays(self.pulsed, 0.0, _AT_ONCE, 1.0)
        cell, place, slot, share = map(np.append, spread, at_once)
        return cell, place, slot, share

    def _exits(self, wait: int, cell: Array, place: Array) -> tuple[Array, Array, Array]:
        """The cell in which each cohort's clock reaches 1, and the cell and the place in which it leaves."""
        speeds = self.speeds[:, wait]
        ends = np.cumsum(speeds)
        tie = _TIE * (1 + ends[-1])
        turns, reading = np.divmod(ends[cell] - speeds[cell] * (1 - place) + 1 - tie, ends[-1])
        last = np.asarray(np.searchsorted(ends[:-1], reading))
        short = ends[last] - reading - tie
        # Those who finish with a cell leave after any pulse at its end.
        is_done = short <= tie
        leaving = turns.astype(int) * self.count + last + is_done
        return last, leaving, np.where(is_done, 0.0, 1 - short / speeds[last])

    def _through(self, wait: int) -> Array:
        """Follow the cohorts of one wait. Returns the cells at whose start it is counted afresh."""
        block, pencil = self.block, self.pencil
        cell, place, slot, share = self._cohorts(wait)
        last, exit_cell, exit_place = self._exits(wait, cell, place)
        before = self._hazard(wait, cell, place)
        alive = share * np.exp(before - self._hazard(wait, exit_cell, exit_place))
        source = (cell, wait, slot)
        self._put(cell, wait, place, source, share)
        self._put(exit_cell, wait, exit_place, source, -alive)
        for entry in np.flatnonzero(block.ending & ~block.leaving & (pencil.cols == wait)).tolist():
            target = pencil.rows[entry]
            arriving = alive * self.amounts[last, entry] / self.speeds[last, wait]
            if target in self.waiting:
                self._add((exit_cell, target, _GAINS), source, arriving)
            else:
                self._put(exit_cell, target, exit_place, source, arriving)
        # Gains less losses keep their rounding as the total falls, so about once in each wait it is summed afresh.
        stride = int(np.clip(np.mean(exit_cell - cell), 1, self.count))
        recounted = np.arange(0, self.count, stride)
        every = (np.arange(exit_cell.max() // self.count + 1)[:, None] * self.count + recounted).ravel()
        first, beyond = np.searchsorted(every, [cell, exit_cell], side="right")
        which = np.repeat(np.arange(len(cell)), beyond - first)
        at = every[np.arange(len(which)) + (beyond - np.cumsum(beyond - first))[which]]
        present = share[which] * np.exp(before[which] - self._hazard(wait, at, np.zeros(1)))
        self._add((at, wait, _START), (cell[which], wait, slot[which]), present)
        return recounted

    def recurrence(self) -> Recurrence:
        block, pencil = self.block, self.pencil
        cell, everyone = self.cells[:, None], np.arange(pencil.size)
        for slot in _SLOTS:
            self._add((cell, everyone, slot), (cell, everyone, slot), -np.ones(1))
        gains = ~block.leaving & ~block.ending
        rows, cols, scaled = pencil.rows[gains], pencil.cols[gains], pencil.scaled[gains]
        self._add((cell, rows, _GAINS), (cell, cols, _MEAN), self.amounts[:, gains], scaled)
        if pencil.jumps is not None:
            pulsed = self.pulsed[:, None]
            self._add((pulsed, rows, _AT_ONCE), (pulsed - 1, cols, _END), pencil.jumps.values[:, gains], scaled)
        plain = np.setdiff1d(everyone, self.waiting)
        for compartments, slot, place in ((everyone, _START, 0.0), (plain, _AT_ONCE, 0.0), (plain, _GAINS, 0.5)):
            self._put(cell, compartments, np.array(place), (cell, compartments, slot), np.ones(1))
        kept = np.exp(-self.pulse_hazards)
        for wait in self.waiting.tolist():
            kept[self._through(wait), wait] = 0.0
        self._add((cell, everyone, _START), (cell - 1, everyone, _END), kept)
        values, rows, cols, scaled, wrapped = map(np.concatenate, zip(*self.parts, strict=True))
        return Recurrence(self.count, pencil.size * len(_SLOTS), rows, cols, values, 1.0 * scaled, wrapped)


def _of_block(block: Delayed, rtol: float) -> Estimate:
    pencil = block.pencil
    edges = mesh.limit_width(pencil.edges, pencil.period / _FIRST_CELLS)
    u, gauge = first_guess(block), np.zeros(len(edges) - 1)
    roots: list[float] = []
    best = Estimate(0.0, math.inf)
    terms_in_cell = _TERMS_EACH * pencil.size + len(pencil.rows)
    while len(edges) * terms_in_cell <= (_ENOUGH_TERMS if math.isfinite(best.error) else _MOST_TERMS):
        try:
            recurrence = _Cohorts(block, edges).recurrence()
            found = recurrence.root(recurrence.dominant(u, gauge), _ROOT_TOLERANCE)
        except NoMultiplier:
            roots = []
        else:
            if found.log_radius == -math.inf:
                return Estimate(0.0, 0.0)
            u, gauge = found.u + found.step, found.gauge
            roots.append(u)
        if len(roots) >= _MESHES:
            limits = np.exp(roots[1:] + np.diff(roots) / 3)[1 - _MESHES :]
            best = Estimate(float(limits[-1]), float(_SAFETY * np.abs(np.diff(limits)).max() + _TIE * limits[-1]))
            if best.error <= _GOOD_ENOUGH * rtol * best.value:
                break
        edges, gauge = mesh.split(edges, 2), gauge.repeat(2)
    return best


def second_opinion(problem: Waited, rtol: float) -> Estimate:
    """R0, with an infinite error if it does not settle on the meshes that are within the limit."""
    system = survivable(problem.system)
    with np.errstate(all="ignore"):
        return largest(_of_block(system.block(members), rtol) for members in system.pencil.cycles())
