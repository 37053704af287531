"""The disease-free orbits of many problems, on one mesh, by implicit steps.

Linear equations x' = J(t) x + g(t) take a state to M x + c in a period. The kernel gives M and c, and the orbit starts
at the fixed point, however slowly a run would settle there. Nonlinear equations are linearised about a guess of the
whole lap, which Newton's method improves. Their start then moves towards the fixed point only in short strides along
the way that a run would take, so that it stays in the basin of [initial]. Each mesh begins again from there,
until two have found the same orbit, so their agreement also vouches for the basin. Pulses are part of the lap, and are
linearised with it.
"""

from __future__ import annotations

from copy import copy
from typing import NamedTuple

import numpy as np

from epicycle.arrays import EPS, Array
from epicycle.batch.staging import Stage, above
from epicycle.batch.tabled.instants import Timetable
from epicycle.batch.tabled.jumps import HealthyJumps
from epicycle.batch.tabled.meshes import of_problems
from epicycle.batch.tabled.seasons import Sample, Seasons, bulk_inputs, constants
from epicycle.batch.tabled.systems import System
from epicycle.batch.tabled.tables import in_whole_packs
from epicycle.batch.tabled.terms import Terms
from epicycle.expressions import graph as ex
from epicycle.linear.pulse_plan import when_acting
from epicycle.numerics.periodic.conservation import conserved, plain_totals

_STRIDE = 0.05
"""The relative change of a nonlinear compartment in one move. It is half of what the general solver allows."""
_SAME_ORBIT = 1e-3
"""Two meshes have found the same orbit if its start differs by less than this share. Empirical."""
_MOST_MOVES, _MOST_CORRECTIONS = 60, 40
"""Of the start, and of one lap by Newton's method. A problem that needs more is left to the general solver."""
_MOST_STEPS = 60_000
"""In all the corrections on one mesh. The general solver would be quicker than more. Empirical."""
_CORRECTED = 1e-5
"""After a relative correction this small, Newton's method is within about its square."""
_WILDEST = 4.0
"""The factor by which one correction may change a lap. Far from the solution the linearisation overshoots."""
_DOUBLINGS = 30
"""The longest move is 2 to this power of periods."""
_TROUGH = 1e-9
"""Sizes below this share of a compartment's peak are measured against that share."""
_DIED = 1e-12
"""A population below this share of its start is dying out, of which the general solver has to judge."""
_UNDERSHOOT = 1e-3
"""The share of its peak by which a compartment may be below 0 at a node, where it starts to fill from nothing."""
_LEAK = 1e-11
"""A total that changes by more than this share in a period is not conserved."""
_LAW_SAMPLES = 200
_GROWTH_SAMPLES = 24
"""Random states at which totals are tested, beyond three for each compartment, and nodes at which growth is."""
_TINY = 1e-300


class Orbits(NamedTuple):
    """`path` has the axes (compartment, node, problem). `distance` is the relative error that is not the mesh's."""

    path: Array
    distance: Array
    fastest: Array
    """The highest rate at which a compartment returns to the path."""


def _apply(matrices: Array, vectors: Array) -> Array:
    return np.einsum("kij,kj->ki", matrices, vectors)


def _laws(stage: Stage, timetable: Timetable | None) -> Array:
    """A column for each total that all the problems conserve, as random states show."""
    demography, free = stage.plan.demography, stage.plan.demography.free
    random = np.random.default_rng(0)
    sound = np.flatnonzero(np.isfinite(stage.states).all(axis=1))
    rows = random.choice(sound if len(sound) else [0], _LAW_SAMPLES + 3 * len(free))
    states = stage.states[rows]
    sizes = np.where(states[:, free] > 0, states[:, free], states.max(axis=1, keepdims=True).clip(1.0))
    states[:, free] = sizes * random.uniform(0.5, 1.5, sizes.shape)
    times = random.uniform(0, stage.inputs.period, len(rows))
    inputs = of_problems(bulk_inputs(stage), rows)
    changes = np.abs(demography.structure.stoichiometry[:, free])
    touching = changes.any(axis=1)
    gross = np.abs(demography.rates(inputs, times, states)[:, touching]) @ changes[touching]
    net = demography.slopes(inputs, times, states)
    if timetable is not None:
        times, acting = timetable.of(rows)
        moves = demography.pulses.changes
        amounts = when_acting(demography.pulses.amounts(inputs, times, states), np.moveaxis(acting, 0, -1))
        amounts = amounts.reshape(-1, len(moves))
        net, gross = np.vstack([net, amounts @ moves]), np.vstack([gross, np.abs(amounts) @ np.abs(moves)])
    net, gross = (np.nan_to_num(each, posinf=0, neginf=0) for each in (net, gross))
    return plain_totals(conserved(net, gross), net, gross).T


