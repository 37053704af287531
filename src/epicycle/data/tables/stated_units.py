"""Find the unit that a table states for a column."""

from __future__ import annotations

import html
import re

from epicycle.data.tables import names
from epicycle.data.tables.table import Table, looks_like_number, text_of
from epicycle.data.time.time_columns import numeric_columns
from epicycle.data.units import same_unit, temperature_unit
from epicycle.errors import InputError

VALUE_NAMES = ("value", "values", "obs value", "data value", "valor", "valeur", "wert")
_UNIT_NAMES = re.compile(r"units?|uom|unit (of )?measure|unidade?|unite|einheit")
_SPELLINGS = {"°С": "°C", "º": "°", "мм": "mm", "毫米": "mm", "摄氏度": "°C", "graden": "degrees", "Grad ": "degrees "}
_BRACKETS = re.compile(r"[(\[（]([^()\[\]（）]*)[)\]）]")
_NO_UNIT = re.compile(r"(daily |monthly )?(max\w*|min(imum)?|mean|average|avg|total|sum|obs\w*|\d+ ?m)\.?", re.I)
_TENTHS = re.compile(r"(?<![\d.<])(?:0[.,]1|1/10) ?(?=[^\d\s.,])|\btenths?(?: of)?(?: an?)?\b", re.I)
_SCALED = re.compile(r"\b(tenths?( of)?|x ?10|times 10)\b")

_OF_TEMPERATURE = re.compile(r"temp|\bt ?(max|min|mean|avg|ave|med|air|2m|as|mp)?\b|dew|\b(lst|sst|tas\w*|heat)\b")
_OF_WATER = re.compile(r"rain|prec|prcp|ppt|snow|lluvia|chuva|pluie|regen|niederschlag|evap")
_DEPTH = re.compile(r"(?i)(mm|millimet(er|re)s|inch(es)?)(/day)?")
_SUFFIXES = (
    (r"(?:deg(?:rees?)? ?c|celsius|centigrade)", "degC", None),
    (r"(?:deg(?:rees?)? ?f|fahrenheit)", "degF", None),
    (r"(?:deg(?:rees?)? ?k|kelvin)", "K", None),
    (r"c", "degC", _OF_TEMPERATURE),
    (r"f", "degF", _OF_TEMPERATURE),
    (r"k", "K", _OF_TEMPERATURE),
    (r"mm ?(?:per )?(?:d|day)", "mm/day", None),
    (r"mm ?(?:per )?(?:h|hr|hour)", "mm/hour", None),
    (r"mm ?(?:per )?month", "mm/month", None),
    (r"mm", "mm", None),
    (r"cm", "cm", _OF_WATER),
    (r"(?:in|inch|inches)", "inch", _OF_WATER),
    (r"(?:pct|percent|perc)", "%", None),
    (r"hpa", "hPa", None),
    (r"kpa", "kPa", None),
)
"""How a name ends, the unit, and what the rest must speak of: the f of cases_f is for female."""


def names_units(name: str) -> bool:
    return bool(_UNIT_NAMES.fullmatch(names.words(name)))


def _respelt(text: str) -> str:
    text = html.unescape(text)
    for foreign, usual in _SPELLINGS.items():
        text = text.replace(foreign, usual)
    return text


def _in_suffix(name: str) -> str | None:
    """The unit of temp_F, tempC or rain_mm."""
    words = re.sub(r"\b(temp|tmp|tmax|tmin|tavg|tmean)([cfk])$", r"\1 \2", names.words(name))
    factor = "0.1 " if _SCALED.search(words) else ""
    words = " ".join(_SCALED.sub("", words).split())
    for ending, unit, subject in _SUFFIXES:
        match = re.fullmatch(rf"(.+) {ending}(?: (?:max|min|mean|avg|sum|total))?", words)
        if match and (subject is None or subject.search(match[1])):
            return factor + unit
    return None


def _in_words(text: str) -> str | None:
    """The unit in a name or a description: tenths of something, a temperature in any bracket, or the last bracket."""
    text = _respelt(text)
    for tenths in _TENTHS.finditer(text):
        rest = re.split(r"[()\[\],;]| / ", text[tenths.end() :])[0].strip()
        if temperature_unit(rest) or rest in ("mm", "hPa", "m/s", "%", "mm/day"):
            return f"0.1 {rest}"
    parts = [part.strip() for inside in _BRACKETS.findall(text) for part in re.split(r"[,;]|\bin ", inside)]
    last = names.split_unit(text)[1]
    if temperature_unit(last):
        return last
    if temperature := next(filter(temperature_unit, parts), None):
        return temperature
    return None if last is None or _NO_UNIT.fullmatch(last) else last.removeprefix("in ")


def _in_column_of_units(table: Table, column: int) -> str | None:
    own = names.words(table.names[column])
    for place, name in enumerate(table.names):
        is_for_it = names.words(name) in (f"{own} unit", f"{own} units")
        if is_for_it or (names_units(name) and (own in VALUE_NAMES or len(numeric_columns(table)) == 1)):
            return _respelt(next(filter(None, map(text_of, table.cells(place))), "")) or None
    return None


def _after_values(table: Table, column: int) -> str | None:
    numbers = filter(looks_like_number, table.sample[column][:5])
    return next(filter(None, (names.split_unit(text)[1] for text in numbers)), None)


def _in_remarks(table: Table, name: str) -> str | None:
    """From a line such as "TG = Mean temperature (0.1 °C)", which may begin with the column's place."""
    opening = re.compile(rf"[#\s]*(\d+-\d+ )?{re.escape(name)}(\s*[:=,;\t]|  )", re.I)
    return next(filter(None, (_in_words(line.rstrip(",; \t")) for line in table.remarks if opening.match(line))), None)


def _of_whole_table(table: Table, column: int, name: str) -> str | None:
    """From a line such as "Units: degrees Fahrenheit", if it can only be meant for this column."""
    words = names.words(name)
    for line in table.remarks:
        if match := re.fullmatch(r"[#\s\"]*(\w+)[\s\"]*[:=,;\t][:,;\s\"]*([^,;\t\"]+)[,;\s\"]*", _respelt(line)):
            unit = match[2].strip()
            subject = _OF_TEMPERATURE if temperature_unit(unit) else _OF_WATER if _DEPTH.fullmatch(unit) else None
            if subject and names_units(match[1]):
                only = words in VALUE_NAMES or numeric_columns(table) == [column]
                return unit if only or subject.search(words) else None
    return None


def stated_unit(table: Table, column: int, name: str) -> str | None:
    """`name` is the column's or, in a long table, the variable's."""
    levels = names.levels(table.names[column])[::-1]
    return (
        next(filter(None, map(_in_words, levels)), None)
        or _in_column_of_units(table, column)
        or _after_values(table, column)
        or _in_remarks(table, name)
        or next(filter(None, (_in_suffix(_respelt(each)) for each in (*levels, name))), None)
        or _of_whole_table(table, column, name)
    )


def settled_unit(stated: str | None, given: str | None, origin: str) -> str | None:
    """The user may add to what the table states, as that °C are in tenths, but not contradict it."""
    if given and stated:
        other_scale = temperature_unit(stated) not in (None, temperature_unit(given))
        if other_scale or (stated.startswith("0.1 ") and not given.startswith("0.1") and not same_unit(stated, given)):
            raise InputError(f"{origin} states the unit {stated}, so its data cannot be in {given}")
    return given or stated
