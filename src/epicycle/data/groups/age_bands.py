"""What a label says of ages, so that 0-4, [0,5) and R's X0.4 can be known for the same band."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from itertools import pairwise

from epicycle.data.axes import spelling

Band = tuple[float, float]
"""From the first age up to, but not including, the second."""

_AGE = r"(\d{1,3})"
_WORDS = re.compile(r"^age[ds]?[ _]?|(?<=[\d+]) ?(years?( old)?|yrs?|y)\b")
# R's read.csv puts an X before a name that starts with no letter, and a point for each sign.
_HALF_OPEN = re.compile(rf"\[{_AGE} ?[,;] ?{_AGE}[)\[]|x\.{_AGE}\.{_AGE}\.")
_CLOSED = re.compile(rf"\[{_AGE} ?[,;] ?{_AGE}\]")
_RANGE = re.compile(rf"x?{_AGE}(?: ?- ?|_|[ _.]?to[ _.]?){_AGE}|x{_AGE}\.{_AGE}")
_OPEN = re.compile(
    rf"x?{_AGE}[ _]?(?:\+|plus|(?:and|or|&) (?:over|older|above|more))|(?:>=|≥) ?{_AGE}|"
    rf"\[{_AGE} ?[,;] ?(?:inf|∞)[)\]\[]|x{_AGE}\.|x\.{_AGE}\.inf\."
)
_UNDER = re.compile(rf"(?:<|under) ?{_AGE}")
_SINGLE = re.compile(_AGE)


def _ages(pattern: re.Pattern[str], text: str) -> list[int]:
    match = pattern.fullmatch(text)
    return [int(age) for age in match.groups() if age] if match else []


def _bare(label: str) -> str:
    return _WORDS.sub("", spelling(label).lower())


def share_their_ends(labels: Sequence[str]) -> bool:
    """Whether ranges run 0-5, 5-10 and so on. Then each stops short of its second age."""
    ranges = sorted({tuple(ages) for label in labels if (ages := _ages(_RANGE, _bare(label)))})
    return len(ranges) > 1 and all(one[1] == following[0] for one, following in pairwise(ranges))


def band(label: str, shared_ends: bool) -> Band | None:
    text = _bare(label)
    if ages := _ages(_HALF_OPEN, text):
        return ages[0], ages[1]
    if ages := _ages(_CLOSED, text):
        return ages[0], ages[1] + 1
    if ages := _ages(_RANGE, text):
        return ages[0], ages[1] if shared_ends else ages[1] + 1
    if ages := _ages(_OPEN, text):
        return ages[0], math.inf
    if ages := _ages(_UNDER, text):
        return 0, ages[0]
    if ages := _ages(_SINGLE, text):
        return ages[0], ages[0] + 1
    return None


def lower_limits(labels: Sequence[str]) -> list[int] | None:
    """The first age of each label, if all are bands and each begins where another ends."""
    shared_ends = share_their_ends(labels)
    bands = [found for label in labels if (found := band(label, shared_ends))]
    if len(bands) < max(len(labels), 2) or any(one[1] != following[0] for one, following in pairwise(sorted(bands))):
        return None
    return [int(first) for first, _ in bands]


def last_half_open(labels: Sequence[str]) -> tuple[str, float] | None:
    """The oldest band and its first age, if it is written as contactdata writes 75+: [75,80) or 75_80."""
    shared_ends = share_their_ends(labels)
    bands = {label: found for label in labels if (found := band(label, shared_ends))}
    if not bands:
        return None
    last = max(bands, key=bands.__getitem__)
    is_half_open = _ages(_HALF_OPEN, _bare(last)) or (shared_ends and _ages(_RANGE, _bare(last)))
    return (last, bands[last][0]) if is_half_open else None
