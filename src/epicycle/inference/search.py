"""Find the maximum of the likelihood, and the intervals of its profiles.

Minus twice the log-likelihood is a sum of squared deviance residuals, so every search is one of least
squares. A point `z` holds the unknowns on their search scales, on which a change of 1 is a large one.

`Objective.explore` picks the starts, and `Objective.climb` goes from one to a maximum. `interval_end` then
follows a profile: the highest likelihood that is possible for each value of one quantity.
"""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares

from epicycle.arrays import Array
from epicycle.errors import EpicycleError
from epicycle.inference.estimates import Z95
from epicycle.inference.likelihood import Likelihood
from epicycle.inference.prediction import Predictor
from epicycle.inference.unknowns import Unknowns

# Climbing.
_FAILED = 1e8
"""Every residual where the model is refused. True ones are clipped below it, so that the search turns back."""
_NUDGE = 1e-6
"""The step of differences, on the search scale. Empirical."""
_MOST_TURNS, _SETTLED = 12, 2e-4
"""The unknowns and the spread take turns until the log-likelihood gains less than `_SETTLED`. Empirical."""
_COST_RTOL, _PULLED_COST_RTOL = 1e-8, 1e-6
"""A climb stops at this relative gain. A point of a profile needs less than the maximum does. Empirical."""
_STEP_RTOL, _LEAST_GRADIENT = 1e-7, 1e-6
"""It also stops at a step or a gradient so small that it may be the solver's error. Empirical."""

# Exploring.
_CLOUD, _APART = 1.5, 0.3
"""Starts lie within `_CLOUD` of the given one, and at least `_APART` from each other. Empirical."""
_TRIALS_FOR_AN_OUTBREAK, _TRIALS_FOR_A_CYCLE = 16, 2
"""Points of the cloud for each start, with one unknown. A cycle gets fewer, as each costs many runs. Empirical."""
_BROAD_SIZE, _LEAST_MEAN = 1.0, 1e-6
"""The cloud is judged by a negative binomial of this size, with this share of the largest count added to each mean."""

# Profiles. Distances are in standard errors, unless they say otherwise. All are empirical.
_MOST_PROFILE_POINTS, _NEAR_THE_END = 25, 0.02
"""A profile is followed until the root of its deviance is this near 1.96, and the rest is interpolated."""
_PROFILE_EFFORT = 40
"""The evaluations for one point, which starts close to its answer."""
_BETTER = 0.01
"""A gain in log-likelihood that is more than the search's own noise."""
_GRADIENT_STEP, _CONSTANT = 1e-4, 1e-6
"""On the search scale: the step for a quantity's gradient, and a gradient so small that nothing moves the quantity."""
_STIFFNESS = 10
"""The spring is this much stiffer than the likelihood, so that a point falls about 1% short of its target."""
_STUCK = 0.5
"""A point that falls so far short of its target is held back by a bound, or by the end of the model."""
_FARTHEST = 9
"""On the search scale, where it is a factor of 8,000. A profile that has not fallen by then never does."""
_LEAST_ADVANCE = 1e-3
"""Two points that are closer than this say nothing of the profile's direction."""
_MOST_GROWTH = 3.0
"""Each target is at most this many times as far out as the last point."""
_MARGIN, _NARROW = 0.1, 2e-3
"""A target keeps this share of a bracket from its ends. A bracket below this share of its distance holds a jump."""

Quantity = Callable[[Array], float]


@dataclass(frozen=True, eq=False)
class Optimum:
    """Where a climb ended. `jacobian` is that of the deviance residuals there."""

    z: Array
    spread: float
    log_likelihood: float
    converged: bool
    jacobian: Array


@dataclass(frozen=True, eq=False)
class _ProfilePoint:
    """At `z` a quantity is `distance` from its estimate, and `root` is the square root of the deviance."""

    distance: float
    root: float
    z: Array


class Improved(Exception):
    """A profile has come upon a higher likelihood than the supposed maximum."""

    def __init__(self, z: Array) -> None:
        self.z = z


