"""Plots of the threshold results. The curves are the result's own, from `threshold.season`."""

from __future__ import annotations

from itertools import islice

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from epicycle.errors import InputError
from epicycle.model.as_written import AsWritten
from epicycle.present import style
from epicycle.present.diagram import flow_diagram
from epicycle.present.figures.groups import MOST_PANELS, MOST_TABLES, member_panels, table_panels
from epicycle.present.members import by_family, groups_of
from epicycle.present.plots import Drawing, Panel, drawing
from epicycle.present.summaries import title
from epicycle.present.words.years import year_name
from epicycle.threshold.by_year import ByYear
from epicycle.threshold.check import Check
from epicycle.threshold.number_results import R0, GrowthRate, TypeNumber


@drawing.register
def _(result: Check) -> Drawing:
    tables = AsWritten(result._model).tables()
    try:
        diagram = flow_diagram(result._model)[1]
    except InputError:
        # Too many boxes for a diagram, but the tables can still be seen.
        if not tables:
            raise
        diagram = []
    cut = f" ({MOST_TABLES} of its {len(tables)} tables)" if len(tables) > MOST_TABLES else ""
    return result.name + cut, [*diagram, *table_panels(tables)]


def _years_of_the_whole(result: R0, years: ByYear) -> str:
    """What the main R0 stands for. It leaves out the last years unless they fill a period."""
    stretch = getattr(result._subject, "stretch", None)
    if stretch is None:
        return "mean year"
    if stretch.years == len(years.years):
        return "whole record"
    first, last = (year_name(year, years.starts) for year in years.years[[0, stretch.years - 1]])
    return f"{first} to {last}"


def _by_year(result: R0, years: ByYear) -> Drawing:
    def panel(ax: Axes) -> None:
        ax.plot(years.years, years.r0, color=style.GREY, linewidth=0.8)
        for label, chosen, colour in (("above 1", years.r0 > 1, style.RED), ("below 1", years.r0 <= 1, style.BLUE)):
            if chosen.any():
                ax.plot(years.years[chosen], years.r0[chosen], "o", color=colour, label=label)
        ax.axhline(result.value, color="black", linewidth=0.8, linestyle="--", label=_years_of_the_whole(result, years))
        style.threshold_line(ax)
        ax.set(title="Each year's R0, if it repeated", ylabel="R0")
        ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        ax.xaxis.set_major_formatter(lambda year, _: year_name(round(year), years.starts))
        style.legend(ax)

    return f"{title(result._subject)}: R0 = {result.value:.4g}", [panel]


@drawing.register
def _(result: R0 | TypeNumber | GrowthRate) -> Drawing:
    if isinstance(result, R0) and result._years is not None:
        return _by_year(result, result._years)
    year = result._season
    calendar = year.calendar
    receivers, families = by_family(groups_of(result._subject).compartments, year.transmission)

    def growth(ax: Axes) -> None:
        ax.plot(year.times, year.growth, color="black", linewidth=1)
        for label, part, colour in (
            ("grows", year.growth.clip(min=0), style.RED),
            ("shrinks", year.growth.clip(max=0), style.BLUE),
        ):
            if np.nan_to_num(part).any():
                ax.fill_between(year.times, part, color=colour, alpha=0.5, linewidth=0, label=label)
        style.pulse_lines(ax, year.pulses)
        ax.set(title="When a few cases grow or shrink", ylabel=f"Growth {style.per_time(calendar)}")
        style.year_axis(ax, calendar)
        style.legend(ax)

    def transmission(ax: Axes) -> None:
        for name, values in islice(receivers.items(), style.MOST_LINES):
            ax.plot(year.times, values, label=f"into {name}")
        ax.set(title="The season of transmission", ylabel="Times its mean", ylim=(0, None))
        style.year_axis(ax, calendar)
        style.legend(ax)

    label = {R0: "R0", TypeNumber: "type number", GrowthRate: "growth rate"}[type(result)]
    panels: list[Panel] = [growth, transmission] if receivers else [growth]
    for members in families:
        panels += member_panels(members, year.times, calendar, "Transmission", "Times its mean", mean=True)
    return f"{title(result._subject)}: {label} = {result.value:.4g}", panels[:MOST_PANELS]
