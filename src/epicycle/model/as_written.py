"""A model's formulas as its file has them, with their indices and sums, for showing and for finding slips.

The reader keeps only vectors, in which names and sums can no longer be seen. So the text is parsed once more here.
Its leaves are `name` and `member` nodes, and `sum` and `call` nodes stay whole. The file is known to be sound.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from epicycle.arrays import Array
from epicycle.expressions import graph as ex
from epicycle.expressions.graph import Expr
from epicycle.expressions.parser import NAME, canonical, parse
from epicycle.expressions.program import Inputs
from epicycle.expressions.vector_program import VectorProgram
from epicycle.model.any_model import AnyModel
from epicycle.model.array_structure import ArrayStructure, Assignment
from epicycle.model.frame import Line
from epicycle.model.groups import Family, Pick, as_index, split_list, split_name, unquoted

_FOR = re.compile(rf"(?<![\w.])for\s+({NAME})\s+in\s+({NAME}(?:\s*,\s*{NAME})*)\s*\Z")


@dataclass(frozen=True)
class Named:
    """A name with what its subscripts pick, as in S[age+1, Coast]."""

    name: str
    picks: tuple[Pick, ...]

    @property
    def indices(self) -> list[str]:
        return [pick.index for pick in self.picks if pick.index is not None]


@dataclass(frozen=True, eq=False)
class WrittenFlow:
    """A line of [flows] or [pulses], or one compartment of its `for`. An end is None for nowhere.

    The `rate` of a pulse is its amount. `members` are the places of its flows.
    """

    name: str
    source: Named | None
    target: Named | None
    rate: Expr
    members: Array


@dataclass(frozen=True)
class Entry:
    """A line of [define] or [equations]. `body` is None where it is a list or a table."""

    key: Named
    body: Expr | None


@dataclass(frozen=True, eq=False)
class TableValues:
    """The `values` of the members of a `family`, of [parameters] or of [define]."""

    family: Family
    values: Array

    def at(self, coordinates: Sequence[int]) -> float:
        """A member that a mostly empty table leaves out is 0."""
        place = np.ravel_multi_index(tuple(coordinates), self.family.shape) if self.family.axes else 0
        row = int(np.searchsorted(self.family.places, place))
        return float(self.values[row]) if row < len(self.values) and self.family.places[row] == place else 0.0

    def summed_to(self, *positions: int) -> Array:
        """The sums over all its other axes."""
        sums = np.zeros([self.family.shape[position] for position in positions])
        np.add.at(sums, tuple(self.family.coordinates[list(positions)]), self.values)
        return sums


def renamed(root: Expr, names: Mapping[str, str]) -> Expr:
    """With other names for some of its leaves."""

    def visit(each: Expr, args: list[Expr]) -> Expr:
        if each.op == "name":
            return ex.node("name", names.get(each.value, each.value))
        if each.op == "member":
            return ex.node("member", (names.get(each.value[0], each.value[0]), each.value[1]))
        return ex.rebuild(each, args)

    return ex.fold([root], visit)[0]


class AsWritten:
    def __init__(self, model: AnyModel) -> None:
        self.model = model
        self.groups = model.families
        self.axes = model.families.axes
        self._tables = model.families.tables
        self._constants: dict[str, TableValues | None] = {}

    @cached_property
    def _defined(self) -> dict[str, tuple[Family, Sequence[Assignment]]]:
        structure = self.model.structure
        if not isinstance(structure, ArrayStructure):
            return {}
        return {family.name: (family, parts) for family, parts in structure.definitions}

    def family(self, name: str) -> Family | None:
        for families in (self.groups.compartments, self.groups.parameters, self.groups.series):
            if name in families:
                return families[name]
        return self._defined[name][0] if name in self._defined else None

    def _named(self, name: str, subscripts: Sequence[str]) -> Named:
        family = self.family(name)
        if family is None:
            return Named(name, ())
        if not subscripts:
            return Named(name, tuple(map(Pick, family.indices)))
        picks = (
            as_index(text, {axis.name: axis}) or Pick(None, axis.place_of(unquoted(text)) or 0)
            for text, axis in zip(subscripts, family.axes, strict=True)
        )
        return Named(name, tuple(picks))

    def key(self, text: str, aliases: Mapping[str, str] | None = None) -> Named:
        """What a key, or the end of a flow, stands for."""
        name, subscripts = split_name(text)
        return self._named((aliases or {}).get(name, name), [each.text for each in subscripts])

    def leaf(self, leaf: Expr) -> Named:
        """What a `name` or a `member` stands for."""
        return self._named(*leaf.value) if leaf.op == "member" else Named(leaf.value, ())

    @cached_property
    def flows(self) -> list[WrittenFlow]:
        """Equations, kernels and matrices have none, and a pulse is none."""
        lines = self.model.structure.lines if self._tables.get("flows") else ()
        return [flow for line in lines if not line.is_pulse for flow in self.turns(line)]

    @cached_property
    def pulses(self) -> list[WrittenFlow]:
        return [pulse for line in self.model.structure.lines if line.is_pulse for pulse in self.turns(line)]

    def turns(self, line: Line) -> Iterator[WrittenFlow]:
        """A line for each compartment of its `for`, or once."""
        loop = _FOR.search(line.rate)
        rate = parse(line.amount or line.rate[: loop.start() if loop else None], as_written=True).expr
        family = self.groups.flows[line.name]
        turns = [{canonical(loop[1]): canonical(name)} for name in split_list(loop[2])] if loop else [{}]
        for turn, aliases in enumerate(turns):
            members = family.members[family.coordinates[0] == turn] if loop else family.members
            source, target = (self.key(end, aliases) if end else None for end in split_list(line.route, "->"))
            yield WrittenFlow(line.name, source, target, renamed(rate, aliases), members)

    def entries(self, table: str) -> list[Entry]:
        found = []
        for key, value in self._tables.get(table, {}).items():
            is_formula = isinstance(value, str | int | float)
            found.append(Entry(self.key(key), parse(str(value), as_written=True).expr if is_formula else None))
        return found

    @cached_property
    def definitions(self) -> dict[str, list[Entry]]:
        """The entries of each name under [define], those that override others first."""
        found: dict[str, list[Entry]] = {}
        for entry in sorted(self.entries("define"), key=lambda each: len(set(each.key.indices))):
            found.setdefault(entry.key.name, []).append(entry)
        return found

    @cached_property
    def _parameters(self) -> Array:
        return np.asarray(self.model.structure.constants(self.model.settings)[0], dtype=float)

    def depends(self, name: str) -> int:
        """Whether a name follows the time or the state, as the flags of a node."""
        if name in self.groups.compartments:
            return ex.ON_STATE
        if name in self.groups.series or name == "t":
            return ex.ON_TIME
        flags = 0
        for part in self._defined[name][1] if name in self._defined else ():
            flags |= part.value.depends & (ex.ON_STATE | ex.ON_TIME | ex.ON_AGE)
        return flags

    def constant(self, name: str) -> TableValues | None:
        """The values of a parameter, or of a definition that never changes."""
        if name not in self._constants:
            family = self.groups.parameters.get(name)
            if family is not None:
                self._constants[name] = TableValues(family, self._parameters[family.members])
            elif name in self._defined and not self.depends(name):
                self._constants[name] = self._evaluated(name, Inputs(self._parameters, self.model.period), None)
        return self._constants.get(name)

    def at_start(self, name: str) -> TableValues | None:
        """The values of any name but a series at t = 0, in the state of [initial]."""
        if not self.depends(name):
            return self.constant(name)
        state = self.model.initial_state()
        if (family := self.groups.compartments.get(name)) is not None:
            return TableValues(family, state[family.members])
        return self._evaluated(name, self.model.inputs, state) if name in self._defined else None

    def _evaluated(self, name: str, inputs: Inputs, state: Array | None) -> TableValues:
        family, parts = self._defined[name]
        values = np.zeros(len(family.members))
        for members, formula, _ in parts:
            [values[members]] = VectorProgram([formula]).run(inputs, 0.0, state, 0.0)
        return TableValues(family, values)

    def tables(self) -> list[TableValues]:
        """Every parameter that has an index, and every definition that is given as a list or a file."""
        listed = [name for name, own in self.definitions.items() if any(entry.body is None for entry in own)]
        found = (self.constant(name) for name in [*self.groups.indexed("parameters"), *listed])
        return [table for table in found if table is not None]
