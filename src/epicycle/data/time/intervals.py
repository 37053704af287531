"""The interval that each dated row stands for. A gap in the rows lengthens none."""

from __future__ import annotations

from calendar import SATURDAY, SUNDAY

import numpy as np
from epiweeks import Week

from epicycle.arrays import Array
from epicycle.data.time.moments import DAY, SECOND

# The shares here are empirical. They allow for months of 28 to 31 days, and for ten-day periods of 8 to 11.
_SHORTEST_STEPS = 0.1
"""This share of the steps may be accidents, such as an extra reading."""
_ALIKE = 1.15
_SAME_STEP = 1.1
"""A step up to this many times the usual one is a longer interval, and not one with a gap after it."""
_SPARSE = 1.5
_UNEVEN_MONTHS = 0.12
_DRIFT_IN_MONTH = 3
"""The last day of a month wanders by this many days."""

_NEARLY_ALL = 0.9
_FEWEST_STEPS = 3
"""Fewer equal gaps than this are taken for missing rows."""


def _at_midnight(stamps: Array) -> bool:
    return bool((stamps == stamps.astype("datetime64[D]")).all())


def _usual_step(stamps: Array) -> np.timedelta64:
    """The shortest spacing that is no accident."""
    steps = np.diff(stamps).astype(int)
    if not len(steps):
        return DAY
    short = np.quantile(steps, _SHORTEST_STEPS, method="lower")
    return int(np.quantile(steps[steps <= _ALIKE * short], 0.5, method="lower")) * SECOND


def _months_each(stamps: Array) -> int | None:
    """How many calendar months each row covers, if the dates keep to one place in the month."""
    months, days = stamps.astype("datetime64[M]"), stamps.astype("datetime64[D]")
    steps = np.diff(months).astype(int)
    if not len(steps) or steps.min() < 1:
        return None
    if np.ptp((days - months).astype(int)) > _DRIFT_IN_MONTH or (len(steps) > 1 and (np.diff(days) == 28 * DAY).all()):
        return None
    common = int(np.gcd.reduce(steps))
    # Any other spacing is single months with gaps between.
    return common if common in (2, 3, 6, 12) and len(steps) > 1 else 1


def _by_months(first: Array, count: int) -> tuple[Array, Array]:
    return first.astype("datetime64[s]"), (first + np.timedelta64(count, "M")).astype("datetime64[s]")


def from_starts(stamps: Array, span: str | None) -> tuple[Array, Array]:
    """For sorted dates that each begin an interval, or that name a month by any of its days."""
    if span == "week":
        return stamps, stamps + 7 * DAY
    months = stamps.astype("datetime64[M]")
    if span:
        return _by_months(months, 12 if span == "year" else 1)
    if count := _months_each(stamps):
        at_end = ((stamps + DAY).astype("datetime64[M]") > months).all()
        return _by_months(months - np.timedelta64(count - 1 if at_end else 0, "M"), count)
    step = _usual_step(stamps)
    spacing = np.diff(stamps, append=stamps[-1] + step)
    return stamps, stamps + np.where(spacing <= step * _SAME_STEP, spacing, step)


def from_ends(stamps: Array, *, of_run: bool = False) -> tuple[Array, Array]:
    """For sorted moments that each end an interval. Those `of_run` are the rows that `simulate` wrote."""
    months = stamps.astype("datetime64[M]")
    if (stamps == months).all() and (count := _months_each(stamps)):
        return _by_months(months - np.timedelta64(count, "M"), count)
    # A run's last step may be cut short, and among few rows that would pass for the usual one.
    step = _usual_step(stamps[:-1] if of_run and len(stamps) > 2 else stamps)
    spacing = np.diff(stamps, prepend=stamps[0] - step)
    return stamps - np.where(spacing <= step * _SAME_STEP, spacing, step), stamps


def from_last_days(stamps: Array) -> tuple[Array, Array]:
    """For dates such as "week ending", whose interval includes that day."""
    return from_ends(stamps + DAY if _at_midnight(stamps) else stamps)


def close_their_weeks(days: Array, weeks: Array) -> bool:
    """Whether dates are the last days of the weeks whose numbers stand beside them, and not the first."""
    dates = days.astype("datetime64[D]").tolist()

    def numbered_by(system: str) -> bool:
        return bool(np.mean([Week.fromdate(date, system).week for date in dates] == weeks) > _NEARLY_ALL)

    weekdays = {date.weekday() for date in dates}
    if weekdays == {SATURDAY}:
        return numbered_by("cdc")
    return weekdays == {SUNDAY} and numbered_by("iso") and not numbered_by("cdc")


def sparse_stretches(starts: Array, ends: Array) -> list[tuple[int, int]]:
    """The first and last row of each run that is evenly spaced, but further apart than its rows are long."""
    gaps = np.diff(starts).astype(float)
    sparse = gaps > _SPARSE * (ends - starts).astype(float)[:-1]
    goes_on = sparse[:-1] & sparse[1:] & (abs(np.diff(gaps)) < _UNEVEN_MONTHS * gaps[1:])
    edges = np.flatnonzero(np.diff(goes_on, prepend=False, append=False)).reshape(-1, 2)
    return [(first, last + 1) for first, last in edges.tolist() if last + 1 - first >= _FEWEST_STEPS]


def exclusive_ends(starts: Array, ends: Array) -> Array:
    """The ends of stated intervals, moved to the next midnight where they name the last day."""
    if not _at_midnight(ends):
        return ends
    meeting, adjoining = (ends[:-1] == starts[1:]).sum(), (ends[:-1] + DAY == starts[1:]).sum()
    exclusive = meeting > adjoining if meeting or adjoining else (ends - starts == 7 * DAY).all()
    return ends if exclusive else ends + DAY
