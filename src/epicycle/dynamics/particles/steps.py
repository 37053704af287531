"""The mover that takes Euler-multinomial steps. `numerics.stepping.euler` takes them, and here is what it needs."""

from __future__ import annotations

import math
from functools import lru_cache, partial
from typing import Self

import numpy as np

from epicycle.arrays import Array
from epicycle.compiled.packs import WIDTH
from epicycle.compiled.row_program import RowProgram
from epicycle.compiled.slots import starts_of
from epicycle.dynamics.particles.mover import Mover
from epicycle.dynamics.particles.process import Process
from epicycle.dynamics.particles.steps_times import cut_at_features, equal_steps, middles_of
from epicycle.dynamics.particles.swarm import Swarm
from epicycle.dynamics.vector_system import system_of
from epicycle.errors import InputError, NoAnswerError
from epicycle.model.grouped import GroupedModel
from epicycle.model.inner import InnerModel
from epicycle.numerics.draws.streams import BLOCK, streams_for
from epicycle.numerics.stepping import euler
from epicycle.numerics.threads import side_by_side

_MOST_TIMED = 50_000_000
"""Limits the memory of the table of what depends on time: 400 MB."""
_FLOATS_AT_WORK = 2_000_000
"""The rows of a large model are kept so short that they hold about this many floats: 16 MB for each thread."""
_DRAWS_IN_A_CALL = 5_000_000
"""Compiled code cannot be interrupted, so it is given about a tenth of a second of work at a time."""
_INSTRUCTIONS_IN_A_DRAW = 50
"""So many take about as long as one draw."""


class _Tables:
    """What does not depend on the values. `order` leads from a flow of the `plan` to that of the process."""

    def __init__(self, process: Process) -> None:
        self.program = program = RowProgram([*process.rates, *process.sigmas], process.width)
        rates = [program.operands(rate, length) for rate, length in zip(process.rates, process.lengths, strict=True)]
        self.order = np.argsort(process.ends[:, 0], kind="stable")
        flows, columns = process.tallied.T
        self.plan = euler.Plan(
            instructions=program.instructions,
            flows=np.column_stack([process.ends, np.concatenate(rates), process.variates])[self.order],
            starts=starts_of(process.ends[:, 0], process.size + 1),
            sigmas=np.array([program.operands(sigma, 1)[0] for sigma in process.sigmas], dtype=np.int64),
            tallied=np.column_stack([np.argsort(self.order)[flows], columns]),
            first_spare=program.rows,
        )
        self.rows = euler.rows_needed(self.plan)
        # A power of 2, so that no strip lies in two blocks.
        self.strip = min(max(2 ** math.floor(math.log2(_FLOATS_AT_WORK / self.rows)), WIDTH), BLOCK)
        draws = len(self.order) + len(process.sigmas) + len(program.instructions) / _INSTRUCTIONS_IN_A_DRAW
        self.steps_in_a_call = math.ceil(_DRAWS_IN_A_CALL / (BLOCK * draws))
        """Of one block."""


_tables_of = lru_cache(maxsize=8)(_Tables)


class Steps(Mover):
    """No step is longer than `step`. Those of stretch k lie between the `edges` from firsts[k] to firsts[k + 1]."""

    def __init__(self, process: Process, model: InnerModel | GroupedModel, stops: Array, step: float) -> None:
        super().__init__(process, model, stops)
        self.step = step
        self._tables = _tables_of(process)
        program = self._tables.program
        timed = partial(program.timed, model.inputs)
        timed_count = sum(each.size for each in program.timed.outputs)
        self.edges = equal_steps(stops, step)
        if len(self.edges) * timed_count > _MOST_TIMED:
            raise InputError(
                f"the run has too many steps: its table of seasonal rates would pass the limit of {_MOST_TIMED:,}. "
                "Take longer steps, or a shorter run"
            )
        if timed_count:
            self.edges = cut_at_features(self.edges, system_of(model).schedule(stops).cells(math.inf), timed)
        self.firsts = np.searchsorted(self.edges, stops)
        self._lengths = np.diff(self.edges)
        self._timed = np.ascontiguousarray(timed(middles_of(self.edges)), dtype=float)
        self._shared = np.append(program.constant(model.inputs), np.zeros(timed_count))
        self._take_steps = euler.compiled_steps()

    def with_model(self, model: InnerModel | GroupedModel) -> Self:
        return type(self)(self.process, model, self.stops, self.step)

    def streams(self, seed: np.random.SeedSequence, particles: int) -> Array:
        return streams_for(seed, particles)

    def move(self, swarm: Swarm, stretch: int, threads: int) -> None:
        first, last = self.firsts[stretch : stretch + 2].tolist()
        blocks, at_once = len(swarm.streams), self._tables.steps_in_a_call
        for begin in range(first, last, at_once):
            end = min(begin + at_once, last)
            together = min(at_once // (end - begin), math.ceil(blocks / threads))
            shares = [slice(block, block + together) for block in range(0, blocks, together)]
            side_by_side(partial(self._move_blocks, swarm, slice(begin, end)), shares, threads)

    def _move_blocks(self, swarm: Swarm, steps: slice, blocks: slice) -> None:
        places = slice(blocks.start * BLOCK, blocks.stop * BLOCK)
        values = swarm.values[places]
        spoiled = np.zeros(len(values), dtype=bool) if swarm.spoiled is None else swarm.spoiled[places]
        status, culprit, step = self._take_steps(
            self._tables.plan,
            values,
            swarm.streams[blocks],
            np.empty((self._tables.rows, self._tables.strip)),
            self._shared.copy(),
            self._timed[steps],
            self._lengths[steps],
            spoiled,
            swarm.spoiled is None,
        )
        if status == euler.BLOWN_UP:
            raise self.blown_up(values[spoiled.argmax()])
        if status == euler.BAD_NOISE:
            raise self._bad_noise(culprit)
        if status == euler.BAD_RATE:
            when = float(middles_of(self.edges)[steps.start + step])
            raise self.bad_rate(self._tables.order[culprit], when, places.start + int(spoiled.argmax()))

    def _bad_noise(self, variate: int) -> NoAnswerError:
        flow = self.process.owners[np.flatnonzero(self.process.variates == variate)[0]]
        return NoAnswerError(f"the noise of flow '{self.process.structure.flow_names[flow]}' is negative or undefined")
