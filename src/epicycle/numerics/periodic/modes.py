"""The dominant Floquet solution and its adjoint, through the period."""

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
    """Every array has the axes (cell, node), and then the component."""
    with np.errstate(all="ignore"):
        right, left = steps.vectors()
        stages = steps.stages(right[:-1])
        gains = (left[1:] * stages[:, -1]).sum(axis=1)
        adjoint = steps.adjoint_stages(left[1:]) / gains[:, None, None]
        growth = steps.log_scales + np.log(gains / (left[1:] * right[1:]).sum(axis=1))
        log_size = (np.cumsum(growth) - growth)[:, None] + steps.shifts @ radau.MATRIX.T
    weights = steps.grid.widths[:, None] * radau.WEIGHTS
    return Mode(steps.grid.times, weights, stages * units, adjoint / units, log_size)


def edge_solutions(steps: Steps, units: Array) -> tuple[Array, Array]:
    """The periodic right and left solutions at every edge, with the mean growth taken out, each at most 1."""
    with np.errstate(all="ignore"):
        right, left = steps.vectors()
        trend = steps.log_scales - steps.log_radius * steps.grid.widths / steps.grid.edges[-1]
        overlaps = (left * right).sum(axis=1)
        growth = trend + np.log((left[1:] * steps.advance(right[:-1])).sum(axis=1) / overlaps[1:])
        log_size = np.concatenate([[0.0], np.cumsum(growth)])[:, None]
        logs = np.log(np.abs(right) * units) + log_size, np.log(np.abs(left) / units / overlaps[:, None]) - log_size
        return np.exp(logs[0] - logs[0].max()), np.exp(logs[1] - logs[1].max())
