"""The periodic orbit that a long run of x' = f(t, x) reaches.

1. Nonlinear equations may have several orbits, so a plain run goes on until every change has begun to fade.
2. Leaps follow the slow approach to its end (`acceleration`). What dies out on the way is set to 0.
3. The search is made again from another start, on cells of half the width. The difference is the error: it holds
   that of the mesh, of the iteration, and of any total that the leaps did not conserve.
4. The orbit must attract, and a second integrator must confirm it (`confirmation`).

If a step fails, the search starts again after a longer run. Only then does it refuse.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np

from epicycle.arrays import Array
from epicycle.numerics import mesh
from epicycle.numerics.periodic.field import BELOW_ZERO, UNSETTLED, NoOrbit
from epicycle.numerics.periodic.long import confirmation
from epicycle.numerics.periodic.long.acceleration import Leap, Mixing
from epicycle.numerics.periodic.long.field import TINY, LongField, Settled, as_one_jump
from epicycle.numerics.periodic.long.laps import Lap, Track
from epicycle.numerics.periodic.orbit import allowed_distance

_RUN_IN, _LONGER_RUN_IN = 30, 200
"""The most periods of plain running, in the first attempt and in the second."""
_CALM = 0.1
"""The relative change in a period at which leaps may take over. Empirical."""
_PATIENCE = 0.2
"""For this share of its most periods, a calm run goes on as long as any change still grows."""
_MOST_LAPS = 150
"""Of one search. Most take 5 to 30."""
_MOST_CHANGE = 0.15
"""Of a nonlinear component in a leap, so as not to land in a neighbouring basin."""
_STALE = 0.2
"""The mean Jacobian is taken again when nonlinear components have changed by this share."""
_FADED = 1e-3
"""Below this share of its largest size a component is measured against that, so that it can reach 0."""
_VANISHED = 1e-10
"""Below this share it is taken to have died out, if nothing feeds it. That is checked at the end."""
_MOST_ROUNDS = 5
"""Each round of a search follows what has faded further down, or finds that it dies out."""
_NOISE = 100.0
"""A change of less than this many tolerances has no sure direction."""
_STALLED = 4
"""Laps that close, and no longer bring the leaps down, before a search accepts its place."""
_PUSH = 10.0
"""The second search starts this many times further from the first's end than the two may differ."""
_LASTING = 0.1
"""A change counts as lasting if this share of it is left at the horizon of the leaps."""
_UNBOUNDED = 1e18
_DEEPEST = 1e-250
"""A trough that is any deeper is about to leave the range of floats."""


class _RunIn:
    """A plain run. `runaway` has the direction of each nonlinear component whose change still grows, and else 0."""

    def __init__(self, track: Track, start: Array, most_periods: int, calm: float) -> None:
        field = track.field
        self.lap = track.lap(start)
        self.runaway = np.zeros(len(start))
        largest = self.lap.peaks
        for count in range(most_periods if field.nonlinear.any() else 0):
            before = self.lap.end - self.lap.start
            self.lap = lap = track.lap(track.survivors(self.lap.end, self.lap.peaks < _VANISHED**2 * largest))
            if not (lap.peaks < _UNBOUNDED * field.units).all():
                raise field.failure(lap.peaks, lap.peaks)
            largest = np.maximum(largest, lap.peaks)
            change = lap.end - lap.start
            relative = np.abs(change) / track.sizes(lap.end)
            growing = field.nonlinear & (np.abs(change) > np.abs(before)) & (relative > _NOISE * track.tolerance)
            self.runaway = np.sign(change) * growing
            waiting = growing.any() and count < _PATIENCE * most_periods
            if not waiting and (relative < calm)[field.nonlinear & (lap.peaks > _FADED * largest)].all():
                break


def _leap_along(field: LongField, lap: Lap) -> Leap:
    assert lap.path is not None
    times, weights = mesh.quadrature(field.edges)
    mean = field.jacobian(times, weights / field.period, lap.path)
    if not field.jumps:
        return Leap(mean, field.period)
    growth, jump = as_one_jump([each.jacobian(lap.before[t]) for t, each in field.jumps.items()], field.period)
    return Leap(mean + growth, field.period, jump)


