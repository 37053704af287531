"""The particles' own values of the unknowns, and their random walk through one pass of the filter.

A point `z` holds the unknowns on their search scales, on which a change of 1 is a large one.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from epicycle.arrays import Array

_LOOKS = 32
"""How often in a pass the cloud's mean, covariance and ancestry are taken."""
_FEW_FAMILIES = 0.25
"""When two particles share an ancestor with this chance, the ancestry is traced afresh, as little is left to lose."""
_ROUNDING = 1e-6
"""A point that is held at a bound strays past it by less than this."""


@dataclass(frozen=True, eq=False)
class Space:
    """The bounds of the unknowns, and which of them act only on the first state."""

    lows: Array
    highs: Array
    only_at_start: Array

    def __len__(self) -> int:
        return len(self.lows)

    def clip(self, z: Array) -> Array:
        return np.clip(z, self.lows, self.highs)

    def moved(self, points: Array, moves: Array) -> Array:
        """A move out of bounds is not made. Unlike a reflection, that keeps a walk on the plane of a profile."""
        new = points + moves
        outside = (new < self.lows - _ROUNDING) | (new > self.highs + _ROUNDING)
        if outside.any():
            new = np.where(outside.any(axis=1, keepdims=True), points, new)
        return new


def root_of(covariance: Array) -> Array:
    """Rows of standard normal draws, times this, have the `covariance`, which may be singular."""
    variances, axes = np.linalg.eigh(covariance)
    return (axes * np.sqrt(variances.clip(0))).T


def within_plane(covariance: Array, normal: Array) -> Array:
    """The covariance on condition that `normal @ z` stays as it is."""
    response = covariance @ normal
    return covariance - np.outer(response, response) / (normal @ response)


class Cloud:
    """`points` has the axes (particle, unknown). Over the `legs` of a pass, each walks with the covariance `walk`.

    What acts only on the first state moves only there, as later moves would meet no evidence. The other unknowns make
    the part of their move that goes with it there too.
    """

    def __init__(self, space: Space, points: Array, walk: Array, legs: int, random: np.random.Generator) -> None:
        self._space = space
        self._random = random
        self._look_every = math.ceil(legs / _LOOKS)
        first = space.only_at_start
        at_start = walk[:, first] @ np.linalg.pinv(walk[np.ix_(first, first)], hermitian=True) @ walk[first]
        self._root = root_of((walk - at_start) / legs)
        self._root[:, first] = 0.0
        self.points = points
        self._move(root_of(at_start + (walk - at_start) / legs))
        self._ancestors = np.arange(len(points))
        self._earlier_drift = 0.0
        self._means: list[Array] = []
        self._covariances: list[Array] = []

    def _move(self, root: Array) -> None:
        self.points = self._space.moved(self.points, self._random.standard_normal(self.points.shape) @ root)

    def walk_on(self, leg: int) -> None:
        """Before each leg. The first has had its move, before the first state was made."""
        if leg == 0:
            return
        if leg % self._look_every == 0:
            self.look()
        self._move(self._root)

    def resample(self, places: Array) -> None:
        self.points = self.points.take(places, axis=0)
        self._ancestors = self._ancestors.take(places)

    def _kinship(self) -> float:
        """The chance that two particles have the same ancestor."""
        count, families = len(self.points), np.bincount(self._ancestors)
        return min(float(families @ (families - 1)) / (count * (count - 1)), 1 - 1 / count)

    def look(self) -> None:
        mean = self.points.mean(axis=0)
        apart = self.points - mean
        self._means.append(mean)
        self._covariances.append(apart.T @ apart / len(apart))
        if self._kinship() > _FEW_FAMILIES:
            self._earlier_drift = self.drift
            self._ancestors = np.arange(len(self.points))

    @property
    def mean(self) -> Array:
        """Over the pass. The last cloud alone would favour the last rows, and be noisier."""
        return np.mean(self._means, axis=0)

    @property
    def covariance(self) -> Array:
        return np.mean(self._covariances, axis=0)

    @property
    def drift(self) -> float:
        """Resampling alone has shrunk the cloud's variance by exp(-drift).

        It is also about the variance of the filter's log-likelihood (Lee and Whiteley 2018).
        """
        return self._earlier_drift - math.log1p(-self._kinship())
