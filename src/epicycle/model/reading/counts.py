"""count(flow) in an observation: from its text to a state after the model's own, one for each flow that is counted."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass

from epicycle.data.axes import Axis
from epicycle.expressions import graph as ex
from epicycle.expressions import vectors
from epicycle.expressions.graph import Expr
from epicycle.expressions.parser import Use
from epicycle.model.groups import Pick, as_index, axis_name, quoted, with_subscripts
from epicycle.model.reading.domains import Domain
from epicycle.model.reading.faults import Fault

MOST_TALLIES = 20_000
"""Each is a number that every particle carries, and is looked up on its own."""


@dataclass(frozen=True)
class Count:
    """The value of a node "count". A subscript is an index that has a value there, or else text that stays."""

    flow: str
    subscripts: tuple[Pick | str, ...]

    @property
    def picks(self) -> list[Pick]:
        return [each for each in self.subscripts if isinstance(each, Pick)]

    @property
    def text(self) -> str:
        """Its flows as a user would name them all, so with no step along an index."""
        return with_subscripts(self.flow, [str(s.index) if isinstance(s, Pick) else s for s in self.subscripts])


def count_of(use: Use, indices: Collection[str], axes: Mapping[str, Axis]) -> Expr:
    """The node for a count where `indices` have values. Any other index takes in its whole axis."""
    subscripts: list[Pick | str] = []
    for text, _ in use.subscripts:
        pick = as_index(text, axes)
        subscripts.append(pick if pick is not None and pick.index in (*indices, *use.summed) else text)
    return ex.node("count", Count(use.name, tuple(subscripts)))


class Tallies:
    """Numbers the flows that are counted, by their `names`, from the state `first` on."""

    def __init__(self, first: int, axes: Mapping[str, Axis]) -> None:
        self.first = first
        self.axes = axes
        self.names: dict[str, int] = {}

    def _labels(self, count: Count, pick: Pick, domain: Domain) -> list[str]:
        axis = self.axes[axis_name(str(pick.index))]
        if not domain.on_the_axes([pick], [len(axis)]).all():
            message = f"the count of '{count.flow}' steps off the end of {axis.name}"
            raise Fault(message, "Give that column a line of its own.")
        return [quoted(axis.labels[place], axis) for place in domain.coordinates([pick])[0].tolist()]

    def vector(self, count: Count, domain: Domain) -> Expr:
        if len(self.names) + len(domain) > MOST_TALLIES:
            hint = "A flow's bare name is the total of its members, and counts as one."
            raise Fault(f"over the limit of {MOST_TALLIES:,} counts", hint)
        columns = [
            self._labels(count, each, domain) if isinstance(each, Pick) else [each] * len(domain)
            for each in count.subscripts
        ]
        names = [with_subscripts(count.flow, [column[row] for column in columns]) for row in range(len(domain))]
        return vectors.leaves("state", [self.first + self.names.setdefault(name, len(self.names)) for name in names])
