"""The dominant Floquet multiplier of an irreducible pencil, and the u at which it is 1.

The mesh is refined until halving it changes little. Each cell's change is weighed by its effect on
the multiplier, through the left and right solutions, and the sizes are added so that they cannot
cancel. The result comes from the halved mesh, whose error is some 500 times smaller again.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from epicycle.arrays import EPS, Array
from epicycle.errors import NoAnswerError, option_name
from epicycle.numerics import mesh
from epicycle.numerics.periodic import radau
from epicycle.numerics.periodic.pencil import Pencil
from epicycle.numerics.periodic.steps import Grid, Steps
from epicycle.numerics.roots import Root, decreasing_root

_MOST_STORED = 160_000_000
"""The floats that the steps on one mesh may hold: about 1.3 GB."""
_SPARSE_FLOATS_PER_ENTRY = 80
"""What a cell's sparse factors hold for each entry of the pencil, with their fill. Empirical."""
_LARGEST_DENSE = 40
_SPARSE_SHARE = 1 / 8
"""Sparse steps pay only above that many unknowns, with under this share of the matrix filled. Both are empirical."""
_UNEVEN = 1e3
"""Entries that differ by less than this factor lose too few digits to be worth balancing. Empirical."""

_FIRST_CELLS = 12
"""The fewest cells in a period, so that two meshes cannot agree by both missing the season."""
_DEFECT_SHARE = 0.3
"""The share of the tolerance that the defects may take. They count twice in the bound, and rounding needs room."""
_SAFETY = 2
"""Estimated errors are doubled to make a bound."""
_LARGEST_DEFECT = 0.01
"""A cell that changes more than this when halved is too wide for the change to measure its error. Empirical."""
_ROUNDING = 8 * EPS
_ROUNDINGS_PER_CELL = 4
"""The relative error of one term of log ρ, and how many terms of size 1 a coarse cell adds. Both are empirical."""
_EXTRA_PIECES = 1.1
"""A cell is cut a little finer than its order predicts, to spare another round. Empirical."""
_MOST_PIECES = 4
"""The order predicts poorly for a cell that is far too wide, so one round cuts it into no more than this."""
_MOST_FAILURES = 3
"""How often a mesh with no root is cut finer before the search gives up."""
_ROOT_TIGHTENING = 10
"""The root is found this much closer than the tolerance, to leave nearly all of it for the mesh."""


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
    return pencil.size > _LARGEST_DENSE and len(pencil.rows) < _SPARSE_SHARE * pencil.size**2


def _most_edges(pencil: Pencil) -> float:
    """The size of the finest mesh whose steps fit in memory."""
    entries = len(pencil.rows)
    floats_per_cell = _SPARSE_FLOATS_PER_ENTRY * entries + 1
    if not _is_sparse(pencil):
        # The entries at each stage, as sampled and as scaled, and the step matrix.
        floats_per_cell = min(2 * radau.STAGES * entries + pencil.size**2, floats_per_cell)
    return min(2 * mesh.MOST_CELLS, _MOST_STORED / floats_per_cell)


def grid(pencil: Pencil, edges: Array, *, rough: bool = False) -> Grid:
    """The pencil sampled on a mesh, for dense or for sparse steps. `rough` takes its entries with their errors."""
    if len(edges) > _most_edges(pencil):
        raise NoAnswerError(
            f"the rates could not be followed closely enough in {len(edges) // 2:,} steps. "
            f"Try a larger {option_name('rtol')}"
        )
    if _is_sparse(pencil):
        from epicycle.numerics.periodic.sparse_steps import SparseGrid

        return SparseGrid(pencil, edges, rough=rough)
    return Grid(pencil, edges, rough=rough)


