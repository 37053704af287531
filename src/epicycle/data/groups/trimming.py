"""Cut a grid down to its table: without titles and notes, and with only the rows that `where` asks for.

A row that holds a label is never taken for a title or a note.
"""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from epicycle.arrays import Array
from epicycle.data.groups.grid import TITLE_ROWS, Grid
from epicycle.data.groups.matching import Matcher
from epicycle.data.tables import layout, selection
from epicycle.data.tables.table import SAMPLED_ROWS, Table, looks_like_number, text_of
from epicycle.errors import InputError

_NOTE = re.compile(r"(?i)[#*©`]|(data )?(sources?|notes?)\b.*[: ]|(\S+ ){6}")
"""How a note begins. Seven words are more than a label has. Empirical."""


NO_VALUE = ("", "na", "n/a", "nan", "null")


def has_number(texts: Sequence[str]) -> bool:
    return any(map(looks_like_number, texts))


def has_label(texts: Sequence[str], matchers: Sequence[Matcher]) -> bool:
    return any(matcher.share(texts) for matcher in matchers)


def trimmed(grid: Grid, wanted: Sequence[str], matchers: Sequence[Matcher]) -> Grid:
    if grid.headed:
        return grid
    usual = int(np.median((grid.cells[-SAMPLED_ROWS:] != "").sum(axis=1)) + 0.5)
    header = grid.row_naming(wanted)
    grid = grid.only(slice(_first_row(grid, usual, matchers) if header is None else header, None))
    grid = grid.only(slice(_end(grid, usual, matchers)))
    if len(grid.rows) > 2 and _holds_units(grid.row(1), matchers):
        grid = grid.only(np.arange(len(grid.rows)) != 1)
    cells = grid.cells[:, (grid.cells != "").any(axis=0)]
    if isinstance(cells[0, 0], str) and not has_label([cells[0, 0]], matchers):
        cells[0, 0] = cells[0, 0].removeprefix("#").strip() or cells[0, 0]
    grid = replace(grid, cells=cells, headed=header is not None)
    if not wanted and _has_side_title(grid, matchers):
        grid = replace(grid, cells=cells[:, 1:])
    return _with_corner(grid, matchers)


def _has_side_title(grid: Grid, matchers: Sequence[Matcher]) -> bool:
    """Whether a labelled matrix has one title, such as "Age of participant", to the left of its rows' labels."""
    if len(matchers) != 2 or grid.cells.shape[1] < 3 or not has_label(grid.row(0)[2:], matchers):
        return False
    titles = list(set(grid.column(0)) - {""})
    is_title = len(titles) == 1 and not has_number(titles) and not has_label(titles, matchers)
    return is_title and has_label(grid.column(1)[1:], matchers)


def _holds_units(texts: Sequence[str], matchers: Sequence[Matcher]) -> bool:
    """Whether a row has units such as (km), and nothing in its first cell."""
    return not texts[0] and layout.holds_units(texts) and not has_label(texts, matchers)


def _first_row(grid: Grid, usual: int, matchers: Sequence[Matcher]) -> int:
    """The last full row of words above the data, or else the first row of data. Most rows have `usual` cells."""
    header = data = None
    for index in range(min(TITLE_ROWS, len(grid.rows))):
        texts = [text for text in grid.row(index) if text]
        if (
            grid.separator == " "
            and len(texts) > usual
            and not (looks_like_number(texts[0]) or has_label(texts, matchers))
        ):
            continue  # A sentence, split into its words.
        lacks_corner = len(texts) == usual - 1 and (len(texts) > 1 or grid.quoted or grid.cells[index, 0] == "")
        lacks_corner &= header is None  # Under a header, a short row is one of data with a blank.
        if has_label(texts, matchers) or looks_like_number(texts[0]):
            heads_a_matrix = len(texts) > 1 and all(has_label([text], matchers) for text in texts[1:][:3])
            if data is None and heads_a_matrix and not has_number(texts):
                return index
            return next(each for each in (header, data, index) if each is not None)
        if has_number(texts) or (header is not None and any(text.lower() in NO_VALUE for text in texts)):
            data = index if data is None and len(texts) >= usual else data
        elif (len(texts) >= usual or lacks_corner) and data is None and not (usual == 1 and _NOTE.match(texts[0])):
            header = index
            if not matchers and not _NOTE.match(texts[0]) and not has_number(list(map(text_of, grid.cells[-1]))):
                break  # In a table of nothing but words, the rows below are data.
    return next(each for each in (header, data, 0) if each is not None)


