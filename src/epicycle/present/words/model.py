"""A model in words."""

from __future__ import annotations

import math
from collections import defaultdict
from pathlib import PurePath

import numpy as np

from epicycle.errors import InputError, listing
from epicycle.expressions.program import Inputs
from epicycle.model.any_model import AnyModel
from epicycle.model.as_written import AsWritten, TableValues
from epicycle.model.calendar import Calendar
from epicycle.model.expansion import Terms, expanded_rates
from epicycle.model.frame import Line
from epicycle.model.groups import Family
from epicycle.model.printing import wait_in_words
from epicycle.model.pulses import pulse_table
from epicycle.model.reading.table_files import Stored
from epicycle.model.statistical import Statement
from epicycle.present.document import Block, Summary, Table, figure
from epicycle.present.members import FEW, heading
from epicycle.present.summaries import words

_LONGEST_RATE = 300
"""The characters of a rate that a table shows."""
_MOST_DATES = 3
"""Of one pulse. More would push its amount off the screen."""
_MOST_COLUMNS = 3
"""Of one observation: enough to show how the data must spell them."""


def duration(length: float, unit: str | None) -> str:
    plural = "" if length == 1 else "s"
    return f"{figure(length, 4)} {unit or 'time unit'}{plural}"


def when(calendar: Calendar, t: float) -> str:
    return calendar.day(t) or f"t = {t:.4g}"


def _role(line: Line) -> str:
    if line.new:
        return "new infection (F)"
    return "transition (V)" if line.infected else "uninfected"


def flow_table(model: AnyModel) -> Table:
    try:
        lines = model.lines
    except InputError:
        # Equations that are too large to be read as flows. An analysis will say so, and they can still be printed.
        equations = model.families.tables["equations"]
        return Table(["Equation of", "Rate"], [[key, str(side)[:_LONGEST_RATE]] for key, side in equations.items()])
    flows = [line for line in lines if not line.is_pulse]
    if model.structure.clocks:
        rows = [[line.name, line.route, _role(line), _wait(model, line), line.rate[:_LONGEST_RATE]] for line in flows]
        return Table(["Flow", "Route", "Counts as", "Wait", "Rate"], rows)
    rows = [[line.name, line.route, _role(line), line.rate[:_LONGEST_RATE]] for line in flows]
    return Table(["Flow", "Route", "Counts as", "Rate"], rows)


def _wait(model: AnyModel, line: Line) -> str:
    return wait_in_words(model.structure, "flows", model.families.flows[line.name].members)


def stages_explained(model: AnyModel) -> str:
    """What the stages of a model mean, or "" if it has none."""
    clocks, sentences = model.structure.clocks, []
    if any(clock.count for clock in clocks):
        sentences.append(
            "With k stages, each is left at k times the flow's rate per head, so that the wait is gamma distributed "
            "with the same mean."
        )
    if model.structure.has_fixed_stages:
        sentences.append("A fixed wait ends when the integral of the flow's rate per head, since arrival, reaches 1.")
    for clock in clocks:
        names = [name for name, family in model.families.flows.items() if np.isin(family.members, clock.flows).any()]
        if len(names) > 1:
            sentences.append(f"The flows {listing(names)} end one wait, which runs at the sum of their rates.")
    return " ".join(dict.fromkeys(sentences))


def _pulse_dates(model: AnyModel) -> dict[str, list[str]]:
    """For each line of [pulses], when its members act. The series need have no data for that."""
    table, calendar = pulse_table(model.structure), model.calendar
    pulses, times, gaps = table.timetable(Inputs(*model.structure.constants(model.settings)))
    dates: dict[str, list[str]] = defaultdict(list)
    times = np.where(table.once[pulses], times, times % gaps)
    for row in np.argsort(times).tolist():
        pulse, time = pulses[row], float(times[row])
        if math.isfinite(time):
            date = calendar.describe(time) if table.once[pulse] else when(calendar.every_year, time)
            dates[table.name(pulse).partition("[")[0]].append(date)
    return dates


def table_of_pulses(model: AnyModel) -> Table:
    lines, rows = [line for line in model.structure.lines if line.is_pulse], []
    dates = _pulse_dates(model) if lines else {}
    for line in lines:
        acts = f"{'once' if line.once else 'each period'}: {listing(dict.fromkeys(dates[line.name]), _MOST_DATES)}"
        rows.append([line.name, line.route, _role(line), acts, line.rate[:_LONGEST_RATE]])
    return Table(["Pulse", "Route", "Counts as", "Acts", "Amount"], rows)


def _span(low: float, high: float, digits: int = 6) -> str:
    return f"{figure(low, digits)} to {figure(high, digits)}"


def _in_brief(table: TableValues) -> str:
    """A short list in full, and any other table by its shape and range."""
    family, values = table.family, table.values
    if len(family.axes) == 1 and len(values) <= FEW and family.is_full:
        return "; ".join(figure(value, 4) for value in values)
    shape = " × ".join(f"{length:,}" for length in family.shape)
    filled = values[values != 0]
    if not len(filled) or (family.is_full and not np.ptp(values)):
        return f"{shape} values, all {figure(values.max() if len(filled) else 0, 4)}"
    if len(filled) < math.prod(family.shape) / 2:
        return f"{shape} values, of which {len(filled):,} are not 0: {_span(filled.min(), filled.max(), 4)}"
    values = values if family.is_full else np.append(values, 0.0)
    return f"{shape} values, from {_span(values.min(), values.max(), 4)}"


