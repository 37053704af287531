"""From a density to its draws: scouts, a warm-up that is thrown away, and then ever longer samples.

The warm-up fits the sketch from which proposals come. After it nothing adapts, so each chain is a Markov chain whose
stationary law is the posterior, and the chains are independent. Every task has a seed of its own, and every length is
a count and never a time, so the draws do not depend on where or how fast they are made.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from epicycle.arrays import Array
from epicycle.errors import InputError, NoAnswerError
from epicycle.inference.bayes.chains import Stretch, walk
from epicycle.inference.bayes.convergence import LEAST_ESS, Mixing, in_line
from epicycle.inference.bayes.density import Refusals, Target
from epicycle.inference.bayes.peaks import Sketch
from epicycle.inference.bayes.scouting import Scout, scouted
from epicycle.inference.spreading import Spread

_SCOUTS_FOR_A_CHAIN, _RUNS_OF_A_SCOUT = 2, 100
"""The second is for each estimate, and only a guess for the progress bar."""
_LEAST_WALKERS, _WALKERS = 8, 3
"""The second is for each estimate: half of an ensemble proposes for the other, and must span all directions."""
_FIRST_WINDOW, _LEAST_STEPS = 50, 10
"""The draws for each estimate, and the least steps, in the warm-up's first window. Each later one is twice as long."""
_LEAST_WINDOWS, _MOST_WINDOWS = 2, 6
_WARM = 1.05
"""The warm-up ends with a window that has no R-hat above this."""
_TURN = 250
"""The draws of one task. Each task must first make its model ready."""
FIRST_DRAWS = 1000
_GROWTH = 1.5
"""Each sample is so much longer than the last. Many looks at the diagnostics would let a lucky one through."""
_MOST_KEPT = 1500
"""A longer chain is thinned, unless its length was asked for. It was long only because its draws were alike."""
_BUDGET, _BUDGET_IF_ROUGH = 40_000, 20_000
_ROOM_TO_BEGIN_AGAIN = 3
"""A sample is thrown away only if the budget has room for it so many times."""


@dataclass(frozen=True)
class Plan:
    """`draws` are for each chain, or None to go on until they suffice. The density is `rough` if it is only estimated.

    Early in the warm-up, `retuned` is given the target, a typical point and a seed. It returns the target to use.
    """

    chains: int
    draws: int | None
    seed: int
    rough: bool
    retuned: Callable[[Target, Array, tuple[int, ...]], Target] | None = None

    @property
    def budget(self) -> int:
        """The draws of each chain, with its warm-up, after which a run that has not converged is ended."""
        return _BUDGET_IF_ROUGH if self.rough else _BUDGET


@dataclass(frozen=True, eq=False)
class Sample:
    """`points` is (chain, step, walker, estimate), and `heights`, their log densities, is (chain, step, walker).

    They are those of every `thin`-th step, after `warm_up` steps. `moved` says of each step, kept or not, whether it
    did. Of each chain, `draws` count, which may leave out some walkers. A sample that is not `warm` is of the warm-up.
    """

    points: Array
    heights: Array
    moved: Array
    draws: int
    thin: int
    warm_up: int
    warm: bool

    @cached_property
    def mixing(self) -> list[Mixing]:
        return [Mixing.of(self.points[..., k]) for k in range(self.points.shape[-1])]

    @property
    def steps(self) -> int:
        """Before thinning."""
        return self.moved.shape[1] + 1

    def by_draw(self, values: Array) -> Array:
        """(chain, step, walker) as (chain, draw)."""
        return in_line(values)[:, : self.draws]


def _moved(points: Array) -> Array:
    return (np.diff(points, axis=1) != 0).any(axis=-1)


def _without_the_stranded(points: Array, heights: Array) -> tuple[Array, Array]:
    """A walker may start where there is no mass, and never find any. In the warm-up it can join another."""
    has_mass = heights > -np.inf
    points = np.where(has_mass[..., None], points, points[has_mass][-1])
    return points, np.where(has_mass, heights, heights[has_mass][-1])


