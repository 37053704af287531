"""The public `fit`: it checks its arguments, and hands them to one of three kinds of search."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from epicycle.dynamics.arguments import (
    require_numbers,
    require_switches,
    require_text,
    require_times,
    require_whole,
)
from epicycle.errors import InputError, as_mapping, option_name
from epicycle.inference.chance_options import check_chance, refuse_without
from epicycle.inference.deterministic_fit import fit_deterministic, fit_short_form
from epicycle.inference.estimated import names_to_estimate, reporting_as_a_parameter
from epicycle.inference.fit_checks import for_a_cycle
from epicycle.inference.fit_result import Fit
from epicycle.inference.short_form import DEFAULT_ERRORS
from epicycle.inference.study import is_short_form, study_of
from epicycle.inference.unknowns import unknowns
from epicycle.model.any_model import any_model
from epicycle.model.calendar import Time
from epicycle.model.grouped import any_size
from epicycle.model.model import Model
from epicycle.numerics.threads import Progress, check_progress, silent
from epicycle.result import keeps_warnings

if TYPE_CHECKING:
    from epicycle.inference.bayes.posterior import Posterior
    from epicycle.inference.iterated.result import StochasticFit


def _refuse_misplaced(stochastic: bool, bayes: bool, cycle: bool, intervals: bool, **counts: Any) -> None:
    """Options that belong to another kind of fit would silently do nothing."""
    by_chance, by_priors = option_name("stochastic", True), option_name("bayes", True)
    if cycle and (stochastic or bayes):
        raise InputError(
            f"{option_name('cycle', True)} does not go with {by_chance if stochastic else by_priors}, which fits one "
            f"run. Begin that run early with {option_name('start')}, or estimate its initial values"
        )
    if bayes and not intervals:
        raise InputError(f"with {by_priors}, the intervals come from the draws, and cannot be left out")
    refuse_without(option_name("cycle", True), cycle, multiple=counts["multiple"])
    refuse_without(by_priors, bayes, chains=counts["chains"], draws=counts["draws"])
    refuse_without(f"{by_chance} alone", stochastic and not bayes, iterations=counts["iterations"])
    refuse_without(f"a fit without {by_priors}", not bayes, starts=counts["starts"])
    refuse_without(f"{by_chance} or {by_priors}", stochastic or bayes, scheduler=counts["scheduler"])


@keeps_warnings
def fit(
    model: Model,
    data: Any,
    *,
    observe: str | Sequence[str] | None = None,
    estimate: str | Sequence[str] | None = None,
    column: str | None = None,
    errors: str | None = None,
    reporting: float | None = None,
    bounds: Mapping[str, tuple[float, float]] | None = None,
    start: Time | None = None,
    since: Time | None = None,
    until: Time | None = None,
    from_orbit: bool = False,
    cycle: bool = False,
    multiple: int | None = None,
    starts: int | None = None,
    seed: int = 0,
    intervals: bool = True,
    stochastic: bool = False,
    particles: int | None = None,
    step: float | None = None,
    iterations: int | None = None,
    bayes: bool = False,
    chains: int | None = None,
    draws: int | None = None,
    threads: int | None = None,
    scheduler: str | None = None,
    progress: Progress = silent,
    **reading: Any,
) -> Fit | StochasticFit | Posterior:
    """Estimate parameters and R0 from `data`: a file, or a pandas or xarray object.

    It maximises Σ log P(row | `model`), where the model's [observations] give P, or those that `observe` names.
    As a short form, `observe` may name a flow whose counts are in `column`. A row's mean is then the `reporting`
    share times the flow's count, and `errors` gives P: "negative-binomial" (the default), "poisson" or "normal".

    `estimate` names parameters, compartments (for their initial values) and, in the short form, "reporting". By
    default it is all that have [priors]. With groups it takes members, and a bare name is one value for all
    members, which must now be equal. `bounds` maps estimated names to (low, high).

    The run begins at `start`, by default where the first row's interval does, and with `from_orbit` its uninfected
    begin on their disease-free orbit. With `cycle`, the solution that repeats after `multiple` periods is fitted, in
    the phase that suits the counts. By default that is one period, or more if the counts repeat so and fit better.
    `since` and `until` pick a stretch of the rows. `reading` takes the options of `series`, and `cumulative`, which
    says whether counts are running totals. By default their name and their rise must both show it.

    The search sets out from several `starts`, and calls `progress` with the steps done and their total. The result
    has the `parameters` and `r0`, with 95% profile-likelihood intervals unless `intervals` is false, and the fitted
    `model`. With `stochastic`, chance acts in the epidemic too, as in `likelihood` with its `particles` and `step`,
    and each start is filtered for so many `iterations`. With `bayes`, so many `chains` each make so many `draws`
    from the posterior, by default until they agree, and the result's `to_netcdf` saves them. These two share their
    work among `threads`, or a Dask `scheduler`. Ctrl-C ends them early, with what they have. A `seed` fixes all chance.

    >>> flows = {"infection": "S -> I : b * S * I / 1000", "recovery": "I -> R : I"}
    >>> tables = {"flows": flows, "parameters": {"b": 3}, "initial": {"S": 990, "I": 10}}
    >>> model = ec.from_dict({"period": 10, "infected": ["I"], **tables})
    >>> data = ec.simulate(model.with_parameters(b=2), step=1).to_pandas()
    >>> found = ec.fit(model, data, column="infection", observe="infection", estimate="b", starts=1, intervals=False)
    >>> round(found.parameters["b"]["value"], 2)
    2.0
    """
    given = any_model(model)
    given.require_ode("fit", "Write it as flows")
    cumulative = reading.pop("cumulative", None)
    require_text(errors=errors, optional=True)
    require_numbers(reporting=reporting, optional=True)
    require_times(start=start, since=since, until=until, optional=True)
    require_switches(cycle=cycle, from_orbit=from_orbit, intervals=intervals, stochastic=stochastic, bayes=bayes)
    require_switches(cumulative=cumulative, optional=True)
    counts = {"multiple": multiple, "starts": starts, "iterations": iterations, "chains": chains, "draws": draws}
    require_whole(optional=True, **counts)
    _refuse_misplaced(stochastic, bayes, cycle, intervals, scheduler=scheduler, **counts)
    check_chance(stochastic, particles=particles, step=step, seed=seed, threads=threads)
    check_progress(progress)

    is_short = is_short_form(given, observe, errors, reporting)
    names = names_to_estimate(given, estimate, is_short)
    limits = as_mapping(bounds, "bounds")
    the_data: dict[str, Any] = {"observe": observe, "column": column, "cumulative": cumulative, **reading}
    the_data |= {"start": start, "since": since, "until": until, "from_orbit": from_orbit}
    the_search: dict[str, Any] = {"starts": starts, "seed": seed, "intervals": intervals, "progress": progress}
    if is_short and not (stochastic or bayes):
        the_search |= {"estimate": names, "bounds": limits, "cycle": cycle, "multiple": multiple}
        return fit_short_form(
            any_size(given), data, errors=errors or DEFAULT_ERRORS, reporting=reporting, **the_data, **the_search
        )

    if is_short:
        reporting, limits = reporting_as_a_parameter(given, names, reporting, limits)
    if cycle:
        for_a_cycle(any_size(given), has_start=start is not None, from_orbit=from_orbit)
    study = study_of(given, data, errors=errors, reporting=reporting, **the_data)
    searched = unknowns(study.model, [*names, *study.added], limits, None)
    study = replace(study, model=searched.model)
    if not (stochastic or bayes):
        return fit_deterministic(study, searched, cycle=cycle, multiple=multiple, **the_search)

    the_work: dict[str, Any] = {"step": step, "particles": particles, "threads": threads, "scheduler": scheduler}
    # These take a while to import, and most fits need neither.
    if bayes:
        from epicycle.inference.bayes.fit import fit_bayes

        return fit_bayes(
            study, searched, stochastic=stochastic, chains=chains, draws=draws, seed=seed, progress=progress, **the_work
        )
    from epicycle.inference.iterated.fit import fit_iterated

    return fit_iterated(study, searched, iterations=iterations, **the_search, **the_work)
