"""Stochastic runs of a model with groups, in loops whose code does not grow with the number of members.

The rates are laid out by `compiled.slots`, and `many_jumps` makes the runs. Before anything is compiled, a rough run
of the mean shows how much work they will be, so that what would take hours is refused at once.
"""

from __future__ import annotations

import contextlib
import math
from bisect import bisect_right
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.integrate import RK23

from epicycle.arrays import Array
from epicycle.compiled.cache import generated
from epicycle.compiled.slots import Slots
from epicycle.dynamics import individuals
from epicycle.dynamics.ensembles import CELLS, NOWHERE, Runs, cells_within, require_bounds
from epicycle.dynamics.vector_system import system_of
from epicycle.errors import InputError, NoAnswerError, option_name, warn
from epicycle.expressions import graph as ex
from epicycle.expressions.vector_program import VectorProgram
from epicycle.model.any_model import AnyModel
from epicycle.model.array_structure import FlowSet
from epicycle.model.grouped import GroupedModel
from epicycle.model.inner import InnerModel
from epicycle.model.pulses import Pulses
from epicycle.numerics.stepping import many_jumps
from epicycle.numerics.threads import Progress, thread_count

MOST_SECONDS = 3600
"""For all the runs on the threads that they have, by the estimate of `many_jumps.event_seconds`."""
_LEAPS_PER_LONGEST = 2
"""The limits on change make the leaps shorter than the limit on losses alone would, by about this. Empirical."""

_ROUGH_RTOL, _ROUGH_ATOL, _ROUGH_STEPS_IN_A_PERIOD = 1e-2, 1e-2, 50
"""The rough run need only give the number of events to within a factor of two. It counts individuals."""
_ROUGH_NODES, _ROUGH_STEPS = 300_000, (100, 1000)
"""It ends after about a second: once it has evaluated so many nodes, but within this range of steps."""
_LOOKS = 25
"""So many times in the first period show whether a population grows."""


def _ends(sets: list[FlowSet], nowhere: int) -> Array:
    """Each flow's source and target."""
    sides = [
        [np.full(len(each), nowhere) if end is None else end for end in (each.sources, each.targets)] for each in sets
    ]
    return np.concatenate([np.column_stack(pair) for pair in sides])


@dataclass(frozen=True, eq=False)
class _RoughRun:
    """At each of `times`: the rate of `events`, and the `fastest` rate per head. `early` has some states."""

    times: Array
    events: Array
    fastest: Array
    early: dict[float, Array]


def _rough_run(
    model: AnyModel, sets: list[FlowSet], scales: Array, first: Array, start: float, end: float
) -> _RoughRun:
    program, size = VectorProgram([each.rate for each in sets]), len(first)
    sources, targets = _ends(sets, size).T
    lengths = [len(each) for each in sets]

    def rates(t: float, state: Array) -> Array:
        found = program.run(model.inputs, t, state.clip(0))
        joined = np.concatenate([np.broadcast_to(*pair) for pair in zip(found, lengths, strict=True)])
        # Faults are for the runs themselves to report.
        return np.where((joined > 0) & (joined < np.inf) & (np.append(state, 1.0)[sources] > 0), joined, 0.0)

    def slope(t: float, state: Array) -> Array:
        now = rates(t, state)
        return (np.bincount(targets, now, size + 1) - np.bincount(sources, now, size + 1))[:size]

    pulses = Pulses(model)
    # A stack, with the next on top.
    instants = pulses.during(start, end)[::-1]

    def to_next_pulse(t: float, state: Array) -> RK23:
        stop, longest = instants[-1].time if instants else end, model.period / _ROUGH_STEPS_IN_A_PERIOD
        return RK23(slope, t, state, stop, max_step=longest, rtol=_ROUGH_RTOL, atol=_ROUGH_ATOL)

    rows = []
    early: dict[float, Array] = {}
    with np.errstate(all="ignore"):
        solver = to_next_pulse(start, first)
        for _ in range(int(np.clip(_ROUGH_NODES / 4 / len(ex.walk(program.outputs)), *_ROUGH_STEPS))):
            now, state = rates(solver.t, solver.y), solver.y
            per_head = np.bincount(sources, now, size + 1)[:size] / np.maximum(state, 1.0)
            rows.append((solver.t, now.sum(), per_head.max()))
            if len(early) <= _LOOKS * (solver.t - start) / min(model.period, end - start) <= _LOOKS:
                early[solver.t] = state.clip(0)
            if state.max() > 2**53:
                break
            if solver.status == "running":
                solver.step()
            elif solver.status == "finished" and instants:
                instant = instants.pop()
                with contextlib.suppress(InputError):
                    state = scales * pulses.apply(instant, state.clip(0) / scales)[0]
                solver = to_next_pulse(solver.t, state)
            else:
                break
    times, events, fastest = np.transpose(rows)
    return _RoughRun(times=times, events=events, fastest=fastest, early=early)


def _work(rough: _RoughRun, times: Array, period: float, leap_cost: float) -> dict[str, float]:
    """That of one run by each method, in events. Past the end of the rough run, it goes on at its mean pace."""
    span, covered = times[-1] - times[0], rough.times[-1] - rough.times[0]
    leaps = leap_cost * _LEAPS_PER_LONGEST * rough.fastest / many_jumps.LEAP_LOSS
    in_cells = leap_cost * (len(times) + CELLS * span / period)
    paces = {"exact": rough.events, "leap": np.minimum(rough.events, leaps)}
    return {
        method: in_cells + span * (np.trapezoid(pace, rough.times) / covered if covered else pace[0])
        for method, pace in paces.items()
    }


