"""How counts scatter round their means. Each likelihood is also a sum of squared deviance residuals."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import special
from scipy.optimize import minimize_scalar

from epicycle.arrays import Array

ERRORS = ("poisson", "negative-binomial", "normal")
_LOG_SIZES = math.log(1e-3), math.log(1e7)
"""The range of the negative binomial's size. At the top it is as good as Poisson."""


@dataclass(frozen=True, eq=False)
class Likelihood:
    """The `spread` is the size k of the negative binomial (variance m + m²/k), or the normal's deviation."""

    kind: str
    counts: Array

    def residuals(self, means: Array, spread: float) -> Array:
        y, m = self.counts, np.maximum(means, 1e-280)
        if self.kind == "normal":
            return (y - m) / spread
        excess = y - m if self.kind == "poisson" else (y + spread) * (np.log1p(y / spread) - np.log1p(m / spread))
        return np.sign(y - m) * np.sqrt(2 * np.maximum(special.rel_entr(y, m) - excess, 0.0))

    def log(self, means: Array, spread: float) -> float:
        """The log-likelihood: that of a perfect fit, less half the deviance."""
        y = self.counts
        if self.kind == "normal":
            perfect = np.full(len(y), -math.log(2 * math.pi * spread**2) / 2)
        elif self.kind == "poisson":
            perfect = special.xlogy(y, y) - y - special.gammaln(y + 1)
        else:
            choices = -special.betaln(y + 1, spread) - np.log(y + spread)
            perfect = choices - spread * np.log1p(y / spread) + special.xlogy(y, y / (y + spread))
        return float(perfect.sum() - np.sum(self.residuals(means, spread) ** 2) / 2)

    def best_spread(self, means: Array) -> float:
        if self.kind == "normal":
            return float(np.sqrt(np.mean((self.counts - means) ** 2))) + 1e-9 * float(self.counts.max())
        if self.kind == "poisson":
            return math.inf
        found = minimize_scalar(
            lambda u: -self.log(means, math.exp(u)), bounds=_LOG_SIZES, method="bounded", options={"xatol": 1e-3}
        )
        return math.exp(found.x)
