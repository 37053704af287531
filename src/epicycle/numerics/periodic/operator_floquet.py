"""The dominant Floquet multiplier of a large system y' = A(t; u) y, and the u at which it is 1.

A is non-negative off its diagonal, and need not be irreducible. Places that are weakly coupled have close multipliers,
which plain powers would never tell apart, so ARPACK finds the dominant vector. It works in units of the last vector,
in which every component is near 1: a place with few cases cannot then be overlooked.

The error of log ρ has three parts, each measured. The residual of the vector bounds that of the eigenvalue. Halving
every cell shows that of the mesh. And the system with the errors of its rates shows what those pass on.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from epicycle.arrays import EPS, Array
from epicycle.errors import NoAnswerError, option_name
from epicycle.numerics import mesh
from epicycle.numerics.periodic.operator_steps import ORDER, Action, Laps
from epicycle.numerics.roots import Root, decreasing_root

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
_ROUGH_VECTOR = 0.01
"""A residual at which the left vector is good enough to weigh errors, and the right one to move u. Empirical."""
_ROUNDING = 16 * EPS
"""What one step adds to the error of log ρ. Empirical."""
_LARGEST_DEFECT = 0.01
"""A cell that changes more than this when halved is too wide for the change to measure its error. Empirical."""
_MOST_ROUNDS, _MOST_FAILURES = 40, 2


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
        log_growth, image = laps.lap(u, vector * units)
        return image / units * math.exp(min(log_growth - log_scale, 300.0))

    return _as_units(leading_vector(apply, len(units), tolerance, "LM")[1] * units)


class _Search:
    """The mesh, the two vectors and u, as they are improved in turn."""

    def __init__(self, system: System, u: float) -> None:
        self.system = system
        self.u = u
        self.right = self.left = np.ones(system.size)
        self.use(system.edges)

    def use(self, edges: Array) -> None:
        if len(edges) > MOST_CELLS or len(edges) * self.system.size > _MOST_STORED:
            raise NoAnswerError(
                f"the rates of this large model are too fast or too rough to follow in {len(edges):,} steps. "
                f"Leave out its fastest stages, or try a larger {option_name('rtol')}"
            )
        self.edges = edges
        self.forwards = Laps(self.system.forwards, edges)
        self._latest: tuple[float, Array, tuple[float, Array]] | None = None
        vars(self).pop("backwards", None)

    @cached_property
    def backwards(self) -> Laps:
        return Laps(self.system.transposed, self.edges, backwards=True)

    def image(self, u: float) -> tuple[float, Array]:
        """The lap of the right vector. A search for a root ends where the next step begins, so the last is kept."""
        if self._latest is None or self._latest[0] != u or self._latest[1] is not self.right:
            self._latest = u, self.right, self.forwards.lap(u, self.right, _UNDERFLOW)
        return self._latest[2]

    def quotient(self, log_growth: float, image: Array) -> float:
        """log ρ as Rayleigh's quotient, whose error is the product of those of the two vectors."""
        gain = float(self.left @ image) / float(self.left @ self.right)
        if not gain > 0:
            raise NoAnswerError("the cases of this large model could not be followed through the period")
        return log_growth + math.log(gain)

    def log_radius(self, u: float) -> float:
        return self.quotient(*self.image(u))

    def residual(self, units: Array) -> float:
        """How far log ρ may be from the quotient, for a right vector that was found in `units`.

        The left vector weighs the first part. The second is for a rival that the left vector has missed: it would
        have to grow faster than the quotient in some component, as no multiplier exceeds the largest such growth.
        """
        log_growth, image = self.image(self.u)
        misfit = image * math.exp(log_growth - self.log_radius(self.u)) - self.right
        weighed = float(self.left @ np.abs(misfit)) / float(self.left @ self.right)
        return 2 * weighed + max(float((misfit / units).max()), 0.0) / float((self.right / units).max())

    def improve_right(self, tolerance: float) -> float:
        """Gives the residual, which is within `tolerance` unless rounding forbids."""
        residual = self.residual(self.right)
        for tightening in (1, 30, 1000):
            if residual <= tolerance:
                break
            units, log_scale = _as_units(self.image(self.u)[1]), self.log_radius(self.u)
            self.right = dominant(self.forwards, self.u, units, log_scale, max(tolerance / 4 / tightening, EPS))
            residual = min(self.residual(units), self.residual(self.right))
        return residual

    def improve_left(self) -> None:
        _, image = self.backwards.lap(self.u, self.left)
        gain = float(image @ self.right) / float(self.left @ self.right)
        misfit = float(np.abs(image / gain - self.left) @ self.right) / float(self.left @ self.right)
        self.left = _as_units(image)
        if not misfit < _ROUGH_VECTOR:
            self.left = dominant(self.backwards, self.u, self.left, self.log_radius(self.u), _ROUGH_VECTOR)

    def warm_up(self) -> None:
        """A plain lap each way removes all that dies within a season, more cheaply than ARPACK."""
        self.right = _as_units(self.image(self.u)[1])
        self.left = _as_units(self.backwards.lap(self.u, self.left)[1])

    def halved(self) -> tuple[float, Array, float]:
        """log ρ on the halved mesh, each cell's share of the change, and what that change may hide of a rival."""
        fine = Laps(self.system.forwards, mesh.split(self.edges, 2))
        lefts = [self.left, *(vector for _, vector in self.backwards.path(self.u, self.left))][::-1]
        defects = np.empty(len(self.edges) - 1)
        log_start, start = 0.0, self.right
        for half, (log_growth, vector) in enumerate(fine.path(self.u, self.right, _UNDERFLOW)):
            if half % 2:
                cell = half // 2
                one_step = self.forwards.step(cell, self.u, start) * math.exp(log_start - log_growth)
                defects[cell] = abs(lefts[cell + 1] @ (one_step - vector)) / abs(lefts[cell + 1] @ vector)
                log_start, start = log_growth, vector
        log_fine = self.quotient(log_start, start)
        log_coarse, coarse = self.image(self.u)
        # Each image over its own quotient. A component may outgrow the right vector no more than it did before.
        before = np.maximum(coarse * math.exp(log_coarse - self.log_radius(self.u)), self.right)
        rival = float((start * math.exp(log_start - log_fine) / before).max()) - 1
        unexplained = max(abs(log_fine - self.log_radius(self.u)) - defects.sum(), 0.0)
        return log_fine, np.nan_to_num(defects, nan=1.0).clip(max=1) + unexplained / len(defects), max(rival, 0.0)

    def inherited(self) -> float:
        if self.system.rough is None:
            return 0.0
        rough = self.quotient(*Laps(self.system.rough, self.edges).lap(self.u, self.right, _UNDERFLOW))
        return 2 * abs(rough - self.log_radius(self.u))


