"""How fast a system with fixed waits would grow if its rates were frozen, and the mesh that follows that growth.

A step takes very fast growth for decay, so no cell may be wide beside it. Where generations are far shorter than the
seasons that would take thousands of cells. But then the frozen growth is close to the true one, and is taken out as
a shift. Any shift is added back exactly, so a poor one costs only time.
"""

from __future__ import annotations

import numpy as np

from epicycle.arrays import Array
from epicycle.errors import NoAnswerError
from epicycle.numerics import mesh
from epicycle.numerics.periodic.delayed.system import Delayed
from epicycle.numerics.roots import decreasing_root

_FASTEST_GROWTH = 2.5
_FASTEST_DECAY = 5
"""The most that a solution may grow or fall in a cell, as a logarithm. Empirical."""
_DAMPED = 50
"""Taking out a decay makes the errors in the total of a wait grow within the cell, unless it is so fast that a step
damps them. So where the total matters, a cell with less decay than this is cut as if it had no shift. Empirical."""
_FEW_PIECES = 60
"""A shift in each cell is found only if it would spare more cells than this, and than the mesh has. Empirical."""
_PRECISION = 0.02
"""Of a frozen growth rate, times the period."""
_DEEPEST = 10
"""Where nothing renews those who wait, the frozen growth is -inf. It is taken as this many times the losses."""
_NEAR = 2.0
"""In u. The seasons seldom put R0 further from that of the mean rates."""


def _abscissae(system: Delayed, values: Array) -> Array:
    return np.linalg.eigvals(system.pencil.matrices(values)).real.max(axis=-1)


def frozen_growth(system: Delayed, values: Array) -> Array:
    """The root of the characteristic equation for each set of `values` of the entries, by bisection."""

    def is_above(rate: Array) -> Array:
        return _abscissae(system, values * system.equivalent(values, rate)) > rate

    low = _DEEPEST * system.by_unknown(values, system.leaving).min(axis=-1)
    high = np.full_like(low, 1 / system.pencil.period)
    while (short := is_above(high)).any():
        low, high = np.where(short, high, low), np.where(short, 4 * high, high)
    for _ in range(int(np.log2(1 + (high - low).max() * system.pencil.period / _PRECISION))):
        middle = (low + high) / 2
        short = is_above(middle)
        low, high = np.where(short, middle, low), np.where(short, high, middle)
    return (low + high) / 2


def _pieces(system: Delayed, edges: Array, u: float, rate: float) -> Array:
    """How many each cell needs with no more than `rate` taken out. It is a quick guess, with the waits as flows."""
    pencil = system.pencil
    values = pencil.sample((edges[:-1] + edges[1:]) / 2) * pencil.factors(u) * system.equivalent(pencil.means, rate)
    growth = _abscissae(system, values) - rate
    return np.ceil(np.maximum(growth / _FASTEST_GROWTH, -growth / _FASTEST_DECAY) * np.diff(edges)).clip(1)


def _at_two_nodes(system: Delayed, edges: Array, u: float) -> Array:
    return frozen_growth(system, system.pencil.sample(mesh.points(edges, mesh.gauss(2)[0])) * system.pencil.factors(u))


def _split(edges: Array, pieces: Array) -> Array:
    if not pieces.sum() <= mesh.MOST_CELLS:
        raise NoAnswerError(f"the cases rise and fall too fast to follow with {mesh.MOST_CELLS:,} steps in a period")
    return mesh.split(edges, pieces)


def is_fast(system: Delayed, edges: Array, u: float, rate: float) -> bool:
    """Whether each cell should have a shift of its own."""
    return bool((_pieces(system, edges, u, rate) - 1).sum() > max(_FEW_PIECES, len(edges)))


def following(system: Delayed, edges: Array, u: float, rate: float, *, fast: bool) -> tuple[Array, Array]:
    """The mesh, cut so as to follow the growth at `u`, and a shift for each cell. The mean shift is `rate`."""
    if not fast:
        edges = _split(edges, _pieces(system, edges, u, rate))
        return edges, np.full(len(edges) - 1, rate)
    growth = _at_two_nodes(system, edges, u)
    # A shift leaves the change of the growth within its cell, which falls with the square of the width.
    # It also leaves what the mean lacks of `rate`.
    widths = np.diff(edges) / _FASTEST_GROWTH
    lacking = abs(np.average(growth.mean(axis=1), weights=widths) - rate)
    pieces = np.ceil(np.maximum(np.sqrt(np.ptp(growth, axis=1) * widths), lacking * widths)).clip(1)
    if pieces.max() > 1:
        edges = _split(edges, pieces)
        growth = _at_two_nodes(system, edges, u)
    shifts = growth.mean(axis=1)
    shifts += rate - np.average(shifts, weights=np.diff(edges))
    if np.isin(system.pencil.cols[~system.leaving & ~system.ending], [wait.place for wait in system.waits]).any():
        decays = -shifts * np.diff(edges)
        pieces = np.where(decays < _DAMPED, np.ceil(decays / _FASTEST_DECAY), 1).clip(1).astype(int)
        return _split(edges, pieces), shifts.repeat(pieces)
    return edges, shifts


def log_radius(system: Delayed, edges: Array, u: float) -> float:
    """log ρ as the frozen growth gives it."""
    return float(_at_two_nodes(system, edges, u).mean(axis=1) @ np.diff(edges))


def unit_multiplier(system: Delayed, edges: Array, guess: float) -> float:
    """The u at which that is 0, if it is near the `guess`. Otherwise the frozen rates mislead, and the guess stays."""
    above, below = (log_radius(system, edges, guess + step) for step in (-_NEAR, _NEAR))
    if not above > 0 > below:
        return guess
    slope = (below - above) / (2 * _NEAR)
    return decreasing_root(lambda u: log_radius(system, edges, u), guess, slope, 1 / -slope).at
