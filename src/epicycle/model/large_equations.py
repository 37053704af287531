"""Read the equations of a large model as flows, without writing its members out.

Only plain equations are read here, whose every term is one of these:

- a loss that has its own compartment as a factor;
- a gain that is such a loss of another compartment, or a share of one, which makes a flow between the two;
- any other gain of an uninfected compartment, which comes from nowhere;
- a gain of an infected compartment that has hosts as a factor, as in b * V * (1 - H), or that holds no compartment.

Anything else could be read in more than one way, and is left to `reading.equations`, which needs the members.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from epicycle.expressions import graph as ex
from epicycle.expressions import vectors
from epicycle.expressions.graph import Expr
from epicycle.expressions.vanishing import vanishing
from epicycle.model.array_structure import ArrayStructure, Assignment, FlowSet
from epicycle.model.frame import Line
from epicycle.model.groups import Family
from epicycle.model.printing import as_text
from epicycle.model.reading.lowering import product_of, spread
from epicycle.model.writing_out import entries_of

_ROUNDING = 1e-13
"""Shares that add up to within this of 1 leave nothing over."""

_Factors = Counter[tuple[Expr, int]]


class NotPlain(Exception):
    """The message says which term is at fault."""


class AsFlows(NamedTuple):
    """The reading holds wherever each of the `leftovers`, which are shares of losses, is 0 or more."""

    structure: ArrayStructure
    leftovers: list[Expr]


@dataclass(eq=False)
class _Loss:
    """`shares` of it have been found as gains."""

    owner: Assignment
    factors: _Factors
    shares: list[Expr] = field(default_factory=list)

    def share_in(self, gain: _Factors) -> Expr | None:
        """What `gain` is of this loss, if it is a multiple that holds no compartment."""
        share = product_of(list((gain - self.factors).elements()))
        return None if self.factors - gain or share.depends & ex.ON_STATE else share


def _terms(side: Expr) -> Iterator[tuple[int, _Factors]]:
    for term, sign in spread(side, "add", "sub"):
        factors: _Factors = Counter()
        waiting = spread(term, "mul", "div")
        while waiting:
            factor, power = waiting.pop()
            if factor.op == "neg" or (factor.op == "number" and factor.value < 0):
                sign = -sign
                waiting += [(each, own * power) for each, own in spread(-factor, "mul", "div")]
            elif factor.op == "gather" and factor.args[0].op in ("mul", "div", "neg"):
                # Factors with fewer indices were multiplied first, and may hide a sign or stand in another order.
                [product] = factor.args
                opened = ex.rebuild(product, [factor.value.on(arg) for arg in product.args])
                waiting += [(each, own * power) for each, own in spread(opened, "mul", "div")]
            elif factor is not ex.ONE:
                factors[factor, power] += 1
        yield sign, factors


def _split(factors: _Factors) -> list[_Factors]:
    """(a + b) * X as a * X and b * X, where that sum is its only other factor."""
    if factors.total() == 2:
        for bracket, power in factors:
            terms = list(_terms(bracket))
            is_sum = len(terms) > 1 and all(sign > 0 for sign, _ in terms)
            if is_sum and power > 0:
                return [factors - Counter([(bracket, power)]) + term for _, term in terms]
    return [factors]


class _Reading:
    def __init__(self, arrays: ArrayStructure) -> None:
        self.arrays = arrays
        self.losses: list[_Loss] = []
        self.flows: list[tuple[Assignment | None, Assignment | None, Expr]] = []
        gains = [(part, factors) for part in arrays.equations for sign, factors in _terms(part.value) if sign > 0]
        for part in arrays.equations:
            for sign, factors in _terms(part.value):
                if sign < 0:
                    self._add_loss(part, factors, [each for _, each in gains])
        # A running count comes last, as it takes nothing from a real flow.
        read = vectors.places_used([part.value for part in arrays.equations], "state")
        for part, factors in sorted(gains, key=lambda gain: not np.isin(gain[0].members, read).any()):
            self._add_gain(part, factors, counts=not np.isin(part.members, read).any())
        for source, target, rate in self.flows:
            if source is None and target is not None:
                self._require_no_hidden_loss(target, rate)

    def _require_no_hidden_loss(self, target: Assignment, rate: Expr) -> None:
        """A gain from nowhere must not be what some hosts lose in other words, nor such a loss with its sign hidden."""
        arrays, factors = self.arrays, {factor for factor, _ in spread(rate, "mul", "div")}
        if not arrays.is_infected[vectors.places_used([rate], "state")].any():
            return
        if not arrays.is_infected[target.members].any():
            if vectors.leaves("state", target.members) in factors and self._has_hosts(next(_terms(rate))[1]):
                raise NotPlain(f"a term of '{target.place[1]}' could be a gain or a loss to infection")
            return
        for loss in self.losses:
            hosts = loss.owner.members
            by_cases = arrays.is_infected[vectors.places_used([each for each, _ in loss.factors], "state")].any()
            is_unpaired = by_cases and not loss.shares and not arrays.is_infected[hosts].any()
            if is_unpaired and np.isin(hosts, vectors.places_used([rate], "state")).any():
                raise NotPlain(f"what '{loss.owner.place[1]}' loses is not written as '{target.place[1]}' gains it")

    def _add_loss(self, part: Assignment, factors: _Factors, gains: list[_Factors]) -> None:
        if (vectors.leaves("state", part.members), 1) not in factors:
            raise NotPlain(f"a loss of '{part.place[1]}' does not have it as a factor")
        whole = _Loss(part, factors)
        stays_whole = any(whole.share_in(gain) is not None for gain in gains)
        self.losses += [whole] if stays_whole else [_Loss(part, each) for each in _split(factors)]

    def _add_gain(self, part: Assignment, factors: _Factors, *, counts: bool) -> None:
        rate = product_of(list(factors.elements()))
        alike = [
            loss for loss in self.losses if loss.owner is not part and len(loss.owner.members) == len(part.members)
        ]
        sources = [(loss, share) for loss in alike if (share := loss.share_in(factors)) is not None]
        sources = [(loss, share) for loss, share in sources if not (counts and loss.shares)]
        if len(sources) > 1:
            raise NotPlain(f"a gain of '{part.place[1]}' could come from several compartments")
        if sources:
            [(loss, share)] = sources
            loss.shares.append(share)
            self.flows.append((loss.owner, part, rate))
            return
        if self.arrays.is_infected[part.members].any() and rate.depends & ex.ON_STATE and not self._has_hosts(factors):
            raise NotPlain(f"a gain of '{part.place[1]}' could be new infections or a move")
        self.flows.append((None, part, rate))

    def _has_hosts(self, factors: _Factors) -> bool:
        """Whether one factor vanishes with the cases, and another is of compartments and does not."""
        moving = [factor for factor, power in factors if power > 0 and factor.depends & ex.ON_STATE]
        leaves = [(each, vectors.places_of(each, "state")) for each in ex.walk(moving, ex.ON_STATE)]
        cases = [each for each, places in leaves if places is not None and self.arrays.is_infected[places].all()]
        stopping = vanishing(moving, cases).intersection(moving)
        return 0 < len(stopping) < len(moving)


def _family_of(arrays: ArrayStructure, part: Assignment) -> Family:
    return arrays.groups.compartments[arrays.compartments[part.members[0]].partition("[")[0]]


def _with_flows(arrays: ArrayStructure, rates: dict[tuple[int | None, int | None], Expr]) -> ArrayStructure:
    """`rates` are by the places of their two ends among the equations."""
    sets: list[FlowSet] = []
    families: dict[str, Family] = {}
    lines = []
    for places, rate in rates.items():
        source, target = (None if place is None else arrays.equations[place] for place in places)
        owner = target or source
        assert owner is not None
        stems = [_family_of(arrays, end).name for end in (source, target) if end is not None]
        stem = "_to_".join(stems) if source and target else f"{'into' if target else 'out_of'}_{stems[0]}"
        name = next(each for each in (stem, *(f"{stem}_{k + 2}" for k in range(len(rates)))) if each not in families)
        members = sum(map(len, sets)) + np.arange(len(owner.members))
        sick = [arrays.is_infected[end.members] if end else np.zeros(len(members), bool) for end in (source, target)]
        sources, targets = (None if end is None else end.members for end in (source, target))
        sets.append(FlowSet(name, members, sources, targets, rate, sick[1] & ~sick[0], ("equations", owner.place[1])))
        family = _family_of(arrays, owner)
        families[name] = Family(name, family.axes, owner.members - family.members[0], members)
        route = " -> ".join(arrays.compartments[end.members[0]] if end else "" for end in (source, target)).strip()
        [text] = as_text(arrays, entries_of([(rate, [0])])[0])
        shown = text if len(members) == 1 else f"{text}, and so on for {len(members):,} members"
        lines.append(Line(name, route, shown, new=bool(sets[-1].new.any()), infected=bool(np.any(sick))))
    count = sum(map(len, sets))
    groups = arrays.groups.with_pulses_after(families, [pulses.name for pulses in arrays.flows], count)
    sets += [replace(pulses, members=count + pulses.members) for pulses in arrays.flows]
    return replace(arrays, flows=tuple(sets), lines=(*lines, *arrays.lines), groups=groups, equations=())


@lru_cache(maxsize=8)
def read_as_flows(arrays: ArrayStructure) -> AsFlows:
    """Raises NotPlain."""
    if arrays.new_infections:
        raise NotPlain("it has a table [new_infections]")
    reading = _Reading(arrays)
    leftovers = []
    for loss in reading.losses:
        left = 1 - ex.total(loss.shares)
        leftovers.append(ex.apply("where", ex.apply("lt", ex.apply("abs", left), _ROUNDING), 0, left))
        reading.flows.append((loss.owner, None, leftovers[-1] * product_of(list(loss.factors.elements()))))
    position = {id(part): place for place, part in enumerate(arrays.equations)}
    rates: dict[tuple[int | None, int | None], Expr] = {}
    for source, target, rate in reading.flows:
        if rate is not ex.ZERO:
            ends = position.get(id(source)), position.get(id(target))
            rates[ends] = rates.get(ends, ex.ZERO) + rate
    return AsFlows(_with_flows(arrays, rates), leftovers)
