"""R0 in every cell of a grid of climate data."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import xarray as xr

from epicycle.batch import datasets
from epicycle.batch.cluster import optional, runner
from epicycle.batch.problems import Answers, Problems
from epicycle.batch.solving import WORTH_COMPILING, solve
from epicycle.batch.sweeps import CHUNK, accepting
from epicycle.data import grids
from epicycle.errors import InputError, unknown, warn
from epicycle.files import PathLike, whole_file
from epicycle.model.model import Model
from epicycle.model.parser import canonical
from epicycle.model.supply import require_year
from epicycle.numerics.arrays import Array
from epicycle.numerics.threads import Progress, silent
from epicycle.threshold.estimate import check_rtol

_VALUES_IN_A_CHUNK = 8_000_000


@dataclass(frozen=True, eq=False)
class _Task:
    """From the raw values of some cells, with time last, to their answers. `years` folds each series."""

    model: Model
    names: tuple[str, ...]
    years: Mapping[str, grids.Folding]
    rtol: float
    compiled: bool

    def answers(self, arrays: Any) -> Answers:
        given = dict(zip(self.names, arrays, strict=True))
        series = {name: fold(given.pop(name).reshape(-1, fold.length)) for name, fold in self.years.items()}
        problems = Problems(
            self.model, {name: grids.masked(each).ravel() for name, each in given.items()}, series, self.rtol, 1.0
        )
        answers = Answers.blank(len(problems))
        for start in range(0, len(problems), CHUNK):
            part = slice(start, start + CHUNK)
            answers.put(part, solve(problems.some(part), compiled=self.compiled))
        return answers

    def __call__(self, *arrays: Array) -> tuple[Array, ...]:
        shape = arrays[0].shape[:-1] if self.names[0] in self.years else arrays[0].shape
        return tuple(column.reshape(shape) for column in datasets.columns(self.answers(arrays)))


def _prepared(model: Model, given: Mapping[str, Any], rtol: float) -> tuple[_Task, list[xr.DataArray], xr.DataArray]:
    """The task, the grids with the same cells in the same order, and a grid of those cells alone."""
    check_rtol(rtol)
    named, declared = (
        {canonical(name): grid for name, grid in given.items()},
        dict(zip(model._structure.series, model._series, strict=True)),
    )
    if not named:
        raise InputError("a map needs at least one grid, as with --series temperature=FILE:VARIABLE")
    years, arrays = {}, {}
    for name, grid in named.items():
        if name not in [*declared, *model.parameters, *model.compartments]:
            raise unknown("series or parameter", name, [*declared, *model.parameters])
        if not isinstance(grid, xr.DataArray):
            raise InputError(f"'{name}' must be an xarray DataArray, not {type(grid).__name__}")
        if name in declared:
            require_year(name, model._calendar)
            grid, years[name] = grids.as_series(grid, name, declared[name].unit)
        arrays[name] = grids.cells_first(grid, name, timed=name in declared)
    aligned, cells = grids.aligned(arrays)
    model = accepting(model, [name for name in named if name not in declared])
    # Any other series that still waits for its data is an error now, not in every cell.
    model.with_series(dict.fromkeys(years, (0.0,)))._initial()
    return _Task(model, tuple(named), years, rtol, cells.size >= WORTH_COMPILING), aligned, cells


def r0_map(
    model: Model, grids_by_name: Mapping[str, Any] | None = None, /, *, rtol: float = 1e-4, **named: Any
) -> xr.Dataset:
    """R0 for each cell of xarray grids, given by the names of the series or parameters that they stand for.

    The dataset has `r0`, `error`, `r0_averaged`, `status` (0 where there is an answer) and `fast_path`.
    The error is at most rtol × max(1, R0). It is lazy if a grid is a Dask array, and then runs on
    whichever Dask scheduler is current.
    """
    task, arrays, cells = _prepared(model, {**(grids_by_name or {}), **named}, rtol)
    times = [[grids.time_name(name)] * (name in task.years) for name in task.names]
    if any(each.chunks for each in arrays):
        sizes = _chunk_sizes(task, cells)
        arrays = [each.chunk(sizes | dict.fromkeys(time, -1)) for each, time in zip(arrays, times, strict=True)]
    found = xr.apply_ufunc(
        task,
        *arrays,
        input_core_dims=times,
        output_core_dims=[[]] * 5,
        dask="parallelized",
        output_dtypes=datasets.TYPES,
    )
    variables = {
        name: (cells.dims, each.data, attrs)
        for (name, attrs), each in zip(datasets.VARIABLES.items(), found, strict=True)
    }
    return xr.Dataset(variables, cells.coords, datasets.provenance(task.model, rtol, "map"))


def _chunk_sizes(task: _Task, cells: xr.DataArray) -> dict[Any, int]:
    longest = max((each.length for each in task.years.values()), default=1)
    room, sizes = max(min(CHUNK // 2, _VALUES_IN_A_CHUNK // longest, math.ceil(cells.size / 8)), 1), {}
    for dim in reversed(cells.dims):
        sizes[dim] = min(cells.sizes[dim], room)
        room = max(room // sizes[dim], 1)
    return sizes


def write_map(
    model: Model,
    given: Mapping[str, Any],
    path: PathLike,
    *,
    rtol: float = 1e-4,
    scheduler: str | None = None,
    threads: int | None = None,
    progress: Progress = silent,
) -> dict[str, int]:
    """`r0_map` into a NetCDF file, read and written chunk by chunk. Returns the counts of its cells."""
    netcdf, (task, arrays, cells) = optional("netCDF4"), _prepared(model, given, rtol)
    sizes, counts, reasons = _chunk_sizes(task, cells), Counter[str](), []
    parts = list(
        product(*([slice(k, k + sizes[dim]) for k in range(0, cells.sizes[dim], sizes[dim])] for dim in cells.dims))
    )
    chunks = ([grids.read(each[part]) for each in arrays] for part in parts)
    with runner(scheduler, threads) as run, whole_file(path) as scratch:
        xr.Dataset(coords=cells.coords, attrs=datasets.provenance(task.model, rtol, "map")).to_netcdf(
            scratch, engine="netcdf4"
        )
        with netcdf.Dataset(scratch, "a") as file:
            for dim in set(cells.dims) - set(file.dimensions):
                file.createDimension(dim, cells.sizes[dim])
            for (name, attrs), kind in zip(datasets.VARIABLES.items(), datasets.TYPES, strict=True):
                file.createVariable(
                    name, kind, cells.dims, fill_value=np.nan if kind is np.float64 else False
                ).setncatts(attrs)
            for part, answers in zip(parts, run(partial(_Task.answers, task), chunks), strict=True):
                for name, column in zip(datasets.VARIABLES, datasets.columns(answers), strict=True):
                    file[name][part] = column.reshape(cells.data[part].shape)
                counts.update(datasets.tally(answers.value, answers.averaged, answers.status, answers.fast))
                reasons += answers.reason
                progress(counts["problems"], cells.size)
    if reasons:
        warn(
            f"{counts['invalid_model'] + counts['no_answer']:,} cells have no R0: see 'status'. The first: {reasons[0]}"
        )
    return dict(counts)
