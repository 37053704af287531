"""R0 as a power series in the amplitude ε of a sinusoidal season (Bacaër 2007, section 3.3)."""

from __future__ import annotations

import numpy as np

from epicycle.arrays import Array
from epicycle.errors import InputError, NoAnswerError, option_name, warn
from epicycle.linear.problem import Part, Problem
from epicycle.numerics.periodic.pencil import Pencil
from epicycle.threshold.methods.cyclic import Ring, ring_of
from epicycle.threshold.methods.estimate import Estimate, largest
from epicycle.threshold.methods.floquet import inherited_error

KINDS = frozenset({"ode", "renewal"})
ORDERS = range(401)


def _instead() -> str:
    return f"Use {option_name('method', 'auto')}, or {option_name('method', 'fourier')}"


def series_terms(g: Array, eps: float, order: int) -> Array:
    """ρ_k ε^k for k = 0 ... order, by eqs. 28-29, from the transforms G_0 ... G_(order + 1)."""
    rho, c = np.zeros(order + 1), np.zeros((order + 2, order + 1), dtype=complex)
    rho[0], c[0, 0] = g[0].real, 1.0
    with np.errstate(all="ignore"):
        for k in range(1, order + 1):
            rho[k] = eps * (g[1] * c[1, k - 1]).real
            neighbours = g[:k] * c[:k, k - 1] + g[2 : k + 2] * c[2 : k + 2, k - 1]
            earlier = c[1 : k + 1, k - 1 : 0 : -1] @ rho[1:k]
            c[1 : k + 1, k] = (eps / 2 * neighbours - earlier) / (g[0] - g[1 : k + 1])
    return rho


def _terms(ring: Ring, order: int) -> tuple[Array, Array]:
    """The terms, and the rounding in each partial sum, as a nudge to the transforms shows it."""
    wave = ring.sinusoid()
    if wave is None:
        raise InputError(f"the perturbation method needs a season of the form 1 + ε cos(ωt - φ). {_instead()}")
    g = ring.transform(wave[1] * np.arange(order + 2))
    terms = series_terms(g, wave[0], order)
    nudged = series_terms(g * (1 + 1e-14 * np.cos(np.arange(len(g)) ** 2)), wave[0], order)
    return terms, np.cumsum(np.abs(terms - nudged)) + 1e-11 * terms[0]


def _ring(part: Part) -> Ring:
    if (ring := ring_of(part)) is None:
        raise InputError(
            "the perturbation method needs a cyclic model: one ring of infected compartments, "
            f"with only one link that follows the seasons. {_instead()}"
        )
    return ring


def _summed(ring: Ring, rtol: float) -> Estimate:
    best = Estimate(np.nan, np.inf)
    for order in (24, 48, 100, 200, 400):
        terms, rounding = _terms(ring, order)
        # Terms change sign and size irregularly, so the largest of each run stands for it.
        run = order // 3
        earlier, later = np.abs(terms[-2 * run : -run]).max(), np.abs(terms[-run:]).max()
        if not later < 1e6 * terms[0]:
            break
        ratio = (later / earlier) ** (1 / run) if later > rounding[-1] else 0.5
        if ratio < 1 and terms.sum() > 0:
            value = float(terms.sum()) ** (1 / ring.generations)
            best = Estimate(value, value * float((2 * later / (1 - ratio) + 4 * rounding[-1]) / terms.sum()))
            if best.error <= rtol * value:
                break
    if not best.error < 0.1 * best.value:
        raise NoAnswerError(
            f"the perturbation series diverges at this amplitude: its terms do not shrink. {_instead()}"
        )
    return best


def partial_sum(problem: Problem, order: int) -> float:
    values = [0.0]
    for ring in map(_ring, problem.parts()):
        total = float(_terms(ring, order)[0].sum())
        if not 0 <= total < np.inf:
            raise NoAnswerError(
                f"the perturbation series diverges: at order {order} it comes to {total:.3g}. {_instead()}"
            )
        values.append(total ** (1 / ring.generations))
    return max(values)


def at_order(problem: Problem, order: int) -> float:
    value = partial_sum(problem, order)
    try:
        converged(problem, 1e-3)
    except NoAnswerError:
        warn("the perturbation series diverges at this amplitude, so a higher order need not be closer")
    return value


def _with_orbit_error(part: Part, rtol: float) -> Estimate:
    """The series sees only one wave of the orbit, so Floquet's method weighs the orbit's error."""
    found = _summed(_ring(part), rtol)
    inherited = inherited_error(part) if isinstance(part, Pencil) else 0.0
    return Estimate(found.value, found.error + inherited * found.value)


def converged(problem: Problem, rtol: float) -> Estimate:
    return largest(_with_orbit_error(part, rtol) for part in problem.parts())
