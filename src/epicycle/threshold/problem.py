"""The linear problem behind any model, and the one way from it to each number."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Protocol

from epicycle.errors import InputError, NoAnswerError, listing, option_name, unknown, warn, wrong_type
from epicycle.expressions.parser import canonical
from epicycle.linear.age_system import AgeSystem
from epicycle.linear.arrays.linearise import LinearisedArrays, linearise_arrays
from epicycle.linear.linearise import Linearised, linearise
from epicycle.linear.problem import Problem
from epicycle.linear.renewal import kernel_of
from epicycle.linear.system import LinearSystem
from epicycle.linear.waits import NO_LINE_GOES_ON, Waited
from epicycle.model.any_model import AnyModel, any_model
from epicycle.model.grouped import GroupedModel, any_size
from epicycle.model.groups import split_list
from epicycle.model.inner import InnerModel, inner
from epicycle.model.model import Model
from epicycle.model.periodicity import fast_cycles
from epicycle.model.whole_years import over_whole_years
from epicycle.threshold.doubts import doubts_about, first_cases_of_vectors
from epicycle.threshold.methods.estimate import Estimate
from epicycle.threshold.mixing import mixing_doubts

Subject = Model | LinearSystem | AgeSystem


DEFAULT_RTOL = 1e-8
"""The default of `r0`, and the tolerance of the questions that take none."""


@dataclass(frozen=True, eq=False)
class Posed:
    """A subject's linear problem, with what was found on the way to it, so that nothing is found twice.

    `linearised` holds the disease-free state. A kernel has none, and nor has a system given as callables.
    A large model has it in `vectors` instead.
    """

    subject: Subject
    problem: Problem
    linearised: Linearised | None = None
    vectors: LinearisedArrays | None = None

    @property
    def dies_out(self) -> str:
        """Who dies out even without infection, or ""."""
        found = self.linearised or self.vectors
        return "" if found is None else found.state.dies_out

    def notes(self) -> list[str]:
        """The warnings about the model as it was written."""
        if (found := self.linearised or self.vectors) is not None:
            return found.warnings
        return fast_cycles(self.subject) if isinstance(self.subject, InnerModel) else []

    def doubts(self, known: Estimate | None = None) -> list[str]:
        """The warnings that another choice would give another R0. `known` is this R0, if the caller has it."""
        if self.vectors is not None:
            return first_cases_of_vectors(self.vectors, known) + mixing_doubts(self.vectors.linear.model)
        if self.linearised is None:
            return []
        model = inner(self.subject)
        notes = doubts_about(model, self.linearised, known) + mixing_doubts(model)
        if isinstance(self.problem, Waited) and known is not None and known.value == 0 and self.problem.parts():
            notes.append(NO_LINE_GOES_ON)
        return notes


def pose(subject: Subject, rtol: float, method: str = "auto") -> Posed:
    """The problem, fine enough for numbers within `rtol`. This is the one place that asks how it is to be built.

    Only Floquet's method works on vectors, so for any other `method` a large model is written out.
    """
    if isinstance(subject, LinearSystem):
        return Posed(subject=subject, problem=subject._linear)
    if isinstance(subject, AgeSystem):
        return Posed(subject=subject, problem=subject._kernel)
    subject = over_whole_years(any_model(subject))
    model = any_size(subject) if method in ("auto", "floquet") else inner(subject)
    if isinstance(model, GroupedModel):
        try:
            found_as_vectors = linearise_arrays(model, orbit_tolerance(rtol))
            return Posed(subject=model, problem=found_as_vectors.linear, vectors=found_as_vectors)
        except NoAnswerError:
            # The search for the disease-free state has more means when the members are written out.
            if not model.can_be_written_out:
                raise
    subject = model.written_out
    if subject.kind == "renewal":
        return Posed(subject=subject, problem=kernel_of(subject))
    found = linearise(subject, orbit_tolerance(rtol))
    return Posed(subject=subject, problem=found.linear, linearised=found)


def warn_of(notes: Iterable[str]) -> None:
    for note in notes:
        warn(note)


def problem_of(subject: Subject, rtol: float, *, quiet: bool = False, method: str = "auto") -> Problem:
    """The problem alone. Unless `quiet`, it warns of how the model was read."""
    posed = pose(subject, rtol, method)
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
        on_vectors = problem.kind == "vectors" or not isinstance(subject, GroupedModel)
        return solve(problem_of(subject if on_vectors else inner(subject), rtol / 1000, quiet=True))
    return estimate


class Named(Protocol):
    @property
    def names(self) -> tuple[str, ...]: ...

    @property
    def receivers(self) -> list[int]: ...


def _items(types: str | Sequence[str | int]) -> Sequence[str | int]:
    if not isinstance(types, Iterable):
        raise wrong_type("types", "the names of infected compartments", types)
    return split_list(types) if isinstance(types, str) else list(types)


def _selected(problem: Named, item: str | int, subject: Subject | None) -> tuple[str, list[int]]:
    """One item of a set of types: its one spelling, and the places of its members."""
    name = canonical(str(item).strip())
    if isinstance(item, int) and 0 <= item < len(problem.names):
        name = problem.names[item]
    if name in problem.names:
        return name, [problem.names.index(name)]
    if isinstance(subject, AnyModel) and (selection := subject.families.select("compartments", name)) is not None:
        position = {member: place for place, member in enumerate(subject.structure.infected)}
        if places := [position[member] for member in selection.members if member in position]:
            return selection.text, places
    raise unknown("infected compartment", name, dict.fromkeys(each.partition("[")[0] for each in problem.names))


def type_names(problem: Named, types: str | Sequence[str | int], subject: Subject | None = None) -> tuple[str, ...]:
    """A set of types as results name it. A bare name stays one name, however many members it has."""
    return tuple(dict.fromkeys(_selected(problem, item, subject)[0] for item in _items(types)))


def receiving(problem: Named, subject: Subject | None) -> list[str]:
    """The compartments that new infections enter. With groups, each name stands for all its members."""
    names = [problem.names[index] for index in problem.receivers]
    has_groups = isinstance(subject, AnyModel) and subject.groups
    return list(dict.fromkeys(name.partition("[")[0] for name in names)) if has_groups else names


def type_indices(problem: Named, types: str | Sequence[str | int], subject: Subject | None = None) -> list[int]:
    """The places of some compartments, given by name, as "A,B", or by index. The `subject` knows their groups."""
    indices = [place for item in _items(types) for place in _selected(problem, item, subject)[1]]
    if not set(indices) & set(problem.receivers):
        raise InputError(
            f"no new infections enter {listing(type_names(problem, types, subject))}, so it has no type number. "
            f"They enter {listing(receiving(problem, subject))}"
        )
    return list(dict.fromkeys(indices))
