"""Exact binomial variates, for rows of up to BLOCK entries.

A small mean is drawn by inversion (BINV of Kachitvichyanukul and Schmeiser 1988, Commun. ACM 31, 216), and any other by
transformed rejection (BTRS of Hörmann 1993, J. Stat. Comput. Simul. 46, 101). P(k) is the probability of k successes in
n trials, each with the chance p, which is at most ½.

The work is done in several short loops over a row, which run faster than one long loop that needs more registers.
"""

from __future__ import annotations

import numpy as np

from epicycle.compiled.cache import called, inlined, spliced
from epicycle.compiled.pack_logic import (
    Row,
    absolute,
    any_of,
    floats_of,
    floor,
    listed,
    most,
    new_places,
    new_row,
    sqrt,
    where,
)
from epicycle.compiled.pack_math import exp, log, log1p, packs_in
from epicycle.compiled.packs import WIDTH, Pack, filled, least
from epicycle.numerics.draws.streams import uniform
from epicycle.numerics.draws.waiting import WAITING, gathered, put_back, scatter

LEAST_FOR_REJECTION = 16.0
"""The mean from which rejection is the faster. Empirical. Its constants hold from 10."""
_LONGEST_SEARCH = 80
"""Inversion would pass this count with a chance below 1e-29, so only rounding can bring it here."""
_RECIPROCALS = 1 / np.arange(1, _LONGEST_SEARCH + 1)
_BETWEEN_LOOKS = 4
"""Inversion goes through so many counts before it looks whether all lanes are done. Empirical."""


@inlined
def _square(x: Pack) -> Pack:
    return x * x


@inlined
def _mode(n: Pack, p: Pack) -> Pack:
    return floor(n * p + p)


@spliced
def _by_inversion(trials: Row, chances: Row, uniforms: Row, drawn: Row, packs: int) -> None:
    """Take P(0), P(1), ... from a uniform variate, until it is used up."""
    of_none = new_row()
    for i in range(packs):
        of_none[i] = exp(trials[i] * log1p(0.0 - chances[i]))
    for i in range(packs):
        odds = chances[i] / (1.0 - chances[i])
        gain = (trials[i] + 1.0) * odds
        u, probability, count = uniforms[i], of_none[i], filled(0.0)
        for first in range(0, _LONGEST_SEARCH, _BETWEEN_LOOKS):
            for k in range(_BETWEEN_LOOKS):
                u -= probability
                count += where(u > 0.0, 1.0, 0.0)
                probability = probability * (gain * _RECIPROCALS[first + k] - odds)
            if not any_of(u > 0.0):
                break
        drawn[i] = where((u > 0.0) | (count > trials[i]), 0.0, count)


@called
def _is_under(n: float, p: float, mode: float, k: float, height: float) -> bool:
    """Whether `height` is at most P(k) / P(mode), by going from the mode to k one count at a time."""
    ratio, j = 1.0, mode
    # The ratio only falls, so there is no need to go on once it is below the height.
    while j < k and height <= ratio:
        j += 1.0
        ratio *= (n - j + 1.0) * p / (j * (1.0 - p))
    while j > k and height <= ratio:
        ratio *= j * (1.0 - p) / ((n - j + 1.0) * p)
        j -= 1.0
    return height <= ratio


@spliced
def _keep_those_under(trials: Row, chances: Row, heights: Row, tried: Row, packs: int) -> None:
    """Keep each count k that was `tried` if its height is at most P(k) / P(mode). The others are WAITING again.

    The log of that ratio is a sum of g(j) = log((n − j + 1) p / (j (1 − p))) over the d counts between them. Taylor's
    series about the middle one bounds it so closely that the slow `_is_under` is hardly ever needed, and less often the
    longer it takes. The paper has Stirling's formula here, which is slower, and loses all its digits at a huge n.
    """
    modes, slopes, log_heights, doubts, counts = new_row(), new_row(), new_row(), new_row(), floats_of(tried)
    for i in range(packs):
        modes[i] = _mode(trials[i], chances[i])
        middle = 0.5 * (tried[i] + modes[i] + 1.0)
        slopes[i] = log((trials[i] - middle + 1.0) * chances[i] / (middle * (1.0 - chances[i])))
    for i in range(packs):
        log_heights[i] = log(heights[i])
    for i in range(packs):
        n, k = trials[i], tried[i]
        d, middle = k - modes[i], 0.5 * (k + modes[i] + 1.0)
        mirrored = n - middle + 1.0
        linear = d * slopes[i]
        # d (d² − 1) g'' / 24, where g'' = 1 / middle² − 1 / mirrored².
        curved = (1 / 24) * d * (d * d - 1.0) * (n + 1.0) * (mirrored - middle) / _square(middle * mirrored)
        # The rest is at most |d|⁵ / (320 nearest⁴). Both it and the margin are multiplied by nearest⁴.
        nearest = least(middle, mirrored) - 0.5 * (absolute(d) - 1.0)
        rest = (1 / 320) * absolute(d) * _square(d * d)
        margin = (linear + curved - log_heights[i]) * _square(nearest * nearest)
        # Far in the tails that says nothing. But the outer half of the terms alone add up to less than linear / 2.
        hopeful = (nearest >= 1.0) & (log_heights[i] <= 0.5 * linear)
        tried[i] = where(hopeful & (margin >= 0.0 - rest), k, WAITING)
        unsure = hopeful & (absolute(margin) <= rest)
        if not any_of(unsure):
            continue
        doubts[i] = where(unsure, 1.0, 0.0)
        for j in range(i * WIDTH, (i + 1) * WIDTH):
            if floats_of(doubts)[j] and not _is_under(
                floats_of(trials)[j], floats_of(chances)[j], floats_of(modes)[j], counts[j], floats_of(heights)[j]
            ):
                counts[j] = WAITING


