"""A model's equations, whatever way they were written, apart from the numbers that go in."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any

import numpy as np

from epicycle.model import expression as ex
from epicycle.model.expression import Expr
from epicycle.model.program import Inputs, Program
from epicycle.model.source import Source
from epicycle.numerics.arrays import Array
from epicycle.numerics.graphs import reachable


@dataclass(frozen=True)
class Flow:
    """Movement from one compartment to another, either of which may be None for nowhere.

    In a renewal or matrix model it is one entry of the kernel or of a matrix. `place` is the table
    and key that it came from, and `new` marks a new infection.
    """

    name: str
    source: int | None
    target: int | None
    rate: Expr
    new: bool
    place: tuple[str, str]


@dataclass(frozen=True, eq=False)
class Structure:
    source: Source
    name: str
    kind: str
    time_unit: str | None
    period: Expr
    compartments: tuple[str, ...]
    infected: tuple[int, ...]
    parameters: Mapping[str, Expr]
    series: tuple[str, ...]
    flows: tuple[Flow, ...]
    initial: Mapping[int, Expr] = field(default_factory=dict)
    disease_free: Mapping[int, Expr] = field(default_factory=dict)
    definitions: Mapping[str, Expr] = field(default_factory=dict)
    individuals: Mapping[int, Expr] = field(default_factory=dict)
    """How many individuals a value of 1 stands for, in the compartments for which the file says."""
    from_equations: bool = False
    redefined: frozenset[str] = frozenset()
    """The parameters whose formulas are no longer those of the source."""

    def __reduce__(self) -> tuple[Any, ...]:
        # The nodes go first, in order, so that pickling a deep expression does not recurse.
        tables = (self.parameters, self.initial, self.disease_free, self.definitions, self.individuals)
        nodes = ex.walk([self.period, *self.rates, *(body for table in tables for body in table.values())])
        return _unpickle, (nodes, [getattr(self, each.name) for each in fields(self)])

    @property
    def rates(self) -> list[Expr]:
        return [flow.rate for flow in self.flows]

    @cached_property
    def guarded_rates(self) -> list[Expr]:
        """The rates with 0 / 0 as 0, for shares such as I / N of a population that has died out."""

        def visit(each: Expr, args: list[Expr]) -> Expr:
            return (
                args[0] / (args[1] + 1e-300)
                if each.op == "div" and args[1].depends & ex.ON_STATE
                else ex.rebuild(each, args)
            )

        return ex.fold(self.rates, visit)

    @cached_property
    def stoichiometry(self) -> Array:
        """What one unit of each flow does to each compartment, with the axes (flow, compartment)."""
        changes = np.zeros((len(self.flows), len(self.compartments)))
        for row, flow in zip(changes, self.flows, strict=True):
            if flow.source is not None:
                row[flow.source] -= 1
            if flow.target is not None:
                row[flow.target] += 1
        return changes

    def slopes(self, rates: list[Expr]) -> list[Expr]:
        """The right-hand side of each compartment, for the given rates of the flows."""
        slopes = [ex.ZERO] * len(self.compartments)
        for flow, rate in zip(self.flows, rates, strict=True):
            if flow.target is not None:
                slopes[flow.target] += rate
            if flow.source is not None:
                slopes[flow.source] -= rate
        return slopes

    @cached_property
    def constant_formulas(self) -> dict[Expr, Expr]:
        """What each parameter, and the period, stands for."""
        formulas = {ex.parameter(index): body for index, body in enumerate(self.parameters.values())}
        return formulas | {ex.PERIOD: self.period}

    @cached_property
    def _constant_programs(self) -> list[tuple[Expr, Expr, Program]]:
        formulas = self.constant_formulas
        return [(leaf, formulas[leaf], Program([formulas[leaf]])) for leaf, _ in ex.dependency_order(formulas)]

    def constants(self, settings: Mapping[str, Any], factors: Array | None = None) -> tuple[list[Any], Any]:
        """The parameters and the period, where `settings` (numbers or arrays) replace some formulas.

        Each parameter is multiplied by its row of `factors`, and those defined from it follow.
        """
        names = list(self.parameters)
        values: list[Any] = [np.nan] * len(names)
        period: Any = np.nan
        for leaf, formula, program in self._constant_programs:
            if leaf is not ex.PERIOD and names[leaf.value] in settings:
                value = settings[names[leaf.value]]
            else:
                value = formula.value if formula.op == "number" else program.run(Inputs(values, period))[0]
            if leaf is ex.PERIOD:
                period = value
            else:
                values[leaf.value] = value if factors is None else value * factors[leaf.value]
        return values, period

    @cached_property
    def initial_program(self) -> Program:
        given = {ex.state(i): self.initial.get(i, ex.ZERO) for i in range(len(self.compartments))}
        closed = ex.inline(given)
        return Program([closed[leaf] for leaf in given])

    @cached_property
    def rate_program(self) -> Program:
        return Program(self.rates)

    @cached_property
    def _feeders(self) -> dict[int, list[int]]:
        feeders: dict[int, list[int]] = {index: [] for index in self.infected}
        for flow in self.flows:
            if flow.target in feeders and flow.source is not None:
                feeders[flow.target].append(flow.source)
        return feeders

    def origins(self, infected: int) -> list[int]:
        """The uninfected compartments that the members of an infected one come from.

        Those that the infected themselves fill, as R in a model with reinfection, count only if
        there is no other.
        """
        homes = sorted(reachable([infected], self._feeders) - set(self._feeders))
        refilled = {flow.target for flow in self.flows if flow.source in self._feeders}
        return [home for home in homes if home not in refilled] or homes

    def describe(self, flow: Flow) -> str:
        """A flow as messages name it."""
        if self.kind != "ode":
            return f"the {flow.place[0]} entry '{flow.name}'"
        if self.from_equations:
            return f"the rate '{flow.name}' in the equation of '{flow.place[1]}'"
        return f"the rate of flow '{flow.name}'"


def _unpickle(nodes: list[Expr], values: list[Any]) -> Structure:
    return Structure(*values)