def _refined(edges: Array, defects: Array, allowed: float) -> Array:
    """Each cell cut so as to bring its defect to half of an even share. One order less is assumed, to be sure."""
    excess = defects * 2 * len(defects) / min(allowed, _LARGEST_DEFECT)
    pieces = np.where(excess > 1, np.ceil(excess ** (1 / (ORDER - 1))).clip(2, 4), 1)
    # If no cell is to blame, it is a rival that the left vector does not weigh.
    return mesh.split(edges, pieces if (pieces > 1).any() else 2)


def _converge(search: _Search, slope: float | None, allowed_for: Callable[[float, float], float]) -> Solution:
    """With a guess at the `slope`, u moves to the root. `allowed_for(log ρ, slope)` is the error of log ρ to meet."""
    root = Root(at=search.u, residual=0.0, slope=slope or -1.0)
    doubt, least_aim = 1.0, _FIRST_AIM
    search.warm_up()
    for _ in range(_MOST_ROUNDS):
        floor = _ROUNDING * len(search.edges)
        allowed = max(allowed_for(0.0 if slope else search.log_radius(search.u), root.slope), 8 * floor)
        aim = max(allowed / 4, least_aim)
        if slope:
            root = decreasing_root(search.log_radius, root.at, root.slope, max(aim / 2, doubt / 30) / -root.slope)
            search.u = root.at
        predicted = search.log_radius(search.u)
        if doubt > _ROUGH_VECTOR:
            search.improve_right(_ROUGH_VECTOR)
            search.improve_left()
            # The next quotient is about as much better as this one has just moved.
            doubt = min(abs(search.log_radius(search.u) - predicted), 1.0) ** 2
            continue
        residual = search.improve_right(aim)
        off = abs(search.log_radius(search.u)) if slope else 0.0
        if off > aim:
            doubt = off**2
            continue
        log_fine, defects, rival = search.halved()
        if defects.sum() + rival > allowed / 2 or defects.max() > _LARGEST_DEFECT:
            search.use(_refined(search.edges, defects, allowed / 2))
            doubt = min(float(defects.sum()), 1.0)
        elif aim <= allowed / 4:
            error = float(defects.sum()) + rival + residual + off + floor + search.inherited()
            # One Newton step carries the root to the halved mesh.
            value, error = (search.u - log_fine / root.slope, error / -root.slope) if slope else (log_fine, error)
            return Solution(value, error, search.u, root.slope, search.edges, search.right, search.left)
        least_aim = 0.0
    raise NoAnswerError("the dominant multiplier of this large system did not converge")


def _solve(system: System, u: float, slope: float | None, allowed_for: Callable[[float, float], float]) -> Solution:
    search = _Search(system, u)
    for _ in range(_MOST_FAILURES):
        try:
            return _converge(search, slope, allowed_for)
        except NoAnswerError:
            # Steps that are stable for the rates of leaving may not be in a season of very fast growth.
            edges = mesh.split(search.edges, 4)
            search = _Search(system, u)
            search.use(edges)
    return _converge(search, slope, allowed_for)


def log_multiplier(system: System, u: float, rtol: float) -> Solution:
    """log ρ at `u`, to `rtol` of itself or of 1, whichever is larger, as far as rounding allows."""
    return _solve(system, u, None, lambda log_radius, _: 0.9 * rtol * max(1.0, abs(log_radius)))


def unit_multiplier(system: System, start: float, slope: float, tolerance: float) -> Solution:
    """The u at which ρ = 1, to `tolerance` as far as rounding allows. `start` and `slope` are guesses."""
    return _solve(system, start, slope, lambda _, measured: 0.9 * tolerance * -measured)
