"""One period of x' = f(t, x), a lap, as Radau polynomials on a mesh: solve for it, and refine its mesh.

Newton's method treats all the cells at once. It has three kinds of equation: the stages of each cell,
the joins between cells, and one that ties the lap's end to its start. The joins must be among them.
An iterate can overshoot by many orders of magnitude, and its rounding alone then tears the cells apart.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from epicycle.arrays import Array
from epicycle.numerics import mesh
from epicycle.numerics.periodic import radau
from epicycle.numerics.periodic.field import Field, NoOrbit, peaks
from epicycle.numerics.piecewise import Piecewise, lagrange

NODES = np.concatenate([[0.0], radau.NODES])
"""Where in each cell a lap has its values: the cell's start, and the stages."""
THIN = 1e-7
"""Narrower cells, as a share of the period, are not cut. Where x starts from 0, none would ever be narrow enough."""
VANISHED = 1e-12
"""A component that stays below this may be nothing but the rounding of the others."""

_BETWEEN = (NODES[:-1] + NODES[1:]) / 2
"""Midway between the nodes, where the defect of a polynomial is near its largest."""
_MOST_ITERATIONS = 14
"""Newton's method needs about five from a fair guess. From a poor one, a shorter step is the better cure."""
_ROUGHLY, _EXACTLY = 1e-3, 1e-13
"""The last relative update, for a step on the way and for a result."""
_STALLED = 1e-9
_SHRINKING = 4
"""An update below the first that no longer shrinks by the second factor is rounding."""
_VANISHED_SCALE = 1e-3
"""Rounding has no relative accuracy, so errors in a vanished component are measured against this."""
_DEFECT_PER_ERROR = 10.0
"""The defect changes sign between nodes, so the error that it leaves is about this many times smaller. Empirical."""
_MOST_PIECES, _SPARE_PIECES = 6, 1.2
"""A cell is cut into no more pieces than this at once, and into a fifth more than its error asks for."""
_MOST_ENTRIES = 2e7
"""Cells × components², which keeps the memory to a few gigabytes."""
_MOST_EDGES = mesh.MOST_CELLS / 4
"""Leaves room for the mesh to be halved, as it is for the error and for a second attempt."""


@dataclass(frozen=True, eq=False)
class Lap:
    """`values` has the axes (cell, node, component). An equilibrium has one cell.

    Its `end` comes before any impulse at the end of the period: see `Field.next_start`.
    """

    edges: Array
    values: Array

    @staticmethod
    def constant(edges: Array, state: Array) -> Lap:
        return Lap(edges, np.tile(state, (len(edges) - 1, len(NODES), 1)))

    @property
    def start(self) -> Array:
        return self.values[0, 0]

    @property
    def end(self) -> Array:
        return self.values[-1, -1]

    @property
    def times(self) -> Array:
        return mesh.points(self.edges, NODES)

    @property
    def path(self) -> Piecewise:
        return Piecewise(self.edges, NODES, self.values)

    def starting_at(self, state: Array) -> Lap:
        """A guess that differs from this lap only in its start. On one cell it is constant, as an equilibrium is."""
        if len(self.edges) == 2:
            return Lap.constant(self.edges, state)
        values = self.values.copy()
        values[0, 0] = state
        return Lap(self.edges, values)

    def on(self, edges: Array) -> Lap:
        """The same lap on another mesh."""
        values = self.path(mesh.points(edges, NODES))
        values[0, 0] = self.start
        return Lap(edges, values)


@dataclass(frozen=True, eq=False)
class Solved(Lap):
    """A lap, and what a small change of its start does.

    `response` takes that change to the change at every node. `gain` takes it to the change of the next start less
    this one, and `drift` is that in the coordinates of the field's moves. For an equilibrium the gain is the
    Jacobian × the period.
    """

    response: Array
    gain: Array
    drift: Array


def growth(field: Field, lap: Solved) -> float:
    """The fastest relative growth of a small departure, in a period. It is negative where the lap attracts."""
    spectrum = np.linalg.eigvals(lap.drift)
    rates = spectrum.real if field.autonomous else np.abs(spectrum + 1) - 1
    return float(rates.max(initial=-np.inf))


def _scales(field: Field, values: Array, may_vanish: bool) -> Array:
    if may_vanish:
        return field.scales(values) + _VANISHED_SCALE * (peaks(values) < VANISHED)
    return field.scales(values)


