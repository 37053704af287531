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
from epicycle.expressions import vectors
from epicycle.expressions.derivative import gradients
from epicycle.expressions.program import Program
from epicycle.model.any_model import AnyModel
from epicycle.model.array_structure import ArrayStructure, FlowSet
from epicycle.model.frame import Frame
from epicycle.model.grouped import GroupedModel
from epicycle.model.reading.source import ModelError
from epicycle.model.structure import Structure
from epicycle.numerics.graphs import reachable

FEWEST = 2.0
"""A population that stays below this is no count of individuals."""
_USED_UP = 0.5
"""Nor is one in which a single case cuts the rate of infection to below this share."""
SAME_SCALE = 1e-12
"""Scales that differ by less than this share differ only by rounding."""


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


def flow_sets(structure: Frame) -> list[FlowSet]:
    """The flows of either form of a model as vectors. One that is written out has a set for each flow."""
    if isinstance(structure, ArrayStructure):
        return list(structure.flows)
    assert isinstance(structure, Structure)
    return [
        FlowSet(
            name=flow.name,
            members=np.array([index]),
            sources=None if flow.source is None else np.array([flow.source]),
            targets=None if flow.target is None else np.array([flow.target]),
            rate=flow.rate,
            new=np.array([flow.new]),
            place=flow.place,
            pulse=flow.pulse,
        )
        for index, flow in enumerate(structure.flows)
    ]


def _pairs(flows: FlowSet) -> list[tuple[int, int]]:
    """The sources and targets of flows that have both."""
    if flows.sources is None or flows.targets is None:
        return []
    return list(zip(flows.sources.tolist(), flows.targets.tolist(), strict=True))


def _moves(structure: Frame) -> list[tuple[int, int]]:
    return [pair for flows in flow_sets(structure) for pair in _pairs(flows)]


def populations(structure: Frame) -> list[list[int]]:
    return joined(range(len(structure.compartments)), _moves(structure))


def family_numbers(model: AnyModel) -> Array:
    """A number for each compartment, from 0, which the members of one name share."""
    numbers = np.arange(len(model.compartments))
    for family in model.families.indexed("compartments").values():
        numbers[family.members] = family.members[0]
    return np.unique(numbers[model.structure.owners("compartments")], return_inverse=True)[1]


def _entries(model: AnyModel) -> dict[int, float]:
    """The table [individuals], by compartment."""
    structure = model.structure
    if isinstance(structure, Structure):
        values = Program(list(structure.individuals.values()))(model.inputs)
        return dict(zip(structure.individuals, values.tolist(), strict=True))
    assert isinstance(structure, ArrayStructure)
    given: dict[int, float] = {}
    for members, formula, _ in structure.individuals:
        values = np.broadcast_to(structure.program([formula])(model.inputs), len(members))
        given.update(zip(members.tolist(), values.tolist(), strict=True))
    return given


def has_table(model: AnyModel) -> bool:
    """Whether it has [individuals]."""
    return bool(_entries(model))


def _given_scales(model: AnyModel) -> dict[int, float]:
    structure, given = model.structure, _entries(model)
    for index, count in given.items():
        if not 0 < count < math.inf:
            name = model.compartments[index]
            message = f"the number of individuals in '{name}' comes to {count:g}"
            raise ModelError(structure.source.fault(message, ("individuals", name), "It must be positive and finite."))
    return given


def scales_of(model: AnyModel) -> Array:
    """How many individuals a value of 1 stands for, in each compartment."""
    scales, given = np.ones(len(model.compartments)), _given_scales(model)
    if not given:
        return scales
    scales[list(given)] = list(given.values())
    left_out = [index for index in range(len(scales)) if index not in given]
    moves, beside = _moves(model.structure), defaultdict(list)
    for source, target in moves:
        beside[source].append(target)
        beside[target].append(source)
    for group in joined(left_out, [pair for pair in moves if not given.keys() & pair]):
        neighbours = sorted({end for member in group for end in beside[member] if end in given})
        if any(_unlike(given[index], given[neighbours[0]]) for index in neighbours):
            message = (
                f"[individuals] leaves out {names_of(model, group)}, which flows join to "
                f"compartments of unlike scales: {names_of(model, neighbours)}"
            )
            raise ModelError(model.structure.source.fault(message, ("individuals",), "Give each its own entry."))
        if neighbours:
            scales[group] = given[neighbours[0]]
    return scales


def names_of(model: AnyModel, indices: Iterable[int]) -> str:
    return listing(dict.fromkeys(model.compartments[index] for index in indices), 8)


def _unlike(first: float, second: float) -> bool:
    return not math.isclose(first, second, rel_tol=SAME_SCALE)


