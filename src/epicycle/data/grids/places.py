"""Where the cells of a grid are: its dimensions of place, and the coordinates that a map of it keeps."""

from __future__ import annotations

import re
from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr

from epicycle.errors import InputError, listing

_ROLES = {
    "lat": re.compile(r"(nav_|x)?lat(itude)?|degrees?_?n(orth)?"),
    "lon": re.compile(r"(nav_|x)?lon(g|gitude)?|degrees?_?e(ast)?"),
}
"""The usual names, and the units of CF 4.1 and 4.2."""

_AXES = {
    "Y": {"y", "rlat", "grid_latitude", "projection_y_coordinate", "northing"},
    "X": {"x", "rlon", "grid_longitude", "projection_x_coordinate", "easting"},
}
_NOT_PLACES = {
    *("level", "lev", "plev", "depth", "height", "pressure_level"),
    *("member", "member_id", "number", "realization", "band", "time", "month", "year", "step"),
}
_PRESSURES = ("Pa", "hPa", "mbar", "millibar", "millibars")
"""Such units alone make a coordinate vertical (CF 4.3)."""


def _marks(coordinate: xr.DataArray, *keys: str) -> set[str]:
    return {str(mark).lower() for mark in (coordinate.name, *(coordinate.attrs.get(key) for key in keys))}


def role(coordinate: xr.DataArray) -> str | None:
    """Which of "lat" and "lon", if the coordinate is a true latitude or longitude."""
    if str(coordinate.attrs.get("standard_name")).startswith(("grid_l", "projection_")):
        return None
    marks = _marks(coordinate, "standard_name", "units")
    return next((key for key, pattern in _ROLES.items() if any(map(pattern.fullmatch, marks))), None)


def axis(coordinate: xr.DataArray) -> str | None:
    """Which of "X" and "Y", if the coordinate runs across or up a map of any projection."""
    if found := role(coordinate):
        return "Y" if found == "lat" else "X"
    marks = _marks(coordinate, "standard_name", "axis")
    return next((key for key, names in _AXES.items() if marks & names), None)


def is_label(coordinate: xr.DataArray) -> bool:
    """Whether it holds names, as of stations (CF 6.1)."""
    return coordinate.ndim == 1 and coordinate.dtype.kind in "SUOT"


def is_identifier(coordinate: xr.DataArray) -> bool:
    """Whether it tells places apart, by name or by a station's number (CF 9.5)."""
    numbers = re.fullmatch(r"(station|stn|site|location|wmo)?_?(id|number|code)", str(coordinate.name).lower())
    return is_label(coordinate) or (coordinate.ndim == 1 and bool(numbers or "cf_role" in coordinate.attrs))


def as_text(values: np.ndarray) -> np.ndarray:
    """Labels as strings, without the padding that arrays of characters have."""
    words = [each.decode(errors="replace") if isinstance(each, bytes) else str(each) for each in values.flat]
    return np.array([word.strip("\0 ") for word in words]).reshape(values.shape)


def picked(array: xr.DataArray, where: Mapping[str, str], name: str) -> xr.DataArray:
    """The array at one value of each coordinate in `where`."""
    for key, wanted in where.items():
        choices = [str(each) for each in dict.fromkeys([*array.dims, *array.coords]) if array[each].ndim == 1]
        if key not in choices:
            raise InputError(f"'{name}' has no coordinate '{key}' to pick from. It has: {listing(choices)}")
        values = array[key].values
        matches = as_text(values) == wanted
        if values.dtype.kind in "iuf" and re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", wanted):
            matches = np.isclose(values, float(wanted), rtol=1e-6, atol=0)
        if not matches.any():
            raise InputError(f"'{name}' has no {key} of {wanted}. It has: {listing(dict.fromkeys(as_text(values)))}")
        array = array.isel({array[key].dims[0]: np.flatnonzero(matches)})
    return array


def only_places(array: xr.DataArray, beside: Collection[Hashable], name: str) -> xr.DataArray:
    """The array with one or two dimensions of place, beside those given. Others must have one value."""
    dims = [dim for dim in array.dims if dim not in beside]
    others = [dim for dim in dims if str(dim).lower() in _NOT_PLACES or _is_vertical_or_time(array[dim])]
    unmarked = [dim for dim in dims if not axis(array[dim])] if len(dims) > 2 else []
    spare = [dim for dim in dims if array.sizes[dim] == 1 and dim in others]
    if len(dims) - len(spare) > 2:
        spare = [dim for dim in dims if array.sizes[dim] == 1 and dim in others + unmarked]
    dims = [dim for dim in dims if dim not in spare]
    extra = [dim for dim in dims if dim in others]
    if extra or len(dims) > 2:
        extra = extra or [dim for dim in dims if dim in unmarked] or dims
        raise InputError(
            f"'{name}' has the extra dimension {listing(extra)}, beside {'time and ' if beside else ''}place. "
            f"Pick one value of it, with ';where={extra[0]}={array[extra[0]].values[0]}' or in Python with .sel()"
        )
    if not dims:
        raise InputError(f"'{name}' is one series, not a grid. Use the command r0")
    return array.isel(dict.fromkeys(spare, 0))


def _is_vertical_or_time(coordinate: xr.DataArray) -> bool:
    marked = coordinate.attrs.get("axis") in ("Z", "T") or "positive" in coordinate.attrs
    marked = marked or coordinate.attrs.get("units") in _PRESSURES
    return marked or coordinate.dtype.kind == "M" or " since " in str(coordinate.attrs.get("units"))


@dataclass(frozen=True, eq=False)
class Cells:
    """The cells of a grid, without their values."""

    sizes: Mapping[Hashable, int]
    coords: xr.Dataset
    grid_mapping: str | None
    """The attribute that names the projection (CF 5.6)."""

    @property
    def dims(self) -> tuple[Hashable, ...]:
        return tuple(self.sizes)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.sizes.values())

    @property
    def count(self) -> int:
        return int(np.prod(self.shape))

    @property
    def projections(self) -> list[str]:
        """The names of the variables that hold them."""
        text = self.grid_mapping or ""
        return re.findall(r"(\S+):", text) or text.split()


def cells_of(array: xr.DataArray, dims: Collection[Hashable], dropped: Collection[Hashable]) -> Cells:
    """The cells along `dims`, with every coordinate of theirs but those that are `dropped`."""
    kept = {
        key: each.variable.to_base_variable().copy(deep=False)
        for key, each in array.coords.items()
        if set(each.dims) <= set(dims) and key not in dropped
    }
    for each in kept.values():
        each.attrs = {key: value for key, value in each.attrs.items() if key not in ("bounds", "climatology")}
        each.encoding = {}
    decoded = xr.decode_cf(xr.Dataset(coords=kept), decode_times=False, decode_timedelta=False).load().drop_encoding()
    mapping = array.attrs.get("grid_mapping", array.encoding.get("grid_mapping"))
    if mapping is None:
        mapping = next((key for key, each in kept.items() if {"grid_mapping_name", "crs_wkt"} & set(each.attrs)), None)
    if mapping is not None and not set(str(mapping).replace(":", " ").split()) <= set(kept):
        mapping = None
    if not all(array.sizes[dim] for dim in dims):
        raise InputError(f"the grid '{array.name}' has no cells")
    return Cells({dim: array.sizes[dim] for dim in dims}, decoded, None if mapping is None else str(mapping))