def _refuse_hours(work: dict[str, float], event_seconds: float, runs: int, method: str, threads: int) -> None:
    seconds = {name: events * event_seconds for name, events in work.items()}
    total = math.ceil(runs / threads) * seconds[method]
    if total <= MOST_SECONDS:
        return
    advice = [f"an earlier {option_name('end')}", "fewer groups"]
    if (in_turn := math.floor(MOST_SECONDS / seconds[method])) >= 1:
        advice.insert(0, option_name("runs", in_turn * threads))
    if method == "exact" and seconds["leap"] < seconds["exact"] / 2:
        advice.insert(0, option_name("method", "leap"))
    raise InputError(
        f"this would take about {total / 3600:.2g} hours, over the limit of {MOST_SECONDS / 3600:.2g}: one run is "
        f"the work of about {work[method]:.1g} events. Try {', '.join(advice[:-1])} or {advice[-1]}"
    )


class _GroupRuns(Runs):
    """`sets` are the flows in individuals, and `flows` the same for compiled code."""

    def __init__(
        self,
        model: InnerModel | GroupedModel,
        sets: list[FlowSet],
        flows: many_jumps.Flows,
        slots: Slots,
        scales: Array,
        first: Array,
        times: Array,
        *,
        runs: int,
        seed: int,
        leaping: bool,
    ) -> None:
        # The last column is for the events that count with no flow.
        super().__init__(model, scales, first, times, runs, seed, len(model.structure.flow_names) + 1)
        self.owners = np.concatenate([each.members for each in sets])
        self.flows = flows
        self.tables = slots.tables
        self.leaping = leaping
        self.cells = cells_within(model, times, VectorProgram(slots.seasons), system_of(model).schedule)
        self.pauses = sorted({*self.cells.instants, len(self.cells.rows)})
        self.values = slots.values
        self.values[: len(first) + 1] = np.append(first, NOWHERE)
        compiled = many_jumps.compiled_run(slots.tables, flows, many_jumps.work_for(self.values, flows))
        self.cross_cells = partial(compiled, generated(slots.value_source), generated(slots.bound_source))

    def run(self, index: int, random: np.random.Generator) -> None:
        work, cells = many_jumps.work_for(self.values.copy(), self.flows), self.cells
        cost = many_jumps.leap_cost(self.tables, self.flows)
        budget = MOST_SECONDS / many_jumps.event_seconds(self.tables, self.flows)
        state, cell, t = work.values[: len(self.first)], 0, cells.edges[0]
        while cell < len(cells.rows) and not self.cancelled.is_set():
            pause = self.pauses[bisect_right(self.pauses, cell)]
            status, flow, cell, t, steps = self.cross_cells(
                self.tables,
                self.flows,
                work,
                random,
                cells.edges,
                cells.table,
                cells.rows[:pause],
                self.leaping,
                cost,
                cell,
                t,
                self.states[index],
                self.counts[index],
            )
            budget -= steps
            if status == many_jumps.BAD_RATE:
                name = self.model.structure.flow_names[self.owners[flow]]
                raise self.bad_rate(f"the rate of flow '{name}'", t, index)
            if status == many_jumps.BLOWN_UP:
                raise self.blown_up(state)
            if status == many_jumps.DONE:
                self.apply_pulses(cell, state, index, random)
            # The rough run does not see far into a stiff model, nor what only chance brings about.
            if budget < 0 and cell < len(cells.rows):
                advice = f"an earlier {option_name('end')}" if self.leaping else option_name("method", "leap")
                when = self.model.calendar.describe(t)
                raise NoAnswerError(f"by {when}, run {index} has had too many events to follow. Try {advice}")


def run_groups(
    model: InnerModel | GroupedModel,
    scales: Array,
    first: Array,
    times: Array,
    runs: int,
    seed: int,
    method: str,
    threads: int | None,
    progress: Progress,
) -> tuple[Array, Array]:
    """What `run_ensemble` returns, for runs from the counts `first`."""
    require_bounds(model.structure.rates)
    system_of(model).check_rates(first / scales, times[0], times[-1])
    sets, columns = individuals.sets_in_counts(model.structure, scales)
    ends = _ends(sets, len(first))
    flows = many_jumps.flows_of(ends, np.concatenate(columns), individuals.family_numbers(model))
    origins = np.split(ends[:, 0], np.cumsum([len(each) for each in sets])[:-1])
    slots = Slots([each.rate for each in sets], origins, len(first), model.inputs)

    rough = _rough_run(model, sets, scales, first, times[0], times[-1])
    work = _work(rough, times, model.period, many_jumps.leap_cost(slots.tables, flows))
    _refuse_hours(work, many_jumps.event_seconds(slots.tables, flows), runs, method, thread_count(threads))
    early = np.array(list(rough.early.values())) / scales
    if groups := individuals.seeming_shares(model, np.array(list(rough.early)), early):
        warn(individuals.shares_note(model, groups, "These runs take a value of 1 for one individual"))
    individuals.warn_of_unlike_scales(model, scales, range(len(scales)))
    ensemble = _GroupRuns(
        model, sets, flows, slots, scales, first, times, runs=runs, seed=seed, leaping=method == "leap"
    )
    states, counts = ensemble.run_all(threads, progress)
    return states, counts[..., :-1]
