"""The end of a line of [pulses]: "at 90, 270" or "once at 400"."""

from __future__ import annotations

import re
from typing import NamedTuple

from epicycle.expressions.parser import PASTED
from epicycle.model.groups import without_subscripts
from epicycle.model.reading.faults import Document, label_of

FORM = 'name = "FROM -> TO : amount at 90, 270"'
MOST_TIMES = 1000
"""Of one line. Each is a stop for every solver, and a pulse for each day of a period of two years still fits."""

_AT = re.compile(r"(?<=[\w)'.])\s+(once\s+)?at(?![\w'])")
"""Two values never stand side by side, so after one, `once` and `at` cannot be names of the model."""
_DATE = re.compile(r"\d{4}-\d\d?-\d\d?|\d\d?/\d\d?/\d{4}|0\d[-/]\d\d?|\d\d?[-/]0\d|\d\d? +[A-Z][a-z]{2,8}( +\d{4})?")
"""Most of these would be read as arithmetic, and give some other time."""


class When(NamedTuple):
    """`times` are parts of the line's text."""

    times: tuple[slice, ...]
    once: bool


def _plain(value: str, part: slice) -> str:
    """The line up to the end of `part`, with no sign in a label that could be taken for syntax."""
    return without_subscripts(value.translate(PASTED))[: part.stop]


def _between_commas(text: str, start: int) -> list[slice]:
    """The parts of text[start:] without their blanks. A comma within brackets belongs to a function."""
    cuts, depth = [start - 1], 0
    for position in range(start, len(text)):
        depth += (text[position] == "(") - (text[position] == ")")
        if text[position] == "," and not depth:
            cuts.append(position)
    parts = []
    for first, last in zip(cuts, [*cuts[1:], len(text)], strict=True):
        begins = last - len(text[first + 1 : last].lstrip())
        parts.append(slice(begins, begins + len(text[begins:last].rstrip())))
    return parts


def split_times(document: Document, place: tuple[str, str], value: str, part: slice) -> tuple[slice, When]:
    """The amount and the times in a `part` of a pulse's line. A time that is at fault is told, and left out."""
    text = _plain(value, part)
    match = _AT.search(text, part.start)
    if match is None:
        document.complain(f"{label_of(place)} does not say when it acts", place, f"Write {FORM}.")
        return part, When((), once=False)
    parts = _between_commas(text, match.end())
    if len(parts) > MOST_TIMES:
        message = f"{label_of(place)} has {len(parts):,} times, over the limit of {MOST_TIMES:,}"
        document.complain(message, place, "So many pulses are as good as a flow.")
        parts = []
    times = []
    for each in parts:
        span = (each.start, each.stop)
        if _DATE.fullmatch(text[each]):
            hint = "Give the time since 1 January in the model's unit: 1 March is 59 days, or 59/365 years."
            document.complain(f"a date in place of a time in {label_of(place)}", place, hint, value, span)
        elif not text[each]:
            document.complain(f"a time is missing in {label_of(place)}", place, f"Write {FORM}.", value, span)
        else:
            times.append(each)
    return slice(part.start, match.start()), When(tuple(times), once=bool(match[1]))


def refuse_times(document: Document, place: tuple[str, str], value: str, part: slice) -> slice:
    """The rate in a `part` of a flow's line, after a complaint if that goes on as a pulse's does."""
    match = _AT.search(_plain(value, part), part.start)
    if match is None:
        return part
    hint = "An amount that moves at once belongs in a table [pulses]."
    document.complain(f"{label_of(place)} has a time", place, hint, value, (match.end() - len("at"), match.end()))
    return slice(part.start, match.start())
