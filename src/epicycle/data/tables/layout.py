"""Find the header among the titles, metadata and other tables at the top of a file.

A header is a block of rows of words with data under it. One row has the names. Others may have units, or the names
of groups of columns.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from epicycle.data.tables import names
from epicycle.data.tables.table import looks_like_number
from epicycle.data.time.dates import CODED_TIME, looks_like_date, month_number
from epicycle.data.units import temperature_unit

TOP = 1000
"""How many rows are searched for the header."""

_WIDEST = 40
"""Only so many cells of a row are looked at, which keeps the search quick in very wide tables."""

_SETTLED_ROWS = 3
"""After this many rows of data, a row with numbers is never taken for a new header. Empirical."""

_MOST_HEADER_ROWS = 5
_ENOUGH_ROWS = 100
"""So many rows of data under one header end the search."""

_UNITS = re.compile(r"[(\[].*|-|%|mm|cm|inch(es)?|hpa|mb|(mm|m|km)/(s|h|d|day)|мм", re.I)
_TIME_UNITS = ("days", "hours", "utc")

Row = Sequence[str]


class Header(NamedTuple):
    names: list[str]
    row: int | None
    """The row of the names, if there is one."""
    first_data: int
    weight: int
    """How many numbers and dates stand under it."""


def _trimmed(row: Row) -> list[str]:
    cells = list(row)
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _is_datum(text: str) -> bool:
    return looks_like_number(text) or (looks_like_date(text) and not month_number(text))


def _count_data(row: Row) -> int:
    return sum(map(_is_datum, row[:_WIDEST]))


def _is_date(text: str) -> bool:
    return looks_like_date(text) and not looks_like_number(text)


def _counts_off_times(row: Row) -> bool:
    """Whether the numbers after a first name are 1, 2, 3 and so on, or rising labels such as 2019 or 2021.01."""
    numbers = [cell for cell in row[:_WIDEST] if looks_like_number(cell)]
    if len(numbers) < 4 or _is_datum(row[0]) or any(map(_is_date, row[:_WIDEST])):
        return False
    if all(map(CODED_TIME.fullmatch, numbers)):
        return numbers == sorted(set(numbers))
    return len(numbers) >= 12 and [cell.lstrip("0") for cell in numbers] == [str(n + 1) for n in range(len(numbers))]


def _is_heading(row: Row, below: Row) -> bool:
    """Words only, dates over values, or numbers as names beside the name of a time."""
    if not (data := _count_data(row)):
        return len(row) > 1
    pairs = list(zip(row[:_WIDEST], below, strict=False))
    if sum(_is_date(name) and looks_like_number(cell) for name, cell in pairs) >= 3:
        return True
    if _counts_off_times(row) and not _counts_off_times(below):
        return True
    # The word "Week" may also be a cell of every row, so it names a time only if one stands under it.
    names_a_time = any(names.role(name) and (re.search(r"\d", cell) or month_number(cell)) for name, cell in pairs)
    is_data = any(map(_is_date, row[:_WIDEST])) and [*map(_is_datum, row[:_WIDEST])] == [
        *map(_is_datum, below[:_WIDEST])
    ]
    return names_a_time and not is_data and not _is_datum(row[0]) and (data < len(row) - 1 or len(row) > 2)


def holds_units(row: Row) -> bool:
    cells = [cell for cell in row if cell]
    units = sum(bool(temperature_unit(cell.strip("()[]")) or _UNITS.fullmatch(cell)) for cell in cells)
    if not units or any(map(_is_datum, cells)):
        return False
    mostly_units = 2 * (units + sum(cell.lower() in _TIME_UNITS for cell in cells)) > len(cells)
    return mostly_units or not any(names.role(cell) for cell in cells if not re.match("(?i)yyyy.mm|dd.mm", cell))


def find_header(top: Sequence[Row], wanted: str | None, stacked: bool = True) -> Header | None:
    """The header with the most data under it. One that names the wanted column comes first.

    Unless `stacked`, the words above the names are prose, which says nothing of single columns.
    """
    rows = {index: cells for index, row in enumerate(top) if len(row) > 1 and (cells := _trimmed(row))}
    places = list(rows)
    blocks: list[list[int]] = []
    weights: Counter[int] = Counter()
    run = 0
    for index, following in zip(places, [*places[1:], None], strict=False):
        row, data = rows[index], _count_data(rows[index])
        if (not data or not blocks or run < _SETTLED_ROWS) and _is_heading(row, rows[following] if following else []):
            if blocks and _is_row_of(row, [rows[each] for each in blocks[-1]], run):
                continue
            adjoins = blocks and not run and all(len(top[each]) > 1 for each in range(blocks[-1][-1], index))
            if adjoins and (stacked or holds_units(row)):
                blocks[-1] = [*blocks[-1], index][-_MOST_HEADER_ROWS:]
            else:
                blocks.append([index])
            run = 0
        elif blocks and data:
            width = max(len(rows[each]) for each in blocks[-1])
            weights[len(blocks) - 1] += data if len(row) <= width else 1
            run += 1
            if run >= _ENOUGH_ROWS:
                break
    headers = [_header(blocks[block], rows, weight, wanted) for block, weight in weights.items()]

    def merit(header: Header) -> tuple[bool, int]:
        return header.weight > 2 and bool(wanted and names.matches(wanted, header.names)), header.weight

    return max(headers, key=merit, default=None)


def _is_row_of(row: Row, header: Sequence[Row], run: int) -> bool:
    """Whether a row of words is the header again, or a month whose values are missing."""
    width = max(map(len, header))
    return (row in header and run > 0) or bool(month_number(row[0]) and len(row) <= width < 12)


def _header(block: Sequence[int], rows: dict[int, list[str]], weight: int, wanted: str | None) -> Header:
    widest = {index: max((len(rows[each]) for each in block if each < index), default=0) for index in block}
    units = [index for index in block[1:] if holds_units(rows[index]) and len(rows[index]) <= widest[index]]
    worded = [index for index in block if index not in units]
    main = _row_of_names(worded, rows)
    width = max(len(rows[index]) for index in worded if index >= main)

    def cells(index: int) -> list[str]:
        return (rows[index] + [""] * width)[:width]

    found = cells(main)
    found[0] = found[0].lstrip("#").strip() or found[0]
    for index in worded:
        if index > main:
            spanning = zip(found, _spread(found), cells(index), strict=True)
            found = [names.stacked(over, part) if part else name for name, over, part in spanning]
    for index in reversed([index for index in worded if index < main]):
        # The name of a group is added only where it is needed, is asked for, or has the unit.
        asked_for = wanted and not names.matches(wanted, found) and names.matches(wanted, rows[index])
        counts = Counter(found)
        for column, group in enumerate(_spread(cells(index))):
            if not found[column]:
                found[column] = cells(index)[column]
            elif (
                asked_for or counts[found[column]] > 1 or (column > 0 and temperature_unit(names.split_unit(group)[1]))
            ):
                found[column] = names.stacked(group, found[column])
    if units:
        stated = [cell.strip("()[]-") for cell in cells(units[0])]
        found = [f"{name} ({unit})" if unit else name for name, unit in zip(found, stated, strict=True)]
    return Header(found, main, block[-1] + 1, weight)


def _row_of_names(worded: Sequence[int], rows: dict[int, list[str]]) -> int:
    """The last row, unless it has blanks and one above it is fuller."""
    last = worded[-1]
    if all(rows[last]):
        return last
    return max(worded, key=lambda index: (len(set(rows[index]) - {""}) + bool(rows[index][0]), index))


def _spread(row: Row) -> list[str]:
    """A merged cell is saved once, and then as blanks."""
    cells = list(row)
    for column in range(1, len(cells)):
        cells[column] = cells[column] or cells[column - 1]
    return cells


def without_header(top: Sequence[Row]) -> Header | None:
    """For a table that starts with its data. The columns are called #1, #2 and so on."""
    rows = {index: row for index, row in enumerate(top[:_ENOUGH_ROWS]) if len(row) > 1}
    data = [index for index, row in rows.items() if _count_data(row) + any(map(looks_like_date, row[:_WIDEST])) > 1]
    if len(data) < 2:
        return None
    width = max(len(_trimmed(rows[index])) for index in data)
    first = next(index for index, row in rows.items() if _count_data(row) and len(row) >= len(_trimmed(rows[data[0]])))
    weight = sum(_count_data(rows[index]) for index in data)
    return Header([f"#{column + 1}" for column in range(width)], None, first, weight)


def described(header: Header, row_number: int) -> str:
    return "without a header" if header.row is None else f"with the header in row {row_number}"


def aligned(line: str, names_line: str) -> list[str] | None:
    """The words of a line by the name that each stands under, or None if their places do not show that."""
    spans = [name.span() for name in re.finditer(r"[^\s#]\S*", names_line.expandtabs())]
    cells = [""] * len(spans)
    for word in re.finditer(r"\S+", line.expandtabs()):
        under = [column for column, (start, end) in enumerate(spans) if word.start() < end and start < word.end()]
        if len(under) != 1 or cells[under[0]]:
            return None
        cells[under[0]] = word[0]
    return cells
