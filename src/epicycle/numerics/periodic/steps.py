"""The step matrices of y' = A(t; u) y on one mesh.

Radau steps damp fast decay, as they should, but they also damp fast growth. So the growth rate
σ(t) of the frozen matrix is taken out first: the steps follow y exp(-∫σ), and ∫σ is added back.

A jump belongs to the start of the cell that follows it, so a solution at an edge is the one just before any jump.
That one has no zeros where a jump empties a compartment, which keeps it fit to measure the others by.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np

from epicycle.arrays import Array
from epicycle.numerics import mesh
from epicycle.numerics.graphs import closure
from epicycle.numerics.periodic import radau
from epicycle.numerics.periodic.pencil import Pencil
from epicycle.numerics.periodic.products import CyclicProduct

_SHIFT_SLACK = 1.0
"""How far σ times a cell's width may be off. Any shift is added back exactly, so it need only leave
a growth that one step follows well, and a factor of e is that."""
_MIDDLE_NODE = radau.STAGES // 2


class Grid:
    """A pencil sampled at the Radau nodes of a mesh, ready for any u.

    `entries` has the axes (cell, node, entry). They and the shifts σ are kept times the width of their
    cell. The shifts cost an eigenvalue problem each, so they serve for as long as u stays near.
    """

    def __init__(self, pencil: Pencil, edges: Array, *, rough: bool = False) -> None:
        self.pencil = pencil
        self.edges = edges
        self.widths = edges[1:] - edges[:-1]
        self.times = mesh.points(edges, radau.NODES)
        sample = pencil.rough if rough and pencil.rough else pencil.sample
        self.entries = sample(self.times) * self.widths[:, None, None]
        # The most that a unit change in exp(-u) can move any shift.
        self._shift_gain = float(self.entries[..., pencil.scaled].sum(axis=-1).max(initial=0.0))
        # The exp(-u) for which the shifts were found.
        self._shifted_at = np.nan
        self._shifts = np.zeros(0)
        self._rough = rough

    def at(self, u: float) -> Steps:
        """The steps of A(t; u)."""
        entries = self.entries * self.pencil.factors(u)
        drift = abs(math.exp(-u) - self._shifted_at) * self._shift_gain
        if math.isnan(drift) or drift >= _SHIFT_SLACK:
            self._shifts = self._find_shifts(entries)
            self._shifted_at = math.exp(-u)
        return self._steps(entries, self._shifts, self._jumps(u))

    def cells_after(self, times: Array) -> Array:
        """The cell that starts at each of `times`. The end of the period is followed by the first."""
        return mesh.nearest(self.edges, times) % len(self.widths)

    def _jumps(self, u: float) -> dict[int, Any]:
        """The matrix of each jump, by its cell."""
        if self.pencil.jumps is None:
            return {}
        rows, cols, values = self.pencil.jump_entries(u, rough=self._rough)
        cells = self.cells_after(self.pencil.jumps.times).tolist()
        return {cell: self._matrix(rows, cols, own) for cell, own in zip(cells, values, strict=True)}

    def _matrix(self, rows: Array, cols: Array, values: Array) -> Any:
        size = self.pencil.size
        return np.bincount(rows * size + cols, values, size**2).reshape(size, size)

    def halves(self, coarse: Grid) -> Grid:
        """This grid, on the halved mesh of `coarse`, taking over its shifts if they are level in each cell."""
        if (coarse._shifts[:, 0] == coarse._shifts[:, -1]).all() and self.pencil.size > 1:
            self._shifted_at = coarse._shifted_at
            self._shifts = np.repeat(coarse._shifts / 2, 2, axis=0)
        return self

    def _steps(self, entries: Array, shifts: Array, jumps: dict[int, Any]) -> Steps:
        return DenseSteps(self, entries, shifts, jumps)

    def _abscissae(self, entries: Array) -> Array:
        """The largest real part of an eigenvalue, for each frozen matrix."""
        if self.pencil.size == 1 and np.isfinite(rates := entries.sum(axis=-1)).all():
            return rates
        parts = radau.chunks(len(entries), self.pencil.size)
        spectra = [np.linalg.eigvals(self.pencil.matrices(entries[part])) for part in parts]
        return np.concatenate(spectra).real.max(axis=-1)

    def _find_shifts(self, entries: Array) -> Array:
        """σ times the width at every node. One value for a cell will do where σ varies little."""
        middle = self._abscissae(entries[:, _MIDDLE_NODE])
        rates = middle / self.widths
        change = np.abs(rates[1:] - rates[:-1]) * np.maximum(self.widths[1:], self.widths[:-1])
        # With one unknown, a shift at every node is the whole rate, and the steps are then exact.
        if self.pencil.size > 1 and change.max(initial=0.0) < _SHIFT_SLACK:
            return np.repeat(middle[:, None], radau.STAGES, axis=1)
        return self._abscissae(entries)

    @cached_property
    def links(self) -> Array | None:
        """Where each step matrix can be other than zero, if that is not everywhere.

        Rounding in a place that no path reaches could outgrow the true solution.
        """
        active = self.entries.any(axis=1)
        return None if active.all() else closure(self.pencil.matrices(1.0 * active) > 0)


class Steps(ABC):
    """One step for each cell, at one u. The true step is exp(log_scales[k]) times step k."""

    log_radius: float
    """The logarithm of the dominant multiplier."""

    def __init__(self, grid: Grid, entries: Array, shifts: Array, jumps: dict[int, Any]) -> None:
        self.grid = grid
        self.jumps = jumps
        self.entries = entries
        self.shifts = shifts
        self.log_scales = shifts @ radau.WEIGHTS

    @abstractmethod
    def vectors(self) -> tuple[Array, Array]:
        """The directions of the right and left dominant solutions at every edge."""

    @abstractmethod
    def stages(self, starts: Array) -> Array:
        """Each cell's solution from its own start, at the nodes."""

    @abstractmethod
    def adjoint_stages(self, ends: Array) -> Array:
        """Each cell's discrete adjoint from its own end, at the nodes."""

    @abstractmethod
    def carried_back(self, cell: int, end: Array) -> Array:
        """The adjoint from the `end` of one cell to its start, after any jump there."""

    def after_jumps(self, starts: Array) -> Array:
        """Each cell's start, once any jump there has acted."""
        after = starts.copy() if self.jumps else starts
        for cell, jump in self.jumps.items():
            after[cell] = jump @ starts[cell]
        return after

    def advance(self, starts: Array) -> Array:
        """Each cell's solution from its own start, at its end, which is the last Radau node."""
        return self.stages(starts)[:, -1]


