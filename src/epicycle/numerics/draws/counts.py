"""Exact binomial and Poisson variates, for rows of up to BLOCK entries.

A small mean is drawn by inversion (BINV of Kachitvichyanukul and Schmeiser 1988, Commun. ACM 31, 216), and any other by
transformed rejection (BTRS of Hörmann 1993, J. Stat. Comput. Simul. 46, 101). Both work on whole packs. P(k) is the
probability of k successes in n trials, each with the chance p, which is at most ½.
"""

from __future__ import annotations

import numpy as np

from epicycle.compiled.cache import called, inlined
from epicycle.compiled.pack_logic import Mask, Row, absolute, any_of, floor, new_places, new_row, sqrt, where
from epicycle.compiled.pack_math import exp, log, log1p, packs_in
from epicycle.compiled.packs import Pack, filled, least
from epicycle.numerics.draws.retries import REJECTED, find_rejected, gather, scatter
from epicycle.numerics.draws.streams import uniform

LEAST_FOR_REJECTION = 10.0
"""The constants of BTRS hold for means from this."""
MOST_FOR_INVERSION = 24.0
"""A pack whose means are all below this is drawn faster by inversion. Empirical."""
_LONGEST_SEARCH = 120
"""Inversion would pass this count with a chance below 1e-43, so only rounding can bring it here."""
_RECIPROCALS = 1 / np.arange(1, _LONGEST_SEARCH + 1)
_BETWEEN_LOOKS = 4
"""Inversion goes through so many counts before it looks whether all lanes are done. Empirical."""
_COUNTLESS = 2.0**200
"""A binomial law with so many trials is Poisson's: they differ by less than mean / trials in total variation."""


@inlined
def _square(x: Pack) -> Pack:
    return x * x


@inlined
def _by_inversion(n: Pack, p: Pack, u: Pack) -> Pack:
    """Take P(0), P(1), ... from u, until it is used up."""
    odds = p / (1.0 - p)
    gain = (n + 1.0) * odds
    probability = exp(n * log1p(0.0 - p))
    drawn = filled(0.0)
    for first in range(0, _LONGEST_SEARCH, _BETWEEN_LOOKS):
        for k in range(_BETWEEN_LOOKS):
            u -= probability
            drawn += where(u > 0.0, 1.0, 0.0)
            probability = probability * (gain * _RECIPROCALS[first + k] - odds)
        if not any_of(u > 0.0):
            break
    return where((u > 0.0) | (drawn > n), REJECTED, drawn)


@inlined
def _is_under_by_product(n: Pack, p: Pack, mode: Pack, k: Pack, height: Pack, lanes: Mask) -> Mask:
    """Whether `height` is at most P(k) / P(mode), in some `lanes`, by going from the mode to k one count at a time."""
    ratio, reached = filled(1.0), mode
    going, rising = lanes & (absolute(k - mode) > 0.0), k > mode
    while any_of(going):
        upper = where(rising, reached + 1.0, reached)
        gain, loss = (n - upper + 1.0) * p, upper * (1.0 - p)
        ratio = where(going, ratio * where(rising, gain, loss) / where(rising, loss, gain), ratio)
        reached = where(rising, upper, upper - 1.0)
        # The ratio only falls, so a lane is also done once that is below the height.
        going = going & (absolute(k - reached) > 0.0) & (height <= ratio)
    return lanes & (height <= ratio)


