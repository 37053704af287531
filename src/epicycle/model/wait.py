"""A fixed stage: a wait that ends when the integral of its rate per head reaches 1."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

from epicycle.expressions import graph as ex
from epicycle.expressions.graph import Expr


@dataclass(frozen=True, eq=False)
class Wait:
    """The wait of those in the compartment `source`. The keys of both tables are places among the flows.

    `ending` has the rate per head of each flow that ends the wait. The clock runs at their sum, and those who
    reach its end are shared among them by their rates at that moment. `others` has the rate per head of each other
    flow out of the source, and the share that each pulse takes. Those act on all who wait alike.
    """

    source: int
    ending: Mapping[int, Expr]
    others: Mapping[int, Expr]

    @property
    def speed(self) -> Expr:
        return ex.total(self.ending.values())

    @property
    def expressions(self) -> list[Expr]:
        return [*self.ending.values(), *self.others.values()]

    def mapped(self, change: Callable[[Expr], Expr]) -> Wait:
        """With `change` made to each of its expressions."""
        ending = {flow: change(rate) for flow, rate in self.ending.items()}
        return replace(self, ending=ending, others={flow: change(rate) for flow, rate in self.others.items()})