def _end(grid: Grid, usual: int, matchers: Sequence[Matcher]) -> int:
    end = len(grid.rows)
    for index in range(end - 1, max(end - TITLE_ROWS, 0), -1):
        texts = [text for text in grid.row(index) if text]
        if has_label(texts[:1], matchers) or looks_like_number(texts[0]):
            break
        is_short = len(texts) < usual and not has_number(texts)
        stands_apart = grid.rows[index] > grid.rows[index - 1] + 1
        is_full = len(texts) >= usual > 1 and has_number(texts) and not stands_apart and ":" not in texts[0]
        if (_NOTE.match(texts[0]) and not is_full) or (is_short and stands_apart):
            end = index
        elif not is_short:
            break
    return end


def _with_corner(grid: Grid, matchers: Sequence[Matcher]) -> Grid:
    """R's write.table leaves out the cell above the row names, so its header is one short."""
    first = grid.row(0)
    if len(grid.rows) < 2 or first[-1] or not all(first[:-1]):
        return grid
    row_names = grid.column(0)[1:]
    if len(set(row_names)) < len(row_names):
        return grid
    # Between commas, a row that is too long more often comes of a number such as 1,234.
    in_style_of_r = grid.quoted or grid.separator in (" ", "\t")
    is_from_r = len(first) > 2 if has_label(first[:-1], matchers) else in_style_of_r
    if not is_from_r or (grid.cells[1:, -1] == "").mean() > 0.5:
        return grid
    cells = grid.cells.copy()
    cells[0] = np.roll(cells[0], 1)
    return replace(grid, cells=cells)


def refuse_long_rows(grid: Grid) -> None:
    """A number past the end of the header shows that the cells of its row have slipped."""
    header = grid.row(0)
    width = max(column + 1 for column, name in enumerate(header) if name)
    for index in np.flatnonzero((grid.cells[:, width:] != "").any(axis=1)).tolist() if grid.separator else ():
        if has_number(grid.row(index)[width:]):
            raise InputError(
                f"{grid.origin}, row {grid.rows[index]}: there are more cells than the header's {width}. "
                "Name every column, and put quotes round any cell that holds the separator"
            )


def rows_with(table: Table, column: int, given: Any) -> Array:
    """Which rows have a value, or one of a list of values."""
    values = given if isinstance(given, list | tuple) and given else [given]
    return np.any([selection.rows_where(table, column, text_of(value)) for value in values], axis=0)


def chosen(grid: Grid, where: Mapping[str, Any] | None, *, keep_columns: bool) -> Grid:
    """The rows that have one of the values of `where` in each of its columns.

    A column that is left with one value says nothing more. Unless `keep_columns` it goes, and a matrix may remain.
    """
    if not where:
        return grid
    table = grid.table(headed=True)
    rows, spent = np.ones(len(table.rows), dtype=bool), set()
    for name, given in where.items():
        column = table.find(name)
        rows &= rows_with(table, column, given)
        if not isinstance(given, list | tuple) and not keep_columns:
            spent.add(column)
    if not rows.any():
        raise InputError(f"{grid.origin} has no row that meets all of where = {dict(where)}")
    kept = [column for column in range(len(table.names)) if column not in spent] or [0]
    grid = grid.only(np.append(True, rows))
    return replace(grid, cells=grid.cells[:, kept], headed=True)
