"""Text as a table: find its separator and its header, and fetch columns through pandas."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import islice
from typing import NamedTuple

import numpy as np
import pandas as pd

from epicycle.arrays import Array
from epicycle.data.tables import layout
from epicycle.data.tables.table import Table, looks_like_number
from epicycle.errors import InputError

_SEPARATORS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars", " ": "spaces"}
_FEW_DATA = 4
"""Prose with commas can pass for a table of so many numbers."""


class Line(NamedTuple):
    cells: list[str]
    number: int
    """That of its last line, if a quoted cell has several."""


def no_table(origin: str) -> InputError:
    return InputError(f"{origin} holds no table: its first {layout.TOP:,} rows have no columns of times and values")


def _lines(content: bytes, separator: str) -> Iterator[Line]:
    lines = (line.decode() for line in io.BytesIO(content))
    if separator == " ":
        lines = (line.replace("\t", " ").strip().removeprefix("# ") for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    with suppress(csv.Error):
        for row in reader:
            yield Line([cell.strip() for cell in row], reader.line_num)


def _top(content: bytes, separator: str) -> list[Line]:
    top = list(islice(_lines(content, separator), layout.TOP))
    if separator == " ":
        # Columns without a unit leave no cell in a row of units.
        texts = [line.decode() for line in islice(io.BytesIO(content), top[-1].number if top else 0)]
        for index, (cells, number) in enumerate(top[1:], 1):
            if len(cells) < len(top[index - 1].cells) and layout.holds_units(cells):
                top[index] = Line(layout.aligned(texts[number - 1], texts[number - 2]) or [], number)
    return top


def _best_reading(content: bytes, origin: str, wanted: str | None) -> tuple[layout.Header, str, list[Line]]:
    """The header, the separator and the top lines of the reading that finds the most data."""
    tops: dict[str, list[Line]] = {}
    headers: dict[str, layout.Header] = {}
    for separator in _SEPARATORS:
        if separator == " " and any(header.weight > _FEW_DATA for header in headers.values()):
            break
        tops[separator] = _top(content, separator)
        header = layout.find_header([line.cells for line in tops[separator]], wanted, stacked=separator != " ")
        # A title splits into words too, and the times of day split from their dates.
        if header and not (separator == " " and headers and header.weight <= 3 * _FEW_DATA):
            headers[separator] = header
    if not headers:
        bare = {separator: layout.without_header([line.cells for line in top]) for separator, top in tops.items()}
        headers = {separator: header for separator, header in bare.items() if header}
    if not headers:
        raise no_table(origin)
    best = max(headers, key=lambda separator: headers[separator].weight)
    return headers[best], best, tops[best]


def from_text(text: str, origin: str, wanted: str | None) -> Table:
    content = text.encode(errors="replace")
    del text
    if b"\r" in content:
        content = re.sub(rb"\r\r?\n?", b"\n", content) if b"\r\r\n" in content else content.replace(b"\r\n", b"\n")
    content = content.replace(b"\r", b"\n").rstrip(b"\n\x1a")
    if not content or content.isspace():
        raise InputError(f"{origin} is empty")
    header, separator, top = _best_reading(content, origin, wanted)
    skipped = top[header.first_data - 1].number if header.first_data else 0
    width, names_row = len(header.names), top[header.row or 0].number
    *above, body = content.split(b"\n", skipped)
    rows = np.arange(body.count(b"\n") + 1) + skipped + 1
    if b'"' in body and any(line.count(b'"') % 2 for line in io.BytesIO(body)):
        rows = np.array([0, *(line.number for line in _lines(body, separator))][:-1]) + skipped + 1
    # One column more than the header names catches the rows that are too long.
    body = separator.join(map(str, range(width + 1))).encode() + b"\n" + body + b"\n"

    def fetch(columns: list[int]) -> list[Array]:
        outer = [0, width - 1] if separator == " " else []
        try:
            frame = pd.read_csv(
                io.BytesIO(body),
                sep=r"\s+" if separator == " " else separator,
                usecols=sorted({*columns, width, *outer}),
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
        _refuse_long_rows(frame, width, origin, rows)
        cells = {int(name): frame[name].to_numpy(copy=separator == " ") for name in frame.columns}
        if separator == " ":
            names_line = "" if header.row is None else above[names_row - 1].decode()
            _place_short_rows(cells, width, body, names_line, origin, rows)
        return [cells[column] for column in columns]

    data = [line.cells for line in top[header.first_data :][:200]]
    sample = [[row[index] for row in data if index < len(row) and row[index]] for index in range(width)]
    preamble = above if header.row is None else above[: names_row - 1]
    remarks = [line.decode(errors="replace") for line in (*preamble, *body[-4000:].split(b"\n")[1:])]
    form = f"text separated by {_SEPARATORS[separator]}, {layout.described(header, names_row)}"
    return Table(origin, header.names, rows, fetch, sample, remarks, separator, form)


def _refuse_long_rows(frame: pd.DataFrame, width: int, origin: str, rows: Array) -> None:
    """Their cells may have slipped into the wrong columns."""
    beyond = frame[str(width)].to_numpy()
    for index in np.flatnonzero(beyond != ""):
        if looks_like_number(beyond[index].strip()) and not any(" " in cell for cell in frame.iloc[index, 1:]):
            raise InputError(
                f"{origin}, row {rows[index]}: there are more cells than the header's {width}. "
                "Name every column, and put quotes round any cell that holds the separator"
            )


def _place_short_rows(
    cells: dict[int, Array], width: int, body: bytes, names_line: str, origin: str, rows: Array
) -> None:
    """Between spaces, a blank leaves no cell. Put the others under the names that they are aligned with."""
    blank_end = np.flatnonzero(cells[width - 1] == "")
    short = [index for index in blank_end if cells[0][index][:1].isdigit()]
    lines: Sequence[bytes] = body.split(b"\n")[1:] if short else ()
    for index in short:
        placed = layout.aligned(lines[rows[index] - rows[0]].decode(), names_line)
        if placed is None or len(placed) != width:
            raise InputError(
                f"{origin}, row {rows[index]}: a cell is left out, and spaces do not show which. Write NA for it"
            )
        for column in set(cells) - {width}:
            cells[column][index] = placed[column]
