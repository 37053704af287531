"""Gridded data that follow the CF conventions: their time axis, their units and their cells."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from epicycle.data import folding
from epicycle.data.units import check_plausible, convert, temperature_unit
from epicycle.errors import InputError, listing, warn
from epicycle.files import note_input
from epicycle.numerics.arrays import Array

_TIME_NAMES = ("time", "t", "month", "months", "week", "weekofyear", "dayofyear", "day", "doy", "valid_time", "date")
_NOT_PLACES = (
    "level",
    "lev",
    "plev",
    "depth",
    "height",
    "pressure_level",
    "member",
    "number",
    "realization",
    "expver",
    "band",
)
_MARKERS = (-999, -999.9, -9999, -9999.9, -99999, -32767, -32768)
_ROLES = {"lat": ("lat", "latitude", "degrees_north"), "lon": ("lon", "long", "longitude", "degrees_east")}


def open_grid(path: Path, variable: str | None) -> xr.DataArray:
    """One variable of a NetCDF file or a Zarr store, unread so far. Packed and fill values are decoded."""
    note_input(path)
    if not path.exists():
        raise InputError(f"cannot read {path}: No such file or directory")
    try:
        options: Any = {"engine": "zarr", "consolidated": False} if path.is_dir() else {"engine": "netcdf4"}
        dataset = xr.open_dataset(path, decode_times=False, cache=False, **options)
    except (OSError, ValueError, KeyError) as error:
        raise InputError(f"cannot read {path} as NetCDF or Zarr: {str(error)[:200]}") from None
    bounds = {each.attrs.get(key) for each in dataset.variables.values() for key in ("bounds", "climatology")}
    names = [str(name) for name, each in dataset.data_vars.items() if each.ndim and name not in bounds]
    if variable is None and len(names) != 1:
        raise InputError(f"say which variable of {path} to use, as {path}:VARIABLE. It has: {listing(names)}")
    if variable is not None and variable not in dataset.data_vars:
        raise InputError(f"{path} has no variable '{variable}'. It has: {listing(names)}")
    grid = dataset[variable or names[0]]
    for dim in grid.dims:
        # Some files stamp a mean with the end of its interval, so the middle of the bounds is safer.
        if " since " in str(grid[dim].attrs.get("units")) and grid[dim].attrs.get("bounds") in dataset:
            grid = grid.assign_coords(
                {dim: grid[dim].copy(data=dataset[grid[dim].attrs["bounds"]].values.mean(axis=-1))}
            )
    return grid


def read(grid: xr.DataArray) -> Array:
    try:
        return grid.values
    except (OSError, RuntimeError, ValueError) as error:
        raise InputError(f"cannot read the values of '{grid.name}': {error}") from None


def masked(values: Array) -> Array:
    """As floats, without the fill values that files often leave undeclared."""
    values = np.asarray(values, dtype=float)
    marked = np.isin(np.round(values, 1), _MARKERS) if (values <= -999).any() else np.zeros(values.shape, dtype=bool)
    if marked.any():
        warn(f"a grid holds {values[marked][0]:g} without declaring it as its fill value. It is taken as missing")
    return np.where((np.abs(values) < 1e30) & ~marked, values, np.nan)


@dataclass(frozen=True, eq=False)
class Folding:
    """From the records of each cell to its mean year, in the series' unit."""

    years: Array
    slots: Array
    count: int
    source: str | None
    target: str | None
    scale: str | None
    """The unit of the records, if they are temperatures."""

    @property
    def length(self) -> int:
        return len(self.slots)

    def __call__(self, values: Array) -> Array:
        values = masked(values)
        if self.scale is not None:
            celsius = convert(values, self.scale, "degC", "")
            if (impossible := (celsius < -273.15) | (celsius > 1000)).any():
                warn(f"a grid holds the impossible temperature {values[impossible][0]:g}. It is taken as missing")
                values = np.where(impossible, np.nan, values)
        year = folding.fold(values, self.years, self.slots, self.count)[0]
        gaps = np.isnan(year).sum(axis=1)
        for row in np.flatnonzero((gaps > 0) & (gaps <= self.count / 2) & (self.count > 12)):
            year[row] = np.nan if (whole := folding.bridged(year[row])) is None else whole
        return convert(year, self.source, self.target, "")


