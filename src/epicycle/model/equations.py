"""From right-hand sides, as papers print them, to flows.

Each side is split into terms. A gain of one compartment that is part of another's loss is a flow
between the two. What is left over comes from, or goes to, nowhere. Every term ends in one flow, so
the flows add up to the equations exactly.
"""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from epicycle.model import expression as ex
from epicycle.model.expression import Expr
from epicycle.model.program import Inputs, Program
from epicycle.model.series import Series
from epicycle.model.structure import Flow, Structure
from epicycle.model.terms import Monomial, Polynomial, Term, Terms
from epicycle.numerics.arrays import Array

Complain = Callable[[str, tuple[str, ...], str], None]


@dataclass(eq=False)
class _Gain:
    owner: int
    term: Term
    parts: Polynomial
    marked: bool


@dataclass(eq=False)
class _Loss:
    """All that one compartment loses with one product of compartments. `rest` is what no gain has yet taken."""

    owner: int
    whole: Expr
    rest: Polynomial
    taken: list[_Gain]


class _Splitter:
    def __init__(self, structure: Structure, complain: Complain, told: bool) -> None:
        self.complain, self.told, self.terms = complain, told, Terms()
        self.names, self.infected = structure.compartments, structure.infected
        self.routes: dict[tuple[int | None, int | None, bool], list[Expr]] = defaultdict(list)
        values, period = structure.constants({})
        self.times = period * (np.arange(97) + 0.37) / 97
        self.inputs = Inputs(values, period, [Series((1.0,))] * len(structure.series))
        formulas = structure.constant_formulas.items()
        self.derived = ex.inline({leaf: body for leaf, body in formulas if body.depends and leaf is not ex.PERIOD})

    def sample(self, coefficient: Expr) -> Array:
        return Program([coefficient])(self.inputs, self.times)[:, 0]

    def expand(self, coefficient: Expr) -> Polynomial:
        return self.terms.expand(ex.substitute([coefficient], self.derived)[0])

    def swings(self, term: Term) -> bool:
        values = self.sample(term.coefficient)
        return bool(values.min() < 0 < values.max())

    def merged(self, group: list[Term]) -> Term:
        if len(group) == 1:
            return group[0]
        sign = -1 if self.sample(ex.total(term.sign * term.coefficient for term in group)).mean() < 0 else 1
        whole = ex.ZERO
        for term in sorted(group, key=lambda term: term.sign != sign):
            whole = whole + term.coefficient if term.sign == sign else whole - term.coefficient
        return self.terms.term(sign, whole, group[0].states)

    def gathered(self, owner: int, group: list[Term]) -> list[Term]:
        """Terms with the same compartments, merged where one only corrects another, as in b S I - u b S I.

        In b S I - q S I, the second may well be crowding, and so it stays a loss of its own.
        """
        own = self.terms.monomial(ex.state(owner))
        alone = group[0].states == own
        group = [part for term in group for part in self.terms.separate(term, self.sample)] if alone else group
        factors = {term: self.terms.factors(term.coefficient) for term in group}
        families: dict[Term, list[Term]] = {}
        for term in sorted(group, key=lambda term: len(factors[term])):
            swings = len(group) > 1 and self.swings(term)
            heads = [
                h
                for h in families
                if factors[h] and factors[h] < factors[term] and (swings or (h.sign != term.sign and not alone))
            ]
            families.setdefault(heads[-1] if heads else term, []).append(term)
        group = [self.merged(family) for family in families.values()]
        if alone:
            if owner in self.infected and not self.told and len(group) > 1 and any(map(self.swings, group)):
                self.ambiguous(owner, "one of its terms is a gain at some times and a loss at others")
            return group
        # A term without the compartment itself cannot be one of its losses.
        stray = len({term.sign for term in group}) > 1 and ex.state(owner) not in ex.walk([group[0].rate])
        return [self.merged(group)] if len(group) > 1 and (stray or any(map(self.swings, group))) else group

    def side(self, owner: int, side: Expr) -> list[Term]:
        groups: dict[Monomial, list[Term]] = defaultdict(list)
        for term in self.terms.split(side):
            groups[term.states].append(term)
        return [term for group in groups.values() for term in self.gathered(owner, group)]

    def ambiguous(self, owner: int, reason: str) -> None:
        name = self.names[owner]
        hint = (
            "Add a table [new_infections] that gives, for each compartment that receives new infections, those "
            'terms of its equation, as in E = "beta * S * I". The rest are then transitions. Or use [flows].'
        )
        self.complain(
            f"cannot tell the new infections in the equation of '{name}': {reason}", ("equations", name), hint
        )

    def marked_terms(self, owner: int, side: Expr, marked: Expr | None) -> Iterable[tuple[Term, bool]]:
        new = [] if marked is None else self.side(owner, marked)
        rest = self.side(owner, side if marked is None else side - marked)
        if any(term.sign < 0 and term.rate is each.rate for term in rest for each in new):
            hint = "Copy the terms as they stand in the equation."
            self.complain("this is not a term of the equation", ("new_infections", self.names[owner]), hint)
        return [(term, term in new) for term in new + rest]

    def holds(self, loss: _Loss, gain: _Gain, rivals: list[_Gain]) -> bool:
        """Whether the gain is, symbol for symbol, a part of what is left of the loss."""
        wanted = {monomial: size for monomial, size in gain.parts.items() if size > 0}
        if not wanted or any(loss.rest.get(monomial, 0.0) < size * (1 - 1e-12) for monomial, size in wanted.items()):
            return False
        if set(wanted) != {()} or loss.owner not in self.infected:
            return True
        # Bare numbers say nothing of where they came from, unless they add up.
        sums = wanted[()], sum(rival.parts.get((), 0.0) for rival in rivals if rival.owner != loss.owner)
        return any(math.isclose(loss.rest[()], each) for each in sums)

    def fits(self, loss: _Loss, gain: _Gain) -> bool:
        """Whether, in numbers, the gain could be a part of what is left of an infected compartment's loss."""
        spare = self.sample(self.terms.rebuild(loss.rest))
        return loss.owner in self.infected and bool((self.sample(gain.term.coefficient) <= spare * (1 + 1e-12)).all())

    def is_share(self, loss: _Loss, gain: _Gain, rivals: list[_Gain]) -> bool:
        """Whether the gain is a fraction of the loss, as f gamma I is of gamma I."""
        scaled = all(any(lost and set(lost) <= set(part) for lost in loss.rest) for part in gain.parts)
        return scaled and self.fits(loss, gain)

    def draw(self, gain: _Gain, losses: list[_Loss], rivals: list[_Gain], test: Callable[..., bool]) -> bool:
        for loss in losses:
            if (
                loss.owner != gain.owner
                and not (gain.marked and loss.owner in self.infected)
                and test(loss, gain, rivals)
            ):
                loss.rest = self.terms.add(loss.rest, gain.parts, -1)
                loss.taken.append(gain)
                new = gain.owner in self.infected and loss.owner not in self.infected
                self.routes[loss.owner, gain.owner, new and (gain.marked or not self.told)].append(gain.term.rate)
                return True
        return False

    def check_orphan(self, gain: _Gain, losses: list[_Loss]) -> None:
        """A gain from nowhere is new, unless it might be part of what another infected compartment loses."""
        for loss in losses:
            twin = loss.owner in self.infected and any(each.parts == gain.parts for each in loss.taken)
            if loss.owner != gain.owner and (twin or (loss.rest and self.fits(loss, gain))):
                self.ambiguous(
                    gain.owner, f"its gain from '{self.names[loss.owner]}' may be cases that move on, or new ones"
                )

    def remainder(self, loss: _Loss) -> Expr:
        gains = [gain.term.coefficient for gain in loss.taken]
        left = loss.whole - ex.total(gains)
        plain = self.terms.expand(left)
        if loss.rest or not plain:
            return self.terms.rebuild(plain) if len(plain) <= 1 or (gains and min(plain.values()) > 0) else left
        # It is nothing only through the formulas of some parameters, and --set can replace those.
        return ex.apply("where", ex.apply("le", ex.apply("abs", left), 1e-13 * loss.whole), 0, left)

    def split(self, sides: list[Expr], marked: Mapping[int, Expr]) -> None:
        gains: dict[Monomial, list[_Gain]] = defaultdict(list)
        losses: dict[Monomial, dict[int, _Loss]] = defaultdict(dict)
        for owner, side in enumerate(sides):
            for term, new in self.marked_terms(owner, side, marked.get(owner)):
                if term.sign > 0:
                    gains[term.states].append(_Gain(owner, term, self.expand(term.coefficient), new))
                else:
                    loss = losses[term.states].setdefault(owner, _Loss(owner, ex.ZERO, {}, []))
                    loss.whole, loss.rest = (
                        loss.whole + term.coefficient,
                        self.terms.add(loss.rest, self.expand(term.coefficient)),
                    )
        acting = set(ex.leaves(sides, "state"))
        for states, waiting in gains.items():
            # A running count of cases repeats a term. It must not take the place of the real receiver.
            waiting.sort(key=lambda gain: (gain.owner not in self.infected, gain.owner not in acting))
            sources = list(losses[states].values())
            while (
                drawn := next(
                    (
                        g
                        for test in (self.holds, self.is_share)
                        for g in waiting
                        if self.draw(g, sources, waiting, test)
                    ),
                    None,
                )
                if sources
                else None
            ):
                waiting.remove(drawn)
            for gain in waiting:
                new = gain.marked if self.told else gain.owner in self.infected
                if new and not self.told and set(ex.leaves([gain.term.rate], "state")) & set(self.infected):
                    self.check_orphan(gain, sources)
                self.routes[None, gain.owner, new].append(gain.term.rate)
        for states, group in losses.items():
            for loss in group.values():
                if (left := self.remainder(loss)) is not ex.ZERO:
                    self.routes[loss.owner, None, False].append(self.terms.term(1, left, states).rate)

    def flows(self) -> tuple[Flow, ...]:
        flows, used = [], Counter[str]()
        for (source, target, new), rates in self.routes.items():
            ends = [self.names[end] for end in (source, target) if end is not None]
            name = "_to_".join(ends) if len(ends) == 2 else ("into_" if source is None else "out_of_") + ends[0]
            used[name] += 1
            name += f"_{used[name]}" * (used[name] > 1)
            flows.append(Flow(name, source, target, ex.total(rates), new, ("equations", ends[-1])))
        return tuple(flows)


def flows_from_equations(
    structure: Structure, sides: list[Expr], marked: Mapping[int, Expr], complain: Complain
) -> tuple[Flow, ...]:
    """The flows of `sides`. `marked` gives the new infections of some compartments, if the user did."""
    for index in set(marked) - set(structure.infected):
        name = structure.compartments[index]
        complain(f"'{name}' is not infected", ("new_infections", name), "List it under 'infected', or remove it.")
    splitter = _Splitter(structure, complain, told=bool(marked))
    splitter.split(sides, marked)
    return splitter.flows()
