"""The counts that a model expects in the intervals of some observations."""

from __future__ import annotations

import numpy as np

from epicycle.arrays import Array
from epicycle.dynamics.attractor import PeriodMap
from epicycle.dynamics.system import AnySystem, System, starting_state
from epicycle.dynamics.vector_system import system_of
from epicycle.errors import NoAnswerError
from epicycle.inference.observations import Observations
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


class Predictor:
    """For one outbreak from `start` or, if that is None, for the cycle of one period. The `flows` are added up."""

    def __init__(self, model: AnyModel, data: Observations, flows: list[int], start: float | None) -> None:
        self.flows = flows
        self.start = start
        self.period = model.period
        starts, ends = data.starts, data.ends
        if start is None:
            first_lap, starts = _lap_and_phase(starts, self.period)
            last_lap, ends = _lap_and_phase(ends, self.period)
            self.laps = last_lap - first_lap
        span = np.array([0.0, self.period] if start is None else [start, ends.max()])
        self.times = mesh.merge(span, np.concatenate([starts, ends]))
        self.first, self.last = (
            np.searchsorted((self.times[1:] + self.times[:-1]) / 2, each) for each in (starts, ends)
        )
        self._features: Features | None = None
        self._pulse_times: list[float] = []
        self._schedule: Schedule | None = None
        self.on_cycle: Array | None = None

    def _cycle_start(self, system: System) -> Array:
        """By shooting from the last cycle, which also follows one that has lost its stability."""
        mapping = PeriodMap(system, compiled=True)
        with np.errstate(all="ignore"):
            found = None
            if self.on_cycle is not None and (initial := system.model.initial_state()).any():
                found = mapping.shoot(np.log(mapping.carried_over(self.on_cycle, initial)), 1, multipliers=False)
            if found is None:
                settled = mapping.settle(system.model.initial_state(), batches=4)
                found = mapping.shoot(np.log(settled.state), 1, multipliers=False)
        if found is None:
            raise NoAnswerError("the model has no cycle of one period here")
        if found.state[system.code.infected].any():
            self.on_cycle = found.state
        return found.state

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

    def __call__(self, model: InnerModel | GroupedModel) -> Array:
        system: AnySystem
        if self.start is None:
            system = System(model.written_out, _CYCLE_RTOL)
            state = self._cycle_start(system)
        else:
            system = system_of(model, _OUTBREAK_RTOL)
            state = starting_state(model, self.start, quiet=True)
        counts = system.count(Point(state), self._schedule_of(system)).counts[:, self.flows].sum(axis=1)
        if counts.min() < 0:
            raise NoAnswerError("the observed flow goes negative")
        # Sums, not differences of running totals, which would lose a trough that follows a wave.
        padded = np.append(counts, 0.0)
        sums = np.add.reduceat(padded, np.column_stack([self.first, self.last]).ravel())[::2]
        inside = np.where(self.last > self.first, sums, 0.0)
        if self.start is not None:
            return inside
        before, after = np.append(0.0, np.cumsum(counts)), np.cumsum(padded[::-1])[::-1]
        across = after[self.first] + (self.laps - 1) * before[-1] + before[self.last]
        return np.where(self.laps > 0, across, inside)
