"""A model of flows as a system to integrate: states, and each flow's count between given times.

`AnySystem` is what a run asks of a model. `System` gives it for one whose members are written out, and
`VectorSystem`, in a file of its own, for a large one.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence

import numpy as np

from epicycle.arrays import Array
from epicycle.dynamics.flow_code import flow_code
from epicycle.dynamics.integrators import Counted, DormandPrince, Integrator, Lsoda, Path
from epicycle.dynamics.pulsing import imports_to_come
from epicycle.dynamics.vector_flows import vector_flows
from epicycle.errors import warn
from epicycle.expressions.vector_program import pieces_of
from epicycle.linear.rate_checks import check_values
from epicycle.model.grouped import GroupedModel
from epicycle.model.inner import InnerModel
from epicycle.model.periodicity import surely_periodic
from epicycle.model.pulses import Pulses
from epicycle.model.structure import Flow
from epicycle.model.timing import Features, Timing
from epicycle.numerics import mesh
from epicycle.numerics.stepping.follow import Point
from epicycle.numerics.stepping.schedule import Lap, Schedule

RTOL = 1e-10
"""The tolerance of a run, unless its analysis has one of its own."""
_THIN, _THINNER = 1e-9, 1e-3
"""A thin population is this share of the real one, and its empty and infected compartments are thinner again."""
_INSIDE = 1e-13
"""Rates are read this share of the time inside the ends of a lap, to miss a jump there."""
_ROUNDING = 1e-12
"""A rate may be below zero by this share of its largest value."""


def has_imports(model: InnerModel | GroupedModel, start: float, state: Array) -> bool:
    """Whether a flow, or a pulse after `start`, would bring cases into `state` if it had none."""
    code = flow_code(model) if isinstance(model, InnerModel) else vector_flows(model.structure)
    return code.has_imports or imports_to_come(Pulses(model), start, state)


def starting_state(model: InnerModel | GroupedModel, start: float, *, quiet: bool = False) -> Array:
    """[initial], or else one case in a model that has nothing but cases."""
    state, structure = model.initial_state(start), model.structure
    if structure.initial or len(model.infected) < len(state):
        return state
    if model.kind == "ode" and has_imports(model, start, state):
        return state
    state[structure.infected[0]] = 1.0
    if not quiet:
        warn(f"the model has no [initial] table, so the run starts from {model.infected[0]} = 1")
    return state


class AnySystem(ABC):
    """A model with its values, and the schedules of its runs. `infected` marks compartments."""

    keeps_once = True
    """Whether its runs have the pulses that act one time only. Those that go round a cycle do not."""

    def __init__(self, model: InnerModel | GroupedModel, rtol: float, timing: Timing, infected: Array) -> None:
        self.model = model
        self.rtol = rtol
        self.inputs = model.inputs
        self.timing = timing
        self.infected = infected
        self.periodic = surely_periodic(model)
        self.pulses = Pulses(model)

    @property
    @abstractmethod
    def flows(self) -> Sequence[Flow]:
        """One for each member."""

    @abstractmethod
    def rates(self, t: Array, states: Array) -> Array:
        """With the axes (time, flow)."""

    @abstractmethod
    def path(self, point: Point, times: Array) -> Counted:
        """A single run, from `point` at times[0]."""

    @abstractmethod
    def count(self, point: Point, schedule: Schedule) -> Counted:
        """One run of many."""

    def advance(self, point: Point, start: float, end: float) -> Point:
        return self.path(point, np.array([start, end])).end

    def periods(self, start: float, end: float) -> Iterator[tuple[Array, Features, float]]:
        """The span in whole or part periods: the ends of each, its features, and the shift to apply to them."""
        period = self.model.period
        cuts = mesh.merge(np.array([start, end]), period * np.arange(math.floor(start / period), end / period))
        for ends in np.column_stack([cuts[:-1], cuts[1:]]):
            if self.periodic:
                yield ends, self.timing.over_period(self.inputs), period * math.floor(ends.mean() / period)
            else:
                yield ends, self.timing.during(self.inputs, *ends.tolist()), 0.0

    def schedule(self, times: Array) -> Schedule:
        """For a run from the first of `times` to the last."""
        laps = [
            Lap(ends=ends, breaks=features.stops, resolving=features.edges, shift=shift)
            for ends, features, shift in self.periods(times[0], times[-1])
        ]
        instants = self.pulses.during(times[0], times[-1], once=self.keeps_once) if self.pulses else []
        return Schedule(times=times, laps=tuple(laps), instants=tuple(instants))

    def check_rates(self, state: Array, start: float, end: float) -> None:
        """Refuse a rate that is negative or undefined because of the season or a parameter."""
        structure = self.model.structure
        # In a thin population, only the time and the parameters can make a rate negative.
        thin = _THIN * (state + _THINNER * (state.max() or 1.0)) * np.where(self.infected, _THINNER, 1.0)
        end = min(end, start + self.model.period) if self.periodic else end
        for ends, features, shift in self.periods(start, end):
            times = (features.probes + shift).clip(*(ends + np.array([_INSIDE, -_INSIDE]) * mesh.reach(ends)))
            pieces = pieces_of(times, len(structure.flow_names))
            sound = np.all([(self.rates(piece, thin) >= 0).all(axis=0) for piece in pieces], axis=0)
            if sound.all():
                continue
            suspects = np.flatnonzero(~sound)
            values = np.vstack([self.rates(piece, np.maximum(state, thin))[:, suspects] for piece in pieces])
            sparse = np.vstack([self.rates(piece, thin)[:, suspects] for piece in pieces])
            values = np.where(sparse >= 0, np.maximum(np.nan_to_num(values), 0), values)
            floor = -_ROUNDING * np.nan_to_num(np.abs(values).max(axis=0))
            flows = [self.flows[index] for index in suspects.tolist()]
            signed = np.array([structure.from_equations and not flow.new for flow in flows])
            check_values(self.model, flows, times, values, np.where(signed, -np.inf, floor), are_slopes=False)


class System(AnySystem):
    """A model whose members are written out, with the two integrators that can follow it."""

    model: InnerModel

    def __init__(self, model: InnerModel, rtol: float = RTOL, *, keeps_once: bool = True) -> None:
        model.refuse_fixed_stages("this analysis")
        self.keeps_once = keeps_once
        self.code = flow_code(model)
        super().__init__(model, rtol, self.code.timing, self.code.infected)
        self.lsoda = Lsoda(model, self.code, rtol)
        self.compiled: Integrator = DormandPrince(model, self.code, rtol)

    @property
    def flows(self) -> Sequence[Flow]:
        return self.model.structure.flows

    def rates(self, t: Array, states: Array) -> Array:
        return self.model.structure.rate_program(self.inputs, t, states)

    def advance(self, point: Point, start: float, end: float) -> Point:
        return self.lsoda.advance(point, self.schedule(np.array([start, end])))

    def path(self, point: Point, times: Array) -> Path:
        """From `point` at times[0], on LSODA, which needs no compiling and so suits a single run."""
        return self.lsoda.count(point, self.schedule(times))

    def count(self, point: Point, schedule: Schedule) -> Counted:
        """For one run of many: by compiled code where that can do it, and else on LSODA."""
        return self.compiled.count(point, schedule) or self.lsoda.count(point, schedule)
