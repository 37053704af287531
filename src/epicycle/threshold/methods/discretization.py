"""The discretised next-generation operator (Bacaër 2007, section 3.1).

On a cyclic model an order N gives the paper's eq. 13. Any other system of equations takes new
infections and rates as constant on each cell, and carries the cases across it exactly. That is of
order 2 with an expansion in even powers, so halving the cells and extrapolating converges fast.
A jump is a cell of no width, in which the new infections are an amount and not a rate.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from epicycle.arrays import Array
from epicycle.errors import InputError, NoAnswerError, option_name
from epicycle.linear.kernel import Folded, Kernel, KernelPart
from epicycle.linear.problem import Part, Problem
from epicycle.linear.system import Linear
from epicycle.numerics import mesh
from epicycle.numerics.periodic.pencil import Pencil
from epicycle.threshold.methods import collocation
from epicycle.threshold.methods.cyclic import INSET, Ring, ring_of
from epicycle.threshold.methods.estimate import Estimate, largest
from epicycle.threshold.methods.modes import matrices

if TYPE_CHECKING:
    # SciPy is slow to import, so it and `perron` are imported only by the functions that use them.
    from scipy.sparse.linalg import LinearOperator

    from epicycle.numerics.periodic.perron import Perron

KINDS = frozenset({"ode", "matrix", "renewal"})
TAKES_PULSES = True
ORDERS = range(1, 4001)

_MOST_ENTRIES = 600_000
_MOST_CELLS = 20_000
"""Limits on the cells times the square of the compartments, and on the cells, for time and memory. Empirical."""

_FIRST_CELLS = 24
"""Coarser meshes are not yet in the range where extrapolation helps. Empirical."""

_MOST_EXTRAPOLATIONS = 3
"""They give order 8. Further ones would lean on the coarsest meshes. Empirical."""

_ROUNDING_PER_CELL = 1e-15
"""A few roundings for each cell or step that the cases are carried across."""


def _lags(count: int) -> Array:
    """For each pair of grid times, the steps from one to the other, less 1. Equal times are a period apart."""
    return (np.arange(count)[:, None] - np.arange(count) - 1) % count


def _paper_scheme(ring: Ring, count: int) -> float:
    """Eq. 13 on `count` equal steps. At a jump the season has its value after the jump."""
    from epicycle.numerics.periodic.perron import perron

    period = ring.edges[-1]
    season = ring.season((np.arange(count) / count + INSET) * period)
    matrix = season[:, None] * period / count * ring.folded(count)[_lags(count)]
    return max(perron(matrix).value, 0.0) ** (1 / ring.generations)


def _rectangle_rule(part: KernelPart, count: int) -> float:
    """The rule behind eq. 13, for a kernel that is no ring."""
    from epicycle.numerics.periodic.perron import perron

    kernel = part.kernel
    step = kernel.period / count
    if count * len(part.members) > ORDERS[-1]:
        raise InputError(f"the order times the number of compartments is over the limit of {ORDERS[-1]:,}")
    folded = Folded(kernel, kernel.ages(0.0), 1)
    rows = [folded.at(np.array([[k * step]]), step * (lags[None] + 1))[0] for k, lags in enumerate(_lags(count))]
    return perron(part.assemble(step * np.array(rows).transpose(2, 0, 1))).value


def _operator(carry: Array, enter: Array, emit: Array, direct: Array) -> LinearOperator:
    """v ↦ emit x + direct v, where x is periodic and x[k + 1] = carry[k] x[k] + enter[k] v[k]."""
    from scipy import sparse
    from scipy.sparse.linalg import LinearOperator, splu

    def diagonal(stack: Array) -> sparse.csr_array:
        return sparse.bsr_array((stack, np.arange(len(stack)), np.arange(len(stack) + 1))).tocsr()

    cells, size, _ = carry.shape
    next_cell = sparse.eye_array(cells, k=-1) + sparse.eye_array(cells, k=cells - 1)
    onward = sparse.kron(next_cell, sparse.eye_array(size))
    # This is an M-matrix, so it needs no pivoting. Without any, its factors keep their signs and small entries.
    solver = splu(sparse.csc_array(sparse.eye_array(cells * size) - onward @ diagonal(carry)), diag_pivot_thresh=0.0)
    inward = onward @ diagonal(enter)
    outward = diagonal(emit)
    at_once = diagonal(direct)
    return LinearOperator(
        at_once.shape,
        matvec=lambda v: outward @ solver.solve(inward @ v) + at_once @ v,
        rmatvec=lambda w: inward.T @ solver.solve(outward.T @ w, trans="T") + at_once.T @ w,
        dtype=float,
    )


def _on_cells(block: Pencil, edges: Array, gauge: Array | None = None) -> Perron:
    """The dominant eigenvalue with constant rates on each cell. `gauge` is a guess at the eigenvector's scale."""
    from scipy.linalg import expm

    from epicycle.numerics.periodic.perron import perron

    if (len(edges) - 1) * block.size**2 > _MOST_ENTRIES:
        raise InputError(f"the cells times the square of the compartments are over the limit of {_MOST_ENTRIES:,}")
    size = block.size
    means = mesh.cell_means(block.sample, block.edges, edges)
    widths = np.diff(edges)[:, None, None]
    receivers = np.unique(block.rows[block.scaled])
    # One exponential gives the survival across a cell, and its first and second integrals (Van Loan 1978).
    side = 2 * size + len(receivers)
    generator = np.zeros((len(means), side, side))
    generator[:, :size, :size] = block.matrices(means, ~block.scaled) * widths
    generator[:, :size, size : 2 * size] = np.eye(size)
    generator[:, size : 2 * size, 2 * size :] = np.eye(size)[:, receivers]
    # Only rounding can make an entry negative, and the eigenvalue's solver needs none to be.
    survival, once, twice = np.split(expm(generator)[:, :size].clip(0), [size, 2 * size], axis=-1)
    new = block.matrices(means, block.scaled)[:, receivers]
    parts = [survival, once[..., receivers] * widths, new @ once, new @ twice * widths]
    if block.jumps is not None:
        places = mesh.nearest(edges, block.jumps.times)
        parts = [
            np.insert(part, places, own, axis=0) for part, own in zip(parts, _at_jumps(block, receivers), strict=True)
        ]
    return perron(_operator(*parts), gauge)


