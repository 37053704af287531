"""R0 and the growth rate of a renewal kernel, by discretising its operator to high order.

New infections are polynomials on the cells of a mesh, and the equation is met at their Gauss nodes.
The integral over age is cut at every jump of the kernel and at every edge, so it is all but exact.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from epicycle.arrays import Array
from epicycle.errors import NoAnswerError, option_name
from epicycle.linear.curves import DAYS
from epicycle.linear.kernel import Ages, Folded, Kernel, counted_part
from epicycle.numerics import mesh
from epicycle.numerics.graphs import related
from epicycle.numerics.piecewise import Piecewise, lagrange, locate
from epicycle.numerics.roots import Root, decreasing_root
from epicycle.threshold.methods.averaged import spectral_radius
from epicycle.threshold.methods.estimate import Estimate, NoDecay, largest

if TYPE_CHECKING:
    # SciPy is slow to import, so it and `perron` are imported only by the functions that use them.
    from epicycle.numerics.periodic.perron import Perron

METHOD = "discretization"

PLOT_RTOL = 1e-5
"""Rougher than for equations, as a kernel's digits cost more."""

_MOST_ECHOES = 60
"""With more kinks than this, refining finds those that matter for less than meshing them all. Empirical."""

_MOST_ROUNDS = 40
"""Rounds of the search for a growth rate, each with a longer tail or a finer mesh. Empirical."""

MOST_UNKNOWNS = 4096
"""The operator is a dense matrix, which takes 134 MB at this size."""

_DEFECT_SAFETY = 4
_DEFECT_PARTS = 6
"""The mesh's error is taken as 4 times its defects, which may use a sixth of the tolerance. That leaves a third
for rounding and the tail. Empirical."""

_NEGLIGIBLE_DEFECT = 300
"""A cell is not halved while another's defect is this many times its own. Empirical."""

_TAIL_IN_RADIUS = 20
_TAIL_IN_RATE = 60
"""Margins on the share of the kernel that its cut tail leaves out. Empirical. A rate has the larger, as its tail
was cut for a discount that may differ by a factor of e."""

_DECAY_RTOL = 1e-7
"""For the number of the infections that are not counted, which need only be told from 1."""

_NO_ROOT = 0.01
"""A search that ends with log ρ this far from 0 has closed in on an overflow in the tail, and not on a root."""


@dataclass(frozen=True, eq=False)
class Discretised:
    """The operator on some compartments. Its unknowns have the axes (compartment, cell, node)."""

    folded: Folded
    members: Array
    edges: Array
    degree: int
    counted: Array

    @property
    def times(self) -> Array:
        return mesh.quadrature(self.edges, self.degree)[0]

    def matrix(self, rate: float = 0.0) -> Array:
        """The operator of K(t, x) exp(-rate x), from counted infections to counted infections."""
        kernel = self.folded.kernel
        times = self.times
        size = len(times)
        nodes = mesh.gauss(self.degree)[0]
        place = {int(member): index for index, member in enumerate(self.members)}
        blocks = np.zeros((len(place), size, len(place), size))
        # `values` are the kernel times the weights of a quadrature over `ages`, for a `run` of the times.
        for run, ages, values in self.folded.pieces(times, self.edges[:-1], rate):
            # A case of some age was infected in some cell, and is shared among that cell's nodes.
            cell, along = locate(self.edges, times[run, None] - ages)
            shares = lagrange(nodes, along)
            count = len(values)
            # Where each share belongs in the run's rows of a block, laid end to end.
            slots = (np.arange(count)[:, None] * size + cell * self.degree)[..., None] + np.arange(self.degree)
            for entry, (row, col) in enumerate(zip(kernel.rows.tolist(), kernel.cols.tolist(), strict=True)):
                if row in place and col in place:
                    sums = np.bincount(slots.ravel(), (values[..., entry, None] * shares).ravel(), count * size)
                    blocks[place[row], run, place[col]] += sums.reshape(count, size)
        return counted_part(blocks.reshape(len(place) * size, -1), np.repeat(self.counted, size))

    def function(self, vector: Array) -> Piecewise:
        """The polynomials that have the values `vector` at the nodes."""
        values = vector.reshape(-1, len(self.edges) - 1, self.degree).transpose(1, 2, 0)
        return Piecewise(self.edges, mesh.gauss(self.degree)[0], values)


