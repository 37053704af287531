"""From several starts to one maximum: a cooling climb from each, and then cool ones from the best until it is level.

A climb's own log-likelihood is that of values that wander, so every comparison is made with plain filters.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import count
from typing import NamedTuple

import numpy as np

from epicycle.arrays import Array
from epicycle.errors import NoAnswerError
from epicycle.inference.iterated.climbing import Climb, Climbed, Filters, Measure, Seed, climb, first_shape, measure
from epicycle.inference.replicates import log_mean_exp
from epicycle.inference.spreading import Spread

JUDGING = 4
"""The plain filters that judge a point."""
_COOL_PASSES, _MOST_COOL_PASSES = 15, 40
_PASSES_PER_DRIFT = 1.5
"""In one round at the last heat. Their mean falls short of the top by about unknowns * drift / passes."""
_COOL_SHARE = 0.2
"""Of the passes from a start, those at the last heat."""
_MOST_ROUNDS = 5
_SCATTER = math.log(2)
"""The other starts lie within this of the given one, on the search scale."""
_RETREATS = 6
"""How often a start at which the model is refused is brought half way back to the given one."""
_NARROWING, _MOST_NARROWINGS = 3.0, 2
"""A cloud that lies round a bend is narrowed by this factor, at most so often."""
_WAYS_BACK = (1 / 3, 2 / 3, 1.0)
_WORTH_HAVING = 1.0
"""A gain in log-likelihood, beyond twice its Monte Carlo error, that is taken for real."""


def passes_of_a_round(unknowns: int, drift: float) -> int:
    return min(max(math.ceil(_PASSES_PER_DRIFT * unknowns * drift), _COOL_PASSES), _MOST_COOL_PASSES)


class Height(NamedTuple):
    """A log-likelihood from replicated plain filters. Its `error` is their scatter alone: in a comparison, the
    bias of a noisy filter cancels.
    """

    value: float
    error: float

    @classmethod
    def of(cls, each: Sequence[float | None]) -> Height:
        """-inf if the model was refused, or if too few filters were finished."""
        found = np.array([one for one in each if one is not None])
        if len(found) < 2 or not np.isfinite(found).all():
            return cls(-math.inf, 0.0)
        return cls(float(log_mean_exp(found)), float(found.std(ddof=1)) / math.sqrt(len(found)))

    def is_above(self, other: Height, by: float = _WORTH_HAVING) -> bool:
        return self.value > other.value + by + 2 * math.hypot(self.error, other.error)


@dataclass(frozen=True, eq=False)
class Summit:
    """Where a climb ended, and the `height` there. `rise` is its last gain, if it was still climbing."""

    climbed: Climbed
    height: Height
    rise: float | None = None

    @property
    def z(self) -> Array:
        return self.climbed.z


class Search:
    """Sends out batches of climbs and filters, each with a seed of its own. `rounds` are the cool climbs so far."""

    def __init__(self, filters: Filters, spread: Spread, seed: int, particles: int) -> None:
        self.filters = filters
        self.spread = spread
        self.particles = particles
        self.rounds: list[Climbed] = []
        self._seed = seed
        self._numbers = count(1)

    def next_seed(self) -> Seed:
        return self._seed, next(self._numbers)

    def _measured(self, points: Sequence[Array], filters: Filters) -> list[float | None]:
        threads = self.spread.threads_each(len(points))
        tasks = [Measure(filters, z, self.particles, self.next_seed(), threads) for z in points]
        return self.spread.map(measure, tasks, steps=len(tasks))

    def heights(self, points: Sequence[Array], filters: Filters | None = None) -> list[Height]:
        each = self._measured([z for z in points for _ in range(JUDGING)], filters or self.filters)
        return [Height.of(each[first : first + JUDGING]) for first in range(0, len(each), JUDGING)]

    def _scattered(self, given: Array, starts: int) -> list[Array]:
        """The given start, and others that each take another slice of each unknown's range."""
        space, random = self.filters.space, np.random.default_rng(self.next_seed())
        slices = random.permuted(np.tile(np.arange(starts - 1), (len(space), 1)), axis=1).T
        shares = (slices + random.random(slices.shape)) / max(starts - 1, 1)
        lows, highs = space.clip(given - _SCATTER), space.clip(given + _SCATTER)
        others = list(lows + shares * (highs - lows))
        untried = list(range(len(others)))
        for _ in range(_RETREATS):
            heights = self._measured([others[index] for index in untried], self.filters)
            untried = [index for index, height in zip(untried, heights, strict=True) if height == -math.inf]
            for index in untried:
                others[index] = (others[index] + given) / 2
        return [given, *(given if index in untried else z for index, z in enumerate(others))]

    def from_starts(self, given: Array, starts: int, iterations: int) -> list[Summit]:
        """The best first. Only after Ctrl-C may there be none."""
        cool = math.ceil(_COOL_SHARE * iterations)
        shape, threads = first_shape(len(given)), self.spread.threads_each(starts)
        tasks = [
            Climb(self.filters, z, shape, self.particles, self.next_seed(), cool, iterations - cool, threads=threads)
            for z in self._scattered(given, starts)
        ]
        climbs = [each for each in self.spread.map(climb, tasks, steps=starts * iterations) if each is not None]
        summits = [Summit(*pair) for pair in zip(climbs, self.heights([each.z for each in climbs]), strict=True)]
        if self.spread.interrupted:
            # Not all have been judged, and their own last passes are the best guide that there is.
            return sorted(summits, key=lambda each: -each.climbed.heights[-1])
        if all(each.height.value == -math.inf for each in summits):
            raise NoAnswerError("the fit did not converge: every start ended where the model cannot be run")
        return sorted(summits, key=lambda each: -each.height.value)

    def no_lower_than(self, given: Array, summit: Summit) -> Summit:
        """The `given` start itself if it is the higher, as when a fit goes on from the estimates of another."""
        tasks = [Measure(self.filters, given, self.particles, (self._seed, 0, each + 1)) for each in range(JUDGING)]
        height = Height.of(self.spread.map(measure, tasks, steps=JUDGING))
        is_higher = height.is_above(summit.height)
        return Summit(Climbed.staying(given, summit.climbed.shape), height) if is_higher else summit

    def with_more_particles(self, summit: Summit, particles: int) -> Summit:
        """Take so many from now on. The summit is measured again, as a noisier filter reads lower."""
        if particles == self.particles:
            return summit
        climbed = replace(summit.climbed, shape=summit.climbed.shape.with_particles(particles / self.particles))
        self.particles = particles
        return Summit(climbed, self.heights([summit.z])[0])

    def cool_climb(self, climbed: Climbed, passes: int, filters: Filters | None = None) -> Climbed | None:
        task = Climb(
            filters or self.filters,
            climbed.z,
            climbed.shape,
            self.particles,
            self.next_seed(),
            passes,
            threads=self.spread.threads_each(1),
        )
        return self.spread.map(climb, [task], steps=passes)[0]

    def settled(self, summit: Summit) -> Summit:
        """Level, and with a cloud whose mean can be trusted.

        Wandering values do worse than their mean, unless they lie along a curved ridge and the mean beside it.
        """
        summit = self._level(summit)
        for _ in range(_MOST_NARROWINGS):
            shape = summit.climbed.shape
            wandering = summit.climbed.heights[-len(summit.climbed.settled) :]
            is_wide = np.linalg.eigvalsh(shape.cloud)[-1] > (shape.widest / _NARROWING) ** 2
            if not is_wide or not len(wandering) or wandering.mean() < summit.height.value or self.spread.interrupted:
                break
            narrowed = replace(summit.climbed, shape=shape._replace(widest=shape.widest / _NARROWING))
            other = self._level(Summit(narrowed, summit.height))
            if not other.height.is_above(summit.height, by=0.0):
                break
            summit = other
        return summit

    def off_plateaus(self, summit: Summit, given: Array) -> Summit:
        """Try taking back each unknown that has slid from its `given` start to where the data hardly hold it.

        A hot walk can make a spread or an import seem needless, and far out on its scale no slope leads back.
        """
        shape, trials = summit.climbed.shape, []
        for index in np.flatnonzero(np.diag(shape.cloud) > shape.widest**2):
            way_back = (given - summit.z) * np.eye(len(given))[index]
            trials += [summit.z + share * way_back for share in _WAYS_BACK if abs(way_back[index]) > _SCATTER]
        tried = zip(self.heights(trials), trials, strict=True)
        height, z = max(tried, key=lambda each: each[0].value, default=(summit.height, summit.z))
        if not height.is_above(summit.height, by=0.0):
            return summit
        return self.settled(Summit(Climbed.staying(z, shape), height))

    def _level(self, summit: Summit) -> Summit:
        """After as many cool rounds as bring a gain."""
        passes = passes_of_a_round(len(summit.z), summit.climbed.shape.drift)
        for number in range(_MOST_ROUNDS):
            climbed = self.cool_climb(summit.climbed, passes)
            if climbed is None or self.spread.interrupted:
                return summit
            self.rounds.append(climbed)
            [height] = self.heights([climbed.z])
            if self.spread.interrupted:
                return Summit(climbed, summit.height)
            if summit.height.is_above(height):
                return Summit(summit.climbed, summit.height)
            if not height.is_above(summit.height):
                return Summit(climbed.after(summit.climbed) if number else climbed, height)
            summit = Summit(climbed, height, rise=height.value - summit.height.value)
        return summit
