"""Many random runs of a model of flows, in which each flow is an independent event."""

from __future__ import annotations

import contextlib
import threading
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from epicycle.arrays import Array
from epicycle.compiled.cache import generated
from epicycle.compiled.source import bounds_source
from epicycle.dynamics import individuals
from epicycle.dynamics.arguments import setting
from epicycle.dynamics.system import System, starting_state
from epicycle.errors import InputError, NoAnswerError, listing, option_name, unknown, warn
from epicycle.expressions import graph as ex
from epicycle.expressions.intervals import Interval
from epicycle.expressions.program import Program
from epicycle.model.inner import InnerModel
from epicycle.model.structure import Structure
from epicycle.numerics import mesh
from epicycle.numerics.stepping import jumps
from epicycle.numerics.stepping.follow import Point
from epicycle.numerics.threads import Progress, in_threads

METHODS = ("exact", "leap")
MOST_EVENTS = 1_000_000_000
"""Of one run, in one period."""
_CELLS = 256
"""In a period. Narrow cells give tight bounds on the rates, so that few candidate events are wasted. Empirical."""
_MOST_BOUNDS = 50_000_000
"""Limits the memory of the table of bounds."""
_NOWHERE = 1e300
"""The size of the extra compartment that births come from and deaths go to, which must never run out."""
_MOST_EXACT = 2**52
"""Beyond this a float cannot tell a whole number from a fraction."""
_LOOKS = 25
"""So many times in the first period show whether a population grows."""


@lru_cache(maxsize=32)
def _bounds(structure: Structure) -> tuple[str, Program]:
    if any(each.op in ("tan", "lgamma") for each in ex.walk(structure.rates, ex.ON_STATE)):
        raise InputError(
            "a stochastic run cannot bound tan(), or the shape of a gamma density, that depends on a compartment"
        )
    source, inputs = bounds_source(structure.guarded_rates)
    return source, Program(inputs)


@dataclass(frozen=True, eq=False)
class Cells:
    """The cells of a run, bounds on the seasonal inputs in each, and the output row that each counts towards."""

    edges: Array
    table: Array
    rows: Array


def cells_of(system: System, times: Array) -> Cells:
    model, inputs = system.model, _bounds(system.model.structure)[1]
    if (len(times) + _CELLS * (times[-1] - times[0]) / model.period) * len(inputs.outputs) > _MOST_BOUNDS:
        raise InputError(f"the run is too long: its table of seasonal rates would pass the limit of {_MOST_BOUNDS:,}")
    edges = system.schedule(times).cells(widest=model.period / _CELLS)
    inside = mesh.points(edges, np.array([0.0, 1.0]))
    table = np.stack(inputs.enclose(model.inputs, Interval(inside[:, 0], inside[:, 1])), axis=-1)
    return Cells(edges=edges, table=table.reshape(len(inside), -1), rows=np.searchsorted(times, inside.mean(axis=1)))


def _first_counts(model: InnerModel, scales: Array, start: float) -> Array:
    """[initial] in individuals. A share seldom gives a whole number of them, so it is rounded. A count is not."""
    if not model.structure.initial and len(model.infected) < len(model.compartments):
        raise InputError("a stochastic run needs whole numbers of individuals, and the model has no [initial] table")
    state, rounded = starting_state(model, start) * scales, []
    for name, value, scale in zip(model.compartments, state.tolist(), scales, strict=True):
        if value <= _MOST_EXACT and abs(value - round(value)) <= 1e-9 * max(value, 1e-3):
            continue
        if scale == 1:
            raise InputError(
                f"a stochastic run counts individuals, but '{name}' starts at {value:.10g}. "
                f"Give whole numbers, as with {setting(name, max(round(min(value, 1e15)), 1))}, and rates that suit "
                "counts. If the values are shares, say how many a value of 1 stands for in a table [individuals]"
            )
        if value > _MOST_EXACT or round(value) == 0:
            raise InputError(
                f"by [individuals], '{name}' starts with {value:.4g} individuals, which a stochastic run cannot "
                f"count. For one individual, use {setting(name, f'{1 / scale:.10g}')}"
            )
        rounded.append(f"{name} from {value:.10g} to {round(value)}")
    if rounded:
        warn(f"the start is rounded to whole individuals: {listing(rounded, 8)}")
    return np.round(state)


