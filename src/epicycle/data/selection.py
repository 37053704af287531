"""Choose the rows and the column that hold one variable at one place."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from epicycle.data import names
from epicycle.data.dates import month_number
from epicycle.data.table import Table, distinct, looks_like_number, text_of
from epicycle.data.time_columns import numeric_columns
from epicycle.errors import InputError, listing
from epicycle.numerics.arrays import Array

_VALUE_NAMES = ("value", "values", "obs value", "data value", "valor", "valeur", "wert")


class Selection(NamedTuple):
    table: Table
    column: int
    name: str
    filters: dict[str, str]


def select(table: Table, wanted: str | None, where: Mapping[str, Any]) -> Selection:
    """`wanted` names a column or, in a long table, a variable."""
    filters = {table.find(name): text_of(value) for name, value in where.items()}
    months, column = _month_columns(table), None
    if wanted is not None:
        if not names.matches(wanted, table.names) and (variable := _variable_column(table, wanted)) is not None:
            filters[variable] = wanted
        elif names.matches(wanted, table.names) or not months or _label_columns(table):
            column = table.find(wanted)
    shown = {table.names[place]: value for place, value in filters.items()}
    for place, value in filters.items():
        table = _filtered(table, place, value)
    if column is not None:
        return Selection(table, column, table.names[column], shown)
    if months:
        name = wanted or next(reversed(shown.values()), "value")
        return Selection(_one_month_a_row(table, months, name), 0, name, shown)
    column = _only_values(table, list(filters), wanted)
    return Selection(table, column, wanted or table.names[column], shown)


def _label_columns(table: Table) -> list[int]:
    return [column for column, top in enumerate(table.sample) if top and not re.match(r"[-+.,]?\d", top[0])]


def _variable_column(table: Table, wanted: str) -> int | None:
    """The column in which `wanted` is a value."""
    table.load(columns := _label_columns(table))
    return next((column for column in columns if _labels_matching(wanted, distinct(table.cells(column))[1])), None)


def _labels_matching(wanted: str, labels: Sequence[str]) -> list[int]:
    """The labels that are `wanted`, however they are spaced or capitalised."""
    same = [index for index, label in enumerate(labels) if names.plain(label) == names.plain(wanted)]
    return same or ([] if wanted.startswith("#") else names.matches(wanted, labels))


def _filtered(table: Table, column: int, value: str) -> Table:
    codes, labels = distinct(table.cells(column))
    if not (found := _labels_matching(value, labels)):
        raise InputError(
            f"{table.origin} has no row where '{table.names[column]}' is '{value}'. "
            f"Its values are: {listing(filter(None, labels))}"
        )
    return table.only(np.isin(codes, found))


def _only_values(table: Table, taken: Sequence[int], variable: str | None) -> int:
    """The column of values, where there is no choice."""
    columns = [column for column in numeric_columns(table) if column not in taken]
    columns = [c for c in columns if names.plain(names.split_unit(table.names[c])[0]) in _VALUE_NAMES] or columns
    if len(columns) == 1:
        return columns[0]
    choices = listing(table.names[column] for column in columns or range(len(table.names)))
    choose_rows = f", and the rows with --where '{table.names[taken[-1]]}={variable}'" if variable else ""
    raise InputError(f"{table.origin}: choose the values with --column{choose_rows}. The choices are: {choices}")


def _month_columns(table: Table) -> dict[int, int]:
    """The column of each month, in a table with months across the top."""
    found = {month: column for column, name in enumerate(table.names) if (month := month_number(name))}
    numbered = {int(name): column for column, name in enumerate(table.names) if re.fullmatch(r"\d\d?", name)}
    return found if len(found) >= 3 else numbered if set(numbered) == set(range(1, 13)) else {}


def _one_month_a_row(table: Table, months: Mapping[int, int], name: str) -> Table:
    """The table with the values first, then their month, then the columns that are not months."""
    others = [column for column in range(len(table.names)) if column not in months.values()]
    table.load(range(len(table.names)))
    values = np.stack([table.cells(column).astype(object) for column in months.values()], axis=1).ravel()
    columns = [values, np.tile(list(months), len(table.rows)), *(table.cells(c).repeat(len(months)) for c in others)]
    sample = [[text for column in months.values() for text in table.sample[column]], [str(month) for month in months]]
    return replace(
        table,
        names=[name, "month", *(table.names[column] for column in others)],
        rows=table.rows.repeat(len(months)),
        fetch=lambda wanted: [columns[index] for index in wanted],
        sample=[*sample, *(table.sample[column] for column in others)],
        fetched={},
    )


def group_columns(table: Table) -> list[int]:
    return [column for column, name in enumerate(table.names) if names.names_a_group(name)]


def refuse_mixture(table: Table, columns: Sequence[int], times: Array | None = None) -> None:
    """Refuse rows of several places or variables. Given `times`, only a column that tells repeats apart counts."""
    table.load(columns)
    for column in columns:
        codes, texts = distinct(table.cells(column))
        labels = {names.plain(text): text for text in texts if text}
        if len(labels) < 2:
            continue
        if times is not None:
            repeats = times[1:] == times[:-1]
            if 2 * len(labels) > len(times) or (codes[1:] == codes[:-1])[repeats].any():
                continue
        name = table.names[column]
        raise table.fault(
            np.argmax(codes != codes[0]),
            f"the table holds several series, told apart by '{name}': {listing(labels.values(), 12)}. "
            f"Choose one, as in --where '{name}={next(iter(labels.values()))}'",
        )


def stated_unit(table: Table, column: int, name: str) -> str | None:
    """The unit in the column's name, in a column of units, after its values, or in a line that describes it."""
    if unit := names.split_unit(table.names[column])[1]:
        return unit
    for place in group_columns(table):
        if names.plain(table.names[place]) in ("unit", "units") and len(numeric_columns(table)) == 1:
            return text_of(table.cells(place)[0]) or None
    for text in filter(looks_like_number, table.sample[column][:5]):
        if unit := names.split_unit(text)[1]:
            return unit
    opening = re.compile(rf"[#\s]*{re.escape(name)}(\s*[:=,;\t]|  )", re.I)
    described = (names.split_unit(line.rstrip(",; \t"))[1] for line in table.remarks if opening.match(line))
    return next(filter(None, described), None)
