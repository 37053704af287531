"""Exact Poisson variates, for rows of up to BLOCK entries.

Births and imports mostly depend on time alone. All particles then have one mean, and share a table of its law.
"""

from __future__ import annotations

from epicycle.compiled.cache import called, spliced
from epicycle.compiled.pack_logic import Row, absolute, all_of, floats_of, new_places, new_row, where
from epicycle.compiled.packs import WIDTH, filled
from epicycle.numerics.draws.binomial import binomial
from epicycle.numerics.draws.streams import uniform

MOST_FOR_TABLE = 120.0
"""The table then has about 220 entries, and so fits in a row."""
_CELLS = 256
"""Of the guide to the table. With more, a search is seldom needed, but the guide takes longer to make. Empirical."""
_FEWEST_PACKS_FOR_TABLE = 4
"""Fewer do not repay the making of it. Empirical."""
_COUNTLESS = 2.0**200
"""A binomial law with so many trials is Poisson's: they differ by less than mean / trials in total variation."""


@called
def _by_table(stream: Row, mean: float, drawn: Row, packs: int) -> None:
    """By inversion: a variate is the number of the law's running sums that lie below a uniform one.

    The search begins where a guide says (Chen and Asau 1974). For each of some equal cells, that has the number of sums
    in the cells before it.
    """
    sums, length, weight, total = floats_of(new_row()), 0, 1.0, 0.0
    while total + weight > total:
        sums[length] = total = total + weight
        length += 1
        weight *= mean / length
    guide, to_cell = new_places(), _CELLS / total
    for cell in range(_CELLS + 2):
        guide[cell] = 0
    for k in range(length):
        guide[int(sums[k] * to_cell) + 1] = k + 1
    before = guide[0]
    for cell in range(_CELLS + 1):
        guide[cell] = before = guide[cell] if guide[cell] > before else before
    for i in range(packs):
        drawn[i] = total * uniform(stream)
    for place in range(packs * WIDTH):
        u = floats_of(drawn)[place]
        count = guide[int(u * to_cell)]
        # One step is nearly always enough, and is taken without a branch.
        count += u > sums[count]
        while u > sums[count]:
            count += 1
        floats_of(drawn)[place] = count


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
