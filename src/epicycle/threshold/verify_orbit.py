"""Check the disease-free state by plain runs of the model's flows.

A second method for R0 cannot see a false orbit, as it is given the same one. These runs take only the equations
from the search: no Jacobian, no conservation laws, no change of units, and no implicit steps over many periods.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from epicycle.arrays import Array
from epicycle.linear.disease_free import placed
from epicycle.linear.first_cases import healthy_start
from epicycle.linear.linearise import Linearised
from epicycle.model.inner import InnerModel
from epicycle.numerics import mesh
from epicycle.numerics.periodic.field import DEEPEST, TRACE
from epicycle.numerics.periodic.orbit import allowed_distance
from epicycle.numerics.periodic.runs import through
from epicycle.threshold.problem import orbit_tolerance

MOST_PERIODS = 200
"""A run from [initial] is not followed for longer, as slow demography can take centuries to settle."""

_RTOL = 1e-10
"""The tolerance of the runs, well below the distance from the orbit that is allowed."""

_STOPPED = 1e-9
_LONGEST_CYCLE = 8
"""A run has settled if it is back within this share of where it was up to so many periods ago. Empirical."""

_CELLS = 100
"""Runs are read off at two times in each of at least this many cells of the period."""

_SOON = 1e-3
"""A compartment that rises from nothing is measured against its size this share of a period later."""

_UNDERFLOW = 1e-280
"""The absolute tolerance of a compartment that is not empty: any trough that floats can hold is followed."""


@dataclass(frozen=True)
class OrbitCheck:
    """`distance` is the furthest that a run through one period strays from the orbit, relative to each compartment.

    `reached` says that a run from [initial] arrives within `MOST_PERIODS`.
    They `agree` if the distance is small, and that run has arrived or is still on its way.
    """

    distance: float
    reached: bool
    agree: bool


class _Runs:
    """Runs of the compartments `moving`, which were solved for. Paths have the axes (time, compartment)."""

    def __init__(self, model: InnerModel, found: Linearised, moving: Array) -> None:
        demography = found.plan.demography
        features = demography.timing.over_period(model.inputs)
        start = healthy_start(model.structure, model.inputs, model.initial_state())
        self.start = start[moving]
        self.stops = features.stops
        self.slope = demography.point_slope(model.inputs, start, moving)
        cells = mesh.limit_width(features.edges, model.period / _CELLS)
        self.pulsed = demography.pulses.in_a_period(model)
        self.whole = lambda x: placed(start, moving, x)
        self.kept = np.isin(demography.free, moving)
        if self.pulsed:
            self.stops = mesh.merge(self.stops, self.pulsed.times)
            cells = mesh.merge(cells, self.pulsed.times)
        self.times = np.append(mesh.quadrature(cells, 2)[0], model.period)

        def orbit_at(times: Array) -> Array:
            return np.broadcast_to(found.state.at(times), (len(times), len(start)))[:, moving]

        self.orbit = orbit_at(self.times)
        self.alive = self.orbit.any(axis=0)
        soon = orbit_at(self.times + _SOON * model.period)
        # What has died out is measured against the size that it had.
        had = np.where(self.start > 0, self.start, self.start.max() or 1.0)
        self.peaks = np.where(self.alive, self.orbit.max(axis=0), had)
        self.sizes = np.where(self.alive, np.maximum(self.orbit, soon) + _UNDERFLOW / _RTOL, had)

    def period_from(self, state: Array) -> Array:
        """The path through one period from `state`."""
        atol = np.where(self.alive & (state != 0), _UNDERFLOW, DEEPEST * self.peaks)
        path = through(self.slope, state, self.stops, self.times, _RTOL, atol, self._after_pulses)
        path[-1] = self._after_pulses(self.times[-1], path[-1])
        return path

    def _after_pulses(self, stop: float, state: Array) -> Array:
        if self.pulsed is None:
            return state
        which = np.flatnonzero(self.stops[mesh.nearest(self.stops, self.pulsed.times)] == stop)
        return self.pulsed.after(which, self.whole(state[None]))[0, self.kept] if which.size else state

    def distance(self, path: Array) -> float:
        """The furthest that `path` strays from the orbit, relative to each compartment."""
        return float((np.abs(path - self.orbit) / self.sizes).max())

    def has_settled(self, ends: list[Array]) -> bool:
        """Whether a run with these states at the ends of its periods has stopped, or goes round a short cycle."""
        last = ends[-1]
        earlier = np.array(ends[-_LONGEST_CYCLE - 1 : -1])
        same = np.abs(earlier - last) <= _STOPPED * (np.abs(last) + _STOPPED * self.sizes[-1])
        return bool(same.all(axis=1).any())


def check_orbit(model: InnerModel, found: Linearised, rtol: float) -> OrbitCheck | None:
    """Check the state that was `found` for an R0 within `rtol`. None if none was solved for, as at rest."""
    if found.state.moving is None:
        return None
    runs = _Runs(model, found, found.state.moving)
    allowed = allowed_distance(orbit_tolerance(rtol))
    # What has died out starts as a trace and not as 0, where a rate may hold 0/0.
    on_orbit = np.where(runs.alive, runs.orbit[-1], TRACE)
    distance = runs.distance(runs.period_from(on_orbit))
    repeats = distance <= allowed

    state = runs.start
    ends = []
    for _ in range(MOST_PERIODS):
        path = runs.period_from(state)
        if runs.distance(path) <= allowed:
            return OrbitCheck(distance=distance, reached=True, agree=repeats)
        state = path[-1]
        ends.append(state)
    # A slow approach may first lead away, so only a run that has stopped or cycles somewhere else is against it.
    return OrbitCheck(distance=distance, reached=False, agree=repeats and not runs.has_settled(ends))
