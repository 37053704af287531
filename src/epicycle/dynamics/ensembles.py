"""What stochastic runs have in common, with groups or without: their cells of time, their seeds and their threads."""

from __future__ import annotations

import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from epicycle.arrays import Array
from epicycle.errors import InputError, NoAnswerError
from epicycle.expressions import graph as ex
from epicycle.expressions.graph import Expr
from epicycle.expressions.intervals import Interval
from epicycle.expressions.program import Program
from epicycle.model.any_model import AnyModel
from epicycle.numerics import mesh
from epicycle.numerics.stepping.schedule import Schedule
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


def cells_within(model: AnyModel, times: Array, inputs: Program, schedule: Callable[[Array], Schedule]) -> Cells:
    """For a run through `times`, with the bounds of the outputs of `inputs`."""
    width = sum(each.size for each in inputs.outputs)
    if (len(times) + CELLS * (times[-1] - times[0]) / model.period) * width > _MOST_BOUNDS:
        raise InputError(f"the run is too long: its table of seasonal rates would pass the limit of {_MOST_BOUNDS:,}")
    edges = schedule(times).cells(widest=model.period / CELLS)
    inside = mesh.points(edges, np.array([0.0, 1.0]))
    table = np.stack(inputs.enclose(model.inputs, Interval(inside[:, 0], inside[:, 1])), axis=-1)
    table = np.ascontiguousarray(table.reshape(len(inside), -1))
    return Cells(edges=edges, table=table, rows=np.searchsorted(times, inside.mean(axis=1)))


class Runs(ABC):
    """Each run fills its own row of `states` and `counts`, so threads need no lock."""

    def __init__(self, model: AnyModel, first: Array, times: Array, runs: int, seed: int, columns: int) -> None:
        self.model = model
        self.first = first
        self.seed = seed
        self.cancelled = threading.Event()
        self.states = np.zeros((runs, len(times), len(first)))
        self.states[:, 0] = first
        self.counts = np.zeros((runs, len(times), columns))

    @abstractmethod
    def run(self, index: int, random: np.random.Generator) -> None:
        """Make one run, or return early once they are `cancelled`."""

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
        try:
            for done in in_threads(self._run_batch, batches, threads):
                progress(done, runs)
        finally:
            # After an error or Ctrl-C, this stops the runs that are under way.
            self.cancelled.set()
        if self.states.max() > _MOST_COUNTABLE:
            raise self.blown_up(self.states.max(axis=(0, 1)))
        return self.states.astype(np.int64), self.counts.astype(np.int64)
