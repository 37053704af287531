"""Movers that draw every event at its own time, or that leap where the numbers are large.

Time is cut into *cells*, in each of which all that depends on time alone has known bounds. `FewFlows` compiles the
rates as straight lines of code, for `jumps`. `ManyFlows` is for groups: it lays the rates out in `compiled.slots`,
whose code does not grow with the members, for `many_jumps`.
"""

from __future__ import annotations

import copy
import math
import threading
from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property, lru_cache, partial
from typing import Any, Self

import numpy as np

from epicycle.arrays import Array
from epicycle.compiled.cache import generated
from epicycle.compiled.slots import Slots
from epicycle.compiled.source import Scalar, bounds_source, series_shapes
from epicycle.dynamics.individuals import family_numbers
from epicycle.dynamics.particles.mover import Mover
from epicycle.dynamics.particles.process import Process
from epicycle.dynamics.particles.swarm import Swarm
from epicycle.dynamics.particles.workload import MOST_SECONDS, MeanFlows, Options, Work
from epicycle.dynamics.vector_system import system_of
from epicycle.errors import InputError, NoAnswerError, option_name
from epicycle.expressions import graph as ex
from epicycle.expressions import vectors
from epicycle.expressions.graph import Expr
from epicycle.expressions.intervals import Interval
from epicycle.expressions.program import Program
from epicycle.expressions.vector_program import VectorProgram
from epicycle.model.grouped import GroupedModel
from epicycle.model.inner import InnerModel
from epicycle.numerics import mesh
from epicycle.numerics.stepping import jumps, many_jumps, turns
from epicycle.numerics.threads import Progress, in_threads, silent

CELLS = 256
"""In a period. Narrow cells give tight bounds on the rates, so that few candidate events are wasted. Empirical."""
MOST_EVENTS = 1_000_000_000
"""Of one particle of a model without groups, in a period or two."""
_MOST_BOUNDS = 50_000_000
"""Limits the memory of the table of bounds."""
_FEW_FLOWS = 50
"""Members that are written out are compiled line by line up to so many flows. More would take long to compile."""
_SURELY_QUICK = 0.05
"""Work whose high guess is below this share of the limit needs no rough run, which may take longer than it does."""
_BATCHES_IN_A_RUN, _BATCHES_IN_A_THREAD = 200, 4
"""The particles go to the threads in batches: enough to show progress, and to share the work evenly."""


def require_bounds(process: Process) -> None:
    """Refuse the functions that compiled code cannot bound, where they differ between particles."""
    unbounded = [each for each in ex.walk(process.structure.rates) if each.op in ("tan", "lgamma")]
    if any(each.depends & ex.ON_STATE for each in unbounded):
        raise InputError(
            "a stochastic run cannot bound tan(), or the shape of a gamma density, that depends on a compartment"
        )
    process.varying.require_shared(unbounded, "an exact run cannot bound the tan() or gamma density that it is in")


@lru_cache(maxsize=32)
def _for_kernels(process: Process) -> tuple[list[Expr], Array]:
    """The rates and ends of the flows, for a state that has no tallies between the compartments and what varies."""
    require_bounds(process)
    rates, own = list(process.rates), np.arange(len(process.varying.names))
    if len(own):
        rates = vectors.with_states(rates, process.varying.first + own, vectors.leaves("state", process.size + own))
    return rates, np.where(process.ends == process.size, process.size + len(own), process.ends)


