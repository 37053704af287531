"""Find a grid's axis of time, and read when each record was. `timeline` then gives each its slot of the year."""

from __future__ import annotations

import re
from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from epicycle.arrays import Array
from epicycle.data.grids import calendars, labels
from epicycle.data.grids.calendars import NO_LEAP, Moments
from epicycle.data.grids.companions import attribute, file_of
from epicycle.data.grids.places import as_text
from epicycle.errors import InputError, listing, warn

_MONTHS = ("month", "months", "mon", "month_number")
_NUMBERED = (*_MONTHS, "week", "weekofyear", "dayofyear", "day", "doy")
_NAMES = ("time", "t", "valid_time", "date", *_NUMBERED)
_TELLING = ("valid_time", "date", *_MONTHS)
"""Names that say more than a `time` beside them."""

_LAYERS = ("band", "bands", "layer", "z")
"""What a stack of rasters calls its third dimension."""

_YEAR_LENGTHS = (12, 52, 53, 365, 366)
_SECOND = 1 / 86400

_RESAMPLED = 1.5
"""An array whose records are this much further apart than its file's was averaged, and the bounds are not its own."""


@dataclass(frozen=True, eq=False)
class Stamps:
    """When the records of one array were."""

    moments: Moments
    """A moment within each record."""
    dated: bool = True
    """Whether the years are real, as they are not in a climatology."""
    lengths: Array | None = None
    """In days, if the file has bounds."""


def _is_dates(coordinate: xr.DataArray) -> bool:
    if coordinate.dtype == object and coordinate.size and coordinate.ndim <= 1:
        return hasattr(coordinate.values.flat[0], "timetuple")
    units = str(coordinate.attrs.get("units")).lower()
    return coordinate.dtype.kind == "M" or " since " in units or " as %y" in units


def _is_marked(coordinate: xr.DataArray) -> bool:
    return coordinate.attrs.get("axis") == "T" or coordinate.attrs.get("standard_name") == "time"


def _candidates(array: xr.DataArray) -> list[xr.DataArray]:
    """The coordinates that may be the time, the likeliest first. One may be a scalar, or lie along a bare dimension."""
    coordinates = [array[key] for key in dict.fromkeys([*array.dims, *array.coords]) if array[key].ndim <= 1]

    def likelihood(each: xr.DataArray) -> tuple[bool, ...]:
        # A forecast's `time` is when it was made, and its `valid_time` what it is for.
        return each.size > 1, _is_dates(each), each.name in _TELLING, each.name in array.coords, _is_marked(each)

    def is_named_as_time(each: xr.DataArray) -> bool:
        beside_an_axis = each.ndim and each.name not in array.dims
        return str(each.name).lower() in (("time", *_TELLING) if beside_an_axis else _NAMES)

    found = [each for each in coordinates if _is_dates(each) or _is_marked(each) or is_named_as_time(each)]
    stacks = [
        array[dim]
        for dim in array.dims
        if str(dim).lower() in _LAYERS and array.sizes[dim] > 1 and "positive" not in array[dim].attrs
    ]
    return sorted(found, key=likelihood, reverse=True) + stacks


def is_one_undated_record(array: xr.DataArray) -> bool:
    return all(each.size == 1 and not _is_dates(each) and each.name not in _MONTHS for each in _candidates(array))


def time_of(array: xr.DataArray, chosen: str | None, name: str) -> xr.DataArray:
    """The coordinate of time. `chosen` is the user's name for it."""
    if chosen is not None:
        if chosen not in [*array.dims, *array.coords] or array[chosen].ndim > 1:
            raise InputError(f"'{name}' has no axis '{chosen}'. Its dimensions are: {listing(array.dims)}")
        return array[chosen]
    found = _candidates(array)
    if not found and "band" in array.dims:
        raise InputError(f"'{name}' has one band, so less than a year of data. Give 12 bands, or 12 files as in *.tif")
    if not found:
        raise InputError(
            f"'{name}' has no axis of time, so less than a year of data. Its dimensions are: {listing(array.dims)}. "
            "If one of them is the time, name it with ';time=NAME'"
        )
    return max(found, key=lambda each: each.size > 1)


