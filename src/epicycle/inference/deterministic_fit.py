"""Maximum likelihood for the deterministic model, with profile-likelihood intervals.

There are two ways in: a study with [observations], and the short form for the counts of one flow. Each checks its
input and makes a `Comparison`. From there on they share the search, in `maximum`, and the result.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from epicycle.dynamics.layout import observed_flows
from epicycle.dynamics.observing import Observing
from epicycle.errors import InputError, as_mapping
from epicycle.inference.comparisons import ByLaws, OneFlow
from epicycle.inference.diagnostics import (
    warn_of_an_edge,
    warn_of_cycle,
    warn_of_idle,
    warn_of_misfit,
    warn_of_noise,
    warn_of_priors,
    warn_of_short_form_misfit,
)
from epicycle.inference.fit_checks import (
    check_cycle,
    check_outbreak,
    check_search,
    check_short_form_model,
    for_a_cycle,
    multiples,
    refuse_dates_of_the_observed,
    start_of_run,
)
from epicycle.inference.fit_result import Fit, described
from epicycle.inference.maximum import maximum
from epicycle.inference.observations import Observations, first_day, observations, warn_of_moved_origin
from epicycle.inference.prediction import Predictor
from epicycle.inference.rows import Rows, begun_at
from epicycle.inference.search import Objective
from epicycle.inference.short_form import check_short_form, short_form
from epicycle.inference.study import Study
from epicycle.inference.unknowns import Unknowns, unknowns
from epicycle.model.calendar import Time
from epicycle.model.grouped import GroupedModel, any_size
from epicycle.model.inner import InnerModel
from epicycle.numerics.threads import Progress, silent

if TYPE_CHECKING:
    from epicycle.data.tables.records import Records

_USUAL_STARTS = 8


def fit_deterministic(
    study: Study,
    searched: Unknowns,
    *,
    starts: int | None = None,
    seed: int = 0,
    intervals: bool = True,
    cycle: bool = False,
    multiple: int | None = None,
    progress: Progress = silent,
) -> Fit:
    """For any laws. A `cycle` takes no notice of the study's start."""
    starts = _USUAL_STARTS if starts is None else starts
    check_search(starts, seed)
    model, rows, tallies = study.model, study.rows, study.observed.tallies
    if (count := int(np.isfinite(rows.values).sum())) <= len(searched.each):
        raise InputError(f"{count} values are too few to estimate {len(searched.each)} quantities")
    if cycle:
        model = for_a_cycle(model, has_start=False, from_orbit=study.from_orbit)
        searched = replace(searched, model=searched.model.written_out)
        check_cycle(model, rows)
    else:
        check_outbreak(study)
    refuse_dates_of_the_observed(searched, [flow for flows in tallies for flow in flows])
    warn_of_noise(model)

    start, observing = None if cycle else study.start, Observing(study.observed, model)
    predictors = [
        Predictor(model, rows, tallies, start, multiple=each, from_orbit=study.from_orbit)
        for each in multiples(model, rows, cycle, multiple)
    ]
    objectives = [Objective(searched, ByLaws(rows, predict, observing)) for predict in predictors]
    found = maximum(objectives, starts=starts, seed=seed, intervals=intervals, progress=progress)
    fitted, _ = searched.at(found.best.z)
    result = described(found, None if cycle else partial(replace, study, model=fitted))
    warn_of_misfit(result._laws, result._patterns)
    warn_of_idle(searched, found.best.jacobian)
    warn_of_priors(searched, found.best.z)
    if cycle:
        warn_of_cycle(fitted.written_out, found.objective.predict.cycles, multiple)
    # Last, as it moves the search off its cycle.
    warn_of_an_edge(found.objective, found.best.z)
    return result


def _as_rows(counts: Observations, name: str) -> Rows:
    return Rows(
        starts=counts.starts,
        ends=counts.ends,
        names=(name,),
        values=counts.counts[:, None],
        counted=np.array([True]),
        first=counts.first,
        calendar=counts.calendar,
        taken=counts.taken,
    )


def _written_in_full(study: Study, records: Records, errors: str, share: float, spread: float | None) -> Study:
    """A `study` of one flow, with the short form as an entry of its model's [observations]."""
    model, name, _ = short_form(study.model, records, study.rows.names[0], errors, share, spread)
    rows = begun_at(replace(study.rows, names=(name,)), study.start)
    return replace(study, model=any_size(model).in_year(study.model.calendar.first_year), rows=rows)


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
    starts: int | None,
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
    check_short_form(model, observe, errors, reporting, None)
    starts = _USUAL_STARTS if starts is None else starts
    check_search(starts, seed)
    flows = observed_flows(model, observe)
    if cycle:
        model = for_a_cycle(model, has_start=start is not None, from_orbit=from_orbit)
    # A wrong name is told before the table is read, which may take long.
    searched = unknowns(model, estimate, as_mapping(bounds, "bounds"), reporting)
    records = read_records(data, column, **reading)
    compartments = tuple(model.structure.short_names("compartments"))
    dates = start, since, first_day(records, compartments)
    model, searched = model.anchored(*dates), replace(searched, model=searched.model.anchored(*dates))
    calendar = model.calendar.anchored(*dates)
    warn_of_moved_origin(model, calendar, dates[-1], start)
    rows = _as_rows(observations(records, calendar, compartments, since, until, cumulative, errors), observe)
    run_start = None if cycle else start_of_run(rows, start)
    # One more count goes to the spread.
    if len(rows) <= len(searched.each) + 1:
        raise InputError(f"{len(rows)} counts are too few to estimate {len(searched.each)} quantities")
    predictors = [
        Predictor(model, rows, [flows], run_start, multiple=each, from_orbit=from_orbit)
        for each in multiples(model, rows, cycle, multiple)
    ]
    check_short_form_model(model, rows, predictors[0])
    refuse_dates_of_the_observed(searched, flows)
    warn_of_noise(model)

    objectives = [Objective(searched, OneFlow(rows, predict, errors.replace("-", "_"))) for predict in predictors]
    found = maximum(objectives, starts=starts, seed=seed, intervals=intervals, progress=progress)
    fitted, share = searched.at(found.best.z)
    make_study = None
    if run_start is not None:
        study = Study(fitted, rows, run_start, from_orbit)
        make_study = partial(_written_in_full, study, records, errors, share, found.best.spread)
    result = described(found, make_study)
    warn_of_short_form_misfit(result._patterns[0], errors)
    warn_of_priors(searched, found.best.z)
    if cycle:
        warn_of_cycle(fitted.written_out, found.objective.predict.cycles, multiple)
    return result
