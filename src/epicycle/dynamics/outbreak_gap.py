"""Whether the sizes of outbreaks are of two kinds, and where the line between them lies.

Well above the threshold, an outbreak either dies out among its first cases or takes off, and hardly any ends in
between. Otherwise there is one kind, whose sizes leave gaps by chance: at the top, where the longest tail is that of
R0 = 1, and at the bottom, if there are imports or many first cases. A gap counts only if neither would explain it.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from epicycle.arrays import Array

HANDFUL = 10
"""Sizes are compared as ratios after adding the first cases, and at least so many: 1 and 3 are not far apart."""
_NARROWEST = 2
"""A gap spans at least this factor."""
_STRAYS = 0.05
"""It holds at most this share of the rarer kind, so that it hardly matters where in it the line is drawn."""
_BY_CHANCE = 1e-4
"""One kind would leave it this seldom. The level is low because tens of gaps are tried."""
_PLAIN = 1000
"""A gap of this factor counts even below a single run, which is too few for the test. R0 = 1 leaves it 3% of times."""


def _round_middle(low: float, high: float, offset: float) -> int:
    """A size with one significant digit near the geometric middle of a gap, whose ends include the `offset`."""
    return round(float(f"{math.sqrt(low * high) - offset:.1g}"))


def major_threshold(sizes: Array, first_cases: int, took_off: Array) -> int | None:
    """The least size of a major outbreak, in the emptiest gap of `sizes`. None if they have no gap.

    `took_off` marks the runs whose cases are known to have multiplied by themselves. If all have, all are major.
    """
    offset = max(first_cases, HANDFUL)
    ordered = np.sort(sizes) + float(offset)
    if took_off.all() and len(sizes) > 1 and ordered[0] >= _NARROWEST * offset:
        return _round_middle(offset, ordered[0], offset)

    lows = np.unique(ordered[ordered * _NARROWEST <= ordered[-1]])
    below = np.searchsorted(ordered, lows, side="right")
    first_above = np.searchsorted(ordered, lows * _NARROWEST)
    highs, inside, above = ordered[first_above], first_above - below, len(ordered) - first_above

    # At R0 = 1, the chance of more than n cases falls as 1 / sqrt(n). This is then the gap's share of the tail.
    of_tail = (lows**-0.5 - highs**-0.5) / (lows**-0.5 - (ordered[-1] + 1) ** -0.5)
    is_no_tail = (special.bdtr(inside, inside + above - 1, of_tail) < _BY_CHANCE) | (highs >= _PLAIN * lows)
    # Below their commonest, sizes are at most evenly spread. This is then the gap's share of those up to its top.
    of_foot = (highs - lows - 1) / (highs - offset)
    all_took_off = highs > sizes[~took_off].max(initial=0) + offset
    is_no_foot = (special.bdtr(inside, inside + below, of_foot) < _BY_CHANCE) | all_took_off

    is_gap = (inside <= _STRAYS * np.minimum(below, above)) & is_no_tail & is_no_foot
    if not is_gap.any():
        return None
    best = np.where(is_gap, (inside + 1) / np.log(highs / lows), np.inf).argmin()
    return _round_middle(lows[best], highs[best], offset)
