"""The deterministic run of a model at the rows of some data: one outbreak, or a cycle."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from epicycle.arrays import Array
from epicycle.dynamics.orbit_start import OrbitStart
from epicycle.dynamics.system import AnySystem, System, starting_state
from epicycle.dynamics.vector_system import system_of
from epicycle.errors import NoAnswerError
from epicycle.inference.cycle_search import CycleSearch
from epicycle.inference.rows import Rows
from epicycle.model.any_model import AnyModel
from epicycle.model.grouped import GroupedModel
from epicycle.model.inner import InnerModel
from epicycle.model.timing import Features
from epicycle.numerics import mesh
from epicycle.numerics.stepping.follow import Point
from epicycle.numerics.stepping.schedule import Schedule

_OUTBREAK_RTOL, _CYCLE_RTOL = 1e-8, 1e-9
"""Far below the scatter of any counts. A cycle needs more, as shooting takes differences of runs. Empirical."""
_ROUNDING = 1e-9
"""A time within this share of a period before a new one is taken as its start."""


def _lap_and_phase(times: Array, period: float) -> tuple[Array, Array]:
    """The whole periods before each time, and what is left.

    The second comes from the first. Where the period is no exact float, as 365/7 weeks is not,
    floor(t / period) and mod(t, period) can put a New Year in different years.
    """
    laps = np.floor(times / period + _ROUNDING)
    return laps, (times - laps * period).clip(0)


def _nearest(edges: Array, times: Array) -> Array:
    return np.searchsorted((edges[1:] + edges[:-1]) / 2, times)


class Predictor:
    """For one outbreak from `start` or, if that is None, for a cycle of `multiple` periods.

    It gives *columns*: for each row, the compartments at its end, and then the count of each of the `tallies`, which
    are sums of flows. It is made once and asked again for each set of values.

    Row k of the data runs from the edge first[k] of `times` to last[k]. On a cycle it passes its end turns[k] times.
    """

    def __init__(
        self,
        model: AnyModel,
        data: Rows,
        tallies: Sequence[Sequence[int]],
        start: float | None,
        *,
        multiple: int = 1,
        from_orbit: bool = False,
    ) -> None:
        self.tallies = [np.array(flows, dtype=np.intp) for flows in tallies]
        self.start = start
        self.cycles = CycleSearch(model, multiple)
        self.orbit = OrbitStart(start) if from_orbit and start is not None else None
        if start is None:
            self._place_on_cycle(data)
        else:
            self.times = mesh.merge(np.array([start, data.ends.max()]), np.concatenate([data.starts, data.ends]))
            self.first, self.last = (_nearest(self.times, each) for each in (data.starts, data.ends))
        self._cuts = np.column_stack([self.first, self.last]).ravel()
        self._has_cells = (self.last > self.first)[:, None]
        self._features: Features | None = None
        self._pulse_times: list[float] = []
        self._schedule: Schedule | None = None

    def _place_on_cycle(self, data: Rows) -> None:
        """Every lap gets the same cells, so that the cycle can be turned by whole laps."""
        lap, laps = self.cycles.lap, self.cycles.laps
        first_lap, starts = _lap_and_phase(data.starts, lap)
        last_lap, ends = _lap_and_phase(data.ends, lap)
        edges = mesh.merge(lap * np.arange(laps + 1.0), np.concatenate([starts, ends]))
        edges = edges[edges <= lap]
        cells = len(edges) - 1
        self.times = np.append(lap * np.arange(laps)[:, None] + edges[:-1], lap * laps)
        self.first = (first_lap % laps).astype(int) * cells + _nearest(edges, starts)
        self.last = (last_lap % laps).astype(int) * cells + _nearest(edges, ends)
        self.turns = last_lap // laps - first_lap // laps

    def _schedule_of(self, system: AnySystem) -> Schedule:
        """The last one serves again, unless an estimated parameter has moved the stops."""
        features = system.timing.over_period(system.inputs) if system.periodic else None
        if system.model.records:
            features = system.timing.during(system.inputs, *self.times[[0, -1]].tolist())
        pulse_times = system.pulses.timetable[1].tolist() if system.pulses else []
        moved = features is None or features is not self._features or pulse_times != self._pulse_times
        if self._schedule is None or moved:
            self._features = features
            self._pulse_times = pulse_times
            self._schedule = system.schedule(self.times)
        return self._schedule

    def first_point(self, model: InnerModel | GroupedModel, *, quiet: bool = True) -> Point:
        """That of an outbreak."""
        assert self.start is not None
        state = starting_state(model, self.start, quiet=quiet)
        return Point(state) if self.orbit is None else self.orbit.point(model, state, quiet=quiet)

    def phases(self, model: InnerModel | GroupedModel) -> list[Array]:
        """The columns for each way in which the run can meet the rows. An outbreak has only one."""
        if self.start is not None:
            states, counts = self._run(system_of(model, _OUTBREAK_RTOL), self.first_point(model))
            return [np.concatenate([states[self.last - 1], self._between_edges(counts)], axis=1)]
        cycles, system = self.cycles, System(model.written_out, _CYCLE_RTOL, keeps_once=False)
        states, counts = self._run(system, Point(cycles.state(system)))
        shifts = np.arange(0, cycles.length, cycles.stride) * (len(counts) // cycles.laps)
        return [
            np.hstack([states[(self.last - 1 + shift) % len(states)], self._round_cycle(np.roll(counts, -shift, 0))])
            for shift in shifts
        ]

    def _run(self, system: AnySystem, point: Point) -> tuple[Array, Array]:
        """For each cell between two edges, the state at its end and the tallies."""
        run = system.count(point, self._schedule_of(system))
        counts = np.empty((len(run.counts), len(self.tallies)))
        for place, flows in enumerate(self.tallies):
            counts[:, place] = run.counts[:, flows].sum(axis=1)
        if counts.min(initial=0.0) < 0:
            raise NoAnswerError("the observed flow goes negative")
        # The solver's own error may dip below zero, which no law would take.
        return np.maximum(run.states[1:], 0.0), counts

    def _between_edges(self, counts: Array) -> Array:
        # Sums, not differences of running totals, which would lose a trough that follows a wave.
        padded = np.concatenate([counts, np.zeros((1, len(self.tallies)))])
        return np.where(self._has_cells, np.add.reduceat(padded, self._cuts)[::2], 0.0)

    def _round_cycle(self, counts: Array) -> Array:
        none, turns = np.zeros(len(self.tallies)), self.turns[:, None]
        before = np.vstack([none, np.cumsum(counts, axis=0)])
        after = np.vstack([np.cumsum(counts[::-1], axis=0)[::-1], none])
        across = after[self.first] + (turns - 1) * before[-1] + before[self.last]
        return np.where(turns > 0, across, self._between_edges(counts))
