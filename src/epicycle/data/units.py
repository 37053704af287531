"""Temperature units, the only ones that epicycle converts."""

from __future__ import annotations

import re
import unicodedata
from typing import Any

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


def temperature_unit(unit: str | None) -> str | None:
    """degC, degF or K for any common spelling of them, else None."""
    plain = unicodedata.normalize("NFKC", (unit or "").replace("º", "°").replace("˚", "°")).casefold()
    return _SPELLINGS.get(re.sub(r"^(degrees?|deg\.?|°|o(?=[cf]$))|[\s_]|(?<=kelvin)s$", "", plain.strip()))


def convert(values: Any, source: str | None, target: str | None, what: str) -> Any:
    """`values` in the unit `target`, where both units are those of a temperature."""
    have, want = temperature_unit(source), temperature_unit(target)
    if have and want:
        (scale, zero), (new_scale, new_zero) = _SCALES[have], _SCALES[want]
        return values if have == want else (values - zero) / scale * new_scale + new_zero
    if source and target and (have or want):
        raise InputError(f"{what} is in {target}, but its data are in '{source}', which cannot be converted to it")
    if source and target and source.casefold() != target.casefold():
        warn(f"{what} is in {target} and its data are in {source}. They are used as they are")
    return values


def check_plausible(highest: float, unit: str | None, what: str) -> None:
    """Warn of unlabelled data that cannot be temperatures of the air in the unit of their series."""
    if scale := temperature_unit(unit):
        celsius = convert(highest, scale, "degC", what)
        if not -70 < celsius < 55:
            warn(
                f"{what} is in {unit}, but its data state no unit and reach {highest:g}. "
                "If they are in another unit, say which"
            )
