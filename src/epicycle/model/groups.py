"""The names of a model's members, as in S[0-4, Hill Town], and the way from a name to its members.

A *family* is all that one name stands for. Its members lie among the model's compartments, parameters, series or
flows, which stay flat lists whatever the groups.
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import combinations
from typing import Any, Literal

import numpy as np

from epicycle.arrays import Array
from epicycle.data.axes import Axis
from epicycle.errors import InputError, suggestion
from epicycle.expressions.parser import (
    NAME,
    PASTED,
    PRIMES,
    BadExpression,
    Subscript,
    canonical,
    read_subscripts,
    with_plain_primes,
)

Role = Literal["compartments", "parameters", "series", "flows"]

_INDEX = re.compile(rf"({NAME}[{PRIMES}]*)\s*(?:([-+])\s*([0-9]{{1,9}}))?")
_MOST_PIECES = 12
"""A label that commas have split is sought among so many subscripts, which bounds the work."""


@dataclass(frozen=True)
class Pick:
    """What one subscript picks: the place `offset` after that of an `index` or, with no index, after the first."""

    index: str | None
    offset: int = 0


def axis_name(index: str) -> str:
    return index.rstrip("'")


def indices_over(axes: Iterable[Axis]) -> tuple[str, ...]:
    """An index for each axis, with primes where one comes again."""
    names = [axis.name for axis in axes]
    return tuple(name + "'" * names[:position].count(name) for position, name in enumerate(names))


def as_index(text: str, axes: Mapping[str, Axis]) -> Pick | None:
    """The index, with any step, that a subscript is. None means that it can only be a label."""
    match = _INDEX.fullmatch(text)
    if match is None or axis_name(with_plain_primes(match[1])) not in axes:
        return None
    return Pick(with_plain_primes(match[1]), int(match[2] + match[3]) if match[2] else 0)


def unquoted(text: str) -> str:
    return text[1:-1] if len(text) > 1 and text[0] == text[-1] and text[0] in "\"'" else text


def quoted(label: str, axis: Axis) -> str:
    """A label as it must be written between brackets."""
    needs_quotes = re.search(r"""[,\[\]]|^['"]""", label) or as_index(label, {axis.name: axis})
    quote = "'" if '"' in label else '"'
    return quote + label + quote if needs_quotes else label


def with_subscripts(name: str, subscripts: Sequence[str]) -> str:
    return f"{name}[{', '.join(subscripts)}]" if subscripts else name


def pick_of(name: str, subscript: Subscript, axis: Axis, axes: Mapping[str, Axis]) -> Pick:
    """What a subscript of `name` picks on `axis`. Raises BadExpression."""
    pick = as_index(subscript.text, axes)
    if pick is not None and pick.index is not None and axis_name(pick.index) == axis.name:
        return pick
    label = unquoted(subscript.text)
    if (place := axis.place_of(label)) is not None:
        return Pick(None, place)
    if pick is not None:
        hint = f"Here '{name}' takes {axis.name}, or one of its labels."
        raise BadExpression(f"the wrong index '{subscript.text}'", subscript.span, hint)
    hint = suggestion(label, [axis.name, *axis.labels])
    raise BadExpression(f"unknown label or index '{label}' for {axis.name}", subscript.span, hint)


def refuse_split_label(name: str, subscripts: Sequence[Subscript], axes: Mapping[str, Axis]) -> None:
    """Raise BadExpression if some subscripts mean nothing apart, and are one label with the commas between them."""
    texts = [each.text for each in subscripts]

    def is_label(text: str) -> bool:
        return any(axis.place_of(text) is not None for axis in axes.values())

    for first, last in combinations(range(len(texts[:_MOST_PIECES])), 2):
        pieces = texts[first : last + 1]
        label = next(filter(is_label, (", ".join(pieces), ",".join(pieces))), None)
        if label is not None and not all(is_label(piece) or as_index(piece, axes) for piece in pieces):
            double, single = (", ".join([*texts[:first], mark + label + mark, *texts[last + 1 :]]) for mark in "\"'")
            hint = f"Put it in quotes: {name}[{double}]" + ("." if "'" in label else f" or {name}[{single}].")
            span = (subscripts[first].span[0], subscripts[last].span[1])
            raise BadExpression(f"a comma splits the label '{label}'", span, hint)


def picks_of(
    name: str, subscripts: Sequence[Subscript], span: tuple[int, int], own: Sequence[Axis], axes: Mapping[str, Axis]
) -> tuple[Pick, ...]:
    """What the subscripts pick of a name that has the axes `own`. Raises BadExpression."""
    if own:
        refuse_split_label(name, subscripts, axes)
    if len(subscripts) == len(own):
        return tuple(pick_of(name, each, axis, axes) for each, axis in zip(subscripts, own, strict=True))
    if not own:
        raise BadExpression(f"an index on '{name}', which has no groups,", span, f"Write {name} alone.")
    problem = "too many indices" if len(subscripts) > len(own) else "a missing index"
    raise BadExpression(f"{problem} for '{name}'", span, f"Write {name}[{', '.join(indices_over(own))}].")


def split_name(text: str, start: int = 0) -> tuple[str, tuple[Subscript, ...]]:
    """The name and the subscripts of text[start:], such as "S[age, 3]". Raises BadExpression."""
    plain = text.translate(PASTED)
    opening = plain.find("[", start)
    if opening < 0:
        return canonical(plain[start:].strip()), ()
    subscripts, end = read_subscripts(plain, opening)
    if plain[end:].strip():
        hint = "Several indices share one pair of brackets, as in S[age, town]."
        raise BadExpression(f"unexpected '{plain[end:].strip()}'", (end, len(plain.rstrip())), hint)
    return canonical(plain[start:opening].strip()), subscripts


def without_subscripts(text: str) -> str:
    """`text` with underscores over every pair of square brackets, so that a sign in a label is not taken for syntax."""
    position = 0
    while (opening := text.find("[", position)) >= 0:
        try:
            position = read_subscripts(text, opening)[1]
        except BadExpression:
            break
        text = text[:opening] + "_" * (position - opening) + text[position:]
    return text


def split_list(text: str, separator: str = ",") -> list[str]:
    """The names in a list such as "E[0-4, Coast], I", whose brackets may hold the separator too."""
    cuts = [match.start() for match in re.finditer(re.escape(separator), without_subscripts(text))]
    starts = [0, *(cut + len(separator) for cut in cuts)]
    return [text[start:end].strip() for start, end in zip(starts, [*cuts, len(text)], strict=True)]


def picked(picks: Sequence[Pick], coordinates: Array) -> Array:
    """Which of the members at `coordinates`, with the axes (subscript, member), some picks take in."""
    inside = np.ones(coordinates.shape[1], dtype=bool)
    first_use: dict[str, Array] = {}
    for pick, places in zip(picks, coordinates, strict=True):
        if pick.index is None:
            inside &= places == pick.offset
        else:
            # An index that comes twice picks a diagonal.
            inside &= places - pick.offset == first_use.setdefault(pick.index, places - pick.offset)
    return inside


@dataclass(frozen=True, eq=False)
class Family:
    """`places` are those of its members in the product of its `axes`, flattened row by row. A mostly empty
    table has members only where it has entries. `members` are their places in the model's own list.
    """

    name: str
    axes: tuple[Axis, ...]
    places: Array
    members: Array

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.axes))

    @property
    def indices(self) -> tuple[str, ...]:
        return indices_over(self.axes)

    @property
    def is_full(self) -> bool:
        return len(self.places) == math.prod(self.shape)

    @cached_property
    def coordinates(self) -> Array:
        """The place of each member on each axis, with the axes (axis, member)."""
        return coordinates_of(self.places, self.shape)

    @cached_property
    def names(self) -> list[str]:
        return member_names(self.name, self.axes, self.coordinates)


