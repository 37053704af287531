"""What a line of [pulses] adds to a flow: an amount that moves at once, and the times at which it does."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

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
