"""The dominant Floquet solution and its adjoint, through the period."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from epicycle.numerics import radau
from epicycle.numerics.arrays import Array
from epicycle.numerics.steps import Steps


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
