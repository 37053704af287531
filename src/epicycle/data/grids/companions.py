"""The variables that describe another: its bounds in time, its projection, and its auxiliary coordinates.

An xarray array leaves some of these behind in its dataset, and which ones depends on how that was opened. It does
remember its file, so they are fetched from there.
"""

from __future__ import annotations

import contextlib
import mmap
import re
from collections.abc import Hashable
from pathlib import Path
from typing import Any

import xarray as xr

from epicycle.data.grids import places
from epicycle.data.grids.formats import format_of, is_classic, is_hdf5, is_zarr

_RAW: dict[str, Any] = {"mask_and_scale": False, "decode_times": False, "decode_timedelta": False, "cache": False}


def attribute(array: xr.DataArray | xr.Variable, key: str) -> Any:
    """Decoding moves an attribute from `attrs` to `encoding`."""
    return array.attrs.get(key, array.encoding.get(key))


def named_by(array: xr.DataArray | xr.Variable, key: str) -> list[str]:
    """The variables that an attribute names. `grid_mapping` may have the form "crs: x y" (CF 5.6)."""
    return re.findall(r"[^\s:]+", str(attribute(array, key) or ""))


def open_raw(path: Path) -> xr.Dataset:
    options: Any = {"engine": "zarr", "consolidated": False} if path.is_dir() else {"engine": "netcdf4"}
    return xr.open_dataset(path, **_RAW, **options)


def _open_apart(path: Path) -> xr.Dataset:
    """A NetCDF-4 file that may be open already, by way of a mapping into memory, which reads only what is used.

    HDF5 shares its state between the handles of one file, and crashes if one of them reads strings and is then
    closed (netcdf-c issue 2510). It takes the mapping for another file.
    """
    import netCDF4

    with path.open("rb") as file:
        image: Any = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    store = xr.backends.NetCDF4DataStore(netCDF4.Dataset(f"image {id(image)}", memory=image))
    return xr.open_dataset(store, **_RAW)


def file_of(*arrays: xr.DataArray) -> xr.Dataset | None:
    """The file that the first of `arrays` to remember one came from, if it is still there. It must be whole."""
    for path in [Path(str(array.encoding["source"])) for array in arrays if array.encoding.get("source")]:
        if is_classic(path) or is_hdf5(path) or is_zarr(path):
            format_of(path)  # It refuses a truncated file, which xarray reads without a word.
            with contextlib.suppress(OSError, ValueError, KeyError, ImportError):
                return _open_apart(path) if is_hdf5(path) else open_raw(path)
    return None


def _is_coordinate(variable: xr.DataArray) -> bool:
    """Many files fail to name their coordinates as such."""
    is_time = variable.ndim == 1 and str(variable.name).lower() in ("time", "date", "month")
    return bool(is_time or places.role(variable) or places.is_identifier(variable))


def measurements(dataset: xr.Dataset) -> list[str]:
    """The names of the variables that do not merely describe another."""
    keys = ("bounds", "climatology", "grid_mapping")
    helpers = {name for each in dataset.variables.values() for key in keys for name in named_by(each, key)}
    return [
        str(name)
        for name, each in dataset.data_vars.items()
        if each.ndim and name not in helpers and not _is_coordinate(each)
    ]


def describing(array: xr.DataArray, dataset: xr.Dataset) -> dict[Hashable, xr.Variable]:
    """The variables of `dataset` that say where and when the values of `array` are, and that it lacks."""
    named = named_by(array, "coordinates") + named_by(array, "grid_mapping")
    return {
        name: dataset.variables[name]
        for name in dataset.variables
        if name not in array.coords
        and name != array.name
        and (name in named or _is_coordinate(dataset[name]))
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
