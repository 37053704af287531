"""The pulses of a model near its disease-free state: what they move with nobody infected, and what each case adds.

At an instant the cases are multiplied by the jump matrix I − L + G/λ, where G holds the new infections and L all
other moves. A pulse that acts only once has no place in a period, so its amount here is 0.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from epicycle.arrays import Array
from epicycle.errors import listing
from epicycle.expressions import graph as ex
from epicycle.expressions.at_instants import just_before
from epicycle.expressions.graph import Expr
from epicycle.expressions.program import Inputs, Program
from epicycle.model.pulses import Instant, Pulses, PulseTable
from epicycle.model.structure import Structure


def once_note(pulses: Pulses) -> list[str]:
    """The warning for those that act only once."""
    table = pulses.table
    if not table.once.any():
        return []
    names = table.line_names(np.flatnonzero(table.once))
    return [f"pulse {names} acts only once, and is set aside: this answer is for the model without it. Runs keep it"]


def overruled_note(pulses: Pulses) -> list[str]:
    """The warning for those that act on a compartment which [disease_free] holds constant."""
    structure, table = pulses.model.structure, pulses.table
    constant = [key for key, value in structure.given_states if not value.depends & ex.ON_TIME]
    held = [member for key in constant for member in structure.members("compartments", key)]
    overruled = (np.isin(table.sources, held) | np.isin(table.targets, held)) & ~table.once
    if not overruled.any():
        return []
    ends = np.intersect1d([table.sources[overruled], table.targets[overruled]], held).tolist()
    names = listing(dict.fromkeys(f"'{structure.compartments[end].partition('[')[0]}'" for end in ends))
    return [
        f"[disease_free] gives {names} a constant value, so what pulse {table.line_names(np.flatnonzero(overruled))} "
        "does there is left out of this answer. To count it, remove that entry, and give the start in [initial]"
    ]


def threshold_notes(pulses: Pulses) -> list[str]:
    """All that a threshold analysis should say of the pulses."""
    return pulses.notes() + once_note(pulses) + overruled_note(pulses)


def amounts_of(structure: Structure) -> list[Expr]:
    """For each pulse, with the values that [disease_free] gives put in."""
    given = {ex.state(index): just_before(value) for index, value in structure.disease_free.items()}
    return ex.substitute([flow.pulse.amount for flow in structure.flows if flow.pulse], given)


def stacked(instants: Sequence[Instant], count: int) -> tuple[Array, Array]:
    """Their times, and how often each of the `count` pulses acts, with the axes (instant, pulse)."""
    acting = np.array([instant.acting for instant in instants], dtype=float).reshape(len(instants), count)
    return np.array([instant.time for instant in instants]), acting


def when_acting(values: Array, acting: Array) -> Array:
    """`values` times `acting`. A pulse that does not act may be undefined, and must count as 0."""
    return np.where(acting != 0, values, 0.0) * acting


@dataclass(frozen=True, eq=False)
class PulsePlan:
    """`resting` has the amount of each pulse of the `table` with nobody infected.

    The plan's effects from the place `first` on are those of pulses. They are 0 in its own program, and have their
    values in `effects` here. `owners` says of which pulse each is.
    """

    table: PulseTable
    resting: list[Expr]
    first: int
    owners: Array
    effects: Program

    def effects_at(self, inputs: Inputs, times: Array, acting: Array, before: Array) -> Array:
        """All the plan's effects at some instants, in the states `before` them. Those of flows are 0."""
        values = np.zeros((len(times), self.first + len(self.owners)))
        values[:, self.first :] = when_acting(self.effects(inputs, times, before), acting[:, self.owners])
        return values