class Objective:
    """The likelihood of the counts as a function of `z`."""

    def __init__(self, unknowns: Unknowns, predict: Predictor, likelihood: Likelihood) -> None:
        self.unknowns = unknowns
        self.predict = predict
        self.likelihood = likelihood
        self.first_refusal: EpicycleError | None = None
        # The search often asks for the same point twice in a row, and each answer costs a run.
        self._latest_z = b""
        self._latest_means: Array | None = None

    def means(self, z: Array) -> Array | None:
        """The expected counts, or None where the model is refused."""
        if z.tobytes() != self._latest_z:
            try:
                model, share = self.unknowns.at(z)
                self._latest_means = share * self.predict(model)
            except EpicycleError as refusal:
                self.first_refusal = self.first_refusal or refusal
                self._latest_means = None
            self._latest_z = z.tobytes()
        return self._latest_means

    def _residuals(self, z: Array, spread: float, pull: Quantity | None) -> Array:
        failure = np.full(len(self.likelihood.counts) + (0 if pull is None else 1), _FAILED)
        means = self.means(z)
        if means is None:
            return failure
        residuals = self.likelihood.residuals(means, spread)
        if pull is not None:
            stretch = pull(z)
            if not math.isfinite(stretch):
                return failure
            residuals = np.append(residuals, stretch)
        return residuals.clip(-_FAILED / 10, _FAILED / 10)

    def _jacobian(self, z: Array, spread: float, pull: Quantity | None) -> Array:
        """By differences, taken backwards at a bound or where the model ends, and 0 if it ends on both sides."""
        centre = self._residuals(z, spread, pull)
        _, highs = self.unknowns.bounds
        slopes = np.zeros((len(z), len(centre)))
        for index, direction in enumerate(np.eye(len(z))):
            steps = (_NUDGE, -_NUDGE) if z[index] + _NUDGE < highs[index] else (-_NUDGE,)
            for step in steps:
                moved = self._residuals(z + step * direction, spread, pull)
                if moved[0] != _FAILED:
                    slopes[index] = (moved - centre) / step
                    break
        return slopes.T

    def climb(
        self, z: Array, *, effort: int, pull: Quantity | None = None, spread: float | None = None
    ) -> Optimum | None:
        """Gauss-Newton on the deviance residuals, in turn with the best spread. None if the model is refused.

        `effort` limits the evaluations in each turn, `pull` is one more residual, and `spread` is a first guess.
        """
        means = self.means(z)
        if means is None:
            return None
        if spread is None:
            spread = self.likelihood.best_spread(means)
        for _ in range(_MOST_TURNS):
            found = least_squares(
                self._residuals,
                z,
                jac=self._jacobian,
                bounds=self.unknowns.bounds,
                args=(spread, pull),
                ftol=_COST_RTOL if pull is None else _PULLED_COST_RTOL,
                xtol=_STEP_RTOL,
                gtol=_LEAST_GRADIENT,
                max_nfev=effort,
            )
            z = found.x
            means = self.means(z)
            if means is None:
                return None
            with_old_spread = self.likelihood.log(means, spread)
            spread = self.likelihood.best_spread(means)
            log_likelihood = self.likelihood.log(means, spread)
            settled = log_likelihood - with_old_spread < _SETTLED
            if settled or not found.success:
                break
        return Optimum(
            z=z,
            spread=spread,
            log_likelihood=log_likelihood,
            converged=found.success and settled,
            jacobian=found.jac[: len(means)],
        )

    def _cloud(self, starts: int, seed: int) -> Array:
        """Points spread evenly round the given start, within the bounds."""
        from scipy.stats import qmc

        centre = self.unknowns.start
        lows, highs = self.unknowns.bounds
        trials = _TRIALS_FOR_A_CYCLE if self.predict.start is None else _TRIALS_FOR_AN_OUTBREAK
        # Sobol's points are even only in powers of 2.
        power = math.ceil(math.log2(starts * trials * math.sqrt(len(centre))))
        # SciPy 1.15 renamed the argument.
        keyword = "rng" if "rng" in inspect.signature(qmc.Sobol).parameters else "seed"
        in_unit_cube = qmc.Sobol(len(centre), **{keyword: np.random.default_rng(seed)}).random_base2(power)
        return qmc.scale(in_unit_cube, np.maximum(centre - _CLOUD, lows), np.minimum(centre + _CLOUD, highs))

    def explore(self, starts: int, seed: int, tell: Callable[[], None]) -> list[Array]:
        """The given start, and the most promising of a cloud round it that lie apart. Each trial calls `tell`."""
        if starts == 1:
            return [self.unknowns.start]
        cloud = self._cloud(starts, seed)
        # A broad scatter judges a rough guess by its shape, and not by its worst week.
        broad = Likelihood("negative-binomial", self.likelihood.counts)
        floor = _LEAST_MEAN * self.likelihood.counts.max()
        heights = []
        for z in cloud:
            means = self.means(z)
            heights.append(-math.inf if means is None else broad.log(means + floor, _BROAD_SIZE))
            tell()
        chosen: list[Array] = []
        for index in np.argsort(heights)[::-1]:
            apart = all(np.abs(cloud[index] - z).max() > _APART for z in chosen)
            if heights[index] > -math.inf and apart:
                chosen.append(cloud[index])
            if len(chosen) == starts - 1:
                break
        return [self.unknowns.start, *chosen]


