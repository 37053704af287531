"""From the tables of a model file to a Structure, with all of the file's faults told at once."""

from __future__ import annotations

import math
import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from graphlib import CycleError
from typing import Any, NamedTuple

from epicycle.errors import listing, suggestion
from epicycle.expressions import graph as ex
from epicycle.expressions.graph import Expr
from epicycle.expressions.parser import PASTED, BadExpression, canonical, is_name, parse
from epicycle.model.calendar import YEAR
from epicycle.model.reading.equations import reading
from epicycle.model.reading.source import ModelError, Place, Source
from epicycle.model.structure import Flow, Structure

MOST_COMPARTMENTS = 2000
_MOST_PROBLEMS = 30
_SHARED = ("name", "kind", "time_unit", "period", "infected", "parameters", "series", "define", "initial")
_TABLES = {
    "ode": ("flows", "equations", "new_infections", "disease_free", "individuals"),
    "renewal": ("kernel",),
    "matrix": ("transmission", "transition"),
}
_ARROW = re.compile(r"-+>|→|⟶")
_LABELS = {
    "flows": "flow",
    "equations": "the equation of",
    "parameters": "parameter",
    "define": "the definition of",
    "initial": "the initial value of",
    "disease_free": "the disease-free value of",
    "individuals": "the number of individuals in",
    "new_infections": "the new infections of",
}
_MOVING = {ex.ON_STATE: "a compartment", ex.ON_TIME: "time", ex.ON_AGE: "x"}


class _Outline(NamedTuple):
    """A flow whose rate is still text: `value`, from character `skip` on."""

    flow: Flow
    value: Any
    skip: int


