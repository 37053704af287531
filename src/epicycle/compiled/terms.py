"""The sums over groups in a rate, listed term by term for compiled code. Each term is a product of two factors."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from epicycle.arrays import Array
from epicycle.errors import InputError
from epicycle.expressions import vectors
from epicycle.expressions.graph import Expr

MOST_TERMS = 20_000_000
"""In all sums. Making the tables takes about 100 bytes for each."""


def is_sum(each: Expr) -> bool:
    return isinstance(each.value, vectors.Assemble | vectors.Matmul)


class Terms:
    """`places(node, size)` says where compiled code keeps a node's entries. `plus` and `minus` are where it has ±1."""

    def __init__(self, places: Callable[[Expr, int], Array], plus: int, minus: int) -> None:
        self._places = places
        self._plus = plus
        self._minus = minus
        self._count = 0

    def of(self, each: Expr) -> tuple[Array, Array, Array]:
        """For each term of a node that `is_sum`, the entry that it adds to, and the places of its two factors."""
        return self._assembled(each) if isinstance(each.value, vectors.Assemble) else self._multiplied(each)

    def _allow(self, count: int) -> None:
        self._count += count
        if self._count > MOST_TERMS:
            raise InputError(
                f"the sums in the rates have more than {MOST_TERMS:,} terms, the limit for a stochastic run. "
                "Leave the smallest entries out of the largest table, or take fewer groups"
            )

    def _assembled(self, each: Expr) -> tuple[Array, Array, Array]:
        shape = each.value
        sizes = [len(places) for places in shape.places]
        self._allow(sum(sizes))
        signs = np.repeat([self._plus if sign > 0 else self._minus for sign in shape.signs], sizes)
        added = np.concatenate([self._places(arg, size) for arg, size in zip(each.args, sizes, strict=True)])
        return np.concatenate([places.array for places in shape.places]), signs, added

    def _multiplied(self, each: Expr) -> tuple[Array, Array, Array]:
        pattern = each.value.pattern
        width = pattern.width
        self._allow(len(pattern) * width)
        entries, picked = (
            (side.array[:, None] * width + np.arange(width)).ravel() for side in (pattern.rows, pattern.cols)
        )
        matrix = np.repeat(self._places(each.args[0], len(pattern)), width)
        return entries, matrix, self._places(each.args[1], pattern.shape[1] * width)[picked]
