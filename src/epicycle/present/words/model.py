"""A model in words."""

from __future__ import annotations

from epicycle.errors import listing
from epicycle.model.calendar import Calendar
from epicycle.model.inner import InnerModel
from epicycle.model.printing import written_rates
from epicycle.present.document import Block, Summary, Table, figure
from epicycle.present.summaries import words

_LONGEST_RATE = 300
"""The characters of a rate that a table shows."""


def duration(length: float, unit: str | None) -> str:
    plural = "" if length == 1 else "s"
    return f"{figure(length, 4)} {unit or 'time unit'}{plural}"


def when(calendar: Calendar, t: float) -> str:
    return calendar.day(t) or f"t = {t:.4g}"


def flow_table(model: InnerModel) -> Table:
    structure = model.structure
    rows = []
    for flow, rate in zip(structure.flows, written_rates(structure), strict=True):
        source, target = ("" if end is None else model.compartments[end] for end in (flow.source, flow.target))
        if flow.new:
            role = "new infection (F)"
        elif flow.source in structure.infected or flow.target in structure.infected:
            role = "transition (V)"
        else:
            role = "uninfected"
        rows.append([flow.name, f"{source} -> {target}".strip(), role, rate[:_LONGEST_RATE]])
    return Table(["Flow", "Route", "Counts as", "Rate"], rows)


def parameter_table(model: InnerModel) -> Table:
    return Table(["Parameter", "Value"], [[name, figure(value)] for name, value in model.parameters.items()])


def outline(model: InnerModel) -> list[Block]:
    series = [
        [
            name,
            str(len(each.values)),
            each.unit or "",
            f"{figure(min(each.values))} to {figure(max(each.values))}" if each.values else "",
        ]
        for name, each in zip(model.structure.series, model.series_data, strict=True)
    ]
    return [
        f"Compartments: {listing(model.compartments)}. Infected: {listing(model.infected)}. "
        f"The period is {duration(model.period, model.time_unit)}.",
        flow_table(model),
        parameter_table(model),
        Table(["Series", "Values", "Unit", "Range"], series),
    ]


@words.register
def _(model: InnerModel) -> Summary:
    return Summary(model.name, outline(model))
