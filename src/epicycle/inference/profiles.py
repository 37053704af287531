"""The ends of a profile-likelihood interval. A profile is the highest likelihood for each value of one quantity."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from epicycle.arrays import Array
from epicycle.inference.comparisons import log_likelihood
from epicycle.inference.estimates import Z95
from epicycle.inference.search import Objective, Optimum, Quantity

# Distances are in standard errors, unless they say otherwise. All are empirical.
_MOST_PROFILE_POINTS, _NEAR_THE_END = 25, 0.02
"""A profile is followed until the root of its deviance is this near 1.96, and the rest is interpolated."""
_PROFILE_EFFORT = 40
"""The evaluations for one point, which starts close to its answer."""
_BETTER = 0.01
"""A gain in log-likelihood that is more than the search's own noise."""
_GRADIENT_STEP, _CONSTANT = 1e-4, 1e-6
"""On the search scale: the step for a quantity's gradient, and a gradient so small that nothing moves the quantity."""
_STIFFNESS = 10
"""The spring is this much stiffer than the likelihood, so that a point falls about 1% short of its target."""
_STUCK = 0.5
"""A point that falls so far short of its target is held back by a bound, or by the end of the model."""
_FARTHEST = 9
"""On the search scale, where it is a factor of 8,000. A profile that has not fallen by then never does."""
_LEAST_ADVANCE = 1e-3
"""Two points that are closer than this say nothing of the profile's direction."""
_MOST_GROWTH = 3.0
"""Each target is at most this many times as far out as the last point."""
_MARGIN, _NARROW = 0.1, 2e-3
"""A target keeps this share of a bracket from its ends. A bracket below this share of its distance holds a jump."""


@dataclass(frozen=True, eq=False)
class _ProfilePoint:
    """At `z` a quantity is `distance` from its estimate, and `root` is the square root of the deviance."""

    distance: float
    root: float
    z: Array


class Improved(Exception):
    """A profile has come upon a higher likelihood than the supposed maximum."""

    def __init__(self, z: Array) -> None:
        self.z = z


def _gradient(quantity: Quantity, z: Array, centre: float, highs: Array) -> Array:
    """At `z`, where the quantity is `centre`. By differences, taken backwards at a bound."""
    steps = np.where(z + _GRADIENT_STEP < highs, _GRADIENT_STEP, -_GRADIENT_STEP)
    return np.array([quantity(z + move) - centre for move in np.diag(steps)]) / steps


def _pulled(
    objective: Objective, best: Optimum, quantity: Quantity, target: float, stiffness: float, guesses: list[Array]
) -> Optimum | None:
    """The maximum when a spring pulls the `quantity` to a `target`, from the best of some `guesses`."""

    def pull(z: Array) -> float:
        return (quantity(z) - target) * stiffness

    def cost(z: Array) -> float:
        scatters = objective.scatters(z)
        if scatters is None:
            return math.inf
        value = pull(z) ** 2 / 2 - log_likelihood(scatters, best.spread)
        return value if math.isfinite(value) else math.inf

    return objective.climb(min(guesses, key=cost), effort=_PROFILE_EFFORT, pull=pull, spread=best.spread)


def _likely_end(inside: _ProfilePoint, outside: _ProfilePoint | None) -> float:
    """The distance at which the root of the deviance would reach 1.96 along a straight line, as it nearly does."""
    if outside is None:
        too_flat = inside.root * _MOST_GROWTH <= Z95
        return inside.distance * (_MOST_GROWTH if too_flat else Z95 / inside.root)
    share = (Z95 - inside.root) / (outside.root - inside.root)
    return inside.distance + (outside.distance - inside.distance) * float(np.clip(share, _MARGIN, 1 - _MARGIN))


def interval_end(objective: Objective, best: Optimum, quantity: Quantity, side: int) -> float | None:
    """The value of `quantity` at which its profile has fallen by 1.92, or None if it never does.

    `side` is -1 for the low end and 1 for the high one. Each point is the maximum under a stiff spring that
    pulls the quantity to a target. Whatever value the quantity then has, the point lies exactly on its profile.
    """
    lows, highs = objective.unknowns.bounds
    estimate = quantity(best.z)
    gradient = _gradient(quantity, best.z, estimate, highs)
    if not np.abs(gradient).max() > _CONSTANT:
        return estimate if np.isfinite(gradient).all() else None

    # The first target and direction are those of a quadratic log-likelihood. The identity keeps them
    # within about 1 on the search scale where the data say nothing.
    response = np.linalg.solve(best.jacobian.T @ best.jacobian + np.eye(len(best.z)), gradient)
    standard_error = math.sqrt(gradient @ response)
    direction = side * response / standard_error**2
    distance = Z95 * standard_error
    stiffness = _STIFFNESS / standard_error
    # An estimate may have slid far along a flat likelihood, so the search also goes well past the start.
    farthest = _FARTHEST + max(0.0, np.nan_to_num(side * (quantity(objective.unknowns.start) - estimate)))

    # The end lies between the last point inside the interval and the last one outside it.
    inside = _ProfilePoint(distance=0.0, root=0.0, z=best.z)
    outside: _ProfilePoint | None = None
    for _ in range(_MOST_PROFILE_POINTS):
        guess = np.clip(inside.z + direction * (distance - inside.distance), lows, highs)
        found = _pulled(objective, best, quantity, estimate + side * distance, stiffness, [guess, inside.z])
        if found is None:
            return None
        if found.log_likelihood > best.log_likelihood + _BETTER:
            raise Improved(found.z)
        point = _ProfilePoint(
            distance=side * (quantity(found.z) - estimate),
            root=math.sqrt(2 * max(best.log_likelihood - found.log_likelihood, 0.0)),
            z=found.z,
        )
        if abs(point.root - Z95) < _NEAR_THE_END:
            return estimate + side * point.distance * Z95 / point.root

        shortfall = distance - point.distance
        if point.root > Z95:
            outside = point
        elif outside is None and (shortfall > _STUCK * standard_error or point.distance > farthest):
            return None
        else:
            if point.distance > inside.distance + _LEAST_ADVANCE * standard_error:
                direction = (point.z - inside.z) / (point.distance - inside.distance)
            inside = point
        if outside is not None and outside.distance - inside.distance < _NARROW * abs(outside.distance):
            break
        # The spring will fall short again, by about as much.
        distance = _likely_end(inside, outside) + min(shortfall, _STUCK * standard_error)
    return None if outside is None else estimate + side * outside.distance
