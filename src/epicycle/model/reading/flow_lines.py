"""The lines of [flows] and [pulses], or of a kernel or a matrix: their ends, their `for`, and the flows of each."""

from __future__ import annotations

import math
import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from epicycle.arrays import Array
from epicycle.data.axes import Axis
from epicycle.expressions import graph as ex
from epicycle.expressions.at_instants import exact_at_jumps
from epicycle.expressions.graph import Expr
from epicycle.expressions.parser import NAME, PASTED, canonical
from epicycle.model.array_structure import FlowSet
from epicycle.model.frame import Line
from epicycle.model.groups import Family, axis_name, without_subscripts
from epicycle.model.pulse import Pulse
from epicycle.model.reading.domains import Domain
from epicycle.model.reading.faults import TABLES, Fault, label_of
from epicycle.model.reading.lowering import Lowering
from epicycle.model.reading.names import Mention, Names, indices_in
from epicycle.model.reading.pulse_times import FORM, When, refuse_times, split_times
from epicycle.model.reading.support import where_not_zero

_ARROW = re.compile(r"-+>|→|⟶")
_FOR = re.compile(rf"(?<![\w.])for\s+({NAME})\s+in\s+({NAME}(?:\s*,\s*{NAME})*)\s*\Z")
_MOVES = ("flows", "pulses")
"""The tables whose lines move hosts, and have their route in their value."""


@dataclass(frozen=True)
class Outline:
    """A line whose rate is still text: the part `rate` of `value`. It cannot be read until all names are known.

    With "for X in S, I", `loop` is an axis called X, with the labels S and I. A pulse has `when`, and its
    `rate` is its amount.
    """

    place: tuple[str, str]
    route: str
    ends: tuple[Mention | None, Mention | None]
    value: Any
    rate: slice
    loop: Axis | None
    when: When | None = None

    def turns(self) -> Iterator[tuple[dict[str, str], list[Mention | None]]]:
        """For each compartment of its `for`, or once: what the loop's name stands for, and the two ends."""
        for aliases in [{self.loop.name: label} for label in self.loop.labels] if self.loop else [{}]:
            yield aliases, [end and end._replace(name=aliases.get(end.name, end.name)) for end in self.ends]


def _loop(names: Names, value: str, start: int, place: tuple[str, str]) -> tuple[Axis | None, int | None]:
    """The `for` at the end of a line, and where it begins."""
    match = _FOR.search(value.translate(PASTED), start)
    if match is None:
        return None, None
    labels = [canonical(label.strip()) for label in match[2].split(",")]
    if len(set(labels)) < len(labels):
        message = f"a name comes twice after 'for' in {label_of(place)}"
        names.document.complain(message, place, "Keep one of the two.", value, match.span(2))
    return Axis(canonical(match[1]), tuple(dict.fromkeys(labels))), match.start()


def _outline(names: Names, place: tuple[str, str], value: Any) -> Outline | None:
    loop, rate = None, slice(0, None)
    if place[0] in _MOVES:
        text = value if isinstance(value, str) else ""
        colon = without_subscripts(text).find(":")
        route, form = text[: max(colon, 0)], FORM if place[0] == "pulses" else 'name = "FROM -> TO : rate"'
        loop, end = _loop(names, text, colon + 1, place)
        rate = slice(colon + 1, end)
    else:
        text, route, form = "", place[1], '"FROM -> TO" = "expression"'
    arrows = list(_ARROW.finditer(without_subscripts(route.translate(PASTED))))
    sides = [slice(0, arrows[0].start()), slice(arrows[0].end(), len(route))] if len(arrows) == 1 else []
    given = [bool(route[side].translate(PASTED).strip()) for side in sides]
    if not (any(given) and (place[0] in _MOVES or all(given))):
        names.document.complain(f"'{place[1]}' does not say from where to where", place, f"Write {form}.")
        return None
    ends = [
        names.mention(route[: side.stop], place, text, side.start) if is_given else None
        for side, is_given in zip(sides, given, strict=True)
    ]
    if [end is not None for end in ends] != given:
        return None
    shown = " -> ".join(" ".join(route[side].split()) for side in sides).strip()
    when = None
    if place[0] == "pulses":
        rate, when = split_times(names.document, place, value, rate)
    elif place[0] == "flows":
        rate = refuse_times(names.document, place, value, rate)
    return Outline(place=place, route=shown, ends=(ends[0], ends[1]), value=value, rate=rate, loop=loop, when=when)


def outlines_of(names: Names, kind: str) -> list[Outline]:
    tables = _MOVES if kind == "ode" else TABLES[kind]
    found = [
        _outline(names, (table, key), value) for table in tables for key, value in names.document.table(table).items()
    ]
    return [each for each in found if each is not None]


def compartments_in(outlines: Iterable[Outline]) -> list[Mention]:
    return [end for outline in outlines for _, ends in outline.turns() for end in ends if end is not None]


