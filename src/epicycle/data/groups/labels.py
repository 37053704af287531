"""The labels of an axis, from a column of a table or from the side of a matrix."""

from __future__ import annotations

import re

import numpy as np

from epicycle.data.axes import spelling
from epicycle.data.groups.grid import Grid
from epicycle.data.groups.matching import counts_off, is_total
from epicycle.data.groups.trimming import has_number, refuse_long_rows
from epicycle.data.tables import names
from epicycle.data.tables.table import Table, distinct, looks_like_number
from epicycle.errors import InputError, listing, warn

_HEADING = re.compile(
    r"((age|group|band|label|name|id|code|fips|town|city|county|country|state|region|district|place|site|location|"
    r"patch|farm|strain|serotype|species|sex|risk|value|x)s? ?)+"
)
"""What the head of a column of labels is usually called."""

_NOT_LATIN = re.compile("[^\\x00-\\u024f\\u2010-\\u2027]")
"""A few names are too little text to tell the code pages of other scripts apart."""


def _is_heading(text: str) -> bool:
    return bool(_HEADING.fullmatch(names.words(text)))


def _is_headed(grid: Grid) -> bool:
    first = grid.row(0)
    if grid.headed or not first[0] or _is_heading(first[0]):
        return True
    if has_number(first) or len(grid.rows) == 1:
        return False
    second = grid.row(1)
    if has_number(second) or (re.search(r"\d", second[0]) and not re.search(r"\d", first[0])):
        return True
    if not re.search(r"\d", first[0]):
        warn(f"{grid.origin}: '{first[0]}' is taken for a label. If it is a header, say column = \"{first[0]}\"")
    return False


def _only_labels(table: Table) -> int | None:
    """The column of labels, or None if they are the header of a square matrix."""
    columns = range(len(table.names))
    worded = [column for column in columns if not table.mostly(column, looks_like_number)]
    if len(worded) == 1 or len(columns) == 1:
        return (worded or [0])[0]
    if not worded:
        if len(named := [column for column in columns if _is_heading(table.names[column])]) == 1:
            return named[0]
        header = [name for name in table.names if name]
        is_square = len(header) == len(table.rows) and table.names[-1] != f"#{len(columns)}"
        if is_square and (not counts_off(header) or header == list(table.sample[0])):
            return None
    choices = listing(name or f"#{column + 1}" for column, name in enumerate(table.names))
    raise InputError(f'{table.origin}: choose the labels with column = "NAME". The choices are: {choices}')


def labels_of(grid: Grid, column: str | None) -> tuple[str, ...]:
    headed = (column is not None and not column.startswith("#")) or _is_headed(grid)
    if headed:
        refuse_long_rows(grid)
    table = grid.table(headed)
    place = _only_labels(table) if column is None else table.find(column)
    if place is None:
        return tuple(dict.fromkeys(filter(None, table.names)))
    codes, texts = distinct(table.cells(place))
    if "" in texts:
        raise table.fault(np.argmax(codes == texts.index("")), "a label is blank")
    # In a file of one column, a blank cell is an empty row.
    if len(table.names) == 1 and len(gaps := np.flatnonzero(np.diff(table.rows) > 1)):
        raise InputError(f"{table.origin}, row {table.rows[gaps[0]] + 1}: a label is blank")
    if grid.code_page_guessed and (foreign := next(filter(_NOT_LATIN.search, texts), None)):
        warn(f'{grid.origin} is not UTF-8, so its code page is a guess. If {foreign!r} is wrong, say encoding = "NAME"')
    labels: dict[str, str] = {}
    for text in texts:
        labels.setdefault(spelling(text), text)
    if len(labels) > 1 and (total := next(filter(is_total, labels), None)):
        warn(f"{table.origin}: '{labels.pop(total)}' is left out of the labels, as it would count everyone twice")
    return tuple(labels.values())
