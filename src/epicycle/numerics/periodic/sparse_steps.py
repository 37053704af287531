"""Steps for large sparse systems: one sparse factorisation for each cell, applied to one vector."""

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


def _factorised(matrix: Any) -> Any:
    """Pivots keep to the diagonal where they can. Else one full row, as of a sum over all cases, fills everything."""
    return splu(matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=1e-3, options={"SymmetricMode": True})


class SparseGrid(Grid):
    def _steps(self, entries: Array, shifts: Array) -> Steps:
        return SparseSteps(self, entries, shifts)

    def _find_shifts(self, entries: Array) -> Array:
        first, last = self._abscissae(entries[:, 0]), self._abscissae(entries[:, -1])
        along = (radau.NODES - radau.NODES[0]) / (1 - radau.NODES[0])
        return first[:, None] + (last - first)[:, None] * along

    def _abscissae(self, entries: Array) -> Array:
        """By bisection: (c - A)⁻¹ keeps a positive vector positive just when c is past the abscissa."""
        pencil, cells = self.pencil, len(entries)
        offsets = np.arange(cells)[:, None] * pencil.size
        places = (offsets + pencil.rows).ravel(), (offsets + pencil.cols).ravel()
        frozen = sparse.csc_array((entries.ravel(), places), shape=(cells * pencil.size,) * 2)
        low = frozen.diagonal().reshape(cells, -1).max(axis=1)
        high = frozen.sum(axis=0).reshape(cells, -1).max(axis=1) + 0.01
        for _ in range(int(np.log2(max((high - low).max(), 0.1) / 0.1))):
            middle = (low + high) / 2
            shifted = sparse.diags_array(np.repeat(middle, pencil.size), format="csc") - frozen
            past = (_factorised(shifted).solve(np.ones(frozen.shape[0])) > 0).reshape(cells, -1).all(axis=1)
            low, high = np.where(past, low, middle), np.where(past, middle, high)
        return (low + high) / 2


class SparseSteps(Steps):
    def __init__(self, grid: Grid, entries: Array, shifts: Array) -> None:
        super().__init__(grid, entries, shifts)
        size, stages = grid.pencil.size, np.arange(radau.STAGES)
        rows = np.concatenate([grid.pencil.rows, np.arange(size)])
        cols = np.concatenate([grid.pencil.cols, np.arange(size)])
        i, j = np.broadcast_arrays(stages[:, None, None] * size + rows, stages[:, None] * size + cols)
        identity = np.eye(radau.STAGES)[..., None] * (np.arange(len(rows)) >= len(grid.pencil.rows))
        self._factors = []
        for cell, shift in zip(entries, shifts, strict=True):
            slopes = np.concatenate([cell, np.repeat(-shift[:, None], size, axis=1)], axis=1)
            values = identity - radau.MATRIX[..., None] * slopes
            self._factors.append(_factorised(sparse.csc_array((values.ravel(), (i.ravel(), j.ravel())))))
        log_growth, self._right = self._dominant(backwards=False)
        self.log_radius = log_growth + float(self.log_scales.sum())

    def _solve(self, cell: int, start: Array) -> Array:
        return self._factors[cell].solve(np.tile(start, radau.STAGES)).reshape(radau.STAGES, -1)

    def _multipliers(self, cell: int, end: Array) -> Array:
        padded = np.concatenate([np.zeros((radau.STAGES - 1) * len(end)), end])
        return self._factors[cell].solve(padded, trans="T").reshape(radau.STAGES, -1)

    def _march(self, vector: Array, backwards: bool) -> tuple[float, Array]:
        path, log_growth = [vector], 0.0
        for cell in range(len(self._factors))[:: -1 if backwards else 1]:
            vector = self._multipliers(cell, vector).sum(axis=0) if backwards else self._solve(cell, vector)[-1]
            peak = np.abs(vector).max()
            vector, log_growth = vector / peak, log_growth + float(np.log(peak))
            path.append(vector)
        return log_growth, np.array(path)

    def _dominant(self, backwards: bool) -> tuple[float, Array]:
        """Power iteration, helped by Arnoldi's method when the second multiplier is close."""
        vector = np.ones(self.grid.pencil.size)
        for sweep in range(1, 31):
            log_growth, path = self._march(vector, backwards)
            if (np.abs(path[-1] - vector) <= 1e-11 * np.abs(vector) + 1e-280).all():
                return log_growth, path
            vector = path[-1]
            if sweep % 6 == 0:
                vector = self._arnoldi(np.abs(vector) + 1e-290, log_growth, backwards)
        raise NoAnswerError("the dominant Floquet multiplier of this large system could not be isolated")

    def _arnoldi(self, gauge: Array, log_scale: float, backwards: bool) -> Array:
        def apply(vector: Array) -> Array:
            log_growth, path = self._march(vector * gauge, backwards)
            return path[-1] / gauge * np.exp(log_growth - log_scale)

        size = len(gauge)
        operator = LinearOperator((size, size), apply, dtype=float)
        try:
            _, vectors = eigs(operator, k=1, v0=np.ones(size), ncv=min(40, size), maxiter=30, tol=1e-14)
        except ArpackError:
            return gauge
        vector = np.abs(vectors[:, 0]) * gauge
        return vector / vector.max()

    @cached_property
    def _left(self) -> Array:
        left = self._dominant(backwards=True)[1][::-1]
        if (left * self._right).sum(axis=1).min() < 1e-250:
            raise NoAnswerError("the compartments of this large system differ by more than floats can hold")
        return left

    def vectors(self) -> tuple[Array, Array]:
        return self._right, self._left

    def stages(self, starts: Array) -> Array:
        return np.array([self._solve(cell, start) for cell, start in enumerate(starts)])

    def adjoint_stages(self, ends: Array) -> Array:
        multipliers = np.array([self._multipliers(cell, end) for cell, end in enumerate(ends)])
        return radau.MATRIX.T @ multipliers / radau.WEIGHTS[:, None]
