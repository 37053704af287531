"""Which years a map is for: the mean year, the whole years of the record as one period, or each year by itself."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from epicycle.batch.varying import BatchModel
from epicycle.data.grids import Grid
from epicycle.data.grids.years import in_years, whole_years_of
from epicycle.errors import InputError, listing, option_name
from epicycle.expressions.series import MOST_VALUES
from epicycle.model.whole_years import in_one_year, over_years, share_of_year, years_of


class Years(NamedTuple):
    """The options of a map, as the user gave them."""

    actual_years: bool
    by_year: bool
    year_starts: str | None


class Layer(NamedTuple):
    """What one R0 for each cell comes from. `year` is None unless the map is by year."""

    year: int | None
    model: BatchModel
    grids: Sequence[Grid]


def _shared_years(model: BatchModel, grids: Sequence[Grid], year_starts: float) -> list[int]:
    each = [set(whole_years_of(grid, year_starts)) for grid in grids]
    if model.records:
        each.append(set(years_of(model, year_starts)))
    if not each:
        raise InputError("actual years need a grid or a table whose times are dates with years, and this map has none")
    if not (years := sorted(set.intersection(*each))):
        names = listing([*(grid.name for grid in grids), *model.records])
        raise InputError(f"no whole year is in the records of {names}")
    return years


def _as_one_period(grids: Sequence[Grid], shared: list[int]) -> range:
    years = range(shared[0], shared[-1] + 1)
    if absent := sorted(set(years) - set(shared)):
        raise InputError(
            f"the record of {listing(grid.name for grid in grids)} has no whole year {absent[0]}, a gap too long to "
            f"bridge. Take each year by itself with {option_name('by_year', True)}"
        )
    for grid in grids:
        if grid.slots * len(years) > MOST_VALUES:
            raise InputError(
                f"'{grid.name}' has {grid.slots * len(years):,} values in a cell, over the limit of {MOST_VALUES:,}. "
                f"Give fewer years, or take each by itself with {option_name('by_year', True)}"
            )
    return years


def layers_of(model: BatchModel, grids: Sequence[Grid], wanted: Years) -> list[Layer]:
    """The series that `grids` stand for must follow no record of their own in `model`."""

    by_year, year_starts = wanted.by_year, share_of_year(wanted.year_starts)
    if wanted.actual_years or (by_year and not model.records):
        model = model.following_records()

    def is_actual(grid: Grid) -> bool:
        return any(model.series_data[member].actual for member in model.structure.members("series", grid.name))

    followed = [grid for grid in grids if grid.dates is not None and (by_year or is_actual(grid))]
    if not (by_year or wanted.actual_years or followed or model.records):
        if year_starts:
            raise InputError(f"{option_name('year_starts')} goes with {option_name('by_year', True)} or actual years")
        if undated := [grid.name for grid in grids if is_actual(grid)]:
            raise InputError(f"series '{undated[0]}' is to follow its actual years, but its grid is a mean year")
        return [Layer(None, model, grids)]

    def during(years: range, first_year: int) -> list[Grid]:
        return [in_years(grid, years, year_starts, first_year) if grid in followed else grid for grid in grids]

    shared = _shared_years(model, followed, year_starts)
    if by_year:
        return [
            Layer(year, in_one_year(model, year, year_starts), during(range(year, year + 1), year)) for year in shared
        ]
    years = _as_one_period(followed, shared)
    first_year = years.start
    if year_starts and len(years) >= model.calendar.years > 1:
        # As for a table, periods of several years count from the first whole calendar year.
        first_year -= (first_year - _shared_years(model, followed, 0.0)[0]) % model.calendar.years
    periodic = over_years(model, years, year_starts, first_year)
    assert periodic.stretch is not None
    return [Layer(None, periodic, during(years[: periodic.stretch.years], first_year))]
