"""The commands that ask whether an infection can persist."""

from __future__ import annotations

import sys
import tomllib
from pathlib import Path
from typing import Annotated

import typer

import epicycle as ec
from epicycle.cli.app import app
from epicycle.cli.options import (
    ActualYears,
    Json,
    ModelName,
    Plot,
    Rtol,
    SeriesFiles,
    Settings,
    YearStarts,
    option,
    output_option,
)
from epicycle.cli.output import print_json, show
from epicycle.cli.values import fraction, interval, open_model
from epicycle.errors import NoAnswerError, unknown
from epicycle.files import whole_file
from epicycle.present.document import Summary, Table


@app.command()
def r0(
    model: ModelName,
    types: Annotated[
        list[str] | None,
        option("--type", "A,B", 'Also give the type number of this set, such as "E[0-4],E[5-9]". Repeatable.'),
    ] = None,
    method: Annotated[str, option("--method", "M", "auto, floquet, discretization, fourier or perturbation.")] = "auto",
    order: Annotated[int | None, option("--order", "N", "Fix the method's N or κ, as in the published tables.")] = None,
    rtol: Rtol = 1e-8,
    verify: Annotated[bool, option("--verify", None, "Check R0 and the disease-free state by second methods.")] = False,
    by_year: Annotated[bool, option("--by-year", None, "Also give each year's R0, if that year repeated.")] = False,
    year_starts: YearStarts = None,
    settings: Settings = None,
    series: SeriesFiles = None,
    actual_years: ActualYears = False,
    plot: Plot = None,
    as_json: Json = False,
) -> None:
    """Can it persist? R0, the type numbers and the growth rate."""
    result = ec.r0(
        open_model(model, settings, series, actual_years),
        types=types or (),
        method=method,
        order=order,
        rtol=rtol,
        verify=verify,
        by_year=by_year,
        year_starts=year_starts,
    )
    show(result, as_json, plot)
    if as_json:
        from epicycle.present.words.years import folding_note

        if note := folding_note(result):
            print(note, file=sys.stderr)
    if result.verification and not result.verification.agree:
        raise NoAnswerError("the second method does not confirm the first, so trust neither")


@app.command()
def check(
    model: ModelName,
    flows: Annotated[Path | None, output_option("--flows", "Write the model as flows, to this file.")] = None,
    settings: Settings = None,
    series: SeriesFiles = None,
    actual_years: ActualYears = False,
    plot: Plot = None,
    as_json: Json = False,
) -> None:
    """How was my file understood?"""
    result = ec.check(open_model(model, settings, series, actual_years))
    if flows is not None:
        with whole_file(flows) as scratch:
            scratch.write_text(result.as_flows(), "utf-8")
    show(result, as_json, plot)


@app.command()
def examples(
    name: Annotated[str | None, typer.Argument(help="Print this example's file.")] = None,
    as_json: Json = False,
) -> None:
    """What can I start from? List the bundled models, or print one."""
    texts = ec.examples()
    titles = {key: tomllib.loads(text)["name"] for key, text in texts.items()}
    if name is not None and name not in texts:
        raise unknown("example", name, texts)
    if as_json and name is None:
        print_json({"examples": titles})
    elif as_json and name is not None:
        print_json({"name": name, "title": titles[name], "text": texts[name]})
    elif name is None:
        hint = "To start from one: epicycle examples sir-seasonal > my-model.toml"
        print(Summary("Bundled examples", [Table(["", ""], list(titles.items())), hint]).text())
    elif sys.stdout.isatty() or not hasattr(sys.stdout, "buffer"):
        print(texts[name], end="")
    else:
        # TOML is UTF-8, whatever the encoding of the system.
        sys.stdout.buffer.write(texts[name].encode())


@app.command()
def formula(
    model: ModelName,
    settings: Settings = None,
    series: SeriesFiles = None,
    actual_years: ActualYears = False,
    as_json: Json = False,
) -> None:
    """R0 in symbols, with the correction for a sinusoidal season."""
    show(ec.formula(open_model(model, settings, series, actual_years)), as_json)


@app.command()
def sensitivity(
    model: ModelName,
    types: Annotated[str | None, option("--type", "A,B", "Use the type number of this set in place of R0.")] = None,
    by_member: Annotated[bool, option("--by-member", None, "Also give each entry of every table.")] = False,
    settings: Settings = None,
    series: SeriesFiles = None,
    actual_years: ActualYears = False,
    plot: Plot = None,
    as_json: Json = False,
) -> None:
    """What matters, and when?"""
    show(ec.sensitivity(open_model(model, settings, series, actual_years), types, by_member=by_member), as_json, plot)


@app.command()
def control(
    model: ModelName,
    parameter: Annotated[
        str, option("--parameter", "P", "The parameter to change, or a pulse whose best date is wanted.")
    ],
    factor: Annotated[float | None, option("--factor", "F", "Multiply it by F for a while in each period.")] = None,
    duration: Annotated[
        float | None, option("--duration", "D", "How long, in the model's unit of time.", parser=fraction)
    ] = None,
    span: Annotated[str | None, option("--range", "LO:HI", "Where to look for R0 = 1.")] = None,
    settings: Settings = None,
    series: SeriesFiles = None,
    actual_years: ActualYears = False,
    plot: Plot = None,
    as_json: Json = False,
) -> None:
    """How much must a parameter change to stop it, and when?"""
    bounds = interval(span, "--range") if span else None
    subject = open_model(model, settings, series, actual_years)
    result = ec.control(subject, parameter, factor=factor, duration=duration, bounds=bounds)
    show(result, as_json, plot)


@app.command()
def infection_season(
    model: ModelName,
    settings: Settings = None,
    series: SeriesFiles = None,
    actual_years: ActualYears = False,
    plot: Plot = None,
    as_json: Json = False,
) -> None:
    """When in the year do new infections fall?"""
    show(ec.infection_season(open_model(model, settings, series, actual_years)), as_json, plot)


@app.command()
def reproductive_value(
    model: ModelName,
    settings: Settings = None,
    series: SeriesFiles = None,
    actual_years: ActualYears = False,
    plot: Plot = None,
    as_json: Json = False,
) -> None:
    """What is one case worth to the infection, by date and compartment?"""
    show(ec.reproductive_value(open_model(model, settings, series, actual_years)), as_json, plot)
