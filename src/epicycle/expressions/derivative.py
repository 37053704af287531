"""Exact derivatives of expression graphs, in forward mode.

Each node gets a sparse gradient, from leaves to expressions, out of those of its arguments. A rate
holds few of a model's compartments, so this is linear in the size of the model.

The derivatives of vectors by vectors are never formed. `pullback` gives their products with weights, in reverse mode.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence

from epicycle.expressions import vectors
from epicycle.expressions.graph import ONE, UNDEFINED, ZERO, Expr, apply, fold, rebuild, total, walk
from epicycle.expressions.operations import KINKS

Gradient = dict[Expr, Expr]


def _partial(value: Expr, op: str, args: Sequence[Expr], which: int) -> Expr:
    """The derivative of a smooth operation, whose result is `value`, by one of its arguments."""
    a, b = args[0], args[-1]
    match op, which:
        case ("add", _) | ("sub", 0) | ("mod", 0):
            return ONE
        case ("sub", 1) | ("neg", _):
            return -ONE
        case "mul", _:
            return args[1 - which]
        case "div", _:
            return -value / b if which else 1 / b
        case "pow", _:
            return apply("gate", a, value * apply("log", a)) if which else b * a ** (b - 1)
        case "mod", 1:
            return -apply("floor", a / b)
        case "sin", _:
            return apply("cos", a)
        case "cos", _:
            return -apply("sin", a)
        case "tan", _:
            return 1 + value * value
        case "sinh", _:
            return apply("cosh", a)
        case "cosh", _:
            return apply("sinh", a)
        case "tanh", _:
            return 1 - value * value
        case "exp", _:
            return value
        case "log", _:
            return 1 / a
        case "sqrt", _:
            return 0.5 / value
        case "erfc", _:
            return -2 / math.sqrt(math.pi) * apply("exp", -(a * a))
        case "gammaincc", 1:
            return -apply("exp", (a - 1) * apply("log", b) - b - apply("lgamma", a))
        case "lt" | "le" | "eq" | "floor", _:
            return ZERO
    return UNDEFINED


def _choose(op: str, args: Sequence[Expr], slopes: Sequence[Expr]) -> Expr:
    """The slope of a choice. At a tie it is the slope on the side where the variable grows."""
    if op in ("where", "gate"):
        return apply(op, args[0], *slopes[1:])
    if op == "abs":
        op, args, slopes = "max", [args[0], -args[0]], [slopes[0], -slopes[0]]
    if_less, if_more = slopes if op == "min" else slopes[::-1]
    if_tied = apply(op, *slopes)
    return apply("where", apply("lt", *args), if_less, apply("where", apply("eq", *args), if_tied, if_more))


def _gradient(value: Expr, op: str, args: Sequence[Expr], inner: Sequence[Gradient]) -> Gradient:
    if op in KINKS:
        variables = dict.fromkeys(variable for gradient in inner for variable in gradient)
        result = {v: _choose(op, args, [gradient.get(v, ZERO) for gradient in inner]) for v in variables}
    else:
        result = {}
        for which, gradient in enumerate(inner):
            factor = _partial(value, op, args, which) if gradient else ZERO
            if factor is ONE and not result:
                result = dict(gradient)
            elif factor is not ZERO:
                for variable, slope in gradient.items():
                    result[variable] = result.get(variable, ZERO) + factor * slope
    return {variable: slope for variable, slope in result.items() if slope is not ZERO}


def _differentiate(roots: Sequence[Expr], variables: Collection[Expr], at_zero: bool) -> list[tuple[Expr, Gradient]]:
    wanted = set(variables)

    def visit(each: Expr, below: list[tuple[Expr, Gradient]]) -> tuple[Expr, Gradient]:
        if each in wanted:
            return ZERO if at_zero else each, {each: ONE}
        args, inner = [value for value, _ in below], [gradient for _, gradient in below]
        value = rebuild(each, args)
        if not any(inner):
            return value, {}
        if isinstance(each.value, vectors.Operation):
            used = dict.fromkeys(variable for gradient in inner for variable in gradient)
            slopes = {v: each.value.slope(args, [gradient.get(v, ZERO) for gradient in inner]) for v in used}
            return value, {variable: slope for variable, slope in slopes.items() if slope is not ZERO}
        if at_zero and each.op in ("lt", "le", "eq"):
            # What counts is the outcome just above zero, as for (I > 0).
            nudged = apply(each.op, *(total(gradient.values()) for gradient in inner))
            return apply("where", apply("eq", *args), nudged, value), {}
        # The slope of sqrt(I) * sqrt(I) is 0 times infinity here, which folding would silently make 0.
        if at_zero and each.op == "mul" and any(_is_infinite(slope) for g in inner for slope in g.values()):
            return value, {variable: UNDEFINED for gradient in inner for variable in gradient}
        return value, _gradient(value, each.op, args, inner)

    return fold(roots, visit)


def _is_infinite(expr: Expr) -> bool:
    return expr.op == "number" and not math.isfinite(expr.value)


def gradients(roots: Sequence[Expr], variables: Collection[Expr]) -> list[Gradient]:
    """For each root, its derivatives by those of the leaves `variables` that it depends on."""
    return [gradient for _, gradient in _differentiate(roots, variables, at_zero=False)]


def linear_parts(roots: Sequence[Expr], variables: Collection[Expr]) -> list[tuple[Expr, Gradient]]:
    """For each root, its value and its derivatives as all `variables` fall to zero from above."""
    return _differentiate(roots, variables, at_zero=True)


def partial_slope(each: Expr, which: int) -> Expr:
    """The derivative of an operation that acts entry by entry, by one of its arguments."""
    if each.op in KINKS:
        return _choose(each.op, each.args, [ONE if k == which else ZERO for k in range(len(each.args))])
    return _partial(each, each.op, each.args, which)


def _weight_of_argument(each: Expr, which: int, weight: Expr, guarded: bool) -> Expr:
    """`weight` times the derivative of `each` by one of its arguments."""
    if isinstance(each.value, vectors.Operation):
        return each.value.pulled_back(each.args, which, weight)
    factor = partial_slope(each, which)
    if each.op in KINKS:
        product = apply("where", factor, factor * weight, 0)
    else:
        product = factor * weight
        if guarded and factor.op != "number":
            product = apply("where", weight, product, 0)
    # One number that served every entry answers for them all.
    return vectors.summed(product, each.size) if each.args[which].size < each.size else product


def pullback(weights: Sequence[tuple[Expr, Expr]], variables: Collection[Expr], *, guarded: bool = False) -> Gradient:
    """The derivatives of Σ weight · output by the leaves `variables`, for pairs (output, weight).

    With `guarded`, a weight of 0 gives 0 even where the derivative is not finite, as in a branch that is not taken.
    """
    nodes = walk(output for output, _ in weights)
    above = set(variables)
    for each in nodes:
        if not above.isdisjoint(each.args):
            above.add(each)
    found: Gradient = {}
    for output, weight in weights:
        whole = vectors.summed(weight, weight.size) if output.size < weight.size else weight
        found[output] = found.get(output, ZERO) + whole
    for each in reversed(nodes):
        if found.get(each, ZERO) is ZERO:
            continue
        for which, arg in enumerate(each.args):
            if arg in above:
                found[arg] = found.get(arg, ZERO) + _weight_of_argument(each, which, found[each], guarded)
    return {leaf: found[leaf] for leaf in variables if found.get(leaf, ZERO) is not ZERO}
