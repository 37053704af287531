"""What matters, and when: the elasticity of R0, or of a type number, to every parameter.

For equations, one solution of the adjoint gives all of them (`adjoint`, or `array_adjoint` for a large model).
A parameter that the adjoint cannot serve, and every parameter of a matrix model, a kernel or a model with a fixed
stage, is changed a little and the number computed again (`differences`).
A table is changed as a whole (`scalings`).
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from epicycle.arrays import Array
from epicycle.errors import InputError, NoAnswerError, by_interface
from epicycle.expressions.at_instants import SAME_INSTANT
from epicycle.linear.plan import plan_of
from epicycle.model.any_model import AnyModel
from epicycle.model.grouped import any_size
from epicycle.model.inner import InnerModel
from epicycle.model.model import Model
from epicycle.model.pulses import Pulses, instants_of
from epicycle.model.whole_years import over_whole_years
from epicycle.numerics import mesh
from epicycle.numerics.periodic import floquet
from epicycle.result import Result, Topic, keeps_warnings
from epicycle.threshold.adjoint import Adjoint, Elasticities
from epicycle.threshold.array_adjoint import ArrayAdjoint, Tie
from epicycle.threshold.differences import Differences, by_delay, by_scaling, differences_for
from epicycle.threshold.methods.arnoldi import OperatorMode
from epicycle.threshold.methods.estimate import Estimate
from epicycle.threshold.methods.modes import FloquetMode
from epicycle.threshold.problem import DEFAULT_RTOL, orbit_tolerance, problem_of, type_indices, type_names
from epicycle.threshold.reproduction import Types, number_of
from epicycle.threshold.scalings import Scaling, scalings_of

_TOLERANCE = 1e-6
"""The absolute error aimed at in an elasticity, which is printed to six decimals."""

_NEGLIGIBLE = 5e-7
"""A smaller elasticity would be printed as 0."""

_MOST_HALVINGS = 3
"""The mesh that gave R0 is halved at most this often for the adjoint. Empirical."""

_MESH_SAFETY = 4
"""The error from the mesh is taken as this many times the change that halving it made. Empirical."""


_MOST_DIFFERENCED = 50
"""Entries of tables, each of which costs seven more numbers."""


@dataclass(frozen=True, eq=False)
class Sensitivity(Result):
    """An elasticity is the percentage by which `value` rises when a parameter rises by 1%.

    `by_time` spreads it over `times`: changing the parameter for a short while has that effect per
    unit of time. An elasticity that does not exist is None, and `reasons` says why.

    `pulse_dates` has an entry for each instant at which pulses act: its "time", their names as "pulses", and as
    "slope" and "error" the relative rise of `value` for each unit of time by which they come later.
    """

    _topic = Topic.LEVERS

    value: float
    types: tuple[str, ...] | None
    elasticities: dict[str, float | None]
    errors: dict[str, float | None]
    times: Array
    by_time: dict[str, Array]
    reasons: dict[str, str]
    _model: AnyModel = field(repr=False)
    pulse_dates: tuple[dict[str, Any], ...] = ()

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
    acts = fine.totals != 0
    acts[[place for place, density in fine.densities.items() if density.any()]] = True
    return _MESH_SAFETY * np.abs(fine.totals - coarse.totals) + DEFAULT_RTOL * (np.abs(fine.totals) + acts)


def _by_adjoint(
    model: InnerModel, mode: FloquetMode, value: float, scalings: Sequence[Scaling]
) -> tuple[Elasticities, Array] | None:
    """The elasticities and their errors. The mesh that gave `value` is halved until they meet the tolerance."""
    plan = plan_of(model.structure)
    # The adjoint must know how a state at rest could move, which R0 had no need to find.
    state = plan.demography.solve(model, orbit_tolerance(DEFAULT_RTOL), explain=True)
    if state.run_to is not None:
        # The orbit's adjoint is that of an ODE, so all is left to differences.
        return None
    adjoint = Adjoint(model, plan, state, mode.pencil, mode.members, value, scalings)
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


def _by_array_adjoint(mode: OperatorMode, scalings: Sequence[Scaling]) -> tuple[Elasticities, Array]:
    """The same for a large model."""
    adjoint = ArrayAdjoint(mode, scalings)
    with np.errstate(all="ignore"):
        coarse, _ = adjoint.on(0)
        for level in range(1, _MOST_HALVINGS + 1):
            fine, left_out = adjoint.on(level)
            errors = _adjoint_errors(coarse, fine)
            if not (errors > _TOLERANCE).any():
                break
            coarse = fine
    return fine, errors + left_out


def _adjoint_of(model: AnyModel, found: Estimate, scalings: Sequence[Scaling]) -> tuple[Elasticities, Array] | None:
    """The elasticities and their errors, or None where there is no adjoint and all is left to differences."""
    if isinstance(found.mode, FloquetMode):
        return _by_adjoint(model.written_out, found.mode, found.value, scalings)
    if isinstance(found.mode, OperatorMode):
        try:
            return _by_array_adjoint(found.mode, scalings)
        except Tie:
            _require_derivative(replace(found, tied=True))
        except NoAnswerError:
            return None
    return None


def _pulse_dates(
    model: AnyModel, indices: list[int] | None, known: Array, by: Differences, reasons: dict[str, str]
) -> tuple[dict[str, Any], ...]:
    """What `Sensitivity.pulse_dates` holds. `reasons` gains one for each slope that is None.

    `known` has a row of a time, a slope and its error for any instant that the adjoint has looked at.
    """
    pulses = Pulses(model)
    instants = sorted(pulses.in_a_period, key=lambda instant: instant.time % model.period)
    found = []
    for place, instant in enumerate(instants):
        slope = error = None
        apart = np.abs((known[:, 0] - instant.time) / model.period % 1 - 0.5)
        own = known[apart > 0.5 - SAME_INSTANT, 1:]
        try:
            if len(own) and np.isfinite(own).all():
                slope, error = own.sum(axis=0).tolist()
            elif len(instants) > _MOST_DIFFERENCED:
                raise NoAnswerError(f"pulses act at {len(instants):,} instants, over the limit of {_MOST_DIFFERENCED}")
            else:
                slope, error = by_delay(model, instant.time, indices, by)
        except NoAnswerError as refusal:
            reasons[f"pulse_dates.{place}"] = str(refusal)
        names = pulses.table.lines(np.flatnonzero(instant.acting))
        found.append({"time": instant.time % model.period, "pulses": names, "slope": slope, "error": error})
    return tuple(found)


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
def sensitivity(model: Model, types: Types | None = None, *, by_member: bool = False) -> Sensitivity:
    """d log R0 / d log p for every parameter p, or the same for the type number of `types`.

    Parameters defined from p follow it, and so does the disease-free orbit. Models of flows use the
    adjoint. A parameter that moves a jump or the period, fixed stages and the other kinds use finite differences.

    Args:
        `model`: a model with parameters.
        `types`: infected compartments, as for `type_number`, or None for R0.
        `by_member`: adds each entry of every table. Under its bare name, a table has the elasticity of scaling it all.

    Returns:
        A Sensitivity, with `elasticities` and `errors` by parameter, and `by_time` for when each matters.
        `pulse_dates` says what a delay of each pulse does.

    >>> round(ec.sensitivity(ec.load("sir-seasonal")).elasticities["ratio"], 4)
    1.0
    """
    given = any_size(model).without_observed_series()
    subject = over_whole_years(given)
    if not subject.structure.parameter_names and not subject.structure.has_pulses:
        raise InputError("the model has no [parameters], so there is nothing to vary")
    problem = problem_of(subject, DEFAULT_RTOL)
    indices = None if types is None else type_indices(problem, types, subject)
    found = number_of(subject, problem, indices)
    _require_derivative(found)

    scalings = scalings_of(subject, by_member=by_member)
    elasticities: dict[str, float | None] = dict.fromkeys(each.name for each in scalings)
    errors = dict(elasticities)
    times = np.zeros(0)
    by_time = {}
    delays = np.zeros((0, 3))
    if scalings and (answer := _adjoint_of(subject, found, scalings)) is not None:
        adjoint, adjoint_errors = answer
        times = adjoint.times
        count = len(scalings)
        if len(adjoint.totals) > count:
            slopes = np.array([adjoint.totals[count:], adjoint_errors[count:]]) / subject.period
            delays = np.column_stack([instants_of(subject), *slopes])
        for place in np.flatnonzero(np.isfinite(adjoint.totals + adjoint_errors)[:count]).tolist():
            name = scalings[place].name
            elasticities[name], errors[name] = float(adjoint.totals[place]), float(adjoint_errors[place])
            if place in adjoint.densities and adjoint.densities[place].any():
                by_time[name] = adjoint.densities[place]

    left = [each for each in scalings if elasticities[each.name] is None]
    entries_left = sum(each.is_entry and each.values(subject).any() for each in left)
    reasons = {}
    by = differences_for(problem)
    for scaling in left:
        try:
            if scaling.is_entry and entries_left > _MOST_DIFFERENCED and scaling.values(subject).any():
                raise NoAnswerError(
                    f"{entries_left:,} entries would each need the number computed again, over the limit of "
                    f"{_MOST_DIFFERENCED}. Each table as a whole has its value"
                )
            elasticities[scaling.name], errors[scaling.name] = by_scaling(subject, scaling, indices, by)
        except NoAnswerError as refusal:
            reasons[f"elasticities.{scaling.name}"] = str(refusal)
    # Over a record, a pulse keeps its date in every year.
    pulse_dates = _pulse_dates(given, indices, delays, by, reasons)
    return Sensitivity(
        value=found.value,
        types=None if types is None else type_names(problem, types, subject),
        elasticities=elasticities,
        errors=errors,
        times=times,
        by_time=by_time,
        reasons=reasons,
        _model=subject,
        pulse_dates=pulse_dates,
    )
