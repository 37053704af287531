"""Iterated filtering (IF2: Ionides, Nguyen, Atchadé, Stoev and King 2015), with a walk that tunes itself.

Each particle has its own values of the unknowns, which take a random walk while the filter runs. Resampling favours
the values that suit the data, so pass after pass the cloud of them closes in on the maximum.

The walk of a whole pass has the cloud's own covariance, times a `heat`. If the log-likelihood has the curvature H, the
cloud then settles at the covariance heat / H, whatever the units, the number of rows and the correlations. So a heat
of 20 roams over several standard errors, and one of 1 stays within one. What resampling loses by chance, the
drift, is made up for as well, or a noisy filter's cloud would collapse short of the maximum.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from epicycle.arrays import Array
from epicycle.inference.iterated.cloud import Cloud, Space, root_of, within_plane
from epicycle.inference.spreading import Interrupted, Watch

_HOT, _COOL = 20.0, 1.0
"""The first and last heat. A cooler cloud has less bias, but takes more passes to forget its errors. Empirical."""
_WIDEST_HOT, _WIDEST_COOL = 0.5, 0.3
"""The largest deviation of a pass's walk, on the search scale: where the data say little, it must still cool. The
first is that of the usual 0.02 in each of 600 rows."""
_CLOUD_TO_WALK = 2.0
"""A cloud is kept within this many of those deviations, as the mean of a wide one may lie off a curved ridge."""
_KEPT = 0.3
"""The share of the last pass's walk that the next keeps, since one pass gives a noisy covariance. Empirical."""
_RECENT_DRIFTS = 5
"""The drift is the median of so many passes. One bad pass would widen the walk, which makes the next one worse."""
_FORGETFUL = 1.5
"""With more drift, the last cloud of a pass suits only the last rows, and few of it would outlive the first rows of
the next. That one then begins round the mean of the last two passes. Empirical."""
_NARROWEST = 1e-7
"""A deviation on the search scale below which rounding would show."""
_SETTLING = 1 / 3
"""This share of the passes at the last heat is left out of their mean."""

Seed = tuple[int, ...]


class Filters(Protocol):
    """What a search needs of a model and its data."""

    @property
    def space(self) -> Space: ...

    @property
    def legs(self) -> int: ...

    def perturbed(self, cloud: Cloud, seed: Seed, watch: Watch, threads: int) -> float:
        """The log-likelihood of a pass in which the cloud walks on and is resampled. -inf if the model is refused."""

    def plain(self, z: Array, particles: int, seed: Seed, watch: Watch, threads: int) -> float:
        """The log-likelihood of a pass at the fixed values `z`. -inf if the model is refused."""


class Shape(NamedTuple):
    """The covariances of a `cloud` and of its `walk` in a pass, its `drift`, and the `widest` cool walk."""

    cloud: Array
    walk: Array
    drift: float
    widest: float = _WIDEST_COOL

    @property
    def of_estimates(self) -> Array:
        """Roughly the covariance of the estimates, if the cloud has settled. Too small where the data say little."""
        return self.cloud / _COOL

    def with_particles(self, times_as_many: float) -> Shape:
        drift = self.drift / times_as_many
        return self._replace(walk=(_COOL + drift) * self.cloud, drift=drift)


def first_shape(unknowns: int) -> Shape:
    return Shape(_WIDEST_HOT**2 / _HOT * np.eye(unknowns), _WIDEST_HOT**2 * np.eye(unknowns), 0.0)


@dataclass(frozen=True, eq=False)
class Climb:
    """From `z`, with `cooling` passes that begin hot and then `cool` ones. With a `normal`, `normal @ z` is held."""

    filters: Filters
    z: Array
    shape: Shape
    particles: int
    seed: Seed
    cool: int
    cooling: int = 0
    normal: Array | None = None
    threads: int = 1


@dataclass(frozen=True, eq=False)
class Climbed:
    """`z` is the mean of the last passes, `settled`. `path` has each pass's mean, and `heights` its log-likelihood."""

    z: Array
    shape: Shape
    path: Array
    heights: Array
    settled: Array

    def after(self, earlier: Climbed) -> Climbed:
        """As one with an `earlier` climb that had settled in the same place."""
        settled = np.vstack([earlier.settled, self.settled])
        return replace(self, z=settled.mean(axis=0), settled=settled)

    @classmethod
    def staying(cls, z: Array, shape: Shape) -> Climbed:
        """With no pass made."""
        return cls(z, shape, np.zeros((0, len(z))), np.zeros(0), z[None])


