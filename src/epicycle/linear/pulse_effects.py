"""The jumps of the linear problem: what the pulses do for each case on the disease-free state, checked."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from epicycle.arrays import Array
from epicycle.expressions import graph as ex
from epicycle.expressions.program import Program
from epicycle.linear.disease_free import DiseaseFree
from epicycle.linear.plan import Plan
from epicycle.linear.pulse_plan import stacked, when_acting
from epicycle.linear.rate_checks import ROUNDING, check_values, draining_fault, restless_fault
from epicycle.model.pulses import Pulses
from epicycle.numerics import mesh
from epicycle.numerics.periodic.jumps import Jumps, equivalent_rates
from epicycle.numerics.periodic.pencil import Pencil


def _check_resting(pulses: Pulses, plan: Plan, times: Array, acting: Array, before: Array) -> None:
    """A pulse of the infected must move nobody when there are none. A fixed number cannot be taken from them."""
    structure, table = plan.structure, plan.pulses.table
    touching = np.isin(table.sources, structure.infected) | np.isin(table.targets, structure.infected)
    for pulse in np.flatnonzero(touching).tolist():
        if plan.pulses.resting[pulse] is not ex.ZERO:
            amounts = Program([plan.pulses.resting[pulse]])(pulses.model.inputs, times, before)[:, 0]
            if when_acting(amounts, acting[:, pulse]).any():
                raise restless_fault(pulses.model, structure.flows[table.flows[pulse]])


def _check_effects(pulses: Pulses, plan: Plan, times: Array, effects: Array) -> None:
    """`effects` has the axes (instant, effect)."""
    model, first = pulses.model, plan.pulses.first
    peaks = np.abs(np.nan_to_num(effects)).max(axis=0)
    check_values(model, plan.flows, times % model.period, effects, -ROUNDING * np.maximum(peaks, 1.0))
    misplaced = np.flatnonzero(plan.misplaced & (peaks > 0))
    if misplaced.size:
        raise draining_fault(model, plan.flows[misplaced[0]], plan.causes[misplaced[0]])
    sources = plan.pulses.table.sources[plan.pulses.owners]
    for source in np.intersect1d(sources, plan.structure.infected).tolist():
        shares = effects[:, first:] * (sources == source)
        taken = shares.sum(axis=1)
        if taken.max() > 1 + ROUNDING:
            when = int(taken.argmax())
            what = f"{taken[when]:.6g} times those in '{model.compartments[source]}'"
            raise pulses.overdrawn(plan.pulses.owners[shares[when] > 0], times[when] % model.period, what)


def with_jumps(pencil: Pencil, pulses: Pulses, plan: Plan, state: DiseaseFree) -> Pencil:
    """`pencil` with the jumps of the pulses, and their times among its edges."""
    inputs = pulses.model.inputs
    times, acting = stacked(pulses.in_a_period, len(pulses))
    if not len(times):
        return pencil
    before = state.before(times)
    _check_resting(pulses, plan, times, acting, before)
    pencil = replace(pencil, edges=mesh.merge(pencil.edges, times))
    effects = plan.pulses.effects_at(inputs, times, acting, before)
    if not effects.any():
        return pencil
    _check_effects(pulses, plan, times, effects)
    rough = plan.pulses.effects_at(inputs, times, acting, state.before(times, rough=True))
    values, rough = (each.clip(0)[:, plan.picks] * plan.signs for each in (effects, rough))
    means = pencil.means + equivalent_rates(pencil.size, pencil.rows, pencil.cols, values, pencil.period)
    return replace(pencil, means=means, jumps=Jumps(times, values, rough))
