"""What a line of [pulses] adds to a flow: an amount that moves at once, and the times at which it does."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self, cast

from epicycle.expressions import graph as ex
from epicycle.expressions.graph import Expr


@dataclass(frozen=True)
class Pulse:
    """A pulse is a flow whose rate is 0, so that it has a name, two ends and a count as any other has.

    Its `amount` moves at each of `times`, and again after `every`, unless it acts only `once`.
    In an `ArrayStructure` the amount and each time are vectors, with an entry for each member.
    """

    amount: Expr
    times: tuple[Expr, ...]
    once: bool = False
    every: Expr = ex.PERIOD

    @property
    def expressions(self) -> list[Expr]:
        return [self.amount, *self.times, self.every]

    def mapped(self, change: Callable[[Expr], Expr]) -> Pulse:
        """With `change` made to each of its expressions."""
        return replace(self, amount=change(self.amount), times=tuple(map(change, self.times)), every=change(self.every))


class RateOrPulse:
    """What a flow, or a set of them, moves. It is a base of frozen dataclasses that have these two fields."""

    rate: Expr
    pulse: Pulse | None

    @property
    def quantity(self) -> Expr:
        """Its rate or, if it is a pulse, its amount."""
        return self.pulse.amount if self.pulse else self.rate

    @property
    def recurring(self) -> Expr:
        """The same, but 0 for a pulse that acts only once."""
        return ex.ZERO if self.pulse and self.pulse.once else self.quantity

    def with_quantity(self, quantity: Expr) -> Self:
        changes = {"pulse": replace(self.pulse, amount=quantity)} if self.pulse else {"rate": quantity}
        return replace(cast(Any, self), **changes)
