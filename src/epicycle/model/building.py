"""A model from tables that a program has built.

They are written as the text of a model file, and that is read. So there is one reader, errors show
the line at fault, and `dumps` has a text to give back.
"""

from __future__ import annotations

import datetime as dt
import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import tomlkit

from epicycle.errors import as_mapping, wrong_type
from epicycle.model.loading import from_text
from epicycle.model.model import Model
from epicycle.model.reading.source import Place


def from_dict(tables: Mapping[str, Any]) -> Model:
    """The `Model` with the keys and `tables` of a model file, given as dicts and lists.

    NumPy numbers and arrays will do for numbers and lists, and a pandas Series for a table of names.
    A table of groups may be an array, by place, or a Series, DataFrame or DataArray, by label. To give it
    options such as `by`, put it under "file".
    A series may be its data alone, or have them under "values": anything that `Model.with_series` takes.

    >>> model = ec.from_dict({
    ...     "time_unit": "year",
    ...     "infected": ["I"],
    ...     "series": {"beta": [2, 4]},
    ...     "flows": {"infection": "S -> I : beta * S * I", "recovery": "I -> R : 2 * I"},
    ...     "initial": {"S": 1},
    ... })
    >>> round(ec.r0(model).value, 6)
    1.5
    """
    if not isinstance(tables, Mapping):
        raise wrong_type("the tables", "a dict with the keys of a model file", tables)
    data, declared = {}, {}
    for name, entry in as_mapping(tables.get("series"), "'series'").items():
        declared[name] = dict(entry) if isinstance(entry, Mapping) else {"values": entry}
        # Dated data have no form as text.
        if "values" in declared[name] and not {"file", "dates"} & declared[name].keys():
            data[name] = declared[name].pop("values")
    objects: dict[Place, Any] = {}
    rest = {name: _without_objects(name, table, objects) for name, table in tables.items()}
    document = _plain({**rest, "series": declared} if declared else rest, "tables")
    return from_text(tomlkit.dumps(document), "<tables>", data, objects)


def _without_objects(name: str, table: Any, objects: dict[Place, Any]) -> Any:
    """`table`, with the name of a file in place of each labelled table of groups. Those join `objects`."""
    if not isinstance(table, Mapping) or name == "series":
        return table
    entries = dict(table)
    for key, value in table.items():
        if name == "groups" and hasattr(value, "to_numpy") and np.ndim(value) == 1:
            entries[key] = list(value.to_numpy())
            continue
        entry = dict(value) if isinstance(value, Mapping) else {"file": value}
        if (name == "groups" or "[" in str(key)) and hasattr(entry.get("file"), "to_numpy"):
            objects[name, key] = entry["file"]
            entries[key] = entry | {"file": f"<{type(entry['file']).__name__}>"}
    return entries


def _plain(value: Any, place: str) -> Any:
    """`value` in the types of TOML. `place` says where it stands, for a message."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, dt.date):
        return value.isoformat()
    if isinstance(value, str | int | float):
        return value
    if isinstance(value, list | tuple | range):
        return [_plain(each, place) for each in value]
    if hasattr(value, "items"):
        return {key: _plain(each, f"{place}[{key!r}]") for key, each in as_mapping(value, place).items()}
    raise wrong_type(place, "text, a number, a list or a dict", value)