def _guarded(field: LongField, change: Array, move: Array, sizes: Array) -> Array:
    """`move` for a lap that made `change`, but never so far or so backward that it could leave the basin."""
    blocks = field.blocks
    plain, beyond = (field.nonlinear * each / sizes for each in (change, move - change))
    # Where departures grow, extrapolation leads back to what repels. Go on the way that the lap went instead.
    backward = (blocks.sums(plain * (plain + beyond)) < 0)[blocks.labels]
    onward = change * (blocks.largest(np.abs(beyond)) / (blocks.largest(np.abs(plain)) + TINY))[blocks.labels]
    extra = np.where(backward, onward, move - change)
    excess = blocks.largest(field.nonlinear * np.abs(extra) / sizes) / _MOST_CHANGE
    return change + extra / np.maximum(excess, 1.0)[blocks.labels]


def _require_losses(leap: Leap, drift: Array, sizes: Array, tolerance: float) -> None:
    """Refuse linear equations in which a gain is never lost again. Mixing would make anything of that."""
    steady = np.abs(leap.lasting(drift) - drift) < _NOISE * tolerance * np.abs(drift)
    if (unbounded := steady & (drift > _NOISE * tolerance * sizes)).any():
        raise NoOrbit("grows without bound", int(unbounded.argmax()))


def _fixed_point(track: Track, x: Array, widest_gap: float) -> tuple[Lap, Array]:
    """The lap that closes to within `widest_gap`, and the largest size of each component on the way to it."""
    field, tolerance = track.whole, track.tolerance
    mixing = Mixing(field.blocks, field.blocks.largest(field.nonlinear))
    largest = taken_at = np.zeros(len(x))
    leap = first = None
    stalled, shortest = 0, np.inf
    x = np.where(track.gone, 0.0, x)
    for _ in range(_MOST_LAPS):
        stale = leap is None or (field.nonlinear * np.abs(track.peaks - taken_at) > _STALE * largest).any()
        lap = track.lap(x, with_path=bool(stale))
        largest = np.maximum(largest, lap.peaks)
        if lap.path is not None:
            leap, taken_at = _leap_along(track.field, lap), lap.peaks
        assert leap is not None
        change = lap.end - x
        sizes = track.sizes(np.maximum(np.abs(x), np.abs(lap.end)))
        faded = lap.peaks < _FADED * largest
        sizes = np.where(faded, _FADED * largest, sizes)
        # Births that balance deaths only over the year drift by the error of the steps. That is not followed.
        # It is measured against the first size too, beside which steady growth never comes to look small.
        first = lap.peaks + TINY if first is None else first
        drift = leap.lasting(change)
        conserving = field.blocks.largest(np.abs(drift) / np.minimum(sizes, first)) < widest_gap
        if not field.nonlinear.any():
            _require_losses(leap, drift, sizes, tolerance)
        move = mixing.move(x, change, partial(leap, conserving=conserving[field.blocks.labels]), sizes)
        move[track.gone] = 0.0
        length, gap = np.abs(move / sizes).max(), np.abs(change / sizes).max()
        stalled = stalled + 1 if conserving.all() and gap < widest_gap and length > shortest / 2 else 0
        shortest = min(shortest, length)
        if (length < tolerance and gap < widest_gap) or stalled >= _STALLED:
            x = x + move if length < tolerance else x
            # What a jump has emptied starts from 0, and not from a rounding error of either sign.
            return track.lap(np.where(lap.end == 0, 0.0, x) if field.jumps else x, with_path=True), largest
        if not (largest < _UNBOUNDED * field.units).all() or not np.isfinite(length):
            break
        x = x + (_guarded(field, change, move, sizes) if gap > _NOISE * tolerance else move)
        x = track.survivors(x, lap.peaks <= _VANISHED * largest)
    raise field.failure(lap.peaks, move / sizes)


def _search(track: Track, x: Array, widest_gap: float) -> Lap:
    """The closed lap that `x` leads to, with each component to its own relative accuracy."""
    for _ in range(_MOST_ROUNDS):
        lap, largest = _fixed_point(track, x, widest_gap)
        x = track.survivors(lap.start, lap.peaks <= _VANISHED * largest)
        unfinished = (lap.peaks < _FADED * largest) & ~track.gone
        if not unfinished.any() and not lap.peaks[track.gone].any():
            return lap
    raise NoOrbit(UNSETTLED, int(unfinished.argmax()))


def _conserves(track: Track, lap: Lap) -> bool:
    """Whether some change of the living would last, as one of a conserved total does."""
    lasting = _leap_along(track.field, lap).lasting(lap.peaks)
    return bool((np.abs(lasting) > _LASTING * lap.peaks)[~track.gone].any())


