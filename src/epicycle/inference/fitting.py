"""Maximum likelihood for the counts of one flow, with profile-likelihood intervals."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import combinations
from typing import Any

import numpy as np

from epicycle.arrays import Array
from epicycle.dynamics.arguments import require_numbers, require_switches, require_text, require_times, require_whole
from epicycle.dynamics.attractor import PeriodMap
from epicycle.dynamics.system import System, starting_state
from epicycle.errors import (
    EpicycleError,
    InputError,
    NoAnswerError,
    as_mapping,
    by_interface,
    listing,
    option_name,
    unknown,
    warn,
)
from epicycle.inference.likelihood import ERRORS, Likelihood
from epicycle.inference.observations import Observations, observations
from epicycle.inference.prediction import Predictor
from epicycle.inference.search import Improved, Objective, Optimum
from epicycle.inference.unknowns import Unknowns, unknowns
from epicycle.model.calendar import Time
from epicycle.model.inner import InnerModel, inner
from epicycle.model.model import Model
from epicycle.model.periodicity import require_periodic
from epicycle.model.supply import warn_of_mean_year
from epicycle.numerics.threads import Progress, check_progress, silent
from epicycle.result import Result, Topic, keeps_warnings
from epicycle.threshold.numbers import number_of, r0
from epicycle.threshold.problem import problem_of

Interval = dict[str, float | None]
_R0_RTOL = 1e-9
"""Fine enough for the differences that the profile of R0 takes."""
_SCOUTING, _FINISHING = 60, 400
"""The evaluations that a climb may take from each start, and then from the best. Empirical."""
_MOST_RESTARTS = 8
"""How often a profile may come upon a better maximum before the fit is given up."""
_OVERDISPERSED, _CORRELATED = 2, 0.3
"""The deviance per row, and the correlation of neighbouring residuals, that get a warning. Empirical."""


@dataclass(frozen=True, eq=False)
class Fit(Result):
    """Each of `parameters`, and `r0`, has a `value` and the `low` and `high` ends of its 95% interval.

    An end that the data do not fix is the bound, or None if there is none, and `reasons` says so. `inseparable`
    lists the pairs that the data cannot tell apart. `spread` is the size of the negative binomial, or the normal's
    standard deviation. `model` has the fitted values, and runs from the time `start`. `taken` says in one line what
    was read from the table.
    """

    _topic = Topic.INFERENCE

    parameters: dict[str, Interval]
    r0: Interval
    log_likelihood: float
    aic: float
    errors: str
    spread: float | None
    inseparable: list[tuple[str, str]]
    observed: str
    start: float | None
    rows_used: int
    reasons: dict[str, str]
    taken: str
    _fitted: InnerModel = field(repr=False)
    _data: Observations = field(repr=False)
    _means: Array = field(repr=False)
    _residuals: Array = field(repr=False)

    @property
    def model(self) -> InnerModel:
        return self._fitted

    def _table(self) -> Mapping[str, Any]:
        data = self._data
        return {
            "start": data.starts,
            "end": data.ends,
            "count": data.counts,
            "fitted": self._means,
            "residual": self._residuals,
        }


def _best(objective: Objective, starts: int, seed: int, progress: Progress) -> Optimum:
    found, points = [], objective.explore(starts, seed, lambda: progress(0, starts))
    for done, z in enumerate(points, start=1):
        objective.predict.on_cycle = None
        found.append(objective.climb(z, effort=_SCOUTING))
        progress(done, starts)
    best = max(filter(None, found), key=lambda each: each.log_likelihood, default=None)
    if best is None:
        raise NoAnswerError("the fit did not converge: the model could not be run from any start")
    return best


def _log_r0(searched: Unknowns, z: Array) -> float:
    """Without warnings: those of the fitted model are given once, at the end."""
    try:
        model = searched.at(z)[0].with_parameters()
        return math.log(number_of(model, problem_of(model, _R0_RTOL, quiet=True), None, rtol=_R0_RTOL).value)
    except (EpicycleError, ValueError):
        return math.nan


def _intervals(objective: Objective, best: Optimum, progress: Progress) -> list[list[float | None]]:
    """The ends for each unknown, on its search scale, and then for log R0."""
    quantities = [lambda z, k=k: float(z[k]) for k in range(len(best.z))] + [lambda z: _log_r0(objective.unknowns, z)]
    ends = []
    for quantity in quantities:
        ends.append([objective.limit(best, quantity, side) for side in (-1, 1)])
        progress(len(ends), len(quantities))
    return ends


def _inseparable(best: Optimum, names: list[str]) -> list[tuple[str, str]]:
    """Pairs whose estimates are correlated past 0.99, and are each uncertain by more than a tenth."""
    covariance = np.linalg.inv(best.jacobian.T @ best.jacobian + 1e-4 * np.eye(len(names)))
    sizes = np.sqrt(np.diag(covariance))
    return [
        (names[i], names[j])
        for i, j in combinations(range(len(names)), 2)
        if abs(covariance[i, j]) > (0.99 if min(sizes[i], sizes[j]) < 10 else 0.3) * sizes[i] * sizes[j]
        and min(sizes[i], sizes[j]) > 0.1
    ]


def _warn_of_misfit(
    model: InnerModel, residuals: Array, errors: str, estimated: int, cycle_start: Array | None
) -> None:
    dispersion = float(residuals @ residuals) / max(len(residuals) - estimated, 1)
    if errors == "poisson" and dispersion > _OVERDISPERSED:
        warn(
            f"the counts scatter {dispersion:.3g} times as much as Poisson counts, "
            f"so the intervals are too narrow. Try {option_name('errors', 'negative-binomial')}"
        )
    memory = float(residuals[1:] @ residuals[:-1]) / (float(residuals @ residuals) + 1e-300)
    if memory > max(_CORRELATED, 3 / math.sqrt(len(residuals))) and dispersion > 0.1:
        warn(
            f"neighbouring residuals have a correlation of {memory:.2f}: "
            "the model misses some structure, and the intervals are too narrow"
        )
    if cycle_start is not None:
        with np.errstate(all="ignore"):
            found = PeriodMap(System(model, 1e-11), compiled=True).shoot(np.log(cycle_start), 1)
        if found is not None and not found.stable:
            warn("the fitted cycle is unstable, so the model would not stay on it. See the command 'cycle'")


@keeps_warnings
def fit(
    model: Model,
    data: Any,
    *,
    observe: str,
    estimate: str | Sequence[str],
    column: str | None = None,
    errors: str = "negative-binomial",
    reporting: float | None = None,
    bounds: Mapping[str, tuple[float, float]] | None = None,
    start: Time | None = None,
    since: Time | None = None,
    until: Time | None = None,
    cycle: bool = False,
    starts: int = 8,
    seed: int = 0,
    intervals: bool = True,
    progress: Progress = silent,
    **reading: Any,
) -> Fit:
    """Fit the counts of the flow `observe` to a `column` of `data`: a file, or a pandas or xarray object.

    It maximises Σ log P(count | mean), where a row's mean is the `reporting` share times the integral of the
    `model`'s flow over the row's interval. `errors` gives P: "negative-binomial", "poisson" or "normal".

    `estimate` names parameters, compartments (for their initial values) and "reporting", the share of
    events that are counted. The run begins at `start`, by default where the first row's interval does;
    with `cycle`, the periodic solution is fitted. `since` and `until` pick a stretch of the rows.
    `reading` takes the options of `series`, and `cumulative`, which says whether the values are running
    totals. By default their name and their rise must both show it.

    `bounds` maps estimated names to (low, high). The search sets out from `starts` points, which `seed` draws,
    and calls `progress` with the steps done and their total. The result has the `parameters` and `r0`, with
    95% profile-likelihood intervals unless `intervals` is false, and the fitted `model`.

    >>> flows = {"infection": "S -> I : b * S * I / 1000", "recovery": "I -> R : I"}
    >>> tables = {"flows": flows, "parameters": {"b": 3}, "initial": {"S": 990, "I": 10}}
    >>> model = ec.from_dict({"period": 10, "infected": ["I"], **tables})
    >>> data = ec.simulate(model.with_parameters(b=2), step=1).to_pandas()
    >>> found = ec.fit(model, data, column="infection", observe="infection", estimate="b", starts=1, intervals=False)
    >>> round(found.parameters["b"]["value"], 2)
    2.0
    """
    model = inner(model)
    cumulative = reading.pop("cumulative", None)
    require_text(observe=observe, errors=errors)
    require_numbers(reporting=reporting, optional=True)
    require_times(start=start, since=since, until=until, optional=True)
    require_switches(cycle=cycle, intervals=intervals)
    require_switches(cumulative=cumulative, optional=True)
    require_whole(starts=starts, seed=seed)
    check_progress(progress)
    from epicycle.data.tables.records import read_records

    model.require_ode("fit", "Write it as flows")
    flows = [flow.name for flow in model.structure.flows]
    if observe not in flows:
        raise unknown("flow", observe, flows)
    if errors not in ERRORS:
        raise unknown("kind of errors", errors, ERRORS)
    if not 1 <= starts <= 1000 or seed < 0:
        raise InputError("the starts must be from 1 to 1,000, and the seed 0 or more")
    if cycle and start is not None:
        raise InputError(
            f"{option_name('start')} does not go with {option_name('cycle', True)}, which has no beginning"
        )
    searched = unknowns(model, estimate, as_mapping(bounds, "bounds"), reporting)
    records, calendar = read_records(data, column, **reading), model.calendar.anchored(start, since)
    rows = observations(records, calendar, model.compartments, since, until, cumulative, errors)
    begin = None
    if not cycle:
        begin = rows.first if start is None else rows.calendar.time(start)
    if begin is not None and begin > rows.starts[0] + 1e-6 * (rows.ends[0] - rows.starts[0]):
        raise InputError(
            f"the start must not be after {rows.calendar.describe(rows.starts[0])}, where the first count begins"
        )
    if len(rows.counts) <= len(searched.each) + 1:
        raise InputError(f"{len(rows.counts)} counts are too few to estimate {len(searched.each)} quantities")
    if cycle:
        require_periodic(model)
    first = model.initial_state() if begin is None else starting_state(model, begin)
    System(model).check_rates(first, rows.first, rows.ends[-1])
    warn_of_mean_year(model.structure.series, model.series_data, rows.calendar)
    objective = Objective(
        searched, Predictor(model, rows, flows.index(observe), begin), Likelihood(errors, rows.counts)
    )
    with np.errstate(all="ignore"):
        best, ends = _maximise(objective, _best(objective, starts, seed, progress).z, intervals, progress)
        result = _described(objective, best, ends, rows, observe, begin)
    _warn_of_misfit(result.model, result._residuals, errors, len(best.z), objective.predict.on_cycle)
    return result


def _maximise(objective: Objective, z: Array, intervals: bool, progress: Progress) -> tuple[Optimum, Any]:
    for _ in range(_MOST_RESTARTS):
        best = objective.climb(z, effort=_FINISHING)
        if best is None or not best.converged:
            break
        means = objective.means(best.z)
        if means is None or (means < 1e-9 * objective.likelihood.counts.max()).all() or not best.jacobian.any():
            raise NoAnswerError(
                "the fit did not converge: the expected counts are next to nothing, or do not depend on what is "
                "estimated. Check the flow, the units and the first cases, and give better starting values with "
                + by_interface(python="with_parameters", command="--set")
            )
        try:
            return best, _intervals(objective, best, progress) if intervals else None
        except Improved as better:
            z = better.z
    values = listing(
        f"{name} = {value:.5g}" for name, value in objective.unknowns.values(best.z if best else z).items()
    )
    raise NoAnswerError(
        f"the fit did not converge: the likelihood was still rising at {values}. "
        f"Add {option_name('bounds')}, or estimate less"
    )


def _described(
    objective: Objective, best: Optimum, ends: Any, rows: Observations, observe: str, start: float | None
) -> Fit:
    searched = objective.unknowns
    likelihood = objective.likelihood
    reasons = {}

    def interval(key: str, value: float | None, limits: list[float | None], convert: Any, bounds: Any) -> Interval:
        for side, limit in zip(("low", "high"), limits, strict=True):
            if limit is None:
                open_end = (
                    "the data do not fix it: the likelihood hardly falls up "
                    "to the bound, or as far as the model applies"
                )
                reasons[f"{key}.{side}"] = open_end if ends else "intervals were not asked for"
        stops = [bound if ends and math.isfinite(bound) else None for bound in bounds]
        low, high = (stop if limit is None else convert(limit) for limit, stop in zip(limits, stops, strict=True))
        return {"value": value, "low": low, "high": high}

    limits, values = ends or [[None, None]] * (len(best.z) + 1), searched.values(best.z)
    parameters = {
        one.name: interval(f"parameters.{one.name}", values[one.name], pair, one.value, one.bounds)
        for one, pair in zip(searched.each, limits, strict=False)
    }
    # The search kept one reading of the equations. The R0 is that of a file with the fitted values.
    model, number = searched.at(best.z)[0], None
    try:
        number = r0(model.with_parameters()).value
    except EpicycleError as error:
        reasons["r0.value"] = str(error)
    r0_interval = interval("r0", number, limits[-1], math.exp, (math.nan, math.nan))
    if not number:
        # The fault is not the data's: there is nothing to profile.
        why = "the fitted model has no R0" if number is None else "the fitted model's R0 is 0"
        reasons |= dict.fromkeys(("r0.low", "r0.high"), why)
    means, spread = objective.means(best.z), None if likelihood.kind == "poisson" else best.spread
    assert means is not None
    aic = 2 * (len(best.z) + (spread is not None)) - 2 * best.log_likelihood
    return Fit(
        parameters=parameters,
        r0=r0_interval,
        log_likelihood=best.log_likelihood,
        aic=aic,
        errors=likelihood.kind,
        spread=spread,
        inseparable=_inseparable(best, list(parameters)),
        observed=observe,
        start=start,
        rows_used=len(means),
        reasons=reasons,
        taken=rows.taken,
        _fitted=model,
        _data=rows,
        _means=means,
        _residuals=likelihood.residuals(means, best.spread),
    )
