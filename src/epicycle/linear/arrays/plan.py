"""The symbolic half of linearising a model that is kept as vectors.

F and V are never formed. Each flow's rate is split into its value with nobody infected, and its *effect*: the part
that is linear in a vector of cases. That is the rate's derivative along that vector, and so an expression of its own.
A pulse's amount is split in the same way.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property, lru_cache

import numpy as np

from epicycle.arrays import Array
from epicycle.expressions import graph as ex
from epicycle.expressions import vectors
from epicycle.expressions.at_instants import just_before
from epicycle.expressions.derivative import linear_parts
from epicycle.expressions.graph import Expr
from epicycle.expressions.operations import JUMPS
from epicycle.linear.arrays.imports import imports_of
from epicycle.linear.arrays.timetable import Timetable
from epicycle.model.array_structure import ArrayStructure, FlowSet
from epicycle.model.timing import Timing

_STEP = ex.node("step")
"""The leaf by which the cases are multiplied, and that then falls to zero."""
SCALE = vectors.Given("scale", 1).on()
"""What the new infections that count are multiplied by: 1 / λ."""


def _cases(structure: ArrayStructure) -> Expr:
    return vectors.Given("cases", len(structure.infected)).on()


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


class Effects:
    """`cases` has an entry for each infected compartment, in the order of the structure's `infected`.

    `resting` and `effects` have an entry for each `FlowSet`. They are those of the rates, or else of the pulses.
    """

    def __init__(self, structure: ArrayStructure, resting: list[Expr], effects: list[Expr]) -> None:
        self.structure = structure
        self.cases = _cases(structure)
        self.position = np.full(len(structure.compartments), -1)
        """Of each compartment among the cases, or -1."""
        self.position[list(structure.infected)] = np.arange(self.cases.size)
        self.resting = resting
        self.effects = effects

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
    def departures(self) -> tuple[Array, Array, Expr]:
        """For the flows out of the infected: their sources, their targets or -1, and their effects as one vector."""
        sources, targets, parts = [np.zeros(0, dtype=np.intp)], [np.zeros(0, dtype=np.intp)], []
        count = 0
        for flows, effect in self.active:
            starts = self.among_cases(flows.sources, len(flows))
            if len(rows := np.flatnonzero(starts >= 0)):
                sources.append(starts[rows])
                targets.append(self.among_cases(flows.targets, len(flows))[rows])
                parts.append((count + np.arange(len(rows)), vectors.gather(effect, rows)))
                count += len(rows)
        return np.concatenate(sources), np.concatenate(targets), vectors.assemble(count, parts)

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

    def _gains(self, counted: Array, scale: Expr) -> list[tuple[Array, Expr]]:
        scaled = self._entering(counted)
        new = [(rows, scale * effect) for rows, effect in self._placed(scaled, "targets")]
        return new + self._placed([~each for each in scaled], "targets")

    def arrivals(self, counted: Array, scale: Expr) -> Expr:
        """`slopes` without the losses."""
        return vectors.assemble(self.cases.size, self._gains(counted, scale))

    def slopes(self, counted: Array, scale: Expr) -> Expr:
        """(F - V) times the cases, with the rows `counted` of F multiplied by `scale`."""
        losses = self._placed([~each for each in self._entering(counted)], "sources")
        return vectors.assemble(self.cases.size, self._gains(counted, scale), losses)


class ArrayPlan(Effects):
    """The effects of the rates, and in `pulses` those of the amounts of the pulses that repeat.

    All is for the model without its imports, which are in `aside`, and with [disease_free] put in.
    """

    def __init__(self, structure: ArrayStructure) -> None:
        self.aside = imports_of(structure)
        infected, cases = np.array(structure.infected), _cases(structure)
        rates = self.aside.without
        for members, value, _ in structure.disease_free:
            order = np.argsort(members)
            now = vectors.gather(value, order)
            rates = [
                vectors.with_states([rate], members[order], just_before(now) if flows.pulse else now)[0]
                for flows, rate in zip(structure.flows, rates, strict=True)
            ]
        few_cases = _STEP * vectors.gather(cases, np.argsort(infected))
        parts = linear_parts(vectors.with_states(rates, np.sort(infected), few_cases), [_STEP])
        resting = _with_choices_made([rest for rest, _ in parts], cases)
        slopes = [
            gradient.get(_STEP, ex.ZERO) if np.isin(structure.ends[flows.members], infected).any() else ex.ZERO
            for flows, (_, gradient) in zip(structure.flows, parts, strict=True)
        ]
        effects = _with_choices_made(slopes, cases)

        def only(values: list[Expr], *, pulses: bool) -> list[Expr]:
            return [v if bool(f.pulse) == pulses else ex.ZERO for f, v in zip(structure.flows, values, strict=True)]

        super().__init__(structure, only(resting, pulses=False), only(effects, pulses=False))
        self.pulses = Effects(structure, only(resting, pulses=True), only(effects, pulses=True))

    @cached_property
    def wanted(self) -> Array:
        """The uninfected compartments that the effects read, or that say whether an import or a loss goes on."""
        read = []
        for part in (self, self.pulses):
            pairs = zip(self.structure.flows, part.resting, strict=True)
            read += [*part.effects, *(rest for flows, rest in pairs if self.touches(flows).any())]
        return vectors.places_used(read, "state")

    @cached_property
    def timing(self) -> Timing:
        return Timing(self.effects, self.structure.program)

    def when_acting(self, timetable: Timetable) -> Effects:
        """`pulses`, each counted as often as it acts at the time t."""
        return Effects(self.structure, *map(timetable.when_acting, (self.pulses.resting, self.pulses.effects)))


array_plan_of = lru_cache(maxsize=8)(ArrayPlan)
