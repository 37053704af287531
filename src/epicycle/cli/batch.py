"""The commands that compute R0 for many values of the parameters."""

from __future__ import annotations

from collections.abc import Mapping, Sized
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import epicycle as ec
from epicycle.cli.app import app
from epicycle.cli.options import (
    ActualYears,
    Json,
    ModelName,
    Plot,
    Resume,
    Rtol,
    Scheduler,
    SeriesFiles,
    Settings,
    TableOutput,
    Threads,
    option,
    output_option,
)
from epicycle.cli.output import draw, print_json, show
from epicycle.cli.progress import progress
from epicycle.cli.values import open_model, pairs, varied
from epicycle.errors import InputError
from epicycle.files import whole_file

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

    from epicycle.batch.sweeps import Sweep

_SHOWN = 60
"""With no --output, evenly spaced rows are printed, up to this many."""


def _grid_of_values(vary: list[str] | None, table: Path | None) -> Any:
    if bool(vary) == bool(table):
        raise InputError("give --vary NAME=LO:HI:N, once or more, or else --table FILE")
    if table:
        from epicycle.data.tables.parameter_sets import read_parameter_sets

        return read_parameter_sets(table)
    from epicycle.batch.sweeps import MOST_PROBLEMS

    return varied(vary or (), MOST_PROBLEMS)


def _check_drawable(grid: Mapping[str, Sized]) -> None:
    varying = sum(len(values) > 1 for values in grid.values())
    if varying not in (1, 2):
        raise InputError("--plot draws a sweep over one or two parameters")


def _is_netcdf(output: Path) -> bool:
    return output.suffix.lower() == ".nc"


def _check_netcdf_names(points: Sweep) -> None:
    names = [*points.axes, *(name for types in points.sets for name in types.names)]
    for name in names:
        if "/" in name:
            raise InputError(f"a name in a NetCDF file cannot hold a slash, as {name} does. Write a .csv file")


def _rows(found: xr.Dataset) -> pd.DataFrame:
    return found.to_dataframe().reset_index()[[*found.coords, *found.data_vars]]


def _write(found: xr.Dataset, output: Path) -> None:
    from epicycle.data.tables.export import write_csv

    if _is_netcdf(output):
        with whole_file(output) as scratch:
            found.to_netcdf(scratch)
    else:
        write_csv(_rows(found), output)


def _tally(found: xr.Dataset) -> dict[str, int]:
    from epicycle.batch.datasets import tally

    return tally(
        value=found["r0"].values,
        averaged=found["r0_averaged"].values,
        status=found["status"].values,
        fast=found["fast_path"].values,
    )


def _print_as_json(found: xr.Dataset, *, with_rows: bool) -> None:
    from epicycle.result import strict

    columns = _rows(found).to_dict("list") if with_rows else {}
    print_json(strict(_tally(found) | columns))


def _print_in_words(found: xr.Dataset, model_name: str, *, with_rows: bool) -> None:
    from epicycle.present.document import Table, figure
    from epicycle.present.words.batch import tally_summary

    table = None
    if with_rows:
        rows = _rows(found).drop(columns=["status", "fast_path"])
        shown = rows.iloc[:: 1 + len(rows) // _SHOWN]
        table = Table(list(shown.columns), [[figure(value) for value in row] for row in shown.to_numpy()])
    print(tally_summary(model_name, "points", _tally(found), table, slow_path=found.attrs.get("slow_path", "")).text())


@app.command()
def sweep(
    model: ModelName,
    vary: Annotated[
        list[str] | None, option("--vary", "NAME=LO:HI:N", "N values. Add :log for even ratios. Repeatable.")
    ] = None,
    table: Annotated[
        Path | None, option("--table", "FILE", "A table with a column for each parameter, in place of --vary.")
    ] = None,
    types: Annotated[list[str] | None, option("--type", "A,B", "Also give this type number. Repeatable.")] = None,
    rtol: Rtol = 1e-6,
    output: Annotated[Path | None, output_option("--output", "Write a .csv or .nc file.", ".csv", ".nc")] = None,
    resume: Resume = False,
    scheduler: Scheduler = None,
    threads: Threads = None,
    settings: Settings = None,
    series: SeriesFiles = None,
    actual_years: ActualYears = False,
    plot: Plot = None,
    as_json: Json = False,
) -> None:
    """R0 over a grid or a table of parameter values."""
    from epicycle.batch.journal import journal_of
    from epicycle.batch.sweeps import Sweep

    subject = open_model(model, settings, series, actual_years)
    values = _grid_of_values(vary, table)
    # What could not be drawn or written is refused now, before the work.
    if plot and vary:
        _check_drawable(values)
    points = Sweep(subject, values, types or (), rtol)
    if output is not None and _is_netcdf(output):
        _check_netcdf_names(points)

    # The journal is kept until the output is whole, so that --resume can follow a failure to write it.
    with journal_of(output, points.job, resume=resume) as journal:
        with progress("Points") as tell:
            found = points.run(journal, scheduler, threads, tell)
        if output is not None:
            _write(found, output)

    if as_json:
        _print_as_json(found, with_rows=output is None)
    else:
        _print_in_words(found, subject.name, with_rows=output is None)
    draw(found, plot)


@app.command()
def uncertainty(
    model: ModelName,
    distributions: Annotated[
        list[str], option("--distribution", "NAME=LAW", "As in 'mu=uniform(1/40, 1/20)'. Repeatable.")
    ],
    samples: Annotated[int, option("--samples", "N", "The size of each base sample.")] = 1024,
    seed: Annotated[int, option("--seed", "S", "The seed of the samples.")] = 0,
    output: TableOutput = None,
    scheduler: Scheduler = None,
    threads: Threads = None,
    settings: Settings = None,
    series: SeriesFiles = None,
    actual_years: ActualYears = False,
    plot: Plot = None,
    as_json: Json = False,
) -> None:
    """How sure is R0, and which uncertain parameter is to blame?"""
    subject = open_model(model, settings, series, actual_years)
    laws = pairs(distributions, "--distribution", "NAME=LAW")
    with progress("Samples") as tell:
        result = ec.uncertainty(
            subject, laws, samples=samples, seed=seed, scheduler=scheduler, threads=threads, progress=tell
        )
    show(result, as_json, plot, output)
