"""The equations x' = f(t, x) for a long vector x, and the sparse linear algebra that their solvers share."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from epicycle.arrays import Array, Sampler
from epicycle.numerics.periodic.field import TRACE, UNSETTLED, NoOrbit

TINY = 1e-300
"""Added to a size that may be 0, before dividing by it."""
_GROWN = 1e3
"""A failure is put down to growth if a component is this many times its unit."""
_EMPTIED = 1e-12
"""A jump that leaves less than this share of a component has taken it all, but for rounding."""
_LEAST_KEPT = 1e-3
"""Jumps that keep less than this share of a head are not read as a rate of loss."""


class Settled(NamedTuple):
    """`at(t)` is the solution, and `rough(t)` the same with all its errors. `peaks` are 0 for what dies out.

    It is smooth between `edges`, which an equilibrium does not have.
    """

    at: Sampler
    rough: Sampler
    peaks: Array
    edges: Array | None


class Parts:
    """A division of the components into parts, by the number of each one's part."""

    def __init__(self, labels: Array) -> None:
        self.labels = labels
        self._order = np.argsort(labels, kind="stable")
        self._firsts = np.flatnonzero(np.diff(labels[self._order], prepend=-1))

    def sums(self, values: Array) -> Array:
        """For each part, on the last axis."""
        return np.add.reduceat(values[..., self._order], self._firsts, axis=-1)

    def largest(self, values: Array) -> Array:
        """For each part, on the last axis."""
        return np.maximum.reduceat(values[..., self._order], self._firsts, axis=-1)


class Jump(NamedTuple):
    """`after(x)` is the state that x jumps to, and `jacobian(x)` its sparse derivative."""

    after: Callable[[Array], Array]
    jacobian: Callable[[Array], Any]

    def without(self, gone: Array) -> Jump:
        """With the components `gone` held where they are."""
        from scipy.sparse import diags_array

        kept, held = diags_array(1.0 * ~gone), diags_array(1.0 * gone)
        return Jump(lambda x: np.where(gone, x, self.after(x)), lambda x: kept @ self.jacobian(x) @ kept + held)


def as_one_jump(jacobians: Sequence[Any], period: float) -> tuple[Any, Any]:
    """The product of some jumps' `jacobians`, as a rate of growth and a jump that keeps heads.

    Where births at one instant just make up for a year's deaths, that rate cancels theirs, and the total is seen to
    be conserved.
    """
    from scipy.sparse import diags_array

    product = jacobians[0]
    for each in jacobians[1:]:
        product = each @ product
    growth = product.sum(axis=0)
    growth = np.where(growth > _LEAST_KEPT, growth, 1.0)
    return diags_array(np.log(growth) / period), product @ diags_array(1 / growth)


