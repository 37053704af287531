"""Sensitivities, control and eigenfunctions in words."""

from __future__ import annotations

from collections import defaultdict
from itertools import islice

import numpy as np

from epicycle.arrays import Array
from epicycle.errors import listing
from epicycle.model.calendar import YEAR, Calendar
from epicycle.present.document import Summary, Table, figure, with_error
from epicycle.present.members import FEW, by_family, heading
from epicycle.present.summaries import sentence, words
from epicycle.present.words.model import duration, when
from epicycle.present.words.threshold import named_set
from epicycle.threshold.control import BestDate, Campaign, CriticalValue
from epicycle.threshold.eigenfunctions import InfectionSeason, ReproductiveValue
from epicycle.threshold.search import is_table
from epicycle.threshold.sensitivity import Sensitivity
from epicycle.threshold.start_scan import is_flat

_FLAT = 1e-6
"""A curve that varies by less than this share is constant within its error, and has no peak."""

_MOST_ENTRIES = 12
"""Of the entries of tables, only so many of the strongest elasticities are printed."""


def _peak(calendar: Calendar, times: Array, curve: Array) -> str:
    return "any time" if np.ptp(curve) <= _FLAT * np.abs(curve).max() else when(calendar, times[curve.argmax()])


def quantity(result: Sensitivity) -> str:
    return "R0" if result.types is None else f"the type number of {named_set(result.types)}"


def wholes_and_entries(result: Sensitivity) -> tuple[dict[str, float], dict[str, float]]:
    """The clear elasticities, the strongest first: those of parameters and whole tables, and those of entries."""
    ranked = result._ranked
    entries = {name: value for name, value in ranked.items() if "[" in name}
    return {name: value for name, value in ranked.items() if name not in entries}, entries


def _elasticity_table(result: Sensitivity, what: str, shown: dict[str, float]) -> Table:
    calendar, tables = result._model.calendar, result._model.families.parameters
    rows = [
        [
            heading(tables[name]) if name in tables else name,
            f"{value:+.6f}",
            f"{result.errors[name]:.0e}",
            _peak(calendar, result.times, np.abs(result.by_time[name])) if name in result.by_time else "",
        ]
        for name, value in shown.items()
    ]
    return Table([what, "Elasticity", "Error", "Matters most on"], rows)


def _without_effect(result: Sensitivity) -> list[str]:
    """Notes on the parameters and tables that have no elasticity to show. Single entries would be too many."""
    model = result._model
    values = np.asarray(model.inputs.parameters)
    known = [name for name, value in result.elasticities.items() if value is not None and "[" not in name]
    idle = [name for name in known if name not in result._ranked]
    zero = [name for name in idle if not values[model.structure.members("parameters", name)].any()]
    idle = [name for name in idle if name not in zero]
    lacking: dict[str, list[str]] = defaultdict(list)
    for key, reason in result.reasons.items():
        table, _, name = key.partition(".")
        if table == "pulse_dates":
            name = f"the pulse on {when(model.calendar.every_year, result.pulse_dates[int(name)]['time'])}"
        lacking[reason].append(name)
    return [
        f"A small relative change has no effect in: {listing(idle)}." if idle else "",
        f"These are 0, so a percentage does not move them: {listing(zero)}." if zero else "",
        *(sentence(f"no value for {listing(names, FEW)}: {reason}") for reason, names in lacking.items()),
    ]


def _delay_table(result: Sensitivity) -> Table:
    calendar = result._model.calendar
    unit, length = ("day", YEAR[calendar.unit] / YEAR["day"]) if calendar.unit else ("unit of time", 1.0)
    rows = [
        [
            listing(each["pulses"], FEW),
            when(calendar.every_year, each["time"]),
            f"{100 * length * each['slope']:+.4g}%" if abs(each["slope"]) > each["error"] else "0",
            f"{100 * length * each['error']:.0e}%",
        ]
        for each in result.pulse_dates
        if each["slope"] is not None
    ]
    return Table(["Pulse", "On", f"Change for each {unit} later", "Error"], rows)


@words.register
def _(result: Sensitivity) -> Summary:
    wholes, entries = wholes_and_entries(result)
    meaning = (
        f"A rise of 1% in a parameter changes {quantity(result)}, "
        f"now {figure(result.value)}, by its elasticity in percent."
    )
    if result._model.families.indexed("parameters"):
        meaning += " For a name with an index, all its members rise together."
    return Summary(
        result._model.name,
        [
            meaning,
            _elasticity_table(result, "Parameter", wholes),
            _elasticity_table(result, "Entry", dict(islice(entries.items(), _MOST_ENTRIES))),
            f"{len(entries) - _MOST_ENTRIES:,} more entries matter less." if len(entries) > _MOST_ENTRIES else "",
            _delay_table(result),
            *_without_effect(result),
        ],
    )


