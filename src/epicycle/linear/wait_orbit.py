"""The disease-free orbit, where some of the uninfected go through a fixed stage.

The model is run without infection until it repeats. It is looked at once in every *stride*, a number of periods that
holds the longest wait, so that nobody can be on their way unseen. Slow demography would take centuries to settle.
So when the strides show where they are heading, the compartments are set to that limit, with all who wait scaled
alike, and the run goes on. A cycle of several periods, or an orbit that is unstable, never comes to rest.

One period is then kept as the orbit. The next is run at a looser tolerance, and gives the error: its own distance,
and the change over it times the number of periods for which a change is remembered.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from epicycle.arrays import Array, Sampler
from epicycle.compiled.source import series_shapes
from epicycle.expressions import graph as ex
from epicycle.expressions.at_instants import SAME_INSTANT
from epicycle.expressions.graph import Expr
from epicycle.linear.healthy_pulses import PulsedPeriod
from epicycle.linear.wait_runs import WaitCode, follow, move_at_once, warn_of_ties
from epicycle.model.inner import InnerModel
from epicycle.model.structure import Structure
from epicycle.model.timing import Timing
from epicycle.model.wait import Wait
from epicycle.numerics.periodic.extrapolation import way_to_limit
from epicycle.numerics.periodic.field import UNSETTLED, NoOrbit
from epicycle.numerics.periodic.orbit import allowed_distance
from epicycle.numerics.piecewise import Piecewise
from epicycle.numerics.stepping.belts import NODES
from epicycle.numerics.stepping.schedule import Instant, Lap, Schedule
from epicycle.numerics.stepping.waiting import WaitingRun

_MEMORY = 100.0
"""A change is taken to be remembered for at least so many periods, as in a human lifetime of years."""
_FINER, _FINEST, _LOOSER = 100.0, 1e-13, 10.0
"""The steps' tolerance is the orbit's over the first, but no less than the second. The last period has the third
times that."""
_NOISE = 3e-15
"""Rounding alone changes a state by about this in a period. Empirical."""
_PATIENCE = 14
"""After so many strides that tell nothing, the stride is doubled: fast changes then fade more between looks."""
_FASTEST_LENGTHENING = 4
"""A stride grows to the longest stay by this factor at a time, as a clock may be slow only at first."""
_ROUNDING = 1e-6
"""A stay that is longer than whole periods by this share takes no further one."""
_FADING, _JITTER = 0.7, 100.0
"""Swings that keep the first share of their size, as the stride doubles twice, will last. Within the second multiple
of the steps' tolerance they are only its noise. Both are empirical."""
_WORTH_A_LEAP = 4.0
"""A leap upsets the cohorts, so it must save more than this many strides. Empirical."""
_LEAST_LEFT = 1e-6
"""A leap leaves each compartment this share of itself. One that is heading for 0 may yet turn round."""
_EXTINCT, _UNBOUNDED = 1e-24, 1e30
"""A compartment that is falling at the first share of its largest size has died out. The second is of the start."""
_MOST_WORK, _WORK_OF_A_STOP = 1_000_000, 30
"""The steps that the search may try, a few seconds' worth. Each period and each pulse cost about so many more."""


@dataclass(frozen=True, eq=False)
class WaitOrbit:
    """Whole states, as `DiseaseFree` has them. `peaks` are the largest on the orbit.

    `run_to(phase)` gives a run that has come to that time of the period, and so knows how long everyone has waited.
    """

    at: Sampler
    rough: Sampler
    edges: Array | None
    peaks: Array
    run_to: Callable[[float], WaitingRun]


def _without_infection(structure: Structure, rates: Sequence[Expr], wait: Wait) -> Wait:
    """With the same put into its rates per head as has been into the `rates`."""
    known = {ex.state(index): value for index, value in structure.disease_free.items()}
    known |= {ex.state(index): ex.ZERO for index in structure.infected}
    others = {flow: rate for flow, rate in wait.others.items() if rates[flow] is not ex.ZERO}
    return replace(wait, others=others).mapped(lambda rate: ex.substitute([rate], known)[0])


def _swing(states: Array) -> float:
    """The widest relative range of those compartments that go to and fro, or 0 if all are on their way somewhere."""
    ranges = np.ptp(states, axis=0)
    swinging = np.abs(np.diff(states, axis=0)).sum(axis=0) > 2 * ranges
    return float((ranges[swinging] / states.max(axis=0)[swinging]).max(initial=0.0))


