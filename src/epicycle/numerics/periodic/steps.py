"""The step matrices of y' = A(t; u) y on one mesh.

Radau steps damp fast decay, as they should, but they also damp fast growth. So the growth rate
σ(t) of the frozen matrix is taken out first: the steps follow y exp(-∫σ), and ∫σ is added back.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from epicycle.arrays import Array
from epicycle.numerics import mesh
from epicycle.numerics.graphs import closure
from epicycle.numerics.periodic import radau
from epicycle.numerics.periodic.pencil import Pencil
from epicycle.numerics.periodic.products import CyclicProduct


class Grid:
    """A pencil sampled at the Radau nodes of a mesh, ready for any u."""

    def __init__(self, pencil: Pencil, edges: Array, *, rough: bool = False) -> None:
        self.pencil, self.edges = pencil, edges
        self.widths = edges[1:] - edges[:-1]
        self.times = mesh.points(edges, radau.NODES)
        sample = pencil.rough if rough and pencil.rough else pencil.sample
        self.entries = sample(self.times) * self.widths[:, None, None]
        self._strength = float(self.entries[..., pencil.scaled].sum(axis=-1).max(initial=0.0))
        self._shifted_at, self._shifts = np.nan, np.zeros(0)

    def at(self, u: float) -> Steps:
        entries = self.entries * self.pencil.factors(u)
        if not abs(math.exp(-u) - self._shifted_at) * self._strength < 1:
            self._shifted_at, self._shifts = math.exp(-u), self._find_shifts(entries)
        return self._steps(entries, self._shifts)

    def halves(self, coarse: Grid) -> Grid:
        """This grid, on the halved mesh of `coarse`, taking over its shifts if they are level in each cell."""
        if (coarse._shifts[:, 0] == coarse._shifts[:, -1]).all() and self.pencil.size > 1:
            self._shifted_at, self._shifts = coarse._shifted_at, np.repeat(coarse._shifts / 2, 2, axis=0)
        return self

    def _steps(self, entries: Array, shifts: Array) -> Steps:
        return DenseSteps(self, entries, shifts)

    def _abscissae(self, entries: Array) -> Array:
        parts = radau.chunks(len(entries), self.pencil.size)
        spectra = [np.linalg.eigvals(self.pencil.matrices(entries[part])) for part in parts]
        return np.concatenate(spectra).real.max(axis=-1)

    def _find_shifts(self, entries: Array) -> Array:
        """σ times the width at every node. One value for a cell will do where σ varies little."""
        middle = self._abscissae(entries[:, 2])
        rates = middle / self.widths
        change = np.abs(rates[1:] - rates[:-1]) * np.maximum(self.widths[1:], self.widths[:-1])
        if self.pencil.size > 1 and change.max(initial=0.0) < 1:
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

    def __init__(self, grid: Grid, entries: Array, shifts: Array) -> None:
        self.grid, self.entries, self.shifts = grid, entries, shifts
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

    def advance(self, starts: Array) -> Array:
        return self.stages(starts)[:, -1]


class DenseSteps(Steps):
    def __init__(self, grid: Grid, entries: Array, shifts: Array) -> None:
        super().__init__(grid, entries, shifts)
        size = grid.pencil.size
        self.matrices = np.empty((len(entries), size, size))
        for part in radau.chunks(len(entries), size):
            self.matrices[part] = radau.solve_stages(self._slopes(part), np.eye(size))[:, -1]
        if grid.links is not None:
            self.matrices *= grid.links
        self._product = CyclicProduct(self.matrices)
        self.log_radius = self._product.log_radius + float(self.log_scales.sum())

    def _slopes(self, part: slice) -> Array:
        slopes = self.grid.pencil.matrices(self.entries[part])
        np.einsum("ksii->ksi", slopes)[...] -= self.shifts[part, :, None]
        return slopes

    def vectors(self) -> tuple[Array, Array]:
        return self._product.vectors

    def advance(self, starts: Array) -> Array:
        return (self.matrices @ starts[..., None])[..., 0]

    def stages(self, starts: Array) -> Array:
        parts = radau.chunks(len(starts), self.grid.pencil.size)
        solved = [radau.solve_stages(self._slopes(part), starts[part, None, :, None]) for part in parts]
        return np.concatenate(solved)[..., 0]

    def adjoint_stages(self, ends: Array) -> Array:
        solved = [
            radau.solve_stages(
                self._slopes(part)[:, ::-1].transpose(0, 1, 3, 2), ends[part, None, :, None], adjoint=True
            )
            for part in radau.chunks(len(ends), self.grid.pencil.size)
        ]
        return np.concatenate(solved)[:, ::-1, :, 0]
