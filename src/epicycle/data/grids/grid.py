"""A series or parameter given as a grid: what the user gave, and what it was found to mean."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import xarray as xr

from epicycle.arrays import Array
from epicycle.data.grids import companions, places, times
from epicycle.data.grids.calendars import Dates
from epicycle.data.grids.packing import Packing, packing_of
from epicycle.data.grids.pairing import paired
from epicycle.data.grids.timeline import Timeline, timeline_of
from epicycle.data.units import convert, same_unit, temperature_unit
from epicycle.errors import InputError, warn

TIME, VERSION = "record of epicycle", "expver"
"""The name that every axis of time is given, and ERA5's dimension for its final data (1) and its latest (5)."""

_POSSIBLE_CELSIUS = (-273.15, 1000.0)
_SHORTEST_MONTH = 28


@dataclass(frozen=True, eq=False)
class Source:
    """One array, or one for each file, with the user's options for reading them."""

    arrays: tuple[xr.DataArray, ...]
    paths: tuple[Path, ...] = ()
    variable: str | None = None
    unit: str | None = None
    missing: Sequence[str] = ()
    time: str | None = None
    where: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Decoding:
    """From the stored numbers of one array to values in the model's unit. Each array here has one entry a record."""

    packing: Packing
    keys: Array
    scale: Array
    offset: Array
    possible: tuple[float, float] | None
    """The range of temperatures, if the values are such."""

    def values(self, stored: Array, records: slice) -> Array:
        """`stored` has the dimensions record and version, and then those of place."""
        first, *later = np.moveaxis(self.packing.measurements(stored), 1, 0)
        for version in later:
            first = np.where(np.isnan(first), version, first)
        if self.possible and (impossible := (first < self.possible[0]) | (first > self.possible[1])).any():
            warn(f"a grid holds the impossible temperature {first[impossible][0]:g}. It is taken as missing")
            first[impossible] = np.nan
        by_record = (records, *[None] * (first.ndim - 1))
        first *= self.scale[by_record]
        first += self.offset[by_record]
        return first


@dataclass(frozen=True, eq=False)
class Piece:
    """One array, unread. It may lack the dimensions TIME and VERSION."""

    data: xr.Variable
    chunks: Mapping[Hashable, int]
    """How many values along each dimension are stored, and so must be unpacked, together."""
    decoding: Decoding
    origin: str


@dataclass(frozen=True, eq=False)
class Grid:
    """A parameter is treated as a series with one record and one slot."""

    name: str
    pieces: tuple[Piece, ...]
    cells: places.Cells
    slots: int
    assumed_unit: str | None
    """The series' unit, if the data state none."""
    reading: str
    """One line on what was taken."""
    dates: Dates | None = None
    """Of the records of all pieces, if they have years."""
    years: int = 1
    """How many the `slots` span."""


def _chunks(array: xr.DataArray) -> dict[Hashable, int]:
    if array.chunks:
        return {dim: max(sizes) for dim, sizes in array.chunksizes.items()}
    chunks = dict(array.encoding.get("preferred_chunks") or {})
    if "band" in chunks:
        # A GeoTIFF mostly stores all the bands of a pixel together, which rioxarray does not tell.
        chunks["band"] = array.sizes.get("band", 1)
    return chunks


def _arranged(array: xr.DataArray, time: xr.DataArray | None, name: str) -> tuple[xr.DataArray, places.Cells]:
    """The array with no dimensions but those of its cells, its time and its versions."""
    beside = list(time.dims) if time is not None else []
    if VERSION in array.dims:
        beside.append(VERSION)
        if not array[VERSION].to_index().is_monotonic_increasing:
            array = array.sortby(VERSION)
    array = places.only_places(array, beside, name)
    dims = [dim for dim in array.dims if dim not in beside]
    return array, places.cells_of(array, dims, dropped=[time.name] if time is not None else [])


def _unit(array: xr.DataArray, source: Source, name: str) -> str | None:
    stated = array.attrs.get("units") or array.attrs.get("unit") or array.attrs.get("Units")
    if isinstance(stated, tuple | list):
        # A GeoTIFF has one for each band.
        if len(set(stated)) > 1:
            raise InputError(f"the bands of '{name}' are in different units, so they are not one series")
        stated = stated[0]
    stated = str(stated or "").strip() or None
    if source.unit and temperature_unit(stated) and not same_unit(stated, source.unit):
        warn(f"the data of '{name}' state the unit {stated}, but are taken to be in {source.unit}, as was asked")
    return source.unit or stated


