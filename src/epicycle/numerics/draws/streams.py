"""Streams of uniform variates, by xoshiro256+ (Blackman and Vigna 2021, ACM Trans. Math. Softw. 47, article 36).

That is the variant that they recommend for floats, which leave out its weak lowest bits.

A *stream* is a row of four packs, whose bits are the states of one generator for each lane. Each block of particles has
its own stream, and a block is never shared between threads. So a seed gives the same on any number of them.
"""

from __future__ import annotations

import math

import numpy as np

from epicycle.arrays import Array
from epicycle.compiled.cache import inlined
from epicycle.compiled.pack_logic import ROW_LENGTH, Row, Words, bits_of, from_bits
from epicycle.compiled.pack_math import BITS_OF_ONE, FRACTION_BITS
from epicycle.compiled.packs import WIDTH, Pack

BLOCK = ROW_LENGTH
"""The particles that share a stream."""

_STATE_WORDS = 4
_WORD_BITS = 64
_JUST_BELOW_ONE = 1 - 2.0**-53


def streams_for(seed: np.random.SeedSequence, particles: int) -> Array:
    """A row of words for each block."""
    blocks = math.ceil(particles / BLOCK)
    return np.random.PCG64(seed).random_raw((blocks, _STATE_WORDS * WIDTH))


@inlined
def _rotated(words: Words, bits: int) -> Words:
    return words << bits | words >> (_WORD_BITS - bits)


@inlined
def xoshiro(a: Words, b: Words, c: Words, d: Words) -> tuple[Words, Words, Words, Words, Words]:
    """The random bits that this state gives, and then the next state."""
    random = a + d
    c, d = c ^ a, d ^ b
    return random, a ^ d, b ^ c, c ^ b << 17, _rotated(d, 45)


@inlined
def uniform(stream: Row) -> Pack:
    """Odd multiples of 2^−53, and so never 0 or 1."""
    random, a, b, c, d = xoshiro(bits_of(stream[0]), bits_of(stream[1]), bits_of(stream[2]), bits_of(stream[3]))
    stream[0], stream[1], stream[2], stream[3] = from_bits(a), from_bits(b), from_bits(c), from_bits(d)
    one_to_two = from_bits(random >> (_WORD_BITS - FRACTION_BITS) | BITS_OF_ONE)
    return one_to_two - _JUST_BELOW_ONE
