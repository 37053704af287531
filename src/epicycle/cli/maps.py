"""The command that computes R0 over a grid."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import epicycle as ec
from epicycle.cli.app import (
    Json,
    ModelName,
    Plot,
    Scheduler,
    Settings,
    Threads,
    app,
    draw,
    file_and_part,
    option,
    output_option,
    pairs,
    print_json,
)
from epicycle.cli.progress import progress


@app.command("map")
def map_(
    model: ModelName,
    output: Annotated[Path, output_option("--output", "The NetCDF file to write.", ".nc", ".nc4")],
    series: Annotated[
        list[str] | None, option("--series", "NAME=GRID:VARIABLE", "A series from NetCDF or Zarr. Repeatable.")
    ] = None,
    parameters: Annotated[
        list[str] | None, option("--parameter", "NAME=GRID:VARIABLE", "A gridded parameter. Repeatable.")
    ] = None,
    rtol: Annotated[float, option("--rtol", "X", "The tolerance, relative to max(1, R0).")] = 1e-4,
    scheduler: Scheduler = None,
    threads: Threads = None,
    settings: Settings = None,
    plot: Plot = None,
    as_json: Json = False,
) -> None:
    """Where can it persist? R0 over a climate grid."""
    import xarray as xr

    from epicycle.batch.cluster import optional
    from epicycle.batch.maps import write_map
    from epicycle.cli.tables import series_from_flag
    from epicycle.data.grids import open_grid
    from epicycle.present.words.batch import tally_summary

    optional("netCDF4")
    grids, data = {}, {}
    for name, text in (
        pairs(series, "--series", "NAME=GRID:VARIABLE") | pairs(parameters, "--parameter", "NAME=GRID:VARIABLE")
    ).items():
        file, variable = file_and_part(text)
        if Path(file).suffix.lower() in (".csv", ".tsv", ".txt", ".xlsx", ".xls"):
            data[name] = series_from_flag(text)
        else:
            optional("zarr" if Path(file).is_dir() else "cftime")
            grids[name] = open_grid(Path(file), variable)
    subject = ec.load(model, series=data).with_parameters(pairs(settings, "--set"))
    with progress("Cells") as tell:
        counts = write_map(subject, grids, output, rtol=rtol, scheduler=scheduler, threads=threads, progress=tell)
    if as_json:
        print_json(counts)
    else:
        print(tally_summary(subject.name, "cells", counts).text())
    if plot:
        with xr.open_dataset(output) as found:
            draw(found, plot)