@dataclass(frozen=True, eq=False)
class KernelMode:
    """The `Mode` of a kernel, with the operator on the finest mesh that was used."""

    operator: Discretised

    def growth_by_time(self, rate: float) -> tuple[Array, Array]:
        from epicycle.numerics.periodic.perron import perron

        times = np.linspace(0, self.operator.folded.kernel.period, DAYS + 1)
        incidence = self.operator.function(perron(self.operator.matrix(rate)).right)(times).sum(axis=1)
        return (times[1:] + times[:-1]) / 2, np.diff(np.log(incidence)) / np.diff(times) + rate

    def eigenfunction(self, value: float, times: Array, level: int, *, adjoint: bool) -> tuple[Array, Array]:
        from epicycle.numerics.periodic.perron import perron

        kernel = self.operator.folded.kernel
        degree = self.operator.degree
        live = kernel.means > 0
        members = related(kernel.rows[live], kernel.cols[live], self.operator.members, upstream=adjoint)
        # The operator is on the halved mesh, so every second edge gives level 0.
        edges = mesh.split(self.operator.edges[::2], 1 << level)
        # There is one edge more than cells, which the extra hundredth allows for.
        if len(edges) * degree * len(members) > MOST_UNKNOWNS * 1.01:
            raise NoAnswerError(f"the eigenfunction needs more than the limit of {MOST_UNKNOWNS:,} unknowns")
        operator = replace(self.operator, members=members, edges=edges, counted=np.ones(len(members), dtype=bool))
        vectors = perron(operator.matrix(value if adjoint else 0.0))
        # The left eigenvector holds the adjoint function times the weights of the quadrature.
        weights = np.tile(mesh.quadrature(edges, degree)[1], len(members))
        vector = vectors.left / weights if adjoint else vectors.right
        # A polynomial may dip below 0 where the function is next to it.
        return members, operator.function(vector)(times).clip(0)


def _first_mesh(kernel: Kernel, ages: Ages) -> Array:
    """The mesh in time, with the kinks that a jump in age passes on from each jump in time."""
    jumps = kernel.breaks[:-1] if len(kernel.breaks) > 2 or not kernel.backwards else np.zeros(0)
    echoes = np.mod(jumps[:, None] + ages.breaks, kernel.period).ravel()
    return mesh.merge(kernel.edges, echoes) if len(echoes) < _MOST_ECHOES else kernel.edges


def _degree(kernel: Kernel, room: int) -> int:
    """The nodes in a cell, where the limit has `room` for that many. Some is left for refining. Empirical."""
    if room > 30 or kernel.backwards:
        return 6
    if room > 4:
        return 4
    return 3 if room > 2 else 2


@dataclass(frozen=True, eq=False)
class _Halved:
    """The operator on the halved mesh, its eigenvalue, and each coarse cell's share of the relative change."""

    operator: Discretised
    found: Perron
    defects: Array

    @property
    def mesh_error(self) -> float:
        return _DEFECT_SAFETY * float(self.defects.sum())


