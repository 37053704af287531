"""Dates as decimal years, and back. Each year, leap or not, has the length 1."""

from __future__ import annotations

import numpy as np

from epicycle.arrays import Array

SHORT_OF_A_YEAR = 4.5 / 365
"""A year is whole if its record misses no more than this at its ends, as one of numbered weeks may."""


def _bounds(years: Array) -> tuple[Array, Array]:
    start = years.astype("datetime64[s]")
    return start, (years + 1).astype("datetime64[s]") - start


def decimal_years(dates: Array, since: int = 0) -> Array:
    """Years from the start of the year `since`."""
    years = dates.astype("datetime64[Y]")
    start, length = _bounds(years)
    return (years.astype(int) + 1970 - since) + (dates.astype("datetime64[s]") - start) / length


def dates_of(years: Array, since: int = 0) -> Array:
    whole = np.floor(years)
    start, length = _bounds((whole + since - 1970).astype(int).astype("datetime64[Y]"))
    return start + np.round((years - whole) * length.astype(float)).astype("timedelta64[s]")
