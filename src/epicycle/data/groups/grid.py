"""A file or an object as a rectangle of cells, before anything is known of its header.

The reader of series finds a header by the times under it. A table by group may have no header, or one of numbers,
or no numbers at all. So its cells are read first, and are judged afterwards with the help of the labels.
"""

from __future__ import annotations

import csv
import io
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from epicycle.arrays import Array
from epicycle.data.tables import names, sources
from epicycle.data.tables.table import SAMPLED_ROWS, Table, looks_like_number, of_columns, text_of
from epicycle.data.text import decode, encodings
from epicycle.errors import InputError, listing

TITLE_ROWS = 50
"""The header must be among so many rows."""

_MOST_CELLS = 50 * 10**6
"""One very long row among many short ones would otherwise fill the memory with blanks."""

_BAND_COMMA = re.compile(r"(\[\d{1,3}),(?= ?(?:\d{1,3}|Inf)[)\]])")
_STAND_IN = "\ue000"
"""For the comma of [0,5), which separates nothing even where it has no quotes."""


@dataclass(frozen=True, eq=False)
class Grid:
    origin: str
    cells: Array
    """Texts, and a workbook's or an object's own numbers. A blank is ""."""
    rows: Array
    """The number of each row in its file."""
    separator: str | None = None
    headed: bool = False
    """Whether the first row is known to be a header."""
    quoted: bool = False
    """Whether the file begins with a quotation mark, as R's do."""
    code_page_guessed: bool = False
    part: str = ""
    """The sheet or the file of a zip, if it was chosen from several."""

    def row(self, index: int) -> list[str]:
        return [text_of(cell) for cell in self.cells[index]]

    def column(self, index: int) -> list[str]:
        return [text_of(cell) for cell in self.cells[:, index]]

    def only(self, rows: Array | slice) -> Grid:
        return replace(self, cells=self.cells[rows], rows=self.rows[rows])

    def table(self, headed: bool) -> Table:
        header = self.row(0) if headed else [f"#{column + 1}" for column in range(self.cells.shape[1])]
        body = self.only(slice(1, None)) if headed else self
        if not len(body.rows):
            raise InputError(f"{self.origin} has no rows under its header")
        return of_columns(self.origin, header, list(body.cells.T), body.rows, separator=self.separator)

    def row_naming(self, wanted: Sequence[str]) -> int | None:
        """The first row that has all these names of columns. A row of one cell comes last, as it may be a title."""
        alone = None
        for index in range(min(TITLE_ROWS, len(self.rows)) if wanted else 0):
            texts = [text.removeprefix("#").strip() for text in self.row(index)]
            if all(names.matches(name, texts) for name in wanted):
                if sum(map(bool, texts)) > 1 or len(texts) == 1:
                    return index
                alone = index if alone is None else alone
        return alone


def open_grid(
    source: Any, wanted: Sequence[str], sheet: str | int | None, encoding: str | None, decimal: str | None = None
) -> Grid:
    """`wanted` are names of columns, which help to choose among sheets and code pages."""
    if not isinstance(source, str | os.PathLike):
        return _from_object(source)
    files, sheet = sources.unpacked(source, sheet)
    grids: dict[str, Grid] = {}
    for name, content in files.items():
        origin = f"{source}, file {name}" if name else str(source)
        # Downloads come with licences and notes, which hold no table.
        with suppress(*([InputError] if len(files) > 1 else [])):
            if sources.is_workbook(content, origin, sheet):
                for title, rows in sources.sheets_of(content, origin, sheet).items():
                    cells = [[cell.strip() if isinstance(cell, str) else cell for cell in row] for row in rows]
                    grid = _from_rows(f"{origin}, sheet {title}", cells, range(1, len(rows) + 1))
                    grids[f"{name} ({title})" if len(files) > 1 else title] = grid
            else:
                text = decode(content, origin, encoding, next(iter(wanted), None))
                guessed = encoding is None and len(encodings(content)) > 1
                grids[name] = replace(_from_text(text, origin, wanted, decimal), code_page_guessed=guessed)
    return _only_grid({title: grid for title, grid in grids.items() if grid.cells.size}, str(source), wanted)


def _only_grid(grids: dict[str, Grid], origin: str, wanted: Sequence[str]) -> Grid:
    if len(grids) > 1:
        grids = {title: replace(grid, part=title) for title, grid in grids.items()}
        grids = {title: grid for title, grid in grids.items() if grid.row_naming(wanted) is not None} or grids
    if len(grids) > 1:
        grids = {title: grid for title, grid in grids.items() if not _is_prose(grid)} or grids
    if len(grids) > 1:
        raise InputError(f'{origin} has several tables: {listing(grids)}. Choose one with sheet = "NAME"')
    if not grids:
        raise InputError(f"{origin} is empty")
    return grids.popitem()[1]


def _is_prose(grid: Grid) -> bool:
    texts = [text for text in map(text_of, grid.cells[:TITLE_ROWS].flat) if text]
    return not any(map(looks_like_number, texts)) and any(len(text.split()) > 3 for text in texts)


