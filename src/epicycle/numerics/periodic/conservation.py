"""Find the linear conservation laws of x' = f(t, x) from samples of f."""

from __future__ import annotations

import numpy as np

from epicycle.arrays import Array

_ROUNDING = 1e-12
"""A singular value this small, of a matrix whose entries are near 1, is taken for 0."""
_SUM_ROUNDING = 1e-14
"""What rounding leaves of a sum of flows that cancel, as a share of their sizes."""
_ZERO_WEIGHT = 1e-14
"""A weight this small, in a law of length 1, is rounding: the component is not in the law."""


def _traffic(gross: Array) -> Array:
    """The largest flow through each component, or 1 for none: the unit in which all of them round alike."""
    largest = gross.max(axis=0, initial=0.0)
    return np.where(largest > 0, largest, 1.0)


def conserved(net: Array, gross: Array) -> Array:
    """Rows c with c · f = 0 at every sample. `gross` is f with all its terms taken as positive."""
    traffic = _traffic(gross)
    _, sizes, directions = np.linalg.svd(net / traffic, full_matrices=False)
    laws = directions[sizes <= _ROUNDING * np.sqrt(len(net))]
    return np.where(np.abs(laws) > _ZERO_WEIGHT, laws, 0.0) / traffic


def plain_totals(laws: Array, net: Array, gross: Array) -> Array:
    """The same laws in echelon form, with whole numbers as weights wherever the samples bear that out.

    Most laws are head counts. As found they are blends of them, in which a village would take on a city's rounding.
    """
    traffic = _traffic(gross)
    totals = laws.copy()
    for row in range(len(totals)):
        pivot = np.abs(totals[row] * traffic).argmax()
        totals[row] /= totals[row, pivot]
        others = np.arange(len(totals)) != row
        totals[others] -= np.outer(totals[others, pivot], totals[row])
    whole = totals.round()
    holds = (np.abs(net @ whole.T) <= _SUM_ROUNDING * gross @ np.abs(whole.T)).all(axis=0)
    return np.where(holds[:, None], whole, totals)


def orthonormal(laws: Array) -> Array:
    """The same laws as orthonormal rows, by Gram and Schmidt, which keeps apart those that share no component."""
    rows = laws.copy()
    for index, row in enumerate(rows):
        # Once more takes out the rounding of the first time.
        for _ in range(2):
            row -= (rows[:index] @ row) @ rows[:index]
        row /= np.linalg.norm(row)
    return rows


def independent(laws: Array) -> Array:
    """Orthonormal rows that span `laws`, which were orthonormal until they lost some columns."""
    _, sizes, rows = np.linalg.svd(laws, full_matrices=False)
    return rows[sizes > _ROUNDING] * laws.any(axis=0)


def free_moves(laws: Array, scale: Array | float = 1.0) -> Array:
    """An orthonormal basis of the changes that keep the independent `laws`, with each component in units of `scale`.

    A component that is in no law has a column to itself, so that it never takes on the rounding of a larger one.
    """
    tied = np.count_nonzero(laws, axis=0) > 0
    shared = np.zeros((len(tied), tied.sum() - len(laws)))
    shared[tied] = np.linalg.qr((laws * scale)[:, tied].T, mode="complete")[0][:, len(laws) :]
    return np.hstack([np.eye(len(tied))[:, ~tied], shared])
