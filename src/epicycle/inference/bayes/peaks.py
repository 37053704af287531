"""A sketch of the posterior as a mixture of peaks, from which the chains draw some of their proposals.

Where the sketch is good, such a leap gives a new, independent draw, and carries a chain from one peak to another in
the right proportion. Where it is poor the leaps are refused, which costs time and leaves the draws right.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import softmax

from epicycle.arrays import Array

_FREEDOM = 5
"""Each peak is Student's t with these degrees of freedom. A chain would stick in a tail that the sketch lacks."""
_NEGLIGIBLE = 12.0
"""A peak with this much less log mass than the greatest is left out: it has 6e-6 as much, by a rough estimate."""
_SAME = 2.0
"""Peaks that are within this many standard deviations of each other, for each dimension's root, are one."""
_EVEN_SHARE = 0.2
"""This share of the leaps goes to all peaks alike, in case a peak's mass was misjudged."""
_STRIDE = 2.38
"""The best step of a random walk on a normal law, in standard deviations over the root of the dimension."""
_SHORTEST_STRIDE = 0.25
"""Strides vary from the best down to this share of it, in case the sketch is too wide, as on a curved ridge."""
_ROUNDING = 1e-12
"""This share is added to each variance, as rounding may flatten the thinnest of ridges."""
_MEMORY = 10
"""In a refit, a peak's old shape counts as this many draws for each dimension. Empirical."""
_MOST_PIECES, _MOST_FITTED, _FITTING_STEPS = 8, 2000, 10
_WORTH_A_SPLIT = 0.05
"""The gain in the mean log density of the draws for which a peak is split. Empirical."""


@dataclass(frozen=True, eq=False)
class Peak:
    centre: Array
    covariance: Array
    log_mass: float = 0.0

    @cached_property
    def root(self) -> Array:
        return np.linalg.cholesky(self.covariance + _ROUNDING * np.diag(np.diag(self.covariance)))

    @cached_property
    def _whitening(self) -> Array:
        return np.linalg.inv(self.root)

    @cached_property
    def log_volume(self) -> float:
        return float(np.log(np.diag(self.root)).sum())

    def distance(self, points: Array) -> Array:
        """From the centre, in standard deviations (Mahalanobis's)."""
        return np.linalg.norm((points - self.centre) @ self._whitening.T, axis=-1)

    def log_density(self, points: Array) -> Array:
        """Up to a constant that all peaks share."""
        power = (_FREEDOM + len(self.centre)) / 2
        return -power * np.log1p(self.distance(points) ** 2 / _FREEDOM) - self.log_volume

    def steps(self, count: int, random: np.random.Generator) -> Array:
        """Normal steps with the peak's shape."""
        return random.standard_normal((count, len(self.centre))) @ self.root.T

    def draw(self, count: int, random: np.random.Generator) -> Array:
        return self.centre + self.steps(count, random) / np.sqrt(random.chisquare(_FREEDOM, (count, 1)) / _FREEDOM)

    def refitted(self, points: Array, weights: Array) -> Peak:
        """To weighted `points`. Where they are few, it keeps much of its present shape."""
        memory = _MEMORY * len(self.centre)
        total = weights.sum() + memory
        centre = (weights @ points + memory * self.centre) / total
        apart = points - centre
        covariance = ((weights * apart.T) @ apart + memory * self.covariance) / total
        return Peak(centre, covariance, math.log1p(weights.sum()))

    def halves(self) -> list[Peak]:
        """Two peaks along its longest axis, which together have its mean and covariance."""
        variances, axes = np.linalg.eigh(self.covariance)
        # The mean of half a normal law.
        shift = math.sqrt(2 / math.pi * variances[-1]) * axes[:, -1]
        covariance = self.covariance - np.outer(shift, shift)
        return [Peak(self.centre + side * shift, covariance, self.log_mass - math.log(2)) for side in (-1, 1)]


@dataclass(frozen=True, eq=False)
class Sketch:
    peaks: Sequence[Peak]

    @classmethod
    def of(cls, found: Sequence[Peak]) -> Sketch:
        """Of the peaks that the scouts `found`, those that matter, each once, and the greatest first."""
        ranked = sorted(found, key=lambda peak: -peak.log_mass)
        near = _SAME * math.sqrt(len(ranked[0].centre))
        kept: list[Peak] = []
        for peak in ranked:
            is_new = all(other.distance(peak.centre) > near for other in kept)
            if is_new and peak.log_mass >= ranked[0].log_mass - _NEGLIGIBLE:
                kept.append(peak)
        return cls(kept)

    @cached_property
    def masses(self) -> Array:
        return softmax([peak.log_mass for peak in self.peaks])

    @cached_property
    def _shares(self) -> Array:
        return (1 - _EVEN_SHARE) * self.masses + _EVEN_SHARE / len(self.peaks)

    def _by_peak(self, points: Array) -> Array:
        return np.stack([peak.log_density(points) for peak in self.peaks], axis=-1) + np.log(self._shares)

    def log_density(self, points: Array) -> Array:
        return np.logaddexp.reduce(self._by_peak(points), axis=-1)

    def _any_peak(self, random: np.random.Generator) -> Peak:
        return self.peaks[random.choice(len(self.peaks), p=self._shares)]

    def leaps(self, points: Array, random: np.random.Generator) -> tuple[Array, Array]:
        """A proposal for each of the `points`, and the logarithm of its Hastings ratio."""
        proposed = np.concatenate([self._any_peak(random).draw(1, random) for _ in points])
        return proposed, self.log_density(points) - self.log_density(proposed)

    def strides(self, points: Array, random: np.random.Generator) -> tuple[Array, Array]:
        """As `leaps`, but by a random walk with the shape of a peak."""
        count, size = points.shape
        lengths = _STRIDE / math.sqrt(size) * _SHORTEST_STRIDE ** random.uniform(size=(count, 1))
        return points + lengths * self._any_peak(random).steps(count, random), np.zeros(count)

    def _fitted(self, points: Array, steps: int = 1) -> Sketch:
        """To `points`, by `steps` of expectation and maximisation."""
        sketch = self
        for _ in range(steps):
            belonging = softmax(sketch._by_peak(points), axis=-1)
            sketch = Sketch([peak.refitted(points, each) for peak, each in zip(sketch.peaks, belonging.T, strict=True)])
        return sketch

    def _splits(self) -> Iterator[Sketch]:
        for k, peak in enumerate(self.peaks):
            yield Sketch([*self.peaks[:k], *peak.halves(), *self.peaks[k + 1 :]])

    def refitted(self, path: Array) -> Sketch:
        """To the chains' `path` (chain, step, walker, estimate). A curved ridge is followed by splitting its peak.

        Neighbouring draws are alike, and would flatter any split. So the later half judges a fit to the earlier.
        """
        halves = [half.reshape(-1, path.shape[-1]) for half in np.array_split(path, 2, axis=1)]
        earlier, later = (half[:: math.ceil(len(half) / _MOST_FITTED)] for half in halves)

        def score(sketch: Sketch) -> float:
            return float(sketch.log_density(later).mean())

        best = self._fitted(earlier, _FITTING_STEPS)
        while len(best.peaks) < _MOST_PIECES:
            split = max((each._fitted(earlier, _FITTING_STEPS) for each in best._splits()), key=score)
            if score(split) < score(best) + _WORTH_A_SPLIT:
                break
            best = split
        # A peak that the chains have reached only lately is still in the sketch that they came with.
        return (best if len(best.peaks) > len(self.peaks) else self)._fitted(np.concatenate([earlier, later]))
