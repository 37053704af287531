"""Split each compartment that has a whole number of stages into them, so that every analysis sees plain flows.

With k stages, and a rate per head r for the flows that end the wait:

- The compartment keeps its place as the first stage, so arrivals and [initial] need no change. The others follow
  all of the file's compartments, under the same name. In every rate, that name stands for their sum.
- A flow that ends the wait keeps its place, and leaves the last stage at k r for each one there. Hidden flows lead
  from each stage to the next at the same rate.
- Any other flow or pulse out of the compartment keeps its place for the first stage, and has a hidden copy for each
  of the others.

`Hidden` leads back from all of these to what the file names.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from epicycle.arrays import Array
from epicycle.expressions import vectors
from epicycle.expressions.graph import Expr
from epicycle.expressions.per_head import ANY, per_head
from epicycle.model.array_structure import ArrayStructure, Assignment, FlowSet
from epicycle.model.clock import Clock
from epicycle.model.hidden import Hidden


@dataclass(frozen=True, eq=False)
class _Chains:
    """Some compartments of one clock. `stages` are their places, with the axes (compartment, stage).

    They are of one name, and all infected or all not, as the search for imports judges a vector as a whole.
    """

    clock: Clock
    stages: Array

    @property
    def count(self) -> int:
        return self.stages.shape[1]

    def among(self, compartments: Array | None) -> tuple[Array, Array]:
        """Which entries of `compartments` are these, and which of these each is."""
        given = np.zeros(0, dtype=np.intp) if compartments is None else compartments
        rows = np.flatnonzero(np.isin(given, self.stages[:, 0]))
        return rows, np.searchsorted(self.stages[:, 0], given[rows])

    @property
    def totals(self) -> Expr:
        owners = np.repeat(np.arange(len(self.stages)), self.count)
        return vectors.assemble(len(self.stages), [(owners, vectors.leaves("state", self.stages.ravel()))])


def _chains(arrays: ArrayStructure) -> Iterator[_Chains]:
    sizes = [len(family.members) for family in arrays.groups.compartments.values()]
    kinds = 2 * np.repeat(np.arange(len(sizes)), sizes) + arrays.is_infected
    taken = len(arrays.compartments)
    for clock in arrays.clocks:
        if clock.count is None:
            continue
        for kind in np.unique(kinds[clock.sources]):
            firsts = clock.sources[kinds[clock.sources] == kind]
            further = taken + np.arange(len(firsts) * (clock.count - 1)).reshape(len(firsts), -1)
            taken += further.size
            yield _Chains(clock, np.column_stack([firsts, further]))


def _with_totals(roots: Sequence[Expr], chains: Sequence[_Chains]) -> list[Expr]:
    for each in chains:
        roots = vectors.with_states(roots, each.stages[:, 0], each.totals)
    return list(roots)


def _per_head(flows: FlowSet, staged: Array) -> Expr:
    """Only its entries for the flows out of the `staged` compartments mean anything."""
    if flows.sources is None or not np.isin(flows.sources, staged).any():
        return flows.quantity
    return per_head(flows.quantity, np.where(np.isin(flows.sources, staged), flows.sources, ANY))


def _out_of(flows: FlowSet, rows: Array, stages: Array, each: Expr) -> FlowSet:
    """Flows like those at `rows`, which take so much of `each` one in `stages`. They keep their `members` for now."""
    pulse = flows.pulse and flows.pulse.mapped(lambda vector: vectors.gather(vector, rows))
    targets = None if flows.targets is None else flows.targets[rows]
    alike = replace(
        flows, members=flows.members[rows], sources=stages, targets=targets, new=flows.new[rows], pulse=pulse
    )
    return alike.with_quantity(each * vectors.leaves("state", stages))


def _in_place(flows: FlowSet, whole: Expr, each: Expr, chains: Sequence[_Chains]) -> FlowSet:
    """One of the file's sets. It would move `whole` without stages, which is so much of `each` one in its source."""
    if flows.sources is None:
        return flows.with_quantity(whole)
    sources, is_plain, parts = flows.sources.copy(), np.ones(len(flows), dtype=bool), []
    for chain in chains:
        rows, which = chain.among(flows.sources)
        if len(rows):
            ends_it = np.isin(flows.members[rows], chain.clock.flows)
            sources[rows], is_plain[rows] = chain.stages[which, np.where(ends_it, -1, 0)], False
            faster = vectors.numbers(np.where(ends_it, chain.count, 1))
            parts.append((rows, faster * vectors.gather(each, rows) * vectors.leaves("state", sources[rows])))
    if is_plain.any():
        parts.append((np.flatnonzero(is_plain), vectors.gather(whole, np.flatnonzero(is_plain))))
    return replace(flows, sources=sources).with_quantity(vectors.assemble(len(flows), parts))