@dataclass(frozen=True, eq=False)
class LongField:
    """x' = f(t, x), which is smooth in t between `edges`. They span a period.

    `seasons(times)` computes ahead what depends on time alone, and `slope` takes one of its results for the time.
    `jacobian(times, weights, path)` is sparse, and about the weighted mean along the path. `pattern` has its places.
    An adaptive solver misses no jump or pulse if it restarts at the `stops`.
    `units` are typical sizes. The equations have one attractor at most unless some components are `nonlinear`.
    `jumps` are in the order of their times, each of which is among the edges and the stops.
    """

    seasons: Callable[[Array], Sequence[Any]]
    slope: Callable[[Any, Array], Array]
    jacobian: Callable[[Array, Array, Sampler], Any]
    pattern: Any
    units: Array
    edges: Array
    stops: Array
    nonlinear: Array
    jumps: Mapping[float, Jump]

    @property
    def period(self) -> float:
        return float(self.edges[-1])

    def after(self, t: float, x: Array) -> Array:
        """`x` after any jump at the edge `t`."""
        return self.jumps[t].after(x) if t in self.jumps else x

    def _components(self, connection: str) -> Parts:
        from scipy.sparse.csgraph import connected_components

        return Parts(connected_components(self.pattern, connection=connection)[1])

    @cached_property
    def blocks(self) -> Parts:
        """Sets that do not act on one another at all, as places do not without migration."""
        return self._components("weak")

    @cached_property
    def populations(self) -> Parts:
        """Sets whose members all act on one another, as the stages of a life cycle do."""
        return self._components("strong")

    def without(self, gone: Array) -> LongField:
        """The same equations, with the components `gone` held where they are."""
        from scipy.sparse import diags_array

        if not gone.any():
            return self
        kept = diags_array(1.0 * ~gone)
        return replace(
            self,
            slope=lambda season, x: np.where(gone, 0.0, self.slope(season, x)),
            jacobian=lambda times, weights, path: kept @ self.jacobian(times, weights, path) @ kept,
            nonlinear=self.nonlinear & ~gone,
            jumps={t: jump.without(gone) for t, jump in self.jumps.items()},
        )

    def wary_unless_positive(self) -> LongField:
        """For linear equations. If none takes from a component what it does not have, a positive orbit attracts.

        Any others, such as those of a fixed harvest, get all the checks of nonlinear ones.
        """
        times = (self.edges[:-1] + self.edges[1:]) / 2
        mean = self.jacobian(times, np.diff(self.edges) / self.period, lambda t: self.units[None]).tocoo()
        empty = np.zeros(len(self.units))
        harvested = any((self.slope(season, empty) < -np.sqrt(TRACE)).any() for season in self.seasons(times))
        harvested = harvested or any(
            jump.after(empty).min() < -np.sqrt(TRACE) or jump.jacobian(self.units).min() < -_EMPTIED
            for jump in self.jumps.values()
        )
        if harvested or (mean.data[mean.row != mean.col] < 0).any():
            return replace(self, nonlinear=np.ones(len(empty), dtype=bool))
        return self

    def unfed(self, candidates: Array, state: Array) -> Array:
        """Those of the `candidates` that nothing would refill from `state`, if they all were empty."""
        empty = candidates.copy()
        if not empty.any():
            return empty
        seasons = self.seasons((self.edges[:-1] + self.edges[1:]) / 2)
        before = None
        while empty.any() and empty.sum() != before:
            before = empty.sum()
            for season in seasons:
                # What a trace feeds is of the trace's own size, far below its root. NaN counts as fed.
                empty &= np.abs(self.slope(season, np.where(empty, TRACE, state))) < np.sqrt(TRACE)
            for jump in self.jumps.values():
                # One jump may fill a whole chain of cohorts, each from the one before.
                while (fed := empty & ~(np.abs(jump.after(np.where(empty, TRACE, state))) < np.sqrt(TRACE))).any():
                    empty &= ~fed
        return empty

    def closed(self) -> Array:
        """The components that have no immigrants, and whose population no jump empties."""
        closed, populations = self.unfed(np.ones(len(self.units), dtype=bool), self.units), self.populations
        for jump in self.jumps.values():
            closed &= populations.largest(np.abs(jump.after(self.units)) / self.units)[populations.labels] > _EMPTIED
        return closed

    def failure(self, sizes: Array, changes: Array) -> NoOrbit:
        """Why a search ends with nothing, from where it got to and its last relative `changes`."""
        grown = np.nan_to_num(np.abs(sizes) / self.units)
        if grown.max() > _GROWN:
            return NoOrbit("grows without bound", int(grown.argmax()))
        return NoOrbit(UNSETTLED, int(np.abs(changes).argmax()))


def implicit_step(jacobian: Any, length: float) -> Callable[[Array], Array]:
    """The change in a linearly implicit step of this `length`, as a function of the slope: (I / length - J)⁻¹.

    Unlike Newton's step it exists where totals are conserved, and it keeps them.
    """
    from scipy.sparse import eye_array
    from scipy.sparse.linalg import splu

    matrix = (eye_array(jacobian.shape[0]) / length - jacobian).tocsc()
    try:
        return splu(matrix).solve
    except RuntimeError:
        raise NoOrbit(UNSETTLED, int(np.abs(jacobian.diagonal()).argmax())) from None
