"""Match the cells of two grids by their coordinates.

Each dimension is put in order by the best evidence that both grids have: names, then latitudes and longitudes, then
its own coordinate. All else that they share must then agree, so equal row numbers cannot hide different places.
"""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from itertools import product

import numpy as np
import xarray as xr

from epicycle.arrays import Array
from epicycle.data.grids.places import Cells, as_text, axis, is_identifier, is_label, role
from epicycle.errors import InputError, warn

_SHARE_OF_A_CELL = 0.01
"""Coordinates along an axis match to this share of their spacing."""

_DEGREES = 1e-3
"""Scattered places match to about 100 m, which allows for single precision and for rounding in a table."""


@dataclass(frozen=True, eq=False)
class Pairing:
    """For each dimension of the first grid, the other's name for it, and where the other has each of its cells."""

    dims: tuple[Hashable, ...]
    orders: tuple[Array, ...]

    @property
    def keeps_order(self) -> bool:
        return all(np.array_equal(order, np.arange(len(order))) for order in self.orders)


class _Mismatch(Exception):
    """Says how two grids differ."""


def paired(first: Cells, other: Cells, what: str) -> Pairing:
    """`what` names both grids, for messages."""
    try:
        return _pairing(first, other, what)
    except _Mismatch as cause:
        raise InputError(f"{what} do not align: {cause}. Put them on the same cells first") from None


def _coordinate(cells: Cells, dim: Hashable) -> xr.DataArray:
    return cells.coords[dim] if dim in cells.coords else xr.DataArray(np.arange(cells.sizes[dim]), dims=[dim], name=dim)


def _matching_dims(first: Cells, other: Cells) -> tuple[Hashable, ...]:
    dims: tuple[Hashable, ...]
    if len(first.dims) == len(other.dims) == 1:
        dims = other.dims
    else:
        theirs = {axis(_coordinate(other, dim)) or dim: dim for dim in other.dims}
        dims = tuple(theirs.get(axis(_coordinate(first, dim)) or dim, dim) for dim in first.dims)
    if set(dims) != set(other.dims) or tuple(other.sizes[dim] for dim in dims) != first.shape:
        shapes = (" × ".join(f"{size} {dim}" for dim, size in each.sizes.items()) for each in (first, other))
        raise _Mismatch("their cells differ, with {} against {}".format(*shapes))
    return dims


def _pairing(first: Cells, other: Cells, what: str) -> Pairing:
    dims = _matching_dims(first, other)
    _check_projections(first, other)
    shared = _shared(first, other, dims)
    choices = []
    for dim, their_dim in zip(first.dims, dims, strict=True):
        along = [(ours, theirs) for ours, theirs in shared if ours.dims == (dim,)]
        stored = np.arange(first.sizes[dim])
        indexed = dim in first.coords, their_dim in other.coords
        if along and _tells_apart([ours for ours, _ in along]):
            choices.append([stored, _order_of_places(along)])
        elif all(indexed):
            choices.append([_order_on_axis(first.coords[dim], other.coords[their_dim])])
        elif any(ours.ndim == 2 or theirs.ndim == 2 for ours, theirs in shared):
            choices.append([stored, stored[::-1]])
        else:
            # A dimension without a coordinate is numbered from 0, which a true axis will not match.
            choices.append([_order_on_axis(_coordinate(first, dim), _coordinate(other, their_dim))])
            if len(stored) > 1:
                warn(f"{what} share no coordinate along '{dim}', so their cells are taken to be in the same order")
    for orders in product(*choices):
        moves = dict(zip(first.dims, orders, strict=True))
        differing = [ours.name for ours, theirs in shared if not _agree(ours, theirs.isel(moves, "ignore"))]
        if not differing:
            return Pairing(dims, orders)
    raise _Mismatch(f"their values of '{differing[0]}' differ")


