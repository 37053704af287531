"""The flow diagram of a model, and its seasonal inputs.

The boxes, arrows and curves are found from the model first, and the panels only draw them.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.text import Text

from epicycle.arrays import Array
from epicycle.errors import InputError, listing
from epicycle.expressions import graph as ex
from epicycle.expressions import vectors
from epicycle.expressions.vector_program import VectorProgram
from epicycle.linear.plan import plan_of
from epicycle.model.any_model import AnyModel
from epicycle.model.array_structure import ArrayStructure
from epicycle.model.grouped import any_size
from epicycle.model.groups import Family
from epicycle.model.printing import wait_in_words
from epicycle.model.structure import Structure
from epicycle.model.timing import Timing
from epicycle.model.whole_years import over_whole_years
from epicycle.numerics import mesh
from epicycle.numerics.graphs import reachable
from epicycle.present import style
from epicycle.present.figures.groups import member_panels
from epicycle.present.members import Members, heading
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
_PULSE_BEND = -0.4
"""Unlike that of a flow between the same boxes, whichever way that goes."""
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
_PULSE = _Line("pulse", style.BLUE, "--")
_INFECTING_PULSE = _Line("pulse of new infections", style.RED, "--")
_PULSES = (_PULSE, _INFECTING_PULSE)


def _line_of(*, new: bool, is_pulse: bool) -> _Line:
    if is_pulse:
        return _INFECTING_PULSE if new else _PULSE
    return _NEW_INFECTION if new else _OTHER_FLOW


@dataclass(frozen=True)
class _Arrow:
    """From one compartment to another, by their indices. None is the outside."""

    source: int | None
    target: int | None
    line: _Line


def _places(count: int, arrows: list[_Arrow]) -> _Places:
    """One row for each population, in the order of the file."""
    links = defaultdict(list)
    rows: list[list[int]] = []
    for arrow in arrows:
        if arrow.source is not None and arrow.target is not None and arrow.line is not _INFECTS:
            links[arrow.source].append(arrow.target)
            links[arrow.target].append(arrow.source)
    for index in range(count):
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


def _causes(moved: ex.Expr, infected: Sequence[int]) -> Array:
    """The infected compartments in a rate or an amount, but for those that only divide it."""

    def numerators(each: ex.Expr, args: list[ex.Expr]) -> ex.Expr:
        return ex.node("parts", None, args[:1] if each.op == "div" else args) if args else each

    return np.intersect1d(vectors.places_used(ex.fold([moved], numerators), "state"), infected)


def _member_arrows(structure: Structure) -> list[_Arrow]:
    """One for each route of a flow, and then one from each compartment that causes a new infection."""
    flows = structure.flows
    arrows = [_Arrow(flow.source, flow.target, _line_of(new=flow.new, is_pulse=bool(flow.pulse))) for flow in flows]
    for flow in flows:
        if flow.new and flow.pulse:
            causes = _causes(flow.pulse.amount, structure.infected)
            arrows += [_Arrow(cause, flow.target, _INFECTS) for cause in causes.tolist()]
    if any(flow.new for flow in flows) and structure.kind == "ode":
        plan = plan_of(structure)
        pairs = zip(plan.flows, plan.causes, strict=True)
        arrows += [_Arrow(cause, flow.target, _INFECTS) for flow, cause in pairs if flow.new]
    return arrows


def _vector_arrows(arrays: ArrayStructure, boxes: Array) -> list[_Arrow]:
    """The same, with one member for each box."""
    arrows = []
    for flows in arrays.flows:
        source, target = (None if ends is None else int(ends[0]) for ends in (flows.sources, flows.targets))
        arrows.append(_Arrow(source, target, _line_of(new=bool(flows.new.any()), is_pulse=bool(flows.pulse))))
        if flows.new.any():
            causes = _causes(flows.quantity, arrays.infected)
            firsts = np.unique(boxes[causes], return_index=True)[1]
            arrows += [_Arrow(cause, target, _INFECTS) for cause in causes[firsts].tolist()]
    return arrows


def _arrows(model: AnyModel, boxes: Array) -> list[_Arrow]:
    """The arrows between boxes, where `boxes` has that of each compartment."""
    found = any_size(model).structure
    owners = found.owners("compartments")
    boxes = boxes[owners]
    arrows = _vector_arrows(found, boxes) if isinstance(found, ArrayStructure) else _member_arrows(found)
    between = []
    for arrow in arrows:
        source, target = (None if end is None else int(boxes[end]) for end in (arrow.source, arrow.target))
        # A box has a loop only for moves between its members, such as ageing.
        if source != target or (owners[arrow.source] != owners[arrow.target] and arrow.line is not _INFECTS):
            between.append(_Arrow(source, target, arrow.line))
    return list(dict.fromkeys(between))


def _draw_arrow(ax: Axes, arrow: _Arrow, places: _Places, boxes: dict[int, Text]) -> None:
    bend = 0.0
    # A pulse leans the other way, to miss a flow with the same end.
    side = -1 if arrow.line in _PULSES else 1
    if arrow.source is None:
        assert arrow.target is not None
        end = places[arrow.target]
        start = (end[0] - side * _STUB_X, end[1] + _STUB_Y)
    elif arrow.target is None:
        start = places[arrow.source]
        end = (start[0] + side * _STUB_X, start[1] - _STUB_Y)
    elif arrow.source == arrow.target:
        corner: dict[str, Any] = {
            "xycoords": boxes[arrow.source],
            "xy": ((1 + side) / 2, 1),
            "ha": "center",
            "size": 16,
        }
        ax.annotate("↻", xytext=(3 * side, 6), textcoords="offset points", color=arrow.line.colour, **corner)
        return
    else:
        start = places[arrow.source]
        end = places[arrow.target]
        # Only a flow to the next box is straight. The others bend, to miss it and the boxes between.
        if arrow.line in _PULSES:
            bend = _PULSE_BEND
        elif arrow.line is _INFECTS or end != (start[0] + 1, start[1]):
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


def flow_diagram(model: AnyModel) -> Drawing:
    """A box for each compartment, whatever its members, with arrows for the flows and for who infects whom."""
    families = list(model.families.compartments.values())
    if len(families) > _MOST_BOXES:
        raise InputError(f"a diagram is drawn for up to {_MOST_BOXES} compartments")
    box_of = np.repeat(np.arange(len(families)), [len(family.members) for family in families])
    infected = set(box_of[list(model.structure.infected)].tolist())
    arrows = _arrows(model, box_of)
    places = _places(len(families), arrows)

    def panel(ax: Axes) -> None:
        boxes = {}
        for index, (x, y) in places.items():
            fill = _INFECTED_FILL if index in infected else _UNINFECTED_FILL
            box = {"boxstyle": "round,pad=0.5", "facecolor": fill, "edgecolor": "none"}
            boxes[index] = ax.text(x, y, families[index].name, ha="center", va="center", bbox=box)
            if wait := wait_in_words(model.structure, "compartments", families[index].members):
                backing = {"boxstyle": "square,pad=0.1", "facecolor": "white", "edgecolor": "none"}
                look: dict[str, Any] = {"ha": "center", "va": "top", "size": 8, "bbox": backing, "zorder": 5}
                ax.annotate(wait, (x, y), (0, -13), textcoords="offset points", **look)
        for arrow in arrows:
            _draw_arrow(ax, arrow, places, boxes)
        # Arrows do not enter a legend, so empty lines stand for them.
        pulses = [line for line in _PULSES if any(arrow.line is line for arrow in arrows)]
        for line in (_NEW_INFECTION, _INFECTS, _OTHER_FLOW, *pulses):
            ax.plot([], [], color=line.colour, linestyle=line.dashes, label=line.label)
        width, depth = np.abs(list(places.values())).max(axis=0)
        ax.set(xlim=(-width - 0.7, width + 0.7), ylim=(-depth - 0.6, 0.6))
        ax.set_axis_off()
        if indexed := [heading(family) for family in families if family.axes]:
            loops = ". ↻ is a move between members" if any(a.source == a.target for a in arrows) else ""
            ax.set_title(style.wrapped(f"Each box holds all members: {listing(indexed, 6)}{loops}", 100), fontsize=9)
        style.legend(ax)

    return "Flows between compartments (the infected in orange)", [panel]


def _seasonal(model: AnyModel) -> list[tuple[str, Family | None, ex.Expr]]:
    """The series and then the definitions that follow the seasons alone: each with its family, and as a vector."""
    structure = model.structure
    found: list[tuple[str, Family | None, ex.Expr]] = []
    for name, family in model.families.series.items():
        unit = model.series_data[family.members[0]].unit
        found.append((f"{name} ({unit})" if unit else name, family, vectors.leaves("series", family.members)))
    if isinstance(structure, Structure):
        found += [(name, None, body) for name, body in structure.definitions.items()]
    if isinstance(structure, ArrayStructure):
        # A matrix that follows the seasons is better seen in the tables and the curves that make it.
        for family, parts in (each for each in structure.definitions if len(each[0].axes) < 2):
            pieces = [(part.members, part.value) for part in parts]
            found.append((family.name, family, vectors.assemble(len(family.members), pieces)))
    return [each for each in found if each[2].depends & ~(ex.ON_PARAMETER | ex.ON_VECTOR) == ex.ON_TIME]


def seasonal_inputs(model: AnyModel) -> Drawing:
    """The series and then the definitions that follow the seasons."""
    model = over_whole_years(model)
    shown = _seasonal(model)[:_MOST_INPUTS]
    timing = Timing([body for _, _, body in shown], VectorProgram)
    edges = mesh.limit_width(timing.over_period(model.inputs).edges, model.period / _FEWEST_CELLS)
    times = np.arange(model.period) if model.kind == "matrix" else mesh.probes(edges)

    def curve(label: str, values: Array) -> Panel:
        def panel(ax: Axes) -> None:
            ax.plot(times, values)
            ax.set_ylabel(label)
            style.year_axis(ax, model.calendar)

        return panel

    panels = []
    for label, family, body in shown:
        values = VectorProgram([body])(model.inputs, times)
        if family is None or not family.axes:
            panels.append(curve(label, values[:, 0]))
            continue
        count = len(family.members)
        members = Members(family, list(range(count)), list(np.broadcast_to(values.T, (count, len(times)))))
        panels += member_panels(members, times, model.calendar, "By member", label, mean=True)
    return "Seasonal inputs", panels
