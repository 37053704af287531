"""Nodes that stand for vectors, so that a model with groups has a graph no larger than its text.

Every quantity with indices is flattened to one vector. The usual operations act entry by entry, and three more do
all that indices can: `Gather` picks entries, `Assemble` puts them in place and adds those that meet, and `Matmul`
multiplies by a matrix of which only some entries are stored. `Outer` is the derivative of `Matmul` by that matrix.

Each operation is one class, which knows its values, bounds and derivatives. Arrays have the entries on their last axis.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from epicycle.arrays import Array
from epicycle.expressions import graph as ex
from epicycle.expressions.graph import ZERO, Expr, Shaped
from epicycle.expressions.intervals import Interval, enclosure

_FULL_ENOUGH = 1 / 6
"""A matrix with more than this share of its entries is multiplied faster with its zeros filled in. Empirical."""


class Fixed:
    """An array that never changes, and so can be part of the key of a node."""

    def __init__(self, array: Any) -> None:
        self.array: Array = np.ascontiguousarray(array)
        self._hash = hash(self.array.tobytes())

    def __len__(self) -> int:
        return len(self.array)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Fixed) and self._hash == other._hash and np.array_equal(self.array, other.array)

    def __reduce__(self) -> tuple[Any, ...]:
        # The hash of bytes differs between processes.
        return Fixed, (self.array,)

    @cached_property
    def index(self) -> Array | slice:
        """These places for NumPy. A slice copies nothing."""
        first = int(self.array[0])
        in_a_row = np.array_equal(self.array, np.arange(first, first + len(self)))
        return slice(first, first + len(self)) if in_a_row else self.array

    @cached_property
    def distinct(self) -> bool:
        return isinstance(self.index, slice) or len(np.unique(self.array)) == len(self)

    def of(self, values: Array) -> Array:
        """The entries of `values` at these places."""
        index = self.index
        return values[..., index] if isinstance(index, slice) else values.take(index, axis=-1)


def _places(places: Any) -> Fixed:
    return Fixed(np.asarray(places, dtype=np.intp))


def widened(values: Any, size: int) -> Array:
    """`values` with a last axis of `size`, where one number stood for all."""
    shape = np.shape(values)
    return values if shape and shape[-1] == size else np.broadcast_to(values, (*shape[:-1], size))


# Leaves


@dataclass(frozen=True)
class Leaves(Shaped):
    """Some of the model's states, parameters or series, by their `places` in the list of them all."""

    kind: str
    places: Fixed

    @property
    def size(self) -> int:
        return len(self.places)

    def on(self, *args: Expr) -> Expr:
        return ex.node(_PLURALS[self.kind], self, args)


_PLURALS = {"state": "states", "parameter": "parameters", "series": "series_set"}
_FLAGS = {"state": ex.ON_STATE, "parameter": ex.ON_PARAMETER, "series": ex.ON_TIME}


def leaves(kind: str, places: Any) -> Expr:
    """The vector of the leaves "state", "parameter" or "series" at `places`."""
    args = [ex.TIME] if kind == "series" else []
    fixed = _places(places)
    if (fixed.array == fixed.array[0]).all():
        return ex.node(kind, int(fixed.array[0]), args)
    return Leaves(kind, fixed).on(*args)


def places_of(leaf: Expr, kind: str) -> Array | None:
    """The places that a node reads, if it is a leaf of that kind."""
    if leaf.op == kind:
        return np.array([leaf.value])
    return leaf.value.places.array if leaf.op == _PLURALS[kind] else None


def places_used(roots: Iterable[Expr], kind: str) -> Array:
    """The sorted places of all the leaves of one kind below `roots`."""
    found = [places for each in ex.walk(roots, _FLAGS[kind]) if (places := places_of(each, kind)) is not None]
    return np.unique(np.concatenate(found)) if found else np.zeros(0, dtype=np.intp)


@dataclass(frozen=True)
class Numbers(Shaped):
    values: Fixed

    @property
    def size(self) -> int:
        return len(self.values)

    def on(self, *args: Expr) -> Expr:
        return ex.node("numbers", self)


def numbers(values: Any) -> Expr:
    values = np.asarray(values, dtype=float)
    return ex.number(values[0]) if (values == values[0]).all() else Numbers(Fixed(values)).on()


