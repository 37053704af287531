"""Check the disease-free state by plain runs of the model's flows.

A second method for R0 cannot see a false orbit, as it is given the same one. These runs take only the equations
from the search: no Jacobian, no conservation laws, no change of units, and no implicit steps over many periods.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from epicycle.arrays import Array
from epicycle.linear.disease_free import DiseaseFree
from epicycle.linear.first_cases import healthy_start
from epicycle.linear.linearise import linearise
from epicycle.linear.plan import Plan
from epicycle.model.inner import InnerModel
from epicycle.numerics import mesh
from epicycle.numerics.periodic.field import DEEPEST, TRACE
from epicycle.numerics.periodic.orbit import allowed_distance
from epicycle.numerics.periodic.runs import through
from epicycle.threshold.problem import orbit_tolerance

MOST_PERIODS = 200
_RTOL = 1e-10
_STOPPED, _LONGEST_CYCLE = 1e-9, 8
"""A run has settled if it is back within this share of where it was up to so many periods ago."""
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
    """Runs of the compartments that were solved for, read off at `times`."""

    def __init__(self, model: InnerModel, state: DiseaseFree, moving: Array, plan: Plan) -> None:
        inputs, demography = model.inputs, plan.demography
        features = demography.timing.over_period(inputs)
        start = healthy_start(model.structure, inputs, model.initial_state())
        self.start, self.stops = start[moving], features.stops
        self.slope = demography.point_slope(inputs, start, moving)
        self.times = np.append(
            mesh.quadrature(mesh.limit_width(features.edges, model.period / 100), 2)[0], model.period
        )
        self.orbit, soon = (
            np.broadcast_to(state.at(t), (len(t), len(start)))[:, moving]
            for t in (self.times, self.times + _SOON * model.period)
        )
        # What has died out is measured against the size that it had.
        had = np.where(self.start > 0, self.start, self.start.max() or 1.0)
        self.peaks = np.where(self.orbit.any(axis=0), self.orbit.max(axis=0), had)
        self.sizes = np.where(self.orbit.any(axis=0), np.maximum(self.orbit, soon) + _UNDERFLOW / _RTOL, had)

    def period_from(self, state: Array) -> Array:
        alive = self.orbit.any(axis=0) & (state != 0)
        atol = np.where(alive, _UNDERFLOW, DEEPEST * self.peaks)
        return through(self.slope, state, self.stops, self.times, _RTOL, atol)

    def distance(self, path: Array) -> float:
        return float((np.abs(path - self.orbit) / self.sizes).max())


def check_orbit(model: InnerModel, rtol: float) -> OrbitCheck | None:
    """None if no state was solved for, as when the model starts at rest."""
    tolerance = orbit_tolerance(rtol)
    found = linearise(model, tolerance)
    if found.state.moving is None:
        return None
    runs, allowed = _Runs(model, found.state, found.state.moving, found.plan), allowed_distance(tolerance)
    distance = runs.distance(runs.period_from(np.where(runs.orbit.any(axis=0), runs.orbit[-1], TRACE)))
    state, ends = runs.start, []
    for _ in range(MOST_PERIODS):
        path = runs.period_from(state)
        if runs.distance(path) <= allowed:
            return OrbitCheck(distance, reached=True, agree=distance <= allowed)
        state = path[-1]
        ends.append(state)
    # A slow approach may first lead away, so only a run that has stopped or cycles somewhere else is against it.
    earlier = np.array(ends[-_LONGEST_CYCLE - 1 : -1])
    elsewhere = (np.abs(earlier - state) <= _STOPPED * (np.abs(state) + _STOPPED * runs.sizes[-1])).all(axis=1).any()
    return OrbitCheck(distance, reached=False, agree=distance <= allowed and not elsewhere)
