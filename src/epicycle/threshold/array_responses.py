"""From the derivatives by a large model's parameters and start to its elasticities, through their formulas.

A few scalings go forwards, by central differences of the formulas. The entries of tables may be a hundred thousand,
so they go backwards, all at once. A derivative of NaN marks what the adjoint cannot serve, and spreads to all that
would move it.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from epicycle.arrays import Array
from epicycle.expressions import vectors
from epicycle.expressions.program import Inputs
from epicycle.expressions.vector_program import VectorProgram
from epicycle.linear.arrays.first_cases import given_back, returns
from epicycle.linear.arrays.state_adjoint import gradient_by
from epicycle.model.array_structure import Assignment
from epicycle.model.grouped import GroupedModel
from epicycle.threshold.scalings import STEP, Scaling


class Responses:
    """The derivatives of all that is defined from each of some `scalings`, by its logarithm, as sparse rows."""

    def __init__(self, model: GroupedModel, scalings: Sequence[Scaling]) -> None:
        from scipy.sparse import csr_array, vstack

        self.model = model
        rows = [(self._scaled(each, 1 + STEP) - self._scaled(each, 1 - STEP)) / (2 * STEP) for each in scalings]
        table = vstack([csr_array(row[None]) for row in rows], format="csr")
        count = len(model.inputs.parameters)
        self.parameters: Any = table[:, :count]
        self._start = table[:, count:-1]
        self._moves_period = np.array([row[-1] != 0 for row in rows])

    def _scaled(self, scaling: Scaling, factor: float) -> Array:
        """The parameters, the start and the period, side by side."""
        structure = self.model.structure
        parameters, period = structure.constants(scaling.settings(self.model, factor))
        inputs = Inputs(parameters, period, self.model.series_data)
        start = given_back(structure, inputs, structure.initial_values(inputs, 0.0))
        return np.concatenate([parameters, start, [period]])

    def totals(self, by_parameters: Array, by_start: Array) -> Array:
        return np.where(self._moves_period, np.nan, self.parameters @ by_parameters + self._start @ by_start)


def _passed_back(model: GroupedModel, line: Assignment, weights: Array, kinds: dict[str, Array], state: Array) -> None:
    """Adds to the derivatives by each of some `kinds` of leaves what comes through one line with these `weights`."""
    given = vectors.Given("weights", len(weights)).on()
    outputs = [gradient_by(kind, len(totals), [(line.value, given)]) for kind, totals in kinds.items()]
    found = VectorProgram(outputs, [given]).run(model.inputs, 0.0, state, given=[weights])
    for totals, more in zip(kinds.values(), found, strict=True):
        totals += more


def of_entries(model: GroupedModel, by_parameters: Array, by_start: Array) -> tuple[Array, float]:
    """The elasticity to each single parameter, and a bound on what all of them leave out.

    That is any change in how the first cases are shared among their homes.
    """
    structure, values = model.structure, np.asarray(model.inputs.parameters)
    initial = model.initial_state()
    by_initial = np.where(structure.is_infected, 0.0, by_start)
    left_out = 0.0
    for index, homes, shares in returns(structure, model.inputs, initial):
        worth, shares = by_start[homes[shares > 0]], shares[shares > 0]
        by_initial[index] = shares @ worth
        left_out += np.nan_to_num(initial[index] * shares @ np.abs(worth - by_initial[index]))
    totals = by_parameters.copy()
    for line in reversed(structure.initial):
        _passed_back(model, line, by_initial[line.members], {"parameter": totals, "state": by_initial}, initial)

    # The period comes last among the parameters.
    is_set = np.zeros(len(values) + 1, dtype=bool)
    is_set[[structure.members("parameters", name)[0] for name in model.settings]] = True
    for line in reversed(structure.parameters):
        weights = np.where(is_set, 0.0, np.append(totals, np.nan))[line.members]
        _passed_back(model, line, weights, {"parameter": totals}, initial)
    return np.where(values == 0, 0.0, values * totals), float(left_out)
