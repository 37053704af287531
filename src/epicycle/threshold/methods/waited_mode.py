"""The dominant solution of a model with fixed stages, as curves through the period. It is a `Mode`."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from epicycle.arrays import Array
from epicycle.errors import NoAnswerError
from epicycle.linear.curves import DAYS
from epicycle.numerics import mesh
from epicycle.numerics.graphs import related
from epicycle.numerics.periodic.delayed import galerkin, refinement
from epicycle.numerics.periodic.delayed.recurrence import Dominant
from epicycle.numerics.periodic.delayed.system import Delayed
from epicycle.threshold.methods.modes import new_infections


def _solved(block: Delayed, edges: Array, u: float, shift: float) -> tuple[Array, Array, Dominant]:
    """The solution and its adjoint with the axes (cell, channel, slot), in the gauge of the third result."""
    scheme = replace(refinement.scheme_on(block, edges, shift), all_cohorts=True)
    with np.errstate(all="ignore"):
        found = galerkin.recurrence(block, scheme, growth=False).dominant(u, np.zeros(len(edges) - 1))
    if found.log_radius == -math.inf:
        raise NoAnswerError("every line of infections comes to an end")
    shape = (len(edges) - 1, -1, scheme.nodes + 1)
    return found.right.reshape(shape), found.left.reshape(shape), found


@dataclass(frozen=True, eq=False)
class WaitedMode:
    """The compartments `members` of `system` decide, and `edges` are a mesh that follows their solution."""

    system: Delayed
    members: Array
    edges: Array

    def growth_by_time(self, rate: float) -> tuple[Array, Array]:
        block = self.system.block(self.members)
        edges = mesh.limit_width(self.edges, self.edges[-1] / DAYS)
        right, _, found = _solved(block, edges, 0.0, rate)
        logs = np.log(right[:, galerkin.total_channels(block), 0].sum(axis=1)) + found.gauge
        growth = rate + np.diff(logs, append=logs[0] + found.log_radius) / np.diff(edges)
        # The curve is that between the pulses, and a thin cell shows only rounding.
        shown = ~np.isin(edges[1:], block.jump_times) & (np.diff(edges) > self.edges[-1] / DAYS**2)
        return ((edges[:-1] + edges[1:]) / 2)[shown], growth[shown]

    def eigenfunction(self, value: float, times: Array, level: int, *, adjoint: bool) -> tuple[Array, Array]:
        """The reproductive value in a fixed stage is that of a case at its beginning."""
        whole = self.system.pencil
        members = related(whole.rows, whole.cols, self.members, upstream=adjoint)
        block = self.system.block(members)
        pencil = block.pencil
        edges = mesh.merge(mesh.merge(self.edges, refinement.echoes(block)), times)
        edges = mesh.split(edges, 1 << level)
        right, left, found = _solved(block, edges, *((0.0, value) if adjoint else (math.log(value), 0.0)))
        cells = mesh.nearest(edges, times)
        if adjoint:
            return members, left[cells, : pencil.size, 0] * np.exp(found.gauge.min() - found.gauge[cells, None])
        cases = right[:, galerkin.total_channels(block)] * np.exp(found.gauge - found.gauge.max())[:, None, None]
        # Where a rate jumps, it is the one just after.
        infections = new_infections(pencil, pencil.sample(times + 1e-13 * pencil.period), cases[cells, :, 0])
        if pencil.jumps is None:
            return members, infections
        before = galerkin.at_ends(cases[mesh.nearest(edges, pencil.jumps.times) - 1])
        return members, np.vstack([infections, new_infections(pencil, pencil.jumps.values, before) / pencil.period])
