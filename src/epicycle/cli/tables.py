"""The command that reads a table, and the options for reading one."""

from __future__ import annotations

import logging
import re
import sys
from typing import TYPE_CHECKING, Annotated, Any

import typer

import epicycle as ec
from epicycle.cli.app import Json, Plot, TableOutput, app, file_and_part, option, pairs, show
from epicycle.errors import unknown
from epicycle.present.document import printable

if TYPE_CHECKING:
    from epicycle.data.tables.mean_year import MeanYear

Column = Annotated[str | None, option("--column", "C", "The column of values, or a variable of a long table.")]
Sheet = Annotated[str | None, option("--sheet", "NAME", "The sheet of a workbook.")]
Where = Annotated[list[str] | None, option("--where", "COLUMN=VALUE", "Keep only these rows. Repeatable.")]
TimeColumn = Annotated[str | None, option("--time", "COLUMNS", "The columns of the time, as in date or year,week.")]
DateOrder = Annotated[str | None, option("--date-order", "dmy|mdy", "Whether 03/04 has the day or the month first.")]
Decimal = Annotated[str | None, option("--decimal", "MARK", "The decimal mark: . or ,")]
Missing = Annotated[list[str] | None, option("--missing", "MARK", "A mark for missing values. Repeatable.")]
Encoding = Annotated[str | None, option("--encoding", "NAME", "The encoding of a text file, such as cp1250.")]

_OPTIONS = ("sheet", "where", "time", "date_order", "decimal", "missing", "unit", "encoding")


class _ToStandardError(logging.Handler):
    """Prints the line that says what was taken from a table, apart from the result."""

    def emit(self, record: logging.LogRecord) -> None:
        print(printable(record.getMessage().replace("\n", " ")), file=sys.stderr)


logging.getLogger("epicycle.tables").addHandler(_ToStandardError())
logging.getLogger("epicycle.tables").setLevel(logging.INFO)


def table_options(
    sheet: str | None,
    where: list[str] | None,
    time: str | None,
    date_order: str | None,
    decimal: str | None,
    missing: list[str] | None,
    encoding: str | None,
) -> dict[str, Any]:
    """The flags as keywords of `read_records`."""
    return {
        "sheet": sheet,
        "where": pairs(where, "--where", "COLUMN=VALUE"),
        "time": time,
        "date_order": date_order,
        "decimal": decimal,
        "missing": missing or (),
        "encoding": encoding,
    }


def series_from_flag(text: str) -> MeanYear:
    """The mean year of FILE:COLUMN, which may be followed by options as in ;sheet=2019;where=CITY=Pune."""
    place, *settings = re.split(r";\s*(?=[\w-]+=)", text)
    options: dict[str, Any] = {"where": [], "missing": []}
    for setting in settings:
        key, _, value = setting.partition("=")
        if (key := key.replace("-", "_")) not in _OPTIONS:
            raise unknown("option of --series", key, _OPTIONS)
        options[key] = [*options[key], value] if key in ("where", "missing") else value
    options["where"] = pairs(options["where"], "where", "COLUMN=VALUE")
    return ec.series(*file_and_part(place), **options)


@app.command()
def series(
    file: Annotated[str, typer.Argument(metavar="FILE[:COLUMN]", help="A text or Excel file, which may be zipped.")],
    column: Column = None,
    sheet: Sheet = None,
    where: Where = None,
    time: TimeColumn = None,
    date_order: DateOrder = None,
    decimal: Decimal = None,
    missing: Missing = None,
    unit: Annotated[str | None, option("--unit", "UNIT", "The unit of data that state none, such as degF.")] = None,
    encoding: Encoding = None,
    output: TableOutput = None,
    plot: Plot = None,
    as_json: Json = False,
) -> None:
    """How was my table read? Its columns, dates and unit, and its mean year."""
    options = table_options(sheet, where, time, date_order, decimal, missing, encoding)
    if column is None:
        file, column = file_and_part(file)
    show(ec.series(file, column, unit=unit, **options), as_json, plot, output)
