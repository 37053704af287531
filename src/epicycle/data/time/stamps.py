"""Read the time of each row, from one column or from several."""

from __future__ import annotations

import datetime as dt
import re
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from epicycle.arrays import Array
from epicycle.data.tables.numbers import read_numbers
from epicycle.data.tables.table import Table, distinct, of_columns, text_of
from epicycle.data.time import dates
from epicycle.data.time.coded_times import coded_stamps
from epicycle.data.time.moments import NEVER, SECOND, Stamps, calendar_days, durations
from epicycle.data.time.time_columns import WEEKS, Parts, holds_dates
from epicycle.data.time.weeks import warn_if_year_is_a_season, week_stamps, years_in_seasons
from epicycle.errors import option_name

_WEEK_WITH_YEAR = 100_000
"""A week number above this has its year in front, as 202105 does."""

_LEAP_YEAR = dates.COMMON_YEAR - 1
"""Where dates without a year fall if they include 29 February."""

_FEWEST_CLOCKS = 5
"""With fewer times of day the rows are hours apart, and summer time cannot make two of them the same."""

_ISO = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d+)?)?)?")
_WHOLE = re.compile(
    rf"(?:(?:{dates.WEEK_WORD}|month|day|[msd第])[. ]*)?(\d{{1,8}})(?:[.,]0+)?[*年月日周週년월일주]?", re.I
)


def read_stamps(table: Table, parts: Parts, order: str | None) -> Stamps:
    main = {role: column for role, column in parts.items() if role not in ("hour", "minute")}
    stamps = _single(table, *main.popitem(), order) if len(main) == 1 else _assembled(table, main)
    if "hour" not in parts or stamps.values.dtype.kind != "M":
        return stamps
    if (stamps.values - stamps.values.astype("datetime64[D]") > 0 * SECOND).any():
        return stamps
    seconds = _hours(table, parts["hour"]) + (60 * whole_numbers(table, parts["minute"]) if "minute" in parts else 0)
    return replace(stamps, values=stamps.values + durations(seconds))


def whole_numbers(table: Table, column: int, months: bool = False) -> Array:
    """Whole numbers, such as 5 or 'Week 5', and NaN for anything else."""
    codes, texts = distinct(table.cells(column))
    found = [_WHOLE.fullmatch(text) for text in texts]
    otherwise = [dates.month_number(text) if months else None for text in texts]
    numbers = [match[1] if match else other for match, other in zip(found, otherwise, strict=True)]
    return np.array(numbers, dtype=float)[codes]


def _hours(table: Table, column: int) -> Array:
    """Seconds since midnight, from 13, 1300 or 13:00."""
    codes, texts = distinct(table.cells(column))
    texts = [re.sub(r"(?i) ?(utc|gmt|z|h)$", "", text) for text in texts]
    packed = any(len(text) in (3, 4) and text.isdecimal() for text in texts)

    def seconds(text: str) -> int | None:
        if text.isdecimal():
            text = f"{text[:-2] or 0}:{text[-2:]:0>2}" if packed else f"{text}:00"
        time = dates.clock(text) if text else None
        return None if time is None else time[0]

    return np.array([seconds(text) for text in texts], dtype=float)[codes]


def _field(table: Table, role: str, column: int) -> Array:
    if role != "season":
        return whole_numbers(table, column, role == "month")
    codes, texts = distinct(table.cells(column))
    starts = np.array([dates.season_start(text) for text in texts], dtype=float)[codes]
    return np.where(np.isnan(starts), whole_numbers(table, column), starts)


def _assembled(table: Table, parts: Parts) -> Stamps:
    """From a year and a month, and the like. A year or a month may be written once for the rows below it."""
    fields = {role: _field(table, role, column) for role, column in parts.items()}
    finest = next(role for role in ("day", "doy", *WEEKS, "month") if role in parts)
    inherited = np.zeros(len(table.rows), dtype=bool)
    for role in set(parts) - {finest}:
        if np.isnan(fields[role]).any():
            codes, texts = distinct(table.cells(parts[role]))
            blank = (np.array(texts, dtype=object) == "")[codes]
            above = np.maximum.accumulate(np.where(blank, 0, np.arange(len(blank))))
            fields[role] = fields[role][above]
            inherited |= blank
    stamps = _from_fields(table, parts, fields, finest)
    if not inherited.any():
        return stamps
    # Merged cells are borne out only if the rows under them keep to one direction in time.
    timed = np.flatnonzero(np.isfinite(stamps.values))
    steps = np.sign(np.diff(stamps.values[timed]).astype(int))
    astray = timed[1:][inherited[timed[1:]] & (steps * (np.sign(steps.sum()) or 1) < 0)]
    values = stamps.values.copy()
    values[astray] = NEVER
    return replace(stamps, values=values)


