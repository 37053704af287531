"""The options that several commands share, as annotations for their arguments."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated, Any

import typer

from epicycle.files import check_writable, claim_output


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
    list[str] | None,
    option("--set", "NAME=VALUE", 'Set a parameter or an initial value, or one member as "mu[0-4]=0.1". Repeatable.'),
]
SeriesFiles = Annotated[
    list[str] | None,
    option("--series", "NAME=FILE:COLUMN", "Read a series from a table. With groups, add ;by=COLUMN. Repeatable."),
]
ActualYears = Annotated[
    bool, option("--actual-years", None, "Use each date's own value of the dated series, and not their mean year.")
]
YearStarts = Annotated[
    str | None, option("--year-starts", "MM-DD", "The day on which a year of the record begins, such as 07-01.")
]
Json = Annotated[bool, option("--json", None, "Print JSON.")]
Plot = Annotated[
    Path | None, output_option("--plot", "Draw to a .png, .svg or .pdf file.", ".png", ".svg", ".pdf", ".jpg")
]
TableOutput = Annotated[Path | None, output_option("--output", "Write the table to a CSV file.")]
Start = Annotated[str, option("--start", "T", "A time, or a date such as 2005-02-22.")]
FromOrbit = Annotated[
    bool, option("--from-orbit", None, "Start the uninfected on their disease-free orbit, and not from [initial].")
]
Seed = Annotated[int | None, option("--seed", "S", "The seed of the random numbers.")]
Threads = Annotated[int | None, option("--threads", "N", "How many threads. Default: one for each core.")]
Scheduler = Annotated[str | None, option("--scheduler", "ADDRESS", "Send the work to a Dask cluster.")]
Resume = Annotated[bool, option("--resume", None, "Go on from where the same command was interrupted.")]
Rtol = Annotated[float, option("--rtol", "X", "The relative tolerance.")]


# How to compare a model with data.
Data = Annotated[Path, typer.Argument(metavar="DATA", help="A table with a column for each observation.")]
Observe = Annotated[
    str | None, option("--observe", "FLOW", "The flow that the table counts, or some of the model's [observations].")
]
Errors = Annotated[
    str | None, option("--errors", "KIND", "For a flow: negative-binomial (default), poisson or normal.")
]
Reporting = Annotated[float | None, option("--reporting", "SHARE", "For a flow: the share of events that are counted.")]
Spread = Annotated[
    float | None, option("--spread", "X", "For a flow: the negative binomial's size, or the normal's deviation.")
]
FirstTime = Annotated[str | None, option("--start", "T", "Begin the run before the first row.")]
Since = Annotated[str | None, option("--since", "T", "Use only the rows from this time or date on.")]
Until = Annotated[str | None, option("--until", "T", "Use only the rows that begin before this time or date.")]
Cumulative = Annotated[
    bool | None, option("--cumulative/--no-cumulative", None, "Whether the values are running totals.")
]
Stochastic = Annotated[bool, option("--stochastic", None, "Let chance act in the epidemic too, by a particle filter.")]
Particles = Annotated[int | None, option("--particles", "N", "How many particles a filter has.")]
Step = Annotated[
    str | None, option("--step", "H", "Move them by steps of this length, such as 1/365. Default: exactly.")
]


# How to read a table.
Column = Annotated[str | None, option("--column", "C", "The column of values, or a variable of a long table.")]
Sheet = Annotated[str | None, option("--sheet", "NAME", "The sheet of a workbook.")]
Where = Annotated[list[str] | None, option("--where", "COLUMN=VALUE", "Keep only these rows. Repeatable.")]
TimeColumn = Annotated[str | None, option("--time", "COLUMNS", "The columns of the time, as in date or year,week.")]
DateOrder = Annotated[str | None, option("--date-order", "dmy|mdy", "Whether 03/04 has the day or the month first.")]
Decimal = Annotated[str | None, option("--decimal", "MARK", "The decimal mark: . or ,")]
Missing = Annotated[list[str] | None, option("--missing", "MARK", "A mark for missing values. Repeatable.")]
Encoding = Annotated[str | None, option("--encoding", "NAME", "The encoding of a text file, such as cp1250.")]
