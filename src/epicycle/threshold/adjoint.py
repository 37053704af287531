"""The derivatives of a reproduction number by all parameters at once, from the adjoint.

With the periodic solution v at λ = R0, and its adjoint w,

    d log R0 = ∫ wᵀ (dF/λ - dV) v dt / ∫ wᵀ (F/λ) v dt.

A parameter that moves the disease-free orbit acts through a second adjoint, that of the orbit.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from epicycle.arrays import Array, Sampler
from epicycle.expressions import graph as ex
from epicycle.expressions.derivative import gradients
from epicycle.expressions.graph import Expr
from epicycle.expressions.operations import JUMPS
from epicycle.expressions.program import Inputs, Program
from epicycle.linear.disease_free import DiseaseFree
from epicycle.linear.first_cases import healthy_start
from epicycle.linear.plan import Plan
from epicycle.model.inner import InnerModel
from epicycle.numerics.periodic import floquet, radau
from epicycle.numerics.periodic.modes import dominant_mode
from epicycle.numerics.periodic.pencil import Pencil
from epicycle.numerics.periodic.steps import Steps

_STEP = 1e-6
"""For central differences of the formulas of parameters: near the cube root of the rounding error."""


class _Jacobian:
    """The derivatives of some expressions by the parameters and then by the compartments."""

    def __init__(self, outputs: list[Expr], parameters: int, compartments: int) -> None:
        variables = [*map(ex.parameter, range(parameters)), *map(ex.state, range(compartments))]
        place = {leaf: index for index, leaf in enumerate(variables)}
        entries = [
            (row, place[leaf], slope)
            for row, found in enumerate(gradients(outputs, place))
            for leaf, slope in found.items()
        ]
        self.rows, self.cols = (np.array([entry[k] for entry in entries], dtype=int) for k in (0, 1))
        self.program, self.width = Program([entry[2] for entry in entries]), len(variables)
        # A derivative does not see a jump move, nor the leap of I^p at p = 1.
        moving = [each for each in ex.walk(outputs, ex.ON_TIME | ex.ON_STATE) if each.op in JUMPS]
        moving += [each for each in ex.walk(outputs) if each.op == "pow" and each.args[0] is ex.ZERO]
        self.blind = [place[each] for each in ex.walk(moving) if each in place]

    def weighted(self, weights: Array, inputs: Inputs, t: Array, state: Array) -> Array:
        """Σ weights × derivative over the expressions, with the axes (variable, ...)."""
        factors = weights[..., self.rows]
        terms = np.where(factors != 0, self.program(inputs, t, state), 0.0) * factors
        sums = np.zeros((self.width, *t.shape))
        np.add.at(sums, self.cols, np.moveaxis(terms, -1, 0))
        return sums


@lru_cache(maxsize=32)
def _jacobians(plan: Plan) -> tuple[_Jacobian, _Jacobian]:
    sizes = len(plan.structure.parameters), len(plan.structure.compartments)
    return _Jacobian(plan.effects.outputs, *sizes), _Jacobian(plan.demography.slopes.outputs, *sizes)


@dataclass(frozen=True, eq=False)
class Elasticities:
    """`density` has the axes (parameter, time). `totals` also hold what acts through the initial state.

    Parameters that the adjoint cannot serve have a total of NaN.
    """

    times: Array
    density: Array
    totals: Array


def _responses(model: InnerModel) -> tuple[Array, Array, Array]:
    """For a relative change in each parameter: that of all parameters, of the healthy start, and of the period."""
    structure = model.structure
    count = len(model.parameters)
    factors = 1 + _STEP * np.concatenate([np.eye(count), -np.eye(count)])
    changed, period = structure.constants(model.settings, factors.T)
    inputs = Inputs(changed, period, model.series_data)
    start = healthy_start(structure, inputs, structure.initial_program(inputs, np.zeros(2 * count)))
    tables = (
        np.array([np.broadcast_to(each, 2 * count) for each in changed]).T,
        start,
        np.broadcast_to(period, 2 * count),
    )
    by_parameter, by_start, by_period = ((table[:count] - table[count:]) / (2 * _STEP) for table in tables)
    return by_parameter, by_start, by_period


def _orbit_adjoint(steps: Steps, jacobian: Array, source: Array) -> Array:
    """The periodic μ with -μ' = Jᵀ μ + source, at the nodes, by the discrete adjoint of the Radau steps."""
    widths = steps.grid.widths[::-1, None, None]
    slopes = widths[..., None] * jacobian[::-1, ::-1].transpose(0, 1, 3, 2)
    gains = widths * source[::-1, ::-1]
    stages = radau.affine_stages(slopes, radau.ADJOINT @ gains, adjoint=True)
    size, weights = source.shape[-1], radau.WEIGHTS[::-1]
    across = np.einsum("s,ksij->kij", weights, slopes @ stages) + np.eye(size, size + 1)
    across[..., -1] += weights @ gains
    maps = radau.compose(across)
    start = np.linalg.solve(np.eye(size) - maps[-1, :-1, :-1], maps[-1, :-1, -1])
    return (stages @ (maps[:-1] @ np.append(start, 1.0))[:, None, :, None])[::-1, ::-1, :, 0]


