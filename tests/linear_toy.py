"""A noisy autoregression, whose exact likelihood the Kalman filter gives: an oracle for iterated filtering."""

import math

import numpy as np
from scipy.optimize import brentq, minimize

from epicycle.inference.iterated.cloud import Space

TRUTH = np.array([1.0, 0.7, 0.0, math.log(8)])
"""x' = inflow + memory * x + exp(log_noise) * normal, from x = exp(log_first). Rows see x with normal errors."""


class LinearToy:
    def __init__(self, rows, seed, highs=(np.inf,) * 4):
        self.legs = rows
        self.space = Space(np.full(4, -np.inf), np.array(highs), np.array([False, False, False, True]))
        random, x, self.seen = np.random.default_rng(seed), math.exp(TRUTH[3]), []
        for _ in range(rows):
            x = TRUTH[0] + TRUTH[1] * x + math.exp(TRUTH[2]) * random.normal()
            self.seen.append(x + random.normal())

    def _filter(self, points, seed, watch, cloud=None):
        random, count, total = np.random.default_rng(seed), len(points), 0.0
        x = np.exp(points[:, 3])
        for leg, seen in enumerate(self.seen):
            watch.check()
            if cloud:
                cloud.walk_on(leg)
                points = cloud.points
            x = points[:, 0] + points[:, 1] * x + np.exp(points[:, 2]) * random.standard_normal(count)
            running = np.cumsum(np.exp(-((seen - x) ** 2) / 2) + 1e-300)
            total += math.log(running[-1] / count / math.sqrt(2 * math.pi))
            places = np.searchsorted(running / running[-1], (np.arange(count) + random.random()) / count)
            x = x[places]
            if cloud:
                cloud.resample(places)
        return total

    def perturbed(self, cloud, seed, watch, threads):
        return self._filter(cloud.points, seed, watch, cloud)

    def plain(self, z, particles, seed, watch, threads):
        return self._filter(np.tile(z, (particles, 1)), seed, watch)

    def exact(self, z):
        inflow, memory, log_noise, log_first = map(float, z)
        mean, variance, total = math.exp(log_first), 0.0, 0.0
        for seen in self.seen:
            mean, variance = inflow + memory * mean, memory**2 * variance + math.exp(2 * log_noise)
            total -= (math.log(2 * math.pi * (variance + 1)) + (seen - mean) ** 2 / (variance + 1)) / 2
            mean, variance = mean + variance / (variance + 1) * (seen - mean), variance / (variance + 1)
        return total

    def maximum(self):
        return minimize(lambda z: -self.exact(z), TRUTH).x

    def exact_ends(self, quantity):
        """Of the 95% profile interval."""
        best = self.maximum()

        def above_cutoff(value):
            held = {"type": "eq", "fun": lambda z: quantity(z) - value}
            found = minimize(lambda z: -self.exact(z), best, bounds=[(-8, 8)] * 4, constraints=held)
            return -found.fun - self.exact(best) + 1.920729

        def end(step):
            inside = quantity(best)
            for _ in range(8):
                if above_cutoff(inside + step) < 0:
                    return brentq(above_cutoff, inside, inside + step, xtol=1e-3)
                inside, step = inside + step, 1.5 * step
            return None

        return end(-0.1), end(0.1)