def _shared(first: Cells, other: Cells, dims: tuple[Hashable, ...]) -> list[tuple[xr.DataArray, xr.Variable]]:
    """The names and positions that both grids have, with the other's in the dimensions of the first.

    The axes of a regular grid are left out if both have them, as they are matched by their own spacing.
    """
    renamed = dict(zip(dims, first.dims, strict=True))
    names_shared = any(is_label(each) and key in other.coords for key, each in first.coords.coords.items())

    def by_meaning(cells: Cells) -> dict[Hashable, xr.DataArray]:
        found: dict[Hashable, xr.DataArray] = {}
        labels = [each for each in cells.coords.coords.values() if is_label(each)]
        for key, each in cells.coords.coords.items():
            if each.ndim and (role(each) or is_identifier(each)):
                found[role(each) or key] = each
        if len(labels) == 1 and len(cells.dims) == 1 and not names_shared:
            found["label"] = labels[0]
        return found

    ours, theirs = by_meaning(first), by_meaning(other)
    pairs = []
    for key in [key for key in ours if key in theirs]:
        both_axes = ours[key].name in first.dims and theirs[key].name in other.dims
        if is_label(ours[key]) or not both_axes:
            pairs.append((ours[key], xr.Variable([renamed[dim] for dim in theirs[key].dims], theirs[key].values)))
    return pairs


def _comparable(coordinate: xr.DataArray, values: Array) -> Array:
    if is_label(coordinate) or values.dtype.kind not in "iuf":
        return as_text(values)
    # The shift keeps a longitude that was rounded to just below 0 beside 0.
    return np.mod(values.astype(float) + _DEGREES, 360) if role(coordinate) == "lon" else values.astype(float)


def _tells_apart(coordinates: list[xr.DataArray]) -> bool:
    """Whether no two places are alike in all of these, as they may be in the name of their country."""
    return len(set(zip(*(each.values.tolist() for each in coordinates), strict=True))) == len(coordinates[0])


def _order_of_places(along: list[tuple[xr.DataArray, xr.Variable]]) -> Array:
    """Where the other grid has each place of the first: by name if there are names, and else the nearest."""
    from scipy.spatial import KDTree

    names = [pair for pair in along if not role(pair[0])]
    if names and not _tells_apart([ours for ours, _ in names]):
        names, along = [], [pair for pair in along if role(pair[0])]
    ours, theirs = zip(*((_comparable(a, a.values), _comparable(a, b.values)) for a, b in names or along), strict=True)
    if names:
        return np.lexsort(theirs)[np.argsort(np.lexsort(ours))]
    tree = KDTree(np.nan_to_num(np.column_stack(theirs)))
    nearest = np.asarray(tree.query(np.nan_to_num(np.column_stack(ours)))[1])
    return nearest if len(np.unique(nearest)) == len(nearest) else np.arange(len(nearest))


def _order_on_axis(first: xr.DataArray, other: xr.DataArray) -> Array:
    if np.array_equal(first.values, other.values):
        return np.arange(len(first))
    marked = first if role(first) else other
    ours, theirs = _comparable(marked, first.values), _comparable(marked, other.values)
    order = np.argsort(theirs)[np.argsort(np.argsort(ours))]
    if ours.dtype.kind == theirs.dtype.kind == "f":
        spacing = np.diff(np.sort(ours)).min() if len(ours) > 1 else _SHARE_OF_A_CELL
        if np.abs(theirs[order] - ours).max() <= _SHARE_OF_A_CELL * spacing:
            return order
    raise _Mismatch(f"their values of '{first.name}' differ")


def _agree(first: xr.DataArray, other: xr.Variable) -> bool:
    sizes = {**first.sizes, **other.sizes}
    ours, theirs = (_comparable(first, each.set_dims(sizes).values) for each in (first.variable, other))
    if role(first) and ours.dtype.kind == theirs.dtype.kind == "f":
        return bool(np.allclose(ours, theirs, rtol=0, atol=_DEGREES, equal_nan=True))
    return bool(np.array_equal(ours, theirs))


def _check_projections(first: Cells, other: Cells) -> None:
    """Equal x and y are different places in different projections. Datums alone shift too little to matter."""
    if not first.projections or not other.projections:
        return
    ours, theirs = (each.coords[each.projections[0]].attrs for each in (first, other))
    for key in sorted(ours.keys() & theirs.keys()):
        if key == "grid_mapping_name":
            same = ours[key] == theirs[key]
        elif any(word in key for word in ("latitude", "longitude", "parallel", "false_", "scale_factor")):
            same = np.size(ours[key]) == np.size(theirs[key]) and np.allclose(
                np.asarray(ours[key], float), np.asarray(theirs[key], float)
            )
        else:
            continue
        if not same:
            raise _Mismatch(f"their projections differ in {key}, with {ours[key]} against {theirs[key]}")