def balanced(pencil: Pencil, u: float) -> tuple[Pencil, Array]:
    """The pencil in units that even out its entries, as when bacteria are counted beside people."""
    sizes = np.abs(pencil.means * pencil.factors(u))
    if pencil.size == 1 or sizes.max() < _UNEVEN * sizes.min():
        return pencil, np.ones(pencil.size)
    from scipy.linalg import matrix_balance

    # A change of units leaves the diagonal alone. The units are powers of 2, so they add no rounding.
    off_diagonal = pencil.matrices(sizes, pencil.rows != pencil.cols)
    _, (units, _) = matrix_balance(off_diagonal, permute=False, separate=True)
    ratios = units[pencil.cols] / units[pencil.rows]
    rough = pencil.rough
    rescaled = replace(
        pencil,
        sample=lambda t: pencil.sample(t) * ratios,
        rough=None if rough is None else lambda t: rough(t) * ratios,
        means=pencil.means * ratios,
        jumps=pencil.jumps and pencil.jumps.rescaled(ratios),
    )
    return rescaled, units


def _cell_defects(coarse: Steps, fine: Steps, right: Array, left: Array, overlaps: Array) -> Array:
    """The relative change in ρ if one coarse step stood in for its two halves, for each in turn.

    To first order, a step M enters ρ only through left · M right, with the dominant solutions at its ends.
    """
    gains = (left[1:] * fine.advance(right[:-1])).sum(axis=1)
    scales = coarse.log_scales - fine.log_scales[::2] - fine.log_scales[1::2]
    one_step = (left[2::2] * coarse.advance(right[:-1:2])).sum(axis=1) * np.exp(scales)
    # The two halves give the product of their gains, over the overlap at the edge between them.
    return np.abs(one_step / gains[::2] / gains[1::2] * overlaps[1::2] - 1)


def _rounding_gain(fine: Steps, right: Array, left: Array, overlaps: Array) -> float:
    """How far log ρ can move for a unit relative error in every entry and in the time of every jump."""
    pencil = fine.grid.pencil
    weights = np.abs(left[1:, pencil.rows] * right[1:, pencil.cols] / overlaps[1:, None])
    from_entries = float((np.abs(fine.entries[:, -1]) * weights).sum())
    # A jump stands only within a few floats of its true time.
    rates = fine.entries / fine.grid.widths[:, None, None]
    jumps = np.abs(rates[1:, 0] - rates[:-1, -1])
    return from_entries + float((jumps * weights[:-1]).sum()) * pencil.period / 2


def _compare(coarse: Steps, fine: Steps) -> tuple[Array, float]:
    """What each coarse cell adds to the error of log ρ, and what rounding adds."""
    cells = len(coarse.entries)
    right, left = fine.vectors()
    overlaps = (left * right).sum(axis=1)
    defects = _cell_defects(coarse, fine, right, left, overlaps)
    gain = _rounding_gain(fine, right, left, overlaps)
    overall = abs(coarse.log_radius - fine.log_radius)
    if not np.isfinite(defects.sum() + gain):
        # The components differ by more than floats can hold, so the blame is shared evenly,
        # and taken four times over, as the cells' changes may have cancelled in `overall`.
        defects = np.full(cells, 4 * overall / cells)
        gain = float(np.abs(fine.shifts[:, -1]).sum())
    rounding = _ROUNDING * (gain + float(np.abs(fine.log_scales).sum()) + _ROUNDINGS_PER_CELL * cells)
    # The defects are of first order. Any change in log ρ that they do not explain is shared evenly.
    unexplained = max(overall - float(defects.sum()), 0.0)
    return np.minimum(defects, 1.0) + unexplained / cells, rounding


def _is_fine_enough(defects: Array, allowed: float) -> bool:
    return bool(defects.sum() <= allowed and defects.max() < _LARGEST_DEFECT)


def _refined(edges: Array, defects: Array, allowed: float) -> Array:
    """The mesh with each cell cut so as to bring its defect to half of an even share of what is `allowed`."""
    excess = defects * 2 * len(defects) / min(allowed, _LARGEST_DEFECT)
    # n pieces divide a defect by n to the method's order. One order less is assumed, as stiff cells fall short.
    needed = np.ceil(_EXTRA_PIECES * excess ** (1 / (radau.ORDER - 1)))
    pieces = np.where(excess > 1, needed.clip(2, _MOST_PIECES), 1)
    pieces[np.diff(edges) < mesh.THINNEST * edges[-1]] = 1
    if (pieces == 1).all():
        raise NoAnswerError(
            f"the tolerance is finer than the rates can be followed. Try a larger {option_name('rtol')}"
        )
    return mesh.split(edges, pieces)


