"""Straight-line source code for expressions, the same for plain Python and for Numba.

Every name in it is generated, and every constant comes in through an array. So none of the user's
text is ever run, and one compiled function serves all values of the parameters.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache
from itertools import product
from typing import Any

import numpy as np

from epicycle.arrays import Array
from epicycle.compiled import scalars
from epicycle.expressions import graph as ex
from epicycle.expressions.graph import Expr
from epicycle.expressions.operations import OPERATIONS
from epicycle.expressions.program import Inputs, Program
from epicycle.expressions.series import Series

VARYING = ex.ON_TIME | ex.ON_STATE
_PYTHON = {name: getattr(math, name) for name in (*scalars.PLAIN, "floor")} | {
    "power": math.pow,
    "series": scalars.series,
    "gammaincc": scalars.gammaincc,
}


def frontier(outputs: Sequence[Expr], flags: int) -> list[Expr]:
    """The largest parts that have none of `flags`. They can be computed ahead."""
    parts = [*outputs, *(arg for each in ex.walk(outputs, flags) for arg in each.args)]
    return list(dict.fromkeys(each for each in parts if not each.depends & flags))


def statements(
    outputs: Sequence[Expr], names: dict[Expr, str], prefix: str = "v", series: Callable[[int, str], str] | None = None
) -> list[str]:
    """Assignments that compute `outputs` from the nodes in `names`, which gains every new one."""
    lines = []
    for each in ex.walk(outputs, stop=names):
        args = [names[arg] for arg in each.args]
        if each.op == "series" and series is not None:
            code = series(each.value, args[0])
        else:
            code = OPERATIONS[each.op].code.format(*args) if args else repr(float(each.value))
        names[each] = f"{prefix}{len(names)}"
        lines.append(f"{names[each]} = {code}")
    return lines


def function_source(arguments: str, lines: Sequence[str], name: str = "f") -> str:
    return f"def {name}({arguments}):\n" + "".join(f"    {line}\n" for line in lines)


@lru_cache(maxsize=64)
def python_function(source: str) -> Any:
    namespace = dict(_PYTHON)
    exec(source, namespace)
    return namespace["f"]


def series_shapes(series: Sequence[Series]) -> tuple[tuple[int, str], ...]:
    """All that generated code needs to know of a model's series: their lengths and interpolations."""
    return tuple((len(each.values), each.interpolation) for each in series)


class Scalar:
    """Some expressions as a function of one time and one state."""

    def __init__(self, outputs: Sequence[Expr], series: Sequence[tuple[int, str]]) -> None:
        self.program, self._constants = Program(outputs), Program(frontier(outputs, VARYING))
        names = {each: f"c[{index}]" for index, each in enumerate(self._constants.outputs)}
        states = ex.leaves(outputs, "state")
        first, readers = len(names) + 1, {}
        for index, (count, interpolation) in enumerate(series):
            shape = Series((0.0,) * count, None, interpolation)
            powers, slots = shape.coefficients.shape[-1], f"{{}} * {count} / c[{len(names)}] - {shape.offset}"
            readers[index], first = f"series(c, {first}, {count}, {powers}, {slots})", first + count * powers
        names |= {ex.TIME: "t"} | {ex.state(index): f"x{index}" for index in states}
        self._lines = [f"x{index} = x[{index}]" for index in states]
        self._lines += statements(outputs, names, series=lambda index, t: readers[index].format(t))
        self._results = [names[each] for each in outputs]

    def constants(self, inputs: Inputs) -> Array:
        tables = [each.coefficients.ravel() for each in inputs.series]
        return np.concatenate([self._constants.run(inputs), [inputs.period], *tables], dtype=float)

    @cached_property
    def source(self) -> str:
        """For Numba: f(t, x, c, out)."""
        return function_source("t, x, c, out", self._lines + [f"out[{k}] = {v}" for k, v in enumerate(self._results)])

    def bound(self, inputs: Inputs) -> Callable[[float, Array], Any]:
        """For SciPy's solvers: (t, state) to a list."""
        function = python_function(function_source("t, x, c", [*self._lines, f"return [{', '.join(self._results)}]"]))
        constants = self.constants(inputs).tolist()

        def call(t: float, state: Array) -> Any:
            try:
                return function(t, state.tolist(), constants)
            except (ArithmeticError, ValueError):
                # Python raises where floats give infinity or NaN, even in a branch that is not taken.
                return self.program(inputs, t, state)

        return call


def _bound_lines(each: Expr, name: str, ends: Sequence[tuple[str, str]]) -> list[str]:
    """Assign name_lo and name_hi, given those of the arguments."""
    code, (low, high) = OPERATIONS[each.op].code, (f"{name}_lo", f"{name}_hi")
    if each.op in ("sin", "cos", "eq", "mod"):
        return [f"{low} = {-1.0 * (each.op in ('sin', 'cos'))}", f"{high} = {ends[1][1] if each.op == 'mod' else 1.0}"]
    if each.op in ("add", "sub"):
        second = ends[1] if each.op == "add" else ends[1][::-1]
        return [f"{bound} = {code.format(a, b)}" for bound, a, b in zip((low, high), ends[0], second, strict=True)]
    choices = [list(dict.fromkeys(pair)) for pair in ends]
    turning = 1 if each.op == "div" else 0
    if each.op in ("abs", "cosh", "pow", "where", "div") and len(choices[turning]) > 1:
        choices[turning].append(f"min(max(0.0, {ends[turning][0]}), {ends[turning][1]})")
    corners = list(product(*choices))
    values = [f"{name}_{k}" for k in range(len(corners))]
    lines = [f"{value} = {code.format(*corner)}" for value, corner in zip(values, corners, strict=True)]
    return [*lines, f"{low} = min({', '.join(values)})", f"{high} = max({', '.join(values)})"]


def bounds_source(outputs: Sequence[Expr]) -> tuple[str, list[Expr]]:
    """f(t, x, c, out), which bounds the outputs over a stretch of time and a box of states, and its inputs.

    State k lies between x[2k] and x[2k + 1], and likewise input k in c, and output k in out.
    """
    inputs = frontier(outputs, ex.ON_STATE)
    ends = {each: (f"c[{2 * k}]", f"c[{2 * k + bool(each.depends & ex.ON_TIME)}]") for k, each in enumerate(inputs)}
    ends |= {ex.state(k): (f"x[{2 * k}]", f"x[{2 * k + 1}]") for k in ex.leaves(outputs, "state")}
    lines = []
    for each in ex.walk(outputs, stop=ends):
        name = f"b{len(ends)}"
        lines += _bound_lines(each, name, [ends[arg] for arg in each.args])
        ends[each] = f"{name}_lo", f"{name}_hi"
    lines += [f"out[{2 * k + side}] = {ends[each][side]}" for k, each in enumerate(outputs) for side in (0, 1)]
    return function_source("t, x, c, out", lines), inputs
