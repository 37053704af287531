"""The command that shows how a table was read."""

from __future__ import annotations

import logging
import sys
from typing import Annotated

import typer

import epicycle as ec
from epicycle.cli.app import app
from epicycle.cli.options import (
    Column,
    DateOrder,
    Decimal,
    Encoding,
    Json,
    Missing,
    Plot,
    Sheet,
    TableOutput,
    TimeColumn,
    Where,
    option,
)
from epicycle.cli.output import show
from epicycle.cli.values import file_and_part, table_options
from epicycle.present.document import printable


class _ToStandardError(logging.Handler):
    """Prints the line that says what was taken from a table, apart from the result."""

    def emit(self, record: logging.LogRecord) -> None:
        print(printable(record.getMessage().replace("\n", " ")), file=sys.stderr)


logging.getLogger("epicycle.tables").addHandler(_ToStandardError())
logging.getLogger("epicycle.tables").setLevel(logging.INFO)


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
