"""Floquet's method (Bacaër 2007, section 3.4).

R0 is the λ at which J' = (F(t)/λ - V(t)) J has the dominant multiplier 1. A reducible system is
split into its strongly connected parts, and the largest answer stands.
"""

from __future__ import annotations

import math

import numpy as np

from epicycle.arrays import Array
from epicycle.errors import NoAnswerError
from epicycle.linear.system import Linear
from epicycle.numerics.periodic import floquet
from epicycle.numerics.periodic.pencil import Pencil
from epicycle.threshold.methods.averaged import averaged, block_average
from epicycle.threshold.methods.estimate import Estimate, NoDecay, largest
from epicycle.threshold.methods.modes import FloquetMode

METHOD = "floquet"
PLOT_RTOL = 1e-6

_ROUGHLY = 1e-4
"""A tolerance that is fine enough to weigh an error."""


def require_decay(linear: Linear) -> None:
    """J' = -V(t) J must decay."""
    moves = linear.pencil.select(~linear.pencil.scaled)
    own = moves.rows == moves.cols
    traffic = np.bincount(moves.rows[own], np.abs(moves.means[own]), moves.size)
    for members in moves.components():
        # Each member must lose cases on average, by more than rounding. For a lone one that settles it.
        decays = moves.own_growth[members].max() < -1e-14 * traffic[members].max()
        if decays and len(members) > 1 and not moves.block(members).is_wiped_out:
            solution = floquet.log_multiplier(moves.block(members), 1e-9)
            decays = solution.value + solution.error < 0
        if not decays:
            raise NoDecay(linear.names[index] for index in members)


def _first_guess(block: Pencil) -> tuple[float, float]:
    """log R0 from the averaged rates, and the slope of log ρ from a rough generation time."""
    average = block_average(block)
    own = (block.rows == block.cols) & ~block.scaled
    stays = -1 / np.bincount(block.rows[own], block.means[own], block.size)
    generation = stays.sum() / len(set(block.rows[block.scaled].tolist()))
    return math.log(average) if 1e-250 < average < 1e250 else 0.0, -block.period / generation


def solve_block(pencil: Pencil, members: Array, rtol: float) -> Estimate:
    block = pencil.block(members)
    if block.is_wiped_out:
        return Estimate(0.0, 0.0)
    solution = floquet.unit_multiplier(block, *_first_guess(block), rtol)
    value = math.exp(solution.value)
    return Estimate(value, value * math.expm1(min(solution.error, 1.0)), FloquetMode(pencil, members, solution))


def inherited_error(block: Pencil) -> float:
    """The relative error that the disease-free orbit passes on to an irreducible block's number."""
    if block.rough is None or block.is_wiped_out:
        return 0.0
    return floquet.unit_multiplier(block, *_first_guess(block), _ROUGHLY).inherited


def reproduction_number(linear: Linear, rtol: float) -> Estimate:
    require_decay(linear)
    return largest(solve_block(linear.pencil, members, rtol) for members in linear.pencil.cycles())


def growth_rate(linear: Linear, rtol: float) -> Estimate:
    """log(dominant multiplier) / period."""
    pencil = linear.pencil
    parts = []
    components = pencil.components()
    # A lone compartment grows at its mean rate, so of those only the fastest can matter, and the next for a tie.
    lone = [members for members in components if len(members) == 1]
    fastest = sorted(lone, key=lambda members: pencil.own_growth[members[0]])[-2:]
    for members in fastest + [members for members in components if len(members) > 1]:
        block = pencil.block(members)
        if block.is_wiped_out:
            continue
        solution = floquet.log_multiplier(block, rtol)
        parts.append(
            Estimate(
                solution.value / pencil.period, solution.error / pencil.period, FloquetMode(pencil, members, solution)
            )
        )
    if not parts:
        raise NoAnswerError("the pulses remove every case, so the growth rate is minus infinity")
    return largest(parts)


def averaged_r0(linear: Linear) -> float:
    """NaN where a pulse takes everyone, as no mean rate does that."""
    pencil = linear.pencil
    if any(np.isinf(pencil.own_growth[members]).any() for members in pencil.cycles()):
        return math.nan
    return averaged(pencil)
