"""A model's dated series in its own time: a mean year in each year of the period, or a record on the calendar."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

from epicycle.data.time.years import SHORT_OF_A_YEAR
from epicycle.errors import InputError, by_interface
from epicycle.expressions.record import Record
from epicycle.expressions.series import Series, UnevenSeries
from epicycle.expressions.unfolding import on_timeline
from epicycle.model.calendar import Calendar

if TYPE_CHECKING:
    from epicycle.model.any_model import AnyModel

_ROUNDING = 1e-9
"""In years."""


def actual_years_option() -> str:
    return by_interface(python="model.with_actual_years()", command="--actual-years")


def whole_years(records: Sequence[Record], year_starts: float = 0.0) -> range:
    """The years that all `records` cover, each of which begins `year_starts` of a year after 1 January."""
    first = max(each.since + each.left[0] for each in records) - year_starts
    last = min(each.since + each.right[-1] for each in records) - year_starts
    return range(math.ceil(first - SHORT_OF_A_YEAR), math.floor(last + SHORT_OF_A_YEAR))


def first_year_of(series: Sequence[Series]) -> int | None:
    """The year that begins at t = 0, if some series lie on the calendar."""
    return next((each.first_year for each in series if isinstance(each, UnevenSeries) and each.first_year), None)


def year_of_time_zero(records: Sequence[Record], years_in_period: int, latest: int | None = None) -> int:
    """The records' first whole year, or else the last up to `latest` that is whole periods away from it.

    So what comes every second year has the same years in every analysis.
    """
    first = whole_years(records).start
    if first >= min(each.since + each.right[-1] for each in records):
        first -= 1
    return first if latest is None else latest - (latest - first) % years_in_period


def laid_out(series: Sequence[Series], calendar: Calendar, first_year: int | None = None) -> tuple[Series, ...]:
    """`series` for the period of `calendar`. Records have t = 0 in `first_year`, or as shortly before as they can."""
    years = calendar.years or 1
    records = [each.record for each in series if each.actual and each.record]
    if records:
        first_year = year_of_time_zero(records, years, first_year)
    done: dict[int, Series] = {}
    for each in series:
        if id(each) in done:
            continue
        if first_year is not None and each.actual and each.record:
            placed = isinstance(each, UnevenSeries) and (each.first_year, each.years_in_period) == (first_year, years)
            done[id(each)] = each if placed else on_timeline(each, first_year, years)
        elif each.mean_year and len(each.values) != years * len(each.mean_year):
            done[id(each)] = replace(each, values=each.mean_year * years)
        else:
            done[id(each)] = each
    return tuple(done[id(each)] for each in series)


def _span(record: Record, calendar: Calendar) -> tuple[float, float]:
    """The times of its start and its end. Twelfths of a year are not quite months, so the wider of the two holds."""
    shift = record.since - (calendar.first_year or 0)
    by_dates = calendar.from_dates(record.starts[:1])[0], calendar.from_dates(record.ends[-1:])[0]
    start, end = ((place + shift) * calendar.year for place in (record.left[0], record.right[-1]))
    return float(min(by_dates[0], start)), float(max(by_dates[1], end))


def _binding(model: AnyModel) -> dict[str, Record]:
    """The records that a run must keep within."""
    pairs = zip(model.structure.series, model.series_data, strict=True)
    return {name: model.records[name] for name, each in pairs if name in model.records and not each.beyond}


def recorded_span(model: AnyModel) -> tuple[float, float]:
    """The first and last time that a run may reach."""
    spans = [(-math.inf, math.inf), *(_span(record, model.calendar) for record in _binding(model).values())]
    return max(start for start, _ in spans), min(end for _, end in spans)


def require_recorded(model: AnyModel, start: float, end: float, what: str = "the run") -> None:
    """Refuse the times from `start` to `end` if they leave a record that has nothing beyond it."""
    calendar = model.calendar
    for name, record in _binding(model).items():
        first, last = _span(record, calendar)
        slack = _ROUNDING * calendar.year
        if start < first - slack or end > last + slack:
            reaches = f"starts at {calendar.describe(start)}"
            if first - slack <= start <= last:
                reaches = f"goes on to {calendar.describe(end)}"
            raise InputError(
                f"{what} {reaches}, outside the record of series '{name}', which runs from {record.extent}. "
                'Keep within those dates, or give the series beyond = "mean" to use its mean year outside them'
            )


def refuse_records(model: AnyModel, analysis: str) -> None:
    """For an analysis of what happens when the same year comes again and again."""
    if model.records:
        name = next(iter(model.records))
        flag = by_interface(python="", command=" and --actual-years")
        raise InputError(
            f"{analysis} needs a year that repeats, but series '{name}' follows its actual years. Leave out "
            f'years = "actual"{flag} to use the mean year, or use simulate to run through the record'
        )
