"""Linear equations y' = A(t) y in the form that the kernel takes, and the call of that kernel."""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from epicycle.arrays import Array
from epicycle.batch.tabled.tables import Table, aligned
from epicycle.batch.tabled.terms import Terms
from epicycle.compiled import cache, propagator
from epicycle.compiled.packs import WIDTH
from epicycle.compiled.propagator import Jumps, Pattern

_NONE = np.zeros(0, dtype=np.int64)
_NO_JUMPS = Jumps(rows=_NONE, columns=_NONE, values=np.zeros((0, 0, 0)), after=np.zeros((0, 0)))
_WORK_ROWS = 6


class Ends(NamedTuple):
    """The vectors after one period are `vectors` × exp(`logs`). They are NaN if a step was too long for its growth."""

    vectors: Array
    logs: Array
    shifts: Array


def _starts(sorted_rows: Array, count: int) -> Array:
    return np.searchsorted(sorted_rows, np.arange(count + 1)).astype(np.int64)


class System:
    """Entry e of A, at (rows[e], cols[e]), is a factor times output picks[e] of `terms`. Entries at one place add.

    The kernel's term k is term `term_of[k]` of `terms`, in the entry `entry_of[k]`.
    """

    def __init__(self, size: int, rows: Array, cols: Array, picks: Array, terms: Terms) -> None:
        self.size = size
        entries, which = terms.sums[picks].nonzero()
        places = (rows * size + cols)[entries]
        order = np.argsort(places, kind="stable")
        self.entry_of, self.term_of = entries[order], which[order]
        distinct, place_of = np.unique(places[order], return_inverse=True)
        self._rows, self._cols = np.divmod(distinct.astype(np.int64), size)
        self.explicit = Pattern(
            row_starts=_starts(self._rows, size),
            columns=self._cols,
            term_starts=_starts(place_of, len(distinct)),
            bases=terms.base_of[self.term_of].astype(np.int64),
            factor_starts=_NONE,
            factor_columns=_NONE,
            pivots=_NONE,
        )
        # The guards' bases come last, and no entry needs them.
        self._bases_read = int(self.explicit.bases.max(initial=0)) + 1

    @cached_property
    def _filled(self) -> Array:
        """Where Gaussian elimination leaves entries."""
        filled = np.eye(self.size, dtype=bool)
        filled[self._rows, self._cols] = True
        for pivot in range(self.size):
            below = pivot + 1 + np.flatnonzero(filled[pivot + 1 :, pivot])
            filled[below, pivot:] |= filled[pivot, pivot:]
        return filled

    @cached_property
    def implicit(self) -> Pattern:
        """Each entry becomes a block of 3 by 3, for the three nodes of a step."""
        filled = np.kron(self._filled, np.ones((3, 3), dtype=bool))
        # The nodes of a constant, which only the unshifted equations of an orbit have, do not bear on one another.
        constant = np.repeat(np.diff(self.explicit.row_starts) == 0, 3)
        filled[constant] = np.eye(3 * self.size, dtype=bool)[constant]
        rows, cols = filled.nonzero()
        return self.explicit._replace(
            factor_starts=_starts(rows, 3 * self.size),
            factor_columns=cols.astype(np.int64),
            pivots=np.flatnonzero(rows == cols).astype(np.int64),
        )

    @cached_property
    def price_of_implicit(self) -> float:
        """About how many explicit steps cost as much as an implicit one, by their multiplications."""
        eliminating = 27 * (np.tril(self._filled).sum(axis=0) @ np.triu(self._filled).sum(axis=1)) / 2
        return float(1 + eliminating / (4 * len(self._rows) + 3 * len(self.term_of)))

    @cached_property
    def _kernel(self) -> Any:
        return cache.kernel(propagator.propagate, propagator.SIGNATURE)

    def propagate(
        self,
        coefficients: Array,
        table: Table,
        widths: Array,
        vectors: Array,
        wanted: Array,
        *,
        implicit: bool,
        jumps: Jumps | None,
        rescale: bool = True,
        shifts: Array | None = None,
        path: Array | None = None,
    ) -> Ends:
        """Take `vectors` through the period, for the problems of the mask `wanted` at least.

        The arrays are as in `propagator.propagate`. The number of problems must be a multiple of WIDTH.
        """
        pattern = self.implicit if implicit else self.explicit
        count, size, problems = vectors.shape
        vectors = np.array(vectors, order="C")
        logs, pivots = np.zeros((count, problems)), np.ones(problems)
        shifts = shifts.copy() if implicit and count == 1 and shifts is not None else np.zeros(problems)
        longest = max(len(coefficients), len(table.packed), 3 * len(pattern.columns), len(pattern.factor_columns))
        self._kernel(
            pattern,
            jumps or _NO_JUMPS,
            np.ascontiguousarray(coefficients),
            table.packed[: self._bases_read],
            np.ascontiguousarray(widths),
            WIDTH * np.flatnonzero(wanted.reshape(-1, WIDTH).any(axis=1)).astype(np.int64),
            vectors,
            logs.ravel() if rescale else np.zeros(0),
            shifts,
            pivots,
            np.zeros((0, 0, 0)) if path is None else path,
            aligned(_WORK_ROWS, WIDTH * max(longest, max(count, 3) * size)),
        )
        return Ends(vectors=np.where(pivots > 0, vectors, np.nan), logs=logs, shifts=shifts)
