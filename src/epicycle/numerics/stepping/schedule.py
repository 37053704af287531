"""When a run reports, and where it must stop on the way.

A rate may jump or have a kink, as at the start of a school term. A step across such a time would
lose its order of accuracy, so every integrator ends a step there and starts afresh. Deterministic
runs, stochastic runs and the backward equation of `risk` all take those stops from a `Schedule`.
The state itself jumps at a pulse, so a run stops there too.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise, zip_longest

import numpy as np

from epicycle.arrays import Array
from epicycle.expressions.at_instants import SAME_INSTANT
from epicycle.numerics import mesh


@dataclass(frozen=True, eq=False)
class Instant:
    """`acting` says how often each pulse acts at this `time`: 0 or 1, or more if two of its times meet."""

    time: float
    acting: Array


@dataclass(frozen=True, eq=False)
class Lap:
    """A stretch of a run between two `ends`, as a rule one period.

    The rates are smooth between `breaks`, and `resolving` is a mesh that shows their shape. Both
    count from the time `shift`, so that the laps of a periodic model can share them.
    """

    ends: Array
    breaks: Array
    resolving: Array
    shift: float = 0.0

    @property
    def stops(self) -> Array:
        return mesh.merge(self.ends, self.breaks + self.shift)

    @property
    def seasons(self) -> Array:
        return self.resolving + self.shift


@dataclass(frozen=True, eq=False)
class Leg:
    """A part of a run with no pulse inside, which ends in the pulses of `instant`, or else with the run.

    The steps between the times of its `schedule` lie in the `steps` of the whole run, one in each.
    """

    schedule: Schedule
    steps: slice
    instant: Instant | None


@dataclass(frozen=True, eq=False)
class Schedule:
    """A run from the first of the rising `times` to the last, in `laps`.

    Pulses act at `instants`, in order, which lie after the first time and not after the last.
    """

    times: Array
    laps: tuple[Lap, ...]
    instants: tuple[Instant, ...] = ()

    @classmethod
    def backwards(cls, start: float, end: float, period: float, breaks: Array) -> Schedule:
        """From `end` back to `start`, in the time s = -t, for rates that have the same `breaks` in every period."""
        shifts = period * np.arange(math.floor(start / period), end / period + 1)
        mirrored = -(shifts[:, None] + breaks).ravel()
        ends = np.array([-end, -start])
        return cls(times=ends, laps=(Lap(ends=ends, breaks=mirrored, resolving=mirrored),))

    @cached_property
    def pulse_times(self) -> Array:
        """Where the run stops for each of the instants. These very floats are among its `stops`, `edges` and `cells`.

        One that only rounding parts from one of the `times` is moved onto it, so that its row shows the state after.
        """
        exact = np.array([instant.time for instant in self.instants])
        after = np.searchsorted(self.times, exact).clip(1, len(self.times) - 1)
        left, right = self.times[after - 1], self.times[after]
        nearest = np.where(exact - left < right - exact, left, right)
        # Half the least gap between instants, so that no two are moved onto one time.
        return np.where(np.abs(nearest - exact) <= SAME_INSTANT / 2 * mesh.reach(self.times), nearest, exact)

    @cached_property
    def stops(self) -> Array:
        """The two ends of the run, and every time between them that no step may cross."""
        breaks = np.concatenate([lap.breaks + lap.shift for lap in self.laps])
        return mesh.merge(np.union1d(self.times[[0, -1]], self.pulse_times), breaks)

    @cached_property
    def edges(self) -> Array:
        """The stops and the times together, for an integrator that can report only where a step ends."""
        return mesh.merge(np.union1d(self.times, self.pulse_times), self.stops)

    @cached_property
    def legs(self) -> list[Leg]:
        """The run cut at its pulses."""
        times, legs = self.times, []
        lap_starts = np.array([lap.ends[0] for lap in self.laps])
        for (start, end), instant in zip_longest(pairwise(np.union1d(times[[0, -1]], self.pulse_times)), self.instants):
            first, last = np.searchsorted(times, start, side="right"), np.searchsorted(times, end)
            cuts = mesh.merge(np.array([start, end]), lap_starts)
            owners = np.searchsorted(lap_starts, (cuts[:-1] + cuts[1:]) / 2) - 1
            laps = tuple(replace(self.laps[owner], ends=cuts[k : k + 2]) for k, owner in enumerate(owners.tolist()))
            schedule = Schedule(times=np.concatenate([[start], times[first:last], [end]]), laps=laps)
            legs.append(Leg(schedule=schedule, steps=slice(first - 1, last), instant=instant))
        return legs

    def cells(self, widest: float) -> Array:
        """The times and the pulses' times, with enough edges between them that no rate changes much in a cell."""
        seasons = np.concatenate([lap.seasons for lap in self.laps])
        return mesh.limit_width(mesh.merge(np.union1d(self.times, self.pulse_times), seasons), widest)
