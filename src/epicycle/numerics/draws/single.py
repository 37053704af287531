"""Variates one at a time, for runs that go event by event. The generator and the laws are those of the packs.

Here a *stream* is an array of four words, and each run has its own.
"""

from __future__ import annotations

import math

import numpy as np

from epicycle.arrays import Array
from epicycle.compiled.cache import called, inlined
from epicycle.numerics.draws.counts import COUNTLESS, LEAST_FOR_REJECTION, NOT_DRAWN, by_inversion, by_rejection
from epicycle.numerics.draws.streams import STATE_WORDS, as_uniform, xoshiro

_LAYERS = 256
_TAIL_FROM = 7.69711747013105
"""With this, the layers of equal area just reach the top of the density (Marsaglia and Tsang 2000)."""


def _layer_widths() -> Array:
    """From the bottom up, and then 0. The lowest layer is widened to stand for the tail too."""
    widths = [_TAIL_FROM + 1, _TAIL_FROM]
    area = widths[0] * math.exp(-_TAIL_FROM)
    while len(widths) < _LAYERS:
        widths.append(-math.log(math.exp(-widths[-1]) + area / widths[-1]))
    return np.array([*widths, 0.0])


_WIDTHS = _layer_widths()
_HEIGHTS = np.exp(-_WIDTHS)


def single_streams(seed: np.random.SeedSequence, count: int) -> Array:
    """A row for each. The first ones are the same whatever the `count`."""
    return np.random.PCG64(seed).random_raw((count, STATE_WORDS))


@inlined
def _word(stream: Array) -> int:
    word, stream[0], stream[1], stream[2], stream[3] = xoshiro(stream[0], stream[1], stream[2], stream[3])
    return word


@inlined
def uniform(stream: Array) -> float:
    """Never 0 or 1."""
    return as_uniform(_word(stream))


@inlined
def exponential(stream: Array) -> float:
    """Of mean 1, by the ziggurat of Marsaglia and Tsang (2000, J. Stat. Softw. 5, issue 8)."""
    passed = 0.0
    while True:
        word = _word(stream)
        # The lowest bits have no part in the uniform variate.
        layer = np.int64(word) & (_LAYERS - 1)
        x: float = as_uniform(word) * _WIDTHS[layer]
        if x < _WIDTHS[layer + 1]:
            return passed + x
        if layer == 0:
            # The tail is the whole law again, further on.
            passed += _TAIL_FROM
        elif _HEIGHTS[layer] + uniform(stream) * (_HEIGHTS[layer + 1] - _HEIGHTS[layer]) < math.exp(-x):
            return passed + x


@called
def binomial(stream: Array, n: float, chance: float) -> float:
    """`n` is whole and finite, and `chance` from 0 to 1."""
    p = min(chance, 1.0 - chance)
    drawn: float = by_inversion(n, p, uniform(stream)) if n * p < LEAST_FOR_REJECTION else NOT_DRAWN
    while drawn == NOT_DRAWN:
        drawn = by_rejection(n, p, uniform(stream), uniform(stream))
    return n - drawn if chance > 0.5 else drawn


@inlined
def poisson(stream: Array, mean: float) -> float:
    """For a `mean` from 0 to 1e18."""
    return binomial(stream, COUNTLESS, mean / COUNTLESS)
