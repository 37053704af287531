"""Dated rows as a `Record`: the values of the years that really happened.

Rows shorter than a day become daily means, as in a mean year. Evenly spaced rows are intervals, and a short gap among
them gets a row on the straight line across it. Unevenly dated rows, such as surveys, are values at those instants.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from epicycle.arrays import Array
from epicycle.data.tables.records import Records
from epicycle.data.time import intervals
from epicycle.data.time.moments import DAY
from epicycle.data.time.years import decimal_years
from epicycle.errors import InputError
from epicycle.expressions.record import Record

MOST_ROWS = 40_000
"""More than a century of days. Every row adds a step to the meshes."""

LONGEST_GAP = 15 * DAY
"""As in a mean year. Where rows are longer than this, one of them may be missing."""

_ONE_ROW = 1.15
"""Months differ in length by less than this factor."""

_EVEN_SHARE = 0.6
"""Rows are evenly spaced if at least this share of them end where the next begins. Empirical."""

_UNEVEN_GAP = 8
"""Among uneven dates, a step this many times the usual one is a gap. Empirical."""


class Rows(NamedTuple):
    """In order of time, and with no missing value. Instants end where they start."""

    starts: Array
    ends: Array
    values: Array


def _stamps(dates: Sequence[Any], key: str) -> Array:
    try:
        stamps = np.array([str(each) for each in dates], dtype="datetime64")
    except ValueError as error:
        raise InputError(
            f'\'{key}\' must hold dates such as "2001-03-31", or months such as "2001-03": {error}'
        ) from None
    rises = stamps[1:] > stamps[:-1]
    if np.isnat(stamps).any() or not rises.all():
        raise InputError(f"'{key}' must rise, but {stamps[rises.argmin() + 1]} follows {stamps[rises.argmin()]}")
    return stamps


def listed_records(dates: Sequence[Any], ends: Sequence[Any] | None, values: Any) -> Records:
    """The rows that a model file lists. Without `ends`, each lasts as long as it would in a table."""
    try:
        numbers = np.array(values, dtype=float)
    except (TypeError, ValueError):
        numbers = np.zeros(0)
    if len(dates) < 2 or numbers.shape != (len(dates),) or len(dates if ends is None else ends) != len(dates):
        raise InputError(f"it has {len(dates):,} dates, and needs two or more, each with one number in 'values'")
    written = _stamps(dates, "dates")
    span = {"Y": "year", "M": "month"}.get(np.datetime_data(written.dtype)[0])
    stamps = written.astype("datetime64[s]")
    starts, lasts = intervals.from_starts(stamps, span)
    if ends is not None:
        starts, lasts = stamps, _stamps(ends, "ends").astype("datetime64[s]")
        if not ((lasts > starts).all() or (lasts == starts).all()) or (lasts[:-1] > starts[1:]).any():
            raise InputError("each of 'ends' must lie between its own date and the next")
    return Records(
        column="values",
        unit=None,
        values=numbers,
        rows=np.arange(len(numbers)) + 1,
        columns=("dates", "values"),
        times=None,
        starts=starts,
        ends=lasts,
        origin="the model's file",
        time_columns=("dates",),
        has_year=True,
        reading={},
        by_spacing=False,
        stamps=stamps if span is None and ends is None else None,
    )


def rows_of(records: Records, values: Array) -> Rows:
    """The rows of dated `records`, with these `values` for their own."""
    starts, ends = records.starts, records.ends
    assert starts is not None
    assert ends is not None
    known = np.isfinite(values)
    if (starts == ends).all():
        return Rows(starts[known], ends[known], values[known])
    if np.median(ends - starts) < DAY:
        days, place = np.unique(starts[known].astype("datetime64[D]").astype("datetime64[s]"), return_inverse=True)
        return Rows(days, days + DAY, np.bincount(place, values[known]) / np.bincount(place))
    # A sheet of years may have a value in few of them, so it is the rows with values that count.
    starts, ends, values = starts[known], ends[known], values[known]
    if len(values) > 1 and np.mean(ends[:-1] == starts[1:]) < _EVEN_SHARE:
        instants = starts + (ends - starts) // 2 if records.stamps is None else records.stamps[known]
        return Rows(instants, instants, values)
    return Rows(starts, ends, values)


def _refuse_long_gaps(rows: Rows, what: str, holds_until_next: bool) -> None:
    gaps = rows.starts[1:] - rows.ends[:-1]
    if rows.starts[0] != rows.ends[0]:
        longest = max(LONGEST_GAP, np.median(rows.ends - rows.starts) * _ONE_ROW)
    elif holds_until_next:
        return
    else:
        longest = max(LONGEST_GAP, np.median(gaps) * _UNEVEN_GAP)
    too_long = np.flatnonzero(gaps > longest)
    if len(too_long):
        row = too_long[0]
        first, last = (each.astype("datetime64[D]") for each in (rows.ends[row], rows.starts[row + 1] - DAY))
        more = f", and it has {len(too_long) - 1:,} more such gaps" if len(too_long) > 1 else ""
        raise InputError(
            f"{what} has no data from {first} to {last}. That gap of {gaps[row] // DAY:,} days is too long to bridge "
            f"(the limit here is {longest // DAY:,} days){more}. Fill it in, or keep only the rows on one side of it"
        )


def _in_years(starts: Array, ends: Array, since: int) -> tuple[Array, Array]:
    both = np.array([starts, ends])
    months = both.astype("datetime64[M]")
    if (months == both).all() and starts[0] != ends[0]:
        left, right = (months.astype(int) - 12 * (since - 1970)) / 12
    else:
        left, right = decimal_years(both, since)
    return left, right


def record_of(rows: Rows, what: str, interpolation: str) -> Record:
    """`what` names the series in messages."""
    starts, ends, values = rows
    if not 2 <= len(values) <= MOST_ROWS:
        raise InputError(f"{what} has {len(values):,} dated rows, and actual years take from 2 to {MOST_ROWS:,}")
    _refuse_long_gaps(rows, what, holds_until_next=interpolation == "step")
    since = int(starts[0].astype("datetime64[Y]").astype(int)) + 1970
    left, right = _in_years(starts, ends, since)
    if starts[0] != ends[0]:
        middles, edges = (left + right) / 2, np.union1d(starts, ends)
        starts, ends = edges[:-1], edges[1:]
        left, right = _in_years(starts, ends, since)
        values = np.interp((left + right) / 2, middles, values)
    return Record(starts, ends, values, since, left, right, bridged=~np.isin(starts, rows.starts))
