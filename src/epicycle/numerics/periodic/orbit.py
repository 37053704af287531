"""The periodic orbit, or the equilibrium, that x' = f(t, x) settles on from a given state.

1. Nonlinear equations may have several orbits, so a plain run goes through the fast changes (`runs`).
2. Implicit steps follow the slow approach to its end (`settling`).
3. The components that have died out are set to 0, and the rest are solved on a fine mesh (`laps`).
4. A second integrator must confirm the result (`confirmation`), and its distance joins the error.

If a step fails, the search starts again with a longer run and a finer mesh. Only then does it refuse.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from epicycle.arrays import EPS, Array
from epicycle.numerics import mesh
from epicycle.numerics.periodic import confirmation, laps, settling
from epicycle.numerics.periodic.conservation import orthonormal
from epicycle.numerics.periodic.field import BELOW_ZERO, UNSETTLED, Field, NoOrbit, peaks
from epicycle.numerics.periodic.laps import Lap, Solved
from epicycle.numerics.periodic.runs import run_in

CONFIRMED = 1e-6
"""The two integrators must agree to this, or to `_LEEWAY` times a looser tolerance."""
_LEEWAY = 100.0
"""A tolerance holds for one step, and the errors of a period's steps add up. Empirical."""
_SEARCHES = 2
"""For an equilibrium. If a long run ends elsewhere than the first search did, the second starts from there."""
_RUN_IN, _LONGER_RUN_IN = 40, 200
"""The most periods of plain running, in the first attempt and in the second."""
_FINER, _FINEST = 100.0, 1e-13
"""The second attempt divides the tolerance by this, down to what floats allow."""
_DEEP = 1e-3
"""A trough below this share of the peak is better followed as a logarithm."""
_NEUTRAL, _NEUTRAL_TOLERANCE = 1e-10, 1e-11
"""A change of size that a period undoes to within this is conserved. Seeing that takes a lap that is finer still."""
_NEGATIVE = 1e-7
"""A dip below zero of more than this share of the peak is not the error of a polynomial."""
_ROUNDING = 64 * EPS
"""The relative error of an equilibrium on which both integrators agree exactly."""


class Unconfirmed(NoOrbit):
    """The second integrator does not find the same solution."""


@dataclass(frozen=True, eq=False)
class Orbit:
    """`at(t)` is the solution, and `rough(t)` the same with all its errors. It is smooth between `edges`.

    `alive` marks the components that do not die out. `distance` is that of the second integrator.
    """

    alive: Array
    edges: Array
    distance: float
    _field: Field
    _best: Lap
    _rough: Lap

    def at(self, t: Array) -> Array:
        return self._whole(self._best, t)

    def rough(self, t: Array) -> Array:
        return self._whole(self._rough, t)

    def _whole(self, lap: Lap, t: Array) -> Array:
        values = np.zeros((*np.shape(t), len(self.alive)))
        values[..., self.alive] = lap.start if self._field.autonomous else self._field.plain(lap.path(t))
        return values.clip(0)


def settled_orbit(field: Field, start: Array, tolerance: float) -> Orbit:
    """The confirmed orbit that a long run from `start` reaches. Raises NoOrbit if there is none."""
    with np.errstate(all="ignore"):
        if field.autonomous:
            return _equilibrium(field, start, tolerance)
        allowed = allowed_distance(tolerance)
        is_linear = not field.nonlinear.any()
        try:
            return _periodic(field, start, tolerance, allowed, most_periods=0 if is_linear else _RUN_IN)
        except NoOrbit as failure:
            # Linear equations have no other basin to find, so only a lack of accuracy is worth a second attempt.
            if is_linear and not isinstance(failure, Unconfirmed):
                raise
        finer = replace(field, edges=mesh.split(field.edges, 2), stops=field.edges)
        return _periodic(finer, start, max(tolerance / _FINER, _FINEST), allowed, most_periods=_LONGER_RUN_IN)


def allowed_distance(tolerance: float) -> float:
    """The relative distance within which a second integrator confirms an orbit of this tolerance."""
    return max(CONFIRMED, _LEEWAY * tolerance)


def _equilibrium(field: Field, start: Array, tolerance: float) -> Orbit:
    edges = field.edges[[0, -1]]
    origin = start
    for _ in range(_SEARCHES):
        rest = settling.settled(field, Lap.constant(edges, origin))
        empty = _died_out(field, rest)
        origin, arrived = confirmation.end_of_run(field, origin, rest, empty)
        if arrived:
            break
    else:
        raise Unconfirmed(UNSETTLED, int(np.abs(origin - rest.start).argmax()))
    if empty.all():
        return _nothing(field)
    alive = ~empty
    living = field.only(alive)
    with _blaming(alive):
        best = laps.solve(living, _survivors(field, rest, start, alive), np.inf, may_vanish=False)
        if best is None:
            raise NoOrbit("has an equilibrium that could not be computed accurately")
        second = confirmation.second_equilibrium(living, living.lawful(origin[alive], best.start), best, tolerance)
        # An equilibrium has no mesh to err by, so rounding stands in for the coarser solution.
        rounded = Lap(edges, best.values * (1 + _ROUNDING))
        return _confirmed(living, alive, best, rounded, second, allowed_distance(tolerance))


