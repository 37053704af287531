"""The u at which an irreducible system with fixed waits has the multiplier 1, or its growth, with an error.

The first mesh holds the times at which the solution or its adjoint are least smooth: one wait after, and one wait
before, each stall of a clock and each jump. Each round then solves on the mesh and on its halves. What the coarse
solution leaves over in the fine equations, weighed by the fine adjoint, is the change in log ρ cell by cell. So is the
same with the two exchanged. The sizes are added so that they cannot cancel, and the worst cells are cut.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from epicycle.arrays import EPS, Array
from epicycle.errors import NoAnswerError
from epicycle.numerics import mesh
from epicycle.numerics.periodic.delayed import frozen
from epicycle.numerics.periodic.delayed.clock import Clock
from epicycle.numerics.periodic.delayed.galerkin import Scheme, on_halves, recurrence
from epicycle.numerics.periodic.delayed.recurrence import CURVATURE, Dominant, NoMultiplier, Recurrence
from epicycle.numerics.periodic.delayed.system import Delayed

_LONGEST_WAIT = 1000
"""In periods. The total of a wait has an entry for each period that it lasts."""
_SHORTEST_WAIT = 5e-7
"""In periods. A wait is a difference of two readings of its clock, and a shorter one keeps under eight digits."""

_NODES = 5
_FEW_NODES = 3
_MANY_CELLS = 1500
"""Rates with more cells than this, as of daily data, have so short ones that a low degree serves. Empirical.
An odd count of nodes keeps a decay positive in a step of any length."""
_FIRST_CELLS = 12
"""The fewest cells in a period, so that two meshes cannot agree by both missing the season."""
_FEW_BREAKS = 60
"""With more jumps and kinks than this, refining finds those that matter for less than following all. Empirical."""
_LONGEST_CHAIN = 3
_MOST_ECHOES = 4000
"""A break is followed through so many waits in a row, while that adds no more than so many edges."""
_FEW_TERMS = 10_000
_RECOUNTS = 4
"""A total is summed as often as so few terms allow, and at least about so often in a wait. Empirical."""
_MOST_ENTRIES = 12_000_000
"""Of a recurrence. With its factors, that is about 1.5 GB."""
_DEFECT_SHARE = 0.2
_SAFETY = 4
"""The defects may take that share of the tolerance, and count this many times in the bound. Empirical."""
_LARGEST_DEFECT = 0.01
"""A cell that changes more than this when halved is too wide for the change to measure its error. Empirical."""
_ROUNDING = 8 * EPS
_ROOT_SHARE = 0.05
_FAR = 3.0
"""The log of the growth in a period that a shift may leave. Empirical."""
_MOST_PIECES = 4
_MOST_FAILURES = 4
"""How often a mesh with no root is cut finer before the search gives up."""
_MOST_ROUNDS = 40


@dataclass(frozen=True, eq=False)
class Solution:
    """A value, a bound on its error, and the solution on the last mesh. The value is -inf if every solution ends."""

    value: float
    error: float
    scheme: Scheme
    dominant: Dominant


def echoes(system: Delayed) -> Array:
    """The times in the period that are some waits after or before a stall, a jump or a kink."""
    pencil = system.pencil
    known = system.jump_times if len(system.breaks) > _FEW_BREAKS else np.append(system.breaks, system.jump_times)
    feeds = [(wait.place, row) for wait in system.waits for row in pencil.rows[wait.exits].tolist()]
    clocks = {wait.place: wait.clock for wait in system.waits}
    found = [np.zeros(0)]
    for waits, links in ((1, feeds), (-1, [link[::-1] for link in feeds])):
        times = {place: np.append(known, clock.stalls) for place, clock in clocks.items()}
        for depth in range(_LONGEST_CHAIN):
            if depth and sum(map(len, [*found, *times.values()])) > _MOST_ECHOES:
                break
            moved = {place: clocks[place].later(each, waits) % pencil.period for place, each in times.items()}
            found += moved.values()
            times = {}
            for source, target in links:
                if source in moved and target in clocks:
                    times[target] = np.union1d(times.get(target, []), moved[source])
    return np.concatenate(found)


def _recounted(system: Delayed, clock: Clock, edges: Array) -> Array:
    """At the start of which cells the total of one wait is summed afresh."""
    waits_in_period = clock.reading.total
    terms_in_cell = max(_RECOUNTS, _FEW_TERMS / len(edges))
    due = np.floor(np.cumsum(terms_in_cell / clock.cells_waited(edges)))
    recounted = np.diff(due, prepend=-1) > 0
    if len(system.breaks) <= _FEW_BREAKS and waits_in_period > 1:
        # A season may start with nobody waiting, which only a recount shows exactly.
        recounted |= np.isin(edges[:-1], system.breaks)
    return recounted


def scheme_on(system: Delayed, edges: Array, shifts: Array) -> Scheme:
    recounted = np.zeros((len(edges) - 1, system.pencil.size), dtype=bool)
    for wait in system.waits:
        recounted[:, wait.place] = _recounted(system, wait.clock, edges)
    return Scheme(edges, _NODES if len(system.pencil.edges) <= _MANY_CELLS else _FEW_NODES, recounted, shifts)


def _fits(system: Delayed, scheme: Scheme) -> bool:
    """Whether the recurrence on the halved mesh would be within the limit."""
    blocks = system.pencil.size + len(system.waits) + sum(2 * (1 + len(wait.exits)) for wait in system.waits)
    in_cell = blocks * (scheme.nodes + 2) * scheme.nodes + len(system.leaving) * scheme.nodes
    return 2 * len(scheme.edges) * in_cell <= _MOST_ENTRIES


def _by_cell(residuals: Array) -> Array:
    """The size of the sum in each coarse cell, from weighted residuals with the axes (cell, half, slot).

    The two meshes may differ on whether a cohort leaves at an edge or a rounding error to either side of it. So what
    is left over at an edge first cancels what it can in the cell before.
    """
    sums = residuals.sum(axis=(1, 2))
    at_edges = residuals[:, 0, 0]
    before = np.roll(sums - at_edges, 1)
    moved = np.clip(-before, np.minimum(at_edges, 0), np.maximum(at_edges, 0))
    return np.abs(sums - moved + np.roll(moved, -1))


def _compare(system: Delayed, coarse: Dominant, finer: Recurrence, fine: Dominant, nodes: int) -> tuple[Array, float]:
    """What each coarse cell adds to the error of log ρ, and what rounding adds."""
    cells = len(coarse.gauge)
    regauged = np.exp(coarse.gauge.repeat(2) - fine.gauge)[:, None, None]
    entrances = np.array([wait.place for wait in system.waits], dtype=int)
    right = on_halves(coarse.right.reshape(cells, -1, nodes + 1), masses=entrances) * regauged
    left = on_halves(coarse.left.reshape(cells, -1, nodes + 1)) / regauged
    entries = finer.entries(coarse.u, coarse.log_radius, fine.gauge)
    change = abs(fine.log_radius - coarse.log_radius)
    defects = np.zeros(cells)
    for ahead, behind, places in ((right, fine.left, finer.rows), (fine.right, left, finer.cols)):
        terms = behind.ravel()[finer.rows] * entries * ahead.ravel()[finer.cols]
        # The two solutions have unrelated scales, so their overlap takes the place of 1.
        terms /= abs(terms[finer.wrapped].sum())
        residuals = np.bincount(places, terms, finer.cells * finer.width).reshape(cells, 2, -1, nodes + 1)
        defects += _by_cell(residuals.sum(axis=2)) / 2
    # A wait is a difference of two readings, and so has their rounding. So has its survival.
    readings = max((wait.clock.reading.total + wait.losses.total for wait in system.waits), default=0.0)
    rounding = EPS * float(np.abs(terms).sum()) + _ROUNDING * (readings + 1) * -fine.slope
    if not np.isfinite(defects.sum() + rounding):
        return np.ones(cells), 0.0
    # The defects are of first order. Any change in log ρ that they do not explain is shared evenly.
    return np.minimum(defects, 1.0) + min(max(change - float(defects.sum()), 0.0) / cells, 1.0), rounding


def _refined(edges: Array, defects: Array, allowed: float, nodes: int) -> Array:
    """The mesh with its worst cells cut, so that those which are left whole have under half of what is `allowed`."""
    allowed = min(allowed, _LARGEST_DEFECT)
    order = np.argsort(defects)
    is_cut = np.empty(len(defects), dtype=bool)
    is_cut[order] = np.cumsum(defects[order]) > allowed / 2
    excess = defects * 2 * is_cut.sum() / allowed
    # Beside a singularity the order is far under that of the polynomials, which is 2 nodes - 1.
    pieces = np.where(is_cut, np.ceil(excess ** (1 / (nodes + 1))).clip(2, _MOST_PIECES), 1)
    pieces[np.diff(edges) < _MOST_PIECES * mesh.THINNEST * edges[-1]] = 1
    return mesh.split(edges, pieces)


def _inherited(system: Delayed, scheme: Scheme, own: Recurrence, found: Dominant, *, growth: bool) -> float:
    """What the errors of the entries add to that of log ρ."""
    if system.pencil.rough is None:
        return 0.0
    rough = recurrence(replace(system, pencil=system.pencil.with_its_errors()), scheme, growth=growth)
    return 2 * abs(rough.terms(found, found.right, found.left).sum() - own.terms(found, found.right, found.left).sum())


def _round(
    system: Delayed, scheme: Scheme, u: float, gauge: Array, rtol: float, *, growth: bool
) -> tuple[Solution, Array]:
    """The solution from one mesh and its halves, and the next mesh, which is the same if it is fine enough."""
    taken_out = float(scheme.taken_out(scheme.edges[-1])) if growth else 0.0
    tolerance = rtol * max(1.0, abs(taken_out))
    own = recurrence(system, scheme, growth=growth)
    coarse = own.dominant(u, gauge)
    if growth and _FAR < abs(coarse.step) < math.inf:
        # The shift was far from the growth, so the same mesh is tried again with a better one.
        return Solution(taken_out + coarse.step, math.inf, scheme, coarse), scheme.edges
    coarse = own.root(coarse, _ROOT_SHARE * tolerance)
    if coarse.log_radius == -math.inf:
        return Solution(-math.inf, 0.0, scheme, coarse), scheme.edges
    halved = scheme.halved()
    finer = recurrence(system, halved, growth=growth, finer=True)
    fine = finer.dominant(coarse.u, coarse.gauge.repeat(2))
    if not (fine.slope < 0 and math.isfinite(fine.log_radius)):
        raise NoMultiplier("the steps through the period do not settle")
    defects, rounding = _compare(system, coarse, finer, fine, scheme.nodes)
    # The slope turns an error in u into one in log ρ, and back.
    allowed = max(_DEFECT_SHARE * tolerance * -fine.slope, rounding)
    spread = _SAFETY * float(defects.sum()) + rounding if defects.max() < _LARGEST_DEFECT else math.inf
    edges = scheme.edges
    if defects.sum() <= allowed and math.isfinite(spread):
        spread += _inherited(system, scheme, own, coarse, growth=growth)
    else:
        edges = _refined(edges, defects, allowed, scheme.nodes)
    value = taken_out + fine.u + fine.step
    error = spread / -fine.slope + min(CURVATURE * abs(fine.step), 1) * abs(fine.step) + _ROUNDING * abs(value)
    return Solution(value, error, halved, fine), edges


def _first_mesh(system: Delayed, guess: float, *, growth: bool) -> tuple[Array, float, bool]:
    """With a guess that may be better, and whether the generations are so fast that each cell needs its own shift."""
    for length in (1 / wait.clock.reading.total for wait in system.waits):
        if not _SHORTEST_WAIT <= length <= _LONGEST_WAIT:
            raise NoAnswerError(
                f"a fixed stage lasts {length:.3g} periods on average, "
                f"outside the limits of {_SHORTEST_WAIT:g} and {_LONGEST_WAIT:,}"
            )
    period = system.pencil.period
    edges = mesh.merge(mesh.limit_width(system.pencil.edges, period / _FIRST_CELLS), echoes(system))
    u, rate = (0.0, guess / period) if growth else (guess, 0.0)
    if not frozen.is_fast(system, edges, u, rate):
        return edges, guess, False
    return edges, frozen.log_radius(system, edges, u) if growth else frozen.unit_multiplier(system, edges, u), True


def solve(system: Delayed, guess: float, rtol: float, *, growth: bool = False) -> Solution:
    """The u at which ρ = 1, to `rtol`. For `growth` it is log ρ at u = 0, to `rtol` of itself or of 1.

    If the mesh reaches its limit, the best solution is returned with its error.
    """
    period = system.pencil.period
    found = None
    failures = 0
    with np.errstate(all="ignore"):
        edges, guess, fast = _first_mesh(system, guess, growth=growth)
        for _ in range(_MOST_ROUNDS):
            u, rate = (0.0, guess / period) if growth else (guess, 0.0)
            edges, shifts = frozen.following(system, edges, u, rate, fast=fast)
            # The last mesh stands if neither its defects nor the growth at its answer cut a cell.
            if found is not None and len(edges) == len(found.scheme.edges[::2]):
                break
            scheme = scheme_on(system, edges, shifts)
            if not _fits(system, scheme):
                break
            gauge = np.zeros(len(edges) - 1)
            if found is not None and not growth and not fast:
                gauge = np.interp(edges[:-1], found.scheme.edges[:-1], found.dominant.gauge)
            try:
                found, edges = _round(system, scheme, u, gauge, rtol, growth=growth)
            except NoMultiplier:
                failures += 1
                if failures > _MOST_FAILURES:
                    raise
                edges = mesh.split(edges, 3)
                continue
            if found.value == -math.inf:
                break
            guess = found.value
    if found is None:
        raise NoAnswerError(f"the fixed stages would need over the limit of {_MOST_ENTRIES:,} terms in a period")
    return found