class Adjoint:
    """The elasticities of the number `value`, which the compartments `members` of `pencil` decide."""

    def __init__(
        self, model: InnerModel, plan: Plan, state: DiseaseFree, pencil: Pencil, members: Array, value: float
    ) -> None:
        self.model = model
        self.plan = plan
        self.state = state
        self.u = math.log(value)
        # An entry that is 0, as (1 - p) g is at p = 1, still has a derivative.
        whole = replace(pencil, means=np.ones(len(pencil.rows)))
        self.block, self.entries = whole.block(members), whole.entries_within(members)
        self.by_parameter, self.by_start, self.by_period = _responses(model)

    def _through_orbit(self, steps: Steps, state: Array, sums: Array) -> tuple[Array, Array]:
        """What the orbit adds to `sums`, and which variables would break one of its conservation laws."""
        demography, inputs, times = self.plan.demography, self.model.inputs, steps.grid.times
        slopes, moving, moves = _jacobians(self.plan)[1], self.state.moving, self.state.moves
        if moving is None or moves is None:
            return 0 * sums, np.zeros(len(sums), dtype=bool)
        alive = np.isin(demography.free, moving)
        basis = np.zeros((len(alive), moves.shape[1]))
        basis[alive] = moves
        jacobian = basis.T @ demography.jacobian_at(inputs, times, state) @ basis
        source = np.moveaxis(sums[len(self.by_parameter) + demography.free], 0, -1) @ basis
        multipliers = _orbit_adjoint(steps, jacobian, source) @ basis.T if moves.size else 0 * source @ basis.T
        # One generic combination of the conserved sums shows a leak from any of them.
        probe = np.random.default_rng(0).uniform(1, 2, len(alive))
        conserved = np.broadcast_to(probe - basis @ (basis.T @ probe), (*times.shape, len(alive)))
        leaks, scale = (
            np.abs(slopes.weighted(w, inputs, times, state)).max(axis=(1, 2))
            for w in (conserved, 0 * conserved + probe)
        )
        return slopes.weighted(multipliers, inputs, times, state), leaks > 1e-9 * scale + 1e-13 * scale.max(initial=0.0)

    def on(self, steps: Steps, units: Array) -> Elasticities:
        return self._around(self.state.at, self.block, steps, units)

    def inherited(self, steps: Steps, units: Array, found: Elasticities) -> Array:
        """What the errors of the disease-free orbit add to those of the totals `found` on these steps."""
        if self.state.rough is None or self.block.rough is None:
            return np.zeros(len(found.totals))
        rough_steps = floquet.grid(steps.grid.pencil, steps.grid.edges, rough=True).at(self.u)
        rough = self._around(self.state.rough, replace(self.block, sample=self.block.rough), rough_steps, units)
        return 2 * np.abs(rough.totals - found.totals)

    def _around(self, orbit: Sampler, block: Pencil, steps: Steps, units: Array) -> Elasticities:
        mode, count = dominant_mode(steps, units), len(self.by_parameter)
        (effects, slopes), times = _jacobians(self.plan), mode.times
        state = orbit(times)
        weights = mode.left[..., block.rows] * mode.right[..., block.cols] * block.factors(self.u)
        weights /= (mode.weights[..., None] * weights * block.sample(times))[..., block.scaled].sum()
        by_effect = np.zeros((len(self.plan.flows), *times.shape))
        np.add.at(by_effect, self.plan.picks[self.entries], np.moveaxis(weights * self.plan.signs[self.entries], -1, 0))
        sums = effects.weighted(np.moveaxis(by_effect, 0, -1), self.model.inputs, times, state)
        indirect, blind = self._through_orbit(steps, state, sums)
        sums = (sums + indirect).reshape(len(sums), -1)
        blind[effects.blind + slopes.blind] = True
        blind |= ~np.isfinite(sums).all(axis=1)
        sums[blind] = 0.0
        density = self.by_parameter @ sums[:count]
        totals = (density + self.by_start @ sums[count:]) @ mode.weights.ravel()
        touched = np.hstack([self.by_parameter, self.by_start]) != 0
        if self.state.moving is not None and blind[count + self.state.moving].any():
            touched[:, count + self.state.moving] = touched[:, np.unique(slopes.cols)].any(axis=1, keepdims=True)
        totals[touched[:, blind].any(axis=1) | (self.by_period != 0)] = np.nan
        return Elasticities(times=times.ravel(), density=density, totals=totals)