def warn_of_unlike_scales(model: AnyModel, scales: Array, among: Collection[int]) -> None:
    """Say how the flows between some compartments are read, where their scales differ: once for each line."""
    if (scales == 1).all():
        return
    inside, told = set(among), set()
    for flows in flow_sets(model.structure):
        for source, target in _pairs(flows):
            line = flows.place if model.groups else flows.name
            if line in told or not inside.issuperset((source, target)) or not _unlike(scales[source], scales[target]):
                continue
            told.add(line)
            ratio = scales[target] / scales[source]
            rest = "the rest are born one by one" if ratio > 1 else "the rest die"
            what = f"{'pulse' if flows.pulse else 'flow'} '{flows.name}'"
            warn(
                f"by [individuals], {what} adds {ratio:.4g} individuals to {model.compartments[target]} "
                f"for each that it takes from {model.compartments[source]}. As many as can be are moved, and {rest}"
            )


def sets_in_counts(structure: Frame, scales: Array) -> tuple[list[FlowSet], list[Array]]:
    """The flows rewritten for individuals. The arrays say which of the model's own flows each one is counted with.

    A flow between unlike scales is followed by its extra births or deaths, whose `members` are the flows that they go
    with. Those deaths count with none, and have the number of flows instead. Pulses are left out, unless there is
    nothing else.
    """
    assert isinstance(structure, Structure | ArrayStructure)
    sets = flow_sets(structure)
    values = {
        leaf: leaf / vectors.numbers(scales[places])
        for leaf in ex.walk(structure.rates, ex.ON_STATE)
        if (places := vectors.places_of(leaf, "state")) is not None
    }
    counted: list[FlowSet] = []
    columns, nowhere = [], sum(map(len, sets))
    for flows, rate in zip(sets, ex.substitute(structure.guarded_rates, values), strict=True):
        if flows.pulse and counted:
            continue
        ends = [scales[places] for places in (flows.sources, flows.targets) if places is not None]
        counted.append(replace(flows, rate=rate * vectors.numbers(np.minimum(ends[0], ends[-1]))))
        columns.append(flows.members)
        gain = np.where(np.isclose(ends[0], ends[-1], rtol=SAME_SCALE, atol=0), 0.0, ends[-1] - ends[0])
        for births, rows in ((True, np.flatnonzero(gain > 0)), (False, np.flatnonzero(gain < 0))):
            if not rows.size or flows.sources is None or flows.targets is None:
                continue
            extra = replace(
                flows,
                members=flows.members[rows],
                sources=None if births else flows.sources[rows],
                targets=flows.targets[rows] if births else None,
                rate=vectors.gather(rate, rows) * vectors.numbers(np.abs(gain[rows])),
                new=flows.new[rows],
            )
            counted.append(extra)
            columns.append(extra.members if births else np.full(len(rows), nowhere))
    return counted, columns


def _one_case_uses_up(model: AnyModel, members: list[int], times: Array, states: Array) -> bool:
    """Whether a value of 1 in one of `members` all but stops infection there, as a factor (1 - x) does."""
    if isinstance(model, GroupedModel) and not model.can_be_written_out:
        return False
    structure = model.written_out.structure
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


def _small_populations(model: AnyModel, states: Array, initial: Array) -> list[list[int]]:
    """Those too small to be counts. A hamlet is none of them if the same names are large in other places."""
    groups, families = populations(model.structure), family_numbers(model)
    sizes = np.zeros(families.max() + 1)
    for members in groups:
        size = max(states[:, members].sum(axis=1).mean(), initial[members].sum())
        sizes[families[members]] = np.maximum(sizes[families[members]], size)
    return [members for members in groups if sizes[families[members]].max() < FEWEST]


def seeming_shares(model: AnyModel, times: Array, states: Array) -> list[list[int]]:
    """The populations that [individuals] says nothing of, and that look like shares along the given `states`."""
    structure, initial, found = model.structure, model.initial_state(), []
    given, infected = _entries(model), set(structure.infected)
    amounts = [flow.pulse.amount for flow in structure.flows if flow.pulse]
    acting = {*vectors.places_used([*structure.rates, *amounts], "state").tolist(), *infected}
    sources = [flows.sources[flows.new] for flows in flow_sets(structure) if flows.sources is not None]
    at_risk = {source for each in sources for source in each.tolist()}
    for members in _small_populations(model, states, initial):
        # A running count acts on nothing, so its units do not matter.
        if given.keys() & members or not acting.intersection(members):
            continue
        # Without its susceptibles a population may be small in any units, so it takes another sign.
        healthy = [index for index in members if index not in infected]
        susceptible = [index for index in healthy if index in at_risk]
        whole = bool(states[:, members if healthy == members else susceptible].any())
        if whole or 0 < initial[members].sum() < 1 or _one_case_uses_up(model, members, times, states):
            found.append(members)
    return found


def shares_note(model: AnyModel, groups: list[list[int]], consequence: str) -> str:
    """A warning that some populations look like shares, with the table that would say so."""
    keys = [", ".join(dict.fromkeys(model.compartments[k].partition("[")[0] for k in group)) for group in groups]
    entries = " and ".join(f'"{key}" = 10000' for key in list(dict.fromkeys(keys))[:3])
    return (
        f"the values of {names_of(model, chain(*groups))} look like shares, and not counts of individuals. "
        f"{consequence}. Say how many a value of 1 stands for in a table [individuals], "
        f"as in {entries}, with your own numbers"
    )