def _linearised(field: Field, lap: Lap) -> tuple[Array, Array, Array]:
    """Newton's update at every node, and the new end - start, as affine functions of the start's update.

    Returns the update's matrix and offset, and [matrix | offset] for end - start.
    """
    values = lap.values
    size = len(lap.start)
    if field.autonomous:
        at = np.zeros(1), lap.start[None]
        gap = np.column_stack([field.jacobian(*at)[0], field.slope(*at)[0]]) * field.period
        return np.eye(size), np.zeros(values.shape), gap
    times = mesh.points(lap.edges, radau.NODES)
    widths = np.diff(lap.edges)[:, None, None]
    starts = values[:, :1]
    inner = values[:, 1:]
    residuals = starts + widths * (radau.MATRIX @ field.slope(times, inner)) - inner
    stages = radau.affine_stages(widths[..., None] * field.jacobian(times, inner), residuals)
    # Each cell must end where the next begins, and the last where the first does.
    across = stages[:, -1].copy()
    ends = values[:, -1].copy()
    if impulses := field.impulses:
        cells = impulses.cells(lap.edges)
        across[cells] = impulses.derivative(impulses.every, ends[cells]) @ across[cells]
        ends[cells] = impulses.after(impulses.every, ends[cells])
    across[..., -1] += ends - np.roll(values[:, 0], -1, axis=0)
    to_edges = radau.compose(across)
    to_nodes = np.concatenate([to_edges[:-1, None, :-1], stages @ to_edges[:-1, None]], axis=1)
    return to_nodes[..., :-1], to_nodes[..., -1], to_edges[-1, :-1] - np.eye(size, size + 1)


def solve(field: Field, guess: Lap, periods: float, *, may_vanish: bool = True) -> Solved | None:
    """The lap whose start x⁺ is an implicit step of some `periods` from the guess's: x⁺ - x = periods (P(x⁺) - x⁺).

    P is the period map. So 0 periods give the lap from x itself, and infinitely many give an orbit.
    The result is None if Newton's method does not converge.
    """
    lap = guess
    moves = field.moves
    previous_change = np.inf
    enough = _ROUGHLY if 0 < periods < np.inf else _EXACTLY
    try:
        for _ in range(_MOST_ITERATIONS):
            response, offset, gap = _linearised(field, lap)
            if not np.isfinite(gap).all():
                return None
            drift = moves.T @ gap[:, :-1] @ moves
            shift = np.zeros(len(lap.start))
            if periods:
                # Newton's step for the start, among the moves that keep the conserved totals.
                pull = moves.T @ (gap[:, -1] - (lap.start - guess.start) / periods)
                shift = moves @ np.linalg.solve(np.eye(len(drift)) / periods - drift, pull)
            update = response @ shift + offset
            lap = Lap(lap.edges, lap.values + update)
            change = float((np.abs(update) / _scales(field, lap.values, may_vanish)).max())
            stalled = previous_change / _SHRINKING < change < _STALLED
            if change < enough or stalled:
                return Solved(edges=lap.edges, values=lap.values, response=response, gain=gap[:, :-1], drift=drift)
            previous_change = change
    except np.linalg.LinAlgError:
        return None
    return None


def finer_edges(field: Field, lap: Lap, tolerance: float, *, may_vanish: bool = True) -> Array:
    """The lap's mesh, cut where its polynomials fail the equation between their nodes."""
    edges = lap.edges
    values = lap.values
    times = mesh.points(edges, _BETWEEN)
    widths = np.diff(edges)[:, None, None]
    between = lagrange(NODES, _BETWEEN) @ values
    derivative = lagrange(radau.NODES, _BETWEEN) @ np.linalg.solve(radau.MATRIX, values[:, 1:] - values[:, :1])
    defect = np.abs(derivative - widths * field.slope(times, between))
    # A component that decays within the cell forgets its defect as fast. One that grows does not.
    own_rates = np.diagonal(field.jacobian(times, between), axis1=-2, axis2=-1)
    decay = (-widths * own_rates).clip(0)
    error = defect / (_DEFECT_PER_ERROR + decay) / _scales(field, values, may_vanish)
    excess = np.nan_to_num(error, nan=1.0).max(axis=(1, 2)) / tolerance
    excess[np.diff(edges) < THIN * field.period] = 0.0
    # The error goes as the width to the power of the number of nodes.
    pieces = np.ceil(_SPARE_PIECES * excess ** (1 / len(NODES))).clip(2, _MOST_PIECES)
    finer = mesh.split(edges, np.where(excess > 1, pieces, 1))
    if len(finer) * len(lap.start) ** 2 > _MOST_ENTRIES or len(finer) > _MOST_EDGES:
        raise NoOrbit("varies too fast to follow")
    return finer


def polished(field: Field, lap: Lap, tolerance: float, periods: float, *, may_vanish: bool) -> tuple[Solved, Solved]:
    """`solve` on a mesh that meets the tolerance, and on that mesh halved."""

    def solved(guess: Lap) -> Solved:
        found = solve(field, guess, periods, may_vanish=may_vanish)
        if found is None:
            raise NoOrbit("has an orbit that could not be computed accurately")
        return found

    coarse = solved(lap.on(finer_edges(field, lap, tolerance, may_vanish=may_vanish)))
    while len(finer := finer_edges(field, coarse, tolerance, may_vanish=may_vanish)) > len(coarse.edges):
        coarse = solved(coarse.on(finer))
    return coarse, solved(coarse.on(mesh.split(coarse.edges, 2)))
