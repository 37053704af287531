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

from epicycle.expressions.record import Record
from epicycle.expressions.series import Series
from epicycle.model.any_model import AnyModel, any_model
from epicycle.model.editing import tables_of
from epicycle.model.model import Model
from epicycle.model.reading.table_files import Stored

_LONG_LIST, _IN_A_LINE = 24, 6
"""A list of more than so many entries is written on several lines, with so many in each."""


def _saved_record(series: Series) -> Record | None:
    return series.record if series.actual else None


def _own_values(series: Series) -> list[float]:
    """Without those that bridge a gap, as reading puts them back."""
    record = _saved_record(series)
    return list(series.values) if record is None else record.values[~record.bridged].tolist()


def _dates(series: Series) -> dict[str, list[str]]:
    """The keys `dates` and, where those do not imply them, `ends`."""
    if (record := _saved_record(series)) is None:
        return {}
    from epicycle.data.tables.actual_years import listed_records, rows_of

    starts, ends = record.starts[~record.bridged], record.ends[~record.bridged]
    unit = "D" if all((each == each.astype("datetime64[D]")).all() for each in (starts, ends)) else "s"
    dates = {
        key: each.astype(f"datetime64[{unit}]").astype(str).tolist()
        for key, each in (("dates", starts), ("ends", ends))
    }
    zeros = np.zeros(len(starts))
    implied = rows_of(listed_records(dates["dates"], None, zeros), zeros)
    if np.array_equal(implied.starts, starts) and np.array_equal(implied.ends, ends):
        del dates["ends"]
    return dates


def _dated_alike(first: Series, other: Series) -> bool:
    a, b = _saved_record(first), _saved_record(other)
    if a is None or b is None:
        return a is b
    return all(np.array_equal(getattr(a, key), getattr(b, key)) for key in ("starts", "ends", "bridged"))


def _series_tables(model: AnyModel, given: Mapping[str, Any]) -> dict[str, Any]:
    """One table has one list of dates, so members whose dates differ each get a table of their own."""
    tables = {}
    for key, table in given.items():
        members = [model.series_data[member] for member in model.structure.members("series", key)]
        if all(_dated_alike(members[0], each) for each in members):
            tables[key] = _series_table(model, key, table)
            continue
        tables[key] = {}
        for member, each in zip(model.structure.members("series", key), members, strict=True):
            name = model.structure.series[member]
            tables[name] = _series_table(model, name, {"interpolation": each.interpolation})
    return tables


def _series_table(model: AnyModel, key: str, given: Mapping[str, Any]) -> dict[str, Any]:
    selection = model.families.select("series", key)
    assert selection is not None
    series = [model.series_data[member] for member in selection.members]
    pairs = zip(selection.picks, selection.family.axes, strict=True)
    shape = list({pick.index: len(axis) for pick, axis in pairs if pick.index}.values())
    values = np.empty(len(series), dtype=object)
    for row, each in enumerate(series):
        values[row] = _own_values(each)
    has_data = all(each.values for each in series)
    entries = {
        "values": values.reshape(shape).tolist() if has_data else None,
        "unit": series[0].unit,
        "interpolation": given.get("interpolation"),
        "years": "actual" if series[0].actual and (series[0].record or not has_data) else None,
        "beyond": "mean" if series[0].beyond else None,
        **_dates(series[0]),
    }
    return {entry: value for entry, value in entries.items() if value}


def _tables(model: AnyModel) -> dict[str, Any]:
    """What the saved file must hold, as plain data."""
    tables = tables_of(model)
    if "series" in tables:
        tables["series"] = _series_tables(model, tables["series"])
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
    if isinstance(value, list) and len(value) > _LONG_LIST:
        lines = (json.dumps(value[first : first + _IN_A_LINE])[1:-1] for first in range(0, len(value), _IN_A_LINE))
        return "[\n" + "".join(f"    {line},\n" for line in lines) + "]"
    return json.dumps(value, ensure_ascii=False)


def _with_marks(given: Any, wanted: Any, texts: dict[str, str]) -> Any:
    """`wanted`, with a mark in place of each new table of groups. `texts` gains what each mark stands for.

    TOML Kit would take seconds over thousands of numbers, and put them on one line.
    """
    if wanted == given:
        return wanted
    is_long_table = isinstance(wanted, dict) and isinstance(wanted.get("rows"), list)
    is_long_list = isinstance(wanted, list) and wanted and (isinstance(wanted[0], list) or len(wanted) > _LONG_LIST)
    if is_long_table or is_long_list:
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