@inlined
def _is_under(n: Pack, p: Pack, mode: Pack, k: Pack, height: Pack, lanes: Mask) -> Mask:
    """Whether `height` is at most P(k) / P(mode), in some `lanes`.

    The log of that ratio is a sum of g(i) = log((n − i + 1) p / (i (1 − p))) over the d counts between them. Taylor's
    series about the middle one bounds it so closely that the slow product is hardly ever needed, and less often the
    longer it is. The paper has Stirling's formula here, which takes longer, and loses all its digits when n is huge.
    """
    d, middle = k - mode, 0.5 * (k + mode + 1.0)
    mirrored = n - middle + 1.0
    inverse = 1.0 / (middle * mirrored * (1.0 - p))
    linear = d * log(mirrored * mirrored * p * inverse)
    # d (d² − 1) g'' / 24, where g'' = 1 / middle² − 1 / mirrored².
    curved = (1 / 24) * d * (d * d - 1.0) * _square(inverse * (1.0 - p)) * (n + 1.0) * (mirrored - middle)
    # The rest is at most |d|⁵ / (320 nearest⁴). Both it and the margin are multiplied by nearest⁴.
    nearest = least(middle, mirrored) - 0.5 * (absolute(d) - 1.0)
    rest = (1 / 320) * absolute(d) * _square(d * d)
    log_height = log(height)
    margin = (linear + curved - log_height) * _square(nearest * nearest)
    # Far in the tails that says nothing. But the outer half of the terms alone add up to less than linear / 2.
    unsure = lanes & (absolute(margin) <= rest) & (log_height <= 0.5 * linear)
    return (lanes & (margin > rest)) | _is_under_by_product(n, p, mode, k, height, unsure)


@inlined
def _by_rejection(n: Pack, p: Pack, u: Pack, v: Pack, lanes: Mask) -> Pack:
    """One try for some `lanes`, in the paper's names and with its constants."""
    mean = n * p
    spread = sqrt(mean * (1.0 - p))
    b = 1.15 + 2.53 * spread
    a = -0.0873 + 0.0248 * b + 0.01 * p
    mode = floor(mean + p)
    u = u - 0.5
    steepness = 1.0 / (0.5 - absolute(u))
    # Counted from the mode, as floats near a huge mean are too coarse to be rounded down.
    k = mode + floor((2.0 * a * steepness + b) * u + (mean - mode + 0.5))
    height = v * (2.83 * b + 5.1) * spread / (b * (a * steepness * steepness + b))
    return where(_is_under(n, p, mode, k, height, lanes & (k >= 0.0) & (k <= n)), k, REJECTED)


@called
def _try_once(stream: Row, trials: Row, chances: Row, tried: Row, packs: int) -> None:
    for k in range(packs):
        # The rarer outcome is the one that is counted.
        n, p = trials[k], least(chances[k], 1.0 - chances[k])
        mean, u, count = n * p, uniform(stream), filled(0.0)
        large = mean >= (LEAST_FOR_REJECTION if any_of(mean >= MOST_FOR_INVERSION) else MOST_FOR_INVERSION)
        # P(0) is at least 1 − mean, which often shows that a whole pack is 0.
        if any_of(where(large, 0.0, u + mean) > 1.0):
            count = _by_inversion(where(large, 0.0, n), p, u)
        if any_of(large):
            count = where(large, _by_rejection(n, p, u, uniform(stream), large), count)
        tried[k] = where((chances[k] > 0.5) & (count >= 0.0), n - count, count)


@called
def binomial(stream: Row, trials: Row, chances: Row, drawn: Row, packs: int) -> None:
    """Fill so many `packs` of `drawn`, a row of its own. `trials` are whole and finite, and `chances` from 0 to 1."""
    places, n, p, tried = new_places(), new_row(), new_row(), new_row()
    _try_once(stream, trials, chances, drawn, packs)
    waiting = find_rejected(drawn, packs, places)
    while waiting:
        gather(trials, places, waiting, n)
        gather(chances, places, waiting, p)
        _try_once(stream, n, p, tried, packs_in(waiting))
        waiting = scatter(tried, places, waiting, drawn)


@inlined
def poisson(stream: Row, means: Row, drawn: Row, packs: int) -> None:
    """As `binomial`, for `means` from 0 to 2^53. Here `drawn` may be the same row."""
    trials, chances = new_row(), new_row()
    for k in range(packs):
        trials[k] = filled(_COUNTLESS)
        chances[k] = means[k] * (1 / _COUNTLESS)
    binomial(stream, trials, chances, drawn, packs)
