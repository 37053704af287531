"""The one table reader: a column of values, each with its time."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np

from epicycle.arrays import Array
from epicycle.data.tables import flags, names, numbers, selection
from epicycle.data.tables.sources import open_table
from epicycle.data.tables.stated_units import settled_unit, stated_unit
from epicycle.data.tables.table import Table, text_of
from epicycle.data.time import intervals
from epicycle.data.time.moments import Stamps
from epicycle.data.time.stamps import read_stamps, whole_numbers
from epicycle.data.time.time_columns import WEEKS, Parts, time_parts, week_column
from epicycle.data.time.untimed import notes_and_totals
from epicycle.data.time.years import dates_of, decimal_years
from epicycle.errors import InputError, by_interface, option_name, wrong_type

_SAMPLE = 500
"""So many rows show whether dates begin or end their weeks."""

_OPTION_TYPES: dict[str, tuple[Any, str]] = {
    "sheet": (str | Integral, "the name of a sheet"),
    "where": (Mapping, "a mapping from columns to values"),
    "by": (str | Sequence, "a column or a list of columns"),
    "time": (str | Sequence, "a column or a list of columns"),
    "missing": (str | Real | Collection, "a mark or a list of marks"),
    **dict.fromkeys(("decimal", "unit", "encoding"), (str, "text")),
}

_YEAR_IN_UNITS = (365, 365 / 7, 12, 1, 365.25, 364, 360)
"""The usual lengths of a year in a model's time."""

_COUNTED_IN = {"doy": "day", "day": "day", "month": "month", "year": "year", **dict.fromkeys(WEEKS, "week")}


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
    counted_in: str | None = None
    """What plain `times` count, if their column says: day, week, month or year."""
    by_spacing: bool = True
    """Whether the length of a row's interval is only inferred from the spacing of the rows."""
    stamps: Array | None = None
    """The dates as they were written, where `by_spacing` holds."""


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
        raise InputError(f"{option_name('date_order')} takes dmy or mdy, not '{date_order}'")
    check_types(sheet=sheet, time=time, decimal=decimal, missing=missing, unit=unit, encoding=encoding)
    column = None if column is None else str(column)
    check_types(where=where)
    whole = open_table(source, column, sheet, encoding)
    table, place, name, filters = selection.select(whole, column, where or {})
    parts = time_parts(table, time, [place])
    groups = [each for each in selection.group_columns(table) if each != place]
    table.load([place, *parts.values(), *groups])

    given = [missing] if isinstance(missing, str | int | float) else missing or ()
    markers = [*map(text_of, given), *numbers.declared_markers(table.remarks)]
    flagged = None if numbers.decimal_mark(decimal) == "," else flags.flagged_temperatures(table, place)
    values, garbled = flagged or numbers.read_numbers(table, place, numbers.decimal_mark(decimal), markers)
    paired = "start" in parts and "end" in parts
    stamps = read_stamps(table, {"start": parts["start"]} if paired else parts, date_order)
    timed = np.flatnonzero(np.isfinite(stamps.values))
    order = timed[np.argsort(stamps.values[timed], kind="stable")]
    every_row, table, times = table, table.only(order), stamps.values[order]
    selection.refuse_mixture(table, groups)
    _refuse_repeats(table, parts, place, times)
    left_out = notes_and_totals(every_row, parts, place, stamps, values)
    if not len(order):
        raise InputError(
            f"{table.origin} has no row with a time. Name the columns of the time with {option_name('time', 'A,B')}"
        )
    if garbled[order].any():
        index = garbled[order].argmax()
        cell = table.quote(index, place)
        advice = by_interface(python=f"missing={cell}", command=f"--missing {cell}")
        raise table.fault(index, f"{cell} in '{name}' is not a number. To leave it out, say {advice}")
    values = numbers.without_markers(table, name, values[order], markers)
    values = numbers.with_traces_as_zero(table.remarks, name, values)
    if np.isnan(values).all():
        raise InputError(f"{table.origin}: '{name}' holds no numbers")

    starts, ends = None, None
    stated_ends = None if stamps.ends is None else stamps.ends[order]
    if paired:
        stated_ends = read_stamps(table, {"end": parts["end"]}, date_order or _order_of(stamps)).values
    if times.dtype.kind != "M":
        times = times if stated_ends is None else stated_ends
    elif stated_ends is None:
        starts, ends = _implied(table, parts, times, stamps)
    else:
        starts, ends = _stated(table, parts, times, stated_ends)
    time_columns = tuple(table.names[each] for each in parts.values())
    reading = {
        "File": table.form,
        "Rows chosen": ", ".join(f"{key} = {value}" for key, value in filters.items()),
        "Time": f"{', '.join(time_columns)}: {stamps.form}",
        "Values": flags.READING if flagged else "",
        "Marked missing": ", ".join(dict.fromkeys(markers)),
        "Notes and totals": f"{len(left_out):,} left out, the first in row {left_out[0]}" if len(left_out) else "",
    }
    return Records(
        column=name,
        unit=settled_unit("°C" if flagged else stated_unit(table, place, name), unit, table.origin),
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
        counted_in=_counted_in(table, parts) if starts is None else None,
        by_spacing=stated_ends is None and stamps.span is None,
        stamps=times if starts is not None and stated_ends is None and stamps.span is None else None,
    )


