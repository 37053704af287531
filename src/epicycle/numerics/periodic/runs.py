"""Plain runs of a field by LSODA, which shares neither its method nor its code for f with the Radau laps."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from epicycle.arrays import EPS, Array
from epicycle.numerics.periodic.field import BELOW_ZERO, Field, NoOrbit, peaks
from epicycle.numerics.periodic.laps import NODES, Lap

Slope = Callable[[float, Array], Any]

RUN_RTOL = 1e-8
"""For a run that only has to show where a start leads."""
_UNDERFLOW = 1e-280
"""The absolute tolerance of a component that is not empty: any trough that floats can hold is followed."""
_FIRST_ARRIVALS = 1e-30
"""The absolute tolerance of one that is empty, since nothing is small relative to 0."""
_EARLY = 1e-3
"""A component rises from nothing if, in this share of a stretch, it gains a thousand times what it has."""
_JUMP_MARGIN = 32 * EPS
"""A jump is placed only to within this share of the period."""
_SLOW = 0.01
"""The relative change in a period below which implicit steps can take over from a run."""
FADED = 1e-3
"""A component that has fallen below this share of its largest size no longer holds the search back."""


def _smooth_run(slope: Slope, state: Array, ends: Array, times: Array, inset: float, rtol: float, atol: Array) -> Array:
    """The states at `times` and then at the end of a stretch with no jump, whose rates are read `inset` inside it."""
    # SciPy's integrators are slow to import, and a model that starts at rest needs none.
    from epicycle.numerics.stepping.ivp import integrate

    left, right = ends.tolist()
    earliest = left + inset
    latest = right - inset
    # A rate that rises from 0 is known only as well as the time is, so what it fills has no relative accuracy at first.
    early = _EARLY * (right - left)
    rise = np.asarray(slope(left + early, state)) * early
    atol = np.where(rise * _EARLY > np.abs(state), np.maximum(atol, EPS * right / early * rise), atol)

    def inside(t: float, x: Array) -> Any:
        # Comparisons, as this runs at every step and `min` and `max` are slower.
        if t < earliest:
            t = earliest
        elif t > latest:
            t = latest
        return slope(t, x)

    return integrate(inside, state, ends, np.append(times, right), rtol=rtol, atol=atol)


def through(
    slope: Slope, start: Array, stops: Array, times: Array, rtol: float, atol: Array, jump: Slope | None = None
) -> Array:
    """The solution of x' = slope(t, x) at the sorted `times`. No step crosses one of the `stops`.

    From each inner stop it goes on with jump(t, x). A time that is a stop has the state before that.
    """
    state = start
    parts = []
    times_by_stretch = np.split(times, np.searchsorted(times, stops[1:-1], side="right"))
    for index, within in enumerate(times_by_stretch):
        ends = stops[index : index + 2]
        if jump is not None and index:
            state = jump(float(ends[0]), state)
        inset = min(_JUMP_MARGIN * stops[-1], (ends[1] - ends[0]) / 4)
        path = _smooth_run(slope, state, ends, within, float(inset), rtol, atol)
        parts.append(path[:-1])
        state = path[-1]
    return np.concatenate(parts)


def _jumped(field: Field, time: float, state: Array) -> Array:
    """The state after any impulse at `time`. One that overdraws a component gets to say so before the run fails."""
    assert field.impulses is not None
    after = field.impulses.at(time, state)
    if not (field.plain(after) >= 0).all():
        field.impulses.require_possible(np.flatnonzero(field.impulses.times == time), state[None])
    return after


def run(field: Field, start: Array, edges: Array, times: Array, rtol: float, atol: Array | None = None) -> Array:
    """The states at the sorted `times`. No step crosses an edge. By default the error control is purely relative."""
    from epicycle.numerics.stepping.ivp import SolverFailure

    if atol is None:
        # A start too near underflow to have a relative error is empty.
        start = np.where(np.abs(start) * RUN_RTOL > _UNDERFLOW, start, 0.0)
        plain_atol = np.where(start != 0, _UNDERFLOW, _FIRST_ARRIVALS)
        atol = np.where(field.logarithmic, rtol, plain_atol)
    units = field.units
    jump = (lambda t, x: _jumped(field, t, x / units) * units) if field.impulses else None
    try:
        return through(field.point_slope, start * units, edges, times, rtol, atol * units, jump) / units
    except SolverFailure as failure:
        state = field.plain(failure.state / units)
        if state.min() < -RUN_RTOL:
            raise NoOrbit(BELOW_ZERO, int(state.argmin())) from None
        raise NoOrbit("cannot be followed through a period", failure.component) from None


def run_lap(field: Field, start: Array, edges: Array, rtol: float = RUN_RTOL, atol: Array | None = None) -> Lap:
    """One period from `start`, read off at the nodes of `edges`."""
    times = edges[:-1, None] + np.diff(edges)[:, None] * NODES
    # Rounding could put the end of one cell just after the start of the next, and so past an impulse.
    times[:, -1] = edges[1:]
    values = run(field, start, field.stops, np.maximum.accumulate(times.ravel()), rtol, atol).reshape(*times.shape, -1)
    if field.impulses:
        for cell in np.flatnonzero(np.isin(edges[:-1], field.impulses.times)):
            values[cell, 0] = field.impulses.at(edges[cell], values[cell, 0])
    return Lap(edges, values)


def run_in(field: Field, start: Array, most_periods: int) -> Array:
    """Where a run from `start` stands once it changes little from one period to the next, or after `most_periods`."""
    state = start
    largest = np.abs(start)
    for _ in range(most_periods):
        lap = run_lap(field, state, field.edges)
        sizes = peaks(lap.values)
        state = _jumped(field, field.period, lap.end) if field.impulses else lap.end
        largest = np.maximum(largest, sizes)
        steady = np.abs(state - lap.start) <= _SLOW * np.abs(lap.start)
        faded = (sizes < FADED * largest) & (state <= lap.start)
        if (steady | faded).all():
            break
    return field.lawful(state, start)
