"""The derivatives of a reproduction number by all parameters at once, from the adjoint.

With the periodic solution v at λ = R0, and its adjoint w,

    d log R0 = ∫ wᵀ (dF/λ - dV) v dt / ∫ wᵀ (F/λ) v dt.

A parameter that moves the disease-free orbit acts through a second adjoint, that of the orbit.
Each pulse adds a term to both integrals, with w just after it and v just before.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from epicycle.arrays import Array
from epicycle.expressions.program import Inputs
from epicycle.linear.disease_free import DiseaseFree
from epicycle.linear.first_cases import healthy_start
from epicycle.linear.plan import Plan
from epicycle.linear.pulse_plan import stacked
from epicycle.model.inner import InnerModel
from epicycle.model.pulses import Pulses
from epicycle.numerics import mesh
from epicycle.numerics.periodic import floquet, radau
from epicycle.numerics.periodic.modes import Mode, at_jumps, dominant_mode
from epicycle.numerics.periodic.pencil import Pencil
from epicycle.numerics.periodic.steps import Steps
from epicycle.threshold.jacobians import jacobians_of
from epicycle.threshold.scalings import STEP, Scaling, scalings_of

_LEAK = 1e-9
_LEAK_FLOOR = 1e-13
"""A variable breaks a conservation law if it moves the conserved sum by the first share of all that it moves,
plus the second of what any variable moves. Less is rounding. Empirical."""


@dataclass(frozen=True, eq=False)
class Elasticities:
    """`densities` spread a scaling's effect over `times`, by its place. `totals` also hold what acts through the start
    and through pulses.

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


class _Terms(NamedTuple):
    """Something at the nodes of the mesh, and at the instants of the pulses."""

    nodes: Array
    instants: Array


