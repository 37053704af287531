"""The dominant solution of equations and of matrices, as curves through the period. Each class is a `Mode`."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from epicycle.arrays import Array
from epicycle.errors import InputError
from epicycle.numerics import mesh
from epicycle.numerics.graphs import related
from epicycle.numerics.periodic import floquet
from epicycle.numerics.periodic.modes import dominant_mode, edge_solutions
from epicycle.numerics.periodic.pencil import Pencil
from epicycle.numerics.periodic.products import log_path, log_sum

_MOST_ENTRIES = 30_000_000
"""A and B take 240 MB each at this size."""

_FEWEST_CELLS = 100
"""Enough for the curve of growth to look smooth."""

_JUST_AFTER = 1e-11
"""Of the period: too short for any rate to act, and long enough to be a cell."""


def matrices(pencil: Pencil) -> tuple[Array, Array]:
    """A and B at every step."""
    if pencil.period * pencil.size**2 > _MOST_ENTRIES:
        raise InputError(f"the steps times the square of the compartments are over the limit of {_MOST_ENTRIES:,}")
    values = pencil.sample(pencil.edges[:-1]).clip(0)
    return pencil.matrices(values, pencil.scaled), pencil.matrices(values, ~pencil.scaled)


def _reached(pencil: Pencil, members: Array, adjoint: bool) -> Array:
    """Infections spread downstream of the dominant part, and a case has a value if it is upstream of it."""
    live = pencil.means != 0
    return related(pencil.rows[live], pencil.cols[live], members, upstream=adjoint)


def new_infections(block: Pencil, entries: Array, cases: Array) -> Array:
    """F J, with the axes (time, compartment)."""
    gains = entries * block.scaled * cases[:, block.cols]
    return np.stack([gains[:, block.rows == row].sum(axis=1) for row in range(block.size)], axis=1)


def _past_jumps(block: Pencil, times: Array) -> Array:
    """`times`, with any that is the instant of a jump moved to just after it."""
    if block.jumps is None:
        return times
    delay = _JUST_AFTER * block.period
    instants = np.append(block.jumps.times, block.jumps.times[-1] - block.period)
    return times + delay * (np.abs(times[:, None] - instants) < delay / 2).any(axis=1)


@dataclass(frozen=True, eq=False)
class FloquetMode:
    """Floquet's `solution` for the compartments `members` of `pencil`."""

    pencil: Pencil
    members: Array
    solution: floquet.Solution

    def growth_by_time(self, rate: float) -> tuple[Array, Array]:
        grid, units = self.solution.fine.grid, self.solution.units
        block = grid.pencil
        steps = floquet.grid(block, mesh.limit_width(grid.edges, self.pencil.period / _FEWEST_CELLS)).at(0.0)
        mode = dominant_mode(steps, units)
        times, cases = mode.times.ravel(), mode.right.reshape(-1, block.size)
        gains = block.sample(times) * (cases / units)[:, block.cols] * units[block.rows]
        return times, gains.sum(axis=1) / cases.sum(axis=1)

    def eigenfunction(self, value: float, times: Array, level: int, *, adjoint: bool) -> tuple[Array, Array]:
        period, members = self.pencil.period, _reached(self.pencil, self.members, adjoint)
        block = self.pencil.block(members)
        log_scale = 0.0 if adjoint else math.log(value)
        times = _past_jumps(block, times)
        edges = mesh.split(mesh.merge(self.solution.coarse.grid.edges, times), 1 << level)
        balanced, units = floquet.balanced(block, log_scale)
        with np.errstate(all="ignore"):
            path = edge_solutions(floquet.grid(balanced, edges).at(log_scale), units)[adjoint]
        at_times = path[mesh.nearest(edges, times)]
        if adjoint:
            return members, at_times
        # Where a rate jumps, it is the one just after.
        found = new_infections(block, block.sample(times + 1e-13 * period), at_times)
        if block.jumps is None:
            return members, found
        before = path[mesh.nearest(edges, block.jumps.times)]
        return members, np.vstack([found, new_infections(block, block.jumps.values, before) / period])


@dataclass(frozen=True, eq=False)
class SteppedMode:
    """The compartments `members` of `pencil`, in discrete time. Paths are exact, and kept as logarithms."""

    pencil: Pencil
    members: Array

    def growth_by_time(self, rate: float) -> tuple[Array, Array]:
        new, kept = matrices(self.pencil.block(self.members))
        path = log_path(np.log(new + kept), rate)
        return self.pencil.edges[:-1], np.diff(log_sum(path, axis=1)) + rate

    def eigenfunction(self, value: float, times: Array, level: int, *, adjoint: bool) -> tuple[Array, Array]:
        members = _reached(self.pencil, self.members, adjoint)
        block = self.pencil.block(members)
        new, kept = matrices(block)
        log_scale = 0.0 if adjoint else math.log(value)
        with np.errstate(divide="ignore"):
            logs = np.log(new * math.exp(-log_scale) + kept)
        # The adjoint runs backwards in time, through the transposed matrices.
        path = log_path(logs[::-1].transpose(0, 2, 1), value)[::-1] if adjoint else log_path(logs, 0.0)
        path = np.exp(path - path.max())[:-1]
        return members, path if adjoint else new_infections(block, block.sample(times), path)
