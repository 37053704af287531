"""The elasticities of a large model's reproduction number, by the equation of `adjoint`, on vectors.

F and V are never formed. With the right and left solutions v and w, the scalar wᵀ (F/λ - V) v is differentiated
in reverse mode, by all parameters and compartments at once. The compartments' part goes on to `state_adjoint`.
A pulse adds wᵀ (G/λ - L) v, with w just after it and v just before. Its date is for `array_dates`.

All is done on two meshes, and the difference is the error. The coarser has the disease-free state with its errors,
and the finer seeks v and w from another start, so that the difference holds those errors too.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from epicycle.arrays import Array, Sampler
from epicycle.errors import NoAnswerError
from epicycle.expressions import vectors
from epicycle.expressions.graph import Expr
from epicycle.expressions.vector_program import Staged, pieces_of
from epicycle.linear.arrays.first_cases import healthy_start
from epicycle.linear.arrays.jumps import CaseJumps
from epicycle.linear.arrays.operators import Operators, constant_or_path
from epicycle.linear.arrays.plan import SCALE, Effects
from epicycle.linear.arrays.state import Demography
from epicycle.linear.arrays.state_adjoint import StateAdjoint, gradient_by
from epicycle.numerics import mesh
from epicycle.numerics.periodic.operator_floquet import dominant
from epicycle.numerics.periodic.operator_steps import Laps, no_jump
from epicycle.threshold.adjoint import Elasticities
from epicycle.threshold.array_dates import Sides, by_delays
from epicycle.threshold.array_responses import Responses, of_entries
from epicycle.threshold.jacobians import hidden_from_derivatives
from epicycle.threshold.methods.arnoldi import OperatorMode
from epicycle.threshold.scalings import Scaling

_NODES = 4
"""Of Gauss's rule in each cell. Its order is then that of the steps."""
_MOST_STORED = 40_000_000
"""Times by compartments. A few such tables are held at once, of 320 MB each."""
_TOLERANCE, _FINER = 1e-9, 10.0
"""Of the vectors and the multipliers on the first mesh, and what each halving divides it by."""
_STIRRED = 0.01
"""The relative change of the vectors from which the search for them starts again."""
_TIED = 0.03
"""Two searches that end with this share of that change between them have found different vectors."""
_SAME_GROWTH = 1e-7
"""Relative. A compartment that the vector does not reach holds noise, which grows at some other rate."""


_AtInstants = dict[float, tuple[Sides, Sides]]


class Tie(NoAnswerError):
    """The dominant multiplier has several vectors."""


class _Ends(NamedTuple):
    """The dominant vectors at t = 0. `leading` marks the compartments that grow by the dominant multiplier in both."""

    right: Array
    left: Array
    leading: Array

    def differ_from(self, other: _Ends) -> bool:
        """However small one strain's share is, a tie shows as a change in that share."""
        ratios = (self.right / other.right * self.left / other.left)[self.leading & other.leading]
        return bool(len(ratios)) and ratios.max() > (1 + _TIED * _STIRRED) * ratios.min()


def _interpolant(edges: Array, values: Array) -> Sampler:
    """The polynomials through `values` at Gauss's nodes, which have the axes (node of each cell in turn, entry)."""
    to_powers = np.linalg.inv(np.vander(mesh.gauss(_NODES)[0]))
    by_cell = values.reshape(len(edges) - 1, _NODES, -1)

    def at(times: Array) -> Array:
        cell = (np.searchsorted(edges, times) - 1).clip(0, len(edges) - 2)
        share = (times - edges[cell]) / (edges[cell + 1] - edges[cell])
        return np.einsum("tn,tne->te", np.vander(share, _NODES) @ to_powers, by_cell[cell])

    return at


