"""Find the posterior's peaks, before any chain is run.

An epidemic's likelihood is all but flat over most of a prior, and has lesser peaks on which a chain would stay for
ever. So scouts set out first, each from draws of the prior, and the first from the model's own values. An exact density
is climbed. A particle filter's is too rough for that, and a cloud of points closes in on it.
"""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq, minimize
from scipy.special import logsumexp, softmax

from epicycle.arrays import Array
from epicycle.inference.bayes.density import Best, Density, Refusals, Target
from epicycle.inference.bayes.peaks import Peak
from epicycle.inference.spreading import Interrupted, Watch

# All of these are empirical. Counts are for each estimate.
_GLANCES, _MOST_GLANCES = 5, 50
"""A scout starts from the best of so many draws of the prior. It takes more, while the model runs at none."""
_FIRST_STRIDE = 0.3
"""A scout's first steps, as a share of the distance between the prior's quartiles."""
_SIMPLEX_RUNS, _GRADIENT_RUNS = 30, 150
_DIFFERENCE = 1e-5
"""The step for a gradient. It must stand well above the integrator's error."""
_LEVEL = 0.05
"""A climb ends when the log density varies by less than this."""
_CLIFF = 1e100
"""Stands for the infinite depth of a point with no mass, of which a minimiser could take no differences."""
_GOOD_DROP, _MOST_RESIZES = (0.05, 1.0), 12
"""A curvature is measured over a step that loses about this much log density."""
_CLOUD, _LEAST_CLOUD, _MOST_MOVES = 8, 24, 60
_SURVIVING = 0.3
"""The weights of a cloud's points are tempered until this share of them count."""
_NEARLY_UNTEMPERED, _CALM_MOVES = 0.5, 3
"""A cloud has arrived once its weights have kept at least this power in so many moves."""


@dataclass(frozen=True)
class Scout:
    """`start` is a point, or None to start from the prior. The density is `rough` if it is only estimated."""

    target: Target
    start: Array | None
    rough: bool
    seed: tuple[int, ...]


class Report(NamedTuple):
    """There is no `peak` if the scout was interrupted, or met no point with any mass."""

    peak: Peak | None
    best: Best | None
    refusals: Refusals


