"""An interval from the noisy points of a profile: the Monte Carlo adjusted profile of Ionides et al. (2017).

The points are smoothed by local quadratics, and the interval is where the smooth curve is within a cutoff of its top.
The usual cutoff of 1.92 is raised by 3.84 a s², where -a is the coefficient of the square and s the Monte Carlo error
of the top's place. That is half the Monte Carlo variance of the fall from the top to an end, and it is computed so
here, since that form also holds for a skew profile and for a top at a bound.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from epicycle.arrays import Array
from epicycle.inference.estimates import Z95, Ends

CUTOFF = Z95**2 / 2
FEWEST_POINTS = 5
_SPANS = (3.0, 1.2, 0.9, 0.7, 0.5, 0.3)
"""The shares of the points that a local quadratic may take in. Above 1, it takes all with ever more even weights."""
_PENALTY = 6.0
"""On each degree of freedom of the curve. Mallows has 2, but the points are noisier than their filters. Empirical."""
_GRID = 301
_RIDGE = 1e-10


@dataclass(frozen=True, eq=False)
class Smoothed:
    """The `curve` over a `grid` is highest at `top`. An end is None where it does not fall below its `levels`."""

    grid: Array
    curve: Array
    top: float
    ends: Ends
    levels: tuple[float, float]

    @property
    def height(self) -> float:
        return float(self.curve.max())


def _smoother(places: Array, at: Array, span: float) -> Array:
    """The matrix that takes the heights at `places` to the curve `at` other places: loess, with tricube weights."""
    apart = places - at[:, None]
    neighbours = min(max(round(span * len(places)), FEWEST_POINTS), len(places))
    # For even points this is the distance of the last neighbour, which would itself give the curve kinks.
    reach = np.sqrt(3 * np.sort(apart**2, axis=1)[:, :neighbours].mean(axis=1, keepdims=True)) * max(span, 1)
    scaled = apart / np.maximum(reach, np.ptp(places) / _GRID)
    weights = (1 - np.abs(scaled).clip(max=1) ** 3) ** 3
    powers = scaled[..., None] ** np.arange(3)
    weighted = (powers * weights[..., None]).transpose(0, 2, 1)
    return np.linalg.solve(weighted @ powers + _RIDGE * np.diag([0, 1, 1]), weighted)[:, 0]


def _span_and_noise(places: Array, heights: Array, variance: float) -> tuple[float, float]:
    """The span of least expected error (Mallows's Cp), and the variance of a point about the curve.

    The `variance` of the filters is the least that this can be. An imperfect search at each point adds to it.
    """
    choices = []
    for span in _SPANS:
        smoother = _smoother(places, places, span)
        leftover = np.eye(len(places)) - smoother
        squares = float(np.sum((leftover @ heights) ** 2))
        noise = max(variance, squares / max(float(np.sum(leftover**2)), 1.0))
        choices.append((squares + _PENALTY * variance * np.trace(smoother), span, noise))
    return min(choices)[1:]


def _outermost(grid: Array, curve: Array, level: float) -> float | None:
    """Where the curve falls below `level` for good, along a grid that leads outwards from the top."""
    last = int(np.flatnonzero(curve >= level)[-1])
    if last == len(grid) - 1:
        return None
    share = (curve[last] - level) / (curve[last] - curve[last + 1])
    return float(grid[last] + share * (grid[last + 1] - grid[last]))


def smoothed(places: Array, heights: Array, variance: float) -> Smoothed:
    """From `FEWEST_POINTS` or more log-likelihoods, `heights`, each of which has the Monte Carlo `variance`."""
    span, noise = _span_and_noise(places, heights, variance)
    grid = np.linspace(places.min(), places.max(), _GRID)
    smoother = _smoother(places, grid, span)
    curve = smoother @ heights
    top = int(curve.argmax())
    ends, levels = [], []
    for outwards in (np.arange(top, -1, -1), np.arange(top, _GRID)):
        usual_end = outwards[curve[outwards] >= curve[top] - CUTOFF][-1]
        variance_of_fall = noise * np.sum((smoother[top] - smoother[usual_end]) ** 2)
        levels.append(float(curve[top] - CUTOFF - variance_of_fall / 2))
        ends.append(_outermost(grid[outwards], curve[outwards], levels[-1]))
    return Smoothed(grid, curve, float(grid[top]), (ends[0], ends[1]), (levels[0], levels[1]))
