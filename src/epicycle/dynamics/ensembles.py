"""What stochastic runs have in common, with groups or without: their cells of time, pulses, seeds and threads.

Compiled code makes the events from one pulse to the next, and `pulse_draws` draws the pulses.
"""

from __future__ import annotations

import contextlib
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from epicycle.arrays import Array
from epicycle.dynamics.pulse_draws import PulseDraws
from epicycle.dynamics.vector_system import system_of
from epicycle.errors import InputError, NoAnswerError, warn
from epicycle.expressions import graph as ex
from epicycle.expressions.graph import Expr
from epicycle.expressions.intervals import Interval
from epicycle.expressions.program import Program
from epicycle.model.any_model import AnyModel
from epicycle.model.grouped import any_size
from epicycle.numerics import mesh
from epicycle.numerics.stepping.follow import Point
from epicycle.numerics.stepping.schedule import Instant, Schedule
from epicycle.numerics.threads import Progress, in_threads

CELLS = 256
"""In a period. Narrow cells give tight bounds on the rates, so that few candidate events are wasted. Empirical."""
NOWHERE = 1e300
"""The size of the extra compartment that births come from and deaths go to, which must never run out."""
_MOST_BOUNDS = 50_000_000
"""Limits the memory of the table of bounds."""
_MOST_COUNTABLE = 2**53
"""Beyond this, adding one individual may leave a float as it was."""
_BATCHES = 200
"""The runs go to the threads in about so many batches: enough to share them evenly and to show progress."""


def require_bounds(rates: Sequence[Expr]) -> None:
    if any(each.op in ("tan", "lgamma") for each in ex.walk(rates, ex.ON_STATE)):
        raise InputError(
            "a stochastic run cannot bound tan(), or the shape of a gamma density, that depends on a compartment"
        )


@dataclass(frozen=True, eq=False)
class Cells:
    """The cells of a run, bounds on the seasonal inputs in each, and the output row that each counts towards."""

    edges: Array
    table: Array
    rows: Array
    instants: dict[int, Instant]
    """Those of the pulses, by the number of the edge at which they act."""


def cells_within(model: AnyModel, times: Array, inputs: Program, schedule: Callable[[Array], Schedule]) -> Cells:
    """For a run through `times`, with the bounds of the outputs of `inputs`."""
    width = sum(each.size for each in inputs.outputs)
    if (len(times) + CELLS * (times[-1] - times[0]) / model.period) * width > _MOST_BOUNDS:
        raise InputError(f"the run is too long: its table of seasonal rates would pass the limit of {_MOST_BOUNDS:,}")
    planned = schedule(times)
    edges = planned.cells(widest=model.period / CELLS)
    inside = mesh.points(edges, np.array([0.0, 1.0]))
    table = np.stack(inputs.enclose(model.inputs, Interval(inside[:, 0], inside[:, 1])), axis=-1)
    table = np.ascontiguousarray(table.reshape(len(inside), -1))
    instants = dict(zip(np.searchsorted(edges, planned.pulse_times).tolist(), planned.instants, strict=True))
    return Cells(edges=edges, table=table, rows=np.searchsorted(times, inside.mean(axis=1)), instants=instants)


class Runs(ABC):
    """Each run fills its own row of `states` and `counts`, so threads need no lock."""

    cells: Cells

    def __init__(
        self, model: AnyModel, scales: Array, first: Array, times: Array, runs: int, seed: int, columns: int
    ) -> None:
        self.model = model
        self.draws = PulseDraws(model, scales)
        self.first = first
        self.seed = seed
        self.cancelled = threading.Event()
        self.states = np.zeros((runs, len(times), len(first)))
        self.states[:, 0] = first
        self.counts = np.zeros((runs, len(times), columns))
        self._short = np.zeros((runs, len(self.draws.pulses)), dtype=bool)
        """Which pulses have found less than they asked for, in each run."""

    @abstractmethod
    def run(self, index: int, random: np.random.Generator) -> None:
        """Make one run, or return early once they are `cancelled`."""

    def apply_pulses(self, edge: int, state: Array, index: int, random: np.random.Generator) -> None:
        """Change the `state` of run `index` by the pulses at `edge`, if any. They count with the cell before it."""
        if edge not in self.cells.instants:
            return
        if state.max() > _MOST_COUNTABLE:
            raise self.blown_up(state)
        drawn, row = self.draws.draw(self.cells.instants[edge], state, random), self.cells.rows[edge - 1]
        if drawn.states.max() > _MOST_COUNTABLE:
            raise self.blown_up(drawn.states)
        state[:] = self.states[index, row] = drawn.states
        self.counts[index, row, self.draws.pulses.table.flows] += drawn.counts
        self._short[index] |= drawn.short

    def _require_enough_in_the_mean(self) -> None:
        """A pulse that overdraws the run of the equations too is at fault, and no bad luck. That run refuses it."""
        system, first = system_of(any_size(self.model)), Point(self.first / self.draws.scales)
        with contextlib.suppress(NoAnswerError):
            system.advance(first, self.cells.edges[0], self.cells.edges[-1])

    def _shortage_note(self) -> str:
        names = self.draws.pulses.table.line_names(np.flatnonzero(self._short.any(axis=0)))
        return (
            f"in {self._short.any(axis=1).sum():,} of {len(self._short):,} runs, pulse {names} found fewer than it "
            "asked for, and took all there were. If that is meant, write its amount as in min(doses, S)"
        )

    def bad_rate(self, what: str, t: float, index: int) -> NoAnswerError:
        when = self.model.calendar.describe(t)
        return NoAnswerError(f"{what} is negative or undefined at {when} in run {index}. Each flow must be one event")

    def blown_up(self, state: Array) -> NoAnswerError:
        return NoAnswerError(f"'{self.model.compartments[int(state.argmax())]}' blows up, past any exact count")

    def _run_batch(self, indices: range) -> int:
        """Make these runs, and return the number that are done once all earlier batches are."""
        for index in indices:
            # Each run has its own stream, so the result does not depend on the threads.
            self.run(index, np.random.default_rng([self.seed, index]))
        return indices.stop

    def run_all(self, threads: int | None, progress: Progress) -> tuple[Array, Array]:
        """The states and counts of all runs, as integers."""
        runs = len(self.states)
        length = 1 + runs // _BATCHES
        batches = (range(begin, min(begin + length, runs)) for begin in range(0, runs, length))
        was_short = False
        try:
            for done in in_threads(self._run_batch, batches, threads):
                if not was_short and self._short[:done].any():
                    was_short = True
                    self._require_enough_in_the_mean()
                progress(done, runs)
        finally:
            # After an error or Ctrl-C, this stops the runs that are under way.
            self.cancelled.set()
        if self.states.max() > _MOST_COUNTABLE:
            raise self.blown_up(self.states.max(axis=(0, 1)))
        if was_short:
            warn(self._shortage_note())
        return self.states.astype(np.int64), self.counts.astype(np.int64)
