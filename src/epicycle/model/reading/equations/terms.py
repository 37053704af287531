"""The terms of an equation as they were written.

Brackets with a compartment are opened. A rate that holds none stays whole, whatever signs are
inside it, and so does a share that is still free, such as (1 - I / N) or (N - E - I).
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable
from dataclasses import dataclass

from epicycle.expressions import graph as ex
from epicycle.expressions.graph import Expr
from epicycle.model.reading.equations.algebra import MOST_PRODUCTS, Algebra, fingerprint, signed_sum

_MOST_FACTORS = 100
"""Definitions that reuse one another can hide more factors than there is memory for."""


@dataclass(frozen=True, eq=False)
class Term:
    sign: int
    rate: Expr

    @property
    def has_state(self) -> bool:
        return bool(self.rate.depends & ex.ON_STATE)

    def signed(self, sign: int) -> Term:
        return Term(sign * self.sign, self.rate)


def factors_of(rate: Expr) -> tuple[list[Expr], list[Expr]]:
    """The factors of a product, above and below the fraction bar."""
    above: list[Expr] = []
    below: list[Expr] = []
    waiting = [rate]
    while waiting:
        each = waiting.pop()
        if each.op not in ("mul", "div") or len(above) + len(waiting) > _MOST_FACTORS:
            above.append(each)
        elif each.op == "mul":
            waiting += each.args[::-1]
        else:
            waiting.append(each.args[0])
            below.append(each.args[1])
    return above, below


def product_of(above: list[Expr], below: list[Expr]) -> Expr:
    rate = ex.ONE
    for factor in above:
        rate = rate * factor
    for factor in below:
        rate = rate / factor
    return rate


def _has_minus(factor: Expr) -> bool:
    """The minus of -log(p) belongs to it: that is how a death rate follows from a chance of survival."""
    return (factor.op == "neg" and factor.args[0].op != "log") or (factor.op == "number" and factor.value < 0)


def _without_minus(rate: Expr) -> Term:
    """A product with the signs of its factors taken to the front."""
    above, below = factors_of(rate)
    if not (count := sum(map(_has_minus, above))):
        return Term(1, rate)
    return Term((-1) ** count, product_of([-each if _has_minus(each) else each for each in above], below))


def addends_of(rate: Expr) -> list[Term]:
    """The signed terms of a sum, as far as they were written without brackets."""
    addends = []
    while rate.op in ("add", "sub"):
        addends.append(_without_minus(rate.args[1]).signed(1 if rate.op == "add" else -1))
        rate = rate.args[0]
    return [_without_minus(rate), *reversed(addends)]


def _as_one_rate(addends: list[Term]) -> Term:
    """Their sum. It counts as negative only if all of them do, as in (-s - mu)."""
    sign = -1 if all(each.sign < 0 for each in addends) else 1
    return Term(sign, signed_sum((sign * each.sign, each.rate) for each in addends))


def _without_state(rate: Expr) -> Term:
    addends = addends_of(rate)
    return _as_one_rate(addends) if len(addends) == 1 or all(each.sign < 0 for each in addends) else Term(1, rate)


def _as_factor(terms: list[Term]) -> list[Term]:
    """The terms of one factor of a product. A free share, 1 less something or a size less compartments, is one."""
    whole, *taken = terms
    if whole.has_state or whole.sign < 0 or not taken or any(each.sign > 0 for each in taken):
        return terms
    if whole.rate is ex.ONE or all(each.rate.op == "state" for each in taken):
        return [Term(1, signed_sum((each.sign, each.rate) for each in terms))]
    return terms


class TermFinder:
    def __init__(self, algebra: Algebra) -> None:
        self._algebra = algebra
        self._found: dict[Expr, list[Term]] = {}

    def terms(self, side: Expr) -> list[Term]:
        """The terms of a right-hand side, less those that cancel, as mu * S does in mu * (S + I) - mu * S."""
        for each in ex.walk([side], ex.ON_STATE, stop=self._found):
            self._found[each] = self._open(each)
        kept: dict[Hashable, list[Term]] = defaultdict(list)
        for term in self._of(side):
            if polynomial := self._algebra.expand(term.rate):
                if opposite := kept.get(fingerprint(polynomial, -term.sign)):
                    opposite.pop()
                else:
                    kept[fingerprint(polynomial, term.sign)].append(Term(term.sign, term.rate))
        return [term for group in kept.values() for term in group]

    def _of(self, expr: Expr) -> list[Term]:
        """At most one of the terms has no compartment, and that one comes first."""
        return self._found[expr] if expr.depends & ex.ON_STATE else [_without_state(expr)]

    def _open(self, each: Expr) -> list[Term]:
        if each.op not in ("neg", "add", "sub", "mul", "div"):
            return [Term(1, each)]
        first, second = self._of(each.args[0]), self._of(each.args[-1])
        if each.op == "neg":
            return [term.signed(-1) for term in first]
        if each.op == "div":
            return self._quotient(each, first)
        if each.op == "mul":
            first, second = _as_factor(first), _as_factor(second)
            if len(first) * len(second) > MOST_PRODUCTS:
                return [Term(1, each)]
            return [Term(a.sign * b.sign, a.rate * b.rate) for a in first for b in second]
        if len(first) + len(second) > MOST_PRODUCTS:
            return [Term(1, each)]
        if each.op == "sub":
            second = [term.signed(-1) for term in second]
        if second[0].has_state:
            return first + second
        if first[0].has_state:
            return [second[0], *first, *second[1:]]
        return [_as_one_rate([first[0], second[0]]), *first[1:], *second[1:]]

    def _quotient(self, each: Expr, numerator: list[Term]) -> list[Term]:
        algebra = self._algebra
        polynomial = algebra.expand(each)
        if each not in algebra.reduced or not polynomial:
            return [Term(term.sign, term.rate / each.args[1]) for term in _as_factor(numerator)]
        terms = [
            Term(1 if size > 0 else -1, algebra.product(monomial, ex.number(abs(size))))
            for monomial, size in polynomial.items()
        ]
        steady = [term for term in terms if not term.has_state]
        return ([_as_one_rate(steady)] if steady else []) + [term for term in terms if term.has_state]
