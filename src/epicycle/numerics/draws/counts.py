"""Exact binomial and Poisson variates, for rows of up to BLOCK entries.

A small mean is drawn by inversion (BINV of Kachitvichyanukul and Schmeiser 1988, Commun. ACM 31, 216), and any other by
transformed rejection (BTRS of Hörmann 1993, J. Stat. Comput. Simul. 46, 101). Both work on whole packs, with no branch
for a single lane. The entries that are rejected are packed together, and tried again.
"""

from __future__ import annotations

import math

from epicycle.compiled.cache import called, inlined
from epicycle.compiled.pack_logic import Row, absolute, any_of, floats_of, floor, new_places, new_row, sqrt, where
from epicycle.compiled.pack_math import exp, log, log1p, packs_in
from epicycle.compiled.packs import WIDTH, Pack, filled, least
from epicycle.numerics.draws.streams import uniform

LEAST_FOR_REJECTION = 16.0
"""The mean from which rejection is the faster. Empirical. Its constants hold from 10."""
_NEGLIGIBLE = 1e-20
"""Inversion ends at a count with less than this probability. Only rounding can bring it so far."""
NOT_DRAWN = -1.0

COUNTLESS = 2.0**200
"""A binomial law with so many trials is Poisson's: they differ by less than mean / trials in total variation."""

_HALF_LOG_TWO_PI = math.log(2 * math.pi) / 2
_STIRLING_FROM = 8
"""From here the series in `_stirling_rest` is right to 2e-13."""
_STIRLING_RESTS = tuple(
    math.lgamma(x) - (x - 0.5) * math.log(x) + x - _HALF_LOG_TWO_PI for x in range(1, _STIRLING_FROM)
)


@inlined
def by_inversion(n: Pack, p: Pack, u: Pack) -> Pack:
    """Take the probabilities of 0, 1, 2, ... from u, until it is used up."""
    odds = p / (1.0 - p)
    probability = exp(n * log1p(0.0 - p))
    drawn = 0.0 * u
    k = 0.0
    while True:
        u -= probability
        probability = probability * ((n - k) * odds * (1.0 / (k + 1.0)))
        beyond = (u > 0.0) & (probability > _NEGLIGIBLE)
        if not any_of(beyond):
            return drawn
        k += 1.0
        drawn = where(beyond, k, drawn)


@inlined
def _stirling_rest(x: Pack) -> Pack:
    """log Γ(x), less Stirling's formula for it, at whole numbers from 1."""
    inverse = 1.0 / x
    y = inverse * inverse
    rest = (1 / 12 - (1 / 360 - (1 / 1260 - (1 / 1680 - y * (1 / 1188)) * y) * y) * y) * inverse
    if any_of(x < float(_STIRLING_FROM)):
        for k in range(len(_STIRLING_RESTS)):
            rest = where(absolute(x - (k + 1.0)) < 0.5, _STIRLING_RESTS[k], rest)
    return rest


@inlined
def _log_ratio(n: Pack, p: Pack, mode: Pack, k: Pack) -> Pack:
    """log(P(k) / P(mode)). Hörmann's terms are regrouped, as one of the size of n would lose all digits."""
    shift = k - mode
    won, lost = mode + 1.0, n - mode + 1.0
    return (
        shift * log(p * lost / ((1.0 - p) * won))
        - (k + 0.5) * log1p(shift / won)
        - (n - k + 0.5) * log1p((0.0 - shift) / lost)
        + (_stirling_rest(won) + _stirling_rest(lost))
        - (_stirling_rest(k + 1.0) + _stirling_rest(n - k + 1.0))
    )


@inlined
def by_rejection(n: Pack, p: Pack, u: Pack, v: Pack) -> Pack:
    """One try, in the paper's names and with its constants. It gives NOT_DRAWN where it fails."""
    mean = n * p
    spread = sqrt(mean * (1.0 - p))
    b = 1.15 + 2.53 * spread
    a = -0.0873 + 0.0248 * b + 0.01 * p
    alpha = (2.83 + 5.1 / b) * spread
    mode = floor(mean + p)
    u = u - 0.5
    steepness = 1.0 / (0.5 - absolute(u))
    # Counted from the mode, as floats near a huge mean are too coarse to be rounded down.
    k = mode + floor((2.0 * a * steepness + b) * u + (mean - mode + 0.5))
    possible = (k >= 0.0) & (k <= n)
    k = where(possible, k, mode)
    height = log(v * alpha / (a * steepness * steepness + b))
    return where(possible & (height <= _log_ratio(n, p, mode, k)), k, NOT_DRAWN)


@inlined
def _draw_the_rest(stream: Row, trials: Row, chances: Row, drawn: Row, packs: int) -> None:
    """Fill in what is NOT_DRAWN, by rejection."""
    places, n, p, tried = new_places(), new_row(), new_row(), new_row()
    waiting = 0
    for place in range(packs * WIDTH):
        places[waiting] = place
        waiting += floats_of(drawn)[place] == NOT_DRAWN
    while waiting:
        for lane in range(packs_in(waiting) * WIDTH):
            place = places[min(lane, waiting - 1)]
            floats_of(n)[lane] = floats_of(trials)[place]
            floats_of(p)[lane] = floats_of(chances)[place]
        for k in range(packs_in(waiting)):
            tried[k] = by_rejection(n[k], least(p[k], 1.0 - p[k]), uniform(stream), uniform(stream))
        rejected = 0
        for lane in range(waiting):
            floats_of(drawn)[places[lane]] = floats_of(tried)[lane]
            places[rejected] = places[lane]
            rejected += floats_of(tried)[lane] == NOT_DRAWN
        waiting = rejected


@called
def binomial(stream: Row, trials: Row, chances: Row, drawn: Row, packs: int) -> None:
    """Fill so many `packs` of `drawn`, a row of its own. `trials` are whole and finite, and `chances` from 0 to 1."""
    any_large = False
    for k in range(packs):
        # The rarer outcome is the one that is counted.
        n, p = trials[k], least(chances[k], 1.0 - chances[k])
        mean = n * p
        large = mean >= LEAST_FOR_REJECTION
        any_large |= any_of(large)
        small = filled(0.0)
        if any_of((mean > 0.0) & (mean < LEAST_FOR_REJECTION)):
            small = by_inversion(where(large, 0.0, n), p, uniform(stream))
        drawn[k] = where(large, NOT_DRAWN, small)
    if any_large:
        _draw_the_rest(stream, trials, chances, drawn, packs)
    for k in range(packs):
        drawn[k] = where(chances[k] > 0.5, trials[k] - drawn[k], drawn[k])


@inlined
def poisson(stream: Row, means: Row, drawn: Row, packs: int) -> None:
    """As `binomial`, for `means` from 0 to 2^53. Here `drawn` may be the same row."""
    trials, chances = new_row(), new_row()
    for k in range(packs):
        trials[k] = filled(COUNTLESS)
        chances[k] = means[k] * (1 / COUNTLESS)
    binomial(stream, trials, chances, drawn, packs)
