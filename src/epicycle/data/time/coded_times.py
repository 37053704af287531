"""Times that are written as numbers: 202101, 2021.01, 20210131, decimal years, and counts since an epoch."""

from __future__ import annotations

import re

import numpy as np

from epicycle.arrays import Array
from epicycle.data.tables.table import Table, distinct
from epicycle.data.time.dates import COMMON_YEAR
from epicycle.data.time.moments import DAY, NEVER, SECOND, Stamps, calendar_days, durations
from epicycle.data.time.time_columns import WEEKS
from epicycle.data.time.weeks import week_stamps
from epicycle.data.time.years import dates_of
from epicycle.errors import option_name, warn

_EARLIEST, _LATEST = 1500, 2300
"""Numbers between these may be years."""

_NEARLY_ALL = 0.9
_EPOCH_UNITS = {"seconds": 1, "milliseconds": 1e3, "microseconds": 1e6, "nanoseconds": 1e9}
_EPOCH_SECONDS = 1e8, 1e10
"""From 1973 to 2286."""

_YEAR_LAST = re.compile(r"(0?[1-9]|[1-5]\d)\.(19|20)\d\d?")
_DOTTED = re.compile(r"(\d{4})[.,](\d\d?)")


def coded_stamps(table: Table, role: str, column: int, numbers: Array) -> Stamps:
    """Numbers that encode dates, or else plain times."""
    known = numbers[np.isfinite(numbers)]
    if not len(known) or table.names[column] == "t":
        return Stamps(numbers, "plain numbers")
    middle, whole = np.median(known), (known % 1 == 0).all()
    if whole and (packed := _packed_dates(numbers, middle)):
        return packed
    if whole and _EARLIEST < middle / 1000 < _LATEST and ((known % 1000 >= 1) & (known % 1000 <= 366)).all():
        return Stamps(calendar_days(numbers // 1000) + durations((numbers % 1000 - 1) * 86400), "dates as yyyyddd")
    if whole and _EARLIEST < middle / 100 < _LATEST and np.mean((known % 100 >= 1) & (known % 100 <= 53)) > _NEARLY_ALL:
        return _months_or_weeks(table, role, column, numbers // 100, numbers % 100, "yyyymm")
    in_years = _EARLIEST < known.min() <= known.max() < _LATEST
    if in_years and whole and role == "year":
        return Stamps(calendar_days(numbers), "years", "year")
    if in_years and not whole and (dotted := _dotted(table, role, column)):
        return dotted
    if not whole and np.ptp(known) >= 1 and table.mostly(column, _YEAR_LAST.fullmatch, share=1) and role != "time":
        number = np.floor(numbers)
        return _months_or_weeks(table, role, column, np.round((numbers - number) * 10**4), number, "month.year")
    if in_years and not whole and role in ("year", "date", "time"):
        return _decimal_years(numbers, known)
    if role in ("date", "start", "end") and 366 < known.min() <= known.max() < 110_000:
        minutes = np.round(numbers * 1440)
        return Stamps(np.datetime64("1899-12-30", "s") + durations(minutes * 60), "Excel's day numbers")
    for unit, in_a_second in _EPOCH_UNITS.items():
        if _EPOCH_SECONDS[0] < np.median(abs(known)) / in_a_second < _EPOCH_SECONDS[1]:
            return _since_1970(numbers / in_a_second, unit)
    return Stamps(numbers, "plain numbers")


def _packed_dates(numbers: Array, middle: float) -> Stamps | None:
    """yyyymmdd, with the hour, minute and second or without."""
    for clock in ("", "hh", "hhmm", "hhmmss"):
        if _EARLIEST < middle / 10 ** (4 + len(clock)) < _LATEST:
            day, time = np.divmod(numbers, 10 ** len(clock))
            time = time * 10 ** (6 - len(clock))
            hour, minute, second = time // 10**4, time // 100 % 100, time % 100
            days = calendar_days(day // 10**4, day // 100 % 100, day % 100)
            found = np.where(hour <= 24, days + durations(hour * 3600 + minute * 60 + second), NEVER)
            # Seconds since 1970 have as many digits as yyyymmddhh, but seldom spell a date.
            if not clock or np.isfinite(found).sum() > _NEARLY_ALL * np.isfinite(numbers).sum():
                return Stamps(found, f"dates as yyyymmdd{clock}")
    return None


def _since_1970(seconds: Array, unit: str) -> Stamps:
    moments = np.datetime64(0, "s") + durations(seconds)
    known = np.unique(moments[np.isfinite(moments)])
    clock = (known - known.astype("datetime64[D]")) / SECOND
    # East of Greenwich, midnight on the first of a month is still in the month before by UTC.
    daily = len(known) > 1 and np.diff(known).min() >= DAY * 23 // 24
    if daily and (clock > 43200).all() and (clock % 900 == 0).all() and np.ptp(clock) <= 3600:
        midnights = (moments + DAY).astype("datetime64[D]").astype("datetime64[s]")
        return Stamps(midnights, f"{unit} since 1970, at local midnight")
    return Stamps(moments, f"{unit} since 1970")


def _months_or_weeks(table: Table, role: str, column: int, year: Array, number: Array, notation: str) -> Stamps:
    """A year and a number. A month 13 may be the row of the whole year."""
    last, name = np.nanmax(number), table.names[column]
    if role in WEEKS or (role != "month" and last > 13):
        return week_stamps(table, year, number, role if role in WEEKS else "week", column)
    if role != "month" and np.nanmin(year) == np.nanmax(year):
        index = np.isfinite(number).argmax()
        doubt = f"{table.quote(index, column)} may be a month or a week"
        advice = f"Say {option_name('time', f'month={name}')} or {option_name('time', f'week={name}')}"
        if last < 12:
            raise table.fault(index, f"{doubt}. {advice}")
        warn(f"{table.origin}, row {table.rows[index]}: {doubt}, and is taken as a month. {advice}")
    return Stamps(calendar_days(year, number), f"months as {notation}", "month")


def _dotted(table: Table, role: str, column: int) -> Stamps | None:
    """2021.01, 2021.02 and so on, which as decimal years would be 3.65 days apart."""
    codes, texts = distinct(table.cells(column))
    found = [_DOTTED.fullmatch(text) for text in texts]
    digits = [match[2] for match in found if match]
    if len(digits) < _NEARLY_ALL * sum(text[:1].isdigit() for text in texts):
        return None
    year = np.array([match[1] if match else None for match in found], dtype=float)
    # Beside 2021.09, 2021.1 has lost a zero. Beside 2021.9 and 2021.11 it has not.
    for width in (2, 0):
        number = np.array([match[2].ljust(width, "0") if match else None for match in found], dtype=float)
        known = np.isfinite(number)
        steps = np.diff(np.sort(year[known] * 100 + number[known]))
        successive = len(steps) and steps.min() > 0 and np.mean(steps == 1) >= 0.5
        if number[known].min() >= 1 and number[known].max() <= 53 and (successive or (width == 0 and role == "month")):
            if role not in (*WEEKS, "month") and number[known].max() <= 4 and np.ptp(year[known]):
                return Stamps(calendar_days(year, 3 * number - 2)[codes], "quarters as year.quarter")
            return _months_or_weeks(table, role, column, year[codes], number[codes], "year.month")
    return None


def _decimal_years(numbers: Array, known: Array) -> Stamps:
    twelfths = np.diff(np.unique(known)) * 12
    if len(twelfths) and (abs(twelfths - np.maximum(twelfths.round(), 1)) < 0.13).all() and twelfths.min() < 1.5:
        months = np.floor(numbers * 12 + 0.13)
        return Stamps(calendar_days(months // 12, months % 12 + 1), "months as decimal years", "month")
    present = np.isfinite(numbers)
    moments = dates_of(np.where(present, numbers, COMMON_YEAR))
    if len(twelfths) and twelfths.min() > 0.8 * 12 / 366:
        # Rounding leaves the start of a day a little to either side of midnight.
        midnights = (moments + DAY // 4).astype("datetime64[D]").astype("datetime64[s]")
        moments = midnights if (abs(moments - midnights) < DAY // 4)[present].all() else moments
    return Stamps(np.where(present, moments, NEVER), "decimal years")
