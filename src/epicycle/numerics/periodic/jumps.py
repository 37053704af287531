"""The instants at which a periodic linear system is multiplied by a matrix, in place of changing at a rate."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from epicycle.arrays import EPS, Array

NOBODY = 8 * EPS
"""Shares such as 0.7 and 0.3 leave no more than this, where they were meant to leave nothing."""
_FEWEST = 1e-12
"""Stands for a share of 0 where a finite logarithm is needed, in a guess."""


@dataclass(frozen=True, eq=False)
class Jumps:
    """At each of `times`, in (0, period], y becomes (I + the matrix of that row of `values`) y.

    `values` has a column for each entry of a pencil. An entry acts either by jumps or as a rate, never both.
    `rough` are the values with the errors that they inherit, or the same if they inherit none.
    """

    times: Array
    values: Array
    rough: Array

    @property
    def entries(self) -> Array:
        """Which entries jump."""
        return np.asarray(self.values.any(axis=0))

    def select(self, entries: Array) -> Jumps | None:
        """With only some entries, or None if none of those jumps."""
        if not self.entries[entries].any():
            return None
        return Jumps(self.times, self.values[:, entries], self.rough[:, entries])

    def rescaled(self, ratios: Array) -> Jumps:
        return Jumps(self.times, self.values * ratios, self.rough * ratios)


def staying(size: int, rows: Array, cols: Array, values: Array) -> Array:
    """The diagonals of the jump matrices, with the axes (jump, unknown). Any further axes of `values` follow."""
    own = rows == cols
    diagonals = np.ones((len(values), size, *values.shape[2:]))
    np.add.at(diagonals.swapaxes(0, 1), rows[own], values[:, own].swapaxes(0, 1))
    return np.where(diagonals > NOBODY, diagonals, 0.0)


def equivalent_rates(size: int, rows: Array, cols: Array, values: Array, period: float) -> Array:
    """For each entry, the constant rate that does in a period what its jumps do.

    A share p is the rate −ln(1 − p) / period, as in a window that narrows to the instant. In general an entry counts
    times ln(d) / (d − 1), where d is the diagonal of its column.
    """
    gain = staying(size, rows, cols, values).clip(_FEWEST) - 1
    weights = np.divide(np.log1p(gain), gain, out=np.ones_like(gain), where=gain != 0)
    return (values * weights[:, cols]).sum(axis=0) / period
