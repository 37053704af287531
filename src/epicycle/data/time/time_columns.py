"""Decide which columns of a table hold its time."""

from __future__ import annotations

import re
from collections.abc import Sequence
from itertools import pairwise

from epicycle.data.tables import names
from epicycle.data.tables.table import Table, looks_like_number
from epicycle.data.time.dates import (
    WEEK_WORD,
    calendar_day,
    clock,
    day_fields,
    looks_like_date,
    month_number,
    season_start,
    split_clock,
)
from epicycle.errors import InputError, listing, option_name

Parts = dict[str, int]
"""The column of each part of the time, by role."""

WEEKS = ("isoweek", "epiweek", "week")
_SPLITS = (
    ("year", "month", "day"),
    ("year", "doy"),
    *(("year", week) for week in WEEKS),
    ("year", "month"),
    *(("season", part) for part in (*WEEKS, "month")),
    ("month", "day"),
)
_NEARLY_ALL = 0.9
"""Where the name is weak evidence, this share of the cells must have the shape of a time."""

_WEEK_NUMBER = re.compile(r"((19|20)\d\d)?[0-5]?\d")
_PACKED_DATE = re.compile(r"(19|20)\d\d[01]\d[0-3]\d")
_ALONE = ("date", "start", "end", "time", *WEEKS, "doy", "day", "month", "year")


def holds_dates(table: Table, column: int) -> bool:
    """Whether the cells are dates by their very shape. Eight digits may be a count, so they are not."""
    return table.mostly(column, lambda text: looks_like_date(text) and not text.isdigit() and not month_number(text))


def _labelled_as(table: Table, column: int, is_time: bool) -> str | None:
    """Cells such as "Week 5". W05 and M05 might be wards or sites, unless the column is known to be a time."""
    week = WEEK_WORD if is_time else "week|wk|kw|woche|semana|semaine"
    for role, word in {"week": week, "month": "month|m" if is_time else "month", "day": "day"}.items():
        if table.mostly(column, re.compile(rf"(?:{word})[. ]*\d\d?\d?", re.I).fullmatch):
            return names.role(table.names[column]) if names.role(table.names[column]) in WEEKS else role
    return None


def _role(table: Table, column: int) -> str | None:
    named = names.role(table.names[column])
    if table.mostly(column, season_start, share=_NEARLY_ALL):
        return "season"
    if holds_dates(table, column):
        return names.edge(table.names[column]) or (named if named in ("start", "end", *WEEKS) else "date")
    # Only just after a year is mm a month, and not rain.
    if names.plain(table.names[column]) == "mm" and column and names.role(table.names[column - 1]) == "year":
        return (
            "month"
            if table.mostly(column, lambda text: text.isdecimal() and 1 <= int(text) <= 12, _NEARLY_ALL)
            else None
        )
    if counted := _labelled_as(table, column, is_time=named in ("time", "date")):
        return counted
    # SE is also a standard error, and "data" any values.
    if names.plain(table.names[column]) == "se" and table.mostly(column, _WEEK_NUMBER.fullmatch, _NEARLY_ALL):
        return "epiweek" if len(set(table.sample[column])) > 12 else None
    if names.plain(table.names[column]) == "data" and table.mostly(column, _PACKED_DATE.fullmatch, _NEARLY_ALL):
        return "date"
    if named == "date":
        named = names.edge(table.names[column]) or named
    if table.mostly(column, month_number):
        return "month"
    if table.mostly(column, clock):
        return "hour"
    return named if table.mostly(column, lambda text: any(map(str.isdigit, text))) else None


