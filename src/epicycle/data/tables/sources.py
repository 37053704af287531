"""Open a text file, a workbook, an archive, or a pandas or xarray object as a table."""

from __future__ import annotations

import io
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from epicycle.arrays import Array
from epicycle.data.tables import archives, layout, names
from epicycle.data.tables.delimited import from_text, no_table
from epicycle.data.tables.table import Table, of_columns, text_of
from epicycle.data.text import decode, read_bytes
from epicycle.errors import InputError, listing, option_name

MOST_BYTES = 250 * 10**6
_WORKBOOK_MARKS = (archives.ZIP, b"\xd0\xcf\x11\xe0")


def open_table(source: Any, wanted: str | None, sheet: str | int | None, encoding: str | None) -> Table:
    if isinstance(source, Table):
        return source
    if not isinstance(source, str | os.PathLike):
        return _from_object(source)
    origin = str(source)
    files, sheet = unpacked(source, sheet)
    if len(files) == 1:
        name, content = files.popitem()
        return _from_file(content, f"{origin}, file {name}" if name else origin, wanted, sheet, encoding)
    tables = {}
    for name, content in files.items():
        # Downloads come with licences and notes, which hold no table.
        with suppress(InputError):
            tables[name] = _from_file(content, f"{origin}, file {name}", wanted, None, encoding)
    return _only_table(tables, origin, wanted, "in several files")


def unpacked(path: str | os.PathLike[str], sheet: str | int | None) -> tuple[dict[str, bytes], str | int | None]:
    """The files of a zip by name, or the one file under the name ""; and `sheet`, unless it has chosen a file."""
    origin = str(path)
    content = archives.decompressed(read_bytes(Path(path), MOST_BYTES), origin, MOST_BYTES)
    files = archives.zipped_files(content, origin, MOST_BYTES) if content.startswith(archives.ZIP) else None
    if files is None:
        return {"": content}, sheet
    if sheet is not None and (named := names.matches(str(sheet), list(files))):
        name = list(files)[named[0]]
        return {name: files[name]}, None
    if sheet is not None and len(files) != 1:
        raise InputError(f"{origin} has no file '{sheet}'. Its files are: {listing(files)}")
    return files, sheet


def is_workbook(content: bytes, origin: str, sheet: str | int | None) -> bool:
    """Whether an unpacked file is a workbook, as it must be to have a `sheet`."""
    if content.startswith(archives.ZIP) and archives.zipped_files(content, origin, MOST_BYTES) is not None:
        raise InputError(f"{origin} is a zip inside a zip. Unpack the outer one")
    if sheet is not None and not content.startswith(_WORKBOOK_MARKS):
        raise InputError(f"{origin} is not a workbook, so it has no sheet '{sheet}'")
    return content.startswith(_WORKBOOK_MARKS)


def _from_file(content: bytes, origin: str, wanted: str | None, sheet: str | int | None, encoding: str | None) -> Table:
    if is_workbook(content, origin, sheet):
        return _from_workbook(content, origin, wanted, sheet)
    return from_text(decode(content, origin, encoding, wanted), origin, wanted)


def _only_table(tables: dict[str, Table], origin: str, wanted: str | None, where: str) -> Table:
    """The one that has the wanted column, or else the one that has a header."""
    named = {title: table for title, table in tables.items() if wanted and names.matches(wanted, table.names)}
    headed = {title: table for title, table in tables.items() if table.names[0] != "#1"}
    tables = {title: table for title, table in named.items() if title in headed} or headed or tables
    if len(tables) > 1:
        raise InputError(
            f"{origin} has tables {where}: {listing(tables)}. Choose one with {option_name('sheet', 'NAME')}"
        )
    if not tables:
        raise no_table(origin)
    return tables.popitem()[1]


def sheets_of(content: bytes, origin: str, sheet: str | int | None) -> dict[str, list[list[Any]]]:
    """The rows of cells of each sheet, or of the one that is asked for."""
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        titles = book.sheet_names
        if sheet is not None:
            titles = [titles[index] for index in names.matches(str(sheet), titles)]
            if not titles:
                raise InputError(f"{origin} has no sheet '{sheet}'. Its sheets are: {listing(book.sheet_names)}")
        return {title: book.get_sheet_by_name(title).to_python(skip_empty_area=False) for title in titles}
    except CalamineError as error:
        raise InputError(f"{origin} cannot be read as a workbook: {error}") from None


def _from_workbook(content: bytes, origin: str, wanted: str | None, sheet: str | int | None) -> Table:
    tables = {
        title: table
        for title, grid in sheets_of(content, origin, sheet).items()
        if (table := _from_grid(grid, f"{origin}, sheet {title}", wanted)) is not None
    }
    return _only_table(tables, origin, wanted, "on several sheets")


def _from_grid(grid: list[list[Any]], origin: str, wanted: str | None) -> Table | None:
    top = [[text_of(cell) for cell in row] for row in grid[: layout.TOP]]
    if not (header := layout.find_header(top, wanted) or layout.without_header(top)):
        return None
    body = np.array(grid[header.first_data :], dtype=object)
    remarks = [
        " ".join(map(text_of, row))
        for row in (*grid[: header.first_data if header.row is None else header.row], *body[-30:])
    ]
    rows = np.arange(len(body)) + header.first_data + 1
    form = f"a workbook, {layout.described(header, (header.row or 0) + 1)}"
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
