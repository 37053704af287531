"""The symbolic half of linearising a model that is kept as vectors.

F and V are never formed. Each flow's rate is split into its value with nobody infected, and its *effect*: the part
that is linear in a vector of cases. That is the rate's derivative along that vector, and so an expression of its own.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property, lru_cache

import numpy as np

from epicycle.arrays import Array
from epicycle.expressions import graph as ex
from epicycle.expressions import vectors
from epicycle.expressions.derivative import linear_parts
from epicycle.expressions.graph import Expr
from epicycle.expressions.operations import JUMPS
from epicycle.linear.arrays.imports import imports_of
from epicycle.model.array_structure import ArrayStructure, FlowSet
from epicycle.model.timing import Timing

_STEP = ex.node("step")
"""The leaf by which the cases are multiplied, and that then falls to zero."""


def _with_choices_made(effects: Sequence[Expr], cases: Expr) -> list[Expr]:
    """Effects that are linear. At a tie, as in max(I, 0), the branch is that for a positive number of cases."""

    def with_one_case(each: Expr) -> Expr:
        return ex.substitute([each], {cases: ex.ONE})[0]

    def visit(each: Expr, args: list[Expr]) -> Expr:
        if each.depends & ex.ON_GIVEN and each.op in JUMPS:
            return with_one_case(each)
        if each.depends & ex.ON_GIVEN and each.op in ("min", "max"):
            first_is_less = with_one_case(ex.apply("lt", *args))
            return ex.apply("where", first_is_less, *(args if each.op == "min" else args[::-1]))
        return ex.rebuild(each, args)

    return ex.fold(effects, visit)


class ArrayPlan:
    """`cases` has an entry for each infected compartment, in the order of the structure's `infected`.

    `resting` and `effects` have an entry for each `FlowSet`. All is for the model without its imports, which are
    in `aside`, and with [disease_free] put in.
    """

    def __init__(self, structure: ArrayStructure) -> None:
        self.structure = structure
        self.aside = imports_of(structure)
        infected = np.array(structure.infected)
        self.position = np.full(len(structure.compartments), -1)
        """Of each compartment among the cases, or -1."""
        self.position[infected] = np.arange(len(infected))
        self.cases = vectors.Given("cases", len(infected)).on()
        rates = self.aside.without
        for members, value, _ in structure.disease_free:
            order = np.argsort(members)
            rates = vectors.with_states(rates, members[order], vectors.gather(value, order))
        few_cases = _STEP * vectors.gather(self.cases, np.argsort(infected))
        parts = linear_parts(vectors.with_states(rates, np.sort(infected), few_cases), [_STEP])
        self.resting = _with_choices_made([rest for rest, _ in parts], self.cases)
        slopes = [
            gradient.get(_STEP, ex.ZERO) if self.touches(flows).any() else ex.ZERO
            for flows, (_, gradient) in zip(structure.flows, parts, strict=True)
        ]
        self.effects = _with_choices_made(slopes, self.cases)

    def among_cases(self, ends: Array | None, count: int) -> Array:
        """The positions of one end of some flows among the cases, or -1."""
        return np.full(count, -1) if ends is None else self.position[ends]

    def touches(self, flows: FlowSet) -> Array:
        """Which flows start or end in an infected compartment."""
        return (self.among_cases(flows.sources, len(flows)) >= 0) | (self.among_cases(flows.targets, len(flows)) >= 0)

    @cached_property
    def active(self) -> list[tuple[FlowSet, Expr]]:
        """The flows that are in F or V, with their effects."""
        pairs = zip(self.structure.flows, self.effects, strict=True)
        return [(flows, effect) for flows, effect in pairs if effect is not ex.ZERO]

    @cached_property
    def wanted(self) -> Array:
        """The uninfected compartments that F and V read, or that say whether an import or a loss goes on."""
        pairs = zip(self.structure.flows, self.resting, strict=True)
        return vectors.places_used([*self.effects, *(rest for f, rest in pairs if self.touches(f).any())], "state")

    @cached_property
    def timing(self) -> Timing:
        return Timing(self.effects, self.structure.program)

    @cached_property
    def receivers(self) -> list[int]:
        entered = [self.among_cases(flows.targets, len(flows))[flows.new] for flows, _ in self.active]
        return np.unique(np.concatenate(entered)).tolist() if entered else []

    def _placed(self, chosen: Sequence[Array], side: str) -> list[tuple[Array, Expr]]:
        parts = []
        for (flows, effect), wanted in zip(self.active, chosen, strict=True):
            ends = self.among_cases(getattr(flows, side), len(flows))
            rows = np.flatnonzero(wanted & (ends >= 0))
            if len(rows):
                parts.append((ends[rows], vectors.gather(effect, rows)))
        return parts

    def _entering(self, counted: Array) -> list[Array]:
        """Which flows are new infections of the compartments `counted`."""
        return [flows.new & counted[self.among_cases(flows.targets, len(flows))] for flows, _ in self.active]

    def new_infections(self, counted: Array) -> Expr:
        """F times the cases, in the rows `counted`."""
        return vectors.assemble(self.cases.size, self._placed(self._entering(counted), "targets"))

    def slopes(self, counted: Array, scale: Expr) -> Expr:
        """(F - V) times the cases, with the rows `counted` of F multiplied by `scale`."""
        scaled = self._entering(counted)
        others = [~each for each in scaled]
        gains = [(rows, scale * effect) for rows, effect in self._placed(scaled, "targets")]
        return vectors.assemble(
            self.cases.size, gains + self._placed(others, "targets"), self._placed(others, "sources")
        )


array_plan_of = lru_cache(maxsize=8)(ArrayPlan)
