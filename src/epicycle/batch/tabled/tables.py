"""The bases of some problems at all their nodes, as the kernel reads them, with their extremes and their means."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cache as remembered
from typing import Any

import numpy as np

from epicycle.arrays import Array
from epicycle.compiled import cache, propagator
from epicycle.compiled.packs import WIDTH

_CACHE_LINE = 64


def aligned(*shape: int) -> Array:
    """An empty array that starts on a line of the processor's cache, so that no pack straddles more than it must."""
    spare = np.empty(math.prod(shape) + _CACHE_LINE)
    first = -spare.ctypes.data % _CACHE_LINE // spare.itemsize
    return spare[first : first + math.prod(shape)].reshape(shape)


def in_whole_packs(problems: Array) -> Array:
    """With the last repeated, as the kernel takes WIDTH at a time."""
    return np.pad(problems, (0, -len(problems) % WIDTH), mode="edge")


@remembered
def _pack_base() -> Any:
    """Kept here, as finding a kernel by its signature takes as long as a call of it."""
    return cache.kernel(propagator.pack_base, propagator.PACKING_SIGNATURE)


class Table:
    """Each of `bases` broadcasts to (node, problem), and `widths` has the axes (step, problem).

    `low`, `high` and `means` have the axes (base, problem). They are NaN if a base is not finite at some node.
    """

    def __init__(self, bases: Sequence[Any], widths: Array) -> None:
        steps, count = widths.shape
        self.packed = aligned(len(bases), count // WIDTH, 3 * steps * WIDTH)
        summaries = np.empty((len(bases), 3, count))
        for base, packed, summary in zip(bases, self.packed, summaries, strict=True):
            if np.shape(base) != (3 * steps, count):
                base = np.full((3 * steps, count), base)
            _pack_base()(np.ascontiguousarray(base, dtype=float), widths, packed, summary)
        self.low, self.high, self.means = summaries.swapaxes(0, 1)
        self._by_node = self.packed.reshape(len(bases), -1, 3 * steps, WIDTH).swapaxes(1, 2)

    def of_base(self, base: int) -> Array:
        """With the axes (node, problem)."""
        return self._by_node[base].reshape(self._by_node.shape[1], -1)

    def at_node(self, node: int) -> Array:
        """With the axes (base, problem)."""
        return self._by_node[:, node].reshape(len(self._by_node), -1)
