"""The two integrators of a model of flows, behind one interface.

`Lsoda` copes with stiff systems and with troughs of any depth, and starts at once. `DormandPrince`
is compiled, which pays over the thousands of runs of a fit or a bifurcation diagram, but it may give up.
Both go from one pulse to the next, by `advance_in_legs` and `count_in_legs`, and start afresh after each.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol, TypeVar

import numpy as np

from epicycle.arrays import Array
from epicycle.dynamics.flow_code import FlowCode
from epicycle.dynamics.pulsing import after_pulses, unscaled
from epicycle.errors import NoAnswerError
from epicycle.model.any_model import AnyModel
from epicycle.model.inner import InnerModel
from epicycle.model.pulses import Pulses
from epicycle.numerics import mesh
from epicycle.numerics.stepping.follow import HIGHEST_SCALED, Follower, Point
from epicycle.numerics.stepping.ivp import SolverFailure
from epicycle.numerics.stepping.schedule import Schedule

_NODES, _CELLS_IN_A_PERIOD = 5, 100
"""The flows are counted by Gauss's rule, at first with this many nodes and cells. Empirical."""

# The counts of the flows in a cell must add up to the change in each compartment. The first three
# numbers say how closely, and were found by trial.
_DRIFT = 100
"""The solver's error over many steps, as a multiple of the tolerance of one."""
_MINOR = 1e-3
"""A compartment below this share of its usual size is held to the tolerance of that share, and not to its own."""
_TRACE = 1e-20
"""The least usual size of an uninfected compartment, as a share of the largest."""
_UNDERFLOW = 1e-290
"""Below this, floats start to lose digits."""
_THINNEST = 1e-9
"""A cell below this share of the period is not split, as rounding of the time spoils its count."""
_SPLIT_POWER, _MOST_PIECES = 0.15, 32
"""The quadrature's error falls as the 10th power of the width. Splitting as for the 7th leaves room for kinks."""
_MOST_ROUNDS, _MOST_CELLS, _MOST_COUNTS = 12, 100_000, 20_000_000
"""Limits on the time and memory that refining may take."""
_BLOWN_UP = 1e8
"""A solver that fails after a compartment has grown by this factor has met a singularity. Empirical."""
_STEPS_IN_A_CELL, _STEPS_IN_A_PERIOD = 40, 30_000
"""A system that needs more explicit steps than these is taken to be stiff. Empirical."""


@dataclass(frozen=True, eq=False)
class Counted:
    """The `states` at each time of a schedule, the `counts` of the flows between them, and the `end` to go on from."""

    states: Array
    counts: Array
    end: Point


@dataclass(frozen=True, eq=False)
class Path(Counted):
    """With the `areas` under the states between the times."""

    areas: Array


class Integrator(Protocol):
    """Carries a point along a schedule. None means that the run is beyond this integrator, and another may try."""

    def advance(self, point: Point, schedule: Schedule) -> Point | None:
        """Only the point at the end."""

    def count(self, point: Point, schedule: Schedule) -> Counted | None:
        """The states at the schedule's times, and the counts of the flows between them."""


class _GivenUp(Exception):
    """The run is beyond the compiled integrator."""


_Counted = TypeVar("_Counted", bound=Counted)


def advance_in_legs(
    advance: Callable[[Point, Schedule], Point], pulses: Pulses, point: Point, schedule: Schedule
) -> Point:
    """The point at the end of a schedule, from an integrator's `advance` that knows nothing of pulses."""
    if not schedule.instants:
        return advance(point, schedule)
    for leg in schedule.legs:
        point = advance(point, leg.schedule)
        if leg.instant is not None:
            point, _ = after_pulses(pulses, leg.instant, point)
    return point


