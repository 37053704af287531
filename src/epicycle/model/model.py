"""The immutable model that every analysis takes."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from graphlib import CycleError
from types import MappingProxyType
from typing import Any

import numpy as np

from epicycle.arrays import Array
from epicycle.errors import InputError, unknown
from epicycle.expressions import graph as ex
from epicycle.expressions.parser import BadExpression, canonical, parse
from epicycle.expressions.program import Inputs
from epicycle.expressions.series import Series
from epicycle.model.calendar import Calendar
from epicycle.model.reading.equations.reading import read_again
from epicycle.model.reading.source import ModelError
from epicycle.model.structure import Structure
from epicycle.model.supply import supplied
from epicycle.result import Readable, Topic


@dataclass(frozen=True, eq=False, repr=False)
class Model(Readable):
    """A model, from `load` or `loads`. It never changes: the `with_` methods give a new one."""

    _topic = Topic.MODEL

    _structure: Structure
    _series: tuple[Series, ...]
    _settings: Mapping[str, float] = field(default_factory=dict)

    @property
    def name(self) -> str:
        return self._structure.name or self._structure.source.origin

    @property
    def kind(self) -> str:
        return self._structure.kind

    @property
    def time_unit(self) -> str | None:
        return self._structure.time_unit

    @property
    def period(self) -> float:
        return self._constants[1]

    @property
    def compartments(self) -> tuple[str, ...]:
        return self._structure.compartments

    @property
    def infected(self) -> tuple[str, ...]:
        return tuple(self.compartments[index] for index in self._structure.infected)

    @property
    def parameters(self) -> Mapping[str, float]:
        return MappingProxyType(dict(zip(self._structure.parameters, self._constants[0], strict=True)))

    def with_parameters(self, values: Mapping[str, float | str] | None = None, /, **named: float | str) -> Model:
        """The model with some parameters set, to numbers or to expressions of other parameters.

        Parameters defined from them follow. The name of a compartment sets its initial value.
        Equations are read as they would be with these values in the file.
        """
        model = self._varied({**(values or {}), **named})
        structure = read_again(model._structure, model._settings)
        return model if structure is model._structure else replace(model, _structure=structure)

    def _varied(self, values: Mapping[str, float | str]) -> Model:
        """The model with other values and the same flows, for a search or a derivative."""
        structure, settings = self._structure, dict(self._settings)
        for given, value in values.items():
            name = canonical(given)
            structure = _having(structure, name)
            formula = _formula(structure, name, value)
            if formula.op == "number":
                settings[name] = formula.value
            else:
                settings.pop(name, None)
                structure = replace(
                    structure,
                    parameters={**structure.parameters, name: formula},
                    redefined=structure.redefined | {name},
                )
        try:
            return Model(structure, self._series, settings)._checked()
        except CycleError:
            raise InputError("the parameters would be defined in a circle") from None

    def with_series(self, data: Mapping[str, Any] | None = None, /, **named: Any) -> Model:
        """The model with other data for some series.

        Each is a sequence of equal slots, a result of `series`, or a dated pandas or xarray object.
        """
        series = dict(zip(self._structure.series, self._series, strict=True))
        for given, values in {**(data or {}), **named}.items():
            if (name := canonical(given)) not in series:
                raise unknown("series", given, series)
            series[name] = supplied(name, series[name], values, self._calendar)
        return replace(self, _series=tuple(series.values()))

    def __repr__(self) -> str:
        return f"<Model {self.name!r}: {self.kind}, {len(self.compartments)} compartments>"

    def __reduce__(self) -> tuple[Any, ...]:
        return Model, (self._structure, self._series, self._settings)

    @cached_property
    def _constants(self) -> tuple[list[float], float]:
        values, period = self._structure.constants(self._settings)
        return [float(value) for value in values], float(period)

    def _checked(self) -> Model:
        fault, (values, period) = self._structure.source.fault, self._constants
        for name, value in zip(self._structure.parameters, values, strict=True):
            if not math.isfinite(value):
                hint = "Look for a division by zero, or the root or logarithm of a negative number."
                raise ModelError(fault(f"parameter '{name}' comes to {value}", ("parameters", name), hint))
        if not 1e-100 < period < 1e100:
            raise ModelError(fault(f"the period comes to {period:g}", ("period",), "It must be positive and finite."))
        if self.kind == "matrix" and (period != round(period) or period > MOST_STEPS):
            hint = (
                "The period of a matrix model is its number of steps, "
                f"a whole number up to {MOST_STEPS:,}, as in period = 52."
            )
            raise ModelError(fault(f"the period comes to {period:g}", ("period",), hint))
        return self

    @cached_property
    def _inputs(self) -> Inputs:
        for name, series in zip(self._structure.series, self._series, strict=True):
            if not series.values:
                hint = f"Give it values = [...], or file and column, or pass --series {name}=FILE:COLUMN."
                raise ModelError(self._structure.source.fault(f"series '{name}' has no data", ("series", name), hint))
        return Inputs(*self._constants, self._series)

    @property
    def _calendar(self) -> Calendar:
        return Calendar(self.time_unit, self.period)

    def _initial(self, start: float = 0.0) -> Array:
        state = self._structure.initial_program(self._inputs, start)
        state[(state < 0) & (state > -1e-15 * np.abs(state).max())] = 0.0
        for index in np.flatnonzero(~((state >= 0) & (state < np.inf))):
            name = self.compartments[index]
            message = f"the initial value of '{name}' comes to {state[index]:g}"
            raise ModelError(self._structure.source.fault(message, ("initial", name), "It must be 0 or more."))
        return state

    def _require_kind(self, analysis: str, instead: str) -> None:
        if self.kind != "ode":
            raise InputError(
                f"{analysis} needs a model of flows or equations, and this is a {self.kind} model. {instead}"
            )


MOST_STEPS = 1_000_000


def _having(structure: Structure, name: str) -> Structure:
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
