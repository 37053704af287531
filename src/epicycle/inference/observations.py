"""Counts, each over its own interval of the model's time."""

from __future__ import annotations

import datetime as dt
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from epicycle.arrays import Array
from epicycle.errors import InputError, option_name, warn
from epicycle.model.any_model import AnyModel
from epicycle.model.calendar import YEAR, Calendar, Time

if TYPE_CHECKING:
    from epicycle.data.tables.records import Records

MOST_ROWS = 20_000
_MODEL_TIME = ("t", "time", "times")


@dataclass(frozen=True, eq=False)
class Observations:
    """Row k counts from starts[k] to ends[k]. `first` is where the first interval starts, blank or not."""

    starts: Array
    ends: Array
    counts: Array
    first: float
    calendar: Calendar
    taken: str = ""
    """One line on what was read."""


def _over_new_year(records: Records) -> Records:
    """Without years, weeks 40 to 52 and then 1 to 20 have been sorted from 1. Put them back in the file's order."""
    from epicycle.data.time.moments import calendar_days

    rows = records.rows
    falls = np.flatnonzero(np.diff(rows) < 0)
    if records.has_year or len(rows) < 3 or len(falls) != 1 or rows[-1] > rows[0]:
        return records
    order = np.roll(np.arange(len(rows)), -falls[0] - 1)
    next_year = order <= falls[0]
    moved = replace(records, values=records.values[order], rows=rows[order])
    if records.starts is not None and records.ends is not None:
        first = records.starts[:1].astype("datetime64[Y]").astype(int) + 1970
        shift = next_year * (calendar_days(first + 1) - calendar_days(first))
        starts, ends = records.starts[order] + shift, records.ends[order] + shift
        return replace(moved, starts=starts, ends=np.append(np.minimum(ends[:-1], starts[1:]), ends[-1]))
    times = np.asarray(records.times)
    year = {"day": 365, "week": 52, "month": 12}.get(records.counted_in or "")
    if year is None or times[-1] > year + 1:
        return records
    return replace(moved, times=times[order] + next_year * max(year, times[-1]))


def _in_model_time(times: Array, unit: str, calendar: Calendar) -> Array:
    """So many days, weeks, months or years after 1 January."""
    if unit == "month" and (times % 1 == 0).all() and abs(times).max() < 12_000:
        # Months differ in length. Their years are not known, so none is a leap year.
        years, months = np.divmod(times.astype(int), 12)
        firsts = (np.datetime64("2001-01") + months).astype("datetime64[s]")
        return replace(calendar, first_year=2001).from_dates(firsts) + years * calendar.year
    return times / YEAR[unit] * YEAR[calendar.unit or unit]


def _intervals(records: Records, calendar: Calendar, *, of_run: bool) -> tuple[Array, Array, Calendar]:
    if records.starts is not None and records.ends is not None:
        calendar = replace(calendar, first_year=calendar.first_year or records.starts[0].item().year)
        if records.has_year:
            return calendar.from_dates(records.starts), calendar.from_dates(records.ends), calendar
        own = replace(calendar, first_year=records.starts[0].item().year)
        return own.from_dates(records.starts), own.from_dates(records.ends), calendar
    ends = np.asarray(records.times)
    if len(ends) < 2:
        raise InputError("one row does not show how long an interval is")
    gaps = np.diff(ends)
    # A run's last step may be cut short, and among few rows that would pass for the usual one.
    whole = gaps[:-1] if of_run and len(gaps) > 1 else gaps
    usual = float(np.quantile(whole, 0.25, method="lower"))
    # A longer gap is a missing row, unless the steps are merely uneven, as months of 28 to 31 days are.
    widths = np.where(gaps < 1.25 * usual, gaps, usual)
    starts, unit = ends - np.append(widths[0], widths), records.counted_in
    name = records.time_columns[0]
    if unit is None and calendar.unit and name.lower() not in _MODEL_TIME:
        weeks, months = option_name("time", f"week={name}"), option_name("time", f"month={name}")
        warn(
            f"{records.origin}: '{name}' holds no dates, and is taken as the model's time in {calendar.unit}s. "
            f"If it is, call the column t. If it counts weeks or months, say {weeks} or {months}"
        )
    if unit is None or calendar.unit in (None, unit):
        return starts, ends, calendar
    if usual != 1 and unit != "day":
        warn(
            f"{records.origin}: '{name}' is taken to count {unit}s, so the rows are {usual:g} "
            f"{unit}s apart. If it is the model's time in {calendar.unit}s, call the column t"
        )
    return _in_model_time(starts, unit, calendar), _in_model_time(ends, unit, calendar), calendar


def extent(records: Records, starts: Array, ends: Array, calendar: Calendar) -> str:
    from epicycle.data.tables.account import dated_extent

    if records.starts is not None:
        return dated_extent(calendar.to_dates(starts), calendar.to_dates(ends), records.has_year)
    first, last = (f"{starts[index]:.6g} to {ends[index]:.6g}" for index in (0, -1))
    lengths = " to ".join(dict.fromkeys(f"{each:.3g}" for each in ((ends - starts).min(), (ends - starts).max())))
    unit = f" {calendar.unit}(s)" if calendar.unit else ""
    counted = f" ({records.counted_in}s without a year, counted from t = 0)" if records.counted_in else ""
    return f"first t = {first}, last {last}, {lengths}{unit} each{counted}"


def is_simulated(records: Records, compartments: tuple[str, ...]) -> bool:
    """What `simulate` writes are expected counts, which are seldom whole and may well rise all the way."""
    # A compartment with the name of an observation has given way to it.
    columns = {name.removesuffix(" (compartment)") for name in records.columns}
    return bool(compartments) and set(compartments) <= columns


