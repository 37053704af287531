"""The algebra of R0 for one irreducible part: that of its mean rates, and the correction for its season.

The first is the spectral radius of F̄ V̄⁻¹, for the shapes of matrix that have a simple one. The second needs a ring
with one sinusoidal link (Bacaër 2007, eq. 31). Nothing here is checked: `formula` does that with numbers.
"""

from __future__ import annotations

from itertools import product

import sympy as sp

from epicycle.arrays import Array
from epicycle.errors import NoAnswerError
from epicycle.threshold.symbolic_rates import Link, Rates, age_integral, mean_and_wave
from epicycle.threshold.symbols import T, X


def root(base: sp.Expr, degree: int) -> sp.Expr:
    """Kept whole, as SymPy would spread the root over the factors of `base`."""
    return base if degree == 1 else sp.Pow(base, sp.Rational(1, degree), evaluate=False)


def _has_rank_one(matrix: sp.Matrix) -> bool:
    corner = matrix[0, 0]
    others = product(range(1, matrix.rows), repeat=2)
    return corner != 0 and all(sp.expand(corner * matrix[i, j] - matrix[i, 0] * matrix[0, j]) == 0 for i, j in others)


def _is_hub(matrix: sp.Matrix, k: int) -> bool:
    """Whether every link joins `k` to another compartment, as with one vector and several hosts."""
    others = [i for i in range(matrix.rows) if i != k]
    return matrix[k, k] == 0 and all(matrix[i, j] == 0 for i, j in product(others, repeat=2))


def _spectral_radius(matrix: sp.Matrix) -> sp.Expr:
    """That of an irreducible non-negative matrix, where it has a simple form."""
    matrix = matrix.applyfunc(sp.factor)
    size = matrix.rows
    entries = [entry for entry in matrix if entry != 0]
    if len(entries) == size:
        # One ring, so the geometric mean of its links.
        return root(sp.Mul(*entries), size)
    if _has_rank_one(matrix):
        return sp.factor(matrix.trace())
    if size == 2:
        (a, b), (c, d) = matrix.tolist()
        return (a + d + sp.sqrt((a - d) ** 2 + 4 * b * c)) / 2
    for k in range(size):
        if _is_hub(matrix, k):
            # Every cycle passes through the hub, and has length 2.
            return root(sp.factor((matrix * matrix)[k, k]), 2)
    raise NoAnswerError(f"R0 is the root of a polynomial of degree {size}, which has no useful closed form")


def averaged(rates: Rates, members: Array) -> sp.Expr:
    """ρ(F̄ V̄⁻¹) on the compartments `members`."""

    def mean_matrix(*, new: bool) -> sp.Matrix:
        return sp.Matrix([[rates.mean(Link(target, source, new)) for source in members] for target in members])

    infections = mean_matrix(new=True)
    moves = mean_matrix(new=False)
    identity = sp.eye(len(members))
    # Equations hold -V itself. In steps V is I - B, and a kernel has no moves, as its entries are whole generations.
    leaving = identity - moves if rates.discrete or rates.delays else -moves
    # The compartments that receive no new infections would only add eigenvalues of 0.
    receivers = [k for k in range(len(members)) if any(infections.row(k))]
    next_generation = infections * leaving.LUsolve(identity[:, receivers])
    return _spectral_radius(next_generation[receivers, :])


def _ring(rates: Rates, members: Array) -> dict[Link, sp.Expr]:
    """The links of a part that is one ring, without the rates of leaving. Any other part has none."""
    links = {link: rate for link, rate in rates.within(members).items() if link.new or link.target != link.source}
    return links if len(links) == len(members) else {}


def generations(rates: Rates, members: Array) -> int:
    """How many generations a turn of the ring takes: two for a host and its vector. It is 1 if there is no ring."""
    return sum(link.new for link in _ring(rates, members)) or 1


def _response_of_delays(delays: list[sp.Expr], omega: sp.Symbol) -> sp.Expr:
    """Re(G_1 / (G_0 - G_1)) for a ring of kernels, whose transforms multiply."""
    g1_over_g0 = sp.Integer(1)
    for delay in delays:
        whole = age_integral(delay)
        g1_over_g0 *= (age_integral(delay, sp.cos(omega * X)) - sp.I * age_integral(delay, sp.sin(omega * X))) / whole
    real, imaginary = sp.expand(g1_over_g0).as_real_imag()
    return sp.simplify((real * (1 - real) - imaginary**2) / ((1 - real) ** 2 + imaginary**2))


def _response_of_stages(exit_rates: list[sp.Symbol], omega: sp.Symbol) -> sp.Expr:
    """The same for exponential stays. There G_0 / G_1 is a polynomial, so it is Re(1 / (G_0 / G_1 - 1))."""
    g0_over_g1 = sp.Mul(*(1 + sp.I * omega / rate for rate in exit_rates))
    real, imaginary = sp.expand(g0_over_g1).as_real_imag()
    # Clearing the denominators, and the ω that all terms share, gives the form of the paper's eq. 41.
    all_rates = sp.Mul(*exit_rates)
    real = sp.factor((real - 1) * all_rates / omega)
    imaginary = sp.factor(imaginary * all_rates / omega)
    return all_rates * sp.factor(real / omega) / (real**2 + imaginary**2)


def correction(rates: Rates, members: Array) -> sp.Expr:
    """The relative change in a turn of the ring that its season makes: (ε²/2) Re(G_1 / (G_0 - G_1))."""
    seasonal = [rate for rate in rates.within(members).values() if rate.has(T)]
    if not seasonal:
        return sp.Integer(0)
    links = _ring(rates, members)
    _, wave = mean_and_wave(seasonal[0])
    if rates.discrete or len(seasonal) > 1 or seasonal[0] not in links.values() or wave is None:
        raise NoAnswerError(
            "the correction needs one ring of compartments in continuous time, with a single link "
            "that varies as 1 + ε cos(ωt - φ)"
        )
    # Positive symbols stand for the frequency and the rates, so that SymPy can split off real parts,
    # and does not expand the user's formulas.
    omega = sp.Dummy(positive=True)
    if rates.delays:
        exit_rates = {}
        response = _response_of_delays([rates.delays[link] for link in links], omega)
    else:
        exit_rates = {sp.Dummy(positive=True): -rates.mean(Link(link.target, link.target, new=False)) for link in links}
        response = _response_of_stages(list(exit_rates), omega)
    return (wave.eps_squared * response / 2).xreplace(exit_rates | {omega: wave.omega})
