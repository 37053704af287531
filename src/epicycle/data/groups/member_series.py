"""A series for each member, from a long table with columns of labels or a wide one with a column for each label.

The file is read once. Each member's part of it then goes to the usual reader of series.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from epicycle.arrays import Array
from epicycle.data.groups import long, trimming
from epicycle.data.groups.matching import UNKNOWN, Matcher, member
from epicycle.data.tables import account, names
from epicycle.data.tables.mean_year import MeanYear, read_mean_year
from epicycle.data.tables.table import SAMPLED_ROWS, Table, text_of
from epicycle.data.time.time_columns import holds_times
from epicycle.errors import InputError, collected_warnings, warn

Part = tuple[Table, str | None]
"""One member's rows, and the name of its column of values."""


def _with_columns(table: Table, columns: Sequence[int]) -> Table:
    def fetch(wanted: list[int]) -> list[Array]:
        table.load(columns[each] for each in wanted)
        return [table.cells(columns[each]) for each in wanted]

    header, sample = [table.names[each] for each in columns], [table.sample[each] for each in columns]
    return replace(table, names=header, sample=sample, fetch=fetch, fetched={})


def _wide_parts(table: Table, matcher: Matcher, notes: list[str]) -> Iterator[Part]:
    axis = matcher.axis
    places = matcher.places(_header_labels(table, matcher), notes)
    table.load(range(len(table.names)))
    others = np.flatnonzero(places == UNKNOWN).tolist()
    for place, label in enumerate(axis.labels):
        columns = np.flatnonzero(places == place).tolist()
        if len(columns) != 1:
            count = f"{len(columns)} columns" if columns else "no column"
            raise InputError(f"{table.origin} has {count} for {axis.name} '{label}'")
        kept = sorted([*others, *columns])
        yield _with_columns(table, kept), f"#{kept.index(columns[0]) + 1}"


def _header_labels(table: Table, matcher: Matcher) -> list[str]:
    """The names of the columns, without a unit such as (°C) unless it is part of a label."""
    return [name if matcher.axis.place_of(name) is not None else names.split_unit(name)[0] for name in table.names]


def _long_parts(
    table: Table, matchers: Sequence[Matcher], column: str | None, by: Sequence[str] | None, notes: list[str]
) -> Iterator[Part]:
    every = range(len(table.names))
    if by is None:
        # The top of the table may hold one member alone, so the sample is drawn from all of it.
        table.load(every)
        step = max(len(table.rows) // SAMPLED_ROWS, 1)
        spread = replace(table, sample=[list(filter(None, map(text_of, table.cells(c)[::step]))) for c in every])
        values = names.matches(column, table.names) if column else []
        free = [each for each in every if each not in values and not holds_times(table, each)]
        keys = long.inferred_keys(spread, matchers, free, notes)
    else:
        keys = long.given_keys(table, matchers, by)
    table, places = long.places_of_rows(_without_notes(table), matchers, keys, notes)
    order = np.argsort(places, kind="stable")
    found, starts = np.unique(places[order], return_index=True)
    long.refuse_missing(table.origin, matchers, found)
    table = _with_columns(table, [each for each in every if each not in keys])
    for rows in np.split(order, starts[1:]):
        yield table.only(rows), column


def _without_notes(table: Table) -> Table:
    """Empty rows and notes have nothing after their first cell."""
    table.load(range(len(table.names)))
    filled = [table.cells(column).astype(object) != "" for column in range(1, len(table.names))]
    return table.only(np.any(filled, axis=0)) if filled else table


def read_members(
    table: Table, matchers: Sequence[Matcher], column: str | None, by: Sequence[str] | None, options: dict[str, Any]
) -> list[MeanYear]:
    axes = [matcher.axis for matcher in matchers]
    for key, value in (options.pop("where", None) or {}).items():
        table = table.only(trimming.rows_with(table, table.find(key), value))
    notes: list[str] = []
    names_a_column = column is not None and bool(names.matches(column, table.names))
    is_wide = by is None and len(axes) == 1 and not names_a_column and _heads_columns(table, matchers[0])
    if is_wide and column is not None:
        table.find(column)
    parts = _wide_parts(table, matchers[0], notes) if is_wide else _long_parts(table, matchers, column, by, notes)
    years = []
    # Warnings that differ only in their numbers and names are of one kind.
    kinds: dict[str, list[str]] = {}
    for place, (part, name) in enumerate(list(parts)):
        with collected_warnings() as given:
            own = replace(part, origin=f"{table.origin}, {member(axes, place)}")
            years.append(read_mean_year(own, name, **options))
        for message in given:
            kinds.setdefault(re.sub(r"'.*'|[\d,.]+", "", message), []).append(message)
    for first, *others in kinds.values():
        warn(f"{first}. There are {len(others):,} more such warnings" if others else first)
    if notes:
        account.log.info("Matched the labels of %s: %s", table.origin, "; ".join(dict.fromkeys(notes)))
    return years


def _heads_columns(table: Table, matcher: Matcher) -> bool:
    """Whether the labels are in the header. Months 1 to 12 may be there too, beside a column of labels 1 to 3."""
    header = _header_labels(table, matcher)
    has_own_column = any(names.plain(name) == names.plain(matcher.axis.name) for name in header)
    return bool(matcher.share(header)) and not has_own_column
