"""Which unknowns of a sparse system lead to which."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping
from functools import lru_cache
from typing import TypeVar

import numpy as np

from epicycle.arrays import Array

Node = TypeVar("Node", bound=Hashable)


def strong_components(size: int, rows: Array, cols: Array) -> tuple[Array, ...]:
    """The sets of indices that all lead to one another."""
    # Sweeps ask about one pattern many times. Bytes can be the key of a cache, and arrays cannot.
    return _strong_components(size, rows.astype(np.int32).tobytes(), cols.astype(np.int32).tobytes())


@lru_cache(maxsize=64)
def _strong_components(size: int, rows: bytes, cols: bytes) -> tuple[Array, ...]:
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    places = np.frombuffer(rows, np.int32), np.frombuffer(cols, np.int32)
    graph = coo_array((np.ones(len(places[0])), places), shape=(size, size))
    count, labels = connected_components(graph, connection="strong")
    return tuple(np.flatnonzero(labels == label) for label in range(count))


def reachable(starts: Iterable[Node], links: Mapping[Node, Iterable[Node]]) -> set[Node]:
    """`starts`, and everything that a path of `links` leads to from them."""
    seen = set(starts)
    waiting = list(seen)
    while waiting:
        fresh = set(links.get(waiting.pop(), ())) - seen
        seen |= fresh
        waiting.extend(fresh)
    return seen


def related(rows: Array, cols: Array, members: Array, *, upstream: bool) -> Array:
    """`members`, with the unknowns that they lead to or, `upstream`, that lead to them. Columns lead to rows."""
    links = defaultdict(list)
    for row, col in zip(rows.tolist(), cols.tolist(), strict=True):
        if upstream:
            links[row].append(col)
        else:
            links[col].append(row)
    return np.array(sorted(reachable(members.tolist(), links)))


def closure(patterns: Array) -> Array:
    """For each boolean matrix of a stack, the places where its exponential is not zero."""
    size = patterns.shape[-1]
    # Floats, as BLAS does not multiply booleans. Each squaring doubles the length of the paths, up to size - 1.
    paths = (patterns | np.eye(size, dtype=bool)).astype(np.float32)
    for _ in range(max(size - 2, 0).bit_length()):
        paths = np.minimum(paths @ paths, 1)
    return paths > 0
