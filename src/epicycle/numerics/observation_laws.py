"""The laws by which an observation scatters round what a model says.

Every method takes arrays that broadcast, and trusts that the law `allows` its arguments. A law with no
spread is a point mass, whose log density is 0 at the point and -inf elsewhere. A particle filter calls `log_density`
for each row of the data, so the rare cases are looked for first, and paid for only where they occur.
"""

from __future__ import annotations

import math
import sys
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from scipy import special

from epicycle.arrays import Array
from epicycle.numerics.log_probabilities import (
    LOG_ROOT_TWO_PI,
    WIDE_SD,
    log_between,
    log_binomial,
    log_rising_over_power,
)

_LARGEST = sys.float_info.max
_LARGEST_WHOLE = 2.0**53
"""Beyond this, a float cannot tell one count from the next."""
_SIZES = 1e-200, 1e30
"""The negative binomial's k is held between these, where it is a point mass at 0 and Poisson's law, to rounding."""
_SMALLEST_DIFFERENCE = 1e-290
"""A smaller difference of normal probabilities is about to underflow, and is taken in logarithms."""
_SMOOTH_SD = 3.0
"""From here, three terms of the Euler-Maclaurin formula give a rounded normal's mean to 1e-8."""
_REACH = 9
"""So many standard deviations hold all of a normal law but 1e-18."""


def every(values: Array) -> bool:
    """As `np.all`, which is slow to start."""
    values = np.asarray(values)
    return bool(values) if values.ndim == 0 else np.count_nonzero(values) == values.size


class Range(NamedTuple):
    """What an argument may be, with both ends allowed. `words` follow "it must be"."""

    low: float
    high: float
    words: str


_FINITE = Range(-_LARGEST, _LARGEST, "a finite number")
_NOT_NEGATIVE = Range(0.0, _LARGEST, "a finite number, 0 or more")


class Law(ABC):
    """`ranges` has one entry for each argument. `support` says in words what `is_possible` allows."""

    ranges: tuple[Range, ...]
    support: str

    def allows(self, place: int, *arguments: Array) -> Array:
        """Where the argument at `place` is as it must be. NaN never is."""
        low, high, _ = self.ranges[place]
        return (arguments[place] >= low) & (arguments[place] <= high)

    @abstractmethod
    def is_possible(self, value: Array) -> Array:
        """Whether data may hold this value."""

    @abstractmethod
    def log_density(self, value: Array, /, *arguments: Array) -> Array:
        """At a possible value. For a count, this is the logarithm of its probability."""

    @abstractmethod
    def mean(self, *arguments: Array) -> Array:
        """The expected value, which need not be the argument called the mean."""

    @abstractmethod
    def cdf(self, value: Array, /, *arguments: Array) -> Array:
        """The probability of `value` or less, for any number."""

    @abstractmethod
    def quantile(self, level: Array, /, *arguments: Array) -> Array:
        """The least value whose `cdf` reaches `level`, which is strictly between 0 and 1."""

    @abstractmethod
    def draw(self, random: np.random.Generator, /, *arguments: Array) -> Array:
        """A float for each entry of the arguments, which all have one shape."""


class _Counts(Law):
    support = "a whole number, 0 or more"

    def is_possible(self, value: Array) -> Array:
        return np.isfinite(value) & (value >= 0) & (value == np.floor(value))

    def _bisected(self, level: Array, variance: Array, *arguments: Array) -> Array:
        """The quantile, from between the bounds that Cantelli's inequality sets on it."""
        mean, odds = self.mean(*arguments), level / (1 - level)
        below = np.maximum(np.floor(mean - np.sqrt(variance / odds)) - 1, -1)
        # Markov's bound is the closer where the variance is vast.
        above = np.ceil(np.minimum(mean + np.sqrt(variance * odds), mean / (1 - level)))
        for _ in range(math.ceil(math.log2(np.max(above - below, initial=1)))):
            middle = np.ceil((below + above) / 2)
            reached = self.cdf(middle, *arguments) >= level
            below, above = np.where(reached, below, middle), np.where(reached, middle, above)
        return above


class Poisson(_Counts):
    """poisson(mean)"""

    ranges = (_NOT_NEGATIVE,)

    def log_density(self, value: Array, /, *arguments: Array) -> Array:
        [mean] = arguments
        return special.xlogy(value, mean) - mean - special.gammaln(value + 1)

    def mean(self, *arguments: Array) -> Array:
        return arguments[0]

    def cdf(self, value: Array, /, *arguments: Array) -> Array:
        return np.where(value < 0, 0.0, special.pdtr(np.floor(np.maximum(value, 0)), *arguments))

    def quantile(self, level: Array, /, *arguments: Array) -> Array:
        return self._bisected(level, arguments[0], *arguments)

    def draw(self, random: np.random.Generator, /, *arguments: Array) -> Array:
        [mean] = arguments
        vast = mean > _LARGEST_WHOLE
        counts = np.asarray(random.poisson(np.where(vast, 0.0, mean)), float)
        return np.where(vast, np.round(random.normal(mean, np.sqrt(mean))), counts) if np.any(vast) else counts


