"""What the package can ask of any model, whether its members are written out or kept as vectors."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from epicycle.arrays import Array
from epicycle.errors import InputError, as_mapping, by_interface
from epicycle.expressions.parser import BadExpression, Parsed, canonical, parse
from epicycle.expressions.program import Inputs
from epicycle.expressions.record import Record
from epicycle.expressions.series import Series
from epicycle.model.calendar import Calendar, Time
from epicycle.model.frame import Frame, Line
from epicycle.model.groups import Groups
from epicycle.model.model import Model
from epicycle.model.reading.source import ModelError
from epicycle.model.records import first_year_of, laid_out
from epicycle.model.supply import check_new_period, following_record, with_data

if TYPE_CHECKING:
    from epicycle.model.inner import InnerModel

MOST_STEPS = 1_000_000
"""Of one period of a matrix model."""

_SHORTEST_PERIOD, _LONGEST_PERIOD = 1e-100, 1e100
"""Rates are multiplied and divided by the period, which must leave them room in a float."""

_ROUNDING = 1e-15
"""An initial value such as 1 - 0.9 - 0.1 may come out below zero by this share of the largest."""


_UNREAD = Series((1.0,), interpolation="step")
"""Stands in for a series that nothing reads."""


class Stretch(NamedTuple):
    """A period that stands for `years` of a record, and is `laps` of the file's. See `whole_years.py`.

    They begin `start` years after t = 0, which is the start of `first_year`.
    """

    first_year: int
    start: float
    years: int
    laps: int


@dataclass(frozen=True, eq=False, repr=False)
class AnyModel(Model):
    """`settings` replace the formulas of some parameters, each by the name of one member."""

    structure: Frame
    series_data: tuple[Series, ...]
    settings: Mapping[str, float] = field(default_factory=dict)
    stretch: Stretch | None = None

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
    def groups(self) -> Mapping[str, tuple[str, ...]]:
        return MappingProxyType({name: axis.labels for name, axis in self.structure.groups.axes.items()})

    @property
    def compartments(self) -> tuple[str, ...]:
        return self.structure.compartments

    @cached_property
    def infected(self) -> tuple[str, ...]:
        return tuple(self.compartments[index] for index in self.structure.infected)

    @property
    def parameters(self) -> Mapping[str, float]:
        values = map(float, self._constants[0])
        return MappingProxyType(dict(zip(self.structure.parameter_names, values, strict=True)))

    @property
    def flows(self) -> Mapping[str, str]:
        return MappingProxyType({line.name: f"{line.route} : {line.rate}" for line in self.lines})

    @property
    def series(self) -> Mapping[str, tuple[float, ...]]:
        values = (each.values for each in self.series_data)
        return MappingProxyType(dict(zip(self.structure.series, values, strict=True)))

    def with_series(self, data: Mapping[str, Any] | None = None, /, **named: Any) -> Self:
        series = self.series_data
        for name, values in {**as_mapping(data, "the data of series"), **named}.items():
            series = with_data(self.structure, series, name, values, self.calendar)
        return self._with_laid_out(series)

    def with_actual_years(self) -> Self:
        if not any(each.record or each.fault or not each.values for each in self.series_data):
            raise InputError(
                "actual years need a series whose data have dates with years, and the model has none. "
                'Give a series file = "FILE" and column = "COLUMN", or '
                + by_interface(python="a dated pandas Series", command="pass --series NAME=FILE:COLUMN")
            )
        return self.following_records()

    def __repr__(self) -> str:
        return f"<Model {self.name!r}: {self.kind}, {len(self.compartments)} compartments>"

    def __reduce__(self) -> tuple[Any, ...]:
        # Without what is cached, which is large and quickly made again.
        return type(self), (self.structure, self.series_data, self.settings, self.stretch)

    # What only the package sees

    @property
    @abstractmethod
    def written_out(self) -> InnerModel:
        """The same model with an expression for each member. Refused if it is too large for that."""

    @property
    @abstractmethod
    def lines(self) -> tuple[Line, ...]:
        """Its flows for showing: one for each line of the file, however many members that has."""

    @abstractmethod
    def varied(self, values: Mapping[str, float | str]) -> Self:
        """The model with other values and the same flows, for a search or a derivative."""

    @property
    def families(self) -> Groups:
        return self.structure.groups

    @cached_property
    def _constants(self) -> tuple[Any, float]:
        values, period = self.structure.constants(self.settings)
        return values if isinstance(values, np.ndarray) else [float(value) for value in values], float(period)

    @property
    def constants(self) -> Inputs:
        """What its expressions of parameters are evaluated with. Unlike `inputs`, it needs no series."""
        return Inputs(*self._constants)

    def fault(self, message: str, place: tuple[str, ...], hint: str) -> ModelError:
        """An error that points to a table and key of the model's file."""
        return ModelError(self.structure.source.fault(message, place, hint))

    @cached_property
    def records(self) -> dict[str, Record]:
        """Those that its series follow, by the name of the series. A model with any has no period that repeats."""
        pairs = zip(self.structure.series, self.series_data, strict=True)
        return {name: each.record for name, each in pairs if each.actual and each.record}

    def _with_laid_out(self, series: tuple[Series, ...], first_year: int | None = None) -> Self:
        series = laid_out(series, self.calendar, first_year)
        is_same = all(new is old for new, old in zip(series, self.series_data, strict=True))
        return self if is_same else replace(self, series_data=series)

    def without_observed_series(self) -> Self:
        """For an analysis that reads no observation, so that a series which only those use has no say in it."""
        unread = self.structure.observed_series
        if self.stretch or all(self.series_data[place] == _UNREAD for place in unread):
            return self
        series = tuple(_UNREAD if place in unread else each for place, each in enumerate(self.series_data))
        return replace(self, series_data=laid_out(series, self.calendar))

    def following_records(self) -> Self:
        """With actual years for every series that has dates, or that is given them later."""
        changed: dict[int, Series] = {}
        for name, each in zip(self.structure.series, self.series_data, strict=True):
            if id(each) not in changed:
                changed[id(each)] = each if each.actual else following_record(name, each, self.calendar)
        return self._with_laid_out(tuple(changed[id(each)] for each in self.series_data))

    def in_year(self, first_year: int | None) -> Self:
        """With its records placed so that `first_year` is in the period that begins at t = 0."""
        return self._with_laid_out(self.series_data, first_year) if self.records and first_year else self

    def anchored(self, *times: Time | None) -> Self:
        """With the first full date among `times` in the period that begins at t = 0, as it would be with no record."""
        if not self.records:
            return self
        return self.in_year(Calendar(self.time_unit, self.period).anchored(*times).first_year)

    def checked(self) -> Self:
        """The model, if its parameters and period are usable numbers, with its dated series fitted to that period."""
        values, period = self._constants
        finite = np.isfinite(values)
        if not finite.all():
            first = int(finite.argmin())
            name = self.structure.parameter_names[first]
            hint = "Look for a division by zero, or the root or logarithm of a negative number."
            raise self.fault(f"parameter '{name}' comes to {values[first]}", ("parameters", name), hint)
        if not _SHORTEST_PERIOD < period < _LONGEST_PERIOD:
            raise self.fault(f"the period comes to {period:g}", ("period",), "It must be positive and finite.")
        if self.kind == "matrix" and (period != round(period) or period > MOST_STEPS):
            hint = (
                "The period of a matrix model is its number of steps, "
                f"a whole number up to {MOST_STEPS:,}, as in period = 52."
            )
            raise self.fault(f"the period comes to {period:g}", ("period",), hint)
        check_new_period(self.structure.series, self.series_data, self.calendar)
        if self.stretch and self.stretch.years != self.calendar.years:
            raise InputError("the period cannot be varied so far while it holds the years of a record")
        return self._with_laid_out(self.series_data, self.calendar.first_year)

    @cached_property
    def inputs(self) -> Inputs:
        """The numbers that its expressions are evaluated with. Every series must have its data by now."""
        for name, series in zip(self.structure.series, self.series_data, strict=True):
            if not series.values:
                family = name.partition("[")[0]
                supply = by_interface(
                    python=f"use with_series({family}=...)", command=f"pass --series {family}=FILE:COLUMN"
                )
                hint = f"Give it values = [...], or file and column, or {supply}."
                raise self.fault(f"series '{name}' has no data", ("series", name), hint)
        parameters, period = self._constants
        return Inputs(parameters=parameters, period=period, series=self.series_data)

    @property
    def calendar(self) -> Calendar:
        if self.stretch:
            return Calendar(self.time_unit, self.period, self.stretch.first_year, self.stretch.laps, self.stretch.start)
        return Calendar(self.time_unit, self.period, first_year_of(self.series_data))

    def initial_state(self, start: float = 0.0) -> Array:
        """The table [initial], for a run that begins at the time `start`."""
        state = self.structure.initial_values(self.inputs, start)
        state[(state < 0) & (state > -_ROUNDING * np.abs(state).max())] = 0.0
        valid = (state >= 0) & (state < math.inf)
        if not valid.all():
            first = int(valid.argmin())
            name = self.compartments[first]
            message = f"the initial value of '{name}' comes to {state[first]:g}"
            raise self.fault(message, ("initial", name), "It must be 0 or more.")
        return state

    def require_ode(self, analysis: str, instead: str) -> None:
        """Refuse a renewal or matrix model for `analysis`, with advice on what to do `instead`."""
        if self.kind != "ode":
            raise InputError(
                f"{analysis} needs a model of flows or equations, and this is a {self.kind} model. {instead}"
            )

    def refuse_fixed_stages(self, analysis: str) -> None:
        """For an `analysis` that knows only how many are in a compartment, and not how long they have waited."""
        if self.structure.has_fixed_stages:
            raise InputError(
                f'{analysis} cannot take a fixed stage. In [stages], write a whole number in place of "fixed": '
                "with 16, the standard deviation of the wait is a quarter of its mean"
            )


