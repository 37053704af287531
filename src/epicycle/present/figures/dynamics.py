"""Plots of simulations, final sizes, cycles and risks."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.ticker import LogFormatter

from epicycle.arrays import Array
from epicycle.dynamics.bifurcation import Bifurcation
from epicycle.dynamics.course import Choice, Course, Curve, HasCourse, Sheet, Spread
from epicycle.dynamics.cycles import Cycle
from epicycle.dynamics.drawn_observations import by_stem
from epicycle.dynamics.final_size import FinalSize, FinalSizeScan
from epicycle.dynamics.layout import Part
from epicycle.dynamics.risk import Risk
from epicycle.dynamics.simulated import Ensemble
from epicycle.expressions.at_instants import SAME_INSTANT
from epicycle.model.calendar import Calendar
from epicycle.numerics import mesh
from epicycle.present import style
from epicycle.present.figures.outbreaks import outbreak_rows
from epicycle.present.plots import Drawing, Panel, drawing
from epicycle.present.words.dynamics import risk_question
from epicycle.present.words.outbreaks import percent

_MOST_BANDED = 4
"""More curves than this hide each other's bands."""
_DEPTH = 1e-12
"""A logarithmic axis goes down to this share of the peak, so that a deep trough does not flatten the waves."""
_MOST_STRIPS = 5
"""Up to so many members each get a small plot of their own. More go in a heat map."""
_MOST_LABELS = 18
"""So many labels fit beside a heat map."""
_UNLIKE, _HEAT_DEPTH = 100, 1e-6
"""Members whose peaks differ by the first factor need logarithmic colours, which go down to the second."""
_MOST_SPREADS = 3
"""Panels of members in an overview."""
_MOST_OBSERVED = 4
"""Panels of observations in an overview."""
_FEWEST_FOR_A_LINE = 40
"""Fewer dates of import than this are drawn as points."""


def _stems(ax: Axes, x: Array, curve: Curve, color: str | None = None) -> None:
    """A pulse's amounts, each as a point on a stalk. For stochastic runs the bands are bars round it."""
    acts = (curve.bands[0][1] if curve.bands else curve.values) != 0
    [points] = ax.plot(x[acts], curve.values[acts], "o", markersize=4, label=curve.name, color=color)
    ax.vlines(x[acts], 0, curve.values[acts], color=points.get_color(), linewidth=0.8)
    for low, high in curve.bands:
        ax.vlines(x[acts], low[acts], high[acts], color=points.get_color(), alpha=0.25, linewidth=6)
    # With this the axis spans the whole run, as those of the other panels do.
    ax.hlines(0, x[0], x[-1], color=style.GREY, linewidth=0.5)


def _lines(title: str, label: str, calendar: Calendar, curves: Sequence[Curve], *, log: bool = False) -> Panel:
    def panel(ax: Axes) -> None:
        for curve in curves:
            x = style.time_axis(ax, calendar, curve.times)
            if curve.is_pulse:
                _stems(ax, x, curve)
                continue
            if curve.is_observed:
                [line] = ax.plot(x, curve.values, "o", label=curve.name, markersize=3)
            else:
                [line] = ax.plot(x, curve.values, label=curve.name, marker="o" if len(x) == 1 else None)
            for low, high in curve.bands:
                ax.fill_between(x, low, high, color=line.get_color(), alpha=0.18, linewidth=0)
        top = max(float(curve.values.max()) for curve in curves)
        if log and top > 0:
            ax.set_yscale("log")
            # The default would write mathematics, which our plots show as plain text.
            ax.yaxis.set_minor_formatter(LogFormatter())
            ax.set_ylim(max(ax.get_ylim()[0], top * _DEPTH), 3 * top)
        ax.set(title=title, ylabel=label)
        style.legend(ax)

    return panel


def _flow_unit(course: Course, curve: Curve) -> str:
    if curve.is_pulse:
        return "moved at once"
    return "per step" if course.per_step else style.per_time(course.calendar).lower()


