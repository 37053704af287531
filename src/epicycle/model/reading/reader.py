"""From the tables of a model file to an `ArrayStructure`, with all of the file's faults told at once.

1. Every name is given its role and its axes (`names`, `flow_lines`).
2. Each table's entries are parsed, and shared out among the members of their names (`entries`).
3. The members are numbered, and every expression becomes a flat vector (`lowering`).

A model without groups takes the same way, with families of one member.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from graphlib import CycleError, TopologicalSorter
from pathlib import Path
from typing import Any

import numpy as np

from epicycle.errors import suggestion
from epicycle.expressions import graph as ex
from epicycle.expressions import vectors
from epicycle.expressions.graph import Expr
from epicycle.model.array_structure import ArrayStructure, Assignment
from epicycle.model.calendar import YEAR
from epicycle.model.groups import Family, Groups, Selection, names_of, split_list
from epicycle.model.reading.domains import MOST_COMPARTMENTS, POINT, Domain
from epicycle.model.reading.entries import Entry, Part, parts_of, read_entry, require_all
from epicycle.model.reading.faults import SHARED, TABLES, Document, Fault
from epicycle.model.reading.flow_lines import Flows, compartments_in, outlines_of
from epicycle.model.reading.lowering import Lowering, circle_fault
from epicycle.model.reading.names import COMPARTMENT, DEFINITION, PARAMETER, SERIES, Mention, Names
from epicycle.model.reading.source import Place, Source
from epicycle.model.reading.stage_lines import with_stages
from epicycle.model.reading.statistical_tables import with_statistical_tables
from epicycle.model.reading.support import where_not_zero
from epicycle.model.reading.table_files import read_axes

MOST_BY_HAND = 2000
"""The most names of compartments. Each is handled on its own, where the members of one name are handled together."""

_MOVING = {ex.ON_STATE: "a compartment", ex.ON_TIME: "time", ex.ON_AGE: "x"}
_ANYTHING = ex.ON_STATE | ex.ON_TIME | ex.ON_AGE
_FORBIDDEN = {
    "parameters": (_ANYTHING, "A parameter is a constant. Move this to [define]."),
    "period": (_ANYTHING, "The period is a constant."),
    "initial": (ex.ON_AGE, "Give the number infected at the start."),
    "disease_free": (ex.ON_STATE, "Give it in terms of t, parameters and series."),
    "individuals": (ex.ON_STATE | ex.ON_TIME, "Give a number, or an expression of parameters."),
    **dict.fromkeys(
        ["kernel", "transmission", "transition"], (ex.ON_STATE, "The model is linear: give the effect of one case.")
    ),
}
"""What the expressions of each table may not depend on, with a hint."""


class Reader:
    """`tables` are those of `source`, perhaps with changes. Files are looked for in `folder`."""

    def __init__(self, source: Source, tables: Mapping[str, Any], folder: Path) -> None:
        self.document = Document(source, tables)
        self.complain = self.document.complain
        self.folder = folder
        self.kind = self.document.choice(tables, ("kind",), TABLES, "ode")
        self.document.check_keys(list(tables), (), SHARED + TABLES[self.kind])
        self.names = Names(self.document, read_axes(self.document, folder))
        self.families: dict[str, Family] = {}

    def _tell(self, fault: Fault, place: Place) -> None:
        self.complain(fault.message, fault.place or place, fault.hint)

    # Names and their members

    def _check_tables(self) -> None:
        kind, table = self.kind, self.document.table
        given = [name for name in TABLES[kind][:2] if table(name)]
        if kind == "ode" and len(given) == 2:
            self.complain("the model has both [flows] and [equations]", ("equations",), "Keep one of the two.")
        elif not given:
            wanted = " or ".join(f"[{name}]" for name in TABLES[kind][:2])
            self.complain(f"the model has no {wanted}", (), "'epicycle examples' lists files to start from.")
        if kind == "ode" and table("new_infections") and not table("equations"):
            hint = "With [flows], a new infection is any flow into an infected compartment from outside them."
            self.complain("[new_infections] goes with [equations]", ("new_infections",), hint)

    def _number_in_full(self, role: str, mentions: Sequence[Mention]) -> dict[str, Family]:
        """The families of compartments or of series, which have every member. The limits come before any array."""
        places = {each.name: each.place for each in reversed(mentions)}
        found: dict[str, Family] = {}
        count = 0
        for name in self.names.having(role):
            size = math.prod(map(len, self.names.shapes[name]))
            if len(found) == MOST_BY_HAND and role == COMPARTMENT:
                message = f"over the limit of {MOST_BY_HAND:,} compartments with names of their own"
                self.complain(message, places[name], "Write them with an index, and a table [groups].")
                self.document.stop_if_faulty()
            if count + size > MOST_COMPARTMENTS:
                what = "compartments" if role == COMPARTMENT else "series"
                message = f"with '{name}' there are {count + size:,} {what}, over the limit of {MOST_COMPARTMENTS:,}"
                self.complain(message, places[name], "Merge some groups.")
                self.document.stop_if_faulty()
            found[name] = Family(name, self.names.shapes[name], np.arange(size), np.arange(count, count + size))
            count += size
        self.families |= found
        return found

    def _entries(self, keys: Iterable[Mention], role: str) -> dict[str, list[Entry]]:
        found: dict[str, list[Entry]] = defaultdict(list)
        for key in keys:
            if self.names.roles.get(key.name) == role and (entry := read_entry(self.names, key, self.folder)):
                found[key.name].append(entry)
        return found

    def _parts(self, name: str, entries: Sequence[Entry], *, whole: bool, sparse: bool) -> list[Part] | None:
        """None after a fault. A name that must be `whole` has an entry for each member."""
        names = self.names
        if not names.shapes[name] and len(entries) == 1:
            return [Part(POINT.places.array, entries[0].pieces[0][1], POINT, entries[0].place)]

        def needed(entry: Entry, body: Expr) -> Domain:
            if sparse:
                return where_not_zero(body, entry.indices, self.families, names.axes)
            return Domain.full(entry.indices, names.axes)

        try:
            if whole and name not in names.at_fault:
                require_all(name, names.shapes[name], entries)
            return parts_of(name, names, entries, needed)
        except Fault as fault:
            self._tell(fault, entries[0].place)
            return None

    def _lay_out(self, entries: Mapping[str, Sequence[Entry]]) -> dict[str, list[Part]]:
        """Find the members of parameters and definitions. Where one is 0 follows from those that it uses."""
        tables = [name for name in entries if len(self.names.shapes[name]) > 1]
        uses = {name: _names_in(entries[name]).intersection(tables) - {name} for name in tables}
        try:
            order = list(TopologicalSorter(uses).static_order())
        except CycleError:
            order = tables
        found = {}
        for name in dict.fromkeys([*order, *entries]):
            parts = self._parts(name, entries[name], whole=True, sparse=True)
            if parts is not None:
                found[name] = parts
                places = np.sort(np.concatenate([part.places for part in parts] or [np.zeros(0, dtype=np.intp)]))
                self.families[name] = Family(name, self.names.shapes[name], places, np.arange(len(places)))
        return found

    def _number_parameters(self) -> dict[str, Family]:
        found, count = {}, 0
        for name in self.names.having(PARAMETER):
            if (family := self.families.get(name)) is not None:
                found[name] = Family(name, family.axes, family.places, count + family.members)
                count += len(family.members)
        self.families |= found
        return found

    # Expressions

    def _allowed(self, value: Expr, place: Place) -> Expr:
        """`value`, or 1 after a complaint that it depends on what it may not."""
        flags, hint = _FORBIDDEN.get(place[0], (0, ""))
        for flag, what in _MOVING.items():
            if value.depends & flag & flags:
                self.complain(f"'{place[-1]}' cannot depend on {what}", place, hint)
                return ex.ONE
        return value

    def _assignments(self, name: str, parts: Iterable[Part]) -> tuple[Assignment, ...]:
        family, found = self.families[name], []
        for places, body, domain, place in parts:
            members = family.members[np.searchsorted(family.places, places)]
            found.append(Assignment(members, self._allowed(self.lowering.vector(body, domain, place), place), place))
        return tuple(found)

    def _is_compartment(self, mention: Mention, table: str) -> bool:
        compartments = self.names.having(COMPARTMENT) if self.names.roles.get(mention.name) != COMPARTMENT else None
        if compartments:
            message, hint = f"unknown compartment '{mention.name}' in '{table}'", suggestion(mention.name, compartments)
            self.complain(message, mention.place, hint, mention.value, mention.span)
        return compartments is None

    def _by_compartment(self, table: str, keys: Sequence[Mention] | None = None) -> tuple[Assignment, ...]:
        """A table whose keys are compartments. One key of [individuals] may list several, as "y, z" does."""
        if keys is None:
            written = self.document.table(table)
            texts = [(key, text) for key in written for text in (split_list(key) if table == "individuals" else [key])]
            mentions = (self.names.mention(text, (table, key)) for key, text in texts)
            keys = [each for each in mentions if each is not None and self._is_compartment(each, table)]
        found: list[Assignment] = []
        for name, entries in self._entries(keys, COMPARTMENT).items():
            parts = self._parts(name, entries, whole=table == "equations", sparse=False) or []
            found += self._assignments(name, [*parts, *self._zeros(name, entries, parts)])
        return tuple(found)

    def _zeros(self, name: str, entries: Sequence[Entry], parts: Sequence[Part]) -> list[Part]:
        """A compartment has the members that a mostly empty table leaves out, and they are 0."""
        family = self.families[name]
        if len(family.axes) < 2:
            return []
        picked = np.concatenate([Selection(family, entry.picks).rows for entry in entries])
        left_out = np.setdiff1d(picked, np.concatenate([picked[:0], *(part.places for part in parts)]))
        return [Part(left_out, ex.ZERO, POINT, entries[0].place)] if len(left_out) else []

    def _infected(self, count: int) -> tuple[int, ...]:
        texts = self.document.data.get("infected")
        if self.kind != "ode" and texts is None:
            return tuple(range(count))
        if not isinstance(texts, list) or not texts or not all(isinstance(text, str) for text in texts):
            hint = 'List the infected compartments above the first table, as in infected = ["E", "I"].'
            self.complain("the key 'infected' is missing, or is not a list of names", ("infected",), hint)
            return ()
        members: list[int] = []
        for text in texts:
            mention = self.names.mention(text, ("infected",), text)
            if mention is not None and self._is_compartment(mention, "infected"):
                picks = self.names.picks(mention, key=True)
                members += [] if picks is None else Selection(self.families[mention.name], picks).members
        return tuple(dict.fromkeys(members) if self.kind == "ode" else range(count))

    def _in_order(self, table: Sequence[Assignment], kind: str, count: int) -> tuple[Assignment, ...]:
        """Each after those whose members it uses, as leaves of `kind`. The period is the member after the last."""
        owners = np.full(count + 1, -1)
        for position, each in enumerate(table):
            owners[each.members] = position
        uses: dict[int, set[int]] = {position: set() for position in range(len(table))}
        for position, each in enumerate(table):
            if each.value.depends:
                used = vectors.places_used([each.value], kind)
                if ex.PERIOD in ex.walk([each.value], ex.ON_PARAMETER):
                    used = np.append(used, count)
                uses[position] = set(owners[used].tolist()) - {-1}
        try:
            return tuple(table[position] for position in TopologicalSorter(uses).static_order())
        except CycleError as error:
            self._tell(circle_fault([table[position].place for position in reversed(error.args[1])]), ())
            return tuple(table)

    def _period(self, unit: str | None, count: int) -> Assignment:
        place = ("period",)
        written = self.names.expression(self.document.data.get("period", YEAR.get(unit or "", 365)), place)
        period = self._allowed(self.lowering.vector(written, POINT, place), place)
        if period.op == "number" and not 0 < period.value < math.inf:
            self.complain("the period must be positive", place, "Leave it out for a period of one year.")
        return Assignment(np.array([count]), period, place)

    def _check_roles(self, arrays: ArrayStructure) -> None:
        for members, _, place in arrays.disease_free:
            if (sick := members[arrays.is_infected[members]]).size:
                name = arrays.compartments[sick[0]]
                self.complain(f"'{name}' is infected, so it is 0 without disease", place, "Remove this line.")
        for members, _, place in arrays.new_infections:
            if (healthy := members[~arrays.is_infected[members]]).size:
                name = arrays.compartments[healthy[0]]
                self.complain(f"'{name}' is not infected", place, "List it under 'infected', or remove it.")
        for flows in arrays.flows:
            self._allowed(flows.rate, flows.place)

    def read(self) -> ArrayStructure:
        """The structure, which is sound only if `stop_if_faulty` of the `document` then passes."""
        names, data = self.names, self.document.data
        unit = self.document.choice(data, ("time_unit",), YEAR, None)
        if self.kind == "renewal" and names.claim("x", (), "the time since infection"):
            names.builtins["x"] = ex.AGE
        outlines = outlines_of(names, self.kind)
        keys = {table: names.keys(table) for table in ("equations", "parameters", "series", "define")}
        # A pulse declares no compartment of equations, as that would have no equation.
        declaring = [each for each in outlines if not (each.when and keys["equations"])]
        mentions = compartments_in(declaring) + keys["equations"]
        names.declare(mentions, COMPARTMENT)
        for table, role in (("parameters", PARAMETER), ("series", SERIES), ("define", DEFINITION)):
            names.declare(keys[table], role)
        if "π" not in names.roles:
            names.builtins["π"] = ex.PI
        self._check_tables()

        compartments = self._number_in_full(COMPARTMENT, mentions)
        series = self._number_in_full(SERIES, keys["series"])
        definitions = self._entries(keys["define"], DEFINITION)
        parts = self._lay_out(self._entries(keys["parameters"], PARAMETER) | definitions)
        parameters = self._number_parameters()
        defined = {name: parts[name] for name in definitions if name in parts}
        self.lowering = Lowering(names, self.families, defined)

        compartment_names = names_of(compartments.values())
        infected = self._infected(len(compartment_names))
        shown = tuple((self.families[name], self._assignments(name, own)) for name, own in defined.items())
        flows = Flows(self.lowering, infected, len(compartment_names))
        for outline in outlines:
            if not outline.when or all(self._is_compartment(end, "pulses") for end in compartments_in([outline])):
                flows.add(outline)
        count = sum(len(family.members) for family in parameters.values())
        period = self._period(unit, count)
        formulas = [each for name in parameters for each in self._assignments(name, parts[name])]
        arrays = ArrayStructure(
            source=self.document.source,
            name=str(data.get("name", "")),
            kind=self.kind,
            time_unit=unit,
            period=period.value,
            compartments=compartment_names,
            infected=infected,
            series=names_of(series.values()),
            flows=tuple(flows.sets),
            lines=tuple(flows.lines),
            groups=Groups(names.axes, compartments, parameters, series, flows.families, tables=data),
            parameters=self._in_order([*formulas, period], "parameter", count),
            initial=self._in_order(self._by_compartment("initial"), "state", len(compartment_names)),
            disease_free=self._by_compartment("disease_free"),
            individuals=self._by_compartment("individuals"),
            definitions=shown,
            equations=self._by_compartment("equations", keys["equations"]),
            new_infections=self._by_compartment("new_infections"),
        )
        self._check_roles(arrays)
        if self.kind != "ode":
            return arrays
        return with_statistical_tables(self.lowering, with_stages(self.document, arrays))


def _names_in(entries: Iterable[Entry]) -> set[str]:
    nodes = ex.walk([body for entry in entries for _, body in entry.pieces], ex.ON_NAME)
    return {each.value[0] for each in nodes if each.op == "member"}
