"""Meshes: sorted edges of cells, on each of which the functions of interest are smooth."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache

import numpy as np

from epicycle.arrays import EPS, Array, Sampler
from epicycle.errors import NoAnswerError

MOST_CELLS = 200_000
THINNEST = 2e-13
"""The narrowest cell, as a share of the largest time: about a thousand floats wide."""

_LOBATTO = (1 - np.cos(np.pi * np.arange(9) / 8)) / 2
_TAIL = np.linalg.inv(np.polynomial.chebyshev.chebvander(2 * _LOBATTO - 1, 8))[-2:]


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
    return points_between(edges[:-1], edges[1:], nodes, 32 * EPS * reach(edges))


def points_between(left: Array, right: Array, nodes: Array, margin: float) -> Array:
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
    return split(edges, np.ceil(np.diff(edges) / widest - 1e-9).clip(1))


def merge(edges: Array, extra: Array) -> Array:
    """`edges` with those of `extra` that lie inside and are not on top of another."""
    gap = THINNEST * reach(edges) / 2
    extra = np.unique(extra[(extra > edges[0]) & (extra < edges[-1])])
    extra = extra[np.diff(extra, prepend=-np.inf) > gap]
    after = np.searchsorted(edges, extra)
    apart = (edges[after] - extra > gap) & (extra - edges[after - 1] > gap)
    return np.insert(edges, after[apart], extra[apart])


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
    thinnest, margin = THINNEST * reach(edges), 32 * EPS * reach(edges)
    left, right = edges[:-1], edges[1:]
    found, settled, total = [edges], np.zeros(1), len(left)
    top, bottom = np.array(-np.inf), np.array(np.inf)
    while len(left):
        raw = sample(points_between(left, right, _LOBATTO, margin))
        finite = np.isfinite(raw)
        values = np.where(finite, raw, 0.0).clip(-1e150, 1e150)
        width = (right - left)[:, None]
        mass = np.abs(values).mean(axis=1) * width
        misfit = np.abs(_TAIL @ values).sum(axis=1) * width
        rough = misfit > tolerance * (settled + mass.sum(axis=0))
        if enclose is not None:
            high, low = values.max(axis=1), values.min(axis=1)
            top, bottom = np.maximum(top, high.max(axis=0)), np.minimum(bottom, low.min(axis=0))
            floor, ceiling = enclose(left + margin, right - margin)
            unseen = np.fmax(ceiling - high, low - floor)
            room = 0.2 * (top - bottom) + 1e-3 * np.maximum(np.abs(top), np.abs(bottom))
            rough |= (unseen > room) & finite.all(axis=1) & (len(left) < MOST_CELLS / 20)
        again = rough.any(axis=1) & (width[:, 0] > 2 * thinnest)
        settled = settled + mass[~again].sum(axis=0)
        middle = (left[again] + right[again]) / 2
        found.append(middle)
        total += len(middle)
        if total > MOST_CELLS:
            raise NoAnswerError(f"a rate varies too fast to follow with {MOST_CELLS:,} steps in a period")
        left, right = np.concatenate([left[again], middle]), np.concatenate([middle, right[again]])
    return np.unique(np.concatenate(found))


def find_changes(
    may_change: Callable[[Array, Array, Array], Array], left: Array, right: Array, most: int = MOST_CELLS
) -> tuple[Array, Array]:
    """Pin down, to rounding, every point where something discrete changes in the given cells.

    `may_change(cell, left, right)` says of parts of cells whether they could hold such a point.
    Returns the cell and the place of each point.
    """
    fan = np.linspace(0, 1, 17)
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
        cuts[:, -1] = right
        distinct = (cuts[:, 1:] > cuts[:, :-1]).ravel()
        cell = np.repeat(cell, len(fan) - 1)[distinct]
        left, right = cuts[:, :-1].ravel()[distinct], cuts[:, 1:].ravel()[distinct]


def coarsen(sample: Sampler, edges: Array, keep: Array, tolerance: float = 1e-10) -> Array:
    """Fewer edges than the fine mesh `edges` has, wherever that changes no function's integral."""
    nodes, weights = gauss(5)

    def integrals(left: Array, right: Array) -> Array:
        return weights @ sample(points_between(left, right, nodes, 0.0)) * (right - left)[:, None]

    parts = integrals(edges[:-1], edges[1:])
    running = np.concatenate([np.zeros_like(parts[:1]), np.cumsum(parts, axis=0)])
    allowed = tolerance * np.abs(parts).sum(axis=0) / 100
    kept = np.union1d(np.searchsorted(edges, keep), np.linspace(0, len(edges) - 1, 18).astype(int))
    left, right = kept[:-1], kept[1:]
    while len(left):
        # An uneven cut, so that a jump at the middle of a cell does not pass for smooth.
        middle = np.maximum(left + (right - left) * 3 // 7, left + 1)
        spans = [(left, right), (left, middle)]
        misfits = [np.abs(integrals(edges[a], edges[b]) - (running[b] - running[a])) for a, b in spans]
        again = (np.maximum(*misfits) > allowed).any(axis=1) & (right - left > 1)
        kept = np.union1d(kept, middle[again])
        left, right = (
            np.concatenate([left[again], middle[again]]),
            np.concatenate([middle[again], right[again]]),
        )
    return edges[kept]


def find_jumps(sample: Sampler, edges: Array) -> Array:
    """Where functions that can only be sampled jump, as far as a scan of the cells `edges` shows."""
    fine = resolve(sample, edges, 1e-13)
    thin = np.flatnonzero(np.diff(fine) < 1e-9 * (edges[-1] - edges[0]))
    if not len(thin):
        return np.zeros(0)
    runs = np.split(thin, np.flatnonzero(np.diff(thin) > 1) + 1)
    left, right = fine[[run[0] for run in runs]], fine[[run[-1] + 1 for run in runs]]
    for _ in range(30):
        middle = (left + right) / 2
        low, centre, high = np.nan_to_num(sample(np.stack([left, middle, right])))
        early = np.abs(centre - low).sum(axis=-1) > np.abs(high - centre).sum(axis=-1)
        left, right = np.where(early, left, middle), np.where(early, middle, right)
    return right


def cell_means(sample: Sampler, smooth: Array, edges: Array) -> Array:
    """The mean of each function on each cell of `edges`, given a mesh `smooth` that resolves them."""
    merged = merge(edges, smooth)
    times, weights = quadrature(merged, 4 if len(edges) > 8 * len(smooth) else 8)
    firsts = np.searchsorted(times, edges[:-1])
    return np.add.reduceat(weights[:, None] * sample(times), firsts) / np.diff(edges)[:, None]
