"""Exact gamma variates of mean 1, by the method of Marsaglia and Tsang (2000, ACM Trans. Math. Softw. 26, 363)."""

from __future__ import annotations

import math

from epicycle.compiled.cache import called, spliced
from epicycle.compiled.pack_logic import Row, listed, new_places, new_row, sqrt, where
from epicycle.compiled.pack_math import exp, log, log1p, packs_in, sin
from epicycle.compiled.packs import filled
from epicycle.numerics.draws.streams import uniform
from epicycle.numerics.draws.waiting import WAITING, gathered, scatter

_LEAST_VARIANCE = 1e-34
"""With less, every variate would round to 1."""


@spliced
def _normals(stream: Row, drawn: Row, packs: int) -> None:
    """By Box and Muller (1958), which needs neither a table nor a branch. Half a turn gives every sine once."""
    for i in range(packs):
        drawn[i] = sqrt(-2.0 * log(uniform(stream)))
    for i in range(packs):
        drawn[i] = drawn[i] * sin(math.pi * (uniform(stream) - 0.5))


@spliced
def _try_once(stream: Row, variances: Row, tried: Row, packs: int) -> None:
    """The names of one letter are the paper's.

    A shape below 1 is raised by 1, and the variate is then multiplied by u^(1 / shape), for a uniform u.
    """
    normals, log_chances = new_row(), new_row()
    _normals(stream, normals, packs)
    for i in range(packs):
        x, d = normals[i], 1.0 / variances[i] + where(variances[i] > 1.0, 2 / 3, -1 / 3)
        y = x / sqrt(9.0 * d)
        tried[i] = variances[i] * d * (1.0 + y) * (1.0 + y) * (1.0 + y)
        # With v = (1 + y)³, this is x² / 2 + d (log v − v + 1), in a form that keeps its digits when d is huge.
        log_chances[i] = 0.5 * x * x + d * (3.0 * log1p(y) - y * (3.0 + y * (3.0 + y)))
    for i in range(packs):
        # Where this is below 0, and so the try is accepted, it is the log of a new uniform variate.
        log_u = log(uniform(stream)) - log_chances[i]
        variate = tried[i] * exp(where(variances[i] > 1.0, variances[i] * log_u, 0.0))
        tried[i] = where((tried[i] > 0.0) & (log_u < 0.0), variate, WAITING)


@called
def gamma(stream: Row, variances: Row, drawn: Row, packs: int) -> None:
    """Fill so many `packs` of `drawn`, a row of its own. `variances` are finite, and 0 gives exactly 1."""
    places, tried, waiting = new_places(), new_row(), 0
    for i in range(packs):
        drawn[i] = filled(1.0)
        waiting = listed(variances[i] > _LEAST_VARIANCE, i, places, waiting)
    while waiting:
        _try_once(stream, gathered(variances, places, waiting, new_row()), tried, packs_in(waiting))
        waiting = scatter(tried, places, waiting, drawn)
