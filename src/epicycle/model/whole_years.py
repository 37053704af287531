"""Whole years of a model's records as one period, which is what the threshold analyses need.

The model that comes back is periodic like any other, so no solver knows of records. Its period is N times the file's,
and in its expressions `period` is divided by N, so that seasons, windows and pulses still come every year.
"""

from __future__ import annotations

import logging
import math
from dataclasses import replace
from functools import lru_cache
from typing import TypeVar

from epicycle.errors import InputError, option_name, warn, wrong_type
from epicycle.expressions.series import Series
from epicycle.expressions.unfolding import as_period, cut_as_period
from epicycle.model.any_model import AnyModel, Stretch
from epicycle.model.calendar import Calendar
from epicycle.model.frame import Frame
from epicycle.model.records import whole_years, year_of_time_zero

SomeModel = TypeVar("SomeModel", bound=AnyModel)

MOST_YEARS = 500
"""Of a period that reaches from a record to some dates outside it."""

_ROUNDING = 1e-9
"""Of a period."""

_log = logging.getLogger("epicycle.tables")


def share_of_year(year_starts: object) -> float:
    """How far into the calendar year a day such as "07-01" is. None stands for 1 January."""
    if year_starts is None:
        return 0.0
    if not isinstance(year_starts, str):
        raise wrong_type(option_name("year_starts"), 'a month and day, such as "07-01"', year_starts)
    from epicycle.data.time.dates import single_date

    try:
        has_year = single_date(year_starts)[1]
    except InputError:
        has_year = True
    if has_year:
        raise InputError(f"{option_name('year_starts')} takes a month and day, such as 07-01, not '{year_starts}'")
    return Calendar("year", 1.0).time(year_starts)


def years_of(model: AnyModel, year_starts: float = 0.0) -> range:
    """The whole years of the model's records. Refused if there is none."""
    years = whole_years(list(model.records.values()), year_starts)
    if not years:
        extents = {record.extent: name for name, record in reversed(model.records.items())}
        spans = ", and ".join(f"series '{name}' runs from {extent}" for extent, name in reversed(extents.items()))
        day = Calendar("year", 1.0).day(year_starts)
        raise InputError(
            f"this needs a whole year from {day} in the record, but {spans}. "
            f"For r0 and map, a year may begin on another day, as with {option_name('year_starts', '07-01')}"
        )
    return years


@lru_cache(maxsize=32)
def _lengthened(structure: Frame, laps: int) -> Frame:
    """The same one each time, since what is derived from a structure is cached by its identity."""
    return structure.lengthened(laps)


@lru_cache(maxsize=8)
def _over(series: tuple[Series, ...], first_year: int, start: float, years: int, laps: int) -> tuple[Series, ...]:
    """Cached, as a search asks for the same years at every step. So the line that names them is logged once."""
    _log.info(f"Took {years_in_words(first_year, start, years)} of the record as one period")
    return tuple(
        as_period(each, first_year, start, years) if each.actual and each.record else each.repeated(laps)
        for each in series
    )


def years_in_words(first_year: int, start: float, years: int) -> str:
    first_year, start = first_year + math.floor(start), start % 1
    if start:
        return f"the {years} whole year{'s' * (years > 1)} from {Calendar('year', 1.0).day(start)} {first_year}"
    return f"the {years} years {first_year} to {first_year + years - 1}" if years > 1 else f"the year {first_year}"


def _stretched(model: SomeModel, series: tuple[Series, ...], stretch: Stretch) -> SomeModel:
    return replace(model, structure=_lengthened(model.structure, stretch.laps), series_data=series, stretch=stretch)


def over_whole_years(model: SomeModel, year_starts: float = 0.0) -> SomeModel:
    """`model` with its records' whole years as one period. One without records is as it is.

    A series that only observations use does not count.
    """
    model = model.without_observed_series()
    if not model.records:
        return model
    years = years_of(model, year_starts)
    first_year = year_of_time_zero(list(model.records.values()), model.calendar.years or 1, years.start)
    return over_years(model, years, year_starts, first_year)


