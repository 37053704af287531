"""Counts, each over its own interval of the model's time."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from epicycle.errors import InputError
from epicycle.model.calendar import Calendar, Time
from epicycle.numerics.arrays import Array

if TYPE_CHECKING:
    from epicycle.data.records import Records

MOST_ROWS = 20_000


@dataclass(frozen=True, eq=False)
class Observations:
    """Row k counts from starts[k] to ends[k]. `first` is where the first interval starts, blank or not."""

    starts: Array
    ends: Array
    counts: Array
    first: float
    calendar: Calendar


def _intervals(records: Records, calendar: Calendar) -> tuple[Array, Array, Calendar]:
    if records.starts is not None and records.ends is not None:
        calendar = replace(calendar, first_year=calendar.first_year or records.starts[0].item().year)
        return calendar.from_dates(records.starts), calendar.from_dates(records.ends), calendar
    ends = np.asarray(records.times)
    if len(ends) < 2:
        raise InputError("one row does not show how long an interval is")
    gaps = np.diff(ends)
    usual = float(np.quantile(gaps, 0.25, method="lower"))
    # A longer gap is a missing row, unless the steps are merely uneven, as months of 28 to 31 days are.
    widths = np.where(gaps < 1.25 * usual, gaps, usual)
    return ends - np.append(widths[0], widths), ends, calendar


def observations(
    records: Records, calendar: Calendar, compartments: tuple[str, ...], since: Time | None, until: Time | None
) -> Observations:
    starts, ends, calendar = _intervals(records, calendar)
    counts, keep = np.asarray(records.values, dtype=float), np.ones(len(ends), dtype=bool)
    for row in np.flatnonzero(counts < 0)[:1]:
        raise InputError(
            f"row {records.rows[row]} has the negative count {counts[row]:g} in '{records.column}'. "
            f"If that marks a missing value, pass --missing {counts[row]:g}"
        )
    if counts[0] == 0 and compartments and set(compartments) <= set(records.columns):
        # The first row that `simulate` writes holds the initial state, and ends no interval.
        keep[0] = False
    slack = 1e-6 * float(np.median(ends - starts))
    if since is not None:
        keep &= starts >= calendar.time(since) - slack
    if until is not None:
        keep &= starts < calendar.time(until) - slack
    used = keep & np.isfinite(counts)
    if not 3 <= used.sum() <= MOST_ROWS:
        raise InputError(
            f"a fit takes from 3 to {MOST_ROWS:,} counts, and '{records.column}' has {used.sum():,} in range"
        )
    if not counts[used].any():
        raise InputError(f"every count in '{records.column}' is 0")
    return Observations(starts[used], ends[used], counts[used], float(starts[keep][0]), calendar)


def evenly_spaced(records: Records, since: Time | None, until: Time | None) -> Array:
    """The counts of successive intervals, with NaN for each one that is blank or absent."""
    rows = observations(records, Calendar("day", 365.0).anchored(since), (), since, until)
    places = np.round((rows.starts - rows.first) / np.mean(rows.ends - rows.starts)).astype(int)
    if len(set(places)) < len(places) or places[-1] > 10 * MOST_ROWS:
        raise InputError("the rows must be evenly spaced in time")
    counts = np.full(places[-1] + 1, np.nan)
    counts[places] = rows.counts
    return counts
