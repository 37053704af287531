"""The dominant Floquet multiplier of a large system y' = A(t; u) y, and the u at which it is 1.

A is non-negative off its diagonal, and need not be irreducible. Places that are weakly coupled have close multipliers,
which plain powers would never tell apart, so ARPACK finds the dominant vector. It works in units of the last vector,
in which every component is near 1: a place with few cases cannot then be overlooked.

The error of log ρ has three parts, each measured. The residual of the vector bounds that of the eigenvalue. Halving
every cell shows that of the mesh. And the system with the errors of its rates shows what those pass on.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from epicycle.arrays import EPS, Array
from epicycle.errors import NoAnswerError, option_name
from epicycle.numerics import mesh
from epicycle.numerics.periodic.operator_steps import ORDER, Action, Laps, WipedOut
from epicycle.numerics.roots import decreasing_root

MOST_CELLS = 20_000
_MOST_STORED = 60_000_000
"""Cells times unknowns. The adjoint solution is kept at every edge: 480 MB."""
_KRYLOV_SIZES = (5, 12, 30)
_RESTARTS = (3, 4, 30)
"""ARPACK looks at its residual only after this many laps, so it starts with few, and takes more if it needs them."""
_SMALLEST_UNIT = 1e-150
"""No unit is smaller, so that a component has room to fall as far again within a lap."""
_UNDERFLOW = 1e-290
"""In the lap that checks a result, nothing falls below this. What would be lost, and recover, is a residual."""
_FIRST_AIM = 1e-5
"""The error of log ρ that is aimed at before the mesh is first checked. Empirical."""
_NEARLY_LINEAR = 0.1
_NOISE = 1e-11
"""Between these two sizes of log ρ, one secant step both finds the root and measures the slope. Empirical."""
_STUCK = 1e-8
"""A residual above this that ARPACK cannot lower is not from rounding."""
_SAFETY = 2
"""Errors that are right only to first order are doubled to make a bound."""
_PROBE = 1e-4
"""The change in u over which slopes are measured."""
_MOST_LEVERAGE = 1000.0
"""A component that answers to u this much less than the leader does is no rival, but a mere store of cases."""
_LONGEST_MOVE = 0.5
"""Of u, in a step that no lap has checked."""
_PLAIN_LAPS = 4
_ROUGH_VECTOR = 0.05
"""A change in a lap at which the left vector is good enough to weigh errors, and the right one to move u. Empirical."""
_ROUNDING = 16 * EPS
"""What one step adds to the error of log ρ. Empirical."""
_LARGEST_DEFECT = 0.01
"""A cell that changes more than this when halved is too wide for the change to measure its error. Empirical."""
_MOST_ROUNDS, _MOST_FAILURES = 20, 2


@dataclass(frozen=True, eq=False)
class System:
    """`edges` are a mesh on which the entries are smooth and explicit steps are stable.

    `rough` is the action with the errors that the entries inherit, if they inherit any.
    """

    size: int
    edges: Array
    forwards: Action
    transposed: Action
    rough: Action | None = None


@dataclass(frozen=True, eq=False)
class Solution:
    """A value and a bound on its error. `right` and `left` are the dominant vectors at t = 0, found on `edges` at `u`.

    `slope` is that of log ρ by u, if a root was sought.
    """

    value: float
    error: float
    u: float
    slope: float
    edges: Array
    right: Array
    left: Array


def leading_vector(apply: Callable[[Array], Array], size: int, tolerance: float, which: str) -> tuple[float, Array]:
    """The leading eigenvalue and its vector, from a start of ones, which no non-negative vector is orthogonal to."""
    from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

    if size <= _KRYLOV_SIZES[0]:
        values, vectors = np.linalg.eig(np.column_stack([apply(column) for column in np.eye(size)]))
        # Where several tie, the start decides among them.
        best = np.abs(values - values.real.max()) <= tolerance * abs(values.real.max())
        shares = np.linalg.lstsq(vectors, np.ones(size), rcond=None)[0]
        return float(values.real.max()), (vectors[:, best] @ shares[best]).real
    operator = LinearOperator((size, size), apply, dtype=float)
    for count, restarts in zip(_KRYLOV_SIZES, _RESTARTS, strict=True):
        try:
            found = eigs(
                operator, 1, which=which, v0=np.ones(size), ncv=min(count, size), maxiter=restarts, tol=tolerance
            )
        except ArpackError:
            continue
        vector = found[1][:, 0]
        return float(found[0][0].real), (vector / vector[np.abs(vector).argmax()]).real
    raise NoAnswerError("the dominant multiplier of this large system could not be isolated")


def _as_units(vector: Array) -> Array:
    return np.maximum(np.abs(vector) / np.abs(vector).max(), _SMALLEST_UNIT)


def dominant(laps: Laps, u: float, units: Array, log_scale: float, tolerance: float) -> Array:
    """The dominant vector, as positive units. `units` is a guess at it, and `log_scale` one at log ρ."""

    def apply(vector: Array) -> Array:
        if not vector.any():
            return vector
        try:
            log_growth, image = laps.lap(u, vector * units)
        except WipedOut:
            return np.zeros(len(units))
        return image / units * math.exp(min(log_growth - log_scale, 300.0))

    # Jumps that hand cases on in a ring give other multipliers the same size, but not the same real part.
    vector = leading_vector(apply, len(units), tolerance, "LR" if laps.action.jumps else "LM")[1]
    # A place that the vector does not reach keeps its proportions. With all at the smallest unit, some would grow.
    return _as_units(np.where(vector == 0, EPS, vector) * units)


class _Lap(NamedTuple):
    """A lap of `start` at `u`. `log_weights` are those of left · right at each edge, for the left solution `lefts`."""

    u: float
    start: Array
    log_growth: float
    end: Array
    lefts: Sequence[Array]
    log_weights: list[float]


class _Search:
    """The mesh, the two vectors and u, as they are improved in turn. A `slope` of None means that u stays."""

    def __init__(self, system: System, edges: Array, u: float, slope: float | None) -> None:
        self.system = system
        self.u = u
        self.slope = slope
        self.right = self.left = np.ones(system.size)
        self._own_slopes: Array | None = None
        self.use(edges)

    def use(self, edges: Array) -> None:
        if len(edges) > MOST_CELLS or len(edges) * self.system.size > _MOST_STORED:
            raise NoAnswerError(
                f"the rates of this large model are too fast or too rough to follow in {len(edges):,} steps. "
                f"Leave out its fastest stages, or try a larger {option_name('rtol')}"
            )
        self.edges = edges
        self.forwards = Laps(self.system.forwards, edges)
        self.backwards = Laps(self.system.transposed, edges, backwards=True)
        self._latest: _Lap | None = None
        self.left_lap()

    def left_lap(self) -> float:
        """Carry the left vector back through a period, and keep its path. Gives the change in its weights."""
        before = self.left
        self.lefts = [self.left, *(vector for _, vector in self.backwards.path(self.u, self.left))][::-1]
        self.left = _as_units(self.lefts[0])
        now, earlier = (each * self.right / (each @ self.right) for each in (self.left, before))
        return float(np.abs(now - earlier).sum())

    def _lap_of(self, laps: Laps, u: float) -> _Lap:
        """`laps` are on the mesh, or on the halved one."""
        every, log_weights = len(laps.cells) // (len(self.edges) - 1), [0.0]
        for count, (log_growth, end) in enumerate(laps.path(u, self.right, _UNDERFLOW), start=1):
            if count % every == 0:
                log_weights.append(log_growth + math.log(abs(self.lefts[count // every] @ end) + _UNDERFLOW))
        return _Lap(u, self.right, log_growth, end, self.lefts, log_weights)

    def lap(self, u: float) -> _Lap:
        """Of the right vector. One step of the search mostly begins where the last has ended, so the latest is kept."""
        if self._latest is None or self._latest.u != u or self._latest.start is not self.right:
            self._latest = self._lap_of(self.forwards, u)
        return self._latest

    def quotient(self, lap: _Lap) -> float:
        """log ρ as Rayleigh's quotient, whose error is the product of those of the two vectors."""
        gain = float(self.left @ lap.end) / float(self.left @ lap.start)
        if not gain > 0:
            raise NoAnswerError("the cases of this large model could not be followed through the period")
        return lap.log_growth + math.log(gain)

    def log_radius(self, u: float) -> float:
        return self.quotient(self.lap(u))

    def find_root(self, tolerance: float) -> None:
        """Move u to where the quotient is within `tolerance` of 0, and measure its slope there."""
        if self.slope is None:
            return
        start, before = self.u, self.log_radius(self.u)
        if _NOISE < abs(before) < _NEARLY_LINEAR:
            self.u -= before / self.slope
            secant = (self.log_radius(self.u) - before) / (self.u - start)
            self.slope = secant if secant < 0 else self.slope
        if abs(self.log_radius(self.u)) > max(tolerance, _NOISE):
            root = decreasing_root(self.log_radius, self.u, self.slope, tolerance / -self.slope)
            self.u, self.slope = root.at, root.slope

    def _measure_slopes(self) -> None:
        """That of log ρ, and of each component. A rival with longer generations has its root further away."""
        here = self.lap(self.u)
        there = self._lap_of(self.forwards, self.u + _PROBE)
        self.slope = min((self.quotient(there) - self.quotient(here)) / _PROBE, -_NOISE)
        self._own_slopes = (np.log(np.abs(there.end / here.end)) + there.log_growth - here.log_growth) / _PROBE

    @property
    def leverage(self) -> Array | float:
        """How many times further u must move than the slope says, to undo some growth in each component."""
        if self._own_slopes is None or self.slope is None:
            return 1.0
        return 1 / np.clip(self._own_slopes / self.slope, 1 / _MOST_LEVERAGE, 1)

    def roughly(self) -> None:
        """Bring both vectors and u near their places: by plain laps for as long as those are cheaper than ARPACK."""
        self.right = _as_units(self.lap(self.u).end)
        self.find_root(_NEARLY_LINEAR)
        if self.slope is not None:
            self._measure_slopes()
        for _ in range(_PLAIN_LAPS):
            lap, change = self.lap(self.u), self.left_lap()
            self.right = _as_units(lap.end)
            if self.slope is not None:
                self.u -= float(np.clip(self.quotient(lap) / self.slope, -_LONGEST_MOVE, _LONGEST_MOVE))
            if change < _ROUGH_VECTOR:
                return
        self.improve_left()

    def improve_left(self) -> None:
        self.left = dominant(self.backwards, self.u, self.left, self.log_radius(self.u), _ROUGH_VECTOR / 10)
        self.left_lap()

    def residual(self, units: Array) -> float:
        """How far log ρ may be from the quotient, for a right vector that was found in `units`.

        The left vector weighs the first part. The second is for a rival that the left vector has missed: it would
        have to grow faster than the quotient in some component, as no multiplier exceeds the largest such growth.
        """
        lap = self.lap(self.u)
        misfit = lap.end * math.exp(lap.log_growth - self.quotient(lap)) - self.right
        weighed = float(self.left @ np.abs(misfit)) / float(self.left @ self.right)
        rival = max(float((self.leverage * misfit / units).max()), 0.0) / float((self.right / units).max())
        return _SAFETY * (weighed + rival)

    def improve_right(self, tolerance: float) -> Array:
        """Bring the residual within `tolerance`, unless rounding forbids. Gives the units that it is measured in."""
        units = self.right
        for tightening in (1, 30, 1000, 100_000):
            if self.residual(units) <= tolerance:
                break
            units, log_scale = _as_units(self.lap(self.u).end), self.log_radius(self.u)
            self.right = dominant(self.forwards, self.u, units, log_scale, max(tolerance / 4 / tightening, EPS))
        return units

    def halved(self) -> tuple[float, Array, float]:
        """log ρ on the halved mesh, each cell's share of the change, and what that change may hide of a rival.

        The left solution weighs the cases at each edge, so a cell's share is the change in their growth across it.
        """
        coarse, fine = self.lap(self.u), self._lap_of(Laps(self.system.forwards, mesh.split(self.edges, 2)), self.u)
        if coarse.lefts is not self.lefts:
            coarse = self._lap_of(self.forwards, self.u)
        defects = np.abs(np.diff(np.subtract(fine.log_weights, coarse.log_weights)))
        unexplained = max(abs(self.quotient(fine) - self.quotient(coarse)) - defects.sum(), 0.0)
        # Each end over its own quotient. A component may outgrow the right vector no more than it did before.
        before, after = (lap.end * math.exp(lap.log_growth - self.quotient(lap)) for lap in (coarse, fine))
        rival = float((self.leverage * (after / np.maximum(before, self.right) - 1)).max())
        return self.quotient(fine), defects.clip(max=1) + unexplained / len(defects), max(rival, 0.0)

    def inherited(self) -> float:
        if self.system.rough is None:
            return 0.0
        return _SAFETY * abs(
            self.quotient(self._lap_of(Laps(self.system.rough, self.edges), self.u)) - self.log_radius(self.u)
        )


