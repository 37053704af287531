"""Solve on ever finer meshes, and keep the answers that three meshes agree on.

Each problem starts from its averaged R0, and leaves as soon as its error is within the tolerance. One that is not a
valid model, or that is still there at the finest mesh, gets NaN.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from epicycle.arrays import EPS, Array
from epicycle.batch.problems import Answers
from epicycle.batch.staging import Stage
from epicycle.batch.tabled import meshes
from epicycle.batch.tabled.instants import RESOLVED, grades_of, timetable_of
from epicycle.batch.tabled.jumps import Changes, InfectedJumps
from epicycle.batch.tabled.orbits import OrbitFinder
from epicycle.batch.tabled.search import Equations, Roots, search
from epicycle.batch.tabled.seasons import Sample, Seasons, constants
from epicycle.batch.tabled.systems import System
from epicycle.batch.tabled.tables import Table, in_whole_packs
from epicycle.batch.tabled.terms import Terms
from epicycle.compiled.lanes import has_brief_spell
from epicycle.compiled.packs import WIDTH
from epicycle.expressions import graph as ex
from epicycle.linear.rate_checks import ROUNDING
from epicycle.numerics.periodic.pencil import Pencil
from epicycle.threshold.methods.averaged import averages_in_bulk

_MOST_STEPS = 70_000
"""A problem that needs a finer mesh is better served by the general solver. Empirical."""
_NODES_AT_ONCE = 200_000
"""Of all the problems in a slice: enough to repay NumPy's calls, and few enough to stay in cache. Empirical."""
_MOST_VALUES = 30_000_000
"""In the table of one slice, which is then 240 MB."""
_MOST_IN_BULK = 100
"""Entries up to which the averaged R0s are found by sparse elimination, and not by LAPACK. Empirical."""
_STABLE = 2.5
"""The largest step × rate of leaving for explicit steps, which are stable up to 2.78."""
_FAILURES = 4
"""Meshes on which a problem may find no orbit, before it is given up."""
_PER_DISTANCE = 2.0
"""The relative error of a number for each relative error of the disease-free state, as in the general solver."""
_SEARCH_SHARE, _ORBIT_SHARE = 1 / 16, 1 / 100
"""Of the tolerance, for the search on one mesh and for closing the orbit."""
_LEAST_ROOT = 1e-200
"""The search goes no lower, so that F/λ cannot overflow."""
_GAIN_OF_HALVING = 16
"""The methods are of the fourth order."""
_SMOOTH, _STIFF = (1 / 2, 1 / 40, 1 / 10), (1, 1 / 8, 1 / 10)
_ROOTS, _ROUGH = (2, 1 / 2, 1 / 4), (3, 1, 1 / 4)
"""The error of the mesh is the larger of the last change of a root and the one before, times the first two of these,
plus the third times the error allowed, as meshes can agree by chance. They are empirical. The fourth order would give
1/15 and 1/240. Stiffness and square roots lower the order, and a kink between the edges makes the error erratic."""


