"""The functions that a model file may call, in terms of the primitive operations."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import NamedTuple

from epicycle.expressions.graph import PERIOD, Expr, apply

exp, log = partial(apply, "exp"), partial(apply, "log")


class Function(NamedTuple):
    arguments: str
    build: Callable[..., Expr]

    def accepts(self, count: int) -> bool:
        return count >= 2 if self.arguments.endswith("...") else count == self.arguments.count(",") + 1


def window(t: Expr, start: Expr, end: Expr) -> Expr:
    """As one comparison, so that a window that wraps round the period has two jumps like any other."""
    length = apply("where", apply("le", start, end), end - start, apply("mod", end - start, PERIOD))
    return apply("lt", apply("mod", t - start, PERIOD), length)


def _between(x: Expr, low: Expr, high: Expr, value: Expr) -> Expr:
    return apply("gate", x - low, apply("gate", high - x, value))


def _briere(x: Expr, c: Expr, low: Expr, high: Expr) -> Expr:
    # The root is also evaluated where the gate is shut, so it must be defined there.
    return _between(x, low, high, c * x * (x - low) * apply("sqrt", apply("max", high - x, 0)))


def _quadratic(x: Expr, c: Expr, low: Expr, high: Expr) -> Expr:
    return _between(x, low, high, c * (x - low) * (high - x))


def _gamma_pdf(x: Expr, shape: Expr, scale: Expr) -> Expr:
    # In logarithms, as the power and the gamma function overflow long before their ratio does.
    z = x / scale
    return apply("gate", x, exp((shape - 1) * log(z) - z - apply("lgamma", shape)) / scale)


def _gamma_sf(x: Expr, shape: Expr, scale: Expr) -> Expr:
    return apply("gammaincc", shape, apply("max", x, 0) / scale)


def _lognormal_pdf(x: Expr, mean_log: Expr, sd_log: Expr) -> Expr:
    z = (log(x) - mean_log) / sd_log
    return apply("gate", x, exp(-0.5 * (z * z)) / (math.sqrt(2 * math.pi) * sd_log * x))


def _lognormal_sf(x: Expr, mean_log: Expr, sd_log: Expr) -> Expr:
    return 0.5 * apply("erfc", (log(apply("max", x, 0)) - mean_log) / (math.sqrt(2) * sd_log))


def _weibull_pdf(x: Expr, shape: Expr, scale: Expr) -> Expr:
    z = x / scale
    return apply("gate", x, shape / scale * exp((shape - 1) * log(z) - z**shape))


def _weibull_sf(x: Expr, shape: Expr, scale: Expr) -> Expr:
    return exp(-((apply("max", x, 0) / scale) ** shape))


_PLAIN = ("sin", "cos", "tan", "tanh", "sinh", "cosh", "exp", "log", "sqrt", "abs", "floor")
FUNCTIONS = {name: Function("x", partial(apply, name)) for name in _PLAIN} | {
    "min": Function("a, b, ...", lambda *args: reduce(partial(apply, "min"), args)),
    "max": Function("a, b, ...", lambda *args: reduce(partial(apply, "max"), args)),
    "mod": Function("x, m", partial(apply, "mod")),
    "where": Function("condition, then, otherwise", partial(apply, "where")),
    "window": Function("t, start, end", window),
    "briere": Function("x, c, lo, hi", _briere),
    "quadratic": Function("x, c, lo, hi", _quadratic),
    "gamma_pdf": Function("x, shape, scale", _gamma_pdf),
    "gamma_sf": Function("x, shape, scale", _gamma_sf),
    "lognormal_pdf": Function("x, mean_log, sd_log", _lognormal_pdf),
    "lognormal_sf": Function("x, mean_log, sd_log", _lognormal_sf),
    "weibull_pdf": Function("x, shape, scale", _weibull_pdf),
    "weibull_sf": Function("x, shape, scale", _weibull_sf),
}