def _strips(ax: Axes, x: Array, curves: Sequence[Curve]) -> None:
    """Small multiples, one above the other, on the time axis of `ax`. Each has its own scale."""
    ax.plot(x[[0, -1]], [0, 0], linewidth=0)
    ax.set_yticks([])
    ax.spines["left"].set_visible(False)
    for row, curve in enumerate(reversed(curves)):
        strip = ax.inset_axes((0, row / len(curves), 1, 0.8 / len(curves)))
        if curve.is_pulse:
            _stems(strip, x, curve, style.BLUE)
        else:
            strip.plot(x, curve.values, color=style.BLUE, marker="o" if len(x) == 1 else None)
            for low, high in curve.bands:
                strip.fill_between(x, low, high, color=style.BLUE, alpha=0.18, linewidth=0)
        strip.set(xlim=ax.get_xlim(), xticks=[], ylim=(min(curve.values.min(), 0), None))
        strip.yaxis.set_major_formatter("{x:g}")
        strip.locator_params(axis="y", nbins=2)
        strip.tick_params(labelsize=8)
        strip.text(1.02, 0.5, style.wrapped(curve.name, 16), transform=strip.transAxes, va="center", fontsize=9)


def _heat_map(ax: Axes, x: Array, spread: Spread, unit: str) -> None:
    values = np.array([curve.values for curve in spread.curves])
    peaks = values.max(axis=1)
    top = float(peaks.max())
    norm = Normalize(min(values.min(), 0), top if top > 0 else 1)
    if top > _UNLIKE * peaks[peaks > 0].min(initial=np.inf):
        values = values.clip(min=max(top * _HEAT_DEPTH, values[values > 0].min()))
        norm = LogNorm(values.min(), top)
    rows = np.arange(len(values))
    cells = ax.pcolormesh(x, rows, values, shading="nearest", norm=norm, cmap="YlGnBu", rasterized=True)
    labelled = rows[:: math.ceil(len(rows) / _MOST_LABELS)]
    ax.set_yticks(labelled, [style.wrapped(spread.curves[row].name, 24) for row in labelled], fontsize=8)
    ax.set(ylim=(len(rows) - 0.5, -0.5), ylabel=spread.axis)
    label = f"{unit}, median" if spread.curves[0].bands else unit
    ax.figure.colorbar(cells, cax=ax.inset_axes((1.02, 0, 0.025, 1)), label=label)


def _members(course: Course, spread: Spread) -> Panel:
    unit = _flow_unit(course, spread.curves[0]).capitalize() if spread.is_flow else "Amount"

    def panel(ax: Axes) -> None:
        x = style.time_axis(ax, course.calendar, spread.curves[0].times)
        title = f"{spread.name} by {spread.axis}"
        if len(spread.curves) > _MOST_STRIPS:
            _heat_map(ax, x, spread, unit)
        else:
            _strips(ax, x, spread.curves)
            title += f" ({unit.lower()})" if spread.is_flow else ""
        ax.set_title(title)

    return panel


def _steady(course: Course, flows: Sequence[Part]) -> list[Part]:
    """Those that are no pulses."""
    return [part for part in flows if part not in course.layout.pulses.parts]


def _main_spreads(course: Course, infected: Sequence[Part]) -> list[Spread]:
    """The new infections along each of their groups or, if they have none, the infected."""
    layout = course.layout
    for sheet, parts in ((course.flows, _steady(course, layout.infections)), (course.compartments, infected)):
        found = [
            spread
            for part in [each for each in parts if each.axes][:_MOST_SPREADS]
            for spread in sheet.spreads(part, part.name, np.arange(len(part.names)))
            if spread.axis.rstrip("'") in course.model.groups
        ]
        if found:
            return found[:_MOST_SPREADS]
    return []


def _observations(course: Course, most: int) -> list[Panel]:
    """Each observation has a scale of its own. Members share a panel, which shows the `most` that are largest."""
    panels = []
    for stem, names in list(by_stem(list(course.observations)).items())[:_MOST_OBSERVED]:
        largest = set(sorted(names, key=lambda name: -course.observations[name].sum())[:most])
        some = f", the largest {most} of {len(names):,}" if len(names) > most else ""
        curves = [course.observed(name) for name in names if name in largest]
        panels.append(_lines(style.wrapped(f"Observations of {stem}{some}"), "In each row", course.calendar, curves))
    return panels


