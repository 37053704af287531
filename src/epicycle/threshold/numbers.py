"""R0, type numbers and the growth rate, as users call them.

Each function turns its model into a linear problem (`problem`), hands that to a method (`methods.choice`), and
refuses an answer that falls short of the tolerance. A result keeps its model, and computes the rest when asked.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

from epicycle.arrays import Array
from epicycle.errors import EpicycleError, InputError, NoAnswerError, listing, option_name, wrong_type
from epicycle.linear.problem import Problem
from epicycle.model.any_model import AnyModel, any_model
from epicycle.model.groups import split_list
from epicycle.model.whole_years import over_whole_years, share_of_year
from epicycle.result import Result, Topic, keeps_warnings
from epicycle.threshold.by_year import ByYear, each_year
from epicycle.threshold.check import disease_free_ranges
from epicycle.threshold.methods import choice
from epicycle.threshold.methods.estimate import Estimate, NoDecay, check_rtol
from epicycle.threshold.problem import (
    Posed,
    Subject,
    converged,
    pose,
    problem_of,
    receiving,
    type_indices,
    type_names,
    warn_of,
    within,
)
from epicycle.threshold.season import Season, season
from epicycle.threshold.verify import Verification, verification

MOST_TYPES = 20
"""With more compartments that receive new infections, only the type numbers asked for are computed."""

_PLOT_RTOL = 1e-6
"""Finer than a plot can show."""

_AVERAGE_ERROR = 1e-9
"""An averaged R0 this near to 1 is on neither side of it."""

_EMPTIED = "a pulse empties an infected compartment, which no mean rate does"

Types = str | Sequence[str | int]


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
        return _or_reason(lambda: _growth_rate(self._subject, self._problem, self._rtol))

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
                    _type_number, self._subject, problem, types, self.method, self.order, self._rtol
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


def _in_words(problem: Problem, indices: Sequence[int]) -> str:
    """Some compartments for a message: by their bare name where all its members are among them."""
    chosen = Counter(problem.names[index].partition("[")[0] for index in indices)
    sizes = Counter(name.partition("[")[0] for name in set(problem.names)) if indices else chosen
    whole = {name for name, count in chosen.items() if count == sizes[name] > 1}
    stems = ((name.partition("[")[0], name) for name in map(problem.names.__getitem__, indices))
    names = list(dict.fromkeys(stem if stem in whole else name for stem, name in stems))
    return ",".join(names) if len(names) <= MOST_TYPES else listing(names, 4)


def number_of(
    model: Subject,
    problem: Problem,
    indices: list[int] | None,
    method: str = "auto",
    order: int | None = None,
    rtol: float = 1e-8,
) -> Estimate:
    """The type number of the compartments `indices`, or R0 if there are none."""
    method = choice.choose(problem, method, order)
    names = _in_words(problem, indices or [])

    def solve(each: Problem) -> Estimate:
        return choice.reproduction_number(each.counting(indices) if indices else each, method, order, rtol)

    try:
        found = converged(model, problem, solve, rtol)
    except NoDecay as sustained:
        choice.require_decay(problem)
        raise NoAnswerError(
            f"the type number of {names} is undefined: the infection sustains itself in "
            f"{sustained.names} without it, so acting on {names} alone cannot stop it"
        ) from None
    what = f"the type number of {names}" if names else "R0"
    return found if order is not None else within(found, rtol, f"{what} by the {method} method")


def _by_year(model: Subject, year_starts: float, method: str, order: int | None, rtol: float) -> ByYear:
    def solve(year: AnyModel) -> Estimate:
        return number_of(year, problem_of(year, rtol, quiet=True, method=method), None, method, order, rtol)

    return each_year(any_model(model), year_starts, solve)


@keeps_warnings
def r0(
    model: Subject,
    *,
    types: Sequence[Types] = (),
    method: str = "auto",
    order: int | None = None,
    rtol: float = 1e-8,
    verify: bool = False,
    by_year: bool = False,
    year_starts: str | None = None,
) -> R0:
    """The spectral radius of v ↦ ∫ K(t, x) v(t - x) dx on periodic functions (Bacaër 2007, section 2).

    The infection can persist if and only if it exceeds 1.

    Args:
        `model`: a model, a LinearSystem or an AgeSystem.
        `types`: more sets of compartments for `type_numbers`, such as ["I1,I2"].
        `method`: "auto", "floquet", "discretization", "fourier" or "perturbation".
        `order`: fixes the method's N or κ. Without it the method refines until it meets `rtol`.
        `rtol`: the relative error allowed. A larger error raises NoAnswerError.
        `verify`: also run a second, unrelated method.
        `by_year`: also give, for each whole year of the dated series, the R0 that it would have if it repeated.
        `year_starts`: the day on which the years of a record begin, such as "07-01". The default is 1 January.

    Returns:
        An R0, with `value`, `error`, `averaged`, `growth_rate` and `type_numbers`. It compares and formats
        as a number. If it was asked for, `by_year` has the arrays "years", "r0" and "error".

    >>> result = ec.r0(ec.load("sir-seasonal"))
    >>> result > 1, f"{result:.2f}"
    (True, '1.50')
    """
    for name, switch in (("verify", verify), ("by_year", by_year)):
        if switch not in (True, False):
            raise wrong_type(name, "True or False", switch)
    if not isinstance(types, Iterable):
        raise wrong_type("types", "a list of compartments or of sets of them", types)
    check_rtol(rtol)
    given, start = model, share_of_year(year_starts)
    years = _by_year(given, start, method, order, rtol) if by_year else None
    if isinstance(given, AnyModel) and given.records:
        model = over_whole_years(given, start)
    elif year_starts is not None and not by_year:
        raise InputError(f"{option_name('year_starts')} goes with {option_name('by_year', True)} or actual years")
    posed = pose(model, rtol, method)
    problem = posed.problem
    warn_of(posed.notes())
    wanted = [types] if isinstance(types, str) else list(types)
    try:
        method = choice.choose(problem, method, order)
        for each in wanted:
            type_indices(problem, each, model)
        sets = tuple(",".join(type_names(problem, each, model)) for each in wanted)
        found = number_of(model, problem, None, method, order, rtol)
    except EpicycleError:
        # The doubts wait for R0 only to save computing it twice, so a refusal does not silence them.
        warn_of(posed.doubts())
        raise
    warn_of(posed.doubts(found))
    second = verification(posed, found, method, rtol) if verify else None
    result = R0(
        value=found.value,
        error=found.error,
        method=method,
        order=order,
        verification=second,
        _subject=model,
        _rtol=rtol,
        _sets=sets,
        _given=given,
        _years=years,
    )
    # Fill the cached property, so that the companions need not linearise again.
    vars(result)["_posed"] = posed
    return result


def _type_number(
    model: Subject, problem: Problem, types: Types, method: str, order: int | None, rtol: float
) -> TypeNumber:
    found = number_of(model, problem, type_indices(problem, types, model), method, order, rtol)
    names = type_names(problem, types, model)
    return TypeNumber(value=found.value, error=found.error, method=method, types=names, order=order, _subject=model)


@keeps_warnings
def type_number(
    model: Subject, types: Types, *, method: str = "auto", order: int | None = None, rtol: float = 1e-8
) -> TypeNumber:
    """The factor by which new infections of `types` must fall to stop the infection (Bacaër 2012, section 5).

    It is R0 with only those rows of F counted as new. Raises NoAnswerError where the other types
    sustain the infection alone.

    Args:
        `model`: a model, a LinearSystem or an AgeSystem.
        `types`: infected compartments, as a list of names or indices, or as "A,B". With groups, any set of
            members: "E[0-4], E[5-9]", or "E[0-4, town]" for those of every town.
        `method`, `order`, `rtol`: as for `r0`.

    Returns:
        A TypeNumber, with `value` and `error`. It compares and formats as a number.

    >>> f"{ec.type_number(ec.load('chikungunya-reunion'), 'e'):.3f}"
    '3.389'
    """
    check_rtol(rtol)
    problem = problem_of(model, rtol, method=method)
    return _type_number(model, problem, types, choice.choose(problem, method, order), order, rtol)


def _growth_rate(model: Subject, problem: Problem, rtol: float) -> GrowthRate:
    found = choice.growth_rate(problem, rtol)
    return GrowthRate(value=found.value, error=found.error, method=choice.choose(problem, "auto", None), _subject=model)


@keeps_warnings
def growth_rate(model: Subject, *, rtol: float = 1e-8) -> GrowthRate:
    """log(dominant Floquet multiplier) / period, per unit of time (Bacaër and Gomes 2009, section 2).

    It has the sign of R0 - 1.

    Args:
        `model`: a model, a LinearSystem or an AgeSystem.
        `rtol`: the relative error aimed at. Near zero, it is relative to 1 / period.

    Returns:
        A GrowthRate, with `value` and `error`. It compares and formats as a number.

    >>> f"{ec.growth_rate(ec.load('sir-seasonal')):.1f}"
    '26.0'
    """
    check_rtol(rtol)
    return _growth_rate(model, problem_of(model, rtol), rtol)
