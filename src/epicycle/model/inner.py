"""A model as the package sees it: a structure, the data of its series, and the values that were set."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from graphlib import CycleError
from types import MappingProxyType
from typing import Any, Self

import numpy as np

from epicycle.arrays import Array
from epicycle.errors import InputError, as_mapping, by_interface, unknown
from epicycle.expressions import graph as ex
from epicycle.expressions.parser import BadExpression, canonical, parse
from epicycle.expressions.program import Inputs
from epicycle.expressions.series import Series
from epicycle.model.calendar import Calendar
from epicycle.model.model import Model
from epicycle.model.printing import written_rates
from epicycle.model.reading.equations.reading import read_again
from epicycle.model.reading.source import ModelError
from epicycle.model.structure import Structure
from epicycle.model.supply import supplied

MOST_STEPS = 1_000_000
"""Of one period of a matrix model."""

_SHORTEST_PERIOD, _LONGEST_PERIOD = 1e-100, 1e100
"""Rates are multiplied and divided by the period, which must leave them room in a float."""

_ROUNDING = 1e-15
"""An initial value such as 1 - 0.9 - 0.1 may come out below zero by this share of the largest."""


@dataclass(frozen=True, eq=False, repr=False)
class InnerModel(Model):
    """`settings` replace the formulas of some parameters. All names here are for any module of the package."""

    structure: Structure
    series_data: tuple[Series, ...]
    settings: Mapping[str, float] = field(default_factory=dict)

    # What users see

    @property
    def name(self) -> str:
        return self.structure.name or self.structure.source.origin

    @property
    def kind(self) -> str:
        return self.structure.kind

    @property
    def time_unit(self) -> str | None:
        return self.structure.time_unit

    @property
    def period(self) -> float:
        return self._constants[1]

    @property
    def compartments(self) -> tuple[str, ...]:
        return self.structure.compartments

    @property
    def infected(self) -> tuple[str, ...]:
        return tuple(self.compartments[index] for index in self.structure.infected)

    @property
    def parameters(self) -> Mapping[str, float]:
        return MappingProxyType(dict(zip(self.structure.parameters, self._constants[0], strict=True)))

    @property
    def flows(self) -> Mapping[str, str]:
        structure = self.structure
        texts = [
            f"{structure.route(flow)} : {rate}"
            for flow, rate in zip(structure.flows, written_rates(structure), strict=True)
        ]
        return MappingProxyType(dict(zip(structure.flow_names, texts, strict=True)))

    @property
    def series(self) -> Mapping[str, tuple[float, ...]]:
        values = (each.values for each in self.series_data)
        return MappingProxyType(dict(zip(self.structure.series, values, strict=True)))

    def with_parameters(self, values: Mapping[str, float | str] | None = None, /, **named: float | str) -> Self:
        model = self.varied({**as_mapping(values, "the values of parameters"), **named})
        structure = read_again(model.structure, model.settings)
        return model if structure is model.structure else replace(model, structure=structure)

    def with_series(self, data: Mapping[str, Any] | None = None, /, **named: Any) -> Self:
        series = dict(zip(self.structure.series, self.series_data, strict=True))
        for given, values in {**as_mapping(data, "the data of series"), **named}.items():
            name = canonical(given)
            if name not in series:
                raise unknown("series", given, series)
            series[name] = supplied(name, series[name], values, self.calendar)
        return replace(self, series_data=tuple(series.values()))

    def __repr__(self) -> str:
        return f"<Model {self.name!r}: {self.kind}, {len(self.compartments)} compartments>"

    def __reduce__(self) -> tuple[Any, ...]:
        # Without what is cached, which is large and quickly made again.
        return InnerModel, (self.structure, self.series_data, self.settings)

    # What only the package sees

    def varied(self, values: Mapping[str, float | str]) -> Self:
        """The model with other values and the same flows, for a search or a derivative."""
        structure, settings = self.structure, dict(self.settings)
        for given, value in values.items():
            name = canonical(given)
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

    @cached_property
    def _constants(self) -> tuple[list[float], float]:
        values, period = self.structure.constants(self.settings)
        return [float(value) for value in values], float(period)

    def fault(self, message: str, place: tuple[str, ...], hint: str) -> ModelError:
        """An error that points to a table and key of the model's file."""
        return ModelError(self.structure.source.fault(message, place, hint))

    def checked(self) -> Self:
        """The model itself, if its parameters and its period are usable numbers."""
        for name, value in self.parameters.items():
            if not math.isfinite(value):
                hint = "Look for a division by zero, or the root or logarithm of a negative number."
                raise self.fault(f"parameter '{name}' comes to {value}", ("parameters", name), hint)
        period = self.period
        if not _SHORTEST_PERIOD < period < _LONGEST_PERIOD:
            raise self.fault(f"the period comes to {period:g}", ("period",), "It must be positive and finite.")
        if self.kind == "matrix" and (period != round(period) or period > MOST_STEPS):
            hint = (
                "The period of a matrix model is its number of steps, "
                f"a whole number up to {MOST_STEPS:,}, as in period = 52."
            )
            raise self.fault(f"the period comes to {period:g}", ("period",), hint)
        return self

    @cached_property
    def inputs(self) -> Inputs:
        """The numbers that its expressions are evaluated with. Every series must have its data by now."""
        for name, series in zip(self.structure.series, self.series_data, strict=True):
            if not series.values:
                supply = by_interface(
                    python=f"use with_series({name}=...)", command=f"pass --series {name}=FILE:COLUMN"
                )
                hint = f"Give it values = [...], or file and column, or {supply}."
                raise self.fault(f"series '{name}' has no data", ("series", name), hint)
        parameters, period = self._constants
        return Inputs(parameters=parameters, period=period, series=self.series_data)

    @property
    def calendar(self) -> Calendar:
        return Calendar(self.time_unit, self.period)

    def initial_state(self, start: float = 0.0) -> Array:
        """The table [initial], for a run that begins at the time `start`."""
        state = self.structure.initial_program(self.inputs, start)
        state[(state < 0) & (state > -_ROUNDING * np.abs(state).max())] = 0.0
        for name, value in zip(self.compartments, state.tolist(), strict=True):
            if not 0 <= value < math.inf:
                message = f"the initial value of '{name}' comes to {value:g}"
                raise self.fault(message, ("initial", name), "It must be 0 or more.")
        return state

    def require_ode(self, analysis: str, instead: str) -> None:
        """Refuse a renewal or matrix model for `analysis`, with advice on what to do `instead`."""
        if self.kind != "ode":
            raise InputError(
                f"{analysis} needs a model of flows or equations, and this is a {self.kind} model. {instead}"
            )


