"""A model's equations with their indices kept: each line of the file is one expression, whose nodes are vectors.

The reader gives every model in this form. One without groups, or with few, is then written out to a `Structure`,
on which every method works. A large one is solved as it stands.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from epicycle.arrays import Array
from epicycle.expressions import graph as ex
from epicycle.expressions import vectors
from epicycle.expressions.graph import Expr
from epicycle.expressions.program import Inputs
from epicycle.expressions.vector_program import VectorProgram
from epicycle.model.frame import Frame, without_poles
from epicycle.model.groups import Family, names_of
from epicycle.model.pulse import Pulse, RateOrPulse


class Assignment(NamedTuple):
    """The vector `value` for the `members` of one family. `place` is the table and key that it came from."""

    members: Array
    value: Expr
    place: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class FlowSet(RateOrPulse):
    """The flows of one line, or of one compartment of its `for`. Each array has an entry for each.

    `members` are their places among all flows. `sources` or `targets` is None for nowhere.
    """

    name: str
    members: Array
    sources: Array | None
    targets: Array | None
    rate: Expr
    new: Array
    place: tuple[str, str]
    pulse: Pulse | None = None

    def __len__(self) -> int:
        return len(self.members)


@dataclass(frozen=True, eq=False, kw_only=True)
class ArrayStructure(Frame):
    """`parameters` and `initial` are in an order in which each uses only those before it.

    The period is among the `parameters`, as one member more than there are. The members of `definitions` count
    within their own families, and are kept only to print their names. A model of `equations` has no flows yet
    but its pulses.
    """

    flows: tuple[FlowSet, ...]
    parameters: tuple[Assignment, ...]
    initial: tuple[Assignment, ...]
    disease_free: tuple[Assignment, ...]
    individuals: tuple[Assignment, ...]
    definitions: tuple[tuple[Family, tuple[Assignment, ...]], ...]
    equations: tuple[Assignment, ...]
    new_infections: tuple[Assignment, ...]

    @property
    def _of_equations(self) -> list[Assignment]:
        tables = [self.parameters, self.initial, self.disease_free, self.individuals, self.equations]
        return [each for table in (*tables, self.new_infections) for each in table]

    @property
    def assignments(self) -> list[Assignment]:
        """Those of all its tables."""
        return [*self._of_equations, *(each for _, parts in self.definitions for each in parts)]

    def _other_expressions(self) -> list[Expr]:
        return [each.value for each in self._of_equations]

    def _definition_bodies(self) -> list[Expr]:
        return [each.value for _, parts in self.definitions for each in parts]

    def _mapped(self, change: Callable[[Expr], Expr]) -> Self:
        def table(entries: Sequence[Assignment]) -> tuple[Assignment, ...]:
            return tuple(each._replace(value=change(each.value)) for each in entries)

        return replace(
            self,
            period=change(self.period),
            flows=tuple(replace(f, rate=change(f.rate), pulse=f.pulse and f.pulse.mapped(change)) for f in self.flows),
            parameters=table(self.parameters),
            initial=table(self.initial),
            disease_free=table(self.disease_free),
            individuals=table(self.individuals),
            definitions=tuple((family, table(parts)) for family, parts in self.definitions),
            equations=table(self.equations),
            new_infections=table(self.new_infections),
        )

    def with_period(self, period: Expr) -> Self:
        parameters = (each._replace(value=period) if each.place == ("period",) else each for each in self.parameters)
        return replace(self, period=period, parameters=tuple(parameters))

    @cached_property
    def parameter_names(self) -> tuple[str, ...]:
        return names_of(self.groups.parameters.values())

    @cached_property
    def flow_names(self) -> list[str]:
        names = names_of(self.groups.flows.values())
        return [names[owner] for owner in self.hidden["flows"].owners.tolist()] if self.hidden else list(names)

    @property
    def from_equations(self) -> bool:
        return bool(self.equations)

    @property
    def given_states(self) -> list[tuple[str, Expr]]:
        return [(each.place[-1], each.value) for each in self.disease_free]

    def program(self, outputs: Sequence[Expr]) -> VectorProgram:
        return VectorProgram(outputs)

    @cached_property
    def is_infected(self) -> Array:
        return np.isin(np.arange(len(self.compartments)), self.infected)

    @cached_property
    def flow_count(self) -> int:
        return sum(map(len, self.flows))

    @cached_property
    def guarded_rates(self) -> list[Expr]:
        return without_poles(self.rates)

    def slopes(self, rates: Sequence[Expr]) -> Expr:
        """The right-hand sides as one vector, for the given rates of the flows."""
        pairs = list(zip(self.flows, rates, strict=True))
        gains = [(flows.targets, rate) for flows, rate in pairs if flows.targets is not None]
        losses = [(flows.sources, rate) for flows, rate in pairs if flows.sources is not None]
        return vectors.assemble(len(self.compartments), gains, losses)

    @cached_property
    def ends(self) -> Array:
        """Each flow's source and target, with the number of compartments for nowhere."""
        ends = np.full((self.flow_count, 2), len(self.compartments))
        for flows in self.flows:
            for side, places in enumerate((flows.sources, flows.targets)):
                if places is not None:
                    ends[flows.members, side] = places
        return ends

    def _parameter_place(self, name: str) -> int:
        """Most settings are of plain names, which need no list of every entry of every table."""
        family = self.groups.parameters.get(name)
        return int(family.members[0]) if family is not None else self.members("parameters", name)[0]

    def constants(self, settings: Mapping[str, Any], factors: Array | None = None) -> tuple[Array, float]:
        """Each parameter is multiplied by its entry of `factors`, and those defined from it follow."""
        count = sum(len(family.members) for family in self.groups.parameters.values())
        values, fixed = np.full(count + 1, np.nan), np.full(count + 1, np.nan)
        for name, value in settings.items():
            fixed[self._parameter_place(name)] = value
        scales = np.append(np.ones(count) if factors is None else factors, 1.0)
        for members, formula, _ in self.parameters:
            [found] = VectorProgram([formula]).run(Inputs(values, values[count]))
            values[members] = np.where(np.isnan(fixed[members]), found, fixed[members]) * scales[members]
        return values[:count], float(values[count])

    def formulas_of(self, parameters: Collection[int]) -> list[Expr]:
        return [value for members, value, _ in self.parameters if np.isin(members, list(parameters)).any()]

    def initial_values(self, inputs: Inputs, start: float) -> Array:
        state = np.zeros(len(self.compartments))
        for members, formula, _ in self.initial:
            [state[members]] = VectorProgram([formula]).run(inputs, start, state)
        return state

    @cached_property
    def couplings(self) -> float:
        """About how many entries F and V would have, if they were written out."""
        most = len(self.infected)

        def cases_behind(each: Expr, below: list[Any]) -> Any:
            """For each entry of a node, how many infected compartments it may depend on."""
            if (places := vectors.places_of(each, "state")) is not None:
                return 1.0 * self.is_infected[places]
            if isinstance(each.value, vectors.Matmul):
                return np.minimum(each.value.evaluate(below[0], 1.0) + each.value.evaluate(1.0, below[1]), most)
            if isinstance(each.value, vectors.Operation):
                return np.minimum(np.abs(each.value.evaluate(*below)), most)
            return np.minimum(sum(below, np.zeros(each.size)), most)

        counts = ex.fold([*self.rates, *(each.value for each in self.equations)], cases_behind)
        sizes = [*map(len, self.flows), *(len(each.members) for each in self.equations)]
        return float(sum(np.mean(count) * size for count, size in zip(counts, sizes, strict=True)))
