"""The commands that ask what the data say."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated, Any

import typer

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
    Scheduler,
    SeriesFiles,
    Settings,
    Sheet,
    Since,
    Spread,
    Step,
    Stochastic,
    TableOutput,
    Threads,
    TimeColumn,
    Until,
    Where,
    option,
    output_option,
)
from epicycle.cli.output import show
from epicycle.cli.progress import progress
from epicycle.cli.values import interval, numbers, open_model, pairs, step_length, table_options
from epicycle.errors import InputError
from epicycle.files import whole_file

FixedSeed = Annotated[int, option("--seed", "S", "The seed of the random numbers.")]
_INTERRUPTED = 130
"""The exit code after Ctrl-C."""


@app.command()
def likelihood(
    model: ModelName,
    data: Data,
    stochastic: Stochastic = False,
    particles: Particles = None,
    step: Step = None,
    replicates: Annotated[
        int | None, option("--replicates", "N", "How many filters to run, for the error. Default: 10.")
    ] = None,
    seed: FixedSeed = 0,
    threads: Threads = None,
    observe: Observe = None,
    column: Column = None,
    errors: Errors = None,
    reporting: Reporting = None,
    spread: Spread = None,
    start: FirstTime = None,
    from_orbit: FromOrbit = False,
    since: Since = None,
    until: Until = None,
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
    output: TableOutput = None,
    plot: Plot = None,
    as_json: Json = False,
) -> None:
    """How well does the model explain the data? The log-likelihood, row by row."""
    length = step_length(step)
    subject = open_model(model, settings, series, actual_years)
    with progress("Filtering") as tell:
        result = ec.likelihood(
            subject,
            data,
            stochastic=stochastic,
            particles=particles,
            step=length,
            replicates=replicates,
            seed=seed,
            threads=threads,
            observe=observe,
            column=column,
            errors=errors,
            reporting=reporting,
            spread=spread,
            start=start,
            from_orbit=from_orbit,
            since=since,
            until=until,
            cumulative=cumulative,
            progress=tell,
            **table_options(sheet, where, time, date_order, decimal, missing, encoding),
        )
    show(result, as_json, plot, output)


def _save_model(result: Any, output: Path) -> None:
    from epicycle.inference.saved_fit import heading

    first_line = heading(result._study, getattr(result, "step", None))
    with whole_file(output) as scratch:
        scratch.write_text(f"{first_line}\n{ec.dumps(result.model)}", "utf-8")


@app.command()
def fit(
    model: ModelName,
    data: Data,
    estimate: Annotated[
        str | None,
        option("--estimate", "A,B", "Parameters, compartments (initial values) or 'reporting'. Default: the [priors]."),
    ] = None,
    observe: Observe = None,
    column: Column = None,
    errors: Errors = None,
    reporting: Reporting = None,
    bounds: Annotated[
        list[str] | None, option("--bounds", "NAME=LO:HI", "Keep an estimate in a range. Repeatable.")
    ] = None,
    start: FirstTime = None,
    from_orbit: FromOrbit = False,
    since: Since = None,
    until: Until = None,
    cumulative: Cumulative = None,
    cycle: Annotated[bool, option("--cycle", None, "Fit the periodic solution in place of one outbreak.")] = False,
    multiple: Annotated[
        int | None,
        option("--multiple", "N", "The periods in that cycle. Default: 1, or as many as the counts suggest."),
    ] = None,
    stochastic: Stochastic = False,
    particles: Particles = None,
    step: Step = None,
    iterations: Annotated[int | None, option("--iterations", "N", "How often each start is filtered.")] = None,
    bayes: Annotated[bool, option("--bayes", None, "Draw from the posterior, with the model's [priors].")] = False,
    chains: Annotated[int | None, option("--chains", "N", "How many independent chains to run.")] = None,
    draws: Annotated[int | None, option("--draws", "N", "The draws of each chain. Default: until they agree.")] = None,
    starts: Annotated[int | None, option("--starts", "N", "How many starting points to climb from.")] = None,
    seed: FixedSeed = 0,
    threads: Threads = None,
    scheduler: Scheduler = None,
    intervals: Annotated[bool, option("--intervals/--no-intervals", None, "Profile the likelihood.")] = True,
    output: Annotated[Path | None, output_option("--output", "Save the fitted model as a model file.")] = None,
    posterior: Annotated[
        Path | None,
        output_option("--posterior", "With --bayes, save the draws, for ArviZ or forecast.", ".nc"),
    ] = None,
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
    plot: Plot = None,
    as_json: Json = False,
) -> None:
    """What do the data say? Estimates and intervals for parameters and R0."""
    spans = {name: interval(span, "--bounds") for name, span in pairs(bounds, "--bounds", "NAME=LO:HI").items()}
    length = step_length(step)
    if posterior is not None and not bayes:
        raise InputError("--posterior goes with --bayes")
    if output is not None and output.suffix.lower() == ".nc":
        raise InputError("--output writes a model file. For the draws of --bayes, use --posterior FILE.nc")
    subject = open_model(model, settings, series, actual_years)
    reading = table_options(sheet, where, time, date_order, decimal, missing, encoding)
    with progress("Fitting") as tell:
        result: Any = ec.fit(
            subject,
            data,
            observe=observe,
            estimate=estimate,
            column=column,
            errors=errors,
            reporting=reporting,
            bounds=spans,
            start=start,
            since=since,
            until=until,
            cumulative=cumulative,
            from_orbit=from_orbit,
            cycle=cycle,
            multiple=multiple,
            starts=starts,
            seed=seed,
            intervals=intervals,
            stochastic=stochastic,
            particles=particles,
            step=length,
            iterations=iterations,
            bayes=bayes,
            chains=chains,
            draws=draws,
            threads=threads,
            scheduler=scheduler,
            progress=tell,
            **reading,
        )
    if output is not None:
        _save_model(result, output)
    if posterior is not None:
        result.to_netcdf(posterior)
    show(result, as_json, plot)
    if (stochastic or bayes) and result.interrupted:
        raise typer.Exit(_INTERRUPTED)


@app.command()
def kermack_mckendrick(
    data: Annotated[
        Path | None, typer.Argument(metavar="[DATA]", help="An epidemic curve. Default: Bombay, 1906.")
    ] = None,
    column: Column = None,
    curve: Annotated[str | None, option("--curve", "A:B:PHI", "Take this curve, and fit none.")] = None,
    y0: Annotated[float | None, option("--y0", "N", "The first cases. Default: 1.")] = None,
    x0: Annotated[float | None, option("--x0", "N", "The susceptibles, in place of --y0.")] = None,
    fatality: Annotated[float, option("--fatality", "SHARE", "The share of cases that die and are counted.")] = 1.0,
    since: Since = None,
    until: Until = None,
    cumulative: Cumulative = None,
    sheet: Sheet = None,
    where: Where = None,
    time: TimeColumn = None,
    date_order: DateOrder = None,
    decimal: Decimal = None,
    missing: Missing = None,
    encoding: Encoding = None,
    plot: Plot = None,
    as_json: Json = False,
) -> None:
    """Which SIR model lies behind a bell-shaped epidemic curve?"""
    counts = None
    if data is not None:
        from epicycle.data.tables.records import read_records
        from epicycle.inference.observations import evenly_spaced

        reading = table_options(sheet, where, time, date_order, decimal, missing, encoding)
        counts = evenly_spaced(read_records(data, column, **reading), since, until, cumulative)
    elif since or until or column or cumulative:
        raise InputError("--column, --cumulative, --since and --until go with a file of data")
    given = None
    if curve:
        height, rate, phase = numbers(curve, "--curve", "A:B:PHI")
        given = (height, rate, phase)
    show(ec.kermack_mckendrick(counts, curve=given, y0=y0, x0=x0, fatality=fatality), as_json, plot)
