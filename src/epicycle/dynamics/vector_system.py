"""Runs of a large model, with each line of its file as one vector.

The stepper integrates the rates of the flows, and the compartments move by those amounts. So the counts account for
every change of state, and each count is a sum over its own interval, not a difference of running totals. As in
`numerics/stepping/follow.py`, every compartment keeps its relative accuracy, and the infected are scaled up together
in a deep trough. A model that is too stiff for explicit steps is written out and given to LSODA, if it can be.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from epicycle.arrays import Array
from epicycle.dynamics.integrators import Counted, count_in_legs, refusal
from epicycle.dynamics.system import RTOL, AnySystem, System
from epicycle.dynamics.vector_flows import VectorFlows, vector_flows
from epicycle.errors import NoAnswerError
from epicycle.expressions.program import Inputs
from epicycle.expressions.vector_program import Staged
from epicycle.model.grouped import GroupedModel
from epicycle.model.inner import InnerModel
from epicycle.model.structure import Flow
from epicycle.numerics.stepping.follow import Point
from epicycle.numerics.stepping.ivp import SolverFailure
from epicycle.numerics.stepping.long_vectors import Field, Step, Stepper, TooStiff
from epicycle.numerics.stepping.schedule import Schedule

_LOOSER = 30
"""At this multiple of a run's tolerance, the error at the ends of steps is about that of LSODA. Empirical."""
_STEPS_IN_A_PERIOD, _STEPS_BEFORE_LSODA = 30_000, 6_000
"""A model that needs more explicit steps is too stiff. The second is for one that can be written out. Empirical."""
_FIRST_ARRIVALS = 1e-10
"""An empty compartment has no relative error to control until it holds this share of the most infected. Empirical."""
_NOTHING = 1e-270
"""Sizes below this are too near underflow to have a relative error."""
_LOWEST, _HELD, _HIGHEST = 1e-130, 1e-90, 1e-50
"""The most infected compartment is scaled to the second of these when it falls below the first. Above the third,
scaled cases might no longer act linearly. Places that are far fainter than the most infected still have room."""
_DIP_OF_OWN_SIZE, _DIP_OF_TOLERANCE = 1e-9, 1e-3
"""The solver's error may take a compartment below zero by these shares, of its size before and of the tolerance
times the largest of all. Both are empirical."""


class _Flows(Field):
    """The rates of all flows as one vector. `empty` are the compartments that have yet to get going."""

    def __init__(self, code: VectorFlows, inputs: Inputs) -> None:
        self.code = code
        self.staged = Staged(code.structure.guarded_rates, inputs)
        self.infected = np.flatnonzero(code.structure.is_infected)
        self.sources, self.targets = np.ascontiguousarray(code.structure.ends.T)
        self.empty = np.zeros(0, dtype=np.intp)

    def seasons(self, times: Array) -> Sequence[Any]:
        return self.staged.seasons(times)

    def rate_count(self, state: Array) -> int:
        return len(self.sources)

    def rates(self, season: Any, state: Array, out: Array) -> None:
        for places, values in zip(self.code.places, self.staged.at(season, state=state), strict=True):
            out[places] = values

    def moved(self, state: Array, amounts: Array) -> Array:
        after = self.code.changes(amounts)
        after += state
        return after

    def first_arrivals(self, state: Array) -> float:
        return _FIRST_ARRIVALS * float(state[self.infected].max() or state.max())

    def relative_errors(self, before: Array, after: Array, amounts: Array, misses: Array) -> Array:
        sizes = np.maximum(np.abs(before), np.abs(after)) + _NOTHING
        if len(self.empty):
            sizes[self.empty] += self.first_arrivals(sizes)
        # Flows that cancel leave no error in the state, so each is also held to the smaller of its ends.
        with_nowhere = np.append(sizes, np.inf)
        scales = np.abs(amounts) + np.minimum(with_nowhere[self.sources], with_nowhere[self.targets])
        of_states = (np.abs(self.code.changes(misses)) / sizes).max(axis=1)
        return np.maximum(of_states, (np.abs(misses) / scales).max(axis=1))


