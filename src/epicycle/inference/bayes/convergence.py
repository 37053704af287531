"""Whether chains have converged, by the rank-normalised R-hat and effective sample sizes of Vehtari and others (2021).

The walkers of an ensemble steer by one another, so they are not independent chains. A whole ensemble is one chain here.
Its effective size is also held to what the series of its walkers' mean shows, which takes in how they move together.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from epicycle.arrays import Array
from epicycle.errors import listing

MOST_RHAT, LEAST_ESS = 1.01, 400
"""As that paper recommends."""
TAILS = 0.025, 0.975
"""The ends of the interval that is reported, which the draws must also fix."""
_FEWEST_STEPS = 8
"""Each half of a chain needs four for its autocorrelation."""


def in_line(values: Array) -> Array:
    """(chain, step, walker) as (chain, draw): each walker's first half in turn, and then each one's second.

    A walker's steps stay together, so that ArviZ sees their autocorrelation. And the halves into which R-hat splits
    a chain stay the earlier and the later, so that it sees a drift.
    """
    halves = np.array_split(values, 2, axis=1)
    return np.concatenate([half.swapaxes(1, 2).reshape(len(values), -1) for half in halves], axis=1)


def effective_size(values: Array) -> float:
    """The independent draws that would fix the mean of `values` (chain, step, walker) as well."""
    from arviz_stats.base import array_stats

    means = values.mean(axis=2)
    if means.shape[1] < _FEWEST_STEPS:
        # In so few steps a walker is taken to have got nowhere.
        return float(values[:, 0].size)
    if not means.var() > 0:
        return float(values.size)
    together = array_stats.ess(means, method="mean") * values.var() / means.var()
    return float(min(together, array_stats.ess(in_line(values), method="mean")))


@dataclass(frozen=True)
class Mixing:
    """`ess` is the effective sample size in the bulk, and `ess_tail` at the ends of the interval. NaN is unknown."""

    rhat: float = math.nan
    ess: float = math.nan
    ess_tail: float = math.nan

    @classmethod
    def of(cls, values: Array) -> Mixing:
        """Of `values` (chain, step, walker), or (chain, draw). The halves of a single chain are compared."""
        from arviz_stats.base import array_stats
        from scipy.stats import norm, rankdata

        values = np.atleast_3d(values)
        if values.shape[1] < 2 or values[0].size < _FEWEST_STEPS or np.ptp(values) == 0:
            return cls()
        if len(values) == 1:
            half = values.shape[1] // 2
            return cls.of(np.stack([values[0, :half], values[0, -half:]]))
        scores = norm.ppf((rankdata(values).reshape(values.shape) - 0.5) / values.size)
        # Chains that never moved have no variance of their own, and an infinite R-hat.
        with np.errstate(all="ignore"):
            return cls(
                rhat=float(array_stats.rhat(in_line(values))),
                ess=effective_size(scores),
                ess_tail=min(effective_size(1.0 * (values <= end)) for end in np.quantile(values, TAILS)),
            )

    @property
    def least_ess(self) -> float:
        return min(self.ess, self.ess_tail)

    @property
    def is_converged(self) -> bool:
        return self.rhat <= MOST_RHAT and self.least_ess >= LEAST_ESS


def why_unconverged(mixing: Mapping[str, Mixing]) -> str:
    """What the named quantities fall short in, or "" if they have all converged."""
    unknown = [name for name, each in mixing.items() if math.isnan(each.rhat)]
    apart = [f"{each.rhat:.3f} for {name}" for name, each in mixing.items() if each.rhat > MOST_RHAT]
    few = [f"{each.least_ess:.0f} for {name}" for name, each in mixing.items() if each.least_ess < LEAST_ESS]
    faults = []
    if unknown:
        faults.append(f"there are too few different draws of {listing(unknown, 4)} to judge by")
    if apart:
        faults.append(f"R-hat should be at most {MOST_RHAT}, and is {listing(apart, 4)}")
    if few:
        faults.append(f"the effective sample size should be at least {LEAST_ESS}, and is {listing(few, 4)}")
    return "; ".join(faults)
