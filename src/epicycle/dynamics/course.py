"""Compartments and flows through time, ready to be drawn, and a user's choice among them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np

from epicycle.arrays import Array
from epicycle.dynamics.arguments import as_names
from epicycle.dynamics.layout import Columns, Layout, Part
from epicycle.errors import InputError, unknown
from epicycle.expressions.parser import canonical
from epicycle.model.any_model import AnyModel
from epicycle.model.calendar import Calendar
from epicycle.result import Result, Topic

if TYPE_CHECKING:
    from matplotlib.axes import Axes

QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)


@dataclass(frozen=True, eq=False)
class Curve:
    """For stochastic runs, `values` is the median, and `bands` holds the low and high sides of 90% and 50%.

    The values of a pulse are amounts that move at once, with nothing between them.
    """

    name: str
    times: Array
    values: Array
    bands: tuple[tuple[Array, Array], ...] = ()
    is_pulse: bool = False
    is_observed: bool = False

    @classmethod
    def of(cls, name: str, times: Array, values: Array, *, is_pulse: bool = False, is_observed: bool = False) -> Curve:
        """From `values` with the axes (time) or (run, time)."""
        bands: tuple[tuple[Array, Array], ...] = ()
        if values.ndim > 1:
            low, lower, values, upper, high = np.quantile(values, QUANTILES, axis=0)
            bands = ((low, high), (lower, upper))
        return cls(name=name, times=times, values=values, bands=bands, is_pulse=is_pulse, is_observed=is_observed)


@dataclass(frozen=True, eq=False)
class Spread:
    """A curve for each label of one `axis`, which add up to the curve of `name`."""

    name: str
    axis: str
    curves: list[Curve]
    is_flow: bool


@dataclass(frozen=True, eq=False)
class Sheet:
    """The compartments of a run, its flows or its pulses. The `values` have the axes (time) or (run, time)."""

    columns: Columns
    times: Array
    values: Mapping[str, Array]
    is_flow: bool = False
    is_pulse: bool = False

    @classmethod
    def of_pulses(cls, layout: Layout, times: Array, flows: Mapping[str, Array]) -> Sheet:
        """From the counts of all `flows`."""
        values = {name: flows[name] for name in layout.pulses.names}
        return cls(layout.pulses, times, values, is_flow=True, is_pulse=True)

    def curve(self, name: str) -> Curve:
        return self._curve(name, self.values[name])

    def _curve(self, name: str, values: Array) -> Curve:
        return Curve.of(name, self.times, values, is_pulse=self.is_pulse)

    def spreads(self, part: Part, name: str, rows: Array) -> list[Spread]:
        """The members at `rows` of a part, along each axis on which they differ, and summed over the others."""
        found = []
        for index, axis, places in zip(part.family.indices, part.axes, part.family.coordinates, strict=True):
            sums: dict[int, Array] = {}
            for row, place in zip(rows.tolist(), places[rows].tolist(), strict=True):
                sums[place] = sums.get(place, 0) + self.values[part.names[row]]
            if len(sums) > 1:
                curves = [self._curve(axis.labels[place], sums[place]) for place in sorted(sums)]
                found.append(Spread(name=name, axis=index, curves=curves, is_flow=self.is_flow))
        return found


@dataclass(frozen=True, eq=False)
class Course:
    """The `flows` are counts in each step if `per_step`, and else rates."""

    layout: Layout
    calendar: Calendar
    compartments: Sheet
    flows: Sheet
    pulses: Sheet
    per_step: bool
    observations: Mapping[str, Array] = field(default_factory=dict)
    observed_at: Array = field(default_factory=lambda: np.zeros(0))

    def observed(self, name: str) -> Curve:
        return Curve.of(name, self.observed_at, self.observations[name], is_observed=True)

    @property
    def model(self) -> AnyModel:
        return self.layout.model


class HasCourse(Result, ABC):
    """A result whose plot shows a run."""

    @property
    @abstractmethod
    def _course(self) -> Course:
        """The curves to draw."""

    def plot(self, ax: Axes | None = None, compartments: str | Sequence[str] | None = None) -> Axes:
        """Draw the run on `ax`, or on a new figure.

        `compartments` names the compartments and flows to draw together, as in ["S", "I"]. A flow
        with the name of a compartment is "NAME (flow)", and an observation with that of either is
        "NAME (observation)". With groups, "I" is the total and "I[0-4]" a member, and "I[age]" gives a
        panel of all members.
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
    spreads: list[Spread]


def _add(choice: Choice, sheet: Sheet, text: str) -> bool:
    """Add what `text` names in one sheet, if it names anything."""
    curves = choice.flows if sheet.is_flow else choice.compartments
    name = next((each for each in (text, canonical(text)) if each in sheet.values), None)
    if name is None and (found := sheet.columns.select(text)) is not None:
        part, selection = found
        if len(selection.rows) > 1:
            choice.spreads.extend(sheet.spreads(part, selection.text, selection.rows))
            return True
        name = part.names[selection.rows[0]] if len(selection.rows) else None
    if name is not None:
        curves.append(sheet.curve(name))
    return name is not None


def _choice(result: HasCourse, names: list[str]) -> Choice:
    if not names:
        raise InputError("compartments must name at least one compartment or flow")
    course = result._course
    choice = Choice(whole=result, compartments=[], flows=[], spreads=[])
    for name in dict.fromkeys(names):
        sheets = [course.pulses, course.flows]
        observed = name.removesuffix(" (observation)")
        is_taken = name in course.compartments.values or name in course.flows.values
        if observed in course.observations and not is_taken:
            choice.compartments.append(replace(course.observed(observed), name=name))
            continue
        if not name.endswith(" (flow)"):
            sheets.insert(0, course.compartments)
        if not any(_add(choice, sheet, name.removesuffix(" (flow)")) for sheet in sheets):
            compartments = [part.name for part in course.layout.compartments.parts]
            flows = [part.name for part in course.layout.flows.parts]
            flows = [f"{flow} (flow)" if flow in compartments else flow for flow in flows]
            raise unknown("compartment or flow", name, [*compartments, *flows, *course.observations])
    return choice