def plain_numbers(vector: Expr) -> list[float]:
    """Its entries if it is a number or a list of them. Any other vector gives none."""
    if isinstance(vector.value, Numbers):
        return vector.value.values.array.tolist()
    return [vector.value] if vector.op == "number" else []


@dataclass(frozen=True)
class Given(Shaped):
    """A vector that is handed to a program when it runs, such as the cases that F and V act on."""

    name: str
    length: int

    @property
    def size(self) -> int:
        return self.length

    def on(self, *args: Expr) -> Expr:
        return ex.node("given", self)


# Operations


class Operation(Shaped):
    @abstractmethod
    def evaluate(self, *args: Any) -> Array:
        """On arrays, with any leading axes that broadcast."""

    @abstractmethod
    def enclose(self, *args: Any) -> Interval:
        """On intervals."""

    @abstractmethod
    def slope(self, args: Sequence[Expr], slopes: Sequence[Expr]) -> Expr:
        """The derivative by some one number, from those of the arguments."""

    @abstractmethod
    def pulled_back(self, args: Sequence[Expr], which: int, weight: Expr) -> Expr:
        """The derivative of weight · result by one argument."""


@dataclass(frozen=True)
class Gather(Operation):
    """result[k] = x[places[k]]."""

    places: Fixed

    @property
    def size(self) -> int:
        return len(self.places)

    def on(self, *args: Expr) -> Expr:
        [x] = args
        places = self.places.array
        if x.size == 1 or (isinstance(self.places.index, slice) and self.size == x.size):
            return x
        if isinstance(x.value, Gather):
            return gather(x.args[0], x.value.places.array[places])
        if isinstance(x.value, Leaves):
            return leaves(x.value.kind, x.value.places.array[places])
        if isinstance(x.value, Numbers):
            return numbers(x.value.values.array[places])
        return ex.node("gather", self, args)

    def evaluate(self, *args: Any) -> Array:
        return self.places.of(args[0])

    def enclose(self, *args: Any) -> Interval:
        return Interval(self.evaluate(args[0].low), self.evaluate(args[0].high))

    def slope(self, args: Sequence[Expr], slopes: Sequence[Expr]) -> Expr:
        return self.on(*slopes)

    def pulled_back(self, args: Sequence[Expr], which: int, weight: Expr) -> Expr:
        return assemble(args[0].size, [(self.places.array, weight)])


def gather(x: Expr, places: Any) -> Expr:
    return Gather(_places(places)).on(x)


@dataclass(frozen=True)
class Assemble(Operation):
    """Zeros, to which each argument is added, or from which it is taken, at its own `places`."""

    length: int
    places: tuple[Fixed, ...]
    signs: tuple[int, ...]

    @property
    def size(self) -> int:
        return self.length

    def on(self, *args: Expr) -> Expr:
        kept = [k for k, arg in enumerate(args) if arg is not ZERO and len(self.places[k])]
        if not kept:
            return ZERO
        places = self.places[kept[0]]
        if len(kept) == 1 and len(places) == self.length and places.distinct:
            # Nothing is added up, and no gap is left: the entries only change places.
            moved = gather(args[kept[0]], np.argsort(places.array))
            return moved if self.signs[kept[0]] > 0 else -moved
        shape = Assemble(self.length, tuple(self.places[k] for k in kept), tuple(self.signs[k] for k in kept))
        return ex.node("assemble", shape, [args[k] for k in kept])

    def evaluate(self, *args: Any) -> Array:
        batches = [arg.shape[:-1] for arg in args if np.ndim(arg) > 1]
        result = np.zeros((*np.broadcast_shapes(*batches), self.length) if batches else self.length)
        for places, sign, arg in zip(self.places, self.signs, args, strict=True):
            index: Array | slice = places.index
            if not places.distinct:
                arg, index = self._added_up(places.array, widened(arg, len(places))), slice(None)
            if sign > 0:
                result[..., index] += arg
            else:
                result[..., index] -= arg
        return result

    def _added_up(self, places: Array, values: Array) -> Array:
        if values.ndim == 1:
            return np.bincount(places, values, self.length)
        rows = values.size // len(places)
        everywhere = np.arange(rows)[:, None] * self.length + places
        return np.bincount(everywhere.ravel(), values.ravel(), rows * self.length).reshape(*values.shape[:-1], -1)

    def enclose(self, *args: Any) -> Interval:
        ends = [(each.low, each.high)[::sign] for each, sign in zip(map(enclosure, args), self.signs, strict=True)]
        return Interval(self.evaluate(*(low for low, _ in ends)), self.evaluate(*(high for _, high in ends)))

    def slope(self, args: Sequence[Expr], slopes: Sequence[Expr]) -> Expr:
        return self.on(*slopes)

    def pulled_back(self, args: Sequence[Expr], which: int, weight: Expr) -> Expr:
        places = self.places[which]
        picked = Gather(places).on(weight)
        if args[which].size < len(places):
            picked = summed(picked, len(places))
        return picked if self.signs[which] > 0 else -picked


