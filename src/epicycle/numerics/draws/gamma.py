"""Exact gamma variates of mean 1, by the method of Marsaglia and Tsang (2000, ACM Trans. Math. Softw. 26, 363)."""

from __future__ import annotations

import math

from epicycle.compiled.cache import called, inlined
from epicycle.compiled.pack_logic import Row, any_of, sqrt, where
from epicycle.compiled.pack_math import exp, log, log1p, sin
from epicycle.compiled.packs import Pack, filled
from epicycle.numerics.draws.streams import uniform

_LEAST_VARIANCE = 1e-34
"""With less, every variate would round to 1."""
_NOT_DRAWN = -1.0


@inlined
def _normal(stream: Row) -> Pack:
    """By Box and Muller (1958), which needs neither a table nor a branch. Half a turn gives every sine once."""
    return sqrt(-2.0 * log(uniform(stream))) * sin(math.pi * (uniform(stream) - 0.5))


@inlined
def _standard(stream: Row, shape: Pack) -> Pack:
    """Of scale 1, for shapes from 1. The names are the paper's."""
    d = shape - 1 / 3
    c = 1.0 / sqrt(9.0 * d)
    drawn = filled(_NOT_DRAWN)
    while any_of(drawn < 0.0):
        x = _normal(stream)
        y = c * x
        # v − 1 and log v, for v = (1 + y)³. With a huge shape, v itself would not keep the digits that decide.
        excess, log_v = y * (3.0 + y * (3.0 + y)), 3.0 * log1p(y)
        accepted = (y > -1.0) & (log(uniform(stream)) < 0.5 * x * x + d * (log_v - excess))
        drawn = where(accepted, d * (1.0 + y) * (1.0 + y) * (1.0 + y), drawn)
    return drawn


@called
def gamma(stream: Row, variances: Row, drawn: Row, packs: int) -> None:
    """Fill so many `packs` of `drawn`, which may be the same row. `variances` are finite, and 0 gives exactly 1."""
    for k in range(packs):
        noisy = variances[k] > _LEAST_VARIANCE
        variance = where(noisy, variances[k], 1.0)
        shape = 1.0 / variance
        # A shape below 1 is raised by 1, and the variate is then multiplied by u^(1 / shape).
        raised = shape < 1.0
        variate = _standard(stream, where(raised, shape + 1.0, shape))
        if any_of(raised):
            variate = variate * exp(where(raised, variance * log(uniform(stream)), 0.0))
        drawn[k] = where(noisy, variate * variance, 1.0)