@words.register
def _(result: CriticalValue) -> Summary:
    # A table is varied by a factor on all of it.
    name, by_factor = result.parameter, is_table(result._model, result.parameter)
    at_present = f"with {name} as it is" if by_factor else f"at {name} = {figure(result.current)}"
    now = f"R0 is {figure(result.current_r0)} {at_present}."
    if result.critical_value is None:
        return Summary(result._model.name, [f"{now} {sentence(result.reasons['critical_value'])}"])
    ratio = f", which is {figure(result.critical_value / result.current, 4)} times as much" if result.current else ""
    span = f"from {figure(result.searched[0], 4)} to {figure(result.searched[1], 4)}"
    others = (
        f"The crossings {span} are at {listing(map(figure, result.crossings))}."
        if len(result.crossings) > 1
        else f"No other crossing was found {span}."
    )
    value = with_error(result.critical_value, result.error or 0.0)
    found = f"It is 1 with {name} multiplied by {value}." if by_factor else f"It is 1 at {name} = {value}{ratio}."
    return Summary(result._model.name, [f"{now} {found}", others])


@words.register
def _(result: Campaign) -> Summary:
    model = result._model
    worst = result.r0_by_start.argmax()
    rows = [
        ["No campaign", figure(result.current_r0), ""],
        ["Best start", with_error(result.r0, result.error), model.calendar.every_year.describe(result.best_start)],
        ["Worst start", figure(result.r0_by_start[worst], 4), model.calendar.every_year.describe(result.starts[worst])],
    ]
    outcome = "At the best start R0 is below 1." if result.r0 < 1 else "No start brings R0 below 1."
    plan = (
        f"{result.parameter} is multiplied by {result.factor:g} for "
        f"{duration(result.duration, model.time_unit)} in each period."
    )
    return Summary(model.name, [f"{plan} {outcome}", Table(["", "R0", "Start"], rows)])


@words.register
def _(result: BestDate) -> Summary:
    model = result._model
    if is_flat(result.r0_by_start):
        return Summary(model.name, [f"R0 is {figure(result.current_r0)}, whatever the date of the pulse."])
    worst = result.r0_by_start.argmax()
    rows = [
        ["Now", figure(result.current_r0), model.calendar.every_year.describe(result.current_start)],
        ["Best date", with_error(result.r0, result.error), model.calendar.every_year.describe(result.best_start)],
        ["Worst date", figure(result.r0_by_start[worst], 4), model.calendar.every_year.describe(result.starts[worst])],
    ]
    plan = f"The pulse '{result.parameter}' is tried at every date."
    if result.best_value is not None:
        plan = f"{result.parameter} sets the date of a pulse, and is best at {figure(result.best_value, 5)}."
    outcome = "At the best date R0 is below 1." if result.r0 < 1 else "No date brings R0 below 1."
    order = f"It is best just {result._beside} another pulse. At the very same instant, R0 would differ."
    return Summary(model.name, [f"{plan} {outcome}", Table(["", "R0", "Date"], rows), order if result._beside else ""])


def _main_curves(result: InfectionSeason | ReproductiveValue) -> dict[str, Array]:
    """Each family as a whole, and then its members: of many, only those that are highest on average."""
    curves, families = by_family(result._families.compartments, result.values)
    for members in families:
        values, whole = np.asarray(members.values), heading(members.family)
        if isinstance(result, InfectionSeason):
            curves[f"{whole}, in total"] = values.sum(axis=0)
        else:
            curves[f"{whole}, on average"] = values.mean(axis=0)
        rows = range(len(values)) if len(values) <= FEW else np.argsort(-values.mean(axis=1))[: FEW // 2]
        names = members.names
        curves |= {f"  {names[row]}": values[row] for row in rows}
    return curves


@words.register
def _(result: InfectionSeason | ReproductiveValue) -> Summary:
    meaning = (
        "When new infections fall, generation after generation. Their total has the mean 1."
        if isinstance(result, InfectionSeason)
        else "What one case adds to the epidemic in the long run. The mean over dates and compartments is 1."
    )
    curves = _main_curves(result)
    rows = [
        [
            name,
            figure(curve.max(), 4),
            _peak(result._calendar, result.times, curve),
            figure(curve.min(), 4),
            _peak(result._calendar, result.times, -curve),
        ]
        for name, curve in curves.items()
    ]
    table = Table(["Compartment", "Highest", "On", "Lowest", "On"], rows)
    cut = "Of many members, only the highest are shown. " if len(curves) < len(result.values) else ""
    pulses = result.pulses if isinstance(result, InfectionSeason) else ()
    shares = [f"{figure(100 * each['share'], 3)}% on {when(result._calendar, each['time'])}" for each in pulses]
    at_once = f"Of that total, pulses bring {listing(shares, FEW)}. The table has the rest." if shares else ""
    return Summary(result._name, [meaning, at_once, table, f"{cut}Values are within {result.error:.0e}."])
