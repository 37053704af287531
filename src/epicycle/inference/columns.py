"""Find each observation's values in a table: in a column of its name or, for a member of a group, in a long table."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from epicycle.arrays import Array
from epicycle.data.tables import names
from epicycle.data.tables.records import Records, check_types, read_records
from epicycle.data.tables.selection import rows_where, variable_column
from epicycle.data.tables.sources import open_table
from epicycle.data.tables.table import Table, distinct, text_of
from epicycle.data.time.time_columns import week_column
from epicycle.errors import InputError, by_interface, listing, option_name
from epicycle.model.groups import split_list

Axes = Mapping[str, Sequence[str]]
"""The labels of each of a model's groups."""


def _in_long_table(table: Table, name: str, axes: Axes) -> tuple[str, dict[str, str]] | None:
    """For cases[0-4]: the column "cases", in the rows where the column "age" is 0-4. None if the table is not so."""
    family, bracket, subscripts = name.removesuffix("]").partition("[")
    if not bracket or not names.matches(family, table.names):
        return None
    where: dict[str, str] = {}
    for label in split_list(subscripts):
        fitting = [axis for axis, labels in axes.items() if label in labels and axis not in where]
        in_table = [axis for axis in fitting if names.matches(axis, table.names)]
        if not in_table:
            return None
        where[in_table[0]] = label
    return family, where


def _chosen_rows(table: Table, where: Mapping[str, Any]) -> Array:
    chosen = np.ones(len(table.rows), dtype=bool)
    for column, value in where.items():
        chosen &= rows_where(table, table.find(column), text_of(value))
    return chosen


def _member(table: Table, column: str, labels: Mapping[str, str], reading: Mapping[str, Any]) -> Records:
    """One member of a long table, blank at the times that only others have. Or else its rows would seem longer."""
    where = dict(reading.get("where") or {})
    own = read_records(table, column, **{**reading, "where": where | dict(labels)})
    table = table.only(_chosen_rows(table, where))
    of_time = [table.names.index(name) for name in own.time_columns]
    times = np.column_stack([distinct(table.cells(place))[0] for place in of_time])
    # The first row of each time, and the member's own if it has one.
    is_own = _chosen_rows(table, labels)
    order = np.argsort(~is_own, kind="stable")
    rows = np.sort(order[np.unique(times[order], axis=0, return_index=True)[1]])
    if is_own[rows].all():
        return own
    place = table.find(column)
    # A column of week numbers shows which day of its week a date is.
    weeks = week_column(table)
    kept = sorted({*of_time, place, place if weeks is None else weeks})
    filled = table.narrowed(kept).only(rows)
    filled.fetched[kept.index(place)] = np.where(is_own[rows], table.cells(place)[rows].astype(object), "")
    options = {key: value for key, value in reading.items() if key != "where"}
    return replace(read_records(filled, column, **options), reading=own.reading)


def _not_in_the_data(table: Table, name: str, alone: bool) -> InputError:
    if alone:
        advice = f"Name its column with {option_name('column', 'NAME')}"
    else:
        choose = by_interface(python="observe=[...]", command="--observe A,B")
        advice = f"Rename one of the two, or choose the observations to use with {choose}"
    if "[" in name:
        advice += ". A long table needs a column with the name of each group"
    return InputError(
        f"the observation '{name}' is no column of {table.origin}, which has {listing(table.names)}. {advice}"
    )


def _one_column(table: Table, name: str, axes: Axes, reading: Mapping[str, Any], *, alone: bool) -> Records:
    if names.matches(name, table.names):
        return read_records(table, name, **reading)
    if (long := _in_long_table(table, name, axes)) is not None:
        column, where = long
        return _member(table, column, where, reading)
    # What is left is a variable in a column of labels, as in a table with the columns date, measure and value.
    if variable_column(table, name) is None:
        raise _not_in_the_data(table, name, alone)
    return read_records(table, name, **reading)


def _refuse_shared(observed: Sequence[str], found: Sequence[Records]) -> None:
    """Names are matched loosely, so "Cases" and "cases" could both find one column."""
    first_of: dict[tuple[str, str | None], str] = {}
    for name, records in zip(observed, found, strict=True):
        first = first_of.setdefault((records.column, records.reading.get("Rows chosen")), name)
        if first != name:
            raise InputError(f"the observations '{first}' and '{name}' both match the column '{records.column}'")


def columns_of(
    data: Any, observed: Sequence[str], axes: Axes, column: str | None, reading: Mapping[str, Any]
) -> list[Records]:
    """Those of the `observed`, in order. `column` names that of a single observation, if it has another name."""
    if column is not None:
        if len(observed) > 1:
            raise InputError(
                f"{option_name('column')} is for a single observation, and there are {len(observed):,}: "
                f"{listing(observed, 8)}. Each reads the column of its own name"
            )
        return [read_records(data, column, **reading)]
    sheet, encoding = reading.get("sheet"), reading.get("encoding")
    check_types(sheet=sheet, encoding=encoding, where=reading.get("where"))
    table = open_table(data, observed[0], sheet, encoding)
    uses = Counter(table.names)
    places = {name: place for place, name in enumerate(table.names) if uses[name] == 1}
    exact = {places[name] for name in observed if name in places}
    table.load(exact)
    others = [place for place in range(len(table.names)) if place not in exact]
    found = []
    for name in observed:
        # Without the other observations, among which the reader would look for the time again and again.
        own = table.narrowed(sorted([*others, places[name]])) if name in places else table
        found.append(_one_column(own, name, axes, reading, alone=len(observed) == 1))
    _refuse_shared(observed, found)
    return found
