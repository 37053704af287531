"""How much work a swarm will be, so that what would take hours is refused at once, and before anything is compiled.

The events of an exact run are counted along a rough run of the mean. No clock is read, so the same work is refused
on any day.
"""

from __future__ import annotations

import contextlib
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.integrate import RK23

from epicycle.arrays import Array
from epicycle.dynamics.particles.process import Process
from epicycle.errors import InputError, option_name
from epicycle.expressions import graph as ex
from epicycle.expressions.vector_program import VectorProgram
from epicycle.model.any_model import AnyModel
from epicycle.model.pulses import Pulses
from epicycle.numerics.stepping.many_jumps import LEAP_LOSS

MOST_SECONDS = 3600
"""For all the particles, on the threads that they have."""
MOST_VALUES = 50_000_000
"""In a swarm: its particles times its columns. That is 400 MB, and as much again while it is resampled."""
MOST_STEPS = 1_000_000
"""Of one particle, from the first time to the last."""

_SECONDS_PER_DRAW = 1e-8
"""What a step costs for each flow of each particle. Empirical, and good to a factor of three."""
_LEAPS_PER_LONGEST = 2
"""The limits on change make the leaps shorter than the limit on losses alone would, by about this. Empirical."""
_ROUGH_RTOL, _ROUGH_ATOL, _ROUGH_STEPS_IN_A_PERIOD = 1e-2, 1e-2, 50
"""The rough run need only give the number of events to within a factor of two. It counts individuals."""
_ROUGH_NODES, _ROUGH_STEPS = 300_000, (100, 1000)
"""It ends after about a second: once it has evaluated so many nodes, but within this range of steps."""
_LOOKS = 12
"""So many times show how fast a crowded population moves."""


@dataclass(frozen=True)
class Options:
    """How the command at hand lets its user choose steps, and the keyword for its number of `particles`.

    One that `can_leap` is `simulate`.
    """

    step: str
    particles: str = "particles"
    can_leap: bool = False

    @property
    def faster(self) -> str:
        """Than exact."""
        return option_name("method", "leap") if self.can_leap else self.step


def require_step(step: float, span: float, options: Options) -> None:
    if not 0 < step < math.inf:
        raise InputError(f"the length of a step must be a positive number, not {step:g}")
    if span / step > MOST_STEPS:
        raise InputError(
            f"steps of {step:g} would be {span / step:.3g} in all, over the limit of {MOST_STEPS:,}. "
            f"Take longer ones with {options.step}"
        )


def require_room(particles: int, width: int, options: Options) -> None:
    if particles < 1:
        raise InputError(f"the number of {options.particles} must be at least 1, not {particles}")
    if particles * width > MOST_VALUES:
        raise InputError(
            f"{particles:,} {options.particles} of {width:,} values each are over the limit of {MOST_VALUES:,} values. "
            f"Take at most {option_name(options.particles, MOST_VALUES // width)}"
        )


@dataclass(frozen=True, eq=False)
class RoughRun:
    """At each of `times`: the rate of `events`, and the `fastest` rate per head."""

    times: Array
    events: Array
    fastest: Array

    def pace(self, leap_cost: float | None = None) -> float:
        """The mean work in a unit of time, in events: exactly, or with leaps that cost so many."""
        pace = self.events
        if leap_cost is not None:
            pace = np.minimum(pace, leap_cost * _LEAPS_PER_LONGEST * self.fastest / LEAP_LOSS)
        covered = self.times[-1] - self.times[0]
        return float(np.trapezoid(pace, self.times) / covered if covered else pace[0])


