"""Fold dated records into the slots of one mean year."""

from __future__ import annotations

import numpy as np

from epicycle.arrays import Array
from epicycle.errors import InputError

_LONGEST_GAP = 15 / 365
"""The share of the year without any data that may be bridged by a straight line."""

_SLOTS_BY_SPACING = ((3.5, 365), (10.9, 52), (20, 26), (45, 12), (100, 4))
"""Records less than so many days apart fold into so many slots. Each limit lies between two usual spacings."""

_FEBRUARY_28 = 58


def slot_count(spacing_days: float) -> int:
    """365 slots for daily and finer records, 52 for weekly, 26 for fortnightly, 12 for monthly."""
    for limit, count in _SLOTS_BY_SPACING:
        if spacing_days < limit:
            return count
    raise InputError(f"the records are {spacing_days:.0f} days apart, too far to show a season")


def slots_of(count: int, month: Array, day_of_year: Array, year_length: Array) -> Array:
    """The slot of each record. Months and days count from 0, and 29 February joins the 28th."""
    if count <= 12:
        return month // (12 // count)
    if count < 365:
        # The last week or fortnight takes the odd days at the end of the year.
        return np.minimum((day_of_year // (364 // count)).astype(int), count - 1)
    without_leap_day = day_of_year - (day_of_year > _FEBRUARY_28)
    stretched = (day_of_year + 0.5) * 365 // year_length
    return np.minimum(np.where(year_length == 366, without_leap_day, stretched).astype(int), count - 1)


def _group_means(values: Array, groups: Array) -> tuple[Array, Array]:
    """The groups in order, and the mean of each along the last axis, missing values left out."""
    order = np.argsort(groups, kind="stable")
    names, starts = np.unique(groups[order], return_index=True)
    values = values[..., order]
    present = np.isfinite(values)
    with np.errstate(invalid="ignore"):
        sums = np.add.reduceat(np.where(present, values, 0.0), starts, axis=-1)
        return names, sums / np.add.reduceat(present, starts, axis=-1, dtype=float)


def fold(values: Array, years: Array, slots: Array, count: int) -> tuple[Array, Array, Array]:
    """The mean year, along the last axis; then the key (year × count + slot) and mean of each slot of each year.

    Each year has one vote in each slot, so that uneven coverage biases nothing.
    """
    keys, by_year = _group_means(values, years * count + slots)
    filled, means = _group_means(by_year, keys % count)
    mean_year = np.full((*values.shape[:-1], count), np.nan)
    mean_year[..., filled] = means
    return mean_year, keys, by_year


def longest_gap(present: Array) -> tuple[int, int]:
    """The first slot and the length of the longest run of empty slots, round the year."""
    filled = np.flatnonzero(present)
    if not len(filled):
        return 0, len(present)
    lengths = np.diff(filled, append=filled[0] + len(present)) - 1
    return int(filled[lengths.argmax()] + 1) % len(present), int(lengths.max())


def bridged(year: Array) -> Array | None:
    """One mean year with its short gaps filled in, or None if a season has no data."""
    present, slots = np.isfinite(year), np.arange(len(year))
    if longest_gap(present)[1] > _LONGEST_GAP * len(year):
        return None
    return np.where(present, year, np.interp(slots, slots[present], year[present], period=len(year)))