def _from_rows(origin: str, rows: Sequence[list[Any]], numbers: Sequence[int], **more: Any) -> Grid:
    width = max(map(len, rows), default=0)
    if width * len(rows) > _MOST_CELLS:
        raise InputError(f"{origin} has {len(rows):,} rows of up to {width:,} cells, over the limit of {_MOST_CELLS:,}")
    cells = np.array([row + [""] * (width - len(row)) for row in rows], dtype=object).reshape(len(rows), width)
    filled = (cells != "").any(axis=1)
    return Grid(origin, cells[filled], np.array(numbers, dtype=int)[filled], **more)


def _split(text: str, separator: str) -> Iterator[tuple[list[str], int]]:
    """The cells of each row, and the number of its last line."""
    lines: Iterator[str] = io.StringIO(text)
    if separator == " ":
        lines = (line.replace("\t", " ").strip().removeprefix("# ") + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    for row in reader:
        yield [cell.strip() for cell in row], reader.line_num


def _separator(text: str, wanted: Sequence[str], decimal: str | None) -> str:
    """The first that splits most rows. Commas and spaces come last, as they also stand within cells."""

    def top(separator: str) -> list[list[str]]:
        return [row for row, _ in islice(_split(text, separator), SAMPLED_ROWS) if any(row) and row[0][:1] != "#"]

    def splits(rows: Sequence[list[str]]) -> bool:
        # Titles may outnumber the rows of a small table, but then the rows come last.
        is_split = [len(row) > 1 for row in rows]
        return 2 * sum(is_split) > len(rows) or is_split[-2:] == [True, True] or is_split == [False, True]

    for separator in "\t;|":
        if separator in text and splits(top(separator)):
            return separator
    if " " in text and splits(words := top(" ")):
        after_the_first = [word for row in words[-2:] for word in row[1:]]
        has_decimal_commas = all(re.fullmatch(r"-?\d+(,\d+)?", word) for word in after_the_first)
        if has_decimal_commas or not splits(top(",")):
            return " " if _are_columns(words, text, wanted) else "\t"
    if decimal == "," and all(looks_like_number(row[0]) for row in top("\t")[1:]):
        return "\t"
    return "," if splits(top(",")) else "\t"


def _are_columns(words: Sequence[list[str]], text: str, wanted: Sequence[str]) -> bool:
    """Whether spaces part columns, and not the words of labels such as "Hill Town" or "Region 1"."""
    if '" ' in text:
        return True
    first = words[0]
    if any(names.plain(name) == names.plain(" ".join(first)) for name in wanted):
        return False
    if len(first) == 1 and max(map(len, words)) == 2:
        return False
    numbered = [row for row in words if len(row) > 1 and looks_like_number(row[-1])]
    is_one_word = len({row[0] for row in words}) == 1 and not looks_like_number(first[0])
    return (2 * len(numbered) >= len(words) and not is_one_word) or any(name in first for name in wanted)


def _from_text(text: str, origin: str, wanted: Sequence[str], decimal: str | None) -> Grid:
    text = re.sub(r"\r\r\n|\r\n?", "\n", text).rstrip("\n\x1a")
    text, bands = _BAND_COMMA.subn(rf"\1{_STAND_IN}", text)
    try:
        # Excel's own way to name the separator.
        stated = re.match(r"sep=([,;|\t])(?=\n)", text)
        separator = stated[1] if stated else _separator(text, wanted, decimal)
        lines = list(_split(text[stated.end() :] if stated else text, separator))
    except csv.Error as error:
        raise InputError(f"{origin} cannot be read as a table: {error}. Is a quotation mark left open?") from None
    rows, numbers = [row for row, _ in lines], [number for _, number in lines]
    if text.count('"') % 2 and rows and any("\n" in cell for cell in rows[-1]):
        raise InputError(f"{origin}, row {[0, *numbers][-2] + 1}: a quotation mark opens and is never closed")
    if bands:
        rows = [[cell.replace(_STAND_IN, ",") for cell in row] for row in rows]
    return _from_rows(origin, rows, numbers, separator=separator, quoted=text.startswith('"'))


def _from_object(source: Any) -> Grid:
    origin = f"the {type(source).__name__}"
    if is_data_array(source) and source.ndim:
        source = source.to_series()
    if isinstance(source, pd.Series):
        source = source.to_frame("value" if source.name is None or source.name in source.index.names else source.name)
    if not isinstance(source, pd.DataFrame):
        raise InputError(f"a table is a path, a pandas DataFrame or Series, or an xarray DataArray, not {origin}")
    if source.empty:
        raise InputError(f"{origin} is empty")
    if source.columns.nlevels > 1:
        raise InputError(f"{origin} has several levels of columns. Stack them, to give each value a row")
    index = source.index
    counts_rows = index.name is None and index.equals(pd.RangeIndex(len(index)))
    levels = [] if counts_rows else [index.get_level_values(level) for level in range(index.nlevels)]
    header = [*(text_of(level.name) for level in levels), *map(text_of, source.columns)]
    body = np.column_stack([*(level.to_numpy(dtype=object) for level in levels), source.astype(object).to_numpy()])
    body[pd.isna(body)] = ""
    return Grid(origin, np.vstack([np.array(header, dtype=object), body]), np.arange(len(body) + 1), headed=True)


def is_data_array(source: Any) -> bool:
    return hasattr(source, "dims") and hasattr(source, "to_series")
