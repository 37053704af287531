"""The commands that ask what the data say."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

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


@app.command()
def fit(
    model: ModelName,
    data: Annotated[Path, typer.Argument(metavar="DATA", help="A table of counts.")],
    observe: Annotated[str, option("--observe", "FLOW", "The flow that the table counts.")],
    estimate: Annotated[str, option("--estimate", "A,B", "Parameters, compartments (initial values) or 'reporting'.")],
    column: Column = None,
    errors: Annotated[str, option("--errors", "KIND", "poisson, negative-binomial or normal.")] = "negative-binomial",
    reporting: Annotated[float | None, option("--reporting", "SHARE", "The share of events that are counted.")] = None,
    bounds: Annotated[
        list[str] | None, option("--bounds", "NAME=LO:HI", "Keep an estimate in a range. Repeatable.")
    ] = None,
    start: Annotated[str | None, option("--start", "T", "Begin the run before the first row.")] = None,
    from_orbit: FromOrbit = False,
    since: Since = None,
    until: Until = None,
    cumulative: Cumulative = None,
    cycle: Annotated[bool, option("--cycle", None, "Fit the periodic solution in place of one outbreak.")] = False,
    multiple: Annotated[
        int | None,
        option("--multiple", "N", "The periods in that cycle. Default: 1, or as many as the counts suggest."),
    ] = None,
    starts: Annotated[int, option("--starts", "N", "How many starting points to climb from.")] = 8,
    seed: Annotated[int, option("--seed", "S", "The seed of the starting points.")] = 0,
    intervals: Annotated[bool, option("--intervals/--no-intervals", None, "Profile the likelihood.")] = True,
    output: Annotated[Path | None, output_option("--output", "Save the fitted model as a model file.")] = None,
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
    subject = open_model(model, settings, series, actual_years)
    reading = table_options(sheet, where, time, date_order, decimal, missing, encoding)
    with progress("Fitting") as tell:
        result = ec.fit(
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
            progress=tell,
            **reading,
        )
    if output is not None:
        note = ""
        if result.start is not None:
            note = f" [initial] is the state at t = {result.start:.10g}: pass that as --start."
        if from_orbit:
            note += " The uninfected were on their orbit: pass --from-orbit too."
        with whole_file(output) as scratch:
            scratch.write_text(f"# Fitted by epicycle.{note}\n{ec.dumps(result.model)}", "utf-8")
    show(result, as_json, plot)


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
