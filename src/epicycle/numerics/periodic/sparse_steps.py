"""Steps for large sparse systems: one sparse factorisation for each cell, applied to one vector.

A step matrix is dense even where the system is sparse, so none is formed. The dominant solution
comes from carrying one vector round the period again and again, until its direction repeats.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs, splu

from epicycle.arrays import Array
from epicycle.errors import NoAnswerError
from epicycle.numerics.periodic import radau
from epicycle.numerics.periodic.steps import Grid, Steps

_PIVOT_THRESHOLD = 1e-3
"""A diagonal entry serves as the pivot if it is at least this share of the largest in its column. Empirical."""
_SHIFT_PRECISION = 0.1
"""Bisection for a shift stops near this width. A shift need only leave little growth in a cell."""
_PAST_THE_BOUND = 0.01
"""Keeps the bracket open, and so the shifted matrix regular, where the two bounds on the abscissa meet."""

_MOST_SWEEPS = 30
_SWEEPS_BEFORE_ARNOLDI = 6
"""Seasons mostly set the multipliers so far apart that this many periods settle the direction. Empirical."""
_SETTLED = 1e-11
"""The relative change of every component in a period, under which the direction has settled."""
_NEGLIGIBLE = 1e-280
"""A component this small is near underflow, and need not settle."""
_SMALLEST_UNIT = 1e-290
"""Keeps a unit positive, yet under what is negligible."""
_SMALLEST_OVERLAP = 1e-250
"""Under this, left · right may rest on components that did not settle."""
_KRYLOV_SIZE = 40
_MOST_RESTARTS = 30
"""ARPACK's effort. Both are empirical."""


def _factorised(matrix: Any) -> Any:
    """Pivots keep to the diagonal where they can. Else one full row, as of a sum over all cases, fills everything."""
    return splu(matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=_PIVOT_THRESHOLD, options={"SymmetricMode": True})


class SparseGrid(Grid):
    """A grid that forms no dense matrix."""

    def _steps(self, entries: Array, shifts: Array, jumps: dict[int, Any]) -> Steps:
        return SparseSteps(self, entries, shifts, jumps)

    def _matrix(self, rows: Array, cols: Array, values: Array) -> Any:
        return sparse.csr_array((values, (rows, cols)), shape=(self.pencil.size,) * 2)

    def _find_shifts(self, entries: Array) -> Array:
        """σ times the width, on a straight line from the first node of each cell to its last."""
        first = self._abscissae(entries[:, 0])
        last = self._abscissae(entries[:, -1])
        along = (radau.NODES - radau.NODES[0]) / (1 - radau.NODES[0])
        return first[:, None] + (last - first)[:, None] * along

    def _abscissae(self, entries: Array) -> Array:
        """By bisection: (c - A)⁻¹ keeps a positive vector positive just when c is past the abscissa."""
        pencil = self.pencil
        cells = len(entries)
        # All the cells are blocks of one matrix, so that each round is a single factorisation.
        offsets = np.arange(cells)[:, None] * pencil.size
        places = (offsets + pencil.rows).ravel(), (offsets + pencil.cols).ravel()
        frozen = sparse.csc_array((entries.ravel(), places), shape=(cells * pencil.size,) * 2)
        # With no negative entry off the diagonal, the abscissa lies between these two.
        low = frozen.diagonal().reshape(cells, -1).max(axis=1)
        high = frozen.sum(axis=0).reshape(cells, -1).max(axis=1) + _PAST_THE_BOUND
        widest = max((high - low).max(), _SHIFT_PRECISION)
        for _ in range(int(np.log2(widest / _SHIFT_PRECISION))):
            middle = (low + high) / 2
            shifted = sparse.diags_array(np.repeat(middle, pencil.size), format="csc") - frozen
            past = (_factorised(shifted).solve(np.ones(frozen.shape[0])) > 0).reshape(cells, -1).all(axis=1)
            low = np.where(past, low, middle)
            high = np.where(past, middle, high)
        return (low + high) / 2


