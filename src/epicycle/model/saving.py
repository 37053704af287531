"""A model as the text of a file that stands alone."""

from __future__ import annotations

import contextlib
import json
import tomllib
from collections.abc import Mapping
from typing import Any

import numpy as np
import tomlkit
from tomlkit.exceptions import TOMLKitError

from epicycle.model.any_model import AnyModel, any_model
from epicycle.model.editing import tables_of
from epicycle.model.model import Model
from epicycle.model.reading.table_files import Stored


def _series_table(model: AnyModel, key: str, given: Mapping[str, Any]) -> dict[str, Any]:
    selection = model.families.select("series", key)
    assert selection is not None
    series = [model.series_data[member] for member in selection.members]
    pairs = zip(selection.picks, selection.family.axes, strict=True)
    shape = list({pick.index: len(axis) for pick, axis in pairs if pick.index}.values())
    values = np.empty(len(series), dtype=object)
    for row, each in enumerate(series):
        values[row] = list(each.values)
    has_data = all(each.values for each in series)
    entries = {
        "values": values.reshape(shape).tolist() if has_data else None,
        "unit": series[0].unit,
        "interpolation": given.get("interpolation"),
    }
    return {entry: value for entry, value in entries.items() if value}


def _tables(model: AnyModel) -> dict[str, Any]:
    """What the saved file must hold, as plain data."""
    tables = tables_of(model)
    for key, given in tables.get("series", {}).items():
        tables["series"][key] = _series_table(model, key, given)
    for table in tables.values():
        if isinstance(table, dict):
            table.update({key: each.as_plain_data() for key, each in table.items() if isinstance(each, Stored)})
    return tables


def _value_text(value: Any) -> str:
    """A table of groups as TOML, with a line for each row. JSON writes lists, numbers and text as TOML does."""
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {_value_text(each)}" for key, each in value.items()) + " }"
    if isinstance(value, list) and value and isinstance(value[0], list):
        return "[\n" + "".join(f"    {json.dumps(row, ensure_ascii=False)},\n" for row in value) + "]"
    return json.dumps(value, ensure_ascii=False)


def _with_marks(given: Any, wanted: Any, texts: dict[str, str]) -> Any:
    """`wanted`, with a mark in place of each new table of groups. `texts` gains what each mark stands for.

    TOML Kit would take seconds over thousands of numbers, and put them on one line.
    """
    if wanted == given:
        return wanted
    is_long_table = isinstance(wanted, dict) and isinstance(wanted.get("rows"), list)
    if is_long_table or (isinstance(wanted, list) and wanted and isinstance(wanted[0], list)):
        mark = f"table {len(texts)} of epicycle"
        texts[mark] = _value_text(wanted)
        return mark
    if isinstance(wanted, dict):
        given = given if isinstance(given, dict) else {}
        return {key: _with_marks(given.get(key), value, texts) for key, value in wanted.items()}
    return wanted


def _filled_in(text: str, texts: Mapping[str, str]) -> str:
    for mark, value in texts.items():
        text = text.replace(f'"{mark}"', value)
    return text


def _edit(table: Any, given: Mapping[str, Any], wanted: Mapping[str, Any]) -> None:
    """Change a table of the document from `given` to `wanted`, and leave alone what is the same in both."""
    for key, value in wanted.items():
        if isinstance(value, dict) and isinstance(given.get(key), dict):
            _edit(table[key], given[key], value)
        elif key not in given or given[key] != value:
            table[key] = value
    for key in given.keys() - wanted.keys():
        del table[key]


def dumps(model: Model) -> str:
    """The model's own text, comments included, with the values that were set and the data of its series and tables.

    The text that comes back stands alone: `loads` gives `model` again from it, with no other file.

    >>> text = ec.dumps(ec.load("sir-seasonal").with_parameters(ratio=2))
    >>> ec.loads(text).parameters["ratio"]
    2.0
    """
    model = any_model(model)
    source, wanted = model.structure.source, _tables(model)
    given = source.tables()
    texts: dict[str, str] = {}
    marked = _with_marks(given, wanted, texts)
    # TOML Kit keeps the layout, but it can fail on a table that is written with dotted keys or in
    # several places, or put a key under the wrong heading. So its text is read back before it is trusted.
    with contextlib.suppress(TOMLKitError, LookupError, TypeError, ValueError):
        document = tomlkit.parse(source.portable)
        _edit(document, given, marked)
        text = _filled_in(tomlkit.dumps(document), texts)
        if tomllib.loads(text) == wanted:
            return text
    return tomlkit.dumps(wanted)
