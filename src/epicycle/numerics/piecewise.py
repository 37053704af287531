"""Piecewise polynomials, given by their values at fixed nodes of each cell."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from epicycle.arrays import Array


@cache
def _from_values(nodes: tuple[float, ...]) -> Array:
    """From values at `nodes` to Chebyshev coefficients, which stay well conditioned where powers would not."""
    return np.linalg.inv(chebvander(2 * np.array(nodes) - 1, len(nodes) - 1))


def lagrange(nodes: Array, at: Array) -> Array:
    """The Lagrange basis of `nodes` in [0, 1], at the points `at`, along a new last axis."""
    basis = chebvander(2 * np.ravel(at) - 1, len(nodes) - 1) @ _from_values(tuple(nodes))
    return basis.reshape(*np.shape(at), len(nodes))


def locate(edges: Array, t: Array) -> tuple[Array, Array]:
    """The cell of each time and its place in [0, 1] there, the mesh repeating without end."""
    t = edges[0] + np.mod(t - edges[0], edges[-1] - edges[0])
    cell = np.clip(np.searchsorted(edges, t, side="right") - 1, 0, len(edges) - 2)
    return cell, (t - edges[cell]) / (edges[cell + 1] - edges[cell])


@dataclass(frozen=True, eq=False)
class Piecewise:
    """A periodic vector function. `values` has the axes (cell, node, component)."""

    edges: Array
    nodes: Array
    values: Array

    def __call__(self, t: Array) -> Array:
        cell, place = locate(self.edges, np.asarray(t))
        return (lagrange(self.nodes, place)[..., None, :] @ self.values[cell])[..., 0, :]
