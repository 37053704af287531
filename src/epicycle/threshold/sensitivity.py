"""What matters, and when: the elasticity of R0, or of a type number, to every parameter.

For equations, one solution of the adjoint gives all of them (`adjoint`, or `array_adjoint` for a large model).
A parameter that the adjoint cannot serve, and every parameter of a matrix model, a kernel or a model with a fixed
stage, is changed a little and the number computed again. A table is changed as a whole (`scalings`).
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from epicycle.arrays import Array
from epicycle.errors import EpicycleError, InputError, NoAnswerError, by_interface
from epicycle.expressions.at_instants import SAME_INSTANT
from epicycle.linear.plan import plan_of
from epicycle.linear.problem import Problem
from epicycle.linear.waits import Waited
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
from epicycle.threshold.delays import with_instant_delayed
from epicycle.threshold.methods.arnoldi import OperatorMode
from epicycle.threshold.methods.estimate import Estimate
from epicycle.threshold.methods.modes import FloquetMode
from epicycle.threshold.numbers import Types, number_of
from epicycle.threshold.problem import DEFAULT_RTOL, orbit_tolerance, problem_of, type_indices, type_names
from epicycle.threshold.scalings import Scaling, scalings_of

_TOLERANCE = 1e-6
"""The absolute error aimed at in an elasticity, which is printed to six decimals."""

_NEGLIGIBLE = 5e-7
"""A smaller elasticity would be printed as 0."""

_MOST_HALVINGS = 3
"""The mesh that gave R0 is halved at most this often for the adjoint. Empirical."""

_MESH_SAFETY = 4
"""The error from the mesh is taken as this many times the change that halving it made. Empirical."""


class _Differences(NamedTuple):
    """The widest `step` in log p, the tolerance of each number that is differenced, and the noise that is left in it.

    The cube of the step, which is the error after extrapolation, is below the noise over the step.
    """

    step: float
    rtol: float
    noise: float


_PLAIN = _Differences(step=4e-4, rtol=1e-10, noise=1e-11)
_WITH_WAITS = _Differences(step=1e-3, rtol=1e-10, noise=4e-11)
_ROUGH = _Differences(step=4e-3, rtol=1e-8, noise=4e-9)
"""With fixed stages a number's error comes nearer to its bound, and two more digits are dear or out of reach on
daily data or with a very short wait. The noises are empirical."""

_MANY_CELLS = 1500
_MANY_WAITS = 2000
"""In a period. With more of either, fixed stages get the rough differences."""

_NOISE_GAIN = 40
"""The extrapolated slope weighs its four values by 32, 12, 1 and 21 over three steps: 22 in all. This has a margin."""

_MOST_DIFFERENCED = 50
"""Entries of tables, each of which costs seven more numbers."""

_KINK_ERRORS = 10
_KINK_SHARE = 1e-4
"""Two one-sided slopes show a kink if they differ by this many of their errors, plus this share. Empirical."""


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


def _differences_for(problem: Problem) -> _Differences:
    if not isinstance(problem, Waited):
        return _PLAIN
    waits = np.abs(problem.pencil.means[problem.ending]).max() * problem.pencil.period
    return _ROUGH if len(problem.pencil.edges) > _MANY_CELLS or waits > _MANY_WAITS else _WITH_WAITS


def _one_sided(log_number: Callable[[float], float], centre: float, step: float, noise: float) -> tuple[float, float]:
    """The slope at 0 and its error, by Richardson's extrapolation of three differences on the side of `step`."""
    far, middle, near = ((log_number(h) - centre) / h for h in (step, step / 2, step / 4))
    if math.isnan(far + middle + near):
        raise NoAnswerError("the reproduction number falls to 0")
    from_three = (8 * near - 6 * middle + far) / 3
    from_two = 2 * near - middle
    return from_three, abs(from_three - from_two) + _NOISE_GAIN * noise / abs(step)


def _slope_at_zero(
    log_number: Callable[[float], float], by: _Differences, what: str = "elasticity"
) -> tuple[float, float]:
    """The slope and its error, from whichever sides exist. A central difference would hide a kink."""
    centre = log_number(0.0)
    sides = []
    failure = ""
    for step in (by.step, -by.step):
        try:
            sides.append(_one_sided(log_number, centre, step, by.noise))
        except EpicycleError as error:
            failure = str(error).splitlines()[0]
    if not sides:
        raise NoAnswerError(f"any change in it is refused: {failure}")
    # Where only one side exists, it stands for both.
    up, up_error = sides[0]
    down, down_error = sides[-1]
    if abs(up - down) > _KINK_ERRORS * (up_error + down_error) + _KINK_SHARE * abs(up):
        raise NoAnswerError(f"there is no derivative: the {what} is {up:.4g} upwards and {down:.4g} downwards")
    return float(up + down) / 2, float(max(up_error, down_error, abs(up - down)))


def _differenced(model: AnyModel, scaling: Scaling, indices: list[int] | None, by: _Differences) -> tuple[float, float]:
    """The elasticity by one scaling, and its error, by finite differences."""
    if not scaling.values(model).any():
        return 0.0, 0.0

    def changed(shift: float) -> AnyModel:
        return replace(model, settings=scaling.settings(model, math.exp(shift))).checked()

    with np.errstate(all="ignore"):
        return _slope_at_zero(lambda shift: _log_number(changed(shift), indices, by.rtol), by)


def _log_number(model: AnyModel, indices: list[int] | None, rtol: float) -> float:
    problem = problem_of(model, rtol, quiet=True)
    value = number_of(model, problem, indices, rtol=rtol).value
    return math.log(value) if value else math.nan


def _by_delay(model: AnyModel, time: float, indices: list[int] | None, by: _Differences) -> tuple[float, float]:
    """The slope of the number's logarithm in the date of one instant, and its error."""

    def log_number(share: float) -> float:
        return _log_number(with_instant_delayed(model, time, share * model.period), indices, by.rtol)

    with np.errstate(all="ignore"):
        slope, error = _slope_at_zero(log_number, by, "relative change for a period's delay")
    return slope / model.period, error / model.period


def _pulse_dates(
    model: AnyModel, indices: list[int] | None, known: Array, by: _Differences, reasons: dict[str, str]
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
                slope, error = _by_delay(model, instant.time, indices, by)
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
    subject = over_whole_years(any_size(model))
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
    by = _differences_for(problem)
    for scaling in left:
        try:
            if scaling.is_entry and entries_left > _MOST_DIFFERENCED and scaling.values(subject).any():
                raise NoAnswerError(
                    f"{entries_left:,} entries would each need the number computed again, over the limit of "
                    f"{_MOST_DIFFERENCED}. Each table as a whole has its value"
                )
            elasticities[scaling.name], errors[scaling.name] = _differenced(subject, scaling, indices, by)
        except NoAnswerError as refusal:
            reasons[f"elasticities.{scaling.name}"] = str(refusal)
    # Over a record, a pulse keeps its date in every year.
    pulse_dates = _pulse_dates(any_size(model), indices, delays, by, reasons)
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
