"""The computed figures of the three papers, drawn again."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping

import numpy as np
from matplotlib.axes import Axes

import epicycle as ec
from epicycle.model.inner import inner
from epicycle.present import style
from epicycle.present.plots import Drawing, Panel, drawing_of

LACKING = {
    "2007, figure 1": "the weekly cases and the weather of Réunion (also the data points of figure 3)",
    "2012, figure 2": "Bombay's weekly deaths from 1897 to 1911 (figure 4 has only 1905-1906)",
    "2012, figure 3": "Bombay's fortnightly temperatures",
}
Runs = Mapping[str, tuple[float, float]]


def _chikungunya() -> Drawing:
    model, start = ec.load("chikungunya-reunion"), "2005-01-29"
    # The run is of whole weeks, as the count in a part of one would look like a crash.
    end = inner(model).calendar.time(start) + 7 * 54
    run = ec.simulate(model, start=start, end=end, step=7)

    def cases(ax: Axes) -> None:
        ax.semilogy(style.time_axis(ax, run._calendar, run.times[1:]), run.flows["cases"][1:])
        ax.set_ylabel("Cases a week")

    return "Bacaër 2007, figure 3: chikungunya from one exposed person", [cases]


def _epidemics(title: str, runs: Runs, start: float, end: float) -> Panel:
    def panel(ax: Axes) -> None:
        for label, (ratio, first) in runs.items():
            run = ec.simulate(ec.load("sir-seasonal").with_parameters(ratio=ratio, i=first), start=start, end=end)
            ax.plot(run.times, run.compartments["R"], label=label)
        ax.set(title=title, xlabel="Time (years)", ylabel="Share recovered")
        style.legend(ax)

    return panel


def _by_start(ax: Axes) -> None:
    starts = np.linspace(0, 1, 25)
    for ratio, weeks in ((1.5, 1), (1.5, 3), (1, 1), (1, 3)):
        scan = ec.final_size_scan(
            ec.load("sir-seasonal").with_parameters(ratio=ratio, gamma=52 / weeks), "start", starts
        )
        ax.plot(starts, scan.final_size, label=f"R0 = {ratio:g}, {7 * weeks} days")
    ax.set(title="(a) The final size by the start", xlabel="Start (years)", ylabel="Final size")
    style.legend(ax)


def _value(ax: Axes) -> None:
    for weeks in (1, 3):
        value = ec.reproductive_value(ec.load("sir-seasonal").with_parameters(ratio=1, gamma=52 / weeks))
        ax.plot(value.times, value.values["I"] / value.values["I"].max(), label=f"{7 * weeks} days")
    ax.set(title="(b) The reproductive value at R0 = 1", xlabel="Start (years)", ylabel="Share of its peak")
    style.legend(ax)


def _plague() -> Iterator[tuple[str, Drawing]]:
    model = ec.load("plague-bombay")
    cycle, observed = ec.cycle(model).to_pandas(), ec.bombay_deaths()

    def deaths(ax: Axes) -> None:
        ax.plot(cycle["t"], cycle["deaths"] * 12 / 52, label="periodic solution")
        ax.plot(
            (observed.index.dayofyear + 2.5) * 12 / 365, observed, "o", markersize=3, color="black", label="1905-1906"
        )
        ax.set_ylabel("Deaths a week")
        style.year_axis(ax, inner(model).calendar)
        style.legend(ax)

    def rats(ax: Axes) -> None:
        for name, values in (("susceptible", cycle["S"]), ("infected", cycle["I"]), ("immune", cycle["R"])):
            ax.plot(cycle["t"], values, label=name)
        ax.plot(cycle["t"], cycle[["S", "I", "R"]].sum(axis=1), label="all")
        ax.set_ylabel("Rats")
        style.year_axis(ax, inner(model).calendar)
        style.legend(ax)

    yield "2012-figure-4", ("Bacaër 2012, figure 4: deaths from plague", [deaths])
    yield "2012-figure-5", ("Bacaër 2012, figure 5: the rats", [rats])


def drawings() -> Iterator[tuple[str, Drawing]]:
    yield "2007-figure-3", _chikungunya()
    close = {f"R0 = {ratio}": (ratio, 1e-6) for ratio in (1.15, 1.2, 1.25)}
    panels: list[list[Callable[[Axes], None]]] = [
        [
            _epidemics("(a) A larger R0, a smaller epidemic", {"R0 = 2": (2, 1e-3), "R0 = 2.5": (2.5, 1e-3)}, 0.5, 2),
            _epidemics(
                "(b) Fewer first cases, a larger epidemic", {"i = 1e-3": (2.5, 1e-3), "i = 1e-6": (2.5, 1e-6)}, 0.5, 2
            ),
        ],
        [
            _epidemics("(a) A large epidemic with R0 < 1", {"R0 = 0.9": (0.9, 1e-3)}, 0, 1),
            _epidemics("(b) Close R0s, far apart", close, 0.5, 4),
        ],
        [_by_start, _value],
    ]
    for number, pair in enumerate(panels, start=1):
        yield f"2009-figure-{number}", (f"Bacaër and Gomes 2009, figure {number}", pair)
    classic = ec.kermack_mckendrick(ec.bombay_deaths().iloc[11:42], curve=(890, 0.2, 3.4))
    yield "2012-figure-1", ("Bacaër 2012, figure 1: weeks from 17 December 1905", drawing_of(classic)[1])
    yield from _plague()
