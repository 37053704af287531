"""Plots of simulations, final sizes, cycles and risks."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import islice

import numpy as np
from matplotlib.axes import Axes

from epicycle.arrays import Array
from epicycle.dynamics.cycles import Bifurcation, Cycle
from epicycle.dynamics.final_size import FinalSize, FinalSizeScan
from epicycle.dynamics.risk import Risk
from epicycle.dynamics.simulation import Ensemble, Simulation, simulate
from epicycle.model.calendar import Calendar
from epicycle.model.inner import InnerModel
from epicycle.present import style
from epicycle.present.plots import Drawing, Panel, drawing
from epicycle.present.words.dynamics import risk_question


def _lines(
    title: str, label: str, calendar: Calendar, times: Array, columns: Mapping[str, Array], log: bool = False
) -> Panel:
    def panel(ax: Axes) -> None:
        x = style.time_axis(ax, calendar, times)
        for name, values in islice(
            columns.items(), style.MOST_LINES if np.ndim(next(iter(columns.values()))) == 1 else 4
        ):
            if values.ndim == 1:
                ax.plot(x, values, label=name)
                continue
            low, lower, median, upper, high = np.quantile(values, [0.05, 0.25, 0.5, 0.75, 0.95], axis=0)
            [line] = ax.plot(x, median, label=name)
            for band in ((low, high), (lower, upper)):
                ax.fill_between(x, *band, color=line.get_color(), alpha=0.18, linewidth=0)
        top = max(float(values.max()) for values in columns.values())
        if log and top > 0:
            ax.set_yscale("log")
            ax.set_ylim(max(ax.get_ylim()[0], top * 1e-12), 3 * top)
        ax.set(title=title, ylabel=label)
        style.legend(ax)

    return panel


def _course(
    model: InnerModel,
    calendar: Calendar,
    times: Array,
    states: Mapping[str, Array],
    flows: Mapping[str, Array],
    per: str,
) -> list[Panel]:
    new = {name: values for (name, values), flow in zip(flows.items(), model.structure.flows, strict=True) if flow.new}
    infected = {name: states[name] for name in model.infected}
    others = {name: values for name, values in states.items() if name not in infected}
    # The first row ends no step, and a last step that is cut short would look like a fall.
    short = len(times) > 3 and times[-1] - times[-2] < 0.99 * (times[1] - times[0])
    whole = slice(1, -1 if short else None) if per == "per step" else slice(None)
    counted = {name: values[..., whole] for name, values in (new or flows).items()}
    title = "Infected so far" if model.kind == "renewal" else "Infected"
    smooth = next(iter(states.values())).ndim == 1
    return [
        _lines("New infections", per.capitalize(), calendar, times[whole], counted),
        _lines(title, "Amount", calendar, times, infected, log=smooth),
        *([_lines("Uninfected", "Amount", calendar, times, others)] if others else []),
    ]


@drawing.register
def _(result: Simulation) -> Drawing:
    title = result._model.name
    if isinstance(result, Ensemble):
        title += f": median, 50% and 90% of {result.runs:,} runs, of which {result.extinct:.0%} died out"
    return title, _course(result._model, result._calendar, result.times, result.compartments, result.flows, "per step")


@drawing.register
def _(result: FinalSize) -> Drawing:
    model, span = result._model, result._last_wave - result.start
    run = simulate(
        model, start=result.start, end=result._last_wave, step=span / min(4000, max(400, 200 * span // model.period))
    )
    return f"{model.name}: final size {result.final_size:.4g}", drawing(run)[1]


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
def _(result: Cycle) -> Drawing:
    model = result._model
    states, rates = (
        dict(zip(result.compartments, result._states.T, strict=True)),
        dict(zip(result.flows, result._rates.T, strict=True)),
    )
    regime = (
        f"a cycle of {result.multiple} period{'s' * (result.multiple != 1)}" if result.kind == "cycle" else result.kind
    )
    return f"{model.name}: {regime}", _course(
        model, model.calendar, result._times, states, rates, style.per_time(model.calendar)
    )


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
        ax.plot(x, chance, "o" if len(x) < 40 else "-", color=style.RED)
        if len(x) >= 40:
            ax.fill_between(x, chance, color=style.RED, alpha=0.25, linewidth=0)
        ax.set(
            title=style.wrapped(risk_question(result)),
            xlabel="Date of the import" if result._calendar.annual else ax.get_xlabel(),
        )
        ax.set(ylabel="Probability", ylim=(0, None if chance.any() else 1))

    return result._model.name, [calendar]
