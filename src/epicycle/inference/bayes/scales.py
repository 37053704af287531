"""The unbounded scales on which the chains move, and the priors' density on them.

A quantity between two edges moves as the logit of its place between them, and one with a single edge as the logarithm
of its distance from it. A density on such a scale is the quantity's own times the Jacobian, |d value / dz|.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import expit, log_expit

from epicycle.arrays import Array


@dataclass(frozen=True)
class Scale:
    """`law` is the prior, a frozen SciPy distribution that `text` describes. It is cut off at `low` and `high`."""

    name: str
    text: str
    law: Any
    low: float
    high: float

    @property
    def _edges(self) -> tuple[bool, bool]:
        return self.low > -math.inf, self.high < math.inf

    @cached_property
    def _unit(self) -> float:
        """Without an edge, z counts in these, so that a step of 1 is neither vast nor tiny."""
        return float(self.law.ppf(0.75) - self.law.ppf(0.25))

    def value(self, z: Array) -> Array:
        match self._edges:
            case True, True:
                return self.low + (self.high - self.low) * expit(z)
            case True, False:
                return self.low + np.exp(z)
            case False, True:
                return self.high - np.exp(-z)
        return z * self._unit

    def z(self, value: Array) -> Array:
        """Not finite for a value at an edge or beyond it."""
        with np.errstate(all="ignore"):
            above = np.log(value - self.low) if self.low > -math.inf else 0.0
            below = np.log(self.high - value) if self.high < math.inf else 0.0
            return np.asarray(above - below) if any(self._edges) else value / self._unit

    def log_jacobian(self, z: Array) -> Array:
        match self._edges:
            case True, True:
                return math.log(self.high - self.low) + log_expit(z) + log_expit(-z)
            case True, False:
                return z
            case False, True:
                return -z
        return np.full_like(z, math.log(self._unit))

    def log_prior(self, z: Array) -> Array:
        value = self.value(z)
        # Far out, a value rounds to the edge itself, where a law's density may be infinite.
        is_inside = (self.low < value) & (value < self.high)
        return np.where(is_inside, self.law.logpdf(value) + self.log_jacobian(z), -np.inf)

    @cached_property
    def _shares(self) -> tuple[float, float]:
        return float(self.law.cdf(self.low)), float(self.law.cdf(self.high))

    @property
    def mass(self) -> float:
        """The share of the prior that lies between the edges."""
        return self._shares[1] - self._shares[0]

    def quantile(self, share: Array) -> Array:
        """That of the prior between the edges."""
        return self.law.ppf(self._shares[0] + share * self.mass)


@dataclass(frozen=True)
class Scales:
    """All that is estimated. The last axis of an array of points runs over `each`."""

    each: Sequence[Scale]

    def __len__(self) -> int:
        return len(self.each)

    @property
    def names(self) -> list[str]:
        return [scale.name for scale in self.each]

    def values(self, z: Array) -> Array:
        return np.stack([scale.value(z[..., k]) for k, scale in enumerate(self.each)], axis=-1)

    def z(self, values: Array) -> Array:
        return np.stack([scale.z(values[..., k]) for k, scale in enumerate(self.each)], axis=-1)

    def named(self, values: Array) -> dict[str, float]:
        return dict(zip(self.names, values.tolist(), strict=True))

    def log_prior(self, z: Array) -> Array:
        return np.sum([scale.log_prior(z[..., k]) for k, scale in enumerate(self.each)], axis=0)

    def at_shares(self, shares: Array) -> Array:
        """The points z that have these `shares` of each prior below them."""
        return self.z(np.stack([scale.quantile(shares[..., k]) for k, scale in enumerate(self.each)], axis=-1))
