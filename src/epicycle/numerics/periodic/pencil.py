"""A periodic matrix A(t; u) = exp(-u) P(t) + Q(t), stored by its entries.

With P = F and Q = -V, R0 is the exp(u) at which the dominant Floquet multiplier of y' = A y is 1.
For a type number, P holds only the infections of those types, and the others join Q.
Some entries may act by jumps, at which y becomes (I + exp(-u) P + Q) y.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from epicycle.arrays import Array, Sampler
from epicycle.numerics import mesh
from epicycle.numerics.graphs import closure, strong_components
from epicycle.numerics.periodic.jumps import Jumps, staying

_LARGEST_SCATTER = 4000
"""Up to this many elements, a product with a matrix of 0s and 1s places entries faster than counting. Empirical."""


@dataclass(frozen=True, eq=False)
class Pencil:
    """Entry e stands at (rows[e], cols[e]), in P if scaled[e] and else in Q. Entries at one place add.

    P is non-negative, and so is Q off its diagonal. The entries are smooth between `edges`.
    `rough` samples them as they would be with the errors that they inherit, if they inherit any.
    `means` holds the mean of each over the period. One whose mean is 0 is taken as absent.
    An entry that acts by `jumps` is 0 in the samples, and has its equivalent rate as its mean. Their times are edges.
    """

    size: int
    rows: Array
    cols: Array
    scaled: Array
    sample: Sampler
    edges: Array
    means: Array
    rough: Sampler | None = None
    jumps: Jumps | None = None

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
            jumps=self.jumps and self.jumps.select(entries),
        )

    def with_its_errors(self) -> Pencil:
        """The system whose entries are the `rough` ones."""
        jumps = self.jumps and replace(self.jumps, values=self.jumps.rough)
        return replace(self, sample=self.rough or self.sample, jumps=jumps)

    def jump_entries(self, u: float, *, rough: bool = False) -> tuple[Array, Array, Array]:
        """The rows and columns of the jump matrices, and their values with the axes (jump, entry)."""
        assert self.jumps is not None
        values = (self.jumps.rough if rough else self.jumps.values) * self.factors(u)
        # What stays is found first, so that rounding in it cannot swamp the few who are born.
        kept = ~self.scaled
        diagonals = staying(self.size, self.rows[kept], self.cols[kept], values[:, kept])
        others = self.jumps.entries & (self.scaled | (self.rows != self.cols))
        own = np.arange(self.size)
        rows, cols = np.append(self.rows[others], own), np.append(self.cols[others], own)
        return rows, cols, np.hstack([values[:, others].clip(0), diagonals])

    @cached_property
    def own_growth(self) -> Array:
        """The mean growth of each unknown at u = 0, if none fed another. It is -inf if a jump empties it."""
        own = self.rows == self.cols
        if self.jumps is None:
            return np.bincount(self.rows[own], self.means[own], self.size)
        steady = own & ~self.jumps.entries
        with np.errstate(divide="ignore"):
            by_jumps = np.log(staying(self.size, self.rows, self.cols, self.jumps.values)).sum(axis=0)
        return np.bincount(self.rows[steady], self.means[steady], self.size) + by_jumps / self.period

    @cached_property
    def is_wiped_out(self) -> bool:
        """Whether the jumps leave nothing of any solution after some periods, so that every multiplier is 0."""
        if self.jumps is None or np.isfinite(self.own_growth).any():
            return False
        between = 1.0 * closure(self.matrices(1.0 * (self.means != 0), ~self.jumps.entries) > 0)
        rows, cols, values = self.jump_entries(0.0)
        links = between
        for jump in values:
            matrix = np.zeros((self.size, self.size))
            np.add.at(matrix, (rows, cols), jump)
            links = np.sign(between @ matrix @ links)
        return not (links.T * closure(links > 0)).any()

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
