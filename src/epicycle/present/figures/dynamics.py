"""Plots of simulations, final sizes, cycles and risks."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from matplotlib.axes import Axes

from epicycle.dynamics.bifurcation import Bifurcation
from epicycle.dynamics.course import Choice, Course, Curve, HasCourse
from epicycle.dynamics.cycles import Cycle
from epicycle.dynamics.final_size import FinalSize, FinalSizeScan
from epicycle.dynamics.risk import Risk
from epicycle.dynamics.simulation import Ensemble
from epicycle.model.calendar import Calendar
from epicycle.present import style
from epicycle.present.plots import Drawing, Panel, drawing
from epicycle.present.words.dynamics import risk_question

_MOST_BANDED = 4
"""More curves than this hide each other's bands."""
_DEPTH = 1e-12
"""A logarithmic axis goes down to this share of the peak, so that a deep trough does not flatten the waves."""
_FEWEST_FOR_A_LINE = 40
"""Fewer dates of import than this are drawn as points."""


def _lines(title: str, label: str, calendar: Calendar, curves: Sequence[Curve], *, log: bool = False) -> Panel:
    def panel(ax: Axes) -> None:
        for curve in curves:
            x = style.time_axis(ax, calendar, curve.times)
            [line] = ax.plot(x, curve.values, label=curve.name, marker="o" if len(x) == 1 else None)
            for low, high in curve.bands:
                ax.fill_between(x, low, high, color=line.get_color(), alpha=0.18, linewidth=0)
        top = max(float(curve.values.max()) for curve in curves)
        if log and top > 0:
            ax.set_yscale("log")
            ax.set_ylim(max(ax.get_ylim()[0], top * _DEPTH), 3 * top)
        ax.set(title=title, ylabel=label)
        style.legend(ax)

    return panel


def _flow_unit(course: Course) -> str:
    return "per step" if course.per_step else style.per_time(course.calendar).lower()


def _overview(course: Course) -> list[Panel]:
    model, calendar = course.model, course.calendar
    flows = list(course.flows.values())
    new = [curve for curve, flow in zip(flows, model.structure.flows, strict=True) if flow.new]
    infected = [course.compartments[name] for name in model.infected]
    others = [curve for name, curve in course.compartments.items() if name not in model.infected]
    stochastic = bool(infected[0].bands)
    most = _MOST_BANDED if stochastic else style.MOST_LINES
    title = "Infected so far" if model.kind == "renewal" else "Infected"
    panels = [
        _lines("New infections", _flow_unit(course).capitalize(), calendar, (new or flows)[:most]),
        # Stochastic runs reach zero, which a logarithmic axis cannot show.
        _lines(title, "Amount", calendar, infected[:most], log=not stochastic),
    ]
    if others:
        panels.append(_lines("Uninfected", "Amount", calendar, others[:most]))
    return panels


def _title(result: HasCourse) -> str:
    name = result._course.model.name
    match result:
        case Ensemble():
            return f"{name}: median, 50% and 90% of {result.runs:,} runs, of which {result.extinct:.0%} died out"
        case FinalSize():
            return f"{name}: final size {result.final_size:.4g}"
        case Cycle(kind="cycle"):
            periods = "period" if result.multiple == 1 else "periods"
            return f"{name}: a cycle of {result.multiple} {periods}"
        case Cycle():
            return f"{name}: {result.kind}"
    return name


@drawing.register
def _(result: HasCourse) -> Drawing:
    return _title(result), _overview(result._course)


@drawing.register
def _(choice: Choice) -> Drawing:
    course, flows = choice.whole._course, choice.flows
    unit = _flow_unit(course)
    if choice.compartments:
        # One axis serves both, so the legend gives the flows' unit.
        flows = [replace(curve, name=f"{curve.name} ({unit})") for curve in flows]
    label = "Amount" if choice.compartments else unit.capitalize()
    return _title(choice.whole), [_lines("", label, course.calendar, [*choice.compartments, *flows])]


@drawing.register
def _(result: FinalSizeScan) -> Drawing:
    def curve(ax: Axes) -> None:
        ax.plot(result.values, result.final_size, marker=".", label="with seasons")
        for values, label in ((result.constant_rate_size, "constant rates"), (result.lower_bound, "lower bound")):
            if np.isfinite(values).any():
                ax.plot(result.values, values, label=label)
        ax.set(xlabel=result.varied, ylabel="Final size", ylim=(0, None), xscale=style.scale_of(result.values))
        if result.varied == "start" and 0 <= result.values.min() <= result.values.max() <= result._model.period:
            style.year_axis(ax, result._model.calendar, "Start of the epidemic")
        style.legend(ax)

    return result._model.name, [curve]


@drawing.register
def _(result: Bifurcation) -> Drawing:
    def diagram(ax: Axes) -> None:
        table = result.to_pandas()
        up, down = (table[table.sweep == way] for way in ("up", "down"))
        ax.plot(
            up.value,
            up.total,
            "o",
            markersize=5,
            markerfacecolor="none",
            markeredgewidth=0.7,
            color=style.BLUE,
            label="going up",
        )
        ax.plot(down.value, down.total, ".", markersize=3, color=style.RED, label="going down")
        for index, each in enumerate(result.doublings):
            ax.axvline(
                each["value"], color=style.GREY, linewidth=0.8, linestyle=":", label=None if index else "doubling"
            )
        ax.set(xlabel=result.varied, ylabel=f"{result.observed} in each period", xscale=style.scale_of(result.values))
        style.legend(ax)

    return result._model.name, [diagram]


@drawing.register
def _(result: Risk) -> Drawing:
    def calendar(ax: Axes) -> None:
        order = np.argsort(result.times)
        x, chance = style.time_axis(ax, result._calendar, result.times[order]), result.probability[order]
        ax.plot(x, chance, "o" if len(x) < _FEWEST_FOR_A_LINE else "-", color=style.RED)
        if len(x) >= _FEWEST_FOR_A_LINE:
            ax.fill_between(x, chance, color=style.RED, alpha=0.25, linewidth=0)
        ax.set(
            title=style.wrapped(risk_question(result)),
            xlabel="Date of the import" if result._calendar.annual else ax.get_xlabel(),
        )
        ax.set(ylabel="Probability", ylim=(0, None if chance.any() else 1))

    return result._model.name, [calendar]
