"""R0 as a power series in the amplitude ε of a sinusoidal season (Bacaër 2007, section 3.3).

Each ring (`cyclic`) gives the terms by a recurrence. The series need not converge at a large amplitude, so its
terms are watched: their rate of shrinking bounds the tail, and terms that do not shrink are refused.
"""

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
TAKES_PULSES = False
ORDERS = range(401)

_ORDERS_TRIED = (24, 48, 100, 200, ORDERS[-1])
"""Each about doubles the last, so that the earlier tries cost little beside the one that is enough."""

_NUDGE = 1e-14
"""The transforms are changed by this share, some tens of roundings, to see how far the recurrence magnifies it."""

_TRANSFORM_ERROR = 1e-11
"""The relative error of G_0, and of taking the season as an exact sinusoid. Empirical."""

_HOPELESS = 1e6
"""Terms this many times the first have diverged, and no higher order is tried."""

_NOISE_RATIO = 0.5
"""Terms that have sunk into the rounding show no rate of shrinking, and are given this one."""

_USELESS = 0.1
"""A sum with a larger relative error than this is taken as diverging."""

_ROUGHLY = 1e-3
"""A tolerance that is fine enough to see that the series converges."""


def _instead() -> str:
    return f"Use {option_name('method', 'auto')}, or {option_name('method', 'fourier')}"


def series_terms(g: Array, eps: float, order: int) -> Array:
    """ρ_k ε^k for k = 0 ... order, by eqs. 28-29, from the transforms G_0 ... G_(order + 1)."""
    rho = np.zeros(order + 1)
    rho[0] = g[0].real
    # c[j, k] is the term of order k in the j-th Fourier coefficient of the eigenfunction.
    c = np.zeros((order + 2, order + 1), dtype=complex)
    c[0, 0] = 1.0
    # A series that diverges may overflow, which the callers see in its terms.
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
    eps, harmonic = wave
    g = ring.transform(harmonic * np.arange(order + 2))
    terms = series_terms(g, eps, order)
    # cos(j²) is as irregular as random numbers, and the same in every run.
    nudged = series_terms(g * (1 + _NUDGE * np.cos(np.arange(len(g)) ** 2)), eps, order)
    return terms, np.cumsum(np.abs(terms - nudged)) + _TRANSFORM_ERROR * terms[0]


def _ring(part: Part) -> Ring:
    ring = ring_of(part)
    if ring is None:
        raise InputError(
            "the perturbation method needs a cyclic model: one ring of infected compartments, "
            f"with only one link that follows the seasons. {_instead()}"
        )
    return ring


def _summed(ring: Ring, rtol: float) -> Estimate:
    """The ring's number from the first order that meets `rtol`, or else from the last whose terms shrink."""
    best = Estimate(value=np.nan, error=np.inf)
    for order in _ORDERS_TRIED:
        terms, rounding = _terms(ring, order)
        # Terms change sign and size irregularly, so the largest of each third stands for it.
        third = order // 3
        earlier = np.abs(terms[-2 * third : -third]).max()
        later = np.abs(terms[-third:]).max()
        # Negated, so that NaN stops the search too.
        if not later < _HOPELESS * terms[0]:
            break
        ratio = (later / earlier) ** (1 / third) if later > rounding[-1] else _NOISE_RATIO
        total = terms.sum()
        if ratio < 1 and total > 0:
            # The tail is taken as a geometric series. The factors 2 and 4 are margins, and are empirical.
            error = 2 * later / (1 - ratio) + 4 * rounding[-1]
            value = float(total) ** (1 / ring.generations)
            best = Estimate(value=value, error=value * float(error / total))
            if best.error <= rtol * value:
                break
    if not best.error < _USELESS * best.value:
        raise NoAnswerError(
            f"the perturbation series diverges at this amplitude: its terms do not shrink. {_instead()}"
        )
    return best


def partial_sum(problem: Problem, order: int) -> float:
    """R0 from the terms up to ε to the power `order`, whether or not the series converges."""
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
        converged(problem, _ROUGHLY)
    except NoAnswerError:
        warn("the perturbation series diverges at this amplitude, so a higher order need not be closer")
    return value


def _with_orbit_error(part: Part, rtol: float) -> Estimate:
    """The series sees only one wave of the orbit, so Floquet's method weighs the orbit's error."""
    found = _summed(_ring(part), rtol)
    inherited = inherited_error(part) if isinstance(part, Pencil) else 0.0
    return Estimate(value=found.value, error=found.error + inherited * found.value)


def converged(problem: Problem, rtol: float) -> Estimate:
    return largest(_with_orbit_error(part, rtol) for part in problem.parts())
