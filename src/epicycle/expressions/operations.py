"""The primitive operations of an expression: on arrays, on intervals, and as source code.

Every function that a model may use is built from these. A comparison gives 1.0 or 0.0.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from epicycle.expressions import intervals
from epicycle.expressions.intervals import monotone


class Operation(NamedTuple):
    on_arrays: Callable[..., Any]
    on_intervals: Callable[..., Any]
    code: str
    """Python with {0}, {1}, ... for the arguments. It is always the whole of an assignment, so needs no brackets."""


def _special(name: str) -> Callable[..., Any]:
    """A function of scipy.special, which is imported on first use, as few models need it."""

    def call(*arguments: Any) -> Any:
        import scipy.special

        return getattr(scipy.special, name)(*arguments)

    return call


def _less(a: Any, b: Any) -> Any:
    return 1.0 * np.less(a, b)


def _at_most(a: Any, b: Any) -> Any:
    return 1.0 * np.less_equal(a, b)


def _gate_bounds(opening: Any, value: Any) -> Any:
    return intervals.where(monotone(_less)(0.0, opening), value, 0.0)


OPERATIONS = {
    "add": Operation(np.add, operator.add, "{0} + {1}"),
    "sub": Operation(np.subtract, operator.sub, "{0} - {1}"),
    "mul": Operation(np.multiply, operator.mul, "{0} * {1}"),
    "div": Operation(np.divide, operator.truediv, "{0} / {1}"),
    "neg": Operation(np.negative, operator.neg, "-{0}"),
    "pow": Operation(np.power, intervals.power, "power({0}, {1})"),
    "sin": Operation(np.sin, intervals.sin, "sin({0})"),
    "cos": Operation(np.cos, intervals.cos, "cos({0})"),
    "tan": Operation(np.tan, intervals.tan, "tan({0})"),
    "sinh": Operation(np.sinh, monotone(np.sinh), "sinh({0})"),
    "cosh": Operation(np.cosh, intervals.cosh, "cosh({0})"),
    "tanh": Operation(np.tanh, monotone(np.tanh), "tanh({0})"),
    "exp": Operation(np.exp, monotone(np.exp), "exp({0})"),
    "log": Operation(np.log, monotone(np.log, 0.0), "log({0})"),
    "sqrt": Operation(np.sqrt, monotone(np.sqrt, 0.0), "sqrt({0})"),
    "abs": Operation(np.abs, intervals.absolute, "abs({0})"),
    "floor": Operation(np.floor, monotone(np.floor), "floor({0})"),
    "mod": Operation(np.mod, intervals.mod, "{0} % {1}"),
    "min": Operation(np.minimum, monotone(np.minimum), "{1} if {1} < {0} else {0}"),
    "max": Operation(np.maximum, monotone(np.maximum), "{1} if {1} > {0} else {0}"),
    "lt": Operation(_less, monotone(_less), "1.0 if {0} < {1} else 0.0"),
    "le": Operation(_at_most, monotone(_at_most), "1.0 if {0} <= {1} else 0.0"),
    "eq": Operation(lambda a, b: 1.0 * np.equal(a, b), intervals.equal, "1.0 if {0} == {1} else 0.0"),
    "where": Operation(np.where, intervals.where, "{1} if {0} != 0.0 else {2}"),
    # gate(g, a) is a where g > 0, else 0. Unlike `where`, it is used only where it makes no jump.
    "gate": Operation(lambda g, a: np.where(g <= 0, 0.0, a), _gate_bounds, "0.0 if {0} <= 0.0 else {1}"),
    "erfc": Operation(_special("erfc"), monotone(_special("erfc")), "erfc({0})"),
    "lgamma": Operation(_special("gammaln"), monotone(_special("gammaln")), "lgamma({0})"),
    "gammaincc": Operation(_special("gammaincc"), monotone(_special("gammaincc")), "gammaincc({0}, {1})"),
}

ARITHMETIC = frozenset({"add", "sub", "mul", "neg"})
"""Smooth and finite wherever their arguments are."""
JUMPS = frozenset({"lt", "le", "eq", "floor", "mod"})
"""Their value can jump."""
KINKS = frozenset({"min", "max", "abs", "where", "gate"})
"""Their slope can jump."""
