"""How the chances of `risk` pass a pulse, in either form of a model.

At an instant a case stays, moves or is removed, and has a Poisson number of offspring by the pulses of new infections.
Both go by the state just before, so they are independent. A case that is brought in at that very time comes after.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import TypeVar

import numpy as np

from epicycle.arrays import Array
from epicycle.expressions.at_instants import SAME_INSTANT

Chances = TypeVar("Chances")
"""Those of all compartments at one time, as a solver holds them."""


def chance_before(own: Array, by_offspring: Array) -> Array:
    """That of a case just before an instant.

    `own` is the chance that it is still a case afterwards, and starts a line that survives. `by_offspring` is the mean
    number of its offspring at the instant that do.
    """
    return own - (1 - own) * np.expm1(-by_offspring)


def back_through_pulses(
    point: Chances,
    end: float,
    start: float,
    times: Array,
    period: float,
    jumps: Mapping[float, Callable[[Chances], Chances]],
    between: Callable[[Chances, float, float, Array], tuple[Array, Chances]],
) -> tuple[Array, Chances]:
    """The chances at the rising `times`, and the point at `start`, from the `point` at `end`.

    `jumps` lead from just after an instant to just before it, by their rising times in (0, period]. Those in
    (start, end] are passed. `between` does as this function does, where there are none.
    """
    near = SAME_INSTANT * max(abs(start), abs(end), period)
    turns = range(math.floor(start / period) - 1, math.ceil(end / period) + 1) if jumps else ()
    instants = [(turn * period + time, jump) for turn in turns for time, jump in jumps.items()]
    parts = []
    right = end
    for time, jump in reversed(instants):
        if start + near < time <= end + near:
            left = end if time > end - near else time
            earlier = int(np.searchsorted(times, left - near))
            chances, point = between(point, right, left, times[earlier:].clip(left, right))
            parts.append(chances)
            point, right, times = jump(point), left, times[:earlier]
    chances, point = between(point, right, start, times)
    return np.concatenate([chances, *parts[::-1]]), point
