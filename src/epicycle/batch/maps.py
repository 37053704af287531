"""R0 in every cell of a grid of climate data.

The cells are numbered row by row, and a part of a map is a range of them. `r0_map` gathers the parts in memory or
leaves them to Dask. `write_map` puts them in a file, and keeps each in a journal until that file is whole.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from epicycle.arrays import Array
from epicycle.batch import costs, datasets
from epicycle.batch.journal import Journal, file_stamp, journal_of
from epicycle.batch.map_output import add_notes, map_dataset, map_file
from epicycle.batch.map_years import Years, layers_of
from epicycle.batch.problems import Answers, Problems, Status
from epicycle.batch.solving import solve, solve_compiled
from epicycle.batch.varying import BatchModel, accepting, by_member
from epicycle.data.grids import Grid, Reader, Source, grid_of
from epicycle.data.grids.bands import doubt_unit, mean_years_of
from epicycle.data.grids.grid import TIME, VERSION, Decoding
from epicycle.data.grids.pairing import Pairing, paired
from epicycle.data.grids.places import Cells
from epicycle.errors import InputError, as_mapping, by_interface, collected_warnings, unknown, warn, wrong_type
from epicycle.expressions.parser import canonical
from epicycle.files import PathLike, whole_file
from epicycle.linear.plan import plan_of
from epicycle.linear.pulse_plan import threshold_notes
from epicycle.model.any_model import AnyModel, any_model
from epicycle.model.inner import InnerModel
from epicycle.model.model import Model
from epicycle.model.pulses import Pulses
from epicycle.model.saving import dumps
from epicycle.model.supply import require_year
from epicycle.model.whole_years import years_in_words
from epicycle.numerics.cluster import Runner, runner
from epicycle.numerics.threads import Progress, silent
from epicycle.threshold.methods.estimate import check_rtol
from epicycle.threshold.problem import warn_of

_FAST_PART = 8192
"""The most cells in a part: about a second of the compiled kernel."""

_SLOW_PART = 16
"""The cells of a part that the general solver should get: it takes from 0.01 s to a few seconds for each."""

_FEWEST_PARTS = 8
"""So that a small map keeps several cores busy."""

_VALUES_IN_A_DASK_BLOCK = 8_000_000
"""64 MB of one grid, so that each of a worker's threads can hold a few blocks."""

_Years = Mapping[str, Array]
"""The mean years of some cells, by the name of their grid. That of a parameter has one slot."""

_Read = Callable[[range], _Years]


@dataclass(frozen=True, eq=False)
class _Solver:
    """From the mean years of some cells to their answers. It is all that a worker is sent."""

    model: BatchModel
    series: Mapping[str, list[str]]
    parameters: Mapping[str, list[str]]
    """The members that each grid stands for."""
    repeats: Mapping[str, int]
    """How often the values of each grid come in the model's period."""
    rtol: float
    compiled: bool
    among: int
    """The cells of the whole map."""

    def notes(self, slow: int, why: list[str]) -> dict[str, str]:
        """The attribute `slow_path`, if the general solver answered `slow` cells."""
        why = why if self.compiled else [costs.why_not_compiled(self.model, self.rtol)]
        return datasets.slow_path(slow, "cells", why)

    def _problems(self, years: _Years) -> Problems:
        parameters = by_member({name: years[name][:, 0] for name in self.parameters}, self.parameters)
        periods = {name: np.tile(years[name], self.repeats[name]) for name in self.series}
        return Problems(self.model, parameters, by_member(periods, self.series), self.rtol, floor=1.0)

    def wholly(self, years: _Years) -> Answers:
        """By the kernel, and then by the general solver however many cells are left."""
        return solve(self._problems(years), compiled=self.compiled, among=self.among)

    def slowly(self, years: _Years) -> list[Answers]:
        """By the general solver alone. The list is for the journal, which keeps several numbers for a sweep."""
        return [solve(self._problems(years), compiled=False)]

    def quickly(self, years: _Years) -> list[Answers]:
        """By the kernel. The cells that it leaves are solved too, unless they are more than one slow part."""
        problems = self._problems(years)
        answers = solve_compiled(problems, among=self.among) if self.compiled else Answers.blank(len(problems))
        for values in years.values():
            answers.status[~np.isfinite(values).all(axis=1)] = Status.MISSING_DATA
        left = _left_by_kernel(answers)
        if 0 < len(left) <= _SLOW_PART:
            answers.put(left, *self.slowly(_some(years, left)))
        return [answers]