class Sampler:
    """`target` and `sketch` are as the warm-up has left them, and `refusals` are those of the latest sample."""

    def __init__(self, target: Target, plan: Plan, spread: Spread) -> None:
        self.target = target
        self.sketch = Sketch([])
        self.refusals = Refusals()
        self._plan = plan
        self._spread = spread
        self._batches = itertools.count()
        self._walkers = 1 if plan.rough else max(_LEAST_WALKERS, _WALKERS * len(target.scales))
        self._warm_up = 0

    def _seeds(self, count: int) -> list[tuple[int, ...]]:
        batch = next(self._batches)
        return [(self._plan.seed, batch, task) for task in range(count)]

    def _steps(self, draws: float) -> int:
        return math.ceil(draws / self._walkers)

    def _scout(self, start: Array | None) -> Sample | None:
        """Make the first sketch. The best point that was met comes back as a sample of one."""
        plan = self._plan
        seeds = self._seeds(plan.chains * (1 if plan.rough else _SCOUTS_FOR_A_CHAIN))
        scouts = [Scout(self.target, None if k else start, plan.rough, seed) for k, seed in enumerate(seeds)]
        runs = len(scouts) * _RUNS_OF_A_SCOUT * len(self.target.scales)
        self._spread.expect(runs + plan.chains * (plan.draws or FIRST_DRAWS))
        reports = [each for each in self._spread.map(scouted, scouts) if each is not None]
        if peaks := [each.peak for each in reports if each.peak is not None]:
            self.sketch = Sketch.of(peaks)
        elif not self._spread.interrupted:
            raise _no_mass(sum((each.refusals for each in reports), Refusals()))
        best = max((each.best for each in reports if each.best), key=lambda each: each.height, default=None)
        if best is None:
            return None
        return self._sample(best.point.reshape(1, 1, 1, -1), np.full((1, 1, 1), best.height), warm=False)

    def _first_points(self) -> Array:
        """Each peak gets a chain, as far as they go. A peak's t law spreads more widely than the posterior does."""
        random = np.random.default_rng(self._seeds(1)[0])
        peaks = itertools.islice(itertools.cycle(self.sketch.peaks), self._plan.chains)
        return np.array([peak.draw(self._walkers, random) for peak in peaks])

    def _walk(self, points: Array, heights: Array | None, steps: int) -> tuple[Array, Array]:
        """Every chain's `steps` from its `points`. If they are interrupted, those that all the chains have made."""
        stretches = [
            Stretch(self.target, self.sketch, points[k], None if heights is None else heights[k], steps, seed)
            for k, seed in enumerate(self._seeds(len(points)))
        ]
        walked = [each for each in self._spread.map(walk, stretches) if each is not None]
        self.refusals = sum((each.refusals for each in walked), self.refusals)
        if len(walked) < len(stretches):
            return points[:, None][:, :0], np.empty((len(points), 0, self._walkers))
        made = min(len(each.points) for each in walked)
        return np.array([each.points[:made] for each in walked]), np.array([each.heights[:made] for each in walked])

    def _stretches(self, points: Array, heights: Array | None, steps: int) -> tuple[Array, Array]:
        """As `_walk`, but with the chains taking turns, so that an interruption finds them all about as long."""
        parts = []
        for begun in range(0, steps, length := self._steps(_TURN)):
            parts.append(self._walk(points, heights, min(length, steps - begun)))
            if self._spread.interrupted:
                break
            points, heights = (each[:, -1] for each in parts[-1])
        return np.concatenate([each for each, _ in parts], axis=1), np.concatenate([each for _, each in parts], axis=1)

    def _sample(self, points: Array, heights: Array, *, warm: bool) -> Sample:
        asked, made = self._plan.draws, heights[0].size
        thin = 1 if asked else math.ceil(made / _MOST_KEPT)
        return Sample(
            points=points[:, ::thin],
            heights=heights[:, ::thin],
            moved=_moved(points),
            draws=min(asked or made, heights[0, ::thin].size),
            thin=thin,
            warm_up=self._warm_up,
            warm=warm,
        )

    def _warmed(self) -> Sample | None:
        """The last window of the warm-up, or None if it was interrupted at once."""
        plan, size = self._plan, len(self.target.scales)
        steps = max(self._steps(_FIRST_WINDOW * size), _LEAST_STEPS)
        points, window = self._first_points(), None
        for count in range(1, _MOST_WINDOWS + 1):
            if plan.retuned is not None and count <= _LEAST_WINDOWS:
                greatest = max(self.sketch.peaks, key=lambda peak: peak.log_mass)
                self.target = plan.retuned(self.target, greatest.centre, *self._seeds(1))
            self._spread.expect(plan.chains * (steps * self._walkers + (plan.draws or FIRST_DRAWS)))
            path, heights = self._stretches(points, None, steps)
            if (heights > -np.inf).any():
                path, heights = _without_the_stranded(path, heights)
                window = self._sample(path, heights, warm=False)
            if self._spread.interrupted:
                break
            if window is None:
                raise _no_mass(self.refusals)
            self._warm_up += steps
            # A window's first steps may still be on their way in.
            self.sketch = self.sketch.refitted(path[:, steps // 4 :])
            points, steps = path[:, -1], 2 * steps
            is_settled = all(each.rhat <= _WARM for each in window.mixing)
            outlasts_the_sample = plan.draws is not None and self._warm_up >= self._steps(plan.draws)
            if count >= _LEAST_WINDOWS and (is_settled or outlasts_the_sample):
                break
        return window

    def _lengths(self) -> Iterator[int]:
        """The steps of each sample."""
        plan = self._plan
        if plan.draws is not None:
            yield max(self._steps(plan.draws), 2)
            return
        draws = FIRST_DRAWS
        while self._steps(draws) < self._steps(plan.budget) - self._warm_up:
            yield self._steps(draws)
            draws = round(_GROWTH * draws)
        yield max(self._steps(plan.budget) - self._warm_up, self._steps(FIRST_DRAWS))

    def _is_worth_beginning_again(self, sample: Sample) -> bool:
        """A sample that is far from enough has seen more of the posterior than the warm-up did, and can replace it."""
        steps = sample.steps
        is_poor = not all(each.least_ess >= LEAST_ESS / 2 for each in sample.mixing)
        there_is_time = self._warm_up + _ROOM_TO_BEGIN_AGAIN * steps < self._steps(self._plan.budget)
        return self._plan.draws is None and is_poor and steps > self._warm_up and there_is_time

    def samples(self, start: Array | None) -> Iterator[Sample]:
        """Ever longer samples, up to the budget. After an interruption comes what there is, if anything."""
        best = self._scout(start)
        latest = best if self._spread.interrupted else self._warmed() or best
        if latest is not None and self._spread.interrupted:
            yield latest
            return
        while latest is not None:
            self.refusals = Refusals()
            last = latest.points[:, -1], latest.heights[:, -1]
            points, heights = latest.points[:, :0], latest.heights[:, :0]
            for steps in self._lengths():
                self._spread.expect(self._plan.chains * (steps - points.shape[1]) * self._walkers)
                more = self._stretches(*last, steps - points.shape[1])
                points, heights = np.concatenate([points, more[0]], axis=1), np.concatenate([heights, more[1]], axis=1)
                if self._spread.interrupted:
                    yield self._sample(points, heights, warm=True) if points.shape[1] >= _LEAST_STEPS else latest
                    return
                last = points[:, -1], heights[:, -1]
                yield (latest := self._sample(points, heights, warm=True))
                if self._is_worth_beginning_again(latest):
                    self.sketch = self.sketch.refitted(points)
                    self._warm_up += steps
                    break
            else:
                return


def _no_mass(refusals: Refusals) -> Exception:
    # Bad input, such as a pulse that takes more than there is, can name its own cause.
    if isinstance(refusals.first, InputError) and refusals.count == refusals.tried:
        return refusals.first
    cause = f". Where the model could not be run: {refusals.first}" if refusals.first else ""
    return NoAnswerError(
        f"the data are impossible at all the {refusals.tried:,} points of the priors that were tried. "
        f"Check the priors, the first cases and the laws of the observations{cause}"
    )
