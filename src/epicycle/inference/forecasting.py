"""What the next rows of the data may hold: filter to the last row, go on by chance, and draw observations."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from epicycle.arrays import Array
from epicycle.dynamics.arguments import as_numbers, require_switches, require_text, require_times, require_whole
from epicycle.errors import InputError, by_interface, option_name, wrong_type
from epicycle.files import PathLike
from epicycle.inference import forecasting_paths as paths
from epicycle.inference import forecasting_values as fitted
from epicycle.inference.band import Band
from epicycle.inference.chance_options import check_chance, refuse_without
from epicycle.inference.forecasting_result import HUB_LEVELS, SHOWN_LEVELS, Forecast, held_out_against
from epicycle.inference.forecasting_rows import (
    joined,
    known_and_held_out,
    last_days,
    rows_ahead,
    values_at,
    warn_of_other_rows,
)
from epicycle.inference.saved_fit import beginning_of, warn_if_not_as_fitted
from epicycle.inference.short_form import REPORTING
from epicycle.inference.study import Study, checked, is_short_form, study_of
from epicycle.model.any_model import any_model
from epicycle.model.calendar import Time
from epicycle.model.model import Model
from epicycle.numerics.threads import Progress, check_progress, silent
from epicycle.result import Result, keeps_warnings

_PARTICLES, _PARTICLES_OF_A_DRAW = 1000, 500
_DRAWS, _MOST_DRAWS = 200, 10_000
_MOST_PARTICLES = 10_000_000
"""In all the filters together."""
_PATHS_OF_A_RUN = 100
"""So many sets of observations are drawn round each deterministic run."""
_MOST_LEVELS = 1000
_ANALYSIS = "the forecast"


def _levels(quantiles: Sequence[float] | None) -> tuple[float, ...]:
    levels = HUB_LEVELS if quantiles is None else np.unique(as_numbers(quantiles, "quantiles").round(12)).tolist()
    if not 0 < len(levels) <= _MOST_LEVELS or not all(0 < level < 1 for level in levels):
        raise InputError(
            f"{option_name('quantiles')} takes up to {_MOST_LEVELS:,} levels between 0 and 1, such as 0.05, 0.5, 0.95"
        )
    return tuple(levels)


def _of_a_fit(fit: object, study: Study, data: Any, options: dict[str, Any]) -> Study:
    """The fit's own run and observations, with `data` that may have grown since."""
    as_fitted = {"observe": getattr(fit, "observed", None), "errors": getattr(fit, "errors", None)}
    for name in ("observe", "errors", "reporting", "spread", "start", "since"):
        if options[name] not in (None, as_fitted.get(name)):
            raise InputError(
                f"the fit has settled '{name}'. Leave that out, or give the fit's model in place of the fit"
            )
    start, since = beginning_of(study)
    own: dict[str, Any] = {"start": start, "since": since, "observe": list(study.rows.names), "errors": None}
    found = study_of(study.model, data, check=False, **options | own)
    if found.rows.calendar.first_year != study.rows.calendar.first_year:
        raise InputError("the data must begin in the same year as those that were fitted")
    return found


def _study(model: Model | Result, data: Any, origin: fitted.Origin, options: dict[str, Any]) -> Study:
    if (study := fitted.fitted_study(model)) is not None:
        return _of_a_fit(model, study, data, options)
    given = any_model(model)
    if origin.draws and is_short_form(given, *(options[name] for name in ("observe", "errors", "reporting", "spread"))):
        fitted.refuse_given_and_drawn(given, origin, reporting=options["reporting"], spread=options["spread"])
        if fitted.draws_of_the_short_form(given, origin, REPORTING):
            # Any share will do to make it a parameter, as every pass has its own.
            options = options | {"reporting": 1.0}
    return study_of(given, data, check=False, **options)


def _by_level(names: Sequence[str], levels: Sequence[float], values: Array) -> dict[str, dict[float, Array]]:
    """From `values` with the axes (level, row, observation)."""
    return {name: dict(zip(levels, values[..., place], strict=True)) for place, name in enumerate(names)}