def _averages(pencil: Pencil, means: Array) -> Array:
    """The averaged R0 for each column of `means`, or NaN."""
    if len(means) <= _MOST_IN_BULK:
        return averages_in_bulk(pencil, means)
    found = np.full(means.shape[1], np.nan)
    receivers = np.unique(pencil.rows[pencil.scaled])
    sides = np.column_stack([np.eye(pencil.size)[:, receivers], np.ones(pencil.size)])
    sound = np.flatnonzero(np.isfinite(means).all(axis=0))
    size = max(_NODES_AT_ONCE // pencil.size**2, 1)
    for start in range(0, len(sound), size):
        columns = sound[start : start + size]
        new, leaving = (pencil.matrices(means[:, columns].T, which) for which in (pencil.scaled, ~pencil.scaled))
        # As in `block_average`: V̄ decays just if V̄⁻¹ 1 is positive.
        regular = np.linalg.slogdet(-leaving).sign > 0
        stays = np.linalg.solve(-leaving[regular], sides[None])
        radius = np.abs(np.linalg.eigvals(new[regular][:, receivers] @ stays[..., :-1])).max(axis=1)
        found[columns[regular]] = np.where(stays[..., -1].min(axis=1) > 0, radius, np.nan)
    return found


class _Tables(NamedTuple):
    """F and V of some problems on their meshes. `means` has a row for each entry, and NaN for an unsound problem."""

    coefficients: Array
    table: Table
    widths: Array
    means: Array
    changes: Changes | None


class _Part:
    """One irreducible part of the model, and where its search stands for all the problems.

    Its entries are those `within` it: first the rates of `flows`, and then those of `pulses`.
    """

    def __init__(self, stage: Stage, pencil: Pencil, members: Array, terms: Terms) -> None:
        count = len(stage.problems)
        self.members = members
        self.within = pencil.entries_within(members)
        self.block = block = pencil.block(members)
        by_pulse = stage.plan.picks >= stage.plan.pulses.first
        self.flows, self.pulses = ~by_pulse[self.within], self.within[by_pulse]
        self.picks = stage.plan.picks[self.within & ~by_pulse]
        self.system = System(block.size, block.rows[self.flows], block.cols[self.flows], self.picks, terms)
        self.signs = stage.plan.signs[self.within]
        # This adds up the entries by which each compartment is left.
        self.leaving = 1.0 * ((block.rows == np.arange(block.size)[:, None]) & (block.rows == block.cols))
        self.leaving *= self.signs < 0
        self.roots = Roots.blank(block.size, count)
        self.stiff = np.zeros(count, dtype=bool)
        self.values = np.full((3, count), np.nan)  # on the last three meshes

    def start(self, roots: Roots, fresh: Array, means: Array, lowest: float) -> None:
        """Begin from the averaged R0. Where that is 0, so is R0."""
        block, means = self.block, means[self.within][:, fresh]
        guess = _averages(block, means)
        roots.log_value[fresh] = np.where(guess == 0, -np.inf, np.maximum(np.log(guess), lowest))
        # Each generation is divided by λ, so the slope is about minus the number of generations in a period.
        stays = -1 / (self.leaving @ means)
        roots.slope[fresh] = -block.period * len(set(block.rows[block.scaled].tolist())) / stays.sum(axis=0)
        roots.vector[:, fresh] = 1.0
        # A search that failed may have left its shift anywhere.
        roots.shift[fresh] = 0.0

    def equations(self, tables: _Tables, stiff: Array) -> Equations:
        system, scaled = self.system, self.block.scaled
        jumps, scaled_jumps = None, scaled[~self.flows]
        if tables.changes is not None and self.pulses.any():
            jumps, scaled_jumps = tables.changes.block(self.members, self.pulses).for_kernel(scaled_jumps)
        return Equations(
            system=system,
            coefficients=tables.coefficients[system.term_of] * self.signs[system.entry_of, None],
            scaled=scaled[system.entry_of],
            table=tables.table,
            widths=tables.widths,
            stiff=stiff,
            jumps=jumps,
            scaled_jumps=scaled_jumps,
        )


class Halving:
    """`pencil` has the pattern of F and V. With `may_be_zero` false, an averaged R0 of 0 does not settle a problem."""

    def __init__(self, stage: Stage, pencil: Pencil, *, may_be_zero: bool) -> None:
        self.stage, self.pencil = stage, pencil
        self.may_be_zero = may_be_zero
        self.rtol, self.floor = stage.problems.rtol, stage.problems.floor
        # A root below half of the allowed error is as good as 0.
        self.lowest = math.log(max(self.floor * self.rtol / 2, _LEAST_ROOT))
        self.terms = Terms(stage.plan.effects.outputs + stage.guards, stage.timed)
        self.coefficients = constants(stage, self.terms.coefficients)
        self.timetable = timetable_of(stage)
        self.jumps = None if self.timetable is None else InfectedJumps(stage)
        self.finder = OrbitFinder(stage, self.timetable) if stage.orbit else None
        watched, gaps = stage.watched(set(), gates=False), stage.gaps(of_series=False)
        of_orbit = self.finder.terms.bases if self.finder else []
        self.seasons = Seasons(stage, self.terms.bases + watched + gaps + of_orbit)
        self._bases, self._watched, self._gaps = map(self.seasons.program, (self.terms.bases, watched, gaps))
        self.parts = [_Part(stage, pencil, members, self.terms) for members in pencil.cycles()]

        count = len(stage.problems)
        self.edges, self.own_edges = stage.edges, self._own_edges()
        if self.timetable is not None:
            self.grades = grades_of(stage, self.seasons.inputs)
            for_pulses = self.timetable.edges(self.grades)
            if self.timetable.is_shared:
                self.edges = np.union1d(self.edges, for_pulses)
            else:
                self.own_edges = np.sort(np.vstack([self.own_edges, for_pulses]), axis=0)
        self.hopeless = np.isnan(self.own_edges.sum(axis=0) + stage.states.sum(axis=-1))
        self.failures = np.zeros(count, dtype=int)
        self.answers = Answers.blank(count)

    def _own_edges(self) -> Array:
        """A compartment of the disease-free state that stands still counts as one more parameter."""
        stage, inputs = self.stage, self.seasons.inputs
        used = ex.leaves(stage.own_switches, "state")
        stand_ins = {ex.state(index): ex.parameter(len(inputs.parameters) + place) for place, index in enumerate(used)}
        inputs = inputs._replace(parameters=[*inputs.parameters, *(stage.states[..., index] for index in used)])
        switches = ex.substitute(stage.own_switches, stand_ins)
        edges = meshes.own_edges(switches, inputs, len(stage.problems), stage.breaks)
        return meshes.graded(edges, stage.radicands, inputs, stage.edges)

    def solve(self) -> Answers:
        pieces, cells = 1, len(self.edges) + len(self.own_edges)
        columns = len(self.terms.bases) + (len(self.finder.terms.bases) if self.finder else 0)
        while cells * pieces < _MOST_STEPS and 3 * cells * pieces * columns * WIDTH < _MOST_VALUES:
            pending = np.flatnonzero(~self.hopeless & ~self.answers.fast)
            # A slice has the steps of its longest mesh, and a pack the sweeps of its slowest search: like joins like.
            own_counts = (self.own_edges < self.pencil.period).sum(axis=0)
            keys = self.parts[0].values[2], self.parts[0].stiff, own_counts
            pending = pending[np.lexsort([key[pending] for key in keys])]
            nodes = min(_NODES_AT_ONCE, _MOST_VALUES // columns)
            size = WIDTH * max(nodes // (3 * cells * pieces * WIDTH), 1)
            for start in range(0, len(pending), size):
                self._on_mesh(in_whole_packs(pending[start : start + size]), pieces)
            pieces *= 2
        return self.answers

    def _on_mesh(self, rows: Array, pieces: int) -> None:
        edges = meshes.joined(self.edges, self.own_edges[:, rows])
        instants = None if self.timetable is None else self.timetable.instants(rows, edges, pieces)
        sample = self.seasons.sample(rows, meshes.steps_of(edges, pieces), instants)
        sound = np.ones(len(rows), dtype=bool)
        distance = self.stage.distances[rows]
        if self.finder is not None:
            orbits = self.finder.find(self.seasons, sample, self.rtol * _ORBIT_SHARE)
            sample, distance = sample.with_orbit(self.finder.free, orbits.path), orbits.distance
            self.failures[rows] += np.isnan(distance)
            self.hopeless[rows] |= np.isinf(distance)
            sound &= np.isfinite(distance)
            if instants is not None:
                first_step = self.grades.min(initial=np.diff(self.edges).max()) / pieces
                distance = np.where(first_step * orbits.fastest <= RESOLVED, distance, np.nan)
        sound &= self._sees_spikes(rows, sample, sound)
        coefficients, table = self.coefficients[:, rows], sample.table(self._bases)
        low, high, sizes = self.terms.bounds(coefficients, table)
        valid = self._are_rates(coefficients, table, low, sizes)
        changes = None
        if self.jumps is not None:
            changes, possible = self.jumps.on(sample)
            valid &= possible
        self.failures[rows] += np.where(sound & ~valid, 1 if self.finder else _FAILURES, 0)
        sound &= valid

        plan = self.stage.plan
        means, cancelled = self._means(coefficients, table)
        means = means[plan.picks] * plan.signs[:, None]
        if changes is not None:
            means[plan.picks >= plan.pulses.first] = changes.as_rates(self.pencil.period)
        tables = _Tables(coefficients, table, sample.widths, np.where(sound, means, np.nan), changes)
        for part in self.parts:
            fastest = (part.leaving[:, part.flows] @ high[part.picks]).max(axis=0)
            self._search(part, rows, tables, reach=fastest * sample.widths.max(axis=0) / _STABLE)
        self._certify(rows, tables, distance + cancelled)

    def _sees_spikes(self, rows: Array, sample: Sample, sound: Array) -> Array:
        """Whether no spike of a rate can hide between the nodes. A problem is given up if no mesh will be that fine."""
        steps, count = sample.widths.shape
        watched = sample.values(self._watched).reshape(-1, steps, 3, count)
        # NaN comes from a branch that is not taken, or else it shows in the rates too.
        change = np.fmax.reduce(np.abs(np.diff(watched, axis=2)), axis=(0, 1, 2), initial=0.0)
        self.hopeless[rows] |= sound & (4 * change * steps > _MOST_STEPS)
        gaps = sample.values(self._gaps).reshape(-1, steps, 3, count)
        return (change <= 1) & ~has_brief_spell(*np.moveaxis(gaps, 2, 0)).any(axis=(0, 1))

    def _are_rates(self, coefficients: Array, table: Table, low: Array, sizes: Array) -> Array:
        """Whether the effects and the guards are finite, and at no node below 0 by more than rounding."""
        valid = np.isfinite(sizes.sum(axis=0))
        floor = -ROUNDING * sizes
        for output in np.flatnonzero(((low < floor) & valid).any(axis=1)).tolist():
            valid &= self.terms.at_nodes(output, coefficients, table).min(axis=0) >= floor[output]
        return valid

    def _means(self, coefficients: Array, table: Table) -> tuple[Array, Array]:
        """The mean of each effect, by Simpson's rule, and the largest relative error from terms that cancel."""
        effects = len(self.stage.plan.effects.outputs)
        means = self.terms.values(coefficients, table.means)[:effects].clip(0)
        gross = self.terms.values(np.abs(coefficients), np.abs(table.means))[:effects]
        return means, np.where(means > 0, 8 * EPS * gross / means, 0.0).max(axis=0)

    def _search(self, part: _Part, rows: Array, tables: _Tables, reach: Array) -> None:
        """`reach` is how many times too long the steps are to be explicit."""
        system, roots, means = part.system, part.roots.some(rows), tables.means
        sound = np.isfinite(means).all(axis=0)
        fresh = sound & ~(roots.spread < np.inf)
        if (reach > 1).any():
            # Implicit steps are taken where they are cheaper than the finer mesh that explicit ones would need.
            part.stiff[rows] |= sound & (reach > system.price_of_implicit)
        wanted = sound & (part.stiff[rows] | (reach <= 1))
        if (fresh & wanted).any():
            part.start(roots, fresh & wanted, means, self.lowest)
        equations = part.equations(tables, part.stiff[rows])
        if equations.jumps is not None:
            # No line of infections passes an instant at which the pulses remove every case.
            roots.log_value[wanted & ~equations.jumps.values.any(axis=1).all(axis=0)] = -np.inf
        is_zero = wanted & (roots.log_value == -np.inf) & self.may_be_zero
        ahead = np.log(part.values[2, rows] / part.values[1, rows]) / _GAIN_OF_HALVING
        roots.log_value += np.where(np.isfinite(ahead), ahead, 0.0)
        searching = wanted & np.isfinite(roots.log_value)
        unfinished = search(
            equations, roots, searching, rtol=self.rtol * _SEARCH_SHARE, floor=self.floor, lowest=self.lowest
        )
        # A finer mesh seldom helps a search that was merely too slow, so it gets one more try.
        self.failures[rows] += unfinished * _FAILURES // 2
        self.hopeless[rows] |= (wanted & np.isnan(roots.log_value)) | (self.failures[rows] >= _FAILURES)
        part.roots.put(rows, roots)
        found = np.where(is_zero | (roots.spread < np.inf), np.exp(roots.log_value), np.nan)
        part.values[:, rows] = np.vstack([part.values[1:, rows], found])

    def _bound(self, part: _Part, rows: Array, allowed: Array, distance: Array) -> Array:
        """On the error of a part's latest roots."""
        values, roots = part.values[:, rows], part.roots
        earlier, later = np.abs(np.diff(values, axis=0))
        implicit = part.stiff[rows] | (self.finder is not None or self.timetable is not None)
        shares = np.where(implicit, np.array(_STIFF)[:, None], np.array(_SMOOTH)[:, None])
        if self.stage.hides_kinks or self.stage.has_roots:
            shares = np.array(_ROUGH if self.stage.hides_kinks else _ROOTS)
        of_later, of_earlier, reserve = shares
        of_mesh = np.maximum(of_later * later, of_earlier * earlier) + reserve * allowed
        # Where the search stopped at its lowest value, the root may be anywhere below.
        of_search = roots.spread[rows] + (roots.log_value[rows] <= self.lowest)
        bound = of_mesh + values[2] * (of_search + _PER_DISTANCE * distance)
        return np.where((values == 0).all(axis=0) & (distance <= self.rtol), 0.0, bound)

    def _certify(self, rows: Array, tables: _Tables, distance: Array) -> None:
        values = np.array([part.values[2, rows] for part in self.parts])
        value = values.max(axis=0)
        allowed = self.rtol * np.maximum(value, self.floor)
        bounds = np.array([self._bound(part, rows, allowed, distance) for part in self.parts])
        error = (values - value + bounds).max(axis=0)
        # No finer mesh mends an error of the state that is not the mesh's.
        self.hopeless[rows] |= _PER_DISTANCE * distance * value > allowed
        done = error <= allowed
        if done.any():
            answers = Answers.certified(value[done], error[done], _averages(self.pencil, tables.means[:, done]))
            if tables.changes is not None:
                # No mean rate empties a compartment.
                staying = tables.changes.diagonal()[np.concatenate([part.members for part in self.parts])]
                answers.averaged[~staying.all(axis=(0, 1))[done]] = np.nan
            self.answers.put(rows[done], answers)
            self.hopeless[rows[done]] = True