class SparseSteps(Steps):
    """Steps as the factors of each cell's stage equations, Y_i - Σ_j a_ij h (A_j - σ_j I) Y_j = start."""

    def __init__(self, grid: Grid, entries: Array, shifts: Array, jumps: dict[int, Any]) -> None:
        super().__init__(grid, entries, shifts, jumps)
        size = grid.pencil.size
        stages = np.arange(radau.STAGES)
        # Each block holds the pencil's entries and then a diagonal, for the shift and the identity.
        rows = np.concatenate([grid.pencil.rows, np.arange(size)])
        cols = np.concatenate([grid.pencil.cols, np.arange(size)])
        # Places in the whole system, with the axes (stage i, stage j, entry).
        i, j = np.broadcast_arrays(stages[:, None, None] * size + rows, stages[:, None] * size + cols)
        identity = np.zeros(i.shape)
        identity[stages, stages, len(grid.pencil.rows) :] = 1.0
        self._factors = []
        for cell, shift in zip(entries, shifts, strict=True):
            slopes = np.concatenate([cell, np.repeat(-shift[:, None], size, axis=1)], axis=1)
            values = identity - radau.MATRIX[..., None] * slopes
            self._factors.append(_factorised(sparse.csc_array((values.ravel(), (i.ravel(), j.ravel())))))
        log_growth, self._right = self._dominant(backwards=False)
        self.log_radius = log_growth + float(self.log_scales.sum())

    def _solve(self, cell: int, start: Array) -> Array:
        """The stages of one cell."""
        return self._factors[cell].solve(np.tile(start, radau.STAGES)).reshape(radau.STAGES, -1)

    def _solve_transposed(self, cell: int, end: Array) -> Array:
        """The Lagrange multipliers of one cell's stage equations. Their sum is the transposed step of `end`."""
        padded = np.concatenate([np.zeros((radau.STAGES - 1) * len(end)), end])
        return self._factors[cell].solve(padded, trans="T").reshape(radau.STAGES, -1)

    def _step(self, cell: int, start: Array) -> Array:
        return self._solve(cell, self.jumps[cell] @ start if cell in self.jumps else start)[-1]

    def carried_back(self, cell: int, end: Array) -> Array:
        return self._solve_transposed(cell, end).sum(axis=0)

    def _step_back(self, cell: int, end: Array) -> Array:
        start = self.carried_back(cell, end)
        return self.jumps[cell].T @ start if cell in self.jumps else start

    def _march(self, vector: Array, backwards: bool) -> tuple[float, Array]:
        """Carry a vector round one period: the logarithm of its growth, and its direction at each edge met."""
        path = [vector]
        log_growth = 0.0
        cells = range(len(self._factors))
        for cell in reversed(cells) if backwards else cells:
            vector = self._step_back(cell, vector) if backwards else self._step(cell, vector)
            peak = np.abs(vector).max()
            vector = vector / peak
            log_growth += float(np.log(peak))
            path.append(vector)
        return log_growth, np.array(path)

    def _dominant(self, backwards: bool) -> tuple[float, Array]:
        """Power iteration, helped by Arnoldi's method when the second multiplier is close."""
        vector = np.ones(self.grid.pencil.size)
        for sweep in range(1, _MOST_SWEEPS + 1):
            log_growth, path = self._march(vector, backwards)
            if (np.abs(path[-1] - vector) <= _SETTLED * np.abs(vector) + _NEGLIGIBLE).all():
                return log_growth, path
            vector = path[-1]
            if sweep % _SWEEPS_BEFORE_ARNOLDI == 0:
                vector = self._arnoldi(np.abs(vector) + _SMALLEST_UNIT, log_growth, backwards)
        raise NoAnswerError("the dominant Floquet multiplier of this large system could not be isolated")

    def _arnoldi(self, gauge: Array, log_scale: float, backwards: bool) -> Array:
        """A better dominant direction than `gauge`, or the same if ARPACK fails.

        Arnoldi's method is accurate only beside the largest component, so it works in units of `gauge`.
        """

        def apply(vector: Array) -> Array:
            log_growth, path = self._march(vector * gauge, backwards)
            return path[-1] / gauge * np.exp(log_growth - log_scale)

        size = len(gauge)
        operator = LinearOperator((size, size), apply, dtype=float)
        try:
            _, vectors = eigs(
                operator, k=1, v0=np.ones(size), ncv=min(_KRYLOV_SIZE, size), maxiter=_MOST_RESTARTS, tol=1e-14
            )
        except ArpackError:
            return gauge
        vector = np.abs(vectors[:, 0]) * gauge
        return vector / vector.max()

    @cached_property
    def _left(self) -> Array:
        _, path = self._dominant(backwards=True)
        left = path[::-1]
        if (left * self._right).sum(axis=1).min() < _SMALLEST_OVERLAP:
            raise NoAnswerError("the compartments of this large system differ by more than floats can hold")
        return left

    def vectors(self) -> tuple[Array, Array]:
        return self._right, self._left

    def stages(self, starts: Array) -> Array:
        return np.array([self._solve(cell, start) for cell, start in enumerate(self.after_jumps(starts))])

    def adjoint_stages(self, ends: Array) -> Array:
        multipliers = np.array([self._solve_transposed(cell, end) for cell, end in enumerate(ends)])
        return radau.MATRIX.T @ multipliers / radau.WEIGHTS[:, None]
