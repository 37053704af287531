"""Evaluate expressions on arrays or on intervals."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from epicycle.arrays import Array
from epicycle.expressions.graph import Expr, walk
from epicycle.expressions.intervals import Interval, enclosure
from epicycle.expressions.operations import OPERATIONS, Operation


class Inputs(NamedTuple):
    """What the parameter and series leaves stand for. Values may be arrays that broadcast."""

    parameters: Sequence[Any] | Array
    period: Any = np.nan
    series: Sequence[Any] = ()


class _Step(NamedTuple):
    """One node. `arguments` are the places of earlier steps, and `spent` those that no later step needs."""

    op: str
    value: Any
    operation: Operation | None
    arguments: list[int]
    spent: list[int]


class Program:
    """Some expressions, put in order once and then run many times.

    Each intermediate array is let go after its last use, so memory does not grow with the expression.
    """

    def __init__(self, outputs: Sequence[Expr]) -> None:
        self.outputs = list(outputs)
        nodes = walk(self.outputs)
        place = {each: index for index, each in enumerate(nodes)}
        self._results = [place[output] for output in self.outputs]
        last_use = {place[arg]: index for index, each in enumerate(nodes) for arg in each.args}
        for result in self._results:
            last_use[result] = len(nodes)
        self._steps = []
        for index, each in enumerate(nodes):
            arguments = [place[arg] for arg in each.args]
            spent = [arg for arg in arguments if last_use[arg] == index]
            self._steps.append(_Step(each.op, each.value, OPERATIONS.get(each.op), arguments, spent))

    def run(self, inputs: Inputs, t: Any = 0.0, state: Any = None, age: Any = None) -> list[Any]:
        """Each output in its own shape. `state` has the compartments on its last axis."""
        bounded = isinstance(t, Interval) or isinstance(age, Interval)
        scalars = {"time": t, "age": age, "period": inputs.period}
        values: list[Any] = []
        # A branch that is not taken may well divide by zero. Callers check the results.
        with np.errstate(all="ignore"):
            for op, value, operation, places, spent in self._steps:
                args = [values[place] for place in places]
                if operation is not None:
                    wide = bounded and any(isinstance(arg, Interval) for arg in args)
                    values.append(operation.on_intervals(*args) if wide else operation.on_arrays(*args))
                    for place in spent:
                        values[place] = None
                elif op == "parameter":
                    values.append(inputs.parameters[value])
                elif op == "state":
                    values.append(state[..., value])
                elif op == "series":
                    series = inputs.series[value]
                    read = series.enclose if isinstance(args[0], Interval) else series.at
                    values.append(read(args[0], inputs.period))
                else:
                    values.append(scalars.get(op, value))
        return [values[place] for place in self._results]

    def __call__(self, inputs: Inputs, t: Any = 0.0, state: Any = None, age: Any = None) -> Array:
        """The outputs along a last axis, after the axes of `t`, `state` and `age`."""
        shape = np.shape(t)
        if state is not None or age is not None:
            shape = np.broadcast_shapes(shape, np.shape(state)[:-1], np.shape(age))
        return _stack(self.run(inputs, t, state, age), shape)

    def enclose(self, inputs: Inputs, t: Any, age: Any = None) -> tuple[Array, Array]:
        """Lower and upper bounds on the outputs, where `t` or `age` is an interval."""
        shape = np.shape((t if isinstance(t, Interval) else age).low)
        bounds = [enclosure(value) for value in self.run(inputs, t, None, age)]
        return _stack([each.low for each in bounds], shape), _stack([each.high for each in bounds], shape)


def _stack(values: Sequence[Any], shape: tuple[int, ...]) -> Array:
    stacked = np.empty((*shape, len(values)))
    for index, value in enumerate(values):
        stacked[..., index] = value
    return stacked
