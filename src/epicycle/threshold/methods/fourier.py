"""The next-generation operator on the Fourier modes -N ... N (Bacaër 2007, section 3.2).

For equations the matrix is F̂ (ijω + V̂)⁻¹. On a cyclic model that is exactly eq. 21.
It converges fast for smooth seasons, and slowly past a jump.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from epicycle.arrays import EPS, Array
from epicycle.errors import InputError, option_name
from epicycle.linear.kernel import Folded, KernelPart
from epicycle.linear.problem import Part, Problem
from epicycle.numerics import mesh
from epicycle.numerics.periodic.pencil import Pencil
from epicycle.threshold.methods.estimate import Estimate, largest

KINDS = frozenset({"ode", "renewal"})
ORDERS = range(257)
_MOST_UNKNOWNS = 2600
"""The eigenproblem is dense and complex, so its cost grows with the cube of this."""

_KERNEL_ERROR = 1e-11
"""The relative error of a kernel's transforms, from its quadrature and its cut tail. Empirical."""

_HIGHEST_SLANTED = 32
"""A kernel that mixes t and x needs its transforms anew at every time, so refining stops early."""

_OWN_SHARE = 0.9
"""The share of the tolerance that the method may use. The rest is left for the error of the orbit."""


def _analysis(edges: Array, order: int) -> tuple[Array, Array, Array]:
    """Times, weights for the mean, and the matrix from values there to the modes -2N ... 2N."""
    times, weights = mesh.quadrature(mesh.limit_width(edges, edges[-1] / max(order, 1)), 16)
    weights = weights / edges[-1]
    return (
        times,
        weights,
        np.exp(-2j * np.pi / edges[-1] * np.arange(-2 * order, 2 * order + 1)[:, None] * times) * weights,
    )


def _unseen(values: Array, weights: Array, modes: Array, order: int) -> float:
    """The largest share of any entry's mean square that lies in modes past N."""
    energy = weights @ values**2
    kept = (np.abs(modes[order : 3 * order + 1]) ** 2).sum(axis=0)
    return float(((energy - kept) / (weights @ values + 1e-300) ** 2).max(initial=0.0))


def _of_equations(block: Pencil, order: int) -> tuple[Array, float]:
    j, size = np.arange(-order, order + 1), block.size
    times, weights, analysis = _analysis(block.edges, order)
    values = block.sample(times)
    modes = analysis @ values
    new, moves = np.zeros((2, size, len(j), size, len(j)), dtype=complex)
    for row, col, scaled, entry in zip(block.rows, block.cols, block.scaled, modes.T, strict=True):
        (new if scaled else moves)[row, :, col] += entry[j[:, None] - j + 2 * order]
    leaving = np.diag(np.tile(2j * np.pi / block.period * j, size)) - moves.reshape(size * len(j), -1)
    receivers = np.repeat(np.isin(np.arange(size), block.rows[block.scaled]), len(j))
    matrix = new.reshape(len(leaving), -1)[receivers] @ np.linalg.solve(leaving, np.eye(len(leaving))[:, receivers])
    # Cases that stay longer than a fast wave lasts hardly feel it.
    damping = min(1.0, np.abs(block.means[block.rows == block.cols]).max() * block.period / (2 * np.pi * (order + 1)))
    return matrix, _unseen(values, weights, modes, order) * damping


def _of_kernel(part: KernelPart, order: int) -> tuple[Array, float]:
    kernel, j = part.kernel, np.arange(-order, order + 1)
    times, weights, analysis = _analysis(kernel.edges, order)
    transforms = np.empty((len(times), len(j), len(kernel.rows)), dtype=complex)
    waves = np.zeros(0)
    for run, y, values in Folded(kernel, kernel.ages(0.0), 1).pieces(times, widest=kernel.period / 2 / max(order, 1)):
        if kernel.slanted or not waves.size:
            waves = np.exp(-2j * np.pi / kernel.period * j[:, None] * y[:, None, :])
        transforms[run] = waves @ values
    columns = [analysis[j - k + 2 * order] @ transforms[:, index] for index, k in enumerate(j)]
    masses = transforms[:, order].real
    return part.assemble(np.array(columns).transpose(2, 1, 0)), _unseen(masses, weights, analysis @ masses, order)


def _size(part: Part) -> int:
    return part.size if isinstance(part, Pencil) else len(part.members)


def _radius(part: Part, order: int) -> tuple[float, float]:
    """The spectral radius, and the relative error from rounding and from waves that the order cannot see."""
    from scipy.linalg import eig  # Slow to import, and not needed by the default method.

    if _size(part) * (2 * order + 1) > _MOST_UNKNOWNS:
        raise InputError(
            f"the modes times the compartments are over the limit of {_MOST_UNKNOWNS:,}. "
            f"Use {option_name('method', 'auto')}"
        )
    matrix, unseen = _of_equations(part, order) if isinstance(part, Pencil) else _of_kernel(part, order)
    values, left, right = eig(matrix, left=True)
    best = np.abs(values).argmax()
    condition = np.linalg.norm(matrix, 1) / max(abs(values[best] * (left[:, best].conj() @ right[:, best])), 1e-300)
    error = 2 * max(unseen, 0.0) + 50 * EPS * condition
    if isinstance(part, KernelPart):
        error += _KERNEL_ERROR
    return float(abs(values[best])), error


def _slow_tail(earlier: float, later: float) -> float:
    """What is still to come when doubling the order gains little. It is unbounded if that gains nothing."""
    if max(earlier, later) < 1e-12:
        return 4 * max(earlier, later)
    return 4 * earlier / (1 - later / earlier) ** 2 if later < 0.7 * earlier else np.inf


def _inherited(part: Part, order: int, value: float) -> float:
    """What the error of the disease-free orbit adds. A low order would not see an error that is brief."""
    if not isinstance(part, Pencil) or part.rough is None:
        return 0.0
    return 2 * abs(_radius(replace(part, sample=part.rough), order)[0] - value)


def _refined(part: Part, rtol: float) -> Estimate:
    highest = _HIGHEST_SLANTED if isinstance(part, KernelPart) and part.kernel.slanted else ORDERS[-1]
    order = reached = 2
    value = _radius(part, order)[0]
    changes = [np.inf]
    best = Estimate(value, np.inf)
    while (order := 2 * order) <= highest and _size(part) * (2 * order + 1) <= _MOST_UNKNOWNS * 0.8:
        previous = value
        value, floor = _radius(part, order)
        changes.append(abs(value - previous))
        if changes[-1] < changes[-2] / 4:
            # Convergence is fast. The change before still counts, in case the last one is small by chance.
            spread = 2 * max(changes[-1], changes[-2] / 32)
        else:
            spread = value * _slow_tail(changes[-2] / value, changes[-1] / value)
        best = Estimate(value, spread + floor * value)
        reached = order
        if best.error <= _OWN_SHARE * rtol * best.value:
            break
    return Estimate(best.value, best.error + _inherited(part, reached, best.value))


def at_order(problem: Problem, order: int) -> float:
    return max((_radius(part, order)[0] for part in problem.parts()), default=0.0)


def converged(problem: Problem, rtol: float) -> Estimate:
    return largest(_refined(part, rtol) for part in problem.parts())