def _warn_of_shares(model: InnerModel, state: Array, start: float, end: float) -> None:
    """Whole numbers can be shares too, as S = 1 is. They are not if the population goes on to grow."""
    times = np.linspace(start, min(end, start + model.period), _LOOKS)
    groups = individuals.seeming_shares(model, times, np.tile(state, (len(times), 1)))
    if groups:
        with contextlib.suppress(NoAnswerError):
            groups = individuals.seeming_shares(model, times, System(model).path(Point(state), times).states)
    if groups:
        warn(individuals.shares_note(model, groups, "These runs take a value of 1 for one individual"))


def run_ensemble(
    model: InnerModel, times: Array, runs: int, seed: int, method: str, threads: int | None, progress: Progress
) -> tuple[Array, Array]:
    """The states and the counts of the flows, in individuals, with the axes (run, time, column)."""
    if method not in METHODS:
        raise unknown("method", method, METHODS)
    if seed < 0:
        raise InputError(f"the seed must be 0 or more, not {seed}")
    scales = individuals.scales_of(model)
    first = _first_counts(model, scales, times[0])
    System(model).check_rates(first / scales, times[0], times[-1])
    _warn_of_shares(model, first / scales, times[0], times[-1])
    individuals.warn_of_unlike_scales(model, scales, range(len(scales)))
    counted, owners = individuals.in_counts(model, scales)
    states, counts = _run_all(counted, first, times, runs, seed, method, threads, progress)
    own = len(model.structure.flows)
    for extra, owner in enumerate(owners, start=own):
        if owner is not None:
            counts[..., owner] += counts[..., extra]
    return states, counts[..., :own]


def _run_all(
    model: InnerModel,
    first: Array,
    times: Array,
    runs: int,
    seed: int,
    method: str,
    threads: int | None,
    progress: Progress,
) -> tuple[Array, Array]:
    system = System(model)
    plan = cells_of(system, times)
    ends = system.code.ends
    inputs = system.code.rates.constants(model.inputs)
    rates, bounds = generated(system.code.rates.source), generated(_bounds(model.structure)[0])
    run, cancelled = jumps.compiled_run(), threading.Event()
    states, counts = np.zeros((runs, len(times), len(first))), np.zeros((runs, len(times), len(ends)))
    states[:, 0] = first

    def one(index: int) -> None:
        random, state = np.random.default_rng([seed, index]), np.append(first, _NOWHERE)
        # Compiled code cannot be interrupted, so it is given about a period at a time.
        for cell in range(0, len(plan.rows), 2 * _CELLS):
            part = slice(cell, cell + 2 * _CELLS)
            cells = plan.table[part], ends, plan.edges[cell : part.stop + 1], plan.rows[part]
            status, flow, t, _ = run(
                rates,
                bounds,
                inputs,
                *cells,
                method == "leap",
                random,
                state,
                states[index],
                counts[index],
                MOST_EVENTS,
            )
            when = model.calendar.describe(t) if status else ""
            if status == jumps.BAD_RATE:
                what = model.structure.describe(model.structure.flows[flow])
                raise NoAnswerError(
                    f"{what} is negative or undefined at {when} in run {index}. Each flow must be one event"
                )
            if status == jumps.TOO_MANY:
                largest = model.compartments[int(state[:-1].argmax())]
                advice = f"Try {option_name('method', 'leap')}" if method == "exact" else "It blows up"
                raise NoAnswerError(
                    f"by {when}, '{largest}' is too large to follow in {MOST_EVENTS:,} events. {advice}"
                )
            if cancelled.is_set():
                return

    def batch(indices: range) -> int:
        for index in indices:
            if not cancelled.is_set():
                one(index)
        return indices.stop

    length = 1 + runs // 200
    try:
        for done in in_threads(batch, (range(k, min(k + length, runs)) for k in range(0, runs, length)), threads):
            progress(done, runs)
    finally:
        cancelled.set()
    if states.max() > 2**53:
        raise NoAnswerError(
            f"'{model.compartments[int(states.max(axis=(0, 1)).argmax())]}' blows up, past any exact count"
        )
    return states.astype(np.int64), counts.astype(np.int64)
