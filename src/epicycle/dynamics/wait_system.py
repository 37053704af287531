"""A model with fixed stages as a system to run. A point of its runs also holds how long everyone has waited."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np

from epicycle.arrays import Array
from epicycle.dynamics.flow_code import FlowCode, flow_code
from epicycle.dynamics.integrators import Counted
from epicycle.dynamics.orbit_start import OnOrbit
from epicycle.dynamics.pulsing import after_pulses
from epicycle.dynamics.system import RTOL, AnySystem
from epicycle.linear.wait_runs import WaitCode, follow, move_at_once, warn_of_ties
from epicycle.model.inner import InnerModel
from epicycle.model.structure import Flow
from epicycle.numerics.stepping.follow import Point
from epicycle.numerics.stepping.schedule import Instant, Schedule
from epicycle.numerics.stepping.waiting import WaitingRun


@dataclass(frozen=True, eq=False)
class WaitingPoint(Point):
    """The end of a `run`, from which that run can go on, once. From a plain point, all start their waits afresh."""

    run: WaitingRun = field(kw_only=True)


@lru_cache(maxsize=32)
def _wait_code(code: FlowCode) -> WaitCode:
    structure = code.structure
    return WaitCode(
        structure,
        structure.guarded_rates,
        structure.waits,
        code.series,
        moving=np.arange(len(structure.compartments)),
        contagious=None if code.has_imports else code.contagious,
    )


class WaitSystem(AnySystem):
    model: InnerModel

    def __init__(self, model: InnerModel, rtol: float = RTOL) -> None:
        self.code = flow_code(model)
        super().__init__(model, rtol, self.code.timing, self.code.infected)

    @property
    def flows(self) -> Sequence[Flow]:
        return self.model.structure.flows

    def rates(self, t: Array, states: Array) -> Array:
        """As the file gives them. For a fixed stage that is not what moves, but it has the sign of the clock."""
        return self.model.structure.rate_program(self.inputs, t, states)

    def path(self, point: Point, times: Array) -> Counted:
        path = self.count(point, self.schedule(times))
        assert isinstance(path.end, WaitingPoint)
        warn_of_ties(self.model, path.end.run)
        return path

    def count(self, point: Point, schedule: Schedule) -> Counted:
        if isinstance(point, WaitingPoint):
            run = point.run
        else:
            run = _wait_code(self.code).start(self.model, point.values, self.rtol)
            if isinstance(point, OnOrbit) and point.waiting is not None:
                run.take_over(point.waiting)
        states, counts = follow(self.model, run, schedule, self._apply_pulses)
        return Counted(states=states, counts=counts, end=WaitingPoint(run.state.copy(), run.log_scale, run=run))

    def _apply_pulses(self, run: WaitingRun, instant: Instant) -> Array:
        table = self.pulses.table
        after, amounts = after_pulses(self.pulses, instant, Point(run.state, run.log_scale))
        if after.log_scale != run.log_scale:
            run.rescale(after.log_scale)
        move_at_once(run, table, self.pulses.amounts(instant, run.state) if run.log_scale else amounts)
        return np.bincount(table.flows, amounts, len(self.flows))
