"""The linear problem behind any model, and the one way from it to each number."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Protocol

from epicycle.errors import InputError, NoAnswerError, listing, option_name, unknown, warn, wrong_type
from epicycle.expressions.parser import canonical
from epicycle.linear.age_system import AgeSystem
from epicycle.linear.linearise import Linearised, linearise
from epicycle.linear.problem import Problem
from epicycle.linear.renewal import kernel_of
from epicycle.linear.system import LinearSystem
from epicycle.model.inner import InnerModel, inner
from epicycle.model.model import Model
from epicycle.model.periodicity import fast_cycles
from epicycle.threshold.doubts import doubts_about
from epicycle.threshold.methods.estimate import Estimate

Subject = Model | LinearSystem | AgeSystem


DEFAULT_RTOL = 1e-8
"""The default of `r0`, and the tolerance of the questions that take none."""


@dataclass(frozen=True, eq=False)
class Posed:
    """A subject's linear problem, with what was found on the way to it, so that nothing is found twice.

    `linearised` holds the disease-free state. A kernel has none, and nor has a system given as callables.
    """

    subject: Subject
    problem: Problem
    linearised: Linearised | None = None

    def notes(self) -> list[str]:
        """The warnings about the model as it was written."""
        if self.linearised is not None:
            return self.linearised.warnings
        return fast_cycles(self.subject) if isinstance(self.subject, InnerModel) else []

    def doubts(self, known: Estimate | None = None) -> list[str]:
        """The warnings that another choice would give another R0. `known` is this R0, if the caller has it."""
        if self.linearised is None:
            return []
        return doubts_about(inner(self.subject), self.linearised, known)


def pose(subject: Subject, rtol: float) -> Posed:
    """The problem, fine enough for numbers within `rtol`. This is the one place that asks how it is to be built."""
    if isinstance(subject, LinearSystem):
        return Posed(subject=subject, problem=subject._linear)
    if isinstance(subject, AgeSystem):
        return Posed(subject=subject, problem=subject._kernel)
    subject = inner(subject)
    if subject.kind == "renewal":
        return Posed(subject=subject, problem=kernel_of(subject))
    found = linearise(subject, orbit_tolerance(rtol))
    return Posed(subject=subject, problem=found.linear, linearised=found)


def warn_of(notes: Iterable[str]) -> None:
    for note in notes:
        warn(note)


def problem_of(subject: Subject, rtol: float, *, quiet: bool = False) -> Problem:
    """The problem alone. Unless `quiet`, it warns of how the model was read."""
    posed = pose(subject, rtol)
    if not quiet:
        warn_of(posed.notes() + posed.doubts())
    return posed.problem


def orbit_tolerance(rtol: float) -> float:
    """The orbit gets a hundredth of the tolerance, between what finds it reliably and what floats allow."""
    return max(min(rtol, 1e-5) / 100, 1e-13)


def within(estimate: Estimate, rtol: float, what: str) -> Estimate:
    """`estimate` if it meets `rtol`. The tests are negated so that an error of NaN fails them."""
    if not estimate.error <= 0.1 * abs(estimate.value):
        raise NoAnswerError(
            f"{what} did not converge: it reached {estimate.value:.4g}, with no useful bound on its error"
        )
    if not estimate.error <= rtol * abs(estimate.value):
        raise NoAnswerError(
            f"{what} reached {estimate.value:.10g} ± {estimate.error:.1e}, short of the relative tolerance "
            f"of {rtol:g}. Pass a larger {option_name('rtol')} to accept that"
        )
    return estimate


def converged(subject: Subject, problem: Problem, solve: Callable[[Problem], Estimate], rtol: float) -> Estimate:
    """`solve(problem)`, once more with a finer disease-free orbit if that is what falls short."""
    estimate = solve(problem)
    if estimate.error > rtol * estimate.value and problem.has_orbit_error:
        return solve(problem_of(subject, rtol / 1000, quiet=True))
    return estimate


class Named(Protocol):
    @property
    def names(self) -> tuple[str, ...]: ...

    @property
    def receivers(self) -> list[int]: ...


def type_indices(problem: Named, types: str | Sequence[str | int]) -> list[int]:
    """The places of some compartments, given by name, as "A,B", or by index."""
    if not isinstance(types, Iterable):
        raise wrong_type("types", "the names of infected compartments", types)
    indices = []
    for each in types.split(",") if isinstance(types, str) else types:
        name = canonical(str(each).strip())
        if isinstance(each, int) and 0 <= each < len(problem.names):
            name = problem.names[each]
        if name not in problem.names:
            raise unknown("infected compartment", name, problem.names)
        indices.append(problem.names.index(name))
    if not set(indices) & set(problem.receivers):
        raise InputError(
            f"no new infections enter {listing(problem.names[i] for i in indices)}, so it has no type number. "
            f"They enter {listing(problem.names[i] for i in problem.receivers)}"
        )
    return list(dict.fromkeys(indices))
