"""A few cases through the period: how well they transmit, and when they grow."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from epicycle.numerics import floquet, mesh
from epicycle.numerics.arrays import Array
from epicycle.numerics.modes import dominant_mode
from epicycle.threshold import methods
from epicycle.threshold.problem import Problem


@dataclass(frozen=True, eq=False)
class Season:
    """`transmission` is each receiver's row sum of F over its mean. `growth` is per unit of time."""

    times: Array
    transmission: dict[str, Array]
    growth: Array


def season(problem: Problem) -> Season:
    pencil = problem.pencil
    _, solution = methods.growth_rate(problem, 1e-6).detail
    block = solution.fine.grid.pencil
    with np.errstate(all="ignore"):
        steps = floquet.grid(block, mesh.limit_width(solution.fine.grid.edges, pencil.period / 100)).at(0.0)
        mode = dominant_mode(steps, solution.units)
        times, cases = mode.times.ravel(), mode.right.reshape(-1, block.size)
        gains = block.sample(times) * (cases / solution.units)[:, block.cols] * solution.units[block.rows]
        growth = gains.sum(axis=1) / cases.sum(axis=1)
    values, transmission = pencil.sample(times), {}
    for row in problem.receivers:
        entries = pencil.scaled & (pencil.rows == row)
        if mean := pencil.means[entries].sum():
            transmission[problem.names[row]] = values[:, entries].sum(axis=1) / mean
    return Season(times, transmission, growth)
