"""Read the time of each row, from one column or from several."""

from __future__ import annotations

import datetime as dt
import re
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from epiweeks import Year

from epicycle.data import dates
from epicycle.data.numbers import read_numbers
from epicycle.data.table import Table, distinct, text_of
from epicycle.data.time_columns import WEEKS, Parts, holds_dates
from epicycle.data.years import dates_of
from epicycle.errors import warn
from epicycle.numerics.arrays import Array

NEVER = np.datetime64("NaT", "s")
SECOND, DAY = np.timedelta64(1, "s"), np.timedelta64(86400, "s")
_ISO = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d+)?)?)?")


@dataclass(frozen=True)
class Stamps:
    values: Array
    """Dates or plain numbers, NaT or NaN where a row has none."""
    form: str
    """How they were read, in words."""
    span: str | None = None
    """The interval that each stands for, where the notation says: week, month or year."""
    has_year: bool = True


def read_stamps(table: Table, parts: Parts, order: str | None) -> Stamps:
    main = {role: column for role, column in parts.items() if role not in ("hour", "minute")}
    stamps = _single(table, *main.popitem(), order) if len(main) == 1 else _assembled(table, main)
    if "hour" not in parts or stamps.values.dtype.kind != "M":
        return stamps
    if (stamps.values - stamps.values.astype("datetime64[D]") > 0 * SECOND).any():
        return stamps
    seconds = _hours(table, parts["hour"]) + (60 * _whole(table, parts["minute"]) if "minute" in parts else 0)
    return replace(stamps, values=stamps.values + _durations(seconds))


def _durations(seconds: Array) -> Array:
    return np.where(np.isnan(seconds), np.timedelta64("NaT", "s"), np.nan_to_num(seconds).round().astype(int) * SECOND)


def _whole(table: Table, column: int, months: bool = False) -> Array:
    """Whole numbers, such as 5 or 'Week 5', and NaN for anything else."""
    codes, texts = distinct(table.cells(column))
    found = [re.fullmatch(r"(?:(?:w|wk|week|se|m) ?)?(\d{1,8})(?:[.,]0+)?\*?", text, re.I) for text in texts]
    numbers = [
        match[1] if match else dates.month_number(text) if months else None
        for match, text in zip(found, texts, strict=True)
    ]
    return np.array(numbers, dtype=float)[codes]


def _hours(table: Table, column: int) -> Array:
    """Seconds since midnight, from 13, 1300 or 13:00."""
    codes, texts = distinct(table.cells(column))
    texts = [re.sub(r"(?i) ?(utc|gmt|z|h)$", "", text) for text in texts]
    packed = any(len(text) in (3, 4) and text.isdecimal() for text in texts)
    texts = [
        (f"{text[:-2] or 0}:{text[-2:]:0>2}" if packed else f"{text}:00") if text.isdecimal() else text
        for text in texts
    ]
    return np.array([time[0] if text and (time := dates.clock(text)) else None for text in texts], dtype=float)[codes]


def _days(year: Array, month: Array, day: Array) -> Array:
    valid = (year >= 1) & (year <= 9999) & (month >= 1) & (month <= 12) & (day >= 1)
    months = np.where(valid, (year - 1970) * 12 + month - 1, 0).astype(int).astype("datetime64[M]")
    days = months.astype("datetime64[s]") + np.where(valid, day - 1, 0).astype(int) * DAY
    return np.where(valid & (days.astype("datetime64[M]") == months), days, NEVER)