class NegativeBinomial(_Counts):
    """negative_binomial(mean, k), whose variance is mean + mean²/k. An infinite k gives Poisson's law."""

    ranges = (_NOT_NEGATIVE, Range(0.0, math.inf, "above 0"))

    def allows(self, place: int, *arguments: Array) -> Array:
        # A k that is in proportion to the mean is 0 with it.
        mean, k = arguments
        return super().allows(place, mean, k) if place == 0 else (k > 0) | ((k == 0) & (mean == 0))

    def log_density(self, value: Array, /, *arguments: Array) -> Array:
        mean, k = arguments[0], np.clip(arguments[1], *_SIZES)
        of_value = log_rising_over_power(k, value) - special.gammaln(value + 1)
        return of_value + special.xlogy(value, mean) - (value + k) * np.log1p(mean / k)

    def mean(self, *arguments: Array) -> Array:
        return arguments[0]

    def cdf(self, value: Array, /, *arguments: Array) -> Array:
        mean, k = arguments[0], np.clip(arguments[1], *_SIZES)
        count, mean, k = np.broadcast_arrays(np.floor(np.maximum(value, 0)), mean, k)
        # Of k / (k + mean) and its complement, only the smaller keeps its digits.
        chance, small = np.empty(count.shape), k < mean
        chance[small] = special.betainc(k[small], count[small] + 1, (k / (k + mean))[small])
        chance[~small] = special.betaincc(count[~small] + 1, k[~small], (mean / (k + mean))[~small])
        return np.where(value < 0, 0.0, chance)

    def quantile(self, level: Array, /, *arguments: Array) -> Array:
        mean, k = arguments[0], np.clip(arguments[1], *_SIZES)
        return self._bisected(level, mean + mean**2 / k, mean, k)

    def draw(self, random: np.random.Generator, /, *arguments: Array) -> Array:
        mean, k = arguments[0], np.clip(arguments[1], *_SIZES)
        return Poisson().draw(random, mean * (random.standard_gamma(k) / k))


class Binomial(_Counts):
    """binomial(n, p). An n of 7.25, as a deterministic run gives, is 7 three times in four, and otherwise 8.

    That is a law, with the mean n p, and it is continuous in n. The gamma function's binomial does not add up to 1.
    """

    ranges = (Range(0.0, _LARGEST_WHOLE, "from 0 to 9e15"), Range(0.0, 1.0, "from 0 to 1"))

    def log_density(self, value: Array, /, *arguments: Array) -> Array:
        n, p = arguments
        whole = np.floor(n)
        part = n - whole
        fewer = log_binomial(value, whole, p)
        if not np.any(part):
            return fewer
        with np.errstate(divide="ignore"):
            return np.logaddexp(np.log1p(-part) + fewer, np.log(part) + log_binomial(value, whole + 1, p))

    def mean(self, *arguments: Array) -> Array:
        n, p = arguments
        return n * p

    def cdf(self, value: Array, /, *arguments: Array) -> Array:
        n, p = arguments
        count, whole = np.floor(np.maximum(value, 0)), np.floor(n)

        def among(trials: Array) -> Array:
            return np.where(count >= trials, 1.0, special.betaincc(count + 1, np.maximum(trials - count, 1), p))

        chance = among(whole)
        if np.any(n > whole):
            chance = chance + (n - whole) * (among(whole + 1) - chance)
        return np.where(value < 0, 0.0, chance)

    def quantile(self, level: Array, /, *arguments: Array) -> Array:
        n, p = arguments
        part = n - np.floor(n)
        return self._bisected(level, n * p * (1 - p) + p**2 * part * (1 - part), n, p)

    def draw(self, random: np.random.Generator, /, *arguments: Array) -> Array:
        n, p = arguments
        trials = np.floor(n) + (random.random(np.shape(n)) < n - np.floor(n))
        return np.asarray(random.binomial(trials.astype(np.int64), p), float)


class Normal(Law):
    """normal(mean, sd)"""

    ranges = (_FINITE, _NOT_NEGATIVE)
    support = "a finite number"

    def is_possible(self, value: Array) -> Array:
        return np.isfinite(value)

    def log_density(self, value: Array, /, *arguments: Array) -> Array:
        mean, sd = arguments
        with np.errstate(all="ignore"):
            density = -0.5 * ((value - mean) / sd) ** 2 - (np.log(sd) + LOG_ROOT_TWO_PI)
        return density if every(sd) else np.where(sd > 0, density, _log_of(value == mean))

    def mean(self, *arguments: Array) -> Array:
        return arguments[0]

    def cdf(self, value: Array, /, *arguments: Array) -> Array:
        mean, sd = arguments
        with np.errstate(all="ignore"):
            return np.where(sd > 0, special.ndtr(np.divide(value - mean, sd)), value >= mean)

    def quantile(self, level: Array, /, *arguments: Array) -> Array:
        mean, sd = arguments
        return mean + sd * special.ndtri(level)

    def draw(self, random: np.random.Generator, /, *arguments: Array) -> Array:
        return np.asarray(random.normal(*arguments))


