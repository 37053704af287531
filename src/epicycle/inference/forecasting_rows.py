"""The rows of a forecast: where the data end, and how their spacing goes on.

A leap year is no longer than another in the model's time, so real weeks and months are not evenly spaced in it.
Dated rows therefore go on by the calendar, and only then are turned into times.
"""

from __future__ import annotations

import math
import re
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from epicycle.arrays import Array
from epicycle.data.time.moments import DAY, SECOND
from epicycle.errors import InputError, option_name, warn
from epicycle.inference.rows import Rows
from epicycle.model.calendar import YEAR, Calendar, Time

MOST_ROWS = 2000
"""Of a forecast: over five years of days."""
_RECENT = 9
"""So many of the last rows show the spacing. It may have changed since the first."""
_FEWEST_GAPS = 3
"""Fewer equal gaps between rows than this are taken for missing rows."""
_ROUNDING = 1e-6
"""Of a row's length."""
_OTHER_LENGTH = 1.25
"""Rows that differ by this factor are not merely uneven."""
_UNEVEN = 0.01
"""Rows whose lengths differ by less than this share are even, with times that were typed to a few digits."""
_SECONDS_IN_A_DAY = DAY / SECOND
_IN_WORDS = re.compile(r"(\d{1,6})?\s*(day|week|month|year)s?")


@dataclass(frozen=True)
class _Spacing:
    """A row ends every `step` and is `length` long, in the calendar's months or seconds, or in the model's time."""

    unit: Literal["month", "second", "time"]
    step: float
    length: float

    def words(self, calendar: Calendar) -> str:
        count, unit = self.length, calendar.unit or "time unit"
        if self.unit == "month":
            unit = "month"
        elif self.unit == "second":
            days = self.length / _SECONDS_IN_A_DAY
            count, unit = (days / 7, "week") if days % 7 == 0 else (days, "day")
        return f"1 {unit}" if count == 1 else f"{count:.6g} {unit}s"


def _slack(rows: Rows) -> float:
    return _ROUNDING * rows.usual_length


def _through(rows: Rows, time: Time, option: str, after: float) -> float:
    """`time` in the model's unit. A date stands for all its day, and one with no year is the first from `after` on."""
    calendar = rows.calendar
    try:
        return calendar.time(float(time))  # type: ignore[arg-type]
    except (TypeError, ValueError):
        names_a_year = Calendar(calendar.unit, calendar.period).anchored(time).first_year is not None
    if names_a_year and (calendar.first_year is None or (rows.dated and not rows.has_year)):
        raise InputError(
            f"{option_name(option, time)} names a year, and the data do not. Give a time, or a date such as 02-22"
        )
    moment = calendar.time(time, after=after - _slack(rows))
    date = calendar.to_dates(np.array([moment]))
    if date[0] != date[0].astype("datetime64[D]"):
        return moment
    return moment + float(np.diff(calendar.from_dates(np.append(date, date + DAY)))[0])


def known_and_held_out(rows: Rows, as_of: Time | None) -> tuple[Rows, Rows]:
    """The rows that are over by `as_of`, and those after it."""
    end = math.inf if as_of is None else _through(rows, as_of, "as_of", after=rows.starts[0])
    is_known = rows.ends <= end + _slack(rows)
    if not is_known.any():
        raise InputError(f"no row is over by {option_name('as_of', as_of)}: the first is that of {rows.describe(0)}")
    return rows.only(is_known), rows.only(~is_known)


def _months_calendar(rows: Rows, times: Array) -> tuple[Calendar, Array]:
    """The calendar that has the rows' months, and the whole years to take off `times` to be in it.

    Months that are only numbered have no leap years, so each is looked up in a common year.
    """
    if rows.dated:
        return rows.calendar, np.zeros(len(times))
    return replace(rows.calendar, first_year=None), np.floor(times / rows.calendar.year + _ROUNDING)


