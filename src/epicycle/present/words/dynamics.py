"""Simulations, final sizes, cycles and risks in words."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from epicycle.dynamics.bifurcation import Bifurcation
from epicycle.dynamics.constant_rates import EarlyGrowth, Serosurvey
from epicycle.dynamics.cycles import Cycle
from epicycle.dynamics.final_size import FinalSize, FinalSizeScan
from epicycle.dynamics.individuals import has_table, names_of, scales_of
from epicycle.dynamics.layout import Layout
from epicycle.dynamics.orbit_start import astray
from epicycle.dynamics.risk import Risk
from epicycle.dynamics.simulated import Ensemble, Simulation
from epicycle.errors import by_interface, listing, option_name
from epicycle.model.any_model import AnyModel
from epicycle.model.calendar import Calendar
from epicycle.model.grouped import any_size
from epicycle.present.document import Block, Summary, Table, figure, with_error
from epicycle.present.summaries import sentence, words
from epicycle.present.words.group_tables import MOST_MEMBERS, by_member, totals, where_members_are
from epicycle.present.words.model import duration, when
from epicycle.present.words.outbreaks import outbreak_blocks

_MOST_SCALES = 6
"""Each of many towns may have its own number of individuals. Only so many are listed."""
_MOST_DATES = 40
"""With more dates than this, the table of a risk shows one in each twelfth of them."""
_STILL_MOVING = "That is where the run stopped, once no more could be infected. Pulses may go on moving the uninfected."


def _coexistence() -> str:
    sweep = by_interface(python="bifurcation", command="--vary")
    return (
        "This is where [initial] leads. Other attractors may coexist with it: "
        f"try other initial values, or {sweep}, which sweeps a parameter both ways."
    )


def _scales(model: AnyModel) -> str:
    """What was taken from [individuals], the compartments that it leaves out included."""
    if not has_table(model):
        return ""
    scales = scales_of(model)
    parts = [
        f"{figure(scale)} in {names_of(model, np.flatnonzero(scales == scale).tolist())}"
        for scale in dict.fromkeys(scales.tolist())
    ]
    if len(parts) > _MOST_SCALES:
        parts = [
            *parts[:_MOST_SCALES],
            f"and other numbers, from {figure(scales.min())} to {figure(scales.max())} in all",
        ]
    return f"This counts individuals. A value of 1 in the model stands for {'; '.join(parts)}."


def time_zero(model: AnyModel, calendar: Calendar) -> str:
    """Its date, where the year matters: in a period of several years, or to a pulse that acts once."""
    acts_once = model.structure.has_single_pulses
    if calendar.first_year is None or not (acts_once or calendar.every_year.years > 1):
        return ""
    return f"The model's times count from t = 0 on 1 January {calendar.first_year}."


def start_on_orbit(layout: Layout, state: Mapping[str, float]) -> str:
    """The uninfected that a run took from their orbit."""
    infected = layout.compartments.holding(layout.model.structure.infected)
    values = [f"{part.name} = {figure(state[part.name])}" for part in layout.compartments.parts if part not in infected]
    return f"The uninfected start on their disease-free orbit: {listing(values, MOST_MEMBERS)}." if values else ""


def _start(layout: Layout, time: float, on_orbit: Mapping[str, float] | None) -> str:
    """The start that was taken from the orbit, or else a hint if [initial] is far from it."""
    if on_orbit is not None:
        return start_on_orbit(layout, on_orbit)
    if (far := astray(any_size(layout.model), time)) is None:
        return ""
    if far.on_orbit is None:
        contrast = "which may be far from where it would be without infection. R0 and risk assume that it is there"
    else:
        there = figure(far.on_orbit, 3)
        contrast = f"but without infection it would be about {there} at that time, as R0 and risk assume"
    return (
        f"[initial] starts {far.name} at {figure(far.given, 4)}, {contrast}. "
        f"To start there, use {option_name('from_orbit', True)}."
    )


def _start_of_run(result: Simulation) -> str:
    first = {name: values.flat[0] for name, values in result.compartments.items()} if result._from_orbit else None
    return _start(result._layout, result.times[0], first)


def _observations(result: Simulation) -> list[Block]:
    if not result.observations:
        return []
    rows = [
        [name, *(figure(float(summary(values[..., 1:])), 4) for summary in (np.mean, np.min, np.max))]
        for name, values in result.observations.items()
    ]
    how = (
        "in each run"
        if isinstance(result, Ensemble)
        else f"round the run of the equations, with the seed {result.seed}"
    )
    return [f"Observations were drawn for each step {how}.", Table(["Observation", "Mean", "Lowest", "Highest"], rows)]


@words.register
def _(result: Simulation) -> Summary:
    calendar, times, layout = result._calendar, result.times, result._layout
    states = [
        [name, *map(figure, (v[0], v[-1], v.min(), v.max()))]
        for name, v in totals(layout, layout.compartments, result.compartments).items()
    ]
    flows = [
        [name, figure(v.sum()), figure(v.max()), calendar.describe(times[v.argmax()])]
        for name, v in totals(layout, layout.flows, result.flows).items()
    ]
    return Summary(
        result._model.name,
        [
            f"From {calendar.describe(times[0])} to {calendar.describe(times[-1])}, in {len(times) - 1:,} steps.",
            time_zero(result._model, calendar),
            _start_of_run(result),
            Table(["Compartment", "Start", "End", "Lowest", "Highest"], states),
            Table(["Flow", "Total", "Most in a step", "That step ends at"], flows),
            *by_member(layout, layout.compartments, "At the end", lambda name: result.compartments[name][-1]),
            *by_member(layout, layout.flows, "Totals", lambda name: result.flows[name].sum()),
            where_members_are(layout),
            *_observations(result),
        ],
    )


@words.register
def _(result: Ensemble) -> Summary:
    def spread(values: np.ndarray) -> list[str]:
        return [figure(values.mean(), 4), *(figure(each, 4) for each in np.quantile(values, [0.05, 0.5, 0.95]))]

    layout = result._layout
    runs = f"{result.runs:,} runs" if result.runs > 1 else "One run"
    how = f"by the {result.method} method"
    if result.substep is not None:
        how = f"in steps of at most {duration(result.substep, result._model.time_unit)}"
    return Summary(
        result._model.name,
        [
            f"{runs} {how}, with the seed {result.seed}.",
            *outbreak_blocks(result.outbreaks, result._calendar.describe(result.times[-1])),
            time_zero(result._model, result._calendar),
            _scales(result._model),
            _start_of_run(result),
            Table(
                ["At the end", "Mean", "5%", "Median", "95%"],
                [[k, *spread(v[:, -1])] for k, v in totals(layout, layout.compartments, result.compartments).items()],
            ),
            Table(
                ["Total of flow", "Mean", "5%", "Median", "95%"],
                [[k, *spread(v.sum(axis=1))] for k, v in totals(layout, layout.flows, result.flows).items()],
            ),
            *by_member(layout, layout.flows, "Mean totals", lambda name: result.flows[name].sum() / result.runs),
            where_members_are(layout),
            *_observations(result),
        ],
    )


@words.register
def _(result: FinalSize) -> Summary:
    model, layout = result._model, result._layout
    state = totals(layout, layout.compartments, result.final_state)
    contrast = (
        sentence(f"no lower bound applies: {result.reasons['lower_bound']}")
        if result.reasons
        else (
            f"Whatever the seasons and the start, a type number of {figure(result.type_number)} gives at least "
            f"{figure(result.lower_bound)}. Constant rates would give {figure(result.constant_rate_size)}."
        )
    )
    # With strains a host can be infected more than once.
    share = f"{result.share:.1%} of the hosts" if result.share <= 1 else f"{result.share:.3g} infections for each host"
    return Summary(
        model.name,
        [
            f"The final size is {with_error(result.final_size, result.error)}, "
            f"or {share}. The last "
            f"wave is over within {duration(result._last_wave - result.start, model.time_unit)}, "
            "and no other can follow.",
            contrast,
            time_zero(model, result._calendar),
            _start(layout, result.start, result._on_orbit),
            Table(["Compartment", "At the end"], [[name, figure(value)] for name, value in state.items()]),
            _STILL_MOVING if model.structure.has_pulses else "",
            *by_member(layout, layout.flows, "Totals", result.flows.get),
            where_members_are(layout),
        ],
    )


@words.register
def _(result: FinalSizeScan) -> Summary:
    columns = result.values, result.final_size, result.lower_bound, result.constant_rate_size
    rows = [list(map(figure, row)) for row in zip(*columns, strict=True)]
    return Summary(result._model.name, [Table([result.varied, "Final size", "Lower bound", "Constant rates"], rows)])


@words.register
def _(result: Serosurvey) -> Summary:
    text = (
        f"R0 is at most {result.upper_bound:.4g}, whatever the seasons, if no further wave can come. Constant rates "
        f"would put it at {result.constant_rate_r0:.4g}, but with seasons the final size does not fix R0."
    )
    return Summary("Serosurvey", [text, "For a host and a vector, these are type numbers."])


@words.register
def _(result: EarlyGrowth) -> Summary:
    text = (
        f"Allowing for the season, this growth means an R0 of {result.r0:.4g}. Taking the rates of that date "
        f"for those of the whole year would give {result.uncorrected:.4g}."
    )
    return Summary(result._model.name, [text, f"It takes {result.factor:.4g} times the model's own transmission."])


def _regime(result: Cycle) -> str:
    unit = "year" if result._model.calendar.annual else "period"
    if result.multiple is None:
        exponent = (
            f"{result.lyapunov_exponent:.3g} ± {result.lyapunov_error:.1g} "
            f"per {result._model.time_unit or 'unit of time'}"
        )
        what = "is chaotic" if result.kind == "chaotic" else "has a very long cycle or none, or is still settling"
        return f"The model {what}. Its Lyapunov exponent is {exponent}. The figures below are those of 30 {unit}s."
    largest = max((math.hypot(*pair) for pair in result.multipliers), default=0.0)
    length = f"every {unit}" if result.multiple == 1 else f"every {result.multiple} {unit}s"
    what = "a state without infection" if result.kind == "disease-free" else f"a cycle that repeats {length}"
    size = f"is {largest:.3g} in size" if largest > 1e-5 else "is below 1e-5"
    return (
        f"The model settles into {what}. It is {'stable' if result.stable else 'unstable'}: "
        f"its largest multiplier {size}."
    )


@words.register
def _(result: Cycle) -> Summary:
    calendar, layout = result._model.calendar, result._layout
    compartments = totals(layout, layout.compartments, result.compartments)
    states = [[name, *(figure(each[key]) for key in ("min", "mean", "max"))] for name, each in compartments.items()]
    flows, pulses = [], []
    for name, each in totals(layout, layout.flows, result.flows).items():
        varies = each["peak"] > each["min"] * (1 + 1e-6)
        peak_time = calendar.describe(float(f"{each['peak_time']:.5g}")) if varies else ""
        row = [figure(each["peak"]), peak_time, figure(each["total"])]
        if name in layout.pulses.names:
            pulses.append([name, *row])
        else:
            flows.append([name, figure(each["min"]), *row])
    counters = [name for name in compartments if f"compartments.{name}" in result.reasons]
    return Summary(
        result._model.name,
        [
            _regime(result),
            _coexistence(),
            Table(["Compartment", "Lowest", "Mean", "Highest"], states),
            Table(["Flow", "Lowest rate", "Peak rate", "Peak at", "Total"], flows),
            Table(["Pulse", "Largest amount", "Largest at", "Total"], pulses) if pulses else "",
            f"These only count, and grow for ever: {listing(counters)}." if counters else "",
            *by_member(layout, layout.compartments, "Means", lambda name: result.compartments[name]["mean"]),
            *by_member(layout, layout.flows, "Totals", lambda name: result.flows[name]["total"]),
            where_members_are(layout),
        ],
    )


@words.register
def _(result: Bifurcation) -> Summary:
    rows = [
        [figure(v), *(str(p["multiple"] or "none") for p in pair)]
        for v, *pair in zip(result.values, result.up, result.down, strict=True)
    ]
    changes = [row for row, before in zip(rows, [[], *rows], strict=False) if row[1:] != before[1:]]
    doublings = [
        f"the cycle of {each['multiple']} doubles at {result.varied} = {each['value']:.5g}" for each in result.doublings
    ]
    both = f"Two attractors coexist at {result.varied} = {listing(map(figure, result.coexisting), 12)}."
    return Summary(
        result._model.name,
        [
            Table([f"From {result.varied}", "Periods in a cycle, going up", "Going down"], changes),
            sentence("; ".join(doublings) or "no period doubling was found"),
            both if result.coexisting else "",
        ],
    )


def _cases_in(name: str, count: int, kept: int, members: int) -> str:
    """`kept` of the `members` of `name` have the `count`. The others have entries of their own."""
    if members == 1:
        return f"{count:,} in {name}"
    some = "" if kept == members else f"{kept:,} of "
    return f"{count:,} in each of {some}the {members:,} members of {name} ({count * kept:,} in all)"


def risk_question(result: Risk) -> str:
    entries = [(name, count, *result._reach[name]) for name, count in result.introduce.items()]
    cases = " and ".join(
        _cases_in(name, count, kept, members) for name, count, kept, members in entries if count * kept
    )
    outcome = (
        "never dies out" if result.until is None else f"is still alive at {result._calendar.describe(result.until)}"
    )
    return f"The chance that an import of {cases} starts a line that {outcome}"


def _jumps(result: Risk) -> str:
    dates = [when(result._calendar, time) for time in result._jump_times]
    if not dates:
        return ""
    return f"Pulses make it jump on {listing(dates, 6)}. An import at the very time of a pulse comes just after it."


@words.register
def _(result: Risk) -> Summary:
    calendar, chance = result._calendar, result.probability
    question = risk_question(result)
    if not chance.any() and result.until is None:
        advice = f"For a passing outbreak, use {option_name('until')}."
        return Summary(result._model.name, [f"{question} is 0 on every date. {advice}"])
    few = len(chance) <= _MOST_DATES
    shown = np.arange(len(chance))
    if not few:
        shown = np.linspace(0, len(chance), 12, endpoint=False).astype(int) + len(chance) // 24
    rows = [[f"{result.times[k]:.5g}", calendar.day(result.times[k]) or "", figure(chance[k], 4)] for k in shown]
    if np.ptp(chance) > 1e-6 * chance.max():
        among = ", of these dates," if few else ""
        answer = (
            f"is{among} highest on {when(calendar, result.times[chance.argmax()])}, at {chance.max():.3g}, "
            f"and lowest on {when(calendar, result.times[chance.argmin()])}, at {chance.min():.3g}"
        )
    else:
        answer = f"is {chance.max():.4g}"
    table = Table(["t", "Date" if rows[0][1] else "", "Probability"], rows)
    notes = [time_zero(result._model, calendar), _jumps(result), _scales(result._model)]
    return Summary(result._model.name, [f"{question} {answer}.", *notes, table])
