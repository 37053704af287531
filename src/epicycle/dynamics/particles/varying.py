"""Values that each particle has of its own, as in iterated filtering and in forecasts from a posterior.

Each is a further column of the state, which no flow changes. An expression is rewritten to read that column in place of
the parameter, and likewise within every parameter that is defined from it. So rates, bounds, pulses, noise, [initial]
and observations all follow each particle, with no code of their own for it.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence

import numpy as np

from epicycle.arrays import Array
from epicycle.errors import InputError
from epicycle.expressions import graph as ex
from epicycle.expressions import vectors
from epicycle.expressions.graph import Expr
from epicycle.expressions.parser import canonical
from epicycle.model.array_structure import ArrayStructure
from epicycle.model.frame import Frame
from epicycle.model.groups import Role
from epicycle.model.structure import Structure

_ROLES: tuple[Role, Role] = ("parameters", "compartments")


class CannotVary(InputError):
    """A value that all the particles of a swarm must share."""

    def __init__(self, name: str, reason: str) -> None:
        super().__init__(f"'{name}' cannot have a value of its own in each particle, as {reason}")

    def __reduce__(self) -> tuple[type[InputError], tuple[str]]:
        return InputError, (str(self),)


def _meaning(structure: Frame, name: str) -> tuple[Role, list[int]]:
    """The parameters, or else the compartments, that `name` stands for."""
    for role in _ROLES:
        selection = structure.groups.select(role, name)
        if selection is not None and len(selection.members) < selection.size:
            raise CannotVary(name, "its table leaves out some of its members")
        if members := structure.members(role, name):
            return role, members
    raise structure.unknown("parameters", "parameter", canonical(name))


class Varying:
    """The `names` that vary, in the columns from `first` on. The parameters in `settings` have lost their formulas.

    `parameters` and `compartments` lead from a place in the model to its column. For a compartment, what varies is
    its initial value.
    """

    def __init__(self, structure: Frame, settings: Collection[str], names: Sequence[str], first: int) -> None:
        self.structure = structure
        self.names = tuple(names)
        self.first = first
        self.parameters: dict[int, int] = {}
        self.compartments: dict[int, int] = {}
        for name, column in structure.widest_first({name: first + k for k, name in enumerate(names)}):
            role, members = _meaning(structure, name)
            (self.parameters if role == "parameters" else self.compartments).update(dict.fromkeys(members, column))
        self._scalars: dict[Expr, Expr] = {}
        self._vectors: list[tuple[Array, Expr]] = []
        if self.parameters:
            without_formula = {place for name in settings for place in structure.members("parameters", name)}
            self._follow_formulas(without_formula | self.parameters.keys())

    def _follow_formulas(self, without_formula: set[int]) -> None:
        """Find what to put for the parameters that vary, and for all that are defined from them."""
        structure = self.structure
        if isinstance(structure, Structure):
            self._scalars = {ex.parameter(place): ex.state(column) for place, column in self.parameters.items()}
            for leaf, used in ex.dependency_order(structure.constant_formulas):
                followed = {each: self._scalars[each] for each in used if each in self._scalars}
                if followed and leaf.value not in without_formula:
                    [self._scalars[leaf]] = ex.substitute([structure.constant_formulas[leaf]], followed)
            return
        assert isinstance(structure, ArrayStructure)
        places, columns = np.array(sorted(self.parameters.items())).T
        self._vectors.append((places, vectors.leaves("state", columns)))
        for members, formula, _ in structure.parameters:
            [rewritten] = self.per_particle([formula])
            rows = np.argsort(members)
            rows = rows[~np.isin(members[rows], list(without_formula))]
            if rewritten is not formula and len(rows):
                self._vectors.append((members[rows], vectors.gather(rewritten, rows)))

    def per_particle(self, exprs: Sequence[Expr]) -> list[Expr]:
        """`exprs` with each varying parameter, and all that are defined from them, read from the columns."""
        found = ex.substitute(exprs, self._scalars)
        for places, values in self._vectors:
            found = vectors.with_leaves("parameter", found, places, values)
        return found

    def require_shared(self, exprs: Sequence[Expr], reason: str) -> None:
        """Refuse a name that changes any of `exprs`, which must be the same for all particles."""
        columns = vectors.places_used(self.per_particle(exprs), "state")
        if (columns >= self.first).any():
            raise CannotVary(self.names[columns[columns >= self.first][0] - self.first], reason)

    def require_one_timetable(self) -> None:
        """All particles go through the same times, and count individuals in the same way."""
        structure = self.structure
        assert isinstance(structure, Structure | ArrayStructure)
        self.require_shared([structure.period], "it sets the period")
        for flow in structure.flows:
            if flow.pulse:
                self.require_shared([flow.pulse.every, *flow.pulse.times], f"it sets the time of pulse '{flow.name}'")
        if isinstance(structure, Structure):
            scales = list(structure.individuals.values())
        else:
            scales = [each.value for each in structure.individuals]
        self.require_shared(scales, "it sets the number of individuals in [individuals]")