@spliced
def _by_rejection(stream: Row, trials: Row, chances: Row, tried: Row, packs: int) -> None:
    """One try for each entry, in the paper's names and with its constants. Its squeeze accepts most of them at once."""
    uniforms, heights, places, outside = new_row(), new_row(), new_places(), 0
    for i in range(packs):
        uniforms[i], heights[i] = uniform(stream), uniform(stream)
    for i in range(packs):
        p, u, v = chances[i], uniforms[i] - 0.5, heights[i]
        mean = trials[i] * p
        spread = sqrt(mean * (1.0 - p))
        b = 1.15 + 2.53 * spread
        a = -0.0873 + 0.0248 * b + 0.01 * p
        mode = _mode(trials[i], p)
        steepness = 1.0 / (0.5 - absolute(u))
        # Counted from the mode, as floats near a huge mean are too coarse to be rounded down.
        tried[i] = mode + floor((2.0 * a * steepness + b) * u + (mean - mode + 0.5))
        heights[i] = v * (2.83 * b + 5.1) * spread / (b * (a * steepness * steepness + b))
        outside = listed((absolute(u) > 0.43) | ((0.92 - v) * b < 4.2), i, places, outside)
    if outside:
        n, p = gathered(trials, places, outside, new_row()), gathered(chances, places, outside, new_row())
        counts, heights = gathered(tried, places, outside, new_row()), gathered(heights, places, outside, new_row())
        _keep_those_under(n, p, heights, counts, packs_in(outside))
        put_back(counts, places, outside, tried)


@spliced
def _draw_small(stream: Row, trials: Row, chances: Row, drawn: Row, packs: int) -> None:
    """Those with a small mean, in a row of zeros."""
    uniforms, places, waiting = new_row(), new_places(), 0
    for i in range(packs):
        mean, uniforms[i] = trials[i] * chances[i], uniform(stream)
        # P(0) is at least 1 − mean, which settles nearly all the draws of a rare event.
        waiting = listed((mean < LEAST_FOR_REJECTION) & (uniforms[i] + mean > 1.0), i, places, waiting)
    if waiting:
        n, p = gathered(trials, places, waiting, new_row()), gathered(chances, places, waiting, new_row())
        counts = new_row()
        _by_inversion(n, p, gathered(uniforms, places, waiting, new_row()), counts, packs_in(waiting))
        put_back(counts, places, waiting, drawn)


@spliced
def _draw_large(stream: Row, trials: Row, chances: Row, drawn: Row, packs: int) -> None:
    """Those with a large mean. The others stay as they are."""
    places, tried, waiting = new_places(), new_row(), 0
    for i in range(packs):
        waiting = listed(trials[i] * chances[i] >= LEAST_FOR_REJECTION, i, places, waiting)
    while waiting:
        n, p = gathered(trials, places, waiting, new_row()), gathered(chances, places, waiting, new_row())
        _by_rejection(stream, n, p, tried, packs_in(waiting))
        waiting = scatter(tried, places, waiting, drawn)


@called
def binomial(stream: Row, trials: Row, chances: Row, drawn: Row, packs: int) -> None:
    """Fill so many `packs` of `drawn`, a row of its own. `trials` are whole and finite, and `chances` from 0 to 1."""
    rarer, likeliest, smallest, largest = new_row(), filled(0.0), filled(LEAST_FOR_REJECTION), filled(0.0)
    for i in range(packs):
        # It is the rarer outcome that is counted.
        rarer[i], likeliest = least(chances[i], 1.0 - chances[i]), most(chances[i], likeliest)
        mean, drawn[i] = trials[i] * rarer[i], filled(0.0)
        smallest, largest = least(where(mean > 0.0, mean, LEAST_FOR_REJECTION), smallest), most(mean, largest)
    if any_of(smallest < LEAST_FOR_REJECTION):
        _draw_small(stream, trials, rarer, drawn, packs)
    if any_of(largest >= LEAST_FOR_REJECTION):
        _draw_large(stream, trials, rarer, drawn, packs)
    if any_of(likeliest > 0.5):
        for i in range(packs):
            drawn[i] = where(chances[i] > 0.5, trials[i] - drawn[i], drawn[i])