def _as_months(rows: Rows, times: Array) -> Array | None:
    """The months from t = 0, if each of `times` is the start of one."""
    if rows.calendar.unit is None:
        return None
    calendar, years = _months_calendar(rows, times)
    dates = calendar.to_dates(times - years * calendar.year)
    months = dates.astype("datetime64[M]")
    if (dates != months).any():
        return None
    return (months - calendar.to_dates(np.zeros(1)).astype("datetime64[M]")).astype(int) + 12 * years


def _spacing_of(rows: Rows) -> _Spacing:
    """That of the last rows. A gap is a missing row, unless the same one follows every row."""
    edges = np.concatenate([rows.starts[-_RECENT:], rows.ends[-_RECENT:]])
    unit: Literal["month", "second", "time"] = "time"
    if (months := _as_months(rows, edges)) is not None:
        unit, edges = "month", months
    elif rows.dated:
        unit, edges = "second", rows.calendar.to_dates(edges).astype(float)
    starts, ends = np.split(edges, 2)
    lengths, steps = ends - starts, np.diff(ends)
    length = float(np.quantile(lengths, 0.5, method="lower"))
    is_usual = abs(lengths - length) <= _UNEVEN * length
    if unit == "time":
        length = float(lengths[is_usual].mean())
    is_sparse = len(steps) >= _FEWEST_GAPS and np.ptp(steps) <= _UNEVEN * length and steps[-1] > (1 + _UNEVEN) * length
    spacing = _Spacing(unit, float(steps.mean()) if is_sparse else length, length)
    if not is_usual.all():
        warn(
            f"the last rows differ in length, and those of the forecast are taken as {spacing.words(rows.calendar)} "
            f"each. Choose another length with {option_name('every')}"
        )
    return spacing


def _spacing_asked(rows: Rows, every: float | str) -> _Spacing:
    """From a length in the model's unit, or from words such as "week" and "3 months"."""
    unit = rows.calendar.unit
    if in_words := _IN_WORDS.fullmatch(str(every).strip().lower()):
        if unit is None:
            raise InputError(f"{option_name('every', every)} needs a time_unit in the model. Give a number")
        count, given_in = float(in_words[1] or 1), in_words[2]
    else:
        try:
            count, given_in = float(every), unit or ""
        except ValueError:
            count, given_in = math.nan, ""
    if not 0 < count < math.inf:
        raise InputError(
            f"{option_name('every')} takes a length above 0, or words such as week or '3 months', not '{every}'"
        )
    if unit is None:
        return _Spacing("time", count, count)
    years = count / YEAR[given_in]
    months, days = round(years * YEAR["month"], 9), round(years * YEAR["day"], 6)
    in_months = given_in in ("month", "year") and months % 1 == 0 and months > 0
    if in_months and (rows.dated or _as_months(rows, rows.ends[-1:]) is not None):
        return _Spacing("month", months, months)
    if rows.dated and days % 1 == 0 and days > 0:
        return _Spacing("second", days * _SECONDS_IN_A_DAY, days * _SECONDS_IN_A_DAY)
    length = count if given_in == unit else years * YEAR[unit]
    return _Spacing("time", length, length)


def _later(rows: Rows, unit: str, amounts: Array) -> Array:
    """The times that are `amounts` after the end of the last row."""
    end = rows.ends[-1:]
    if unit == "time":
        return end + amounts
    if unit == "second":
        return rows.calendar.from_dates(rows.calendar.to_dates(end) + amounts.astype("timedelta64[s]"))
    calendar, years = _months_calendar(rows, end)
    date = calendar.to_dates(end - years * calendar.year)
    month = date.astype("datetime64[M]")
    if rows.dated:
        months = month + amounts.astype(int)
        # From the 31st, a shorter month ends with its last day.
        return calendar.from_dates(np.minimum(months + (date - month), months + 1))
    more_years, into_year = np.divmod(month.astype(int) % 12 + amounts.astype(int), 12)
    january = month.astype("datetime64[Y]")
    common_year = replace(calendar, first_year=january[0].item().year)
    return common_year.from_dates(january + into_year.astype("timedelta64[M]")) + (years + more_years) * calendar.year


