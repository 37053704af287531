"""Floquet's method where the infected go through fixed stages.

R0 is still the λ at which the system with new infections divided by λ has the dominant multiplier 1. But that system
has delays (`numerics.periodic.delayed`). A part of the model with no fixed stage goes to the plain method.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from epicycle.arrays import Array
from epicycle.errors import NoAnswerError
from epicycle.linear.system import Linear
from epicycle.linear.waits import Waited
from epicycle.numerics.periodic.delayed import refinement
from epicycle.numerics.periodic.delayed.frozen import frozen_growth
from epicycle.numerics.periodic.delayed.system import Delayed
from epicycle.numerics.periodic.pencil import Pencil
from epicycle.threshold.methods import floquet
from epicycle.threshold.methods.averaged import block_average
from epicycle.threshold.methods.estimate import Estimate, NoDecay, largest
from epicycle.threshold.methods.waited_mode import WaitedMode

METHOD = floquet.METHOD
PLOT_RTOL = 1e-5

_DECAY_RTOL = 1e-8
_HOPELESS = 300.0
"""A wait that under exp(−300) of its cases outlive, which is 1e-130, is taken never to end."""


def _as_flows(system: Delayed) -> Pencil:
    """A pencil whose means give the numbers that the system would have at its mean rates."""
    return replace(system.pencil, means=system.pencil.means * system.equivalent(system.pencil.means))


def _without_waits(problem: Waited, block: Delayed, members: Array) -> Linear:
    return Linear(tuple(problem.names[index] for index in members), block.pencil, problem.calendar)


def _growth_of(block: Delayed, rtol: float) -> refinement.Solution | None:
    """log ρ of an irreducible block with a wait, or None if every case in it is gone after a while."""
    if block.leaving.all():
        return None
    guess = float(frozen_growth(block, block.pencil.means)) * block.pencil.period
    found = refinement.solve(block, guess, rtol, growth=True)
    if not math.isfinite(found.error):
        raise NoAnswerError("the growth rate did not converge")
    return None if found.value == -math.inf else found


def require_decay(problem: Waited) -> None:
    moves = problem.system.select(~problem.pencil.scaled)
    for members in moves.pencil.components():
        block = moves.block(members)
        if not block.ending.any():
            floquet.require_decay(_without_waits(problem, block, members))
        elif (found := _growth_of(block, _DECAY_RTOL)) is not None and not found.value + found.error < 0:
            raise NoDecay(problem.names[index] for index in members)


def survivable(system: Delayed) -> Delayed:
    """The system without the ends of waits that as good as nobody outlives, as where it is nearly always too cold."""
    live = system.select(system.pencil.means != 0)
    speeds = -live.by_unknown(live.pencil.means, live.leaving & live.ending)
    losses = -live.by_unknown(live.pencil.means, live.leaving & ~live.ending)
    # A wait lasts no more than one period over its mean.
    if not ((speeds > 0) & (losses * (1 + live.pencil.period * speeds) > _HOPELESS * speeds)).any():
        return live
    hopeless = [wait.place for wait in live.waits if wait.least_hazard() > _HOPELESS]
    return live.select(~(live.ending & np.isin(live.pencil.cols, hopeless))) if hopeless else live


def first_guess(block: Delayed) -> float:
    """log R0 from the averaged rates."""
    average = block_average(_as_flows(block))
    return math.log(average) if 1e-250 < average < 1e250 else 0.0


def _number_of(system: Delayed, members: Array, rtol: float) -> Estimate:
    block = system.block(members)
    if not block.ending.any():
        plain = floquet.solve_block(system.pencil, members, rtol)
        return replace(plain, mode=WaitedMode(system, members, system.pencil.edges))
    found = refinement.solve(block, first_guess(block), rtol)
    value = math.exp(found.value)
    return Estimate(value, value * math.expm1(min(found.error, 1.0)), WaitedMode(system, members, found.scheme.edges))


def reproduction_number(problem: Waited, rtol: float) -> Estimate:
    require_decay(problem)
    system = survivable(problem.system)
    return largest(_number_of(system, members, rtol) for members in system.pencil.cycles())


def growth_rate(problem: Waited, rtol: float) -> Estimate:
    system, period = problem.system.select(problem.pencil.means != 0), problem.pencil.period
    parts = []
    for members in system.pencil.components():
        block = system.block(members)
        if block.ending.any():
            if (found := _growth_of(block, rtol)) is not None:
                mode = WaitedMode(system, members, found.scheme.edges)
                parts.append(Estimate(found.value / period, found.error / period, mode))
        elif not block.pencil.is_wiped_out:
            plain = floquet.growth_rate(_without_waits(problem, block, members), rtol)
            parts.append(replace(plain, mode=WaitedMode(system, members, system.pencil.edges)))
    if not parts:
        raise NoAnswerError("every line of infections comes to an end, so the growth rate is minus infinity")
    return largest(parts)


def averaged_r0(problem: Waited) -> float:
    """The stages stay fixed, and their clocks run at their mean speeds."""
    return floquet.averaged_r0(Linear(problem.names, _as_flows(problem.system), problem.calendar))
