"""Tables by group: the labels of an axis, a value for each member, and a series for each member."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from epicycle.arrays import Array
from epicycle.data.axes import Axis
from epicycle.data.tables import numbers, selection
from epicycle.data.tables.mean_year import MeanYear, series
from epicycle.data.tables.sources import open_table
from epicycle.data.tables.table import distinct
from epicycle.errors import InputError


@dataclass(frozen=True, eq=False)
class Entries:
    places: Array
    """Sorted flat indices, in C order, into the product of the axes."""
    values: Array
    reading: str


def read_labels(
    source: Any,
    *,
    column: str | None = None,
    sheet: str | int | None = None,
    where: Mapping[str, Any] | None = None,
    encoding: str | None = None,
) -> tuple[str, ...]:
    table, place, _, _ = selection.select(open_table(source, column, sheet, encoding), column or "#1", where or {})
    return tuple(distinct(table.cells(place))[1])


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
    table, shape = open_table(source, column, sheet, encoding), tuple(map(len, axes))
    if by is None:
        matrix = np.column_stack([numbers.read_numbers(table, each, decimal)[0] for each in range(len(table.names))])
        if matrix.shape != shape or not np.isfinite(matrix).all():
            raise InputError(f"{table.origin} is not a matrix of {shape} numbers")
        return Entries(np.arange(matrix.size), matrix.ravel(), "a bare matrix, matched by place")
    table, place, _, _ = selection.select(table, column, where or {})
    indices = []
    for axis, name in zip(axes, [by] if isinstance(by, str) else by, strict=True):
        codes, labels = distinct(table.cells(table.find(name)))
        if unknown := [label for label in labels if axis.place_of(label) is None]:
            raise InputError(f"{table.origin}: '{unknown[0]}' is no label of {axis.name}")
        indices.append(np.array([axis.place_of(label) for label in labels])[codes])
    places, first = np.unique(np.ravel_multi_index(indices, shape), return_index=True)
    values = numbers.read_numbers(table, place, decimal)[0]
    if len(places) < len(values) or (complete and len(places) < np.prod(shape)) or not np.isfinite(values).all():
        raise InputError(f"{table.origin} must have one row with a number for each member")
    return Entries(places, values[first], "a long table, matched by label")


def read_series_by_member(
    source: Any,
    axes: Sequence[Axis],
    *,
    column: str | None = None,
    by: str | Sequence[str] | None = None,
    **options: Any,
) -> list[MeanYear]:
    if by is None:
        return [series(source, label, **options) for label in axes[0].labels]
    keys, where = [by] if isinstance(by, str) else by, options.pop("where", None) or {}
    members = product(*(axis.labels for axis in axes))
    return [series(source, column, where=where | dict(zip(keys, each, strict=True)), **options) for each in members]