def stamps_of(array: xr.DataArray, time: xr.DataArray, name: str) -> Stamps:
    values = np.atleast_1d(time.values)
    if not len(values) or time.isnull().any():
        raise InputError(f"'{name}' has records without a time, or no records")
    try:
        if _is_dates(time) or attribute(time, "bounds"):
            moments = _dates(time.variable)
            if moments is not None:
                return _with_bounds(moments, array, time, name)
        if values.dtype.kind in "SUOT":
            return _from_text(as_text(values), name)
        band_names = array.attrs.get("long_name")
        if isinstance(band_names, tuple | list) and len(band_names) == len(values) and labels.times_in(band_names):
            return _from_text(np.array(band_names), name)
        return _from_numbers(values, time, name)
    except (ValueError, OverflowError, TypeError) as error:
        if isinstance(error, InputError):
            raise
        units = attribute(time, "units")
        raise InputError(f"the times of '{name}', in '{units}', cannot be read: {str(error)[:200]}") from None


def _calendar(time: xr.DataArray | xr.Variable) -> str:
    return str(attribute(time, "calendar") or "standard")


def _dates(time: xr.Variable) -> Moments | None:
    """The moments of a variable that is decoded, or whose units say how to decode it."""
    values, units = np.atleast_1d(time.values), str(time.attrs.get("units"))
    if values.dtype.kind in "MO":
        return calendars.from_decoded(values)
    values = values * float(time.attrs.get("scale_factor", 1)) + float(time.attrs.get("add_offset", 0))
    if " since " in units.lower():
        return calendars.from_counts(values, units, _calendar(time))
    # CDO writes "day as %Y%m%d.%f" or "month as %Y%m.%f".
    if " as %Y%m%d" in units:
        return calendars.from_year_month_day(values, _calendar(time))
    return calendars.from_digits(values, _calendar(time)) if " as %Y%m" in units else None


def _stored_bounds(array: xr.DataArray, time: xr.DataArray, key: Hashable) -> tuple[Array, Array, Array] | None:
    """The stamps, starts and ends in the array's file."""
    dataset = file_of(array, time)
    if dataset is None:
        return None
    with dataset:
        if key not in dataset.variables or time.name not in dataset.variables:
            return None
        stored, bounds = dataset.variables[time.name], dataset.variables[key]
        # Bounds inherit the units and the calendar (CF 7.1), though NOAA's have units of their own.
        attrs = {"units": stored.attrs.get("units"), "calendar": _calendar(stored)}
        if " since " in str(bounds.attrs.get("units")):
            attrs["units"] = bounds.attrs["units"]
        if bounds.size != 2 * stored.size:
            return None
        pairs = np.sort(bounds.transpose(*stored.dims, ...).values.reshape(-1, 2))
        found = [_dates(stored), *(_dates(xr.Variable("record", edge, attrs)) for edge in pairs.T)]
    stamps, starts, ends = found
    return None if stamps is None or starts is None or ends is None else (stamps.days, starts.days, ends.days)


def _spacing(days: Array) -> float:
    return float(np.median(np.diff(np.sort(days))))


def _may_be_ends(moments: Moments) -> bool:
    """Whether the stamps stand between days or months, and the first is not the start of a year."""
    dates = moments.dates()
    if len(moments.days) < 2 or (moments.days % 1).any() or dates.day_of_year[0] == 0:
        return False
    return bool((dates.day == 0).all()) or _spacing(moments.days) == 1


def _with_bounds(moments: Moments, array: xr.DataArray, time: xr.DataArray, name: str) -> Stamps:
    """Bounds say more than stamps, which may stand at the very end of their records."""
    key = attribute(time, "climatology") or attribute(time, "bounds")
    if key is None:
        return Stamps(moments)
    dated = attribute(time, "climatology") is None
    stored = _stored_bounds(array, time, key)
    if stored is None:
        if dated and _may_be_ends(moments):
            warn(
                f"the bounds '{key}' of the times of '{name}' are not at hand, so each record is taken to begin at "
                "its time. If it ends there, the seasons are a day or a month late"
            )
        return Stamps(moments, dated)
    stamps, starts, ends = stored
    if len(stamps) > 1 and len(moments.days) > 1 and _spacing(moments.days) > _RESAMPLED * _spacing(stamps):
        return Stamps(moments, dated)
    order = np.argsort(stamps)
    rows = order[np.minimum(np.searchsorted(stamps[order], moments.days - _SECOND), len(order) - 1)]
    if (np.abs(stamps[rows] - moments.days) <= _SECOND).all():
        return _within(Moments(starts[rows], moments.calendar), ends[rows], moments, dated)
    # The array joins several files, of which it remembers the first. Its stamps stand where that one's do.
    covered = np.isin(np.round(stamps, 4), np.round(moments.days, 4)).any()
    if covered and np.allclose(stamps, ends, rtol=0, atol=_SECOND) and 0 < (ends - starts).min() < 365:
        return Stamps(replace(moments, days=moments.days - (ends - starts).min() / 2), dated)
    return Stamps(moments, dated)


