"""Find, on one mesh, the λ at which J' = (F/λ − V) J has the largest multiplier 1.

Each sweep takes a problem's eigenvector through a period. The least and the greatest ratio of new to old components
enclose the multiplier (Collatz and Wielandt), and a secant step in log λ follows once those are tight. If they are
slow to tighten, a second multiplier is close, and that problem takes its whole monodromy matrix from then on.
A search starts from the root, the slope and the vector that the last mesh left.
"""

from __future__ import annotations

from dataclasses import dataclass, fields

import numpy as np

from epicycle.arrays import Array
from epicycle.batch.tabled.systems import System
from epicycle.batch.tabled.tables import Table
from epicycle.compiled.lanes import (
    LONGEST_MOVE,
    MOST_SWEEPS,
    NEAR,
    SHORTEST_MOVE,
    SLOPE_DOUBT,
    WIDTH_FAR,
    WIDTH_NEAR,
    WIDTH_OF_ROUNDING,
)
from epicycle.compiled.propagator import Jumps

_PATIENCE = 3
"""Sweeps in a row that only tighten the bounds, after which the whole matrix is taken. Empirical."""
_LARGEST_WHOLE = 128
"""The most compartments for that. The general solver has a better method for more."""
_SQUARINGS = 40
"""A matrix to the power 2^40 shows its largest multiplier to about 1e-12, even if another is as large."""
_NEGATIVE = 1e-3
"""The share of the largest component by which another may be below 0. Implicit steps overshoot in fast ones."""


@dataclass(eq=False)
class Roots:
    """Where the search stands, for each problem."""

    log_value: Array
    slope: Array
    """Of the log of the multiplier against log λ."""
    spread: Array
    """The bound on the error of `log_value` on the last mesh, or infinity if that search failed."""
    vector: Array
    shift: Array
    """The rate at which that grows as the period ends, as far as implicit steps have followed it."""
    whole: Array
    """Whether the problem needs its whole monodromy matrix."""

    @staticmethod
    def blank(size: int, count: int) -> Roots:
        return Roots(
            log_value=np.full(count, np.nan),
            slope=np.full(count, np.nan),
            spread=np.full(count, np.inf),
            vector=np.ones((size, count)),
            shift=np.zeros(count),
            whole=np.zeros(count, dtype=bool),
        )

    def some(self, rows: Array) -> Roots:
        return Roots(**{each.name: getattr(self, each.name)[..., rows] for each in fields(self)})

    def put(self, rows: Array, other: Roots) -> None:
        for each in fields(self):
            getattr(self, each.name)[..., rows] = getattr(other, each.name)


@dataclass(frozen=True, eq=False, kw_only=True)
class Equations:
    """J' = (F/λ − V) J for some problems on their meshes. The terms of F are `scaled`.

    At the instants of any pulses J is multiplied by `jumps`, whose entries of new infections are `scaled_jumps`.
    """

    system: System
    coefficients: Array
    scaled: Array
    table: Table
    widths: Array
    stiff: Array
    jumps: Jumps | None
    scaled_jumps: Array

    def ends(self, roots: Roots, vectors: Array, wanted: Array) -> tuple[Array, Array]:
        """The vectors after a period, on one scale for each problem, and the log of that scale."""
        per_root, jumps = np.exp(-roots.log_value), self.jumps
        coefficients = self.coefficients * np.where(self.scaled[:, None], per_root, 1.0)
        if jumps is not None and self.scaled_jumps.any():
            jumps = jumps._replace(values=jumps.values * np.where(self.scaled_jumps[:, None], per_root, 1.0))
        ends, logs = np.full(vectors.shape, np.nan), np.zeros(vectors.shape[::2])
        for implicit in (False, True):
            chosen = wanted & (self.stiff == implicit)
            if chosen.any():
                arguments = coefficients, self.table, self.widths, vectors, chosen
                found = self.system.propagate(*arguments, implicit=implicit, jumps=jumps, shifts=roots.shift)
                roots.shift = np.where(chosen, found.shifts, roots.shift)
                ends, logs = np.where(chosen, found.vectors, ends), np.where(chosen, found.logs, logs)
        scale = logs.max(axis=0)
        return ends * np.exp(logs - scale)[:, None], scale