class Exact(Mover):
    """With `leaping`, it is no longer exact where the numbers are large. `options` word its advice."""

    def __init__(
        self, process: Process, model: InnerModel | GroupedModel, stops: Array, options: Options, *, leaping: bool
    ) -> None:
        super().__init__(process, model, stops)
        self.options = options
        self.leaping = leaping
        self.rates, self.ends = _for_kernels(process)
        self.nowhere = process.size + len(process.varying.names)
        seasons = self._take_values()
        width = sum(each.size for each in seasons.outputs)
        if (len(stops) + CELLS * (stops[-1] - stops[0]) / model.period) * width > _MOST_BOUNDS:
            raise InputError(
                f"the run is too long: its table of seasonal rates would pass the limit of {_MOST_BOUNDS:,}"
            )
        self.edges = system_of(model).schedule(stops).cells(widest=model.period / CELLS)
        self._first_cells = np.searchsorted(self.edges, stops).tolist()
        self._one_row = np.zeros(len(self.edges) - 1, dtype=np.int64)
        self._cells = Interval(*mesh.points(self.edges, np.array([0.0, 1.0])).T)
        self.table = self._bounds_of(seasons)

    @abstractmethod
    def _take_values(self) -> Program:
        """Make ready for the values of `model`. Returns what the kernel needs the bounds of, in each cell."""

    @abstractmethod
    def _kernel(self) -> tuple[Callable[..., turns.Outcome], Array]:
        """For one thread: the kernel, which lacks only the arguments of `turns.TYPES`, and its working state."""

    @abstractmethod
    def _fault(self, status: int, state: Array, t: float, particle: int) -> NoAnswerError:
        """The error for a particle that has BLOWN_UP, or that is PAUSED for good as it has too many events."""

    @property
    @abstractmethod
    def event_seconds(self) -> float:
        """About how long a single event takes."""

    @property
    @abstractmethod
    def leap_cost(self) -> float:
        """In single events. To begin a cell costs as much."""

    @property
    @abstractmethod
    def _budget(self) -> tuple[float, int]:
        """The most events of one particle, and after how many cells they are counted anew."""

    def _bounds_of(self, seasons: Program) -> Array:
        table = np.stack(seasons.enclose(self.model.inputs, self._cells), axis=-1)
        return np.ascontiguousarray(table.reshape(len(self.edges) - 1, -1))

    def with_model(self, model: InnerModel | GroupedModel) -> Self:
        # The cells stay. Bounds hold on any cells, which only make them tighter or looser.
        other = copy.copy(self)
        other.model = model
        other.table = other._bounds_of(other._take_values())
        return other

    def work(self, flows: MeanFlows, in_turn: float) -> Work:
        """That of one particle, as closely as matters where a thread has so many of them `in_turn`."""
        start, end = self.stops[0], self.stops[-1]
        in_cells = self.leap_cost * len(self.edges)
        events = in_cells + (end - start) * flows.crowded(start, end).pace(self.leap_cost if self.leaping else None)
        if events * self.event_seconds * in_turn < _SURELY_QUICK * MOST_SECONDS:
            return Work(events * self.event_seconds, f"{events:.1g} events", [])
        rough = flows.rough_run(start, end)
        exact, by_leaps = (in_cells + (end - start) * rough.pace(cost) for cost in (None, self.leap_cost))
        events = by_leaps if self.leaping else exact
        # Steps cost the same however many individuals there are. Leaps pay only where there are many.
        is_slower = not self.leaping and (by_leaps < exact / 2 or not self.options.can_leap)
        return Work(events * self.event_seconds, f"{events:.1g} events", [self.options.faster] if is_slower else [])

    def streams(self, seed: np.random.SeedSequence, particles: int) -> Array:
        return turns.random_streams(seed, particles)

    def move(self, swarm: Swarm, stretch: int, threads: int) -> None:
        cells = slice(self._first_cells[stretch], self._first_cells[stretch + 1])
        batches = 1 if threads == 1 else _BATCHES_IN_A_THREAD * threads
        self._cross(swarm, cells, self._one_row[cells], swarm.values[:, None], threads, batches, silent)

    def trace(
        self, swarm: Swarm, stretches: range, rows: Array, record: Array, threads: int, progress: Progress
    ) -> None:
        firsts = self._first_cells[stretches.start : stretches.stop + 1]
        cells, cell_rows = (
            slice(firsts[0], firsts[-1]),
            np.repeat(rows[stretches.start : stretches.stop], np.diff(firsts)),
        )
        share = (cells.stop - cells.start) / (len(self.edges) - 1)
        batches = max(math.ceil(_BATCHES_IN_A_RUN * share), _BATCHES_IN_A_THREAD * threads)
        self._cross(swarm, cells, cell_rows, record, threads, batches, progress)

    def _cross(
        self, swarm: Swarm, cells: slice, rows: Array, record: Array, threads: int, batches: int, progress: Progress
    ) -> None:
        """Each particle changes only its own rows of the swarm and the `record`, so threads need no lock."""
        particles = swarm.values, swarm.streams, self.process.size, self.process.tallied, record
        arguments = *particles, self.edges[cells.start : cells.stop + 1], self.table[cells], rows, self.leaping
        count, length = len(swarm), math.ceil(len(swarm) / batches)
        parts = (range(first, min(first + length, count)) for first in range(0, count, length))
        if threads == 1:
            for part in parts:
                progress(self._take_turns(arguments, swarm.spoiled, None, part), count)
            return
        cancelled = threading.Event()
        try:
            for done in in_threads(partial(self._take_turns, arguments, swarm.spoiled, cancelled), parts, threads):
                progress(done, count)
        finally:
            # After an error or Ctrl-C, this stops the batches that are under way.
            cancelled.set()

    def _take_turns(
        self, arguments: tuple[Any, ...], spoiled: Array | None, cancelled: threading.Event | None, part: range
    ) -> int:
        """Move a `part` of the particles, and return the number that are done once all earlier parts are."""
        (kernel, state), own = self._kernel(), turns.generator
        particle, cell, t = part.start, turns.NOT_BEGUN, 0.0
        spent, spender = 0.0, None
        while cancelled is None or not cancelled.is_set():
            status, flow, particle, cell, t, events = kernel(
                own.random, own.words, *arguments, part.stop, particle, cell, t
            )
            if status == turns.DONE:
                break
            if status != turns.PAUSED and spoiled is not None:
                spoiled[particle] = True
                (kernel, state), particle, cell = self._kernel(), particle + 1, turns.NOT_BEGUN
                continue
            if status == turns.BAD_RATE:
                raise self.bad_rate(flow, t, particle)
            # An estimate of the work does not see far into a stiff model, nor what only chance brings about.
            most, renewal = self._budget
            spent = spent + events if spender == (particle, cell // renewal) else 0.0
            spender = particle, cell // renewal
            if status == turns.BLOWN_UP or spent > most:
                raise self._fault(status, state, t, particle)
        return part.stop


@lru_cache(maxsize=32)
def _straight_code(process: Process, series: tuple[tuple[int, str], ...]) -> tuple[Scalar, str, Program]:
    """The rates, the source of their bounds, and the inputs of that."""
    rates = _for_kernels(process)[0]
    source, inputs = bounds_source(rates)
    return Scalar(rates, series), source, Program(inputs)


class FewFlows(Exact):
    leap_cost = 2.0
    _budget = MOST_EVENTS, 2 * CELLS

    @property
    def event_seconds(self) -> float:
        return jumps.event_seconds(len(self.ends))

    @cached_property
    def _unsigned_ends(self) -> Array:
        return self.ends.astype(np.uint64)

    def _take_values(self) -> Program:
        self._code, self._bounds, seasons = _straight_code(self.process, series_shapes(self.model.series_data))
        self._inputs = self._code.constants(self.model.inputs)
        return seasons

    def _kernel(self) -> tuple[Callable[..., turns.Outcome], Array]:
        state, counts = np.zeros(self.nowhere + 1), np.zeros(len(self.ends))
        state[-1] = turns.NOWHERE
        functions = generated(self._code.source), generated(self._bounds)
        return partial(jumps.compiled_run(), *functions, self._inputs, self._unsigned_ends, state, counts), state

    def _fault(self, status: int, state: Array, t: float, particle: int) -> NoAnswerError:
        largest = self.model.compartments[int(state[: self.process.size].argmax())]
        when = self.model.calendar.describe(t)
        advice = "It blows up" if self.leaping else f"Try {self.options.faster}"
        return NoAnswerError(f"by {when}, '{largest}' is too large to follow in {MOST_EVENTS:,} events. {advice}")


class ManyFlows(Exact):
    @property
    def event_seconds(self) -> float:
        return many_jumps.event_seconds(self._slots.tables, self._flows)

    @property
    def leap_cost(self) -> float:
        return many_jumps.leap_cost(self._slots.tables, self._flows)

    @property
    def _budget(self) -> tuple[float, int]:
        return MOST_SECONDS / self.event_seconds, len(self.edges)

    @cached_property
    def _flows(self) -> many_jumps.Flows:
        families = family_numbers(self.model)
        of_varying = np.full(self.nowhere - len(families), families.max() + 1)
        return many_jumps.flows_of(self.ends, np.append(families, of_varying))

    @cached_property
    def _compiled(self) -> Any:
        return many_jumps.compiled_run(
            self._slots.tables, self._flows, many_jumps.work_for(self._slots.values, self._flows)
        )

    def _take_values(self) -> Program:
        origins = np.split(self.ends[:, 0], np.cumsum(self.process.lengths)[:-1])
        self._slots = Slots(self.rates, origins, self.nowhere, self.model.inputs)
        self._slots.values[self.nowhere] = turns.NOWHERE
        return VectorProgram(self._slots.seasons)

    def _kernel(self) -> tuple[Callable[..., turns.Outcome], Array]:
        slots, counts = self._slots, np.zeros(len(self.ends))
        work = many_jumps.work_for(slots.values.copy(), self._flows)
        functions = generated(slots.value_source), generated(slots.bound_source)
        return partial(self._compiled, *functions, slots.tables, self._flows, self.leap_cost, work, counts), work.values

    def _fault(self, status: int, state: Array, t: float, particle: int) -> NoAnswerError:
        if status == turns.BLOWN_UP:
            return self.blown_up(state)
        advice = f"an earlier {option_name('end')}" if self.leaping else self.options.faster
        when = self.model.calendar.describe(t)
        return NoAnswerError(f"by {when}, run {particle} has had too many events to follow. Try {advice}")


def exact_mover(process: Process) -> type[Exact]:
    """The kind that suits a process."""
    has_many = process.has_vectors or (process.structure.groups.axes and len(process.ends) > _FEW_FLOWS)
    return ManyFlows if has_many else FewFlows
