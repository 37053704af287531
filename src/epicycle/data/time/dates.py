"""Dates as people write them."""

from __future__ import annotations

import datetime as dt
import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from epicycle.data.tables.names import plain
from epicycle.errors import InputError

COMMON_YEAR = 2001
"""Where dates that name no year fall."""

_LONGEST_DATE = 40
"""A longer text is no date, and is not tried."""

_DAYS_IN_ANY_MONTH = 28

_MOSTLY_MONTHLY = 0.8
"""Jan-20, Feb-20 and so on are months if this share of them follow within a quarter. Empirical."""

_FAR_MORE = 3
"""How many times the span of years the other reading must have, to be ruled out. Empirical."""

_MONTH_NAMES = (
    "january janvier januar janeiro enero gennaio januari январь января styczen stycznia",
    "february fevrier februar fevereiro febrero febbraio februari февраль февраля luty lutego",
    "march mars marz marco marzo maart mrz maret март марта marzec marca",
    "april avril abril aprile апрель апреля kwiecien kwietnia",
    "may mai maio mayo maggio mei май мая maj maja",
    "june juin juni junho junio giugno июнь июня czerwiec czerwca",
    "july juillet juli julho julio luglio июль июля lipiec lipca",
    "august aout agosto augustus augusti agustus август августа sierpien sierpnia",
    "september septembre setembro septiembre settembre сентябрь сентября wrzesien wrzesnia",
    "october octobre oktober outubro octubre ottobre октябрь октября pazdziernik pazdziernika",
    "november novembre novembro noviembre ноябрь ноября listopad listopada",
    "december decembre dezember dezembro diciembre dicembre desember декабрь декабря grudzien grudnia",
)
_MONTHS = {
    name[:length]: month
    for month, names in enumerate(_MONTH_NAMES, 1)
    for name in plain(names).split()
    for length in (3, 4, None)
    if name[:length] != "jui"
} | {f"{month:{padding}}{sign}": month for month in range(1, 13) for sign in "月월" for padding in ("", "02")}
_ROUND_A_MONTH = re.compile(r"^(0?\d|1[0-2]) - | (average|avg|mean|total|sum)$")
WEEK_WORD = r"(?:w|wk|week|kw|cw|woche|ew|epi ?week|se|sem|semana|semaine|settimana|[suv](?=\d\d)|неделя)"
_WEEK_LABELS = (
    re.compile(rf"(?P<year>\d{{4}})[-/., ]*{WEEK_WORD}[-. ]*(?P<week>\d\d?)"),
    re.compile(rf"{WEEK_WORD}[-. ]*(?P<week>\d\d?)(?:[-/., ]+| de | of )(?P<year>\d{{4}})"),
    re.compile(r"(?P<year>\d{4}) ?[年년] ?[第제]? ?(?P<week>\d\d?) ?[周週주]차?"),
)
CODED_TIME = re.compile(r"(1[89]|20)\d\d(\.?[0-5]\d|[01]\d[0-3]\d)?")
"""A number that may be a year, alone or with its month, week or day."""

_BETWEEN_DATES = re.compile(r" (?:to|bis|au|al?|t/m) |--|[-/–—~_]")
_FILLER = re.compile(r"\b((mon|tues?|wed(nes)?|thu(rs)?|fri|sat(ur)?|sun)(day)?|of|de)\b|(?<=\d)(st|nd|rd|th|er)\b")
_CLOCK = re.compile(r"(\d\d?):(\d\d)(?::(\d\d)(?:[.,]\d+)?)? ?([ap]m)? ?(?:z|utc|gmt)?(?: ?([+-])(\d\d):?(\d\d)?)?")


class Day(NamedTuple):
    """The fields of a date. Where `swappable`, they are read day first, and may have been meant month first."""

    year: int | None
    month: int
    day: int
    swappable: bool = False


def month_number(text: str) -> int | None:
    return _MONTHS.get(_ROUND_A_MONTH.sub("", plain(text)).rstrip("."))


