"""Logarithms of probabilities, in forms that keep their digits where the plain ones cancel or underflow."""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from epicycle.arrays import Array

LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2
_STIRLING_FROM = 1e3
"""From here, two terms of Stirling's series are exact to rounding. Below, a difference of log gammas is to 1e-12."""
WIDE_SD = 1e5
"""From here, the normal's log density is straight across one count to 1e-10, and a difference loses about as much."""


def log_rising_over_power(a: Array, n: Array) -> Array:
    """log(a (a + 1) ... (a + n - 1) / aⁿ). It tends to 0 as `a` grows, while its log gammas cancel to noise."""

    def by_gammas() -> Array:
        return special.gammaln(a + n) - special.gammaln(a) - n * np.log(a)

    if np.max(a, initial=0) < _STIRLING_FROM:
        return by_gammas()
    large = np.maximum(a, _STIRLING_FROM)
    u, v = 1 / (large + n), 1 / large
    by_stirling = (large + n - 0.5) * np.log1p(n * v) - n + (u - v) / 12 - (u * u * u - v * v * v) / 360
    return by_stirling if np.min(a) >= _STIRLING_FROM else np.where(a < _STIRLING_FROM, by_gammas(), by_stirling)


def log_binomial(count: Array, trials: Array, p: Array) -> Array:
    failures = np.maximum(trials - count, 0)
    density = log_rising_over_power(failures + 1, count) - special.gammaln(count + 1)
    density = density + special.xlogy(count, (failures + 1) * p) + special.xlog1py(failures, -p)
    return np.where(count > trials, -np.inf, density)


def log_between(low: Array, high: Array, sd: Array) -> Array:
    """The log of a standard normal's probability from `low` to `high`, which are 1/sd apart unless `low` is -inf."""
    upper = special.log_ndtr(high)
    by_difference = np.where(upper > -np.inf, upper + np.log(-np.expm1(special.log_ndtr(low) - upper)), -np.inf)
    by_slope = -(high**2) / 2 - LOG_ROOT_TWO_PI + np.log(special.exprel((low + high) / (2 * sd)) / sd)
    return np.where((sd > WIDE_SD) & (low > -np.inf), by_slope, by_difference)