def time_parts(table: Table, time: str | Sequence[str] | None, taken: Sequence[int]) -> Parts:
    if time:
        return _chosen(table, time)
    roles = {column: _role(table, column) for column in range(len(table.names)) if column not in taken}
    first = {role: column for column, role in reversed(roles.items()) if role}
    dated = [column for column, role in roles.items() if role not in (None, "season") and holds_dates(table, column)]
    if len(dated) > 1:
        dated = [column for column in dated if len(set(table.sample[column])) > 1] or dated
    if len(dated) > 1:
        dated = [column for column in dated if roles[column] in ("date", "start", "end")] or dated
    hours = {role: first[role] for role in ("hour", "minute") if role in first and "hour" in first}
    if "start" in first and "end" in first and set(dated) <= {first["start"], first["end"]}:
        return {"start": first["start"], "end": first["end"]}
    if len(dated) == 2 and (pair := _bounding(table, *dated) or _bounding(table, *dated[::-1])):
        return pair
    if len({tuple(table.sample[column]) for column in dated}) > 1:
        raise InputError(
            f"{table.origin} has dates in several columns: {listing(table.names[column] for column in dated)}. "
            f"Choose one with {option_name('time', 'COLUMN')}, or two with {option_name('time', 'start=A,end=B')}"
        )
    if dated:
        return {str(roles[dated[0]]): dated[0]} | hours
    for split in _SPLITS:
        if all(role in first for role in split):
            return {role: first[role] for role in split} | (hours if split[-1] in ("day", "doy") else {})
    # Times stand to the left of values, which may have such names as T or days. Years and months come last.
    if alone := [role for role in _ALONE if role in first]:
        role = min(alone, key=lambda role: (role == "year", role == "month", first[role]))
        return {role: first[role]} | (hours if role == "date" else {})
    raise InputError(
        f"{table.origin} has no column of dates or times that can be recognised. "
        f"Name it with {option_name('time', 'COLUMN')}. Its columns are: {listing(table.names)}"
    )


def _bounding(table: Table, start: int, end: int) -> Parts | None:
    """Two columns of dates as start and end, if each row ends on the day before the next one starts."""
    fields = [[day_fields(split_clock(text)[0]) for text in table.sample[column][:10]] for column in (start, end)]
    for month_first in (False, True):
        starts, ends = ([each and calendar_day(each, month_first) for each in column] for column in fields)
        rows = sorted((first, last) for first, last in zip(starts, ends, strict=False) if first and last)
        adjoin = all(first < last and (following - last).days == 1 for (first, last), (following, _) in pairwise(rows))
        if adjoin and len(rows) == len(starts) > 2:
            return {"start": start, "end": end}
    return None


def week_column(table: Table) -> int | None:
    """A column of week numbers, which may stand beside the dates."""
    return next((column for column, name in enumerate(table.names) if names.role(name) in WEEKS), None)


def _chosen(table: Table, time: str | Sequence[str]) -> Parts:
    """The columns that the user names, each as COLUMN or as ROLE=COLUMN."""
    items = [time] if isinstance(time, str) else list(map(str, time))
    items = [part for item in items for part in ([item] if names.matches(item, table.names) else item.split(","))]
    parts: Parts = {}
    for item in items:
        role, _, name = (part.strip() for part in item.partition("="))
        if role not in names.ROLES or not name:
            column = table.find(item)
            found = _role(table, column) or _labelled_as(table, column, is_time=True) or names.edge(table.names[column])
            role, name = found or "time", item
        parts[role] = table.find(name)
    main = set(parts) - {"hour", "minute"}
    known = [*map(set, _SPLITS), *({role} for role in _ALONE), {"start", "end"}]
    if len(parts) < len(items) or main not in known:
        raise InputError(
            f"{option_name('time', ','.join(items))} does not make up one time. Say what each column holds, as in "
            f"{option_name('time', 'year=A,month=B')}. The parts are: {listing(names.ROLES)}"
        )
    return parts


def holds_times(table: Table, column: int) -> bool:
    return _role(table, column) is not None


def numeric_columns(table: Table) -> list[int]:
    """The columns of numbers that are no part of a time."""
    return [
        column
        for column, name in enumerate(table.names)
        if name and any(map(looks_like_number, table.sample[column])) and not _role(table, column)
    ]
