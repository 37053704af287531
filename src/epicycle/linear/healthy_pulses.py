"""What the pulses do to the uninfected compartments when nobody is infected."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from epicycle.arrays import EPS, Array
from epicycle.expressions import graph as ex
from epicycle.expressions.derivative import gradients
from epicycle.expressions.graph import Expr
from epicycle.expressions.program import Inputs, Program
from epicycle.linear.pulse_plan import stacked, when_acting
from epicycle.model.frame import without_poles
from epicycle.model.inner import InnerModel
from epicycle.model.pulses import Instant, Pulses, pulse_table
from epicycle.model.structure import Structure
from epicycle.numerics.periodic.impulses import Impulses

_EMPTIED = 8 * EPS
"""A compartment that is left with this share of what it held is empty but for rounding."""


def changes_by_pulses(structure: Structure, amounts: Sequence[Expr]) -> list[Expr]:
    """What all the pulses together would add to each compartment. It shows which compartments act on which."""
    own = iter(amounts)
    return structure.slopes([next(own) if flow.pulse else ex.ZERO for flow in structure.flows])


def derivatives_by(compartments: Array, outputs: Sequence[Expr]) -> tuple[Array, Array, Program]:
    """The rows, columns and values of the derivatives that are not plainly 0."""
    place = {ex.state(int(index)): column for column, index in enumerate(compartments)}
    rows = gradients(outputs, place)
    entries = [(row, place[leaf], slope) for row, gradient in enumerate(rows) for leaf, slope in gradient.items()]
    places = np.array([entry[:2] for entry in entries], dtype=int).reshape(-1, 2)
    return places[:, 0], places[:, 1], Program([entry[2] for entry in entries])


class HealthyPulses:
    """Those of a structure's pulses that change the compartments `free`, given all their `amounts` without cases.

    `changes` says what one unit of each pulse does to each of those. The amounts of the other pulses are 0 here.
    """

    def __init__(self, structure: Structure, amounts: Sequence[Expr], free: Array) -> None:
        self.free = free
        self.changes = structure.stoichiometry[pulse_table(structure).flows][:, free]
        amounts = [amount if row.any() else ex.ZERO for amount, row in zip(amounts, self.changes, strict=True)]
        self.matter = np.array([amount is not ex.ZERO for amount in amounts], dtype=bool)
        self.amounts = Program(without_poles(amounts))
        flows = list(structure.flows)
        for place, amount in zip(pulse_table(structure).flows.tolist(), amounts, strict=True):
            flows[place] = flows[place].with_quantity(amount)
        self._structure = replace(structure, flows=tuple(flows)) if amounts else structure

    @cached_property
    def jacobian(self) -> tuple[Array, Array, Program]:
        """The pulses, columns and values of the amounts' derivatives by the free compartments."""
        return derivatives_by(self.free, self.amounts.outputs)

    def derivative(self, inputs: Inputs, times: Array, acting: Array, before: Array) -> Array:
        """Of the free compartments after some instants by those before, with the axes (instant, row, column)."""
        pulses, cols, program = self.jacobian
        slopes = when_acting(program(inputs, times, before), acting[:, pulses])
        by_column = (cols[:, None] == np.arange(len(self.free))) * slopes[..., None]
        return np.eye(len(self.free)) + self.changes[pulses].T @ by_column

    def in_a_period(self, model: InnerModel) -> PulsedPeriod | None:
        """With the values of `model`, or None if no pulse changes a free compartment."""
        if not self.matter.any():
            return None
        pulses = Pulses(replace(model, structure=self._structure))
        instants = [Instant(each.time, each.acting * self.matter) for each in pulses.in_a_period]
        return PulsedPeriod(self, pulses, [each for each in instants if each.acting.any()])


class PulsedPeriod:
    """The `instants` of one period. Functions take the places of some, and a row with the whole state before each."""

    def __init__(self, healthy: HealthyPulses, pulses: Pulses, instants: list[Instant]) -> None:
        self.healthy = healthy
        self.pulses = pulses
        self.inputs: Inputs = pulses.model.inputs
        self.instants = instants
        self.times, self.acting = stacked(instants, len(pulses))

    def repeated(self, count: int) -> Array:
        """The place of every instant, and `count` more of each set of pulses that act together."""
        different = np.unique(self.acting, axis=0, return_index=True)[1]
        return np.append(np.arange(len(self.times)), np.repeat(different, count))

    def amounts(self, which: Array, before: Array) -> Array:
        return when_acting(self.healthy.amounts(self.inputs, self.times[which], before), self.acting[which])

    def net_and_gross(self, which: Array, before: Array) -> tuple[Array, Array]:
        """Each free compartment's gains less its losses, and its gains plus its losses."""
        amounts, changes = self.amounts(which, before), self.healthy.changes
        return amounts @ changes, np.abs(amounts) @ np.abs(changes)

    def after(self, which: Array, before: Array) -> Array:
        """The free compartments just after."""
        amounts, changes = self.amounts(which, before), self.healthy.changes
        held = before[:, self.healthy.free]
        staying = held + amounts @ changes.clip(max=0)
        return np.where(np.abs(staying) <= _EMPTIED * np.abs(held), 0.0, staying) + amounts @ changes.clip(0)

    def require_possible(self, which: Array, before: Array) -> None:
        """Refuse a negative amount, or one that is more than there is."""
        for place, state in zip(which.tolist(), before, strict=True):
            instant = self.instants[place]
            # The period's end is its start, and that is the date to tell.
            self.pulses.amounts(replace(instant, time=instant.time % self.inputs.period), state.clip(0))

    def impulses(self, times: Array, whole: Callable[[Array], Array], filled: Array, units: Array) -> Impulses:
        """For the `filled` among the free compartments, in their `units`. `whole` gives the states for those."""

        def derivative(which: Array, x: Array) -> Array:
            matrices = self.healthy.derivative(self.inputs, self.times[which], self.acting[which], whole(x))
            return matrices[:, filled][..., filled] * units / units[:, None]

        return Impulses(
            times=times,
            after=lambda which, x: self.after(which, whole(x))[:, filled] / units,
            derivative=derivative,
            require_possible=lambda which, x: self.require_possible(which, whole(x)),
        )
