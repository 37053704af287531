"""Profiles from iterated filtering: the highest log-likelihood for each value of one quantity.

At each point a short climb holds the quantity, or rather its linear approximation there, and plain filters then give
the height. The point is placed at the quantity's true value. Points come in rounds: outwards until the profile has
clearly fallen, inwards where it fell too far, and then into the gaps. `smoothing` turns them into an interval.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from epicycle.arrays import Array
from epicycle.inference.estimates import Ends
from epicycle.inference.iterated.climbing import Climb, Climbed, climb
from epicycle.inference.iterated.cloud import Space
from epicycle.inference.iterated.search import Search
from epicycle.inference.iterated.smoothing import CUTOFF, FEWEST_POINTS, Smoothed, smoothed
from epicycle.inference.replicates import log_mean_exp
from epicycle.inference.spreading import Watch

Quantity = Callable[[Array], float]
"""On the search scale, and NaN where there is none. It must be picklable."""

_PASSES, _MOST_PASSES, _REPLICATES = 5, 20, 2
"""The passes of the climb at one point, which starts close to its answer, and the plain filters after it."""
_ON_EACH_SIDE = 5
_FIRST_POINTS = (0.0, -1.4, 1.4, -2.8, 2.8)
"""In rough standard errors from the estimate."""
_FALLEN, _AIM, _TOO_FAR = 3.0, 4.5, 10.0
"""Falls in log-likelihood: one that is safely past the cutoff, the one that the last point aims for, and one so large
that it would bend the smooth curve. Each grows with the filter's noise."""
_LEAST_GROWTH, _MOST_GROWTH = 1.3, 2.5
"""The next point outwards is so many times as far as the last."""
_SHORT = 0.8
"""A point that gets less than this share of the way to its target is held back by a bound."""
_FARTHEST = 6.0
"""On the search scale, where it is a factor of 400. A profile that has not fallen by then never does."""
_NARROW = 0.05
"""Two points this near, as a share of their distance, are at one place, as at a cliff."""
_MOST_ROUNDS = 10
_GRADIENT_STEP, _STEERINGS = 1e-3, 3


def _climbing_passes(unknowns: int, drift: float) -> int:
    """A noisy filter needs more, to bring each point within about 1 of its top."""
    return min(max(math.ceil((unknowns - 1) * drift), _PASSES), _MOST_PASSES)


def passes_of_a_profile(unknowns: int, drift: float) -> int:
    """As most go."""
    return (2 * _ON_EACH_SIDE + 2) * (_climbing_passes(unknowns, drift) + _REPLICATES)


def gradient_of(quantity: Quantity, z: Array, space: Space) -> Array:
    """By differences, taken backwards at a bound or where the quantity ends."""
    centre, slopes = quantity(z), np.zeros(len(z))
    for index, direction in enumerate(np.eye(len(z))):
        for step in (_GRADIENT_STEP, -_GRADIENT_STEP):
            if z[index] + step <= space.highs[index] and math.isfinite(rise := quantity(z + step * direction) - centre):
                slopes[index] = rise / step
                break
    return slopes


@dataclass(frozen=True, eq=False)
class Point:
    """The quantity is `place` where `climbed` ended, and `each` filter gave a log-likelihood. None if refused."""

    place: float
    climbed: Climbed | None = None
    each: Array = field(default_factory=lambda: np.full(1, -math.inf))

    @cached_property
    def height(self) -> float:
        return float(log_mean_exp(self.each))


@dataclass(frozen=True, eq=False)
class _Probe:
    """The point at which the `quantity` is near `target`. `start` has a guess for it."""

    quantity: Quantity
    target: float
    start: Climb


def _steered(probe: _Probe, normal: Array) -> Array:
    """The guess, moved to the target in the way that costs least, by those unknowns that no bound holds back."""
    z, space, covariance = probe.start.z, probe.start.filters.space, probe.start.shape.cloud
    for _ in range(_STEERINGS):
        gap = probe.target - probe.quantity(z)
        response = covariance @ normal
        response[np.where(gap * response > 0, z >= space.highs, z <= space.lows)] = 0.0
        if not math.isfinite(gap) or normal @ response <= 0 or gap**2 < _NARROW**2 * (normal @ response):
            break
        z = space.clip(z + response * gap / (normal @ response))
    return z


