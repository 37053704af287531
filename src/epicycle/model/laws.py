"""The laws that a model file may name, those of observations and those of priors, and how one is written."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from epicycle.errors import listing, suggestion
from epicycle.expressions.parser import NAME, PASTED, BadExpression
from epicycle.model.groups import without_subscripts

Forms = Mapping[str, tuple[str, ...]]
"""The names of each law's arguments."""

LAWS: dict[str, tuple[str, ...]] = {
    "poisson": ("mean",),
    "negative_binomial": ("mean", "k"),
    "binomial": ("n", "p"),
    "normal": ("mean", "sd"),
    "lognormal": ("median", "sd_log"),
    "rounded_normal": ("mean", "sd"),
}
"""Those of observations."""

DISTRIBUTIONS: dict[str, tuple[str, ...]] = {
    "uniform": ("low", "high"),
    "loguniform": ("low", "high"),
    "triangular": ("low", "mode", "high"),
    "normal": ("mean", "sd"),
    "lognormal": ("median", "sd_log"),
    "gamma": ("shape", "scale"),
    "beta": ("a", "b"),
}
"""Those of a parameter: its prior, or its law in `uncertainty`."""


class Range(NamedTuple):
    """The values that an argument may take. `words` follow "it must be"."""

    words: str
    holds: Callable[[float], bool]


_ANY = Range("finite", math.isfinite)
_NOT_NEGATIVE = Range("0 or more", lambda x: x >= 0)
_POSITIVE = Range("above 0", lambda x: x > 0)
_WHOLE = Range("a whole number, 0 or more", lambda x: x >= 0 and x % 1 == 0)
_SHARE = Range("from 0 to 1", lambda x: 0 <= x <= 1)

RANGES: dict[str, tuple[Range, ...]] = {
    "poisson": (_NOT_NEGATIVE,),
    "negative_binomial": (_NOT_NEGATIVE, _POSITIVE),
    "binomial": (_WHOLE, _SHARE),
    "normal": (_ANY, _POSITIVE),
    "lognormal": (_POSITIVE, _POSITIVE),
    "rounded_normal": (_NOT_NEGATIVE, _NOT_NEGATIVE),
}
"""Of arguments that are plain numbers. A run allows more, as there a spread may vanish with its mean."""

_OPENING = re.compile(rf"\s*({NAME})\s*\(")


class Call(NamedTuple):
    """A law as it is written. Its `arguments` are parts of the text."""

    law: str
    arguments: list[slice]


def form_of(law: str, forms: Forms) -> str:
    return f"{law}({', '.join(forms[law])})"


def all_forms(forms: Forms) -> str:
    return listing(form_of(law, forms) for law in forms)


def misplaced_law(law: str, span: tuple[int, int]) -> BadExpression:
    hint = f'A law is the whole of an entry of [observations] or [priors]. Put the arithmetic inside, as "{law}(...)".'
    return BadExpression(f"the law '{law}' inside an expression", span, hint)


def _arguments(text: str, opening: int) -> list[slice]:
    """What commas divide in the brackets that open at text[opening]. The last part ends at the closing one."""
    parts, start, depth = [], opening + 1, 0
    for position, sign in enumerate(without_subscripts(text)[opening:], opening):
        depth += (sign == "(") - (sign == ")")
        if depth == 0 or (depth == 1 and sign == ","):
            parts.append(slice(start, position))
            start = position + 1
        if depth == 0:
            return parts
    raise BadExpression("a bracket that is never closed", (opening, opening + 1), "Add the missing ')'.")


def read_call(text: str, forms: Forms) -> Call:
    """The law that `text` is, such as "normal(1, 0.2)". Raises BadExpression."""
    text = text.translate(PASTED)
    opening = _OPENING.match(text)
    arguments = _arguments(text, opening.end() - 1) if opening else []
    if opening is None or text[arguments[-1].stop + 1 :].strip():
        if inside := re.search(rf"\b({'|'.join(forms)})(?=\s*\()", text):
            raise misplaced_law(inside[1], inside.span(1))
        raise BadExpression("no law", (0, len(text)), f"Write one of: {all_forms(forms)}.")
    law = opening[1]
    if law not in forms:
        raise BadExpression(f"unknown law '{law}'", opening.span(1), suggestion(law, forms))
    if len(arguments) != len(forms[law]) or not all(text[each].strip() for each in arguments):
        raise BadExpression(f"wrong number of arguments for '{law}'", opening.span(1), f"Write {form_of(law, forms)}.")
    return Call(law, arguments)


def unmet_need(law: str, numbers: Sequence[float]) -> str:
    """What one of `DISTRIBUTIONS` needs of its arguments, if these fall short. Otherwise it is ""."""
    if not all(map(math.isfinite, numbers)):
        return "finite numbers"
    first, last = numbers[0], numbers[-1]
    match law:
        case "uniform":
            need, is_met = "low < high", first < last
        case "loguniform":
            need, is_met = "0 < low < high", 0 < first < last
        case "triangular":
            need, is_met = "low ≤ mode ≤ high, and low < high", first <= numbers[1] <= last and first < last
        case "normal":
            need, is_met = "sd > 0", last > 0
        case _:
            need, is_met = " and ".join(f"{name} > 0" for name in DISTRIBUTIONS[law]), min(numbers) > 0
    return "" if is_met else need


def frozen(law: str, numbers: Sequence[float]) -> Any:
    """One of `DISTRIBUTIONS` as SciPy has it. That is slow to import, so a model is read without it."""
    from scipy import stats

    first, last = numbers[0], numbers[-1]
    match law:
        case "uniform":
            return stats.uniform(first, last - first)
        case "triangular":
            return stats.triang((numbers[1] - first) / (last - first), first, last - first)
        case "lognormal":
            return stats.lognorm(last, scale=first)
        case "gamma":
            return stats.gamma(first, scale=last)
    return {"loguniform": stats.loguniform, "normal": stats.norm, "beta": stats.beta}[law](first, last)