@keeps_warnings
def forecast(
    model: Model | Result,
    data: Any,
    *,
    until: Time,
    every: float | str | None = None,
    as_of: Time | None = None,
    posterior: PathLike | Result | None = None,
    draws: int | None = None,
    quantiles: Sequence[float] | None = None,
    location: str | None = None,
    stochastic: bool = True,
    particles: int | None = None,
    step: float | None = None,
    seed: int = 0,
    threads: int | None = None,
    observe: str | Sequence[str] | None = None,
    column: str | None = None,
    errors: str | None = None,
    reporting: float | None = None,
    spread: float | None = None,
    start: Time | None = None,
    since: Time | None = None,
    from_orbit: bool = False,
    progress: Progress = silent,
    **reading: Any,
) -> Forecast:
    """Quantiles of the `model`'s observations in the rows that follow `data`, up to the one that holds `until`.

    They are those of P(row to come | all rows so far). Filters of 1,000 `particles` follow the data and go on, exactly
    or by steps no longer than `step`. If `stochastic` is false, only the observations have chance in them, and the
    bands are too narrow. The rows are as long as the data's, or `every`: a length, or words such as "month". Rows
    that end after `as_of` are held out, and compared with the forecast.

    The parameters are taken as known, unless `posterior` is a Bayesian fit or its NetCDF file. Then 200 `draws` of
    them are filtered, each with 500 particles, and pooled. Any fit may be given in place of the model, and brings
    its values or its posterior, its start, its step and its observations.

    `quantiles` are the levels, by default the hubverse's 23. `to_pandas()` has its long format, with a column for
    `location` if one is given. A `seed` gives the same result on any number of `threads`, and `progress` is called
    with the filters done and their total. `observe`, `column`, `errors`, `reporting`, `spread`, `start`, `since`,
    `from_orbit` and `reading` are as in `likelihood`.

    >>> import pandas as pd
    >>> tables = {"flows": {"recovery": "I -> R : I"}, "initial": {"I": 100}, "observations": {"ill": "poisson(I)"}}
    >>> model = ec.from_dict({"infected": ["I"], **tables})
    >>> found = ec.forecast(model, pd.DataFrame({"t": [0.5, 1], "ill": [58, 39]}), until=2, stochastic=False)
    >>> found.quantiles["ill"][0.5].tolist()
    [22.0, 13.0]
    """
    require_times(until=until)
    require_times(as_of=as_of, optional=True)
    require_switches(stochastic=stochastic, from_orbit=from_orbit)
    require_whole(draws=draws, optional=True)
    require_text(location=location, optional=True)
    if not isinstance(every, str | int | float | np.number | None):
        raise wrong_type("every", 'a number, or words such as "week"', every)
    chance = by_interface(python="stochastic=True", command="a stochastic forecast, and not with --deterministic")
    refuse_without(chance, stochastic, particles=particles, step=step)
    check_chance(stochastic, particles=particles, step=step, seed=seed, threads=threads)
    check_progress(progress)
    if draws is not None and not paths.BATCHES <= draws <= _MOST_DRAWS:
        raise InputError(f"{option_name('draws')} must be from {paths.BATCHES} to {_MOST_DRAWS:,}, not {draws:,}")
    levels = _levels(quantiles)
    origin = fitted.origin_of(model, posterior)
    refuse_without(option_name("posterior"), bool(origin.draws), draws=draws)
    values = fitted.values_of_passes(origin, draws or _DRAWS, paths.BATCHES)
    if stochastic:
        particles = particles or (_PARTICLES_OF_A_DRAW if origin.draws else _PARTICLES)
        step = step or origin.step
        if particles * len(values) > _MOST_PARTICLES:
            raise InputError(
                f"{len(values):,} filters of {particles:,} particles are over the limit of {_MOST_PARTICLES:,} in "
                f"all. Take at most {option_name('particles', _MOST_PARTICLES // len(values))}"
            )

    short_form = {"observe": observe, "column": column, "errors": errors, "reporting": reporting, "spread": spread}
    run = {"start": start, "since": since, "from_orbit": from_orbit or origin.from_orbit, "analysis": _ANALYSIS}
    read = _study(model, data, origin, reading | short_form | run)
    fitted.require_fitting(read, origin)
    known, held_out = known_and_held_out(read.rows, as_of)
    ahead, row_length = rows_ahead(known, until, every)
    kept = paths.paths_in_each(len(values), particles or _PATHS_OF_A_RUN, len(ahead), len(ahead.names))
    study = checked(replace(read, rows=joined(known, ahead)), _ANALYSIS)
    fitted.warn_of_origin(replace(read, rows=known), origin, is_holding_out=len(held_out) > 0)
    if origin.start is None:
        warn_if_not_as_fitted(study, step)
    if every is not None:
        warn_of_other_rows(known, ahead)

    needed = tuple(sorted({*levels, *SHOWN_LEVELS}))
    work: dict[str, Any] = {"seed": seed, "progress": progress}
    if particles is not None:
        filters = paths.ByFilter(study, len(known), kept, step=step, particles=particles)
        filters.prepare(values, threads)
        found = paths.pooled(study, filters.one_pass, values, needed, threads=threads, **work)
    elif origin.draws:
        one_pass = paths.ByEquations(study, len(known), kept).one_pass
        found = paths.pooled(study, one_pass, values, needed, threads=1, **work)
    else:
        found = paths.ByEquations(study, len(known), kept).exactly(needed)

    asked, shown = (np.searchsorted(needed, each) for each in (levels, SHOWN_LEVELS))
    band = Band(SHOWN_LEVELS, found.band.values[shown])
    ahead = replace(ahead, values=values_at(ahead, held_out))
    days = last_days(known, np.append(known.ends[-1], ahead.ends))
    return Forecast(
        times=ahead.ends,
        dates=days and days[1:],
        quantiles=_by_level(ahead.names, levels, found.band.values[asked]),
        errors=_by_level(ahead.names, levels, found.errors[asked]),
        mean=dict(zip(ahead.names, found.mean.T, strict=True)),
        reference_time=float(known.ends[-1]),
        reference_date=days[0] if days else None,
        held_out=None if as_of is None else held_out_against(ahead, band),
        stochastic=bool(stochastic),
        particles=particles,
        step=step,
        paths=found.paths,
        seed=seed,
        drawn=tuple(origin.draws),
        draws=len(values) if origin.draws else None,
        taken=known.taken,
        _study=replace(read, rows=known),
        _ahead=ahead,
        _band=band,
        _band_errors=found.errors[shown],
        _row_length=row_length,
        _fitted_by_chance=origin.stochastic,
        _spread=None if origin.draws and spread is None else spread or getattr(model, "spread", None),
        _location=location,
    )
