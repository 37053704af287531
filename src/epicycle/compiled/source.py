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
from epicycle.expressions.series import UNEVEN, Series

VARYING = ex.ON_TIME | ex.ON_STATE
_PYTHON = {name: getattr(math, name) for name in (*scalars.PLAIN, "floor")} | {
    "power": math.pow,
    "series": scalars.series,
    "uneven_series": scalars.uneven_series,
    "gammaincc": scalars.gammaincc,
}


def statements(
    outputs: Sequence[Expr], names: dict[Expr, str], prefix: str = "v", series: Callable[[int, str], str] | None = None
) -> list[str]:
    """Assignments that compute `outputs` from the nodes in `names`, which gains every new one.

    `series` gives the code that reads a series, from its index and the name of the time.
    """
    lines = []
    for each in ex.walk(outputs, stop=names):
        args = [names[arg] for arg in each.args]
        if each.op == "series" and series is not None:
            code = series(each.value, args[0])
        elif args:
            code = OPERATIONS[each.op].code.format(*args)
        else:
            code = repr(float(each.value))
        names[each] = f"{prefix}{len(names)}"
        lines.append(f"{names[each]} = {code}")
    return lines


def function_source(arguments: str, lines: Sequence[str], name: str = "f") -> str:
    return f"def {name}({arguments}):\n" + "".join(f"    {line}\n" for line in lines)


@lru_cache(maxsize=64)
def python_function(source: str) -> Any:
    """The function `f` of generated source, not compiled."""
    namespace = dict(_PYTHON)
    exec(source, namespace)
    return namespace["f"]


def series_shapes(series: Sequence[Series]) -> tuple[tuple[int, str], ...]:
    """All that generated code needs to know of a model's series: the `shape` of each."""
    return tuple(each.shape for each in series)


class Scalar:
    """Some expressions as a function of one time `t` and one state `x`.

    Its array `c` holds the parts that depend on neither, then the period, and then each series' table.
    """

    def __init__(self, outputs: Sequence[Expr], series: Sequence[tuple[int, str]]) -> None:
        self.program = Program(outputs)
        self._constants = Program(ex.frontier(outputs, VARYING))
        names = {each: f"c[{index}]" for index, each in enumerate(self._constants.outputs)}
        states = ex.leaves(outputs, "state")
        period = f"c[{len(names)}]"
        first = len(names) + 1
        readers = []  # the code for each series, with {} for the time
        for count, kind in series:
            blank = Series(values=(0.0,), interpolation=kind.removeprefix(UNEVEN))
            powers = blank.coefficients.shape[-1]
            if kind.startswith(UNEVEN):
                readers.append(f"uneven_series(c, {first}, {count}, {powers}, {{}} / {period})")
                first += count + 1
            else:
                readers.append(f"series(c, {first}, {count}, {powers}, {{}} * {count} / {period} - {blank.offset})")
            first += count * powers
        names |= {ex.TIME: "t"} | {ex.state(index): f"x{index}" for index in states}
        self._lines = [f"x{index} = x[{index}]" for index in states]
        self._lines += statements(outputs, names, series=lambda index, t: readers[index].format(t))
        self._results = [names[each] for each in outputs]

    def constants(self, inputs: Inputs) -> Array:
        tables = [each.table for each in inputs.series]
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


_Ends = tuple[str, str]
"""The code of a lower and an upper bound."""
_TURNING = {"abs": 0, "cosh": 0, "pow": 0, "where": 0, "div": 1}
"""Operations that are monotone only on either side of 0, and in which argument."""


def bound_lines(operation: str, name: str, ends: Sequence[_Ends]) -> list[str]:
    """Assign name_lo and name_hi, given the bounds of the arguments."""
    code = OPERATIONS[operation].code

    def between(low: str, high: str) -> list[str]:
        return [f"{name}_lo = {low}", f"{name}_hi = {high}"]

    if operation in ("sin", "cos"):
        return between("-1.0", "1.0")
    if operation == "eq":
        return between("0.0", "1.0")
    if operation == "mod":
        return between("0.0", ends[1][1])
    if operation in ("add", "sub"):
        first, second = ends
        if operation == "sub":
            second = second[1], second[0]
        return between(code.format(first[0], second[0]), code.format(first[1], second[1]))
    # Any other takes its extremes at the corners of the box, or at the point nearest to 0.
    choices = [list(dict.fromkeys(pair)) for pair in ends]
    turning = _TURNING.get(operation)
    if turning is not None and len(choices[turning]) > 1:
        low, high = ends[turning]
        choices[turning].append(f"min(max(0.0, {low}), {high})")
    corners = {f"{name}_{k}": code.format(*corner) for k, corner in enumerate(product(*choices))}
    lines = [f"{corner} = {value}" for corner, value in corners.items()]
    return lines + between(f"min({', '.join(corners)})", f"max({', '.join(corners)})")


def bounds_source(outputs: Sequence[Expr]) -> tuple[str, list[Expr]]:
    """f(t, x, c, out), which bounds the outputs over a stretch of time and a box of states, and its inputs.

    State k lies between x[2k] and x[2k + 1], and likewise input k in c, and output k in out.

    The inputs, which depend on time alone, are bounded ahead by `expressions.intervals`. This second and looser
    arithmetic is for what depends on the state, which a stochastic run must bound anew inside its compiled loop.
    One box of the example sir-seasonal takes it about 0.01 µs, and `intervals` 36 µs.
    """
    inputs = ex.frontier(outputs, ex.ON_STATE)
    ends: dict[Expr, _Ends] = {}
    for k, each in enumerate(inputs):
        # One name for both ends of a constant halves the corners.
        upper = 2 * k + 1 if each.depends & ex.ON_TIME else 2 * k
        ends[each] = f"c[{2 * k}]", f"c[{upper}]"
    for k in ex.leaves(outputs, "state"):
        ends[ex.state(k)] = f"x[{2 * k}]", f"x[{2 * k + 1}]"
    lines = []
    for each in ex.walk(outputs, stop=ends):
        name = f"b{len(ends)}"
        lines += bound_lines(each.op, name, [ends[arg] for arg in each.args])
        ends[each] = f"{name}_lo", f"{name}_hi"
    for k, each in enumerate(outputs):
        low, high = ends[each]
        lines += [f"out[{2 * k}] = {low}", f"out[{2 * k + 1}] = {high}"]
    return function_source("t, x, c, out", lines), inputs
