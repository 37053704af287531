"""Find a table's labels on an axis.

The exact spelling comes first. Then come the ways in which programs respell a label, each only where it points to
one label of the axis. Every such match is noted, so that the user can check it.
"""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from functools import cached_property

import numpy as np

from epicycle.arrays import Array
from epicycle.data.axes import Axis, spelling
from epicycle.data.groups import age_bands
from epicycle.errors import listing, suggestion, warn

UNKNOWN = -1
"""The place of a text that is no label."""

_EXAMPLES = 3
"""So many matches of one kind are shown."""

_TOTAL = re.compile(r"(?i)(grand )?totals?|all ages")
_DATE = re.compile(r"\d{4}-\d\d-\d\d( 00:00:00)?|\d\d?-[A-Z][a-z]{2}|[A-Z][a-z]{2}-\d\d")
_COUNTER = re.compile(r"(?:[VX]|\.\.\.|\[,?)?(\d{1,9})(?:,?\])?")


def is_total(text: str) -> bool:
    return bool(_TOTAL.fullmatch(text))


def counts_off(texts: Sequence[str]) -> bool:
    """Whether texts are what R and pandas write for want of labels: 1, 2, 3 or 0, 1, 2 or V1, V2, V3."""
    numbers = [int(match[1]) if (match := _COUNTER.fullmatch(text)) else None for text in texts]
    return bool(texts) and numbers in (list(range(len(texts))), list(range(1, len(texts) + 1)))


def _as_code(text: str) -> str | None:
    match = re.fullmatch(r"X?0*(\d{1,30})(\.0+)?", text)
    return match[1] if match else None


def _as_r_name(label: str) -> str:
    name = re.sub(r"[^\w.]", ".", label)
    return name if label[:1].isalpha() else f"X{name}"


def _places_by_key(keys: Iterable[Hashable]) -> dict[Hashable, int]:
    """The place of each key that only one label has."""
    places: dict[Hashable, int] = {}
    for place, key in enumerate(keys):
        if key is not None:
            places[key] = UNKNOWN if key in places else place
    return places


class Matcher:
    """An axis, with its labels under their other spellings. Those are worked out only if they are needed."""

    def __init__(self, axis: Axis) -> None:
        self.axis = axis

    @cached_property
    def _bands(self) -> dict[Hashable, int]:
        shared_ends = age_bands.share_their_ends(self.axis.labels)
        return _places_by_key(age_bands.band(label, shared_ends) for label in self.axis.labels)

    @cached_property
    def _lower_limits(self) -> dict[Hashable, int]:
        return _places_by_key(map(str, age_bands.lower_limits(self.axis.labels) or ()))

    @cached_property
    def _codes(self) -> dict[Hashable, int]:
        return _places_by_key(map(_as_code, self.axis.labels))

    @cached_property
    def _cases(self) -> dict[Hashable, int]:
        return _places_by_key(spelling(label).casefold() for label in self.axis.labels)

    @cached_property
    def _r_names(self) -> dict[Hashable, int]:
        return _places_by_key(map(_as_r_name, self.axis.labels))

    def _respellings(
        self, texts: Sequence[str]
    ) -> Iterator[tuple[str, dict[Hashable, int], Callable[[str], Hashable]]]:
        """Each kind of match: its words, the places by key, and the key of a text."""
        yield "as codes", self._codes, _as_code
        shared_ends = age_bands.share_their_ends(texts)
        yield "as age bands", self._bands, lambda text: age_bands.band(text, shared_ends)
        # Only all of them together: with one limit more or less, the bands would be others.
        if self._lower_limits and set(map(_as_code, texts)) - {None} == self._lower_limits.keys():
            yield "as lower age limits", self._lower_limits, _as_code
        yield "whatever the case", self._cases, lambda text: spelling(text).casefold()
        yield "as R spells names", self._r_names, str

    def places(self, texts: Sequence[str], notes: list[str] | None = None) -> Array:
        """Where each text stands on the axis. With `notes` the match is for use: it is noted there, and may warn."""
        exact = map(self.axis.place_of, texts)
        places = np.array([UNKNOWN if place is None else place for place in exact], dtype=np.int64)
        if UNKNOWN not in places:
            return places
        for kind, known, key in self._respellings(texts):
            left = np.flatnonzero(places == UNKNOWN).tolist()
            places[left] = [known.get(key(texts[index]), UNKNOWN) for index in left]
            pairs = [f"'{texts[i]}' is '{self.axis.labels[places[i]]}'" for i in left if places[i] != UNKNOWN]
            if pairs and notes is not None:
                notes.append(f"{kind}, {listing(pairs, _EXAMPLES)}")
        if UNKNOWN in places and (last := age_bands.last_half_open(texts)):
            text, first_age = last
            index, place = texts.index(text), self._bands.get((first_age, math.inf), UNKNOWN)
            if places[index] == UNKNOWN and place not in places:
                places[index] = place
                if notes is not None:
                    notes.append(f"the last band '{text}' is taken for '{self.axis.labels[place]}'")
                    warn(f"{notes[-1]} of {self.axis.name}, though it leaves out those who are older")
        return places

    def share(self, texts: Sequence[str]) -> float:
        """The share of texts that are labels."""
        return float(np.mean(self.places(texts) != UNKNOWN)) if len(texts) else 0.0

    def not_a_label(self, text: str) -> str:
        """For a message."""
        if not text:
            return f"the label of {self.axis.name} is blank."
        hint = suggestion(text, self.axis.labels)
        if _DATE.fullmatch(text):
            hint = "A spreadsheet may have turned a band such as 5-9 into a date: format the cells as text."
        return f"'{text[:80]}' is not a label of {self.axis.name}. {hint}"


def member(axes: Sequence[Axis], place: int) -> str:
    """The labels at a flat index, for a message."""
    indices = np.unravel_index(place, [len(axis) for axis in axes])
    return ", ".join(f"{axis.name} '{axis.labels[index]}'" for axis, index in zip(axes, indices, strict=True))
