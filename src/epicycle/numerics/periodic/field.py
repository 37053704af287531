"""The equations x' = f(t, x) whose orbit is sought, and the changes of variables that the search uses."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from epicycle.arrays import Array
from epicycle.errors import NoAnswerError
from epicycle.numerics.periodic.conservation import free_moves, independent
from epicycle.numerics.periodic.impulses import Impulses

TRACE = 1e-100
"""Stands for 0 where a rate may hold 0/0. Its square and cube are still floats."""
DEEPEST = 1e-40
"""A component is followed in relative terms down to this share of its peak, and further only as a logarithm."""
_LOG_RANGE = (-700.0, 100.0)
"""A trial step may land anywhere. Within this range the slope there stays finite, so the step is merely rejected."""

UNSETTLED = "does not settle into a cycle of one period"
BELOW_ZERO = "goes below zero"


class NoOrbit(NoAnswerError):
    """The state does not settle. `component` is the one most to blame."""

    def __init__(self, reason: str, component: int = 0) -> None:
        super().__init__(reason)
        self.component = component


def peaks(values: Array) -> Array:
    """The largest size of each component, for values with the axes (cell, node, component)."""
    return np.abs(values).max(axis=(0, 1))


@dataclass(frozen=True, eq=False)
class Field:
    """x' = f(t, x), in units where x starts near 1. It is smooth in t between `edges`, which span a period.

    `slope` and `jacobian` take arrays of times and states. `point_slope` is f again for the second
    integrator: at one time, from code of its own, and for x × `units`.
    That integrator misses no jump or pulse if it restarts at the `stops`.
    The rows of `laws` are orthonormal, and each has a constant product with x.
    `nonlinear` marks the components in which f is not linear, and `logarithmic` those that stand for log x.
    The times of any `impulses` are among both the edges and the stops.
    """

    slope: Callable[[Array, Array], Array]
    jacobian: Callable[[Array, Array], Array]
    point_slope: Callable[[float, Array], Any]
    units: Array
    laws: Array
    edges: Array
    stops: Array
    autonomous: bool
    nonlinear: Array
    logarithmic: Array
    impulses: Impulses | None = None

    @property
    def period(self) -> float:
        return float(self.edges[-1])

    @cached_property
    def moves(self) -> Array:
        """Orthonormal columns that span the changes which the laws allow."""
        return free_moves(self.laws)

    def lawful(self, state: Array, like: Array) -> Array:
        """The nearest state to `state` that has the conserved totals of `like`."""
        return state + self.laws.T @ (self.laws @ (like - state))

    def next_start(self, end: Array) -> Array:
        """Where a period starts if the one before comes to `end`, which an impulse may follow."""
        return self.impulses.at(self.period, end) if self.impulses else end

    def require_possible(self, edges: Array, values: Array) -> None:
        """Let an impulse tell of its own fault on a path with the axes (cell, node, component)."""
        if self.impulses:
            self.impulses.require_possible(self.impulses.every, values[self.impulses.cells(edges), -1])

    def scales(self, values: Array) -> Array:
        """What an error is measured against: each component's own size in each cell."""
        own = np.abs(values).max(axis=1, keepdims=True) + DEEPEST * peaks(values) + np.finfo(float).tiny
        return np.where(self.logarithmic, 1.0, own)

    def plain(self, values: Array) -> Array:
        """x itself, where `values` hold some logarithms."""
        return np.exp(values, out=np.array(values), where=self.logarithmic)

    def in_logarithms(self, chosen: Array) -> Field:
        """With log x for the `chosen`, in which a trough of many orders of magnitude is as smooth as any season."""

        def stretch(z: Array) -> tuple[Array, Array]:
            """x, and dx/dz."""
            x = np.exp(z, out=np.array(z), where=chosen)
            return x, np.where(chosen, x, 1.0)

        def slope(t: Array, z: Array) -> Array:
            x, factor = stretch(z)
            return self.slope(t, x) / factor

        def jacobian(t: Array, z: Array) -> Array:
            x, factor = stretch(z)
            # z' = f / x, so the quotient rule takes f / x off the diagonal of each logarithm.
            own_growth = self.slope(t, x)[..., None] * np.diag(chosen)
            return (self.jacobian(t, x) * factor[..., None, :] - own_growth) / factor[..., None]

        def point_slope(t: float, z: Array) -> Array:
            x, factor = stretch(np.where(chosen, z.clip(*_LOG_RANGE), z))
            return self.point_slope(t, x * self.units) / (factor * self.units)

        return replace(
            self,
            slope=slope,
            jacobian=jacobian,
            point_slope=point_slope,
            units=np.ones(len(chosen)),
            logarithmic=chosen,
            impulses=self.impulses and self.impulses.in_logarithms(chosen),
        )

    def only(self, kept: Array) -> Field:
        """The equations of the `kept` components, when the others are empty."""
        if kept.all():
            return self

        def whole(x: Array) -> Array:
            state = np.full((*x.shape[:-1], len(kept)), TRACE)
            state[..., kept] = x
            return state

        return replace(
            self,
            slope=lambda t, x: self.slope(t, whole(x))[..., kept],
            jacobian=lambda t, x: self.jacobian(t, whole(x))[..., kept, :][..., kept],
            point_slope=lambda t, x: np.asarray(self.point_slope(t, whole(x)))[kept],
            units=self.units[kept],
            laws=independent(self.laws[:, kept]),
            nonlinear=self.nonlinear[kept],
            logarithmic=self.logarithmic[kept],
            impulses=self.impulses and self.impulses.only(kept, whole),
        )

    def unfed(self, candidates: Array, times: Array, values: Array) -> Array:
        """Those of the `candidates` that nothing would refill, along the path `values`, if they all were empty."""
        empty = candidates.copy()
        while empty.any():
            emptied = np.where(empty, TRACE, values)
            inflow = np.abs(self.slope(times, emptied)).reshape(-1, len(empty)).max(axis=0)
            if self.impulses:
                before = emptied[np.searchsorted(times[:, 0], self.impulses.times) - 1, -1]
                inflow += np.abs(self.impulses.after(self.impulses.every, before)).max(axis=0)
            # What a trace feeds is of the trace's own size, far below its root. NaN counts as fed.
            fed = empty & ~(inflow < np.sqrt(TRACE))
            if not fed.any():
                break
            empty &= ~fed
        return empty
