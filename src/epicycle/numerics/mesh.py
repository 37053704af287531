"""Meshes: sorted edges of cells, on each of which the functions of interest are smooth.

A rule of high order keeps its order only where the rates are smooth, so every jump and kink needs an
edge. `find_changes` and `find_jumps` locate them, `resolve` halves cells until polynomials fit, and
`coarsen` drops edges that serve nothing. The rest places points in cells, and cuts and joins meshes.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache

import numpy as np

from epicycle.arrays import EPS, Array, Sampler
from epicycle.errors import NoAnswerError

MOST_CELLS = 200_000
"""Bounds the time and memory that one period may take. A rate that needs more is refused."""
THINNEST = 2e-13
"""The narrowest cell, as a share of the largest time: about a thousand floats wide."""

_INSET = 32 * EPS
"""How far inside its cell a point keeps, as a share of the largest time: more than a jump can be misplaced."""

_DEGREE = 8
_LOBATTO = (1 - np.cos(np.pi * np.arange(_DEGREE + 1) / _DEGREE)) / 2
"""Chebyshev points of [0, 1]. They include the ends, where a kink close to an edge would otherwise hide."""
_TAIL = np.linalg.inv(np.polynomial.chebyshev.chebvander(2 * _LOBATTO - 1, _DEGREE))[-2:]
"""From values at those points to the last two Chebyshev coefficients. Symmetry could make one alone vanish."""

_LARGEST_VALUE = 1e150
"""Samples are clipped to this, so that their sums and products stay finite."""
_UNSEEN_OF_RANGE = 0.2
_UNSEEN_OF_SIZE = 1e-3
"""Interval bounds are always loose. They suggest a pulse only if they pass the samples by these shares of
the function's range and of its size together. Both are empirical."""
_MOST_SUSPECTS = MOST_CELLS / 20
"""With this many cells to examine, the bounds are too loose to be of use, and only the samples count."""

_FAN = 16
"""The parts into which a search cuts each cell. NumPy tests 16 about as fast as 2, in a quarter of the rounds."""

_FIRST_COARSE_EDGES = 18
"""Coarsening starts from 17 cells: a prime, so that they do not fall in step with months or weeks."""
_TYPICAL_CELLS = 100
"""The tolerance of coarsening is shared as if among this many cells, as their number is not yet known."""

_JUMP_TOLERANCE = 1e-13
_JUMP_WIDTH = 1e-9
"""Resolved to that tolerance, a jump leaves cells under this share of the span, and a smooth rate none. Empirical."""
_JUMP_BISECTIONS = 30
"""Enough to narrow a run of such cells to neighbouring floats."""