def assemble(size: int, added: Iterable[tuple[Any, Expr]], taken: Iterable[tuple[Any, Expr]] = ()) -> Expr:
    """A vector of `size` from pairs (places, values)."""
    parts = [(places, 1, values) for places, values in added] + [(places, -1, values) for places, values in taken]
    shape = Assemble(size, tuple(_places(places) for places, _, _ in parts), tuple(sign for _, sign, _ in parts))
    return shape.on(*(values for _, _, values in parts))


def summed(x: Expr, size: int) -> Expr:
    """The sum of the `size` entries of x."""
    return x * size if x.size == 1 else assemble(1, [(np.zeros(size), x)])


@dataclass(frozen=True)
class Pattern:
    """Where a matrix of `shape` has entries: each place once, sorted by row and then by column.

    It multiplies a full matrix of shape[1] rows and `width` columns, which is flattened row by row.
    """

    rows: Fixed
    cols: Fixed
    shape: tuple[int, int]
    width: int

    def __len__(self) -> int:
        return len(self.rows)

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_latest"}

    @cached_property
    def transposed(self) -> tuple[Pattern, Array]:
        """The pattern of the transpose, and the order in which that has these entries."""
        order = np.lexsort((self.rows.array, self.cols.array))
        rows, cols = Fixed(self.cols.array[order]), Fixed(self.rows.array[order])
        return Pattern(rows, cols, (self.shape[1], self.shape[0]), self.width), order

    @cached_property
    def row_starts(self) -> Array:
        return np.searchsorted(self.rows.array, np.arange(self.shape[0] + 1))

    @property
    def is_dense(self) -> bool:
        return len(self) >= _FULL_ENOUGH * self.shape[0] * self.shape[1]

    def matrix(self, entries: Any) -> Any:
        """For NumPy or SciPy. Most matrices are constant, so the last is kept for when the same array comes again."""
        latest = vars(self).get("_latest")
        if latest is not None and latest[0] is entries:
            return latest[1]
        values = widened(entries, len(self))
        if len(self) == self.shape[0] * self.shape[1]:
            return values.reshape(*values.shape[:-1], *self.shape)
        if self.is_dense:
            matrix = np.zeros((*values.shape[:-1], *self.shape))
            matrix[..., self.rows.array, self.cols.array] = values
        else:
            from scipy.sparse import csr_array

            matrix = csr_array((np.ascontiguousarray(values), self.cols.array, self.row_starts), shape=self.shape)
        if values.ndim == 1:
            vars(self)["_latest"] = entries, matrix
        return matrix


class _Bilinear(Operation):
    """An operation that is linear in each of its two arguments, with coefficients of 0 and 1."""

    def enclose(self, *args: Any) -> Interval:
        a, b = map(enclosure, args)
        middle_a, radius_a = (a.high + a.low) / 2, (a.high - a.low) / 2
        middle_b, radius_b = (b.high + b.low) / 2, (b.high - b.low) / 2
        middle = self.evaluate(middle_a, middle_b)
        radius = self.evaluate(np.abs(middle_a), radius_b) + self.evaluate(radius_a, np.abs(middle_b) + radius_b)
        return Interval(middle - radius, middle + radius)

    def slope(self, args: Sequence[Expr], slopes: Sequence[Expr]) -> Expr:
        return self.on(slopes[0], args[1]) + self.on(args[0], slopes[1])


def _for_argument(derivative: Expr, argument: Expr, size: int) -> Expr:
    """A derivative by `size` entries, added up if one number stood for them all."""
    return summed(derivative, size) if argument.size < size else derivative