def _limited(covariance: Array, widest: float) -> Array:
    variances, axes = np.linalg.eigh(covariance)
    return (axes * variances.clip(_NARROWEST**2, widest**2)) @ axes.T


def _gathered(points: Array, widest: float) -> Array:
    """The points, drawn towards their mean along any axis in which their deviation is above `widest`."""
    mean = points.mean(axis=0)
    apart = points - mean
    variances, axes = np.linalg.eigh(apart.T @ apart / len(points))
    return mean + apart @ (axes * widest / np.sqrt(variances.clip(widest**2))) @ axes.T


def _schedule(task: Climb) -> list[tuple[float, float]]:
    """The heat and the widest walk of each pass."""
    heats = np.geomspace(_HOT, _COOL, task.cooling + 1)[:-1]
    widths = np.geomspace(_WIDEST_HOT, task.shape.widest, task.cooling + 1)[:-1]
    return [*zip(heats.tolist(), widths.tolist(), strict=True), *[(_COOL, task.shape.widest)] * task.cool]


def _summed_up(task: Climb, path: Sequence[Array], heights: Sequence[float], shapes: Sequence[Shape]) -> Climbed:
    is_whole = len(path) == task.cooling + task.cool
    first = task.cooling + int(_SETTLING * task.cool) if is_whole else len(path) // 2
    settled = np.array(path[first:])
    clouds, walks, drifts, _ = zip(*shapes[first:], strict=True)
    shape = Shape(np.mean(clouds, axis=0), np.mean(walks, axis=0), float(np.mean(drifts)), task.shape.widest)
    return Climbed(task.filters.space.clip(settled.mean(axis=0)), shape, np.array(path), np.array(heights), settled)


def climb(task: Climb, watch: Watch) -> Climbed | None:
    """None if not one pass was finished. After Ctrl-C, or where the model is refused, it ends with what it has."""
    space = task.filters.space
    random = np.random.default_rng([*task.seed, 0])

    def allowed(covariance: Array, widest: float) -> Array:
        limited = _limited(covariance, widest)
        return limited if task.normal is None else within_plane(limited, task.normal)

    def drawn_round(z: Array, covariance: Array) -> Array:
        root = root_of(allowed(covariance, _CLOUD_TO_WALK * task.shape.widest))
        return space.moved(np.tile(z, (task.particles, 1)), random.standard_normal((task.particles, len(z))) @ root)

    points, walk, drift = drawn_round(task.z, task.shape.cloud), task.shape.walk, task.shape.drift
    path: list[Array] = []
    heights: list[float] = []
    shapes: list[Shape] = []
    with suppress(Interrupted):
        for number, (heat, widest) in enumerate(_schedule(task), start=1):
            if shapes:
                drift = float(np.median([each.drift for each in shapes[-_RECENT_DRIFTS:]]))
                walk = _KEPT * walk + (1 - _KEPT) * (heat + drift) * shapes[-1].cloud
                if drift > _FORGETFUL:
                    points = drawn_round(np.mean(path[-2:], axis=0), shapes[-1].cloud)
            walk = allowed(walk, widest * math.sqrt(1 + min(drift, _FORGETFUL)))
            points = space.clip(_gathered(points, _CLOUD_TO_WALK * widest))
            cloud = Cloud(space, points, walk, task.filters.legs, random)
            height = task.filters.perturbed(cloud, (*task.seed, number), watch, task.threads)
            if height == -np.inf:
                break
            cloud.look()
            points = cloud.points
            path.append(cloud.mean)
            heights.append(height)
            shapes.append(Shape(_limited(cloud.covariance, np.inf), walk, cloud.drift))
            watch.advance()
    return _summed_up(task, path, heights, shapes) if path else None


@dataclass(frozen=True, eq=False)
class Measure:
    """One plain filter at `z`."""

    filters: Filters
    z: Array
    particles: int
    seed: Seed
    threads: int = 1


def measure(task: Measure, watch: Watch) -> float:
    height = task.filters.plain(task.z, task.particles, task.seed, watch, task.threads)
    watch.advance()
    return height
