"""Checks that a closed lap is what a long run reaches: it attracts, the dead stay dead, and another method agrees."""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from epicycle.arrays import Array
from epicycle.numerics.periodic.field import UNSETTLED, NoOrbit
from epicycle.numerics.periodic.long.acceleration import Leap
from epicycle.numerics.periodic.long.field import TINY, LongField
from epicycle.numerics.periodic.long.laps import Lap, Track

_NUDGE = 1e-6
"""A relative departure that is still linear, and far above rounding."""
_MOST_LAPS = 12
"""For a departure to show which way it goes."""
_GROWN, _SHRUNK = 1.2, 0.1
"""A departure grows if the later half of the laps is the first factor over the earlier. At the second, it fades."""
_LONG_RUN = 1000
"""The periods in which a change must fade, or else keep its direction."""
_FEW = 1e-20
"""The share of their usual size at which the dead are put back, to see if they recover."""
_SURE = 10.0
"""A fall of this many tolerances in a period is not the error of the steps."""
_FINER = 30.0
"""The second integrator's tolerance is this much finer than the distance that it may have. Empirical."""
_SHALLOW = 1e-3
"""Its distance is relative down to this share of a peak."""
_INSET = 1e-13
"""It keeps this share of the period clear of a stop, where a rate may jump."""


def require_attracting(track: Track, orbit: Lap) -> None:
    """Refuse an orbit from which a small departure grows, as it does where the true cycle takes several periods."""
    sizes = _NUDGE * track.sizes(orbit.start)
    x = orbit.start * (1 + _NUDGE * np.random.default_rng(0).uniform(-1, 1, len(sizes)))
    departures = []
    for _ in range(_MOST_LAPS):
        x = track.lap(x).end
        departures.append(np.abs(x - orbit.start) / sizes)
        if departures[-1].max() < _SHRUNK**3:
            return
    by_block = track.field.blocks.largest(np.array(departures))
    earlier, later = (half.max(axis=0) for half in np.split(by_block, 2))
    growing = (later > _GROWN * earlier) & (later > _SHRUNK)
    if growing.any():
        raise NoOrbit(UNSETTLED, int((growing[track.field.blocks.labels] * departures[-1]).argmax()))


def require_no_rotation(leap: Leap, change: Array, sizes: Array, allowed: float) -> None:
    """Refuse if a lap's `change` goes round for ever, as it does where jumps hand uneven cohorts on in a ring."""
    first = np.abs(change / sizes).max()
    for _ in range(_LONG_RUN):
        earlier, change = change, leap.next_change(change)
        turn = np.abs(change - earlier) / sizes
        if turn.max() < max(_SHRUNK**2 * first, allowed):
            return
    raise NoOrbit(UNSETTLED, int(turn.argmax()))


def require_dying(track: Track, orbit: Lap, usual: Array) -> None:
    """Refuse an orbit on which a few of those that have died out would multiply. `usual` are their former sizes."""
    field, gone = track.whole, track.gone
    if not gone.any():
        return
    populations = field.populations
    few = gone * _FEW * field.units
    shape = np.abs(usual) / field.units + _FEW
    track = Track(field, track.closed | gone, track.tolerance, track.edges, orbit.peaks + few)
    for _ in range(2 * _MOST_LAPS):
        # All the dead are scaled alike within a population, whose stages so come to their lasting proportions.
        shape = shape / (populations.largest(gone * shape)[populations.labels] + TINY)
        end = track.lap(np.where(gone, few * shape, orbit.start)).end
        before, shape = gone * shape, np.where(gone, np.abs(end) / (few + TINY), 0.0)
        fall = 1 - _SURE * track.tolerance
        if (shape <= fall * before).all():
            return
    # Those that others of the dead feed may rise for long, so it is enough that each block falls in all.
    recovering = field.blocks.sums(shape) > fall * field.blocks.sums(before)
    recovering = recovering[field.blocks.labels] & gone
    if recovering.any():
        reason = UNSETTLED if field.nonlinear.any() else "grows without bound"
        raise NoOrbit(reason, int((recovering * shape).argmax()))


def require_second_integrator(field: LongField, orbit: Lap, allowed: float) -> None:
    """Refuse an orbit unless SciPy's method of order 5, on steps of its own, follows it to within `allowed`."""
    from scipy.integrate import RK45

    assert orbit.path is not None
    inset = _INSET * field.period
    rtol = allowed / _FINER / np.sqrt(len(orbit.start))
    floor = _SHALLOW * orbit.peaks + TINY
    x, first_step = orbit.start, None
    for left, right in pairwise(field.stops.tolist()):

        def slope(t: float, x: Array, low: float = left + inset, high: float = right - inset) -> Array:
            return field.slope(field.seasons(np.array([min(max(t, low), high)]))[0], x)

        first_step = None if first_step is None else min(first_step, right - left)
        run = RK45(slope, left, x, right, rtol=rtol, atol=rtol * floor, first_step=first_step)
        while run.status == "running":
            run.step()
            expected = orbit.before[right] if run.t == right and right in field.jumps else orbit.path(np.array(run.t))
            distances = np.abs(run.y - expected) / (np.abs(expected) + floor)
            if run.status == "failed" or not distances.max() <= allowed:
                raise NoOrbit("has an orbit that a second integrator does not confirm", int(distances.argmax()))
        x, first_step = field.after(right, run.y), run.h_abs
