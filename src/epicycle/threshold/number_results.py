"""What `r0`, `type_number` and `growth_rate` return. A result keeps its model, and computes the rest when asked."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

from epicycle.arrays import Array
from epicycle.errors import InputError, NoAnswerError, option_name
from epicycle.linear.problem import Problem
from epicycle.model.any_model import AnyModel
from epicycle.model.groups import split_list
from epicycle.result import Result, Topic
from epicycle.threshold.by_year import ByYear
from epicycle.threshold.check import disease_free_ranges
from epicycle.threshold.methods import choice
from epicycle.threshold.problem import (
    Posed,
    Subject,
    pose,
    receiving,
    type_indices,
    type_names,
)
from epicycle.threshold.reproduction import MOST_TYPES, Types, number_of
from epicycle.threshold.season import Season, season
from epicycle.threshold.verify import Verification

_PLOT_RTOL = 1e-6
"""Finer than a plot can show."""

_AVERAGE_ERROR = 1e-9
"""An averaged R0 this near to 1 is on neither side of it."""

_EMPTIED = "a pulse empties an infected compartment, which no mean rate does"


class _DiseaseFree(NamedTuple):
    """What a result shows of the disease-free state. Unlike the state itself, it can be pickled."""

    ranges: dict[str, dict[str, float]]
    dies_out: str


@dataclass(frozen=True, eq=False)
class _Number(Result):
    """A result that compares and formats as its `value` does."""

    _topic = Topic.THRESHOLD

    value: float
    error: float
    method: str
    _subject: Subject = field(repr=False)

    def __float__(self) -> float:
        return float(self.value)

    def __format__(self, spec: str) -> str:
        return format(self.value, spec) if spec else str(self)

    def __hash__(self) -> int:
        return hash(self.value)

    # Python hands a comparison with another result on to that result, and one with an array to NumPy.
    def __eq__(self, other: object) -> bool:
        return self.value == other

    def __lt__(self, other: float | _Number) -> bool:
        return self.value < other

    def __le__(self, other: float | _Number) -> bool:
        return self.value <= other

    def __gt__(self, other: float | _Number) -> bool:
        return self.value > other

    def __ge__(self, other: float | _Number) -> bool:
        return self.value >= other

    @cached_property
    def _season(self) -> Season:
        """The curves that its plot shows."""
        return season(pose(self._subject, _PLOT_RTOL))


@dataclass(frozen=True, eq=False)
class GrowthRate(_Number):
    """The long-run growth of a few cases, per unit of time. `error` is absolute."""


@dataclass(frozen=True, eq=False)
class TypeNumber(_Number):
    """The growth in infections of `types` from one return to them to the next. `error` is absolute."""

    types: tuple[str, ...]
    order: int | None


@dataclass(frozen=True, eq=False)
class R0(_Number):
    """The growth in new infections per generation. `error` is absolute.

    The companions are computed when first read. One that is undefined is None, and `reasons` says why.
    """

    order: int | None
    verification: Verification | None
    _rtol: float = field(repr=False)
    _sets: tuple[str, ...] = field(repr=False)
    _given: Subject = field(repr=False)
    """As the user has it. In `_subject`, the whole years of its records have become the period."""
    _years: ByYear | None = field(repr=False)

    def __getstate__(self) -> dict[str, Any]:
        # The problem holds closures, which cannot be pickled. A copy poses it again if it needs it.
        return {key: value for key, value in vars(self).items() if key != "_posed"}

    @cached_property
    def _posed(self) -> Posed:
        return pose(self._subject, self._rtol, self.method)

    @property
    def _problem(self) -> Problem:
        return self._posed.problem

    @cached_property
    def _growth(self) -> GrowthRate | str:
        return _or_reason(lambda: growth_rate_of(self._subject, self._problem, self._rtol))

    @cached_property
    def _types(self) -> dict[str, TypeNumber | str]:
        problem = self._problem
        singles = receiving(problem, self._subject)
        skipped = (
            f"not computed, as over {MOST_TYPES} compartments receive new infections. "
            f"Ask for it with {option_name('types', flag='--type')}"
        )
        found: dict[str, TypeNumber | str] = dict.fromkeys(singles, skipped)
        wanted = [*singles, *self._sets] if len(singles) <= MOST_TYPES else self._sets
        for key in dict.fromkeys(wanted):
            types = tuple(split_list(key))
            indices = type_indices(problem, types, self._subject)
            if set(indices) >= set(problem.receivers):
                # Every new infection is counted, so this is R0 itself.
                found[key] = TypeNumber(
                    value=self.value,
                    error=self.error,
                    method=self.method,
                    types=types,
                    order=self.order,
                    _subject=self._subject,
                )
            else:
                found[key] = _or_reason(
                    type_number_of, self._subject, problem, types, self.method, self.order, self._rtol
                )
        return found

    @cached_property
    def _averaged(self) -> float:
        return choice.averaged_r0(self._problem)

    @property
    def averaged(self) -> float | None:
        """The R0 of the time-averaged rates. A pulse counts as the constant rate that does the same in a period."""
        return self._averaged if math.isfinite(self._averaged) else None

    @cached_property
    def _linearised(self) -> _DiseaseFree:
        return _DiseaseFree(ranges=disease_free_ranges(self._posed), dies_out=self._posed.dies_out)

    @property
    def new_infections(self) -> dict[str, str]:
        """The rate of each flow that was counted as new, by the flow's name."""
        if not isinstance(self._given, AnyModel):
            return {}
        # The entries of a matrix model have their table in their names, as the other table may have the same keys.
        return {line.name.removesuffix(" (transmission)"): line.rate for line in self._given.lines if line.new}

    @property
    def disease_free(self) -> dict[str, dict[str, float]]:
        """The "min", "mean" and "max" of each compartment that matters, at the state where R0 was taken."""
        return self._linearised.ranges

    @property
    def hosts_die_out(self) -> bool:
        """Whether a population dies out even without infection. R0 is then taken without it."""
        return bool(self._linearised.dies_out)

    @property
    def growth_rate(self) -> float | None:
        return _part(self._growth, "value")

    @property
    def type_numbers(self) -> dict[str, float | None]:
        """By compartment that receives new infections, and by "A,B" for a set that was asked for."""
        return {key: _part(each, "value") for key, each in self._types.items()}

    @property
    def by_year(self) -> dict[str, Array] | None:
        """The "years", and the "r0" of each if it repeated, with its "error". None unless it was asked for."""
        found = self._years
        return None if found is None else {"years": found.years, "r0": found.r0, "error": found.error}

    @property
    def reasons(self) -> dict[str, str]:
        found = {"growth_rate": self._growth} | {f"type_numbers.{key}": each for key, each in self._types.items()}
        if self.averaged is None:
            emptied = math.isnan(self._averaged)
            found["r0_averaged"] = _EMPTIED if emptied else "with averaged rates the infected would never leave"
        if self._years is not None:
            found |= {f"by_year.{year}": reason for year, reason in self._years.reasons.items()}
        return {key: each for key, each in found.items() if isinstance(each, str)}

    @property
    def averaging_misleads(self) -> bool:
        """Whether the averaged R0 is on the other side of 1."""
        if self.averaged is None:
            return False
        if abs(self.value - 1) <= self.error or abs(self.averaged - 1) <= _AVERAGE_ERROR:
            return False
        return (self.value > 1) != (self.averaged > 1)

    def _json(self) -> Mapping[str, Any]:
        return {
            "r0": self.value,
            "error": self.error,
            "method": self.method,
            "order": self.order,
            "r0_averaged": self.averaged,
            "averaging_misleads": self.averaging_misleads,
            "growth_rate": self.growth_rate,
            "growth_rate_error": _part(self._growth, "error"),
            "type_numbers": self.type_numbers,
            "type_number_errors": {key: _part(each, "error") for key, each in self._types.items()},
            "verification": self.verification and asdict(self.verification),
            "reasons": self.reasons,
            "new_infections": self.new_infections,
            "disease_free": self.disease_free,
            "hosts_die_out": self.hosts_die_out,
            **({} if self._years is None else {"by_year": self.by_year}),
        }


def _part(found: _Number | str, name: str) -> float | None:
    return None if isinstance(found, str) else getattr(found, name)


def _or_reason(compute: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return compute(*arguments)
    except (NoAnswerError, InputError) as error:
        return str(error)


def type_number_of(
    model: Subject, problem: Problem, types: Types, method: str, order: int | None, rtol: float
) -> TypeNumber:
    found = number_of(model, problem, type_indices(problem, types, model), method, order, rtol)
    names = type_names(problem, types, model)
    return TypeNumber(value=found.value, error=found.error, method=method, types=names, order=order, _subject=model)


def growth_rate_of(model: Subject, problem: Problem, rtol: float) -> GrowthRate:
    found = choice.growth_rate(problem, rtol)
    return GrowthRate(value=found.value, error=found.error, method=choice.choose(problem, "auto", None), _subject=model)