class VectorSystem(AnySystem):
    model: GroupedModel

    def __init__(self, model: GroupedModel, rtol: float = RTOL) -> None:
        self.code = vector_flows(model.structure)
        super().__init__(model, rtol, self.code.timing, model.structure.is_infected)
        self._field = _Flows(self.code, self.inputs)
        self._written_out: System | None = None

    @property
    def flows(self) -> Sequence[Flow]:
        return self.code.members

    def rates(self, t: Array, states: Array) -> Array:
        return self.code.rates(self.inputs, t, states)

    def path(self, point: Point, times: Array) -> Counted:
        return self.count(point, self.schedule(times))

    def count(self, point: Point, schedule: Schedule) -> Counted:
        if self._written_out is None:
            try:
                return count_in_legs(self._record, self.pulses, point, schedule)
            except SolverFailure as failure:
                if not self.model.can_be_written_out:
                    raise self._refusal(failure, point) from None
            self._written_out = System(self.model.written_out, self.rtol)
        return self._written_out.lsoda.count(point, schedule)

    def _refusal(self, failure: SolverFailure, start: Point) -> NoAnswerError:
        if not isinstance(failure, TooStiff):
            return refusal(self.model, failure, start)
        return NoAnswerError(
            f"the run needs more than {_STEPS_IN_A_PERIOD:,} steps in a period at "
            f"{self.model.calendar.describe(failure.time)}, and the model is too large for the solver of stiff "
            "equations. Look for a rate that is far faster than the others, or one that switches on and off without end"
        )

    def _record(self, point: Point, schedule: Schedule) -> Counted:
        times = schedule.times
        states = np.empty((len(times), len(point.values)))
        counts = np.zeros((len(times) - 1, self.model.structure.flow_count))
        states[0] = _unscaled(point.values, self.infected, point.log_scale)
        row = 1
        for step, log_scale in self._steps(point, schedule.stops):
            inside = times[row : np.searchsorted(times, step.right)]
            reached = [*step.amounts_until(inside), step.amounts] if len(inside) else [step.amounts]
            so_far: Array | float = 0.0
            for time, amounts in zip([*inside, step.right], reached, strict=True):
                counts[row - 1] += _unscaled(amounts - so_far, self.code.contagious, log_scale)
                so_far = amounts
                if time >= times[row]:
                    state = step.after if time == step.right else self._field.moved(step.before, amounts)
                    states[row] = _unscaled(np.maximum(state, 0), self.infected, log_scale)
                    row += 1
            point = Point(step.after, log_scale)
        return Counted(states=states, counts=counts, end=point)

    def _steps(self, point: Point, stops: Array) -> Iterator[tuple[Step, float]]:
        """Each step, with the log of the scale of its infected."""
        field = self._field
        field.empty = np.flatnonzero(point.values == 0)
        most = _STEPS_BEFORE_LSODA if self.model.can_be_written_out else _STEPS_IN_A_PERIOD
        stepper = Stepper(field, _LOOSER * self.rtol, pace=most / self.model.period)
        while len(stops) > 1:
            point = self._rescaled(point) or point
            for step in stepper.steps(point.values, stops):
                self._keep_positive(step)
                if len(field.empty):
                    field.empty = field.empty[step.after[field.empty] <= field.first_arrivals(step.after)]
                yield step, point.log_scale
                point = Point(step.after, point.log_scale)
                if self._rescaled(point) is not None:
                    break
            stops = np.append(step.right, stops[stops > step.right])

    def _rescaled(self, point: Point) -> Point | None:
        """The same point at another scale, if its infected have strayed from their range."""
        size = float(point.values[self._field.infected].max())
        strayed = 0 < size < _LOWEST or (point.log_scale < 0 and size > _HIGHEST)
        if not strayed or self.code.has_imports:
            return None
        log_scale = min(point.log_scale + math.log(size / _HELD), 0.0)
        return Point(_unscaled(point.values, self.infected, point.log_scale - log_scale), log_scale)

    def _keep_positive(self, step: Step) -> None:
        """The solver's own error may dip below zero, and is cut off. More than that is the model's doing."""
        before, after = step.before, step.after
        if after.min() >= 0:
            return
        negative = np.flatnonzero(after < -_DIP_OF_OWN_SIZE * before - _DIP_OF_TOLERANCE * self.rtol * after.max())
        if len(negative):
            shares = before[negative] / (before[negative] - after[negative])
            when = self.model.calendar.describe(step.left + shares.min() * (step.right - step.left))
            raise NoAnswerError(f"'{self.model.compartments[negative[shares.argmin()]]}' goes below zero at {when}")
        np.maximum(after, 0, out=after)


def _unscaled(values: Array, scaled: Array, log_scale: float) -> Array:
    return np.where(scaled, values * math.exp(log_scale), values) if log_scale else values


def system_of(model: InnerModel | GroupedModel, rtol: float = RTOL) -> AnySystem:
    """For a model as `any_size` gives it."""
    if isinstance(model, GroupedModel):
        return VectorSystem(model, rtol)
    if model.structure.waits:
        # Late, as Numba is slow to import.
        from epicycle.dynamics.wait_system import WaitSystem

        return WaitSystem(model, rtol)
    return System(model, rtol)