def coordinates_of(places: Array, shape: Sequence[int]) -> Array:
    if not shape:
        return np.zeros((0, len(places)), dtype=np.intp)
    return np.array(np.unravel_index(places, shape))


def member_names(name: str, axes: Sequence[Axis], coordinates: Array) -> list[str]:
    if not axes:
        return [name] * coordinates.shape[1]
    columns = []
    for axis, places in zip(axes, coordinates.tolist(), strict=True):
        labels = {place: quoted(axis.labels[place], axis) for place in set(places)}
        columns.append([labels[place] for place in places])
    return [f"{name}[{', '.join(labels)}]" for labels in zip(*columns, strict=True)]


def names_of(families: Iterable[Family]) -> tuple[str, ...]:
    """The names of all members, for families that follow one another in the model's list."""
    return tuple(name for family in families for name in family.names)


@dataclass(frozen=True, eq=False)
class Groups:
    """A model's axes, and its families by name. A name with no index is a family of one.

    `tables` are those of the model's file, with the values of every table of groups in place of its file's name.
    """

    axes: Mapping[str, Axis] = field(default_factory=dict)
    compartments: Mapping[str, Family] = field(default_factory=dict)
    parameters: Mapping[str, Family] = field(default_factory=dict)
    series: Mapping[str, Family] = field(default_factory=dict)
    flows: Mapping[str, Family] = field(default_factory=dict)
    tables: Mapping[str, Any] = field(default_factory=dict)

    def indexed(self, role: Role) -> dict[str, Family]:
        """The families that have axes."""
        return {name: family for name, family in getattr(self, role).items() if family.axes}

    def with_pulses_after(self, flows: Mapping[str, Family], pulses: Iterable[str], count: int) -> Groups:
        """With the `count` `flows` that were read from equations, and then its families that are called `pulses`."""
        families = dict(flows)
        for name in dict.fromkeys(pulses):
            size = len(self.flows[name].members)
            families[name] = replace(self.flows[name], members=count + np.arange(size))
            count += size
        return replace(self, flows=families)

    def select(self, role: Role, text: str) -> Selection | None:
        """The members that a user means by `text`, outside expressions, or None if no family has that name.

        A bare name is all its members, and an index all those along its axis, as in I[0-4, town].
        """
        families: Mapping[str, Family] = getattr(self, role)
        try:
            name, subscripts = split_name(text)
            if name not in families:
                return None
            family = families[name]
            if not subscripts:
                return Selection(family, tuple(map(Pick, family.indices)))
            axes = {axis.name: axis for axis in family.axes} | dict(self.axes)
            picks = picks_of(name, subscripts, (0, 0), family.axes, axes)
        except BadExpression as bad:
            raise InputError(f"{bad.message} in '{text}'. {bad.hint}") from None
        if any(pick.index is not None and pick.offset for pick in picks):
            raise InputError(f"'{text}' steps along an index, which only a flow or a rate can do")
        return Selection(family, picks)


@dataclass(frozen=True, eq=False)
class Selection:
    """Some members of a family."""

    family: Family
    picks: tuple[Pick, ...]

    @cached_property
    def rows(self) -> Array:
        """Their places within the family."""
        return np.flatnonzero(picked(self.picks, self.family.coordinates))

    @property
    def members(self) -> list[int]:
        """Their places in the model's own list."""
        return self.family.members[self.rows].tolist()

    @property
    def names(self) -> list[str]:
        return member_names(self.family.name, self.family.axes, self.family.coordinates[:, self.rows])

    @property
    def size(self) -> int:
        """How many the picks take in, those that a mostly empty table leaves out included."""
        lengths = {pick.index: len(axis) for pick, axis in zip(self.picks, self.family.axes, strict=True) if pick.index}
        return math.prod(lengths.values())

    @property
    def text(self) -> str:
        """Its one spelling: the bare name for all members."""
        family = self.family
        if self.size == math.prod(family.shape):
            return family.name
        pairs = zip(self.picks, family.axes, strict=True)
        subscripts = [pick.index or quoted(axis.labels[pick.offset], axis) for pick, axis in pairs]
        return f"{family.name}[{', '.join(subscripts)}]"