def _first_row(records: Records, compartments: tuple[str, ...]) -> int:
    """The first that counts. The very first that `simulate` writes holds the initial state, and ends no interval."""
    is_blank = not abs(records.values[0]) > 0
    return int(is_simulated(records, compartments) and len(records.values) > 1 and is_blank)


def first_day(records: Records, compartments: tuple[str, ...]) -> dt.date | None:
    """Where the counts begin, if their dates have years."""
    if not records.has_year or records.starts is None:
        return None
    return records.starts[_first_row(records, compartments)].item().date()


def warn_of_moved_origin(model: AnyModel, calendar: Calendar, first: dt.date | None, start: Time | None) -> None:
    """`since` fixes the year of t = 0, so leaving out the rows of the `first` year moves a pulse that acts once."""
    acts_once = model.structure.has_single_pulses
    if acts_once and start is None and first and calendar.first_year and calendar.first_year > first.year:
        warn(
            f"t = 0 is 1 January {calendar.first_year}, the year of {option_name('since')}, though the table begins in "
            f"{first.year}. The time of a pulse that acts once counts from there"
        )


class Column(NamedTuple):
    """The rows of one column that are in range, blank or not, in the model's time. `meaning` says how it was read."""

    starts: Array
    ends: Array
    values: Array
    calendar: Calendar
    meaning: str


def refuse_negatives(records: Records) -> None:
    if (records.values < 0).any():
        row = np.argmax(records.values < 0)
        value = float(records.values[row])
        marker = option_name("missing", int(value) if value % 1 == 0 else value)
        raise InputError(
            f"row {records.rows[row]} has the negative count {value:g} in '{records.column}'. "
            f"If that marks a missing value, pass {marker}"
        )


def placed(
    records: Records,
    calendar: Calendar,
    compartments: tuple[str, ...],
    *,
    since: Time | None,
    until: Time | None,
    cumulative: bool | None = None,
    are_counts: bool = True,
) -> Column:
    """Unless `cumulative` says, the column's name and values show if counts are running totals.

    Values that are no counts are states at the ends of their rows, and are taken as they stand.
    """
    from epicycle.inference import counts as checks

    records = _over_new_year(records)
    starts, ends, calendar = _intervals(records, calendar, of_run=is_simulated(records, compartments))
    values = np.asarray(records.values, dtype=float)
    if _first_row(records, compartments) and np.isnan(values[0]):
        # Drawn observations cover every step of their run, however uneven the steps are.
        starts = np.append(starts[0], ends[:-1])
        records = replace(records, by_spacing=False)
    if cumulative is None and are_counts:
        cumulative = not is_simulated(records, compartments) and checks.are_running_totals(records)
    if not are_counts:
        meaning = "as values at the end of each interval"
    elif cumulative:
        starts, ends, values = checks.increments(records, checks.Counts(starts, ends, values))
        meaning = "as the increases of a running total"
    else:
        if records.by_spacing:
            starts, ends, values = checks.with_changes_of_spacing(records, checks.Counts(starts, ends, values))
        meaning = "as counts in each interval"
    keep = np.arange(len(ends)) >= _first_row(records, compartments)
    slack = 1e-6 * float(np.median(ends - starts))
    if since is not None:
        keep &= starts >= calendar.time(since) - slack
    if until is not None:
        keep &= starts < calendar.time(until) - slack
    return Column(starts[keep], ends[keep], values[keep], calendar, meaning)


def observations(
    records: Records,
    calendar: Calendar,
    compartments: tuple[str, ...],
    since: Time | None,
    until: Time | None,
    cumulative: bool | None = None,
    errors: str = "normal",
) -> Observations:
    """The counts of one column, to fit."""
    from epicycle.data.tables import account
    from epicycle.inference.counts import warn_of_rates

    refuse_negatives(records)
    column = placed(records, calendar, compartments, since=since, until=until, cumulative=cumulative)
    used = np.isfinite(column.values)
    starts, ends, counts = column.starts[used], column.ends[used], column.values[used]
    if not 3 <= len(counts) <= MOST_ROWS:
        raise InputError(
            f"a fit takes from 3 to {MOST_ROWS:,} counts, and '{records.column}' has {len(counts):,} in range"
        )
    if not counts.any():
        raise InputError(f"every count in '{records.column}' is 0")
    if not is_simulated(records, compartments):
        warn_of_rates(records, counts, errors)
    taken = account.line(records, len(counts), extent(records, starts, ends, column.calendar), column.meaning)
    account.log.info(taken)
    return Observations(starts, ends, counts, float(column.starts.min()), column.calendar, taken)


def evenly_spaced(records: Records, since: Time | None, until: Time | None, cumulative: bool | None = None) -> Array:
    """The counts of successive intervals, with NaN for each one that is blank or absent."""
    # The curve's time is in rows, so plain times keep their own unit, and one that is unknown does no harm.
    in_days = records.starts is not None or records.time_columns[0].lower() in _MODEL_TIME
    unit = records.counted_in or ("day" if in_days else None)
    calendar = Calendar(unit, YEAR[unit or "day"])
    rows = observations(records, calendar.anchored(since), (), since, until, cumulative)
    lengths = rows.ends - rows.starts
    places = np.round((rows.starts - rows.first) / np.mean(lengths)).astype(int)
    if len(set(places)) < len(places) or places[-1] > 10 * MOST_ROWS or lengths.max() > 1.5 * lengths.min():
        raise InputError(
            "the rows must be evenly spaced in time. "
            f"Pick a stretch that is, with {option_name('since')} and {option_name('until')}"
        )
    counts = np.full(places[-1] + 1, np.nan)
    counts[places] = rows.counts
    return counts
