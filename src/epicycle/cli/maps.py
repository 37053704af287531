"""The command that computes R0 over a grid."""

from __future__ import annotations

import re
import sys
import zipfile
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from epicycle.cli.app import app
from epicycle.cli.options import (
    ActualYears,
    Json,
    ModelName,
    Plot,
    Resume,
    Scheduler,
    Settings,
    Threads,
    YearStarts,
    option,
    output_option,
)
from epicycle.cli.output import draw, print_json
from epicycle.cli.progress import progress
from epicycle.cli.values import file_and_part, pairs, place_and_settings, series_from_flag
from epicycle.errors import InputError, unknown

if TYPE_CHECKING:
    from epicycle.data.grids import OpenFiles, Source
    from epicycle.model.supply import SeriesFile

_FORM = "NAME=GRID:VARIABLE"
_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".xlsx", ".xlsm", ".xls", ".ods", ".zip", ".gz")
_GRID_OPTIONS = ("unit", "missing", "time", "where")


def _is_table(text: str) -> bool:
    """An archive of grids is no table, so that the advice is to unpack it."""
    from epicycle.data.grids.opening import SUFFIXES

    place, _ = place_and_settings(text)
    file, _ = file_and_part(place)
    path = Path(file)
    inside = [path.stem] if path.suffix.lower() == ".gz" else []
    if path.suffix.lower() == ".zip" and zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            inside = archive.namelist()
    return path.suffix.lower() in _TABLE_SUFFIXES and not any(name.lower().endswith(SUFFIXES) for name in inside)


def _grid_options(settings: list[str]) -> dict[str, Any]:
    options: dict[str, Any] = {"where": [], "missing": []}
    for setting in settings:
        key, _, value = setting.partition("=")
        if key not in _GRID_OPTIONS:
            raise unknown("option for a grid", key, _GRID_OPTIONS)
        if key in ("where", "missing"):
            options[key].append(value)
        else:
            options[key] = value
    return options | {"where": pairs(options["where"], "where", "COORDINATE=VALUE")}


def _files_and_variable(place: str) -> tuple[list[Path], str | None]:
    """FILES:VARIABLE, where either may hold a colon of its own."""
    from epicycle.data.grids import files_of

    for cut in [len(place), *(match.start() for match in re.finditer(":", place))]:
        if cut and (files := files_of(place[:cut])):
            return files, place[cut + 1 :] or None
    file = file_and_part(place)[0]
    cause = "the folder holds no NetCDF or GeoTIFF file" if Path(file).is_dir() else "No such file or directory"
    raise InputError(f"cannot read {file}: {cause}")


def _source(name: str, texts: list[str], opened: OpenFiles) -> Source:
    """The grid that one or more flags give for `name`."""
    from epicycle.data.grids import open_source
    from epicycle.data.grids.formats import format_of
    from epicycle.numerics.cluster import optional

    paths = []
    readings = []
    for text in texts:
        place, settings = place_and_settings(text)
        files, variable = _files_and_variable(place)
        paths += files
        readings.append((variable, _grid_options(settings)))
    if any(each != readings[0] for each in readings):
        raise InputError(f"'{name}' is given twice, with different variables or options")
    for module in dict.fromkeys(format_of(path).value for path in paths):
        optional(module)
    variable, options = readings[0]
    return open_source(paths, variable, opened, **options)


def _by_name(series: list[str] | None, parameters: list[str] | None) -> dict[str, list[str]]:
    """What the flags give for each name. A name may come again, with more of its files."""
    found: dict[str, list[str]] = {}
    for flag, items in (("--series", series), ("--parameter", parameters)):
        for item in dict.fromkeys(items or ()):
            [(name, text)] = pairs([item], flag, _FORM).items()
            found.setdefault(name, []).append(text)
    return found


def _grids_and_tables(
    given: dict[str, list[str]], opened: OpenFiles
) -> tuple[dict[str, Source], dict[str, SeriesFile]]:
    grids = {}
    tables = {}
    for name, texts in given.items():
        if not any(map(_is_table, texts)):
            grids[name] = _source(name, texts, opened)
        elif len(texts) == 1:
            tables[name] = series_from_flag(texts[0])
        else:
            raise InputError(f"--series gives '{name}' twice")
    return grids, tables


@app.command("map")
def map_(
    model: ModelName,
    output: Annotated[Path, output_option("--output", "The NetCDF file to write.", ".nc", ".nc4")],
    series: Annotated[
        list[str] | None,
        option(
            "--series",
            _FORM,
            "A series from NetCDF, Zarr or GeoTIFF. GRID may be a pattern such as 'tas_*.nc', and options may follow, "
            "as in ';unit=K;where=level=850'. Repeatable.",
        ),
    ] = None,
    parameters: Annotated[list[str] | None, option("--parameter", _FORM, "A gridded parameter. Repeatable.")] = None,
    rtol: Annotated[float, option("--rtol", "X", "The tolerance, relative to max(1, R0).")] = 1e-4,
    actual_years: ActualYears = False,
    by_year: Annotated[bool, option("--by-year", None, "Give each year's R0, if that year repeated.")] = False,
    year_starts: YearStarts = None,
    resume: Resume = False,
    scheduler: Scheduler = None,
    threads: Threads = None,
    settings: Settings = None,
    plot: Plot = None,
    as_json: Json = False,
) -> None:
    """Where can it persist? R0 over a climate grid."""
    import netCDF4
    import xarray as xr

    from epicycle.batch.maps import write_map
    from epicycle.data.grids import OpenFiles
    from epicycle.model.loading import read_model
    from epicycle.present.words.batch import reading_line, tally_summary

    readings = {}

    def on_reading(name: str, reading: str) -> None:
        readings[name] = reading
        print(reading_line(name, reading), file=sys.stderr)

    with closing(OpenFiles()) as opened, progress("Cells") as tell:
        grids, tables = _grids_and_tables(_by_name(series, parameters), opened)
        subject = read_model(model, tables, actual_years).with_parameters(pairs(settings, "--set"))
        counts = write_map(
            subject,
            grids,
            output,
            rtol=rtol,
            actual_years=actual_years,
            by_year=by_year,
            year_starts=year_starts,
            scheduler=scheduler,
            threads=threads,
            progress=tell,
            resume=resume,
            on_reading=on_reading,
        )
    if as_json:
        print_json({**counts, "readings": readings})
    else:
        with netCDF4.Dataset(output) as file:
            slow_path = getattr(file, "slow_path", "")
        print(tally_summary(subject.name, "cell-years" if by_year else "cells", counts, slow_path=slow_path).text())
    if plot:
        with xr.open_dataset(output, engine="netcdf4", decode_times=False) as found:
            draw(found, plot)
