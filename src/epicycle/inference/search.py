"""Find the maximum of the likelihood, and the intervals of its profiles.

Minus twice the log-likelihood is a sum of squared deviance residuals, so every search is one of least
squares. A point `z` holds the unknowns on their search scales, on which a change of 1 is a large one.
"""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares
from scipy.special import ndtri

from epicycle.arrays import Array
from epicycle.errors import EpicycleError
from epicycle.inference.likelihood import Likelihood
from epicycle.inference.prediction import Predictor
from epicycle.inference.unknowns import Unknowns

Z95 = float(ndtri(0.975))
_FAILED = 1e8
"""Every residual where the model is refused. True ones are clipped below it, so that the search turns back."""
_NUDGE = 1e-6
"""The step of differences, on the search scale. Empirical."""
_MOST_TURNS, _SETTLED = 12, 2e-4
"""The unknowns and the spread take turns until the log-likelihood gains less than `_SETTLED`. Empirical."""
_CLOUD, _APART = 1.5, 0.3
"""Starts lie within `_CLOUD` of the given one, and at least `_APART` from each other. Empirical."""
_MOST_PROFILE_POINTS, _NEAR_THE_END = 25, 0.02
"""A profile is followed until the root of its deviance is this near 1.96, and the rest is interpolated."""
_BETTER = 0.01
"""A gain in log-likelihood that is more than the search's own noise. Empirical."""
Quantity = Callable[[Array], float]