class Lognormal(Law):
    """lognormal(median, sd_log). A median of 0 is a point mass at 0."""

    ranges = (_NOT_NEGATIVE, _NOT_NEGATIVE)
    support = "above 0"

    def is_possible(self, value: Array) -> Array:
        return np.isfinite(value) & (value > 0)

    def log_density(self, value: Array, /, *arguments: Array) -> Array:
        median, sd = arguments
        with np.errstate(divide="ignore"):
            return Normal().log_density(np.log(value), np.log(median), sd) - np.where(sd > 0, np.log(value), 0.0)

    def mean(self, *arguments: Array) -> Array:
        median, sd = arguments
        return _scaled(median, sd**2 / 2)

    def cdf(self, value: Array, /, *arguments: Array) -> Array:
        median, sd = arguments
        with np.errstate(all="ignore"):
            chance = Normal().cdf(np.log(np.maximum(value, 0)), np.log(median), sd)
        return np.where(median > 0, chance, value >= 0)

    def quantile(self, level: Array, /, *arguments: Array) -> Array:
        median, sd = arguments
        return _scaled(median, sd * special.ndtri(level))

    def draw(self, random: np.random.Generator, /, *arguments: Array) -> Array:
        median, sd = arguments
        return _scaled(median, np.asarray(random.normal(0.0, sd)))


class RoundedNormal(_Counts):
    """rounded_normal(mean, sd): a count y takes all from y - 0.5 up to y + 0.5, and 0 takes all below 0.5."""

    ranges = (_NOT_NEGATIVE, _NOT_NEGATIVE)

    def log_density(self, value: Array, /, *arguments: Array) -> Array:
        mean, sd = arguments
        with np.errstate(all="ignore"):
            # Each count is mirrored into the lower tail, where small probabilities keep their digits.
            if every(value):
                offset = -np.abs(value - mean)
                low = (offset - 0.5) / sd
            else:
                offset = np.where(value == 0, -mean, -np.abs(value - mean))
                low = np.where(value == 0, -np.inf, (offset - 0.5) / sd)
            high = (offset + 0.5) / sd
            chance = special.ndtr(high) - special.ndtr(low)
            density = np.asarray(np.log(chance))
            easy = (chance > _SMALLEST_DIFFERENCE) & (sd <= WIDE_SD)
            if not every(easy):
                hard = ~easy
                low, high, value, mean, sd = (each[hard] for each in np.broadcast_arrays(low, high, value, mean, sd))
                density[hard] = np.where(sd > 0, log_between(low, high, sd), _log_of(value == _rounded(mean)))
        return density

    def mean(self, *arguments: Array) -> Array:
        """The sum over y = 1, 2, ... of the chance of y or more: term by term, or as an integral where it is smooth."""
        mean, sd = np.broadcast_arrays(*arguments)
        wide = np.maximum(sd, _SMOOTH_SD)
        z = np.minimum(mean / wide, _REACH)
        density = np.exp(-(z**2) / 2 - LOG_ROOT_TWO_PI)
        ends = -1 / (24 * wide) + 7 * (z**2 - 1) / (5760 * wide**3) - 31 * (z**4 - 6 * z**2 + 3) / (967680 * wide**5)
        expected = np.asarray(mean * special.ndtr(z) + density * (wide + ends))
        narrow = sd < _SMOOTH_SD
        mean, sd = mean[narrow], sd[narrow]
        reach = math.ceil(_REACH * sd.max(initial=0)) + 1
        certain = np.maximum(np.floor(mean) - reach, 0)
        expected[narrow] = certain + sum(1 - self.cdf(certain + more, mean, sd) for more in range(2 * reach + 1))
        return expected

    def cdf(self, value: Array, /, *arguments: Array) -> Array:
        mean, sd = arguments
        edge = np.floor(value) + 0.5
        return np.where(value < 0, 0.0, np.where(sd > 0, Normal().cdf(edge, mean, sd), mean < edge))

    def quantile(self, level: Array, /, *arguments: Array) -> Array:
        return _rounded(Normal().quantile(level, *arguments))

    def draw(self, random: np.random.Generator, /, *arguments: Array) -> Array:
        return _rounded(Normal().draw(random, *arguments))


LAW_NAMED: dict[str, Law] = {
    "poisson": Poisson(),
    "negative_binomial": NegativeBinomial(),
    "binomial": Binomial(),
    "normal": Normal(),
    "lognormal": Lognormal(),
    "rounded_normal": RoundedNormal(),
}


def _log_of(certain: Array) -> Array:
    return np.where(certain, 0.0, -np.inf)


def _rounded(value: Array) -> Array:
    return np.maximum(np.floor(value + 0.5), 0.0)


def _scaled(median: Array, exponent: Array) -> Array:
    """median × exp(exponent), which is 0 for a median of 0 even if the factor overflows."""
    with np.errstate(all="ignore"):
        return np.where(median > 0, median * np.exp(exponent), 0.0)
