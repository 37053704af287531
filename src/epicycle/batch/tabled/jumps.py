"""What pulses do at their instants: to the infected, and to the disease-free state.

The infected are multiplied by I − L + G/λ, where G holds the new infections. The disease-free state gains and loses
the amounts, which are linearised about a lap as its rates are. There are few instants, so NumPy computes the entries
of both matrices, and the kernel only multiplies. Arrays end in the axes (instant, problem).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from epicycle.arrays import Array
from epicycle.batch.staging import Stage
from epicycle.batch.tabled.seasons import Sample
from epicycle.compiled.propagator import Jumps
from epicycle.expressions import graph as ex
from epicycle.expressions.graph import Expr
from epicycle.expressions.program import Program
from epicycle.numerics.periodic.jumps import NOBODY, equivalent_rates

_LEAST_REMNANT = 1e-5
"""A smaller share that stays has too few right digits, and all that follows may grow from it."""


def _is_safe(staying: Array) -> Array:
    """For each problem, whether all these shares that stay are 0, or clearly more."""
    return np.asarray(((np.abs(staying) <= NOBODY) | (staying >= _LEAST_REMNANT)).all(axis=(0, 1)))


def _are_amounts(values: Array) -> Array:
    """For each problem, whether all are finite, and 0 or more."""
    return np.asarray(((values >= 0) & (values < np.inf)).all(axis=(0, 1)))


class Changes(NamedTuple):
    """What the pulses add to the identity matrix of `size`. Entry e stands at (rows[e], cols[e])."""

    size: int
    rows: Array
    cols: Array
    values: Array
    after: Array
    """As in `Instants`."""

    def diagonal(self, entries: Array | bool = True) -> Array:
        """Of the identity with the `entries` added."""
        own = entries & (self.rows == self.cols)
        diagonal = np.ones((self.size, *self.after.shape))
        np.add.at(diagonal, self.rows[own], self.values[own])
        return np.where(np.abs(diagonal) <= NOBODY, 0.0, diagonal)

    def block(self, members: Array, entries: Array) -> Changes:
        """Of some unknowns alone, numbered anew. `entries` are those that lead from one of them to another."""
        rows, cols = (np.searchsorted(members, each[entries]) for each in (self.rows, self.cols))
        return Changes(len(members), rows, cols, self.values[entries], self.after)

    def as_rates(self, period: float) -> Array:
        """For each entry and problem, the constant rate that does the same in a period."""
        return equivalent_rates(self.size, self.rows, self.cols, self.values.swapaxes(0, 1), period)

    def for_kernel(self, scaled: Array) -> tuple[Jumps, Array]:
        """The whole matrices, and which of their entries are those that were `scaled`.

        The rest of the diagonal is added up here, so that rounding leaves nobody where a pulse takes everyone.
        """
        apart, everyone = scaled | (self.rows != self.cols), np.arange(self.size)
        values = np.concatenate([self.diagonal(~scaled), self.values[apart]])
        jumps = Jumps(
            rows=np.concatenate([everyone, self.rows[apart]], dtype=np.int64),
            columns=np.concatenate([everyone, self.cols[apart]], dtype=np.int64),
            values=np.ascontiguousarray(values.swapaxes(0, 1)),
            after=self.after.astype(float),
        )
        return jumps, np.concatenate([np.zeros(self.size, dtype=bool), scaled[apart]])


class InfectedJumps:
    """The pulses of a stage, on a disease-free state that is known."""

    def __init__(self, stage: Stage) -> None:
        self.plan = plan = stage.plan
        table, infected = plan.pulses.table, plan.structure.infected
        self._entries = plan.picks >= plan.pulses.first
        self._of_infected = np.flatnonzero(np.isin([table.sources, table.targets], infected).any(axis=0))
        self._resting = Program([plan.pulses.resting[pulse] for pulse in self._of_infected])
        self._healthy = HealthyJumps(stage)

    def on(self, sample: Sample) -> tuple[Changes, Array]:
        """The changes, and whether in each problem no amount is negative or more than there is."""
        plan, pulses, entries = self.plan, self.plan.pulses, self._entries
        assert sample.instants is not None
        effects, signs = sample.of_pulses(pulses.effects, pulses.owners), plan.signs[entries]
        values = effects[plan.picks[entries] - pulses.first] * signs[:, None, None]
        size = len(plan.structure.infected)
        changes = Changes(size, plan.rows[entries], plan.cols[entries], values, sample.instants.after)
        # These must be 0: what moves with nobody infected, and what one compartment would drain from another.
        misplaced = effects[np.flatnonzero(plan.misplaced[pulses.first :])]
        faults = np.concatenate([sample.of_pulses(self._resting, self._of_infected), misplaced])
        valid = _are_amounts(effects) & ~faults.any(axis=(0, 1)) & _is_safe(changes.diagonal(signs < 0))
        return changes, valid & self._healthy.are_possible(sample)


class HealthyJumps:
    """The pulses of a stage with nobody infected, each amount as J x + g. As in `OrbitFinder`, g is one more column."""

    def __init__(self, stage: Stage) -> None:
        self.pulses = pulses = stage.plan.demography.pulses
        unknowns = [ex.state(int(index)) for index in pulses.free]
        self._held = Program(unknowns)
        self.size = len(unknowns) + 1
        entries: list[tuple[int, int, int, Expr]] = []
        for pulse in np.flatnonzero(pulses.matter).tolist():
            parts, changes = self._linearised(pulse, unknowns), pulses.changes[pulse]
            for row in np.flatnonzero(changes).tolist():
                entries += [(pulse, row, column, part * float(changes[row])) for column, part in parts.items()]
        self._owners, self._rows, self._cols = np.array([each[:3] for each in entries], dtype=int).reshape(-1, 3).T
        self._program = Program([each[3] for each in entries])

    def _linearised(self, pulse: int, unknowns: list[Expr]) -> dict[int, Expr]:
        """One row of J and g, by column."""
        owners, cols, slopes = self.pulses.jacobian
        parts = {int(cols[entry]): slopes.outputs[entry] for entry in np.flatnonzero(owners == pulse)}
        amount = self.pulses.amounts.outputs[pulse]
        if set(unknowns).isdisjoint(ex.walk(parts.values())):
            # Unlike the difference below, this has no rounding to leave someone behind.
            [rest] = ex.substitute([amount], dict.fromkeys(unknowns, ex.ZERO))
        else:
            rest = amount - ex.total(slope * unknowns[column] for column, slope in parts.items())
        return parts if rest is ex.ZERO else parts | {len(unknowns): rest}

    def about(self, sample: Sample) -> Jumps:
        """Linearised about the state of `sample`."""
        assert sample.instants is not None
        values = sample.of_pulses(self._program, self._owners)
        changes = Changes(self.size, self._rows, self._cols, values, sample.instants.after)
        return changes.for_kernel(np.zeros(len(values), dtype=bool))[0]

    def are_possible(self, sample: Sample) -> Array:
        """For each problem, whether in the state of `sample` no amount is negative or more than there is."""
        amounts = sample.of_pulses(self.pulses.amounts, np.arange(len(self.pulses.matter)))
        taken = np.tensordot(self.pulses.changes.T < 0, amounts, 1)
        return _are_amounts(amounts) & _is_safe(np.where(taken > 0, 1 - taken / sample.at_instants(self._held), 1.0))