def _orbit_adjoint(steps: Steps, instants: Array, jacobians: _Terms, sources: _Terms) -> _Terms:
    """The periodic μ with -μ' = Jᵀ μ + source, by the discrete adjoint of the Radau steps.

    Back across one of the `instants`, μ becomes Jᵀ μ + source. The result has it just after each.
    Arrays have the axes (cell, node, ...). A map is affine: it acts on μ with a 1 appended.
    """
    jacobian, source = jacobians.nodes, sources.nodes
    size = source.shape[-1]
    # The adjoint runs backwards in time, so cells and nodes are reversed here, and put back at the end.
    widths = steps.grid.widths[::-1, None, None]
    weights = radau.WEIGHTS[::-1]
    slopes = widths[..., None] * jacobian[::-1, ::-1].transpose(0, 1, 3, 2)
    gains = widths * source[::-1, ::-1]

    to_nodes = radau.affine_stages(slopes, radau.ADJOINT @ gains, adjoint=True)
    across_cell = np.einsum("s,ksij->kij", weights, slopes @ to_nodes) + np.eye(size, size + 1)
    across_cell[..., -1] += weights @ gains
    # Going back, a pulse comes first in the cell that ends at it.
    cells = len(widths) - mesh.nearest(steps.grid.edges, instants)
    back = np.tile(np.eye(size + 1), (len(cells), 1, 1))
    back[:, :size, :size] = jacobians.instants.transpose(0, 2, 1)
    back[:, :size, size] = sources.instants
    across_cell[cells] = across_cell[cells] @ back
    to_nodes[cells] = to_nodes[cells] @ back[:, None]
    to_edges = radau.compose(across_cell)
    # The periodic solution is the fixed point of the map across the whole period.
    whole = to_edges[-1]
    start = np.linalg.solve(np.eye(size) - whole[:-1, :-1], whole[:-1, -1])
    at_edges = to_edges[:-1] @ np.append(start, 1.0)
    at_nodes = to_nodes @ at_edges[:, None, :, None]
    return _Terms(at_nodes[::-1, ::-1, :, 0], at_edges[cells, :size])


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
        self.of = jacobians_of(plan)
        pulses = Pulses(model)
        self.instants, self.acting = stacked(pulses.in_a_period, len(pulses))
        self.responses = _responses(model, scalings or scalings_of(model))
        # Among the variables of a `Jacobian`, the compartments come after this many parameters.
        self.first_state = len(model.parameters)

    def on(self, steps: Steps, units: Array) -> Elasticities:
        """The elasticities on the mesh of `steps`. `units` are the scales of the compartments."""
        return self._around(self.block, steps, units, rough=False)

    def inherited(self, steps: Steps, units: Array, found: Elasticities) -> Array:
        """What the errors of the disease-free orbit add to those of the totals `found` on these steps."""
        if self.state.rough is None or self.block.rough is None:
            return np.zeros(len(found.totals))
        rough_steps = floquet.grid(steps.grid.pencil, steps.grid.edges, rough=True).at(self.log_value)
        rough = self._around(self.block.with_its_errors(), rough_steps, units, rough=True)
        return 2 * np.abs(rough.totals - found.totals)

    def _around(self, block: Pencil, steps: Steps, units: Array, *, rough: bool) -> Elasticities:
        """The elasticities where `block` holds F and V on the disease-free state, or on that with its errors."""
        mode = dominant_mode(steps, units)
        times = mode.times
        orbit = self.state.rough if rough and self.state.rough else self.state.at
        states = _Terms(orbit(times), self.state.before(self.instants, rough=rough))
        direct = self._direct(block, mode, self._by_jump_entry(block, steps, units), states)
        indirect, blind = self._through_orbit(steps, states, direct)
        by_variable = (direct.nodes + indirect.nodes).reshape(len(blind), -1)
        at_pulses = (direct.instants + indirect.instants).sum(axis=1)

        blind[self.of.blind] = True
        blind |= ~np.isfinite(by_variable).all(axis=1) | ~np.isfinite(at_pulses)
        by_variable[blind], at_pulses[blind] = 0.0, 0.0
        density = self.responses.parameters @ by_variable[: self.first_state]
        through_start = self.responses.start @ by_variable[self.first_state :]
        totals = (density + through_start) @ mode.weights.ravel()
        totals += np.hstack([self.responses.parameters, self.responses.start]) @ at_pulses
        totals[self._unserved(blind)] = np.nan
        return Elasticities(times=times.ravel(), densities=dict(enumerate(density)), totals=totals)

    def _by_jump_entry(self, block: Pencil, steps: Steps, units: Array) -> Array:
        """How log ρ answers to each entry of the jump matrix at each instant, also where that entry is 0 now."""
        before, after = at_jumps(steps, units, self.instants)
        return after[:, block.rows] * before[:, block.cols] * block.factors(self.log_value)

    def _direct(self, block: Pencil, mode: Mode, by_jump_entry: Array, states: _Terms) -> _Terms:
        """How log R0 answers to each variable, on the first axis, while the disease-free state stays as it is."""
        inputs, pulses = self.model.inputs, self.plan.pulses
        # The integrand of the module's equation: how log ρ answers to each entry of F and V at each time.
        by_entry = mode.left[..., block.rows] * mode.right[..., block.cols] * block.factors(self.log_value)
        by_log_r0 = (mode.weights[..., None] * by_entry * block.sample(mode.times))[..., block.scaled].sum()
        if block.jumps is not None:
            by_log_r0 += (by_jump_entry * block.jumps.values)[:, block.scaled].sum()
        by_pulse_effect = self._by_effect(by_jump_entry / by_log_r0)[:, pulses.first :] * self.acting[:, pulses.owners]
        return _Terms(
            self.of.effects.weighted(self._by_effect(by_entry / by_log_r0), inputs, mode.times, states.nodes),
            self.of.pulse_effects.weighted(by_pulse_effect, inputs, self.instants, states.instants),
        )

    def _by_effect(self, by_entry: Array) -> Array:
        """Weights of entries summed into weights of effects. A flow's effect is in one entry for each of its ends."""
        sums = np.zeros((len(self.plan.flows), *by_entry.shape[:-1]))
        signed = by_entry * self.plan.signs[self.entries]
        np.add.at(sums, self.plan.picks[self.entries], np.moveaxis(signed, -1, 0))
        return np.moveaxis(sums, 0, -1)

    def _through_orbit(self, steps: Steps, states: _Terms, direct: _Terms) -> tuple[_Terms, Array]:
        """What the orbit adds to the `direct` effects, and which variables would break a conservation law."""
        moving = self.state.moving
        moves = self.state.moves
        if moving is None or moves is None:
            return _Terms(*map(np.zeros_like, direct)), np.zeros(len(direct.nodes), dtype=bool)
        demography = self.plan.demography
        inputs = self.model.inputs
        times = steps.grid.times
        # A conserved sum has the multiplier 1, which would make the adjoint singular.
        # So it is solved only in the directions in which the orbit can move.
        basis = np.zeros((len(demography.free), moves.shape[1]))
        basis[np.isin(demography.free, moving)] = moves
        multipliers = _Terms(np.zeros((*times.shape, len(basis))), np.zeros((len(self.instants), len(basis))))
        if moves.size:
            of_flows = demography.jacobian_at(inputs, times, states.nodes)
            of_pulses = demography.pulses.derivative(inputs, self.instants, self.acting, states.instants)
            jacobians = _Terms(basis.T @ of_flows @ basis, basis.T @ of_pulses @ basis)
            sources = _Terms(*(np.moveaxis(each[self.first_state + demography.free], 0, -1) @ basis for each in direct))
            multipliers = _Terms(*(each @ basis.T for each in _orbit_adjoint(steps, self.instants, jacobians, sources)))
        return self._pushes(multipliers, times, states), self._leaks(basis, times, states)

    def _pushes(self, weights: _Terms, times: Array, states: _Terms) -> _Terms:
        """How each variable changes a sum of the free compartments with these `weights`."""
        inputs = self.model.inputs
        by_amount = weights.instants @ self.plan.demography.pulses.changes.T * self.acting
        return _Terms(
            self.of.slopes.weighted(weights.nodes, inputs, times, states.nodes),
            self.of.amounts.weighted(by_amount, inputs, self.instants, states.instants),
        )

    def _leaks(self, basis: Array, times: Array, states: _Terms) -> Array:
        """Which variables push the state out of the span of `basis`, as births do that no longer match deaths."""

        def largest_effects(combination: Array) -> Array:
            weights = (np.broadcast_to(combination, (*each.shape, len(basis))) for each in (times, self.instants))
            rates, amounts = map(np.abs, self._pushes(_Terms(*weights), times, states))
            return np.maximum(rates.max(axis=(1, 2)), amounts.max(axis=1, initial=0.0) / self.model.period)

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
                entering = np.union1d(self.of.slopes.cols, self.of.amounts.cols)
                moved[:, on_orbit] = moved[:, entering].any(axis=1, keepdims=True)
        return moved[:, blind].any(axis=1) | (self.responses.period != 0)
