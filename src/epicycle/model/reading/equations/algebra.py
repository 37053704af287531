"""Expressions multiplied out into sums of products, the same however they were typed.

A factor that cannot be opened is an *atom*: a name, a function call, or a sum in a denominator.
Atoms are told apart by their multiplied-out arguments, so cos(2*pi*t) and cos(t*2*pi) are one.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence

from epicycle.expressions import graph as ex
from epicycle.expressions.graph import Expr

Monomial = tuple[tuple[int, int], ...]
"""A product: the number of each atom, and its power."""

Polynomial = dict[Monomial, float]

MOST_PRODUCTS = 5000
"""A product of brackets with more terms than this stays one atom."""

ROUNDING = 1e-12
"""Sizes that differ by this share are the same number, typed in two ways."""

_HIGHEST_POWER = 8


def times(first: Monomial, second: Monomial, power: int = 1) -> Monomial:
    """first × second ^ power."""
    powers = dict(first)
    for atom, exponent in second:
        powers[atom] = powers.get(atom, 0) + power * exponent
    return tuple(sorted(item for item in powers.items() if item[1]))


def divides(part: Monomial, whole: Monomial) -> bool:
    """Whether `whole` has every factor of `part`, on the same side of the fraction bar."""
    powers = dict(whole)
    return all(powers.get(atom, 0) / power >= 1 for atom, power in part)


def accumulate(total: Polynomial, terms: Iterable[tuple[Monomial, float]], sign: float = 1) -> Polynomial:
    """Add `terms` to `total` in place, and drop what cancels."""
    for monomial, size in terms:
        total[monomial] = total.get(monomial, 0.0) + sign * size
        if abs(total[monomial]) <= ROUNDING * abs(size):
            del total[monomial]
    return total


def fingerprint(polynomial: Polynomial, sign: int = 1) -> Hashable:
    """Equal for polynomials that differ only by rounding."""
    return frozenset((monomial, f"{sign * size:.11e}") for monomial, size in polynomial.items())


def _product(first: Polynomial, second: Polynomial) -> Polynomial | None:
    if len(first) * len(second) > MOST_PRODUCTS:
        return None
    terms = [(times(a, b), x * y) for a, x in first.items() for b, y in second.items()]
    return accumulate({}, terms) if all(0 < abs(size) < math.inf for _, size in terms) else None


def _power(base: Polynomial, exponent: int) -> Polynomial | None:
    result: Polynomial | None = {(): 1.0}
    for _ in range(exponent):
        result = None if result is None else _product(result, base)
    return result


class Algebra:
    """Multiplies out. A parameter in `formulas` stands for its formula, which uses no other of them.

    `written` are the expressions that will be given. Where one has -log(p), that is an atom, as it
    is a death rate and not a gain.
    """

    def __init__(self, formulas: Mapping[Expr, Expr], written: Sequence[Expr]) -> None:
        self.atoms: list[Expr] = []
        self.reduced: set[Expr] = set()
        """The quotients in which some of the denominator cancelled."""
        self._formulas = formulas
        self._numbers: dict[Hashable, int] = {}
        self._sums: dict[int, Polynomial] = {}
        self._expanded: dict[Expr, Polynomial] = {}
        self._inverses: dict[Expr, Polynomial | None] = {}
        self._negated_logs = {e.args[0] for e in ex.walk(written) if e.op == "neg" and e.args[0].op == "log"}

    def expand(self, expr: Expr) -> Polynomial:
        """The polynomial of `expr`, which the caller must not change."""
        for each in ex.walk([expr], stop=self._expanded):
            opened = self._opened(each)
            self._expanded[each] = self._as_atom(each) if opened is None else opened
        return self._expanded[expr]

    def split(self, monomial: Monomial) -> tuple[Monomial, Monomial]:
        """The factors without a compartment, and those with one."""
        states = tuple(item for item in monomial if self.atoms[item[0]].depends & ex.ON_STATE)
        return tuple(item for item in monomial if item not in states), states

    def swings(self, monomial: Monomial) -> bool:
        """Whether it has a sine or cosine, so that the sign in front of it says nothing."""
        return any(power % 2 and self.atoms[atom].op in ("sin", "cos") for atom, power in monomial)

    def product(self, monomial: Monomial, start: Expr = ex.ONE) -> Expr:
        """`start` times a monomial, as an expression: rates, then compartments, then denominators."""

        def place(item: tuple[int, int]) -> tuple[bool, bool]:
            return item[1] < 0, bool(self.atoms[item[0]].depends & ex.ON_STATE)

        for atom, power in sorted(monomial, key=place):
            factor = self.atoms[atom] ** abs(power)
            start = start * factor if power > 0 else start / factor
        return start

    def expression(self, polynomial: Polynomial) -> Expr:
        return signed_sum((size, self.product(each, ex.number(abs(size)))) for each, size in polynomial.items())

    def _atom(self, key: Hashable, expr: Expr) -> int:
        if key not in self._numbers:
            self._numbers[key] = len(self.atoms)
            self.atoms.append(expr)
        return self._numbers[key]

    def _as_atom(self, each: Expr) -> Polynomial:
        inner = [self._expanded[arg] for arg in each.args]
        if each.op == "exp" and each.depends & ex.ON_STATE and inner[0] and inner[0][min(inner[0])] > 0:
            # As 1 / exp(-x), so that a common factor exp(x) cancels against exp(-x).
            atom = self._atom(("exp", None, fingerprint(inner[0], -1)), ex.apply("exp", -each.args[0]))
            return {((atom, -1),): 1.0}
        arguments = list(map(fingerprint, inner))
        if each in self._negated_logs:
            return {((self._atom(("-log", *arguments), -each), 1),): -1.0}
        key = (each.op, frozenset(arguments)) if each.op in ("min", "max") else (each.op, each.value, *arguments)
        return {((self._atom(key, each), 1),): 1.0}

    def _opened(self, each: Expr) -> Polynomial | None:
        """The polynomial of a node whose arguments have theirs, or None if it is an atom."""
        inner = [self._expanded[arg] for arg in each.args]
        match each.op:
            case "number":
                return {(): each.value} if each.value else {}
            case "parameter" if each in self._formulas:
                return self.expand(self._formulas[each])
            case "neg":
                return accumulate({}, inner[0].items(), -1)
            case "add" | "sub":
                return accumulate(dict(inner[0]), inner[1].items(), 1 if each.op == "add" else -1)
            case "mul":
                return _product(*inner)
            case "div":
                inverse = self._inverse(each.args[1])
                quotient = None if inverse is None else _product(inner[0], inverse)
                if quotient is not None and self._cancel(quotient):
                    self.reduced.add(each)
                return quotient
            case "pow" if exponent := _whole_exponent(each):
                base = inner[0] if exponent > 0 else self._inverse(each.args[0])
                return None if base is None else _power(base, abs(exponent))
        return None

    def _inverse(self, expr: Expr) -> Polynomial | None:
        """1 / expr, factor by factor, so that each bracket of a denominator is an atom of its own."""
        waiting = [expr]
        while waiting:
            each = waiting[-1]
            if each in self._formulas:
                parts: Sequence[Expr] = [self._formulas[each]]
            elif each.op == "mul":
                parts = each.args
            else:
                parts = each.args[:1] if _whole_exponent(each) > 0 else ()
            if missing := [part for part in parts if part not in self._inverses]:
                waiting += missing
                continue
            inverses = [found for part in parts if (found := self._inverses[part]) is not None]
            if not parts or len(inverses) < len(parts):
                self._inverses[each] = self._inverse_of_sum(each)
            elif each.op == "mul":
                self._inverses[each] = _product(*inverses)
            else:
                self._inverses[each] = _power(inverses[0], _whole_exponent(each) or 1)
            waiting.pop()
        return self._inverses[expr]

    def _inverse_of_sum(self, expr: Expr) -> Polynomial | None:
        """Common factors are taken out first, so that 1 + N / K and K + N give one atom."""
        terms = self._expanded[expr]
        if not terms:
            return None
        powers = [dict(monomial) for monomial in terms]
        candidates = set(powers[0]) | {atom for each in powers for atom, power in each.items() if power < 0}
        common = times((), tuple((atom, min(each.get(atom, 0) for each in powers)) for atom in candidates))
        scale = max(terms.values(), key=abs) if len(terms) == 1 else max(map(abs, terms.values()))
        if len(terms) == 1:
            return {times((), common, -1): 1 / scale}
        rest = {times(monomial, common, -1): size / scale for monomial, size in terms.items()}
        atom = self._atom(("sum", fingerprint(rest)), expr if rest == terms else self.expression(rest))
        self._sums[atom] = rest
        return {times(((atom, -1),), common, -1): 1 / scale}

    def _cancel(self, quotient: Polynomial) -> bool:
        """Undo a common denominator in place: (b S I - g I S - g I R) / (S + R) is b S I / (S + R) - g I."""
        before = len(quotient)
        sums = {atom for each in quotient for atom, power in each if power < 0 and atom in self._sums}
        # A total, or else a long sum, is the easiest to recognise where numbers have merged some terms.
        for atom in sorted(sums, key=lambda atom: (not self._is_total(atom), -len(self._sums[atom]))):
            is_common = False
            while found := self._multiple_of_sum(quotient, atom, is_common):
                (factor, size), is_common = found, True
                accumulate(
                    quotient, ((times(factor, each), size * part) for each, part in self._sums[atom].items()), -1
                )
                accumulate(quotient, [(times(factor, ((atom, 1),)), size)])
        return len(quotient) < before

    def _is_total(self, atom: int) -> bool:
        return all(len(each) == 1 and self.atoms[each[0][0]].op == "state" for each in self._sums[atom])

    def _multiple_of_sum(self, quotient: Polynomial, atom: int, is_common: bool) -> tuple[Monomial, float] | None:
        """A multiple of the sum `atom` that leaves fewer terms when it is cancelled.

        Where a total such as S + I has shown that it `is_common` to other terms, a loss that leaves as many will do.
        """
        terms = self._sums[atom]
        if 2 * len(quotient) <= len(terms):
            return None
        matches: Counter[tuple[Monomial, str]] = Counter()
        sizes = {}
        for monomial, size in quotient.items():
            if dict(monomial).get(atom, 0) >= 0:
                continue
            for each, part in terms.items():
                if divides(each, monomial):
                    key = times(monomial, each, -1), f"{size / part:.11e}"
                    matches[key] += 1
                    sizes[key] = size / part
        for key, count in matches.most_common():
            missing = sum(times(key[0], each) not in quotient for each in terms)
            if count > 1 + missing or (is_common and self._is_total(atom) and not missing and sizes[key] < 0):
                return key[0], sizes[key]
        return None


def _whole_exponent(each: Expr) -> int:
    """The exponent of a power that can be multiplied out, and else 0."""
    if each.op != "pow" or each.args[1].op != "number":
        return 0
    exponent = each.args[1].value
    return int(exponent) if abs(exponent) <= _HIGHEST_POWER and exponent == int(exponent) else 0


def signed_sum(terms: Iterable[tuple[float, Expr]]) -> Expr:
    """The sum of some expressions, each with the sign of its number. The positive ones come first."""
    total = ex.ZERO
    for sign, term in sorted(terms, key=lambda each: each[0] < 0):
        total = total + term if sign > 0 else total - term
    return total
