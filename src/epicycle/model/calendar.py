"""Between a model's time and dates. t = 0 is the start of 1 January."""

from __future__ import annotations

import datetime as dt
import math
import numbers
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from epicycle.arrays import Array
from epicycle.errors import InputError

YEAR = {"day": 365.0, "week": 365 / 7, "month": 12.0, "year": 1.0}
MONTHS = (
    *("January", "February", "March", "April", "May", "June"),
    *("July", "August", "September", "October", "November", "December"),
)

_ABOUT_A_YEAR = 0.015
"""Papers take a year as 360, 364 or 365.25 days, or as 52 weeks."""

_DAYS_IN_A_YEAR = (360, 364, 365, 365.25, 366)
_NEAR = 0.1
"""A longer period is whole years if they are within so many days of one of these. Any long period is about whole."""

_LEAP_DAYS = 1.0
"""It is also whole years if it is within so many days of as many calendar years, as 731 days are."""

_COMMON_YEAR = 2001
"""Stands for the year where none was given. It has no leap day."""

_MOST_YEARS = 5000
"""Python's dates end in 9999, so a time much further out is not given one."""

_ROUNDING = 1e-12
"""Of a year. Whole years in weeks are no exact floats, and must not count as one fewer."""

_ROUNDED_DAY = 1e-6
"""A step of a week or of 1/365 of a year is whole days but for rounding."""

Time = float | str | dt.date
"""A number in the model's unit or, where the model has a calendar, a date."""


@dataclass(frozen=True)
class Calendar:
    """`first_year` is the year that starts at t = 0, once a full date has fixed it.

    `laps` is how many of the file's periods make this `period`, where that is a record's whole years.
    They begin `start` years after t = 0, and a time in the period that lies outside them stands for the one inside.
    """

    unit: str | None
    period: float
    first_year: int | None = None
    laps: int = 1
    start: float = 0.0

    @property
    def years(self) -> int:
        """How many calendar years the period is, or 0 if it is not whole years. One is from 360 to 370 days."""
        if self.unit is None:
            return 0
        length = self.period / self.laps / YEAR[self.unit]
        if abs(length - 1) < _ABOUT_A_YEAR:
            return self.laps
        count = round(length) if math.isfinite(length) else 0
        days = length * YEAR["day"]
        is_whole = abs(days - count * 365.25) < _LEAP_DAYS or any(
            abs(days - count * year) < count * _NEAR for year in _DAYS_IN_A_YEAR
        )
        return count * self.laps if is_whole else 0

    @property
    def annual(self) -> bool:
        """Whether the period is the calendar year."""
        return self.years == 1

    @property
    def year(self) -> float:
        if self.unit is None:
            raise InputError("the model has no time_unit, so it has no dates. Give a number, or add time_unit")
        return self.period / self.years if self.years else YEAR[self.unit]

    @property
    def every_year(self) -> Calendar:
        """For what comes in every period, such as a campaign, and so has no year of its own."""
        return Calendar(self.unit, self.period / self.laps)

    def from_dates(self, dates: Array) -> Array:
        from epicycle.data.time.years import decimal_years

        return decimal_years(dates, since=self.first_year or 0) * self.year

    def to_dates(self, t: Array) -> Array:
        from epicycle.data.time.years import dates_of

        return dates_of(np.asarray(t) / self.year, since=self.first_year or _COMMON_YEAR)

    def dates_of_rows(self, times: Array) -> Array:
        """For the rows of a run. Those that are whole days apart get the day that they fall on, with no hours.

        A leap year is no longer than another in the model's time, so its days are not quite the model's.
        """
        dates = self.to_dates(times)
        days = dates.astype("datetime64[D]").astype(dates.dtype)
        in_days = times / YEAR[self.unit or "day"] * YEAR["day"]
        # The last step may be cut short.
        steps = np.diff(in_days[:-1] if len(times) > 2 else in_days)
        starts_a_day = dates[0] == days[0] or _are_whole(in_days[0])
        return days if starts_a_day and _are_whole(steps) and (days[1:] > days[:-1]).all() else dates

    def anchored(self, *times: Time | None) -> Calendar:
        """This calendar, starting in the year of the first full date among `times`."""
        if self.first_year is not None:
            return self
        for time in times:
            if time is not None and _number(time) is None:
                date, has_year = _date(time)
                if has_year:
                    return replace(self, first_year=date.item().year)
        return self

    def time(self, time: Time, after: float | None = None) -> float:
        """A date without a year falls in the first year or, given `after`, in the year that follows that time."""
        if (value := _number(time)) is not None:
            if not math.isfinite(value):
                raise InputError(f"a time must be finite, not {time}")
            return value
        date, has_year = _date(time)
        first = self.first_year if has_year and self.first_year else date.item().year
        value = float(replace(self, first_year=first).from_dates(np.array([date]))[0])
        if has_year or after is None:
            return value
        return value + self.year * (1 + math.floor((after - value) / self.year + _ROUNDING))

    def day(self, t: float) -> str | None:
        """The date of a time in words, if the model has dates."""
        if self.unit is None or not (self.years or self.first_year):
            return None
        if self.start:
            t = self.start * self.year + (t - self.start * self.year) % self.period
        lap, into_year = divmod(t % self.period, self.year)
        date = self.to_dates(np.array([t if self.first_year else into_year]))[0].item()
        day = f"{date.day} {MONTHS[date.month - 1]}"
        if self.first_year:
            return f"{day} {date.year}"
        return day if self.annual else f"{day} of year {lap + 1:.0f}"

    def describe(self, t: float) -> str:
        day = self.day(t) if abs(t) < _MOST_YEARS * self.period else None
        return f"t = {t:.6g}" + (f" ({day})" if day else "")


def _are_whole(days: Any) -> bool:
    return bool(np.allclose(days, np.round(days), rtol=0, atol=_ROUNDED_DAY))


def _number(time: Any) -> float | None:
    try:
        return float(time) if isinstance(time, str | numbers.Real) else None
    except ValueError:
        return None


def _date(time: Any) -> tuple[Any, bool]:
    from epicycle.data.time.dates import single_date

    return single_date(time)