def _surely_empty(suspects: Array, matrix: Array, gain: Array) -> Array:
    """Of the `suspects`, which are 0 but for rounding, those that nothing fills except one another."""
    empty = suspects & (gain == 0)
    for _ in range(gain.shape[1]):
        filled = empty & ((matrix != 0) & ~empty[:, None, :]).any(axis=2)
        if not filled.any():
            break
        empty &= ~filled
    return empty


class OrbitFinder:
    """The equations get one more unknown, which stays at 1, so that g is the last column of their matrix."""

    def __init__(self, stage: Stage, timetable: Timetable | None) -> None:
        demography = stage.plan.demography
        self.free, self.nonlinear = demography.free, demography.nonlinear
        self.size = size = len(self.free)
        rows, cols, jacobian = demography.jacobian
        unknowns, slopes = list(stage.orbit), list(stage.orbit.values())
        self.jumps = HealthyJumps(stage) if demography.pulses.matter.any() else None
        self.has_linear_rates = set(unknowns).isdisjoint(ex.walk(jacobian.outputs))
        if not self.has_linear_rates:
            for row, col, slope in zip(rows, cols, jacobian.outputs, strict=True):
                slopes[row] -= slope * unknowns[col]
        else:
            slopes = ex.substitute(slopes, dict.fromkeys(unknowns, ex.ZERO))
        outputs = jacobian.outputs + slopes
        self.terms = Terms(outputs, above(outputs, stage.timed))
        self.rows = np.concatenate([rows, np.arange(size)])
        self.cols = np.concatenate([cols, np.full(size, size)])
        self.system = System(size + 1, self.rows, self.cols, np.arange(len(outputs)), self.terms)
        self.coefficients = constants(stage, self.terms.coefficients)
        self._laws = _laws(stage, timetable)
        # Where the orbits began on the last two meshes.
        self._found = np.full((2, len(stage.problems), size), np.nan)

    def find(self, seasons: Seasons, sample: Sample, tolerance: float) -> Orbits:
        """The distance is NaN where no orbit was found, and infinite where no other mesh will find one."""
        lap = _Lap(self, seasons, sample)
        start = sample.state.fixed[:, self.free]
        distance = self._settle(lap, start, tolerance) if self.nonlinear.any() else self._solve(lap, start)
        peaks = lap.path.max(axis=1)
        sound = (lap.path.min(axis=1) >= -_UNDERSHOOT * peaks).all(axis=0) & ~self._hides_growth(lap)
        distance = np.where(sound | np.isinf(distance), distance, np.nan)
        return Orbits(path=lap.path.clip(0), distance=distance, fastest=lap.fastest)

    def _solve(self, lap: _Lap, start: Array) -> Array:
        """Make `lap` the orbit of linear equations. Returns the distances."""
        wanted = np.asarray(np.isfinite(start).all(axis=1))
        fixed, distance = self._fixed_points(lap, *lap.period_map(wanted), start)
        lap.path = lap.run(fixed, wanted)
        return distance

    def _settle(self, whole: _Lap, initial: Array, tolerance: float) -> Array:
        """The same for nonlinear ones. `lap` has the problems at `places`, which are fewer as they arrive."""
        earlier, later = self._found[:, whole.sample.rows]
        agree = (np.abs(later - earlier) <= _SAME_ORBIT * later).all(axis=1, keepdims=True)
        lap, places, start = whole, np.arange(len(initial)), np.where(agree, later, initial)
        found = np.full(start.shape, np.nan)
        lap.path[...] = start.T[:, None]
        busy = np.asarray(np.isfinite(start).all(axis=1))
        distance = np.full(len(start), np.nan)
        for _ in range(_MOST_MOVES):
            busy &= lap.correct(start, busy)
            impossible = busy & ~lap.has_possible_pulses
            matrix, gain = lap.period_map(busy)
            fixed, rounding = self._fixed_points(lap, matrix, gain, start)
            gap = (np.abs(fixed - start) / (np.abs(fixed) + _TINY)).sum(axis=1)
            arrived = busy & (gap <= tolerance + rounding)
            distance[places[arrived]] = (gap + rounding)[arrived]
            found[places[arrived]] = fixed[arrived]
            moved = self._moved(matrix, gain, start, fixed)
            dying = busy & ~arrived & (moved < _DIED * initial[places])[:, self.nonlinear].any(axis=1)
            distance[places[dying | impossible]] = np.inf
            busy &= ~arrived & ~dying & ~impossible & (moved != start).any(axis=1)
            start = np.where(busy[:, None], moved, start)
            if not busy.any():
                break
            kept = in_whole_packs(np.flatnonzero(busy))
            if 2 * len(kept) <= len(busy):
                whole.path[..., places] = lap.path
                lap, places, start, busy = lap.some(kept), places[kept], start[kept], busy[kept]
        distance[places[busy]] = np.inf
        self._found[:, whole.sample.rows] = later, found
        if lap is not whole:
            whole.path[..., places] = lap.path
            whole.linearise_rates()
        return distance

    def _fixed_points(self, lap: _Lap, matrix: Array, gain: Array, start: Array) -> tuple[Array, Array]:
        """Those with the totals of `start`, and their relative errors from rounding. NaN unless they attract."""
        identity, laws = np.eye(self.size), self._laws
        onto_laws = laws @ np.linalg.solve(laws.T @ laws, laws.T)
        traffic = _apply(np.abs(matrix), np.abs(start)) + np.abs(gain)
        leak = np.abs((_apply(matrix, start) + gain - start) @ laws)
        sound = np.isfinite(traffic).all(axis=1) & (leak <= _LEAK * traffic @ np.abs(laws)).all(axis=1)
        # Without the multipliers of the totals, which are 1, all must be inside the unit circle.
        rest = np.where(sound[:, None, None], matrix - onto_laws, 0.0)
        multipliers = rest[:, 0] if self.size == 1 else np.linalg.eigvals(rest)
        rounding = EPS * lap.operations
        sound &= np.abs(multipliers).max(axis=1) < 1 - rounding
        inverse = np.linalg.inv(identity - np.where(sound[:, None, None], rest, 0.0))
        fixed = _apply(inverse, gain + start @ onto_laws)
        terms = _apply(np.abs(matrix) + np.abs(onto_laws), np.abs(fixed)) + np.abs(gain)
        noise = rounding[:, None] * _apply(np.abs(inverse), terms)
        empty = _surely_empty(np.abs(fixed) <= noise, matrix, gain)
        fixed[empty] = noise[empty] = 0.0
        errors = (noise / (np.abs(fixed) + _TINY)).sum(axis=1)
        return np.where(sound[:, None], fixed, np.nan), np.where(sound, errors, np.nan)

    def _moved(self, matrix: Array, gain: Array, start: Array, fixed: Array) -> Array:
        """The state after 1, 2, 4, ... periods, or for ever: the last of these within a stride of the first."""
        moved = after_one = _apply(matrix, start) + gain

        def is_near(state: Array) -> Array:
            return (np.abs(state - after_one) <= _STRIDE * after_one)[:, self.nonlinear].all(axis=1)

        near = np.ones(len(start), dtype=bool)
        for _ in range(_DOUBLINGS):
            gain, matrix = _apply(matrix, gain) + gain, matrix @ matrix
            further = _apply(matrix, start) + gain
            near &= is_near(further)
            moved = np.where(near[:, None], further, moved)
        return np.where((near & is_near(fixed))[:, None], fixed, moved)

    def _hides_growth(self, lap: _Lap) -> Array:
        """Whether some oscillation grows too fast for the steps, which would damp it. The pivots show other growth."""
        hides = np.zeros(lap.path.shape[2], dtype=bool)
        in_jacobian = self.cols < self.size
        couples = in_jacobian & (self.rows != self.cols)
        # If no compartment holds another back, the fastest growth is no oscillation (Perron and Frobenius).
        if not (couples.any() and (self.terms.bounds(lap.coefficients, lap.table)[0][couples] < 0).any()):
            return hides
        for node in np.linspace(0, lap.path.shape[1] - 1, _GROWTH_SAMPLES).astype(int):
            jacobians = np.zeros((len(hides), self.size, self.size + 1))
            jacobians[:, self.rows, self.cols] = self.terms.values(lap.coefficients, lap.table.at_node(node)).T
            z = np.linalg.eigvals(np.nan_to_num(jacobians[..., :-1])) * lap.sample.widths[node // 3, :, None]
            hides |= ((z.real > 0) & (np.abs(z) > 1)).any(axis=1)
        return hides


class _Lap:
    """One period of some problems, and their equations as linearised about it."""

    def __init__(self, finder: OrbitFinder, seasons: Seasons, sample: Sample) -> None:
        self.finder = finder
        self.sample = sample
        self.coefficients = finder.coefficients[:, sample.rows]
        self._bases = seasons.program(finder.terms.bases)
        self._steps_left = _MOST_STEPS
        self.path = np.zeros((finder.size, 3 * len(sample.widths), sample.widths.shape[1]))
        self.linearise_rates()
        self._linearise_pulses()

    def some(self, columns: Array) -> _Lap:
        lap = copy(self)
        lap.sample = self.sample.some(columns)
        lap.coefficients, lap.path = self.coefficients[:, columns], self.path.take(columns, axis=2)
        lap.linearise_rates()
        return lap

    def linearise_rates(self) -> None:
        self.table = self.sample.with_orbit(self.finder.free, self.path).table(self._bases)

    def _linearise_pulses(self) -> None:
        pulses = self.finder.jumps
        self.jumps = None if pulses is None else pulses.about(self.sample.with_orbit(self.finder.free, self.path))

    @property
    def has_possible_pulses(self) -> Array:
        """The way from [initial], which decides the basin, ends at one that is not."""
        if self.finder.jumps is None:
            return np.ones(self.path.shape[2], dtype=bool)
        return self.finder.jumps.are_possible(self.sample.with_orbit(self.finder.free, self.path))

    @property
    def fastest(self) -> Array:
        sizes = self.finder.terms.bounds(self.coefficients, self.table)[2]
        return sizes[self.finder.rows == self.finder.cols].max(axis=0, initial=0.0)

    @property
    def operations(self) -> Array:
        """How many roundings add up in a lap: one for each step, and one for each time scale of the fastest rate."""
        return len(self.sample.widths) + self.fastest * self.sample.widths.sum(axis=0)

    def _ends(self, vectors: Array, wanted: Array, path: Array | None = None) -> Array:
        system = self.finder.system
        arguments = self.coefficients[system.term_of], self.table, self.sample.widths, vectors, wanted
        return system.propagate(*arguments, implicit=True, jumps=self.jumps, rescale=False, path=path).vectors

    def period_map(self, wanted: Array) -> tuple[Array, Array]:
        """M and c, with the problems on their first axis."""
        identity = np.eye(self.finder.size + 1)[..., None].repeat(len(wanted), axis=2)
        columns = self._ends(identity, wanted).T
        return columns[:, :-1, :-1], columns[:, :-1, -1]

    def run(self, start: Array, wanted: Array) -> Array:
        """The path of the linearised equations from `start`."""
        path = np.full((self.finder.size + 1, *self.path.shape[1:]), np.nan)
        self._ends(np.vstack([start.T, np.ones(len(start))])[None], wanted, path)
        return path[:-1]

    def _nonlinear_part(self, path: Array) -> Array:
        """All of `path` that bears on the linearisation. The rest is right once this is."""
        bearing = self.sample.just_before(path) if self.finder.has_linear_rates else path
        return np.asarray(bearing[self.finder.nonlinear])

    def correct(self, start: Array, wanted: Array) -> Array:
        """Make the path that of the nonlinear equations from `start`. Returns the mask of the problems where it is."""
        busy, corrected = wanted.copy(), np.zeros_like(wanted)
        self._linearise_pulses()
        for _ in range(min(_MOST_CORRECTIONS, self._steps_left // len(self.sample.widths))):
            self._steps_left -= len(self.sample.widths)
            if not self.finder.has_linear_rates:
                self.linearise_rates()
            old, new = self.path, self.run(start, busy).clip(0)
            before, after = self._nonlinear_part(old), self._nonlinear_part(new)
            peaks = before.max(axis=1, keepdims=True)
            change = (np.abs(after - before) / (before + _TROUGH * peaks + _TINY)).max(axis=(0, 1))
            # Between linear rates an overshoot does no harm, as each correction gets one more pulse right.
            if not self.finder.has_linear_rates:
                highest = np.where(peaks > 0, _WILDEST * peaks, np.inf)
                new[self.finder.nonlinear] = after.clip(before / _WILDEST**2, highest)
            self.path = np.where(busy, new, old)
            # Also after the last correction, which may have crossed the kink of an amount such as min(doses, S).
            self._linearise_pulses()
            corrected |= busy & (change <= _CORRECTED)
            busy &= change > _CORRECTED
            if not busy.any():
                break
        return corrected
