"""Open a text file, a workbook, or a pandas or xarray object as a table."""

from __future__ import annotations

import csv
import io
import os
import re
import zipfile
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from epicycle.data import names
from epicycle.data.layout import TOP, Header, find_header
from epicycle.data.table import Table, looks_like_number, of_columns, text_of
from epicycle.data.text import decode, read_bytes
from epicycle.errors import InputError, listing
from epicycle.numerics.arrays import Array

MOST_BYTES = 250 * 10**6
_SEPARATORS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars", " ": "spaces"}
_WORKBOOK_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def open_table(source: Any, wanted: str | None, sheet: str | int | None, encoding: str | None) -> Table:
    if not isinstance(source, str | os.PathLike):
        return _from_object(source)
    content = read_bytes(Path(source), MOST_BYTES)
    if content.startswith(_WORKBOOK_MARKS):
        return _from_workbook(content, str(source), wanted, sheet)
    if sheet is not None:
        raise InputError(f"{source} is not a workbook, so it has no sheet '{sheet}'")
    content = decode(content, str(source), encoding).encode(errors="replace")
    if b"\r" in content:
        content = re.sub(rb"\r\r?\n?", b"\n", content) if b"\r\r\n" in content else content.replace(b"\r\n", b"\n")
    return _from_text(content.replace(b"\r", b"\n").rstrip(b"\n\x1a"), str(source), wanted)


def _no_table(origin: str) -> InputError:
    return InputError(
        f"{origin} holds no table: its first {TOP:,} rows have no row of column names with times and values under it"
    )