def split_clock(text: str) -> tuple[str, str]:
    """The day and the time of day."""
    colon = text.find(":")
    if colon < 1:
        return text, ""
    start = colon - 2 if text[max(colon - 2, 0) : colon].isdigit() and colon > 1 else colon - 1
    return text[:start].rstrip(" T,_"), text[start:]


def clock(text: str) -> tuple[int, int] | None:
    """The seconds since midnight, and those by which the clock is ahead of UTC."""
    if not (match := _CLOCK.fullmatch(text.lower())):
        return None if text else (0, 0)
    hour, minute, second, ahead, ahead_minutes = (int(match[i] or 0) for i in (1, 2, 3, 6, 7))
    if match[4]:
        hour = hour % 12 + (12 if match[4] == "pm" else 0)
    seconds = hour * 3600 + minute * 60 + second
    if seconds > 24 * 3600 or max(minute, second) >= 60:
        return None
    offset = ahead * 3600 + ahead_minutes * 60
    return seconds, -offset if match[5] == "-" else offset


def _year(digits: str) -> int:
    """Two digits are the latest such year that is not far ahead."""
    latest = dt.date.today().year + 1
    return int(digits) if len(digits) > 2 else latest - (latest - int(digits)) % 100


def day_fields(text: str, short_years: bool = False) -> Day | None:
    """The fields of anything in the shape of a date. With `short_years`, Jan-20 is January 2020."""
    if len(text) > _LONGEST_DATE:
        return None
    if any(map(str.isalpha, text)):
        return _worded(_FILLER.sub(" ", plain(text)), short_years)
    if match := re.fullmatch(r"(\d{4})[-/. ] ?(\d\d?)[-/. ] ?(\d\d?)\.?|(\d{4})(\d\d)(\d\d)", text):
        year, month, day = (int(field) for field in match.groups() if field)
        return Day(year, month, day)
    if match := re.fullmatch(r"(\d\d?)[-/. ] ?(\d\d?)[-/. ] ?(\d{4}|\d\d)", text):
        return Day(_year(match[3]), int(match[2]), int(match[1]), swappable=True)
    if match := re.fullmatch(r"(\d{4})[-/_ ](\d\d?)", text):
        return Day(int(match[1]), int(match[2]), 1)
    if match := re.fullmatch(r"(\d\d?)[-/](\d{4})", text):
        return Day(int(match[2]), int(match[1]), 1)
    if match := re.fullmatch(r"(\d\d)-(\d\d)", text):
        return Day(None, int(match[1]), int(match[2]))
    return None


def _worded(text: str, short_years: bool) -> Day | None:
    if match := re.fullmatch(
        r"(\d{4})[- ]?(?:m(\d\d?)|q([1-4]))|(\d{4})[年년] ?(\d\d?)[月월](?: ?(\d\d?)[日일])?", text
    ):
        quarter = match[3]
        month = 3 * int(quarter) - 2 if quarter else int(match[2] or match[5])
        return Day(year=int(match[1] or match[4]), month=month, day=int(match[6] or 1))
    words, numbers = re.findall(r"[^\W\d]+", text), re.findall(r"\d+", text)
    if len(words) != 1 or words[0] not in _MONTHS or re.search(r"[^\w\s,./'-]", text):
        return None
    month, lengths = _MONTHS[words[0]], [max(len(number), 2) for number in numbers]
    if not numbers:
        return Day(None, month, 1)
    if lengths == [4] or (lengths == [2] and short_years):
        return Day(_year(numbers[0]), month, 1)
    if lengths == [2]:
        return Day(None, month, int(numbers[0]))
    if lengths == [4, 2]:
        return Day(int(numbers[0]), month, int(numbers[1]))
    return Day(_year(numbers[1]), month, int(numbers[0])) if lengths in ([2, 4], [2, 2]) else None


