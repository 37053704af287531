"""The prior of each name that may be estimated."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from epicycle.expressions import graph as ex
from epicycle.expressions import vectors
from epicycle.expressions.program import Program
from epicycle.model.any_model import AnyModel
from epicycle.model.by_member import Given, by_member, given_at
from epicycle.model.frame import Frame
from epicycle.model.groups import Role
from epicycle.model.laws import DISTRIBUTIONS, form_of, frozen, unmet_need
from epicycle.model.reading.source import ModelError


@dataclass(frozen=True)
class Prior:
    """`text` is as the file has it: one of `laws.DISTRIBUTIONS`, called `family`, whose arguments come to `numbers`."""

    text: str
    family: str
    numbers: tuple[float, ...]

    @cached_property
    def law(self) -> Any:
        """A frozen distribution of scipy.stats."""
        return frozen(self.family, self.numbers)


def _by_name(structure: Frame) -> dict[str, Given]:
    entries, groups = structure.statistical.priors, structure.groups
    found = {}
    for entry in entries:
        if not entry.indices:
            selection = groups.select("parameters", entry.key) or groups.select("compartments", entry.key)
            [found[entry.key if selection is None else selection.text]] = given_at(entry, [0])
    roles: tuple[Role, ...] = ("parameters", "compartments")
    for role in roles:
        own = [entry for entry in entries if groups.select(role, entry.key) is not None]
        found |= {structure.names(role)[place]: given for place, given in by_member(structure, role, own).items()}
    return found


def _refuse_hierarchy(structure: Frame, name: str, given: Given, estimable: Collection[str]) -> None:
    """A prior's numbers are computed once, so they could not follow a parameter that is estimated."""
    used = set(ex.leaves(given.arguments, "parameter"))
    waiting = set(used)
    while waiting:
        waiting = set(vectors.places_used(structure.formulas_of(waiting), "parameter").tolist()) - used
        used |= waiting
    for other in (structure.parameter_names[place] for place in sorted(used)):
        if other in estimable:
            message = f"the prior of '{name}' depends on '{other}', which has a prior itself"
            hint = "Priors are independent. Give numbers, or parameters that are not estimated."
            raise ModelError(structure.source.fault(message, given.entry.place, hint))


def _prior(model: AnyModel, name: str, given: Given) -> Prior:
    entry = given.entry
    numbers = tuple(map(float, Program(given.arguments).run(model.constants)))
    if need := unmet_need(entry.law, numbers):
        message = f"the prior of '{name}' comes to {entry.law}({', '.join(f'{each:g}' for each in numbers)})"
        raise model.fault(message, entry.place, f"{form_of(entry.law, DISTRIBUTIONS)} needs {need}.")
    return Prior(entry.text, entry.law, numbers)


def priors_in(model: AnyModel) -> dict[str, Prior]:
    """The table [priors], by the name of each member. A compartment's is that of its initial value.

    An entry that gives several members one law is also under its own name, such as "rho" or "rho[0-4, town]".
    """
    made: dict[Given, Prior] = {}
    found = {}
    by_name = _by_name(model.structure)
    for name, given in by_name.items():
        if given not in made:
            _refuse_hierarchy(model.structure, name, given, by_name)
            made[given] = _prior(model, name, given)
        found[name] = made[given]
    return found
