"""The combinations of indices for which an expression is wanted. A vector has one entry for each."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from epicycle.arrays import Array
from epicycle.data.axes import Axis
from epicycle.expressions.vectors import Fixed
from epicycle.model.groups import Pick, axis_name, coordinates_of, picked
from epicycle.model.reading.faults import Fault

MOST_COMPARTMENTS = 200_000
MOST_ENTRIES = 10_000_000
"""Of any one vector. With its indices it takes about 300 MB while the model is read."""


def require_room(size: int) -> None:
    """Called before a vector is made."""
    if size > MOST_ENTRIES:
        hint = "Merge some groups. If most entries are 0, give a long table with absent = 0, and only multiply by it."
        raise Fault(f"{size:,} combinations of indices, over the limit of {MOST_ENTRIES:,},", hint)


def flat(coordinates: Array, shape: Sequence[int]) -> Array:
    """One number for each column of `coordinates`, which rises row by row through the product of the axes."""
    if math.prod(shape) > np.iinfo(np.intp).max:
        require_room(math.prod(shape))
    places = np.zeros(coordinates.shape[1], dtype=np.intp)
    for along, length in zip(coordinates, shape, strict=True):
        places = places * length + along
    return places


def find(wanted: Array, among: Array) -> tuple[Array, Array]:
    """Which of `wanted` are among some sorted numbers, and where those stand there."""
    if not len(among):
        return np.zeros(len(wanted), dtype=bool), among
    places = np.searchsorted(among, wanted).clip(max=len(among) - 1)
    present = among[places] == wanted
    return present, places[present]


@dataclass(frozen=True)
class Domain:
    """Some combinations of `indices`, whose axes have the lengths `shape`. They are kept as flat `places`."""

    indices: tuple[str, ...]
    shape: tuple[int, ...]
    places: Fixed

    def __len__(self) -> int:
        return len(self.places)

    @staticmethod
    def full(indices: Sequence[str], axes: Mapping[str, Axis], rows: Array | None = None) -> Domain:
        """All combinations, or only the `rows` of them."""
        shape = tuple(len(axes[axis_name(index)]) for index in indices)
        if rows is None:
            require_room(math.prod(shape))
            rows = np.arange(math.prod(shape))
        return Domain(tuple(indices), shape, Fixed(rows))

    @property
    def density(self) -> float:
        return len(self) / math.prod(self.shape)

    def along(self, index: str) -> Array:
        """The place of each combination on one axis."""
        position = self.indices.index(index)
        return self.places.array // math.prod(self.shape[position + 1 :]) % self.shape[position]

    def coordinates(self, picks: Sequence[Pick]) -> Array:
        """What some subscripts pick for each combination, with the axes (subscript, combination)."""
        found = np.empty((len(picks), len(self)), dtype=np.intp)
        for row, pick in zip(found, picks, strict=True):
            row[:] = pick.offset if pick.index is None else self.along(pick.index) + pick.offset
        return found

    def only(self, rows: Array) -> Domain:
        return Domain(self.indices, self.shape, Fixed(self.places.array[rows]))

    def seen_by(self, indices: Sequence[str]) -> tuple[Array, tuple[int, ...]]:
        """The flat place of each combination if only `indices` count, and their shape."""
        shape = tuple(self.shape[self.indices.index(index)] for index in indices)
        return flat(self.coordinates([Pick(index) for index in indices]), shape), shape

    def projected(self, indices: Sequence[str]) -> tuple[Domain, Array]:
        """The different combinations of `indices`, sorted, and which of them each of these has."""
        places, shape = self.seen_by(indices)
        distinct, inverse = np.unique(places, return_inverse=True)
        return Domain(tuple(indices), shape, Fixed(distinct)), inverse

    def own(self, indices: Collection[str]) -> list[str]:
        """Those of its indices that are among `indices`, in its own order."""
        return [index for index in self.indices if index in indices]

    def times(self, other: Domain) -> Domain:
        """Each of these with each of those."""
        require_room(len(self) * len(other))
        pairs = np.stack([np.repeat(self.places.array, len(other)), np.tile(other.places.array, len(self))])
        places = flat(pairs, [math.prod(self.shape), math.prod(other.shape)])
        return Domain(self.indices + other.indices, self.shape + other.shape, Fixed(places))

    def widened(self, indices: Sequence[str], axes: Mapping[str, Axis]) -> Domain:
        """With every value of the other `indices`, and sorted in their order."""
        others = Domain.full([index for index in indices if index not in self.indices], axes)
        return self.times(others).projected(indices)[0]

    def members(self, picks: Sequence[Pick], shape: Sequence[int]) -> Array:
        """The flat places that subscripts pick in a family of `shape`. None of them may be off an axis."""
        return flat(self.coordinates(picks), shape)

    def on_the_axes(self, picks: Sequence[Pick], shape: Sequence[int]) -> Array:
        """For which combinations no subscript steps off its axis."""
        coordinates = self.coordinates(picks)
        return np.asarray(((coordinates >= 0) & (coordinates < np.reshape(shape, (-1, 1)))).all(axis=0))


POINT = Domain.full([], {})
"""The one combination of no indices."""


def domain_of(places: Array, shape: Sequence[int], picks: Sequence[Pick]) -> Domain:
    """The combinations for which `picks` give one of the members at `places`."""
    coordinates = coordinates_of(places, shape)
    coordinates = coordinates[:, picked(picks, coordinates)]
    positions = {pick.index: position for position, pick in enumerate(picks) if pick.index is not None}
    rows = list(positions.values())
    own = coordinates[rows] - np.reshape([picks[row].offset for row in rows], (-1, 1)).astype(np.intp)
    lengths = tuple(shape[row] for row in rows)
    inside = ((own >= 0) & (own < np.reshape(lengths, (-1, 1)))).all(axis=0)
    return Domain(tuple(positions), lengths, Fixed(np.sort(flat(own[:, inside], lengths))))
