"""Dates as people write them."""

from __future__ import annotations

import datetime as dt
import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from epicycle.data.names import plain
from epicycle.errors import InputError

COMMON_YEAR = 2001
"""Where dates that name no year fall."""

_MONTH_NAMES = (
    "january janvier januar janeiro enero gennaio januari",
    "february fevrier februar fevereiro febrero febbraio februari",
    "march mars marz marco marzo maart mrz",
    "april avril abril aprile",
    "may mai maio mayo maggio mei",
    "june juin juni junho junio giugno",
    "july juillet juli julho julio luglio",
    "august aout agosto augustus",
    "september septembre setembro septiembre settembre",
    "october octobre oktober outubro octubre ottobre",
    "november novembre novembro noviembre",
    "december decembre dezember dezembro diciembre dicembre",
)
_MONTHS = {
    name[:length]: month
    for month, names in enumerate(_MONTH_NAMES, 1)
    for name in names.split()
    for length in (3, 4, None)
    if name[:length] != "jui"
}
_FILLER = re.compile(r"\b((mon|tues?|wed(nes)?|thu(rs)?|fri|sat(ur)?|sun)(day)?|of|de)\b|(?<=\d)(st|nd|rd|th|er)\b")
_CLOCK = re.compile(r"(\d\d?):(\d\d)(?::(\d\d)(?:[.,]\d+)?)? ?([ap]m)? ?(?:z|utc|gmt)?(?: ?([+-])(\d\d):?(\d\d)?)?")


class Day(NamedTuple):
    """The fields of a date. Where `swappable`, they are read day first, and may have been meant month first."""

    year: int | None
    month: int
    day: int
    swappable: bool = False


def month_number(text: str) -> int | None:
    return _MONTHS.get(plain(text).rstrip("."))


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
    hour = hour % 12 + 12 * (match[4] == "pm") if match[4] else hour
    seconds, offset = hour * 3600 + minute * 60 + second, ahead * 3600 + ahead_minutes * 60
    return (seconds, -offset if match[5] == "-" else offset) if seconds <= 86400 and max(minute, second) < 60 else None


def _year(digits: str) -> int:
    """Two digits are the latest such year that is not far ahead."""
    latest = dt.date.today().year + 1
    return int(digits) if len(digits) > 2 else latest - (latest - int(digits)) % 100


def day_fields(text: str, short_years: bool = False) -> Day | None:
    """The fields of anything in the shape of a date. With `short_years`, Jan-20 is January 2020."""
    if len(text) > 40:
        return None
    if any(map(str.isalpha, text)):
        return _worded(_FILLER.sub(" ", plain(text)), short_years)
    if match := re.fullmatch(r"(\d{4})[-/. ] ?(\d\d?)[-/. ] ?(\d\d?)\.?|(\d{4})(\d\d)(\d\d)", text):
        year, month, day = (int(field) for field in match.groups() if field)
        return Day(year, month, day)
    if match := re.fullmatch(r"(\d\d?)[-/. ] ?(\d\d?)[-/. ] ?(\d{4}|\d\d)", text):
        return Day(_year(match[3]), int(match[2]), int(match[1]), swappable=True)
    if match := re.fullmatch(r"(\d{4})[-/](\d\d?)", text):
        return Day(int(match[1]), int(match[2]), 1)
    if match := re.fullmatch(r"(\d\d?)[-/](\d{4})", text):
        return Day(int(match[2]), int(match[1]), 1)
    if match := re.fullmatch(r"(\d\d)-(\d\d)", text):
        return Day(None, int(match[1]), int(match[2]))
    return None


def _worded(text: str, short_years: bool) -> Day | None:
    if match := re.fullmatch(r"(\d{4})[- ]?(?:m(\d\d?)|q([1-4]))|(\d{4})年(\d\d?)月(?:(\d\d?)日)?", text):
        return Day(int(match[1] or match[4]), int(match[2] or match[5] or 3 * int(match[3]) - 2), int(match[6] or 1))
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
    """Whether these are months as spreadsheets show them (Jan-20), and not the days of one year."""
    found = {int(match[1]) for text in texts if (match := re.fullmatch(r"[^\W\d]+\.?[-/'](\d\d)", text))}
    return bool(found) and (len(found) < 28 or not found <= set(range(1, 32)))


def calendar_day(fields: Day, month_first: bool, default_year: int = COMMON_YEAR) -> dt.date | None:
    month, day = (fields.day, fields.month) if fields.swappable and month_first else (fields.month, fields.day)
    with suppress(ValueError):
        return dt.date(default_year if fields.year is None else fields.year, month, day)
    return None


def year_and_week(text: str) -> tuple[int, int] | None:
    """The numbers of 2020-W05."""
    match = re.fullmatch(r"(\d{4})[-/ ]?(?:w|wk|week) ?(\d\d?)", text, re.I)
    return (int(match[1]), int(match[2])) if match else None


def looks_like_date(text: str) -> bool:
    return bool(day_fields(split_clock(text)[0]) or year_and_week(text))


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
