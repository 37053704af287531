"""Imports: the part of a flow into the infected that goes on with nobody infected.

With them there is no disease-free state, so the threshold analyses set them aside. They are taken
out term by term, which leaves beta S I / N of beta S (I + iota) / N. Subtracting the rate at I = 0
would not do: iota S / N has a slope in I, through N.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass, replace

from epicycle.expressions import graph as ex
from epicycle.expressions.derivative import gradients
from epicycle.expressions.graph import Expr
from epicycle.expressions.vanishing import vanishing
from epicycle.model.structure import Flow, Structure
from epicycle.numerics.graphs import reachable


@dataclass(frozen=True, eq=False)
class Imports:
    """`without` is the model less its imports, which come by `flows` at `rates`.

    What looks like an import may be a compartment that transmits and is not listed as infected.
    Each of `carriers` is a flow and such a compartment, if its entry in `slopes` is positive.
    """

    without: Structure
    flows: list[Flow]
    rates: list[Expr]
    carriers: list[tuple[Flow, int]]
    slopes: list[Expr]


def _totals(rates: list[Expr], infected: Collection[int], susceptible: Collection[int]) -> set[Expr]:
    """Sums of compartments such as S + I + R, in which the infected count only as heads."""
    sums: set[Expr] = set()
    with_cases: set[Expr] = set()
    with_hosts: set[Expr] = set()
    for each in ex.walk(rates, ex.ON_STATE):
        if each.op == "state":
            has_cases = each.value in infected
            has_hosts = each.value in susceptible
        elif each.op == "add" and sums.issuperset(each.args):
            has_cases = not with_cases.isdisjoint(each.args)
            has_hosts = not with_hosts.isdisjoint(each.args)
        else:
            continue
        sums.add(each)
        if has_cases:
            with_cases.add(each)
        if has_hosts:
            with_hosts.add(each)
    return with_cases & with_hosts


def contagious_part(rate: Expr, cases: list[Expr], totals: Collection[Expr]) -> Expr:
    """`rate` without the terms that go on when `cases` are empty."""
    stops = vanishing([rate], cases)
    cleaned: dict[Expr, Expr] = {}
    for each in ex.walk([rate], ex.ON_STATE, stop={*stops, *totals}):
        args = [cleaned.get(arg, arg) for arg in each.args]
        if each.op == "div":
            # A denominator, such as the 1 + a I of saturation, holds no import.
            args[1] = each.args[1]
        cleaned[each] = ex.rebuild(each, args)
        if each.op in ("add", "sub"):
            stopping = vanishing([cleaned[each]], cases)
            # What is subtracted cannot stand alone as a rate.
            terms = args if each.op == "add" else args[:1]
            kept = [term for term in terms if term in stopping]
            if kept and cleaned[each] not in stopping:
                cleaned[each] = kept[0]
        elif each.op == "assemble":
            # Members with entries of their own: some may be infected by cases, and others by an import alone.
            stopping = vanishing(args, cases)
            if not stopping.isdisjoint(args):
                cleaned[each] = ex.rebuild(each, [arg if arg in stopping else ex.ZERO for arg in args])
    part = cleaned.get(rate, rate)
    return part if part in vanishing([part], cases) else ex.ZERO


def _suspects(structure: Structure, stops: Collection[Expr], susceptible: Collection[int]) -> set[int]:
    """The uninfected compartments that the infected fill, directly or not, and that are not just their hosts."""
    filled_by: dict[int | None, list[int | None]] = defaultdict(list)
    entered_on_infection = set()
    for flow in structure.flows:
        if flow.target not in structure.infected:
            for cause in ex.leaves([flow.rate], "state"):
                filled_by[cause].append(flow.target)
            if flow.rate in stops and flow.source is not None and flow.source not in structure.infected:
                entered_on_infection.add(flow.target)
    filled = {index for index in reachable(structure.infected, filled_by) if index is not None}
    filled -= set(structure.infected)
    return filled - (set(susceptible) - entered_on_infection)


def _carriers(
    flows: list[Flow], suspects: Collection[int], totals: Collection[Expr], nobody: dict[Expr, Expr]
) -> tuple[list[tuple[Flow, int]], list[Expr]]:
    """Each pair of an import and a suspect that it depends on, and the import's slope in that suspect."""
    # A suspect that is only counted in a total, as R is in N, does not transmit.
    without_totals = ex.substitute([flow.rate for flow in flows], dict.fromkeys(totals, ex.ONE))
    found = gradients(ex.substitute(without_totals, nobody), [ex.state(index) for index in suspects])
    carriers = [(flow, leaf.value) for flow, gradient in zip(flows, found, strict=True) for leaf in gradient]
    slopes = [slope for gradient in found for slope in gradient.values()]
    return carriers, slopes


def imports_of(structure: Structure) -> Imports:
    """The model split into its imports and the rest. Only equations can have any.

    The amount of a pulse is split as a rate is. One that acts only once is left out of both parts.
    """
    if not structure.has_pulses:
        return _imports_by_rates(structure)
    as_rates = tuple(replace(flow, rate=flow.recurring) for flow in structure.flows)
    found = _imports_by_rates(replace(structure, flows=as_rates))
    kept = tuple(flow.with_quantity(own.rate) for flow, own in zip(structure.flows, found.without.flows, strict=True))
    return replace(found, without=replace(structure, flows=kept))


def _imports_by_rates(structure: Structure) -> Imports:
    infected = set(structure.infected)
    cases = [ex.state(index) for index in structure.infected]
    inward = [flow for flow in structure.flows if flow.target in infected and flow.source not in infected]
    stops = vanishing(structure.rates, cases) if structure.kind == "ode" else set(structure.rates)
    importing = [flow for flow in inward if flow.rate not in stops]
    if not importing:
        return Imports(without=structure, flows=[], rates=[], carriers=[], slopes=[])

    importing_rates = [flow.rate for flow in importing]
    sources = {flow.source for flow in inward if flow.source is not None}
    totals = _totals(importing_rates, infected, sources)
    kept_rates = {flow: flow.rate for flow in structure.flows}
    for flow in importing:
        kept_rates[flow] = contagious_part(flow.rate, cases, totals)
    without = replace(structure, flows=tuple(replace(flow, rate=kept_rates[flow]) for flow in structure.flows))

    susceptible = {flow.source for flow in inward if flow.source is not None and kept_rates[flow] is not ex.ZERO}
    suspects = _suspects(structure, stops, susceptible)
    # The recovered who can be infected again relapse, unless the import reaches the others too.
    entered = [flow.target for flow in structure.flows if flow.source in infected and flow.target is not None]
    recovered = susceptible.intersection(structure.with_hidden("compartments", entered))
    if susceptible - recovered and all(flow.source in recovered for flow in importing):
        suspects |= recovered
    nobody = dict.fromkeys(cases, ex.ZERO)
    carriers, slopes = _carriers(importing, suspects, totals, nobody)
    rates = ex.substitute(importing_rates, nobody)
    return Imports(without=without, flows=importing, rates=rates, carriers=carriers, slopes=slopes)
