"""Give the first cases back to where they were infected, to start the search for the disease-free state.

A compartment of cases has as its *homes* the uninfected compartments from which flows lead to it.
Its first cases go to the nearest homes, in proportion to the infections that each would have. So
none go to a home that is empty or immune, and what comes from nowhere, such as shed virus, stays out.
"""

from __future__ import annotations

from collections import defaultdict, deque
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from epicycle.arrays import Array
from epicycle.expressions import graph as ex
from epicycle.expressions.program import Inputs, Program
from epicycle.model.structure import Flow, Structure

_PHASES = (np.arange(24) + 0.37) / 24
"""Where in the period the force of infection is averaged. Only its ratio between homes matters."""

_TRACE = 1e-9
"""The share of the population put in every compartment, so that an empty one has a force of infection too."""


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


@lru_cache(maxsize=32)
def _inflows(structure: Structure) -> dict[int, list[tuple[int, Flow, bool]]]:
    """For each infected compartment: where members come from, by which flow, and whether that is unsure."""
    inflows: dict[int, list[tuple[int, Flow, bool]]] = {index: [] for index in structure.infected}
    for flow in structure.flows:
        if flow.target in inflows and flow.source is not None:
            inflows[flow.target].append((flow.source, flow, flow.unsure))
        elif flow.target in inflows and not flow.new:
            # [new_infections] says that these cases are not new, though no equation was seen to lose them.
            inflows[flow.target] += [(i, flow, True) for i in ex.leaves([flow.rate], "state") if i in inflows]
    return inflows


@lru_cache(maxsize=4096)
def homes_of(structure: Structure, infected: int) -> list[Home]:
    """The homes of an infected compartment, the nearest first and then by name."""
    inflows = _inflows(structure)
    reached, waiting = {infected: (0, False)}, deque([infected])
    infections: dict[int, list[Flow]] = defaultdict(list)
    while waiting:
        target = waiting.popleft()
        steps, unsure = reached[target]
        for source, flow, doubt in sorted(inflows[target], key=lambda each: each[2]):
            if source not in reached and source in inflows:
                waiting.append(source)
            reached.setdefault(source, (steps + 1, unsure or doubt))
            if source not in inflows:
                infections[source].append(flow)
    refilled = {flow.target for flow in structure.flows if flow.source in inflows}
    homes = [Home(i, tuple(flows), reached[i][0], i in refilled, reached[i][1]) for i, flows in infections.items()]
    return sorted(homes, key=lambda home: (home.steps, structure.compartments[home.index]))


def _forces(homes: list[Home], inputs: Inputs, initial: Array) -> Array:
    """The mean force of infection on each home, on a last axis, up to a common factor."""
    state = initial + _TRACE * initial.max(axis=-1, keepdims=True)
    program = Program([ex.total(flow.rate for flow in home.flows) / ex.state(home.index) for home in homes])
    times = _PHASES.reshape(-1, *[1] * (initial.ndim - 1)) * inputs.period
    return np.nan_to_num(program(inputs, times, state), posinf=0.0).clip(0).mean(axis=0)


def _shares(homes: list[Home], inputs: Inputs, initial: Array) -> Array:
    """How the first cases of one compartment are shared among its homes, on a last axis."""
    if len(homes) == 1:
        return np.ones(1)
    forces, sizes = _forces(homes, inputs, initial), initial[..., [home.index for home in homes]]
    refilled = np.array([home.refilled for home in homes])
    # A refilled home that is harder to infect than the others holds the recovered. The first cases came before them.
    easiest = np.where(~refilled & (sizes > 0), forces, 0.0).max(axis=-1, keepdims=True)
    weights = np.where(refilled & (forces <= easiest * (1 + 1e-6)), 0.0, forces * sizes)
    # If no occupied home can be infected, the cases are all that is left of the one that is easiest to infect.
    emptied = np.arange(len(homes)) == (forces if forces.any() else sizes).argmax(axis=-1)[..., None]
    weights = np.where(weights.any(axis=-1, keepdims=True), weights, emptied)
    steps = np.where(weights > 0, [home.steps for home in homes], np.inf)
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
            places, cases = [home.index for home in homes], initial[..., [index]]
            if not every and all(home.unsure for home in homes):
                cases = np.where(cases <= initial[..., places].sum(axis=-1, keepdims=True), cases, 0.0)
            state[..., places] += cases * _shares(homes, inputs, initial)
        state[..., index] = 0.0
    return state
