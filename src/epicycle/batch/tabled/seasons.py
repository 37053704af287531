"""Tabulate functions of time for some problems, at the nodes of their meshes.

The *seasons* are the largest parts of the rates that depend on time but not on a problem's own disease-free orbit.
They are computed once for a mesh, and then stand in the other expressions as if they were further parameters.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from epicycle.arrays import Array
from epicycle.batch.staging import Stage, above, largest
from epicycle.batch.tabled.instants import Instants
from epicycle.batch.tabled.meshes import OwnSeries, Steps, of_problems
from epicycle.batch.tabled.tables import Table
from epicycle.expressions import graph as ex
from epicycle.expressions.at_instants import SAME_INSTANT
from epicycle.expressions.graph import Expr
from epicycle.expressions.program import Inputs, Program
from epicycle.expressions.series import pieces
from epicycle.linear.pulse_plan import when_acting


@dataclass(frozen=True, eq=False)
class _State:
    """A state as a `Program` reads it: `moving` has a table for some compartments, and `fixed` holds the others."""

    fixed: Array
    moving: dict[int, Array]

    def __getitem__(self, key: tuple[Any, int]) -> Array:
        index = key[1]
        return self.moving[index] if index in self.moving else self.fixed[..., index]


@dataclass(frozen=True, eq=False)
class Sample:
    """Some problems on their meshes. `inputs` include the seasons, and `widths` has the axes (step, problem)."""

    inputs: Inputs
    state: _State
    widths: Array
    rows: Array
    """Their places among all the problems."""
    instants: Instants | None
    before: _State
    """The state just before each of the instants."""

    def some(self, columns: Array) -> Sample:
        """Of problems that have their own states, and no orbit yet."""

        def cut(values: Any) -> Any:
            return values.take(columns, axis=-1) if np.shape(values)[-1:] == self.rows.shape else values

        inputs = of_problems(self.inputs, columns, used=[])
        state = _State(self.state.fixed[columns], {})
        return Sample(
            inputs=inputs._replace(parameters=[cut(each) for each in inputs.parameters]),
            state=state,
            widths=cut(self.widths),
            rows=cut(self.rows),
            instants=self.instants and Instants(*map(cut, self.instants)),
            before=state,
        )

    def with_orbit(self, compartments: Array, path: Array) -> Sample:
        def state(values: Array) -> _State:
            return _State(self.state.fixed, dict(zip(compartments.tolist(), values, strict=True)))

        if self.instants is None:
            return replace(self, state=state(path))
        return replace(self, state=state(path), before=state(self.just_before(path)))

    def just_before(self, path: Array) -> Array:
        """From the axes (compartment, node, problem) to the last node before each instant."""
        assert self.instants is not None
        return path[:, 3 * self.instants.after + 2, np.arange(len(self.rows))]

    def at_instants(self, program: Program) -> Array:
        """With the axes (output, instant, problem)."""
        assert self.instants is not None
        return _stacked(program.run(self.inputs, self.instants.times, self.before), self.instants.after.shape)

    def of_pulses(self, program: Program, owners: Array) -> Array:
        """The same, with each output counted as often as the pulse that owns it acts."""
        assert self.instants is not None
        return when_acting(self.at_instants(program), self.instants.acting[owners])

    def values(self, program: Program) -> Array:
        """With the axes (output, node, problem)."""
        steps, count = self.widths.shape
        return _stacked(program.run(self.inputs, np.nan, self.state), (3 * steps, count))

    def table(self, program: Program) -> Table:
        return Table(program.run(self.inputs, np.nan, self.state), self.widths)


def _stacked(values: list[Any], shape: tuple[int, ...]) -> Array:
    stacked = np.empty((len(values), *shape))
    for row, value in enumerate(values):
        stacked[row] = value
    return stacked


def constants(stage: Stage, program: Program) -> Array:
    """Outputs that do not depend on time, with the axes (output, problem)."""
    return _stacked(program.run(stage.problems.inputs, np.nan, stage.states), (len(stage.problems),))


def bulk_inputs(stage: Stage) -> Inputs:
    """Those of all the problems of a stage."""
    problems = stage.problems
    series: list[Any] = list(stage.inputs.series)
    for name, values in problems.series.items():
        index = problems.model.structure.series.index(name)
        coefficients = np.ascontiguousarray(pieces(values, series[index].interpolation), dtype=float)
        series[index] = OwnSeries(coefficients, series[index].offset, np.arange(len(problems)))
    return Inputs(parameters=problems.inputs.parameters, period=stage.inputs.period, series=series)


class Seasons:
    """The seasons of `roots`, which are all that will be tabulated."""

    def __init__(self, stage: Stage, roots: Sequence[Expr]) -> None:
        self.stage = stage
        self.inputs = bulk_inputs(stage)
        timed = above(roots, stage.timed)
        seasons = [each for each in largest(roots, above(roots, stage.orbit)) if each in timed]
        self._program = Program(seasons)
        first = len(self.inputs.parameters)
        self._stand_ins = {each: ex.parameter(first + index) for index, each in enumerate(seasons)}

    def program(self, outputs: Sequence[Expr]) -> Program:
        """For `Sample.values` and `Sample.table`."""
        known = dict(self._stand_ins)
        for each in ex.walk(outputs, stop=self._stand_ins):
            known[each] = ex.rebuild(each, [known[arg] for arg in each.args])
        return Program([known[output] for output in outputs])

    def sample(self, rows: Array, steps: Steps, instants: Instants | None) -> Sample:
        """For the problems `rows`. If they share a mesh, `steps` may have one column for all."""
        stage, times = self.stage, steps.times
        inputs = of_problems(self.inputs, rows)
        state = before = _State(stage.states[rows] if stage.own_state else stage.states, {})
        if stage.base.edges is not None and not stage.own_state:
            seasons = self._program.run(inputs, times, self._shared_orbit(times))
            if instants is not None:
                before = _State(self._shared_orbit(instants.times - SAME_INSTANT * inputs.period), {})
        else:
            seasons = self._program.run(inputs, times, state)
        seasons = [each[steps.nodes] if np.ndim(each) == 2 else each for each in seasons]
        return Sample(
            inputs=inputs._replace(parameters=[*inputs.parameters, *seasons]),
            state=state,
            rows=rows,
            widths=steps.widths * np.ones(len(rows)),
            instants=instants,
            before=before,
        )

    def _shared_orbit(self, times: Array) -> Array:
        return self.stage.base.at(times.ravel()).reshape(*times.shape, -1)