def _overview(course: Course) -> list[Panel]:
    """The totals, the members, and any observations."""
    model, layout, calendar = course.model, course.layout, course.calendar
    infected = layout.compartments.holding(model.structure.infected)
    others = [part for part in layout.compartments.parts if part not in infected]
    stochastic = course.compartments.values[infected[0].name].ndim > 1
    most = _MOST_BANDED if stochastic else style.MOST_LINES

    def totals(sheet: Sheet, parts: Sequence[Part]) -> list[Curve]:
        return [sheet.curve(part.name) for part in parts[:most]]

    new = totals(course.flows, _steady(course, layout.infections) or _steady(course, layout.flows.parts))
    title = "Infected so far" if model.kind == "renewal" else "Infected"
    panels = [_lines("New infections", _flow_unit(course, new[0]).capitalize(), calendar, new)] if new else []
    # Stochastic runs reach zero, which a logarithmic axis cannot show.
    panels.append(_lines(title, "Amount", calendar, totals(course.compartments, infected), log=not stochastic))
    if others:
        panels.append(_lines("Uninfected", "Amount", calendar, totals(course.compartments, others)))
    if pulses := totals(course.pulses, layout.pulses.parts):
        panels.append(_lines("Pulses", _flow_unit(course, pulses[0]).capitalize(), calendar, pulses))
    panels += [_members(course, spread) for spread in _main_spreads(course, infected)]
    return panels + _observations(course, most)


def _title(result: HasCourse) -> str:
    name = result._course.model.name
    match result:
        case Ensemble(runs=1):
            return f"{name}: one run"
        case Ensemble():
            major = result.outbreaks.major
            share = f", of which {percent(major.share)} had a major outbreak" if major else ""
            return f"{name}: median, 50% and 90% of {result.runs:,} runs{share}"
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
def _(result: Ensemble) -> Drawing:
    return _title(result), [*_overview(result._course), *outbreak_rows(result.outbreaks)]


@drawing.register
def _(choice: Choice) -> Drawing:
    course, flows = choice.whole._course, choice.flows
    units = {_flow_unit(course, curve) for curve in flows}
    if len(units) == 1 and not choice.compartments:
        label = units.pop().capitalize()
    else:
        # One axis serves all, so the legend gives the flows' units.
        label = "Amount"
        flows = [replace(curve, name=f"{curve.name} ({_flow_unit(course, curve)})") for curve in flows]
    curves = [*choice.compartments, *flows]
    panels = [_lines("", label, course.calendar, curves)] if curves else []
    return _title(choice.whole), panels + [_members(course, spread) for spread in choice.spreads]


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


def _with_upright_jumps(times: Array, values: Array, jumps: Array) -> tuple[Array, Array]:
    """A curve that holds its values up to each of the `jumps` from either side. The value at one is that after it."""
    after = np.searchsorted(times, jumps - SAME_INSTANT * mesh.reach(times)).clip(1, len(times) - 1)
    places, sides = np.repeat(after, 2), np.column_stack([values[after - 1], values[after]]).ravel()
    return np.insert(times, places, np.repeat(jumps, 2)), np.insert(values, places, sides)


@drawing.register
def _(result: Risk) -> Drawing:
    def calendar(ax: Axes) -> None:
        order = np.argsort(result.times)
        times, chance, is_line = result.times[order], result.probability[order], len(order) >= _FEWEST_FOR_A_LINE
        if is_line:
            times, chance = _with_upright_jumps(times, chance, result._jump_times)
        x = style.time_axis(ax, result._calendar, times)
        ax.plot(x, chance, "-" if is_line else "o", color=style.RED)
        if is_line:
            ax.fill_between(x, chance, color=style.RED, alpha=0.25, linewidth=0)
        ax.set(
            title=style.wrapped(risk_question(result)),
            xlabel="Date of the import" if result._calendar.annual else ax.get_xlabel(),
        )
        ax.set(ylabel="Probability", ylim=(0, None if chance.any() else 1))

    return result._model.name, [calendar]
