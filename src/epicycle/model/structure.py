"""A model's equations, whatever way they were written, apart from the numbers that go in."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from epicycle.arrays import Array
from epicycle.expressions import graph as ex
from epicycle.expressions.graph import Expr
from epicycle.expressions.program import Inputs, Program
from epicycle.model.frame import Frame, without_poles
from epicycle.model.pulse import Pulse, RateOrPulse
from epicycle.model.wait import Wait

_ROUNDING = 1e-13
"""A difference this small beside its terms is what rounding has left of 0."""


@dataclass(frozen=True)
class Flow(RateOrPulse):
    """Movement from one compartment to another, either of which may be None for nowhere.

    In a renewal or matrix model it is one entry of the kernel or of a matrix. `place` is the table
    and key that it came from, and `new` marks a new infection.

    `unsure` is for a flow read from equations in which what arrives may not be what left, as with
    spores that the dying release.
    """

    name: str
    source: int | None
    target: int | None
    rate: Expr
    new: bool
    place: tuple[str, str]
    unsure: bool = False
    pulse: Pulse | None = None


@dataclass(frozen=True, eq=False)
class Written:
    """The equations that the flows were read from, and what that reading rests on.

    `marked` is the table [new_infections]. The parameters in `formulas` stood for those formulas,
    and each of `tests` was, or was not, 0 or more. `doubtful` says that there may be another reading.
    """

    sides: tuple[Expr, ...]
    marked: Mapping[int, Expr]
    formulas: frozenset[tuple[str, Expr]]
    tests: Mapping[Expr, bool]
    doubtful: bool


@dataclass(frozen=True, eq=False, kw_only=True)
class Structure(Frame):
    """With an expression for each member. `definitions` are already put in, and are kept only to print their names."""

    flows: tuple[Flow, ...]
    parameters: Mapping[str, Expr]
    initial: Mapping[int, Expr] = field(default_factory=dict)
    disease_free: Mapping[int, Expr] = field(default_factory=dict)
    definitions: Mapping[str, Expr] = field(default_factory=dict)
    individuals: Mapping[int, Expr] = field(default_factory=dict)
    """How many individuals a value of 1 stands for, in the compartments for which the file says."""
    written: Written | None = None
    redefined: frozenset[str] = frozenset()
    """The parameters whose formulas are no longer those of the source."""
    waits: tuple[Wait, ...] = ()
    """The fixed stages. Their flows have the rates that the file gives, which are not what moves."""

    def _other_expressions(self) -> list[Expr]:
        tables = (self.parameters, self.initial, self.disease_free, self.individuals)
        roots = [body for table in tables for body in table.values()]
        if self.written is not None:
            roots += [*self.written.sides, *self.written.marked.values(), *self.written.tests]
        return roots + [each for wait in self.waits for each in wait.expressions]

    def _definition_bodies(self) -> list[Expr]:
        return list(self.definitions.values())

    def _mapped(self, change: Callable[[Expr], Expr]) -> Self:
        def table(entries: Mapping[Any, Expr]) -> dict[Any, Expr]:
            return {key: change(body) for key, body in entries.items()}

        parameters = table(self.parameters)
        written = self.written and replace(
            self.written,
            sides=tuple(map(change, self.written.sides)),
            marked=table(self.written.marked),
            formulas=frozenset((name, parameters[name]) for name, _ in self.written.formulas),
            tests={change(test): outcome for test, outcome in self.written.tests.items()},
        )
        return replace(
            self,
            period=change(self.period),
            flows=tuple(replace(f, rate=change(f.rate), pulse=f.pulse and f.pulse.mapped(change)) for f in self.flows),
            parameters=parameters,
            initial=table(self.initial),
            disease_free=table(self.disease_free),
            definitions=table(self.definitions),
            individuals=table(self.individuals),
            written=written,
            waits=tuple(wait.mapped(change) for wait in self.waits),
        )

    @cached_property
    def parameter_names(self) -> tuple[str, ...]:
        return tuple(self.parameters)

    @property
    def from_equations(self) -> bool:
        return self.written is not None

    @property
    def given_states(self) -> list[tuple[str, Expr]]:
        return [(self.compartments[index], value) for index, value in self.disease_free.items()]

    def program(self, outputs: Sequence[Expr]) -> Program:
        return Program(outputs)

    @cached_property
    def guarded_rates(self) -> list[Expr]:
        """The rates with 0 / 0 as 0, for shares such as I / N of a population that has died out.

        What equations leave over of shares that add up to 1 may be -1e-17, and that is 0 too.
        """

        def without_noise(rate: Expr) -> Expr:
            factors = (arg for each in ex.walk([rate], ex.ON_STATE) for arg in each.args)
            differences = [each for each in factors if each.op == "sub" and not each.depends & ex.ON_STATE]
            noise = {e: ex.apply("le", ex.apply("abs", e), _ROUNDING * ex.apply("abs", e.args[1])) for e in differences}
            return ex.substitute([rate], {e: ex.apply("where", is_noise, 0, e) for e, is_noise in noise.items()})[0]

        rates = [without_noise(f.rate) if self.from_equations and f.target is None else f.rate for f in self.flows]
        return without_poles(rates)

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

    def formulas_of(self, parameters: Collection[int]) -> list[Expr]:
        return [self.constant_formulas[ex.parameter(place)] for place in parameters]

    @cached_property
    def _constant_programs(self) -> list[tuple[Expr, Expr, Program | None]]:
        """In order, and with no program for a plain number, as most entries of a table are."""
        formulas = self.constant_formulas
        ordered = [(leaf, formulas[leaf]) for leaf, _ in ex.dependency_order(formulas)]
        return [(leaf, body, None if body.op == "number" else Program([body])) for leaf, body in ordered]

    def constants(self, settings: Mapping[str, Any], factors: Array | None = None) -> tuple[list[Any], Any]:
        """The parameters and the period, where `settings` (numbers or arrays) replace some formulas.

        Each parameter is multiplied by its row of `factors`, and those defined from it follow.
        """
        names = self.parameter_names
        values: list[Any] = [np.nan] * len(names)
        period: Any = np.nan
        for leaf, formula, program in self._constant_programs:
            if leaf is not ex.PERIOD and names[leaf.value] in settings:
                value = settings[names[leaf.value]]
            else:
                value = formula.value if program is None else program.run(Inputs(values, period))[0]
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

    def initial_values(self, inputs: Inputs, start: float) -> Array:
        return self.initial_program(inputs, start)

    @cached_property
    def rate_program(self) -> Program:
        return Program(self.rates)

    def route(self, flow: Flow) -> str:
        """Its two ends, as in "S -> I" or "-> S"."""
        source, target = ("" if end is None else self.compartments[end] for end in (flow.source, flow.target))
        return f"{source} -> {target}".strip()

    @property
    def flow_names(self) -> list[str]:
        """As results have them. The two tables of a matrix model may have the same keys."""
        return [f"{flow.name} ({flow.place[0]})" if self.kind == "matrix" else flow.name for flow in self.flows]
