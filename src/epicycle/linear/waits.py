"""The linear problem of a model in which the infected go through fixed stages.

Its entries are those that the same flows would have with exponential waits. Only their meaning differs, so this
module marks which of them end a fixed stage.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from epicycle.arrays import Array
from epicycle.errors import NoAnswerError
from epicycle.linear.plan import Plan
from epicycle.linear.system import Linear
from epicycle.model.inner import InnerModel
from epicycle.numerics.periodic.delayed.system import Delayed

NO_LINE_GOES_ON = (
    "R0 is 0, as every line of infections ends: no case lasts through the off season, or none outlives its fixed "
    "stage. Cases may still multiply within a season, which a run shows"
)


@dataclass(frozen=True, eq=False)
class Waited(Linear):
    """The `Problem` with fixed stages. Its fields are those of `Delayed`, and its `pencil` alone is not the problem."""

    leaving: Array
    ending: Array
    breaks: Array

    kind = "fixed"

    @property
    def system(self) -> Delayed:
        return Delayed(self.pencil, self.leaving, self.ending, self.breaks)


def with_waits(linear: Linear, model: InnerModel, plan: Plan) -> Linear:
    """`linear` as it is, unless some of the infected are in a fixed stage."""
    structure = plan.structure
    sources = {structure.flows[place]: wait.source for wait in structure.waits for place in wait.ending}
    for flow in plan.flows:
        if flow in sources and flow.source not in structure.infected:
            message = f"{structure.describe(flow)} is a fixed stage whose clock stands still without infection"
            hint = "A few cases then infect nobody, so there is no R0. Give the stage to a flow out of the infected."
            raise NoAnswerError(structure.source.fault(message, flow.place, hint))
    ends = np.array([sources.get(flow) == cause for flow, cause in zip(plan.flows, plan.causes, strict=True)], bool)
    if not ends.any():
        return linear
    breaks = plan.timing.over_period(model.inputs).breaks
    return Waited(linear.names, linear.pencil, linear.calendar, plan.signs < 0, ends[plan.picks], breaks)
