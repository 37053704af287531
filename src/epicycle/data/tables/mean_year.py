"""A column of dated records as the mean year that a model's series needs."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from epicycle.arrays import Array
from epicycle.data.tables import account, names
from epicycle.data.tables.records import Records, read_records
from epicycle.data.time import folding, intervals
from epicycle.errors import InputError
from epicycle.result import Result, Topic, keeps_warnings

_DAY_SECONDS = 86_400

_UNEVEN = 0.02
"""Undated times may be rounded, as 0.083, 0.167 and 0.25 are, so their steps may differ by this share."""

_MONTH_DAYS = (31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31)
_YEAR_LENGTHS = {
    "month": (12,),
    "doy": (365, 366),
    "day": (365, 366, 364, 360),
    **dict.fromkeys(("week", "isoweek", "epiweek"), (52, 53)),
}


@dataclass(frozen=True, eq=False)
class MeanYear(Result):
    """Values for equal slots of a year or, where the table has no dates, of one period."""

    _topic = Topic.DATA

    values: Array
    unit: str | None
    dated: bool
    records: Records | None = None
    years: Mapping[int, Array] | None = None
    """The slots of each year, NaN where it has no data."""
    slots_bridged: int = 0
    _days: Array | float | None = None
    """How long a record lasts, in each slot or in all. It turns totals into rates."""
    _fault: str = ""
    """Why dated records make no mean year. It then has no values, and only its actual years are of use."""

    @property
    def taken(self) -> str | None:
        """One line on the rows, their first and last interval, their spacing and their unit."""
        return account.of_series(self.records) if self.records else None

    @property
    def rows_missing(self) -> int:
        return int(np.isnan(self.records.values).sum()) if self.records else 0

    @property
    def rows_used(self) -> int:
        return len((self.records or self).values) - self.rows_missing

    def _json(self) -> Mapping[str, Any]:
        keys = ("values", "unit", "dated", "rows_used", "rows_missing", "slots_bridged")
        read = {"column": self.records.column, "reading": self.records.reading} if self.records else {}
        return {key: getattr(self, key) for key in keys} | read | {"years": list(self.years or ())}

    def _table(self) -> Mapping[str, Any]:
        return {"slot": np.arange(len(self.values)) + 1, "value": self.values}


@keeps_warnings
def series(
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
) -> MeanYear:
    """The mean year of a column of a file, a pandas DataFrame or Series, or an xarray DataArray.

    Each slot (a day, week or month, as the rows are spaced) is the mean over the years of each year's
    mean in that slot, so that a year with more rows counts no more than another.

    `source` is the path or the object, and `column` names its column of values, or a variable of a long
    table. `sheet` picks a sheet of a workbook, or a file of a zip. `where` maps columns to the values that
    select rows, and `time` names the columns of the time. `date_order` is "dmy" or "mdy", and `decimal` is
    "." or ",". `missing` lists marks for missing values, `unit` is that of data that state none, and
    `encoding` that of a text file. All but the first are found from the table if they are left out.

    The result has the `values` of the slots and their `unit`, and can be given to `Model.with_series`.

    >>> import pandas as pd
    >>> months = pd.date_range("2020-01-01", periods=24, freq="MS")
    >>> ec.series(pd.Series(range(24), months)).values[:3]
    array([6., 7., 8.])
    """
    year = read_mean_year(
        source,
        column,
        sheet=sheet,
        where=where,
        time=time,
        date_order=date_order,
        decimal=decimal,
        missing=missing,
        unit=unit,
        encoding=encoding,
    )
    if year._fault:
        raise InputError(year._fault)
    return year


@keeps_warnings
def read_mean_year(source: Any, column: str | None = None, **options: Any) -> MeanYear:
    """As `series`, but records that do not fold are left for the caller to refuse."""
    return mean_year_of(read_records(source, column, **options))


def mean_year_of(records: Records) -> MeanYear:
    starts, ends = records.starts, records.ends
    if starts is None or ends is None:
        return _equal_slots(records, np.asarray(records.times))
    try:
        return _folded(records, *(intervals.from_starts(starts, None) if starts[0] == ends[0] else (starts, ends)))
    except InputError as error:
        return MeanYear(values=np.zeros(0), unit=records.unit, dated=True, records=records, _fault=str(error))


def _folded(records: Records, starts: Array, ends: Array) -> MeanYear:
    count = folding.slot_count(np.median((ends - starts).astype(float)) / _DAY_SECONDS)
    days = (starts if count == 365 else starts + (ends - starts) // 2).astype("datetime64[D]")
    # The calendar is worked out once for each day, not for each of its rows.
    days, place = np.unique(days, return_inverse=True)
    calendar = pd.DatetimeIndex(days)
    slots = folding.slots_of(
        count, calendar.month.values - 1, calendar.day_of_year.values - 1, 365 + calendar.is_leap_year
    )
    row_years = calendar.year.values.astype(int)[place]
    mean, keys, means = folding.fold(records.values, row_years, slots[place], count)
    years = {int(year): np.full(count, np.nan) for year in np.unique(keys // count)}
    for key, value in zip(keys.tolist(), means.tolist(), strict=True):
        years[key // count][key % count] = value
    if (values := folding.bridged(mean)) is None:
        first, length = folding.longest_gap(np.isfinite(mean))
        raise InputError(
            f"{records.origin}: '{records.column}' has a season with no data in any year, "
            f"{_season(first, length, count)}. A mean year needs every season"
        )
    lengths: Any = (ends - starts).astype(float) / _DAY_SECONDS
    if np.ptp(lengths):
        counted = np.where(np.isnan(records.values), np.nan, lengths)
        lengths = folding.bridged(folding.fold(counted, row_years, slots[place], count)[0])
    else:
        lengths = float(lengths[0])
    return MeanYear(
        values=values,
        unit=records.unit,
        dated=True,
        records=records,
        years=years,
        slots_bridged=int(np.isnan(mean).sum()),
        _days=lengths,
    )


def _season(first: int, length: int, count: int) -> str:
    last = (first + length - 1) % count
    if count <= 12:
        months = (first * 12 // count + 1, (last + 1) * 12 // count)
        ends = [f"{pd.Timestamp(2001, month, 1):%B}" for month in months]
    else:
        days = pd.Timestamp(2001, 1, 1) + pd.to_timedelta([first * 365 // count, (last + 1) * 365 // count - 1], "D")
        ends = [f"{day.day} {day:%B}" for day in days]
    return f"in {ends[0]}" if ends[0] == ends[1] else f"from {ends[0]} to {ends[1]}"


def _equal_slots(records: Records, times: Array) -> MeanYear:
    """Rows without a calendar are the slots of one period, so none may be absent."""
    steps, [name, *_] = np.diff(times), records.time_columns
    wrong = np.isnan(records.values) | np.append(False, abs(steps - steps[:1]) > _UNEVEN * steps[:1])
    if wrong.any():
        raise InputError(
            f"{records.origin}, row {records.rows[wrong.argmax()]}: '{name}' holds no dates, so the rows are the equal "
            "slots of one period. They must be evenly spaced, and none may be missing"
        )
    lengths = _YEAR_LENGTHS.get(names.role(name) or "")
    if lengths and (not len(steps) or times[0] > steps[0] or abs(len(times) * steps[0] - lengths).min() >= steps[0]):
        raise InputError(
            f"{records.origin}: '{name}' runs from {times[0]:g} to {times[-1]:g}, which is not one whole year. "
            f"Add a column of years or, if the rows are one period of the model, call the column t"
        )
    days: Any = None
    if records.counted_in == "month" and len(times) == len(_MONTH_DAYS):
        days = np.array(_MONTH_DAYS, dtype=float)
    elif records.counted_in in ("day", "week") and len(steps):
        days = float(steps[0]) * (7 if records.counted_in == "week" else 1)
    return MeanYear(values=records.values, unit=records.unit, dated=False, records=records, _days=days)


def counts_a_year(records: Records) -> bool:
    """Whether undated rows are numbered by the month, week or day of one year."""
    return names.role(records.time_columns[0]) in _YEAR_LENGTHS


def as_mean_year(data: Any) -> MeanYear:
    """Anything that can serve as a series: a mean year, records, a pandas or xarray object, or bare values."""
    if isinstance(data, MeanYear):
        return data
    if isinstance(data, Records):
        return mean_year_of(data)
    is_array = hasattr(data, "dims") and hasattr(data, "indexes")
    counted = isinstance(data, pd.Series) and data.index.dtype.kind in "iu" and data.index.name is None
    if counted or (is_array and not data.indexes):
        values = (data.sort_index() if counted else data).to_numpy()
        return MeanYear(values=values, unit=data.attrs.get("units"), dated=False)
    if is_array or isinstance(data, pd.Series | pd.DataFrame):
        return read_mean_year(data)
    return MeanYear(values=data, unit=None, dated=False)