def _point(probe: _Probe, watch: Watch) -> Point:
    start, filters = probe.start, probe.start.filters
    normal = gradient_of(probe.quantity, start.z, filters.space)
    if not normal.any():
        return Point(probe.target)
    z = _steered(probe, normal)
    climbed = climb(replace(start, z=z, normal=normal), watch) if len(z) > 1 else Climbed.staying(z, start.shape)
    if climbed is None or not math.isfinite(place := probe.quantity(climbed.z)):
        return Point(probe.target)
    each = []
    # With nothing to climb, all the passes go to plain filters.
    for number in range(_REPLICATES if len(z) > 1 else _REPLICATES + _PASSES):
        each.append(filters.plain(climbed.z, start.particles, (*start.seed, 0, number + 1), watch, 1))
        watch.advance()
    return Point(place, climbed, np.array(each)) if np.isfinite(each).all() else Point(probe.target)


def _across_the_cutoff(falls: list[tuple[float, float]], least_gap: float) -> list[float]:
    """The middle of any gap in which the profile passes the cutoff so steeply that the end's place is in doubt."""
    return [
        (near + far) / 2
        for (near, above), (far, below) in pairwise(falls)
        if above < CUTOFF < below and below - above > _FALLEN and far - near > max(_NARROW * far, least_gap)
    ]


