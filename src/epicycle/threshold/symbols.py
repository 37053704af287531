"""Expression graphs as SymPy objects. They are built node by node: no text is ever evaluated."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import sympy as sp

from epicycle.expressions.graph import Expr, fold
from epicycle.model.inner import InnerModel
from epicycle.model.printing import leaf_name

T, X = sp.Symbol("t", real=True), sp.Symbol("x", positive=True)
Less = sp.Function("less")
"""1 if its first argument is below its second, else 0."""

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


class Symbols:
    """The user's names as symbols, and the number that each stands for."""

    def __init__(self, model: InnerModel) -> None:
        self.model = model
        self.values: dict[sp.Symbol, float] = {}
        self.parameters = {name: self.new(name, value) for name, value in model.parameters.items()}

    def new(self, name: str, value: float) -> sp.Symbol:
        while any(name == known.name for known in self.values):
            name += "_"
        symbol = sp.Symbol(name, positive=True) if value > 0 else sp.Symbol(name, real=True)
        self.values[symbol] = value
        return symbol

    def evaluate(self, formula: sp.Expr) -> float:
        try:
            return float(sp.re(formula.xreplace({s: sp.Float(v, 30) for s, v in self.values.items()}).evalf(30)))
        except (TypeError, ValueError):
            return float("nan")

    def upright(self, formula: sp.Expr) -> sp.Expr:
        """(1 - p) * (1 - q) where factoring gave (p - 1) * (q - 1)."""
        if formula.is_Pow:
            return sp.Pow(self.upright(formula.base), formula.exp, evaluate=False)
        factors = sp.Mul.make_args(formula)
        signs = [-1 if factor.is_Add and self.evaluate(factor) < 0 else 1 for factor in factors]
        return sp.Mul(*signs, *(sign * factor for sign, factor in zip(signs, factors, strict=True)))

    def convert(self, roots: Sequence[Expr], known: Mapping[Expr, sp.Expr] | None = None) -> list[sp.Expr]:
        """`known` gives some nodes, such as the compartments, a meaning of the caller's own."""
        structure, known = self.model.structure, known or {}

        def visit(each: Expr, args: list[sp.Expr]) -> sp.Expr:
            if each in known:
                return known[each]
            match each.op:
                case "number":
                    exact = sp.Rational(each.value).limit_denominator(10**5) if abs(each.value) < 1e15 else sp.nan
                    return (
                        exact
                        if exact.is_finite and abs(float(exact) - each.value) <= 4e-16 * abs(each.value)
                        else sp.Float(each.value)
                    )
                case "parameter":
                    return self.parameters[leaf_name(structure, each)]
                case "state":
                    return sp.Symbol(leaf_name(structure, each), positive=True)
                case "series":
                    return sp.Function(leaf_name(structure, each))(*args)
                case "period":
                    return self.convert([structure.period])[0]
                case "time" | "age" | "pi":
                    return {"time": T, "age": X, "pi": sp.pi}[each.op]
            return _BUILD.get(each.op, sp.Function(each.op))(*args)

        return fold(roots, visit)