def _refined(edges: Array, defects: Array, allowed: float) -> Array:
    """Each cell cut so as to bring its defect to half of an even share. One order less is assumed, to be sure."""
    excess = defects * 2 * len(defects) / min(allowed, _LARGEST_DEFECT)
    pieces = np.where(excess > 1, np.ceil(excess ** (1 / (ORDER - 1))).clip(2, 4), 1)
    # If no cell is to blame, it is a rival that the left vector does not weigh.
    return mesh.split(edges, pieces if (pieces > 1).any() else 2)


def _converge(search: _Search, rtol: float) -> Solution:
    """`rtol` is for u if that moves, and else for log ρ or 1, whichever is larger."""
    search.roughly()
    least_aim = _FIRST_AIM
    for _ in range(_MOST_ROUNDS):
        floor = _ROUNDING * len(search.edges)
        scale = -search.slope if search.slope else max(1.0, abs(search.log_radius(search.u)))
        allowed = max(0.9 * rtol * scale, 8 * floor, 8 * _NOISE)
        aim = max(allowed / 4, least_aim)
        predicted = search.log_radius(search.u)
        units = search.improve_right(aim)
        if abs(search.log_radius(search.u) - predicted) > _ROUGH_VECTOR**2:
            # The quotient was that far off only if the left vector was too, as when another place has taken the lead.
            search.improve_left()
        vector_at = search.u
        search.find_root(aim / 2)
        # A rival that ARPACK has put down may lead at another u, so then every component must show that it does not.
        moved = abs(search.u - vector_at) * scale
        residual = min(search.residual(search.right), search.residual(units) + moved)
        if residual > max(aim, 2 * floor) and moved > aim / 4:
            continue
        if residual > max(2 * aim, _STUCK):
            # Long steps can give the multiplier's vector a negative component, and then no positive one fits.
            search.use(mesh.split(search.edges, 2))
            continue
        log_fine, defects, rival = search.halved()
        if defects.sum() + rival > allowed / 2 or defects.max() > _LARGEST_DEFECT:
            search.use(_refined(search.edges, defects, allowed / 2))
        elif aim <= allowed / 4:
            value, error = log_fine, float(defects.sum()) + rival + residual + floor + search.inherited()
            if search.slope:
                # One Newton step carries the root to the halved mesh. Its slope is trusted to a factor of two.
                value, error = search.u - log_fine / search.slope, (error + abs(log_fine) / 2) / -search.slope
            return Solution(value, error, search.u, search.slope or 0.0, search.edges, search.right, search.left)
        least_aim = 0.0
    raise NoAnswerError("the dominant multiplier of this large system did not converge")


def _solve(system: System, u: float, slope: float | None, rtol: float) -> Solution:
    edges = system.edges
    for _ in range(_MOST_FAILURES):
        # Steps that are stable for the rates of leaving may not be in a season of very fast growth.
        with suppress(NoAnswerError):
            return _converge(_Search(system, edges, u, slope), rtol)
        edges = mesh.split(edges, 4)
    return _converge(_Search(system, edges, u, slope), rtol)


def log_multiplier(system: System, u: float, rtol: float) -> Solution:
    """log ρ at `u`, to `rtol` of itself or of 1, whichever is larger, as far as rounding allows."""
    return _solve(system, u, None, rtol)


def unit_multiplier(system: System, start: float, slope: float, tolerance: float) -> Solution:
    """The u at which ρ = 1, to `tolerance` as far as rounding allows. `start` and `slope` are guesses."""
    return _solve(system, start, slope, tolerance)
