"""Exact gamma variates of mean 1, by the method of Marsaglia and Tsang (2000, ACM Trans. Math. Softw. 26, 363)."""

from __future__ import annotations

import math

from epicycle.compiled.cache import called, inlined
from epicycle.compiled.pack_logic import Row, new_places, new_row, sqrt, where
from epicycle.compiled.pack_math import exp, log, log1p, packs_in, sin
from epicycle.compiled.packs import Pack
from epicycle.numerics.draws.retries import REJECTED, find_rejected, gather, scatter
from epicycle.numerics.draws.streams import uniform

_LEAST_VARIANCE = 1e-34
"""With less, every variate would round to 1."""


@inlined
def _normal(stream: Row) -> Pack:
    """By Box and Muller (1958), which needs neither a table nor a branch. Half a turn gives every sine once."""
    return sqrt(-2.0 * log(uniform(stream))) * sin(math.pi * (uniform(stream) - 0.5))


@called
def _try_once(stream: Row, variances: Row, tried: Row, packs: int) -> None:
    """The names of one letter are the paper's."""
    for k in range(packs):
        variance = variances[k]
        # A shape below 1 is raised by 1, and the variate is then multiplied by u^(1 / shape), for a uniform u.
        raised = variance > 1.0
        d = 1.0 / variance + where(raised, 2 / 3, -1 / 3)
        x = _normal(stream)
        y = x / sqrt(9.0 * d)
        # For v = (1 + y)³. With a huge shape, v itself would not keep the digits that decide.
        v_less_1, log_v = y * (3.0 + y * (3.0 + y)), 3.0 * log1p(y)
        # Where this is below 0, and so the try is accepted, it is the log of a new uniform variate.
        log_u = log(uniform(stream)) - (0.5 * x * x + d * (log_v - v_less_1))
        variate = variance * d * (1.0 + y) * (1.0 + y) * (1.0 + y) * exp(where(raised, variance * log_u, 0.0))
        tried[k] = where(variance > _LEAST_VARIANCE, where((y > -1.0) & (log_u < 0.0), variate, REJECTED), 1.0)


@called
def gamma(stream: Row, variances: Row, drawn: Row, packs: int) -> None:
    """Fill so many `packs` of `drawn`, a row of its own. `variances` are finite, and 0 gives exactly 1."""
    places, again, tried = new_places(), new_row(), new_row()
    _try_once(stream, variances, drawn, packs)
    waiting = find_rejected(drawn, packs, places)
    while waiting:
        gather(variances, places, waiting, again)
        _try_once(stream, again, tried, packs_in(waiting))
        waiting = scatter(tried, places, waiting, drawn)
