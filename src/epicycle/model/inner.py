"""A model as most of the package sees it: with an expression for each compartment and each flow."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from graphlib import CycleError
from typing import Self

from epicycle.errors import InputError, as_mapping
from epicycle.expressions import graph as ex
from epicycle.expressions.parser import Use
from epicycle.model.any_model import AnyModel, any_model, cannot_be_set, formula_for, number_for
from epicycle.model.frame import Line
from epicycle.model.printing import lines_of
from epicycle.model.reading.equations.reading import read_again
from epicycle.model.structure import Structure


@dataclass(frozen=True, eq=False, repr=False)
class InnerModel(AnyModel):
    """All names here are for any module of the package."""

    structure: Structure

    @property
    def written_out(self) -> Self:
        return self

    @property
    def lines(self) -> tuple[Line, ...]:
        return lines_of(self.structure)

    def with_parameters(self, values: Mapping[str, float | str] | None = None, /, **named: float | str) -> Self:
        model = self.varied({**as_mapping(values, "the values of parameters"), **named})
        structure = read_again(model.structure, model.settings)
        return model if structure is model.structure else replace(model, structure=structure)

    def varied(self, values: Mapping[str, float | str]) -> Self:
        structure, settings = self.structure, dict(self.settings)
        for given, value in self.structure.widest_first(values):
            for name in settable(structure, given):
                structure = _with_parameter(structure, name)
                formula = _formula(structure, name, value)
                if formula.op == "number":
                    settings[name] = formula.value
                else:
                    settings.pop(name, None)
                    parameters = {**structure.parameters, name: formula}
                    structure = replace(structure, parameters=parameters, redefined=structure.redefined | {name})
        try:
            return replace(self, structure=structure, settings=settings).checked()
        except CycleError:
            raise InputError("the parameters would be defined in a circle") from None


def inner(model: object) -> InnerModel:
    """What a public function first does with its model, unless it can also work on vectors: see `any_size`."""
    return any_model(model).written_out


def settable(structure: Structure, given: str) -> list[str]:
    """The parameters, or else the compartments, that a user means by `given`."""
    if given in structure.parameters:
        return [given]
    for role in ("parameters", "compartments"):
        if members := structure.members(role, given):
            return [structure.names(role)[member] for member in members]
    raise cannot_be_set(structure, given, structure.definitions)


def _with_parameter(structure: Structure, name: str) -> Structure:
    """The structure with `name` as a parameter. A compartment's initial value is made into one."""
    if name in structure.parameters:
        return structure
    initial = {
        **structure.initial,
        structure.compartments.index(name): ex.parameter(len(structure.parameters)),
    }
    return replace(structure, parameters={**structure.parameters, name: ex.ZERO}, initial=initial)


def _meaning(structure: Structure, use: Use, value: str) -> ex.Expr:
    text = value[slice(*use.span)]
    members = structure.members("parameters", text)
    if len(members) > 1:
        raise InputError(f"'{text}' has {len(members):,} members. Name one, as {structure.parameter_names[members[0]]}")
    builtins = {"pi": ex.PI, "π": ex.PI, "period": ex.PERIOD}
    if not members and use.name not in builtins:
        raise structure.unknown("parameters", "parameter", use.name)
    return ex.parameter(members[0]) if members else builtins[use.name]


def _formula(structure: Structure, name: str, value: float | str) -> ex.Expr:
    if not isinstance(value, str):
        return ex.number(number_for(name, value))
    parsed = formula_for(name, value, structure.parameters)
    if parsed.sums:
        raise InputError(f"the value for '{name}' has a sum over an index. Write that in the model's file")
    try:
        return ex.substitute([parsed.expr], {use.node: _meaning(structure, use, value) for use in parsed.uses})[0]
    except InputError as error:
        raise InputError(f"in the value for '{name}': {error}") from None
