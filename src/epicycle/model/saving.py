"""A model as the text of a file that stands alone."""

from __future__ import annotations

from typing import Any

import tomlkit

from epicycle.model.model import Model
from epicycle.model.parser import canonical
from epicycle.model.printing import as_text


def _put(document: Any, table: str, name: str, value: Any) -> None:
    entries = document.setdefault(table, tomlkit.table())
    entries[next((key for key in entries if canonical(key) == name), name)] = value


def dumps(model: Model) -> str:
    """The model's own text, comments included, with the values that were set and the data of its series."""
    structure = model._structure
    document = tomlkit.parse(structure.source.portable)
    for name, formula in structure.parameters.items():
        table = "initial" if name in model.compartments else "parameters"
        if name in model._settings:
            _put(document, table, name, model._settings[name])
        elif name in structure.redefined:
            _put(document, table, name, as_text(structure, [formula], whole=True)[0])
    for name, series in zip(structure.series, model._series, strict=True):
        entry: dict[str, Any] = {"values": list(series.values)} if series.values else {}
        entry |= {"unit": series.unit} if series.unit else {}
        given = next(table for key, table in document["series"].items() if canonical(key) == name)
        for key in set(given) - {"interpolation", *entry}:
            del given[key]
        given.update({key: value for key, value in entry.items() if given.get(key) != value})
    return tomlkit.dumps(document)
