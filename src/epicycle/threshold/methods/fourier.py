"""The next-generation operator on the Fourier modes -N ... N (Bacaër 2007, section 3.2).

For equations the matrix is F̂ (ijω + V̂)⁻¹. On a cyclic model that is exactly eq. 21.
It converges fast for smooth seasons, and slowly past a jump.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from epicycle.arrays import EPS, Array
from epicycle.errors import InputError, option_name
from epicycle.linear.kernel import Folded, KernelPart
from epicycle.linear.problem import Part, Problem
from epicycle.numerics import mesh
from epicycle.numerics.periodic.pencil import Pencil
from epicycle.threshold.methods.estimate import Estimate, largest

KINDS = frozenset({"ode", "renewal"})
TAKES_PULSES = False
ORDERS = range(257)

_MOST_UNKNOWNS = 2600
"""The eigenproblem is dense and complex, so its cost grows with the cube of this."""

_MOST_UNASKED = 0.8 * _MOST_UNKNOWNS
"""Refining stops here, at half the cost of the limit. Only a fixed order goes further."""

_NODES = 16
"""Gauss nodes in a cell. It holds up to two waves of the mode 2N, so this is eight for each."""

_ROUNDINGS = 50
"""The error of the matrix and of its eigenvalue, in roundings, before the condition magnifies it. Empirical."""

_NOISE = 1e-12
"""Relative changes below this are rounding, and show no rate of convergence."""

_SLOWEST = 0.7
"""If a change is not below this share of the one before, the tail is not bounded. Empirical."""

_KERNEL_ERROR = 1e-11
"""The relative error of a kernel's transforms, from its quadrature and its cut tail. Empirical."""

_HIGHEST_SLANTED = 32
"""A kernel that mixes t and x needs its transforms anew at every time, so refining stops early."""

_OWN_SHARE = 0.9
"""The share of the tolerance that the method may use. The rest is left for the error of the orbit."""


@dataclass(frozen=True, eq=False)
class _Analysis:
    """From values at `times` to their mean, by `weights`, and to their modes -2N ... 2N, by `to_modes`.

    The operator on the modes up to N needs those up to 2N, as it multiplies by the rates.
    """

    order: int
    times: Array
    weights: Array
    to_modes: Array

    def unseen(self, values: Array, modes: Array) -> float:
        """The largest mean square that any entry has in the modes past N, over the square of its mean."""
        # By Parseval's identity, it is what the modes up to N leave of the whole mean square.
        whole = self.weights @ values**2
        kept = (np.abs(modes[self.order : 3 * self.order + 1]) ** 2).sum(axis=0)
        return float(((whole - kept) / (self.weights @ values + 1e-300) ** 2).max(initial=0.0))


def _analysis(edges: Array, order: int) -> _Analysis:
    """By quadrature on cells that end at the jumps. An FFT's even samples would blur them."""
    period = edges[-1]
    times, weights = mesh.quadrature(mesh.limit_width(edges, period / max(order, 1)), _NODES)
    weights = weights / period
    # Each wave is the product of a coarse and a fine one, as exponentials cost far more than products.
    count, turns = 4 * order + 1, -2j * np.pi / period * times
    stride = math.isqrt(count)
    coarse = np.exp(np.arange(-2 * order, 2 * order + 1, stride)[:, None, None] * turns)
    fine = np.exp(np.arange(stride)[:, None] * turns) * weights
    to_modes = (coarse * fine).reshape(-1, len(times))[:count]
    return _Analysis(order=order, times=times, weights=weights, to_modes=to_modes)


def _of_equations(block: Pencil, order: int) -> tuple[Array, float]:
    """The operator on the modes of the compartments that receive new infections, and what it cannot see."""
    j = np.arange(-order, order + 1)
    size = block.size
    analysis = _analysis(block.edges, order)
    values = block.sample(analysis.times)
    modes = analysis.to_modes @ values
    # F̂ and -V̂, with the axes (compartment, mode) twice. Mode j - k of a rate takes mode k of the cases to mode j.
    new, moves = np.zeros((2, size, len(j), size, len(j)), dtype=complex)
    differences = j[:, None] - j + 2 * order
    for row, col, is_new, entry in zip(block.rows, block.cols, block.scaled, modes.T, strict=True):
        operator = new if is_new else moves
        operator[row, :, col] += entry[differences]
    unknowns = size * len(j)
    leaving = np.diag(np.tile(2j * np.pi / block.period * j, size)) - moves.reshape(unknowns, -1)
    receivers = np.repeat(np.isin(np.arange(size), block.rows[block.scaled]), len(j))
    matrix = new.reshape(unknowns, -1)[receivers] @ np.linalg.solve(leaving, np.eye(unknowns)[:, receivers])
    # Cases that stay longer than a fast wave lasts hardly feel it.
    fastest_exit = np.abs(block.means[block.rows == block.cols]).max()
    damping = min(1.0, fastest_exit * block.period / (2 * np.pi * (order + 1)))
    return matrix, analysis.unseen(values, modes) * damping


