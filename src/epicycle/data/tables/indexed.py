"""Tables by group: the labels of an axis, a value for each member, and a series for each member.

A source is opened as a grid of cells, trimmed to its table, and read as a matrix or as a long table. The steps are
the modules of `data.groups`. Options such as `by` exist only in model files, so messages spell them as those do.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from epicycle.data.axes import Axis
from epicycle.data.groups import long, matrix, trimming
from epicycle.data.groups.entries import Entries
from epicycle.data.groups.grid import Grid, is_data_array, open_grid
from epicycle.data.groups.labels import labels_of
from epicycle.data.groups.matching import Matcher
from epicycle.data.groups.member_series import read_members
from epicycle.data.tables.mean_year import MeanYear
from epicycle.data.tables.numbers import decimal_mark
from epicycle.data.tables.records import check_types
from epicycle.data.tables.sources import open_table
from epicycle.errors import InputError, listing

__all__ = ["Entries", "read_entries", "read_labels", "read_series_by_member"]


def read_labels(
    source: Any,
    *,
    column: str | None = None,
    sheet: str | int | None = None,
    where: Mapping[str, Any] | None = None,
    encoding: str | None = None,
) -> tuple[str, ...]:
    """The labels of an axis as they are written, in order of first appearance and without repeats."""
    check_types(sheet=sheet, where=where, encoding=encoding)
    column = None if column is None else str(column)
    wanted = _names(column, *(where or ()))
    grid = trimming.trimmed(open_grid(source, wanted, sheet, encoding), wanted, [])
    return labels_of(trimming.chosen(grid, where, keep_columns=True), column)


def read_entries(
    source: Any,
    axes: Sequence[Axis],
    *,
    column: str | None = None,
    by: str | Sequence[str] | None = None,
    complete: bool = True,
    sheet: str | int | None = None,
    where: Mapping[str, Any] | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Entries:
    """A value for each member of the product of `axes` or, unless `complete`, for some of them.

    `source` is a path, a pandas DataFrame or Series, or an xarray DataArray. In a long table, `by` names a column
    of labels for each axis and `column` that of the values. In a matrix, the rows are the first axis.
    """
    check_types(by=by, sheet=sheet, where=where, decimal=decimal, encoding=encoding)
    matchers, keys, decimal = _matchers(axes), _listed(by), decimal_mark(decimal)
    column = None if column is None else str(column)
    remark = ""
    if is_data_array(source):
        source, keys, remark = _by_dimension(source, matchers, keys)
    wanted = _names(column, *(keys or ()), *(where or ()))
    is_long = column is not None or keys is not None
    grid = trimming.trimmed(open_grid(source, wanted, sheet, encoding, decimal), wanted, matchers)
    grid = trimming.chosen(grid, where, keep_columns=is_long)
    if not is_long and len(axes) == 2 and matrix.is_matrix(grid, matchers):
        entries = matrix.read_matrix(grid, matchers, complete, decimal)
    else:
        if not is_long and len(axes) == 1:
            grid = _upright(grid, matchers[0])
        entries = long.read_long(long.as_table(grid, matchers), matchers, column, keys, complete, decimal)
    if grid.part:
        remark += f"; of several sheets or files, only '{grid.part}' fits"
    return replace(entries, reading=entries.reading + remark)


def read_series_by_member(
    source: Any,
    axes: Sequence[Axis],
    *,
    column: str | None = None,
    by: str | Sequence[str] | None = None,
    **options: Any,
) -> list[MeanYear]:
    """The mean year of each member, in C order. `options` are those of `series`, and it is as from `read_mean_year`.

    The table is long, with the labels in the columns `by`, or has a column for each label.
    """
    sheet, encoding = options.pop("sheet", None), options.pop("encoding", None)
    check_types(by=by, sheet=sheet, where=options.get("where"), encoding=encoding)
    matchers, column = _matchers(axes), None if column is None else str(column)
    if is_data_array(source):
        unit, name = source.attrs.get("units"), source.name or "value"
        source = source.to_series().rename(f"{name} ({unit})" if unit else name)
    return read_members(open_table(source, column, sheet, encoding), matchers, column, _listed(by), options)


def _matchers(axes: Sequence[Axis]) -> list[Matcher]:
    if not axes:
        raise InputError("a table by group needs an index, as in N[age]")
    if math.prod(map(len, axes)) > np.iinfo(np.int64).max:
        raise InputError(f"[{listing(axis.name for axis in axes)}] has too many members to number")
    shared = {axis: Matcher(axis) for axis in axes}
    return [shared[axis] for axis in axes]


def _listed(by: str | Sequence[str] | None) -> list[str] | None:
    if by is None:
        return None
    return [by] if isinstance(by, str) else [str(name) for name in by]


def _names(*columns: object) -> list[str]:
    """The columns that are asked for by name, and so must be in the header. '#3' is asked for by place."""
    return [str(column) for column in columns if column is not None and not str(column).startswith("#")]


def _upright(grid: Grid, matcher: Matcher) -> Grid:
    """A list that runs along one row, with or without its labels above it, turned into a column."""
    height, width = grid.cells.shape
    if height == 2 and width > 1:
        runs_across = matcher.share(grid.row(0)) * width > max(matcher.share(grid.column(0)) * height, 1)
    else:
        runs_across = height == 1 and width == len(matcher.axis) > 1 and not grid.headed
    return replace(grid, cells=grid.cells.T, rows=grid.rows[-1:].repeat(width), headed=False) if runs_across else grid


def _by_dimension(array: Any, matchers: Sequence[Matcher], by: list[str] | None) -> tuple[Any, list[str] | None, str]:
    """A DataArray with labels on every dimension, the dimension of each axis, and a remark for the reading.

    Dimensions go by their names if those are the axes', and otherwise by their order.
    """
    dimensions, axes = [str(name) for name in array.dims], [matcher.axis for matcher in matchers]
    if by is None and len(dimensions) == len(axes):
        names = [axis.name for axis in axes]
        own = [name if names.count(name) == 1 and name in dimensions else None for name in names]
        others = (name for name in dimensions if name not in own)
        by = [name or next(others) for name in own]
    remark = ""
    for name, axis in zip(by or (), axes, strict=False):
        if name in dimensions and name not in array.coords:
            if array.sizes[name] != len(axis):
                raise InputError(
                    f"the DataArray's '{name}' has {array.sizes[name]:,} values without labels, "
                    f"but {axis.name} has {len(axis):,} members"
                )
            array = array.assign_coords({name: list(axis.labels)})
            remark += f"; '{name}' has no labels, and is matched by place"
    return array, by, remark
