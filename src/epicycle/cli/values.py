"""Read the text of options, such as NAME=VALUE and LO:HI:N, into what the library takes."""

from __future__ import annotations

import math
import os
import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import epicycle as ec
from epicycle.errors import InputError, unknown

if TYPE_CHECKING:
    from epicycle.model.supply import SeriesFile

_OPTIONS = ("sheet", "where", "time", "date_order", "decimal", "missing", "unit", "encoding", "by")


def pairs(items: list[str] | None, flag: str, form: str = "NAME=VALUE") -> dict[str, str]:
    """The NAME=VALUE items of a repeatable flag. A name may come again only with the same value."""
    from epicycle.model.groups import without_subscripts

    found: dict[str, str] = {}
    for item in items or ():
        # A label may hold the sign too, as in mu[>=65]=0.1.
        cut = len(without_subscripts(item).partition("=")[0])
        name, value = item[:cut].strip(), item[cut + 1 :].strip()
        if not name or not value:
            raise InputError(f"{flag} takes {form}, not '{item}'")
        if found.setdefault(name, value) != value:
            raise InputError(f"{flag} gives '{name}' twice")
    return found


def file_and_part(text: str) -> tuple[str, str | None]:
    """FILE:COLUMN, where either may hold a colon of its own."""
    cuts = [index for index, character in enumerate(text) if character == ":"]
    for index in [len(text), *cuts]:
        if os.path.exists(text[:index]):
            return text[:index], text[index + 1 :] or None
    # There is no such file. The likeliest cut gives the best message later.
    if not cuts:
        return text, None
    return text[: cuts[-1]], text[cuts[-1] + 1 :]


def table_options(
    sheet: str | None,
    where: list[str] | None,
    time: str | None,
    date_order: str | None,
    decimal: str | None,
    missing: list[str] | None,
    encoding: str | None,
) -> dict[str, Any]:
    """The flags as keywords of `read_records`."""
    return {
        "sheet": sheet,
        "where": pairs(where, "--where", "COLUMN=VALUE"),
        "time": time,
        "date_order": date_order,
        "decimal": decimal,
        "missing": missing or (),
        "encoding": encoding,
    }


def place_and_settings(text: str) -> tuple[str, list[str]]:
    """FILE:COLUMN and each KEY=VALUE after it. A semicolon with no KEY= after it is part of a name."""
    place, *settings = re.split(r";\s*(?=[\w-]+=)", text)
    return place, settings


def series_from_flag(text: str) -> SeriesFile:
    """FILE:COLUMN, which may be followed by options as in ;sheet=2019;where=CITY=Pune;by=town.

    The model reads it, as only the model knows whether the series has groups.
    """
    from epicycle.model.supply import SeriesFile

    place, settings = place_and_settings(text)
    options: dict[str, Any] = {"where": [], "missing": []}
    for setting in settings:
        key, _, value = setting.partition("=")
        key = key.replace("-", "_")
        if key not in _OPTIONS:
            raise unknown("option of --series", key, _OPTIONS)
        if key in ("where", "missing"):
            options[key].append(value)
        elif key == "by":
            options[key] = [column.strip() for column in value.split(",")]
        else:
            options[key] = value
    options["where"] = pairs(options["where"], "where", "COLUMN=VALUE")
    file, column = file_and_part(place)
    return SeriesFile(file, {"column": column, **options})


def open_model(name: str, settings: list[str] | None, series: list[str] | None, actual_years: bool) -> ec.Model:
    """The model of a command, with its --set, --series and --actual-years applied."""
    data = {key: series_from_flag(text) for key, text in pairs(series, "--series", "NAME=FILE:COLUMN").items()}
    return ec.load(name, series=data, actual_years=actual_years).with_parameters(pairs(settings, "--set"))


def fraction(text: str) -> float:
    """A number, or a ratio such as 1/52."""
    top, _, bottom = str(text).partition("/")
    return float(top) / float(bottom) if bottom and float(bottom) else float(text)


def numbers(text: str, flag: str, form: str) -> list[float]:
    """The numbers of an option such as LO:HI."""
    try:
        found = [fraction(part.replace("−", "-")) for part in text.split(":")]
    except ValueError:
        found = []
    if len(found) != form.count(":") + 1 or not all(math.isfinite(each) for each in found):
        raise InputError(f"{flag} takes {form}, not '{text}'")
    return found


def step_length(text: str | None) -> float | None:
    return None if text is None else numbers(text, "--step", "H")[0]


def interval(text: str, flag: str) -> tuple[float, float]:
    low, high = numbers(text, flag, "LO:HI")
    return low, high


def varied(texts: Sequence[str], most: int) -> dict[str, Any]:
    """The values of each NAME=LO:HI:N or NAME=LO:HI:N:log, if they make no more than `most` points together."""
    import numpy as np

    spans = pairs(list(texts), "--vary", "NAME=LO:HI:N")
    ranges = {name: numbers(span.removesuffix(":log"), "--vary", "NAME=LO:HI:N") for name, span in spans.items()}
    for name, (low, high, count) in ranges.items():
        given = f"in --vary {name}={spans[name]}"
        if count != int(count) or count < 1 or (low == high) != (count == 1):
            raise InputError(f"{given}, LO and HI must differ, and N must be a whole number, 2 or more")
        if spans[name].endswith(":log") and not min(low, high) > 0:
            raise InputError(f"{given}, a log scale needs positive ends")
    points = math.prod(count for _, _, count in ranges.values())
    if points > most:
        raise InputError(f"--vary makes {points:,.0f} points, over the limit of {most:,}")
    values = {}
    for name, (low, high, count) in ranges.items():
        spaced = np.geomspace if spans[name].endswith(":log") else np.linspace
        values[name] = spaced(low, high, int(count))
    return values
