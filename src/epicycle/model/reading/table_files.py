"""The parts of a model that may come from other files: the labels of [groups], and tables of values by group.

What is read takes the file's place in the model's tables, so that the model stands alone from then on.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from epicycle.arrays import Array
from epicycle.data.axes import Axis, spelling
from epicycle.errors import InputError, suggestion
from epicycle.model.groups import coordinates_of
from epicycle.model.reading.domains import MOST_COMPARTMENTS, require_room
from epicycle.model.reading.faults import Document, Fault
from epicycle.model.reading.source import Place

TEXT = (str, "text", "Put it in quotes.")
OPTIONS: dict[str, tuple[Any, str, str]] = {
    "column": TEXT,
    "sheet": (str | int, "the name of a sheet", "Put it in quotes."),
    "where": (dict, "a table", 'Write where = { COLUMN = "VALUE" }.'),
    "encoding": TEXT,
    "decimal": TEXT,
    "by": (str | list, "a column, or a list with one for each index", 'Write by = ["home", "work"].'),
    "absent": (int | float, "a number", "Write absent = 0."),
}
"""For each key that says how to read a table: its types, those in words, and a hint."""
_FOR_LABELS = ("column", "sheet", "where", "encoding")


@dataclass(frozen=True, eq=False)
class Stored:
    """The `values` of a table at its flat `places`. All other members are `absent`, if there are any."""

    axes: tuple[Axis, ...]
    places: Array
    values: Array
    absent: float
    reading: str = ""
    """How its file was read, in words."""

    def as_plain_data(self) -> Any:
        """As a model file has it: lists in lists or, if some members are absent, a row for each of the others."""
        shape = tuple(map(len, self.axes))
        if len(self.places) == math.prod(shape):
            return self.values.reshape(shape).tolist()
        coordinates = coordinates_of(self.places, shape).tolist()
        labels = [[axis.labels[place] for place in places] for axis, places in zip(self.axes, coordinates, strict=True)]
        return {"absent": self.absent, "rows": [list(row) for row in zip(*labels, self.values.tolist(), strict=True)]}


def _options(entry: Mapping[str, Any], allowed: Sequence[str]) -> dict[str, Any]:
    options = {key: value for key, value in entry.items() if key not in ("file", "rows")}
    for key, value in options.items():
        if key not in allowed:
            raise Fault(f"unknown key '{key}'", suggestion(key, ["file", *allowed]))
        types, kind, hint = OPTIONS[key]
        if not isinstance(value, types) or isinstance(value, bool):
            raise Fault(f"'{key}' must be {kind}", hint)
    return options


def source_of(entry: Mapping[str, Any], folder: Path) -> Any:
    """The path of an entry's file, or the pandas or xarray object that a program gave in its place."""
    source = entry.get("file")
    if hasattr(source, "to_numpy"):
        return source
    if not isinstance(source, str):
        raise Fault("'file' must be the name of a file", 'Write file = "table.csv".')
    return folder / source


def _labels(value: Any, folder: Path) -> Sequence[str]:
    if isinstance(value, dict):
        from epicycle.data.tables.indexed import read_labels

        value = list(read_labels(source_of(value, folder), **_options(value, _FOR_LABELS)))
    is_count = isinstance(value, int) and not isinstance(value, bool)
    if not is_count and not isinstance(value, list):
        hint = 'Give labels, as in ["0-4", "5+"], a count, or { file = "towns.csv", column = "name" }.'
        raise Fault("these are no labels", hint)
    count = value if is_count else len(value)
    if not 0 < count <= MOST_COMPARTMENTS:
        raise Fault(f"{count:,} members", f"A group has from 1 to the limit of {MOST_COMPARTMENTS:,}.")
    labels = range(1, count + 1) if is_count else value
    if not all(isinstance(each, str | int) and not isinstance(each, bool) and str(each).strip() for each in labels):
        raise Fault("a label that is blank or is no text", 'Put each label in quotes, as in ["0-4", "5+"].')
    return [" ".join(str(each).split()) for each in labels]


