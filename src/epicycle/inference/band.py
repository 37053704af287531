"""Where a fitted model expects each observation to lie: quantiles of its values, row by row."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from epicycle.arrays import Array

LEVELS = (0.025, 0.25, 0.5, 0.75, 0.975)
"""The median, and the ends of the central 50% and 95%."""


@dataclass(frozen=True, eq=False)
class Band:
    """`values` has the axes (level, row, observation). The `levels` rise, and lie in pairs round a half."""

    levels: tuple[float, ...]
    values: Array

    @classmethod
    def of_draws(cls, draws: Array, levels: tuple[float, ...] = LEVELS) -> Band:
        """From `draws` with the axes (draw, row, observation). Each quantile is one of them, so counts stay whole."""
        return cls(levels, np.quantile(draws, levels, axis=0, method="inverted_cdf"))

    @classmethod
    def of_quantiles(cls, quantiles: Callable[[float], Array], levels: tuple[float, ...] = LEVELS) -> Band:
        """From a function that gives the `quantiles` at one level, with the axes (row, observation)."""
        return cls(levels, np.array([quantiles(level) for level in levels]))

    @property
    def ranges(self) -> list[tuple[float, Array, Array]]:
        """The probability, the low ends and the high ends of each central range, the widest first."""
        pairs = range(len(self.levels) // 2)
        return [(self.levels[-1 - k] - self.levels[k], self.values[k], self.values[-1 - k]) for k in pairs]

    @property
    def median(self) -> Array | None:
        return self.values[self.levels.index(0.5)] if 0.5 in self.levels else None

    def share_inside(self, values: Array) -> Array:
        """For each observation, the share of its `values` that lie in the widest range. Missing ones do not count."""
        _, low, high = self.ranges[0]
        return ((low <= values) & (values <= high)).sum(axis=0) / np.isfinite(values).sum(axis=0).clip(1)
