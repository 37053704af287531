"""Units of weather data. UDUNITS, which defines the CF spellings, converts all but temperatures.

Temperatures are the common case and need no library. Their spellings are also too loose for it:
it takes "C" for the coulomb and "F" for the farad.
"""

from __future__ import annotations

import re
import unicodedata
from functools import lru_cache
from typing import Any

import numpy as np

from epicycle.errors import InputError, warn

_SCALES = {"degC": (1.0, 0.0), "degF": (1.8, 32.0), "K": (1.0, 273.15)}
_SPELLINGS = {
    "c": "degC",
    "celsius": "degC",
    "centigrade": "degC",
    "f": "degF",
    "fahrenheit": "degF",
    "k": "K",
    "kelvin": "K",
}

_ALIASES = {
    **dict.fromkeys(["mb", "millibar", "millibars"], "mbar"),
    **dict.fromkeys(["pct", "percent", "per cent", "%rh", "% rh", "rh%"], "%"),
    **dict.fromkeys(["fraction", "(0 - 1)", "0-1", "dimensionless"], "1"),
    **dict.fromkeys(["mph"], "mile/hour"),
    **dict.fromkeys(["kph", "kmh"], "km/h"),
    **dict.fromkeys(["kt", "kts"], "knot"),
    **dict.fromkeys(["ins", '"'], "inch"),
    **dict.fromkeys(["m of water equivalent"], "m"),
}
"""What weather services write, where UDUNITS reads something else or nothing: its "mb" is a millibarn."""

_FACTOR = re.compile(r"\s*(?:(?P<tenths>tenths?|1/10)(?:\s+of)?(?:\s+an?\b)?|(?P<number>0\.0*1))\s*\*?\s*(?=\D)", re.I)

_WATER = "1000 kg m-3"
"""Models give rain as a mass on each square metre, and gauges as a depth."""

_SHORTEST_MONTH = 28


def _without_factor(unit: str | None) -> tuple[float, str]:
    """The 0.1 of "0.1 degC" or "tenths of mm", and the rest."""
    if match := _FACTOR.match(unit or ""):
        return 0.1 if match["tenths"] else float(match["number"]), match.string[match.end() :]
    return 1.0, unit or ""


def temperature_unit(unit: str | None) -> str | None:
    """degC, degF or K for any common spelling of them or of their tenths, else None."""
    text = _without_factor(unit)[1].replace("º", "°").replace("˚", "°")
    plain = unicodedata.normalize("NFKC", text).casefold().strip()
    return _SPELLINGS.get(re.sub(r"^(degrees?|deg\.?|°|o(?=[cf]$))|[\s_]|(?<=kelvin)s$", "", plain))


@lru_cache(maxsize=256)
def _known(unit: str) -> Any:
    """The unit as UDUNITS has it, or None."""
    import cf_units

    factor, text = _without_factor(unit)
    text = text.strip().replace("−", "-").replace("⁻", "-").translate(str.maketrans("¹²³", "123"))
    text = re.sub(r"^per\s+", "1/", _ALIASES.get(text.casefold(), text))
    # Headers in capitals are common, and no weather comes in megametres.
    for spelling in [text.lower(), text] if text.isupper() or text.startswith("Mm") else [text, text.lower()]:
        try:
            with cf_units.suppress_errors():
                found = cf_units.Unit(spelling)
        except (ValueError, TypeError):
            continue
        if not (found.is_unknown() or found.is_no_unit() or found.is_time_reference()):
            return found if factor == 1 else found * factor
    return None


def same_unit(first: str | None, second: str | None) -> bool:
    """Whether two spellings, such as kg/kg and kg kg-1, or ºF and °F, are of one unit."""
    if not first or not second or first.casefold() == second.casefold():
        return (first or "").casefold() == (second or "").casefold()
    if temperature_unit(first) or temperature_unit(second):
        factors = _without_factor(first)[0], _without_factor(second)[0]
        return temperature_unit(first) == temperature_unit(second) and factors[0] == factors[1]
    return _known(first) is not None and _known(second) is not None and bool(_known(first) == _known(second))


def _ratio(have: Any, want: Any) -> float | None:
    """How many of `want` make one of `have`, where a mass of water may stand for its depth."""
    water = _known(_WATER)
    is_rain = any(each.is_convertible(_known(depth)) for each in (have, want) for depth in ("m", "m/s"))
    for form in [have, have / water, have * water] if is_rain else [have]:
        if form.is_convertible(want):
            return float(form.convert(1.0, want))
    return None


def _between_temperatures(values: Any, source: str, target: str) -> Any:
    (scale, zero), (new_scale, new_zero) = (_SCALES[temperature_unit(each) or ""] for each in (source, target))
    if same_unit(source, target):
        return values
    celsius = (values * _without_factor(source)[0] - zero) / scale
    return (celsius * new_scale + new_zero) / _without_factor(target)[0]


def convert(values: Any, source: str | None, target: str | None, what: str, days: Any = None) -> Any:
    """`values` in the unit `target`. Units that do not fit are refused, and one that is unknown gets a warning.

    `days` is how long each value's record lasts, as a number or an array that broadcasts. With it, a
    total such as mm becomes a rate such as mm/day, and a rate a total.
    """
    if not source or not target or source.casefold() == target.casefold():
        return values
    temperatures = [temperature_unit(each) for each in (source, target)]
    if all(temperatures):
        return _between_temperatures(values, source, target)
    misfit = InputError(f"{what} is in {target}, but its data are in '{source}', which cannot be converted to it")
    have, want = (_known(scale or unit) for scale, unit in zip(temperatures, (source, target), strict=True))
    if have is None or want is None:
        warn(f"{what} is in {target} and its data are in {source}. They are used as they are")
        return values
    if any(temperatures):
        raise misfit
    if (ratio := _ratio(have, want)) is not None:
        return values if have == want else values * ratio
    if days is not None and (ratio := _ratio(have / _known("day"), want)) is not None:
        # Monthly means of reanalyses keep the unit of one day's total.
        if np.min(days) >= _SHORTEST_MONTH and not same_unit(source, "mm") and not same_unit(source, "inch"):
            warn(
                f"{what} is in {target}, so its data in '{source}' are taken as totals for each whole record. "
                f"If they are a day's, give their unit as '{source}/day'"
            )
        return values * ratio / days
    if days is not None and (ratio := _ratio(have * _known("day"), want)) is not None:
        warn(
            f"{what} is in {target}, so its data in '{source}' are made totals for {np.mean(days):.3g} days each. "
            f"To say over how long, give the series a unit such as '{target}/day' or '{target}/month'"
        )
        return values * ratio * days
    raise misfit


def check_plausible(highest: float, unit: str | None, what: str) -> None:
    """Warn of unlabelled data that cannot be temperatures of the air in the unit of their series."""
    if temperature_unit(unit) and not -70 < convert(highest, unit, "degC", what) < 55:
        warn(
            f"{what} is in {unit}, but its data state no unit and reach {highest:g}. "
            "If they are in another unit, say which"
        )
