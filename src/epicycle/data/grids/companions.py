"""The variables that describe another: its bounds in time, its projection, and its auxiliary coordinates.

An xarray array leaves some of these behind in its dataset, and which ones depends on how that was opened. It does
remember its file, so they are fetched from there.
"""

from __future__ import annotations

import re
from collections.abc import Hashable
from pathlib import Path
from typing import Any

import xarray as xr

from epicycle.data.grids import places
from epicycle.data.grids.formats import Format, format_of, is_zarr


def attribute(array: xr.DataArray | xr.Variable, key: str) -> Any:
    """Decoding moves an attribute from `attrs` to `encoding`."""
    return array.attrs.get(key, array.encoding.get(key))


def named_by(array: xr.DataArray | xr.Variable, key: str) -> list[str]:
    """The variables that an attribute names. `grid_mapping` may have the form "crs: x y" (CF 5.6)."""
    return re.findall(r"[^\s:]+", str(attribute(array, key) or ""))


def open_raw(path: Path) -> xr.Dataset:
    options: Any = {"engine": "zarr", "consolidated": False} if path.is_dir() else {"engine": "netcdf4"}
    return xr.open_dataset(
        path, mask_and_scale=False, decode_times=False, decode_timedelta=False, cache=False, **options
    )


def file_of(*arrays: xr.DataArray) -> xr.Dataset | None:
    """The file that the first of `arrays` to remember one came from, if it is still there. It must be whole."""
    for array in arrays:
        path = Path(str(array.encoding.get("source", "")))
        if array.encoding.get("source") and (path.is_file() or is_zarr(path)):
            # Another engine may have opened a format that is not ours to judge.
            if path.is_file() and path.suffix.lower().startswith((".gr", ".gz")):
                return None
            if format_of(path) is Format.GEOTIFF:
                return None
            try:
                return open_raw(path)
            except (OSError, ValueError, KeyError, ImportError):
                return None
    return None


def _tells_places(variable: xr.DataArray) -> bool:
    return bool(places.role(variable) or places.is_identifier(variable))


def measurements(dataset: xr.Dataset) -> list[str]:
    """The names of the variables that do not merely describe another."""
    keys = ("bounds", "climatology", "grid_mapping")
    helpers = {name for each in dataset.variables.values() for key in keys for name in named_by(each, key)}
    return [
        str(name)
        for name, each in dataset.data_vars.items()
        if each.ndim and name not in helpers and not _tells_places(each)
    ]


def describing(array: xr.DataArray, dataset: xr.Dataset) -> dict[Hashable, xr.Variable]:
    """The variables of `dataset` that say where the cells of `array` are, and that it lacks."""
    named = named_by(array, "coordinates") + named_by(array, "grid_mapping")
    return {
        name: dataset.variables[name]
        for name in dataset.variables
        if name not in array.coords
        and name != array.name
        and (name in named or _tells_places(dataset[name]))
        and dataset[name].sizes.items() <= array.sizes.items()
    }


def _in_stored_order(array: xr.DataArray, dataset: xr.Dataset, dims: tuple[Hashable, ...]) -> bool:
    """Whether `array` still has its file's order along `dims`. Without coordinates, its first record must tell."""
    if all(dim in array.coords and dim in dataset.coords for dim in dims):
        return all(array[dim].variable.equals(dataset[dim].variable) for dim in dims)
    if array.name not in dataset:
        return False
    ours, stored = (
        xr.decode_cf(xr.Dataset({"first": each.isel({dim: 0 for dim in each.dims if dim not in dims})}))["first"]
        for each in (array.variable, dataset[array.name].variable)
    )
    return ours.variable.broadcast_equals(stored.variable)


def completed(array: xr.DataArray) -> xr.DataArray:
    """The array with the descriptions of its cells that were left in its file."""
    dataset = file_of(array)
    if dataset is None:
        return array
    with dataset:
        lacking = {
            name: variable.load()
            for name, variable in describing(array, dataset).items()
            if _in_stored_order(array, dataset, variable.dims)
        }
    return array.assign_coords(lacking)
