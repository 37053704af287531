"""Weigh particles and draw a new swarm by the weights, in one compiled call.

A filter does this for every row. NumPy would take twenty calls, each slower to make than its work is to do.
"""

from __future__ import annotations

import math
from functools import cache
from typing import Any, NamedTuple

import numba
import numpy as np

from epicycle.arrays import Array
from epicycle.compiled.cache import inlined, kernel


class Resampled(NamedTuple):
    """The `weights`, as shares of the largest, and the `places` that were drawn by them."""

    weights: Array
    places: Array
    log_mean: float
    """Of the weights themselves. If that is -inf, no particle has any, and the rest means nothing."""
    effective: float
    """The number of equal weights that would be as good."""
    is_floored: bool
    """Whether any log was raised to the floor."""


@inlined
def systematic(weights: Array, offset: float, places: Array) -> None:
    """Set the `places` to those of evenly spaced points along the weights, the first at `offset` in [0, 1)."""
    count, total, running = len(weights), 0.0, 0.0
    for particle in range(count):
        total += weights[particle]
        places[particle] = 0
    # A point's place is the number of particles that end before it.
    for particle in range(count):
        running += weights[particle]
        points_below = int(running * (count / total) + offset)
        # Rounding must not leave the last point to a particle with no weight, or to none.
        if points_below < count and running < total:
            places[points_below] = particle + 1
    ended = 0
    for point in range(count):
        places[point] = ended = places[point] if places[point] > ended else ended


def _resample(
    logs: Array, floor: float, kinds: Array, spoiled: Array, offset: float, weights: Array, places: Array
) -> tuple[float, float, bool]:
    largest, is_floored = -math.inf, False
    for particle in range(len(kinds)):
        log_weight = 0.0
        for observation in range(logs.shape[1]):
            log = logs[kinds[particle], observation]
            is_floored |= log < floor
            log_weight += floor if log < floor else log
        weights[particle] = -math.inf if spoiled[particle] or math.isnan(log_weight) else log_weight
        largest = weights[particle] if weights[particle] > largest else largest
    if largest == -math.inf:
        return largest, 0.0, is_floored
    total = squares = 0.0
    for particle in range(len(kinds)):
        weights[particle] = weight = math.exp(weights[particle] - largest)
        total += weight
        squares += weight * weight
    systematic(weights, offset, places)
    return largest + math.log(total / len(kinds)), total * total / squares, is_floored


@cache
def _compiled() -> Any:
    number, places = numba.float64, numba.intp[::1]
    return kernel(_resample, (number[:, ::1], number, places, numba.boolean[::1], number, number[::1], places))


def resampled(logs: Array, floor: float, kinds: Array, spoiled: Array | None, offset: float) -> Resampled:
    """A particle's log weight is the sum of the row of `logs` for its kind, each raised to the `floor`.

    One that is `spoiled`, or whose row has a NaN, gets no weight. The `offset` is that of `systematic`.
    """
    weights, places = np.empty(len(kinds)), np.empty(len(kinds), dtype=np.intp)
    spoiled = np.zeros(len(kinds), dtype=bool) if spoiled is None else spoiled
    return Resampled(weights, places, *_compiled()(logs, floor, kinds, spoiled, offset, weights, places))