def _conversion(unit: str | None, target: str | None, lengths: Array, bounded: bool, name: str) -> tuple[Array, Array]:
    """The scale and the offset of each record. They differ between records where totals become rates."""
    zeros_and_ones = np.arange(2.0)[:, None] * np.ones(len(lengths))
    offset, ones = convert(zeros_and_ones, unit, target, f"series '{name}'", days=lengths)
    is_rate = bool(target and ("/" in target or "-1" in target))
    if unit == "m" and is_rate and not bounded and lengths.max() < _SHORTEST_MONTH:
        warn(
            f"series '{name}' is in {target}, so its data in 'm' are taken as totals from one record to the next. "
            "ERA5's are for one hour (give ';unit=m/hour'), and ERA5-Land's add up from midnight"
        )
    return ones - offset, offset


def _possible(unit: str | None) -> tuple[float, float] | None:
    if not temperature_unit(unit):
        return None
    low, high = convert(np.array(_POSSIBLE_CELSIUS), "degC", unit, "a temperature")
    return float(low), float(high)


def _unit_words(unit: str | None, target: str | None) -> str:
    if unit is None:
        return f"with no unit, taken as {target}" if target else "with no unit"
    return f"in {unit}" if not target or same_unit(unit, target) else f"in {unit}, converted to {target}"


def _origin(source: Source) -> str:
    variable = source.arrays[0].name
    files = f"{len(source.paths)} files" if len(source.paths) > 1 else "".join(map(str, source.paths)) or "an array"
    return f"'{variable}' of {files}" if variable else files


def grid_of(source: Source, name: str, *, timed: bool, unit: str | None = None) -> Grid:
    """Make sense of a series with the given unit or, if it is not `timed`, of a parameter."""
    if not timed and (len(source.arrays) > 1 or source.unit or source.time):
        raise InputError(f"'{name}' is a parameter, so it takes one file, and no option for a unit or a time")
    given = source.arrays if source.paths else map(companions.completed, source.arrays)
    arrays = [places.picked(array, source.where, name) for array in given]
    axes = [times.time_of(array, source.time, name) if timed else None for array in arrays]
    arranged = [_arranged(array, time, name) for array, time in zip(arrays, axes, strict=True)]
    if timed:
        stamps = [times.stamps_of(a, time, name) for a, time in zip(arrays, axes, strict=True) if time is not None]
        timeline = timeline_of(stamps, name)
    else:
        timeline = Timeline(1, np.zeros(1, int), np.ones(1), False, "one value for each cell")

    units = [_unit(array, source, name) for array in arrays]
    if any(units) and not all(units):
        raise InputError(f"only some of the files of '{name}' state a unit. Give that of them all, with ';unit=UNIT'")
    target = unit or units[0]
    if unit and not units[0] and not temperature_unit(unit) and not same_unit(unit, "1"):
        warn(
            f"series '{name}' is in {unit}, but its data state no unit, so they are used as they are. "
            "Say which they are in, as with ';unit=mm' for totals of rain"
        )

    cells, pieces, start = arranged[0][1], [], 0
    origins = [str(path) for path in source.paths] or [f"'{name}'"]
    for (array, own_cells), time, own_unit, origin in zip(arranged, axes, units, origins, strict=True):
        names: dict[Hashable, Hashable] = {time.dims[0]: TIME} if time is not None and time.dims else {}
        if own_cells is not cells:
            names |= _dims_as_in_first(cells, own_cells, f"{origins[0]} and {origin}")
        records = slice(start, start + (time.size if time is not None else 1))
        start = records.stop
        scale, offset = _conversion(own_unit, target, timeline.lengths[records], timeline.bounded, name)
        packing = packing_of(array, name, source.missing)
        possible = _possible(own_unit or unit) if timed else None
        data = array.variable.copy(deep=False)
        data.dims = tuple(names.get(dim, dim) for dim in data.dims)
        chunks = {names.get(dim, dim): size for dim, size in _chunks(array).items()}
        pieces.append(Piece(data, chunks, Decoding(packing, timeline.keys[records], scale, offset, possible), origin))

    words = [timeline.words, _unit_words(units[0], unit)]
    if any(array.sizes.get(VERSION, 1) > 1 for array in arrays):
        words.append("with the values of expver merged")
    reading = f"{', '.join(words)}, from {_origin(source)}"
    return Grid(name, tuple(pieces), cells, timeline.slots, None if units[0] else unit, reading, timeline.dates)


def _dims_as_in_first(first: places.Cells, other: places.Cells, what: str) -> dict[Hashable, Hashable]:
    pairing = paired(first, other, what)
    if not pairing.keeps_order:
        raise InputError(f"{what} have their cells in different orders. The files of one variable must be alike")
    return dict(zip(pairing.dims, first.dims, strict=True))
