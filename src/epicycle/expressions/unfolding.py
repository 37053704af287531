"""From a record to the series that an analysis reads.

A run reads it `on_timeline`, with each value at its own date. A threshold analysis needs a period, and reads some
whole years `as_period`. Places are in years from the record's `since` until the last step, which makes them periods.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from epicycle.arrays import Array
from epicycle.expressions.record import Record
from epicycle.expressions.series import Series, UnevenSeries

_SPLINE_REACH = 30
"""A cubic spline forgets a value by a factor of 3.7 at each knot, so after this many nothing is left of it."""

_SAME_PLACE = 1e-9
"""In years: a thirtieth of a second."""

_SEASONAL_ROWS = 4
"""With fewer rows than this in a year, a record shows no season."""


def _nodes(record: Record, interpolation: str) -> Array:
    """Where the pieces meet: steps change where a row starts, and lines and curves pass through its middle."""
    return record.left if interpolation == "step" else record.middles


def _coefficients(nodes: Array, values: Array, interpolation: str, *, periodic: bool = False) -> Array:
    """As `series.pieces`, between uneven `nodes`. If `periodic`, the last value is the first again."""
    if interpolation == "step":
        return values[:-1, None]
    if interpolation == "linear":
        return np.stack([values[:-1], np.diff(values)], axis=-1)
    from scipy.interpolate import CubicSpline

    spline = CubicSpline(nodes, values, bc_type="periodic" if periodic else "natural")
    return spline.c[::-1].T * np.diff(nodes)[:, None] ** np.arange(4)


def _mean_year(series: Series) -> tuple[Array, Array]:
    count = len(series.mean_year)
    first = 0.0 if series.interpolation == "step" else 0.5
    return (np.arange(count) + first) / count, np.array(series.mean_year)


def _year_before(nodes: Array, values: Array, is_seasonal: bool) -> tuple[Array, Array]:
    """What leads up to the first node. A run sees only its very end, in the outer half of the first row.

    It is the first year again, moved by that year's trend. So a record of identical years begins as its mean year
    does, and a steady rise has no dip.
    """
    own = nodes < nodes[0] + 1 - _SAME_PLACE
    if not is_seasonal:
        return nodes[:1], values[:1]
    trend = 0.0 if own.all() else np.interp(nodes[0] + 1, nodes, values) - values[0]
    return nodes[own], (values[own] - trend).clip(values.min(), values.max())


def _outer_years(series: Series, record: Record) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """The nodes and values of the year that repeats before the record, and of the one that repeats after it."""
    if series.beyond:
        return _mean_year(series), _mean_year(series)
    nodes, values = _nodes(record, series.interpolation), record.values
    years = record.right[-1] - record.left[0]
    is_seasonal = not record.of_instants and years > 1 - _SAME_PLACE and len(values) > (_SEASONAL_ROWS - 0.5) * years
    mirrored, later = _year_before(-nodes[::-1], values[::-1], is_seasonal)
    return _year_before(nodes, values, is_seasonal), (-mirrored, later)


def _repeated(year: tuple[Array, Array], start: float, count: int) -> tuple[Array, Array]:
    """The first `count` nodes past `start` of a `year` that repeats, and their values."""
    nodes, values = year
    first = start + _SAME_PLACE + np.mod(nodes - start - _SAME_PLACE, 1)
    order = np.argsort(first)
    laps, rows = np.divmod(np.arange(count), len(nodes))
    # From the nodes themselves, since the sum above has lost digits.
    return (nodes + np.round(first - nodes))[order][rows] + laps, values[order][rows]


def _timeline(series: Series, record: Record, years_outside: int) -> tuple[Array, Array]:
    """The edges and coefficients of the record, with at least so many of the outer years on either side."""
    (nodes_before, before), after = _outer_years(series, record)
    is_step = series.interpolation == "step"
    nodes, values = _nodes(record, series.interpolation), record.values
    reach = _SPLINE_REACH if series.interpolation == "cubic" else 0
    count = years_outside * max(len(before), len(after[1])) + 2 * reach + 2
    mirrored, earlier = _repeated((-nodes_before, before), -record.left[0], count)
    following, later = _repeated(after, record.right[-1], count)
    if is_step and series.beyond and not record.of_instants:
        # The last step ends with its row, part of the way through a slot of the mean year.
        slot = math.floor((record.right[-1] + _SAME_PLACE) % 1 * len(series.mean_year))
        nodes, values = np.append(nodes, record.right[-1]), np.append(values, series.mean_year[slot])
    nodes, values = np.concatenate([-mirrored[::-1], nodes, following]), np.concatenate([earlier[::-1], values, later])
    coefficients = _coefficients(nodes, values, series.interpolation)
    # A spline is not yet periodic at its very ends.
    return nodes[reach : len(nodes) - reach], coefficients[reach : len(coefficients) - reach]


def _uneven(series: Series, edges: Array, coefficients: Array, **fields: Any) -> UnevenSeries:
    own = {name: getattr(series, name) for name in Series.__dataclass_fields__}
    return UnevenSeries(**(own | fields), edges=edges, polynomials=coefficients)


def on_timeline(series: Series, first_year: int, years_in_period: int) -> UnevenSeries:
    """`series` with each value at its own date, where t = 0 is the start of `first_year`."""
    record = series.record
    assert record is not None
    edges, coefficients = _timeline(series, record, years_in_period)
    return _uneven(
        series,
        (edges + (record.since - first_year)) / years_in_period,
        coefficients,
        values=tuple(record.values.tolist()),
        first_year=first_year,
        years_in_period=years_in_period,
    )


def cut_as_period(series: Series, first_year: int, start: float, years: int) -> Series:
    """The timeline from `start` for some `years`, which then jumps back. The arguments are as for `as_period`."""
    record = series.record
    assert record is not None
    begin = start + (first_year - record.since)
    outside = max(record.left[0] - begin, begin + years - record.right[-1], 0)
    edges, coefficients = _timeline(series, record, math.ceil(outside) + 1)
    inside = edges[(edges > begin + _SAME_PLACE) & (edges < begin + years - _SAME_PLACE)]
    cuts = np.concatenate([[begin], inside, [begin + years]])
    pieces = np.searchsorted(edges, (cuts[:-1] + cuts[1:]) / 2) - 1
    kept = coefficients[pieces]
    for end in {0, len(pieces) - 1}:
        low, high = (cuts[end : end + 2] - edges[pieces[end]]) / np.diff(edges)[pieces[end]]
        part = np.polynomial.Polynomial(kept[end])(np.polynomial.Polynomial([low, high - low])).coef
        kept[end] = np.pad(part, (0, kept.shape[1] - len(part)))
    plain = Series(tuple(kept[:, 0].tolist()), series.unit, series.interpolation)
    return _uneven(plain, (cuts - begin + start) / years, kept)


def as_period(series: Series, first_year: int, start: float, years: int) -> Series:
    """Some whole `years` of the record as one period, with their last value joined to their first.

    They begin `start` years after t = 0, which is the start of `first_year`. So they keep their place in the seasons.
    """
    record = series.record
    assert record is not None
    shift = record.since - first_year
    rows = np.flatnonzero((record.middles + shift >= start) & (record.middles + shift < start + years))
    are_whole = len(rows) and np.allclose(
        [record.left[rows[0]] + shift, record.right[rows[-1]] + shift], [start, start + years], 0, _SAME_PLACE
    )
    if record.of_instants or not (are_whole or len(rows) >= _SEASONAL_ROWS * years):
        # Too few rows to stand for these years by themselves: the rows on either side have a say.
        return cut_as_period(series, first_year, start, years)
    nodes, values = (_nodes(record, series.interpolation)[rows] + shift) / years, record.values[rows]
    plain = Series(tuple(values.tolist()), series.unit, series.interpolation)
    slots = nodes * len(rows) - plain.offset
    first = round(slots[0])
    if np.abs(slots - first - np.arange(len(rows))).max() < _SAME_PLACE * len(rows) / years:
        return replace(plain, values=tuple(np.roll(values, first).tolist()))
    if len(rows) > 1 and nodes[0] + 1 - nodes[-1] < np.diff(nodes).min() / 2 and series.interpolation == "cubic":
        # A spline through two values that nearly coincide, as weeks 53 and 1 may, would swing wildly.
        nodes, values = nodes[:-1], values[:-1]
    nodes, values = np.append(nodes, nodes[0] + 1), np.append(values, values[0])
    return _uneven(plain, nodes, _coefficients(nodes, values, series.interpolation, periodic=True))
