"""Compartments and flows through time, ready to be drawn, and a user's choice among them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from epicycle.arrays import Array
from epicycle.dynamics.arguments import as_names
from epicycle.errors import InputError, unknown
from epicycle.expressions.parser import canonical
from epicycle.model.calendar import Calendar
from epicycle.model.inner import InnerModel
from epicycle.result import Result, Topic

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False)
class Curve:
    """For stochastic runs, `values` is the median, and `bands` holds the low and high sides of 90% and 50%."""

    name: str
    times: Array
    values: Array
    bands: tuple[tuple[Array, Array], ...] = ()


@dataclass(frozen=True, eq=False)
class Course:
    """The `flows` are counts in each step if `per_step`, and else rates."""

    model: InnerModel
    calendar: Calendar
    compartments: dict[str, Curve]
    flows: dict[str, Curve]
    per_step: bool


class HasCourse(Result, ABC):
    """A result whose plot shows a run."""

    @property
    @abstractmethod
    def _course(self) -> Course:
        """The curves to draw."""

    def plot(self, ax: Axes | None = None, compartments: str | Sequence[str] | None = None) -> Axes:
        """Draw the run on `ax`, or on a new figure.

        `compartments` names the compartments and flows to draw together, as in ["S", "I"]. A flow
        with the name of a compartment is "NAME (flow)".
        """
        if compartments is None:
            return super().plot(ax)
        return _choice(self, as_names(compartments, "compartments")).plot(ax)


@dataclass(frozen=True, eq=False)
class Choice(Result):
    """Some of the curves of the result `whole`."""

    _topic = Topic.DYNAMICS

    whole: HasCourse
    compartments: list[Curve]
    flows: list[Curve]


def _choice(result: HasCourse, names: list[str]) -> Choice:
    if not names:
        raise InputError("compartments must name at least one compartment or flow")
    course = result._course
    flows = {f"{name} (flow)" if name in course.compartments else name: curve for name, curve in course.flows.items()}
    choice = Choice(whole=result, compartments=[], flows=[])
    for name in dict.fromkeys(names):
        if canonical(name) in course.compartments:
            choice.compartments.append(course.compartments[canonical(name)])
        elif name in flows:
            choice.flows.append(flows[name])
        else:
            raise unknown("compartment or flow", name, [*course.compartments, *flows])
    return choice
