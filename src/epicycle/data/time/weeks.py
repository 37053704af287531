"""Numbered weeks as dates, and the year to which a week or a month of a season belongs."""

from __future__ import annotations

import numpy as np
from epiweeks import Year

from epicycle.arrays import Array
from epicycle.data.tables.table import Table
from epicycle.data.time.dates import COMMON_YEAR
from epicycle.data.time.moments import DAY, NEVER, Stamps
from epicycle.errors import option_name, warn


def _forwards(numbers: Array) -> Array:
    """The places of the rows that have a number, reversed if the table has its newest row first."""
    places = np.flatnonzero(np.isfinite(numbers))
    steps = np.diff(numbers[places])
    return places[::-1] if (steps < 0).sum() > (steps > 0).sum() else places


def _own_years(year: Array, week: Array) -> Array:
    """The year of each week's number. Some tables give the week round New Year that of one of its days."""
    places = _forwards(week)
    years, weeks = year[places], week[places]
    year_before, year_after = np.append(years[:1] - 1, years[:-1]), np.append(years[1:], years[-1:] + 1)
    week_before, week_after = np.append(np.nan, weeks[:-1]), np.append(weeks[1:], np.nan)
    in_january = (weeks >= 52) & (week_after == 1) & (year_after == years) & (year_before == years - 1)
    in_december = (weeks == 1) & (week_before >= 52) & (year_before == years) & (year_after == years + 1)
    own = year.copy()
    own[places] = years - in_january + (in_december & ~np.roll(in_january, 1))
    return own


def warn_if_year_is_a_season(table: Table, year: Array, number: Array, last: int) -> None:
    """Weeks 52, 1 and 2 under one year are most likely of two years, and would be put in the wrong order."""
    places = _forwards(number)
    years, numbers = year[places], number[places]
    wraps = (numbers[:-2] >= last) & (numbers[1:-1] == 1) & (numbers[2:] == 2) & (years[:-2] == years[2:])
    if wraps.any():
        index = places[wraps.argmax() + 1]
        warn(
            f"{table.origin}, row {table.rows[index]}: the count starts again at 1, but the year is still "
            f"{year[index]:.0f}, so these rows are put before those above. If the year is that in which a season "
            f"starts, name its column in the option {option_name('time')} as season=COLUMN"
        )


def years_in_seasons(table: Table, season: Array, number: Array, last: int) -> Array:
    """The calendar year of each week or month, from the year in which its season starts."""
    places = _forwards(np.where(np.isfinite(season) & (number <= last + 1), number, np.nan))
    early, late = [], []
    for each in np.unique(season[places]):
        numbers = number[places][season[places] == each]
        wraps = np.flatnonzero(np.diff(numbers) < -last / 2)
        if len(wraps):
            early.append(numbers[: wraps[0] + 1].min())
            late.append(numbers[wraps[0] + 1 :].max())
    present = np.unique(number[places])
    if early:
        # Seasons that are cut short, or that lack a New Year, show less than the others do.
        opening = max(late) + 1 if max(late) < min(early) else None
    elif len(present) > 1 and np.diff(present).max() > last / 6:
        opening = present[np.diff(present).argmax() + 1]
    else:
        opening = present[0] if len(present) and present[0] > last / 2 else None
    if opening is None:
        raise table.fault(
            0, "the rows do not show where in a season the new year begins. Add a column of calendar years"
        )
    return season + (number < opening)


def week_stamps(table: Table, year: Array, week: Array, role: str, column: int) -> Stamps:
    """ISO or MMWR weeks: as the column's name says, unless its weeks 53 say otherwise."""
    filed, year = year, _own_years(year, week)
    warn_if_year_is_a_season(table, year, week, 52)
    valid = (year > 1) & (year < 9999) & (week >= 1) & (week <= 53)
    years, place = np.unique(np.where(valid, year, COMMON_YEAR).astype(int), return_inverse=True)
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
            f"would start six days later. In the option {option_name('time')}, "
            f"say isoweek={table.names[column]} or epiweek={table.names[column]}"
        )
    moved = valid & (year != filed)
    if moved.any():
        index = moved.argmax()
        lacks = week[index] == 53 and Year(int(filed[index]), "iso").totalweeks() < 53
        why = f"{filed[index]:.0f} has no week 53" if lacks else "its place among the rows shows that"
        warn(
            f"{table.origin}, row {table.rows[index]}: week {week[index]:.0f} is taken as that of {year[index]:.0f}, "
            f"and not of {filed[index]:.0f}: {why} ({moved.sum():,} in all)"
        )
    absent = np.flatnonzero(valid & np.isnat(readings[name]))
    reasons = {int(table.rows[index]): f"{year[index]:.0f} has no week 53" for index in absent}
    return Stamps(readings[name], f"{name} weeks", "week", reasons=reasons)
