"""Which compartments make up the population whose final size is asked for.

An infection is a flow from an uninfected compartment, which is then a susceptible one, to an infected
compartment. A population is all that flows join to some susceptibles. It is closed, and has a final
size, if nobody is born into it and nobody can be infected twice by the same flow, but for what a pulse
does only once. The members of one family, such as S[age], make one population even if no flow joins them.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from epicycle.arrays import Array
from epicycle.dynamics.arguments import as_names
from epicycle.dynamics.system import AnySystem
from epicycle.errors import InputError, NoAnswerError, listing, option_name, unknown
from epicycle.expressions.vector_program import pieces_of
from epicycle.model.frame import Frame
from epicycle.model.structure import Flow
from epicycle.numerics.graphs import reachable, related, strong_components

_THIN = 1e-4
"""Flows are tried with each compartment at about this share of the largest, far from any carrying capacity."""


@dataclass(frozen=True)
class Hosts:
    """The compartments of a population, the flows that infect its `members`, and all the `flows` that touch them."""

    members: frozenset[int]
    infections: tuple[Flow, ...]
    flows: tuple[Flow, ...]

    @property
    def susceptible(self) -> list[int]:
        return _sources(self.infections)

    @property
    def _active_infections(self) -> list[Flow]:
        active = set(self.flows)
        return [flow for flow in self.infections if flow in active]

    @property
    def _links(self) -> tuple[Array, Array]:
        """The targets and the sources of the flows between members."""
        ends = [(flow.target, flow.source) for flow in self.flows if None not in (flow.target, flow.source)]
        targets, sources = np.array(ends, dtype=int).reshape(-1, 2).T
        return targets, sources

    @property
    def at_risk(self) -> Array:
        """The susceptible compartments, and those that lead to one."""
        return related(*self._links, np.array(self.susceptible), upstream=True)

    def reinfection(self) -> Flow | None:
        """A flow that infects hosts who were infected before, if there is one."""
        after_infection = set(
            related(*self._links, np.array([flow.target for flow in self.infections]), upstream=False).tolist()
        )
        return next((flow for flow in self._active_infections if flow.source in after_infection), None)

    def why_not_closed(self) -> str | None:
        """How the susceptibles come back, if they do."""
        lasting = tuple(flow for flow in self.flows if not (flow.pulse and flow.pulse.once))
        if len(lasting) < len(self.flows):
            return replace(self, flows=lasting).why_not_closed()
        for flow in self.flows:
            if flow.source is None:
                return f"{'pulse' if flow.pulse else 'flow'} '{flow.name}' brings new hosts"
        if self.reinfection() is None:
            return None
        # A second infection that leads on, as by another strain, still ends. Only one on a loop need not.
        loops = strong_components(max(self.members) + 1, *self._links)
        loop_of: dict[int | None, int] = {member: index for index, loop in enumerate(loops) for member in loop.tolist()}
        for flow in self._active_infections:
            if loop_of[flow.source] == loop_of[flow.target]:
                return f"hosts who were infected by flow '{flow.name}' come back to it"
        return None


def _sources(flows: Sequence[Flow]) -> list[int]:
    return sorted({flow.source for flow in flows if flow.source is not None})


def _active_flows(system: AnySystem) -> list[Flow]:
    """The flows that a parameter of 0 has not switched off."""
    model = system.model
    # No two compartments are equal, so that no difference of them vanishes by chance.
    state = (model.initial_state().max() or 1.0) * np.linspace(_THIN, 2 * _THIN, len(model.compartments))
    pieces = pieces_of(system.timing.over_period(system.inputs).probes, len(system.flows))
    is_active = np.any([system.rates(times, state).any(axis=0) for times in pieces], axis=0)
    if system.pulses:
        table = system.pulses.table
        for time in np.unique(system.pulses.timetable[1]):
            is_active[table.flows] |= table.amounts(system.inputs, time, state) != 0
    return [flow for flow, active in zip(system.flows, is_active, strict=True) if active]


def _population(susceptible: Sequence[int], active: Sequence[Flow], infections: Sequence[Flow]) -> Hosts:
    """All that is joined to the `susceptible`: either way by an `active` flow, or onward by any infection."""
    neighbours: dict[int, list[int]] = defaultdict(list)
    for flow in active:
        if flow.source is not None and flow.target is not None:
            neighbours[flow.source].append(flow.target)
            neighbours[flow.target].append(flow.source)
    for flow in infections:
        assert flow.source is not None
        assert flow.target is not None
        neighbours[flow.source].append(flow.target)
    members = frozenset(reachable(susceptible, neighbours))
    return Hosts(
        members=members,
        infections=tuple(flow for flow in infections if flow.source in members),
        flows=tuple(flow for flow in active if flow.source in members or flow.target in members),
    )


def _only_closed(populations: Mapping[str, Hosts]) -> Hosts:
    """The one closed population. If none is closed, the first, whose reason the refusal will give."""
    closed: dict[frozenset[int], str] = {}
    for name, each in populations.items():
        if each.why_not_closed() is None:
            closed.setdefault(each.members, name)
    if len(closed) > 1:
        raise InputError(
            "the model has several closed populations. "
            f"Pick one or more with {option_name('host')}, from: {listing(closed.values())}"
        )
    return populations[next(iter(closed.values() or populations))]


def _by_family(structure: Frame, susceptible: Sequence[int]) -> dict[str, list[int]]:
    families: dict[str, list[int]] = defaultdict(list)
    for index in susceptible:
        families[structure.compartments[index].partition("[")[0]].append(index)
    return families


def _named(host: str | Sequence[str], susceptible: Sequence[int], structure: Frame) -> list[int]:
    chosen: set[int] = set()
    for name in as_names(host, "host"):
        members = set(structure.with_hidden("compartments", structure.members("compartments", name))) & set(susceptible)
        if not members:
            raise unknown("susceptible compartment", name, _by_family(structure, susceptible))
        chosen |= members
    return sorted(chosen)


def hosts_of(system: AnySystem, host: str | Sequence[str] | None) -> Hosts:
    """The population of the susceptible compartments `host` or, without them, the only one that is closed."""
    structure = system.model.structure
    infected = set(structure.infected)
    infections = [
        flow
        for flow in system.flows
        if flow.source is not None and flow.source not in infected and flow.target in infected
    ]
    if not infections:
        raise NoAnswerError(
            "no flow leads from a susceptible compartment to an infected one, so there is no final size"
        )
    active = _active_flows(system)
    susceptible = _sources(infections)
    if host is None:
        families = _by_family(structure, susceptible)
        chosen = _only_closed({name: _population(members, active, infections) for name, members in families.items()})
    else:
        chosen = _population(_named(host, susceptible, structure), active, infections)
    if reason := chosen.why_not_closed():
        raise NoAnswerError(
            f"there is no final size, as {reason}: with births or waning immunity an epidemic need never end. "
            "Use the command 'cycle' to see what it settles into"
        )
    return chosen
