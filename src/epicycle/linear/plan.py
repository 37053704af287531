"""The symbolic half of the linearisation: which entries F and V have, and the expression for each.

Every rate is split into its value with nobody infected and its slope in each infected compartment. That depends
only on the model's structure, so one `Plan` serves all values of the parameters.
"""

from __future__ import annotations

from collections import defaultdict
from functools import cached_property, lru_cache

import numpy as np

from epicycle.expressions import graph as ex
from epicycle.expressions.derivative import linear_parts
from epicycle.expressions.graph import Expr
from epicycle.expressions.operations import ARITHMETIC
from epicycle.expressions.program import Program
from epicycle.linear.disease_free import Demography
from epicycle.linear.imports import imports_of
from epicycle.linear.pulse_plan import PulsePlan, amounts_of
from epicycle.linear.switches import switch_notes
from epicycle.model.pulses import pulse_table
from epicycle.model.structure import Flow, Structure
from epicycle.model.timing import Timing


class Plan:
    """The symbolic part of the linearisation, shared by all values of the parameters.

    An *effect* is what one case in compartment `causes[e]` adds to the rate of `flows[e]`.
    Entry k of the matrix is signs[k] times effect picks[k]. All of it is for the model without
    its imports, which are in `aside`. `resting` are the rates with nobody infected.
    The effects of pulses come last, and have their values in `pulses`.
    """

    def __init__(self, structure: Structure) -> None:
        self.aside = imports_of(structure)
        self.structure = structure = self.aside.without
        # In a matrix model an entry says what a case gives rise to, and takes nothing from its source.
        self.drains_sources = structure.kind == "ode"
        place = {index: position for position, index in enumerate(structure.infected)}
        self.flows: list[Flow] = []
        effects: list[Expr] = []
        self.causes: list[int] = []
        entries = []
        of_rates = self._linear_parts()
        self.resting = [rest for rest, _ in of_rates]
        pulses = [flow for flow in structure.flows if flow.pulse]
        of_pulses = linear_parts(amounts_of(structure), [ex.state(index) for index in place]) if pulses else []
        for flow, (_, gradient) in zip([*structure.flows, *pulses], of_rates + of_pulses, strict=True):
            ends = [(flow.target, 1.0)]
            if self.drains_sources:
                ends.append((flow.source, -1.0))
            ends = [(end, sign) for end, sign in ends if end in place]
            if not ends:
                continue
            for leaf, effect in gradient.items():
                entries += [
                    (place[end], place[leaf.value], len(effects), sign, flow.new)
                    for end, sign in ends
                    if end is not None
                ]
                self.flows.append(flow)
                self.causes.append(leaf.value)
                effects.append(effect)
        table = np.array(entries, dtype=float).reshape(-1, 5).T
        self.rows, self.cols, self.picks = table[:3].astype(int)
        self.signs = table[3]
        self.new = table[4] > 0
        first = sum(not flow.pulse for flow in self.flows)
        numbers = {flow: number for number, flow in enumerate(pulses)}
        self.pulses = PulsePlan(
            table=pulse_table(structure),
            resting=[rest for rest, _ in of_pulses],
            first=first,
            owners=np.array([numbers[flow] for flow in self.flows[first:]], dtype=int),
            effects=Program(effects[first:]),
        )
        effects[first:] = [ex.ZERO] * (len(effects) - first)
        self.effects = Program(effects)
        self.timing = Timing(effects + self.resting)
        # A function of the state, such as min(S, K), may have kinks at times that no symbol shows.
        mixed = [e for e in ex.walk(effects, ex.ON_STATE) if e.args and e.op not in ARITHMETIC | {"div"}]
        self.hides_features = bool(mixed)
        # Effects by which one infected compartment would drain another.
        self.misplaced = np.array(
            [f.source in place and f.source != c for f, c in zip(self.flows, self.causes, strict=True)]
        )
        # Flows of the infected that must be idle without them, though their symbols do not show it.
        self.imports = [
            index
            for index, (flow, rest) in enumerate(zip(structure.flows, self.resting, strict=True))
            if rest is not ex.ZERO and (flow.target in place or flow.source in place)
        ]

    def _linear_parts(self) -> list[tuple[Expr, dict[Expr, Expr]]]:
        structure = self.structure
        if not self.drains_sources:
            return [(ex.ZERO, {ex.state(flow.source or 0): flow.rate}) for flow in structure.flows]
        return linear_parts(self._with_given_state(structure.rates), [ex.state(index) for index in structure.infected])

    def _with_given_state(self, rates: list[Expr]) -> list[Expr]:
        return ex.substitute(rates, {ex.state(index): value for index, value in self.structure.disease_free.items()})

    @cached_property
    def demography(self) -> Demography:
        wanted = ex.leaves(self.effects.outputs + [self.resting[index] for index in self.imports], "state")
        wanted += ex.leaves(self.carriers[1].outputs + self.pulses.effects.outputs, "state")
        return Demography(self.structure, self.resting, self.pulses.resting, wanted)

    @cached_property
    def switch_notes(self) -> list[str]:
        of_pulses = dict(zip(self.pulses.table.flows.tolist(), self.pulses.resting, strict=True))
        resting = [of_pulses.get(place, rest) for place, rest in enumerate(self.resting)]
        return switch_notes(self.structure, self.structure.flows, resting, self.demography.needed)

    @cached_property
    def carriers(self) -> tuple[list[tuple[Flow, int]], Program]:
        """Uninfected compartments that the infected fill and that could fill them in turn, and how fast."""
        return self.aside.carriers, Program(self._with_given_state(self.aside.slopes))

    @cached_property
    def pools(self) -> list[tuple[list[int], bool]]:
        """For equations, the effects that make one rate together, and whether that is a rate of leaving.

        How a loss is shared among its ways out of the infected, or a gain among its ways in, is only
        our reading. So only their sum must be a rate.
        """
        if not self.structure.from_equations:
            return []
        infected = set(self.structure.infected)
        pools = defaultdict(list)
        for index, (flow, cause) in enumerate(zip(self.flows[: self.pulses.first], self.causes, strict=False)):
            if flow.source not in infected:
                pools[cause, flow.target, flow.new].append(index)
            elif flow.source == cause and flow.target not in infected:
                pools[cause, None, False].append(index)
        found = [(members, target is None) for (_, target, _), members in pools.items()]
        return [(members, leaving) for members, leaving in found if leaving or len(members) > 1]

    @cached_property
    def background(self) -> tuple[list[int], Program]:
        """The flows that go on without infection and matter to it, and their rates."""
        needed = set(self.demography.needed)
        flows = [
            index
            for index, (flow, rest) in enumerate(zip(self.structure.flows, self.resting, strict=True))
            if index in self.imports or (rest is not ex.ZERO and needed & {flow.source, flow.target})
        ]
        return flows, Program([self.resting[index] for index in flows])


plan_of = lru_cache(maxsize=32)(Plan)
