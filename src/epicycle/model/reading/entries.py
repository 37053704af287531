"""The entries of a table such as [parameters], and which of them gives each member its value.

A key picks some members of a name. Where two keys pick the same member, the one with fewer indices holds.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from epicycle.arrays import Array
from epicycle.data.axes import Axis
from epicycle.errors import InputError
from epicycle.expressions import graph as ex
from epicycle.expressions import vectors
from epicycle.expressions.graph import Expr
from epicycle.model.groups import Pick, axis_name, coordinates_of, indices_over, member_names, picked
from epicycle.model.reading.domains import Domain, require_room
from epicycle.model.reading.faults import Fault, label_of
from epicycle.model.reading.names import Mention, Names, indices_in
from epicycle.model.reading.source import Place
from epicycle.model.reading.table_files import Stored, in_order_of, read_table

SMALL = 1024
"""A table with no more members than this keeps its zeros, so that each of them can be set or varied."""
_MOSTLY_EMPTY = 0.25
"""A larger one drops them if under this share of it is anything else. Empirical."""
_LONGEST_RECURRENCE = 2000
"""An entry that uses its own name is read member by member, up to this many."""


@dataclass(frozen=True, eq=False)
class Entry:
    """Each of its `pieces` is an expression for some rows of the combinations of its indices, or for all of them.

    A member that it picks and that no piece holds is 0.
    """

    picks: tuple[Pick, ...]
    place: Place
    pieces: list[tuple[Array | None, Expr]]

    @property
    def indices(self) -> tuple[str, ...]:
        return indices_in(self.picks)


class Part(NamedTuple):
    """`body` on `domain` is the value of the members at the flat `places` of one family."""

    places: Array
    body: Expr
    domain: Domain
    place: Place


def _cells(value: Any, axes: Sequence[Axis]) -> Iterator[Any]:
    """The items of lists in lists, row by row."""
    if not axes:
        if isinstance(value, list | dict):
            raise Fault("lists that are nested too deep", "There is one level of lists for each index of the key.")
        yield value
        return
    axis = axes[0]
    if isinstance(value, dict):
        value = in_order_of(axis, value)
    if not isinstance(value, list) or len(value) != len(axis):
        given = f"a list of {len(value):,}" if isinstance(value, list) else "a single value"
        hint = f"Give one for each, from '{axis.labels[0]}' to '{axis.labels[-1]}'. Rows are the first index."
        raise Fault(f"{given} for the {len(axis):,} labels of {axis.name}", hint)
    for each in value:
        yield from _cells(each, axes[1:])


def _numbers(rows: Array, values: Array, axes: Sequence[Axis], absent: float = 0.0) -> list[tuple[Array | None, Expr]]:
    """A table of numbers as a piece, without its zeros if it is large and mostly empty."""
    size = math.prod(map(len, axes))
    if not np.isfinite(values).all() or not math.isfinite(absent):
        raise Fault("a number that is not finite", "Give every member a number.")
    if absent == 0 and len(axes) > 1 and size > SMALL and np.count_nonzero(values) < _MOSTLY_EMPTY * size:
        return [(rows[values != 0], vectors.numbers(values[values != 0]))] if values.any() else []
    require_room(size)
    filled = np.full(size, float(absent))
    filled[rows] = values
    return [(np.arange(size), vectors.numbers(filled))]


def _listed(names: Names, value: Any, place: Place, indices: Sequence[str]) -> list[tuple[Array | None, Expr]]:
    axes = [names.axes[axis_name(index)] for index in indices]
    numbers: dict[int, float] = {}
    formulas: list[tuple[Array | None, Expr]] = []
    for row, cell in enumerate(_cells(value, axes)):
        if type(cell) is float:
            numbers[row] = cell
        elif (body := names.expression(cell, place, indices)).op == "number":
            numbers[row] = body.value
        else:
            formulas.append((np.array([row]), body))
    rows, values = np.array(list(numbers), dtype=np.intp), np.array(list(numbers.values()))
    if not formulas:
        return _numbers(rows, values, axes)
    return [(rows, vectors.numbers(values)), *formulas] if numbers else formulas


def read_entry(names: Names, key: Mention, folder: Path) -> Entry | None:
    """None if the key is at fault."""
    faults_before = len(names.document.problems)
    entry = _entry(names, key, folder)
    # With a sound key that has indices, the axes of the name are known whatever its value.
    is_in_doubt = entry is None or not entry.picks
    if is_in_doubt and len(names.document.problems) > faults_before and key.place[0] in ("parameters", "define"):
        names.at_fault.add(key.name)
    return entry


def _entry(names: Names, key: Mention, folder: Path) -> Entry | None:
    picks = names.picks(key, key=True)
    if picks is None:
        return None
    place, indices = key.place, indices_in(picks)
    table = names.document.table(place[0])
    value = table[place[1]]
    pieces: list[tuple[Array | None, Expr]] = [(None, ex.ONE)]
    try:
        if indices and isinstance(value, dict) and value.keys() & {"file", "rows"}:
            axes = [names.axes[axis_name(index)] for index in indices]
            value = table[place[1]] = read_table(value, axes, folder, place)
        if isinstance(value, Stored):
            pieces = _numbers(value.places, value.values, value.axes, value.absent)
        elif indices and isinstance(value, list | dict):
            pieces = _listed(names, value, place, indices)
        else:
            pieces = [(None, names.expression(value, place, indices))]
    except Fault as fault:
        names.document.complain(f"{fault.message} in {label_of(place)}", place, fault.hint)
    except InputError as error:
        names.document.complain(f"{label_of(place)} cannot be read", place, str(error))
    return Entry(picks, place, pieces)


def _name_at(name: str, axes: Sequence[Axis], place: int) -> str:
    return member_names(name, axes, coordinates_of(np.array([place]), [len(axis) for axis in axes]))[0]


class _Taken:
    """The members that some entries pick. Most that override another pick just one."""

    def __init__(self, shape: Sequence[int]) -> None:
        self.shape = shape
        self.singles: set[int] = set()
        self.regions: list[tuple[Pick, ...]] = []

    def add(self, entry: Entry) -> None:
        if entry.indices:
            self.regions.append(entry.picks)
        else:
            self.singles.add(int(np.ravel_multi_index([pick.offset for pick in entry.picks], self.shape)))

    def among(self, places: Array) -> Array:
        if len(places) == 1 and not self.regions:
            return np.array([int(places[0]) in self.singles])
        found = np.isin(places, list(self.singles))
        for picks in self.regions:
            found |= picked(picks, coordinates_of(places, self.shape))
        return found


def parts_of(
    name: str, names: Names, entries: Sequence[Entry], where_not_zero: Callable[[Entry, Expr], Domain]
) -> list[Part]:
    """The parts of a name, which share no member. `where_not_zero` gives the rows for which a formula is needed."""
    axes = names.shapes[name]
    shape = [len(axis) for axis in axes]
    parts = []
    overriding = _Taken(shape)
    by_rank = sorted(entries, key=lambda entry: len(entry.indices))
    for _, alike in groupby(by_rank, key=lambda entry: len(entry.indices)):
        rivals, equals = _Taken(shape), list(alike)
        for entry in equals:
            for rows, body in entry.pieces:
                try:
                    domain = (
                        where_not_zero(entry, body) if rows is None else Domain.full(entry.indices, names.axes, rows)
                    )
                except Fault as fault:
                    raise Fault(f"{fault.message} in {label_of(entry.place)}", fault.hint, entry.place) from None
                places = domain.members(entry.picks, shape)
                kept = np.flatnonzero(~overriding.among(places))
                if (twice := rivals.among(places[kept])).any():
                    message = f"'{_name_at(name, axes, places[kept][twice][0])}' is in [{entry.place[0]}] twice"
                    raise Fault(message, "Keep one of the two, or give that member a line of its own.", entry.place)
                if len(kept):
                    body = vectors.gather(body, kept) if body.size > 1 else body
                    parts.append(Part(places[kept], body, domain.only(kept), entry.place))
            rivals.add(entry)
        for entry in equals:
            overriding.add(entry)
    return [piece for part in parts for piece in _member_by_member(name, part)]


def _member_by_member(name: str, part: Part) -> list[Part]:
    """A recurrence such as N[age] = 0.9 * N[age-1] is a circle as a whole, and none for each member."""
    uses_itself = any(each.op == "member" and each.value[0] == name for each in ex.walk([part.body], ex.ON_NAME))
    # In any other table the name is the compartment's size, and not the value that is being given.
    gives_its_value = part.place[0] in ("parameters", "define", "initial")
    if not (uses_itself and gives_its_value) or len(part.places) > _LONGEST_RECURRENCE:
        return [part]
    rows = np.arange(len(part.places))[:, None]
    return [Part(part.places[row], part.body, part.domain.only(row), part.place) for row in rows]


def require_all(name: str, axes: Sequence[Axis], entries: Sequence[Entry]) -> None:
    """Refuse a name of which some member is in no entry."""
    if not entries or any(len(entry.indices) == len(axes) for entry in entries):
        return
    shape = [len(axis) for axis in axes]
    taken = _Taken(shape)
    for entry in entries:
        taken.add(entry)
    require_room(math.prod(shape))
    missing = np.flatnonzero(~taken.among(np.arange(math.prod(shape))))
    if len(missing):
        general = f"{name}[{', '.join(indices_over(axes))}]"
        hint = f'Add it, or a line "{general}" for all the members that have none of their own.'
        raise Fault(
            f"[{entries[0].place[0]}] has nothing for '{_name_at(name, axes, missing[0])}'", hint, entries[0].place
        )