def _gradient(quantity: Quantity, z: Array, centre: float, highs: Array) -> Array:
    """At `z`, where the quantity is `centre`. By differences, taken backwards at a bound."""
    steps = np.where(z + _GRADIENT_STEP < highs, _GRADIENT_STEP, -_GRADIENT_STEP)
    return np.array([quantity(z + move) - centre for move in np.diag(steps)]) / steps


def _pulled(
    objective: Objective, best: Optimum, quantity: Quantity, target: float, stiffness: float, guesses: list[Array]
) -> Optimum | None:
    """The maximum when a spring pulls the `quantity` to a `target`, from the best of some `guesses`."""

    def pull(z: Array) -> float:
        return (quantity(z) - target) * stiffness

    def cost(z: Array) -> float:
        means = objective.means(z)
        if means is None:
            return math.inf
        value = pull(z) ** 2 / 2 - objective.likelihood.log(means, best.spread)
        return value if math.isfinite(value) else math.inf

    return objective.climb(min(guesses, key=cost), effort=_PROFILE_EFFORT, pull=pull, spread=best.spread)


def _likely_end(inside: _ProfilePoint, outside: _ProfilePoint | None) -> float:
    """The distance at which the root of the deviance would reach 1.96 along a straight line, as it nearly does."""
    if outside is None:
        too_flat = inside.root * _MOST_GROWTH <= Z95
        return inside.distance * (_MOST_GROWTH if too_flat else Z95 / inside.root)
    share = (Z95 - inside.root) / (outside.root - inside.root)
    return inside.distance + (outside.distance - inside.distance) * float(np.clip(share, _MARGIN, 1 - _MARGIN))


def interval_end(objective: Objective, best: Optimum, quantity: Quantity, side: int) -> float | None:
    """The value of `quantity` at which its profile has fallen by 1.92, or None if it never does.

    `side` is -1 for the low end and 1 for the high one. Each point is the maximum under a stiff spring that
    pulls the quantity to a target. Whatever value the quantity then has, the point lies exactly on its profile.
    """
    lows, highs = objective.unknowns.bounds
    estimate = quantity(best.z)
    gradient = _gradient(quantity, best.z, estimate, highs)
    if not np.abs(gradient).max() > _CONSTANT:
        return estimate if np.isfinite(gradient).all() else None

    # The first target and direction are those of a quadratic log-likelihood. The identity keeps them
    # within about 1 on the search scale where the data say nothing.
    response = np.linalg.solve(best.jacobian.T @ best.jacobian + np.eye(len(best.z)), gradient)
    standard_error = math.sqrt(gradient @ response)
    direction = side * response / standard_error**2
    distance = Z95 * standard_error
    stiffness = _STIFFNESS / standard_error
    # An estimate may have slid far along a flat likelihood, so the search also goes well past the start.
    farthest = _FARTHEST + max(0.0, np.nan_to_num(side * (quantity(objective.unknowns.start) - estimate)))

    # The end lies between the last point inside the interval and the last one outside it.
    inside = _ProfilePoint(distance=0.0, root=0.0, z=best.z)
    outside: _ProfilePoint | None = None
    for _ in range(_MOST_PROFILE_POINTS):
        guess = np.clip(inside.z + direction * (distance - inside.distance), lows, highs)
        found = _pulled(objective, best, quantity, estimate + side * distance, stiffness, [guess, inside.z])
        if found is None:
            return None
        if found.log_likelihood > best.log_likelihood + _BETTER:
            raise Improved(found.z)
        point = _ProfilePoint(
            distance=side * (quantity(found.z) - estimate),
            root=math.sqrt(2 * max(best.log_likelihood - found.log_likelihood, 0.0)),
            z=found.z,
        )
        if abs(point.root - Z95) < _NEAR_THE_END:
            return estimate + side * point.distance * Z95 / point.root

        shortfall = distance - point.distance
        if point.root > Z95:
            outside = point
        elif outside is None and (shortfall > _STUCK * standard_error or point.distance > farthest):
            return None
        else:
            if point.distance > inside.distance + _LEAST_ADVANCE * standard_error:
                direction = (point.z - inside.z) / (point.distance - inside.distance)
            inside = point
        if outside is not None and outside.distance - inside.distance < _NARROW * abs(outside.distance):
            break
        # The spring will fall short again, by about as much.
        distance = _likely_end(inside, outside) + min(shortfall, _STUCK * standard_error)
    return None if outside is None else estimate + side * outside.distance