def _is_time(coordinate: xr.DataArray) -> bool:
    dated = coordinate.dtype.kind == "M" or (
        coordinate.dtype == object and hasattr(coordinate.values.flat[0], "dayofyr")
    )
    return dated or " since " in str(coordinate.attrs.get("units")) or coordinate.attrs.get("axis") == "T"


def _calendar_places(time: xr.DataArray, name: str) -> tuple[Array, Array, int]:
    """The year and the slot of each record, and the number of slots."""
    units, count = str(time.attrs.get("units", "")), len(time)
    if match := re.match(r"\s*months? since\s+-?\d+-(\d+)", units):
        years, months = np.divmod(np.floor(time.values + 1e-6).astype(int) + int(match[1]) - 1, 12)
        return years, months, 12
    if " since " in units:
        try:
            time = xr.DataArray(xr.coders.CFDatetimeCoder(use_cftime=True).decode(time.variable).values)
        except (ValueError, OverflowError) as error:
            raise InputError(f"the times of '{name}', in '{units}', cannot be read: {str(error)[:200]}") from None
    if not _is_time(time) or time.dtype.kind in "iuf":
        if count not in (12, 52, 365, 366) or len(set(time.values.tolist())) < count:
            raise InputError(f"'{name}' has {count} times without dates. A year is 12, 52 or 365 of them")
        ranks = np.argsort(np.argsort(time.values))
        return 0 * ranks, ranks - (count == 366) * (ranks > 58), min(count, 365)
    dates = time.dt
    years, days, lengths = dates.year.values, dates.dayofyear.values - 1, dates.days_in_year.values
    moments = np.unique(years + (days + dates.hour.values / 24) / lengths)
    if len(moments) < 2:
        raise InputError(f"'{name}' has less than a year of data")
    count = folding.slot_count(365 * float(np.median(np.diff(moments))))
    return years, folding.slots_of(count, dates.month.values - 1, days, lengths), count


def time_name(name: str) -> str:
    return f"time of {name}"


