"""Where expressions jump, bend or change fast, found from their graphs and not by sampling alone.

A step that hides a short pulse gives a wrong answer with a small error estimate. Interval
arithmetic rules that out: it bounds each comparison and each curved function on whole cells.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from epicycle.arrays import Array
from epicycle.expressions import graph as ex
from epicycle.expressions import vectors
from epicycle.expressions.graph import Expr
from epicycle.expressions.intervals import Interval
from epicycle.expressions.operations import ARITHMETIC, JUMPS, KINKS, OPERATIONS
from epicycle.expressions.program import Inputs, Program
from epicycle.numerics import mesh

_MOST_SUSPECTS = 40_000
"""With more cells than this that might hold a jump, the bounds are not closing in on anything."""

_FIRST_CELLS = 12
"""The search starts from cells of a month, on which a polynomial fits a sinusoid."""

_NARROW = 1 / 100
_UNEVEN = 0.1
"""Neighbouring cells under that share of the period, whose log widths differ by this, mark a pulse. Empirical."""

_ZOOMS, _ZOOM_POINTS, _ZOOM = 6, 17, 8
_FIRST_SPAN = 1 / 40
"""An extreme is sought near the best probe, on ever finer grids. Six of them place it to 1e-7 of the period."""

_MOST_ZOOMED = 100
"""Zooming costs the square of the number of curves. With more extremes than this, the best probes must do."""


def branch(each: Expr) -> Expr:
    """An expression that is constant just as long as the nonsmooth node `each` keeps to one branch."""
    a, b = each.args[0], each.args[-1]
    match each.op:
        case "min" | "max":
            return ex.apply("lt", a, b)
        case "abs" | "gate":
            return ex.apply("lt", 0, a)
        case "where":
            return ex.apply("eq", a, 0)
        case "mod":
            return ex.apply("floor", a / b)
    return each


def is_curved(each: Expr, moving: int) -> bool:
    """Whether a node can turn a slow argument into a fast result."""
    if each.op == "div":
        return bool(each.args[1].depends & moving)
    return each.op in OPERATIONS and each.op not in ARITHMETIC | JUMPS | KINKS


def changes(switches: Program, inputs: Inputs, left: Array, right: Array, fixed: Array | None = None) -> Any:
    """The cell and place of every change of `switches`, in time, or in age at each cell's `fixed` time."""

    def may_change(cell: Array, left: Array, right: Array) -> Array:
        def at(moving: Any) -> tuple[Any, Any]:
            return (moving, None) if fixed is None else (fixed[cell], moving)

        low, high = switches.enclose(inputs, *at(Interval(left, right)))
        suspect = np.asarray((low < high).any(axis=-1))
        if suspect.sum() > most:
            # Bounds never close on a tangent or an identity. Fall back on changes that can be seen.
            (t0, age0), (t1, age1) = at(left), at(right)
            suspect &= (switches(inputs, t0, None, age0) != switches(inputs, t1, None, age1)).any(axis=-1)
        return suspect

    most = max(_MOST_SUSPECTS, 2 * len(left))
    return mesh.find_changes(may_change, left, right, max(mesh.MOST_CELLS, most))


class Timing:
    """The features in time of some expressions. Parts that also depend on the state or age are left out.

    `program` is what evaluates them: a `VectorProgram` if they have vectors.
    """

    def __init__(self, outputs: Sequence[Expr], program: Callable[[Sequence[Expr]], Program] = Program) -> None:
        timed = ex.walk(outputs, ex.ON_TIME)
        own = [each for each in timed if not each.depends & (ex.ON_STATE | ex.ON_AGE | ex.ON_GIVEN)]
        self._switches = program(list(dict.fromkeys(branch(e) for e in own if e.op in JUMPS | KINKS)))
        self._curves = program([each for each in own if is_curved(each, ex.ON_TIME)])
        self._series = vectors.places_used(own, "series").tolist()
        self._used = vectors.places_used(self._switches.outputs + self._curves.outputs, "parameter").tolist()
        self._cached = lru_cache(maxsize=16)(self._find)
        self.varies = bool(timed)

    def during(self, inputs: Inputs, start: float, end: float) -> Features:
        # Keyed by the few parameters that shape a feature, so that changing any other reuses the mesh.
        values = tuple(inputs.parameters[index] for index in self._used)
        return self._cached(values, inputs.period, tuple(inputs.series), start, end)

    def over_period(self, inputs: Inputs) -> Features:
        return self.during(inputs, 0.0, inputs.period)

    def _find(self, values: Any, period: float, series: Any, start: float, end: float) -> Features:
        parameters = np.full(max(self._used, default=-1) + 1, np.nan)
        parameters[self._used] = values
        inputs = Inputs(parameters, period, series)
        breaks = np.array([start, end])
        # The series of many places mostly share their knots.
        every = (series[index].knots(period, start, end) for index in self._series)
        for knots in {each.tobytes(): each for each in every}.values():
            breaks = mesh.merge(breaks, knots)
        if self._switches.outputs:
            cells = mesh.limit_width(breaks, period / _FIRST_CELLS)
            breaks = mesh.merge(breaks, changes(self._switches, inputs, cells[:-1], cells[1:])[1])
        return Features(breaks, self._curves, inputs)


class Features:
    """`breaks` are the jumps and kinks, ends included. On the cells of `edges` every rate is also tame."""

    def __init__(self, breaks: Array, curves: Program, inputs: Inputs) -> None:
        self.breaks = breaks
        self._curves = curves
        self._inputs = inputs

    @cached_property
    def edges(self) -> Array:
        cells = mesh.limit_width(self.breaks, self._inputs.period / _FIRST_CELLS)
        if not self._curves.outputs:
            return cells
        return mesh.resolve(
            lambda t: self._curves(self._inputs, t),
            cells,
            enclose=lambda left, right: self._curves.enclose(self._inputs, Interval(left, right)),
        )

    @cached_property
    def stops(self) -> Array:
        """Where an adaptive solver must stop so as to miss nothing: the breaks, and inside every pulse."""
        widths = np.diff(self.edges)
        narrow = np.minimum(widths[1:], widths[:-1]) < _NARROW * self._inputs.period
        uneven = np.abs(np.log(widths[1:] / widths[:-1])) > _UNEVEN
        return mesh.merge(self.breaks, self.edges[1:-1][narrow & uneven])

    @cached_property
    def probes(self) -> Array:
        """Times at which a rate would show any fault."""
        return np.union1d(mesh.probes(self.edges), self.extremes)

    @cached_property
    def extremes(self) -> Array:
        """The highest and the lowest point of each curve."""
        times = mesh.probes(self.edges)
        values = self._curves(self._inputs, times)
        extremes = np.concatenate([times[values.argmin(axis=0)], times[values.argmax(axis=0)]])
        if not 0 < len(extremes) <= _MOST_ZOOMED:
            return extremes
        curves = values.shape[-1]
        index = np.arange(len(extremes))
        sign = np.repeat([1.0, -1.0], curves)
        span = _FIRST_SPAN * self._inputs.period
        for _ in range(_ZOOMS):
            around = (extremes[:, None] + span * np.linspace(-1, 1, _ZOOM_POINTS)).clip(times[0], times[-1])
            found = self._curves(self._inputs, around)[index, :, index % curves]
            extremes = around[index, (sign[:, None] * found).argmin(axis=1)]
            span /= _ZOOM
        return extremes
