"""The names of columns: how they are compared, and what they say of units, times and places."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence

from epicycle.errors import InputError, by_interface, listing, suggestion

_LONGEST = 300
"""Only so much of a name is searched, as the patterns would take quadratic time on a whole paragraph."""

_UNIT = re.compile(r"(.+?)[\s_,]*(?:\(([^()]*)\)|\[([^\[\]]*)\]|([°º] ?[CFK]|℃|℉|(?<=[\s_])deg_? ?[CFK]))\s*", re.S)
_NUMBERED = r"( ?(no|nr|num|number|of ?(the ?)?year))?"
_ROLES = {
    "isoweek": rf"iso ?(week|wk){_NUMBERED}|week iso|(kalender|melde)woche|kw",
    "epiweek": rf"(mmwr|cdc|epi|epid|epidemiolog\w+|e) ?(week|wk){_NUMBERED}|sem(ana)? ?epi\w*",
    "week": rf"(year ?|calendar ?|report(ing)? ?|surveillance )?(week|wk){_NUMBERED}|woy|yyyyww|"
    r"semana|semaine|woche|settimana|vecka|uke|uge|viikko|tydzien|hafta|minggu|неделя|周次?|週|주차?",
    "season": r"((flu|influenza|epi) ?)?season|saison|temporada|stagione|seizoen|sezon|сезон",
    "year": r"(iso|mmwr|epi|decimal|calendar|report(ing)?)? ?(year|yr)|yyyy|ano|anio|annee|anno|(melde)?jahr|jaar|"
    r"rok|vuosi|tahun|год|年份?|[연년]도|년",
    "month": r"(year ?|calendar ?)?month( ?(no|num|number|of ?year))?|mon?|yyyymm|aaaamm|mes|mois|mese|monat|maand|"
    r"miesiac|bulan|месяц|年?月份?|월",
    "doy": r"doy|yday|day ?of ?year|julian day",
    "day": r"day|dy|dd|dia|jour|giorno|tag|dag|день|日|일",
    "hour": r"(hour|hr|hh|hhmm|hora|heure|ora|stunde|uhrzeit)( utc| local)?",
    "minute": r"minute|minuto",
    "start": r"(\w+ )?(start(ing)?|begin(ning)?|commencing)( date)?|(date )?from|system time start",
    "end": r"(\w+ )?(end(ing|ed)?)( date)?|(date )?to|until",
    "date": r"(\w+ )*(date|datum|fecha|дата)( \w+)*|dt|datetime|time ?stamp( \w+)?|yyyymmdd|aaaammjj\w*|"
    r"(s|e|start|end|week\w*)date|(unix|epoch) ?(time\w*|ms|s|seconds|millis\w*)?|日期|年月日|日付|날짜|일자|일시",
    "time": r"t|time|times|weeks|days|months|biweek|period|step|(t|time)( in)? (day|week|month|year)s?",
}
ROLES = tuple(_ROLES)
_EDGES = {
    "start": r"\b(start\w*|begin\w*|commenc\w+|from|first day|sdate|inicio|inicial|ini|inizio|debut|desde|von|anfang|"
    r"начал\w+)\b|(week|wk|wochen|period|month|date)(start|begin|anfang)|^w ?c\b|开始|開始|시작",
    "end": r"\b(end(s|e|ed|ing)?|end(date|datum|time|of\w+)|last day|edate|fin|fim|final|fine|termin\w+|hasta|bis|"
    r"eind\w*|until|thru|through|stop|конец|окончани\w+)\b|(week|wk|wochen|period|month|date)end|^w ?e\b|"
    r"^(date )?to( date)?$|结束|截止|終了|종료",
}
_LEVELS = " | "
"""Joins the rows of a header that has several."""

_IDENTIFIER = re.compile(
    r"\b(name|nom|nome|id|code|codigo|cod|num|stn|staid|fips|iso3?|poste|stations?|estacion|estacao|"
    r"indicativo|site|city|ville|ciudad|cidade|stadt|ort|commune|municipi\w+|country|pays|pais|land|region|provinc\w+|"
    r"state|estado|uf|district|county|departe?a?mento?|location|place|lat|latitude|lon|long|longitude|age|run|"
    r"replicate|member|станция|город|регион)\b|站|地点|地区|城市|지점|지역"
)
_GROUP = re.compile(
    r"(station|site|city|town|country|state|province|region|district|county|location|place|area|"
    r"variable|parameter|element|indicator|disease|sex|age group|units?)( (name|id|code))?"
)


def plain(name: object) -> str:
    """A name without its case, accents and stray spaces."""
    letters = unicodedata.normalize("NFKD", str(name).replace("º", "°")).casefold().replace("_", " ")
    bare = "".join(c for c in letters if unicodedata.category(c) not in ("Mn", "Cf"))
    return " ".join(unicodedata.normalize("NFC", bare).split())


def words(name: str) -> str:
    """The plain words of a name, with those of camelCase apart."""
    return " ".join(re.findall(r"[^\W_]+", plain(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name[:_LONGEST]))))


def stacked(upper: str, lower: str) -> str:
    """One name for two rows of a header."""
    return _LEVELS.join(filter(None, dict.fromkeys((upper, lower))))


def levels(name: str) -> list[str]:
    return name.split(_LEVELS)


def split_unit(name: str) -> tuple[str, str | None]:
    """'Temperature (°C)' as 'Temperature' and '°C'."""
    match = _UNIT.fullmatch(name[:_LONGEST].replace("（", "(").replace("）", ")"))
    return (match[1], (match[2] or match[3] or match[4] or "").strip() or None) if match else (name, None)


def role(name: str) -> str | None:
    """The part of a time that a column of this name would hold."""
    bare = [split_unit(level)[0] for level in reversed(levels(name))]
    for spelling in dict.fromkeys(words(form) for level in bare for form in (level.lower(), level)):
        for found, pattern in _ROLES.items():
            if re.fullmatch(pattern, spelling):
                return found
    return None


def edge(name: str) -> str | None:
    """For a column that is known to hold dates, whether its name makes them the "start" or the "end" of something."""
    found = [side for side, pattern in _EDGES.items() if re.search(pattern, words(name))]
    return found[0] if len(found) == 1 else None


def names_an_identifier(name: str) -> bool:
    """Whether a column of this name would say where or whose a value is, even if it holds numbers."""
    return bool(_IDENTIFIER.search(words(name))) and not re.search(r"\b(num (of|de)|cases|total|mean)\b", words(name))


def names_a_group(name: str) -> bool:
    """Whether a column of this name tells places or variables apart."""
    return bool(_GROUP.fullmatch(plain(name)))


def matches(wanted: str, names: Sequence[str]) -> list[int]:
    """The places of the names that match most closely. '#3' is the third."""
    for form in (str.strip, plain, lambda name: plain(name.replace(_LEVELS, "")).replace(" ", "")):
        for shown in (names, [split_unit(name)[0] for name in names]):
            if found := [index for index, name in enumerate(shown) if form(name) == form(wanted)]:
                return found
    for index_of_level in (0, -1):
        level = [levels(name)[index_of_level] for name in names]
        if level != list(names) and not wanted.startswith("#") and (found := matches(wanted, level)):
            return found
    place = re.fullmatch(r"#([0-9]{1,5})", wanted.strip())
    return [int(place[1]) - 1] if place and 1 <= int(place[1]) <= len(names) else []


def find(wanted: str, names: Sequence[str], origin: str) -> int:
    found = matches(wanted, names)
    if len(found) > 1:
        place = by_interface(python=f'column="#{found[0] + 1}"', command=f"--column '#{found[0] + 1}'")
        raise InputError(
            f"{origin}: '{wanted}' matches {len(found)} columns: {listing(f'{names[i]} (#{i + 1})' for i in found)}. "
            f"Give the whole name, or its place, as in {place}"
        )
    if not found:
        named = [name for name in names if name]
        hint = suggestion(wanted, named)
        guess = f"{hint} " if hint.startswith("Did") else ""
        raise InputError(f"{origin} has no column '{wanted}'. {guess}Its columns are: {listing(named, 60)}")
    return found[0]
