"""A periodic matrix A(t; u) = exp(-u) P(t) + Q(t), stored by its entries.

With P = F and Q = -V, R0 is the exp(u) at which the dominant Floquet multiplier of y' = A y is 1.
For a type number, P holds only the infections of those types, and the others join Q.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from epicycle.arrays import Array, Sampler
from epicycle.numerics import mesh
from epicycle.numerics.graphs import strong_components

_LARGEST_SCATTER = 4000
"""Up to this many elements, a product with a matrix of 0s and 1s places entries faster than counting. Empirical."""


@dataclass(frozen=True, eq=False)
class Pencil:
    """Entry e stands at (rows[e], cols[e]), in P if scaled[e] and else in Q. Entries at one place add.

    P is non-negative, and so is Q off its diagonal. The entries are smooth between `edges`.
    `rough` samples them as they would be with the errors that they inherit, if they inherit any.
    `means` holds the mean of each over the period. One whose mean is 0 is taken as absent.
    """

    size: int
    rows: Array
    cols: Array
    scaled: Array
    sample: Sampler
    edges: Array
    means: Array
    rough: Sampler | None = None

    @property
    def period(self) -> float:
        return float(self.edges[-1])

    def factors(self, u: float) -> Array:
        """What multiplies each entry in A(t; u)."""
        return np.where(self.scaled, np.exp(-u), 1.0)

    @cached_property
    def _scatter(self) -> Array:
        """One row for each entry, with a 1 at its place in the flattened matrix."""
        places = self.rows * self.size + self.cols
        return (places[:, None] == np.arange(self.size**2)).astype(float)

    def matrices(self, values: Array, which: Array | None = None) -> Array:
        """Dense matrices from values with the entries on the last axis, of all or of `which`."""
        if which is not None:
            values = np.where(which, values, 0.0)
        area = self.size**2
        if len(self.rows) * area < _LARGEST_SCATTER:
            return (values @ self._scatter).reshape(*values.shape[:-1], self.size, self.size)
        count = values.size // max(len(self.rows), 1)
        places = np.arange(count)[:, None] * area + (self.rows * self.size + self.cols)
        flat = np.bincount(places.ravel(), values.ravel(), count * area)
        return flat.reshape(*values.shape[:-1], self.size, self.size)

    def select(self, entries: Array) -> Pencil:
        """The same system with only some entries."""
        if entries.all():
            return self
        whole = self.sample
        rough = self.rough
        return replace(
            self,
            rows=self.rows[entries],
            cols=self.cols[entries],
            scaled=self.scaled[entries],
            means=self.means[entries],
            sample=lambda t: whole(t)[..., entries],
            rough=None if rough is None else lambda t: rough(t)[..., entries],
        )

    def components(self) -> tuple[Array, ...]:
        """The irreducible parts. The spectrum of the whole is the union of theirs."""
        live = self.means != 0
        return strong_components(self.size, self.rows[live], self.cols[live])

    def entries_within(self, members: Array) -> Array:
        """Which entries lead from one of `members` to another."""
        inside = np.zeros(self.size, dtype=bool)
        inside[members] = True
        return inside[self.rows] & inside[self.cols] & (self.means != 0)

    def block(self, members: Array) -> Pencil:
        """The system of some unknowns alone, numbered anew."""
        part = self.select(self.entries_within(members))
        if len(members) == self.size:
            return part
        rows = np.searchsorted(members, part.rows)
        cols = np.searchsorted(members, part.cols)
        return replace(part, size=len(members), rows=rows, cols=cols)

    def cycles(self) -> list[Array]:
        """The irreducible parts that hold an entry of P."""
        parts = self.components()
        label = np.empty(self.size, dtype=int)
        for index, members in enumerate(parts):
            label[members] = index
        closed = self.scaled & (self.means != 0) & (label[self.rows] == label[self.cols])
        return [parts[index] for index in sorted(set(label[self.rows[closed]].tolist()))]


def time_means(sample: Sampler, edges: Array) -> Array:
    """The mean of each function over a mesh that resolves it."""
    times, weights = mesh.quadrature(edges)
    return weights @ sample(times) / (edges[-1] - edges[0])
