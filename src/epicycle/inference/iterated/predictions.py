"""The last filters, at the estimates: the log-likelihood that is reported, and what the model expects of each row."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from epicycle.arrays import Array
from epicycle.dynamics.observing import BadLaw
from epicycle.dynamics.particles.swarm import Swarm
from epicycle.inference.band import LEVELS, Band
from epicycle.inference.iterated.climbing import Seed
from epicycle.inference.iterated.filters import StudyFilters
from epicycle.inference.particle_filter import Filtered
from epicycle.inference.spreading import Watch


class Predicted(NamedTuple):
    """Each row from those before it. `means` and `residuals` have the axes (row, observation).

    A residual is the normal quantile of the value's rank among the particles' draws. Under the right model they are
    independent and standard normal.
    """

    band: Band
    means: Array
    residuals: Array


@dataclass(frozen=True, eq=False)
class LastFilter:
    filters: StudyFilters
    z: Array
    particles: int
    seed: Seed
    predicts: bool


def last_filter(task: LastFilter, watch: Watch) -> tuple[Filtered, Predicted | None]:
    particle_filter, rows = task.filters.at(task.z), task.filters.study.rows
    random = np.random.default_rng([*task.seed, 0, 0, 1])
    quantiles = np.full((len(LEVELS), *rows.values.shape), np.nan)
    means, ranks = np.full((2, *rows.values.shape), np.nan)

    def predict(row: int, swarm: Swarm) -> None:
        columns = particle_filter.engine.in_model_units(swarm)
        # A law need not make sense where its value is missing.
        with suppress(BadLaw):
            draws = particle_filter.observing.draw(rows.ends[row], columns, random)
            means[row] = particle_filter.observing.means(rows.ends[row], columns).mean(axis=0)
            quantiles[:, row] = Band.of_draws(draws).values
            # Ties are broken at random, or a run of zeros would look like a run of residuals.
            below, equal = (draws < rows.values[row]).sum(axis=0), (draws == rows.values[row]).sum(axis=0)
            ranks[row] = (below + 0.5 + random.random(len(equal)) * equal) / (len(draws) + 1)

    filtered = particle_filter.run(
        task.particles, task.seed, before_leg=watch.check, before_weighing=predict if task.predicts else None
    )
    watch.advance()
    residuals = np.where(np.isnan(rows.values), np.nan, ndtri(ranks))
    return filtered, Predicted(Band(LEVELS, quantiles), means, residuals) if task.predicts else None
