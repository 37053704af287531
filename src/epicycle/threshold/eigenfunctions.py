"""The season of new infections, and the reproductive value of a case (Bacaër and Gomes 2009, section 2)."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from epicycle.arrays import Array
from epicycle.errors import InputError, NoAnswerError
from epicycle.linear.kernel import Kernel
from epicycle.linear.system import Linear
from epicycle.model.calendar import Calendar
from epicycle.numerics import mesh
from epicycle.numerics.graphs import related
from epicycle.numerics.periodic import floquet
from epicycle.numerics.periodic.modes import edge_solutions
from epicycle.numerics.periodic.products import log_path
from epicycle.result import Result, Topic, keeps_warnings
from epicycle.threshold.methods import choice as methods
from epicycle.threshold.methods import discrete
from epicycle.threshold.methods.estimate import Estimate
from epicycle.threshold.problem import Problem, Subject, problem_of

_TOLERANCE = 1e-6


@dataclass(frozen=True, eq=False)
class _Curves(Result):
    """`values` by compartment at `times`. `error` bounds their absolute error."""

    _topic = Topic.LEVERS

    times: Array
    values: dict[str, Array]
    error: float
    _name: str = field(repr=False)
    _calendar: Calendar = field(repr=False)

    @property
    def peak_time(self) -> float:
        return float(self.times[np.sum(list(self.values.values()), axis=0).argmax()])

    def _json(self) -> Mapping[str, Any]:
        return {**super()._json(), "peak_time": self.peak_time}

    def _table(self) -> Mapping[str, Any]:
        return {"t": self.times, **self.values}


class InfectionSeason(_Curves):
    """The eigenfunction of the next-generation operator, scaled so that its total has the mean 1."""


class ReproductiveValue(_Curves):
    """The periodic solution of the adjoint equation, scaled so that its mean over compartments is 1."""


def _of_equations(linear: Linear, found: Estimate, adjoint: bool, times: Array, level: int) -> tuple[Array, Array]:
    (members, solution), pencil = found.detail, linear.pencil
    live = pencil.means != 0
    members = related(pencil.rows[live], pencil.cols[live], members, upstream=adjoint)
    block, u = pencil.block(members), 0.0 if adjoint else math.log(found.value)
    if linear.discrete:
        new, kept = discrete.matrices(block)
        with np.errstate(divide="ignore"):
            logs = np.log(new * math.exp(-u) + kept)
        path = log_path(logs[::-1].transpose(0, 2, 1), found.value)[::-1] if adjoint else log_path(logs, 0.0)
        path = np.exp(path - path.max())[:-1]
    else:
        edges = mesh.split(mesh.merge(np.append(times, pencil.period), solution.coarse.grid.edges), 1 << level)
        block, units = floquet.balanced(block, u)
        with np.errstate(all="ignore"):
            path = edge_solutions(floquet.grid(block, edges).at(u), units)[adjoint]
        path, block = path[np.searchsorted(edges, times - 1e-13 * pencil.period)], pencil.block(members)
    if not adjoint:
        inset = 0.0 if linear.discrete else 1e-14 * pencil.period
        gains = block.sample(times + inset) * block.scaled * path[:, block.cols]
        path = np.stack([gains[:, block.rows == row].sum(axis=1) for row in range(block.size)], axis=1)
    return members, path


def _of_kernel(kernel: Kernel, found: Estimate, adjoint: bool, times: Array, level: int) -> tuple[Array, Array]:
    from epicycle.numerics.periodic.perron import perron
    from epicycle.threshold.methods.collocation import MOST_UNKNOWNS

    (members, operator), live = found.detail, kernel.means > 0
    members = related(kernel.rows[live], kernel.cols[live], members, upstream=adjoint)
    edges = mesh.split(operator.edges[::2], 1 << level)
    if len(edges) * operator.degree * len(members) > MOST_UNKNOWNS * 1.01:
        raise NoAnswerError(f"the eigenfunction needs more than the limit of {MOST_UNKNOWNS:,} unknowns")
    operator = replace(operator, members=members, edges=edges, counted=np.ones(len(members), dtype=bool))
    vectors = perron(operator.matrix(found.value if adjoint else 0.0))
    weights = np.tile(mesh.quadrature(edges, operator.degree)[1], len(members))
    return members, operator.function(vectors.left / weights if adjoint else vectors.right)(times).clip(0)


def _curves(subject: Subject, adjoint: bool) -> tuple[Array, dict[str, Array], float, str, Calendar]:
    problem: Problem = problem_of(subject, 1e-8)
    if isinstance(problem, Kernel) and problem.backwards:
        raise InputError("an AgeSystem has no eigenfunctions here. Write it as a renewal model")
    method = methods.choose(problem, "auto", None)
    found = methods.growth_rate(problem, 1e-8) if adjoint else methods.reproduction_number(problem, method, None, 1e-8)
    if not adjoint and found.value == 0:
        raise NoAnswerError("R0 is 0, so new infections have no season")
    if found.tied:
        raise NoAnswerError("two separate parts of the model tie, so no single eigenfunction stands out")
    period, edges = problem.calendar.period, problem.edges if isinstance(problem, Kernel) else problem.pencil.edges
    short = np.flatnonzero(np.diff(edges) < period / 365)
    times = mesh.merge(np.linspace(0, period, 366), np.append(edges[short], edges[short + 1]))
    times = edges if methods.kind(problem) == "matrix" else times
    times, shares = times[:-1], np.diff(times) / period
    previous, error, values = None, np.inf, np.zeros(0)
    for level in range(4):
        try:
            if isinstance(problem, Kernel):
                members, path = _of_kernel(problem, found, adjoint, times, level)
            else:
                members, path = _of_equations(problem, found, adjoint, times, level)
        except NoAnswerError:
            if level < 2:
                raise
            break
        values = np.zeros((len(problem.names), len(times)))
        values[members] = path.T
        values /= (values @ shares).mean() if adjoint else (values @ shares).sum()
        error = np.inf if previous is None else 2 * float(np.abs(values - previous).max()) + 1e-8 * values.max()
        if error < _TOLERANCE * values.max():
            break
        previous = values
    if not math.isfinite(error):
        raise NoAnswerError("the eigenfunction spans more than floats can hold")
    shown = range(len(problem.names)) if adjoint else problem.receivers
    name = getattr(subject, "name", "Linear system")
    return times, {problem.names[index]: values[index] for index in shown}, error, name, problem.calendar


@keeps_warnings
def infection_season(model: Subject) -> InfectionSeason:
    """When in the period new infections fall, generation after generation: the v with Kv = R0 v."""
    return InfectionSeason(*_curves(model, adjoint=False))


@keeps_warnings
def reproductive_value(model: Subject) -> ReproductiveValue:
    """What one case adds to the epidemic in the long run, by date and compartment.

    It is the periodic w with -w' + r w = (F - V)ᵀ w, where r is the growth rate.
    """
    return ReproductiveValue(*_curves(model, adjoint=True))