def _copies(sets: Sequence[FlowSet], per_heads: Sequence[Expr], chain: _Chains) -> Iterator[FlowSet]:
    """The flows and pulses that do not end the wait, for each stage after the first."""
    for flows, each in zip(sets, per_heads, strict=True):
        rows, which = chain.among(flows.sources)
        is_other = ~np.isin(flows.members[rows], chain.clock.flows)
        if is_other.any():
            repeated = np.repeat(rows[is_other], chain.count - 1)
            yield _out_of(flows, repeated, chain.stages[which[is_other], 1:].ravel(), vectors.gather(each, repeated))


def _progress(sets: Sequence[FlowSet], per_heads: Sequence[Expr], chain: _Chains) -> FlowSet:
    """The flows from each stage to the next. Messages name them after a flow that ends the wait."""
    speeds, named_after = [], np.zeros(len(chain.stages), dtype=np.intp)
    for flows, each in zip(sets, per_heads, strict=True):
        rows, which = chain.among(flows.sources)
        ends_it = np.isin(flows.members[rows], chain.clock.flows)
        if ends_it.any():
            speeds.append((which[ends_it], vectors.gather(each, rows[ends_it])))
            named_after[which[ends_it]], place = flows.members[rows[ends_it]], flows.place
    steps = np.repeat(np.arange(len(chain.stages)), chain.count - 1)
    speed = vectors.gather(chain.count * vectors.assemble(len(chain.stages), speeds), steps)
    sources = chain.stages[:, :-1].ravel()
    return FlowSet(
        name=place[1],
        members=named_after[steps],
        sources=sources,
        targets=chain.stages[:, 1:].ravel(),
        rate=speed * vectors.leaves("state", sources),
        new=np.zeros(len(steps), dtype=bool),
        place=place,
    )


def _flows(arrays: ArrayStructure, chains: Sequence[_Chains]) -> tuple[tuple[FlowSet, ...], Hidden]:
    sets, staged = arrays.flows, np.concatenate([each.stages[:, 0] for each in chains])
    wholes = _with_totals([flows.quantity for flows in sets], chains)
    per_heads = _with_totals([_per_head(flows, staged) for flows in sets], chains)
    own = [_in_place(*each, chains) for each in zip(sets, wholes, per_heads, strict=True)]
    counted = own + [copy for chain in chains for copy in _copies(sets, per_heads, chain)]
    every = counted + [_progress(sets, per_heads, chain) for chain in chains]
    owners = np.concatenate([flows.members for flows in every])
    places = np.arange(len(owners))
    numbered = zip(every, np.split(places, np.cumsum([len(flows) for flows in every])), strict=False)
    hidden = Hidden(arrays.flow_count, owners, counted=places < sum(map(len, counted)))
    return tuple(replace(flows, members=members) for flows, members in numbered), hidden


def _for_all_stages(table: Sequence[Assignment], hidden: Hidden, *, shared: bool) -> tuple[Assignment, ...]:
    """A table by compartment. Each stage has its compartment's value or, if that is `shared`, an even part of it."""
    counts, found = np.bincount(hidden.owners), []
    for members, value, place in table:
        stages = np.array(hidden.with_parts(members.tolist()))
        order = np.argsort(members)
        rows = order[np.searchsorted(members[order], hidden.owners[stages])]
        parts = vectors.numbers(counts[members[rows]]) if shared else 1
        found.append(Assignment(stages, vectors.gather(value, rows) / parts, place))
    return tuple(found)


@lru_cache(maxsize=32)
def split(arrays: ArrayStructure) -> ArrayStructure:
    """The structure with its hidden stages. One that has no whole numbers, or is split already, stays as it is."""
    chains = [] if arrays.hidden or not arrays.clocks else list(_chains(arrays))
    if not chains:
        return arrays
    shown = len(arrays.compartments)
    owners = np.concatenate([np.arange(shown), *(np.repeat(each.stages[:, 0], each.count - 1) for each in chains)])
    compartments = Hidden(shown, owners, counted=np.ones(len(owners), dtype=bool))
    flows, hidden_flows = _flows(arrays, chains)
    # With the same sums as the rates have, a definition is still known there by its name.
    bodies = iter(_with_totals([part.value for _, parts in arrays.definitions for part in parts], chains))
    return replace(
        arrays,
        compartments=tuple(arrays.compartments[owner] for owner in owners.tolist()),
        infected=tuple(compartments.with_parts(list(arrays.infected))),
        flows=flows,
        disease_free=_for_all_stages(arrays.disease_free, compartments, shared=True),
        individuals=_for_all_stages(arrays.individuals, compartments, shared=False),
        definitions=tuple(
            (family, tuple(part._replace(value=next(bodies)) for part in parts)) for family, parts in arrays.definitions
        ),
        hidden={"compartments": compartments, "flows": hidden_flows},
    )