def _from_fields(table: Table, parts: Parts, fields: dict[str, Array], finest: str) -> Stamps:
    number = fields[finest]
    if "season" in fields:
        year = years_in_seasons(table, fields["season"], number, 52 if finest in WEEKS else 12)
    elif "year" in fields:
        year = fields["year"]
    else:
        leap = ((fields["month"] == 2) & (number == 29)).any()
        days = calendar_days(np.full(len(number), _LEAP_YEAR if leap else dates.COMMON_YEAR), fields["month"], number)
        return Stamps(days, "days of a year", has_year=False)
    if finest in WEEKS:
        if (number > _WEEK_WITH_YEAR).any():
            year, number = np.divmod(number, 100)
        return week_stamps(table, year, number, finest, parts[finest])
    if finest == "doy":
        first = calendar_days(year)
        days = first + durations((number - 1) * 86400)
        return Stamps(np.where(days.astype("datetime64[Y]") == first, days, NEVER), "days of the year")
    if finest == "day":
        return Stamps(calendar_days(year, fields["month"], number), "dates")
    warn_if_year_is_a_season(table, year, number, 12)
    return Stamps(calendar_days(year, number), "months", "month")


def _single(table: Table, role: str, column: int, order: str | None) -> Stamps:
    cells = table.cells(column)
    if cells.dtype.kind == "M":
        return Stamps(cells.astype("datetime64[s]"), "dates")
    if table.mostly(column, dates.year_and_week) or _numbers_weeks(table, role, column):
        codes, texts = distinct(cells)
        pairs = [dates.year_and_week(text) or _year_and_number(text) or (None, None) for text in texts]
        year, week = np.array(pairs, dtype=float)[codes].T
        return week_stamps(table, year, week, _week_system(table, role, column), column)
    if table.mostly(column, dates.date_range):
        return _date_ranges(table, column, order)
    if holds_dates(table, column) or table.mostly(column, dates.month_number):
        return _iso_dates(table, column) or _written_dates(table, column, order)
    mark = "," if any("," in text for text in table.sample[column][:3]) else "."
    numbers = read_numbers(table, column, mark)[0]
    return coded_stamps(table, role, column, whole_numbers(table, column) if np.isnan(numbers).all() else numbers)


def _year_and_number(text: str) -> tuple[int, int] | None:
    """The numbers of 2020-05 or 05/2020."""
    match = re.fullmatch(r"(\d{4})[-/_ ](\d\d?)|(\d\d?)[-/](\d{4})", text)
    return (int(match[1] or match[4]), int(match[2] or match[3])) if match else None


def _numbers_weeks(table: Table, role: str, column: int) -> bool:
    """Whether the 05 of 2020-05 is a week: by the column's name, or because the numbers pass those of months."""
    if role == "month" or not table.mostly(column, _year_and_number):
        return False
    numbers = {pair[1] for text in distinct(table.cells(column))[1] if (pair := _year_and_number(text))}
    return role in WEEKS or sum(number > 12 for number in numbers) > 1


def _week_system(table: Table, role: str, column: int) -> str:
    if role == "epiweek" or (role != "isoweek" and table.mostly(column, re.compile(r"(?i)epi|(ew|se) ?\d").search)):
        return "epiweek"
    return "isoweek" if role == "isoweek" or table.mostly(column, re.compile("-W|(?i:kw)").search) else "week"


def _date_ranges(table: Table, column: int, order: str | None) -> Stamps:
    """The starts and the ends are read as one column, so that either can settle the order of day and month."""
    codes, texts = distinct(table.cells(column))
    halves = np.array([dates.date_range(text) or ("", "") for text in texts], dtype=object)[codes]
    both = of_columns(table.origin, [table.names[column]], [halves.ravel()], table.rows.repeat(2))
    stamps = _written_dates(both, 0, order)
    return Stamps(stamps.values[::2], f"ranges of {stamps.form}", ends=stamps.values[1::2])


