"""The computed figures of the three papers, drawn again.

Each function first runs the models, and then returns panels that only draw what it found.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np
from matplotlib.axes import Axes

import epicycle as ec
from epicycle.arrays import Array
from epicycle.model.inner import inner
from epicycle.present import style
from epicycle.present.papers.claims import WEEKS_OF_1927
from epicycle.present.plots import Drawing, Panel, drawing_of

LACKING = {
    "2007, figure 1": "the weekly cases and the weather of Réunion (also the data points of figure 3)",
    "2012, figure 2": "Bombay's weekly deaths from 1897 to 1911 (figure 4 has only 1905-1906)",
    "2012, figure 3": "Bombay's fortnightly temperatures",
}
Runs = Mapping[str, tuple[float, float]]
"""For each label, R0 and the share infected at the start."""
Curves = Mapping[str, tuple[Array, Array]]
"""For each label, x and y."""

_WEEKS_OF_CHIKUNGUNYA = 54

_STARTS = 25
"""The final size is drawn for a start in each half month."""


def _chikungunya() -> Drawing:
    model = ec.load("chikungunya-reunion")
    start = "2005-01-29"
    # The run is of whole weeks, as the count in a part of one would look like a crash.
    end = inner(model).calendar.time(start) + 7 * _WEEKS_OF_CHIKUNGUNYA
    run = ec.simulate(model, start=start, end=end, step=7)

    def cases(ax: Axes) -> None:
        ax.semilogy(style.time_axis(ax, run._calendar, run.times[1:]), run.flows["cases"][1:])
        ax.set_ylabel("Cases a week")

    return "Bacaër 2007, figure 3: chikungunya from one exposed person", [cases]


def _curves(curves: Curves, *, title: str, xlabel: str, ylabel: str) -> Panel:
    def panel(ax: Axes) -> None:
        for label, (x, y) in curves.items():
            ax.plot(x, y, label=label)
        ax.set(title=title, xlabel=xlabel, ylabel=ylabel)
        style.legend(ax)

    return panel


def _sir(**parameters: float) -> ec.Model:
    return ec.load("sir-seasonal").with_parameters(**parameters)


def _epidemics(title: str, runs: Runs, *, start: float, end: float) -> Panel:
    curves = {}
    for label, (ratio, first) in runs.items():
        run = ec.simulate(_sir(ratio=ratio, i=first), start=start, end=end)
        curves[label] = (run.times, run.compartments["R"])
    return _curves(curves, title=title, xlabel="Time (years)", ylabel="Share recovered")


def _final_size_by_start() -> Panel:
    starts = np.linspace(0, 1, _STARTS)
    curves = {}
    for ratio, weeks in ((1.5, 1), (1.5, 3), (1, 1), (1, 3)):
        scan = ec.final_size_scan(_sir(ratio=ratio, gamma=52 / weeks), "start", starts)
        curves[f"R0 = {ratio:g}, {7 * weeks} days"] = (starts, scan.final_size)
    return _curves(curves, title="(a) The final size by the start", xlabel="Start (years)", ylabel="Final size")


def _reproductive_value() -> Panel:
    curves = {}
    for weeks in (1, 3):
        value = ec.reproductive_value(_sir(ratio=1, gamma=52 / weeks))
        curves[f"{7 * weeks} days"] = (value.times, value.values["I"] / value.values["I"].max())
    return _curves(
        curves, title="(b) The reproductive value at R0 = 1", xlabel="Start (years)", ylabel="Share of its peak"
    )


def _final_sizes() -> Iterator[tuple[str, Drawing]]:
    larger_r0 = {"R0 = 2": (2, 1e-3), "R0 = 2.5": (2.5, 1e-3)}
    fewer_cases = {"i = 1e-3": (2.5, 1e-3), "i = 1e-6": (2.5, 1e-6)}
    panels = [
        _epidemics("(a) A larger R0, a smaller epidemic", larger_r0, start=0.5, end=2),
        _epidemics("(b) Fewer first cases, a larger epidemic", fewer_cases, start=0.5, end=2),
    ]
    yield "2009-figure-1", ("Bacaër and Gomes 2009, figure 1", panels)

    close = {f"R0 = {ratio}": (ratio, 1e-6) for ratio in (1.15, 1.2, 1.25)}
    panels = [
        _epidemics("(a) A large epidemic with R0 < 1", {"R0 = 0.9": (0.9, 1e-3)}, start=0, end=1),
        _epidemics("(b) Close R0s, far apart", close, start=0.5, end=4),
    ]
    yield "2009-figure-2", ("Bacaër and Gomes 2009, figure 2", panels)
    yield "2009-figure-3", ("Bacaër and Gomes 2009, figure 3", [_final_size_by_start(), _reproductive_value()])


def _classic_curve() -> Drawing:
    classic = ec.kermack_mckendrick(ec.bombay_deaths().iloc[WEEKS_OF_1927], curve=(890, 0.2, 3.4))
    _, panels = drawing_of(classic)
    return "Bacaër 2012, figure 1: weeks from 17 December 1905", panels


def _plague() -> Iterator[tuple[str, Drawing]]:
    model = ec.load("plague-bombay")
    calendar = inner(model).calendar
    cycle = ec.cycle(model).to_pandas()
    # The model counts in months, and the records in weeks, each of which is drawn at its middle.
    weekly_deaths = cycle["deaths"] * 12 / 52
    observed = ec.bombay_deaths()
    observed_months = (observed.index.dayofyear + 2.5) * 12 / 365
    rats_by_state = {"susceptible": cycle["S"], "infected": cycle["I"], "immune": cycle["R"]}
    rats_by_state["all"] = cycle[["S", "I", "R"]].sum(axis=1)

    def deaths(ax: Axes) -> None:
        ax.plot(cycle["t"], weekly_deaths, label="periodic solution")
        ax.plot(observed_months, observed, "o", markersize=3, color="black", label="1905-1906")
        ax.set_ylabel("Deaths a week")
        style.year_axis(ax, calendar)
        style.legend(ax)

    def rats(ax: Axes) -> None:
        for state, counts in rats_by_state.items():
            ax.plot(cycle["t"], counts, label=state)
        ax.set_ylabel("Rats")
        style.year_axis(ax, calendar)
        style.legend(ax)

    yield "2012-figure-4", ("Bacaër 2012, figure 4: deaths from plague", [deaths])
    yield "2012-figure-5", ("Bacaër 2012, figure 5: the rats", [rats])


def drawings(paper: str | None = None) -> Iterator[tuple[str, Drawing]]:
    """Each figure of one `paper` or of all, with the name of its file, computed only when its turn comes."""
    if paper in (None, "2007"):
        yield "2007-figure-3", _chikungunya()
    if paper in (None, "2009"):
        yield from _final_sizes()
    if paper in (None, "2012"):
        yield "2012-figure-1", _classic_curve()
        yield from _plague()
