"""The one table reader: a column of values, each with its time."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from epicycle.data import intervals, numbers, selection
from epicycle.data.dates import looks_like_date
from epicycle.data.sources import open_table
from epicycle.data.stamps import Stamps, read_stamps
from epicycle.data.table import Table, text_of
from epicycle.data.time_columns import Parts, time_parts
from epicycle.data.units import temperature_unit
from epicycle.errors import InputError
from epicycle.numerics.arrays import Array

_TOTAL = re.compile(r"(?i)\b(totals?|sum|mean|average|annual|all)\b")


@dataclass(frozen=True, eq=False)
class Records:
    """One column of a table, in order of time. It has either `times`, or `starts` and `ends`."""

    column: str
    unit: str | None
    values: Array
    """NaN where missing."""
    rows: Array
    """The number of each row in its file."""
    columns: tuple[str, ...]
    times: Array | None
    """Plain numbers, where the table has no calendar."""
    starts: Array | None
    ends: Array | None
    """Each row covers the time from its start up to, but not including, its end."""
    origin: str
    time_columns: tuple[str, ...]
    has_year: bool
    """False for dates that name no year, which are placed in 2001 (in 2000 if they include 29 February)."""
    reading: Mapping[str, str]
    """How the table was understood, in words."""


def read_records(
    source: Any,
    column: str | None = None,
    *,
    sheet: str | int | None = None,
    where: Mapping[str, Any] | None = None,
    time: str | Sequence[str] | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    missing: Sequence[str | float] | str | float = (),
    unit: str | None = None,
    encoding: str | None = None,
) -> Records:
    """Read a column of a file, a pandas DataFrame or Series, or an xarray DataArray of one dimension.

    `where` maps columns to the values that select rows, and `time` names the columns of the time. `date_order` is
    "dmy" or "mdy", and `decimal` is "." or ",". `missing` lists marks for missing values, and `unit` is that of
    data that state none.
    """
    if date_order not in (None, "dmy", "mdy"):
        raise InputError(f"--date-order takes dmy or mdy, not '{date_order}'")
    column = None if column is None else str(column)
    whole = open_table(source, column, sheet, encoding)
    table, place, name, filters = selection.select(whole, column, where or {})
    parts = time_parts(table, time, [place])
    groups = [each for each in selection.group_columns(table) if each != place]
    table.load([place, *parts.values(), *groups])

    given = [missing] if isinstance(missing, str | int | float) else missing or ()
    markers = [*map(text_of, given), *numbers.declared_markers(table.remarks)]
    values, garbled = numbers.read_numbers(table, place, numbers.decimal_mark(decimal), markers)
    paired = "start" in parts and "end" in parts
    stamps = read_stamps(table, {"start": parts["start"]} if paired else parts, date_order)
    order, left_out = _timed_rows(table, parts, place, stamps, values)
    table, times = table.only(order), stamps.values[order]
    selection.refuse_mixture(table, groups)
    _refuse_repeats(table, parts, place, times)
    if garbled[order].any():
        cell = table.quote(index := garbled[order].argmax(), place)
        raise table.fault(index, f"{cell} in '{name}' is not a number. To leave it out, say --missing {cell}")
    values = numbers.without_markers(table, name, values[order], markers)
    if np.isnan(values).all():
        raise InputError(f"{table.origin}: '{name}' holds no numbers")

    starts, ends = None, None
    if times.dtype.kind == "M":
        starts, ends = _stated(table, parts, times, date_order) if paired else _implied(table, parts, times, stamps)
    elif paired:
        times = read_stamps(table, {"end": parts["end"]}, date_order).values
    time_columns = tuple(table.names[each] for each in parts.values())
    reading = {
        "File": table.form,
        "Rows chosen": ", ".join(f"{key} = {value}" for key, value in filters.items()),
        "Time": f"{', '.join(time_columns)}: {stamps.form}",
        "Marked missing": ", ".join(dict.fromkeys(markers)),
        "Notes and totals": f"{len(left_out):,} left out, the first in row {left_out[0]}" if len(left_out) else "",
    }
    return Records(
        column=name,
        unit=_unit(selection.stated_unit(table, place, name), unit, table.origin),
        values=values,
        rows=table.rows,
        columns=tuple(whole.names),
        times=times if starts is None else None,
        starts=starts,
        ends=ends,
        origin=table.origin,
        time_columns=time_columns,
        has_year=stamps.has_year and starts is not None,
        reading={key: text for key, text in reading.items() if text},
    )


def _timed_rows(table: Table, parts: Parts, place: int, stamps: Stamps, values: Array) -> tuple[Array, Array]:
    """The places of the rows that have a time, in its order; and the numbers of those that are notes or totals."""
    timed = np.isfinite(stamps.values)
    found, notes = np.flatnonzero(timed), []
    for index in np.flatnonzero(~timed):
        time = [text_of(table.cells(column)[index]) for column in parts.values()]
        value, inside = text_of(table.cells(place)[index]), not len(found) or index < found[-1]
        if not any(time) and not value:
            continue
        names_again = value == table.names[place]
        if np.isnan(values[index]):
            wrong = inside and len(found) and index > found[0] and value and time[0][:1].isalpha() and not names_again
        else:
            label = " ".join(time)
            wrong = not _TOTAL.search(label) and (inside or time[0][:1].isdigit() or looks_like_date(time[0]))
        if wrong:
            problem = f"{table.quote(index, *parts.values())} cannot be read" if any(time) else "there is no time"
            names = ", ".join(table.names[column] for column in parts.values())
            raise table.fault(
                index,
                f"{problem} in '{names}', which holds {stamps.form}. Correct it, or see --time and --date-order",
            )
        notes.append(table.rows[index])
    if not len(found):
        raise InputError(f"{table.origin} has no row with a time. Name the columns of the time with --time")
    return found[np.argsort(stamps.values[found], kind="stable")], np.unique(notes)


def _refuse_repeats(table: Table, parts: Parts, place: int, times: Array) -> None:
    repeats = np.flatnonzero(times[1:] == times[:-1])
    if not len(repeats):
        return
    others = [column for column in range(len(table.names)) if column != place and column not in parts.values()]
    table.load(others)
    selection.refuse_mixture(table, sorted(others, key=lambda column: len(set(table.cells(column)))), times)
    raise table.fault(
        repeats[0] + 1,
        f"the time {table.quote(repeats[0], *parts.values())} is repeated from row {table.rows[repeats[0]]}. Remove "
        "one, choose rows with --where COLUMN=VALUE, or name all the columns of the time with --time",
    )


def _stated(table: Table, parts: Parts, starts: Array, date_order: str | None) -> tuple[Array, Array]:
    ends = read_stamps(table, {"end": parts["end"]}, date_order).values
    wrong = np.ones(len(starts), dtype=bool)
    if ends.dtype.kind == "M":
        ends = intervals.exclusive_ends(starts, ends)
        wrong = ~(ends > starts) | np.append(ends[:-1] > starts[1:], False)
    if wrong.any():
        raise table.fault(
            wrong.argmax(),
            f"the end {table.quote(wrong.argmax(), parts['end'])} does not lie between this row's start and the next. "
            f"Correct it, or go by the starts alone with --time '{table.names[parts['start']]}'",
        )
    return starts, ends


def _implied(table: Table, parts: Parts, times: Array, stamps: Stamps) -> tuple[Array, Array]:
    if "t" in table.names and "date" in parts and table.names[parts["date"]] == "date":
        return intervals.from_ends(times)
    if "end" in parts and stamps.span is None:
        return intervals.from_last_days(times)
    return intervals.from_starts(times, stamps.span)


def _unit(stated: str | None, given: str | None, origin: str) -> str | None:
    if given and temperature_unit(stated) not in (None, temperature_unit(given)):
        raise InputError(f"{origin} states the unit {stated}, so its data cannot be in {given}")
    return given or stated
