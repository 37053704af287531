"""Maximum likelihood for the deterministic model, with profile-likelihood intervals.

A fit makes a short climb from each of several starts, a long one from the best, and follows the profile of each
estimate and of R0. A profile may come upon a higher likelihood, and the long climb then begins again from there.
The climbs and profiles are in `search`, and the warnings about a fit that is not to be trusted are in `diagnostics`.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from epicycle.arrays import Array
from epicycle.dynamics.layout import observed_flows
from epicycle.errors import (
    InputError,
    NoAnswerError,
    as_mapping,
    by_interface,
    listing,
    option_name,
    unknown,
)
from epicycle.inference.diagnostics import warn_of_cycle, warn_of_misfit
from epicycle.inference.estimates import Ends, log_r0
from epicycle.inference.fit_checks import check_model, multiples, refuse_dates_of_the_observed, start_of_run
from epicycle.inference.fit_result import Fit, described
from epicycle.inference.likelihood import ERRORS, Likelihood
from epicycle.inference.observations import first_day, observations
from epicycle.inference.prediction import Predictor
from epicycle.inference.search import Improved, Objective, Optimum, Quantity, interval_end
from epicycle.inference.unknowns import unknowns
from epicycle.model.calendar import Time
from epicycle.model.grouped import GroupedModel
from epicycle.model.inner import InnerModel
from epicycle.numerics.threads import Progress

_MOST_STARTS = 1000
_SCOUTING, _FINISHING = 60, 400
"""The evaluations that a climb may take from each start, and then from the best. Empirical."""
_CLEARLY_BETTER = 2.0
"""The gain in log-likelihood for which a longer cycle is taken: about that of a significant parameter."""
_MOST_RESTARTS = 8
"""How often a profile may come upon a better maximum before the fit is given up."""
_NEXT_TO_NOTHING = 1e-9
"""Expected counts that are all below this share of the largest count mean that the model has no epidemic."""


def _scout(objective: Objective, starts: int, seed: int, progress: Progress) -> Optimum | None:
    """The best of a short climb from each start. The search is left on the cycle that it had there, if any."""
    cycles, summits = objective.predict.cycles, []
    points = objective.explore(starts, seed, tell=lambda: progress(0, starts))
    for done, z in enumerate(points, start=1):
        # The cycle of another start is no guide to this one's.
        cycles.on_cycle = None
        summit = objective.climb(z, effort=_SCOUTING)
        if summit is not None:
            summits.append((summit, cycles.on_cycle))
        progress(done, starts)
    if not summits:
        return None
    best, cycles.on_cycle = max(summits, key=lambda each: each[0].log_likelihood)
    return best


def _best_scouted(objectives: list[Objective], starts: int, seed: int, progress: Progress) -> tuple[Objective, Array]:
    """Each objective is for one length of cycle, the shortest first. A longer one must be clearly better."""
    chosen: tuple[Objective, Optimum] | None = None
    for objective in objectives:
        best = _scout(objective, starts, seed, progress)
        if best is not None and (chosen is None or best.log_likelihood > chosen[1].log_likelihood + _CLEARLY_BETTER):
            chosen = objective, best
    if chosen is not None:
        return chosen[0], chosen[1].z
    # Bad input, such as a pulse that takes more than there is, can name its own cause.
    if isinstance(refusal := objectives[0].first_refusal, InputError):
        raise refusal
    raise NoAnswerError("the fit did not converge: the model could not be run from any start")


def _coordinate(index: int, z: Array) -> float:
    return float(z[index])


def _profiles(objective: Objective, best: Optimum, progress: Progress) -> list[Ends]:
    """The ends for each unknown, and then for log R0."""
    quantities: list[Quantity] = [partial(_coordinate, index) for index in range(len(best.z))]
    quantities.append(partial(log_r0, objective.unknowns))
    cycles = objective.predict.cycles
    at_best = cycles.on_cycle

    def end(quantity: Quantity, side: int) -> float | None:
        found = interval_end(objective, best, quantity, side)
        # A profile may end on another cycle, where two coexist.
        cycles.on_cycle = at_best
        return found

    ends = []
    for quantity in quantities:
        ends.append((end(quantity, -1), end(quantity, 1)))
        progress(len(ends), len(quantities))
    return ends


def _refuse_a_plateau(objective: Objective, best: Optimum) -> None:
    """A climb also stops where the likelihood is flat, and that is no maximum."""
    means = objective.means(best.z)
    no_epidemic = means is None or (means < _NEXT_TO_NOTHING * objective.likelihood.counts.max()).all()
    if no_epidemic or not best.jacobian.any():
        raise NoAnswerError(
            "the fit did not converge: the expected counts are next to nothing, or do not depend on what is "
            "estimated. Check the flow, the units and the first cases, and give better starting values with "
            + by_interface(python="with_parameters", command="--set")
        )


def _maximise(objective: Objective, z: Array, intervals: bool, progress: Progress) -> tuple[Optimum, list[Ends] | None]:
    """The maximum from `z` and, if `intervals` are wanted, the ends of its profiles."""
    for _ in range(_MOST_RESTARTS):
        best = objective.climb(z, effort=_FINISHING)
        if best is None or not best.converged:
            break
        _refuse_a_plateau(objective, best)
        if not intervals:
            return best, None
        try:
            return best, _profiles(objective, best, progress)
        except Improved as better:
            z = better.z
    reached = objective.unknowns.values(z if best is None else best.z)
    values = listing(f"{name} = {value:.5g}" for name, value in reached.items())
    raise NoAnswerError(
        f"the fit did not converge: the likelihood was still rising at {values}. "
        f"Add {option_name('bounds')}, or estimate less"
    )


def fit_short_form(
    model: InnerModel | GroupedModel,
    data: Any,
    *,
    observe: str,
    estimate: str | Sequence[str],
    column: str | None,
    errors: str,
    reporting: float | None,
    bounds: Mapping[str, tuple[float, float]] | None,
    start: Time | None,
    since: Time | None,
    until: Time | None,
    from_orbit: bool,
    cycle: bool,
    multiple: int | None,
    starts: int,
    seed: int,
    intervals: bool,
    progress: Progress,
    cumulative: bool | None,
    **reading: Any,
) -> Fit:
    """The counts of the one flow `observe`. The arguments are those of `fit`, which has checked their types."""
    # pandas is slow to import, so it waits until it is needed.
    from epicycle.data.tables.records import read_records

    model.require_ode("fit", "Write it as flows")
    flows = observed_flows(model, observe)
    if errors not in ERRORS:
        raise unknown("kind of errors", errors, ERRORS)
    if not 1 <= starts <= _MOST_STARTS or seed < 0:
        raise InputError(f"the starts must be from 1 to {_MOST_STARTS:,}, and the seed 0 or more")
    if cycle and (start is not None or from_orbit):
        beginning = option_name("from_orbit" if from_orbit else "start")
        raise InputError(f"{beginning} does not go with {option_name('cycle', True)}, which has no beginning")

    if cycle:
        model.refuse_fixed_stages("the fit of a cycle")
        model = model.written_out
    # A wrong name is told before the table is read, which may take long.
    searched = unknowns(model, estimate, as_mapping(bounds, "bounds"), reporting)
    records = read_records(data, column, **reading)
    compartments = tuple(model.structure.short_names("compartments"))
    dates = start, since, first_day(records, compartments)
    model, searched = model.anchored(*dates), replace(searched, model=searched.model.anchored(*dates))
    rows = observations(records, model.calendar.anchored(*dates), compartments, since, until, cumulative, errors)
    run_start = None if cycle else start_of_run(rows, start)
    # One more count goes to the spread.
    if len(rows.counts) <= len(searched.each) + 1:
        raise InputError(f"{len(rows.counts)} counts are too few to estimate {len(searched.each)} quantities")
    predictors = [
        Predictor(model, rows, flows, run_start, multiple=each, from_orbit=from_orbit)
        for each in multiples(model, rows, cycle, multiple)
    ]
    check_model(model, rows, predictors[0])
    refuse_dates_of_the_observed(searched, flows)

    objectives = [Objective(searched, predict, Likelihood(errors, rows.counts)) for predict in predictors]
    # Wild guesses overflow, and the search turns back from them.
    with np.errstate(all="ignore"):
        objective, scouted = _best_scouted(objectives, starts, seed, progress)
        best, profiles = _maximise(objective, scouted, intervals, progress)
        result = described(objective, best, profiles, rows, observe)
    warn_of_misfit(result._residuals, errors, estimated=len(best.z))
    if cycle:
        warn_of_cycle(result.model.written_out, objective.predict.cycles, multiple)
    return result