def has_short_years(texts: Sequence[str]) -> bool:
    """Whether these are months as spreadsheets show them (Jan-20 or 20-Jan), and not the days of one year."""
    found, number_first = set(), False
    for text in texts:
        if match := re.fullmatch(r"([^\W\d]+)\.?[-/' ](\d\d)|(\d\d)[-/ ]([^\W\d]+)\.?", text):
            number_first = bool(match[3])
            if month := month_number(match[1] or match[4]):
                found.add((int(match[2] or match[3]), month))
    numbers = {number for number, _ in found}
    if not numbers <= set(range(1, 32)):
        return True
    # 15-Jan, 15-Feb and so on are the same months whether 15 is a day or a year.
    if not numbers or len(numbers) >= _DAYS_IN_ANY_MONTH or (number_first and len(numbers) == 1):
        return False
    # Read as years, days or weeks would be scattered over decades.
    steps = np.diff(sorted(12 * number + month for number, month in found))
    return not len(steps) or bool(np.mean(steps <= 3) >= _MOSTLY_MONTHLY)


def with_leading_years_in_full(texts: list[str]) -> list[str]:
    """Dates such as 21-01-03 as 2021-01-03, if with the year last they would be scattered over far more years."""
    found = [re.fullmatch(r"(\d\d)[-/.](0[1-9]|1[0-2])[-/.](0[1-9]|[12]\d|3[01])", text) for text in texts]
    triples = [match for match in found if match]
    if len(triples) < max(3, sum(text[:1].isdigit() for text in texts)):
        return texts
    first, last = ([int(match[place]) for match in triples] for place in (1, 3))
    if np.ptp(last) <= _FAR_MORE * (np.ptp(first) + 1) or len(set(last)) == np.ptp(last) + 1 < _DAYS_IN_ANY_MONTH:
        return texts
    return [f"{_year(m[1])}-{m[2]}-{m[3]}" if m else text for m, text in zip(found, texts, strict=True)]


def calendar_day(fields: Day, month_first: bool, default_year: int = COMMON_YEAR) -> dt.date | None:
    month, day = (fields.day, fields.month) if fields.swappable and month_first else (fields.month, fields.day)
    with suppress(ValueError):
        return dt.date(default_year if fields.year is None else fields.year, month, day)
    return None


def year_and_week(text: str) -> tuple[int, int] | None:
    """The numbers of 2020-W05, 2020-KW05 or Week 5, 2020."""
    for label in _WEEK_LABELS:
        if match := label.fullmatch(text.casefold().replace("_", " ")):
            return int(match["year"]), int(match["week"])
    return None


def season_start(text: str) -> int | None:
    """The first year of a season such as 2017/18 or 2017-2018."""
    match = re.fullmatch(r"(\d{4}) ?[-/–_] ?(\d\d|\d{4})", text)
    return int(match[1]) if match and str(int(match[1]) + 1).endswith(match[2]) else None


def date_range(text: str) -> tuple[str, str] | None:
    """The two dates of 2021-01-03/2021-01-09, or of 3 Jan 2021 to 9 Jan 2021."""
    if not len("1/1/21-7/1/21") <= len(text) <= 2 * _LONGEST_DATE:
        return None
    for between in _BETWEEN_DATES.finditer(text):
        first, last = text[: between.start()].strip(), text[between.end() :].strip()
        if all(len(re.findall(r"\d+|[^\W\d]+", each)) >= 3 or len(each) == 8 for each in (first, last)):
            days = [day_fields(split_clock(each)[0]) for each in (first, last)]
            if all(day and day.year for day in days):
                return first, last
    return None


def looks_like_date(text: str) -> bool:
    return bool(day_fields(split_clock(text)[0]) or year_and_week(text) or date_range(text))


def single_date(value: Any) -> tuple[np.datetime64, bool]:
    """One date, and whether it names its year. One that does not falls in a year of 365 days."""
    text = value.isoformat() if isinstance(value, dt.date) else str(value).strip()
    day, time = split_clock(text)
    fields, seconds = day_fields(day), clock(time)
    readings = {calendar_day(fields, month_first) for month_first in (False, True)} - {None} if fields else set()
    if not fields or not seconds or not readings:
        raise InputError(f"'{text}' is neither a number nor a date such as 2005-02-22 or 02-22")
    if len(readings) > 1:
        raise InputError(f"'{text}' could be day first or month first. Write {' or '.join(sorted(map(str, readings)))}")
    return np.datetime64(readings.pop(), "s") + np.timedelta64(seconds[0], "s"), fields.year is not None