class Flows:
    """The flows of some lines, as they are added: their `sets`, a family for each line, and the `lines` to show."""

    def __init__(self, lowering: Lowering, infected: Collection[int], count: int) -> None:
        self.lowering = lowering
        self.is_infected = np.zeros(count, dtype=bool)
        self.is_infected[list(infected)] = True
        self.sets: list[FlowSet] = []
        self.families: dict[str, Family] = {}
        self.lines: list[Line] = []
        self._count = 0

    def add(self, outline: Outline) -> None:
        first_set, first_member = len(self.sets), self._count
        axes: list[Axis] = []
        places = [np.zeros(0, dtype=np.intp)]
        for turn, (aliases, ends) in enumerate(outline.turns()):
            try:
                own_axes, own_places = self._add_turn(outline, aliases, ends)
            except Fault as fault:
                message = f"{fault.message} in {label_of(outline.place)}"
                self.lowering.names.document.complain(message, outline.place, fault.hint)
                continue
            axes = own_axes
            places.append(turn * math.prod(map(len, axes)) + own_places)
        table, name = outline.place
        sets = self.sets[first_set:]
        family = Family(
            name=name,
            axes=(outline.loop, *axes) if outline.loop else tuple(axes),
            places=np.concatenate(places),
            members=np.arange(first_member, self._count),
        )
        if table == "pulses" and name in self.families:
            message = f"'{name}' is already a flow, so it cannot be a pulse"
            self.lowering.names.document.complain(message, outline.place, "Choose another name.")
        if table in _MOVES:
            self.families[name] = family
        touched = [self._sick(side, len(each)).any() for each in sets for side in (each.sources, each.targets)]
        rate = " ".join(str(outline.value)[outline.rate.start :].split())
        new = any(each.new.any() for each in sets)
        shown = f"{name} ({table})" if table in TABLES["matrix"] else name
        line = Line(shown, outline.route, rate, new=new, infected=any(touched))
        if outline.when:
            amount, *times = (outline.value[part] for part in (outline.rate, *outline.when.times))
            line = replace(line, amount=amount, times=tuple(times), once=outline.when.once)
        self.lines.append(line)

    def _sick(self, ends: Array | None, count: int) -> Array:
        return np.zeros(count, dtype=bool) if ends is None else self.is_infected[ends]

    def _add_turn(
        self, outline: Outline, aliases: dict[str, str], ends: Sequence[Mention | None]
    ) -> tuple[list[Axis], Array]:
        """Add the flows of one turn of the `for`. Gives their axes, and their flat places on those."""
        lowering, names = self.lowering, self.lowering.names
        sides = {side: (end, names.picks(end, key=False)) for side, end in enumerate(ends) if end is not None}
        known = {
            side: (lowering.families[end.name], picks) for side, (end, picks) in sides.items() if picks is not None
        }
        # After a fault in an end, any index is let pass, so that the rate's own faults are still told.
        any_index = [axis + primes for axis in names.axes for primes in ("", "'")]
        indices = indices_in(*(picks for _, picks in known.values()))
        if len(known) < len(sides):
            if not names.axes or not re.search(r"\bsum\b", str(outline.value)):
                names.expression(outline.value, outline.place, any_index, outline.rate, aliases)
            return [], np.zeros(0, dtype=np.intp)
        rate = names.expression(outline.value, outline.place, indices, outline.rate, aliases)
        parts = outline.when.times if outline.when else ()
        times = [names.expression(outline.value, outline.place, indices, part, aliases) for part in parts]

        domain = where_not_zero(rate, indices, lowering.families, names.axes)
        for family, picks in known.values():
            if picks:
                domain = domain.only(domain.on_the_axes(picks, family.shape))
        found = {side: family.members[domain.members(picks, family.shape)] for side, (family, picks) in known.items()}
        table = outline.place[0]
        if table in _MOVES and len(found) == 2 and (indices or aliases):
            moving = found[0] != found[1]
            domain, found = domain.only(moving), {side: members[moving] for side, members in found.items()}
        count = len(domain)
        if count:
            sources, targets = found.get(0), found.get(1)
            infecting = self._sick(targets, count) & ~self._sick(sources, count)
            flows = FlowSet(
                name=outline.place[1],
                members=self._count + np.arange(count),
                sources=sources,
                targets=targets,
                rate=ex.ZERO if outline.when else lowering.vector(rate, domain, outline.place),
                new=infecting if table in _MOVES else np.full(count, table != "transition"),
                place=outline.place,
                pulse=outline.when and self._pulse(outline, outline.when, rate, times, domain),
            )
            self.sets.append(flows)
            self._count += count
        return [names.axes[axis_name(index)] for index in indices], domain.places.array

    def _pulse(self, outline: Outline, when: When, amount: Expr, times: Sequence[Expr], domain: Domain) -> Pulse:
        amount, *times = (self.lowering.vector(each, domain, outline.place) for each in (amount, *times))
        for time, part in zip(times, when.times, strict=True):
            if time.depends & (ex.ON_STATE | ex.ON_TIME):
                message = f"the time of {label_of(outline.place)} cannot depend on t, a series or a compartment"
                hint = "Give a number, or an expression of parameters."
                self.lowering.names.document.complain(
                    message, outline.place, hint, outline.value, (part.start, part.stop)
                )
        return Pulse(amount=exact_at_jumps(amount), times=tuple(times), once=when.once)