def _within(starts: Moments, ends: Array, stamps: Moments, dated: bool) -> Stamps:
    """The middles of records with these bounds."""
    lengths = ends - starts.days
    if not np.isfinite(lengths).all() or lengths.max() > 365 * 10_000:
        # The bounds were never filled in.
        return Stamps(stamps, dated)
    if lengths.max() > 366 or not dated:
        return _within_a_climatology(starts, ends) or Stamps(stamps, dated=False)
    gap = float(np.median(np.sort(starts.days)[1:] - np.sort(ends)[:-1])) if len(ends) > 1 else 0.0
    if 0 < gap <= 1 and gap < lengths.min():
        # CDO may bound January by its first and last step, 1 and 31 January, though it lasts 31 days.
        lengths = lengths + gap
    middles = replace(starts, days=starts.days + lengths / 2)
    return Stamps(middles, lengths=lengths if lengths.min() > 0 else None)


def _within_a_climatology(starts: Moments, ends: Array) -> Stamps | None:
    """January's bounds run from the first January to the last (CF 7.4). CDO writes such bounds as plain `bounds`."""

    def day_of_year(moments: Moments) -> Array:
        dates = moments.dates()
        return calendars.from_months(12 * calendars.EPOCH_YEAR + dates.month).days + dates.day

    first, last = day_of_year(starts), day_of_year(replace(starts, days=ends))
    if len(np.unique(first)) < len(first):
        return None
    middles = first + (last - first) % 365 / 2
    return Stamps(Moments(middles % 365, NO_LEAP), dated=False)


def _from_text(names: Array, name: str) -> Stamps:
    if all(re.match(r"\d{4}-\d\d-\d\d[T ]\d\d", each) for each in names):
        return Stamps(calendars.from_decoded(np.char.rstrip(names, "Z").astype("datetime64[s]")))
    kind, numbers = labels.times_in(names.tolist()) or (None, [])
    if kind == "month":
        return _months(np.array(numbers) - 1)
    if kind is None or (moments := calendars.from_digits(np.array(numbers), "standard")) is None:
        raise InputError(f"the times of '{name}' are not dates or months: {listing(names, 4)}")
    return Stamps(moments)


def _months(months: Array) -> Stamps:
    """For months that count from 0."""
    return Stamps(calendars.from_months(12 * calendars.EPOCH_YEAR + months + 0.5), dated=False)


def _from_numbers(values: Array, time: xr.DataArray, name: str) -> Stamps:
    """Times that have no units of time: dates written as numbers, decimal years, or the steps of one year."""
    if values.dtype.kind == "m":
        values = values / np.timedelta64(1, "D")
    values, called = values.astype(float), str(time.name).lower()
    if moments := calendars.from_digits(values, _calendar(time)):
        return Stamps(moments)
    if len(values) > 1 and values.min() > 1000 and values.max() < 3000 and _spacing(values) < 0.3:
        return Stamps(_decimal_years(values))
    if called in _MONTHS and time.name in time.coords and np.isin(values, np.arange(1, 13)).all():
        return _months(values - 1)
    count, ranks = len(values), np.argsort(np.argsort(values))
    step = np.ptp(values) / max(count - 1, 1)
    # Steps 1 to 12 are a year from its start, and so are the days 15, 45 and so on. Steps 7 to 18 are not.
    from_the_start = 0 <= values.min() <= 1.05 * step and np.allclose(np.diff(np.sort(values)), step, rtol=0.15)
    if count not in _YEAR_LENGTHS or not from_the_start:
        raise InputError(
            f"'{name}' has {count} times without dates, with '{time.name}' from {values.min():g} to {values.max():g}. "
            "A year is 12, 52 or 365 of them, numbered from its start. Or give them units such as 'days since 2001-1-1'"
        )
    if called not in _NUMBERED:
        warn(f"'{name}' has no dates, so its {count} steps of '{time.name}' are taken to run from January to December")
    if count == 12:
        return _months(ranks)
    if count == 366:
        return Stamps(Moments(ranks.astype(float), "all_leap"), dated=False)
    days = ranks if count == 365 else 7 * ranks
    return Stamps(Moments(days.astype(float), NO_LEAP), dated=False)


def _decimal_years(years: Array) -> Moments:
    is_monthly = abs(12 * _spacing(years) - 1) < 0.1
    if is_monthly:
        # Rounding can put a month's start, such as 2001.08, a little before its twelfth of the year.
        return calendars.from_months(np.floor(12 * years + 0.1) + 0.5)
    return Moments(np.round(365 * (years - calendars.EPOCH_YEAR), 1), NO_LEAP)
