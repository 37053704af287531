"""Expression graphs as SymPy objects. They are built node by node: no text is ever evaluated."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import sympy as sp

from epicycle.expressions.graph import Expr, fold
from epicycle.model.inner import InnerModel
from epicycle.model.printing import leaf_name

T = sp.Symbol("t", real=True)
X = sp.Symbol("x", positive=True)
"""The time, and the age of an infection."""

Less = sp.Function("less")
"""1 if its first argument is below its second, else 0."""

_DIGITS = 30
"""Formulas are evaluated with about twice a float's digits, as a factored form may cancel many."""

_LARGEST_DENOMINATOR = 10**5
_LARGEST_EXACT = 1e15
_TWO_ROUNDINGS = 4e-16
"""A number within two roundings of a simple fraction is that fraction, so that 0.1 and 1/365 cancel exactly."""

_CONSTANTS = {"time": T, "age": X, "pi": sp.pi}

_BUILD = {
    "add": sp.Add,
    "sub": lambda a, b: a - b,
    "mul": sp.Mul,
    "div": lambda a, b: a / b,
    "neg": lambda a: -a,
    "pow": sp.Pow,
    "abs": sp.Abs,
    "min": sp.Min,
    "max": sp.Max,
    "lgamma": sp.loggamma,
    "gammaincc": lambda k, z: sp.uppergamma(k, z) / sp.gamma(k),
    "lt": Less,
    "le": Less,
    "gate": lambda opening, value: value if opening.is_positive else Less(0, opening) * value,
} | {name: getattr(sp, name) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "exp", "log", "sqrt", "erfc")}


def _number(value: float) -> sp.Expr:
    """The fraction that `value` stands for, or else the float itself."""
    if abs(value) < _LARGEST_EXACT:
        fraction = sp.Rational(value).limit_denominator(_LARGEST_DENOMINATOR)
        if abs(float(fraction) - value) <= _TWO_ROUNDINGS * abs(value):
            return fraction
    return sp.Float(value)


class Symbols:
    """The user's names as symbols, and the number that each stands for.

    `meanings` explain the symbols that had to be added, for quantities with no closed form.
    """

    def __init__(self, model: InnerModel) -> None:
        self.model = model
        self.values: dict[sp.Symbol, float] = {}
        self.meanings: dict[sp.Symbol, str] = {}
        self.parameters = {name: self._new(name, value) for name, value in model.parameters.items()}

    def _new(self, name: str, value: float) -> sp.Symbol:
        while any(name == known.name for known in self.values):
            name += "_"
        # SymPy simplifies roots and integrals only of what it knows to be positive.
        symbol = sp.Symbol(name, positive=True) if value > 0 else sp.Symbol(name, real=True)
        self.values[symbol] = value
        return symbol

    def add(self, name: str, value: float, meaning: str) -> sp.Symbol:
        """A symbol that the user did not write. If `name` is taken, it gets an underscore."""
        symbol = self._new(name, value)
        self.meanings[symbol] = meaning
        return symbol

    def evaluate(self, formula: sp.Expr) -> float:
        """The value at the model's parameters, or NaN if `formula` is no number there."""
        numbers = {symbol: sp.Float(value, _DIGITS) for symbol, value in self.values.items()}
        try:
            return float(sp.re(formula.xreplace(numbers).evalf(_DIGITS)))
        except (TypeError, ValueError):
            return float("nan")

    def with_positive_factors(self, formula: sp.Expr) -> sp.Expr:
        """(1 - p) * (1 - q) where factoring gave (p - 1) * (q - 1)."""
        if formula.is_Pow:
            return sp.Pow(self.with_positive_factors(formula.base), formula.exp, evaluate=False)
        factors = sp.Mul.make_args(formula)
        signs = [-1 if factor.is_Add and self.evaluate(factor) < 0 else 1 for factor in factors]
        return sp.Mul(*signs, *(sign * factor for sign, factor in zip(signs, factors, strict=True)))

    def convert(self, roots: Sequence[Expr], known: Mapping[Expr, sp.Expr] | None = None) -> list[sp.Expr]:
        """`roots` as formulas. `known` gives some nodes, such as the compartments, a meaning of the caller's own."""
        structure = self.model.structure

        def visit(node: Expr, args: list[sp.Expr]) -> sp.Expr:
            if known and node in known:
                return known[node]
            match node.op:
                case "number":
                    return _number(node.value)
                case "parameter":
                    return self.parameters[leaf_name(structure, node)]
                case "state":
                    return sp.Symbol(leaf_name(structure, node), positive=True)
                case "series":
                    return sp.Function(leaf_name(structure, node))(*args)
                case "period":
                    return self.convert([structure.period])[0]
                case "time" | "age" | "pi":
                    return _CONSTANTS[node.op]
            # Any other operation stays an unknown function, so a rate that holds it gets a symbol for its mean.
            return _BUILD.get(node.op, sp.Function(node.op))(*args)

        return fold(roots, visit)