def _of_kernel(part: KernelPart, order: int) -> tuple[Array, float]:
    """The same for a kernel, by a transform over age at each time, and then one over time."""
    kernel = part.kernel
    j = np.arange(-order, order + 1)
    analysis = _analysis(kernel.edges, order)
    folded = Folded(kernel, kernel.ages(0.0), 1)
    half_wave = kernel.period / 2 / max(order, 1)
    transforms = np.empty((len(analysis.times), len(j), len(kernel.rows)), dtype=complex)
    waves = None
    for run, ages, values in folded.pieces(analysis.times, widest=half_wave):
        # Unless the kernel mixes t and x, all times have the same ages, and so the same waves.
        if waves is None or kernel.slanted:
            waves = np.exp(-2j * np.pi / kernel.period * j[:, None] * ages[:, None, :])
        transforms[run] = waves @ values
    columns = [analysis.to_modes[j - k + 2 * order] @ transforms[:, index] for index, k in enumerate(j)]
    matrix = part.assemble(np.array(columns).transpose(2, 1, 0))
    masses = transforms[:, order].real
    return matrix, analysis.unseen(masses, analysis.to_modes @ masses)


def _unknowns(part: Part, order: int) -> int:
    compartments = part.size if isinstance(part, Pencil) else len(part.members)
    return compartments * (2 * order + 1)


def _in_real_waves(matrix: Array, order: int) -> Array:
    """The operator on the waves cos + sin, where it is real, so that its eigenvalues cost a third as much.

    The rates are real, so mode -j is the conjugate of mode j. The change of basis is unitary.
    """
    mirrored = matrix.imag.reshape(len(matrix), -1, 2 * order + 1)[:, :, ::-1]
    return matrix.real - mirrored.reshape(matrix.shape)


def _radius(part: Part, order: int) -> tuple[float, float]:
    """The spectral radius, and the relative error from rounding and from waves that the order cannot see."""
    from scipy.linalg import eig  # Slow to import, and not needed by the default method.

    if _unknowns(part, order) > _MOST_UNKNOWNS:
        raise InputError(
            f"the modes times the compartments are over the limit of {_MOST_UNKNOWNS:,}. "
            f"Use {option_name('method', 'auto')}"
        )
    matrix, unseen = _of_equations(part, order) if isinstance(part, Pencil) else _of_kernel(part, order)
    values, left, right = eig(_in_real_waves(matrix, order), left=True)
    best = np.abs(values).argmax()
    # An eigenvalue is sensitive to rounding as far as its left and right vectors are orthogonal.
    condition = np.linalg.norm(matrix, 1) / max(abs(values[best] * (left[:, best].conj() @ right[:, best])), 1e-300)
    error = 2 * max(unseen, 0.0) + _ROUNDINGS * EPS * condition
    if isinstance(part, KernelPart):
        error += _KERNEL_ERROR
    return float(abs(values[best])), error


def _still_to_come(value: float, earlier: float, later: float) -> float:
    """A bound on the change in `value` past this order, from the changes that the last two doublings made.

    The factors are margins, and are empirical.
    """
    if later < earlier / 4:
        # Convergence is fast. The change before still counts, in case the last one is small by chance.
        return 2 * max(later, earlier / 32)
    earlier /= value
    later /= value
    if max(earlier, later) < _NOISE:
        return value * (4 * max(earlier, later))
    if later < _SLOWEST * earlier:
        # Past a jump the changes shrink by a steady ratio. The square allows for that ratio still rising.
        return value * (4 * earlier / (1 - later / earlier) ** 2)
    return np.inf


def _inherited(part: Part, order: int, value: float) -> float:
    """What the error of the disease-free orbit adds. A low order would not see an error that is brief."""
    if not isinstance(part, Pencil) or part.rough is None:
        return 0.0
    return 2 * abs(_radius(replace(part, sample=part.rough), order)[0] - value)


def _refined(part: Part, rtol: float) -> Estimate:
    """The part's number, with the order doubled until it meets `rtol` or a limit."""
    highest = _HIGHEST_SLANTED if isinstance(part, KernelPart) and part.kernel.slanted else ORDERS[-1]
    order = 2
    value = _radius(part, order)[0]
    change = np.inf
    error = np.inf
    while 2 * order <= highest and _unknowns(part, 2 * order) <= _MOST_UNASKED:
        order *= 2
        previous = value
        earlier_change = change
        value, floor = _radius(part, order)
        change = abs(value - previous)
        error = _still_to_come(value, earlier_change, change) + floor * value
        if error <= _OWN_SHARE * rtol * value:
            break
    return Estimate(value=value, error=error + _inherited(part, order, value))


def at_order(problem: Problem, order: int) -> float:
    return max((_radius(part, order)[0] for part in problem.parts()), default=0.0)


def converged(problem: Problem, rtol: float) -> Estimate:
    return largest(_refined(part, rtol) for part in problem.parts())
