"""The text of a model file: read as TOML, with a way back from any value to its line."""

from __future__ import annotations

import re
import tomllib
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from epicycle.errors import InputError
from epicycle.expressions.parser import NAME, PASTED, canonical

MOST_BYTES = 5_000_000

# An error quotes the user's text, which may be of any length. These keep it to a few lines.
_LONGEST_LINE, _SHOWN_BEFORE, _SHOWN_AFTER = 160, 60, 90
_LONGEST_MESSAGE, _LONGEST_HINT = 400, 600

Place = tuple[str, ...]
"""The tables and key that lead to a value."""

_KEY = r"""(?:"[^"\n]*"|'[^'\n]*'|[^\s=\[\]#"'.]+)"""
_HEADER = re.compile(rf"[ \t]*\[+[ \t]*({_KEY}(?:[ \t]*\.[ \t]*{_KEY})*)[ \t]*\]")
_ASSIGNMENT = re.compile(rf"[ \t]*({_KEY}(?:[ \t]*\.[ \t]*{_KEY})*)[ \t]*=")
_BARE_NAME = re.compile(rf"^([ \t]*(?:\[series\.)?)({NAME})(?=[ \t]*[=\]])")
_UNQUOTED_BRACKETS = re.compile(rf"([ \t]*(?:\[series\.)?)({NAME} ?\[[^\]\n]*\])")
_QUOTES = str.maketrans("“”„‘’", '"""\'\'')


class ModelError(InputError):
    """Faults of a model file, each with its file, line, caret and hint."""


def _keys(dotted: str) -> Place:
    return tuple(canonical(key[1:-1] if key[0] in "\"'" else key) for key in re.findall(_KEY, dotted))


def _without_labels(place: Place) -> Place:
    return tuple(key.partition("[")[0].strip() for key in place)


def _mended(line: str) -> str:
    """A line with Greek keys quoted, and with the signs of pasted text made plain."""
    if line.isascii():
        return line
    if key := re.match(r"\s*name\s*=\s*(?=[\"'])", line):
        # The name is free text, and keeps its own signs.
        return key[0].translate(PASTED) + line[key.end() :].rstrip()
    line = line.translate(_QUOTES).translate(PASTED)
    return _BARE_NAME.sub(lambda match: match[0] if match[2].isascii() else f'{match[1]}"{match[2]}"', line)


@dataclass(frozen=True)
class Source:
    """`is_extended` says that the model has been given entries that its text lacks."""

    text: str
    origin: str
    is_extended: bool = False

    @cached_property
    def portable(self) -> str:
        """The text as standard TOML."""
        try:
            tomllib.loads(self.text)
        except (ValueError, RecursionError):
            return "\n".join(map(_mended, self.text.split("\n")))
        return self.text

    def tables(self) -> dict[str, Any]:
        try:
            return tomllib.loads(self.portable)
        except RecursionError:
            raise ModelError(f"{self.origin}: brackets are nested past the limit of 200 levels") from None
        except ValueError as error:
            raise ModelError(self._syntax_problem(str(error))) from None

    def _syntax_problem(self, complaint: str) -> str:
        found = re.search(r"(.*) \(at (?:line (\d+), column (\d+)|end of document)\)", complaint)
        if found is None:
            return f"{self.origin}: this is not valid TOML: {complaint[:200]}"
        lines = self.text.rstrip("\n").split("\n")
        row = min(int(found[2] or len(lines)), len(lines)) - 1
        column = min(int(found[3] or len(lines[row]) + 1) - 1, len(lines[row]))
        if "overwrite" in complaint or "twice" in complaint:
            message, hint, column = "a name that is given twice", "Keep one of the two.", 0
        elif bracketed := _UNQUOTED_BRACKETS.match(lines[row]):
            message, column = "a key with brackets needs quotes", bracketed.start(2)
            hint = f'Write {bracketed[1].strip()}"{bracketed[2]}"{"]" if bracketed[1].strip() else " = ..."}'
        else:
            message = f"this is not valid TOML ({found[1].lower()})"
            hint = 'Write name = value. Anything but a plain number goes in quotes, as in gamma = "1/7".'
        start = sum(len(line) + 1 for line in lines[:row]) + column
        return self._framed(message, start, start + 1, hint)

    @cached_property
    def _places(self) -> dict[Place, tuple[int, int]]:
        places: dict[Place, tuple[int, int]] = {}
        table: Place = ()
        offset = 0
        for line in self.text.split("\n"):
            if match := _HEADER.match(line):
                place = table = _keys(match[1])
            elif match := _ASSIGNMENT.match(line):
                place = table + _keys(match[1])
            if match:
                for length in range(len(place), 0, -1):
                    places.setdefault(place[:length], (offset + match.start(1), offset + match.end(1)))
            offset += len(line) + 1
        # A member with no key of its own is found at the first key of its name.
        return {_without_labels(place): span for place, span in reversed(places.items())} | places

    def locate(self, place: Place, value: str = "", span: tuple[int, int] | None = None) -> tuple[int, int]:
        """Where a key stands in the text or, given its string `value`, a span of that."""
        while place and place not in self._places:
            place = _without_labels(place) if _without_labels(place) != place else place[:-1]
        start, end = self._places.get(place, (0, 0))
        if value and span is not None:
            nearby = self.text[end : end + 2 * len(value) + 2000].translate(PASTED)
            quoted = re.search(r"[\"'“]", nearby)
            found = nearby.find(value.translate(PASTED), quoted.end() if quoted else 0)
            if found >= 0:
                return end + found + span[0], end + found + span[1]
        return start, end

    def problem(self, message: str, where: tuple[int, int], hint: str) -> str:
        return self._framed(message, *where, hint) if where[1] else f"{self.origin}: {message}\n{hint}"

    def fault(self, message: str, place: Place, hint: str) -> str:
        return self.problem(message, self.locate(place), hint)

    def _framed(self, message: str, start: int, end: int, hint: str) -> str:
        first = self.text.rfind("\n", 0, start) + 1
        last = self.text.find("\n", start)
        last = len(self.text) if last < 0 else last
        left, right = first, last
        if last - first > _LONGEST_LINE:
            left, right = max(first, start - _SHOWN_BEFORE), min(last, start + _SHOWN_AFTER)
        shown = "".join(c if c.isprintable() else " " for c in self.text[left:right])
        caret = " " * (start - left) + "^" * max(1, min(end, right) - start)
        row = self.text.count("\n", 0, start) + 1
        return f"{self.origin}:{row}: {message[:_LONGEST_MESSAGE]}\n    {shown}\n    {caret}\n{hint[:_LONGEST_HINT]}"
