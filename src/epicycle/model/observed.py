"""What a model says of each column of the data: its law, whose arguments are expressions of a run."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

from epicycle.errors import unknown
from epicycle.expressions import graph as ex
from epicycle.expressions.at_instants import at_end_of_row
from epicycle.expressions.graph import Expr
from epicycle.model.any_model import AnyModel
from epicycle.model.frame import Frame
from epicycle.model.grouped import with_flows
from epicycle.model.laws import LAWS
from epicycle.model.reading.flow_names import require_flow_names
from epicycle.model.writing_out import entries_of

__all__ = ["LAWS", "Observation", "Observed", "observed_in"]


@dataclass(frozen=True)
class Observation:
    """One column, such as "cases" or "cases[0-4]". `LAWS` names the arguments, which are scalar expressions."""

    name: str
    law: str
    arguments: tuple[Expr, ...]


@dataclass(frozen=True)
class Observed:
    """In the arguments, t is the end of a row, and the first `compartments` states are the model's own at that time.

    The state `compartments` + j is the sum over the row of the flows at the places `tallies[j]`.
    """

    each: tuple[Observation, ...]
    tallies: tuple[tuple[int, ...], ...]
    compartments: int

    def __reduce__(self) -> tuple[object, ...]:
        # The nodes go first, in order, so that pickling a long sum does not recurse.
        return _unpickle, (ex.walk(self.arguments), self.each, self.tallies, self.compartments)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(each.name for each in self.each)

    @property
    def arguments(self) -> list[Expr]:
        """Those of all observations, in order."""
        return [argument for each in self.each for argument in each.arguments]

    def only(self, names: Sequence[str]) -> Observed:
        """The observations of these `names`, in that order, with only the tallies that they use."""
        by_name = {each.name: each for each in self.each}
        for name in names:
            if name not in by_name:
                raise unknown("observation", name, by_name)
        kept = replace(self, each=tuple(by_name[name] for name in names))
        first = self.compartments
        used = sorted(place for place in ex.leaves(kept.arguments, "state") if place >= first)
        moved = {ex.state(old): ex.state(new) for new, old in enumerate(used, first)}
        return Observed(_substituted(kept.each, moved), tuple(self.tallies[place - first] for place in used), first)


def _unpickle(
    nodes: list[Expr], each: tuple[Observation, ...], tallies: tuple[tuple[int, ...], ...], compartments: int
) -> Observed:
    return Observed(each, tallies, compartments)


def _substituted(observations: Sequence[Observation], replacements: dict[Expr, Expr]) -> tuple[Observation, ...]:
    new = iter(ex.substitute([argument for each in observations for argument in each.arguments], replacements))
    return tuple(replace(each, arguments=tuple(next(new) for _ in each.arguments)) for each in observations)


def columns_of(structure: Frame) -> list[Observation]:
    """Each on its own, still with the states that `Statistical` has."""
    statements = structure.statistical.observations
    written = iter(entries_of([(vector, range(len(each.columns))) for each in statements for vector in each.arguments]))
    found: dict[str, Observation] = {}
    for each in statements:
        by_column = zip(*(next(written) for _ in each.arguments), strict=True)
        found |= {name: Observation(name, each.law, own) for name, own in zip(each.columns, by_column, strict=True)}
    return [found[name] for name in structure.statistical.columns]


@lru_cache(maxsize=32)
def _observed(structure: Frame) -> Observed:
    require_flow_names(structure)
    shown, count = len(structure.shown("compartments")), len(structure.compartments)
    meanings: dict[Expr, Expr] = {}
    for stage, owner in enumerate(structure.owners("compartments")[shown:].tolist(), shown):
        whole = ex.state(owner)
        meanings[whole] = meanings.get(whole, whole) + ex.state(stage)
    tallies: dict[tuple[int, ...], int] = {}
    for place, name in enumerate(structure.statistical.tallies, shown):
        # A line leaves out some members, such as travel from a town to itself. They count 0.
        flows = tuple(structure.members("flows", name))
        meanings[ex.state(place)] = ex.state(count + tallies.setdefault(flows, len(tallies))) if flows else ex.ZERO
    columns = [replace(each, arguments=tuple(map(at_end_of_row, each.arguments))) for each in columns_of(structure)]
    observed = Observed(_substituted(columns, meanings), tuple(tallies), count)
    return observed.only(observed.names)


def observed_in(model: AnyModel) -> Observed:
    """The table [observations], with the places that this form of the model has, its hidden stages included."""
    if not model.structure.statistical.observations:
        return Observed((), (), len(model.compartments))
    return _observed(with_flows(model).structure)
