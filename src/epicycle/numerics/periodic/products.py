"""The dominant eigenvalue of a cyclic product of non-negative matrices, whatever its size.

The scale of each factor is kept apart, as a logarithm. That is not enough when the components of
the solution drift apart by many orders of magnitude and later trade places. Such a product is
first rescaled, edge by edge, with a solution found wholly in logarithms.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.linalg.lapack import dgeev

from epicycle.arrays import Array

_SAFE_LOSS = 1e-5
"""How far a product may fall short of its factors' norms before small entries come to matter."""
_TINY = 1e-300
"""Stands in for a scale of zero, so that division and logarithms stay finite."""
_LOG_ZERO = -1e9
"""Stands in for log 0 where logarithms are subtracted, as -inf less -inf is not a number."""
_FLOATS_AT_ONCE = 4_000_000
"""About 30 MB of terms, for a product in logarithms."""
_MOST_SQUARINGS = 60
"""Gelfand's estimate is then off by a share of 2⁻⁶⁰, which is under rounding."""
_BOUNDS_MEET = 1e-15
"""A few roundings, as a share of the logarithms that were added."""
_RESCALE_EVERY = 4
"""Entries of at most 1 cannot overflow in this many rounds of products, so not every round needs scaling."""
_LARGEST_IN_LOGS = 30
_BEARABLE_LOSS = 1e-100
"""A larger matrix than that is multiplied in floats, unless the loss passes this and underflow nears. Empirical."""


def log_sum(logs: Array, axis: int) -> Array:
    """log Σ exp, where all the terms may be zero."""
    peak = logs.max(axis=axis, keepdims=True)
    peak[~np.isfinite(peak)] = 0.0
    with np.errstate(divide="ignore"):
        return np.log(np.exp(logs - peak).sum(axis=axis)) + peak.squeeze(axis)