class _Search:
    """Refines the mesh until halving it changes the eigenvalue little, cell by cell as the adjoint weighs it."""

    def __init__(self, kernel: Kernel, members: Array, counted: Array) -> None:
        self.kernel = kernel
        self.members = members
        self.counted = counted
        self.edges = _first_mesh(kernel, kernel.ages(0.0))
        self.degree = _degree(kernel, room=MOST_UNKNOWNS // (2 * len(self.edges) * len(members)))
        self.last: Perron | None = None
        self.last_times = np.zeros(0)

    def _unknowns(self, edges: Array) -> int:
        return (len(edges) - 1) * self.degree * len(self.members)

    def operator(self, ages: Ages, level: int = 0) -> Discretised:
        """The operator on the present mesh, halved `level` times."""
        edges = mesh.split(self.edges, 2**level)
        if self._unknowns(edges) > MOST_UNKNOWNS:
            raise NoAnswerError(
                f"the kernel needs more than the limit of {MOST_UNKNOWNS:,} unknowns. "
                f"Try a larger {option_name('rtol')}"
            )
        folded = Folded(self.kernel, ages, level)
        return Discretised(folded=folded, members=self.members, edges=edges, degree=self.degree, counted=self.counted)

    def solve(self, operator: Discretised, rate: float) -> Perron:
        """Starts from the last eigenvalue and its scaling, on whatever mesh they were found."""
        from epicycle.numerics.periodic.perron import perron

        if self.last is None:
            self.last = perron(operator.matrix(rate))
        else:
            # The scaling may span many orders of magnitude, so it is its log that is interpolated.
            logs = np.log(self.last.gauge).reshape(-1, len(self.last_times))
            gauge = np.exp([np.interp(operator.times, self.last_times, row) for row in logs]).ravel()
            self.last = perron(operator.matrix(rate), gauge, self.last.value)
        self.last_times = operator.times
        return self.last

    def halved(self, coarse: Discretised, rough: Perron, rate: float) -> _Halved:
        """How halving the mesh changes `rough`, the solution of `coarse`."""
        from epicycle.numerics.periodic.perron import perron

        fine = self.operator(coarse.folded.ages, level=1)
        matrix = fine.matrix(rate)
        gauge = np.repeat(rough.gauge.reshape(-1, self.degree), 2, axis=1).ravel()
        found = perron(matrix, gauge, rough.value)
        cells = len(self.edges) - 1
        if not found.value > 0:
            return _Halved(operator=fine, found=found, defects=np.zeros(cells))
        # The rough eigenfunction's residual, weighed by the left eigenvector, sums to the change in the eigenvalue.
        guess = coarse.function(rough.right)(fine.times).T.ravel()
        shares = found.left * (matrix @ guess - rough.value * guess) / (found.left @ guess) / found.value
        defects = np.abs(shares.reshape(-1, cells, 2 * self.degree).sum(axis=(0, 2)))
        return _Halved(operator=fine, found=found, defects=defects)

    def refine(self, defects: Array, tolerance: float) -> bool:
        """Whether the mesh was refined. It is not once `tolerance` is met, or the limit would be passed."""
        allowed = tolerance / _DEFECT_PARTS
        if defects.sum() <= allowed:
            return False
        # A cell is halved if it has over half of an even share, and is not negligible beside the worst.
        marked = defects > max(allowed / len(defects) / 2, defects.max() / _NEGLIGIBLE_DEFECT)
        finer = mesh.split(self.edges, np.where(marked, 2, 1))
        # The new mesh must leave room to be halved in its turn.
        if 2 * self._unknowns(finer) > MOST_UNKNOWNS:
            return False
        self.edges = finer
        return True


def _radius(kernel: Kernel, members: Array, counted: Array, rtol: float) -> Estimate:
    """The spectral radius on the irreducible set `members`, of which those `counted` end a generation."""
    search = _Search(kernel, members, counted)
    ages = kernel.ages(0.0)
    while True:
        coarse = search.operator(ages)
        fine = search.halved(coarse, search.solve(coarse, 0.0), 0.0)
        if not search.refine(fine.defects, rtol):
            value = fine.found.value
            error = fine.mesh_error + fine.found.rounding + _TAIL_IN_RADIUS * ages.neglected
            return Estimate(value=value, error=abs(value) * error, mode=KernelMode(fine.operator))


def reproduction_number(kernel: Kernel, rtol: float) -> Estimate:
    require_decay(kernel)
    return largest(_radius(kernel, part.members, part.counted, rtol) for part in kernel.parts())


def require_decay(kernel: Kernel) -> None:
    """The infections that are not counted must die out by themselves."""
    if kernel.scaled.all():
        return
    for members in kernel.cycles(~kernel.scaled):
        alone = _radius(kernel, members, np.ones(len(members), dtype=bool), _DECAY_RTOL)
        if alone.value + alone.error >= 1:
            raise NoDecay(kernel.names[index] for index in members)


def _log_radius(search: _Search, operator: Discretised, unit: float, rate: float) -> float:
    """log ρ at the growth rate `rate` × `unit`. It stays finite where ρ underflows."""
    from epicycle.numerics.periodic.perron import Overflow

    try:
        with np.errstate(over="ignore", invalid="ignore"):
            return math.log(max(search.solve(operator, rate * unit).value, 1e-300))
    except Overflow:
        # A trial rate below zero blows up a long tail. The root lies above that rate.
        return math.log(np.finfo(float).max)


def _rate_unit(kernel: Kernel, ages: Ages) -> float:
    """About one over the mean generation time. With rates in this unit, log ρ has a slope near -1."""
    # It only sets a scale, so a few times will do, and it is kept within wide bounds.
    times = mesh.quadrature(kernel.edges, 2)[0][::3]
    folded = Folded(kernel, ages)
    # A discount that is slight even at the oldest age lowers the log of the mass by itself times the mean age.
    slight = 1e-3 / ages.edges[-1]
    unit = slight / math.log(folded.masses(times).sum() / folded.masses(times, slight).sum() + 1e-15)
    if not math.isfinite(unit):
        return 1 / kernel.period
    return max(min(abs(unit), 1e6 / kernel.period), 1e-3 / kernel.period)


def _rate(kernel: Kernel, members: Array, rtol: float) -> Estimate:
    """The growth rate of the irreducible set `members`: the root of log ρ on a mesh, corrected on its halves."""
    search = _Search(kernel, members, np.ones(len(members), dtype=bool))
    ages = kernel.ages(0.0)
    rate = 0.0
    unit = _rate_unit(kernel, ages)
    root = Root(at=0.0, residual=0.0, slope=-1.0)
    # The root gets a tenth of the tolerance, which near a rate of 0 is relative to 1 / period.
    tolerance = rtol * min(1.0, 1 / (unit * kernel.period)) / 10
    for _ in range(_MOST_ROUNDS):
        coarse = search.operator(ages)
        root = decreasing_root(partial(_log_radius, search, coarse, unit), root.at, root.slope, tolerance)
        if abs(root.residual) > _NO_ROOT:
            break
        # The tail was cut for the last rate. That holds while the discount at its end moves by less than e.
        tail_holds = abs(root.at * unit - rate) * ages.edges[-1] < 1
        rate = root.at * unit
        if not tail_holds:
            ages = kernel.ages(rate)
            continue
        assert search.last is not None
        fine = search.halved(coarse, search.last, rate)
        # log ρ falls by this for each unit of rate, so it turns errors in the one into errors in the other.
        generation_time = -root.slope / unit
        if not search.refine(fine.defects, rtol * max(abs(rate), 1 / kernel.period) * generation_time):
            error = fine.mesh_error + abs(root.residual) + fine.found.rounding + _TAIL_IN_RATE * ages.neglected
            return Estimate(
                value=rate + math.log(fine.found.value) / generation_time,
                error=error / generation_time,
                mode=KernelMode(fine.operator),
            )
    raise NoAnswerError("the kernel's tail is too long for cases to decline at an exponential rate")


def growth_rate(kernel: Kernel, rtol: float) -> Estimate:
    """The r at which K(t, x) exp(-r x) has the spectral radius 1."""
    parts = kernel.cycles()
    if not parts:
        raise NoAnswerError("no chain of infection returns to its start, so cases have no rate of growth")
    return largest(_rate(kernel, members, rtol) for members in parts)


def averaged_r0(kernel: Kernel) -> float:
    return spectral_radius(kernel.matrix(kernel.means))
