"""The dominant Floquet multiplier of an irreducible pencil, and the u at which it is 1.

The mesh is refined until halving it changes little. Each cell's change is weighed by its effect on
the multiplier, through the left and right solutions, and the sizes are added so that they cannot
cancel. The result comes from the halved mesh, whose error is some 500 times smaller again.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from epicycle.arrays import EPS, Array
from epicycle.errors import NoAnswerError
from epicycle.numerics import mesh
from epicycle.numerics.periodic import radau
from epicycle.numerics.periodic.pencil import Pencil
from epicycle.numerics.periodic.steps import Grid, Steps
from epicycle.numerics.roots import Root, decreasing_root

_MOST_STORED = 40_000_000


@dataclass(frozen=True, eq=False)
class Solution:
    """A value, a bound on its error, and the steps on the last two meshes.

    The steps are those of the balanced system, whose unknowns are the true ones over `units`.
    `inherited` is the part of the error that comes from errors in the entries.
    """

    value: float
    error: float
    coarse: Steps
    fine: Steps
    units: Array
    inherited: float


def _is_sparse(pencil: Pencil) -> bool:
    return pencil.size > 40 and len(pencil.rows) < pencil.size**2 / 8


def grid(pencil: Pencil, edges: Array, *, rough: bool = False) -> Grid:
    stored = len(pencil.rows) * (80 if _is_sparse(pencil) else 2 * radau.STAGES) + pencil.size**2
    if len(edges) > min(2 * mesh.MOST_CELLS, _MOST_STORED / min(stored, 80 * len(pencil.rows) + 1) * 4):
        raise NoAnswerError(
            f"the rates could not be followed closely enough in {len(edges) // 2:,} steps. Try a larger --rtol"
        )
    if _is_sparse(pencil):
        from epicycle.numerics.periodic.sparse_steps import SparseGrid

        return SparseGrid(pencil, edges, rough=rough)
    return Grid(pencil, edges, rough=rough)


def balanced(pencil: Pencil, u: float) -> tuple[Pencil, Array]:
    """The pencil in units that even out its entries, as when bacteria are counted beside people."""
    sizes = np.abs(pencil.means * pencil.factors(u))
    if pencil.size == 1 or sizes.max() < 1e3 * sizes.min():
        return pencil, np.ones(pencil.size)
    from scipy.linalg import matrix_balance

    _, (units, _) = matrix_balance(pencil.matrices(sizes, pencil.rows != pencil.cols), False, separate=True)
    ratios, sample, rough = units[pencil.cols] / units[pencil.rows], pencil.sample, pencil.rough
    return replace(
        pencil,
        sample=lambda t: sample(t) * ratios,
        rough=None if rough is None else lambda t: rough(t) * ratios,
        means=pencil.means * ratios,
    ), units


def _compare(coarse: Steps, fine: Steps) -> tuple[Array, float]:
    """What each coarse cell adds to the error of log ρ, and what rounding adds."""
    right, left = fine.vectors()
    pencil, cells = fine.grid.pencil, len(coarse.entries)
    gains = (left[1:] * fine.advance(right[:-1])).sum(axis=1)
    overlaps = (left * right).sum(axis=1)
    scales = coarse.log_scales - fine.log_scales[::2] - fine.log_scales[1::2]
    one_step = (left[2::2] * coarse.advance(right[:-1:2])).sum(axis=1) * np.exp(scales)
    defects = np.abs(one_step / gains[::2] / gains[1::2] * overlaps[1::2] - 1)
    weights = np.abs(left[1:, pencil.rows] * right[1:, pencil.cols] / overlaps[1:, None])
    traffic = float((np.abs(fine.entries[:, -1]) * weights).sum())
    # A jump stands only within a few floats of its true time.
    rates = fine.entries / fine.grid.widths[:, None, None]
    jumps = np.abs(rates[1:, 0] - rates[:-1, -1])
    traffic += float((jumps * weights[:-1]).sum()) * pencil.period / 2
    overall = abs(coarse.log_radius - fine.log_radius)
    if not np.isfinite(defects.sum() + traffic):
        # The components differ by more than floats can hold, so the blame is shared evenly.
        defects, traffic = np.full(cells, 4 * overall / cells), float(np.abs(fine.shifts[:, -1]).sum())
    rounding = 8 * EPS * (traffic + float(np.abs(fine.log_scales).sum()) + 4 * cells)
    return np.minimum(defects, 1.0) + max(overall - float(defects.sum()), 0.0) / cells, rounding


def _refined(edges: Array, defects: Array, allowed: float) -> Array:
    excess = defects * 2 * len(defects) / allowed
    pieces = np.where(excess > 1, np.ceil(1.1 * excess ** (1 / (radau.ORDER - 1))).clip(2, 4), 1)
    pieces[np.diff(edges) < mesh.THINNEST * edges[-1]] = 1
    if (pieces == 1).all():
        raise NoAnswerError("the tolerance is finer than the rates can be followed. Try a larger --rtol")
    return mesh.split(edges, pieces)


def _inherited(fine: Steps, u: float) -> float:
    """What the errors of the entries add to that of log ρ."""
    pencil = fine.grid.pencil
    if pencil.rough is None:
        return 0.0
    return 2 * abs(grid(pencil, fine.grid.edges, rough=True).at(u).log_radius - fine.log_radius)


def _first_mesh(pencil: Pencil) -> Array:
    return mesh.limit_width(pencil.edges, pencil.period / 12)


def log_multiplier(pencil: Pencil, rtol: float) -> Solution:
    """log ρ at u = 0, to `rtol` of itself or of 1, whichever is larger, as far as rounding allows."""
    pencil, units = balanced(pencil, 0.0)
    edges = _first_mesh(pencil)
    with np.errstate(all="ignore"):
        while True:
            coarse, fine = grid(pencil, edges).at(0.0), grid(pencil, mesh.split(edges, 2)).at(0.0)
            defects, rounding = _compare(coarse, fine)
            allowed = max(0.3 * rtol * max(1.0, abs(fine.log_radius)), rounding)
            if defects.sum() <= allowed and defects.max() < 0.01:
                passed_on = _inherited(fine, 0.0)
                error = 2 * float(defects.sum()) + rounding + passed_on
                return Solution(fine.log_radius, error, coarse, fine, units, passed_on)
            edges = _refined(edges, defects, min(allowed, 0.01))


def _root_on(on: Grid, guess: Root, tolerance: float) -> tuple[Root, Steps]:
    latest: list[Steps] = []

    def log_radius(u: float) -> float:
        latest[:] = [on.at(u)]
        return latest[0].log_radius

    return decreasing_root(log_radius, guess.at, guess.slope, tolerance), latest[0]


def unit_multiplier(pencil: Pencil, start: float, slope: float, tolerance: float) -> Solution:
    """The u at which ρ = 1, to `tolerance` as far as rounding allows. log ρ is convex and falls with u."""
    pencil, units = balanced(pencil, start)
    edges, root, failures = _first_mesh(pencil), Root(start, 0.0, slope), 0
    with np.errstate(all="ignore"):
        while True:
            try:
                root, coarse = _root_on(grid(pencil, edges), root, tolerance / 10)
            except (NoAnswerError, np.linalg.LinAlgError) as failure:
                # A mesh far too coarse for the decay between seasons may have no root at all.
                edges, failures = mesh.split(edges, 4), failures + 1
                if failures > 3:
                    raise NoAnswerError(str(failure)) from None
                continue
            fine = grid(pencil, mesh.split(edges, 2)).halves(coarse.grid).at(root.at)
            defects, rounding = _compare(coarse, fine)
            allowed = max(0.3 * tolerance * -root.slope, rounding)
            if defects.sum() <= allowed and defects.max() < 0.01:
                spread = 2 * float(defects.sum()) + abs(root.residual) + rounding
                passed_on = _inherited(fine, root.at) / -root.slope
                error = spread / -root.slope + passed_on + 4 * EPS * (1 + abs(root.at))
                return Solution(root.at - fine.log_radius / root.slope, error, coarse, fine, units, passed_on)
            edges = _refined(edges, defects, min(allowed, 0.01))
