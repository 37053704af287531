"""The tables [series.NAME] of a model file."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from epicycle.expressions.series import INTERPOLATIONS, Series
from epicycle.model.array_structure import ArrayStructure
from epicycle.model.groups import Selection
from epicycle.model.reading.faults import Document
from epicycle.model.reading.names import SERIES, Names, indices_in
from epicycle.model.reading.table_files import OPTIONS, TEXT
from epicycle.model.supply import Listed, SeriesFile

_READING_KEYS: dict[str, tuple[Any, str, str]] = {
    **{key: OPTIONS[key] for key in ("column", "sheet", "where", "decimal", "encoding", "by")},
    "time": (str | list, "a column or a list of columns", 'Write time = ["year", "week"].'),
    "date_order": TEXT,
    "missing": (str | int | float | list, "a mark or a list of marks", "Write missing = [-999]."),
    "data_unit": TEXT,
}
_SERIES_KEYS = ("values", "file", "unit", "interpolation", "years", "beyond", "dates", "ends", *_READING_KEYS)


def _declared(document: Document, name: str, table: Any, general: Series) -> Series:
    """A series without its data. What the table does not say is as in `general`."""
    place, complain = ("series", name), document.complain
    if not isinstance(table, dict):
        heading = f'"{name}"' if "[" in name else name
        complain(f"series '{name}' must be a table", place, f"Write [series.{heading}], and values = [...] below.")
        return Series()
    document.check_keys(table, place, _SERIES_KEYS)
    if "values" in table and "file" in table:
        complain(f"series '{name}' has both values and a file", place, "Keep one of the two.")
    if "values" in table and not isinstance(table["values"], (list | dict) if "[" in name else list):
        complain("'values' must be a list", (*place, "values"), "Write values = [1.0, 2.5, ...].")
    for key, (types, kind, hint) in {"file": TEXT, "unit": TEXT, **_READING_KEYS}.items():
        if key in table and not isinstance(table[key], types):
            complain(f"'{key}' must be {kind}", (*place, key), hint)
        elif key in table and key in _READING_KEYS and "values" in table:
            complain(f"'{key}' says how to read a file, but the series has values", (*place, key), "Remove it.")
    interpolation = document.choice(table, (*place, "interpolation"), INTERPOLATIONS, general.interpolation)
    years = document.choice(table, (*place, "years"), ("mean", "actual"), "actual" if general.actual else "mean")
    beyond = document.choice(table, (*place, "beyond"), ("mean",), "mean" if general.beyond else None)
    _check_dates(document, name, table)
    return Series(
        unit=table.get("unit", general.unit),
        interpolation=interpolation,
        actual=years == "actual",
        beyond=beyond == "mean",
    )


def _check_dates(document: Document, name: str, table: Mapping[str, Any]) -> None:
    place, hint = ("series", name), 'Write dates = ["2001-01-01", ...], with one for each of the values.'
    for key, needs in (("dates", "values"), ("ends", "dates")):
        if key in table and not isinstance(table[key], list):
            document.complain(f"'{key}' must be a list", (*place, key), hint)
        elif key in table and needs not in table:
            document.complain(f"'{key}' goes with '{needs}'", (*place, key), hint)
    if table.get("years") == "actual" and "values" in table and "dates" not in table:
        document.complain(f"series '{name}' has actual years, but its values have no dates", (*place, "years"), hint)


def declared_series(names: Names, arrays: ArrayStructure) -> tuple[list[str], tuple[Series, ...]]:
    """The keys of [series], each after those that it overrides, and every member's series without its data."""
    selections = {}
    for each in names.keys("series"):
        if names.roles.get(each.name) == SERIES and (picks := names.picks(each, key=True)) is not None:
            selections[each.place[1]] = Selection(arrays.groups.series[each.name], picks)
    ranks = {key: len(indices_in(each.picks)) for key, each in selections.items()}
    keys = sorted(selections, key=lambda key: -ranks[key])
    series = [Series()] * len(arrays.series)
    taken: set[tuple[int, int]] = set()
    for key in keys:
        members = selections[key].members
        if twice := [member for member in members if (member, ranks[key]) in taken]:
            names.document.complain(f"'{arrays.series[twice[0]]}' is in [series] twice", ("series", key), "Keep one.")
        declared = _declared(names.document, key, names.document.table("series")[key], series[members[0]])
        for member in members:
            series[member] = declared
            taken.add((member, ranks[key]))
    return keys, tuple(series)


def own_data(table: Mapping[str, Any], folder: Path) -> Any:
    """The values or the file that a table names, or None."""
    if "dates" in table:
        return Listed(table["values"], table["dates"], table.get("ends"))
    if "file" not in table:
        return table.get("values")
    options = {key.removeprefix("data_"): table[key] for key in _READING_KEYS if key in table}
    return SeriesFile(folder / table["file"], options)