class Reader:
    """A fault is noted with `complain`, and reading goes on with a stand-in, so that all are told at once."""

    def __init__(self, source: Source) -> None:
        self.source = source
        self.data = source.tables()
        self.problems: list[tuple[int, str]] = []
        self.meanings: dict[str, Expr] = {"t": ex.TIME, "period": ex.PERIOD, "pi": ex.PI}
        self.roles = {"t": "time", "period": "the period", "pi": "the number π"}
        self.compartments: dict[str, int] = {}

    def complain(self, message: str, place: Place, hint: str, value: str = "", span: Any = None) -> None:
        where = self.source.locate(place, value, span)
        self.problems.append((where[0], self.source.problem(message, where, hint)))
        if len(self.problems) == _MOST_PROBLEMS:
            self.problems.append((len(self.source.text), f"Stopped after {_MOST_PROBLEMS} faults."))
            self.stop_if_faulty()

    def stop_if_faulty(self) -> None:
        if self.problems:
            raise ModelError("\n\n".join(text for _, text in sorted(self.problems)))

    def table(self, name: str) -> dict[str, Any]:
        found = self.data.get(name, {})
        if not isinstance(found, dict):
            self.complain(f"'{name}' must be a table", (name,), f"Write [{name}] on a line, and its entries below.")
            found = {}
        entries = {canonical(key): value for key, value in found.items()}
        if len(entries) < len(found):
            self.complain(f"two names in [{name}] are spellings of the same one", (name,), "Keep one.")
        self.data[name] = entries
        return entries

    def check_keys(self, keys: Iterable[str], place: Place, allowed: Collection[str]) -> None:
        for key in keys:
            if key not in allowed:
                kinds = [kind for kind, tables in _TABLES.items() if key in tables and not place]
                hint = f'[{key}] belongs in a model with kind = "{kinds[0]}".' if kinds else suggestion(key, allowed)
                self.complain(f"unknown key '{key}'", (*place, key), hint)

    def choice(self, table: Mapping[str, Any], place: Place, choices: Collection[str], default: Any) -> Any:
        value = table.get(place[-1], default)
        if value is default:
            return value
        # "Day" and "days" can only mean "day".
        if isinstance(value, str) and (plain := value.strip().lower().removesuffix("s")) in choices:
            return plain
        self.complain(f"unknown {place[-1]} '{value}'", place, suggestion(str(value), choices))
        return default

    def declare(self, name: str, place: Place, role: str, meaning: Expr) -> None:
        if not is_name(name):
            hint = "A name starts with a letter, and goes on with letters, digits and '_'."
            self.complain(f"'{name}' cannot be a name", place, hint)
        elif name in self.roles:
            hint = "Choose another name."
            if name == "period":
                hint += " The key 'period' goes above the first table."
            self.complain(f"'{name}' is already {self.roles[name]}, so it cannot be {role}", place, hint)
        else:
            self.roles[name], self.meanings[name] = role, meaning

    def compartment(self, name: str, place: Place) -> int:
        if name not in self.compartments:
            if len(self.compartments) == MOST_COMPARTMENTS:
                self.complain(f"over the limit of {MOST_COMPARTMENTS:,} compartments", place, "Merge some groups.")
                self.stop_if_faulty()
            self.compartments[name] = len(self.compartments)
            self.declare(name, place, "a compartment", ex.state(self.compartments[name]))
        return self.compartments[name]

    def ends(self, text: str, place: Place, form: str) -> list[int | None] | None:
        sides = [canonical(side.strip()) for side in _ARROW.split(text.translate(PASTED))]
        if len(sides) != 2 or not (any(sides) if place[0] == "flows" else all(sides)):
            self.complain(f"'{place[1]}' does not say from where to where", place, f"Write {form}.")
            return None
        return [self.compartment(side, place) if side else None for side in sides]

    def expression(self, value: Any, place: Place, skip: int = 0) -> Expr:
        """The expression in a value, from character `skip` on, with its names still unresolved."""
        label = f"{_LABELS.get(place[0], place[0])} '{place[1]}'" if len(place) > 1 else f"'{place[0]}'"
        if isinstance(value, int | float) and not isinstance(value, bool) and abs(value) < 1.7e308:
            return ex.number(value)
        if not isinstance(value, str):
            hint = 'Write a finite number, or an expression in quotes such as "1/7".'
            if place[-1] in _SHARED:
                hint = f"The key '{place[-1]}' goes above the first table."
            self.complain(f"{label} is not a number or an expression", place, hint)
            return ex.ONE
        try:
            # Blanks in place of what is skipped keep the positions for the caret.
            parsed = parse(" " * skip + value[skip:], self.roles)
        except BadExpression as bad:
            self.complain(f"{bad.message} in {label}", place, bad.hint, value, bad.span)
            return ex.ONE
        strangers = {name: span for name, span in parsed.names.items() if name not in self.meanings}
        for name, span in strangers.items():
            hint = "Write exp(x) for e^x." if name == "e" else suggestion(name, self.meanings)
            self.complain(f"unknown name '{name}' in {label}", place, hint, value, span)
        return ex.ONE if strangers else parsed.expr

    def expressions(self, name: str) -> dict[str, Expr]:
        return {key: self.expression(value, (name, key)) for key, value in self.table(name).items()}

    def outline_flows(self, kind: str) -> list[_Outline]:
        """The flows without their rates, which cannot be read until every compartment is known."""
        outlines = []
        for table in ("flows",) if kind == "ode" else _TABLES[kind]:
            for key, value in self.table(table).items():
                place = (table, key)
                if kind == "ode":
                    skip = str(value).find(":") + 1
                    route = value[: skip - 1] if skip and isinstance(value, str) else ""
                    ends = self.ends(route, place, 'name = "FROM -> TO : rate"')
                else:
                    skip = 0
                    ends = self.ends(key, place, '"FROM -> TO" = "expression"')
                if ends is not None:
                    source, target = ends
                    flow = Flow(key, source, target, rate=ex.ZERO, new=table != "transition", place=place)
                    outlines.append(_Outline(flow, value, skip))
        return outlines

    def infected(self, kind: str) -> tuple[int, ...]:
        names = self.data.get("infected")
        if kind != "ode" and names is None:
            return tuple(self.compartments.values())
        if not isinstance(names, list) or not names or not all(isinstance(name, str) for name in names):
            hint = 'List the infected compartments above the first table, as in infected = ["E", "I"].'
            self.complain("the key 'infected' is missing, or is not a list of names", ("infected",), hint)
            return ()
        found = self.by_compartment(dict.fromkeys(map(canonical, names)), "infected")
        return tuple(found if kind == "ode" else self.compartments.values())

    def by_compartment(self, entries: Mapping[str, Any], table: str) -> dict[int, Any]:
        for name in entries:
            if name not in self.compartments and self.compartments:
                hint, span = suggestion(name, self.compartments), (0, len(name))
                value = name if table == "infected" else ""
                self.complain(f"unknown compartment '{name}' in '{table}'", (table, name), hint, value, span)
        return {self.compartments[name]: value for name, value in entries.items() if name in self.compartments}

    def individuals(self, entries: Mapping[str, Expr]) -> dict[int, Expr]:
        """The table [individuals] by compartment. One key may list several, as "y, z" does."""
        found: dict[int, Expr] = {}
        for key, count in entries.items():
            place = ("individuals", key)
            self.forbid(count, ex.ON_STATE | ex.ON_TIME, place, "Give a number, or an expression of parameters.")
            for name in (part.strip() for part in key.split(",")):
                if name not in self.compartments:
                    hint = suggestion(name, self.compartments)
                    self.complain(f"unknown compartment '{name}' in 'individuals'", place, hint)
                elif self.compartments[name] in found:
                    self.complain(f"'{name}' is in [individuals] twice", place, "Keep one of the two.")
                else:
                    found[self.compartments[name]] = count
        return found

    def inline(self, definitions: Mapping[Expr, Expr], places: Mapping[Expr, Place]) -> dict[Expr, Expr]:
        try:
            return ex.inline(definitions)
        except CycleError as error:
            circle = [places[leaf] for leaf in reversed(error.args[1])]
            path = listing((place[-1] for place in circle), 12).replace(",", " ->")
            self.complain(f"definitions in a circle: {path}", circle[0], "One of them must do without the others.")
            return dict.fromkeys(definitions, ex.ONE)

    def forbid(self, expr: Expr, flags: int, place: Place, hint: str) -> None:
        for flag, what in _MOVING.items():
            if expr.depends & flag & flags:
                self.complain(f"'{place[-1]}' cannot depend on {what}", place, hint)
                return

    def resolve_names(self) -> dict[Expr, Expr]:
        """What every name stands for, in terms of time, compartments, parameters and series alone."""
        defined = {ex.node("name", name): body for name, body in self.expressions("define").items()}
        known = {ex.node("name", name): meaning for name, meaning in self.meanings.items()}
        known |= {leaf: body for leaf, body in defined.items() if known.get(leaf) is leaf}
        return self.inline(known, {leaf: ("define", leaf.value) for leaf in known})

    def declare_all(self, kind: str) -> None:
        for index, name in enumerate(self.table("parameters")):
            self.declare(name, ("parameters", name), "a parameter", ex.parameter(index))
        for index, name in enumerate(self.table("series")):
            self.declare(name, ("series", name), "a series", ex.node("series", index, [ex.TIME]))
        for name in self.table("define"):
            self.declare(name, ("define", name), "a definition", ex.node("name", name))
        self.meanings.setdefault("π", ex.PI)
        given = [table for table in _TABLES[kind][:2] if self.table(table)]
        if kind == "ode" and len(given) == 2:
            self.complain("the model has both [flows] and [equations]", ("equations",), "Keep one of the two.")
        elif not given:
            wanted = " or ".join(f"[{table}]" for table in _TABLES[kind][:2])
            self.complain(f"the model has no {wanted}", (), "'epicycle examples' lists files to start from.")
        if kind == "ode" and self.table("new_infections") and not self.table("equations"):
            hint = "With [flows], a new infection is any flow into an infected compartment from outside them."
            self.complain("[new_infections] goes with [equations]", ("new_infections",), hint)

    def read(self) -> Structure:
        """The structure, which is sound only if `stop_if_faulty` then passes."""
        kind = self.choice(self.data, ("kind",), _TABLES, "ode")
        self.check_keys(list(self.data), (), _SHARED + _TABLES[kind])
        unit = self.choice(self.data, ("time_unit",), YEAR, None)
        if kind == "renewal":
            self.declare("x", (), "the time since infection", ex.AGE)
        outlines = self.outline_flows(kind)
        for name in self.table("equations"):
            self.compartment(name, ("equations", name))
        self.declare_all(kind)
        infected, names = self.infected(kind), self.resolve_names()

        def resolved(table: str) -> dict[str, Expr]:
            raw = self.expressions(table)
            return dict(zip(raw, ex.substitute(list(raw.values()), names), strict=True))

        rates = ex.substitute([self.expression(value, flow.place, skip) for flow, value, skip in outlines], names)
        flows = [replace(flow, rate=rate) for (flow, _, _), rate in zip(outlines, rates, strict=True)]
        if kind == "ode":
            sick = set(infected)
            flows = [replace(flow, new=flow.target in sick and flow.source not in sick) for flow in flows]
        [period] = ex.substitute([self.expression(self.data.get("period", YEAR.get(unit, 365)), ("period",))], names)
        structure = Structure(
            source=self.source,
            name=str(self.data.get("name", "")),
            kind=kind,
            time_unit=unit,
            period=period,
            compartments=tuple(self.compartments),
            infected=infected,
            parameters=resolved("parameters"),
            series=tuple(self.table("series")),
            flows=tuple(flows),
            initial=self.by_compartment(resolved("initial"), "initial"),
            disease_free=self.by_compartment(resolved("disease_free"), "disease_free"),
            definitions={name: names.get(ex.node("name", name), ex.ONE) for name in self.table("define")},
            individuals=self.individuals(resolved("individuals")),
        )
        self.check_dependencies(structure)
        equations = resolved("equations")
        marked = self.by_compartment(resolved("new_infections"), "new_infections")
        for index in set(marked) - set(infected):
            name = structure.compartments[index]
            self.complain(
                f"'{name}' is not infected", ("new_infections", name), "List it under 'infected', or remove it."
            )
        if equations and not self.problems:
            return reading.read(structure, list(equations.values()), marked, {})
        return structure

    def check_dependencies(self, structure: Structure) -> None:
        moving, names = ex.ON_STATE | ex.ON_TIME | ex.ON_AGE, structure.compartments
        for name, body in structure.parameters.items():
            self.forbid(body, moving, ("parameters", name), "A parameter is a constant. Move this to [define].")
        self.forbid(structure.period, moving, ("period",), "The period is a constant.")
        places: dict[Expr, Place] = {ex.parameter(i): ("parameters", n) for i, n in enumerate(structure.parameters)}
        self.inline(structure.constant_formulas, places | {ex.PERIOD: ("period",)})
        starts = {ex.state(index): body for index, body in structure.initial.items()}
        self.inline(starts, {leaf: ("initial", names[leaf.value]) for leaf in starts})
        for index, body in structure.initial.items():
            self.forbid(body, ex.ON_AGE, ("initial", names[index]), "Give the number infected at the start.")
        for index, body in structure.disease_free.items():
            place = ("disease_free", names[index])
            self.forbid(body, ex.ON_STATE, place, "Give it in terms of t, parameters and series.")
            if index in structure.infected:
                self.complain(f"'{names[index]}' is infected, so it is 0 without disease", place, "Remove this line.")
        if structure.kind != "ode":
            for flow in structure.flows:
                self.forbid(flow.rate, ex.ON_STATE, flow.place, "The model is linear: give the effect of one case.")
        if structure.period.op == "number" and not 0 < structure.period.value < math.inf:
            self.complain("the period must be positive", ("period",), "Leave it out for a period of one year.")
