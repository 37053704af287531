"""The flow diagram of a model, and its seasonal inputs."""

from __future__ import annotations

from collections import defaultdict

import numpy as np
from matplotlib.axes import Axes

from epicycle.errors import InputError
from epicycle.expressions import graph as ex
from epicycle.expressions.program import Program
from epicycle.linear.linearise import plan_of
from epicycle.model.inner import InnerModel
from epicycle.model.timing import Timing
from epicycle.numerics import mesh
from epicycle.numerics.graphs import reachable
from epicycle.present import style
from epicycle.present.plots import Drawing, Panel

_MOST_BOXES, _MOST_INPUTS = 30, 4


def _places(model: InnerModel) -> dict[int, tuple[float, float]]:
    """One row for each population, in the order of the file."""
    links = defaultdict(list)
    rows: list[list[int]] = []
    for flow in model.structure.flows:
        if flow.source is not None and flow.target is not None:
            links[flow.source].append(flow.target)
            links[flow.target].append(flow.source)
    for index in range(len(model.compartments)):
        if not any(index in row for row in rows):
            rows.append(sorted(reachable([index], links)))
    if sum(len(row) == 1 for row in rows) > 1:
        rows = [row for row in rows if len(row) > 1] + [[row[0] for row in rows if len(row) == 1]]
    return {
        index: (k - (len(row) - 1) / 2, -float(line)) for line, row in enumerate(rows) for k, index in enumerate(row)
    }


def flow_diagram(model: InnerModel) -> Drawing:
    if len(model.compartments) > _MOST_BOXES:
        raise InputError(f"a diagram is drawn for up to {_MOST_BOXES} compartments")
    structure, places = model.structure, _places(model)

    def panel(ax: Axes) -> None:
        boxes = {}
        for index, (x, y) in places.items():
            box = {
                "boxstyle": "round,pad=0.5",
                "facecolor": "#F8D9BF" if index in structure.infected else "#D6E9F5",
                "edgecolor": "none",
            }
            boxes[index] = ax.text(x, y, model.compartments[index], ha="center", va="center", bbox=box)

        def arrow(source: int | None, target: int | None, colour: str, dashes: str = "-") -> None:
            x, y = places[target if source is None else source]  # type: ignore[index]
            start = (x - 0.14, y + 0.42) if source is None else (x, y)
            end = (x + 0.14, y - 0.42) if target is None or target == source else places[target]
            straight = source is None or target is None or (dashes == "-" and end == (x + 1, y))
            ends = {
                key: boxes[index].get_bbox_patch()
                for key, index in (("patchA", source), ("patchB", target))
                if index is not None
            }
            line = {
                "arrowstyle": "-|>",
                "color": colour,
                "linestyle": dashes,
                "connectionstyle": f"arc3,rad={0 if straight else 0.25}",
            }
            if target != source:
                ax.annotate("", end, start, arrowprops=line | ends, zorder=4)

        for source, target, new in dict.fromkeys((flow.source, flow.target, flow.new) for flow in structure.flows):
            arrow(source, target, style.RED if new else style.GREY)
        for flow in (flow for flow in structure.flows if flow.new and model.kind == "ode"):
            effects = plan_of(structure)
            for cause in {cause for each, cause in zip(effects.flows, effects.causes, strict=True) if each is flow}:
                arrow(cause, flow.target, style.RED, ":")
        for colour, dashes, label in (
            (style.RED, "-", "new infection"),
            (style.RED, ":", "infects"),
            (style.GREY, "-", "other flow"),
        ):
            ax.plot([], [], color=colour, linestyle=dashes, label=label)
        width, depth = np.abs(list(places.values())).max(axis=0)
        ax.set(xlim=(-width - 0.7, width + 0.7), ylim=(-depth - 0.6, 0.6))
        ax.set_axis_off()
        style.legend(ax)

    return "Flows between compartments (the infected in orange)", [panel]


def seasonal_inputs(model: InnerModel) -> Drawing:
    """The series and then the definitions that follow the seasons."""
    structure = model.structure
    curves = {
        f"{name} ({series.unit})" if series.unit else name: ex.node("series", index, [ex.TIME])
        for index, (name, series) in enumerate(zip(structure.series, model.series_data, strict=True))
    }
    curves |= {
        name: body for name, body in structure.definitions.items() if body.depends & ~ex.ON_PARAMETER == ex.ON_TIME
    }
    edges = mesh.limit_width(Timing(list(curves.values())).over_period(model.inputs).edges, model.period / 48)
    times = np.arange(model.period) if model.kind == "matrix" else mesh.probes(edges)

    def curve(label: str, body: ex.Expr) -> Panel:
        def panel(ax: Axes) -> None:
            ax.plot(times, Program([body])(model.inputs, times)[:, 0])
            ax.set_ylabel(label)
            style.year_axis(ax, model.calendar)

        return panel

    return "Seasonal inputs", [curve(*item) for item in list(curves.items())[:_MOST_INPUTS]]
