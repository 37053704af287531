"""Evaluate expressions whose nodes may be vectors.

`VectorProgram` answers as a `Program` does, with all the entries of its outputs side by side. `Staged` is for a solver
that asks again and again: it computes what is constant once, and what depends on time alone for many times together.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from epicycle.arrays import Array
from epicycle.expressions import graph as ex
from epicycle.expressions.graph import Expr
from epicycle.expressions.intervals import Interval, enclosure
from epicycle.expressions.operations import OPERATIONS
from epicycle.expressions.program import Inputs, Program
from epicycle.expressions.series import Series, polynomial
from epicycle.expressions.vectors import widened

_FLOATS_IN_A_PIECE = 1_000_000
"""8 MB for each array, of which a program holds a few at a time."""


class _SeriesSet:
    """Several series as one vector. Those that are cut into the same pieces are read together."""

    def __init__(self, series: Sequence[Series]) -> None:
        alike: dict[object, list[int]] = defaultdict(list)
        for place, each in enumerate(series):
            alike[each.cuts].append(place)
        self.series = series
        self.sets = []
        for places in alike.values():
            table = np.stack([series[place].coefficients.ravel() for place in places], axis=-1)
            self.sets.append((places, series[places[0]], table))

    def at(self, t: Any, period: float) -> Array:
        """`t` has a last axis of length 1, along which the series come back."""
        values = np.empty((*np.shape(t)[:-1], len(self.series)))
        for places, first, table in self.sets:
            powers = first.coefficients.shape[-1]
            piece, place = first.locate_value(t, period)
            values[..., places] = polynomial(table, piece[..., 0] * powers, powers, place)
        return values

    def enclose(self, t: Interval, period: float) -> Interval:
        bounds = [each.enclose(t, period) for each in self.series]
        return Interval(np.concatenate([b.low for b in bounds], -1), np.concatenate([b.high for b in bounds], -1))


def _with_last_axis(value: Any) -> Any:
    if isinstance(value, Interval):
        return Interval(_with_last_axis(value.low), _with_last_axis(value.high))
    return np.asarray(value, dtype=float)[..., None]


class VectorProgram(Program):
    """The values of the nodes `given` are handed to `run`, and nothing below them is computed."""

    def __init__(self, outputs: Sequence[Expr], given: Sequence[Expr] = ()) -> None:
        self.outputs = list(outputs)
        self.given = list(given)
        self._nodes = ex.walk(self.outputs, stop=set(given))
        place = {each: index for index, each in enumerate([*given, *self._nodes])}
        self._results = [place[output] for output in self.outputs]
        last_user = {arg: each for each in self._nodes for arg in each.args}
        for output in self.outputs:
            last_user.pop(output, None)
        # For each node: its function unless it is a leaf, the places of its arguments, and those that it uses last.
        self._calls: list[tuple[Expr, Callable[..., Any] | None, list[int], list[int]]] = []
        for each in self._nodes:
            function = OPERATIONS[each.op].on_arrays if each.op in OPERATIONS else getattr(each.value, "evaluate", None)
            spent = [place[arg] for arg in each.args if last_user.get(arg) is each]
            self._calls.append((each, function, [place[arg] for arg in each.args], spent))
        self._series: dict[Expr, tuple[Sequence[Series], _SeriesSet]] = {}

    def run(self, inputs: Inputs, t: Any = 0.0, state: Any = None, age: Any = None, given: Any = ()) -> list[Any]:
        """Each output with its entries on a last axis. A constant of size 1 may be a plain number."""
        bounded = isinstance(t, Interval)
        values = list(given)
        with np.errstate(all="ignore"):
            for each, function, places, spent in self._calls:
                args = [values[place] for place in places]
                if function is None:
                    values.append(self._leaf(each, args, inputs, t, state))
                elif bounded and any(isinstance(arg, Interval) for arg in args):
                    enclose = OPERATIONS[each.op].on_intervals if each.op in OPERATIONS else each.value.enclose
                    values.append(enclose(*args))
                else:
                    values.append(function(*args))
                for place in spent:
                    values[place] = None
        return [values[place] for place in self._results]

    def _leaf(self, each: Expr, args: Sequence[Any], inputs: Inputs, t: Any, state: Any) -> Any:
        match each.op:
            case "states":
                return each.value.places.of(state)
            case "state":
                return state[..., each.value : each.value + 1]
            case "parameters":
                return each.value.places.of(np.asarray(inputs.parameters))
            case "parameter":
                return inputs.parameters[each.value]
            case "numbers":
                return each.value.values.array
            case "time":
                return _with_last_axis(t)
            case "period":
                return inputs.period
            case "series" | "series_set":
                series = self._series_of(each, inputs.series)
                return (series.enclose if isinstance(args[0], Interval) else series.at)(args[0], inputs.period)
        return each.value

    def _series_of(self, each: Expr, series: Sequence[Series]) -> Series | _SeriesSet:
        if each.op == "series":
            return series[each.value]
        made = self._series.get(each)
        if made is None or made[0] is not series:
            made = self._series[each] = series, _SeriesSet([series[place] for place in each.value.places.array])
        return made[1]

    def __call__(self, inputs: Inputs, t: Any = 0.0, state: Any = None, age: Any = None, given: Any = ()) -> Array:
        shapes = [np.shape(t), *(np.shape(each)[:-1] for each in (state, *given))]
        return self._joined(self.run(inputs, t, state, given=given), np.broadcast_shapes(*shapes))

    def enclose(self, inputs: Inputs, t: Any, age: Any = None) -> tuple[Array, Array]:
        bounds = [enclosure(value) for value in self.run(inputs, t)]
        shape = np.shape(t.low)
        return self._joined([each.low for each in bounds], shape), self._joined([each.high for each in bounds], shape)

    def _joined(self, values: Sequence[Any], shape: tuple[int, ...]) -> Array:
        parts = [np.broadcast_to(value, (*shape, each.size)) for each, value in zip(self.outputs, values, strict=True)]
        return np.concatenate(parts, axis=-1) if parts else np.zeros((*shape, 0))


class Staged:
    """Some expressions for one set of `inputs`, as functions of the vectors `given` and of the state.

    `seasons(times)` computes ahead all that depends on neither. A `state` that is known at every time goes there too.
    """

    def __init__(
        self,
        outputs: Sequence[Expr],
        inputs: Inputs,
        given: Sequence[Expr] = (),
        state: Array | Callable[[Array], Array] | None = None,
    ) -> None:
        self.outputs = list(outputs)
        self._inputs = inputs
        self._state = state
        late = ex.ON_GIVEN | (ex.ON_STATE if state is None else 0)
        timed = ex.ON_TIME | (ex.ON_STATE if callable(state) else 0)
        constants = ex.frontier(outputs, late | timed)
        seasonal = [each for each in ex.frontier(outputs, late) if each.depends & timed]
        self._constants = VectorProgram(constants).run(inputs, 0.0, None if callable(state) else state)
        self._seasonal = VectorProgram(seasonal, given=constants)
        self._late = VectorProgram(outputs, given=[*constants, *seasonal, *given])
        self.seasonal_size = sum(each.size for each in seasonal)
        """The floats that `seasons` holds for each time."""

    def seasons(self, times: Array) -> list[tuple[Array, ...]]:
        """For each of `times`, what `at` takes as its `season`."""
        if not self._seasonal.outputs:
            return [()] * len(times)
        return list(zip(*self.tables(times), strict=True))

    def tables(self, times: Array) -> list[Array]:
        """A `season` for all of `times` at once, with which `at` gives outputs that may have an axis of time."""
        state = self._state(times) if callable(self._state) else self._state
        tables = self._seasonal.run(self._inputs, times, state, given=self._constants)
        return [np.broadcast_to(table, (*times.shape, np.shape(table)[-1])) for table in tables]

    def at(self, season: Sequence[Array], *given: Any, state: Array | None = None) -> list[Any]:
        """The outputs at one time. One of size 1 may be a plain number."""
        return self._late.run(self._inputs, 0.0, state, given=[*self._constants, *season, *given])

    def along(self, times: Array, *given: Array, state: Array | None = None) -> list[Array]:
        """The outputs with the axes (time, entry). The other arguments may have an axis of time too."""
        values = self.at(self.tables(times), *given, state=state)
        shapes = [(*times.shape, each.size) for each in self.outputs]
        return [np.broadcast_to(widened(v, shape[-1]), shape) for v, shape in zip(values, shapes, strict=True)]


def pieces_of(times: Array, size: int) -> list[Array]:
    """`times` in runs so short that a vector of `size` for each of them takes little memory."""
    return np.array_split(times, min(max(len(times), 1), 1 + len(times) * size // _FLOATS_IN_A_PIECE))
