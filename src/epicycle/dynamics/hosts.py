"""Which compartments make up the population whose final size is asked for."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from epicycle.dynamics.arguments import as_names
from epicycle.dynamics.system import System
from epicycle.errors import InputError, NoAnswerError, listing, option_name, unknown
from epicycle.expressions.parser import canonical
from epicycle.model.structure import Flow
from epicycle.numerics.graphs import reachable


@dataclass(frozen=True)
class Hosts:
    """A closed population, and the flows that infect its members."""

    members: frozenset[int]
    infections: tuple[Flow, ...]
    flows: tuple[Flow, ...]

    @property
    def susceptible(self) -> list[int]:
        return sorted({flow.source for flow in self.infections if flow.source is not None})

    def renewal(self) -> str | None:
        """Why the susceptibles come back, if they do."""
        onward: dict[int | None, list[int | None]] = defaultdict(list)
        for flow in self.flows:
            if flow.source is None:
                return f"flow '{flow.name}' brings new hosts"
            onward[flow.source].append(flow.target)
        after = reachable([flow.target for flow in self.infections], onward)
        again = [flow for flow in self.infections if flow.source in after]
        return f"hosts who were infected come back to flow '{again[0].name}'" if again else None


def _active(system: System) -> list[Flow]:
    """The flows that a parameter of 0 has not switched off."""
    model = system.model
    state = (model.initial_state().max() or 1.0) * np.linspace(1e-4, 2e-4, len(model.compartments))
    rates = system.rates(system.code.timing.over_period(system.inputs).probes, state)
    return [flow for flow, column in zip(model.structure.flows, rates.T, strict=True) if column.any()]


def hosts_of(system: System, host: str | Sequence[str] | None) -> Hosts:
    """The population of the susceptible compartments `host` or, without them, the only one that is closed."""
    model = system.model
    names = model.compartments
    flows = _active(system)
    infected, links = set(model.structure.infected), defaultdict(list)
    for flow in flows:
        if flow.source is not None and flow.target is not None:
            links[flow.source].append(flow.target)
            links[flow.target].append(flow.source)
    infections = [
        f for f in model.structure.flows if f.target in infected and f.source is not None and f.source not in infected
    ]

    def population(starts: Sequence[int]) -> Hosts:
        routes = defaultdict(list, {key: list(value) for key, value in links.items()})
        for flow in infections:
            routes[flow.source or 0].append(flow.target or 0)
        members = frozenset(reachable(starts, routes))
        own = [flow for flow in flows if {flow.source, flow.target} & members]
        return Hosts(members, tuple(flow for flow in infections if flow.source in members), tuple(own))

    sources = sorted({flow.source for flow in infections if flow.source is not None})
    if not sources:
        raise NoAnswerError(
            "no flow leads from a susceptible compartment to an infected one, so there is no final size"
        )
    if host is None:
        found = list({each.members: each for each in (population([source]) for source in sources)}.values())
        closed = [each for each in found if each.renewal() is None]
        if len(closed) > 1:
            choices = listing(names[each.susceptible[0]] for each in closed)
            raise InputError(
                f"the model has several closed populations. "
                f"Pick one or more with {option_name('host')}, from: {choices}"
            )
        chosen = (closed or found)[0]
    else:
        wanted = [canonical(name) for name in as_names(host, "host")]
        for name in wanted:
            if name not in [names[source] for source in sources]:
                raise unknown("susceptible compartment", name, [names[source] for source in sources])
        chosen = population([names.index(name) for name in wanted])
    if reason := chosen.renewal():
        raise NoAnswerError(
            f"there is no final size, as {reason}: with births or waning immunity an epidemic need never end. "
            "Use the command 'cycle' to see what it settles into"
        )
    return chosen
