"""Set aside the imports of a model that is kept as vectors, term by term, as `linear.imports` does."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from epicycle.arrays import Array
from epicycle.expressions import graph as ex
from epicycle.expressions import vectors
from epicycle.expressions.graph import Expr
from epicycle.expressions.vanishing import vanishing
from epicycle.linear.imports import contagious_part
from epicycle.model.array_structure import ArrayStructure, FlowSet


@dataclass(frozen=True, eq=False)
class ArrayImports:
    """`without` has the rate of every `FlowSet` less its imports, which come by `flows` at `rates`.

    For a pulse that repeats, its amount stands for the rate.
    Each of `carriers` is one of those flows, and a compartment that seems to transmit by it without being infected.
    """

    without: list[Expr]
    flows: list[FlowSet]
    rates: list[Expr]
    carriers: list[tuple[FlowSet, int]]


def _totals(rates: Sequence[Expr], infected: Array, susceptible: Array) -> set[Expr]:
    """Sums of compartments such as S + I + R, in which the infected count only as heads."""
    members: dict[Expr, tuple[bool, bool]] = {}
    for each in ex.walk(rates, ex.ON_STATE):
        if (places := vectors.places_of(each, "state")) is not None:
            members[each] = bool(infected[places].any()), bool(susceptible[places].any())
        elif each.op in ("add", "gather", "assemble") and all(arg in members for arg in each.args):
            members[each] = any(members[arg][0] for arg in each.args), any(members[arg][1] for arg in each.args)
    return {each for each, (has_cases, has_hosts) in members.items() if has_cases and has_hosts}


def _rates_and_amounts(structure: ArrayStructure) -> list[Expr]:
    return [flows.recurring for flows in structure.flows]


def _filled_by_cases(structure: ArrayStructure) -> Array:
    """The uninfected compartments that the infected fill, directly or not."""
    reached = structure.is_infected.copy()
    reads = [vectors.places_used([rate], "state") for rate in _rates_and_amounts(structure)]
    for _ in structure.flows:
        for flows, places in zip(structure.flows, reads, strict=True):
            if flows.targets is not None and reached[places].any():
                reached[flows.targets] = True
    return reached & ~structure.is_infected


def _infected_from(structure: ArrayStructure, sets: Sequence[FlowSet]) -> Array:
    """The compartments in which the new infections of `sets` start."""
    found = np.zeros(len(structure.compartments), dtype=bool)
    for flows in sets:
        if flows.sources is not None:
            found[flows.sources[flows.new]] = True
    return found


def _suspects(structure: ArrayStructure, contagious: Sequence[FlowSet], importing: Sequence[FlowSet]) -> Array:
    """The uninfected compartments that the infected fill, and that are not just their hosts."""
    susceptible = _infected_from(structure, contagious)
    sources, targets = structure.ends.T
    recovered = susceptible & np.isin(structure.owners("compartments"), targets[np.isin(sources, structure.infected)])
    # The recovered who can be infected again relapse, unless the import reaches the others too.
    only_they_import = all(flows.sources is not None and recovered[flows.sources].all() for flows in importing)
    if only_they_import and (susceptible & ~recovered).any():
        susceptible &= ~recovered
    return _filled_by_cases(structure) & ~susceptible


def imports_of(structure: ArrayStructure) -> ArrayImports:
    infected = np.sort(structure.infected)
    # After this, no leaf holds both infected and uninfected members.
    rates = vectors.with_states(_rates_and_amounts(structure), infected, vectors.leaves("state", infected))
    leaves = [(each, vectors.places_of(each, "state")) for each in ex.walk(rates, ex.ON_STATE)]
    cases = [each for each, places in leaves if places is not None and structure.is_infected[places].all()]
    stops = vanishing(rates, cases)
    importing = [k for k, flows in enumerate(structure.flows) if flows.new.any() and rates[k] not in stops]
    if not importing:
        return ArrayImports(_rates_and_amounts(structure), [], [], [])
    totals = _totals([rates[k] for k in importing], structure.is_infected, _infected_from(structure, structure.flows))
    without, imported = list(rates), []
    for k in importing:
        new = vectors.numbers(structure.flows[k].new)
        without[k] = ex.apply("where", new, contagious_part(rates[k], cases, totals), rates[k])
        imported.append(new * vectors.with_states([rates[k]], infected, ex.ZERO)[0])
    sets = [structure.flows[k] for k in importing]
    contagious = [flows for flows, rate in zip(structure.flows, without, strict=True) if rate is not ex.ZERO]
    suspects, carriers = _suspects(structure, contagious, sets), []
    for k, flows in zip(importing, sets, strict=True):
        # A suspect that is only counted in a total, as R is in N, does not transmit.
        per_head = vectors.with_states(ex.substitute([rates[k]], dict.fromkeys(totals, ex.ONE)), infected, ex.ZERO)
        read = vectors.places_used(per_head, "state")
        carriers += [(flows, int(compartment)) for compartment in read[suspects[read]][:1]]
    return ArrayImports(without, sets, imported, carriers)