def _periodic(field: Field, start: Array, tolerance: float, allowed: float, most_periods: int) -> Orbit:
    state = run_in(field, start, most_periods)
    field, lap = _with_yearly_laws(field, settling.first_lap(field, state), start)
    deep = _deep_troughs(field, lap)
    if deep.any():
        # A logarithm cannot follow a population to 0, so plain numbers get their turn if this fails.
        with contextlib.suppress(NoOrbit):
            logarithms = field.in_logarithms(deep)
            first = settling.first_lap(logarithms, np.log(lap.start, out=lap.start.copy(), where=deep))
            return _orbit_from(logarithms, first, start, tolerance, allowed)
    return _orbit_from(field, lap, start, tolerance, allowed)


def _orbit_from(field: Field, first: Lap, start: Array, tolerance: float, allowed: float) -> Orbit:
    sketch = settling.settled(field, first)
    alive = ~_died_out(field, sketch)
    if not alive.any():
        return _nothing(field)
    living = field.only(alive)
    guess = _survivors(field, sketch, start, alive)
    with _blaming(alive):
        coarse, best = laps.polished(living, guess, tolerance, np.inf, may_vanish=False)
        second = confirmation.second_orbit(living, best, tolerance)
        return _confirmed(living, alive, best, coarse, second, allowed)


def _survivors(field: Field, lap: Lap, start: Array, alive: Array) -> Lap:
    """The `alive` components of `lap`, with the conserved totals of `start` rid of the rounding of many steps."""
    restored = lap.starting_at(field.lawful(lap.start, start))
    return Lap(lap.edges, restored.values[..., alive])


def _confirmed(field: Field, alive: Array, best: Solved, coarse: Lap, second: Lap, allowed: float) -> Orbit:
    """The one way to an orbit that is not empty. Its errors are its distances from `coarse` and from `second`."""
    field.require_possible(best.edges, best.values)
    values = field.plain(best.values)
    negative = values.min(axis=(0, 1)) < -_NEGATIVE * peaks(values)
    if negative.any():
        raise NoOrbit(BELOW_ZERO, int(negative.argmax()))
    distances = confirmation.distances(field, best, second)
    if not distances.max() <= allowed:
        reason = f"has an orbit that a second integrator does not confirm: they differ by {distances.max():.1e} of it"
        raise Unconfirmed(reason, int(distances.argmax()))
    # Both differences point the way of the error of `best`. Their sizes are added, so that they cannot cancel.
    by_mesh = coarse.path(best.times) - best.values
    by_method = best.values - second.values
    errors = np.copysign(np.abs(by_mesh) + np.abs(by_method), by_mesh + by_method)
    return Orbit(
        alive=alive,
        edges=coarse.edges,
        distance=float(distances.max()),
        _field=field,
        _best=best,
        _rough=Lap(best.edges, best.values + errors),
    )


def _nothing(field: Field) -> Orbit:
    """The orbit when all has died out. It is exact, as nothing feeds it."""
    alive = np.zeros(len(field.units), dtype=bool)
    lap = Lap.constant(field.edges[[0, -1]], np.zeros(0))
    return Orbit(
        alive=alive, edges=field.edges, distance=0.0, _field=replace(field, autonomous=True), _best=lap, _rough=lap
    )


@contextlib.contextmanager
def _blaming(kept: Array) -> Iterator[None]:
    """Give a failure among the `kept` components its place among them all."""
    try:
        yield
    except NoOrbit as failure:
        failure.component = int(np.flatnonzero(kept)[failure.component])
        raise


def _died_out(field: Field, lap: Solved) -> Array:
    """The components that have vanished, that nothing feeds, and that would not recover. Others are merely small."""
    empty = (peaks(lap.values) < laps.VANISHED) & ~field.logarithmic
    while (empty := field.unfed(empty, lap.times, lap.values)).any():
        recovering = confirmation.recovering(field, lap, empty)
        if not recovering.any():
            break
        empty &= ~recovering
    return empty


def _deep_troughs(field: Field, lap: Lap) -> Array:
    """The populations with no immigrants that fall very low between seasons, and yet hold their own over the year."""
    lowest = lap.values.min(axis=(0, 1))
    deep = (lowest > 0) & (lowest < _DEEP * peaks(lap.values))
    lasting = field.next_start(lap.end) > lap.start / 2
    # A conserved total is linear in x, and would not be in log x.
    in_a_total = field.laws.any(axis=0)
    return field.unfed(deep & lasting & ~in_a_total, lap.times, lap.values)


def _with_yearly_laws(field: Field, lap: Lap, start: Array) -> tuple[Field, Lap]:
    """The field with a law for each total that only a whole period conserves, and `lap` or a finer one.

    Births that balance deaths only over the year leave a family of orbits, one for each size.
    """
    # Such a total shows as a multiplier of 1. A sketch is enough to rule that out, as it mostly does.
    sketch = laps.solve(field, lap, periods=0)
    if sketch is None or np.abs(np.linalg.eigvals(sketch.drift)).min() > settling.SKETCH:
        return field, lap
    _, exact = laps.polished(field, sketch, _NEUTRAL_TOLERANCE, periods=0, may_vanish=True)
    directions, sizes, _ = np.linalg.svd(exact.drift)
    totals = (field.moves @ directions).T
    neutral = (sizes < _NEUTRAL) & (np.abs(totals @ (field.next_start(exact.end) - exact.start)) < _NEUTRAL)
    if not neutral.any():
        return field, exact
    # A total that the run has changed is not one of the linear kind that can be held fixed.
    if np.abs(totals[neutral] @ (exact.start - start)).max() > CONFIRMED:
        raise NoOrbit("has a whole family of orbits, and no way to tell which is meant")
    field = replace(field, laws=orthonormal(np.vstack([field.laws, totals[neutral]])))
    return field, exact