def count_in_legs(
    count: Callable[[Point, Schedule], _Counted], pulses: Pulses, point: Point, schedule: Schedule
) -> _Counted:
    """The same for `count`. The amount of a pulse is its flow's count, in the step that ends at or after it."""
    if not schedule.instants:
        return count(point, schedule)
    states = np.tile(unscaled(pulses, point), (len(schedule.times), 1))
    counts = np.zeros((len(states) - 1, len(pulses.model.structure.flow_names)))
    areas = np.zeros(states[1:].shape)
    for leg in schedule.legs:
        part = count(point, leg.schedule)
        point = part.end
        # Where a leg ends in mid-step, the next one writes over its last state.
        states[1:][leg.steps] = part.states[1:]
        counts[leg.steps] += part.counts
        if isinstance(part, Path):
            areas[leg.steps] += part.areas
        if leg.instant is not None:
            point, amounts = after_pulses(pulses, leg.instant, point)
            states[leg.steps.stop] = unscaled(pulses, point)
            counts[leg.steps.stop - 1, pulses.table.flows] += amounts
    whole = replace(part, states=states, counts=counts, end=point)
    return replace(whole, areas=areas) if isinstance(whole, Path) else whole


def refusal(model: AnyModel, failure: SolverFailure, start: Point) -> NoAnswerError:
    """A solver's failure in the model's own words."""
    sizes = np.abs(failure.state)
    index = failure.component
    if sizes.max() > _BLOWN_UP * max(start.values.max(), 1e-300):
        index = int(sizes.argmax())
        what = "blows up"
    elif failure.state[index] < 0:
        what = "goes below zero"
    else:
        what = "cannot be followed by the solver"
    return NoAnswerError(f"'{model.compartments[index]}' {what} at {model.calendar.describe(failure.time)}")


class Lsoda(Integrator):
    """SciPy's LSODA, through a `Follower`. It is the last resort, so where it fails there is no answer."""

    def __init__(self, model: InnerModel, code: FlowCode, rtol: float) -> None:
        self.model = model
        self.code = code
        self.rtol = rtol
        self.pulses = Pulses(model)
        self._followers: dict[frozenset[int], Follower] = {}

    def advance(self, point: Point, schedule: Schedule) -> Point:
        return advance_in_legs(self._advance_leg, self.pulses, point, schedule)

    def count(self, point: Point, schedule: Schedule) -> Path:
        return count_in_legs(self._count_leg, self.pulses, point, schedule)

    def _advance_leg(self, point: Point, schedule: Schedule) -> Point:
        return self._follow(point, schedule.stops, np.zeros(0))[2]

    def _count_leg(self, point: Point, schedule: Schedule) -> Path:
        times = schedule.times
        states = np.empty((len(times), len(point.values)))
        states[0] = self._unscaled(point.values, point.log_scale)
        counts = np.zeros((len(times) - 1, len(self.code.ends)))
        areas = np.zeros_like(states[1:])
        for lap in schedule.laps:
            inside = times[slice(*np.searchsorted(times, lap.ends))]
            edges = mesh.merge(mesh.merge(lap.ends, inside), lap.seasons)
            edges = mesh.limit_width(edges, self.model.period / _CELLS_IN_A_PERIOD)
            edges, part = self._counted(point, lap.stops, edges)
            rows = np.searchsorted(times, (edges[:-1] + edges[1:]) / 2) - 1
            np.add.at(counts, rows, part.counts)
            np.add.at(areas, rows, part.areas)
            last_of_row = np.flatnonzero(np.diff(rows, append=-1))
            states[rows[last_of_row] + 1] = part.states[last_of_row + 1]
            point = part.end
        return Path(states=states, counts=counts, end=point, areas=areas)

    def _follower(self, point: Point) -> Follower:
        empty = frozenset(np.flatnonzero(point.values == 0).tolist())
        if empty:
            unset = tuple(index for index, value in enumerate(self.model.inputs.parameters) if value == 0)
            empty = self.code.staying_empty(empty, unset)
        if empty not in self._followers:
            self._followers[empty] = Follower(
                self.code.slopes(empty).bound(self.model.inputs), self.code.linear, self.rtol
            )
        return self._followers[empty]

    def _unscaled(self, values: Array, log_scales: Array | float) -> Array:
        return np.where(self.code.linear, values * np.exp(log_scales), values)

    def _follow(self, point: Point, stops: Array, times: Array) -> tuple[Array, Array, Point]:
        try:
            return self._follower(point).run(point, stops, times)
        except SolverFailure as failure:
            raise refusal(self.model, failure, point) from None

    def _allowed_imbalance(self, states: Array, counts: Array) -> Array:
        """How far the counts may be from the change of state, with the axes (cell, compartment)."""
        turnover = np.abs(counts) @ np.abs(self.model.structure.stoichiometry) + states[1:] + states[:-1]
        # The infected rise and fall together, so each is measured against the largest of them at that time.
        most_infected = states[1:, self.code.infected].max(axis=1, keepdims=True)
        usual = np.where(self.code.infected, most_infected, states.max(axis=0) + _TRACE * states.max())
        return self.rtol * (_DRIFT * turnover + _MINOR * usual) + _UNDERFLOW

    def _counted(self, point: Point, stops: Array, edges: Array) -> tuple[Array, Path]:
        """The path on `edges`, refined until the quadrature of the flows accounts for every change."""
        changes = self.model.structure.stoichiometry
        nodes, weights = mesh.gauss(_NODES)
        for _ in range(_MOST_ROUNDS):
            widths = np.diff(edges)[:, None]
            times = edges[:-1, None] + widths * np.append(nodes, 1.0)
            values, scales, end = self._follow(point, stops, times.ravel())
            values, scales = values.reshape(*times.shape, -1), scales.reshape(*times.shape, 1)
            rates = self.model.structure.rate_program(self.model.inputs, times[:, :-1], values[:, :-1])
            rates = rates * np.exp(scales[:, :-1] * self.code.contagious)
            values = self._unscaled(values, scales)
            states = np.vstack([self._unscaled(point.values, point.log_scale), values[:, -1]])
            counts = weights @ rates * widths
            allowed = self._allowed_imbalance(states, counts)
            excess = np.nan_to_num(np.abs(np.diff(states, axis=0) - counts @ changes) / allowed).max(axis=1)
            excess[widths[:, 0] < _THINNEST * self.model.period] = 0.0
            if excess.max() <= 1:
                return edges, Path(states=states, counts=counts, end=end, areas=weights @ values[:, :-1] * widths)
            edges = mesh.split(edges, np.where(excess > 1, np.ceil(2 * excess**_SPLIT_POWER).clip(2, _MOST_PIECES), 1))
            if len(edges) * len(changes) > _MOST_COUNTS or excess.size > _MOST_CELLS:
                break
        raise NoAnswerError(f"the flows could not be counted accurately after {self.model.calendar.describe(edges[0])}")


