"""The Typer application, and the options and output that its commands share."""

from __future__ import annotations

import json
import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import epicycle as ec
from epicycle.errors import InputError
from epicycle.files import check_writable, claim_output

if TYPE_CHECKING:
    from epicycle.result import Result

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)


def _version(wanted: bool) -> None:
    if wanted:
        print(f"epicycle {ec.__version__}")
        raise typer.Exit


@app.callback()
def _about(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """R0, and what follows from it, for infections whose rates follow the seasons.

    To begin, try: epicycle r0 plague-bombay
    """


def option(flag: str, metavar: str | None, text: str, **more: Any) -> Any:
    return typer.Option(flag, metavar=metavar, help=text, **more)


def output_option(flag: str, text: str, *suffixes: str, metavar: str = "FILE") -> Any:
    """An option that names a file to write. It is checked before the command starts."""

    def checked(path: Path | None) -> Path | None:
        if path is not None:
            check_writable(path, suffixes)
            claim_output(path)
        return path

    return option(flag, metavar, text, callback=checked)


ModelName = Annotated[str, typer.Argument(metavar="MODEL", help="A model file, or the name of a bundled example.")]
Settings = Annotated[
    list[str] | None, option("--set", "NAME=VALUE", "Set a parameter or an initial value. Repeatable.")
]
SeriesFiles = Annotated[
    list[str] | None, option("--series", "NAME=FILE:COLUMN", "Read a series from a table. Repeatable.")
]
Json = Annotated[bool, option("--json", None, "Print JSON.")]
Plot = Annotated[
    Path | None, output_option("--plot", "Draw to a .png, .svg or .pdf file.", ".png", ".svg", ".pdf", ".jpg")
]
TableOutput = Annotated[Path | None, output_option("--output", "Write the table to a CSV file.")]
Start = Annotated[str, option("--start", "T", "A time, or a date such as 2005-02-22.")]
Seed = Annotated[int | None, option("--seed", "S", "The seed of the random numbers.")]
Threads = Annotated[int | None, option("--threads", "N", "How many threads. Default: one for each core.")]
Scheduler = Annotated[str | None, option("--scheduler", "ADDRESS", "Send the work to a Dask cluster.")]
Resume = Annotated[bool, option("--resume", None, "Go on from where the same command was interrupted.")]
Rtol = Annotated[float, option("--rtol", "X", "The relative tolerance.")]


def pairs(items: list[str] | None, flag: str, form: str = "NAME=VALUE") -> dict[str, str]:
    found: dict[str, str] = {}
    for item in items or ():
        name, _, value = (part.strip() for part in item.partition("="))
        if not name or not value:
            raise InputError(f"{flag} takes {form}, not '{item}'")
        if found.setdefault(name, value) != value:
            raise InputError(f"{flag} gives '{name}' twice")
    return found


def file_and_part(text: str) -> tuple[str, str | None]:
    """FILE:COLUMN, where either may hold a colon of its own."""
    cuts = [index for index, character in enumerate(text) if character == ":"]
    for index in [len(text), *cuts]:
        if os.path.exists(text[:index]):
            return text[:index], text[index + 1 :] or None
    return (text[: cuts[-1]], text[cuts[-1] + 1 :]) if cuts else (text, None)


def open_model(name: str, settings: list[str] | None, series: list[str] | None) -> ec.Model:
    from epicycle.cli.tables import series_from_flag

    data = {key: series_from_flag(text) for key, text in pairs(series, "--series", "NAME=FILE:COLUMN").items()}
    return ec.load(name, series=data).with_parameters(pairs(settings, "--set"))


def print_json(content: Any) -> None:
    print(json.dumps(content, indent=2, allow_nan=False))


def show(result: Result, as_json: bool, plot: Path | None = None, output: Path | None = None) -> None:
    if output is not None:
        from epicycle.data.tables.export import write_csv

        write_csv(result.to_pandas(), output)
    if as_json:
        print_json(result.to_dict())
    else:
        print(result)
    draw(result, plot)


def draw(result: Any, plot: Path | None) -> None:
    if plot is not None:
        from epicycle.present import plots

        plots.save(plots.draw(result), plot)


def fraction(text: str) -> float:
    """A number, or a ratio such as 1/52."""
    top, _, bottom = str(text).partition("/")
    return float(top) / float(bottom) if bottom and float(bottom) else float(text)


def numbers(text: str, flag: str, form: str) -> list[float]:
    """The numbers of an option such as LO:HI."""
    try:
        found = [fraction(part.replace("−", "-")) for part in text.split(":")]
    except ValueError:
        found = []
    if len(found) != form.count(":") + 1 or not all(abs(each) < float("inf") for each in found):
        raise InputError(f"{flag} takes {form}, not '{text}'")
    return found


def varied(texts: Sequence[str], most: int) -> dict[str, Any]:
    """The values of each NAME=LO:HI:N or NAME=LO:HI:N:log, if they make no more than `most` points together."""
    import numpy as np

    spans = pairs(list(texts), "--vary", "NAME=LO:HI:N")
    ranges = {name: numbers(span.removesuffix(":log"), "--vary", "NAME=LO:HI:N") for name, span in spans.items()}
    for name, (low, high, count) in ranges.items():
        given = f"in --vary {name}={spans[name]}"
        if count != int(count) or count < 1 or (low == high) != (count == 1):
            raise InputError(f"{given}, LO and HI must differ, and N must be a whole number, 2 or more")
        if spans[name].endswith(":log") and not min(low, high) > 0:
            raise InputError(f"{given}, a log scale needs positive ends")
    if (points := math.prod(count for _, _, count in ranges.values())) > most:
        raise InputError(f"--vary makes {points:,.0f} points, over the limit of {most:,}")
    return {
        name: (np.geomspace if spans[name].endswith(":log") else np.linspace)(low, high, int(count))
        for name, (low, high, count) in ranges.items()
    }
