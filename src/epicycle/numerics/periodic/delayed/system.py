"""A pencil in which some entries are the speeds of clocks, and end a wait when their integral reaches 1."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from epicycle.arrays import Array
from epicycle.numerics import mesh
from epicycle.numerics.periodic.delayed.clock import NODES, Clock, Integral
from epicycle.numerics.periodic.jumps import staying
from epicycle.numerics.periodic.pencil import Pencil

_CLOCK_TOLERANCE = 1e-12
"""For the mesh on which the clocks are integrated, once for all the meshes of a solution."""
_EMPTIED = 1000.0
"""The hazard of a jump that takes everyone. exp(−1000) is exactly 0, and unlike infinity it can be subtracted."""
_LARGEST_EXPONENT = 700.0


@dataclass(frozen=True, eq=False)
class Waiting:
    """The wait in the unknown `place`. `losses` integrates the rate of its other ways out.

    `exits` are the entries by which those who end it arrive somewhere. If it `is_shared`, it has several ways to end.
    """

    place: int
    clock: Clock
    losses: Integral
    exits: Array
    is_shared: bool

    def least_hazard(self) -> float:
        """About the least integral of the losses over a wait."""
        starts = mesh.probes(self.losses.edges)
        return float((self.losses(self.clock.later(starts)) - self.losses(starts)).min())


@dataclass(frozen=True, eq=False)
class Delayed:
    """The entries that are `leaving` take from their own unknown, and all others add to theirs.

    A flow that ends a wait has its rate per head in a leaving entry and, if it leads anywhere, in one that adds. Both
    are `ending`, and neither is scaled. `breaks` are the times at which some entry is known to jump or bend.
    """

    pencil: Pencil
    leaving: Array
    ending: Array
    breaks: Array

    def select(self, entries: Array) -> Delayed:
        return Delayed(self.pencil.select(entries), self.leaving[entries], self.ending[entries], self.breaks)

    def block(self, members: Array) -> Delayed:
        entries = self.pencil.entries_within(members)
        return Delayed(self.pencil.block(members), self.leaving[entries], self.ending[entries], self.breaks)

    def by_unknown(self, values: Array, entries: Array) -> Array:
        """The sums of some `entries` in each column. `values` has all of them on its last axis."""
        return values[..., entries] @ (self.pencil.cols[entries, None] == np.arange(self.pencil.size))

    @cached_property
    def waits(self) -> list[Waiting]:
        pencil = self.pencil
        ends = self.leaving & self.ending
        places = np.unique(pencil.cols[ends])

        def rates(t: Array) -> Array:
            """The speeds, and then the rates of loss."""
            values = -pencil.sample(t)
            speeds = self.by_unknown(values, ends)[..., places].clip(0)
            return np.concatenate([speeds, self.by_unknown(values, self.leaving & ~ends)[..., places]], axis=-1)

        edges = mesh.resolve(rates, pencil.edges, _CLOCK_TOLERANCE) if len(places) else pencil.edges
        speeds, losses = np.split(rates(edges[:-1, None] + np.diff(edges)[:, None] * NODES), 2, axis=-1)
        return [
            Waiting(
                place=place,
                clock=Clock(Integral(edges, speeds[..., index])),
                losses=Integral(edges, losses[..., index]),
                exits=np.flatnonzero(self.ending & ~self.leaving & (pencil.cols == place)),
                is_shared=int((pencil.cols[ends] == place).sum()) > 1,
            )
            for index, place in enumerate(places.tolist())
        ]

    @cached_property
    def jump_times(self) -> Array:
        return np.zeros(0) if self.pencil.jumps is None else self.pencil.jumps.times

    @cached_property
    def kept(self) -> Array:
        """The share of each unknown that each jump leaves in it, with the axes (jump, unknown)."""
        pencil = self.pencil
        if pencil.jumps is None:
            return np.ones((0, pencil.size))
        own = pencil.cols[self.leaving]
        return staying(pencil.size, own, own, pencil.jumps.values[:, self.leaving])

    @cached_property
    def jump_hazards(self) -> Array:
        return -np.log(self.kept, out=np.full(self.kept.shape, -_EMPTIED), where=self.kept > 0)

    def equivalent(self, values: Array, rate: Array | float = 0.0) -> Array:
        """A factor for each entry, with which ordinary flows would do what the waits do, at constant `values`.

        That is for a solution that grows at `rate`. At the speed c and the loss m, the share exp(−m / c) ends a wait.
        So does it at the ordinary rate m / (exp(m / c) − 1), and the mean stays are then the same too.
        """
        waiting = self.pencil.cols[self.ending]
        speeds = -self.by_unknown(values, self.leaving & self.ending)[..., waiting]
        losses = np.expand_dims(rate, -1) - self.by_unknown(values, self.leaving & ~self.ending)[..., waiting]
        exponents = np.divide(losses, speeds, out=np.zeros(speeds.shape), where=speeds > 0)
        grown = np.expm1(np.minimum(exponents, _LARGEST_EXPONENT))
        factors = np.ones(values.shape)
        factors[..., self.ending] = np.divide(exponents, grown, out=np.ones(speeds.shape), where=exponents != 0)
        return factors
