"""A few cases through the period: how well they transmit, and when they grow."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from epicycle.arrays import Array
from epicycle.errors import InputError, NoAnswerError
from epicycle.linear.kernel import Folded, Kernel
from epicycle.linear.system import Linear
from epicycle.numerics import mesh
from epicycle.numerics.periodic import floquet
from epicycle.numerics.periodic.modes import dominant_mode
from epicycle.numerics.periodic.products import log_path, log_sum
from epicycle.threshold.methods import choice as methods
from epicycle.threshold.methods.discrete import matrices
from epicycle.threshold.problem import Problem


@dataclass(frozen=True, eq=False)
class Season:
    """`transmission` is each receiver's row sum of F over its mean. `growth` is per unit of time."""

    times: Array
    transmission: dict[str, Array]
    growth: Array


def _growth(linear: Linear) -> tuple[Array, Array]:
    """The growth of all the cases in the fastest growing part, once they have settled into their season."""
    pencil, found = linear.pencil, methods.growth_rate(linear, 1e-6)
    members, solution = found.detail
    if linear.discrete:
        path = log_path(np.log(np.add(*matrices(pencil.block(members)))), found.value)
        return pencil.edges[:-1], np.diff(log_sum(path, axis=1)) + found.value
    block = solution.fine.grid.pencil
    steps = floquet.grid(block, mesh.limit_width(solution.fine.grid.edges, pencil.period / 100)).at(0.0)
    mode = dominant_mode(steps, solution.units)
    times, cases = mode.times.ravel(), mode.right.reshape(-1, block.size)
    gains = block.sample(times) * (cases / solution.units)[:, block.cols] * solution.units[block.rows]
    return times, gains.sum(axis=1) / cases.sum(axis=1)


def _growth_of_incidence(kernel: Kernel) -> tuple[Array, Array]:
    from epicycle.numerics.periodic.perron import perron

    found, times = methods.growth_rate(kernel, 1e-5), np.linspace(0, kernel.period, 366)
    operator = found.detail[1]
    incidence = operator.function(perron(operator.matrix(found.value)).right)(times).sum(axis=1)
    return (times[1:] + times[:-1]) / 2, np.diff(np.log(incidence)) / np.diff(times) + found.value


def season(problem: Problem) -> Season:
    """`growth` is NaN where there is none."""
    if isinstance(problem, Kernel) and problem.backwards:
        raise InputError("an AgeSystem has no plot. Write it as a renewal model")
    with np.errstate(all="ignore"):
        try:
            times, growth = _growth_of_incidence(problem) if isinstance(problem, Kernel) else _growth(problem)
        except NoAnswerError:
            times = np.arange(365) * problem.calendar.period / 365
            growth = np.full(len(times), np.nan)
    entries = problem if isinstance(problem, Kernel) else problem.pencil
    values = Folded(entries, entries.ages(0.0)).masses(times) if isinstance(entries, Kernel) else entries.sample(times)
    transmission = {}
    for row in problem.receivers:
        chosen = entries.scaled & (entries.rows == row)
        if mean := entries.means[chosen].sum():
            transmission[problem.names[row]] = values[:, chosen].sum(axis=1) / mean
    return Season(times, transmission, np.where(np.isfinite(growth), growth, np.nan))
