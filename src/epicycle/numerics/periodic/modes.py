"""The dominant Floquet solution and its adjoint, through the period.

The steps give only directions, as a solution can span more orders of magnitude than floats hold.
Its size is rebuilt here, as a logarithm, from the growth in each cell. `units` undoes the balancing.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from epicycle.arrays import Array
from epicycle.numerics.periodic import radau
from epicycle.numerics.periodic.steps import Steps


@dataclass(frozen=True, eq=False)
class Mode:
    """Values at quadrature nodes. The solution is right × exp(log_size), and left · right = 1."""

    times: Array
    weights: Array
    right: Array
    left: Array
    log_size: Array


def dominant_mode(steps: Steps, units: Array) -> Mode:
    """The mode at the Radau nodes. Every array has the axes (cell, node), and then the component."""
    with np.errstate(all="ignore"):
        right, left = steps.vectors()
        stages = steps.stages(right[:-1])
        # left · right is constant along true solutions, so dividing by its value at a cell's end makes it 1.
        gains = (left[1:] * stages[:, -1]).sum(axis=1)
        adjoint = steps.adjoint_stages(left[1:]) / gains[:, None, None]
        growth = steps.log_scales + np.log(gains / (left[1:] * right[1:]).sum(axis=1))
        at_cell_start = np.cumsum(growth) - growth
        # Within a cell, add the integral of the shift up to each node.
        log_size = at_cell_start[:, None] + steps.shifts @ radau.MATRIX.T
    weights = steps.grid.widths[:, None] * radau.WEIGHTS
    return Mode(times=steps.grid.times, weights=weights, right=stages * units, left=adjoint / units, log_size=log_size)


def at_jumps(steps: Steps, units: Array, times: Array) -> tuple[Array, Array]:
    """The right solution just before each of `times` and the left one just after, with left · jump · right = 1."""
    before, after = np.empty((2, len(times), len(units)))
    with np.errstate(all="ignore"):
        for place, cell in enumerate(steps.grid.cells_after(times).tolist()):
            right, left = steps.vectors()
            before[place] = right[cell]
            after[place] = steps.carried_back(cell, left[cell + 1])
            after[place] /= after[place] @ (steps.jumps[cell] @ right[cell] if cell in steps.jumps else right[cell])
    return before * units, after / units


def edge_solutions(steps: Steps, units: Array) -> tuple[Array, Array]:
    """The periodic right and left solutions at every edge, before any jump, less the mean growth, each at most 1."""
    with np.errstate(all="ignore"):
        right, left = steps.vectors()
        trend = steps.log_scales - steps.log_radius * steps.grid.widths / steps.grid.edges[-1]
        overlaps = (left * right).sum(axis=1)
        growth = trend + np.log((left[1:] * steps.advance(right[:-1])).sum(axis=1) / overlaps[1:])
        log_size = np.concatenate([[0.0], np.cumsum(growth)])[:, None]
        log_right = np.log(np.abs(right) * units) + log_size
        # The left solution shrinks as the right one grows, which keeps their product constant.
        log_left = np.log(np.abs(left) / units / overlaps[:, None]) - log_size
        return np.exp(log_right - log_right.max()), np.exp(log_left - log_left.max())
