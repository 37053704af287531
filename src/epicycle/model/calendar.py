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

_COMMON_YEAR = 2001
"""Stands for the year where none was given. It has no leap day."""

_MOST_YEARS = 5000
"""Python's dates end in 9999, so a time much further out is not given one."""

_ROUNDING = 1e-12
"""Of a year. Whole years in weeks are no exact floats, and must not count as one fewer."""
Time = float | str | dt.date
"""A number in the model's unit or, where the model has a calendar, a date."""


@dataclass(frozen=True)
class Calendar:
    """`first_year` is the year that starts at t = 0, once a full date has fixed it."""

    unit: str | None
    period: float
    first_year: int | None = None

    @property
    def annual(self) -> bool:
        """Whether the period is the calendar year, as it is from 360 to 370 days."""
        return self.unit is not None and abs(self.period / YEAR[self.unit] - 1) < _ABOUT_A_YEAR

    @property
    def year(self) -> float:
        if self.unit is None:
            raise InputError("the model has no time_unit, so it has no dates. Give a number, or add time_unit")
        return self.period if self.annual else YEAR[self.unit]

    def from_dates(self, dates: Array) -> Array:
        from epicycle.data.time.years import decimal_years

        return decimal_years(dates, since=self.first_year or 0) * self.year

    def to_dates(self, t: Array) -> Array:
        from epicycle.data.time.years import dates_of

        return dates_of(np.asarray(t) / self.year, since=self.first_year or _COMMON_YEAR)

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
        value = float(Calendar(self.unit, self.period, first).from_dates(np.array([date]))[0])
        if has_year or after is None:
            return value
        return value + self.year * (1 + math.floor((after - value) / self.year + _ROUNDING))

    def day(self, t: float) -> str | None:
        """The date of a time in words, if the model has dates."""
        if self.unit is None or not (self.annual or self.first_year):
            return None
        date = self.to_dates(np.array([t if self.first_year else t % self.period]))[0].item()
        return f"{date.day} {MONTHS[date.month - 1]}" + (f" {date.year}" if self.first_year else "")

    def describe(self, t: float) -> str:
        day = self.day(t) if abs(t) < _MOST_YEARS * self.period else None
        return f"t = {t:.6g}" + (f" ({day})" if day else "")


def _number(time: Any) -> float | None:
    try:
        return float(time) if isinstance(time, str | numbers.Real) else None
    except ValueError:
        return None


def _date(time: Any) -> tuple[Any, bool]:
    from epicycle.data.time.dates import single_date

    return single_date(time)
