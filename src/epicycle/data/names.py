"""The names of columns: how they are compared, and what they say of units, times and places."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence

from epicycle.errors import InputError, listing, suggestion

_UNIT = re.compile(r"(.+?)[\s_,]*(?:\(([^()]*)\)|\[([^\[\]]*)\]|([°º] ?[CFK]|℃|℉|(?<=[\s_])deg_? ?[CFK]))\s*", re.S)
_ROLES = {
    "isoweek": r"iso ?(week|wk)( num(ber)?)?|week iso",
    "epiweek": r"(mmwr|cdc|epi|epidemiolog\w+|e) ?(week|wk)( no| num(ber)?)?|semana epi\w*",
    "week": r"(year ?|calendar )?(week|wk)( no| num(ber)?| of year)?|yyyyww|semana|semaine|(kalender)?woche|kw",
    "year": r"(iso|mmwr|epi|decimal)? ?(year|yr)|yyyy|ano|anio|annee|anno|jahr|jaar",
    "month": r"(year ?)?month|mon?|yyyymm|mes|mois|mese|monat|maand",
    "doy": r"doy|yday|day ?of ?year|julian day",
    "day": r"day|dy|dd|dia|jour|giorno|tag|dag",
    "hour": r"(hour|hr|hh|hhmm|hora|heure|ora|stunde|uhrzeit)( utc| local)?",
    "minute": r"minute|minuto",
    "start": r"(\w+ )?(start(ing)?|begin(ning)?|commencing)( date)?|(date )?from",
    "end": r"(\w+ )?(end(ing|ed)?)( date)?|(date )?to|until",
    "date": r"(\w+ )?(date|datum|fecha)( \w+)*|dt|datetime|timestamp|yyyymmdd",
    "time": r"t|time|times|weeks|days|biweek|period|step",
}
ROLES = tuple(_ROLES)
_GROUP = re.compile(
    r"(station|site|city|town|country|state|province|region|district|county|location|place|area|"
    r"variable|parameter|element|indicator|disease|sex|age group|units?)( (name|id|code))?"
)


def plain(name: object) -> str:
    """A name without its case, accents and stray spaces."""
    letters = unicodedata.normalize("NFKD", str(name)).casefold().replace("_", " ")
    return " ".join("".join(c for c in letters if unicodedata.category(c) not in ("Mn", "Cf")).split())


def split_unit(name: str) -> tuple[str, str | None]:
    """'Temperature (°C)' as 'Temperature' and '°C'."""
    match = _UNIT.fullmatch(name[:300].replace("（", "(").replace("）", ")"))
    return (match[1], (match[2] or match[3] or match[4] or "").strip() or None) if match else (name, None)


def role(name: str) -> str | None:
    """The part of a time that a column of this name would hold."""
    words = " ".join(re.findall(r"[^\W_]+", plain(split_unit(name)[0])))
    return next((found for found, pattern in _ROLES.items() if re.fullmatch(pattern, words)), None)


def names_a_group(name: str) -> bool:
    """Whether a column of this name tells places or variables apart."""
    return bool(_GROUP.fullmatch(plain(name)))


def matches(wanted: str, names: Sequence[str]) -> list[int]:
    """The places of the names that match most closely. '#3' is the third."""
    for form in (str.strip, plain, lambda name: plain(name).replace(" ", "")):
        for shown in (names, [split_unit(name)[0] for name in names]):
            if found := [index for index, name in enumerate(shown) if form(name) == form(wanted)]:
                return found
    place = re.fullmatch(r"#([0-9]{1,5})", wanted.strip())
    return [int(place[1]) - 1] if place and 1 <= int(place[1]) <= len(names) else []


def find(wanted: str, names: Sequence[str], origin: str) -> int:
    found = matches(wanted, names)
    if len(found) > 1:
        raise InputError(
            f"{origin}: '{wanted}' matches {len(found)} columns: {listing(f'{names[i]} (#{i + 1})' for i in found)}. "
            f"Give the whole name, or its place, as in --column '#{found[0] + 1}'"
        )
    if not found:
        named = [name for name in names if name]
        hint = suggestion(wanted, named)
        raise InputError(
            f"{origin} has no column '{wanted}'. {(hint + ' ') * hint.startswith('Did')}"
            f"Its columns are: {listing(named, 60)}"
        )
    return found[0]