def _start(density: Density, given: Array | None, random: np.random.Generator) -> Array | None:
    if given is not None and density.at(given) > -np.inf:
        return given
    size = len(density.scales)
    for _ in range(_MOST_GLANCES // _GLANCES):
        points = density.scales.at_shares(random.uniform(size=(_GLANCES * size, size)))
        heights = density(points)
        if heights.max() > -np.inf:
            return points[heights.argmax()]
    return None


def _strides(density: Density) -> Array:
    lower, upper = density.scales.at_shares(np.outer([0.25, 0.75], np.ones(len(density.scales))))
    # A vague prior's quartiles may be hundreds of powers of ten apart, or round to its edge.
    return _FIRST_STRIDE * np.fmin(upper - lower, 4.0)


def _natural_step(density: Density, top: Array, height: float, axis: Array) -> tuple[Array, float]:
    """A step along `axis` that is about as long as the peak is wide there, and the mean drop to both sides."""
    for _ in range(_MOST_RESIZES):
        drops = height - density(np.array([top + axis, top - axis]))
        # A peak may stand at the edge of where the model runs, and has its width on the other side.
        drop = float(drops.mean() if drops.max() < np.inf else abs(drops.min()))
        if _GOOD_DROP[0] <= drop <= _GOOD_DROP[1]:
            return axis, drop
        # On a parabola this would lose a half. The clip keeps a cliff or a plateau from throwing the step away.
        axis = axis * np.clip(math.sqrt(0.5 / max(drop, 1e-9)), 0.1, 3.0)
    return axis, 0.5


def _laplace(density: Density, top: Array, height: float, axes: Array) -> Peak:
    """The normal law with the curvature at `top`, which is measured along the rows of `axes`."""
    found = [_natural_step(density, top, height, axis) for axis in axes]
    steps, drops = np.array([step for step, _ in found]), np.array([drop for _, drop in found])
    curvature = np.diag(2 * drops)
    for i, j in zip(*np.triu_indices(len(top), 1), strict=True):
        both = steps[i] + steps[j]
        drop = height - density(np.array([top + both, top - both])).mean()
        if drop < np.inf:
            curvature[i, j] = curvature[j, i] = drop - drops[i] - drops[j]
    sizes, directions = np.linalg.eigh(curvature)
    # Along a ridge the curvature is lost in rounding, and may have either sign.
    root = steps.T @ directions / np.sqrt(np.maximum(abs(sizes), 1e-3))
    return Peak(top, root @ root.T, height + float(np.linalg.slogdet(root)[1]))


def _climb(density: Density, start: Array) -> Peak:
    """A simplex finds its way off plateaus and round holes, and gradients then follow a narrow valley."""

    def depth(point: Array) -> float:
        return min(-density.at(point), _CLIFF)

    size, strides = len(start), np.diag(_strides(density))
    simplex = {"initial_simplex": np.vstack([start, start + strides]), "fatol": _LEVEL, "xatol": np.inf}
    best = minimize(depth, start, method="Nelder-Mead", options={**simplex, "maxfev": _SIMPLEX_RUNS * size})
    gradients = {"eps": _DIFFERENCE, "maxfun": _GRADIENT_RUNS * size, "gtol": _LEVEL, "ftol": 1e-7}
    finer = minimize(depth, best.x, method="L-BFGS-B", options=gradients)
    best = finer if finer.fun < best.fun else best
    first = _laplace(density, best.x, -best.fun, _FIRST_STRIDE * strides)
    # Along the peak's own axes, a narrow ridge no longer hides its length.
    return _laplace(density, best.x, -best.fun, first.root.T)


def _effective(weights: Array) -> float:
    return float(1 / (weights @ weights))


def _power(logs: Array, wanted: float) -> float:
    """The greatest power, up to 1, of the weights exp(`logs`) that leaves `wanted` points effective."""
    if _effective(softmax(logs)) >= wanted:
        return 1.0
    least = -math.log(np.ptp(logs)) - 10
    return math.exp(brentq(lambda u: _effective(softmax(math.exp(u) * logs)) - wanted, least, 0.0, xtol=0.01))


def _close_in(density: Density, start: Array, random: np.random.Generator) -> Peak:
    """Adaptive importance sampling: a cloud is drawn, weighed by the posterior, and moved to its weighted shape."""
    count = max(_CLOUD * len(start), _LEAST_CLOUD)
    peak = Peak(start, np.diag(_strides(density) ** 2))
    log_mass, calm = -np.inf, 0
    for _ in range(_MOST_MOVES):
        points = peak.draw(count, random)
        logs = density(points) - peak.log_density(points)
        points, logs = points[logs > -np.inf], logs[logs > -np.inf]
        if len(points) == 0:
            peak = Peak(peak.centre, peak.covariance / 4)
            continue
        power = _power(logs, _SURVIVING * len(points))
        weights = softmax(power * logs)
        centre = weights @ points
        # The spread is taken about the old centre, so that a cloud on a slope stretches along it and does not stall.
        apart = points - peak.centre
        peak = Peak(centre, ((weights * apart.T) @ apart + peak.covariance) / 2)
        log_mass = float(logsumexp(logs))
        calm += power >= _NEARLY_UNTEMPERED
        if calm == _CALM_MOVES:
            break
    return Peak(peak.centre, peak.covariance, log_mass)


def scouted(scout: Scout, watch: Watch) -> Report:
    random = np.random.default_rng(scout.seed)
    density = Density(scout.target, random, watch)
    peak = None
    with np.errstate(all="ignore"), suppress(Interrupted):
        if (start := _start(density, scout.start, random)) is not None:
            peak = _close_in(density, start, random) if scout.rough else _climb(density, start)
    return Report(peak if peak is not None and peak.log_mass > -np.inf else None, density.best, density.refusals)
