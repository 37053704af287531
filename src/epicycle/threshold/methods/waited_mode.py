"""The dominant solution of a model with fixed stages, as curves through the period. It is a `Mode`."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from epicycle.arrays import Array
from epicycle.errors import NoAnswerError
from epicycle.linear.curves import DAYS
from epicycle.numerics import mesh
from epicycle.numerics.graphs import related
from epicycle.numerics.periodic.delayed import frozen, galerkin, refinement
from epicycle.numerics.periodic.delayed.system import Delayed
from epicycle.threshold.methods.modes import new_infections


class _Path(NamedTuple):
    """A solution over exp(rate t) and its adjoint, with the axes (cell, unknown). `ends` are before any jump.

    They are times and over exp(`units`), which has a value for each cell.
    """

    edges: Array
    starts: Array
    ends: Array
    worths: Array
    units: Array


def _solved(block: Delayed, edges: Array, u: float, rate: float, level: int = 0) -> _Path:
    with np.errstate(all="ignore"):
        edges, shifts = frozen.following(block, edges, u, rate, fast=frozen.is_fast(block, edges, u, rate))
        edges, shifts = mesh.split(edges, 1 << level), shifts.repeat(1 << level)
        scheme = replace(refinement.scheme_on(block, edges, shifts), all_cohorts=True)
        found = galerkin.recurrence(block, scheme, growth=False).dominant(u, np.zeros(len(shifts)))
    if found.log_radius == -math.inf:
        raise NoAnswerError("every line of infections comes to an end")
    shape = (len(shifts), -1, scheme.nodes + 1)
    cases = found.right.reshape(shape)[:, galerkin.total_channels(block)]
    return _Path(
        edges=edges,
        starts=cases[..., 0],
        ends=galerkin.at_ends(cases) * np.exp((shifts - rate) * np.diff(edges))[:, None],
        worths=found.left.reshape(shape)[:, : block.pencil.size, 0],
        units=found.gauge + scheme.taken_out(edges[:-1]) - rate * edges[:-1],
    )


@dataclass(frozen=True, eq=False)
class WaitedMode:
    """The compartments `members` of `system` decide, and `edges` are a mesh that follows their solution."""

    system: Delayed
    members: Array
    edges: Array

    def growth_by_time(self, rate: float) -> tuple[Array, Array]:
        block = self.system.block(self.members)
        path = _solved(block, mesh.limit_width(self.edges, self.edges[-1] / DAYS), 0.0, rate)
        widths = np.diff(path.edges)
        with np.errstate(all="ignore"):
            growth = rate + np.log(path.ends.sum(axis=1) / path.starts.sum(axis=1)) / widths
        # A thin cell shows only rounding.
        shown = widths > self.edges[-1] / DAYS**2
        return (path.edges[:-1] + widths / 2)[shown], growth[shown]

    def eigenfunction(self, value: float, times: Array, level: int, *, adjoint: bool) -> tuple[Array, Array]:
        """The reproductive value in a fixed stage is that of a case at its beginning."""
        whole = self.system.pencil
        members = related(whole.rows, whole.cols, self.members, upstream=adjoint)
        block = self.system.block(members)
        pencil = block.pencil
        edges = mesh.merge(mesh.merge(self.edges, refinement.echoes(block)), times)
        u, rate = (0.0, value) if adjoint else (math.log(value), 0.0)
        path = _solved(block, edges, u, rate, level)
        cells = mesh.nearest(path.edges, times)
        if adjoint:
            return members, (path.worths * np.exp(path.units.min() - path.units)[:, None])[cells]
        units = np.exp(path.units - path.units.max())[:, None]
        # Where a rate jumps, it is the one just after.
        infections = new_infections(pencil, pencil.sample(times + 1e-13 * pencil.period), (path.starts * units)[cells])
        if pencil.jumps is None:
            return members, infections
        before = (path.ends * units)[mesh.nearest(path.edges, pencil.jumps.times) - 1]
        return members, np.vstack([infections, new_infections(pencil, pencil.jumps.values, before) / pencil.period])
