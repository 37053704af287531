"""Plots of sensitivities, control and eigenfunctions."""

from __future__ import annotations

from itertools import islice

import numpy as np
from matplotlib.axes import Axes

from epicycle.present import style
from epicycle.present.figures.groups import MOST_PANELS, member_panels
from epicycle.present.members import by_family, heading
from epicycle.present.plots import Drawing, Panel, drawing
from epicycle.present.words.levers import quantity, wholes_and_entries
from epicycle.present.words.model import when
from epicycle.threshold.control import BestDate, Campaign, CriticalValue
from epicycle.threshold.eigenfunctions import InfectionSeason, ReproductiveValue
from epicycle.threshold.search import is_table
from epicycle.threshold.sensitivity import Sensitivity

_MOST_BARS = 12
_MOST_CURVES = 6
"""As many as can be told apart in one panel."""

_NEAR_THRESHOLD = 1.3
"""Above this R0, a line at 1 would squeeze the curve flat."""


@drawing.register
def _(result: Sensitivity) -> Drawing:
    calendar = result._model.calendar
    strongest, entries = (dict(islice(each.items(), _MOST_BARS)) for each in wholes_and_entries(result))
    timed = [name for name in strongest if name in result.by_time][:_MOST_CURVES]

    def bars(ax: Axes) -> None:
        style.signed_bars(ax, strongest)
        ax.set(title="What matters", xlabel=f"Elasticity of {quantity(result)}")

    def entry_bars(ax: Axes) -> None:
        style.signed_bars(ax, entries)
        ax.set(title="The entries that matter most", xlabel=f"Elasticity of {quantity(result)}")

    def by_time(ax: Axes) -> None:
        for name in timed:
            ax.plot(result.times, result.by_time[name], label=name)
        style.threshold_line(ax, 0.0)
        ax.set(title="When it matters", ylabel=f"Elasticity {style.per_time(calendar)}")
        style.year_axis(ax, calendar)
        style.legend(ax)

    panels: list[Panel] = [bars, by_time] if timed else [bars]
    return result._model.name, [*panels, entry_bars] if entries else panels


@drawing.register
def _(result: CriticalValue) -> Drawing:
    label = f"Factor on {result.parameter}" if is_table(result._model, result.parameter) else result.parameter

    def curve(ax: Axes) -> None:
        ax.plot(*result._nearby_curve)
        ax.plot(result.current, result.current_r0, "s", color="black", label="now")
        if result.crossings:
            ax.plot(result.crossings, np.ones(len(result.crossings)), "o", color=style.RED, label="R0 = 1")
        style.threshold_line(ax)
        ax.set(xlabel=label, ylabel="R0", ylim=(0, min(ax.get_ylim()[1], 3 * max(result.current_r0, 1))))
        style.legend(ax)

    return result._model.name, [curve]


def _by_start(ax: Axes, result: Campaign | BestDate, label: str | None) -> None:
    """R0 round the period, with its lowest point."""
    calendar = result._model.calendar
    starts = np.concatenate([result.starts[-1:] - calendar.period, result.starts, result.starts[:1] + calendar.period])
    ax.plot(starts, np.pad(result.r0_by_start, 1, mode="wrap"), label=label)
    ax.plot(
        result.best_start,
        result.r0,
        "o",
        color=style.RED,
        label=f"best: {when(calendar.every_year, result.best_start)}",
    )
    if result.r0 < _NEAR_THRESHOLD:
        style.threshold_line(ax)


@drawing.register
def _(result: Campaign) -> Drawing:
    def curve(ax: Axes) -> None:
        _by_start(ax, result, "with the campaign")
        ax.axhline(result.current_r0, color="black", linestyle=":", label="without")
        ax.set(title=f"{result.parameter} × {result.factor:g} for a time of {result.duration:g}", ylabel="R0")
        style.year_axis(ax, result._model.calendar, "Start of the campaign")
        style.legend(ax)

    return result._model.name, [curve]


@drawing.register
def _(result: BestDate) -> Drawing:
    def curve(ax: Axes) -> None:
        _by_start(ax, result, None)
        ax.plot(result.current_start, result.current_r0, "s", color="black", label="now", clip_on=False)
        ax.set(title="R0 by the date of the pulse", ylabel="R0")
        style.year_axis(ax, result._model.calendar, "Date of the pulse")
        style.legend(ax)

    return result._model.name, [curve]


@drawing.register
def _(result: InfectionSeason | ReproductiveValue) -> Drawing:
    is_season = isinstance(result, InfectionSeason)
    title = "The season of new infections" if is_season else "The reproductive value of a case"
    wholes, families = by_family(result._families.compartments, result.values)
    by_member: list[Panel] = []
    for members in families:
        # New infections add up, and the values of cases do not.
        name = f"{heading(members.family)}, {'in total' if is_season else 'on average'}"
        wholes[name] = (np.sum if is_season else np.mean)(members.values, axis=0)
        by_member += member_panels(
            members, result.times, result._calendar, "By member", "Times the mean", mean=not is_season
        )

    def curves(ax: Axes) -> None:
        for name, values in islice(wholes.items(), style.MOST_LINES):
            ax.plot(result.times, values, label=name)
        if isinstance(result, InfectionSeason):
            style.pulse_lines(ax, np.array([pulse["time"] for pulse in result.pulses]))
        ax.set(title=title, ylabel="Times the mean", ylim=(0, None))
        style.year_axis(ax, result._calendar)
        style.legend(ax)

    return result._name, [curves, *by_member[:MOST_PANELS]]