class _Search:
    """A run of the compartments `moving`, from `start`. The others stay as they are."""

    def __init__(
        self,
        model: InnerModel,
        structure: Structure,
        rates: Sequence[Expr],
        pulsed: PulsedPeriod | None,
        start: Array,
        moving: Array,
        tolerance: float,
    ) -> None:
        self.model = model
        self.pulsed = pulsed
        self.is_moving = np.isin(np.arange(len(start)), moving)
        waits = [_without_infection(structure, rates, wait) for wait in structure.waits if self.is_moving[wait.source]]
        touching = [not {flow.source, flow.target}.isdisjoint(moving.tolist()) for flow in structure.flows]
        rates = [rate if matters else ex.ZERO for rate, matters in zip(rates, touching, strict=True)]
        shapes = series_shapes(model.series_data)
        code = WaitCode(structure, rates, waits, shapes, moving=moving, contagious=None)
        self.run = code.start(model, start, max(tolerance / _FINER, _FINEST))
        timing = Timing(rates)
        self.is_constant = not timing.varies and pulsed is None
        features, ends = timing.over_period(model.inputs), np.array([0.0, model.period])
        lap = Lap(ends=ends, breaks=features.stops, resolving=features.edges)
        self.period = Schedule(times=ends, laps=(lap,), instants=tuple(pulsed.instants) if pulsed else ())
        self.memory = _MEMORY
        self.work = 0
        self.highest = start
        self.limit = _UNBOUNDED * (start.max() or 1.0)

    def _apply_pulses(self, run: WaitingRun, instant: Instant) -> Array | float:
        assert self.pulsed is not None
        pulses = self.pulsed.pulses
        amounts = pulses.amounts(replace(instant, time=instant.time % self.model.period), run.state)
        move_at_once(run, pulses.table, amounts, self.is_moving)
        return 0.0

    def advance(self, periods: int) -> None:
        """Go on for some periods. Each is run from the time 0, and at constant rates they are run as one."""
        schedule = self.period
        if self.is_constant:
            ends = periods * schedule.times
            schedule, periods = Schedule(times=ends, laps=(Lap(ends=ends, breaks=ends, resolving=ends),)), 1
        for _ in range(periods):
            if self.work + self.run.tries > _MOST_WORK:
                return
            follow(self.model, self.run, schedule, self._apply_pulses)
            self.work += _WORK_OF_A_STOP * (1 + len(schedule.instants))

    def _stride(self, periods: int) -> int:
        """Go on for some periods. Returns how many of them the longest stay in a fixed stage takes."""
        before = self.run.clearings
        self.advance(periods)
        clearings = self.run.clearings - before
        self.highest = np.maximum(self.highest, self.run.state)
        if self.run.state.max() > self.limit:
            raise NoOrbit("grows without limit", int(self.run.state.argmax()))
        # Where nobody ever leaves, it does not matter how long they have waited.
        slowest = clearings[clearings > self.run.tolerance].min(initial=periods)
        return math.ceil(periods / slowest * (1 - _ROUNDING))

    def _leap(self, states: Array, sizes: Array, changes: Array, stride: int) -> bool:
        """Set the compartments to where their `states` are heading, if those tell and it is worth it."""
        state = self.run.state
        gone = (state > 0) & (state < _EXTINCT * self.highest) & (np.diff(states[-3:], axis=0) < 0).all(axis=0)
        if gone.any():
            self.run.multiply(1.0 * ~gone)
            return True
        # A compartment that has emptied has no size to measure its earlier states by.
        way = way_to_limit(np.where(states[-3:].any(axis=0), states, 0.0) / sizes)
        if way is None or np.abs(way).max() < _WORTH_A_LEAP * changes.max() or changes[state == 0].any():
            return False
        self.memory = max(self.memory, stride * np.abs(way).max() / changes.max())
        shares = np.divide(way * sizes, state, out=np.zeros_like(state), where=state > 0)
        self.run.multiply(1 + shares * (1 - _LEAST_LEFT) / max(-shares.min(), 1 - _LEAST_LEFT))
        return True

    def _repeats(self, tolerance: float) -> bool:
        before = self.run.state.copy()
        self.advance(1)
        return bool((np.abs(self.run.state - before) <= max(tolerance, _JITTER * self.run.tolerance) * before).all())

    def settle(self, tolerance: float) -> int:
        """Run until what is still to come is within `tolerance`. Returns the periods in the longest stay."""
        run, stride = self.run, 1
        states = run.state[None].copy()
        swings: list[float] = []
        while True:
            longest = self._stride(stride)
            states = np.vstack([states, run.state])
            sizes = states[-3:].max(axis=0) + np.finfo(float).tiny
            changes = np.abs(np.diff(states[-3:], axis=0)).max(axis=0) / sizes
            if self.work + run.tries > _MOST_WORK:
                raise NoOrbit(UNSETTLED, int(changes.argmax()))
            if longest > stride:
                stride = min(longest, _FASTEST_LENGTHENING * stride)
            elif len(states) < 3:
                continue
            elif changes.max() <= max(tolerance * min(stride / self.memory, 1.0), _NOISE * stride):
                if stride == 1 or self.is_constant or self._repeats(tolerance):
                    return longest
                # A swing that is in step with the stride has gone unseen. It may yet fade.
                stride += 1
            elif not self._leap(states, sizes, changes, stride):
                if len(states) <= _PATIENCE:
                    continue
                swings.append(_swing(states))
                if len(swings) > 2 and min(swings[-2:]) > _FADING * swings[-3] > 0:
                    if swings[-1] > _JITTER * run.tolerance:
                        raise NoOrbit(UNSETTLED, int(changes.argmax()))
                    return longest
                stride *= 2
            states = run.state[None].copy()

    def run_to(self, phase: float) -> WaitingRun:
        """A copy of the run, taken on to that time of the next period and past any pulse there."""
        run, near = copy.deepcopy(self.run), SAME_INSTANT * self.model.period
        if self.is_constant or not near < phase < self.model.period - near:
            return run
        ends = np.array([0.0, phase])
        instants = [each for each in self.period.instants if each.time <= phase + near]
        instants = [replace(each, time=phase) if each.time > phase - near else each for each in instants]
        schedule = Schedule(times=ends, laps=(replace(self.period.laps[0], ends=ends),), instants=tuple(instants))
        follow(self.model, run, schedule, self._apply_pulses)
        run.ties.clear()
        return run

    def traced(self, periods: int) -> Piecewise:
        """The next periods, as a function of time."""
        self.run.start_trace()
        self.work = -self.run.tries
        self.advance(periods)
        starts, values = self.run.trace()
        return Piecewise(np.append(starts, periods * self.model.period), NODES, values)


