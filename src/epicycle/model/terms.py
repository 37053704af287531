"""Just enough algebra to see which terms of two equations are the same."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass

from epicycle.model import expression as ex
from epicycle.model.expression import Expr
from epicycle.numerics.arrays import Array

Monomial = tuple[tuple[int, int], ...]
"""A product of opaque factors: the number of each, and its power."""
Polynomial = dict[Monomial, float]

_MOST_PRODUCTS = 5000


@dataclass(frozen=True, eq=False)
class Term:
    """sign × coefficient × states, where only the last depends on the compartments."""

    sign: int
    coefficient: Expr
    states: Monomial
    rate: Expr


def _times(first: Monomial, second: Monomial, power: int = 1) -> Monomial:
    powers = Counter(dict(first))
    for factor, exponent in second:
        powers[factor] += power * exponent
    return tuple(sorted(item for item in powers.items() if item[1]))


class Terms:
    def __init__(self) -> None:
        self._numbers: dict[Expr, int] = {}
        self._factors: list[Expr] = []
        self._split: dict[Expr, Polynomial] = {}
        self._expanded: dict[Expr, Polynomial] = {}

    def monomial(self, factor: Expr) -> Monomial:
        if factor not in self._numbers:
            self._numbers[factor] = len(self._factors)
            self._factors.append(factor)
        return ((self._numbers[factor], 1),)

    def _product(self, monomial: Iterable[tuple[int, int]], start: Expr = ex.ONE) -> Expr:
        for factor, power in sorted(monomial, key=lambda item: item[1] < 0):
            part = self._factors[factor] ** abs(power)
            start = start * part if power > 0 else start / part
        return start

    def rebuild(self, polynomial: Polynomial) -> Expr:
        return ex.total(self._product(monomial, ex.number(size)) for monomial, size in polynomial.items())

    def term(self, sign: int, coefficient: Expr, states: Monomial) -> Term:
        return Term(sign, coefficient, states, self._product(states, coefficient))

    @staticmethod
    def add(first: Polynomial, second: Polynomial, sign: int = 1) -> Polynomial:
        result = dict(first)
        for monomial, size in second.items():
            result[monomial] = result.get(monomial, 0.0) + sign * size
            if abs(result[monomial]) <= 1e-13 * abs(size):
                del result[monomial]
        return result

    def _moves(self, monomial: Monomial) -> bool:
        return any(self._factors[factor].depends & ex.ON_STATE for factor, _ in monomial)

    def _as_factor(self, expr: Expr, polynomial: Polynomial, beside: Expr) -> Polynomial:
        """A share that is still free, such as (N - I) in (N - I) * J, stays whole."""
        free = len(polynomial) > 1 and all((size < 0) == self._moves(m) for m, size in polynomial.items())
        free = free and any(size > 0 for size in polynomial.values())
        # Beside a constant, only a compartment that was left out of the model does: N - S - I for R.
        others = [size == -1 and len(m) == 1 for m, size in polynomial.items() if size < 0]
        whole = free and (bool(beside.depends & ex.ON_STATE) or (len(others) > 1 and all(others)))
        return {self.monomial(expr): 1.0} if whole and expr.depends & ex.ON_STATE else polynomial

    def _combine(self, each: Expr, known: dict[Expr, Polynomial], open_constants: bool) -> Polynomial:
        inner = [known[arg] for arg in each.args]
        if each.op == "number":
            return {(): each.value} if each.value else {}
        if each.op == "neg":
            return self.add({}, inner[0], -1)
        if each.op in ("add", "sub") and (open_constants or each.depends & ex.ON_STATE):
            return self.add(inner[0], inner[1], 1 if each.op == "add" else -1)
        if each.op in ("mul", "div"):
            first = self._as_factor(each.args[0], inner[0], each.args[1])
            second = self._as_factor(each.args[1], inner[1], each.args[0])
            power = 1 if each.op == "mul" else -1
            if power < 0 and len(second) != 1:
                second = {self.monomial(each.args[1]): 1.0}
            if len(first) * len(second) <= _MOST_PRODUCTS:
                result: Polynomial = {}
                for b, scale in second.items():
                    row = {_times(a, b, power): size * scale**power for a, size in first.items()}
                    result = self.add(result, row)
                return result
        return {self.monomial(each): 1.0}

    def _polynomial(self, expr: Expr, open_constants: bool) -> Polynomial:
        known = self._expanded if open_constants else self._split
        for each in ex.walk([expr]):
            if each not in known:
                known[each] = self._combine(each, known, open_constants)
        return known[expr]

    def expand(self, coefficient: Expr) -> Polynomial:
        """A coefficient with all its brackets multiplied out."""
        return dict(self._polynomial(coefficient, open_constants=True))

    def factors(self, coefficient: Expr) -> set[tuple[int, int]]:
        """The factors of a coefficient that is one product."""
        return {item for monomial in self._polynomial(coefficient, open_constants=False) for item in monomial}

    def split(self, side: Expr) -> list[Term]:
        """The terms of a right-hand side. Brackets without a compartment, such as (1 - p), stay whole."""
        terms = []
        for monomial, size in self._polynomial(side, open_constants=False).items():
            states = tuple(item for item in monomial if self._moves((item,)))
            coefficient = self._product((item for item in monomial if item not in states), ex.number(abs(size)))
            terms.append(self.term(1 if size > 0 else -1, coefficient, states))
        return terms

    def separate(self, term: Term, sample: Callable[[Expr], Array]) -> list[Term]:
        """(beta - gamma) * I as a gain and a loss. In (1 - p) * gamma * I, the bracket is a share, and stays."""
        parts = self.expand(term.coefficient)
        halves = [{m: abs(size) for m, size in parts.items() if size * sign > 0} for sign in (1, -1)]
        gain, loss = halves
        scaled = [m for m in loss if any(set(g) <= set(m) for g in gain)]
        gain |= {m: -loss.pop(m) for m in scaled}
        scaled = [
            m for m in gain if any(set(lost) < set(m) for lost in loss) and sample(self.rebuild({m: 1.0})).min() < 0
        ]
        loss |= {m: -gain.pop(m) for m in scaled}
        if not gain or not loss:
            return [term]
        return [self.term(sign * term.sign, self.rebuild(half), term.states) for sign, half in ((1, gain), (-1, loss))]
