"""Confirm an orbit or an equilibrium with a second, unrelated integrator.

Each function gives the second integrator's own idea of the solution. `distances` compares the two.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from epicycle.arrays import EPS, Array
from epicycle.numerics.periodic.field import DEEPEST, Field, peaks
from epicycle.numerics.periodic.laps import THIN, Lap, Solved
from epicycle.numerics.periodic.runs import RUN_RTOL, run, run_lap

_RTOL_PER_TOLERANCE = 0.1
"""LSODA's errors add up over its steps, so each step must be finer than the orbit's tolerance."""
_FINEST_RTOL = 3e-14
"""LSODA refuses a tolerance below a hundred roundings."""
_NOISE = 4 * EPS
"""No run can be finer than the rounding of the state that its slopes are taken at."""
_STEADY = 0.1
"""A component hardly moves if it stays within this share of its start."""
_SOON = 1e-3
"""A component that rises from nothing is measured against its size this share of a period later."""
_FORGOTTEN = 40.0
"""A departure is lost in rounding after this many of its time scales: exp(-40) is 4e-18."""
_LONGEST = 1e12
"""The slowest time scale that a run waits for, in periods."""
_MOST_LEGS, _LEG_STRETCH = 5, 10.0
"""A start may linger by a repeller, so a run that has not arrived goes on in ever longer legs."""
_ARRIVED = 1e-6
"""The relative distance at which a run of the usual accuracy has reached a state."""
_SURVIVORS = 1e-40
"""Too few to crowd each other, whatever the scale of the model."""


def second_orbit(field: Field, orbit: Solved, tolerance: float) -> Lap:
    """A run through the whole period from the orbit's start, moved so that it closes.

    Where settling is slow, a run that misses its start by little is far from any orbit. The move shows how far.
    """
    # The move magnifies the run's own error too, so the run must be that much finer.
    slowest_settling = np.abs(np.linalg.eigvals(orbit.drift)).min(initial=1.0)
    wanted = _RTOL_PER_TOLERANCE * tolerance * slowest_settling
    possible = max(wanted, _FINEST_RTOL)
    # The absolute error of a logarithm is the relative error that counts, however large the logarithm is.
    rtol = _FINEST_RTOL if field.logarithmic.any() else possible
    atol = possible * np.where(field.logarithmic, 1.0, DEEPEST * peaks(orbit.values))
    if wanted > _FINEST_RTOL:
        lap = run_lap(field, orbit.start, orbit.edges, rtol, atol)
    else:
        lap = _run_of_departures(field, orbit, max(wanted, _NOISE), atol)
    # One step of Newton's method on the gap between the run's ends.
    move = field.moves @ np.linalg.solve(orbit.drift, field.moves.T @ (lap.start - field.next_start(lap.end)))
    return Lap(lap.edges, lap.values + orbit.response @ move)


def _run_of_departures(field: Field, orbit: Lap, accuracy: float, atol: Array) -> Lap:
    """A run that is finer than LSODA allows: a component that hardly moves is counted from its start."""
    steady = (peaks(orbit.values - orbit.start) < _STEADY * orbit.start) & ~field.logarithmic
    origin = orbit.start * steady
    shifted = replace(field, point_slope=lambda t, x: field.point_slope(t, x + origin * field.units))
    if impulses := field.impulses:
        # A departure may well be negative, and the orbit itself is checked.
        moved = replace(impulses, after=lambda which, x: impulses.after(which, x + origin) - origin)
        shifted = replace(shifted, impulses=replace(moved, require_possible=lambda which, x: None))
    lap = run_lap(shifted, orbit.start - origin, orbit.edges, _FINEST_RTOL, np.where(steady, accuracy * origin, atol))
    return Lap(lap.edges, lap.values + origin)


def _settling_time(field: Field, rest: Solved) -> float:
    """How long a small departure from the equilibrium takes to vanish, or a period if the laws allow none."""
    if not rest.drift.size:
        return field.period
    slowest = np.abs(np.linalg.eigvals(rest.drift).real).min()
    return _FORGOTTEN * field.period / max(slowest, 1 / _LONGEST)


def _after(field: Field, start: Array, duration: float, rtol: float, atol: Array) -> Array:
    ends = np.array([0.0, duration])
    return field.lawful(run(field, start, ends, ends[1:], rtol, atol)[0], start)


def end_of_run(field: Field, start: Array, rest: Solved, empty: Array) -> tuple[Array, bool]:
    """Where a long run from `start` ends, and whether that is at the equilibrium `rest`, with its `empty` parts."""
    sizes = np.where(empty, 1.0, np.abs(rest.start))
    state = start
    duration = _settling_time(field, rest)
    # A trough on the way can decide where a nonlinear system ends, so there it is followed far down.
    atol = sizes * (DEEPEST if field.nonlinear.any() else RUN_RTOL)
    for _ in range(_MOST_LEGS):
        state = _after(field, state, duration, RUN_RTOL, atol)
        if (np.abs(state - rest.start) <= _ARRIVED * sizes).all():
            return state, True
        duration *= _LEG_STRETCH
    return state, False


def second_equilibrium(field: Field, near: Array, rest: Solved, tolerance: float) -> Lap:
    """Where a fine run from `near` comes to rest."""
    rtol = max(_RTOL_PER_TOLERANCE * tolerance, _FINEST_RTOL)
    atol = rtol * field.scales(rest.values).ravel()
    return Lap.constant(rest.edges, _after(field, near, _settling_time(field, rest), rtol, atol))


def recovering(field: Field, lap: Solved, empty: Array) -> Array:
    """Those of the `empty` components that a few survivors would refill, so that they have not died out.

    It is enough that one mix of survivors shrinks in every component (Collatz and Wielandt). If the
    lap's own linearisation is right, the mix that a steady trickle of immigrants would build up is one.
    """
    try:
        mix = np.abs(np.linalg.solve(lap.gain[np.ix_(empty, empty)], np.ones(empty.sum())))
    except np.linalg.LinAlgError:
        mix = np.ones(empty.sum())
    seeded = lap.start.copy()
    seeded[empty] = _SURVIVORS * mix / mix.max()
    if field.autonomous:
        rise = np.asarray(field.point_slope(0.0, seeded * field.units)) / field.units * field.period
    else:
        rise = field.next_start(run_lap(field, seeded, lap.edges[[0, -1]]).end) - seeded
    # Negated, so that a rise of NaN does not pass for dying out.
    return empty & ~(rise <= _ARRIVED * seeded)


def distances(field: Field, orbit: Lap, second: Lap) -> Array:
    """How far apart the two ever are in each component, relative to that component's size at the time."""
    soon = np.abs(orbit.path(orbit.edges[1:, None] + _SOON * field.period))
    scales = np.where(field.logarithmic, 1.0, np.maximum(field.scales(orbit.values), soon))
    gaps = np.nan_to_num(np.abs(second.values - orbit.values) / scales, nan=np.inf)
    return gaps[np.diff(orbit.edges) >= THIN * field.period].max(axis=(0, 1))
