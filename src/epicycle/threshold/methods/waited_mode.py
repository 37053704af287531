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


def _solved(block: Delayed, edges: Array, u: float, shift: float) -> tuple[Array, Array, Dominant]:
    """The solution and its adjoint at the start of each cell, with the axes (cell, channel), in its gauge."""
    scheme = replace(refinement.scheme_on(block, edges, shift), all_cohorts=True)
    with np.errstate(all="ignore"):
        found = galerkin.recurrence(block, scheme, growth=False).dominant(u, np.zeros(len(edges) - 1))
    if found.log_radius == -math.inf:
        raise NoAnswerError("every line of infections comes to an end")
    return found.right[:, :: scheme.nodes + 1], found.left[:, :: scheme.nodes + 1], found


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
        logs = np.log(right[:, galerkin.total_channels(block)].sum(axis=1)) + found.gauge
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
        # Merging may have moved a time onto an edge that is a rounding error from it.
        cells = np.searchsorted(edges, times - mesh.THINNEST * pencil.period)
        logs = -found.gauge[cells] if adjoint else found.gauge[cells]
        units = np.exp(logs - logs.max())[:, None]
        if adjoint:
            return members, left[cells, : pencil.size] * units
        cases = right[cells][:, galerkin.total_channels(block)] * units
        # At a jump, the rate is the one just after it.
        gains = pencil.sample(times + 1e-14 * pencil.period) * pencil.scaled * cases[:, pencil.cols]
        return members, gains @ (pencil.rows[:, None] == np.arange(pencil.size))