def _assembled(table: Table, parts: Parts) -> Stamps:
    fields = {role: _whole(table, column, role == "month") for role, column in parts.items()}
    one = np.ones(len(table.rows))
    if "year" not in fields:
        leap = ((fields["month"] == 2) & (fields["day"] == 29)).any()
        days = _days(one * (dates.COMMON_YEAR - leap), fields["month"], fields["day"])
        return Stamps(days, "days of a year", has_year=False)
    year = fields["year"]
    for role in set(WEEKS) & set(fields):
        if (fields[role] > 100_000).any():
            return _weeks(table, fields[role] // 100, fields[role] % 100, role, parts[role])
        return _weeks(table, year, fields[role], role, parts[role])
    if "doy" in fields:
        first = _days(year, one, one)
        days = first + _durations((fields["doy"] - 1) * 86400)
        return Stamps(np.where(days.astype("datetime64[Y]") == first, days, NEVER), "days of the year")
    if "day" in fields:
        return Stamps(_days(year, fields["month"], fields["day"]), "dates")
    return Stamps(_days(year, fields["month"], one), "months", "month")


def _weeks(table: Table, year: Array, week: Array, role: str, column: int) -> Stamps:
    """ISO or MMWR weeks: as the column's name says, unless its weeks 53 say otherwise."""
    valid = (year > 1) & (year < 9999) & (week >= 1) & (week <= 53)
    years, place = np.unique(np.where(valid, year, dates.COMMON_YEAR).astype(int), return_inverse=True)
    readings = {}
    for name, system in (("MMWR", "cdc"), ("ISO", "iso"))[:: 1 if role == "epiweek" else -1]:
        calendars = [Year(int(each), system) for each in years]
        first = np.array([each.startdate() for each in calendars], dtype="datetime64[s]")[place]
        exists = valid & (week <= np.array([each.totalweeks() for each in calendars])[place])
        readings[name] = np.where(exists, first + np.where(valid, week - 1, 0).astype(int) * 7 * DAY, NEVER)

    def flaws(name: str) -> tuple[int, int]:
        skipped = np.diff(np.unique(readings[name][valid])) == 14 * DAY
        return int(np.isnat(readings[name]).sum()), int(skipped.sum()) * (role == "week")

    name = min(readings, key=flaws)
    apart = abs(readings["ISO"] - readings["MMWR"]) > DAY
    if role == "week" and flaws("ISO") == flaws("MMWR") and apart.any():
        warn(
            f"{table.origin}, row {table.rows[apart.argmax()]}: the weeks are taken as ISO weeks. As MMWR weeks they "
            f"would start six days later. In --time, say isoweek={table.names[column]} or epiweek={table.names[column]}"
        )
    return Stamps(readings[name], f"{name} weeks", "week")


def _single(table: Table, role: str, column: int, order: str | None) -> Stamps:
    cells = table.cells(column)
    if cells.dtype.kind == "M":
        return Stamps(cells.astype("datetime64[s]"), "dates")
    if table.mostly(column, dates.year_and_week) or (role in WEEKS and table.mostly(column, _year_dash_number)):
        codes, texts = distinct(cells)
        pairs = [dates.year_and_week(text) or _year_dash_number(text) or (None, None) for text in texts]
        year, week = np.array(pairs, dtype=float)[codes].T
        is_iso = role != "epiweek" and table.mostly(column, lambda text: "-W" in text)
        return _weeks(table, year, week, "isoweek" if is_iso else role if role in WEEKS else "week", column)
    if holds_dates(table, column) or table.mostly(column, dates.month_number):
        return _iso_dates(table, column) or _written_dates(table, column, order)
    mark = "," if any("," in text for text in table.sample[column][:3]) else "."
    numbers = read_numbers(table, column, mark)[0]
    return _numbered(table, role, column, _whole(table, column) if np.isnan(numbers).all() else numbers)


def _year_dash_number(text: str) -> tuple[int, int] | None:
    match = re.fullmatch(r"(\d{4})[-/](\d\d?)", text)
    return (int(match[1]), int(match[2])) if match else None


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


def _written_dates(table: Table, column: int, order: str | None) -> Stamps:
    written = [dates.split_clock(text_of(cell)) for cell in table.cells(column)]
    codes, texts = distinct(np.array([day for day, _ in written], dtype=object))
    clock_codes, clocks = distinct(np.array([time for _, time in written], dtype=object))
    short_years = dates.has_short_years(texts)
    fields = [dates.day_fields(text, short_years) for text in texts]
    has_year = any(each and each.year for each in fields)
    fields = [each if each and (each.year or not has_year) else None for each in fields]
    order = order or _date_order(table, column, fields, codes)
    year = dates.COMMON_YEAR - (dates.Day(None, 2, 29) in fields)
    found: list[dt.date | None] = [each and dates.calendar_day(each, order == "mdy", year) for each in fields]
    seconds, ahead = np.array([dates.clock(text) or (None, None) for text in clocks], dtype=float)[clock_codes].T
    values = np.array(found, dtype="datetime64[s]")[codes] + _durations(seconds)
    if np.nanmax(ahead, initial=-np.inf) > np.nanmin(ahead, initial=np.inf) and len(clocks) > 4:
        # Hours repeat when the clocks go back, so all are put on winter time.
        values -= _durations(ahead - np.nanmin(ahead))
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
            "it. Say which with --date-order dmy or --date-order mdy",
        )
    return None