def as_series(grid: xr.DataArray, name: str, unit: str | None) -> tuple[xr.DataArray, Folding]:
    """The grid with its time axis under a name of its own, and how to fold that axis."""
    times = [dim for dim in grid.dims if _is_time(grid[dim])] or [
        dim for dim in grid.dims if str(dim).lower() in _TIME_NAMES
    ]
    if not times:
        raise InputError(
            f"'{name}' has no axis of time, so less than a year of data. Its dimensions are: {listing(grid.dims)}"
        )
    time = max(times, key=lambda dim: grid.sizes[dim])
    years, slots, count = _calendar_places(grid[time], name)
    if folding.bridged(np.where(np.isin(np.arange(count), slots), 0.0, np.nan)) is None:
        raise InputError(
            f"'{name}' has less than a year of data: it covers {len(set(slots.tolist()))} of {count} slots"
        )
    source = str(grid.attrs["units"]) if grid.attrs.get("units") else None
    scale = temperature_unit(source or unit)
    if np.array_equal(convert(np.ones(1), source, unit, f"series '{name}'"), [1.0]) and source:
        source = unit = None
    elif source is None:
        sample = masked(read(grid.isel({dim: slice(None, None, 1 + size // 12) for dim, size in grid.sizes.items()})))
        if np.isfinite(sample).any():
            check_plausible(float(np.nanmax(sample)), unit, f"series '{name}'")
    grid = grid.drop_vars([key for key, each in grid.coords.items() if time in each.dims]).rename(
        {time: time_name(name)}
    )
    return grid, Folding(years, slots, count, source, unit, scale)


def cells_first(grid: xr.DataArray, name: str, *, timed: bool) -> xr.DataArray:
    """The grid with at most two dimensions of place, and then time."""
    places = [dim for dim in grid.dims if dim != time_name(name)]
    vertical = [
        d for d in places if str(d).lower() in _NOT_PLACES or grid[d].attrs.get("axis") == "Z" or _is_time(grid[d])
    ]
    spare = [
        dim for dim in places if grid.sizes[dim] == 1 and (dim in vertical or (len(places) > 2 and not role(grid, dim)))
    ]
    grid, places = grid.squeeze(spare), [dim for dim in places if dim not in spare]
    if len(places) > 2 or set(vertical) & set(places):
        extra = [dim for dim in places if dim in vertical] or [dim for dim in places if not role(grid, dim)]
        raise InputError(
            f"'{name}' has the extra dimension {listing(extra)}, "
            f"beside {'time and ' * timed}place. Pick one value of it first"
        )
    if not places:
        raise InputError(f"'{name}' is one series, not a grid. Use the command r0")
    return grid.transpose(*places, ...)


def role(grid: xr.DataArray | xr.Dataset, dim: Any) -> str | None:
    """The role of a coordinate, if it is a latitude or a longitude."""
    marks = {str(mark).lower() for mark in (dim, grid[dim].attrs.get("standard_name"), grid[dim].attrs.get("units"))}
    return next((key for key, names in _ROLES.items() if marks & set(names)), None)


def _order(grid: xr.DataArray, dim: Any, wanted: xr.DataArray) -> Array | None:
    """Where each wanted coordinate stands in the grid's own, or None if the two sets differ."""
    ours, theirs = grid[dim].values, wanted.values
    if len(ours) != len(theirs) or ours.dtype.kind not in "iuf" or theirs.dtype.kind not in "iuf":
        return np.arange(len(ours)) if np.array_equal(ours, theirs) else None
    if np.array_equal(ours, theirs):
        return np.arange(len(ours))
    ours, theirs = ours.astype(float), theirs.astype(float)
    if role(grid, dim) == "lon":
        ours, theirs = np.mod(ours + 1e-4, 360), np.mod(theirs + 1e-4, 360)
    order = np.argsort(ours)[np.argsort(np.argsort(theirs))]
    spacing = np.diff(np.sort(theirs)).min() if len(theirs) > 1 else 1e-2
    return order if np.abs(ours[order] - theirs).max() <= 0.01 * spacing else None


def aligned(arrays: Mapping[str, xr.DataArray]) -> tuple[list[xr.DataArray], xr.DataArray]:
    """The grids on the cells of the first, and an empty grid of those cells with their coordinates."""
    (first_name, first), result = next(iter(arrays.items())), []
    places = [dim for dim in first.dims if dim != time_name(first_name)]
    for name, grid in arrays.items():
        own = {role(grid, dim) or dim: dim for dim in grid.dims if dim != time_name(name)}
        pairs = {dim: own.get(role(first, dim) or dim) for dim in places}
        orders = {theirs: _order(grid, theirs, first[dim]) for dim, theirs in pairs.items() if theirs is not None}
        if len(own) != len(places) or len(orders) != len(places) or any(each is None for each in orders.values()):
            raise InputError(f"the grids of '{first_name}' and '{name}' do not align. Put them on the same cells first")
        moved = {dim: order for dim, order in orders.items() if order is not None and (np.diff(order) != 1).any()}
        grid = (
            grid.isel(moved)
            .drop_vars(list(grid.coords))
            .rename({theirs: dim for dim, theirs in pairs.items() if theirs != dim})
        )
        result.append(grid.transpose(*places, ...))
    coords = {key: each.variable.copy(deep=False) for key, each in first.coords.items()}
    for each in coords.values():
        each.attrs = {key: value for key, value in each.attrs.items() if key != "bounds"}
        each.encoding = {}
    return result, xr.DataArray(np.broadcast_to(np.int8(0), [first.sizes[dim] for dim in places]), coords, places)