def _inherited(fine: Steps, u: float) -> float:
    """What the errors of the entries add to that of log ρ."""
    pencil = fine.grid.pencil
    if pencil.rough is None:
        return 0.0
    return _SAFETY * abs(grid(pencil, fine.grid.edges, rough=True).at(u).log_radius - fine.log_radius)


def _first_mesh(pencil: Pencil) -> Array:
    return mesh.limit_width(pencil.edges, pencil.period / _FIRST_CELLS)


def log_multiplier(pencil: Pencil, rtol: float) -> Solution:
    """log ρ at u = 0, to `rtol` of itself or of 1, whichever is larger, as far as rounding allows."""
    pencil, units = balanced(pencil, 0.0)
    edges = _first_mesh(pencil)
    with np.errstate(all="ignore"):
        while True:
            coarse = grid(pencil, edges).at(0.0)
            fine = grid(pencil, mesh.split(edges, 2)).at(0.0)
            defects, rounding = _compare(coarse, fine)
            allowed = max(_DEFECT_SHARE * rtol * max(1.0, abs(fine.log_radius)), rounding)
            if _is_fine_enough(defects, allowed):
                inherited = _inherited(fine, 0.0)
                error = _SAFETY * float(defects.sum()) + rounding + inherited
                return Solution(
                    value=fine.log_radius, error=error, coarse=coarse, fine=fine, units=units, inherited=inherited
                )
            edges = _refined(edges, defects, allowed)


def _root_on(on: Grid, guess: Root, tolerance: float) -> tuple[Root, Steps]:
    """The u at which ρ = 1 on one mesh, and the steps there."""
    latest: Steps | None = None

    def log_radius(u: float) -> float:
        nonlocal latest
        latest = on.at(u)
        return latest.log_radius

    root = decreasing_root(log_radius, guess.at, guess.slope, tolerance)
    # The search ends at the last point that it tried.
    assert latest is not None
    return root, latest


def unit_multiplier(pencil: Pencil, start: float, slope: float, tolerance: float) -> Solution:
    """The u at which ρ = 1, to `tolerance` as far as rounding allows. log ρ is convex and falls with u."""
    pencil, units = balanced(pencil, start)
    edges = _first_mesh(pencil)
    root = Root(at=start, residual=0.0, slope=slope)
    failures = 0
    with np.errstate(all="ignore"):
        while True:
            try:
                root, coarse = _root_on(grid(pencil, edges), root, tolerance / _ROOT_TIGHTENING)
            except (NoAnswerError, np.linalg.LinAlgError) as failure:
                # A mesh far too coarse for the decay between seasons may have no root at all.
                edges = mesh.split(edges, _MOST_PIECES)
                failures += 1
                if failures > _MOST_FAILURES:
                    raise NoAnswerError(str(failure)) from None
                continue
            fine = grid(pencil, mesh.split(edges, 2)).halves(coarse.grid).at(root.at)
            defects, rounding = _compare(coarse, fine)
            # The slope turns an error in u into one in log ρ, and back.
            allowed = max(_DEFECT_SHARE * tolerance * -root.slope, rounding)
            if _is_fine_enough(defects, allowed):
                spread = _SAFETY * float(defects.sum()) + abs(root.residual) + rounding
                inherited = _inherited(fine, root.at) / -root.slope
                error = spread / -root.slope + inherited + 4 * EPS * (1 + abs(root.at))
                # One Newton step carries the root from the coarse mesh to the fine one.
                value = root.at - fine.log_radius / root.slope
                return Solution(value=value, error=error, coarse=coarse, fine=fine, units=units, inherited=inherited)
            edges = _refined(edges, defects, allowed)
