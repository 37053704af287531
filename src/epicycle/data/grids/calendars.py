"""Moments in any CF calendar, as days since the start of 1970 in that calendar."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from epicycle.arrays import Array

GREGORIAN = "proleptic_gregorian"
"""NumPy's calendar, which needs no cftime."""

NO_LEAP = "noleap"
"""The calendar given to months and days that have no true year."""

EPOCH_YEAR = 1970
_EPOCH = f"days since {EPOCH_YEAR}-01-01"
_MONTH_STARTS = np.cumsum([0, 31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31])
_IN_DAYS = {
    r"weeks?": 7.0,
    r"d|days?": 1.0,
    r"h|hrs?|hours?": 1 / 24,
    r"mins?|minutes?": 1 / 1440,
    r"s|secs?|seconds?": 1 / 86400,
    r"ms|milliseconds?": 1e-3 / 86400,
    r"us|microseconds?": 1e-6 / 86400,
    r"ns|nanoseconds?": 1e-9 / 86400,
}
_ROUNDING = 1e-4
"""The share of a day or month by which a stored time may fall short of its start."""


@dataclass(frozen=True, eq=False)
class Dates:
    """Months and days count from 0."""

    year: Array
    month: Array
    day: Array
    day_of_year: Array
    year_length: Array
    month_length: Array


@dataclass(frozen=True, eq=False)
class Moments:
    days: Array
    calendar: str

    def dates(self) -> Dates:
        # Hourly records share their days, so each day is worked out once.
        days, place = np.unique(np.floor(self.days + _ROUNDING).astype(int), return_inverse=True)
        fields = _gregorian_fields(days) if self.calendar == GREGORIAN else _cftime_fields(days, self.calendar)
        return Dates(*(field[place] for field in fields))


def _gregorian_fields(days: Array) -> Array:
    day = days.astype("datetime64[D]")
    month, year = day.astype("datetime64[M]"), day.astype("datetime64[Y]")
    lengths = [(each + 1).astype(day.dtype) - each for each in (year, month)]
    fields = [year.astype(int) + EPOCH_YEAR, month - year, day - month, day - year, *lengths]
    return np.array([each.astype(int) for each in fields])


def _cftime_fields(days: Array, calendar: str) -> Array:
    import cftime

    dates: Any = cftime.num2date(days, _EPOCH, calendar)
    last_day = 30 if calendar == "360_day" else 31
    one_of_each_year = {each.year: each for each in dates}
    lengths = {year: each.replace(month=12, day=last_day).dayofyr for year, each in one_of_each_year.items()}
    return np.array([(d.year, d.month - 1, d.day - 1, d.dayofyr - 1, lengths[d.year], d.daysinmonth) for d in dates]).T


def from_months(months: Array) -> Moments:
    """For months since the start of the year 0, with any fraction."""
    years, within = np.divmod(np.asarray(months, float) + _ROUNDING, 12)
    days = 365 * (years - EPOCH_YEAR) + np.interp(within, np.arange(13), _MONTH_STARTS)
    return Moments(np.round(days, 2), NO_LEAP)


def from_decoded(values: Array) -> Moments:
    """For NumPy's dates or cftime's."""
    if values.dtype.kind == "M":
        return Moments((values.astype("datetime64[s]") - np.datetime64(0, "s")) / np.timedelta64(1, "D"), GREGORIAN)
    if not hasattr(values.flat[0], "calendar"):
        return from_decoded(values.astype("datetime64[s]"))
    import cftime

    calendar = values.flat[0].calendar
    return Moments(np.asarray(cftime.date2num(values, _EPOCH, calendar), float), calendar)


def from_counts(values: Array, units: str, calendar: str) -> Moments:
    """For numbers in units such as "hours since 1900-01-01" (CF 4.4). A ValueError says what is wrong."""
    import cftime

    step, origin = (part.strip() for part in re.split(r"\s+since\s+", units, maxsplit=1, flags=re.IGNORECASE))
    step, values = step.lower(), np.asarray(values, float)
    if re.fullmatch(r"(calendar[ _])?(month|year)s?", step):
        # To UDUNITS a month is 30.44 days, but files that count in months mean those of the calendar.
        if not (start := re.match(r"(-?\d+)(?:-(\d+))?", origin)):
            raise ValueError(f"'{origin}' is no date")
        return from_months(12 * int(start[1]) + int(start[2] or 1) - 1 + values * (12 if "year" in step else 1))
    length = next((days for pattern, days in _IN_DAYS.items() if re.fullmatch(pattern, step)), None)
    if length is None:
        raise ValueError(f"'{step}' is no unit of time")
    calendar = calendar.lower()
    if re.match(r"0+-", origin) and calendar in ("standard", "gregorian", "julian"):
        # These calendars have no year 0, which marks a climatology (CF 7.4).
        calendar = NO_LEAP
    first = cftime.num2date(0, f"days since {origin}", calendar)
    return Moments(float(cftime.date2num(first, _EPOCH, calendar)) + length * values, first.calendar)


def from_digits(values: Array, calendar: str) -> Moments | None:
    """For YYYYMM, YYYYDDD, YYYYMMDD or YYYYMMDDHH, with any fraction. None if the numbers are none of these."""
    values = np.asarray(values, float)
    digits = {len(str(int(each))) for each in (values.min(), values.max())}
    if digits == {6}:
        years, months = np.divmod(values, 100)
        return from_months(12 * years + months - 1) if ((months >= 1) & (months < 13)).all() else None
    if digits == {7}:
        years, days = np.divmod(values, 1000)
        starts = from_decoded((years - EPOCH_YEAR).astype(int).astype("datetime64[Y]")).days
        return Moments(starts + days - 1, GREGORIAN) if ((days >= 1) & (days < 367)).all() else None
    if digits == {10}:
        return from_digits(values // 100 + values % 100 / 24, calendar) if (values % 100 <= 24).all() else None
    return from_year_month_day(values, calendar) if digits == {8} else None


def from_year_month_day(values: Array, calendar: str) -> Moments | None:
    import cftime

    days, place = np.unique(np.floor(values).astype(int), return_inverse=True)
    try:
        dates = [cftime.datetime(day // 10000, day // 100 % 100, day % 100, calendar=calendar) for day in days.tolist()]
    except ValueError:
        return None
    found = from_decoded(np.array(dates))
    return Moments(found.days[place] + values % 1, found.calendar)
