"""Exact Poisson variates, for rows of up to BLOCK entries.

Births and imports mostly depend on time alone. All particles then have one mean, and share a table of its law.
"""

from __future__ import annotations

from epicycle.compiled.cache import called, spliced
from epicycle.compiled.pack_logic import Row, absolute, all_of, floats_of, new_row, where
from epicycle.compiled.packs import filled, least
from epicycle.numerics.draws.binomial import binomial
from epicycle.numerics.draws.streams import uniform

MOST_FOR_TABLE = 120.0
_TABLE_LENGTH = 256
"""At that mean, a count past the end of the table has a chance below 1e-26."""
_NEGLIGIBLE = 1e-100
"""A smaller weight is taken as 0 before it can be subnormal, as some processors are very slow with those."""
_FEWEST_PACKS_FOR_TABLE = 4
"""Fewer do not repay the making of it. Empirical."""
_COUNTLESS = 2.0**200
"""A binomial law with so many trials is Poisson's: they differ by less than mean / trials in total variation."""


@called
def _by_table(stream: Row, mean: float, drawn: Row, packs: int) -> None:
    """By inversion: a variate is the number of the law's running sums that lie below a uniform one."""
    sums, weight, total = floats_of(new_row()), 1.0, 0.0
    for k in range(_TABLE_LENGTH):
        total += weight
        sums[k] = total
        weight = weight * (mean / (k + 1.0)) if weight > _NEGLIGIBLE else 0.0
    lowest, highest = filled(total), filled(0.0)
    for i in range(packs):
        drawn[i] = u = total * uniform(stream)
        lowest, highest = least(lowest, u), where(u > highest, u, highest)
    # Only the sums from `first` to `last` lie among the uniform variates.
    first = last = 0
    while not all_of(highest <= sums[last]):
        first += all_of(lowest > sums[last])
        last += 1
    for i in range(packs):
        u, count = drawn[i], filled(float(first))
        for k in range(first, last):
            count += where(u > sums[k], 1.0, 0.0)
        drawn[i] = count


@spliced
def poisson(stream: Row, means: Row, drawn: Row, packs: int) -> None:
    """Fill so many `packs` of `drawn`, which may be the same row. `means` are from 0 to 2^54."""
    trials, chances, mean = new_row(), new_row(), floats_of(means)[0]
    is_shared = 0.0 < mean <= MOST_FOR_TABLE and packs >= _FEWEST_PACKS_FOR_TABLE
    for i in range(packs):
        is_shared &= all_of((absolute(means[i] - mean) <= 0.0) | (means[i] <= 0.0))
        trials[i], chances[i] = filled(_COUNTLESS), means[i] * (1 / _COUNTLESS)
    if is_shared:
        _by_table(stream, mean, drawn, packs)
        for i in range(packs):
            drawn[i] = where(chances[i] > 0.0, drawn[i], 0.0)
    else:
        binomial(stream, trials, chances, drawn, packs)