class Profile:
    """The `points` so far of a `quantity` that is `estimate` at the maximum `z`, with a rough standard `error`."""

    def __init__(self, quantity: Quantity, z: Array, error: float) -> None:
        self.quantity = quantity
        self.z = z
        self.estimate = quantity(z)
        self.error = error
        self.points: list[Point] = []
        self._farthest_asked = {-1: 0.0, 1: 0.0}

    def seen_as(self, quantity: Quantity) -> Profile:
        """The profile of another quantity, which depends on this one alone."""
        other = Profile(quantity, self.z, self.error)
        points = [replace(each, place=quantity(each.climbed.z)) for each in self.points if each.climbed is not None]
        other.points = [each for each in points if math.isfinite(each.place)]
        return other

    @property
    def _top(self) -> float:
        """The second highest point, as the highest owes much to luck."""
        return sorted(each.height for each in self.points)[-2] if len(self.points) > 1 else -math.inf

    @property
    def variance(self) -> float:
        """The Monte Carlo variance of the height of a point, from the higher half of them."""
        valid = sorted((each for each in self.points if each.climbed is not None), key=lambda each: -each.height)
        near = [each for rank, each in enumerate(valid) if 2 * rank < len(valid) or self._top - each.height < _AIM]
        return float(np.mean([each.each.var(ddof=1) / len(each.each) for each in near])) if near else 0.0

    def _falls(self, side: int) -> list[tuple[float, float]]:
        """The distance of each point on one side, and its fall in units that allow for the noise. Outwards."""
        top, unit = self._top, 1 + self.variance / CUTOFF
        found = [(side * (each.place - self.estimate), (top - each.height) / unit) for each in self.points]
        return sorted(each for each in found if each[0] > _NARROW * self.error)

    def _wanted(self, side: int) -> list[float]:
        """The distances of the next points on one side."""
        falls = [(0.0, 0.0), *self._falls(side)]
        last_inside = max(index for index, (_, fall) in enumerate(falls) if fall < _FALLEN)
        inside, fall = falls[last_inside]
        if last_inside == len(falls) - 1:
            is_held_back = inside < _SHORT * self._farthest_asked[side]
            if not is_held_back and inside < _FARTHEST:
                return [inside * min(max(math.sqrt(_AIM / max(fall, 1e-9)), _LEAST_GROWTH), _MOST_GROWTH)]
            reach = min(inside, _FIRST_POINTS[-1] * self.error)
        else:
            reach, fall = falls[last_inside + 1]
            if fall > _TOO_FAR and reach - inside > _NARROW * max(reach, self.error):
                aimed = reach * math.sqrt(_AIM / fall)
                return [aimed if inside * _LEAST_GROWTH < aimed else (inside + reach) / 2]
        distances = [distance for distance, _ in falls if distance <= reach]
        added = _across_the_cutoff(falls, _NARROW * self.error)
        distances = sorted(distances + added)
        while len(distances) <= _ON_EACH_SIDE and distances[-1] > 0:
            widest = int(np.diff(distances).argmax())
            added.append((distances[widest] + distances[widest + 1]) / 2)
            distances.insert(widest + 1, added[-1])
        return added

    def next_offsets(self) -> list[float]:
        """From the estimate. None when the profile is complete."""
        if not self.points:
            offsets = [each * self.error for each in _FIRST_POINTS]
        elif self._top == -math.inf:
            offsets = [] if len(self.points) > len(_FIRST_POINTS) else [-self.error / 4, self.error / 4]
        else:
            offsets = [side * distance for side in (-1, 1) for distance in self._wanted(side)]
        for side, farthest in self._farthest_asked.items():
            self._farthest_asked[side] = max([farthest, *(side * each for each in offsets)])
        return offsets

    def guess(self, offset: float) -> Array:
        """On the line from the maximum through the nearest point, unless that would magnify its errors too much."""
        known = [(each.place - self.estimate, each.climbed.z) for each in self.points if each.climbed is not None]
        useful = [each for each in known if offset and each[0] / offset >= 1 / _MOST_GROWTH - _NARROW]
        if not useful:
            return self.z
        nearest, z = min(useful, key=lambda each: abs(each[0] - offset))
        return self.z + (z - self.z) * offset / nearest

    @property
    def kept(self) -> list[Point]:
        """The points that the smooth curve is fitted to."""
        lowest = self._top - _TOO_FAR * (1 + self.variance / CUTOFF)
        return sorted((each for each in self.points if each.height > lowest), key=lambda each: each.place)

    def curve(self) -> Smoothed | None:
        """None if too few points could be found."""
        places, heights = np.array([(each.place, each.height) for each in self.kept]).reshape(-1, 2).T
        if len(places) < FEWEST_POINTS or np.ptp(places) == 0:
            return None
        return smoothed(places, heights, self.variance)

    @property
    def misses_the_estimate(self) -> bool:
        """Whether the curve's own interval leaves it out, so that it can be no maximum."""
        curve = self.curve()
        low, high = (None, None) if curve is None else curve.ends
        return (low is not None and self.estimate < low) or (high is not None and self.estimate > high)

    def ends(self) -> Ends:
        """Those of the curve, or else the first point beyond a cliff. They never leave out the estimate."""
        curve, kept = self.curve(), self.kept
        ends: list[float | None] = []
        for side, end in zip((-1, 1), (None, None) if curve is None else curve.ends, strict=True):
            edge = max(side * place for place in [self.estimate, *(each.place for each in kept)])
            beyond = [side * each.place for each in self.points if each.climbed and side * each.place > edge]
            if end is not None:
                ends.append(side * max(side * end, side * self.estimate))
            else:
                ends.append(side * min(beyond) if beyond else None)
        return ends[0], ends[1]


def traced(search: Search, climbed: Climbed, quantities: Sequence[Quantity]) -> list[Profile] | None:
    """The profile of each quantity round the maximum that `climbed` found. None after Ctrl-C."""
    space, profiles = search.filters.space, []
    for quantity in quantities:
        gradient = gradient_of(quantity, climbed.z, space)
        profiles.append(Profile(quantity, climbed.z, math.sqrt(gradient @ climbed.shape.of_estimates @ gradient)))
    passes = _climbing_passes(len(space), climbed.shape.drift)
    for _ in range(_MOST_ROUNDS):
        wanted = [(profile, offset) for profile in profiles for offset in profile.next_offsets()]
        probes = []
        for profile, offset in wanted:
            guess = space.clip(profile.guess(offset))
            start = Climb(search.filters, guess, climbed.shape, search.particles, search.next_seed(), passes)
            probes.append(_Probe(profile.quantity, profile.estimate + offset, start))
        if not probes:
            break
        points = search.spread.map(_point, probes, steps=len(probes) * (passes + _REPLICATES))
        if search.spread.interrupted:
            return None
        for (profile, _), point in zip(wanted, points, strict=True):
            assert point is not None
            profile.points.append(point)
    return profiles
