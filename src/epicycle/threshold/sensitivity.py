"""What matters, and when: the elasticity of R0, or of a type number, to every parameter."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from epicycle.arrays import Array
from epicycle.errors import EpicycleError, InputError, NoAnswerError, by_interface
from epicycle.linear.plan import plan_of
from epicycle.model.inner import InnerModel, inner
from epicycle.model.model import Model
from epicycle.numerics import mesh
from epicycle.numerics.periodic import floquet
from epicycle.result import Result, Topic, keeps_warnings
from epicycle.threshold.adjoint import Adjoint, Elasticities
from epicycle.threshold.methods.modes import FloquetMode
from epicycle.threshold.numbers import Types, number_of
from epicycle.threshold.problem import orbit_tolerance, problem_of, type_indices

_TOLERANCE = 1e-6
"""The absolute error aimed at in an elasticity, which is printed to six decimals."""

_NEGLIGIBLE = 5e-7
"""A smaller elasticity would be printed as 0."""

_STEP = 4e-4
"""The widest difference in log p. Its cube, the error after extrapolation, is below the noise over the step."""

_DIFFERENCE_RTOL = 1e-10
_DIFFERENCE_NOISE = 1e-11
"""The tolerance of each number that is differenced, and the noise that is left in it. The noise is empirical."""


@dataclass(frozen=True, eq=False)
class Sensitivity(Result):
    """An elasticity is the percentage by which `value` rises when a parameter rises by 1%.

    `by_time` spreads it over `times`: changing the parameter for a short while has that effect per
    unit of time. An elasticity that does not exist is None, and `reasons` says why.
    """

    _topic = Topic.LEVERS

    value: float
    types: tuple[str, ...] | None
    elasticities: dict[str, float | None]
    errors: dict[str, float | None]
    times: Array
    by_time: dict[str, Array]
    reasons: dict[str, str]
    _model: InnerModel = field(repr=False)

    @property
    def peak_times(self) -> dict[str, float]:
        """When a change in each parameter matters most."""
        return {name: float(self.times[np.abs(curve).argmax()]) for name, curve in self.by_time.items()}

    @cached_property
    def _ranked(self) -> dict[str, float]:
        """The elasticities that can be told from 0, the strongest first."""
        clear = [
            (name, value)
            for name, value in self.elasticities.items()
            if value is not None and abs(value) > max(self.errors[name] or 0.0, _NEGLIGIBLE)
        ]
        return dict(sorted(clear, key=lambda item: -abs(item[1])))

    def _json(self) -> Mapping[str, Any]:
        return {**super()._json(), "peak_times": self.peak_times}

    def _table(self) -> Mapping[str, Any]:
        names = list(self.elasticities)
        columns: dict[str, Mapping[str, Any]] = {
            "elasticity": self.elasticities,
            "error": self.errors,
            "peak_time": self.peak_times,
        }
        return {"parameter": names} | {key: [column.get(name) for name in names] for key, column in columns.items()}


def _by_adjoint(model: InnerModel, mode: FloquetMode, value: float) -> tuple[Elasticities, Array]:
    plan, solution = plan_of(model.structure), mode.solution
    state = plan.demography.solve(model, orbit_tolerance(1e-8), explain=True)
    adjoint, steps = Adjoint(model, plan, state, mode.pencil, mode.members, value), solution.fine
    with np.errstate(all="ignore"):
        rough, fine = (adjoint.on(each, solution.units) for each in (solution.coarse, steps))
        while True:
            errors = 4 * np.abs(fine.totals - rough.totals) + 1e-8 * (
                np.abs(fine.totals) + np.abs(fine.density).any(axis=1)
            )
            if not (errors > _TOLERANCE).any() or len(steps.grid.edges) > 8 * len(solution.fine.grid.edges) - 16:
                return fine, errors + adjoint.inherited(steps, solution.units, fine)
            steps = floquet.grid(steps.grid.pencil, mesh.split(steps.grid.edges, 2)).at(solution.value)
            rough, fine = fine, adjoint.on(steps, solution.units)


def _by_differences(log_number: Callable[[float], float], noise: float) -> tuple[float, float]:
    """The slope at 0 of `log_number` and its error, from extrapolated differences on whichever sides exist."""
    centre = log_number(0.0)
    sides = []
    failure = ""
    for step in (_STEP, -_STEP):
        try:
            far, middle, near = ((log_number(h) - centre) / h for h in (step, step / 2, step / 4))
        except EpicycleError as error:
            failure = str(error).splitlines()[0]
            continue
        if math.isnan(far + middle + near):
            failure = "the reproduction number falls to 0"
            continue
        # Richardson's extrapolation of three one-sided differences. Its distance from that of two is the error.
        slope = (8 * near - 6 * middle + far) / 3
        sides.append((slope, abs(slope - (2 * near - middle)) + 40 * noise / abs(step)))
    if not sides:
        raise NoAnswerError(f"any change in it is refused: {failure}")
    (first, one), (last, other) = sides[0], sides[-1]
    if abs(first - last) > 10 * (one + other) + 1e-4 * abs(first):
        raise NoAnswerError(f"there is no derivative: the elasticity is {first:.4g} upwards and {last:.4g} downwards")
    return (first + last) / 2, max(one, other, abs(first - last))


def _differenced(model: InnerModel, name: str, indices: list[int] | None) -> tuple[float, float]:
    """The elasticity to the parameter `name`, and its error, by finite differences."""
    if model.parameters[name] == 0:
        return 0.0, 0.0

    def log_number(shift: float) -> float:
        changed = model.varied({name: model.parameters[name] * math.exp(shift)})
        problem = problem_of(changed, _DIFFERENCE_RTOL, quiet=True)
        value = number_of(changed, problem, indices, rtol=_DIFFERENCE_RTOL).value
        return math.log(value) if value else math.nan

    with np.errstate(all="ignore"):
        return _by_differences(log_number, _DIFFERENCE_NOISE)


@keeps_warnings
def sensitivity(model: Model, types: Types | None = None) -> Sensitivity:
    """d log R0 / d log p for every parameter p, or the same for the type number of `types`.

    Parameters defined from p follow it, and so does the disease-free orbit. Models of flows use the
    adjoint. A parameter that moves a jump or the period, and the other kinds, use finite differences.

    Args:
        `model`: a model with parameters.
        `types`: infected compartments, as for `type_number`, or None for R0.

    Returns:
        A Sensitivity, with `elasticities` and `errors` by parameter, and `by_time` for when each matters.

    >>> round(ec.sensitivity(ec.load("sir-seasonal")).elasticities["ratio"], 4)
    1.0
    """
    model = inner(model)
    if not model.parameters:
        raise InputError("the model has no [parameters], so there is nothing to vary")
    problem = problem_of(model, 1e-8)
    indices = None if types is None else type_indices(problem, types)
    found = number_of(model, problem, indices)
    names = list(model.parameters)
    if found.value == 0:
        raise NoAnswerError("the reproduction number is 0, so it has no elasticities")
    if found.tied:
        raise NoAnswerError(
            f"two strains or separate cycles tie at {found.value:.8g}, so there is no derivative: R0 follows whichever "
            "a change favours. Move one of them a little with "
            + by_interface(python="with_parameters", command="--set")
        )
    totals = np.full(len(names), np.nan)
    errors = np.zeros(len(names))
    times = np.zeros(0)
    by_time = {}
    if isinstance(found.mode, FloquetMode):
        adjoint, errors = _by_adjoint(model, found.mode, found.value)
        totals, times = adjoint.totals, adjoint.times
        by_time = {
            n: d for n, d, total in zip(names, adjoint.density, totals, strict=True) if d.any() and math.isfinite(total)
        }
    reasons = {}
    for index in np.flatnonzero(np.isnan(totals)):
        name = names[index]
        try:
            totals[index], errors[index] = _differenced(model, name, indices)
        except NoAnswerError as error:
            reasons[f"elasticities.{name}"] = str(error)
    known = np.isfinite(totals)
    elasticities, bounds = (
        {n: float(v) if ok else None for n, v, ok in zip(names, each, known, strict=True)} for each in (totals, errors)
    )
    chosen = None if indices is None else tuple(problem.names[index] for index in indices)
    return Sensitivity(
        value=found.value,
        types=chosen,
        elasticities=elasticities,
        errors=bounds,
        times=times,
        by_time=by_time,
        reasons=reasons,
        _model=model,
    )