@dataclass(frozen=True)
class Matmul(_Bilinear):
    """The matrix with the entries `a` at the places of `pattern`, times the full matrix `b`."""

    pattern: Pattern

    @property
    def size(self) -> int:
        return self.pattern.shape[0] * self.pattern.width

    def on(self, *args: Expr) -> Expr:
        return ZERO if ZERO in args else ex.node("matmul", self, args)

    def evaluate(self, *args: Any) -> Array:
        a, b = args
        pattern = self.pattern
        inner = pattern.shape[1]
        b = widened(b, inner * pattern.width)
        b = b.reshape(*b.shape[:-1], inner, pattern.width)
        if pattern.is_dense or (np.ndim(a) < 2 and b.ndim == 2):
            product = pattern.matrix(a) @ b
        elif np.ndim(a) < 2:
            side_by_side = np.moveaxis(b, -2, 0)
            product = pattern.matrix(a) @ side_by_side.reshape(inner, -1)
            product = np.moveaxis(product.reshape(-1, *side_by_side.shape[1:]), 0, -2)
        else:
            batch = np.broadcast_shapes(a.shape[:-1], b.shape[:-2])
            a, b = np.broadcast_to(a, (*batch, a.shape[-1])), np.broadcast_to(b, (*batch, *b.shape[-2:]))
            product = np.empty((*batch, pattern.shape[0], pattern.width))
            for each in np.ndindex(batch):
                product[each] = pattern.matrix(a[each]) @ b[each]
        return product.reshape(*product.shape[:-2], self.size)

    def pulled_back(self, args: Sequence[Expr], which: int, weight: Expr) -> Expr:
        a, b = args
        pattern = self.pattern
        if which == 0:
            return _for_argument(Outer(pattern).on(weight, b), a, len(pattern))
        transposed, order = pattern.transposed
        return _for_argument(Matmul(transposed).on(gather(a, order), weight), b, pattern.shape[1] * pattern.width)


@dataclass(frozen=True)
class Outer(_Bilinear):
    """The entries of w bᵀ at the places of `pattern`, for full matrices `w` and `b` of its width."""

    pattern: Pattern

    @property
    def size(self) -> int:
        return len(self.pattern)

    def on(self, *args: Expr) -> Expr:
        return ZERO if ZERO in args else ex.node("outer", self, args)

    def evaluate(self, *args: Any) -> Array:
        pattern = self.pattern
        w, b = (widened(arg, rows * pattern.width) for arg, rows in zip(args, pattern.shape, strict=True))
        w, b = (each.reshape(*each.shape[:-1], -1, pattern.width) for each in (w, b))
        if pattern.is_dense:
            return (w @ np.swapaxes(b, -1, -2))[..., pattern.rows.array, pattern.cols.array]
        return np.einsum("...ek,...ek->...e", w[..., pattern.rows.array, :], b[..., pattern.cols.array, :])

    def pulled_back(self, args: Sequence[Expr], which: int, weight: Expr) -> Expr:
        pattern = self.pattern
        if which == 1:
            pattern, order = pattern.transposed
            weight = gather(weight, order)
        product = Matmul(pattern)
        return _for_argument(product.on(weight, args[1 - which]), args[which], product.size)


def with_states(roots: Sequence[Expr], places: Array, values: Expr) -> list[Expr]:
    return with_leaves("state", roots, places, values)


def with_leaves(kind: str, roots: Sequence[Expr], places: Array, values: Expr) -> list[Expr]:
    """`roots`, with the leaves of one kind at the sorted `places` replaced by the vector `values`."""
    if not len(places):
        return list(roots)
    replacements = {}
    for each in ex.walk(roots, _FLAGS[kind]):
        if (read := places_of(each, kind)) is None:
            continue
        found = np.searchsorted(places, read).clip(max=len(places) - 1)
        replaced = places[found] == read
        if not replaced.any():
            continue
        parts = [(np.flatnonzero(replaced), gather(values, found[replaced]))]
        if not replaced.all():
            parts.append((np.flatnonzero(~replaced), leaves(kind, read[~replaced])))
        replacements[each] = assemble(len(read), parts)
    return ex.substitute(roots, replacements)
