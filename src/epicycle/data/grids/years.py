"""Some whole years of a grid, each with slots of its own, in place of its mean year."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from epicycle.arrays import Array
from epicycle.data.grids.grid import TIME, Grid, Piece
from epicycle.data.time.years import SHORT_OF_A_YEAR


def _own_years(keys: Array, slots: int, year_starts: float) -> Array:
    """A record belongs to the year that holds the middle of its slot."""
    return np.floor((keys + 0.5) / slots - year_starts).astype(int)


def whole_years_of(grid: Grid, year_starts: float) -> list[int]:
    """Those whose first and last days have records. They need not follow one another."""
    keys = np.unique(np.concatenate([piece.decoding.keys for piece in grid.pieces]))
    years, firsts, counts = np.unique(_own_years(keys, grid.slots, year_starts), return_index=True, return_counts=True)
    spans = keys[firsts + counts - 1] - keys[firsts] + 1
    return [int(year) for year in years[spans >= grid.slots - math.floor(SHORT_OF_A_YEAR * grid.slots)]]


def _part(piece: Piece, rows: Array, keys: Array) -> Piece:
    """Only some records of `piece`, with new keys."""
    decoding = piece.decoding
    decoding = replace(decoding, keys=keys, scale=decoding.scale[rows], offset=decoding.offset[rows])
    # A slice of a file is read in one go, and a list of records one by one.
    picks = slice(rows[0], rows[-1] + 1) if np.ptp(rows) + 1 == len(rows) else rows
    return replace(piece, data=piece.data.isel({TIME: picks}, missing_dims="ignore"), decoding=decoding)


def in_years(grid: Grid, years: range, year_starts: float, first_year: int) -> Grid:
    """The grid as a period of these `years`, which starts on 1 January of `first_year`. Its end wraps round to that."""
    assert grid.dates is not None
    dates, pieces, start = grid.dates, [], 0
    in_first = dates.year == years.start
    # Alone, a leap year has room for 29 February. Among others, it joins the 28th as in a mean year.
    is_leap = grid.slots == 365 and len(years) == 1 and not year_starts and (dates.year_length[in_first] == 366).all()
    slots = 366 if is_leap else grid.slots * len(years)
    for piece in grid.pieces:
        keys = piece.decoding.keys
        rows = np.flatnonzero(np.isin(_own_years(keys, grid.slots, year_starts), years))
        if len(rows):
            own = dates.day_of_year[start + rows] if is_leap else (keys[rows] - first_year * grid.slots) % slots
            pieces.append(_part(piece, rows, own.astype(int)))
        start += len(keys)
    return replace(grid, pieces=tuple(pieces), slots=slots, years=len(years), dates=None)
