"""One member's rate with its sums written out, so that a reader sees which entry of a table meets which group.

Each term is given twice: with the labels in place of the indices, and again with the tables' values put in.
A definition that hides a sum over compartments, as a force of infection does, is written out in a step of its own.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import groupby, islice, product

import numpy as np

from epicycle.expressions import graph as ex
from epicycle.expressions.graph import Expr
from epicycle.model.as_written import AsWritten, Named
from epicycle.model.groups import axis_name, member_names
from epicycle.model.printing import as_text

_MOST_TERMS = 4
_MOST_STEPS = 3
_MOST_RATES = 6
"""Terms of a sum, formulas of a rate, and rates of a model. More would bury the rest of a check."""
_MOST_TRIED = 1000
"""The search for terms that are not 0 ends after this many."""
_DEEPEST = 4
"""A definition that lies under more others than this keeps its name."""

_Bound = Mapping[str, int]
"""The place that each index has on its axis."""


@dataclass(frozen=True)
class Terms:
    """The first terms of a sum that are not 0, by name and with values. `others` are not shown."""

    name: str
    shown: tuple[tuple[str, str], ...]
    others: int
    others_are_zero: bool


@dataclass(frozen=True)
class Step:
    """`name` = `formula`, which has `sums`."""

    name: str
    formula: str
    sums: list[Terms]


def _rounded(root: Expr) -> Expr:
    """With four digits in each number, or a large one whole."""

    def visit(each: Expr, args: list[Expr]) -> Expr:
        if each.op == "number":
            return ex.number(float(f"{each.value:.0f}" if abs(each.value) >= 1000 else f"{each.value:.4g}"))
        return ex.node(each.op, each.value, args)

    return ex.fold([root], visit)[0]


class _Writer:
    def __init__(self, written: AsWritten) -> None:
        self.written = written

    def _text(self, root: Expr) -> str:
        return as_text(self.written.model.structure, [_rounded(root)])[0]

    def _places(self, named: Named, bound: _Bound) -> list[int]:
        return [pick.offset + (bound[pick.index] if pick.index else 0) for pick in named.picks]

    def name_of(self, named: Named, bound: _Bound) -> str:
        family = self.written.family(named.name)
        if family is None or not family.axes:
            return named.name
        return member_names(named.name, family.axes, np.array(self._places(named, bound))[:, None])[0]

    def _definition(self, named: Named, bound: _Bound) -> tuple[Expr, _Bound] | None:
        """The formula of one member of a definition, and the places of that formula's own indices."""
        places = self._places(named, bound)
        for entry in self.written.definitions.get(named.name, ()):
            own: dict[str, int] = {}
            wanted = [
                pick.offset if pick.index is None else own.setdefault(pick.index, place)
                for pick, place in zip(entry.key.picks, places, strict=True)
            ]
            if wanted == places:
                return None if entry.body is None else (entry.body, own)
        return None

    def _leaf(self, leaf: Expr, bound: _Bound, depth: int | None) -> Expr:
        named = self.written.leaf(leaf)
        if named.name in bound:
            return ex.number(bound[named.name] + 1)
        if depth is not None and named.picks:
            if (table := self.written.constant(named.name)) is not None:
                return ex.number(table.at(self._places(named, bound)))
            is_seasonal_table = len(named.picks) > 1 and self.written.depends(named.name) == ex.ON_TIME
            found = self._definition(named, bound) if is_seasonal_table and depth < _DEEPEST else None
            if found is not None and not _outer_sums(found[0]):
                return self._filled(*found, depth + 1)
        return ex.node("name", self.name_of(named, bound))

    def _filled(self, root: Expr, bound: _Bound, depth: int | None = None) -> Expr:
        """With labels for indices. Given the `depth` of definitions so far, tables get their values too."""
        filled = {each: ex.node("name", _in_short(each)) for each in _outer_sums(root)}
        for each in ex.walk([root], stop=set(filled)):
            is_leaf = each.op in ("name", "member")
            filled[each] = (
                self._leaf(each, bound, depth) if is_leaf else ex.rebuild(each, [filled[a] for a in each.args])
            )
        return filled[root]

    def _terms(self, total: Expr, bound: _Bound) -> tuple[Terms, _Bound]:
        """The terms of a sum, and the places of the indices in the first."""
        indices, body = _opened(total)
        lengths = [len(self.written.axes[axis_name(index)]) for index in indices]
        count = math.prod(lengths)
        every = ({**bound, **dict(zip(indices, places, strict=True))} for places in product(*map(range, lengths)))
        valued = ((own, self._filled(body, own, 0)) for own in islice(every, _MOST_TRIED))
        first = list(islice(((own, term) for own, term in valued if term is not ex.ZERO), _MOST_TERMS))
        terms = Terms(
            name=_in_short(total),
            shown=tuple((self._text(self._filled(body, own)), self._text(term)) for own, term in first),
            others=count - len(first),
            others_are_zero=len(first) < _MOST_TERMS and count <= _MOST_TRIED,
        )
        return terms, first[0][0] if first else {**bound, **dict.fromkeys(indices, 0)}

    def _leads_to_a_sum(self, name: str, depth: int = 0) -> bool:
        """Whether a definition has a sum and follows the compartments. A sum of constants is just a value."""
        if not self.written.depends(name) & ex.ON_STATE or depth > _DEEPEST:
            return False
        bodies = [entry.body for entry in self.written.definitions.get(name, ()) if entry.body is not None]
        nodes = ex.walk(bodies)
        names = {self.written.leaf(each).name for each in nodes if each.op in ("name", "member")} - {name}
        return any(each.op == "sum" for each in nodes) or any(self._leads_to_a_sum(each, depth + 1) for each in names)

    def steps(self, name: str, root: Expr, bound: _Bound, seen: set[str]) -> Iterator[Step]:
        """A formula with its sums, and then the definitions in it that have sums, but those `seen` before."""
        sums: list[Terms] = []
        parts = [(root, bound)]
        # The list grows as it is read: a sum within a sum is written out for the outer one's first term.
        for part, own in parts:
            for total in _outer_sums(part)[: _MOST_STEPS - len(sums)]:
                terms, first = self._terms(total, own)
                sums.append(terms)
                parts.append((_opened(total)[1], first))
        yield Step(name, self._text(self._filled(root, bound)), sums)
        for part, own in parts:
            for each in ex.walk([part], stop=set(_outer_sums(part))):
                named = self.written.leaf(each) if each.op in ("name", "member") else None
                if named is None or named.name in seen or not self._leads_to_a_sum(named.name):
                    continue
                seen.add(named.name)
                if (found := self._definition(named, own)) is not None:
                    yield from self.steps(self.name_of(named, own), *found, seen)