def _log_product(later: Array, earlier: Array) -> Array:
    """log(exp(later) @ exp(earlier)), for stacks of matrices."""
    length = max(1, _FLOATS_AT_ONCE // later.shape[-1] ** 3)
    parts = (slice(start, start + length) for start in range(0, len(later), length))
    return np.concatenate([log_sum(later[p, :, :, None] + earlier[p, None, :, :], axis=2) for p in parts])


def _pair_up(factors: Array, multiply: Callable[[Array, Array], Array]) -> Array:
    """Half as many factors with the same product. Pairs take log n calls of NumPy, and a running product n."""
    even = len(factors) // 2 * 2
    pairs = multiply(factors[1:even:2], factors[:even:2])
    return pairs if even == len(factors) else np.concatenate([pairs, factors[even:]])


def log_dominant(logs: Array) -> tuple[float, Array]:
    """log ρ of the product of the matrices exp(logs), and the logarithm of a vector that it keeps.

    Sixty squarings give ρ by Gelfand's formula, for any non-negative matrix. A primitive one stops
    sooner, when the Collatz-Wielandt bounds meet.
    """
    while len(logs) > 1:
        logs = _pair_up(logs, _log_product)
    power = logs
    estimate = 0.0
    for squaring in range(_MOST_SQUARINGS):
        peak = float(power.max())
        if peak == -np.inf:
            # A power is zero, so ρ is.
            return peak, np.zeros(len(logs[0]))
        estimate += peak / 2**squaring
        power = power - peak
        vector = log_sum(power[0], axis=1)
        if np.isfinite(vector).all():
            ratios = log_sum(logs[0] + vector, axis=1) - vector
            # ρ lies between the least and the greatest of these ratios.
            rounding = _BOUNDS_MEET * (1 + np.abs(vector).max() + abs(estimate))
            if math.isfinite(rounding) and np.ptp(ratios) <= rounding:
                return float(ratios.mean()), vector
        power = _log_product(power, power)
    return estimate, vector


def _scaled_product(steps: Array) -> tuple[Array, float, float]:
    """The product with its largest entry 1, the logarithm of its scale, and the share of its size that it kept.

    That share is small when the large entries of one factor meet only small entries of the next.
    """
    scales = []
    kept = 1.0
    while True:
        scales.append(np.abs(steps).reshape(len(steps), -1).max(axis=1, initial=_TINY))
        steps = steps / scales[-1][:, None, None]
        if len(scales) > 1:
            kept *= min(float(scales[-1].min()), 1.0)
        if len(steps) == 1:
            return steps[0], float(np.log(np.concatenate(scales)).sum()), kept
        for _ in range(_RESCALE_EVERY):
            if len(steps) > 1:
                steps = _pair_up(steps, np.matmul)


def _march(steps: Array, vector: Array) -> Array:
    """The direction of a vector at each edge, as the steps carry it round."""
    if len(vector) == 1:
        return vector * np.cumprod(np.append(1.0, np.sign(steps)))[:, None]
    path = [vector]
    for step in steps / np.abs(steps).max(axis=(1, 2), keepdims=True):
        vector = step.dot(vector)
        if len(path) % _RESCALE_EVERY == 0:
            vector /= np.abs(vector).max()
        path.append(vector)
    return np.array(path)


def _eigen(matrix: Array, *, vectors: bool) -> tuple[float, Array, Array]:
    """The spectral radius, with the left and right vectors on request. NumPy's wrapper would triple the cost."""
    if not math.isfinite(matrix.sum()):
        raise np.linalg.LinAlgError("the steps overflow")
    real, imaginary, left, right, failed = dgeev(matrix, compute_vl=vectors, compute_vr=vectors)
    if failed:
        raise np.linalg.LinAlgError("the eigenvalues did not converge")
    place = real.argmax() if vectors else 0
    return float(np.hypot(real, imaginary).max()), np.abs(left[:, place]), np.abs(right[:, place])


class CyclicProduct:
    """steps[-1] ··· steps[0], whose entries are non-negative but for discretisation errors."""

    def __init__(self, steps: Array) -> None:
        self._steps = steps
        # The logarithm of each component's unit, at each edge.
        self._gauge = np.zeros((len(steps) + 1, steps.shape[1]))
        accurate = self._multiply()
        if not accurate:
            log_factor = self._regauge()
            self._multiply(log_factor)

    def _multiply(self, log_factor: float = 0.0) -> bool:
        """Set the product and `log_radius`, and say whether they can be trusted."""
        self._whole, log_scale, kept = _scaled_product(self._steps)
        radius = max(_eigen(self._whole, vectors=False)[0], _TINY)
        self.log_radius = log_factor + log_scale + math.log(radius)
        return kept * radius > _SAFE_LOSS

    def _regauge(self) -> float:
        """Measure each component in units of the dominant solution, so that products of steps lose nothing.

        Returns the logarithm of the factor that this takes out of the product.
        """
        logs = np.log(np.abs(self._steps))
        gauge = self._gauge
        gauge[0] = np.maximum(log_dominant(logs)[1], _LOG_ZERO)
        for k, step in enumerate(logs):
            ahead = log_sum(step + gauge[k], axis=1)
            gauge[k + 1] = np.maximum(ahead - ahead.max(), _LOG_ZERO)
        # The same units at both ends make the change a similarity, which keeps the eigenvalues.
        gauge[-1] = gauge[0]
        logs = logs + gauge[:-1, None, :] - gauge[1:, :, None]
        peaks = logs.max(axis=(1, 2), initial=_LOG_ZERO)
        self._steps = np.sign(self._steps) * np.exp(logs - peaks[:, None, None])
        return float(peaks.sum())

    @cached_property
    def vectors(self) -> tuple[Array, Array]:
        """The directions of the right and of the left dominant solution, at every edge."""
        _, last, first = _eigen(self._whole, vectors=True)
        # LAPACK's vectors are accurate only beside their largest component. One more product mends the small ones.
        right = _march(self._steps, self._whole @ first)
        left = _march(self._steps[::-1].transpose(0, 2, 1), last @ self._whole)[::-1]
        return right * np.exp(self._gauge), left * np.exp(-self._gauge)


def log_radius(steps: Array) -> float:
    """log ρ of the product of exactly non-negative matrices, reducible and nilpotent ones included."""
    with np.errstate(all="ignore"):
        whole, log_scale, kept = _scaled_product(steps)
        # With no entry near zero, the dominant eigenvalue is simple and LAPACK finds it well.
        if kept > _SAFE_LOSS and whole.min() > _SAFE_LOSS**2:
            return log_scale + math.log(_eigen(whole, vectors=False)[0])
        # Logarithms throughout are safest, but cost too much for a large matrix that has lost little.
        if kept > _BEARABLE_LOSS and len(whole) > _LARGEST_IN_LOGS:
            return log_scale + log_dominant(np.log(whole)[None])[0]
        return log_dominant(np.log(steps))[0]


def log_path(logs: Array, log_growth: float) -> Array:
    """The logarithm of the periodic solution at every edge, once `log_growth` is taken out of each step."""
    path = [log_dominant(logs)[1]]
    for step in logs:
        path.append(log_sum(step + path[-1], axis=1) - log_growth)
    return np.array(path)