class ArrayAdjoint:
    """The elasticities by `scalings` of the number that has this `mode`. Entries of tables get no density."""

    def __init__(self, mode: OperatorMode, scalings: Sequence[Scaling]) -> None:
        self.problem, self.solution = mode.problem, mode.solution
        self.model = model = mode.problem.model
        plan = mode.problem.plan
        self._is_entry = np.array([each.is_entry for each in scalings])
        self._entries = [int(each.members[0]) for each in scalings if each.is_entry]
        self._responses = Responses(model, [each for each in scalings if not each.is_entry])
        self._demography = Demography(model, plan.resting, plan.wanted, plan.pulses.resting)
        self._count = len(model.inputs.parameters)
        values = vectors.Given("values", plan.cases.size).on()
        self._given = [plan.cases, values, SCALE]
        self._gradients = self._gradients_of(plan)
        self._ends = _Ends(self.solution.right, self.solution.left, np.zeros(0))

    def _gradients_of(self, effects: Effects) -> list[Expr]:
        """Of the left solution times the `effects`: by the parameters, and by any needed compartments."""
        weighted = [(effects.slopes(self.problem.counted, SCALE), self._given[1])]
        gradients = [gradient_by("parameter", self._count, weighted)]
        if len(needed := self._demography.needed):
            gradients.append(vectors.gather(gradient_by("state", self._demography.size, weighted), needed))
        return gradients

    def _ends_on(self, problem: Operators, edges: Array, level: int, *, stir: bool) -> _Ends:
        system, u = problem.system, self.solution.u
        random = np.random.default_rng(level)
        found, leading = [], np.ones(system.size, dtype=bool)
        both_ways = Laps(system.forwards, edges), Laps(system.transposed, edges, backwards=True)
        for laps, start in zip(both_ways, self._ends[:2], strict=True):
            stirred = start * (1 + _STIRRED * random.uniform(-1, 1, len(start))) if stir else start
            # At this u the multiplier is 1.
            vector = dominant(laps, u, stirred, 0.0, _TOLERANCE / _FINER**level)
            growth = laps.lap(u, vector)[1] / vector
            leading &= np.abs(growth / growth[vector.argmax()] - 1) < _SAME_GROWTH
            found.append(vector)
        return _Ends(found[0], found[1], leading)

    def _find_ends(self, problem: Operators, edges: Array, level: int) -> None:
        ends = self._ends_on(problem, edges, level, stir=level == 1)
        # Near a pulse the finer mesh alone may move a component that much, so a tie must show on one mesh too.
        suspect = level == 1 and ends.differ_from(self._ends)
        if suspect and ends.differ_from(self._ends_on(problem, edges, level, stir=False)):
            raise Tie("the dominant multiplier has several vectors")
        self._ends = ends

    def _solutions(self, problem: Operators, edges: Array, times: Array) -> tuple[Array, Array, _AtInstants]:
        """v and w at `times`, and around the instants. Their product is constant, so w is scaled to make that 1."""
        steps = np.union1d(edges, times)
        wanted = np.isin(steps, times)
        instants, scale = problem.timetable.times.tolist(), math.exp(-self.solution.u)
        tables, sides = [], []
        for action, start, backwards in zip(
            (problem.system.forwards, problem.system.transposed), self._ends[:2], (False, True), strict=True
        ):
            order = -1 if backwards else 1
            met: list[tuple[float, Array]] = []
            path = Laps(action, steps, backwards=backwards, watched=instants).path(self.solution.u, start, met=met)
            kept = [vector for (_, vector), keep in zip(path, wanted[::order][1:], strict=True) if keep]
            tables.append(np.array(kept[::order]))
            sides.append(
                [
                    Sides(*(vector, action.jumps.get(time, no_jump)(scale, vector))[::order])
                    for time, (_, vector) in zip(instants, met[::order], strict=True)
                ]
            )
        right, left = tables
        around = {t: (v, w.over(w.after @ v.after)) for t, v, w in zip(instants, *sides, strict=True)}
        return right, left / np.einsum("te,te->t", left, right)[:, None], around

    def _at_jumps(self, jumps: CaseJumps, around: _AtInstants) -> tuple[Array, dict[float, Array]]:
        """What the jumps of the cases add to the derivatives by the parameters, and by the state before each."""
        if not jumps:
            return np.zeros(self._count), {}
        staged = Staged(self._gradients_of(jumps.effects), self.model.inputs, self._given, jumps.before)
        by_parameters, kicks = np.zeros(self._count), {}
        for time, season in zip(jumps.times.tolist(), staged.seasons(jumps.times), strict=True):
            v, w = around[time]
            effects, *of_state = staged.at(season, v.before, w.after, math.exp(-self.solution.u))
            by_parameters += effects
            if of_state and np.any(of_state[0]):
                kicks[time] = vectors.widened(of_state[0], len(self._demography.needed))
        return by_parameters, kicks

    def on(self, level: int) -> tuple[Elasticities, Array]:
        """On the number's own mesh, halved `level` times, from 0 up. Then what the totals are known to leave out.

        After those of the scalings, the totals have one for a period's delay of each instant of the pulses.
        """
        problem, model, demography = self.problem, self.model, self._demography
        if level == 0 and problem.state.rough is not None:
            problem = replace(problem, state=replace(problem.state, at=problem.state.rough, rough=None))
        edges = mesh.split(self.solution.edges, 1 << level)
        times, weights = mesh.quadrature(edges, _NODES)
        if len(times) * demography.size > _MOST_STORED:
            raise NoAnswerError("the adjoint of this large model would take too much memory")
        self._find_ends(problem, edges, level)
        right, left, around = self._solutions(problem, edges, times)
        scale = math.exp(-self.solution.u)
        born = weights @ np.einsum("te,te->t", left, problem.new_infections(times, right))
        if problem.jumps:
            meeting = [around[time] for time in problem.jumps.times.tolist()]
            infected = problem.jumps.new_infections(problem.counted, np.array([v.before for v, _ in meeting]))
            born += (infected * [w.after for _, w in meeting]).sum()
        left /= scale * born
        around = {time: (v, w.over(scale * born)) for time, (v, w) in around.items()}
        by_parameters, kicks = self._at_jumps(problem.jumps, around)

        staged = Staged(self._gradients, model.inputs, self._given, constant_or_path(problem.state.at, model.period))
        pieces = pieces_of(np.arange(len(times)), max(self._count, demography.size))
        by_state = np.zeros((len(times), len(demography.needed)))
        density = np.zeros((np.count_nonzero(~self._is_entry), len(times)))

        def add(rows: Array, effects: Array) -> None:
            effects = vectors.widened(effects, self._count)
            by_parameters[:] += weights[rows] @ effects
            density[:, rows] += self._responses.parameters @ effects.T

        for rows in pieces:
            effects, *of_state = staged.along(times[rows], right[rows], left[rows], np.array([scale]))
            add(rows, effects)
            if of_state:
                by_state[rows] = of_state[0]

        by_start = np.zeros(demography.size)
        if demography.is_still:
            by_start[demography.needed] = weights @ by_state + sum(kicks.values())
            delays = by_delays(problem, demography, scale, around, {})
        else:
            adjoint = StateAdjoint(demography, healthy_start(model), problem.state.at, edges)
            # Where a population is empty its derivative may be 0 / 0, and its multipliers are not used.
            by_state[:, ~adjoint.alive] = 0.0
            kicks = {time: np.where(adjoint.alive, kick, 0.0) for time, kick in kicks.items()}
            sizes = weights @ np.abs(by_state) + sum(map(np.abs, kicks.values()))
            through = adjoint.solve(_interpolant(edges, by_state), kicks, sizes, _TOLERANCE / _FINER**level)
            by_parameters += through.at_pulses
            for rows in pieces:
                add(rows, through.by_parameters(times[rows]))
            by_start = through.by_start
            by_parameters[through.leaking] = np.nan
            delays = by_delays(problem, demography, scale, around, through.around)
            if through.leaking.any():
                # Births may just make up for deaths. A delay past the start would then change the total for good.
                delays[problem.timetable.times == model.period] = np.nan
        self._mark_hidden(by_parameters, by_start, delays)
        totals, left_out = self._totals(by_parameters, by_start)
        totals, left_out = np.append(totals, delays), np.append(left_out, np.zeros(len(delays)))
        densities = dict(zip(np.flatnonzero(~self._is_entry).tolist(), density, strict=True))
        return Elasticities(times=times, densities=densities, totals=totals), left_out

    def _mark_hidden(self, by_parameters: Array, by_start: Array, delays: Array) -> None:
        """With NaN, the parameters and the compartments that move a jump or a pulse."""
        demography, plan = self._demography, self.problem.plan
        changes = [demography.net, demography.jump]
        hidden = hidden_from_derivatives([*plan.effects, *plan.pulses.effects, *changes])
        repeating = [flows.pulse for flows in self.model.structure.flows if flows.pulse and not flows.pulse.once]
        dates = [each for pulse in repeating for each in (*pulse.times, pulse.every)]
        by_parameters[vectors.places_used(hidden + dates, "parameter")] = np.nan
        if len(states := vectors.places_used(hidden, "state")):
            # Whatever enters the disease-free equations may move those compartments.
            by_start[states if demography.is_still else demography.needed] = np.nan
            by_parameters[vectors.places_used(changes, "parameter")] = delays[:] = np.nan
        by_parameters[np.isinf(by_parameters)] = np.nan

    def _totals(self, by_parameters: Array, by_start: Array) -> tuple[Array, Array]:
        totals, left_out = np.zeros((2, len(self._is_entry)))
        totals[~self._is_entry] = self._responses.totals(by_parameters, by_start)
        if self._entries:
            of_all, left_out[self._is_entry] = of_entries(self.model, by_parameters, by_start)
            totals[self._is_entry] = of_all[self._entries]
        return totals, left_out
