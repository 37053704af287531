"""Floquet's method in discrete time, J(t + 1) = (A(t)/λ + B(t)) J(t) (Bacaër 2012, section 5.2).

The cost is linear in the number of steps.
"""

from __future__ import annotations

import math

import numpy as np

from epicycle.arrays import EPS, Array
from epicycle.errors import NoAnswerError
from epicycle.linear.system import Linear
from epicycle.numerics.periodic.pencil import Pencil
from epicycle.numerics.periodic.products import log_radius
from epicycle.numerics.roots import decreasing_root
from epicycle.threshold.methods.averaged import averaged
from epicycle.threshold.methods.estimate import Estimate, NoDecay, largest
from epicycle.threshold.methods.modes import SteppedMode, matrices

METHOD = "floquet"
PLOT_RTOL = 1e-6


def _rounding(pencil: Pencil, log_size: float) -> float:
    """A bound on the rounding in log ρ. Each step adds a matrix product and a logarithm. The margins are empirical."""
    return 8 * EPS * (pencil.period * (pencil.size + abs(log_size)) + 64)


def require_decay(linear: Linear) -> None:
    moves = linear.pencil.select(~linear.pencil.scaled)
    for members in moves.components():
        block = moves.block(members)
        if len(block.rows) and not log_radius(matrices(block)[1]) < -_rounding(block, 0.0):
            raise NoDecay(linear.names[index] for index in members)


def _solve(pencil: Pencil, members: Array, rtol: float) -> Estimate:
    block = pencil.block(members)
    new, kept = matrices(block)
    # If scaling A up to 1e200 leaves ρ as it is, no λ can bring it to 1. The logarithms there are below 500.
    if log_radius(new * (1e200 / max(new.max(), 1e-100)) + kept) <= log_radius(kept) + _rounding(block, 500):
        # Every chain of infection ends, as when hosts and vectors are never active in turn.
        return Estimate(0.0, 0.0, SteppedMode(pencil, members))
    root = decreasing_root(
        lambda u: log_radius(new * math.exp(-u) + kept), 0.0, -block.period / 2, min(rtol, 1e-10) / 10
    )
    value = math.exp(root.at - root.residual / root.slope)
    return Estimate(
        value, value * (abs(root.residual) + _rounding(block, root.at)) / -root.slope, SteppedMode(pencil, members)
    )


def reproduction_number(linear: Linear, rtol: float) -> Estimate:
    require_decay(linear)
    return largest(_solve(linear.pencil, members, rtol) for members in linear.pencil.cycles())


def growth_rate(linear: Linear, rtol: float) -> Estimate:
    parts = []
    for members in linear.pencil.components():
        block = linear.pencil.block(members)
        if (rate := log_radius(np.add(*matrices(block))) / block.period) > -math.inf:
            parts.append(Estimate(rate, _rounding(block, rate) / block.period, SteppedMode(linear.pencil, members)))
    if not parts:
        raise NoAnswerError("all cases are gone after a few steps, so the growth rate is minus infinity")
    return largest(parts)


def averaged_r0(linear: Linear) -> float:
    return averaged(linear.pencil, True)
