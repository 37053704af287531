"""What each name of a model file is, which axes it has, and whether every use of it fits."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from epicycle.data.axes import Axis
from epicycle.errors import listing, suggestion
from epicycle.expressions import graph as ex
from epicycle.expressions.functions import FUNCTIONS
from epicycle.expressions.graph import Expr
from epicycle.expressions.parser import BadExpression, Subscript, Sum, UnknownFunction, Use, is_name, parse
from epicycle.model.groups import (
    Pick,
    as_index,
    axis_name,
    indices_over,
    picks_of,
    refuse_split_label,
    split_name,
    unquoted,
    with_subscripts,
)
from epicycle.model.laws import DISTRIBUTIONS, LAWS, misplaced_law
from epicycle.model.reading.counts import count_of
from epicycle.model.reading.faults import SHARED, STATISTICAL, Document, label_of
from epicycle.model.reading.source import Place
from epicycle.model.statistical import Counted

COMPARTMENT, PARAMETER, SERIES, DEFINITION = "a compartment", "a parameter", "a series", "a definition"
_LARGEST_PRODUCT = 2**62
"""Members are numbered through the product of their axes, which must fit an integer."""


class Mention(NamedTuple):
    """A name with its subscripts, as a key or as the end of a flow. Spans are in `value`, or in the key if it is ""."""

    name: str
    subscripts: tuple[Subscript, ...]
    place: Place
    value: str = ""
    span: tuple[int, int] = (0, 0)


def member(name: str, picks: Sequence[Pick]) -> Expr:
    return ex.node("member", (name, tuple(picks)))


def indices_in(*subscripts: Iterable[Pick]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(pick.index for picks in subscripts for pick in picks if pick.index is not None))


def _reworded(bad: BadExpression, place: Place) -> BadExpression:
    """A call of what is no function may be of a count or a law, which have places of their own."""
    if not isinstance(bad, UnknownFunction):
        return bad
    if bad.name == "count":
        hint = "A count is over one row of the data, so only an observation has one. Here, write the flow's rate."
        return BadExpression("count() outside [observations],", bad.span, hint)
    # In a rate or a kernel, lognormal(...) is more likely meant for lognormal_pdf, which is suggested.
    is_density = f"{bad.name}_pdf" in FUNCTIONS and place[0] not in STATISTICAL
    return misplaced_law(bad.name, bad.span) if bad.name in LAWS | DISTRIBUTIONS and not is_density else bad


class Names:
    """`shapes` has the axes of each name. One whose axes could not be told is in `roles` alone, and is passed over."""

    def __init__(self, document: Document, axes: Mapping[str, Axis]) -> None:
        self.document = document
        self.axes = axes
        self.builtins: dict[str, Expr] = {"t": ex.TIME, "period": ex.PERIOD, "pi": ex.PI}
        self.roles = {"t": "time", "period": "the period", "pi": "the number π"}
        self.shapes: dict[str, tuple[Axis, ...]] = {}
        self.at_fault: set[str] = set()
        """Names whose own entry is refused. What they were meant to be is not known, so their uses are passed over."""
        self.counted: list[Counted] = []
        for name in axes:
            self.claim(name, ("groups", name), "a group")

    def having(self, role: str) -> list[str]:
        return [name for name in self.shapes if self.roles[name] == role]

    def claim(self, name: str, place: Place, role: str) -> bool:
        """Give a name its role, unless it cannot have it."""
        if not is_name(name):
            hint = "A name starts with a letter, and goes on with letters, digits and '_'."
            self.document.complain(f"'{name}' cannot be a name", place, hint)
            return False
        if name in self.roles:
            hint = "Choose another name."
            if name == "period":
                hint += " The key 'period' goes above the first table."
            self.document.complain(f"'{name}' is already {self.roles[name]}, so it cannot be {role}", place, hint)
            return False
        self.roles[name] = role
        return True

    def object_to(self, bad: BadExpression, place: Place, value: str = "") -> None:
        self.document.complain(f"{bad.message} in {label_of(place)}", place, bad.hint, value, bad.span)

    def mention(self, text: str, place: Place, value: str = "", start: int = 0) -> Mention | None:
        """The name in text[start:]. That is the beginning of `value` or, without one, of the key."""
        try:
            name, subscripts = split_name(text, start)
        except BadExpression as bad:
            self.object_to(bad, place, value)
            return None
        first = len(text) - len(text[start:].lstrip())
        return Mention(name, subscripts, place, value, (first, len(text.rstrip())))

    def keys(self, table: str) -> list[Mention]:
        found = []
        for key in self.document.table(table):
            if (mention := self.mention(key, (table, key))) is None:
                self.at_fault.add(key.partition("[")[0].strip())
            else:
                found.append(mention)
        return found

    def declare(self, mentions: Iterable[Mention], role: str) -> None:
        """The names of `mentions` get `role`, and the axes that their subscripts show."""
        by_name: dict[str, list[Mention]] = defaultdict(list)
        for each in mentions:
            by_name[each.name].append(each)
        for name, own in by_name.items():
            if not self.claim(name, own[0].place, role) or not all(map(self._has_whole_labels, own)):
                continue
            count = max(len(each.subscripts) for each in own)
            if not count and role in (PARAMETER, DEFINITION):
                # A list needs an index. It is refused when it is read, which may be after its first use.
                table, key = own[0].place[:2]
                if isinstance(self.document.table(table)[key], list | dict):
                    self.at_fault.add(name)
            fullest = [each for each in own if len(each.subscripts) == count]
            axes = [self._axis_at(fullest, position) for position in range(count)]
            if math.prod(len(axis) for axis in axes if axis) > _LARGEST_PRODUCT:
                self.document.complain(f"'{name}' has too many members to count", own[0].place, "Merge some groups.")
            elif all(axes):
                self.shapes[name] = tuple(axis for axis in axes if axis)

    def _has_whole_labels(self, mention: Mention) -> bool:
        """The pieces of a label with a comma would otherwise be counted as axes."""
        try:
            refuse_split_label(mention.name, mention.subscripts, self.axes)
        except BadExpression as bad:
            self.object_to(bad, mention.place, mention.value)
            return False
        return True

    def _axis_at(self, mentions: Sequence[Mention], position: int) -> Axis | None:
        """That of an index at this position or, if there are only labels, the one axis that has the first."""
        for each in mentions:
            pick = as_index(each.subscripts[position].text, self.axes)
            if pick is not None and pick.index is not None:
                return self.axes[axis_name(pick.index)]
        first = mentions[0]
        text, span = first.subscripts[position]
        owners = [axis for axis in self.axes.values() if axis.place_of(unquoted(text)) is not None]
        if len(owners) == 1:
            return owners[0]
        if owners:
            message = f"the label '{text}' belongs to several groups ({listing(axis.name for axis in owners)})"
            hint = f"Add a line with an index in its place, as in {first.name}[{owners[0].name}]."
        else:
            known = [*self.axes, *(label for axis in self.axes.values() for label in axis.labels)]
            message = f"unknown label or index '{text}'"
            hint = suggestion(text, known) if known else f'List the groups in a table [groups], as {text} = ["a", "b"].'
        self.object_to(BadExpression(message, span, hint), first.place, first.value)
        return None

    def picks(self, mention: Mention, *, key: bool) -> tuple[Pick, ...] | None:
        """What a mention picks, or None after a fault. As a `key`, a bare name is all its members."""
        own = self.shapes.get(mention.name)
        if own is None:
            return None
        if key and not mention.subscripts:
            return tuple(map(Pick, indices_over(own)))
        try:
            picks = picks_of(mention.name, mention.subscripts, mention.span, own, self.axes)
            if key and any(pick.index is not None and pick.offset for pick in picks):
                raise BadExpression("a step along an index", mention.span, "A key has only indices and labels.")
        except BadExpression as bad:
            self.object_to(bad, mention.place, mention.value)
            return None
        return picks

    def expression(
        self,
        value: Any,
        place: Place,
        indices: Collection[str] = (),
        part: slice = slice(0, None),
        aliases: Mapping[str, str] | None = None,
    ) -> Expr:
        """The expression in a `part` of a value, where `indices` have values and `aliases` stand for other names.

        Its leaves are members with their picks, and the places of indices. After a fault it is 1.
        """
        if isinstance(value, int | float) and not isinstance(value, bool) and abs(value) < 1.7e308:
            return ex.number(value)
        if not isinstance(value, str):
            hint = 'Write a finite number, or an expression in quotes such as "1/7".'
            if place[-1] in SHARED:
                hint = f"The key '{place[-1]}' goes above the first table."
            elif isinstance(value, list | dict) and self.axes and not indices and len(place) > 1:
                hint = f'A list or a file needs an index, as in "{place[1]}[{next(iter(self.axes))}]".'
            self.document.complain(f"{label_of(place)} is not a number or an expression", place, hint)
            return ex.ONE
        try:
            # Blanks in place of what is skipped keep the positions for the caret.
            parsed = parse(" " * part.start + value[part], self.roles, counts=place[0] == "observations")
        except BadExpression as bad:
            self.object_to(_reworded(bad, place), place, value)
            return ex.ONE
        faults: dict[str, BadExpression] = {}
        meanings: dict[Expr, Expr | None] = {}
        parts: list[Sum | Use] = [*parsed.sums, *parsed.uses]
        for each in parts:
            try:
                if isinstance(each, Sum):
                    self._check_sum(each, indices)
                elif each.node.op == "count":
                    count = meanings[each.node] = count_of(each, indices, self.axes)
                    self.counted.append(Counted(count.value.text, place, value, each.span))
                else:
                    self._refuse_bare_flow(each, place)
                    meanings[each.node] = self._meaning(each, indices, aliases or {})
            except BadExpression as bad:
                faults.setdefault(bad.message, bad)
        for fault in faults.values():
            self.object_to(fault, place, value)
        known = {leaf: meaning for leaf, meaning in meanings.items() if meaning is not None}
        return ex.ONE if faults or len(known) < len(meanings) else ex.substitute([parsed.expr], known)[0]

    def _refuse_bare_flow(self, use: Use, place: Place) -> None:
        if place[0] != "observations" or use.name in self.roles:
            return
        if use.name in self.document.table("flows") or use.name in self.document.table("pulses"):
            flow = with_subscripts(use.name, [each.text for each in use.subscripts])
            raise BadExpression(f"unknown name '{use.name}'", use.span, f"It is a flow, so write count({flow}).")

    def _indices_of(self, use: Use) -> list[str]:
        picks = [as_index(text, self.axes) for text in (use.name, *(each.text for each in use.subscripts))]
        return [pick.index for pick in picks if pick is not None and pick.index is not None]

    def _check_sum(self, total: Sum, indices: Collection[str]) -> None:
        index = total.index
        if axis_name(index) not in self.axes:
            hint = suggestion(index, self.axes) if self.axes else "List the groups in a table [groups]."
            raise BadExpression(f"unknown index '{index}'", total.span, hint)
        if index in indices or index in total.summed:
            hint = f"Sum over a second index, as in sum({index}', ...)."
            raise BadExpression(f"a sum over '{index}', which already has a value here,", total.span, hint)
        used = [each for use in total.uses for each in self._indices_of(use)]
        if used and index not in used:
            hint = f"The terms would all be the same. Write {index} for the index that is to run."
            raise BadExpression(f"a sum over '{index}' whose terms do not use it", total.span, hint)

    def _meaning(self, use: Use, indices: Collection[str], aliases: Mapping[str, str]) -> Expr | None:
        name = aliases.get(use.name, use.name)
        needed: tuple[str, ...]
        if axis_name(name) in self.axes:
            picks_of(name, use.subscripts, use.span, (), self.axes)
            meaning, needed = ex.node("place", name), (name,)
        elif name in self.builtins:
            picks_of(name, use.subscripts, use.span, (), self.axes)
            return self.builtins[name]
        elif name in self.at_fault:
            return None
        elif name in self.shapes:
            picks = picks_of(name, use.subscripts, use.span, self.shapes[name], self.axes)
            meaning, needed = member(name, picks), indices_in(picks)
        elif name in self.roles:
            return None
        else:
            hint = "Write exp(x) for e^x." if name == "e" else suggestion(name, self.roles)
            raise BadExpression(f"unknown name '{name}'", use.span, hint)
        for index in needed:
            if index not in indices and index not in use.summed:
                at_hand = [*indices, *use.summed]
                hint = f"Sum over it, as in sum({index}, ...), or "
                hint += f"use an index of this line: {listing(at_hand)}." if at_hand else "give this line that index."
                raise BadExpression(f"the index '{index}' has no value", use.span, hint)
        return meaning
