"""What counts as a case in the size of an outbreak.

By default it is a new infection, by a flow or a pulse. But R0 also takes for one what is shed into water, or a vector
that comes from nowhere. Those are left out, as they are in a population that has no susceptibles.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from epicycle.arrays import Array
from epicycle.dynamics.arguments import as_names
from epicycle.dynamics.individuals import family_numbers, flow_sets, joined, scales_of
from epicycle.dynamics.layout import observed_flows
from epicycle.dynamics.outbreak_gap import HANDFUL
from epicycle.dynamics.system import has_imports
from epicycle.errors import InputError, option_name
from epicycle.model.grouped import GroupedModel
from epicycle.model.inner import InnerModel

_GROWTH = 3
"""Cases that reach this multiple of the first ones, or of a handful, have taken off. If R0 < 1, they seldom do."""


@dataclass(frozen=True, eq=False)
class Cases:
    """The events of the flows at `places`, which have the `names`. They add to, or take from, the `infected`."""

    model: InnerModel | GroupedModel
    places: Array
    names: tuple[str, ...]
    infected: Array
    are_infections: bool
    is_a_guess: bool
    """Whether the user named none, and the model has new infections in several populations."""

    def sizes(self, counts: Array) -> Array:
        return counts.sum(axis=1)[:, self.places].sum(axis=1)

    def first_cases(self, states: Array) -> int:
        return int(states[0, 0, self.infected].sum())

    def took_off(self, start: float, states: Array) -> Array:
        """Which runs show that the first cases multiplied. With imports, a rise does not show it."""
        structure, first = self.model.structure, states[0, 0]
        if has_imports(self.model, start, first / scales_of(self.model)):
            return np.zeros(len(states), dtype=bool)
        # Only where the first cases were, as one host may well infect many vectors below the threshold.
        families = family_numbers(self.model)
        infected = np.array(structure.infected)
        seeded = np.isin(families, families[infected[first[infected] > 0]])
        peaks = states.sum(axis=-1, where=seeded).max(axis=1)
        return peaks >= _GROWTH * max(first[seeded].sum(), HANDFUL)


def _populations(model: InnerModel | GroupedModel) -> Array:
    """A number for each compartment, which it shares with all that flows join it to, and with its other members."""
    families, pairs = family_numbers(model), set()
    for flows in flow_sets(model.structure):
        if flows.sources is not None and flows.targets is not None:
            pairs |= set(zip(families[flows.sources].tolist(), families[flows.targets].tolist(), strict=True))
    numbers = np.empty(families.max() + 1, dtype=int)
    for number, members in enumerate(joined(range(len(numbers)), pairs)):
        numbers[members] = number
    return numbers[families]


def cases_of(model: InnerModel | GroupedModel, named: str | Sequence[str] | None) -> Cases:
    """The flows that are `named`, or else the new infections."""
    structure, populations = model.structure, _populations(model)
    count = len(structure.flow_names)
    homes, is_new, has_source = np.empty(count, dtype=int), np.empty(count, dtype=bool), np.empty(count, dtype=bool)
    for flows in flow_sets(structure):
        homes[flows.members] = populations[flows.sources if flows.targets is None else flows.targets]
        is_new[flows.members] = flows.new
        has_source[flows.members] = flows.sources is not None

    if named is None:
        with_susceptibles = homes[is_new & has_source]
        places = np.flatnonzero(is_new & np.isin(homes, with_susceptibles) if len(with_susceptibles) else is_new)
        names = [structure.flow_names[place].partition("[")[0] for place in places.tolist()]
    else:
        names = as_names(named, "cases")
        if not names:
            raise InputError(f"{option_name('cases')} must name at least one flow")
        places = np.unique([place for name in names for place in observed_flows(model, name)])
    infected = np.array(structure.infected)
    return Cases(
        model=model,
        places=places,
        names=tuple(dict.fromkeys(names)),
        infected=infected[np.isin(populations[infected], homes[places])],
        are_infections=bool(is_new[places].all()),
        is_a_guess=named is None and len(set(homes[is_new].tolist())) > 1,
    )
