"""Give the first cases back to where they were infected, to start the search for the disease-free state.

A compartment of cases has as its *homes* the uninfected compartments from which flows lead to it.
Its first cases go to the nearest homes, in proportion to the infections that each would have. So
none go to a home that is empty or immune, and what comes from nowhere, such as shed virus, stays out.
"""

from __future__ import annotations

from collections import defaultdict, deque
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from epicycle.arrays import Array
from epicycle.expressions import graph as ex
from epicycle.expressions.program import Inputs, Program
from epicycle.model.structure import Flow, Structure

PHASES = (np.arange(24) + 0.37) / 24
"""Where in the period the force of infection is averaged. Only its ratio between homes matters."""

TRACE = 1e-9
"""The share of the population put in every compartment, so that an empty one has a force of infection too."""

_SAME_FORCE = 1e-6
"""Forces of infection within this relative distance are equal. The trace alone parts them by far less."""


@dataclass(frozen=True)
class Home:
    """`flows` infect its members, who are `steps` flows from the cases in question.

    `refilled` says that cases return to it. `unsure` says that the way from it passes a flow at
    which the hosts may end and something else begin.
    """

    index: int
    flows: tuple[Flow, ...]
    steps: int
    refilled: bool
    unsure: bool


class _Inflow(NamedTuple):
    source: int
    flow: Flow
    unsure: bool


@lru_cache(maxsize=32)
def _inflows(structure: Structure) -> dict[int, list[_Inflow]]:
    """For each infected compartment, the ways by which members come. All stages of a compartment count as one."""
    inflows: dict[int, list[_Inflow]] = {index: [] for index in structure.infected}
    owners = structure.owners("compartments").tolist()
    for flow in structure.flows:
        if flow.target not in inflows:
            continue
        if flow.source is not None:
            inflows[flow.target].append(_Inflow(owners[flow.source], flow, unsure=flow.unsure))
        elif not flow.new:
            # [new_infections] says that these cases are not new, though no equation was seen to lose them.
            causes = [index for index in ex.leaves([flow.rate], "state") if index in inflows]
            inflows[flow.target] += [_Inflow(cause, flow, unsure=True) for cause in causes]
    return inflows


@lru_cache(maxsize=4096)
def homes_of(structure: Structure, infected: int) -> list[Home]:
    """The homes of an infected compartment, the nearest first and then by name.

    The search goes back along the flows, breadth first, and ends at each uninfected compartment.
    """
    inflows = _inflows(structure)
    steps = {infected: 0}
    unsure = {infected: False}
    infections: dict[int, list[Flow]] = defaultdict(list)
    waiting = deque([infected])
    while waiting:
        target = waiting.popleft()
        # The first way to a compartment is the one that counts, so the sure ones go first.
        for inflow in sorted(inflows[target], key=lambda each: each.unsure):
            source = inflow.source
            is_infected = source in inflows
            if source not in steps:
                steps[source] = steps[target] + 1
                unsure[source] = unsure[target] or inflow.unsure
                if is_infected:
                    waiting.append(source)
            if not is_infected:
                infections[source].append(inflow.flow)
    refilled = {flow.target for flow in structure.flows if flow.source in inflows}
    homes = [
        Home(index=index, flows=tuple(flows), steps=steps[index], refilled=index in refilled, unsure=unsure[index])
        for index, flows in infections.items()
    ]
    return sorted(homes, key=lambda home: (home.steps, structure.compartments[home.index]))


def _forces(homes: list[Home], inputs: Inputs, initial: Array) -> Array:
    """The mean force of infection on each home, on a last axis, up to a common factor."""
    state = initial + TRACE * initial.max(axis=-1, keepdims=True)
    program = Program([ex.total(flow.rate for flow in home.flows) / ex.state(home.index) for home in homes])
    # The times get an axis of their own, before those of a batch of initial states.
    times = np.expand_dims(PHASES, tuple(range(1, initial.ndim))) * inputs.period
    return np.nan_to_num(program(inputs, times, state), posinf=0.0).clip(0).mean(axis=0)


def _shares(homes: list[Home], inputs: Inputs, initial: Array) -> Array:
    """How the first cases of one compartment are shared among its homes, on a last axis."""
    if len(homes) == 1:
        return np.ones(1)
    sizes = initial[..., [home.index for home in homes]]
    refilled = np.array([home.refilled for home in homes])
    return shares_of(_forces(homes, inputs, initial), sizes, refilled, np.array([home.steps for home in homes]))


def shares_of(forces: Array, sizes: Array, refilled: Array, steps: Array) -> Array:
    """The share of each home, from its force of infection and its size. The homes are in the order of `homes_of`."""
    # A refilled home that is harder to infect than the others holds the recovered. The first cases came before them.
    easiest = np.where(~refilled & (sizes > 0), forces, 0.0).max(axis=-1, keepdims=True)
    recovered = refilled & (forces <= easiest * (1 + _SAME_FORCE))
    weights = np.where(recovered, 0.0, forces * sizes)
    # If no occupied home can be infected, the cases are all that is left of the one that is easiest to infect.
    ranking = forces if forces.any() else sizes
    emptied = np.arange(len(steps)) == ranking.argmax(axis=-1, keepdims=True)
    weights = np.where(weights.any(axis=-1, keepdims=True), weights, emptied)
    # Of the homes that are left, only the nearest share the cases.
    steps = np.where(weights > 0, steps, np.inf)
    weights = np.where(steps == steps.min(axis=-1, keepdims=True), weights, 0.0)
    return weights / weights.sum(axis=-1, keepdims=True)


def healthy_start(structure: Structure, inputs: Inputs, initial: Array, *, every: bool = False) -> Array:
    """The initial state with the infected given back. It has the compartments on its last axis.

    Where equations cannot tell cases from what they release, as in p * a * I, a compartment that
    outnumbers its homes is taken for the latter and stays out, unless `every` is set.
    """
    state = initial.copy()
    for index in structure.infected:
        if initial[..., index].any() and (homes := homes_of(structure, index)):
            places = [home.index for home in homes]
            cases = initial[..., [index]]
            if not every and all(home.unsure for home in homes):
                cases = np.where(cases <= initial[..., places].sum(axis=-1, keepdims=True), cases, 0.0)
            state[..., places] += cases * _shares(homes, inputs, initial)
        state[..., index] = 0.0
    return state
