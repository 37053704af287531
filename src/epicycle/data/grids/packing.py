"""From the numbers that a file stores to measurements, with NaN for those that are missing.

Fill values and valid ranges apply to the stored numbers, before any scale and offset (CF 2.5.1). xarray may or may
not have unpacked an array. Even if it has, it ignores valid ranges and default fills, and can overlook a
`missing_value` of another type than the data. So the stored numbers are worked out again, and judged here.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from epicycle.arrays import Array
from epicycle.data.grids.companions import attribute
from epicycle.errors import InputError, warn

_DEFAULT_FILLS = {"int16": -32767.0, "uint16": 65535.0, "int32": -2147483647.0, "uint32": 4294967295.0}
"""What NetCDF holds where nothing was written, unless `_FillValue` says otherwise. Bytes have no such value."""

_HUGE = 1e18
"""Beyond this lie the default fills of floats and of 64-bit integers, and CMIP's 1e20."""

_USUAL_MARKS = (-999, -999.9, -9999, -9999.9, -99999, -32767, -32768)
_RANGE_KEYS = ("valid_range", "valid_min", "valid_max")
_SINGLE_PRECISION = 2e-7


@dataclass(frozen=True)
class _Validity:
    """Marks for missing values, and the limits of the others."""

    marks: tuple[float, ...]
    low: float
    high: float

    def rejects(self, values: Array, slack: float, relative_slack: float) -> Array:
        def margin(number: float) -> float:
            return slack + relative_slack * abs(number)

        rejected = (values < self.low - margin(self.low)) | (values > self.high + margin(self.high))
        for mark in self.marks:
            rejected |= np.abs(values - mark) <= margin(mark)
        return rejected


@dataclass(frozen=True)
class Packing:
    scale: float
    offset: float
    unpacked: bool
    """Whether xarray has applied the scale and the offset."""
    whole: bool
    """Whether the stored numbers are integers."""
    wrap: float
    """What to add to a negative integer that stands for an unsigned one."""
    of_stored: _Validity
    of_measured: _Validity | None

    def measurements(self, values: Array) -> Array:
        given = values.astype(float)
        if self.wrap:
            given[given < 0] += self.wrap
        stored = measured = given
        if self.scale != 1 or self.offset != 0:
            if self.unpacked:
                stored = (given - self.offset) / self.scale
            else:
                measured = given * self.scale + self.offset
        # Integers match to half a step, and floats to the precision of the narrowest type they may have been in.
        step, relative = (0.499, 0.0) if self.whole else (0.0, _SINGLE_PRECISION)
        missing = self.of_stored.rejects(stored, step, relative)
        if self.of_measured is not None:
            missing |= self.of_measured.rejects(measured, step * abs(self.scale), _SINGLE_PRECISION)
        measured[missing] = np.nan
        _drop_usual_marks(measured)
        return measured


def _drop_usual_marks(values: Array) -> None:
    if (values < max(_USUAL_MARKS) + 0.05).any() and (marked := np.isin(np.round(values, 1), _USUAL_MARKS)).any():
        warn(f"a grid holds {values[marked][0]:g} without declaring it as its fill value. It is taken as missing")
        values[marked] = np.nan


def _numbers(given: Any, what: str) -> list[float]:
    """The numbers of an attribute, which some files give as text."""
    if given is None:
        return []
    if isinstance(given, str):
        given = [word.rstrip("fF") for word in given.strip("{}[]() ").replace(",", " ").split()]
    try:
        return [number for each in np.ravel(given) if math.isfinite(number := float(each))]
    except (TypeError, ValueError):
        raise InputError(f"{what} must be a number, not {given!r}") from None


def _is_float(given: Any) -> bool:
    return np.asarray(given).dtype.kind == "f"


def _stated(array: xr.DataArray, key: str) -> list[float]:
    return _numbers(attribute(array, key), f"the {key} of '{array.name}'")


