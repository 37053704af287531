"""Exponentials, logarithms and sines of packs, to a few units in the last place.

The C library has them only for one float at a time, at several times the cost. Each takes a power of 2 out of its
argument by way of the bits, and sums a Taylor series for what is left.
"""

from __future__ import annotations

import math

import numpy as np

from epicycle.compiled.cache import inlined
from epicycle.compiled.pack_logic import absolute, all_of, bits_of, floor, from_bits, where
from epicycle.compiled.packs import WIDTH, Pack

# A float is 2^(exponent − _BIAS) × (1 + fraction), with the fraction in its lowest bits.
FRACTION_BITS = 52
_BIAS = 1023
_FRACTION = 2**FRACTION_BITS - 1
BITS_OF_ONE = _BIAS << FRACTION_BITS
_BITS_OF_ROOT_HALF = int(np.float64(math.sqrt(0.5)).view(np.int64))
_WHOLE = 2.0**FRACTION_BITS
"""The lowest bits of _WHOLE + k are those of the whole number k."""
_BITS_OF_WHOLE = int(np.float64(_WHOLE).view(np.int64))

_LOG_2 = math.log(2)
_LOG_2_HEAD, _LOG_2_TAIL = 0.6931471803691238, 1.9082149292705877e-10
"""log 2 in two parts, of which the first has so few bits that its multiples are exact (Cody and Waite 1980)."""
_UNDERFLOW = -709.0
"""Here and below, the exponential is taken as 0."""

# Each series has its highest power first, and an even number of terms. The next would be below 5e-16 of the sum.
_EXPM1_SERIES = tuple(1 / math.factorial(k) for k in range(12, 0, -1))
_ARTANH_SERIES = tuple(1 / k for k in range(19, 0, -2))
_SINE_SERIES = tuple((-1) ** (k // 2) / math.factorial(k) for k in range(19, 0, -2))


@inlined
def packs_in(count: int) -> int:
    """How many packs it takes to hold so many floats."""
    return (count + WIDTH - 1) // WIDTH


@inlined
def _horner(series: tuple[float, ...], x: Pack) -> Pack:
    """Two terms at a time, so that the processor need not wait for each product before it begins the next."""
    square, total = x * x, series[0] * x + series[1]
    for k in range(2, len(series), 2):
        total = total * square + (series[k] * x + series[k + 1])
    return total


@inlined
def _exp_in_parts(x: Pack) -> tuple[Pack, Pack]:
    """A power of 2 and a rest, such that exp(x) = power × (1 + rest)."""
    x = where(x < _UNDERFLOW, _UNDERFLOW, x)
    twos = floor(x * (1 / _LOG_2) + 0.5)
    left = x - twos * _LOG_2_HEAD - twos * _LOG_2_TAIL
    power = from_bits(bits_of(twos + (_WHOLE + _BIAS)) << FRACTION_BITS)
    return power, left * _horner(_EXPM1_SERIES, left)


@inlined
def exp(x: Pack) -> Pack:
    """For x up to 709."""
    power, rest = _exp_in_parts(x)
    return power * rest + power


@inlined
def expm1(x: Pack) -> Pack:
    """exp(x) − 1, for x up to 709."""
    if all_of(absolute(x) < _LOG_2 / 2):
        return x * _horner(_EXPM1_SERIES, x)
    power, rest = _exp_in_parts(x)
    return power * rest + (power - 1.0)


@inlined
def _log_in_parts(x: Pack) -> tuple[Pack, Pack]:
    """A whole number and a rest, such that x = 2^whole × (1 + rest), and 1 + rest lies between √½ and √2."""
    shifted = bits_of(x) + (BITS_OF_ONE - _BITS_OF_ROOT_HALF)
    whole = from_bits(shifted >> FRACTION_BITS | _BITS_OF_WHOLE) - (_WHOLE + _BIAS)
    return whole, from_bits((shifted & _FRACTION) + _BITS_OF_ROOT_HALF) - 1.0


@inlined
def _log_of_parts(whole: Pack, rest: Pack) -> Pack:
    # log(1 + rest) = 2 artanh(s)
    s = rest / (2.0 + rest)
    return whole * _LOG_2 + (s + s) * _horner(_ARTANH_SERIES, s * s)


@inlined
def log(x: Pack) -> Pack:
    """For finite x from 1e-307."""
    whole, rest = _log_in_parts(x)
    return _log_of_parts(whole, rest)


@inlined
def log1p(x: Pack) -> Pack:
    """log(1 + x), for finite x above −1."""
    whole, rest = _log_in_parts(1.0 + x)
    return _log_of_parts(whole, where(absolute(whole) > 0.0, rest, x))


@inlined
def sin(x: Pack) -> Pack:
    """For x between −π/2 and π/2."""
    return x * _horner(_SINE_SERIES, x * x)
