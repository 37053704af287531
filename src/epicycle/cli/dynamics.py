"""The commands that ask what happens."""

from __future__ import annotations

from typing import Annotated

import epicycle as ec
from epicycle.cli.app import app
from epicycle.cli.options import (
    ActualYears,
    FromOrbit,
    Json,
    ModelName,
    Plot,
    Seed,
    SeriesFiles,
    Settings,
    Start,
    TableOutput,
    Threads,
    option,
)
from epicycle.cli.output import show
from epicycle.cli.progress import progress
from epicycle.cli.values import fraction, numbers, open_model, pairs, varied
from epicycle.errors import InputError

Vary = Annotated[str | None, option("--vary", "NAME=LO:HI:N", "Scan N values. Add :log for even ratios.")]
By = Annotated[str | None, option("--by", "GROUP", "Keep this group, or several as age,town, and sum over the others.")]


def _sizes(texts: list[str]) -> list[float]:
    parts = [part.strip() for text in texts for part in text.split(",")]
    if any(len(part) > 1 and part.startswith("0") and part.isdigit() for part in parts):
        raise InputError("in --at-least, a comma parts two numbers, so write a thousand as 1000")
    return [numbers(part, "--at-least", "N")[0] for part in parts]


@app.command()
def simulate(
    model: ModelName,
    start: Start = "0",
    end: Annotated[str | None, option("--end", "T", "A time or a date. Default: one period after the start.")] = None,
    step: Annotated[
        float | None, option("--step", "H", "The time between rows, as in 7 or 1/52.", parser=fraction)
    ] = None,
    from_orbit: FromOrbit = False,
    by: By = None,
    stochastic: Annotated[bool, option("--stochastic", None, "Draw each event at random.")] = False,
    runs: Annotated[int | None, option("--runs", "N", "How many stochastic runs. Default: 100.")] = None,
    seed: Seed = None,
    method: Annotated[
        str | None, option("--method", "M", "exact (the default), leap for large populations, or steps.")
    ] = None,
    substep: Annotated[
        float | None,
        option("--substep", "H", "Go by random steps this long, with any noise, as in 1/365.", parser=fraction),
    ] = None,
    observations: Annotated[
        bool, option("--observations", None, "Draw the model's observations for each row, as data for a fit.")
    ] = False,
    cases: Annotated[
        str | None, option("--cases", "FLOW", "The flows that make an outbreak's size. Default: the new infections.")
    ] = None,
    major: Annotated[
        float | None, option("--major", "N", "The least size of a major outbreak. Default: in a gap between the sizes.")
    ] = None,
    at_least: Annotated[
        list[str] | None, option("--at-least", "N", "Give the chance of so many cases. Repeatable, or as 10,100.")
    ] = None,
    threads: Threads = None,
    output: TableOutput = None,
    settings: Settings = None,
    series: SeriesFiles = None,
    actual_years: ActualYears = False,
    plot: Plot = None,
    as_json: Json = False,
) -> None:
    """What happens? Compartments and flows through time."""
    subject = open_model(model, settings, series, actual_years)
    with progress("Runs") as tell:
        result = ec.simulate(
            subject,
            start=start,
            end=end,
            step=step,
            by=by,
            from_orbit=from_orbit,
            stochastic=stochastic,
            runs=runs,
            seed=seed,
            method=method,
            substep=substep,
            observations=observations,
            cases=cases,
            major=major,
            at_least=_sizes(at_least) if at_least else None,
            threads=threads,
            progress=tell,
        )
    show(result, as_json, plot, output)


@app.command()
def final_size(
    model: ModelName,
    start: Start = "0",
    from_orbit: FromOrbit = False,
    host: Annotated[str | None, option("--host", "S", "The susceptible compartment of the hosts to count.")] = None,
    by: By = None,
    vary: Vary = None,
    output: TableOutput = None,
    settings: Settings = None,
    series: SeriesFiles = None,
    actual_years: ActualYears = False,
    plot: Plot = None,
    as_json: Json = False,
) -> None:
    """How large does it get? --vary takes a parameter, a compartment or 'start'."""
    subject = open_model(model, settings, series, actual_years)
    if vary is None:
        show(ec.final_size(subject, start=start, host=host, by=by, from_orbit=from_orbit), as_json, plot, output)
        return
    if by is not None:
        raise InputError("--by does not go with --vary. Name members with --host")
    from epicycle.dynamics.final_size import MOST_VALUES

    [(name, values)] = varied([vary], MOST_VALUES).items()
    with progress("Final sizes") as tell:
        result = ec.final_size_scan(subject, name, values, start=start, host=host, from_orbit=from_orbit, progress=tell)
    show(result, as_json, plot, output)


@app.command()
def cycle(
    model: ModelName,
    vary: Vary = None,
    observe: Annotated[str | None, option("--observe", "FLOW", "The flow to draw with --vary.")] = None,
    by: By = None,
    output: TableOutput = None,
    settings: Settings = None,
    series: SeriesFiles = None,
    actual_years: ActualYears = False,
    plot: Plot = None,
    as_json: Json = False,
) -> None:
    """What does it settle into? With --vary, the bifurcation diagram."""
    subject = open_model(model, settings, series, actual_years)
    if vary is None:
        if observe is not None:
            raise InputError("--observe goes with --vary")
        show(ec.cycle(subject, by=by), as_json, plot, output)
        return
    if by is not None:
        raise InputError("--by does not go with --vary. Name a member with --observe")
    from epicycle.dynamics.bifurcation import MOST_VALUES

    [(name, values)] = varied([vary], MOST_VALUES).items()
    with progress("Attractors") as tell:
        result = ec.bifurcation(subject, name, values, observe=observe, progress=tell)
    show(result, as_json, plot, output)


@app.command()
def risk(
    model: ModelName,
    introduce: Annotated[list[str], option("--introduce", "I=1", "The cases brought in. Repeatable, or as E=2,I=1.")],
    at: Annotated[str | None, option("--at", "T,T,...", "Times or dates of the import. Default: every day.")] = None,
    until: Annotated[str | None, option("--until", "T", "Ask whether the line is alive at this time.")] = None,
    output: TableOutput = None,
    settings: Settings = None,
    series: SeriesFiles = None,
    actual_years: ActualYears = False,
    plot: Plot = None,
    as_json: Json = False,
) -> None:
    """When is an import dangerous?"""
    from epicycle.model.groups import split_list

    given = pairs([part for item in introduce for part in split_list(item)], "--introduce", "NAME=COUNT")
    cases = {name: numbers(count, "--introduce", "COUNT")[0] for name, count in given.items()}
    result = ec.risk(
        open_model(model, settings, series, actual_years), cases, at=None if at is None else at.split(","), until=until
    )
    show(result, as_json, plot, output)


@app.command()
def serosurvey(
    after: Annotated[float, option("--after", "SHARE", "The share immune after the last wave.")],
    before: Annotated[float, option("--before", "SHARE", "The share immune before the first.")] = 0.0,
    as_json: Json = False,
) -> None:
    """What does the share ever infected say about R0?"""
    show(ec.serosurvey(after, before=before), as_json)


@app.command()
def early_growth(
    model: ModelName,
    rate: Annotated[float, option("--rate", "R", "The growth rate of the first cases, per unit of time.")],
    at: Annotated[str, option("--at", "T", "When it was seen.")],
    settings: Settings = None,
    series: SeriesFiles = None,
    actual_years: ActualYears = False,
    as_json: Json = False,
) -> None:
    """What does early growth say about R0, once the season is allowed for?"""
    show(ec.early_growth(open_model(model, settings, series, actual_years), rate, at=at), as_json)
