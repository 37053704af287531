"""The flow diagram of a model, and its seasonal inputs.

The boxes, arrows and curves are found from the model first, and the panels only draw them.
"""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.text import Text

from epicycle.arrays import Array
from epicycle.errors import InputError
from epicycle.expressions import graph as ex
from epicycle.expressions.program import Program
from epicycle.linear.plan import plan_of
from epicycle.model.inner import InnerModel
from epicycle.model.timing import Timing
from epicycle.numerics import mesh
from epicycle.numerics.graphs import reachable
from epicycle.present import style
from epicycle.present.plots import Drawing, Panel

_MOST_BOXES = 30
_MOST_INPUTS = 4
"""More of either could not be read on a page."""
_FEWEST_CELLS = 48
"""With several points in each cell, this draws a smooth curve over one period."""

# Lengths are in units of the distance between boxes, and were chosen by eye.
_STUB_X = 0.14
_STUB_Y = 0.42
"""The reach of an arrow with one end free, as for a birth or a death."""
_BEND = 0.25
_INFECTED_FILL = "#F8D9BF"
_UNINFECTED_FILL = "#D6E9F5"

_Places = dict[int, tuple[float, float]]


@dataclass(frozen=True)
class _Line:
    label: str
    colour: str
    dashes: str


_NEW_INFECTION = _Line("new infection", style.RED, "-")
_INFECTS = _Line("infects", style.RED, ":")
_OTHER_FLOW = _Line("other flow", style.GREY, "-")


@dataclass(frozen=True)
class _Arrow:
    """From one compartment to another, by their indices. None is the outside."""

    source: int | None
    target: int | None
    line: _Line


def _places(model: InnerModel) -> _Places:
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
    # Compartments that no flow links to another share the last row.
    alone = [row[0] for row in rows if len(row) == 1]
    if len(alone) > 1:
        rows = [row for row in rows if len(row) > 1] + [alone]
    places = {}
    for depth, row in enumerate(rows):
        for column, index in enumerate(row):
            places[index] = (column - (len(row) - 1) / 2, -float(depth))
    return places


def _arrows(model: InnerModel) -> list[_Arrow]:
    """One for each route of a flow, and then one from each compartment that causes a new infection."""
    flows = model.structure.flows
    arrows = [_Arrow(flow.source, flow.target, _NEW_INFECTION if flow.new else _OTHER_FLOW) for flow in flows]
    infections = [flow for flow in flows if flow.new]
    if infections and model.kind == "ode":
        plan = plan_of(model.structure)
        for infection in infections:
            causes = {cause for flow, cause in zip(plan.flows, plan.causes, strict=True) if flow is infection}
            arrows += [_Arrow(cause, infection.target, _INFECTS) for cause in causes]
    return [arrow for arrow in dict.fromkeys(arrows) if arrow.source != arrow.target]


def _draw_arrow(ax: Axes, arrow: _Arrow, places: _Places, boxes: dict[int, Text]) -> None:
    bend = 0.0
    if arrow.source is None:
        assert arrow.target is not None
        end = places[arrow.target]
        start = (end[0] - _STUB_X, end[1] + _STUB_Y)
    elif arrow.target is None:
        start = places[arrow.source]
        end = (start[0] + _STUB_X, start[1] - _STUB_Y)
    else:
        start = places[arrow.source]
        end = places[arrow.target]
        # Only a flow to the next box is straight. The others bend, to miss it and the boxes between.
        if arrow.line is _INFECTS or end != (start[0] + 1, start[1]):
            bend = _BEND
    look = {
        "arrowstyle": "-|>",
        "color": arrow.line.colour,
        "linestyle": arrow.line.dashes,
        "connectionstyle": f"arc3,rad={bend}",
    }
    # Matplotlib stops an arrow at the edges of these patches.
    ends = {"patchA": arrow.source, "patchB": arrow.target}
    patches = {key: boxes[index].get_bbox_patch() for key, index in ends.items() if index is not None}
    ax.annotate("", end, start, arrowprops=look | patches, zorder=4)


def flow_diagram(model: InnerModel) -> Drawing:
    """A box for each compartment, with arrows for the flows and for who infects whom."""
    if len(model.compartments) > _MOST_BOXES:
        raise InputError(f"a diagram is drawn for up to {_MOST_BOXES} compartments")
    places = _places(model)
    arrows = _arrows(model)

    def panel(ax: Axes) -> None:
        boxes = {}
        for index, (x, y) in places.items():
            fill = _INFECTED_FILL if index in model.structure.infected else _UNINFECTED_FILL
            box = {"boxstyle": "round,pad=0.5", "facecolor": fill, "edgecolor": "none"}
            boxes[index] = ax.text(x, y, model.compartments[index], ha="center", va="center", bbox=box)
        for arrow in arrows:
            _draw_arrow(ax, arrow, places, boxes)
        # Arrows do not enter a legend, so empty lines stand for them.
        for line in (_NEW_INFECTION, _INFECTS, _OTHER_FLOW):
            ax.plot([], [], color=line.colour, linestyle=line.dashes, label=line.label)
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
    edges = mesh.limit_width(
        Timing(list(curves.values())).over_period(model.inputs).edges, model.period / _FEWEST_CELLS
    )
    times = np.arange(model.period) if model.kind == "matrix" else mesh.probes(edges)
    shown = list(curves.items())[:_MOST_INPUTS]
    sampled = {label: Program([body])(model.inputs, times)[:, 0] for label, body in shown}

    def curve(label: str, values: Array) -> Panel:
        def panel(ax: Axes) -> None:
            ax.plot(times, values)
            ax.set_ylabel(label)
            style.year_axis(ax, model.calendar)

        return panel

    return "Seasonal inputs", [curve(label, values) for label, values in sampled.items()]