def any_model(model: object) -> AnyModel:
    """`model` as it is, if it is one."""
    if not isinstance(model, AnyModel):
        raise InputError(f"expected a model, as from epicycle.load(...), not {type(model).__name__}")
    return model


def number_for(name: str, value: Any) -> float:
    """The number that `name` is set to."""
    try:
        if math.isfinite(value):
            return float(value)
    except (TypeError, OverflowError):
        pass
    raise InputError(f"'{name}' must be set to one finite number or an expression, not {value!r:.60}")


def formula_for(name: str, text: str, known: Collection[str] = ()) -> Parsed:
    """The expression that `name` is set to. `known` names serve only to word the errors."""
    try:
        return parse(text, known)
    except BadExpression as bad:
        raise InputError(f"{bad.message} in the value '{text:.80}' for '{name}'. {bad.hint}") from None


def cannot_be_set(structure: Frame, given: str, definitions: Iterable[str]) -> InputError:
    """The error for a name that is neither a parameter nor a compartment. `definitions` may name members."""
    name = canonical(given.partition("[")[0].strip())
    if any(each.partition("[")[0] == name for each in definitions):
        return InputError(f"'{name}' is under [define], so it cannot be set. Move it to [parameters]")
    return structure.unknown("parameters", "parameter", canonical(given))
