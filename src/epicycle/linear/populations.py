"""Which compartments make up one population, and which populations die out without infection."""

from __future__ import annotations

import numpy as np

from epicycle.arrays import Array
from epicycle.errors import listing
from epicycle.expressions import graph as ex
from epicycle.model.structure import Structure
from epicycle.numerics.graphs import reachable

ALL_BUT_GONE = 1e-3
"""When every compartment ends below this share of its start, the whole model has all but vanished."""


def host_populations(structure: Structure) -> list[list[int]]:
    """The sets of uninfected compartments that flows join, and that the infection draws on.

    A stock that nobody is infected from, such as a dose of insecticide, is no population.
    """
    infected = set(structure.infected)
    sources = {flow.source for flow in structure.flows}
    neighbours: dict[int, list[int]] = {index: [] for index in range(len(structure.compartments))}
    exposed = []
    for flow in structure.flows:
        if flow.source is None:
            continue
        if flow.source not in infected and not infected.isdisjoint(ex.leaves([flow.quantity], "state")):
            exposed.append(flow.source)
        # A compartment that nothing leaves may count the dead of several populations, so it joins none.
        if flow.target is not None and flow.target in sources:
            neighbours[flow.source].append(flow.target)
            neighbours[flow.target].append(flow.source)
    populations: list[list[int]] = []
    for index in exposed:
        if not any(index in each for each in populations):
            populations.append(sorted(set(reachable([index], neighbours)) - infected))
    return populations


def dying(structure: Structure, moving: Array, start: Array, peaks: Array) -> str:
    """Who dies out, as in "the population in S dies", or "" if nobody does.

    `start` and `peaks` give every compartment's first size and its largest on the orbit.
    """
    gone: list[int] = []
    # A compartment that starts empty is measured against the largest.
    sizes = np.where(start[moving] > 0, start[moving], start[moving].max())
    if (peaks[moving] < ALL_BUT_GONE * sizes).all():
        gone = moving.tolist()
    elif not peaks[moving].all():
        for members in host_populations(structure):
            if not peaks[members].any():
                gone += members
    names = [structure.compartments[index] for index in np.unique(gone).tolist() if start[index] > 0]
    return f"the population in {listing(names)} dies" if names else ""
