"""Which flows have noise in their rates, and how much.

In a stochastic step of length h, such a rate is multiplied by a gamma variate of mean 1 and variance sigma² / h.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from epicycle.arrays import Array
from epicycle.expressions.graph import Expr
from epicycle.expressions.program import Program
from epicycle.model.any_model import AnyModel
from epicycle.model.by_member import Given, by_member
from epicycle.model.frame import Frame
from epicycle.model.grouped import with_flows
from epicycle.model.reading.flow_names import require_flow_names


@dataclass(frozen=True, eq=False)
class Noise:
    """`variates` has, for each flow, the index of its gamma variate or -1. `sigmas` are expressions of parameters.

    Each member of a flow has a variate of its own, which its copies for hidden stages share.
    """

    variates: Array
    sigmas: tuple[Expr, ...]


@lru_cache(maxsize=32)
def _noise(structure: Frame) -> tuple[Noise, dict[Given, int]]:
    """And a flow for each sigma that differs."""
    require_flow_names(structure)
    given = by_member(structure, "flows", structure.statistical.noise)
    variates = np.full(len(structure.shown("flows")), -1)
    variates[list(given)] = np.arange(len(given))
    noise = Noise(variates[structure.owners("flows")], tuple(each.arguments[0] for each in given.values()))
    return noise, {each: flow for flow, each in reversed(given.items())}


def noise_in(model: AnyModel) -> Noise:
    """The table [noise], for the flows that this form of the model has. A sigma that is below 0 is refused."""
    structure = with_flows(model).structure
    noise, flows = _noise(structure)
    sigmas = Program([given.arguments[0] for given in flows]).run(model.constants)
    for (given, flow), sigma in zip(flows.items(), sigmas, strict=True):
        if not 0 <= sigma < math.inf:
            message = f"the noise of '{structure.flow_names[flow]}' comes to {sigma:g}"
            raise model.fault(message, given.entry.place, "It is a standard deviation, so it must be 0 or more.")
    return noise