def read_axes(document: Document, folder: Path) -> dict[str, Axis]:
    """The table [groups]. Nothing else can be read without it, so its faults end the reading."""
    axes = {}
    table = document.table("groups")
    for name, value in table.items():
        try:
            axes[name] = Axis(name, tuple(_labels(value, folder)))
            label, count = Counter(map(spelling, axes[name].labels)).most_common(1)[0]
            if count > 1:
                raise Fault(f"the label '{label}' comes twice", "Keep one of the two.")
        except Fault as fault:
            document.complain(f"{fault.message} in group '{name}'", ("groups", name), fault.hint)
        except InputError as error:
            document.complain(f"group '{name}' cannot be read", ("groups", name), str(error))
        if isinstance(value, dict) and name in axes:
            table[name] = list(axes[name].labels)
    if len(axes) < len(table):
        document.stop_if_faulty()
    return axes


def _place_of(axis: Axis, label: Any) -> int:
    place = axis.place_of(str(label))
    if place is None:
        raise Fault(f"unknown label '{label}' for {axis.name}", suggestion(str(label), axis.labels))
    return place


def _from_rows(rows: Any, axes: Sequence[Axis], complete: bool) -> tuple[Array, Array]:
    """A long table within the model's own file."""
    found: dict[int, float] = {}
    for row in rows if isinstance(rows, list) else [rows]:
        if not isinstance(row, list) or len(row) != len(axes) + 1 or not isinstance(row[-1], int | float):
            raise Fault(f"the row {row!r:.60} does not fit", "A row has a label for each index, and then a number.")
        place = 0
        for axis, label in zip(axes, row, strict=False):
            place = place * len(axis) + _place_of(axis, label)
        if place in found:
            raise Fault(f"two rows for {', '.join(map(str, row[:-1]))}", "Keep one of the two.")
        found[place] = row[-1]
    shape = [len(axis) for axis in axes]
    if complete and len(found) < math.prod(shape):
        gap = next(place for place in range(len(found) + 1) if place not in found)
        labels = [axis.labels[k] for axis, k in zip(axes, np.unravel_index(gap, shape), strict=True)]
        raise Fault(f"no row for {', '.join(labels)}", "Add one, or write absent = 0.")
    places = sorted(found)
    return np.array(places, dtype=np.intp), np.array([found[place] for place in places], dtype=float)


def read_table(entry: Mapping[str, Any], axes: Sequence[Axis], folder: Path, place: Place) -> Stored:
    """An entry with a `file` or with `rows`. Raises Fault or InputError."""
    options = _options(entry, ["absent"] if "rows" in entry else list(OPTIONS))
    absent = options.pop("absent", None)
    if absent != 0:
        require_room(math.prod(map(len, axes)))
    if "rows" in entry:
        return Stored(tuple(axes), *_from_rows(entry["rows"], axes, absent is None), absent=absent or 0.0)
    from epicycle.data.tables import account
    from epicycle.data.tables.indexed import read_entries

    found = read_entries(source_of(entry, folder), axes, complete=absent is None, **options)
    account.log.info(f"{place[-1]}: {found.reading}")
    return Stored(tuple(axes), found.places, found.values, absent=absent or 0.0, reading=found.reading)


def in_order_of(axis: Axis, by_label: Mapping[str, Any]) -> list[Any]:
    """The values of a table such as { young = 0.1, old = 0.2 }."""
    found = {_place_of(axis, label): value for label, value in by_label.items()}
    for place, label in enumerate(axis.labels):
        if place not in found:
            raise Fault(f"no value for the label '{label}'", f"Give one for each label of {axis.name}.")
    if len(found) < len(by_label):
        raise Fault("a label that comes twice", "Keep one of the two.")
    return [found[place] for place in range(len(axis))]
