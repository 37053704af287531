"""How a number that depends on a large model's disease-free state answers to the parameters and to the start.

If the number moves by ∫ g·dx dt, and the state obeys x' = f(t, x, p), the multipliers μ solve -μ' = Jᵀ μ + g.
A parameter then acts by μ·∂f/∂p at each time. Where totals are conserved, μ gains the same amount in every period,
and that amount is the derivative by the start.

Where a pulse adds h(x, p) to the state, μ gains (∂h/∂x)ᵀ μ on the way back, and a parameter acts by μ·∂h/∂p.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from epicycle.arrays import Array, Sampler
from epicycle.errors import NoAnswerError
from epicycle.expressions import graph as ex
from epicycle.expressions import vectors
from epicycle.expressions.derivative import pullback
from epicycle.expressions.graph import Expr
from epicycle.expressions.sparse_jacobian import SparseJacobian
from epicycle.expressions.vector_program import Staged, pieces_of
from epicycle.linear.arrays.operators import constant_or_path
from epicycle.linear.arrays.state import Demography
from epicycle.linear.arrays.timetable import with_edges_at
from epicycle.numerics import mesh
from epicycle.numerics.periodic.long.field import Jump, LongField
from epicycle.numerics.periodic.long.response import Responder

_LEAK, _LEAK_FLOOR = 1e-7, 1e-13
"""A parameter breaks a conservation law if it moves the conserved sum by the first share of all that it moves,
plus the second of what any parameter moves. Less is rounding. Empirical."""
_NEGLIGIBLE = 1e-3
"""Multipliers are followed in absolute terms below this share of the largest effect of any compartment."""


def gradient_by(kind: str, count: int, weighted: Sequence[tuple[Expr, Expr]]) -> Expr:
    """The derivatives of Σ weight · output by all `count` leaves of one kind, as one vector."""
    nodes = ex.walk(output for output, _ in weighted)
    places = {each: found for each in nodes if (found := vectors.places_of(each, kind)) is not None}
    slopes = pullback(weighted, list(places), guarded=True)
    return vectors.assemble(count, [(places[leaf], slope) for leaf, slope in slopes.items()])


@dataclass(frozen=True, eq=False)
class ThroughState:
    """`by_parameters(times)` has the axes (time, parameter). `by_start` has an entry for each compartment.

    `at_pulses` is what the parameters do besides, by all the pulses together.
    `around` has the multipliers just before and just after each instant at which they jump.
    `leaking` marks the parameters that break a conservation law or fill what is empty, which no derivative follows.
    """

    by_parameters: Sampler
    at_pulses: Array
    around: dict[float, tuple[Array, Array]]
    by_start: Array
    leaking: Array


class StateAdjoint:
    """For the equations of `demography`, on the `state` that they reach from `start`. It is smooth between `edges`."""

    def __init__(self, demography: Demography, start: Array, state: Sampler, edges: Array) -> None:
        self.demography = demography
        self.state = state
        self.start = start
        self.edges = mesh.merge(edges, demography.features.edges)
        model, needed = demography.model, demography.needed
        self.peaks = np.zeros(len(needed))
        for times in pieces_of(mesh.probes(self.edges), demography.size):
            self.peaks = np.maximum(self.peaks, np.atleast_2d(state(times))[:, needed].max(axis=0))
        self.alive = self.peaks > 0
        multipliers = vectors.Given("multipliers", len(needed)).on()
        self._count = len(model.inputs.parameters)

        def derivatives(change: Expr, known: Array | Sampler) -> list[Staged]:
            """Of the multipliers times a `change`: by the needed compartments, and by the parameters."""
            weighted = [(change, multipliers)]
            by_state = vectors.gather(gradient_by("state", demography.size, weighted), needed)
            outputs = by_state, gradient_by("parameter", self._count, weighted)
            return [Staged([each], model.inputs, [multipliers], known) for each in outputs]

        self._before = demography.timetable.before(state)
        self._transposed, self._by_parameters = derivatives(demography.net, constant_or_path(state, model.period))
        self._jump_transposed, self._jump_by_parameters = derivatives(demography.jump, self._before)

    def _effects(self, times: Array, multipliers: Array) -> Array:
        [found] = self._by_parameters.along(times, multipliers)
        return vectors.widened(found, self._count)

    def _pulse_effects(self, time: float, multipliers: Array) -> Array:
        [found] = self._jump_by_parameters.along(np.array([time]), multipliers)
        return vectors.widened(found[0], self._count)

    def _jumps(self, times: Array, kicks: Mapping[float, Array]) -> dict[float, Jump]:
        """The multipliers' jumps at `times`, by the time that runs backwards."""
        from scipy.sparse import eye_array

        demography = self.demography
        period, inputs = demography.model.period, demography.model.inputs
        jacobian = SparseJacobian(demography.jump, demography.needed, demography.size)

        def after(time: float, season: Any, multipliers: Array) -> Array:
            return multipliers + self._jump_transposed.at(season, multipliers)[0] + kicks.get(time, 0.0)

        def derivative(time: float, multipliers: Array) -> Any:
            added = jacobian.mean(inputs, np.array([time]), np.ones(1), self._before)
            added.data[~np.isfinite(added.data)] = 0.0
            return eye_array(len(multipliers)) + added.T

        pairs = zip(times.tolist(), self._jump_transposed.seasons(times), strict=True) if len(times) else ()
        return {
            period - time: Jump(partial(after, time, season), partial(derivative, time)).without(~self.alive)
            for time, season in list(pairs)[::-1]
        }

    def _field(self, source: Sampler, kicks: Mapping[float, Array], units: Array) -> LongField:
        """The multipliers' equations, in time that runs backwards. Those of what is empty stay at 0."""
        from scipy.sparse import diags_array

        demography, alive = self.demography, self.alive
        period, inputs = demography.model.period, demography.model.inputs
        jacobian = SparseJacobian(demography.net, demography.needed, demography.size)
        kept = diags_array(1.0 * alive)

        def seasons(back: Array) -> list[Any]:
            return list(zip(self._transposed.seasons(period - back), source(period - back), strict=True))

        def slope(season: Any, multipliers: Array) -> Array:
            return np.where(alive, self._transposed.at(season[0], multipliers)[0] + season[1], 0.0)

        def mean_jacobian(back: Array, weights: Array, path: Sampler) -> Any:
            mean = jacobian.mean(inputs, period - back, weights, self.state)
            mean.data[~np.isfinite(mean.data)] = 0.0
            return kept @ mean.T @ kept

        times = np.union1d(demography.pulse_times, list(kicks))
        edges, stops = (period - with_edges_at(times, each)[::-1] for each in (self.edges, demography.features.edges))
        pattern = jacobian.pattern + SparseJacobian(demography.jump, demography.needed, demography.size).pattern
        return LongField(
            seasons=seasons,
            slope=slope,
            jacobian=mean_jacobian,
            pattern=pattern.T,
            units=units,
            edges=edges,
            stops=stops,
            nonlinear=np.zeros(len(alive), dtype=bool),
            jumps=self._jumps(times, kicks),
        )

    def _leaking(self, responder: Responder) -> Array:
        period = self.demography.model.period

        def largest_effects(combination: Array) -> Array:
            pieces = pieces_of(self.demography.features.probes, max(self._count, self.demography.size))
            of_rates = [np.abs(self._effects(times, combination)).max(axis=0) for times in pieces]
            of_pulses = [np.abs(self._pulse_effects(t, combination)) / period for t in self.demography.pulse_times]
            return np.max(of_rates + of_pulses, axis=0)

        # One generic combination of the conserved sums shows a leak from any of them.
        generic = np.random.default_rng(0).uniform(1, 2, len(self.alive))
        scale = np.nan_to_num(largest_effects(generic))
        return ~(largest_effects(responder.conserved(generic)) <= _LEAK * scale + _LEAK_FLOOR * scale.max())

    def solve(self, source: Sampler, kicks: Mapping[float, Array], sizes: Array, tolerance: float) -> ThroughState:
        """`source` is g for the needed compartments, and `kicks` the same for the state just before some instants.

        `sizes` are the integrals of their absolute values.
        """
        needed, period = self.demography.needed, self.demography.model.period
        strongest = (sizes * self.peaks).max() or 1.0
        field = self._field(source, kicks, _NEGLIGIBLE * strongest / np.where(self.alive, self.peaks, 1.0))
        responder = Responder(field)
        path, gain, met = responder.response(tolerance)
        # Those that die out may have left their members to a conserved total, at a time that the orbit does not show.
        remembers = field.blocks.largest(np.abs(gain) > tolerance * field.units / _NEGLIGIBLE)[field.blocks.labels]
        if (remembers & ~self.alive & (self.start[needed] > 0)).any():
            raise NoAnswerError("the disease-free state depends on the way that it is reached")
        by_start = np.zeros(self.demography.size)
        # What starts empty and stays so might not, once it has a few.
        by_start[needed] = np.where(self.alive | (self.start[needed] > 0), gain, np.nan)
        after = {t: met[period - t] for t in (*self.demography.pulse_times.tolist(), *kicks)}
        return ThroughState(
            by_parameters=lambda times: self._effects(times, path(period - times)),
            at_pulses=sum(
                (self._pulse_effects(t, after[t]) for t in self.demography.pulse_times), np.zeros(self._count)
            ),
            around={t: (field.after(period - t, each), each) for t, each in after.items()},
            by_start=by_start,
            leaking=self._leaking(responder),
        )
