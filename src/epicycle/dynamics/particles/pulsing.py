"""The pulses of a swarm, which are drawn for all its particles together."""

from __future__ import annotations

from dataclasses import replace
from functools import lru_cache
from typing import Any, cast

import numpy as np

from epicycle.arrays import Array
from epicycle.dynamics.particles.mover import MOST_COUNTABLE, Mover
from epicycle.dynamics.particles.process import Process, tally_pairs
from epicycle.dynamics.particles.swarm import Swarm
from epicycle.dynamics.pulse_draws import PulseDraws
from epicycle.errors import InputError
from epicycle.model.any_model import AnyModel
from epicycle.model.pulses import Instant, Pulses, PulseTable, pulse_table


@lru_cache(maxsize=32)
def _laid_out(process: Process) -> tuple[PulseTable, Array]:
    """The pulses with amounts that read the varying columns, and rows of (pulse, the column of a tally of it)."""
    structure = process.structure
    if process.varying.parameters:
        amounts = process.varying.per_particle([flow.quantity for flow in structure.flows])
        flows = (cast(Any, flow).with_quantity(amount) for flow, amount in zip(structure.flows, amounts, strict=True))
        structure = replace(structure, flows=tuple(flows))
    table = pulse_table(structure)
    return table, tally_pairs(table.flows, process.tallies, process.size)


class _OwnPulses(Pulses):
    """Those of a `table` whose amounts read the `further` columns of some particles, after their compartments."""

    def __init__(self, model: AnyModel, table: PulseTable, further: Array) -> None:
        self.model = model
        self.table = table
        self.further = further

    def unchecked(self, instant: Instant, states: Array) -> Array:
        return super().unchecked(instant, np.concatenate([states, self.further], axis=-1))


class Pulsing:
    """The pulses that go with a `mover`, where a value of 1 stands for `scales` individuals."""

    def __init__(self, mover: Mover, scales: Array) -> None:
        self.mover = mover
        self.scales = scales
        self.draws = PulseDraws(mover.model, scales)
        self.table, self.tallied = _laid_out(mover.process)

    def _asked(self, instant: Instant, rows: Array) -> Array:
        states, further = np.split(rows, [len(self.scales)], axis=-1)
        return _OwnPulses(self.mover.model, self.table, further).asked(instant, states / self.scales)

    def _forgiven(self, instant: Instant, rows: Array, spoiled: Array) -> Array:
        """The amounts, with 0 for each of the `rows` that asks for an impossible one. Halving finds those."""
        try:
            return self._asked(instant, rows)
        except InputError:
            if len(rows) == 1:
                spoiled[0] = True
                return np.zeros((1, len(self.table)))
        halves = slice(len(rows) // 2), slice(len(rows) // 2, None)
        return np.vstack([self._forgiven(instant, rows[half], spoiled[half]) for half in halves])

    def require_countable(self, swarm: Swarm) -> None:
        states = swarm.values[:, : len(self.scales)]
        if states.max() <= MOST_COUNTABLE:
            return
        too_large = ~(states.max(axis=1) <= MOST_COUNTABLE)
        if swarm.spoiled is None:
            raise self.mover.blown_up(states[too_large.argmax()])
        swarm.spoiled |= too_large
        states[too_large] = 0.0

    def apply(self, instant: Instant, swarm: Swarm, tallies: Array) -> None:
        """Draw the pulses of an `instant`, and count them in `tallies`, which has the swarm's columns."""
        self.require_countable(swarm)
        rows, spoiled = swarm.values, swarm.spoiled
        amounts = self._asked(instant, rows) if spoiled is None else self._forgiven(instant, rows, spoiled)
        states = rows[:, : len(self.scales)]
        drawn = self.draws.draw(amounts, states, swarm.random)
        states[:] = drawn.states
        np.add.at(tallies.T, self.tallied[:, 1], drawn.counts.T[self.tallied[:, 0]])
        swarm.short |= drawn.short
        self.require_countable(swarm)