def _opened(total: Expr) -> tuple[list[str], Expr]:
    """The indices and the term of sum(i, j, term), which is parsed as one sum within another."""
    indices = []
    while total.op == "sum":
        indices.append(total.value)
        total = total.args[0]
    return indices, total


def _in_short(total: Expr) -> str:
    return f"sum({', '.join(_opened(total)[0])}, …)"


def _outer_sums(root: Expr) -> list[Expr]:
    """The sums that lie within no other."""

    def visit(each: Expr, below: list[list[Expr]]) -> list[Expr]:
        return [each] if each.op == "sum" else list(dict.fromkeys(total for found in below for total in found))

    return ex.fold([root], visit)[0]


def _first_members(written: AsWritten, writer: _Writer) -> Iterator[tuple[str, Expr, _Bound]]:
    """The name, the rate and the indices of the first member of each flow, or of each equation."""
    for _, turns in groupby([*written.flows, *written.pulses], key=lambda flow: flow.name):
        flow = next(turns)
        family = written.groups.flows[flow.name]
        indices = list(dict.fromkeys(index for end in (flow.source, flow.target) if end for index in end.indices))
        first = family.coordinates[:, :1]
        # The axis of a `for` comes before those of the indices, and its first turn may have no flows.
        loop = first[: len(first) - len(indices)]
        if first.shape[1] and not loop.any():
            bound = dict(zip(indices, first[len(loop) :, 0].tolist(), strict=True))
            yield member_names(flow.name, family.axes, first)[0], flow.rate, bound
    equations = written.entries("equations")
    carriers = {name.partition("[")[0] for name in written.model.infected}
    # An infection is in two equations, and is better seen as a gain.
    for entry in sorted(equations, key=lambda each: each.key.name not in carriers):
        # Where other lines override some members, the first member may not be this line's.
        if entry.body is not None and sum(other.key.name == entry.key.name for other in equations) == 1:
            bound = dict.fromkeys(entry.key.indices, 0)
            yield f"d{writer.name_of(entry.key, bound)}/dt", entry.body, bound


def expanded_rates(written: AsWritten) -> list[list[Step]]:
    """The steps of one member's rate, for each flow that has a sum which no earlier flow has shown."""
    if not written.axes:
        return []
    writer = _Writer(written)
    seen: set[str] = set()
    told: set[Terms] = set()
    rates = []
    for name, rate, bound in _first_members(written, writer):
        steps = list(islice(writer.steps(name, rate, bound, seen), _MOST_STEPS))
        if sums := {terms for step in steps for terms in step.sums} - told:
            told |= sums
            rates.append(steps)
    return rates[:_MOST_RATES]