class MeanFlows:
    """The rates of a `process` with the values of `model`, from the counts `first`. `own` are the values that vary."""

    def __init__(self, process: Process, model: AnyModel, scales: Array, first: Array, own: Array) -> None:
        self.process = process
        self.model = model
        self.scales = scales
        self.first = first
        self._other_columns = np.append(np.zeros(len(process.tallies)), own)
        self._program = VectorProgram(process.rates)

    def _unchecked(self, t: float, state: Array) -> Array:
        found = self._program.run(self.model.inputs, t, np.append(state.clip(0), self._other_columns))
        return np.concatenate([np.broadcast_to(*pair) for pair in zip(found, self.process.lengths, strict=True)])

    def _rates(self, t: float, state: Array) -> Array:
        rates, has_source = self._unchecked(t, state), np.append(state, 1.0)[self.process.ends[:, 0]] > 0
        # Faults are for the runs themselves to report.
        return np.where((rates > 0) & (rates < np.inf) & has_source, rates, 0.0)

    def _by_end(self, side: int, rates: Array) -> Array:
        return np.bincount(self.process.ends[:, side], rates, self.process.size + 1)[:-1]

    def _slope(self, t: float, state: Array) -> Array:
        rates = self._rates(t, state)
        return self._by_end(1, rates) - self._by_end(0, rates)

    def crowded(self, start: float, end: float) -> RoughRun:
        """As if each compartment held everyone throughout: quick to find, and too much work unless numbers grow."""
        everyone, times = self.first.sum() + 1, np.linspace(start, end, _LOOKS)
        events = np.array([np.abs(self._unchecked(t, np.full(self.process.size, everyone))).sum() for t in times])
        return RoughRun(times=times, events=events, fastest=events / everyone)

    def rough_run(self, start: float, end: float) -> RoughRun:
        """It may end early, in a stiff or a long run."""
        pulses = Pulses(self.model)
        # A stack, with the next on top.
        instants = pulses.during(start, end)[::-1]

        def to_next_pulse(t: float, state: Array) -> RK23:
            stop, longest = instants[-1].time if instants else end, self.model.period / _ROUGH_STEPS_IN_A_PERIOD
            return RK23(self._slope, t, state, stop, max_step=longest, rtol=_ROUGH_RTOL, atol=_ROUGH_ATOL)

        rows = []
        with np.errstate(all="ignore"):
            solver = to_next_pulse(start, self.first)
            for _ in range(int(np.clip(_ROUGH_NODES / 4 / len(ex.walk(self.process.rates)), *_ROUGH_STEPS))):
                now, state = self._rates(solver.t, solver.y), solver.y
                rows.append((solver.t, now.sum(), (self._by_end(0, now) / np.maximum(state, 1.0)).max()))
                if state.max() > 2**53:
                    break
                if solver.status == "running":
                    solver.step()
                elif solver.status == "finished" and instants:
                    instant = instants.pop()
                    with contextlib.suppress(InputError):
                        state = self.scales * pulses.apply(instant, state.clip(0) / self.scales)[0]
                    solver = to_next_pulse(solver.t, state)
                else:
                    break
        return RoughRun(*np.transpose(rows))


class Work(NamedTuple):
    """One particle takes about so many `seconds`, for `what`. `advice` names the options that would make that less."""

    seconds: float
    what: str
    advice: list[str]


def of_steps(process: Process, steps: float, options: Options) -> Work:
    seconds = steps * len(process.ends) * _SECONDS_PER_DRAW
    return Work(seconds, f"{steps:.1g} steps", [f"longer steps with {options.step}"])


def refuse_hours(work: Work, particles: int, passes: int, threads: int, options: Options) -> None:
    total = math.ceil(particles / threads) * passes * work.seconds
    if total <= MOST_SECONDS:
        return
    advice = list(work.advice)
    if (in_turn := math.floor(MOST_SECONDS / (passes * work.seconds))) >= 1:
        advice.append(option_name(options.particles, in_turn * threads))
    advice.append(f"an earlier {option_name('end')}" if options.can_leap else "a shorter stretch of the data")
    choices = advice[0] if len(advice) == 1 else f"{', '.join(advice[:-1])} or {advice[-1]}"
    raise InputError(
        f"this would take about {total / 3600:.2g} hours, over the limit of {MOST_SECONDS / 3600:.2g}: "
        f"one run is the work of about {work.what}. Try {choices}"
    )