def parameter_table(model: AnyModel) -> Table:
    """One row for each table, whatever its size."""
    tables = {table.family.name: table for table in AsWritten(model).tables()} if model.groups else {}
    values = model.parameters
    rows = [
        [heading(tables[name].family), _in_brief(tables[name])] if name in tables else [name, figure(values[name])]
        for name in dict.fromkeys([*model.structure.short_names("parameters"), *tables])
    ]
    return Table(["Parameter", "Value"], rows)


def _series_row(model: AnyModel, family: Family) -> list[str]:
    members = [model.series_data[member] for member in family.members]
    lengths = sorted({len(each.values) for each in members})
    values = [value for each in members for value in each.values]
    count = str(lengths[0]) if len(lengths) == 1 else _span(lengths[0], lengths[-1])
    units = ", ".join(dict.fromkeys(each.unit for each in members if each.unit))
    span = _span(min(values), max(values)) if values else ""
    count = f"{count} each" if family.axes else count
    if extents := dict.fromkeys(each.record.extent for each in members if each.actual and each.record):
        count += f", actual: {listing(extents, 1)}"
    return [heading(family), count, units, span]


def _compartments(model: AnyModel) -> str:
    if not model.groups:
        return f"Compartments: {listing(model.compartments)}. Infected: {listing(model.infected)}."
    families, infected = model.families.compartments.values(), set(model.infected)
    carriers: list[str] = []
    for family in families:
        own = [name for name in family.names if name in infected]
        carriers += [heading(family)] if len(own) == len(family.names) else own
    everyone = f"{listing(map(heading, families))}; {len(model.compartments):,} in all"
    return f"Compartments: {everyone}. Infected: {listing(carriers)}."


def _observation_row(entry: Statement) -> list[str]:
    columns = "" if entry.columns == (entry.key,) else listing(entry.columns, _MOST_COLUMNS)
    return [entry.key, entry.text[:_LONGEST_RATE], columns]


def statistical_tables(model: AnyModel) -> list[Block]:
    """[observations], [noise] and [priors]. A key with indices shows the columns of data that it stands for."""
    statistical = model.structure.statistical
    rows = [_observation_row(each) for each in statistical.observations]
    width = 3 if any(row[2] for row in rows) else 2
    return [
        Table(["Observation", "Law", "Columns"][:width], [row[:width] for row in rows]),
        Table(["Noise in", "Sigma"], [[each.key, each.text[:_LONGEST_RATE]] for each in statistical.noise]),
        Table(["Prior of", "Law"], [[each.key, each.text[:_LONGEST_RATE]] for each in statistical.priors]),
    ]


def outline(model: AnyModel) -> list[Block]:
    groups = [[name, f"{len(labels):,}", listing(labels, FEW)] for name, labels in model.groups.items()]
    series = [_series_row(model, family) for family in model.families.series.values()]
    return [
        f"{_compartments(model)} The period is {duration(model.period, model.time_unit)}.",
        Table(["Group", "Members", "Labels"], groups),
        flow_table(model),
        stages_explained(model),
        table_of_pulses(model),
        parameter_table(model),
        Table(["Series", "Values", "Unit", "Range"], series),
        *statistical_tables(model),
    ]


def table_readings(model: AnyModel) -> list[Block]:
    """How each table was taken from its file."""
    rows = []
    given = model.structure.source.tables() if model.groups else {}
    for name, table in model.families.tables.items():
        for key, value in table.items() if isinstance(table, dict) else ():
            if isinstance(value, Stored) and value.reading:
                rows.append([key, PurePath(str(given[name][key].get("file", ""))).name, value.reading])
    return [Table(["Table", "File", "Read as"], rows)]


def _terms_table(terms: Terms) -> Table:
    rows = [[f"{'+' if row else ' '} {named}", valued] for row, (named, valued) in enumerate(terms.shown)]
    if terms.others:
        rows.append([f"+ {terms.others:,} more{', all 0' if terms.others_are_zero else ''}", ""])
    if all(named == valued for named, valued in terms.shown):
        return Table([f"{terms.name} is"], [row[:1] for row in rows])
    return Table([f"{terms.name} is", "With the tables' values"], rows)


def rates_written_out(model: AnyModel) -> list[Block]:
    """One member of each flow that has a sum, term by term."""
    blocks: list[Block] = []
    for steps in expanded_rates(AsWritten(model)):
        blocks.append("Written out for one member:")
        for step in steps:
            blocks.append(Table([""], [[f"{step.name} = {step.formula}"]]))
            blocks += map(_terms_table, step.sums)
    return blocks


@words.register
def _(model: AnyModel) -> Summary:
    return Summary(model.name, outline(model))
