"""From right-hand sides, as papers print them, to flows.

Each side is split into terms. A gain of one compartment that is part of another's loss is a flow
between the two. What is left over comes from, or goes to, nowhere. Every term ends in one flow, so
the flows add up to the equations exactly.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from epicycle.model import expression as ex
from epicycle.model.derivative import linear_parts
from epicycle.model.expression import Expr
from epicycle.model.program import Inputs, Program
from epicycle.model.series import Series
from epicycle.model.structure import Flow, Structure
from epicycle.model.terms import Monomial, Term, Terms

Complain = Callable[[str, tuple[str, ...], str], None]


@dataclass(eq=False)
class _Share:
    """A term of one equation, with its sign taken out. `rest` is what no flow has yet accounted for."""

    owner: int
    term: Term
    rest: dict[Monomial, float]
    rate: Expr
    marked: bool


class _Splitter:
    def __init__(self, structure: Structure, complain: Complain, told: bool) -> None:
        self.complain, self.told, self.terms = complain, told, Terms()
        self.names, self.infected = structure.compartments, set(structure.infected)
        self.routes: dict[tuple[int | None, int | None, bool], list[Expr]] = defaultdict(list)
        values, period = structure.constants({})
        self.times = period * (np.arange(97) + 0.37) / 97
        self.inputs = Inputs(values, period, [Series((1.0,))] * len(structure.series))

    def sample(self, coefficient: Expr) -> np.ndarray:
        return Program([coefficient])(self.inputs, self.times)[:, 0]

    def side(self, owner: int, side: Expr) -> list[Term]:
        """The terms of one equation. Those that make sense only together, as in b0 S I - b1 cos(t) S I, merge."""
        groups: dict[Monomial, list[Term]] = defaultdict(list)
        for term in self.terms.split(side):
            groups[term.states].append(term)
        result = []
        for states, group in groups.items():
            if states == self.terms.monomial(ex.state(owner)):
                group = [part for term in group for part in self.terms.separate(term, self.sample)]
                if all(_one_sign(self.sample(term.coefficient)) for term in group):
                    result += group
                    continue
                if owner in self.infected and not self.told:
                    self.ambiguous(owner, "one of its terms is a gain at some times and a loss at others")
            if len(group) > 1 and _mixed(self.sample(term.sign * term.coefficient) for term in group):
                whole = ex.total(term.sign * term.coefficient for term in group)
                sign = -1 if self.sample(whole).mean() < 0 else 1
                parts = ex.total(sign * term.sign * term.coefficient for term in group)
                group = [self.terms.term(sign, parts, states)]
            result += group
        return result

    def ambiguous(self, owner: int, reason: str) -> None:
        name = self.names[owner]
        hint = (
            f'Add a table [new_infections] with the terms that are new infections, as in {name} = "beta * S * I". '
            "All other terms are then transitions. Or write the model as [flows]."
        )
        self.complain(
            f"cannot tell the new infections in the equation of '{name}': {reason}", ("equations", name), hint
        )

    def shares(self, owner: int, side: Expr, marked: Expr | None) -> Iterable[tuple[bool, _Share]]:
        new = [] if marked is None else self.side(owner, marked)
        terms = self.side(owner, side if marked is None else side - marked)
        if any(
            term.sign < 0 and term.states == each.states and term.rate is each.rate for term in terms for each in new
        ):
            hint = "Copy the terms as they stand in the equation."
            self.complain("this is not a term of the equation", ("new_infections", self.names[owner]), hint)
        for term in new + terms:
            share = _Share(owner, term, self.terms.expand(term.coefficient), term.rate, term in new)
            yield term.sign > 0, share

    def draw(self, gain: _Share, losses: list[_Share]) -> bool:
        """Take a gain out of the losses of one other compartment, if they hold it."""
        wanted = {monomial: size for monomial, size in gain.rest.items() if size > 0}
        for loss in losses:
            within = all(loss.rest.get(monomial, 0.0) >= size * (1 - 1e-12) for monomial, size in wanted.items())
            # Bare numbers say nothing of where they came from, unless they are equal.
            bare = set(wanted) == {()} and not np.isclose(loss.rest.get((), 0.0), wanted[()], rtol=1e-12, atol=0)
            barred = gain.marked and loss.owner in self.infected
            if (
                wanted
                and within
                and not (bare and loss.owner in self.infected)
                and not barred
                and loss.owner != gain.owner
            ):
                for monomial, size in gain.rest.items():
                    left = loss.rest.pop(monomial, 0.0) - size
                    if abs(left) > 1e-12 * abs(size):
                        loss.rest[monomial] = left
                loss.rate = loss.rate - gain.rate if loss.rest else ex.ZERO
                new = gain.owner in self.infected and loss.owner not in self.infected
                self.routes[loss.owner, gain.owner, new and (gain.marked or not self.told)].append(gain.rate)
                return True
        return False

    def check_orphan(self, gain: _Share, losses: list[_Share]) -> None:
        """A gain from nowhere is new, unless it might be part of what another infected compartment loses."""
        for loss in losses:
            if loss.owner != gain.owner and loss.owner in self.infected and loss.rest:
                spare = self.sample(self.terms.rebuild(loss.rest))
                [(_, slopes)] = linear_parts([gain.rate], [ex.state(index) for index in self.infected])
                if slopes and (self.sample(gain.term.coefficient) <= spare * (1 + 1e-12)).all():
                    other = self.names[loss.owner]
                    self.ambiguous(gain.owner, f"its gain from '{other}' may be cases that move on, or new ones")

    def split(self, sides: list[Expr], marked: Mapping[int, Expr]) -> None:
        gains: dict[Monomial, list[_Share]] = defaultdict(list)
        losses: dict[Monomial, list[_Share]] = defaultdict(list)
        for owner, side in enumerate(sides):
            for positive, share in self.shares(owner, side, marked.get(owner)):
                group = (gains if positive else losses)[share.term.states]
                if not positive and group and group[-1].owner == owner:
                    group[-1].rest = self.terms.add(group[-1].rest, share.rest)
                    group[-1].rate += share.rate
                else:
                    group.append(share)
        for states, waiting in gains.items():
            while len(left := [gain for gain in waiting if not self.draw(gain, losses[states])]) < len(waiting):
                waiting = left
            for gain in waiting:
                new = gain.marked if self.told else gain.owner in self.infected
                if new and not self.told:
                    self.check_orphan(gain, losses[states])
                self.routes[None, gain.owner, new].append(gain.rate)
        for loss in (loss for group in losses.values() for loss in group if loss.rest):
            self.routes[loss.owner, None, False].append(loss.rate)

    def flows(self) -> tuple[Flow, ...]:
        flows, used = [], Counter[str]()
        for (source, target, new), rates in self.routes.items():
            ends = [self.names[end] for end in (source, target) if end is not None]
            name = "_to_".join(ends) if len(ends) == 2 else ("into_" if source is None else "out_of_") + ends[0]
            used[name] += 1
            name += f"_{used[name]}" * (used[name] > 1)
            flows.append(Flow(name, source, target, ex.total(rates), new, ("equations", ends[-1])))
        return tuple(flows)


def _one_sign(values: np.ndarray) -> bool:
    return not (values.min() < 0 < values.max())


def _mixed(samples: Iterable[np.ndarray]) -> bool:
    return not _one_sign(np.concatenate(list(samples)))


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
