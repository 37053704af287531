"""A model as the text of a file that stands alone."""

from __future__ import annotations

import contextlib
import tomllib
from collections.abc import Mapping
from typing import Any

import tomlkit
from tomlkit.exceptions import TOMLKitError

from epicycle.expressions.parser import canonical
from epicycle.model.inner import InnerModel, inner
from epicycle.model.model import Model
from epicycle.model.printing import as_text


def _key(table: Mapping[str, Any], name: str) -> str:
    """The name as the file spells it."""
    return next((key for key in table if canonical(key) == name), name)


def _tables(model: InnerModel) -> dict[str, Any]:
    """What the saved file must hold, as plain data."""
    structure = model.structure
    tables = structure.source.tables()
    for name, formula in structure.parameters.items():
        if name in model.settings or name in structure.redefined:
            table = tables.setdefault("initial" if name in model.compartments else "parameters", {})
            is_number = name in model.settings
            table[_key(table, name)] = (
                model.settings[name] if is_number else as_text(structure, [formula], whole=True)[0]
            )
    for name, series in zip(structure.series, model.series_data, strict=True):
        key = _key(tables["series"], name)
        interpolation = tables["series"][key].get("interpolation")
        entries = {"values": list(series.values), "unit": series.unit, "interpolation": interpolation}
        tables["series"][key] = {entry: value for entry, value in entries.items() if value}
    return tables


def _edit(table: Any, given: Mapping[str, Any], wanted: Mapping[str, Any]) -> None:
    """Change a table of the document from `given` to `wanted`, and leave alone what is the same in both."""
    for key, value in wanted.items():
        if isinstance(value, dict) and key in given:
            _edit(table[key], given[key], value)
        elif key not in given or given[key] != value:
            table[key] = value
    for key in given.keys() - wanted.keys():
        del table[key]


def dumps(model: Model) -> str:
    """The model's own text, comments included, with the values that were set and the data of its series.

    The text that comes back stands alone: `loads` gives `model` again from it, with no other file.

    >>> text = ec.dumps(ec.load("sir-seasonal").with_parameters(ratio=2))
    >>> ec.loads(text).parameters["ratio"]
    2.0
    """
    model = inner(model)
    source, wanted = model.structure.source, _tables(model)
    # TOML Kit keeps the layout, but it can fail on a table that is written with dotted keys or in
    # several places, or put a key under the wrong heading. So its text is read back before it is trusted.
    with contextlib.suppress(TOMLKitError, LookupError, TypeError, ValueError):
        document = tomlkit.parse(source.portable)
        _edit(document, source.tables(), wanted)
        text = tomlkit.dumps(document)
        if tomllib.loads(text) == wanted:
            return text
    return tomlkit.dumps(wanted)