def rows_ahead(known: Rows, until: Time, every: float | str | None) -> tuple[Rows, str]:
    """Blank rows from the end of the `known` to the one that holds `until`, and their length in words."""
    calendar, last, slack = known.calendar, float(known.ends[-1]), _slack(known)
    end = _through(known, until, "until", after=last)
    spacing = _spacing_of(known) if every is None else _spacing_asked(known, every)
    in_model_time = 1.0
    if spacing.unit != "time":
        in_model_time = calendar.year / (YEAR["month"] if spacing.unit == "month" else YEAR["day"] * _SECONDS_IN_A_DAY)
    about = (end - last) / (spacing.step * in_model_time)
    if about > MOST_ROWS:
        hint = " A bare number is the model's time, and no year." if known.has_year else ""
        raise InputError(
            f"from {calendar.describe(last)} to {calendar.describe(end)} are {about:,.0f} rows of "
            f"{spacing.words(calendar)}, over the limit of {MOST_ROWS:,}.{hint} "
            f"Give an earlier {option_name('until')}, or longer rows with {option_name('every')}"
        )
    # Months and years differ in length, so a few more are made than the mean length would need.
    offsets = spacing.step * np.arange(1, max(about, 0) * (1 + _UNEVEN) + 3)
    edges = np.append(last, _later(known, spacing.unit, offsets))
    starts = edges[:-1] if spacing.step == spacing.length else _later(known, spacing.unit, offsets - spacing.length)
    count = int(np.sum(starts < end - min(slack, _ROUNDING * (edges[1] - last))))
    if not count:
        raise InputError(
            f"{option_name('until', until)} leaves nothing to forecast, as the last row is that of "
            f"{known.describe(-1)}. Give a later time or date, or leave out the last rows with {option_name('as_of')}"
        )
    blank = np.full((count, len(known.names)), np.nan)
    return replace(known, starts=starts[:count], ends=edges[1 : count + 1], values=blank), spacing.words(calendar)


def warn_of_other_rows(known: Rows, ahead: Rows) -> None:
    """A count's law was made for the data's rows."""
    ratio = ahead.usual_length / known.usual_length
    if known.counted.any() and abs(np.log(ratio)) > np.log(_OTHER_LENGTH):
        warn(
            f"the forecast's rows are {ratio:.3g} times as long as the data's. Only count(...) follows that length: "
            "a law's spread, and any constant that it adds to a row, are taken as they stand"
        )


def joined(known: Rows, ahead: Rows) -> Rows:
    starts, ends = np.append(known.starts, ahead.starts), np.append(known.ends, ahead.ends)
    return replace(known, starts=starts, ends=ends, values=np.vstack([known.values, ahead.values]))


def values_at(ahead: Rows, held_out: Rows) -> Array:
    """For each row `ahead`, the values of the held-out row with the same interval. NaN where there is none."""
    if not len(held_out):
        return ahead.values
    slack = _UNEVEN * (ahead.ends - ahead.starts)
    nearest = np.searchsorted(held_out.ends, ahead.ends - slack).clip(max=len(held_out.ends) - 1)
    is_same = (abs(held_out.ends[nearest] - ahead.ends) <= slack) & (
        abs(held_out.starts[nearest] - ahead.starts) <= slack
    )
    return np.where(is_same[:, None], held_out.values[nearest], np.nan)


def last_days(rows: Rows, ends: Array) -> list[str] | None:
    """The last day before each of `ends`, or its moment if some are within days. None unless the `rows` have years."""
    if not rows.has_year:
        return None
    moments = rows.calendar.to_dates(ends)
    days = moments.astype("datetime64[D]")
    return np.datetime_as_string(days - 1 if (days == moments).all() else moments).tolist()
