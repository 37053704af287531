"""The derivatives of a reproduction number by all parameters at once, from the adjoint.

With the periodic solution v at λ = R0, and its adjoint w,

    d log R0 = ∫ wᵀ (dF/λ - dV) v dt / ∫ wᵀ (F/λ) v dt.

A parameter that moves the disease-free orbit acts through a second adjoint, that of the orbit.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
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
from epicycle.threshold.scalings import STEP, Scaling, scalings_of

_LEAK = 1e-9
_LEAK_FLOOR = 1e-13
"""A variable breaks a conservation law if it moves the conserved sum by the first share of all that it moves,
plus the second of what any variable moves. Less is rounding. Empirical."""


def hidden_from_derivatives(outputs: Sequence[Expr]) -> list[Expr]:
    """A derivative does not see a jump move, nor the leap of I^p at p = 1. These are the nodes that do either."""
    jumps = [node for node in ex.walk(outputs, ex.ON_TIME | ex.ON_STATE) if node.op in JUMPS]
    return jumps + [node for node in ex.walk(outputs) if node.op == "pow" and node.args[0] is ex.ZERO]


class _Jacobian:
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


@lru_cache(maxsize=32)
def _jacobians(plan: Plan) -> tuple[_Jacobian, _Jacobian]:
    """Those of the entries of F and V, and of the disease-free equations."""
    parameters = len(plan.structure.parameters)
    compartments = len(plan.structure.compartments)
    of_effects = _Jacobian(plan.effects.outputs, parameters, compartments)
    of_slopes = _Jacobian(plan.demography.slopes.outputs, parameters, compartments)
    return of_effects, of_slopes


@dataclass(frozen=True, eq=False)
class Elasticities:
    """`densities` spread a scaling's effect over `times`, by its place. `totals` also hold what acts through the start.

    Scalings that the adjoint cannot serve have a total of NaN.
    """

    times: Array
    densities: Mapping[int, Array]
    totals: Array


@dataclass(frozen=True, eq=False)
class _Responses:
    """The derivatives by the log of each scaling (the first axis) of all that is defined from it."""

    parameters: Array
    start: Array
    period: Array


def _scaled_constants(model: InnerModel, scalings: Sequence[Scaling], factor: float) -> Array:
    """The parameters and then the period, with a column for each scaling. Single parameters go in one batch."""
    structure = model.structure
    factors = np.ones((len(structure.parameters), len(scalings)))
    for column, scaling in enumerate(scalings):
        factors[scaling.members, column] = factor
    parameters, period = structure.constants(model.settings, factors)
    table = np.array([np.broadcast_to(values, len(scalings)) for values in (*parameters, period)])
    for column, scaling in enumerate(scalings):
        if len(scaling.members) > 1:
            table[:-1, column], table[-1, column] = structure.constants(scaling.settings(model, factor))
    return table


def _responses(model: InnerModel, scalings: Sequence[Scaling]) -> _Responses:
    """By central differences, in one batch: each scaling raised in turn, and then each lowered."""
    structure = model.structure
    count = len(scalings)
    changed = np.hstack([_scaled_constants(model, scalings, 1 + step) for step in (STEP, -STEP)])
    inputs = Inputs(list(changed[:-1]), changed[-1], model.series_data)
    start = healthy_start(structure, inputs, structure.initial_program(inputs, np.zeros(2 * count)))

    def slopes(table: Array) -> Array:
        return (table[:count] - table[count:]) / (2 * STEP)

    return _Responses(parameters=slopes(changed[:-1].T), start=slopes(start), period=slopes(changed[-1]))


def _orbit_adjoint(steps: Steps, jacobian: Array, source: Array) -> Array:
    """The periodic μ with -μ' = Jᵀ μ + source, at the nodes, by the discrete adjoint of the Radau steps.

    Arrays have the axes (cell, node, ...). A map is affine: it acts on μ with a 1 appended.
    """
    size = source.shape[-1]
    # The adjoint runs backwards in time, so cells and nodes are reversed here, and put back at the end.
    widths = steps.grid.widths[::-1, None, None]
    weights = radau.WEIGHTS[::-1]
    slopes = widths[..., None] * jacobian[::-1, ::-1].transpose(0, 1, 3, 2)
    gains = widths * source[::-1, ::-1]

    to_nodes = radau.affine_stages(slopes, radau.ADJOINT @ gains, adjoint=True)
    across_cell = np.einsum("s,ksij->kij", weights, slopes @ to_nodes) + np.eye(size, size + 1)
    across_cell[..., -1] += weights @ gains
    to_edges = radau.compose(across_cell)
    # The periodic solution is the fixed point of the map across the whole period.
    whole = to_edges[-1]
    start = np.linalg.solve(np.eye(size) - whole[:-1, :-1], whole[:-1, -1])
    at_edges = to_edges[:-1] @ np.append(start, 1.0)
    at_nodes = to_nodes @ at_edges[:, None, :, None]
    return at_nodes[::-1, ::-1, :, 0]


class Adjoint:
    """The elasticities of the number `value`, which the compartments `members` of `pencil` decide."""

    def __init__(
        self,
        model: InnerModel,
        plan: Plan,
        state: DiseaseFree,
        pencil: Pencil,
        members: Array,
        value: float,
        scalings: Sequence[Scaling] | None = None,
    ) -> None:
        self.model = model
        self.plan = plan
        self.state = state
        self.log_value = math.log(value)
        # An entry that is 0, as (1 - p) g is at p = 1, still has a derivative.
        whole = replace(pencil, means=np.ones(len(pencil.rows)))
        self.block = whole.block(members)
        self.entries = whole.entries_within(members)
        self.of_effects, self.of_slopes = _jacobians(plan)
        self.responses = _responses(model, scalings or scalings_of(model))
        # Among the variables of a `_Jacobian`, the compartments come after this many parameters.
        self.first_state = len(model.parameters)

    def on(self, steps: Steps, units: Array) -> Elasticities:
        """The elasticities on the mesh of `steps`. `units` are the scales of the compartments."""
        return self._around(self.state.at, self.block, steps, units)

    def inherited(self, steps: Steps, units: Array, found: Elasticities) -> Array:
        """What the errors of the disease-free orbit add to those of the totals `found` on these steps."""
        if self.state.rough is None or self.block.rough is None:
            return np.zeros(len(found.totals))
        rough_steps = floquet.grid(steps.grid.pencil, steps.grid.edges, rough=True).at(self.log_value)
        rough = self._around(self.state.rough, replace(self.block, sample=self.block.rough), rough_steps, units)
        return 2 * np.abs(rough.totals - found.totals)

    def _around(self, orbit: Sampler, block: Pencil, steps: Steps, units: Array) -> Elasticities:
        """The elasticities where the disease-free state is `orbit`, and `block` holds F and V on it."""
        mode = dominant_mode(steps, units)
        times = mode.times
        state = orbit(times)
        # The integrand of the module's equation: how log R0 answers to each entry of F and V at each time.
        by_entry = mode.left[..., block.rows] * mode.right[..., block.cols] * block.factors(self.log_value)
        by_entry /= (mode.weights[..., None] * by_entry * block.sample(times))[..., block.scaled].sum()
        direct = self.of_effects.weighted(self._by_effect(by_entry), self.model.inputs, times, state)
        indirect, blind = self._through_orbit(steps, state, direct)
        by_variable = (direct + indirect).reshape(len(direct), -1)

        blind[self.of_effects.blind + self.of_slopes.blind] = True
        blind |= ~np.isfinite(by_variable).all(axis=1)
        by_variable[blind] = 0.0
        density = self.responses.parameters @ by_variable[: self.first_state]
        through_start = self.responses.start @ by_variable[self.first_state :]
        totals = (density + through_start) @ mode.weights.ravel()
        totals[self._unserved(blind)] = np.nan
        return Elasticities(times=times.ravel(), densities=dict(enumerate(density)), totals=totals)

    def _by_effect(self, by_entry: Array) -> Array:
        """Weights of entries summed into weights of effects. A flow's effect is in one entry for each of its ends."""
        sums = np.zeros((len(self.plan.flows), *by_entry.shape[:-1]))
        signed = by_entry * self.plan.signs[self.entries]
        np.add.at(sums, self.plan.picks[self.entries], np.moveaxis(signed, -1, 0))
        return np.moveaxis(sums, 0, -1)

    def _through_orbit(self, steps: Steps, state: Array, direct: Array) -> tuple[Array, Array]:
        """What the orbit adds to the `direct` effects, and which variables would break a conservation law."""
        moving = self.state.moving
        moves = self.state.moves
        if moving is None or moves is None:
            return np.zeros_like(direct), np.zeros(len(direct), dtype=bool)
        demography = self.plan.demography
        inputs = self.model.inputs
        times = steps.grid.times
        # A conserved sum has the multiplier 1, which would make the adjoint singular.
        # So it is solved only in the directions in which the orbit can move.
        basis = np.zeros((len(demography.free), moves.shape[1]))
        basis[np.isin(demography.free, moving)] = moves
        if moves.size:
            jacobian = basis.T @ demography.jacobian_at(inputs, times, state) @ basis
            source = np.moveaxis(direct[self.first_state + demography.free], 0, -1) @ basis
            multipliers = _orbit_adjoint(steps, jacobian, source) @ basis.T
        else:
            multipliers = np.zeros((*times.shape, len(basis)))
        return self.of_slopes.weighted(multipliers, inputs, times, state), self._leaks(basis, times, state)

    def _leaks(self, basis: Array, times: Array, state: Array) -> Array:
        """Which variables push the state out of the span of `basis`, as births do that no longer match deaths."""

        def largest_effects(combination: Array) -> Array:
            weights = np.broadcast_to(combination, (*times.shape, len(basis)))
            return np.abs(self.of_slopes.weighted(weights, self.model.inputs, times, state)).max(axis=(1, 2))

        # One generic combination of the conserved sums shows a leak from any of them.
        generic = np.random.default_rng(0).uniform(1, 2, len(basis))
        conserved = generic - basis @ (basis.T @ generic)
        scale = largest_effects(generic)
        return largest_effects(conserved) > _LEAK * scale + _LEAK_FLOOR * scale.max(initial=0.0)

    def _unserved(self, blind: Array) -> Array:
        """Which scalings move the period, or one of the `blind` variables."""
        moved = np.hstack([self.responses.parameters, self.responses.start]) != 0
        if self.state.moving is not None:
            on_orbit = self.first_state + self.state.moving
            if blind[on_orbit].any():
                # Whatever enters the disease-free equations may move any compartment of the orbit.
                moved[:, on_orbit] = moved[:, np.unique(self.of_slopes.cols)].any(axis=1, keepdims=True)
        return moved[:, blind].any(axis=1) | (self.responses.period != 0)
