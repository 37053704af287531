"""Choose the rows and the column that hold one variable at one place."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from epicycle.arrays import Array
from epicycle.data.tables import names
from epicycle.data.tables.across import one_time_a_row, times_across
from epicycle.data.tables.stated_units import VALUE_NAMES, names_units
from epicycle.data.tables.table import Table, distinct, looks_like_number, text_of
from epicycle.data.time.time_columns import holds_dates, holds_times, numeric_columns
from epicycle.data.units import same_unit
from epicycle.errors import InputError, by_interface, listing, option_name


class Selection(NamedTuple):
    table: Table
    column: int
    name: str
    filters: dict[str, str]


def select(table: Table, wanted: str | None, where: Mapping[str, Any]) -> Selection:
    """`wanted` names a column or, in a long table, a variable."""
    filters = {table.find(name): text_of(value) for name, value in where.items()}
    is_column = wanted is not None and names.matches(wanted, table.names)
    across, column = None if is_column else times_across(table), None
    if wanted is not None:
        if not is_column and (variable := variable_column(table, wanted)) is not None:
            filters[variable] = wanted
        elif not across or (_label_columns(table) and not filters):
            column = table.find(wanted)
    shown = {table.names[place]: value for place, value in filters.items()}
    for place, value in filters.items():
        table = table.only(rows_where(table, place, value))
    if column is not None:
        return Selection(table, column, table.names[column], shown)
    if across:
        name = wanted or next(reversed(shown.values()), "value")
        return Selection(one_time_a_row(table, across, name), 0, name, shown)
    column = _only_values(table, list(filters), wanted)
    return Selection(table, column, wanted or table.names[column], shown)


def _label_columns(table: Table) -> list[int]:
    worded = [column for column, top in enumerate(table.sample) if top and not re.match(r"[-+.,]?\d", top[0])]
    return [column for column in worded if not holds_times(table, column)]


def variable_column(table: Table, wanted: str) -> int | None:
    """The column in which `wanted` is a value."""
    table.load(columns := _label_columns(table))
    return next((column for column in columns if _labels_matching(wanted, distinct(table.cells(column))[1])), None)


def _labels_matching(wanted: str, labels: Sequence[str]) -> list[int]:
    """The labels that are `wanted`, however they are spaced or capitalised."""
    same = [index for index, label in enumerate(labels) if names.plain(label) == names.plain(wanted)]
    return same or ([] if wanted.startswith("#") else names.matches(wanted, labels))


def rows_where(table: Table, column: int, value: str) -> Array:
    """Which rows have a value in a column."""
    codes, labels = distinct(table.cells(column))
    found = _labels_matching(value, labels)
    if names_units(table.names[column]):
        found += [index for index, label in enumerate(labels) if same_unit(label, value)]
    if not found:
        raise InputError(
            f"{table.origin} has no row where '{table.names[column]}' is '{value}'. "
            f"Its values are: {listing(filter(None, labels))}"
        )
    return np.isin(codes, found)


def _where(column: str, value: str) -> str:
    """How to choose some rows, for a message."""
    return by_interface(python=f"where={{{column!r}: {value!r}}}", command=f"--where '{column}={value}'")


def _beside_the_times(table: Table, taken: Sequence[int]) -> list[int]:
    """The second of only two columns, where it must hold the values although it has a name such as T."""
    left = [column for column in range(len(table.names)) if column not in taken]
    if len(left) != 2 or holds_dates(table, left[1]) or not table.mostly(left[1], looks_like_number):
        return []
    times, values = left
    is_second_time = holds_times(table, times) and names.role(table.names[values]) == "time"
    return [values] if holds_dates(table, times) or is_second_time else []


def _only_values(table: Table, taken: Sequence[int], variable: str | None) -> int:
    """The column of values, where there is no choice."""
    columns = [column for column in numeric_columns(table) if column not in taken] or _beside_the_times(table, taken)
    columns = [c for c in columns if names.plain(names.split_unit(table.names[c])[0]) in VALUE_NAMES] or columns
    if len(columns) == 1:
        return columns[0]
    choices = listing(table.names[column] for column in columns or range(len(table.names)))
    choose_rows = f", and the rows with {_where(table.names[taken[-1]], variable)}" if variable else ""
    advice = f"choose the values with {option_name('column', 'NAME')}{choose_rows}"
    raise InputError(f"{table.origin}: {advice}. The choices are: {choices}")


def group_columns(table: Table) -> list[int]:
    return [column for column, name in enumerate(table.names) if names.names_a_group(name) or names_units(name)]


def _series_labels(table: Table, column: int) -> tuple[Array, list[str]]:
    """The different labels of a column, spellings aside, and the place of each cell among all its texts."""
    codes, texts = distinct(table.cells(column))
    labels = list({names.plain(text): text for text in texts if text}.values())
    if names_units(table.names[column]) and all(same_unit(labels[0], label) for label in labels[1:]):
        return codes, labels[:1]
    return codes, labels


class SeveralSeries(InputError):
    """A table holds a series for each of the `labels` in a `column`. `finding` says so, without advice.

    There are no labels if the times repeat, and no column is known to tell the series apart.
    """

    finding: str = ""
    column: str = ""
    labels: Sequence[str] = ()


def _mixture(table: Table, column: int, codes: Array, labels: Sequence[str]) -> InputError:
    name = table.names[column] or f"#{column + 1}"
    finding = table.fault(
        np.argmax(codes != codes[0]), f"the table holds several series, told apart by '{name}': {listing(labels, 12)}"
    )
    error = SeveralSeries(f"{finding}. Choose one, as in {_where(name, labels[0])}")
    error.finding, error.column, error.labels = str(finding), name, labels
    return error


def refuse_mixture(table: Table, columns: Sequence[int]) -> None:
    """Refuse rows of several places or variables."""
    table.load(columns)
    for column in columns:
        codes, labels = _series_labels(table, column)
        if len(labels) > 1:
            raise _mixture(table, column, codes, labels)


def refuse_repeats_by_place(table: Table, columns: Sequence[int], repeats: Array) -> None:
    """Name the column that tells apart the rows of one time: a place or another label, and never a measurement."""
    choices = []
    table.load(columns)
    for column in columns:
        name, is_numeric = table.names[column], table.mostly(column, looks_like_number)
        identifies = names.names_an_identifier(name)
        if (is_numeric and not identifies) or holds_times(table, column):
            continue
        codes, labels = _series_labels(table, column)
        told_apart = (codes[1:] != codes[:-1])[repeats]
        if 1 < len(labels) <= len(codes) / 2 and told_apart.any() and (identifies or told_apart.mean() > 0.5):
            choices.append(((not told_apart.all(), not identifies, is_numeric, len(labels)), column))
    if choices:
        column = min(choices)[1]
        raise _mixture(table, column, *_series_labels(table, column))
