"""The points from which a deterministic fit climbs."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable

import numpy as np

from epicycle.arrays import Array
from epicycle.inference.comparisons import log_likelihood
from epicycle.inference.search import Objective

_CLOUD, _APART = 1.5, 0.3
"""Starts lie within `_CLOUD` of the given one, and at least `_APART` from each other. Empirical."""
_TRIALS_FOR_AN_OUTBREAK, _TRIALS_FOR_A_CYCLE = 16, 2
"""Points of the cloud for each start, with one unknown. A cycle gets fewer, as each costs many runs. Empirical."""
_SHAPING = 30
"""The evaluations in which the given start is brought into the shape of the data. Empirical."""


def _cloud(objective: Objective, starts: int, seed: int) -> Array:
    """Points spread evenly round the given start, within the bounds."""
    from scipy.stats import qmc

    centre = objective.unknowns.start
    lows, highs = objective.unknowns.bounds
    trials = _TRIALS_FOR_A_CYCLE if objective.predict.start is None else _TRIALS_FOR_AN_OUTBREAK
    # Sobol's points are even only in powers of 2.
    power = math.ceil(math.log2(starts * trials * math.sqrt(len(centre))))
    # SciPy 1.15 renamed the argument.
    keyword = "rng" if "rng" in inspect.signature(qmc.Sobol).parameters else "seed"
    in_unit_cube = qmc.Sobol(len(centre), **{keyword: np.random.default_rng(seed)}).random_base2(power)
    return qmc.scale(in_unit_cube, np.maximum(centre - _CLOUD, lows), np.minimum(centre + _CLOUD, highs))


def _promising(broad: Objective, starts: int, seed: int, tell: Callable[[], None]) -> list[Array]:
    """The best of the cloud that lie apart, one fewer than the `starts`."""
    cloud = _cloud(broad, starts, seed)
    heights = []
    for z in cloud:
        scatters = broad.scatters(z)
        heights.append(-math.inf if scatters is None else log_likelihood(scatters))
        tell()
    chosen: list[Array] = []
    for index in np.argsort(heights)[::-1]:
        apart = all(np.abs(cloud[index] - z).max() > _APART for z in chosen)
        if heights[index] > -math.inf and apart:
            chosen.append(cloud[index])
        if len(chosen) == starts - 1:
            break
    return chosen


def starting_points(objective: Objective, starts: int, seed: int, tell: Callable[[], None]) -> list[Array]:
    """The given start, and the most promising of a cloud round it. Each trial calls `tell`."""
    given, broad = objective.unknowns.start, Objective(objective.unknowns, objective.comparison, broad=True)
    points = [given, *(_promising(broad, starts, seed, tell) if starts > 1 else [])]
    # From far off, a law that is narrow or has a cliff leads a climb astray, and one whose spread can grow explains
    # everything by that. The short form needs no such help, as it begins with the spread that suits its start.
    if objective.comparison.spread_moves:
        objective.predict.cycles.on_cycle = None
        if shaped := broad.climb(given, effort=_SHAPING):
            points.append(shaped.z)
    return points
