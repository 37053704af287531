"""What a delay of each instant of pulses does to a large model's reproduction number, from the adjoint.

For the length of the delay, the cases and the hosts follow their equations as they were before the pulses, and not as
they are after. So the slope is the fall of H = wᵀ (F/λ - V) v + μ·f across the instant, in the terms of
`array_adjoint` and `state_adjoint`. Where that is not the whole story the slope is NaN, and differences take over.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from epicycle.arrays import Array
from epicycle.expressions import graph as ex
from epicycle.expressions.at_instants import JUST_BEFORE
from epicycle.expressions.vector_program import VectorProgram
from epicycle.linear.arrays.operators import Operators
from epicycle.linear.arrays.plan import SCALE
from epicycle.linear.arrays.state import Demography

_KINK = 1e-8
"""A delay and an advance that differ by more than this, for a whole period, show a rate that jumps at the instant."""


class Sides(NamedTuple):
    """A vector just before an instant, and just after."""

    before: Array
    after: Array

    def over(self, divisor: float) -> Sides:
        return Sides(self.before / divisor, self.after / divisor)


def by_delays(
    problem: Operators,
    demography: Demography,
    scale: float,
    solutions: Mapping[float, tuple[Sides, Sides]],
    multipliers: Mapping[float, tuple[Array, Array]],
) -> Array:
    """The change in the number's logarithm for a period's delay of each instant, in their order.

    `solutions` has v and w for every instant. `multipliers` has μ before and after those at which it jumps.
    """
    model, plan = problem.model, problem.plan
    if any(each.depends & ex.ON_TIME for each in (*plan.pulses.resting, *plan.pulses.effects)):
        return np.full(len(solutions), np.nan)
    program = VectorProgram([plan.slopes(problem.counted, SCALE), demography.net], [plan.cases, SCALE])

    still = (np.zeros(1), np.zeros(1))

    def fall(instant: float, rates_at: float) -> float:
        states = (state(np.array(instant)) for state in (problem.timetable.before(problem.state.at), problem.state.at))
        heights = []
        for state, v, w, mu in zip(states, *solutions[instant], multipliers.get(instant, still), strict=True):
            of_cases, of_hosts = program.run(model.inputs, rates_at, state, given=[v, scale])
            heights.append(np.sum(w * of_cases) + np.sum(np.where(mu, mu * of_hosts, 0.0)))
        return model.period * (heights[0] - heights[1])

    slopes = []
    for instant in solutions:
        later, earlier = (fall(instant, instant + side * JUST_BEFORE * model.period) for side in (1, -1))
        slopes.append(later if abs(later - earlier) < _KINK else math.nan)
    return np.array(slopes)