def _some(years: _Years, rows: Array) -> _Years:
    return {name: values[rows] for name, values in years.items()}


def _left_by_kernel(answers: Answers) -> Array:
    return np.flatnonzero(~answers.fast & (answers.status != Status.MISSING_DATA))


@dataclass(frozen=True, eq=False)
class _Map:
    solver: _Solver
    cells: Cells
    grids: Sequence[tuple[Grid, Pairing]]
    year: int | None

    def part_size(self, most: int) -> int:
        """The cells of a part. The years of a record take as much memory and time as so many more cells."""
        return max(costs.part_size(self.solver.model, most) // self.solver.model.calendar.laps, 1)

    @contextmanager
    def reading(self, folder: Path | None = None) -> Iterator[_Read]:
        """`Reader.mean_years` for all the grids at once."""
        readers = {grid.name: Reader(grid, pairing, folder) for grid, pairing in self.grids}
        try:
            yield lambda cells: {name: each.mean_years(cells) for name, each in readers.items()}
        finally:
            for each in readers.values():
                each.close()

    def parts(self, size: int) -> list[range]:
        return [range(start, min(start + size, self.cells.count)) for start in range(0, self.cells.count, size)]


@dataclass(frozen=True, eq=False)
class _Maps:
    """One map, or one for each year. `model` is as it was given, with no data for the series that have grids."""

    each: Sequence[_Map]
    model: BatchModel

    @property
    def years(self) -> list[int]:
        return [job.year for job in self.each if job.year is not None]

    @property
    def attributes(self) -> dict[str, Any]:
        solver = self.each[0].solver
        found = datasets.provenance(self.model, solver.rtol, "map")
        if stretch := solver.model.stretch:
            found["actual_years"] = years_in_words(stretch.first_year, stretch.start, stretch.years)
        return found


def _maps_of(model: AnyModel, given: Mapping[str, Any], rtol: float, wanted: Years) -> _Maps:
    check_rtol(rtol)
    for keyword in ("actual_years", "by_year"):
        if getattr(wanted, keyword) not in (True, False):
            raise wrong_type(keyword, "True or False", getattr(wanted, keyword))
    if not given:
        example = by_interface(python="temperature=GRID", command="--series temperature=FILE:VARIABLE")
        raise InputError(f"a map needs at least one grid, as with {example}")
    structure = model.structure
    series: dict[str, list[str]] = {}
    grids = []
    for name, source in {canonical(name): source for name, source in given.items()}.items():
        places = structure.members("series", name)
        known = [*structure.short_names("series"), *structure.short_names("parameters")]
        if not places and name.partition("[")[0].strip() not in [*known, *structure.short_names("compartments")]:
            raise unknown("series or parameter", name, known)
        if isinstance(source, xr.DataArray):
            source = Source((source,))
        if not isinstance(source, Source):
            raise InputError(f"'{name}' must be an xarray DataArray, not {type(source).__name__}")
        if places:
            series[name] = [structure.series[place] for place in places]
            require_year(name, model.calendar)
            grids.append(grid_of(source, name, timed=True, unit=model.series_data[places[0]].unit))
        else:
            grids.append(grid_of(source, name, timed=False))
    first = grids[0]
    cells = first.cells
    pairings = [Pairing(cells.dims, tuple(map(np.arange, cells.shape)))]
    pairings += [paired(cells, each.cells, f"the grids of '{first.name}' and '{each.name}'") for each in grids[1:]]
    # In this order, a grid for one member overrides that for all.
    series = dict(sorted(series.items(), key=lambda item: -len(item[1])))
    model, parameters = accepting(model, [grid.name for grid in grids if grid.name not in series])
    # The dates of data that a grid replaces have no say in the years of the map.
    dated = {name for name, each in zip(structure.series, model.series_data, strict=True) if each.record or each.fault}
    model = model.with_series({name: (0.0,) for name, own in series.items() if dated.intersection(own)})
    # Any other series that still waits for its data is an error now, not in every cell.
    with_data = model.with_series(dict.fromkeys(series, (0.0,)))
    with_data.initial_state()
    if pulses := Pulses(with_data):
        warn_of(threshold_notes(pulses))
    if isinstance(with_data, InnerModel) and with_data.kind == "ode":
        warn_of(plan_of(with_data.structure).switch_notes)
    layers = layers_of(model, grids, wanted)
    among = cells.count * len(layers)
    compiled = costs.worth_compiling(model, among * layers[0].model.calendar.laps, rtol)
    jobs = []
    for year, periodic, own in layers:
        repeats = {grid.name: (periodic.calendar.years or 1) // grid.years for grid in own}
        solver = _Solver(periodic, series, parameters, repeats, rtol=rtol, compiled=compiled, among=among)
        jobs.append(_Map(solver=solver, cells=cells, grids=list(zip(own, pairings, strict=True)), year=year))
    return _Maps(jobs, model)


def _columns(job: _Map) -> tuple[list[Any], int, list[str]]:
    """The variables of one map, how many cells the general solver answered, and why."""
    if any(piece.data.chunks for grid, _ in job.grids for piece in grid.pieces):
        return _lazy_columns(job), job.cells.count, []
    answers = Answers.blank(job.cells.count)
    with job.reading() as read:
        for part in job.parts(job.part_size(2 * _FAST_PART)):
            answers.put(slice(part.start, part.stop), job.solver.wholly(read(part)))
    columns = [column.reshape(job.cells.shape) for column in datasets.columns(answers)]
    return columns, int(((answers.status == Status.OK) & ~answers.fast).sum()), answers.why_slow


@datasets.notes_warnings
def r0_map(
    model: Model,
    grids_by_name: Mapping[str, Any] | None = None,
    /,
    *,
    rtol: float = 1e-4,
    actual_years: bool = False,
    by_year: bool = False,
    year_starts: str | None = None,
    **named: Any,
) -> xr.Dataset:
    """R0 in each cell of grids of climate or other data.

    In each cell, R0 is the λ for which J' = (F(t)/λ − V(t)) J has the largest Floquet multiplier 1.

    Each grid is an xarray DataArray that stands for a series or a parameter of `model`. Give it as a keyword of
    that name, or in the mapping `grids_by_name`. The grid of a series has a dimension of time or of months, and
    its mean year is used. The error is at most `rtol` × max(1, R0).

    With `actual_years`, or if that series has them, the grid's whole years are one period instead. With `by_year`,
    the dataset has the dimension `year`, and the R0 of each year if it repeated. `year_starts` is the day on which
    those years begin, such as "07-01".

    Returns an xarray dataset with `r0`, a bound on its `error`, `r0_averaged`, `status` (0 where there is an
    answer) and `fast_path`. Any warnings are the lines of its attribute `warnings`. If some cells were solved one by
    one, which is slow, the attribute `slow_path` says why. If a grid is a Dask array, the dataset is lazy, and runs
    on whichever Dask scheduler is current. What is found only then is not in the attributes.

    >>> import xarray as xr
    >>> trough = xr.DataArray([[0.06, 1.0]], dims=("y", "x"))
    >>> ec.r0_map(ec.load("chikungunya-reunion"), trough=trough).r0.values.round(2).tolist()
    [[1.84, 2.7]]
    """
    given = {**as_mapping(grids_by_name, "grids_by_name"), **named}
    maps = _maps_of(any_model(model), given, rtol, Years(actual_years, by_year, year_starts))
    layers, slow, why = zip(*map(_columns, maps.each), strict=True)
    columns = [np.stack(each) for each in zip(*layers, strict=True)] if maps.years else layers[0]
    first = maps.each[0]
    notes = first.solver.notes(sum(slow), [reason for each in why for reason in each])
    return map_dataset(first.cells, maps.years, columns, maps.attributes | notes)


def _block_columns(
    solver: _Solver, readings: Mapping[str, tuple[Decoding, int, int, str | None]], *blocks: Array
) -> tuple[Array, ...]:
    """The answers for Dask blocks, which have the dimensions of place and then record and version."""
    years = {}
    for (name, (decoding, slots, count, assumed_unit)), block in zip(readings.items(), blocks, strict=True):
        years[name] = mean_years_of(np.moveaxis(block.reshape(-1, *block.shape[-2:]), 0, -1), decoding, slots, count)
        doubt_unit(years[name], assumed_unit, name)
    return tuple(column.reshape(blocks[0].shape[:-2]) for column in datasets.columns(solver.wholly(years)))


def _lazy_columns(job: _Map) -> list[Any]:
    cells = job.cells
    longest = max(len(grid.pieces[0].decoding.keys) for grid, _ in job.grids)
    most = job.part_size(_FAST_PART)
    room = max(min(most, _VALUES_IN_A_DASK_BLOCK // longest, math.ceil(cells.count / _FEWEST_PARTS)), 1)
    # A block takes whole rows if it has room for them, and else a part of one.
    sizes: list[int] = []
    for length in reversed(cells.shape):
        sizes.insert(0, min(length, room))
        room = max(room // length, 1)
    arrays, readings = [], {}
    for grid, pairing in job.grids:
        [piece] = grid.pieces
        data = piece.data.chunk().set_dims([*pairing.dims, TIME, VERSION])
        if not pairing.keeps_order:
            data = data.isel(dict(zip(pairing.dims, pairing.orders, strict=True)))
        dims = [*cells.dims, f"time of {grid.name}", f"version of {grid.name}"]
        arrays.append(xr.Variable(dims, data.data.rechunk((*sizes, -1, -1))))
        readings[grid.name] = piece.decoding, grid.slots, grid.years, grid.assumed_unit
    found = xr.apply_ufunc(
        partial(_block_columns, job.solver, readings),
        *arrays,
        input_core_dims=[each.dims[-2:] for each in arrays],
        output_core_dims=[[] for _ in datasets.TYPES],
        dask="parallelized",
        output_dtypes=datasets.TYPES,
    )
    return [each.data for each in found]


def _part_size(job: _Map) -> int:
    """No clock or count of cores has a say, since a map that is resumed must be cut into the same parts."""
    most = job.part_size(_FAST_PART) if job.solver.compiled else _SLOW_PART
    return min(most, math.ceil(job.cells.count / _FEWEST_PARTS))


def _answers_by_part(
    job: _Map, read: _Read, run: Runner, journal: Journal, progress: Progress
) -> Iterator[tuple[range, Answers]]:
    """Where the kernel leaves many cells of a part, they follow in small parts, so that little is ever unsaved."""
    parts = job.parts(_part_size(job))
    in_flight: dict[range, _Years] = {}

    def years_of(part: range) -> _Years:
        if part not in in_flight:
            in_flight[part] = read(part)
        return in_flight[part]

    def years_of_rows(part: range, rows: Array) -> _Years:
        return _some(years_of(part), rows)

    for part, [answers] in zip(parts, journal.answers(run, job.solver.quickly, parts, years_of), strict=True):
        left = _left_by_kernel(answers)
        if len(left) > _SLOW_PART:
            groups = [left[start : start + _SLOW_PART] for start in range(0, len(left), _SLOW_PART)]
            found = journal.answers(run, job.solver.slowly, groups, partial(years_of_rows, part))
            done = part.stop - len(left)
            for rows, [slow] in zip(groups, found, strict=True):
                answers.put(rows, slow)
                done += len(rows)
                progress(done, job.cells.count)
        in_flight.pop(part, None)
        yield part, answers
        progress(part.stop, job.cells.count)


def _journal(
    maps: _Maps, given: Mapping[str, Any], years: str, path: PathLike, resume: bool
) -> AbstractContextManager[Journal]:
    """Only grids from files are journalled: nothing would tell that an array has changed."""
    if not all(isinstance(source, Source) and source.paths for source in given.values()):
        return nullcontext(Journal())
    job = maps.each[0]
    depends_on = {"the model": dumps(maps.model), "--rtol": repr(job.solver.rtol), "the years": years}
    for name, source in given.items():
        depends_on[f"the data of '{name}'"] = repr([file_stamp(each) for each in source.paths])
        options = source.variable, source.unit, source.missing, source.time, source.where
        depends_on[f"the variable or options of '{name}'"] = repr(options)
    depends_on["which grid comes first"] = job.grids[0][0].name
    return journal_of(path, depends_on, resume=resume)


def _write_cells(maps: _Maps, path: Path, run: Runner, journal: Journal, progress: Progress) -> dict[str, int]:
    first = maps.each[0]
    compiled, cells = journal.compiles(first.solver.compiled), first.cells.count
    counts = Counter[str]()
    reasons: list[str] = []
    why_slow: list[str] = []

    def tell(layer: int, done: int, _: int) -> None:
        progress(layer * cells + done, len(maps.each) * cells)

    with map_file(path, first.cells, maps.years, maps.attributes) as write:
        for layer, planned in enumerate(maps.each):
            job = replace(planned, solver=replace(planned.solver, compiled=compiled))
            with job.reading(path.parent) as read:
                for part, answers in _answers_by_part(job, read, run, journal, partial(tell, layer)):
                    write(layer, part, answers)
                    counts.update(datasets.tally(answers.value, answers.averaged, answers.status, answers.fast))
                    reasons += answers.reason
                    why_slow += answers.why_slow
    add_notes(path, job.solver.notes(counts["general_solver"], why_slow))
    if reasons:
        failed = counts["invalid_model"] + counts["no_answer"]
        warn(f"{failed:,} cells have no R0: see 'status'. The first: {reasons[0]}")
    if counts["missing_data"] == counts["problems"]:
        warn("every cell lacks data for some season. Look at the fill values and the valid range of the grids")
    return dict(counts)


def write_map(
    model: Model,
    given: Mapping[str, Any],
    path: PathLike,
    *,
    rtol: float = 1e-4,
    actual_years: bool = False,
    by_year: bool = False,
    year_starts: str | None = None,
    scheduler: str | None = None,
    threads: int | None = None,
    progress: Progress = silent,
    resume: bool = False,
    on_reading: Callable[[str, str], None] | None = None,
) -> dict[str, int]:
    """`r0_map` into a NetCDF file, read and written part by part. Returns the counts of its cells.

    `given` holds arrays or `Source`s. Before the work begins, `on_reading` is told each name and what was taken for it.
    """
    with collected_warnings(quiet=False) as warnings:
        wanted = Years(actual_years, by_year, year_starts)
        maps = _maps_of(any_model(model), given, rtol, wanted)
        if on_reading is not None:
            for grid, _ in maps.each[0].grids:
                on_reading(grid.name, grid.reading)
        with (
            runner(scheduler, threads) as run,
            _journal(maps, given, repr(wanted), path, resume) as journal,
            whole_file(path) as scratch,
        ):
            counts = _write_cells(maps, scratch, run, journal, progress)
            add_notes(scratch, {"warnings": datasets.as_lines(warnings)} if warnings else {})
    return counts