class DormandPrince(Integrator):
    """Compiled explicit steps. It gives up on a system that is stiff, or whose infected would need a new scale."""

    def __init__(self, model: InnerModel, code: FlowCode, rtol: float) -> None:
        self.model = model
        self.code = code
        self.rtol = rtol
        self.pulses = Pulses(model)

    @cached_property
    def _constants(self) -> Array:
        return self.code.rates.constants(self.model.inputs)

    def advance(self, point: Point, schedule: Schedule) -> Point | None:
        with suppress(_GivenUp):
            return advance_in_legs(self._advance_leg, self.pulses, point, schedule)
        return None

    def count(self, point: Point, schedule: Schedule) -> Counted | None:
        with suppress(_GivenUp):
            return count_in_legs(self._count_leg, self.pulses, point, schedule)
        return None

    def _advance_leg(self, point: Point, schedule: Schedule) -> Point:
        states, counts = self._march(point, schedule)
        if point.log_scale != 0:
            # Scaled cases must stay so few that the rates are linear in them. They never exceed all that there were.
            ever = point.values[self.code.linear].sum() + np.abs(counts[:, self.code.contagious]).sum()
            if not ever < HIGHEST_SCALED:
                raise _GivenUp
        return Point(states[-1], point.log_scale)

    def _count_leg(self, point: Point, schedule: Schedule) -> Counted:
        if point.log_scale != 0:
            raise _GivenUp
        states, counts = self._march(point, schedule)
        places = np.searchsorted(schedule.edges, schedule.times)
        return Counted(states=states[places], counts=np.add.reduceat(counts, places[:-1]), end=Point(states[-1]))

    def _march(self, point: Point, schedule: Schedule) -> tuple[Array, Array]:
        # Late, as Numba is slow to import.
        from epicycle.numerics.stepping.explicit import march

        code, edges = self.code, schedule.edges
        periods = (edges[-1] - edges[0]) / self.model.period
        budget = int(_STEPS_IN_A_CELL * len(edges) + _STEPS_IN_A_PERIOD * (1 + periods))
        found = march(
            code.rates.source, self._constants, code.ends, code.infected, point.values, edges, self.rtol, budget
        )
        if found is None:
            raise _GivenUp
        return found
