"""The cycle that a fit compares with the counts: how long it may be, and how it is followed as the values change.

A cycle of several years can meet the counts in as many ways, as a biennial one has its large waves in the odd years
or in the even ones. `prediction` picks among those. Time is counted here in *laps*: years if the model's period is
several of them, and else periods.
"""

from __future__ import annotations

import math

import numpy as np

from epicycle.arrays import Array
from epicycle.dynamics.attractor import MOST_MULTIPLE, Attractor, PeriodMap
from epicycle.dynamics.system import System
from epicycle.errors import NoAnswerError
from epicycle.inference.rows import Rows
from epicycle.model.any_model import AnyModel
from epicycle.model.inner import InnerModel
from epicycle.numerics import mesh

_BATCHES, _BATCHES_IF_LONGER = 4, 5
"""About 50 periods of running come before shooting, and 100 for a longer cycle, which must have time to show."""
_MULTIPLIER_RTOL = 1e-11
"""The solver's tolerance for the stability of a cycle, as in `cycle`."""
_SAME = 1e-9
"""Rates that differ by less than this share are the same, and so are times by this share of the period."""
_PLACES = np.array([0.23, 0.61])
"""Where in each cell the rates of two years are compared. Any unround numbers would do."""
_BETTER_LAG, _NEARLY_BEST = 0.7, 0.75
"""Counts suggest a longer cycle if their mismatch at its length is below the first share of that at one period.
Its multiples match as well, so the shortest is taken that has the second share of the best one's gain. Empirical."""


def laps_in_a_period(model: AnyModel) -> int:
    years = model.calendar.years
    return years if 1 < years <= MOST_MULTIPLE else 1


def suggested_multiple(rows: Rows, period: float) -> int:
    """After how many periods the data seem to repeat. The observation that varies most speaks for all."""
    place = int(np.argmax(np.nanvar(rows.values, axis=0)))
    rows = rows.only(np.isfinite(rows.values[:, place]))
    times, values = (rows.starts + rows.ends) / 2, rows.values[:, place]
    if rows.counted[place]:
        values = values / (rows.ends - rows.starts)
    # Square roots have about the same scatter in a wave and in a trough.
    heights = np.sqrt(values - values.min(initial=0.0))
    mismatches = []
    for multiple in range(1, MOST_MULTIPLE + 1):
        early = times + multiple * period <= times[-1]
        if not early.any() or np.ptp(times[early]) < period / 2:
            break
        mismatches.append(np.mean((np.interp(times[early] + multiple * period, times, heights) - heights[early]) ** 2))
    if len(mismatches) == 1:
        # Two periods cannot show a repeat, but only that they differ much.
        mismatches.append(heights.var() / 2)
    if not mismatches or not min(mismatches) < _BETTER_LAG * mismatches[0]:
        return 1
    gains = mismatches[0] - np.array(mismatches)
    return 1 + int(np.argmax(gains >= _NEARLY_BEST * gains.max()))


def _repeats_after(system: System, lap: float) -> bool:
    """Whether all the rates and pulses do, though the model's period is longer."""
    model, pulses = system.model, system.pulses
    state = (model.initial_state().max() or 1.0) * np.linspace(0.2, 0.4, len(model.compartments))
    edges = system.timing.over_period(system.inputs).edges
    times = mesh.points(edges, _PLACES)[np.diff(edges) > _SAME * model.period].ravel()
    now, later = system.rates(times, state), system.rates(times + lap, state)
    if not (np.abs(now - later) <= _SAME * np.abs(now).max(axis=0)).all():
        return False

    these, those = pulses.in_a_period, pulses.during(lap, lap + model.period, once=False)
    return all(
        abs(that.time - this.time - lap) <= _SAME * model.period
        and np.allclose(pulses.unchecked(this, state), pulses.unchecked(that, state), rtol=_SAME, atol=0)
        for this, that in zip(these, those, strict=True)
    )


class CycleSearch:
    """For a cycle that repeats after `multiple` periods, which are `laps` laps of the length `lap`.

    Of the latest that was found, `stride` is after how many laps its model repeats, and `length` its own true length
    in laps. `on_cycle` is a state on the latest that had cases and its full length, to shoot from next time.
    """

    def __init__(self, model: AnyModel, multiple: int) -> None:
        self.multiple = multiple
        self.in_a_period = laps_in_a_period(model)
        self.laps = multiple * self.in_a_period
        self.lap = model.period / self.in_a_period
        self.stride = self.in_a_period
        self.length = self.laps
        self.on_cycle: Array | None = None
        self._latest: Array | None = None

    @property
    def found_multiple(self) -> int:
        """The periods after which the latest cycle first repeats."""
        return math.lcm(self.length, self.in_a_period) // self.in_a_period

    def _mapping(self, system: System) -> PeriodMap:
        is_yearly = self.in_a_period > 1 and _repeats_after(system, self.lap)
        self.stride = 1 if is_yearly else self.in_a_period
        return PeriodMap(system, compiled=True, period=self.lap if is_yearly else None)

    def state(self, system: System) -> Array:
        """On the cycle at t = 0. Where the model has none of the full length, on a shorter one that fits into it."""
        mapping = self._mapping(system)
        turns = self.laps // self.stride
        with np.errstate(all="ignore"):
            found = self._found(mapping, turns)
        if found is None:
            periods = "one period" if self.multiple == 1 else f"{self.multiple} periods"
            raise NoAnswerError(f"the model has no cycle of {periods} here")
        self.length = (found.multiple or 1) * self.stride
        self._latest = found.state if found.state[system.infected].any() else None
        if self._latest is not None and found.multiple == turns:
            self.on_cycle = found.state
        return found.state

    def _found(self, mapping: PeriodMap, turns: int) -> Attractor | None:
        def shot(state: Array, turns: int) -> Attractor | None:
            found = mapping.shoot(np.log(state), turns, multipliers=False)
            return found and mapping.shortest(found)

        initial = mapping.past_single_pulses(mapping.system.model.initial_state())
        # Shooting from the last cycle also follows one that has lost its stability, which keeps the likelihood
        # smooth. But a shorter cycle is a solution too, and once on that it would never come back. So then a run
        # must say whether there is a longer one.
        if self.on_cycle is not None and initial.any():
            found = shot(mapping.carried_over(self.on_cycle, initial), turns)
            if found is not None and found.multiple == turns:
                return found
        settled = mapping.settle(initial, batches=_BATCHES if turns == 1 else _BATCHES_IF_LONGER)
        return shot(settled.state, turns) or (shot(settled.state, 1) if turns > 1 else None)

    def unstable_multiplier(self, model: InnerModel) -> complex | None:
        """The largest multiplier of the latest cycle, which must be that of `model`, if it is unstable."""
        if self._latest is None:
            return None
        mapping = self._mapping(System(model, _MULTIPLIER_RTOL, keeps_once=False))
        with np.errstate(all="ignore"):
            found = mapping.shoot(np.log(self._latest), self.length // self.stride)
        return None if found is None or found.stable else complex(found.multipliers[0])