def check_types(**options: Any) -> None:
    for keyword, value in options.items():
        types, wanted = _OPTION_TYPES[keyword]
        if value is not None and not isinstance(value, types):
            raise wrong_type(option_name(keyword), wanted, value)


def _order_of(stamps: Stamps) -> str | None:
    """The order of day and month that the starts have shown, which holds for the ends too."""
    return {"dates, day first": "dmy", "dates, month first": "mdy"}.get(stamps.form)


def _counted_in(table: Table, parts: Parts) -> str | None:
    role, column = next(iter(parts.items()))
    named = [word.removesuffix("s") for word in names.words(table.names[column]).split()]
    return _COUNTED_IN.get(role) or next((word for word in named if word in _COUNTED_IN.values()), None)


def _refuse_repeats(table: Table, parts: Parts, place: int, times: Array) -> None:
    repeats = np.flatnonzero(times[1:] == times[:-1])
    if not len(repeats):
        return
    others = [column for column in range(len(table.names)) if column != place and column not in parts.values()]
    selection.refuse_repeats_by_place(table, others, repeats)
    where = by_interface(python="where={COLUMN: VALUE}", command="--where COLUMN=VALUE")
    fault = table.fault(
        repeats[0] + 1,
        f"the time {table.quote(repeats[0], *parts.values())} is repeated from row {table.rows[repeats[0]]}. Remove "
        f"one, choose rows with {where}, or name all the columns of the time with {option_name('time', 'A,B')}",
    )
    raise selection.SeveralSeries(str(fault))


def _stated(table: Table, parts: Parts, starts: Array, ends: Array) -> tuple[Array, Array]:
    wrong = np.ones(len(starts), dtype=bool)
    if ends.dtype.kind == "M":
        ends = intervals.exclusive_ends(starts, ends)
        wrong = ~(ends > starts) | np.append(ends[:-1] > starts[1:], False)
    if wrong.any():
        end = table.quote(wrong.argmax(), parts.get("end", next(iter(parts.values()))))
        advice = ""
        if len(parts) > 1:
            start = table.names[parts["start"]]
            alone = by_interface(python=f"time={start!r}", command=f"--time '{start}'")
            advice = f", or go by the starts alone with {alone}"
        raise table.fault(
            wrong.argmax(), f"the end {end} does not lie between this row's start and the next. Correct it{advice}"
        )
    return starts, ends


def _with_hours(table: Table, dates: Array) -> Array:
    """The exact moments of the rows of a run, from its column t. In a leap year, its dates give only their days."""
    t = numbers.read_numbers(table, table.find("t"), None, ())[0]
    if np.isfinite(t).all() and len(t) > 1 and t[-1] > t[0]:
        years = decimal_years(dates)
        for length in _YEAR_IN_UNITS:
            if abs((t[-1] - t[0]) / length - (years[-1] - years[0])) < 1 / 365:
                exact = dates_of(t / length, since=round(years[0] - t[0] / length))
                if (exact.astype("datetime64[D]") == dates).all():
                    return exact
    return dates


def _implied(table: Table, parts: Parts, times: Array, stamps: Stamps) -> tuple[Array, Array]:
    if "t" in table.names and "date" in parts and table.names[parts["date"]] == "date":
        return intervals.from_ends(_with_hours(table, times), of_run=True)
    if "end" in parts and stamps.span is None:
        return intervals.from_last_days(times)
    weeks = week_column(table) if "date" in parts and stamps.span is None else None
    if weeks is not None and intervals.close_their_weeks(times[:_SAMPLE], whole_numbers(table, weeks)[:_SAMPLE]):
        return intervals.from_last_days(times)
    return intervals.from_starts(times, stamps.span)