def _records(content: bytes, separator: str) -> Iterator[tuple[list[str], int]]:
    """The cells of each row, and the number of its last line."""
    lines = (line.decode() for line in io.BytesIO(content))
    if separator == " ":
        lines = (line.replace("\t", " ").strip().removeprefix("# ") for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    with suppress(csv.Error):
        for row in reader:
            yield [cell.strip() for cell in row], reader.line_num


def _from_text(content: bytes, origin: str, wanted: str | None) -> Table:
    if not content or content.isspace():
        raise InputError(f"{origin} is empty")
    readings: list[tuple[Header, str, list[tuple[list[str], int]]]] = []
    for separator in _SEPARATORS:
        if separator != " " or not readings:
            top = list(islice(_records(content, separator), TOP))
            if header := find_header([row for row, _ in top], wanted):
                readings.append((header, separator, top))
    if not readings:
        raise _no_table(origin)
    header, separator, top = max(readings, key=lambda reading: reading[0].weight)
    skipped, width = top[header.first_data - 1][1], len(header.names)
    *above, body = content.split(b"\n", skipped)
    rows = np.arange(body.count(b"\n") + 1) + skipped + 1
    if b'"' in body and any(line.count(b'"') % 2 for line in io.BytesIO(body)):
        rows = np.array([0, *(line for _, line in _records(body, separator))][:-1]) + skipped + 1
    # One column more than the header names catches the rows that are too long.
    body = separator.join(map(str, range(width + 1))).encode() + b"\n" + body + b"\n"

    def fetch(columns: list[int]) -> list[Array]:
        try:
            frame = pd.read_csv(
                io.BytesIO(body),
                sep=r"\s+" if separator == " " else separator,
                usecols=sorted({*columns, width, *[0, width - 1] * (separator == " ")}),
                index_col=False,
                dtype=object,
                na_filter=False,
                skip_blank_lines=False,
                skipinitialspace=True,
            )
        except ValueError:
            frame = None
        if frame is None or len(frame) != len(rows):
            raise InputError(f"{origin}, row {rows[-1]}: a quotation mark opens and is never closed")
        _check_widths(frame, width, separator, origin, rows)
        return [frame[str(column)].to_numpy() for column in columns]

    data = [row for row, _ in top[header.first_data :][:200]]
    sample = [[row[index] for row in data if index < len(row) and row[index]] for index in range(width)]
    remarks = [line.decode(errors="replace") for line in (*above[:-1], *body[-4000:].split(b"\n")[1:])]
    form = f"text separated by {_SEPARATORS[separator]}, with the header in row {top[header.row][1]}"
    return Table(origin, header.names, rows, fetch, sample, remarks, separator, form)


def _check_widths(frame: pd.DataFrame, width: int, separator: str, origin: str, rows: Array) -> None:
    """Refuse rows whose cells may have slipped into the wrong columns."""
    beyond = frame[str(width)].to_numpy()
    for index in np.flatnonzero(beyond != ""):
        if looks_like_number(beyond[index].strip()) and not any(" " in cell for cell in frame.iloc[index, 1:]):
            raise InputError(
                f"{origin}, row {rows[index]}: there are more cells than the header's {width}. "
                "Name every column, and put quotes round any cell that holds the separator"
            )
    if separator == " ":
        for index in np.flatnonzero(frame[str(width - 1)].to_numpy() == ""):
            if frame["0"].iloc[index][:1].isdigit():
                raise InputError(
                    f"{origin}, row {rows[index]}: a cell is left out, and spaces do not show which. Write NA for it"
                )


def _from_workbook(content: bytes, origin: str, wanted: str | None, sheet: str | int | None) -> Table:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        if content.startswith(b"PK"):
            with zipfile.ZipFile(io.BytesIO(content)) as archive:
                if sum(part.file_size for part in archive.infolist()) > MOST_BYTES:
                    raise InputError(f"{origin} unpacks to more than the limit of {MOST_BYTES // 10**6} MB")
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        titles = book.sheet_names
        if sheet is not None:
            titles = [titles[index] for index in names.matches(str(sheet), titles)]
            if not titles:
                raise InputError(f"{origin} has no sheet '{sheet}'. Its sheets are: {listing(book.sheet_names)}")
        grids = {title: book.get_sheet_by_name(title).to_python(skip_empty_area=False) for title in titles}
    except (CalamineError, zipfile.BadZipFile) as error:
        raise InputError(f"{origin} cannot be read as a workbook: {error}") from None
    tables = {
        title: table
        for title, grid in grids.items()
        if (table := _from_grid(grid, f"{origin}, sheet {title}", wanted)) is not None
    }
    tables = {title: each for title, each in tables.items() if wanted and names.matches(wanted, each.names)} or tables
    if len(tables) > 1:
        raise InputError(f"{origin} has tables on several sheets: {listing(tables)}. Choose one with --sheet")
    if not tables:
        raise _no_table(origin)
    return tables.popitem()[1]


def _from_grid(grid: list[list[Any]], origin: str, wanted: str | None) -> Table | None:
    top = [[text_of(cell) for cell in row] for row in grid[:TOP]]
    if not (header := find_header(top, wanted)):
        return None
    body = np.array(grid[header.first_data :], dtype=object)
    remarks = [" ".join(map(text_of, row)) for row in (*grid[: header.row], *body[-30:])]
    rows = np.arange(len(body)) + header.first_data + 1
    form = f"a workbook, with the header in row {header.row + 1}"
    return of_columns(origin, header.names, list(body.T[: len(header.names)]), rows, remarks=remarks, form=form)


def _from_object(source: Any) -> Table:
    origin = f"the {type(source).__name__}"
    if hasattr(source, "dims") and hasattr(source, "to_series"):
        source = source.squeeze(drop=True)
        if source.ndim != 1:
            raise InputError(
                f"{origin} has the dimensions {listing(source.dims)}. Select one place, to leave only time"
            )
        attributes, source = source.attrs, source.to_series()
        source.attrs = dict(attributes)
    if isinstance(source, pd.Series):
        name, unit = "value" if source.name is None else source.name, source.attrs.get("units")
        source = source.to_frame(f"{name} ({unit})" if unit else name)
    if not isinstance(source, pd.DataFrame):
        raise InputError(f"a table is a path, a pandas DataFrame or Series, or an xarray DataArray, not {origin}")
    if source.empty:
        raise InputError(f"{origin} is empty")
    index, header = source.index, [str(name).strip() for name in source.columns]
    columns = [source.iloc[:, place] for place in range(len(header))]
    counts_rows = index.name is None and index.dtype.kind in "iu" and (len(header) > 1 or index[0] == 0)
    if not counts_rows:
        header = [*(str(name or "time") for name in index.names), *header]
        columns = [*(index.get_level_values(level).to_series() for level in range(index.nlevels)), *columns]
    return of_columns(origin, header, [_cells(column) for column in columns], np.arange(len(source)) + 1)


def _cells(column: pd.Series) -> Array:
    if isinstance(column.dtype, pd.PeriodDtype):
        return column.dt.start_time.to_numpy()
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        local = column.dt.tz_localize(None)
        return (local if local.is_unique else column.dt.tz_convert(None)).to_numpy()
    return column.to_numpy()
