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


def log_sum(logs: Array, axis: int) -> Array:
    """log Σ exp, where all the terms may be zero."""
    peak = logs.max(axis=axis, keepdims=True)
    peak[~np.isfinite(peak)] = 0.0
    with np.errstate(divide="ignore"):
        return np.log(np.exp(logs - peak).sum(axis=axis)) + peak.squeeze(axis)


def _log_product(later: Array, earlier: Array) -> Array:
    length = max(1, 4_000_000 // later.shape[-1] ** 3)
    parts = (slice(start, start + length) for start in range(0, len(later), length))
    return np.concatenate([log_sum(later[p, :, :, None] + earlier[p, None, :, :], axis=2) for p in parts])


def _pair_up(factors: Array, multiply: Callable[[Array, Array], Array]) -> Array:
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
    power, estimate = logs, 0.0
    for squaring in range(60):
        peak = float(power.max())
        if peak == -np.inf:
            return peak, np.zeros(len(logs[0]))
        estimate += peak / 2**squaring
        power = power - peak
        vector = log_sum(power[0], axis=1)
        if np.isfinite(vector).all():
            ratios = log_sum(logs[0] + vector, axis=1) - vector
            if np.ptp(ratios) <= 1e-15 * (1 + np.abs(vector).max() + abs(estimate)) < np.inf:
                return float(ratios.mean()), vector
        power = _log_product(power, power)
    return estimate, vector


def _scaled_product(steps: Array) -> tuple[Array, float, float]:
    """The product with its largest entry 1, the logarithm of its scale, and the size lost on the way."""
    scales, kept = [], 1.0
    while True:
        scales.append(np.abs(steps).reshape(len(steps), -1).max(axis=1, initial=1e-300))
        steps = steps / scales[-1][:, None, None]
        if len(scales) > 1:
            kept *= min(float(scales[-1].min()), 1.0)
        if len(steps) == 1:
            return steps[0], float(np.log(np.concatenate(scales)).sum()), kept
        # Entries of at most 1 cannot overflow in a few levels, so not every level needs scaling.
        for _ in range(4):
            steps = _pair_up(steps, np.matmul) if len(steps) > 1 else steps


def _march(steps: Array, vector: Array) -> Array:
    """The direction of a vector at each edge, as the steps carry it round."""
    path = [vector]
    for step in steps / np.abs(steps).max(axis=(1, 2), keepdims=True):
        vector = step.dot(vector)
        if len(path) % 4 == 0:
            vector /= np.abs(vector).max()
        path.append(vector)
    return np.array(path)


def _eigen(matrix: Array, vectors: bool) -> tuple[float, Array, Array]:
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
        self._steps, self._gauge = steps, np.zeros((len(steps) + 1, steps.shape[1]))
        if not self._multiply():
            self._multiply(self._regauge())

    def _multiply(self, log_factor: float = 0.0) -> bool:
        self._whole, log_scale, kept = _scaled_product(self._steps)
        radius = max(_eigen(self._whole, False)[0], 1e-300)
        self.log_radius = log_factor + log_scale + math.log(radius)
        return kept * radius > _SAFE_LOSS

    def _regauge(self) -> float:
        """Measure each component in units of the dominant solution, which makes every step tame."""
        logs, gauge = np.log(np.abs(self._steps)), self._gauge
        gauge[0] = np.maximum(log_dominant(logs)[1], -1e9)
        for k, step in enumerate(logs):
            ahead = log_sum(step + gauge[k], axis=1)
            gauge[k + 1] = np.maximum(ahead - ahead.max(), -1e9)
        gauge[-1] = gauge[0]
        logs = logs + gauge[:-1, None, :] - gauge[1:, :, None]
        peaks = logs.max(axis=(1, 2), initial=-1e9)
        self._steps = np.sign(self._steps) * np.exp(logs - peaks[:, None, None])
        return float(peaks.sum())

    @cached_property
    def vectors(self) -> tuple[Array, Array]:
        """The directions of the right and of the left dominant solution, at every edge."""
        _, last, first = _eigen(self._whole, True)
        right = _march(self._steps, self._whole @ first)
        left = _march(self._steps[::-1].transpose(0, 2, 1), last @ self._whole)[::-1]
        return right * np.exp(self._gauge), left * np.exp(-self._gauge)


def log_radius(steps: Array) -> float:
    """log ρ of the product of exactly non-negative matrices, reducible and nilpotent ones included."""
    with np.errstate(all="ignore"):
        whole, log_scale, kept = _scaled_product(steps)
        if kept > _SAFE_LOSS and whole.min() > _SAFE_LOSS**2:
            return log_scale + math.log(_eigen(whole, False)[0])
        # Logarithms throughout are safest, but cost too much for a large matrix that has lost little.
        if kept > 1e-100 and len(whole) > 30:
            return log_scale + log_dominant(np.log(whole)[None])[0]
        return log_dominant(np.log(steps))[0]


def log_path(logs: Array, log_growth: float) -> Array:
    """The logarithm of the periodic solution at every edge, once `log_growth` is taken out of each step."""
    path = [log_dominant(logs)[1]]
    for step in logs:
        path.append(log_sum(step + path[-1], axis=1) - log_growth)
    return np.array(path)
