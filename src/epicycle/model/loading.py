"""Find, read and list model files."""

from __future__ import annotations

import os
from collections.abc import Mapping
from importlib import resources
from pathlib import Path
from typing import Any

from epicycle.data.text import decode, read_bytes
from epicycle.errors import InputError, as_mapping, suggestion, wrong_type
from epicycle.expressions.parser import canonical
from epicycle.expressions.series import INTERPOLATIONS, Series
from epicycle.files import PathLike
from epicycle.model.inner import InnerModel
from epicycle.model.model import Model
from epicycle.model.reading.reader import Reader
from epicycle.model.reading.source import MOST_BYTES, ModelError, Source
from epicycle.model.supply import supplied

_TEXT = (str, "text", "Put it in quotes.")
_READING_KEYS: dict[str, tuple[Any, str, str]] = {
    "column": _TEXT,
    "sheet": (str | int, "the name of a sheet", "Put it in quotes."),
    "where": (dict, "a table", 'Write where = { COLUMN = "VALUE" }.'),
    "time": (str | list, "a column or a list of columns", 'Write time = ["year", "week"].'),
    "date_order": _TEXT,
    "decimal": _TEXT,
    "missing": (str | int | float | list, "a mark or a list of marks", "Write missing = [-999]."),
    "encoding": _TEXT,
    "data_unit": _TEXT,
}
_SERIES_KEYS = ("values", "file", "unit", "interpolation", *_READING_KEYS)


def examples() -> dict[str, str]:
    """The text of each bundled example, by name.

    >>> "sir-seasonal" in ec.examples()
    True
    """
    files = sorted(resources.files("epicycle.model").joinpath("examples").iterdir(), key=lambda file: file.name)
    return {file.name.removesuffix(".toml"): file.read_text("utf-8") for file in files if file.name.endswith(".toml")}


def load(model: PathLike, *, series: Mapping[str, Any] | None = None) -> Model:
    """The `Model` in the file `model`, or the bundled example of that name.

    `series` gives data as `Model.with_series` does, and the files that it replaces are not opened.
    All the faults of a file are told at once, in one `InputError`.

    >>> ec.load("dengue-temperature", series={"temperature": [22, 28]}).time_unit
    'day'
    """
    if not isinstance(model, str | os.PathLike):
        raise wrong_type("the model", "the path of a file or the name of an example", model)
    series = as_mapping(series, "series")
    path = Path(model)
    if not path.is_file():
        bundled = examples()
        if str(model) in bundled:
            return _build(Source(bundled[str(model)], f"{model}.toml"), Path(), series)
        if not path.exists():
            hint = suggestion(path.stem, bundled).replace("The choices", "The examples")
            raise InputError(f"no model file or example is called '{model}'. {hint}")
    text = decode(read_bytes(path, MOST_BYTES), str(model))
    return _build(Source(_plain(text), str(model)), path.parent, series)


def loads(text: str) -> Model:
    """The `Model` that `text` describes, as a model file would. Files of series are looked for in the current folder.

    >>> text = '''
    ... infected = ["I"]
    ... [equations]
    ... I = "3 * I * (1 - I) - 2 * I"
    ... '''
    >>> round(ec.r0(ec.loads(text)).value, 6)
    1.5
    """
    if not isinstance(text, str):
        advice = " For tables as a dict, use from_dict" if isinstance(text, Mapping) else ""
        raise InputError(f"the model must be text, not {type(text).__name__}.{advice}")
    return from_text(text, "<model>", {})


def from_text(text: str, origin: str, series: Mapping[str, Any]) -> InnerModel:
    """`origin` stands for the file's name in messages, and `series` replace the text's own data."""
    if len(text) > MOST_BYTES:
        raise InputError(f"the model text is over the limit of {MOST_BYTES // 10**6} MB")
    return _build(Source(_plain(text), origin), Path(), series)


def _plain(text: str) -> str:
    return text.removeprefix("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


def _build(source: Source, folder: Path, given: Mapping[str, Any]) -> InnerModel:
    reader = Reader(source)
    structure = reader.read()
    tables = reader.table("series")
    empty = [_declared_series(reader, name, table) for name, table in tables.items()]
    reader.stop_if_faulty()
    calendar = InnerModel(structure, tuple(empty)).checked().calendar
    series, replaced = [], set(map(canonical, given))
    for (name, table), each in zip(tables.items(), empty, strict=True):
        try:
            data = None if name in replaced else _own_data(table, folder)
            series.append(each if data is None else supplied(name, each, data, calendar))
        except InputError as error:
            raise ModelError(source.fault(f"series '{name}' cannot be read", ("series", name), str(error))) from None
    return InnerModel(structure, tuple(series)).with_series(given)


def _declared_series(reader: Reader, name: str, table: Any) -> Series:
    place = ("series", name)
    if not isinstance(table, dict):
        reader.complain(f"series '{name}' must be a table", place, f"Write [series.{name}], and values = [...] below.")
        return Series()
    reader.check_keys(table, place, _SERIES_KEYS)
    if "values" in table and "file" in table:
        reader.complain(f"series '{name}' has both values and a file", place, "Keep one of the two.")
    if "values" in table and not isinstance(table["values"], list):
        reader.complain("'values' must be a list", (*place, "values"), "Write values = [1.0, 2.5, ...].")
    for key, (types, kind, hint) in {"file": _TEXT, "unit": _TEXT, **_READING_KEYS}.items():
        if key in table and not isinstance(table[key], types):
            reader.complain(f"'{key}' must be {kind}", (*place, key), hint)
        elif key in table and key in _READING_KEYS and "values" in table:
            reader.complain(f"'{key}' says how to read a file, but the series has values", (*place, key), "Remove it.")
    interpolation = reader.choice(table, (*place, "interpolation"), INTERPOLATIONS, "linear")
    return Series(unit=table.get("unit"), interpolation=interpolation)


def _own_data(table: Mapping[str, Any], folder: Path) -> Any:
    if "file" not in table:
        return table.get("values")
    from epicycle.data.tables.mean_year import series

    options = {key.removeprefix("data_"): table[key] for key in _READING_KEYS if key in table}
    return series(folder / table["file"], **options)
