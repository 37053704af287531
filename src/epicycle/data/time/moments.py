"""The time of each row as it was read, and the arithmetic that makes dates from numbers."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from epicycle.arrays import Array

NEVER = np.datetime64("NaT", "s")
SECOND = np.timedelta64(1, "s")
DAY = np.timedelta64(86400, "s")


@dataclass(frozen=True)
class Stamps:
    values: Array
    """Dates or plain numbers, NaT or NaN where a row has none."""
    form: str
    """How they were read, in words."""
    span: str | None = None
    """The interval that each stands for, where the notation says: week, month or year."""
    has_year: bool = True
    ends: Array | None = None
    """Where a cell holds both the start and the end."""
    reasons: Mapping[int, str] = field(default_factory=dict)
    """Why a time that has the right shape does not exist, by the number of its row."""


def durations(seconds: Array) -> Array:
    return np.where(np.isnan(seconds), np.timedelta64("NaT", "s"), np.nan_to_num(seconds).round().astype(int) * SECOND)


def calendar_days(year: Array, month: Array | int = 1, day: Array | int = 1) -> Array:
    """Dates from their fields, and NaT for those that do not exist."""
    valid = (year >= 1) & (year <= 9999) & (month >= 1) & (month <= 12) & (day >= 1)
    months = np.where(valid, (year - 1970) * 12 + month - 1, 0).astype(int).astype("datetime64[M]")
    days = months.astype("datetime64[s]") + np.where(valid, day - 1, 0).astype(int) * DAY
    return np.where(valid & (days.astype("datetime64[M]") == months), days, NEVER)