def inner(model: object) -> InnerModel:
    """What every public function first does with its model."""
    if not isinstance(model, InnerModel):
        raise InputError(f"expected a model, as from epicycle.load(...), not {type(model).__name__}")
    return model


def _with_parameter(structure: Structure, name: str) -> Structure:
    """The structure with `name` as a parameter. A compartment's initial value is made into one."""
    if name in structure.parameters:
        return structure
    if name in structure.definitions:
        raise InputError(f"'{name}' is under [define], so it cannot be set. Move it to [parameters]")
    if name not in structure.compartments:
        raise unknown("parameter", name, structure.parameters)
    initial = {
        **structure.initial,
        structure.compartments.index(name): ex.parameter(len(structure.parameters)),
    }
    return replace(structure, parameters={**structure.parameters, name: ex.ZERO}, initial=initial)


def _formula(structure: Structure, name: str, value: float | str) -> ex.Expr:
    if not isinstance(value, str):
        try:
            if math.isfinite(value):
                return ex.number(value)
        except (TypeError, OverflowError):
            pass
        raise InputError(f"'{name}' must be set to one finite number or an expression, not {value!r:.60}")
    meanings = {key: ex.parameter(index) for index, key in enumerate(structure.parameters)}
    meanings = {"pi": ex.PI, "π": ex.PI, "period": ex.PERIOD} | meanings
    try:
        parsed = parse(value, meanings)
    except BadExpression as bad:
        raise InputError(f"{bad.message} in the value '{value:.80}' for '{name}'. {bad.hint}") from None
    for used in parsed.names:
        if used not in meanings:
            raise InputError(f"in the value for '{name}': {unknown('parameter', used, structure.parameters)}")
    return ex.substitute([parsed.expr], {ex.node("name", used): meanings[used] for used in parsed.names})[0]
