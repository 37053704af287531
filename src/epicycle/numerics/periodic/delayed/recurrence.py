"""A sparse linear recurrence through the cells of a period, and its dominant multiplier.

The unknowns of a cell depend on those of that cell and of earlier ones, and some on those of earlier periods. With
the latter on the right, L x = B x / ρ. Solving with L marches through the period, so it keeps the digits of a
solution however low that falls. Each cell has its own unit, the `gauge`, which keeps the march within floats.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from epicycle.arrays import Array
from epicycle.errors import NoAnswerError
from epicycle.numerics.roots import WIDEST

_WIDEST_SIZE = 1e60
"""A march that strays further from 1 gets new units. That leaves room for unknowns far apart within a cell."""
_MOST_GAUGES = 400
"""Each new gauge follows the solution for a further factor of 1e60 or more."""
_SETTLED = 1e-12
_UNSETTLED = 1e-3
"""The weighted residual at which the vectors are taken as found. Far from ρ = 1 they only steer Newton's method, so it
may then be the second of these times (log ρ)², up to that itself."""
_FEWEST_MARCHES = 3
_MOST_MARCHES = 24
"""Repeated marches give way to a general eigenvalue solver, if they show that they would need more. Empirical."""
_MOST_STEPS = 40
"""Of Newton's method. It needs about five, unless the mesh is too coarse to have a root."""
_NEAR_ROOT = 0.01
"""With many generations in a period, a step can be tiny while log ρ is still too large for the vectors to serve."""
CURVATURE = 100
"""A Newton step of d leaves an error under this times d². The truth is about the spread in the count of generations."""


class NoMultiplier(NoAnswerError):
    """The recurrence has no positive dominant multiplier, or none of 1. A finer mesh may have."""


@dataclass(frozen=True, eq=False)
class Dominant:
    """log ρ at `u`, and its `slope` in u. It is -inf if every solution comes to an end.

    The true solution is `right` times exp(`gauge`), and its adjoint is `left` over that. Both have the axes
    (cell, unknown). They are scaled so that a change dM in the recurrence lowers log ρ by left · dM right.
    """

    u: float
    log_radius: float
    slope: float
    right: Array
    left: Array
    gauge: Array

    @property
    def step(self) -> float:
        """Newton's, towards ρ = 1."""
        return -self.log_radius / self.slope


