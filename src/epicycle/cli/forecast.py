"""The command that asks what comes next."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import epicycle as ec
from epicycle.cli.app import app
from epicycle.cli.options import (
    ActualYears,
    Column,
    Cumulative,
    Data,
    DateOrder,
    Decimal,
    Encoding,
    Errors,
    FirstTime,
    FromOrbit,
    Json,
    Missing,
    ModelName,
    Observe,
    Particles,
    Plot,
    Reporting,
    SeriesFiles,
    Settings,
    Sheet,
    Since,
    Spread,
    Step,
    Threads,
    TimeColumn,
    Where,
    option,
    output_option,
)
from epicycle.cli.output import show
from epicycle.cli.progress import progress
from epicycle.cli.values import fraction, open_model, pairs, step_length, table_options
from epicycle.errors import InputError


def _levels(text: str | None) -> list[float] | None:
    try:
        return None if text is None else [fraction(each) for each in text.split(",")]
    except ValueError:
        raise InputError(f"--quantiles takes levels such as 0.05,0.5,0.95, not '{text}'") from None


def _length(text: str | None) -> float | str | None:
    """A number where it is one, such as 1/52. The library reads words."""
    try:
        return None if text is None else fraction(text)
    except ValueError:
        return text


def _refuse_clashes(model: ec.Model, settings: list[str] | None, posterior: Path | None) -> None:
    if settings and posterior is not None:
        from epicycle.inference.forecasting_values import refuse_set_and_drawn

        refuse_set_and_drawn(model, pairs(settings, "--set"), posterior)


@app.command()
def forecast(
    model: ModelName,
    data: Data,
    until: Annotated[str, option("--until", "T", "Forecast up to the row that holds this time or date.")],
    every: Annotated[
        str | None, option("--every", "LENGTH", "Rows of this length, or a day, week or month. Default: the data's.")
    ] = None,
    as_of: Annotated[
        str | None, option("--as-of", "T", "Hold out the rows after this time or date, and compare with them.")
    ] = None,
    posterior: Annotated[
        Path | None, option("--posterior", "FILE.nc", "Draw the parameters from what fit --bayes wrote.")
    ] = None,
    draws: Annotated[int | None, option("--draws", "N", "How many of its draws to use. Default: 200.")] = None,
    stochastic: Annotated[
        bool, option("--stochastic/--deterministic", None, "Whether chance acts in the epidemic too.")
    ] = True,
    particles: Particles = None,
    step: Step = None,
    seed: Annotated[int, option("--seed", "S", "The seed of the random numbers.")] = 0,
    threads: Threads = None,
    observe: Observe = None,
    column: Column = None,
    errors: Errors = None,
    reporting: Reporting = None,
    spread: Spread = None,
    start: FirstTime = None,
    from_orbit: FromOrbit = False,
    since: Since = None,
    cumulative: Cumulative = None,
    sheet: Sheet = None,
    where: Where = None,
    time: TimeColumn = None,
    date_order: DateOrder = None,
    decimal: Decimal = None,
    missing: Missing = None,
    encoding: Encoding = None,
    settings: Settings = None,
    series: SeriesFiles = None,
    actual_years: ActualYears = False,
    quantiles: Annotated[
        str | None, option("--quantiles", "P,Q", "The levels to write. Default: the hubverse's 23.")
    ] = None,
    location: Annotated[str | None, option("--location", "CODE", "For the table's column 'location'.")] = None,
    output: Annotated[Path | None, output_option("--output", "Write the quantiles as CSV, for a hub.")] = None,
    plot: Plot = None,
    as_json: Json = False,
) -> None:
    """What comes next? Bands for the rows that follow the data."""
    levels, length = _levels(quantiles), step_length(step)
    subject = open_model(model, settings, series, actual_years)
    _refuse_clashes(subject, settings, posterior)
    with progress("Forecasting") as tell:
        result = ec.forecast(
            subject,
            data,
            until=until,
            every=_length(every),
            as_of=as_of,
            posterior=posterior,
            draws=draws,
            quantiles=levels,
            location=location,
            stochastic=stochastic,
            particles=particles,
            step=length,
            seed=seed,
            threads=threads,
            observe=observe,
            column=column,
            errors=errors,
            reporting=reporting,
            spread=spread,
            start=start,
            since=since,
            from_orbit=from_orbit,
            cumulative=cumulative,
            progress=tell,
            **table_options(sheet, where, time, date_order, decimal, missing, encoding),
        )
    show(result, as_json, plot, output)