def _numbered(table: Table, role: str, column: int, numbers: Array) -> Stamps:
    """Numbers that encode dates, or else plain times."""
    known = numbers[np.isfinite(numbers)]
    if not len(known) or table.names[column] == "t":
        return Stamps(numbers, "plain numbers")
    middle, whole, one = np.median(known), (known % 1 == 0).all(), np.ones(len(numbers))
    if whole and 1500e4 < middle < 2300e4:
        return Stamps(_days(numbers // 10**4, numbers // 100 % 100, numbers % 100), "dates as yyyymmdd")
    for clock_digits in (2, 4):
        if whole and 1500e4 < middle / 10**clock_digits < 2300e4:
            day, time = np.divmod(numbers * 10 ** (4 - clock_digits), 10**4)
            days = _days(day // 10**4, day // 100 % 100, day % 100)
            return Stamps(days + _durations(time // 100 * 3600 + time % 100 * 60), "dates as yyyymmddhh")
    if whole and 1500e2 < middle < 2300e2 and ((known % 100 >= 1) & (known % 100 <= 53)).mean() > 0.9:
        last = (known % 100).max()
        if role in WEEKS or (role != "month" and last > 13):
            return _weeks(table, numbers // 100, numbers % 100, role if role in WEEKS else "week", column)
        if role != "month" and last < 12 and np.ptp(known) < 12:
            name = table.names[column]
            raise table.fault(
                0, f"{known[0]:.0f} may be a month or a week. Say --time month={name} or --time week={name}"
            )
        return Stamps(_days(numbers // 100, numbers % 100, one), "months as yyyymm", "month")
    in_years = 1500 < known.min() <= known.max() < 2300
    if in_years and whole and role == "year":
        return Stamps(_days(numbers, one, one), "years", "year")
    if in_years and not whole and role in ("year", "date", "time"):
        return _decimal_years(numbers, known)
    if role in ("date", "start", "end") and 366 < known.min() <= known.max() < 110_000:
        minutes = np.round(numbers * 1440)
        return Stamps(np.datetime64("1899-12-30", "s") + _durations(minutes * 60), "Excel's day numbers")
    if role == "date" and 1e8 < middle < 1e10:
        return Stamps(np.datetime64(0, "s") + _durations(numbers), "seconds since 1970")
    return Stamps(numbers, "plain numbers")


def _decimal_years(numbers: Array, known: Array) -> Stamps:
    twelfths = np.diff(np.unique(known)) * 12
    if len(twelfths) and (abs(twelfths - np.maximum(twelfths.round(), 1)) < 0.13).all() and twelfths.min() < 1.5:
        months = np.floor(numbers * 12 + 0.13)
        return Stamps(_days(months // 12, months % 12 + 1, np.ones(len(months))), "months as decimal years", "month")
    present = np.isfinite(numbers)
    moments = dates_of(np.where(present, numbers, dates.COMMON_YEAR))
    if len(twelfths) and twelfths.min() > 0.8 * 12 / 366:
        # Rounding leaves the start of a day a little to either side of midnight.
        midnights = (moments + DAY // 4).astype("datetime64[D]").astype("datetime64[s]")
        moments = midnights if (abs(moments - midnights) < DAY // 4)[present].all() else moments
    return Stamps(np.where(present, moments, NEVER), "decimal years")
