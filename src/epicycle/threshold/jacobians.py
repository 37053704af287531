"""The derivatives of a model's expressions by its parameters and compartments, for the adjoint."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from epicycle.arrays import Array
from epicycle.expressions import graph as ex
from epicycle.expressions.derivative import gradients
from epicycle.expressions.graph import Expr
from epicycle.expressions.operations import JUMPS
from epicycle.expressions.program import Inputs, Program
from epicycle.linear.plan import Plan


def hidden_from_derivatives(outputs: Sequence[Expr]) -> list[Expr]:
    """A derivative does not see a jump move, nor the leap of I^p at p = 1. These are the nodes that do either."""
    jumps = [node for node in ex.walk(outputs, ex.ON_TIME | ex.ON_STATE) if node.op in JUMPS]
    return jumps + [node for node in ex.walk(outputs) if node.op == "pow" and node.args[0] is ex.ZERO]


class Jacobian:
    """The sparse derivatives of some expressions by the variables: the parameters, and then the compartments.

    `blind` are the variables whose effect a derivative misses.
    """

    def __init__(self, outputs: list[Expr], parameters: int, compartments: int) -> None:
        variables = [*map(ex.parameter, range(parameters)), *map(ex.state, range(compartments))]
        place = {leaf: index for index, leaf in enumerate(variables)}
        rows = []
        cols = []
        slopes = []
        for row, gradient in enumerate(gradients(outputs, place)):
            for leaf, slope in gradient.items():
                rows.append(row)
                cols.append(place[leaf])
                slopes.append(slope)
        self.rows = np.array(rows, dtype=int)
        self.cols = np.array(cols, dtype=int)
        self.program = Program(slopes)
        self.width = len(variables)
        self.blind = [place[node] for node in ex.walk(hidden_from_derivatives(outputs)) if node in place]

    def weighted(self, weights: Array, inputs: Inputs, t: Array, state: Array) -> Array:
        """Σ weights × derivative over the expressions, with the axes (variable, ...)."""
        factors = weights[..., self.rows]
        # A derivative that has no weight may be infinite, and must not spoil the sum.
        terms = np.where(factors != 0, self.program(inputs, t, state), 0.0) * factors
        sums = np.zeros((self.width, *t.shape))
        np.add.at(sums, self.cols, np.moveaxis(terms, -1, 0))
        return sums


class Jacobians(NamedTuple):
    """Those of the entries of F and V and of the disease-free equations, and the same two for the pulses.

    `blind` are the variables whose effect any of them misses, and the parameters that move a pulse's time.
    """

    effects: Jacobian
    slopes: Jacobian
    pulse_effects: Jacobian
    amounts: Jacobian
    blind: list[int]


@lru_cache(maxsize=32)
def jacobians_of(plan: Plan) -> Jacobians:
    structure, demography = plan.structure, plan.demography
    programs = (plan.effects, demography.slopes, plan.pulses.effects, demography.pulses.amounts)
    found = [Jacobian(each.outputs, len(structure.parameters), len(structure.compartments)) for each in programs]
    times = [time for flow in structure.flows if flow.pulse for time in (*flow.pulse.times, flow.pulse.every)]
    blind = [variable for each in found for variable in each.blind] + ex.leaves(times, "parameter")
    return Jacobians(effects=found[0], slopes=found[1], pulse_effects=found[2], amounts=found[3], blind=blind)