@dataclass(frozen=True, eq=False)
class Recurrence:
    """Each row says that the sum of `values` exp(−u `powers`) x[`cols`] is 0.

    A cell has `width` rows and unknowns. An entry that is `wrapped` takes its unknown from an earlier period.
    """

    cells: int
    width: int
    rows: Array
    cols: Array
    values: Array
    powers: Array
    wrapped: Array

    def entries(self, u: float, log_radius: float, gauge: Array) -> Array:
        """Those of L − B / ρ, in the units of `gauge`."""
        logs = -u * self.powers - log_radius * self.wrapped
        if gauge.any():
            logs += gauge[self.cols // self.width] - gauge[self.rows // self.width]
        return self.values * np.exp(np.minimum(logs, WIDEST))

    def terms(self, at: Dominant, right: Array, left: Array) -> Array:
        """What each entry adds to left · (L − B / ρ) right, with the u, ρ and gauge of `at`."""
        return left.ravel()[self.rows] * self.entries(at.u, at.log_radius, at.gauge) * right.ravel()[self.cols]

    def dominant(self, u: float, gauge: Array, near: Dominant | None = None) -> Dominant:
        """`near` is a solution in the same gauge, from which to start."""
        for _ in range(_MOST_GAUGES):
            try:
                return _March(self, u, gauge).dominant(near)
            except _OutOfRange as stray:
                if stray.is_extinct:
                    nothing = np.zeros((self.cells, self.width))
                    return Dominant(u, -math.inf, -1.0, nothing, nothing, gauge)
                gauge, near = gauge + stray.logs - stray.logs[0], None
        raise NoMultiplier("the cases rise and fall by more than can be followed")

    def root(self, found: Dominant, tolerance: float) -> Dominant:
        """From one solution to another, at a u from which one more Newton step gives ρ = 1.

        log ρ is convex and falls with u, so only a step to the left can overshoot.
        """
        low, high = -math.inf, math.inf
        stride = 1.0
        u = found.u
        for _ in range(_MOST_STEPS):
            if found.log_radius == -math.inf:
                return found
            # The slope is 0 where those who live through the period outnumber all their descendants.
            step = found.step if found.slope < 0 else math.copysign(math.inf, found.log_radius)
            if min(CURVATURE * abs(step), 1) * abs(step) <= tolerance and abs(found.log_radius) < _NEAR_ROOT:
                return found
            low, high = (u, high) if step > 0 else (low, u)
            if abs(step) > stride:
                step = math.copysign(stride, step)
                stride *= 2
            u = u + step if low < u + step < high else (low + high) / 2
            if abs(u) > WIDEST:
                raise NoMultiplier("the answer lies outside the range from 1e-260 to 1e260")
            found = self.dominant(u, found.gauge, found)
        raise NoMultiplier("the search for the threshold did not converge")


class _OutOfRange(Exception):
    """A march left the range of its gauge. `logs` are its sizes up to there, and then the last of those."""

    def __init__(self, sizes: Array) -> None:
        usable = (sizes > _WIDEST_SIZE**-4) & (sizes < _WIDEST_SIZE**4)
        count = len(sizes) if usable.all() else int(usable.argmin())
        # Only a fall from an ordinary size straight to 0 is more than underflow.
        self.is_extinct = (
            count < len(sizes) and sizes[count] == 0 and (not count or sizes[count - 1] > 1 / _WIDEST_SIZE)
        )
        if not count and not self.is_extinct:
            raise NoMultiplier("the cases rise and fall by more than floats can hold")
        self.logs = np.log(sizes[np.minimum(np.arange(len(sizes)), count - 1)])


class _March:
    """The factors of L, and B, at one u and in one gauge."""

    def __init__(self, system: Recurrence, u: float, gauge: Array) -> None:
        from scipy.sparse import csc_array
        from scipy.sparse.linalg import splu

        self.system = system
        self.u = u
        self.gauge = gauge
        # The gauge has taken this much out of the multiplier.
        self.trend = float(gauge[-1] - gauge[0])
        self.entries = system.entries(u, self.trend, gauge)
        self.size = system.cells * system.width
        within = ~system.wrapped
        lower = csc_array((self.entries[within], (system.rows[within], system.cols[within])), (self.size, self.size))
        try:
            # Exchanging rows would mix early cells with late ones, whose sizes are unrelated.
            self.factors = splu(lower, "NATURAL", diag_pivot_thresh=0, relax=1, panel_size=1, options={"Equil": False})
        except RuntimeError:
            raise NoMultiplier("the steps through the period are singular") from None
        wrapped = system.wrapped
        self.back = csc_array((-self.entries[wrapped], (system.rows[wrapped], system.cols[wrapped])), lower.shape)
        self.back_transposed = self.back.T

    def _forwards(self, source: Array) -> Array:
        right = self.factors.solve(source / (np.abs(source).max() or 1.0))
        sizes = np.abs(right).reshape(self.system.cells, -1).sum(axis=1)
        sizes /= sizes[0] or 1.0
        if not (sizes.min() > 1 / _WIDEST_SIZE and sizes.max() < _WIDEST_SIZE):
            raise _OutOfRange(sizes)
        return right

    def _backwards(self, sink: Array) -> Array:
        return self.factors.solve(sink / (np.abs(sink).max() or 1.0), "T")

    def _by_eigenvalues(self, source: Array, left: Array) -> tuple[Array, Array]:
        """B right and Bᵀ left of the dominant solution, where others come close to it. The arguments are rough ones."""
        from scipy.sparse.linalg import LinearOperator

        from epicycle.numerics.periodic.perron import perron

        # What a positive start leaves at 0 is 0 in the dominant solution too.
        live = np.flatnonzero(source * left)

        def placed(values: Array) -> Array:
            whole = np.zeros(self.size)
            whole[live] = values.ravel()
            return whole

        def ahead(values: Array) -> Array:
            return self.back @ self.factors.solve(placed(values))

        def behind(values: Array) -> Array:
            return self.factors.solve(self.back_transposed @ placed(values), "T")

        shape = (len(live), len(live))
        operator: Any = LinearOperator(shape, lambda x: ahead(x)[live], lambda x: behind(x)[live], dtype=float)
        try:
            found = perron(operator, np.sqrt(np.abs(source[live])) / np.sqrt(np.abs(left[live])))
        except (NoAnswerError, ValueError):
            raise NoMultiplier("the dominant solution could not be isolated") from None
        return ahead(found.right), self.back_transposed @ behind(found.left)

    def _once(self, source: Array, sink: Array) -> tuple[Array, Array, float, float]:
        """A march each way: the solution, its adjoint, the multiplier and the residual."""
        right, left = self._forwards(source), self._backwards(sink)
        source, sink = source / np.abs(source).max(), sink / np.abs(sink).max()
        ahead, behind = self.back @ right, self.back_transposed @ left
        overlap = left @ ahead
        radius = overlap / (left @ source)
        misfit = np.abs(left) @ np.abs(ahead - radius * source) + np.abs(right) @ np.abs(behind - radius * sink)
        return right, left, float(radius), float(misfit / (np.abs(left) @ np.abs(ahead)))

    def dominant(self, near: Dominant | None) -> Dominant:
        right, left = (np.ones(self.size),) * 2 if near is None else (near.right.ravel(), near.left.ravel())
        misfit = math.inf
        for done in range(1, _MOST_MARCHES + 1):
            before = misfit
            right, left, radius, misfit = self._once(self.back @ right, self.back_transposed @ left)
            allowed = _SETTLED + _UNSETTLED * min(np.log(abs(radius)) + self.trend, 1, key=abs) ** 2
            is_slow = done >= _FEWEST_MARCHES and misfit * min(misfit / before, 1) ** (_MOST_MARCHES - done) > allowed
            if misfit <= allowed or is_slow:
                break
        if not misfit <= allowed:
            right, left, radius, _ = self._once(*self._by_eigenvalues(self.back @ right, left))
        if not 0 < radius < math.inf:
            raise NoMultiplier("the dominant solution changes its sign")
        system = self.system
        right = right * np.sign(right.sum())
        left = left * radius / (left @ (self.back @ right))
        entries = np.where(system.wrapped, self.entries / radius, self.entries)
        slope = float(system.powers @ (left[system.rows] * entries * right[system.cols]))
        shape = (system.cells, system.width)
        log_radius = math.log(radius) + self.trend
        return Dominant(self.u, log_radius, slope, right.reshape(shape), left.reshape(shape), self.gauge)
