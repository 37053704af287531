"""What the kinds of linear problem share when they are shown as curves through the period."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from epicycle.arrays import Array
from epicycle.model.calendar import Calendar
from epicycle.numerics import mesh

DAYS = 365
"""A curve has a point for each day of a yearly period."""


def daily_times(calendar: Calendar, edges: Array) -> Array:
    """Even times through the period, and the ends of any cell that is short enough to fall between them."""
    period, days = calendar.period, DAYS * calendar.laps
    short = np.flatnonzero(np.diff(edges) < period / days)
    return mesh.merge(np.linspace(0, period, days + 1), np.append(edges[short], edges[short + 1]))


def relative_inflows(names: Sequence[str], rows: Array, values: Array, means: Array) -> dict[str, Array]:
    """The sum of the entries in each row over its mean. `values` has the axes (time, entry)."""
    inflows = {}
    for row in np.unique(rows):
        mean = means[rows == row].sum()
        if mean:
            inflows[names[row]] = values[:, rows == row].sum(axis=1) / mean
    return inflows