def _is_positive(vectors: Array) -> Array:
    """All but for what the steps overshoot."""
    axes = tuple(range(vectors.ndim - 1))
    return vectors.min(axis=axes) >= -_NEGATIVE * vectors.max(axis=axes)


def _by_power(equations: Equations, roots: Roots, wanted: Array) -> tuple[Array, Array]:
    """The log of the multiplier, and a bound on its error, from one step of the power method."""
    [new], scale = equations.ends(roots, roots.vector[None], wanted)
    total, ratios = new.sum(axis=0), new / roots.vector
    growth = np.where(_is_positive(new), scale + np.log(total / roots.vector.sum(axis=0)), np.nan)
    width = np.log(ratios.max(axis=0) / ratios.min(axis=0))
    roots.vector = np.where(wanted, new / total, roots.vector)
    return growth, np.where(width >= 0, width, np.inf)


def _by_matrix(equations: Equations, roots: Roots, wanted: Array) -> Array:
    """The log of the multiplier, as the mean growth in ever more periods."""
    identity = np.eye(equations.system.size)[..., None].repeat(len(wanted), axis=2)
    columns, growth = equations.ends(roots, identity, wanted)
    power = columns.T[wanted]
    for squarings in range(_SQUARINGS):
        sizes = np.abs(power).max(axis=(1, 2), keepdims=True)
        growth[wanted] += np.log(sizes.ravel()) / 2**squarings
        power = (power / sizes) @ (power / sizes)
    return np.where(_is_positive(columns), growth, np.nan)


def search(equations: Equations, roots: Roots, wanted: Array, *, rtol: float, floor: float, lowest: float) -> Array:
    """Bring the `roots` that are `wanted` within `rtol` × max(λ, `floor`) of the true λ, or down to the log `lowest`.

    Returns the mask of those that ran out of sweeps.
    """
    busy = wanted.copy()
    measured = roots.spread < np.inf
    roots.spread[:] = np.inf
    last_root, last_growth = np.full((2, len(busy)), np.nan)
    waited = np.zeros(len(busy), dtype=int)
    for _ in range(MOST_SWEEPS):
        if not busy.any():
            break
        root, slope = roots.log_value, roots.slope
        growth, width = _by_power(equations, roots, busy & ~roots.whole)
        if (busy & roots.whole).any():
            growth = np.where(roots.whole, _by_matrix(equations, roots, busy & roots.whole), growth)
            width[roots.whole] = WIDTH_OF_ROUNDING
        allowed = np.maximum(rtol, np.minimum(rtol * floor * np.exp(-root), NEAR))
        doubt = width + np.abs(growth) * SLOPE_DOUBT
        below_lowest = busy & (root <= lowest) & (growth + width < 0)
        found = busy & ~below_lowest & measured & (doubt <= -slope * allowed)
        roots.spread = np.where(found, doubt / -slope, np.where(below_lowest, 0.0, roots.spread))
        busy &= ~below_lowest & ~found & np.isfinite(growth)

        share = np.where(np.abs(growth) > -NEAR * slope, WIDTH_FAR, WIDTH_NEAR)
        moving = busy & (width <= share * np.abs(growth) + WIDTH_OF_ROUNDING)
        waited = np.where(moving, 0, waited + 1)
        if equations.system.size <= _LARGEST_WHOLE:
            # A matrix costs as many sweeps as it has columns, so a large one is put off for longer.
            roots.whole |= busy & (waited >= _PATIENCE + equations.system.size // 8)
        moved = root - last_root
        # Growth falls as λ rises, so a secant that says otherwise is noise.
        has_secant = moving & ((growth - last_growth) * moved < 0)
        roots.slope = np.where(has_secant, (growth - last_growth) / moved, slope)
        measured = np.where(has_secant, np.abs(moved) < NEAR, measured)
        move = (-growth / roots.slope).clip(-LONGEST_MOVE, LONGEST_MOVE)
        move = np.where(measured | found | (np.abs(move) > SHORTEST_MOVE), move, SHORTEST_MOVE)
        # A slope that was measured elsewhere no longer holds after a long move.
        measured &= ~moving | (np.abs(move) < NEAR)
        roots.log_value = np.where(moving | found, np.maximum(root + move, lowest), root)
        last_root, last_growth = np.where(moving, root, last_root), np.where(moving, growth, last_growth)
    return busy
