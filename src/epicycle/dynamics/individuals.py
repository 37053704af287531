"""From a model's values to individuals, for the analyses that count them.

[individuals] gives a compartment's *scale*: how many individuals a value of 1 stands for. A
*population* is a set of compartments that flows join. A compartment that the table leaves out has
the scale of those that it is joined to. If there are none, its values are taken for counts, and
`seeming_shares` looks for signs that they are not.

A flow between unlike scales takes out one number of individuals and puts in another. As many as
possible move, and the rest are births or deaths of their own. So the mean is that of the equations.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Collection, Iterable
from dataclasses import replace
from itertools import chain

import numpy as np

from epicycle.arrays import Array
from epicycle.errors import listing, warn
from epicycle.expressions import graph as ex
from epicycle.expressions.derivative import gradients
from epicycle.expressions.program import Program
from epicycle.model.inner import InnerModel
from epicycle.model.reading.source import ModelError
from epicycle.model.structure import Flow, Structure
from epicycle.numerics.graphs import reachable

_FEWEST = 2.0
"""A population that stays below this is no count of individuals."""
_USED_UP = 0.5
"""Nor is one in which a single case cuts the rate of infection to below this share."""
_SAME_SCALE = 1e-12


def joined(members: Iterable[int], pairs: Iterable[tuple[int, int]]) -> list[list[int]]:
    """The sets of compartments that `pairs` join, in either direction, to each of `members`."""
    links = defaultdict(list)
    for first, second in pairs:
        links[first].append(second)
        links[second].append(first)
    groups: list[list[int]] = []
    seen: set[int] = set()
    for member in members:
        if member not in seen:
            groups.append(sorted(reachable([member], links)))
            seen.update(groups[-1])
    return groups


def _moves(structure: Structure) -> list[tuple[int, int]]:
    return [(f.source, f.target) for f in structure.flows if f.source is not None and f.target is not None]


def populations(structure: Structure) -> list[list[int]]:
    return joined(range(len(structure.compartments)), _moves(structure))


def _given_scales(model: InnerModel) -> dict[int, float]:
    structure = model.structure
    values = Program(list(structure.individuals.values()))(model.inputs)
    given = dict(zip(structure.individuals, values.tolist(), strict=True))
    for index, count in given.items():
        if not 0 < count < math.inf:
            name = model.compartments[index]
            message = f"the number of individuals in '{name}' comes to {count:g}"
            raise ModelError(structure.source.fault(message, ("individuals", name), "It must be positive and finite."))
    return given


def scales_of(model: InnerModel) -> Array:
    """How many individuals a value of 1 stands for, in each compartment."""
    scales, moves = np.ones(len(model.compartments)), _moves(model.structure)
    given = _given_scales(model)
    if not given:
        return scales
    scales[list(given)] = list(given.values())
    left_out = [index for index in range(len(scales)) if index not in given]
    for group in joined(left_out, [pair for pair in moves if not given.keys() & pair]):
        neighbours = sorted({end for pair in moves if set(pair) & set(group) for end in pair if end in given})
        if any(_unlike(given[index], given[neighbours[0]]) for index in neighbours):
            message = (
                f"[individuals] leaves out {names_of(model, group)}, which flows join to "
                f"compartments of unlike scales: {names_of(model, neighbours)}"
            )
            raise ModelError(model.structure.source.fault(message, ("individuals",), "Give each its own entry."))
        if neighbours:
            scales[group] = given[neighbours[0]]
    return scales


def names_of(model: InnerModel, indices: Iterable[int]) -> str:
    return listing((model.compartments[index] for index in indices), 8)


def _unlike(first: float, second: float) -> bool:
    return not math.isclose(first, second, rel_tol=_SAME_SCALE)


def warn_of_unlike_scales(model: InnerModel, scales: Array, among: Collection[int]) -> None:
    """Say how the flows between some compartments are read, where their scales differ."""
    for flow in model.structure.flows:
        source, target = flow.source, flow.target
        if source is None or target is None or source not in among or target not in among:
            continue
        if _unlike(scales[source], scales[target]):
            ratio = scales[target] / scales[source]
            rest = "the rest are born one by one" if ratio > 1 else "the rest die"
            warn(
                f"by [individuals], flow '{flow.name}' adds {ratio:.4g} individuals to {model.compartments[target]} "
                f"for each that it takes from {model.compartments[source]}. As many as can be are moved, and {rest}"
            )


def in_counts(model: InnerModel, scales: Array) -> tuple[InnerModel, list[int | None]]:
    """The model with its flows rewritten for individuals. Its [initial] is still that of `model`.

    The model's own flows come first, then the births and deaths that go with flows between unlike
    scales. The list has, for each of those, the flow to whose arrivals it adds, or None for a death.
    """
    structure = model.structure
    if (scales == 1).all():
        return model, []
    values = {ex.state(index): ex.state(index) / scale for index, scale in enumerate(scales.tolist())}
    flows: list[Flow] = []
    extras: list[Flow] = []
    owners: list[int | None] = []
    for index, (flow, rate) in enumerate(zip(structure.flows, ex.substitute(structure.rates, values), strict=True)):
        ends = [float(scales[end]) for end in (flow.source, flow.target) if end is not None]
        flows.append(replace(flow, rate=rate * min(ends)))
        if _unlike(ends[0], ends[-1]):
            rest = rate * abs(ends[-1] - ends[0])
            births = ends[-1] > ends[0]
            extras.append(replace(flow, rate=rest, source=None) if births else replace(flow, rate=rest, target=None))
            owners.append(index if births else None)
    return replace(model, structure=replace(structure, flows=(*flows, *extras), individuals={})), owners


def _one_case_uses_up(model: InnerModel, members: list[int], times: Array, states: Array) -> bool:
    """Whether a value of 1 in one of `members` all but stops infection there, as a factor (1 - x) does."""
    structure = model.structure
    infected, slopes = [ex.state(index) for index in structure.infected], structure.slopes(structure.rates)
    healthy = np.array(states)
    healthy[:, list(structure.infected)] = 0.0
    targets = [each for each in members if any(flow.new and flow.target == each for flow in structure.flows)]
    for target, gradient in zip(targets, gradients([slopes[each] for each in targets], infected), strict=True):
        effects, seeded = Program(list(gradient.values())), healthy.copy()
        seeded[:, target] = 1.0
        before, after = (effects(model.inputs, times, state).mean(axis=0) for state in (healthy, seeded))
        if ((before > 0) & (after < _USED_UP * before)).any():
            return True
    return False


def seeming_shares(model: InnerModel, times: Array, states: Array) -> list[list[int]]:
    """The populations that [individuals] says nothing of, and that look like shares along the given `states`."""
    structure, initial, found = model.structure, model.initial_state(), []
    acting = {*ex.leaves(structure.rates, "state"), *structure.infected}
    for members in populations(structure):
        healthy = [index for index in members if index not in structure.infected]
        # A running count acts on nothing, so its units do not matter.
        if structure.individuals.keys() & members or not acting.intersection(members):
            continue
        size = max(states[:, members].sum(axis=1).mean(), initial[members].sum())
        if size >= _FEWEST:
            continue
        # Without its susceptibles a population may be small in any units, so it takes another sign.
        susceptible = [flow.source for flow in structure.flows if flow.new and flow.source in healthy]
        whole = bool(states[:, members if healthy == members else susceptible].any())
        if whole or 0 < initial[members].sum() < 1 or _one_case_uses_up(model, members, times, states):
            found.append(members)
    return found


def shares_note(model: InnerModel, groups: list[list[int]], consequence: str) -> str:
    """A warning that some populations look like shares, with the table that would say so."""
    keys = [", ".join(model.compartments[index] for index in group) for group in groups[:3]]
    entries = " and ".join(f'"{key}" = 10000' for key in keys)
    return (
        f"the values of {names_of(model, chain(*groups))} look like shares, and not counts of individuals. "
        f"{consequence}. Say how many a value of 1 stands for in a table [individuals], "
        f"as in {entries}, with your own numbers"
    )
