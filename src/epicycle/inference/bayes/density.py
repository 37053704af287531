"""The posterior's density on the unbounded scales, as the scouts and the chains meet it."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from epicycle.arrays import Array
from epicycle.errors import EpicycleError, collected_warnings
from epicycle.inference.bayes.scales import Scales
from epicycle.inference.spreading import Watch

LogLikelihood = Callable[[Mapping[str, float], int], float]
"""Of the estimates' values and a seed. Its exponential is the likelihood, or an unbiased estimate of it."""

_SEEDS = 2**63


class Likelihood(Protocol):
    """What is sent to a thread or to a cluster's worker. Each task opens it anew, so that none depends on another."""

    def opened(self, watch: Watch) -> LogLikelihood: ...


@dataclass(frozen=True)
class Target:
    scales: Scales
    likelihood: Likelihood


@dataclass(frozen=True)
class Refusals:
    """Of the points that were `tried`, the model could not be run at `count`. `first` is the first one's error."""

    tried: int = 0
    count: int = 0
    first: EpicycleError | None = None

    def __add__(self, other: Refusals) -> Refusals:
        return Refusals(self.tried + other.tried, self.count + other.count, self.first or other.first)


class Best(NamedTuple):
    point: Array
    height: float


class Density:
    """One task's view of a `target`. A point at which the model cannot be run has no mass.

    `best` is the highest point that it has met, if any has mass.
    """

    def __init__(self, target: Target, random: np.random.Generator, watch: Watch) -> None:
        self.scales = target.scales
        self.refusals = Refusals()
        self.best: Best | None = None
        self._log_likelihood = target.likelihood.opened(watch)
        self._random = random
        self._watch = watch

    def _at(self, values: Array) -> float:
        self._watch.check()
        self._watch.advance()
        self.refusals += Refusals(tried=1)
        try:
            found = self._log_likelihood(self.scales.named(values), int(self._random.integers(_SEEDS)))
        except EpicycleError as error:
            self.refusals += Refusals(count=1, first=error)
            return -np.inf
        return found if found < np.inf else -np.inf

    def __call__(self, points: Array) -> Array:
        """The log density at each of the `points`, up to a constant."""
        # Wild points overflow, and draw warnings that say nothing of the fitted model.
        with np.errstate(all="ignore"), collected_warnings():
            heights, values = self.scales.log_prior(points), self.scales.values(points)
            for k in np.flatnonzero(heights > -np.inf):
                heights[k] += self._at(values[k])
                if heights[k] > (-np.inf if self.best is None else self.best.height):
                    self.best = Best(points[k].copy(), float(heights[k]))
        return heights

    def at(self, point: Array) -> float:
        return float(self(point[None])[0])
