"""Find the header among the titles, metadata and other tables at the top of a file."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import zip_longest
from typing import NamedTuple

from epicycle.data import names
from epicycle.data.dates import looks_like_date, month_number
from epicycle.data.table import looks_like_number
from epicycle.data.units import temperature_unit

TOP = 1000
"""How many rows are searched for the header."""

Row = Sequence[str]


class Header(NamedTuple):
    names: list[str]
    row: int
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


def _is_heading(row: Row, data: int) -> bool:
    """Words only, or a few numbers as names beside the name of a time."""
    if not data:
        return len(row) > 1
    return not _is_datum(row[0]) and any(map(names.role, row)) and (data < len(row) - 1 or len(row) > 2)


def find_header(top: Sequence[Row], wanted: str | None) -> Header | None:
    """The row of names with the most data under it. One that names the wanted column comes first."""
    rows = [_trimmed(row) for row in top]
    weights: dict[int, int] = {}
    current, run = None, 0
    for index, row in enumerate(rows):
        if len(top[index]) < 2:
            continue
        data = sum(map(_is_datum, row[:40]))
        if _is_heading(row, data) and (current is None or run < 3 or not data):
            if current is None or not _belongs_under(row, rows[current], run):
                current, run = index, 0
        elif current is not None and data:
            weights[current] = weights.get(current, 0) + (data if len(row) <= len(rows[current]) else 1)
            run += 1
            if run >= 100:
                break
    if not weights:
        return None
    best = max(weights, key=lambda i: (weights[i] > 2 and bool(wanted and names.matches(wanted, rows[i])), weights[i]))
    header, below = rows[best], rows[best + 1]
    header[0] = header[0].lstrip("#").strip() or header[0]
    if _holds_units(below):
        units = [cell.strip("()[]-") for cell in below[: len(header)]]
        header = [f"{name} ({unit})" if unit else name for name, unit in zip_longest(header, units)]
    return Header(header, best, best + 1 + _holds_units(below), weights[best])


def _holds_units(row: Row) -> bool:
    marked = (
        temperature_unit(cell.strip("()[]")) or cell in ("mm", "%", "-") or cell[:1] in ("(", "[") for cell in row
    )
    return any(marked) and not any(map(_is_datum, row))


def _belongs_under(row: Row, header: Row, run: int) -> bool:
    """Whether a row without numbers is the header again, its units, or a month whose values are missing."""
    units = not run and len(row) <= len(header) and _holds_units(row) and not any(map(names.role, row))
    return (row == header and run > 0) or units or bool(month_number(row[0]) and len(row) <= len(header) < 12)
