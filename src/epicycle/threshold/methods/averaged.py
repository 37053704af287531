"""The R0 of the time-averaged rates, ρ(F̄ V̄⁻¹): what ignoring the seasons would give.

There are two ways to it, for two shapes of work. `block_average` gives one model of any size to LAPACK.
`averages_in_bulk` eliminates the few entries of a small model for thousands of problems at once. For 8,192 problems
of 4 compartments it takes 0.25 ms, where filling and solving them with NumPy's batched solve takes 4 to 5 ms. For one
model of 100 groups that all mix it takes 3 s, and `block_average` 1 ms.
"""

from __future__ import annotations

import numpy as np

from epicycle.arrays import Array
from epicycle.numerics.periodic.pencil import Pencil


def spectral_radius(matrix: Array) -> float:
    return float(np.abs(np.linalg.eigvals(matrix)).max(initial=0.0))


def block_average(block: Pencil, discrete: bool = False) -> float:
    """Of one irreducible block. Infinite if the averaged transitions do not decay."""
    new = block.matrices(block.means, block.scaled)
    staying = block.matrices(block.means, ~block.scaled)
    leaving = np.eye(block.size) - staying if discrete else -staying
    # Only the compartments that new infections enter bear on the spectral radius.
    receivers = new.any(axis=1)
    try:
        stays = np.linalg.solve(leaving, np.column_stack([np.eye(block.size)[:, receivers], np.ones(block.size)]))
        # V̄ has no positive entry off its diagonal, so it decays just if V̄⁻¹ 1 is positive.
        decays = stays[:, -1].min() > 0
        return spectral_radius(new[receivers] @ stays[:, :-1]) if decays else np.inf
    except np.linalg.LinAlgError:
        return np.inf


def averaged(pencil: Pencil, discrete: bool = False) -> float:
    """Of a whole model: the largest over its irreducible blocks."""
    return max((block_average(pencil.block(members), discrete) for members in pencil.cycles()), default=0.0)


def _stays_in_bulk(pencil: Pencil, means: Array, receivers: list[int]) -> tuple[list[dict[int, Array]], Array]:
    """The rows of V̄⁻¹, with the columns of `receivers` numbered from 0, and whether each V̄ decays.

    It is Gauss-Jordan elimination on sparse rows. V̄ decays just if all its pivots are positive, and then it is an
    M-matrix, which needs no exchange of rows.
    """
    size, count = pencil.size, means.shape[1]
    moves = ~pencil.scaled
    rows: list[dict[int, Array]] = [{} for _ in range(size)]
    for i, j, values in zip(pencil.rows[moves], pencil.cols[moves], means[moves], strict=True):
        rows[i][j] = rows[i].get(j, 0.0) - values
    for k, i in enumerate(receivers):
        rows[i][size + k] = np.ones(count)
    decays = np.ones(count, dtype=bool)
    for i in range(size):
        pivot = rows[i].pop(i, np.zeros(count))
        decays &= pivot > 0
        rows[i] = {j: value / pivot for j, value in rows[i].items()}
        for other in rows:
            if i in other:
                factor = other.pop(i)
                other.update({j: other.get(j, 0.0) - factor * value for j, value in rows[i].items()})
    return [{j - size: value for j, value in row.items()} for row in rows], decays


def averages_in_bulk(pencil: Pencil, means: Array) -> Array:
    """In continuous time, for each column of `means`, which has a row for each entry. NaN if V̄ does not decay."""
    new = pencil.scaled
    receivers = np.unique(pencil.rows[new]).tolist()
    stays, decays = _stays_in_bulk(pencil, means, receivers)
    # One receiver is padded to two, for which there is a formula.
    size = max(len(receivers), 2)
    matrix = np.zeros((size, size, means.shape[1]))
    for i, j, values in zip(pencil.rows[new], pencil.cols[new], means[new], strict=True):
        for column, stay in stays[j].items():
            matrix[receivers.index(i), column] += values * stay
    decays &= np.isfinite(matrix).all(axis=(0, 1))
    if size == 2:
        (a, b), (c, d) = matrix
        radius = (a + d + np.sqrt((a - d) ** 2 + 4 * b * c)) / 2
    else:
        radius = np.abs(np.linalg.eigvals(np.where(decays, matrix, 0.0).T)).max(axis=1)
    return np.where(decays, radius, np.nan)
