"""What a run needs of a large model's flows whatever its values, as `flow_code` has it for a small one."""

from __future__ import annotations

from functools import cached_property, lru_cache

import numpy as np

from epicycle.arrays import Array
from epicycle.expressions import graph as ex
from epicycle.expressions import vectors
from epicycle.expressions.program import Inputs
from epicycle.expressions.vector_program import VectorProgram
from epicycle.model.array_structure import ArrayStructure
from epicycle.model.structure import Flow
from epicycle.model.timing import Timing


class VectorFlows:
    """`places` has, for each set of flows, where its members lie among all flows."""

    def __init__(self, structure: ArrayStructure) -> None:
        self.structure = structure
        self.timing = Timing(structure.rates, structure.program)
        self.places = [vectors.Fixed(flows.members).index for flows in structure.flows]
        self._program = VectorProgram(structure.rates)
        ends, signs, self._moving = [], [], []
        for flows, places in zip(structure.flows, self.places, strict=True):
            for compartments, sign in ((flows.targets, 1), (flows.sources, -1)):
                if compartments is not None:
                    ends.append(vectors.Fixed(compartments))
                    signs.append(sign)
                    self._moving.append(places)
        self._balance = vectors.Assemble(len(structure.compartments), tuple(ends), tuple(signs))

    def rates(self, inputs: Inputs, t: Array, states: Array) -> Array:
        """With the axes (time, flow)."""
        found = np.empty((len(t), self.structure.flow_count))
        for places, values in zip(self.places, self._program.run(inputs, t, states), strict=True):
            found[:, places] = values
        return found

    def changes(self, amounts: Array) -> Array:
        """What the `amounts` of the flows, on the last axis, do to the compartments."""
        return self._balance.evaluate(*(amounts[..., places] for places in self._moving))

    @cached_property
    def contagious(self) -> Array:
        """Which flows stop when nobody is infected. A line of the file counts only if all its members do."""
        resting = vectors.with_states(self.structure.rates, np.flatnonzero(self.structure.is_infected), ex.ZERO)
        stops = np.zeros(self.structure.flow_count, dtype=bool)
        for places, rate in zip(self.places, resting, strict=True):
            stops[places] = rate is ex.ZERO
        return stops

    @cached_property
    def has_imports(self) -> bool:
        """Whether a flow into or out of the infected may go on when nobody is infected."""
        return bool(np.append(self.structure.is_infected, False)[self.structure.ends[~self.contagious]].any())

    @cached_property
    def members(self) -> list[Flow]:
        """A flow for each member, to follow its route or to name it. Its `rate` and `pulse` are the whole line's."""
        names, nowhere = self.structure.flow_names, len(self.structure.compartments)
        ends = [[None if end == nowhere else end for end in pair] for pair in self.structure.ends.tolist()]
        found = {
            k: Flow(names[k], ends[k][0], ends[k][1], rate=flows.rate, new=new, place=flows.place, pulse=flows.pulse)
            for flows in self.structure.flows
            for k, new in zip(flows.members.tolist(), flows.new.tolist(), strict=True)
        }
        return [found[k] for k in range(len(names))]


vector_flows = lru_cache(maxsize=4)(VectorFlows)