def _iso_dates(table: Table, column: int) -> Stamps | None:
    """The quick way, for ISO dates without a time zone."""
    cells = table.cells(column)
    if table.separator and table.mostly(column, _ISO.fullmatch):
        with suppress(ValueError):
            found = pd.to_datetime(cells, format="ISO8601", errors="coerce", cache=False)
            # pandas also takes a bare year, "now" and "today" for dates.
            found = found.where(np.fromiter(map(len, cells), int, len(cells)) >= len("yyyy-mm-dd"))
            others = cells[found.isna()]
            if found.tz is None and not any(dates.looks_like_date(text_of(cell)) for cell in others):
                return Stamps(found.to_numpy().astype("datetime64[s]"), "ISO dates")
    return None


def _days_and_clocks(cells: Array) -> tuple[Array, list[str], Array, list[str]]:
    """The different days and the different times of day, each after the place of every cell among them."""
    if all(isinstance(cell, str) for cell in cells) and ":" in "".join(cells[:1]):
        # The quick way: cut at the first space, if that leaves a time of day to the right and none to the left.
        days = distinct(np.array([cell.partition(" ")[0].rstrip(",") for cell in cells], dtype=object))
        clocks = distinct(np.array([cell.partition(" ")[2] for cell in cells], dtype=object))
        if all(map(dates.clock, clocks[1])) and not any(":" in day for day in days[1]):
            return (*days, *clocks)
    written = [dates.split_clock(text_of(cell)) for cell in cells]
    days = distinct(np.array([day for day, _ in written], dtype=object))
    clocks = distinct(np.array([time for _, time in written], dtype=object))
    return (*days, *clocks)


def _written_dates(table: Table, column: int, order: str | None) -> Stamps:
    codes, texts, clock_codes, clocks = _days_and_clocks(table.cells(column))
    if order is None:
        texts = dates.with_leading_years_in_full(texts)
    short_years = dates.has_short_years(texts)
    fields = [dates.day_fields(text, short_years) for text in texts]
    has_year = any(each and each.year for each in fields)
    fields = [each if each and (each.year or not has_year) else None for each in fields]
    order = order or _date_order(table, column, fields, codes)
    year = _LEAP_YEAR if dates.Day(None, 2, 29) in fields else dates.COMMON_YEAR
    found: list[dt.date | None] = [each and dates.calendar_day(each, order == "mdy", year) for each in fields]
    seconds, ahead = np.array([dates.clock(text) or (None, None) for text in clocks], dtype=float)[clock_codes].T
    values = np.array(found, dtype="datetime64[s]")[codes] + durations(seconds)
    if np.nanmax(ahead, initial=-np.inf) > np.nanmin(ahead, initial=np.inf) and len(clocks) >= _FEWEST_CLOCKS:
        # Hours repeat when the clocks go back, so all are put on winter time.
        values -= durations(ahead - np.nanmin(ahead))
    form = {"dmy": "dates, day first", "mdy": "dates, month first", None: "dates"}[order]
    return Stamps(values, form, has_year=has_year)


def _date_order(table: Table, column: int, fields: list[dates.Day | None], codes: Array) -> str | None:
    """The order that a day above 12 shows."""
    pairs = [(each.day, each.month) if each and each.swappable else (0, 0) for each in fields]
    first, second = np.array(pairs)[codes].T
    day_first, month_first = (first > 12) & (second <= 12), (second > 12) & (first <= 12)
    if day_first.any() and month_first.any():
        raise table.fault(
            month_first.argmax(),
            f"{table.quote(month_first.argmax(), column)} has the month first, but "
            f"{table.quote(day_first.argmax(), column)} in row {table.rows[day_first.argmax()]} has the day first",
        )
    if day_first.any() or month_first.any():
        return "dmy" if day_first.any() else "mdy"
    if (doubtful := first != second).any():
        raise table.fault(
            doubtful.argmax(),
            f"{table.quote(doubtful.argmax(), column)} could be day first or month first, and no other date settles "
            f"it. Say which with {option_name('date_order', 'dmy')} or {option_name('date_order', 'mdy')}",
        )
    return None