def wait_orbit(
    model: InnerModel,
    structure: Structure,
    rates: Sequence[Expr],
    pulsed: PulsedPeriod | None,
    start: Array,
    moving: Array,
    tolerance: float,
) -> WaitOrbit:
    """The orbit that the compartments `moving` reach from `start`, under the `rates` of the flows without infection.

    Raises NoOrbit, with the place of a compartment among all.
    """
    search = _Search(model, structure, rates, pulsed, start, moving, tolerance)
    run = search.run
    longest = search.settle(tolerance)
    periods = longest if search.is_constant else 1
    run.ties.clear()
    best = search.traced(periods)
    warn_of_ties(model, run)
    before = run.state.copy()
    run.tolerance *= _LOOSER
    loose = search.traced(periods)
    peaks = best.values.max(axis=(0, 1))
    change = np.divide(run.state - before, before, out=np.zeros_like(before), where=before > 0)
    # The two runs share some of their error, which is within the tolerance of the second.
    drift = 1 + change * max(search.memory / periods, 1.0) + np.copysign(run.tolerance, change)

    distance = np.abs(run.state - before)
    if search.is_constant:
        distance = np.abs(np.concatenate([best.values, loose.values]) - before).max(axis=(0, 1))
    excess = distance - allowed_distance(tolerance) * peaks
    if excess.max() > 0:
        raise NoOrbit(UNSETTLED, int(excess.argmax()))
    if search.is_constant:
        rough = before * drift + np.copysign(distance, change)
        return WaitOrbit(at=lambda t: before, rough=lambda t: rough, edges=None, peaks=peaks, run_to=search.run_to)
    return WaitOrbit(
        at=lambda t: np.where(search.is_moving, best(t).clip(0), start),
        rough=lambda t: np.where(search.is_moving, loose(t).clip(0) * drift, start),
        edges=best.edges,
        peaks=peaks,
        run_to=search.run_to,
    )
