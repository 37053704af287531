"""Radau IIA collocation with five stages: order 9, and L-stable (Hairer and Wanner 1996, IV.5).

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


def _tableau() -> tuple[Array, Array]:
    radau = np.polynomial.Legendre.basis(STAGES) - np.polynomial.Legendre.basis(STAGES - 1)
    roots = np.sort(radau.roots())
    nodes = (roots - radau(roots) / radau.deriv()(roots) + 1) / 2
    nodes[-1] = 1.0
    inner, weights = gauss(STAGES)
    return nodes, nodes[:, None] * (weights @ lagrange(nodes, nodes[:, None] * inner))


NODES, MATRIX = _tableau()
WEIGHTS = MATRIX[-1]
ADJOINT = (MATRIX.T * WEIGHTS / WEIGHTS[:, None])[::-1, ::-1]
"""The method that runs backwards through the same nodes and gives the exact discrete adjoint."""


def chunks(cells: int, size: int) -> Iterator[slice]:
    """Runs of cells whose stage equations, for `size` unknowns, fit in about 30 MB."""
    length = max(1, 4_000_000 // (STAGES * size) ** 2)
    return (slice(start, start + length) for start in range(0, cells, length))


@lru_cache(maxsize=8)
def _factors(size: int, adjoint: bool) -> Array:
    return np.tile(np.repeat(-(ADJOINT if adjoint else MATRIX), size, axis=1), size)


def solve_stages(slopes: Array, start: Array, *, adjoint: bool = False) -> Array:
    """Solve Y_i = start_i + Σ_j a_ij slopes_j Y_j in every cell.

    `slopes` is the cell's width times the system's matrix, with the axes (cell, stage, row, column).
    `start` broadcasts to (cell, stage, row, right-hand side), the shape of the result.
    """
    cells, _, size, _ = slopes.shape
    sides, unknowns = start.shape[-1], STAGES * size
    start = np.broadcast_to(start, (cells, STAGES, size, sides))
    stages, factors = np.empty(start.shape), _factors(size, adjoint)
    for part in chunks(cells, size):
        side_by_side = slopes[part].transpose(0, 2, 1, 3).reshape(-1, 1, size * unknowns)
        system = (factors * side_by_side).reshape(-1, unknowns * unknowns)
        system[:, :: unknowns + 1] += 1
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
    maps[0], maps[1:, :size], maps[:, size, size] = np.eye(size + 1), steps, 1.0
    stride = 1
    while stride <= cells:
        maps[stride:] = maps[stride:] @ maps[:-stride]
        stride *= 2
    return maps
