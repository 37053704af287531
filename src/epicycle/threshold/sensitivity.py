"""What matters, and when: the elasticity of R0, or of a type number, to every parameter.

For equations, one solution of the adjoint gives all of them (`adjoint`). A parameter that the adjoint cannot serve,
and every parameter of a matrix model or a kernel, is changed a little and the number computed again.
"""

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
from epicycle.threshold.methods.estimate import Estimate
from epicycle.threshold.methods.modes import FloquetMode
from epicycle.threshold.numbers import Types, number_of
from epicycle.threshold.problem import DEFAULT_RTOL, orbit_tolerance, problem_of, type_indices

_TOLERANCE = 1e-6
"""The absolute error aimed at in an elasticity, which is printed to six decimals."""

_NEGLIGIBLE = 5e-7
"""A smaller elasticity would be printed as 0."""

_MOST_HALVINGS = 3
"""The mesh that gave R0 is halved at most this often for the adjoint. Empirical."""

_MESH_SAFETY = 4
"""The error from the mesh is taken as this many times the change that halving it made. Empirical."""

_STEP = 4e-4
"""The widest difference in log p. Its cube, the error after extrapolation, is below the noise over the step."""

_DIFFERENCE_RTOL = 1e-10
_DIFFERENCE_NOISE = 1e-11
"""The tolerance of each number that is differenced, and the noise that is left in it. The noise is empirical."""

_NOISE_GAIN = 40
"""The extrapolated slope weighs its four values by 32, 12, 1 and 21 over three steps: 22 in all. This has a margin."""

_KINK_ERRORS = 10
_KINK_SHARE = 1e-4
"""Two one-sided slopes show a kink if they differ by this many of their errors, plus this share. Empirical."""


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


def _adjoint_errors(coarse: Elasticities, fine: Elasticities) -> Array:
    """The errors of the totals on the finer mesh: from the mesh, and from the number at which they are taken."""
    # A parameter that acts at all has an error, even if its effects cancel over the period.
    acts = np.abs(fine.density).any(axis=1)
    return _MESH_SAFETY * np.abs(fine.totals - coarse.totals) + DEFAULT_RTOL * (np.abs(fine.totals) + acts)


def _by_adjoint(model: InnerModel, mode: FloquetMode, value: float) -> tuple[Elasticities, Array]:
    """The elasticities and their errors. The mesh that gave `value` is halved until they meet the tolerance."""
    plan = plan_of(model.structure)
    # The adjoint must know how a state at rest could move, which R0 had no need to find.
    state = plan.demography.solve(model, orbit_tolerance(DEFAULT_RTOL), explain=True)
    adjoint = Adjoint(model, plan, state, mode.pencil, mode.members, value)
    solution = mode.solution
    steps = solution.fine
    # An edge is shared by two cells, so halving falls a little short of doubling the edges.
    most_edges = 2**_MOST_HALVINGS * (len(steps.grid.edges) - 2)
    with np.errstate(all="ignore"):
        coarse = adjoint.on(solution.coarse, solution.units)
        while True:
            fine = adjoint.on(steps, solution.units)
            errors = _adjoint_errors(coarse, fine)
            if not (errors > _TOLERANCE).any() or len(steps.grid.edges) > most_edges:
                return fine, errors + adjoint.inherited(steps, solution.units, fine)
            steps = floquet.grid(steps.grid.pencil, mesh.split(steps.grid.edges, 2)).at(solution.value)
            coarse = fine


def _one_sided(log_number: Callable[[float], float], centre: float, step: float) -> tuple[float, float]:
    """The slope at 0 and its error, by Richardson's extrapolation of three differences on the side of `step`."""
    far, middle, near = ((log_number(h) - centre) / h for h in (step, step / 2, step / 4))
    if math.isnan(far + middle + near):
        raise NoAnswerError("the reproduction number falls to 0")
    from_three = (8 * near - 6 * middle + far) / 3
    from_two = 2 * near - middle
    return from_three, abs(from_three - from_two) + _NOISE_GAIN * _DIFFERENCE_NOISE / abs(step)


def _slope_at_zero(log_number: Callable[[float], float]) -> tuple[float, float]:
    """The slope and its error, from whichever sides exist. A central difference would hide a kink."""
    centre = log_number(0.0)
    sides = []
    failure = ""
    for step in (_STEP, -_STEP):
        try:
            sides.append(_one_sided(log_number, centre, step))
        except EpicycleError as error:
            failure = str(error).splitlines()[0]
    if not sides:
        raise NoAnswerError(f"any change in it is refused: {failure}")
    # Where only one side exists, it stands for both.
    up, up_error = sides[0]
    down, down_error = sides[-1]
    if abs(up - down) > _KINK_ERRORS * (up_error + down_error) + _KINK_SHARE * abs(up):
        raise NoAnswerError(f"there is no derivative: the elasticity is {up:.4g} upwards and {down:.4g} downwards")
    return float(up + down) / 2, float(max(up_error, down_error, abs(up - down)))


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
        return _slope_at_zero(log_number)


def _require_derivative(found: Estimate) -> None:
    if found.value == 0:
        raise NoAnswerError("the reproduction number is 0, so it has no elasticities")
    if found.tied:
        raise NoAnswerError(
            f"two strains or separate cycles tie at {found.value:.8g}, so there is no derivative: R0 follows whichever "
            "a change favours. Move one of them a little with "
            + by_interface(python="with_parameters", command="--set")
        )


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
    problem = problem_of(model, DEFAULT_RTOL)
    indices = None if types is None else type_indices(problem, types)
    found = number_of(model, problem, indices)
    _require_derivative(found)

    names = list(model.parameters)
    elasticities: dict[str, float | None] = dict.fromkeys(names)
    errors: dict[str, float | None] = dict.fromkeys(names)
    times = np.zeros(0)
    by_time = {}
    if isinstance(found.mode, FloquetMode):
        adjoint, adjoint_errors = _by_adjoint(model, found.mode, found.value)
        times = adjoint.times
        for name, total, error, density in zip(names, adjoint.totals, adjoint_errors, adjoint.density, strict=True):
            if math.isfinite(total):
                elasticities[name] = float(total)
                errors[name] = float(error)
                if density.any():
                    by_time[name] = density
    reasons = {}
    for name in names:
        if elasticities[name] is None:
            try:
                elasticities[name], errors[name] = _differenced(model, name, indices)
            except NoAnswerError as refusal:
                reasons[f"elasticities.{name}"] = str(refusal)
    chosen = None if indices is None else tuple(problem.names[index] for index in indices)
    return Sensitivity(
        value=found.value,
        types=chosen,
        elasticities=elasticities,
        errors=errors,
        times=times,
        by_time=by_time,
        reasons=reasons,
        _model=model,
    )
