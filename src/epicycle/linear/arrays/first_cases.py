"""Give the first cases of a large model back to where they were infected, by the rule of `linear.first_cases`."""

from __future__ import annotations

from collections import defaultdict, deque
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from epicycle.arrays import Array
from epicycle.expressions.program import Inputs
from epicycle.expressions.vector_program import VectorProgram
from epicycle.linear.first_cases import PHASES, TRACE, shares_of
from epicycle.model.array_structure import ArrayStructure
from epicycle.model.grouped import GroupedModel


class _Homes(NamedTuple):
    """The homes of one compartment, the nearest first and then by name. `flows` infect the members of each."""

    places: Array
    steps: Array
    flows: list[list[int]]


class _Routes:
    """The flows that lead to each infected compartment, and the homes that they come from."""

    def __init__(self, structure: ArrayStructure) -> None:
        self._structure = structure
        nowhere = len(structure.compartments)
        infected = np.append(structure.is_infected, False)
        sources, targets = structure.ends.T
        self.refilled = np.isin(np.arange(nowhere), targets[infected[sources]])
        flows = np.flatnonzero(infected[targets] & (sources != nowhere))
        self._inflows: dict[int, list[tuple[int, int]]] = {index: [] for index in structure.infected}
        # All stages of a compartment count as one.
        starts = structure.owners("compartments")[sources[flows]]
        for flow, source, target in zip(flows.tolist(), starts.tolist(), targets[flows].tolist(), strict=True):
            self._inflows[target].append((source, flow))

    def homes(self, infected: int) -> _Homes:
        """By a search back along the flows, breadth first."""
        steps = {infected: 0}
        infections = defaultdict(list)
        waiting = deque([infected])
        while waiting:
            target = waiting.popleft()
            for source, flow in self._inflows[target]:
                if source not in steps:
                    steps[source] = steps[target] + 1
                    if source in self._inflows:
                        waiting.append(source)
                if source not in self._inflows:
                    infections[source].append(flow)
        places = sorted(infections, key=lambda home: (steps[home], self._structure.compartments[home]))
        return _Homes(
            places=np.array(places, dtype=int),
            steps=np.array([steps[home] for home in places]),
            flows=[infections[home] for home in places],
        )


_routes = lru_cache(maxsize=8)(_Routes)


def _mean_rates(structure: ArrayStructure, inputs: Inputs, state: Array) -> Array:
    """The rate of each flow into the infected, over the period. The others are left at 0."""
    infections = [
        each for each in structure.flows if each.targets is not None and structure.is_infected[each.targets].any()
    ]
    program = VectorProgram([each.rate for each in infections])
    rates = np.zeros(structure.flow_count)
    for phase in PHASES:
        for each, rate in zip(infections, program.run(inputs, phase * inputs.period, state), strict=True):
            rates[each.members] += np.nan_to_num(rate, posinf=0.0).clip(0) / len(PHASES)
    return rates


def returns(structure: ArrayStructure, inputs: Inputs, initial: Array) -> Iterator[tuple[int, Array, Array]]:
    """Each compartment that has first cases and homes, with the places of those homes and the share of each."""
    traced = initial + TRACE * initial.max()
    rates = None
    for index in np.flatnonzero(structure.is_infected & (initial != 0)).tolist():
        routes = _routes(structure)
        homes = routes.homes(index)
        if len(homes.places) == 1:
            yield index, homes.places, np.ones(1)
        elif len(homes.places):
            rates = _mean_rates(structure, inputs, traced) if rates is None else rates
            forces = np.array([rates[flows].sum() for flows in homes.flows]) / traced[homes.places]
            sizes, refilled = initial[homes.places], routes.refilled[homes.places]
            yield index, homes.places, shares_of(forces, sizes, refilled, homes.steps)


def given_back(structure: ArrayStructure, inputs: Inputs, initial: Array) -> Array:
    """The state `initial` with the infected given back."""
    state = np.where(structure.is_infected, 0.0, initial)
    for index, homes, shares in returns(structure, inputs, initial):
        state[homes] += initial[index] * shares
    return state


def healthy_start(model: GroupedModel) -> Array:
    """The table [initial] with the infected given back."""
    return given_back(model.structure, model.inputs, model.initial_state())