def _require_one_orbit(track: Track, run: _RunIn, coarse: Lap, best: Lap) -> None:
    """Refuse unless both searches have found the same positive orbit, and it lies ahead of the `run`."""
    allowed, populations = allowed_distance(track.tolerance), track.whole.populations
    distances = np.abs(coarse.start - best.start) / track.sizes(best.start)
    if not distances.max() <= allowed:
        raise NoOrbit("has an orbit that two searches do not agree on", int(distances.argmax()))
    assert best.path is not None
    lowest = np.min([*best.path(best.path.edges), *best.before.values()], axis=0)
    if (negative := lowest < -allowed * best.peaks).any():
        raise NoOrbit(BELOW_ZERO, int(negative.argmax()))
    # An orbit behind a component that was gathering speed is the one that it was running from.
    if (behind := run.runaway * (best.start - run.lap.end) < 0).any():
        raise NoOrbit(UNSETTLED, int(behind.argmax()))
    depths = populations.largest(best.lows)[populations.labels]
    if (underflows := track.closed & ~track.gone & (depths < _DEEPEST)).any():
        raise NoOrbit("falls too low between seasons to be followed", int(underflows.argmax()))


def _orbit_after(track: Track, run: _RunIn, usual: Array) -> Settled:
    """`usual` is an earlier state, in which nothing has died out yet."""
    field, allowed = track.whole, allowed_distance(track.tolerance)
    finer = track.copied(track.edges, run.lap.peaks)
    coarse = _search(track, run.lap.start, _NOISE * track.tolerance)
    restart = run.lap.end
    if not _conserves(track, coarse):
        # Nothing then depends on the way there, and an orbit that comes back from a push has no family round it.
        finer = track.copied(track.edges, coarse.peaks)
        restart = coarse.start * (1 + _PUSH * allowed * np.random.default_rng(0).uniform(1, 2, len(restart)))
    elif field.jumps:
        leap, change = _leap_along(track.field, coarse), run.lap.end - run.lap.start
        confirmation.require_no_rotation(leap, change, coarse.peaks + field.units * track.gone + TINY, allowed)
    finer.edges = mesh.split(track.edges, 2)
    best = _search(finer, restart, track.tolerance)
    assert best.path is not None and coarse.path is not None
    path, coarse_path = best.path, coarse.path
    _require_one_orbit(track, run, coarse, best)
    confirmation.require_dying(track, coarse, usual)
    if field.nonlinear.any():
        confirmation.require_attracting(track, coarse)
    confirmation.require_second_integrator(finer.field, best, allowed)

    # Neither search went further than the tolerance, and they might have stopped short alike.
    unfinished = track.tolerance / 10 * np.random.default_rng(0).uniform(0.5, 1.5, len(restart))

    def wrapped(t: Array) -> Array:
        """The period's end comes after any jump there, as its start does."""
        return np.where(t == field.period, 0.0, t) if field.jumps else t

    def rough(t: Array) -> Array:
        t = wrapped(t)
        values = path(t)
        errors = 2 * (coarse_path(t) - values)
        return (values + errors + np.copysign(unfinished * values, errors.sum(axis=-1, keepdims=True))).clip(0)

    return Settled(at=lambda t: path(wrapped(t)).clip(0), rough=rough, peaks=best.peaks, edges=coarse_path.edges)


def plain_run(field: LongField, start: Array, tolerance: float) -> Iterator[Lap]:
    """The laps from `start`, for as long as a search would run in."""
    track = Track(field, np.zeros(len(start), dtype=bool), tolerance, field.edges, field.units)
    for _ in range(_LONGER_RUN_IN):
        with np.errstate(all="ignore"):
            lap = track.lap(start)
        yield lap
        start = lap.end


def settled_orbit(field: LongField, start: Array, tolerance: float) -> Settled:
    """The confirmed orbit that a long run from `start` reaches. Raises NoOrbit if there is none."""
    with np.errstate(all="ignore"):
        closed = field.closed()

        def fresh_track(peaks: Array) -> Track:
            return Track(field, closed, tolerance, field.edges, peaks)

        # The first period may begin far from the orbit, and need cells that no later one does.
        first = fresh_track(field.units).lap(start)
        track = fresh_track(first.peaks)
        run = _RunIn(track, first.end, _RUN_IN, _CALM)
        try:
            return _orbit_after(track, run, first.peaks)
        except NoOrbit:
            if not field.nonlinear.any():
                raise
        track = fresh_track(run.lap.peaks)
        return _orbit_after(track, _RunIn(track, run.lap.end, _LONGER_RUN_IN, _CALM**3), first.peaks)