class DenseSteps(Steps):
    """Steps as whole matrices, from solving the stage equations for every unit vector."""

    def __init__(self, grid: Grid, entries: Array, shifts: Array, jumps: dict[int, Any]) -> None:
        super().__init__(grid, entries, shifts, jumps)
        size = grid.pencil.size
        self.matrices = np.empty((len(entries), size, size))
        for part in radau.chunks(len(entries), size):
            self.matrices[part] = radau.solve_stages(self._slopes(part), np.eye(size))[:, -1]
        if grid.links is not None:
            self.matrices *= grid.links
        self._without_jumps = {cell: self.matrices[cell].copy() for cell in jumps}
        for cell, jump in jumps.items():
            self.matrices[cell] = self.matrices[cell] @ jump
        self._product = CyclicProduct(self.matrices)
        self.log_radius = self._product.log_radius + float(self.log_scales.sum())

    def _slopes(self, part: slice) -> Array:
        """The width times (A - σ I), at each node of some cells."""
        slopes = self.grid.pencil.matrices(self.entries[part])
        diagonals = np.einsum("ksii->ksi", slopes)  # A view, so the next line changes `slopes`.
        diagonals -= self.shifts[part, :, None]
        return slopes

    def vectors(self) -> tuple[Array, Array]:
        return self._product.vectors

    def carried_back(self, cell: int, end: Array) -> Array:
        return end @ self._without_jumps.get(cell, self.matrices[cell])

    def advance(self, starts: Array) -> Array:
        return (self.matrices @ starts[..., None])[..., 0]

    def stages(self, starts: Array) -> Array:
        starts = self.after_jumps(starts)
        parts = radau.chunks(len(starts), self.grid.pencil.size)
        solved = [radau.solve_stages(self._slopes(part), starts[part, None, :, None]) for part in parts]
        return np.concatenate(solved)[..., 0]

    def adjoint_stages(self, ends: Array) -> Array:
        solved = []
        for part in radau.chunks(len(ends), self.grid.pencil.size):
            # The adjoint meets the nodes in reverse order, with each matrix transposed.
            slopes = self._slopes(part)[:, ::-1].transpose(0, 1, 3, 2)
            solved.append(radau.solve_stages(slopes, ends[part, None, :, None], adjoint=True))
        return np.concatenate(solved)[:, ::-1, :, 0]