@cache
def gauss(count: int) -> tuple[Array, Array]:
    """Gauss-Legendre nodes and weights on [0, 1]."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


def reach(edges: Array) -> float:
    """The size of the largest time, which sets how finely times can be told apart."""
    return max(abs(float(edges[0])), abs(float(edges[-1])))


def points(edges: Array, nodes: Array) -> Array:
    """`nodes` of [0, 1] placed in every cell. Those on an edge move inside, to miss a jump there."""
    return points_between(edges[:-1], edges[1:], nodes, _INSET * reach(edges))


def points_between(left: Array, right: Array, nodes: Array, margin: float) -> Array:
    """`nodes` placed in each cell from `left` to `right`, `margin` from its ends if it is wide enough."""
    width = (right - left)[:, None]
    inset = np.minimum(margin, width / 4)
    return left[:, None] + np.minimum(np.maximum(width * nodes, inset), width - inset)


def probes(edges: Array) -> Array:
    """Times at which to look at a function that `edges` resolve, both ends of each cell included."""
    return points(edges, _LOBATTO).ravel()


def quadrature(edges: Array, count: int = 8) -> tuple[Array, Array]:
    """Flat nodes and weights of the composite Gauss rule."""
    nodes, weights = gauss(count)
    width = np.diff(edges)[:, None]
    return (edges[:-1, None] + width * nodes).ravel(), (width * weights).ravel()


def split(edges: Array, pieces: Array | int) -> Array:
    """Each cell cut into its number of equal pieces."""
    if isinstance(pieces, int):
        return np.interp(np.arange((len(edges) - 1) * pieces + 1) / pieces, np.arange(len(edges)), edges)
    counts = np.full(len(edges) - 1, pieces, dtype=int)
    places = np.concatenate([[0], np.cumsum(counts)])
    return np.interp(np.arange(places[-1] + 1), places, edges)


def limit_width(edges: Array, widest: float) -> Array:
    """The mesh with every cell wider than `widest` cut evenly."""
    # A cell that is too wide only by rounding stays whole.
    return split(edges, np.ceil(np.diff(edges) / widest - 1e-9).clip(1))


def merge(edges: Array, extra: Array) -> Array:
    """`edges` with those of `extra` that lie inside and are not on top of another."""
    gap = THINNEST * reach(edges) / 2
    extra = np.unique(extra[(extra > edges[0]) & (extra < edges[-1])])
    extra = extra[np.diff(extra, prepend=-np.inf) > gap]
    after = np.searchsorted(edges, extra)
    apart = (edges[after] - extra > gap) & (extra - edges[after - 1] > gap)
    return np.insert(edges, after[apart], extra[apart])


def nearest(edges: Array, times: Array) -> Array:
    """The place of the edge that is nearest to each time."""
    return np.searchsorted((edges[:-1] + edges[1:]) / 2, times)


def just_before(edges: Array, times: Array) -> Array:
    """A time in the cell that ends at each of `times`, and as late as rounding allows. Each must be an edge."""
    return edges[nearest(edges, times)] - _INSET * reach(edges)


def resolve(
    sample: Sampler,
    edges: Array,
    tolerance: float = 1e-8,
    enclose: Callable[[Array, Array], tuple[Array, Array]] | None = None,
) -> Array:
    """Halve cells until a polynomial of degree 8 fits each function on each of them.

    A misfit counts by the width of its cell, so a jump or a root singularity ends in a few dozen
    graded cells. Samples can straddle a pulse: `enclose` bounds the functions on whole cells, and a
    cell is also halved where the bounds leave room for much more than the samples show.
    """
    thinnest = THINNEST * reach(edges)
    margin = _INSET * reach(edges)
    found = [edges]
    # The cells still to examine, the integral of each |function| over the others, and the extremes seen so far.
    left, right = edges[:-1], edges[1:]
    settled_mass = np.zeros(1)
    top = np.array(-np.inf)
    bottom = np.array(np.inf)
    cell_count = len(left)
    while len(left):
        raw = sample(points_between(left, right, _LOBATTO, margin))
        finite = np.isfinite(raw)
        values = np.where(finite, raw, 0.0).clip(-_LARGEST_VALUE, _LARGEST_VALUE)
        width = (right - left)[:, None]
        mass = np.abs(values).mean(axis=1) * width
        misfit = np.abs(_TAIL @ values).sum(axis=1) * width
        rough = misfit > tolerance * (settled_mass + mass.sum(axis=0))
        if enclose is not None:
            high = values.max(axis=1)
            low = values.min(axis=1)
            top = np.maximum(top, high.max(axis=0))
            bottom = np.minimum(bottom, low.min(axis=0))
            floor, ceiling = enclose(left + margin, right - margin)
            unseen = np.fmax(ceiling - high, low - floor)
            room = _UNSEEN_OF_RANGE * (top - bottom) + _UNSEEN_OF_SIZE * np.maximum(np.abs(top), np.abs(bottom))
            if len(left) < _MOST_SUSPECTS:
                rough |= (unseen > room) & finite.all(axis=1)
        to_halve = rough.any(axis=1) & (width[:, 0] > 2 * thinnest)
        settled_mass = settled_mass + mass[~to_halve].sum(axis=0)
        middle = (left[to_halve] + right[to_halve]) / 2
        found.append(middle)
        cell_count += len(middle)
        if cell_count > MOST_CELLS:
            raise NoAnswerError(f"a rate varies too fast to follow with {MOST_CELLS:,} steps in a period")
        left = np.concatenate([left[to_halve], middle])
        right = np.concatenate([middle, right[to_halve]])
    return np.unique(np.concatenate(found))


def find_changes(
    may_change: Callable[[Array, Array, Array], Array], left: Array, right: Array, most: int = MOST_CELLS
) -> tuple[Array, Array]:
    """Pin down, to rounding, every point where something discrete changes in the given cells.

    `may_change(cell, left, right)` says of parts of cells whether they could hold such a point.
    Returns the cell and the place of each point.
    """
    fan = np.linspace(0, 1, _FAN + 1)
    finest = 4 * EPS * max(float(np.abs(left).max()), float(np.abs(right).max()))
    cell = np.arange(len(left))
    while True:
        keep = may_change(cell, left, right)
        cell, left, right = cell[keep], left[keep], right[keep]
        if len(cell) > most:
            raise NoAnswerError(f"a rate has more than {most:,} jumps and kinks")
        if not len(cell) or (right - left).max() <= finest:
            return cell, (left + right) / 2
        cuts = left[:, None] + (right - left)[:, None] * fan
        # Rounding must leave no gap at the end of a cell. It also makes some of the last cuts coincide.
        cuts[:, -1] = right
        distinct = (cuts[:, 1:] > cuts[:, :-1]).ravel()
        cell = np.repeat(cell, _FAN)[distinct]
        left = cuts[:, :-1].ravel()[distinct]
        right = cuts[:, 1:].ravel()[distinct]


def coarsen(sample: Sampler, edges: Array, keep: Array, tolerance: float = 1e-10) -> Array:
    """Fewer edges than the fine mesh `edges` has, wherever that changes no function's integral.

    The edges `keep` stay. A coarse cell is cut, at a fine edge, until its own Gauss rule agrees with the
    sum over its fine cells. Below, cells are given by indices into `edges`.
    """
    nodes, weights = gauss(5)

    def integrals(left: Array, right: Array) -> Array:
        return weights @ sample(points_between(left, right, nodes, 0.0)) * (right - left)[:, None]

    parts = integrals(edges[:-1], edges[1:])
    running = np.concatenate([np.zeros_like(parts[:1]), np.cumsum(parts, axis=0)])
    allowed = tolerance * np.abs(parts).sum(axis=0) / _TYPICAL_CELLS
    kept = np.union1d(np.searchsorted(edges, keep), np.linspace(0, len(edges) - 1, _FIRST_COARSE_EDGES).astype(int))
    left, right = kept[:-1], kept[1:]
    while len(left):
        # An uneven cut, so that a jump at the middle of a cell does not pass for smooth.
        middle = np.maximum(left + (right - left) * 3 // 7, left + 1)
        spans = [(left, right), (left, middle)]
        misfits = [np.abs(integrals(edges[a], edges[b]) - (running[b] - running[a])) for a, b in spans]
        again = (np.maximum(*misfits) > allowed).any(axis=1) & (right - left > 1)
        kept = np.union1d(kept, middle[again])
        left = np.concatenate([left[again], middle[again]])
        right = np.concatenate([middle[again], right[again]])
    return edges[kept]


def find_jumps(sample: Sampler, edges: Array) -> Array:
    """Where functions that can only be sampled jump, as far as a scan of the cells `edges` shows."""
    fine = resolve(sample, edges, _JUMP_TOLERANCE)
    thin = np.flatnonzero(np.diff(fine) < _JUMP_WIDTH * (edges[-1] - edges[0]))
    if not len(thin):
        return np.zeros(0)
    # Each run of thin cells holds one jump. Bisection keeps the half in which the functions change more.
    runs = np.split(thin, np.flatnonzero(np.diff(thin) > 1) + 1)
    left = fine[[run[0] for run in runs]]
    right = fine[[run[-1] + 1 for run in runs]]
    for _ in range(_JUMP_BISECTIONS):
        middle = (left + right) / 2
        low, centre, high = np.nan_to_num(sample(np.stack([left, middle, right])))
        early = np.abs(centre - low).sum(axis=-1) > np.abs(high - centre).sum(axis=-1)
        left = np.where(early, left, middle)
        right = np.where(early, middle, right)
    return right


def cell_means(sample: Sampler, smooth: Array, edges: Array) -> Array:
    """The mean of each function on each cell of `edges`, given a mesh `smooth` that resolves them."""
    merged = merge(edges, smooth)
    # On cells much finer than the functions need, half the nodes do as well.
    much_finer = len(edges) > 8 * len(smooth)
    times, weights = quadrature(merged, 4 if much_finer else 8)
    firsts = np.searchsorted(times, edges[:-1])
    return np.add.reduceat(weights[:, None] * sample(times), firsts) / np.diff(edges)[:, None]
