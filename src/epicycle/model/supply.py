"""Give a model's series its data, in the series' own unit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from epicycle.data.units import check_plausible, convert, same_unit
from epicycle.errors import InputError, warn
from epicycle.expressions.series import MOST_VALUES, Series
from epicycle.model.calendar import YEAR, Calendar

if TYPE_CHECKING:
    from epicycle.data.tables.records import Records

_DEPTHS = ("mm", "0.1 mm", "cm", "m", "inch")
_SAME_LENGTH = 0.015
"""A table this close to the period in length is one period, as 52 weeks or 366 days are one year."""


def supplied(name: str, series: Series, data: Any, calendar: Calendar) -> Series:
    """`series` with the values of `data`: equal slots as they are, or dated records as a mean year."""
    values, unit, days, records = data, None, None, None
    years: tuple[int, ...] = ()
    if not isinstance(data, list | tuple | np.ndarray):
        from epicycle.data.tables.mean_year import as_mean_year

        year = as_mean_year(data)
        values, unit, days, records = year.values, year.unit, year._days, year.records
        if records is not None:
            _tell(name, records, series.unit)
        if year.dated:
            require_year(name, calendar)
            if year.records is not None and year.records.has_year:
                years = tuple(year.years or ())
        elif year.records is not None:
            _warn_if_stretched(name, year.records, calendar)
    try:
        slots = np.array(values, dtype=float)
    except (TypeError, ValueError, OverflowError):
        slots = np.array([np.nan])
    if slots.ndim != 1 or not len(slots) or not np.isfinite(slots).all():
        raise InputError(f"series '{name}' needs a flat list of finite numbers")
    if len(slots) > MOST_VALUES:
        raise InputError(f"series '{name}' has {len(slots):,} values, over the limit of {MOST_VALUES:,}")
    if records is not None and unit is None:
        check_plausible(slots.max(), series.unit, f"series '{name}'")
    if days is None and calendar.unit is not None:
        days = calendar.period / YEAR[calendar.unit] * YEAR["day"] / len(slots)
    slots = convert(slots, unit, series.unit, f"series '{name}'", days)
    return replace(series, values=tuple(slots.tolist()), unit=series.unit or unit, years=years)


def _tell(name: str, records: Records, target: str | None) -> None:
    """Say what was taken, and warn of totals whose rows may be longer than they seem."""
    from epicycle.data.tables import account
    from epicycle.data.time import intervals

    account.log.info(account.of_series(records, target))
    if records.starts is None or records.ends is None or not records.by_spacing or not target:
        return
    is_total = records.unit in _DEPTHS and not same_unit(records.unit, target)
    if is_total and (stretches := intervals.sparse_stretches(records.starts, records.ends)):
        warn(
            f"{records.origin}, row {records.rows[stretches[0][0]]}: the spacing changes, but the totals of series "
            f"'{name}' are all taken to be for the shorter time. If they are not, give each row a start and an end"
        )


def _warn_if_stretched(name: str, records: Records, calendar: Calendar) -> None:
    """Undated rows are the slots of one period, whatever their times. Say so where the times say otherwise."""
    from epicycle.data.tables.mean_year import counts_a_year

    times, period = np.asarray(records.times), calendar.period
    if len(times) < 2 or (counts_a_year(records) and (calendar.annual or calendar.unit is None)):
        return
    step = (times[-1] - times[0]) / (len(times) - 1)
    table = f"series '{name}' has no dates, and its {len(times):,} rows run from {times[0]:g} to {times[-1]:g}"
    # A row's time may be the start, the middle or the end of its slot.
    late = (times[0] + _SAME_LENGTH * step) % period > (1 + 2 * _SAME_LENGTH) * step
    if abs(step * len(times) / period - 1) > _SAME_LENGTH:
        how = "stretched over" if step * len(times) < period else "squeezed into"
        warn(
            f"{table}. They are {how} the period of {period:g}, so that each lasts {period / len(times):.4g} "
            f"and not {step:.4g}. If that is not meant, give rows for one whole period, or change 'period'"
        )
    elif late:
        warn(f"{table}. They are moved so that the first is at the start of the period, t = 0")


def warn_of_mean_year(names: Sequence[str], series: Sequence[Series], calendar: Calendar) -> None:
    """One who gives full dates may expect the weather of those dates, and gets that of the mean year."""
    if calendar.first_year is None:
        return
    for name, each in zip(names, series, strict=True):
        if each.years:
            first, last = min(each.years), max(each.years)
            span = str(first) if first == last else f"{first} to {last}"
            warn(
                f"series '{name}' is the mean year of its records ({span}). "
                "Every year gets those same values, and not the ones recorded on its own dates"
            )


def require_year(name: str, calendar: Calendar) -> None:
    if calendar.unit is not None and not calendar.annual:
        raise InputError(
            f"the data of series '{name}' fold into one year, but the model's period is "
            f"{calendar.period:g} {calendar.unit}s. Give the series as values for one period"
        )
