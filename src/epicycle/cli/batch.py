"""The commands that compute R0 for many values of the parameters."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated, Any

import epicycle as ec
from epicycle.cli.app import (
    Json,
    ModelName,
    Plot,
    Rtol,
    Scheduler,
    SeriesFiles,
    Settings,
    TableOutput,
    Threads,
    app,
    draw,
    open_model,
    option,
    output_option,
    pairs,
    print_json,
    show,
    varied,
)
from epicycle.cli.progress import progress
from epicycle.errors import InputError
from epicycle.files import whole_file

_SHOWN = 60


def _grid_of_values(vary: list[str] | None, table: Path | None) -> Any:
    if bool(vary) == bool(table):
        raise InputError("give --vary NAME=LO:HI:N, once or more, or else --table FILE")
    if table:
        from epicycle.data.parameter_sets import read_parameter_sets

        return read_parameter_sets(table)
    pairs(vary, "--vary", "NAME=LO:HI:N")
    return dict(map(varied, vary or ()))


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
    scheduler: Scheduler = None,
    threads: Threads = None,
    settings: Settings = None,
    series: SeriesFiles = None,
    plot: Plot = None,
    as_json: Json = False,
) -> None:
    """R0 over a grid or a table of parameter values."""
    from epicycle.batch.datasets import tally
    from epicycle.data.export import write_csv
    from epicycle.present.document import Table, figure
    from epicycle.present.words.batch import tally_summary
    from epicycle.result import strict

    subject, values = open_model(model, settings, series), _grid_of_values(vary, table)
    if plot and vary and not 1 <= sum(len(each) > 1 for each in values.values()) <= 2:
        raise InputError("--plot draws a sweep over one or two parameters")
    with progress("Points") as tell:
        found = ec.sweep(
            subject, values, types=types or (), rtol=rtol, scheduler=scheduler, threads=threads, progress=tell
        )
    counts = tally(*(found[name].values for name in ("r0", "r0_averaged", "status", "fast_path")))
    rows = None
    if output and output.suffix.lower() == ".nc":
        with whole_file(output) as scratch:
            found.to_netcdf(scratch)
    else:
        rows = found.to_dataframe().reset_index()[[*found.coords, *found.data_vars]]
        if output:
            write_csv(rows, output)
    if as_json:
        print_json(strict(counts | ({} if output or rows is None else rows.to_dict("list"))))
    else:
        shown = None
        if rows is not None and not output:
            rows = rows.drop(columns=["status", "fast_path"]).iloc[:: 1 + len(rows) // _SHOWN]
            shown = Table(list(rows.columns), [[figure(value) for value in row] for row in rows.to_numpy()])
        print(tally_summary(subject.name, "points", counts, shown).text())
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
    plot: Plot = None,
    as_json: Json = False,
) -> None:
    """How sure is R0, and which uncertain parameter is to blame?"""
    subject, laws = open_model(model, settings, series), pairs(distributions, "--distribution", "NAME=LAW")
    with progress("Samples") as tell:
        result = ec.uncertainty(
            subject, laws, samples=samples, seed=seed, scheduler=scheduler, threads=threads, progress=tell
        )
    show(result, as_json, plot, output)