@dataclass(frozen=True, eq=False)
class Optimum:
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
    def __init__(self, unknowns: Unknowns, predict: Predictor, likelihood: Likelihood) -> None:
        self.unknowns = unknowns
        self.predict = predict
        self.likelihood = likelihood
        self._latest: tuple[bytes, Array | None] = b"", None

    def means(self, z: Array) -> Array | None:
        """The expected counts, or None where the model is refused."""
        if self._latest[0] != z.tobytes():
            try:
                model, share = self.unknowns.at(z)
                self._latest = z.tobytes(), share * self.predict(model)
            except EpicycleError:
                self._latest = z.tobytes(), None
        return self._latest[1]

    def _jacobian(self, residuals: Callable[[Array], Array], z: Array) -> Array:
        """By differences, taken backwards at a bound or where the model ends."""
        centre, columns = residuals(z), []
        for index, high in enumerate(self.unknowns.bounds[1]):
            for step in (_NUDGE, -_NUDGE) if z[index] + _NUDGE < high else (-_NUDGE,):
                moved = residuals(z + step * (np.arange(len(z)) == index))
                if moved[0] != _FAILED:
                    break
            columns.append(np.zeros_like(centre) if moved[0] == _FAILED else (moved - centre) / step)
        return np.array(columns).T

    def climb(
        self, z: Array, *, pull: Quantity | None = None, effort: int = 200, spread: float = 0.0
    ) -> Optimum | None:
        """Gauss-Newton on the deviance residuals, in turn with the best spread. `pull` is one more residual."""
        if (means := self.means(z)) is None:
            return None
        spread, size = spread or self.likelihood.best_spread(means), len(means) + (pull is not None)

        def residuals(z: Array) -> Array:
            if (means := self.means(z)) is None or not math.isfinite(extra := pull(z) if pull else 0.0):
                return np.full(size, _FAILED)
            return np.append(self.likelihood.residuals(means, spread), extra)[:size].clip(-_FAILED / 10, _FAILED / 10)

        for _ in range(_MOST_TURNS):
            found = least_squares(
                residuals, z, lambda z: self._jacobian(residuals, z), self.unknowns.bounds,
                ftol=1e-6 if pull else 1e-8, xtol=1e-7, gtol=1e-6, max_nfev=effort,
            )  # fmt: skip
            z, means = found.x, self.means(found.x)
            if means is None:
                return None
            before, spread = self.likelihood.log(means, spread), self.likelihood.best_spread(means)
            height = self.likelihood.log(means, spread)
            if height - before < _SETTLED or not found.success:
                break
        return Optimum(
            z=z,
            spread=spread,
            log_likelihood=height,
            converged=found.success and height - before < _SETTLED,
            jacobian=found.jac[: len(means)],
        )

    def explore(self, starts: int, seed: int, tell: Callable[[], None]) -> list[Array]:
        """The given start, and the most promising of a seeded cloud round it that lie apart."""
        from scipy.stats import qmc

        first, (low, high) = self.unknowns.start, self.unknowns.bounds
        if starts == 1:
            return [first]
        power = math.ceil(math.log2(starts * (16 if self.predict.start is not None else 2) * math.sqrt(len(first))))
        # SciPy 1.15 renamed the argument.
        keyword = "rng" if "rng" in inspect.signature(qmc.Sobol).parameters else "seed"
        cloud = qmc.scale(
            qmc.Sobol(len(first), **{keyword: np.random.default_rng(seed)}).random_base2(power),
            np.maximum(first - _CLOUD, low),
            np.minimum(first + _CLOUD, high),
        )
        # A broad scatter judges a rough guess by its shape, and not by its worst week.
        broad = Likelihood("negative-binomial", self.likelihood.counts)
        floor = 1e-6 * self.likelihood.counts.max()
        heights = []
        for z in cloud:
            means = self.means(z)
            heights.append(-math.inf if means is None else broad.log(means + floor, 1.0))
            tell()
        chosen = [first]
        for index in np.argsort(heights)[::-1]:
            if (
                len(chosen) < starts
                and heights[index] > -math.inf
                and all(np.abs(cloud[index] - z).max() > _APART for z in chosen[1:])
            ):
                chosen.append(cloud[index])
        return chosen

    def _pulled(
        self, best: Optimum, quantity: Quantity, target: float, stiffness: float, guesses: list[Array]
    ) -> Optimum | None:
        def pull(z: Array) -> float:
            return (quantity(z) - target) * stiffness

        def cost(z: Array) -> float:
            means = self.means(z)
            value = math.inf if means is None else pull(z) ** 2 / 2 - self.likelihood.log(means, best.spread)
            return value if math.isfinite(value) else math.inf

        return self.climb(min(guesses, key=cost), pull=pull, effort=40, spread=best.spread)

    def limit(self, best: Optimum, quantity: Quantity, side: int) -> float | None:
        """The value of `quantity` at which its profile has fallen by 1.92, or None if it never does.

        Each point is the maximum under a stiff spring that pulls the quantity to a target. Whatever
        value the quantity then has, the point lies exactly on its profile.
        """
        centre, size = quantity(best.z), len(best.z)
        steps = np.diag(np.where(best.z + 1e-4 < self.unknowns.bounds[1], 1e-4, -1e-4))
        gradient = np.array([(quantity(best.z + step) - centre) / step.sum() for step in steps])
        if not np.abs(gradient).max() > 1e-6:
            return centre if np.isfinite(gradient).all() else None
        along = np.linalg.solve(best.jacobian.T @ best.jacobian + np.eye(size), gradient)
        deviation = math.sqrt(gradient @ along)
        # The end lies between the last point inside the interval and the last one outside it.
        inner = _ProfilePoint(distance=0.0, root=0.0, z=best.z)
        outer: _ProfilePoint | None = None
        distance = Z95 * deviation
        # An estimate may have slid far along a flat likelihood, so the search also goes well past the start.
        farthest = 9 + max(0.0, np.nan_to_num(side * (quantity(self.unknowns.start) - centre)))
        direction = side * along / deviation**2
        for _ in range(_MOST_PROFILE_POINTS):
            guess = np.clip(inner.z + direction * (distance - inner.distance), *self.unknowns.bounds)
            found = self._pulled(best, quantity, centre + side * distance, 10 / deviation, [guess, inner.z])
            if found is None:
                return None
            if found.log_likelihood > best.log_likelihood + _BETTER:
                raise Improved(found.z)
            reached = side * (quantity(found.z) - centre)
            root = math.sqrt(2 * max(best.log_likelihood - found.log_likelihood, 0.0))
            point = _ProfilePoint(distance=reached, root=root, z=found.z)
            if abs(root - Z95) < _NEAR_THE_END:
                return centre + side * reached * Z95 / root
            if root > Z95:
                outer = point
            elif outer is None and (distance - reached > deviation / 2 or reached > farthest):
                return None
            else:
                if reached > inner.distance + 1e-3 * deviation:
                    direction = (found.z - inner.z) / (reached - inner.distance)
                inner = point
            if outer is None:
                aim = reached * min(Z95 / max(root, 1e-3), 3.0)
            else:
                aim = inner.distance + (outer.distance - inner.distance) * float(
                    np.clip((Z95 - inner.root) / (outer.root - inner.root), 0.1, 0.9)
                )
                if outer.distance - inner.distance < 2e-3 * abs(outer.distance):
                    return centre + side * outer.distance
            distance = aim + min(distance - reached, deviation / 2)
        return centre + side * outer.distance if outer else None
