"""Open one variable of NetCDF files, Zarr stores or GeoTIFF files. No value is read or decoded yet."""

from __future__ import annotations

import glob
import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import xarray as xr

from epicycle.data.grids import companions, labels, times
from epicycle.data.grids.formats import Format, format_of, is_zarr
from epicycle.data.grids.grid import Source
from epicycle.errors import InputError, listing
from epicycle.files import note_input

SUFFIXES = (".nc", ".nc4", ".cdf", ".tif", ".tiff")

_CHUNK_CACHE_BYTES = 2**20
"""Each chunk is read once, so the large cache that NetCDF keeps for each open file would only fill the memory."""


def files_of(text: str) -> list[Path]:
    """The files meant by a path, a folder, a pattern such as tas_*.nc, or several of these between commas."""
    text = os.path.expanduser(text)
    if os.path.isdir(text) and not is_zarr(Path(text)):
        return sorted(each for each in Path(text).iterdir() if each.suffix.lower() in SUFFIXES)
    if os.path.exists(text):
        return [Path(text)]
    if "," in text:
        each_part = [files_of(part.strip()) for part in text.split(",")]
        return [path for paths in each_part for path in paths] if all(each_part) else []
    return sorted(map(Path, glob.glob(text)))


class OpenFiles:
    """One handle for each file, however many of its variables are used: HDF5 can crash with several."""

    def __init__(self) -> None:
        self._datasets: dict[Path, xr.Dataset] = {}

    def dataset(self, path: Path) -> xr.Dataset:
        if path.resolve() not in self._datasets:
            self._datasets[path.resolve()] = companions.open_raw(path)
        return self._datasets[path.resolve()]

    def close(self) -> None:
        for dataset in self._datasets.values():
            dataset.close()


def open_grid(path: Path, variable: str | None, files: OpenFiles | None = None) -> xr.DataArray:
    """One variable of one file, as it is stored. A GeoTIFF has only one, whatever name is given."""
    note_input(path)
    if format_of(path) is Format.GEOTIFF:
        return _open_geotiff(path)
    try:
        dataset = (files or OpenFiles()).dataset(path)
    except (OSError, ValueError, KeyError) as error:
        raise InputError(f"cannot read {path} as NetCDF, Zarr or GeoTIFF: {str(error)[:200]}") from None
    names = companions.measurements(dataset)
    if variable is None and len(names) != 1:
        raise InputError(f"say which variable of {path} to use, as {path}:VARIABLE. It has: {listing(names)}")
    if variable is not None and variable not in dataset.data_vars:
        raise InputError(f"{path} has no variable '{variable}'. It has: {listing(names)}")
    array = dataset[variable or names[0]]
    array = array.assign_coords(companions.describing(array, dataset))
    array.encoding["source"] = str(path)
    return array


def _open_geotiff(path: Path) -> xr.DataArray:
    import rioxarray
    from rasterio.errors import NotGeoreferencedWarning, RasterioError

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", NotGeoreferencedWarning)
            array: Any = rioxarray.open_rasterio(path, cache=False)
    except (OSError, RasterioError) as error:
        raise InputError(f"cannot read {path} as GeoTIFF. It may be truncated: {str(error)[:200]}") from None
    if array.rio.crs and array.rio.crs.is_geographic and "x" in array.coords:
        array["x"].attrs.update(standard_name="longitude", units="degrees_east")
        array["y"].attrs.update(standard_name="latitude", units="degrees_north")
    return array


def open_source(paths: Sequence[Path], variable: str | None, files: OpenFiles | None = None, **options: Any) -> Source:
    """One variable whose records are spread over `paths`. The options are those of `Source`."""
    import netCDF4

    netCDF4.set_chunk_cache(_CHUNK_CACHE_BYTES)
    arrays = [open_grid(path, variable, files) for path in paths]
    if len({array.name for array in arrays}) > 1:
        raise InputError(f"{listing(paths, 3)} hold different variables: {listing({each.name for each in arrays})}")
    if len(arrays) > 1 and all(times.is_one_undated_record(array) for array in arrays):
        found = labels.times_in([path.stem for path in paths])
        if found is None:
            raise InputError(
                f"{listing(paths, 3)} hold no times, and their names do not tell them. "
                "The names must differ by a month or a date alone, as tavg_01.tif to tavg_12.tif do"
            )
        kind, numbers = found
        arrays = [array.assign_coords({kind: number}) for array, number in zip(arrays, numbers, strict=True)]
    return Source(tuple(arrays), tuple(paths), variable, **options)