def _at_jumps(block: Pencil, receivers: Array) -> list[Array]:
    """What `_operator` needs of each jump. Those whom it infects come after it, so they infect nobody in it."""
    assert block.jumps is not None
    values, identity = block.jumps.values, np.eye(block.size)
    carry = (identity + block.matrices(values, ~block.scaled)).clip(0)
    enter = np.broadcast_to(identity[:, receivers], (len(values), block.size, len(receivers)))
    emit = block.matrices(values, block.scaled)[:, receivers]
    return [carry, enter * block.period, emit / block.period, np.zeros((len(values), len(receivers), len(receivers)))]


def _halved(block: Pencil, edges: Array, gauge: Array) -> Array:
    """A `gauge` on `edges` for the same mesh with its cells halved. Those of jumps stay whole."""
    pieces = np.full(len(edges) - 1, 2)
    if block.jumps is not None:
        pieces = np.insert(pieces, mesh.nearest(edges, block.jumps.times), 1)
    return np.repeat(gauge.reshape(len(pieces), -1), pieces, axis=0).ravel()


def _romberg_row(value: float, previous: list[float]) -> list[float]:
    """The next row of Romberg's table: the `value` on the halved mesh, and then its extrapolations."""
    row = [value]
    for depth, older in enumerate(previous[:_MOST_EXTRAPOLATIONS], start=1):
        row.append(row[-1] + (row[-1] - older) / (4**depth - 1))
    return row


def _extrapolated(block: Pencil, rtol: float) -> Estimate:
    """The block's number, with the cells halved until it meets `rtol` or a limit."""
    if block.is_wiped_out:
        return Estimate(0.0, 0.0)
    edges = mesh.limit_width(block.edges, block.period / _FIRST_CELLS)
    found = _on_cells(block, edges)
    inherited = 0.0
    if block.rough:
        inherited = 2 * abs(_on_cells(block.with_its_errors(), edges).value - found.value)
    row = [found.value]
    change = np.inf
    error = np.inf
    while 2 * len(edges) * block.size**2 <= _MOST_ENTRIES and len(edges) < _MOST_CELLS:
        gauge = _halved(block, edges, found.gauge)
        edges = mesh.split(edges, 2)
        found = _on_cells(block, edges, gauge)
        previous = row
        earlier_change = change
        row = _romberg_row(found.value, previous)
        change = abs(row[-1] - previous[-1])
        # Extrapolation magnifies rounding. The factors here are margins, and are empirical.
        floor = (4 * found.rounding + _ROUNDING_PER_CELL * len(edges)) * row[-1] + inherited
        # The change before still counts, in case the last one is small by chance.
        error = 2 * max(change, earlier_change / 16) + floor
        if error <= rtol * row[-1]:
            break
    return Estimate(value=row[-1], error=error)


def _block_matrix(block: Pencil) -> Estimate:
    """In discrete time the operator is itself a matrix, with one block for each pair of steps."""
    from epicycle.numerics.periodic.perron import perron

    new, kept = matrices(block)
    receivers = np.unique(block.rows[block.scaled])
    enter = np.broadcast_to(np.eye(block.size)[:, receivers], (*new.shape[:2], len(receivers))).copy()
    # No case infects within the step in which it was infected.
    direct = np.zeros((len(new), len(receivers), len(receivers)))
    found = perron(_operator(carry=kept, enter=enter, emit=new[:, receivers], direct=direct))
    return Estimate(value=found.value, error=found.value * (found.rounding + _ROUNDING_PER_CELL * len(new)))


def _at_order(part: Part, count: int) -> float:
    ring = ring_of(part)
    if ring is not None:
        return _paper_scheme(ring, count)
    if isinstance(part, KernelPart):
        return _rectangle_rule(part, count)
    edges = np.linspace(0, part.period, count + 1)
    return _on_cells(part, edges if part.jumps is None else mesh.merge(edges, part.jumps.times)).value


def at_order(problem: Problem, order: int) -> float:
    if problem.kind == "matrix":
        raise InputError(f"a matrix model is already discrete, so it takes no {option_name('order')}")
    value = max((_at_order(part, order) for part in problem.parts()), default=0.0)
    if not np.isfinite(value):
        raise NoAnswerError(f"the scheme has no value at order {order}. Leave out {option_name('order')}")
    return value


def converged(problem: Problem, rtol: float) -> Estimate:
    if isinstance(problem, Kernel):
        return collocation.reproduction_number(problem, rtol)
    assert isinstance(problem, Linear)
    if problem.discrete:
        return largest(_block_matrix(block) for block in problem.parts())
    return largest(_extrapolated(block, rtol) for block in problem.parts())
