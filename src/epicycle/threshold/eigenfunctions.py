"""The season of new infections, and the reproductive value of a case (Bacaër and Gomes 2009, section 2)."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np

from epicycle.arrays import Array
from epicycle.errors import InputError, NoAnswerError
from epicycle.model.any_model import AnyModel
from epicycle.model.calendar import Calendar
from epicycle.model.groups import Groups
from epicycle.model.pulses import instants_of
from epicycle.result import Result, Topic, keeps_warnings
from epicycle.threshold.methods import choice
from epicycle.threshold.problem import Subject, pose, warn_of

_TOLERANCE = 1e-6
"""The error aimed at, as a share of the highest value."""

_USELESS = 0.1
"""With an error over this share of the highest value, there is no curve to give."""

_LEVELS = 4
"""The mesh is halved up to three times. The change between two meshes gives the error."""


@dataclass(frozen=True, eq=False)
class _Curves(Result):
    """`values` by compartment at `times`. With groups, a bare name has the total of its members.

    `error` bounds the absolute error of each member.
    """

    _topic = Topic.LEVERS

    times: Array
    values: dict[str, Array]
    error: float
    _name: str = field(repr=False)
    _calendar: Calendar = field(repr=False)
    _families: Groups = field(repr=False)

    @property
    def peak_time(self) -> float:
        totals = self._families.indexed("compartments")
        members = [curve for name, curve in self.values.items() if name not in totals]
        return float(self.times[np.sum(members, axis=0).argmax()])

    def _json(self) -> Mapping[str, Any]:
        return {**super()._json(), "peak_time": self.peak_time}

    def _table(self) -> Mapping[str, Any]:
        return {"t": self.times, **self.values}


@dataclass(frozen=True, eq=False)
class InfectionSeason(_Curves):
    """The eigenfunction of the next-generation operator, scaled so that its total has the mean 1.

    `pulses` has the "time" and "share" of each pulse of new infections. The curves' mean is then what they leave of 1.
    """

    pulses: tuple[dict[str, float], ...] = ()

    @property
    def peak_time(self) -> float:
        if self.pulses and not any(curve.any() for curve in self.values.values()):
            return max(self.pulses, key=lambda pulse: pulse["share"])["time"]
        return super().peak_time


class ReproductiveValue(_Curves):
    """The periodic solution of the adjoint equation, scaled so that its mean over compartments is 1."""


_Result = TypeVar("_Result", bound=_Curves)


def _curves(result: type[_Result], subject: Subject, *, adjoint: bool) -> _Result:
    posed = pose(subject, 1e-8)
    warn_of(posed.notes() + posed.doubts())
    problem = posed.problem
    if problem.backwards:
        raise InputError("an AgeSystem has no eigenfunctions here. Write it as a renewal model")
    method = choice.choose(problem, "auto", None)
    found = choice.growth_rate(problem, 1e-8) if adjoint else choice.reproduction_number(problem, method, None, 1e-8)
    if not adjoint and found.value == 0:
        raise NoAnswerError("R0 is 0, so new infections have no season")
    if found.tied:
        raise NoAnswerError("two separate parts of the model tie, so no single eigenfunction stands out")
    assert found.mode is not None
    edges = problem.curve_times()
    times, shares = edges[:-1], np.diff(edges) / problem.calendar.period
    # Hidden stages come last, under their compartment's name. A case is taken at the start of its wait.
    named = len(set(problem.names))
    previous = None
    error = np.inf
    values = np.zeros(0)
    for level in range(_LEVELS):
        try:
            members, path = found.mode.eigenfunction(found.value, times, level, adjoint=adjoint)
        except NoAnswerError:
            if level < 2:
                raise
            break
        values = np.zeros((len(problem.names), len(path)))
        values[members] = path.T
        means = values @ np.append(shares, np.ones(len(path) - len(times)))
        values /= means[:named].mean() if adjoint else means.sum()
        error = np.inf if previous is None else 2 * float(np.abs(values - previous).max()) + 1e-8 * values.max()
        if error < _TOLERANCE * values.max():
            break
        previous = values
    if not math.isfinite(error):
        raise NoAnswerError("the eigenfunction spans more than floats can hold")
    if error > _USELESS * values.max():
        raise NoAnswerError("the eigenfunction did not converge. It may be infinite at some date")
    values, at_pulses = np.split(values, [len(times)], axis=1)
    shown = range(named) if adjoint else problem.receivers
    name = getattr(subject, "name", "Linear system")
    curves = {problem.names[index]: values[index] for index in shown}
    families = subject.families if isinstance(subject, AnyModel) else Groups()
    totals = {}
    for family in families.indexed("compartments").values():
        if own := [curves[each] for each in family.names if each in curves]:
            totals[family.name] = np.sum(own, axis=0)
    curved = result(
        times=times, values=curves | totals, error=error, _name=name, _calendar=problem.calendar, _families=families
    )
    if not at_pulses.any():
        return curved
    assert isinstance(curved, InfectionSeason)
    pairs = sorted(zip(instants_of(posed.subject).tolist(), at_pulses.sum(axis=0).tolist(), strict=True))
    return replace(curved, pulses=tuple({"time": time, "share": share} for time, share in pairs if share))


@keeps_warnings
def infection_season(model: Subject) -> InfectionSeason:
    """When in the period new infections fall, generation after generation: the v with Kv = R0 v.

    Args:
        `model`: a model or a LinearSystem.

    Returns:
        An InfectionSeason, with `values` by compartment at `times`, their `error`, and the `peak_time`.

    >>> list(ec.infection_season(ec.load("sir-seasonal")).values)
    ['I']
    """
    return _curves(InfectionSeason, model, adjoint=False)


@keeps_warnings
def reproductive_value(model: Subject) -> ReproductiveValue:
    """What one case adds to the epidemic in the long run, by date and compartment.

    It is the periodic w with -w' + r w = (F - V)ᵀ w, where r is the growth rate.

    Args:
        `model`: a model or a LinearSystem.

    Returns:
        A ReproductiveValue, with `values` by compartment at `times`, their `error`, and the `peak_time`.
        A case is worth most just as the high season begins:

    >>> ec.reproductive_value(ec.load("sir-seasonal")).peak_time
    0.0
    """
    return _curves(ReproductiveValue, model, adjoint=True)
