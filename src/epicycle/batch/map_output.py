"""A map as a dataset or a NetCDF file, with the coordinates and the projection of its first grid."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from epicycle.batch import datasets
from epicycle.batch.problems import Answers
from epicycle.data.grids.places import Cells
from epicycle.errors import InputError

YEAR = "year"


def _projection(cells: Cells) -> dict[str, str]:
    return {"grid_mapping": cells.grid_mapping} if cells.grid_mapping else {}


def _frame(cells: Cells, years: Sequence[int]) -> tuple[tuple[Hashable, ...], xr.Dataset]:
    """The dimensions of the variables, and the coordinates. A map that is not by year has no `years`."""
    if not years:
        return tuple(cells.dims), cells.coords
    if YEAR in cells.coords.variables or YEAR in cells.dims:
        raise InputError(f"the grid has a coordinate '{YEAR}' of its own, which a map by year needs. Rename it")
    year = xr.Variable(YEAR, np.array(years, dtype=np.int32), {"long_name": "the year, named by where it begins"})
    return (YEAR, *cells.dims), cells.coords.assign_coords({YEAR: year})


def map_dataset(
    cells: Cells, years: Sequence[int], columns: Sequence[Any], attributes: Mapping[str, Any]
) -> xr.Dataset:
    dims, coords = _frame(cells, years)
    variables = {
        name: (dims, column, own | _projection(cells))
        for (name, own), column in zip(datasets.VARIABLES.items(), columns, strict=True)
    }
    return xr.Dataset(variables, coords.coords, attributes)


def _rectangles(part: range, shape: tuple[int, ...]) -> Iterator[tuple[slice, ...]]:
    """A range of cells as the end of a row, whole rows, and the start of a row."""
    if len(shape) == 1:
        yield (slice(part.start, part.stop),)
        return
    start, width = part.start, shape[1]
    while start < part.stop:
        row, column = divmod(start, width)
        columns = min(width - column, part.stop - start)
        rows = (part.stop - start) // width if columns == width else 1
        yield slice(row, row + rows), slice(column, column + columns)
        start += rows * columns


@contextmanager
def map_file(
    path: Path, cells: Cells, years: Sequence[int], attributes: Mapping[str, Any]
) -> Iterator[Callable[[int, range, Answers], None]]:
    """A function that writes the answers of a range of cells, for the year at some place among `years`."""
    import netCDF4

    dims, coords = _frame(cells, years)
    # Coordinates that no variable names would be listed in a global attribute, which is xarray's own and not CF.
    coords.reset_coords().assign_attrs(attributes).to_netcdf(path, engine="netcdf4")
    auxiliary = [str(name) for name in cells.coords.coords if name not in [*cells.dims, *cells.projections]]
    links = _projection(cells) | ({"coordinates": " ".join(auxiliary)} if auxiliary else {})
    with netCDF4.Dataset(path, "a") as file:
        for dim, size in cells.sizes.items():
            if dim not in file.dimensions:
                file.createDimension(dim, size)
        for (name, own), kind in zip(datasets.VARIABLES.items(), datasets.TYPES, strict=True):
            fill = np.nan if kind is np.float64 else False
            file.createVariable(name, kind, dims, fill_value=fill).setncatts(own | links)

        def write(layer: int, part: range, answers: Answers) -> None:
            start = 0
            for rectangle in _rectangles(part, cells.shape):
                shape = [side.stop - side.start for side in rectangle]
                stop = start + int(np.prod(shape))
                for name, column in zip(datasets.VARIABLES, datasets.columns(answers), strict=True):
                    file[name][(layer, *rectangle) if years else rectangle] = column[start:stop].reshape(shape)
                start = stop

        yield write


def add_notes(path: Path, attributes: Mapping[str, str]) -> None:
    """Give a map's file the attributes that are known only once its last cell is written."""
    import netCDF4

    if attributes:
        with netCDF4.Dataset(path, "a") as file:
            file.setncatts(attributes)