def over_years(model: SomeModel, years: range, year_starts: float, first_year: int) -> SomeModel:
    """With t = 0 in `first_year`. The last `years` are left out unless they fill a period of the file."""
    each = model.calendar.years
    if not each:
        raise InputError("actual years need a model with a time_unit, whose period is one or more whole years")
    laps = len(years) // each
    if not laps:
        raise InputError(f"the model's period is {each} years, but its record has only {len(years)} whole")
    stretch = Stretch(first_year, years.start - first_year + year_starts, laps * each, laps)
    return _stretched(model, _over(model.series_data, *stretch), stretch)


def over_span(model: SomeModel, since: float, until: float) -> SomeModel:
    """`model` as its runs see it in the periods that cover the times from `since` to `until`, and then again.

    Its times stay what they are, but for whole multiples of the new period.
    """
    first_year, each = model.calendar.first_year, model.calendar.years
    assert first_year is not None
    start = math.floor(since / model.period + _ROUNDING)
    laps = max(math.ceil(until / model.period - _ROUNDING) - start, 1)
    if laps * each > MOST_YEARS:
        raise InputError(f"the record and the dates span {laps * each:,} years, over the limit of {MOST_YEARS}")
    series = tuple(
        cut_as_period(own, first_year, start * each, laps * each) if own.actual and own.record else own.repeated(laps)
        for own in model.series_data
    )
    return _stretched(model, series, Stretch(first_year, start * each, laps * each, laps))


def whole_span(model: AnyModel) -> tuple[float, float]:
    """The times at which the whole years of the records begin and end. Only whole periods count."""
    years, calendar = years_of(model), model.calendar
    first, last = ((year - (calendar.first_year or 0)) / calendar.years for year in (years.start, years.stop))
    return math.ceil(first) * model.period, math.floor(last) * model.period


def _span_in_words(model: AnyModel) -> str:
    first, last = (round(time / model.calendar.year) for time in whole_span(model))
    return years_in_words((model.calendar.first_year or 0) + first, 0.0, last - first)


def require_in_whole_years(model: AnyModel, first: float, last: float, analysis: str) -> None:
    """Refuse the times from `first` to `last` for an `analysis` that takes the records' whole years as one period."""
    if not model.records:
        return
    start, end = whole_span(model)
    if not start <= first <= last < end:
        raise InputError(
            f"{analysis} takes the whole years of series '{next(iter(model.records))}' as one period. Those are "
            f"{_span_in_words(model)}, and {model.calendar.describe(first if first < start else last)} is outside them"
        )


def repeating_from(model: SomeModel, first: float, last: float, analysis: str) -> SomeModel:
    """For an `analysis` that begins between the times `first` and `last`, and has no end: the whole years repeat."""
    if not model.records:
        return model
    require_in_whole_years(model, first, last, analysis)
    warn(f"{analysis} has no end, so where the record stops it takes {_span_in_words(model)} again")
    return over_span(model, *whole_span(model))


def in_mean_year(model: SomeModel) -> SomeModel:
    """`model` with its records folded. One that makes no mean year becomes its mean."""
    years = model.calendar.years

    def folded(series: Series) -> Series:
        values = series.mean_year * years or (math.fsum(series.values) / len(series.values),)
        return Series(values, series.unit, series.interpolation)

    series = tuple(folded(each) if each.actual and each.record else each for each in model.series_data)
    return replace(model, series_data=series)


def in_one_year(model: SomeModel, year: int, year_starts: float) -> SomeModel:
    """`model` as if one `year` of its records came again and again."""

    def repeated(series: Series) -> Series:
        return as_period(series, year, year_starts, 1).repeated(model.calendar.years)

    series = tuple(repeated(each) if each.actual and each.record else each.repeated(1) for each in model.series_data)
    return replace(model, series_data=series)
