"""An axis of groups, such as ages or towns, and its labels. Labels are text, so 01000 keeps its zero."""

from __future__ import annotations

import unicodedata
from dataclasses import dataclass
from functools import cached_property

from epicycle.expressions.parser import PASTED


def spelling(label: str) -> str:
    """One spelling for labels that look alike, such as 0–4 with a dash and 0-4 with a hyphen."""
    if not label.isascii():
        label = unicodedata.normalize("NFKC", label.translate(PASTED)).replace("’", "'")
    return " ".join(label.split())


@dataclass(frozen=True)
class Axis:
    name: str
    labels: tuple[str, ...]

    def __len__(self) -> int:
        return len(self.labels)

    @cached_property
    def _places(self) -> dict[str, int]:
        return {spelling(label): place for place, label in enumerate(self.labels)}

    def place_of(self, label: str) -> int | None:
        """Where a label stands, from 0, or None if the axis does not have it."""
        return self._places.get(spelling(label))
