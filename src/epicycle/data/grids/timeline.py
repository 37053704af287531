"""The records of a grid in all its files: the slot of the mean year that each falls in, and how long each lasts."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from epicycle.arrays import Array
from epicycle.data.grids.calendars import Dates, Moments
from epicycle.data.grids.times import Stamps
from epicycle.data.time import folding
from epicycle.errors import InputError, listing, warn

_MONTHS = "Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec".split()  # noqa: SIM905
_SPACINGS = {1 / 24: "hourly", 1.0: "daily", 7.0: "weekly", 30.4: "monthly", 91.3: "quarterly"}
_GREGORIAN = {"standard", "proleptic_gregorian"}

_LONG_STEP, _LONG_RUN = 3, 4
"""So many steps in a row, each so many times the usual one, are a change of spacing and not gaps."""


@dataclass(frozen=True, eq=False)
class Timeline:
    slots: int
    """How many the mean year has."""
    keys: Array
    """For each record, its year × `slots` + its slot."""
    lengths: Array
    """Of each record, in days."""
    bounded: bool
    """Whether the files state those lengths."""
    words: str
    dates: Dates | None = None
    """Of each record, unless they are those of a mean year."""


def _joined(stamps: Sequence[Stamps], name: str) -> Moments:
    calendars = {each.moments.calendar for each in stamps}
    if len(calendars) > 1 and calendars != _GREGORIAN:
        raise InputError(f"the files of '{name}' have different calendars: {listing(sorted(calendars))}")
    return Moments(np.concatenate([each.moments.days for each in stamps]), max(calendars))


def _steps(days: Array) -> Array:
    return np.diff(np.unique(np.round(days, 5)))


def _label(dates: Dates, record: int, slots: int, dated: bool) -> str:
    year, month, day = dates.year[record], dates.month[record], dates.day[record] + 1
    if slots <= 12:
        return f"{year:04}-{month + 1:02}" if dated else _MONTHS[month]
    return f"{year:04}-{month + 1:02}-{day:02}" if dated else f"{day} {_MONTHS[month]}"


def _spacing_words(days: float) -> str:
    named = [word for usual, word in _SPACINGS.items() if abs(days / usual - 1) < 0.05]
    return named[0] if named else f"{24 * days:.3g}-hourly" if days < 1 else f"{days:.3g}-day"


def timeline_of(stamps: Sequence[Stamps], name: str) -> Timeline:
    moments = _joined(stamps, name)
    days, dates, dated = moments.days, moments.dates(), all(each.dated for each in stamps)
    # Whole days set the slots, so that the 24 hours of a mean day of each month are monthly data.
    between_days = _steps(np.floor(days + 1e-4))
    if not len(between_days):
        raise InputError(f"'{name}' has less than a year of data: all its records are of one day")
    try:
        count = folding.slot_count(float(np.median(between_days)))
    except InputError as error:
        raise InputError(f"in '{name}', {error}") from None
    slots = folding.slots_of(count, dates.month, dates.day_of_year, dates.year_length)
    spacing = float(np.median(_steps(days)))
    first, last = (_label(dates, record, count, dated) for record in (int(days.argmin()), int(days.argmax())))

    _, firsts, repeats = np.unique(np.round(days, 5), return_index=True, return_counts=True)
    if (repeats > 1).any():
        twice = f"'{name}' has several records for {_label(dates, firsts[repeats.argmax()], count, dated)}"
        if len(stamps) > 1:
            raise InputError(f"{twice}. Its files must follow one another in time, and hold one variable of one run")
        warn(f"{twice}. Their mean is taken")
    if folding.bridged(np.where(np.isin(np.arange(count), slots), 0.0, np.nan)) is None:
        raise InputError(
            f"'{name}' has less than a year of data: from {first} to {last}, "
            f"it covers {len(np.unique(slots))} of {count} slots"
        )
    _check_even(between_days, name)

    stated = [each.lengths for each in stamps if each.lengths is not None]
    bounded = len(stated) == len(stamps)
    if bounded:
        lengths = np.concatenate(stated)
    elif count == 12 and spacing > 20:
        lengths = dates.month_length.astype(float)
    else:
        lengths = _lengths_by_spacing(days, spacing)
    if dated and not bounded and count == 12:
        _check_not_stamped_at_ends(days, dates, name)
    if count < 12 and not _are_quarters(dates, bounded or not dated, spacing):
        warn(f"the records of '{name}' are not the quarters of the year, but each is put in one, up to a month out")
    words = f"{len(days):,} {_spacing_words(spacing)} records, {first} to {last}"
    words = words if dated else f"{words} of a mean year"
    return Timeline(count, dates.year * count + slots, lengths, bounded, words, dates if dated else None)


def _lengths_by_spacing(days: Array, spacing: float) -> Array:
    """Each record lasts until the next, as thirds of months need, unless a gap follows it."""
    starts, place = np.unique(days, return_inverse=True)
    steps = np.diff(starts, append=np.inf)
    return np.where(steps < 1.25 * spacing, steps, spacing)[place]


def _are_quarters(dates: Dates, at_middles: bool, spacing: float) -> bool:
    in_quarter = dates.month % 3
    at_ends = (in_quarter == 2) & (dates.day == dates.month_length - 1)
    at_starts = (in_quarter == 0) & (dates.day == 0)
    return spacing > 80 and bool(((in_quarter == 1) | (not at_middles) & (at_starts | at_ends)).all())


def _check_even(steps: Array, name: str) -> None:
    usual = np.quantile(steps, 0.1, method="lower")
    if (np.convolve(steps >= _LONG_STEP * usual, np.ones(_LONG_RUN)) == _LONG_RUN).any():
        warn(
            f"the spacing of the records of '{name}' changes, from {usual:g} to {steps.max():g} days apart. "
            "Each counts only for the day or week that it falls in, so average them to one spacing first"
        )


def _check_not_stamped_at_ends(days: Array, dates: Dates, name: str) -> None:
    """Some models, such as CESM, stamp January's mean with 1 February."""
    if (dates.day == 0).all() and dates.month[days.argmin()] == 1 and dates.month[days.argmax()] == 0:
        warn(
            f"the times of '{name}' run from a 1 February to a 1 January, and have no bounds. Each is taken as the "
            "start of its month. If it is the end, the seasons are a month late"
        )
