"""Radau IIA collocation with five stages: order 9, and L-stable (Hairer and Wanner 1996, IV.5).

L-stability lets a step be far longer than the fastest stage of an infection, and the high order keeps
the mesh small. The last node is the end of the cell, so the last stage is the step's result.
Every function here treats all the cells of a mesh at once.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from epicycle.arrays import Array
from epicycle.numerics.mesh import gauss
from epicycle.numerics.piecewise import lagrange

STAGES = 5
ORDER = 2 * STAGES - 1

_FLOATS_AT_ONCE = 4_000_000
"""About 30 MB."""


def _tableau() -> tuple[Array, Array]:
    """The nodes c_i in [0, 1], and a_ij: the integral from 0 to c_i of the Lagrange polynomial of node j."""
    radau = np.polynomial.Legendre.basis(STAGES) - np.polynomial.Legendre.basis(STAGES - 1)
    roots = np.sort(radau.roots())
    # One Newton step polishes the roots, which come from an eigenvalue problem, to full precision.
    nodes = (roots - radau(roots) / radau.deriv()(roots) + 1) / 2
    nodes[-1] = 1.0
    inner, weights = gauss(STAGES)
    return nodes, nodes[:, None] * (weights @ lagrange(nodes, nodes[:, None] * inner))


NODES, MATRIX = _tableau()
WEIGHTS = MATRIX[-1]
ADJOINT = (MATRIX.T * WEIGHTS / WEIGHTS[:, None])[::-1, ::-1]
"""The method that runs backwards through the same nodes and gives the exact discrete adjoint."""


def chunks(cells: int, size: int) -> Iterator[slice]:
    """Runs of cells whose stage equations, for `size` unknowns, can be held at once."""
    length = max(1, _FLOATS_AT_ONCE // (STAGES * size) ** 2)
    return (slice(start, start + length) for start in range(0, cells, length))


@lru_cache(maxsize=8)
def _factors(size: int, adjoint: bool) -> Array:
    """-a_ij for each element of the stage equations, with the axes (stage i, row × stage j × column)."""
    tableau = ADJOINT if adjoint else MATRIX
    return np.tile(np.repeat(-tableau, size, axis=1), size)


def solve_stages(slopes: Array, start: Array, *, adjoint: bool = False) -> Array:
    """Solve Y_i = start_i + Σ_j a_ij slopes_j Y_j in every cell.

    `slopes` is the cell's width times the system's matrix, with the axes (cell, stage, row, column).
    `start` broadcasts to (cell, stage, row, right-hand side), the shape of the result.
    """
    cells, _, size, _ = slopes.shape
    sides = start.shape[-1]
    unknowns = STAGES * size
    start = np.broadcast_to(start, (cells, STAGES, size, sides))
    if size == 1 and not slopes.any():
        # As where a shift has taken out the whole rate.
        return start.astype(float)
    stages = np.empty(start.shape)
    factors = _factors(size, adjoint)
    for part in chunks(cells, size):
        # Block (i, j) of a cell's system is δ_ij I - a_ij slopes_j. It is built flat, as NumPy is slow on short axes.
        side_by_side = slopes[part].transpose(0, 2, 1, 3).reshape(-1, 1, size * unknowns)
        system = (factors * side_by_side).reshape(-1, unknowns * unknowns)
        system[:, :: unknowns + 1] += 1  # The diagonal.
        solved = np.linalg.solve(system.reshape(-1, unknowns, unknowns), start[part].reshape(-1, unknowns, sides))
        stages[part] = solved.reshape(-1, STAGES, size, sides)
    return stages


def affine_stages(slopes: Array, forcing: Array, *, adjoint: bool = False) -> Array:
    """The stages of y' = Ay + g as maps of (y at the cell's start, 1): columns [sensitivity | offset].

    `forcing` is what the stages would gain with A = 0.
    """
    size = slopes.shape[-1]
    identity = np.broadcast_to(np.eye(size), slopes.shape)
    return solve_stages(slopes, np.concatenate([identity, forcing[..., None]], axis=-1), adjoint=adjoint)


def compose(steps: Array) -> Array:
    """The affine maps from the first edge to every edge, given each cell's [matrix | offset]."""
    cells, size, _ = steps.shape
    maps = np.zeros((cells + 1, size + 1, size + 1))
    # A last row of (0, ..., 0, 1) makes each affine map a matrix.
    maps[0] = np.eye(size + 1)
    maps[1:, :size] = steps
    maps[:, size, size] = 1.0
    # Running products by doubling: after each round, a map reaches twice as far back.
    stride = 1
    while stride <= cells:
        maps[stride:] = maps[stride:] @ maps[:-stride]
        stride *= 2
    return maps