def _valid_range(array: xr.DataArray) -> tuple[float, float]:
    both = _stated(array, "valid_range")
    low, high = both if len(both) == 2 else (-_HUGE, _HUGE)
    return max([low, *_stated(array, "valid_min")]), min([high, *_stated(array, "valid_max")])


def _range_is_of_measurements(array: xr.DataArray, reach: float) -> bool:
    """Against CF, some files of packed integers, such as NCEP's, give the range in floats that are unpacked.

    `reach` is the largest measurement that the integers can hold. A limit beyond it must be a stored number.
    """
    in_floats = any(_is_float(attribute(array, key)) for key in _RANGE_KEYS)
    return in_floats and all(abs(limit) <= reach or abs(limit) == _HUGE for limit in _valid_range(array))


def _range_is_in_short_integers(array: xr.DataArray) -> bool:
    types = [np.asarray(attribute(array, key)).dtype for key in _RANGE_KEYS]
    return any(each.kind in "iu" and each.itemsize < 8 for each in types)


def packing_of(array: xr.DataArray, name: str, missing: Sequence[str] = ()) -> Packing:
    """`missing` holds the user's own marks, which may be stored numbers or measurements."""
    if array.dtype.kind not in "biuf":
        raise InputError(f"'{name}' must hold numbers, not values of the type {array.dtype}")
    if any(len(set(_stated(array, key))) > 1 for key in ("scales", "offsets")):
        raise InputError(f"the bands of '{name}' have different scales or offsets. Give each band as a file of its own")
    stored_type = np.dtype(array.encoding.get("rasterio_dtype") or array.encoding.get("dtype") or array.dtype)
    [scale], [offset] = _stated(array, "scale_factor")[:1] or [1.0], _stated(array, "add_offset")[:1] or [0.0]
    whole = stored_type.kind in "iu"
    unsigned = stored_type.kind == "i" and str(attribute(array, "_Unsigned")).lower() == "true"
    wrap = 256.0**stored_type.itemsize if unsigned else 0.0

    def as_stored(number: float) -> float:
        return number + wrap if -wrap < number < 0 else number

    measured_marks = _numbers(list(missing), f"a mark for missing values of '{name}'")
    marks = measured_marks + _stated(array, "_FillValue") + _stated(array, "missing_value")
    if attribute(array, "_FillValue") is None and stored_type.name in _DEFAULT_FILLS:
        marks.append(_DEFAULT_FILLS[stored_type.name])
    marks = [as_stored(mark) for mark in marks if mark.is_integer() or not whole]
    low, high = _valid_range(array)
    unpacked = not {"scale_factor", "add_offset"} & set(array.attrs)
    # Arithmetic in xarray forgets how an array was stored, but may keep the attributes that applied to that.
    if array.dtype.kind == "f" and not array.encoding:
        if not unpacked and (scale != 1 or offset != 0):
            warn(f"'{name}' has a scale_factor or add_offset, which is applied. If that was done, remove the attribute")
        if unpacked and _range_is_in_short_integers(array):
            warn(f"the valid range of '{name}' is for integers that it no longer holds, so it is not applied")
            low, high = -_HUGE, _HUGE
    stored_range, measured_range = (as_stored(low), as_stored(high)), (-_HUGE, _HUGE)
    if whole and (scale != 1 or offset != 0):
        if _is_float(attribute(array, "missing_value")):
            measured_marks += [mark for mark in _stated(array, "missing_value") if mark != 0]
        if _range_is_of_measurements(array, reach=abs(offset) + abs(scale) * np.iinfo(stored_type).max):
            stored_range, measured_range = (-_HUGE, _HUGE), (low, high)
    judges_measurements = measured_marks or measured_range != (-_HUGE, _HUGE)
    return Packing(
        scale=scale,
        offset=offset,
        unpacked=unpacked,
        whole=whole,
        wrap=wrap if "_Unsigned" in array.attrs else 0.0,
        of_stored=_Validity(tuple(marks), *stored_range),
        of_measured=_Validity(tuple(measured_marks), *measured_range) if judges_measurements else None,
    )
