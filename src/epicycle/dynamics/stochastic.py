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
_MOST_COUNTABLE = 2**53
"""Beyond this, adding one individual may leave a float as it was."""
_CELLS_IN_A_CALL = 2 * _CELLS
"""Compiled code cannot be interrupted, so it is given only a period or two at a time."""
_BATCHES = 200
"""The runs go to the threads in about so many batches: enough to share them evenly and to show progress."""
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


class _Ensemble:
    """The runs of a model in individuals. Each fills its own row of `states` and `counts`, so threads need no lock."""

    def __init__(self, model: InnerModel, first: Array, times: Array, runs: int, seed: int, method: str) -> None:
        system = System(model)
        self.model = model
        self.first = first
        self.seed = seed
        self.leaping = method == "leap"
        self.cells = cells_of(system, times)
        self.ends = system.code.ends
        self.inputs = system.code.rates.constants(model.inputs)
        self.rates = generated(system.code.rates.source)
        self.bounds = generated(_bounds(model.structure)[0])
        self.cross_cells = jumps.compiled_run()
        self.cancelled = threading.Event()
        self.states = np.zeros((runs, len(times), len(first)))
        self.states[:, 0] = first
        self.counts = np.zeros((runs, len(times), len(self.ends)))

    def run_batch(self, indices: range) -> int:
        """Make these runs, and return the number that are done once all earlier batches are."""
        for index in indices:
            self._run(index)
        return indices.stop

    def _run(self, index: int) -> None:
        # Each run has its own stream, so the result does not depend on the threads.
        random = np.random.default_rng([self.seed, index])
        state = np.append(self.first, _NOWHERE)
        for begin in range(0, len(self.cells.rows), _CELLS_IN_A_CALL):
            if self.cancelled.is_set():
                return
            end = begin + _CELLS_IN_A_CALL
            status, flow, t, _ = self.cross_cells(
                self.rates,
                self.bounds,
                self.inputs,
                self.cells.table[begin:end],
                self.ends,
                self.cells.edges[begin : end + 1],
                self.cells.rows[begin:end],
                self.leaping,
                random,
                state,
                self.states[index],
                self.counts[index],
                MOST_EVENTS,
            )
            if status == jumps.BAD_RATE:
                raise self._bad_rate(flow, t, index)
            if status == jumps.TOO_MANY:
                raise self._too_many_events(state[:-1], t)

    def _bad_rate(self, flow: int, t: float, index: int) -> NoAnswerError:
        what = self.model.structure.describe(self.model.structure.flows[flow])
        when = self.model.calendar.describe(t)
        return NoAnswerError(f"{what} is negative or undefined at {when} in run {index}. Each flow must be one event")

    def _too_many_events(self, state: Array, t: float) -> NoAnswerError:
        largest = self.model.compartments[int(state.argmax())]
        when = self.model.calendar.describe(t)
        advice = "It blows up" if self.leaping else f"Try {option_name('method', 'leap')}"
        return NoAnswerError(f"by {when}, '{largest}' is too large to follow in {MOST_EVENTS:,} events. {advice}")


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
    """The states and counts of all runs as integers, for a model that is already in individuals."""
    ensemble = _Ensemble(model, first, times, runs, seed, method)
    length = 1 + runs // _BATCHES
    batches = (range(begin, min(begin + length, runs)) for begin in range(0, runs, length))
    try:
        for done in in_threads(ensemble.run_batch, batches, threads):
            progress(done, runs)
    finally:
        # After an error or Ctrl-C, this stops the runs that are under way.
        ensemble.cancelled.set()
    if ensemble.states.max() > _MOST_COUNTABLE:
        largest = model.compartments[int(ensemble.states.max(axis=(0, 1)).argmax())]
        raise NoAnswerError(f"'{largest}' blows up, past any exact count")
    return ensemble.states.astype(np.int64), ensemble.counts.astype(np.int64)
