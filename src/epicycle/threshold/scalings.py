"""What an elasticity is taken by: one parameter, one entry of a table, or a whole table at once."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from epicycle.arrays import Array
from epicycle.model.any_model import AnyModel

STEP = 1e-6
"""For central differences of the formulas of parameters: near the cube root of the rounding error."""


class Scaling(NamedTuple):
    """The parameters at the places `members`, all multiplied by one factor. Those defined from them follow.

    `is_entry` says that it is one entry of a table.
    """

    name: str
    members: Array
    is_entry: bool = False

    def values(self, model: AnyModel) -> Array:
        parameters = model.inputs.parameters
        if isinstance(parameters, np.ndarray):
            return parameters[self.members]
        return np.array([parameters[member] for member in self.members])

    def settings(self, model: AnyModel, factor: float) -> Mapping[str, float]:
        """Each member is set, so one that is defined from another of the same table is not scaled twice."""
        names = model.structure.parameter_names
        scaled = zip(self.members.tolist(), (factor * self.values(model)).tolist(), strict=True)
        return {**model.settings, **{names[member]: value for member, value in scaled}}


def scalings_of(model: AnyModel, *, by_member: bool = False) -> list[Scaling]:
    """In the order of the file, with each table under its bare name. `by_member` puts its entries after it."""
    names = model.structure.parameter_names
    tables = {int(each.members[0]): each for each in model.families.indexed("parameters").values() if len(each.members)}
    places = np.arange(len(names))[:, None]
    found = []
    place = 0
    while place < len(names):
        if (table := tables.get(place)) is None:
            found.append(Scaling(names[place], places[place]))
            place += 1
            continue
        found.append(Scaling(table.name, table.members))
        if by_member:
            found += [Scaling(names[member], places[member], is_entry=True) for member in table.members.tolist()]
        place += len(table.members)
    return found
