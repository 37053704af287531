"""When the pulses of a large model act, as expressions of the time.

An amount that is multiplied by how often it acts at t is an expression like any rate, so all that evaluates, checks
and differentiates rates serves the pulses too. It has its meaning only at the very `times` of the instants.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from epicycle.arrays import Array, Sampler
from epicycle.expressions import graph as ex
from epicycle.expressions import vectors
from epicycle.expressions.at_instants import JUST_BEFORE
from epicycle.expressions.graph import Expr
from epicycle.model.array_structure import FlowSet
from epicycle.model.grouped import GroupedModel
from epicycle.model.pulses import Instant, Pulses
from epicycle.numerics import mesh


def with_edges_at(times: Array, edges: Array) -> Array:
    """`edges` and `times`, which stay exactly where they are."""
    return mesh.merge(np.union1d(edges[[0, -1]], times), edges) if len(times) else edges


class Timetable:
    """The pulses of `model` that repeat. Their `instants` are at `times`, in (0, period]."""

    def __init__(self, model: GroupedModel) -> None:
        self.model = model
        self.pulses = Pulses(model)
        self.instants = self.pulses.in_a_period if self.pulses else []
        self.times = np.array([each.time for each in self.instants])

    def _how_often(self, flows: FlowSet) -> Expr:
        # The table has the members of each set side by side, in their own order.
        rows = np.isin(self.pulses.table.flows, flows.members)
        # Members that keep the same dates share one test of the time.
        calendars, own = np.unique([each.acting[rows] for each in self.instants], axis=1, return_inverse=True)
        instant, calendar = np.nonzero(calendars)
        if not len(instant):
            return ex.ZERO
        now = vectors.numbers(calendars[instant, calendar]) * ex.apply(
            "eq", ex.TIME, vectors.numbers(self.times[instant])
        )
        return vectors.gather(vectors.assemble(calendars.shape[1], [(calendar, now)]), own.ravel())

    def of_one(self, flows: FlowSet, amount: Expr) -> Expr:
        """The `amount` of some pulses, as what they move at the time t. It may be undefined while they do not act."""
        if amount is ex.ZERO or not self.instants or (count := self._how_often(flows)) is ex.ZERO:
            return ex.ZERO
        return ex.apply("where", count, count * amount, ex.ZERO)

    def when_acting(self, amounts: Sequence[Expr]) -> list[Expr]:
        """The same for an amount of each `FlowSet`."""
        return list(map(self.of_one, self.model.structure.flows, amounts))

    def before(self, state: Sampler) -> Sampler:
        """A `state` as the pulses meet it. At an instant itself, it is the one after them."""
        return lambda t: state(t - JUST_BEFORE * self.model.period)

    def touching(self, compartments: Array) -> list[Instant]:
        """The instants of those pulses alone that start or end in one of the `compartments`."""
        if not self.instants:
            return []
        table = self.pulses.table
        chosen = np.isin(table.sources, compartments) | np.isin(table.targets, compartments)
        return [Instant(each.time, each.acting * chosen) for each in self.instants if each.acting[chosen].any()]
