"""Give a model's series its data, in the series' own unit."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from epicycle.data.units import check_plausible, convert
from epicycle.errors import InputError
from epicycle.model.calendar import Calendar
from epicycle.model.series import MOST_VALUES, Series


def supplied(name: str, series: Series, data: Any, calendar: Calendar) -> Series:
    """`series` with the values of `data`: equal slots as they are, or dated records as a mean year."""
    values, unit, from_table = data, None, False
    if not isinstance(data, list | tuple | np.ndarray):
        from epicycle.data.mean_year import as_mean_year

        year = as_mean_year(data)
        values, unit, from_table = year.values, year.unit, year.records is not None
        if year.dated:
            require_year(name, calendar)
    try:
        slots = np.array(values, dtype=float)
    except (TypeError, ValueError, OverflowError):
        slots = np.array([np.nan])
    if slots.ndim != 1 or not len(slots) or not np.isfinite(slots).all():
        raise InputError(f"series '{name}' needs a flat list of finite numbers")
    if len(slots) > MOST_VALUES:
        raise InputError(f"series '{name}' has {len(slots):,} values, over the limit of {MOST_VALUES:,}")
    if from_table and unit is None:
        check_plausible(slots.max(), series.unit, f"series '{name}'")
    slots = convert(slots, unit, series.unit, f"series '{name}'")
    return replace(series, values=tuple(slots.tolist()), unit=series.unit or unit)


def require_year(name: str, calendar: Calendar) -> None:
    if calendar.unit is not None and not calendar.annual:
        raise InputError(
            f"the data of series '{name}' fold into one year, but the model's period is "
            f"{calendar.period:g} {calendar.unit}s. Give the series as values for one period"
        )
