"""The bootstrap particle filter (Gordon, Salmond and Smith 1993), whose likelihood is right on average.

For each row, the particles move on by chance, each is weighed by the probability that it gives to the row's values,
and a new swarm is drawn by those weights. The mean weight is the row's share of the likelihood. Only the present
swarm is kept, so memory does not grow with the rows.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from epicycle.arrays import Array
from epicycle.dynamics.observing import Observing
from epicycle.dynamics.particles.engine import Engine
from epicycle.dynamics.particles.swarm import Swarm
from epicycle.errors import NoAnswerError
from epicycle.inference.study import IN_A_GAP, Study
from epicycle.model.grouped import GroupedModel
from epicycle.model.inner import InnerModel
from epicycle.numerics.kinds import kinds_of
from epicycle.numerics.resampling import Resampled, resampled

FLOOR = 1e-18
"""The least probability of one value, as in He, Ionides and King (2010). It lets a filter go on past an outlier."""
_LOG_FLOOR = math.log(FLOOR)
_MOVING, _RESAMPLING = 0, 1
"""The last words of the seeds of the filter's two streams."""

Visit = Callable[[int, Swarm], None]


class Failure(NamedTuple):
    """No particle explains an `observation` in a `row`. Their means for it ran from `low` to `high`."""

    row: int
    observation: int
    low: float
    high: float


@dataclass(frozen=True, eq=False)
class Filtered:
    """Each row's log-likelihood given those before it, and its `effective` number of particles."""

    by_row: Array
    effective: Array
    failures: list[Failure]
    swarm: Swarm
    """After the last row."""

    @property
    def log_likelihood(self) -> float:
        return float(self.by_row.sum())


class ParticleFilter:
    """With steps of at most `step`, or exact if that is None. Each particle has its own values of the `varying`."""

    def __init__(self, study: Study, step: float | None, varying: Sequence[str] = ()) -> None:
        self.study = study
        self.engine = Engine(study.model, study.times, step=step, tallies=study.observed.tallies, varying=varying)
        self.observing = Observing(study.observed, self.engine.model, self.engine.per_particle)
        self._on_orbit = self._orbit_of(study.model)

    def _orbit_of(self, model: InnerModel | GroupedModel) -> Array | None:
        return self.study.first_state(model) if self.study.from_orbit else None

    def check(self, particles: int, passes: int, threads: int | None) -> None:
        """Refuse a model that cannot run by chance, or hours of work. A start is rounded, as a fit's is not whole."""
        self.engine.check(particles, self._on_orbit, threads, fitted=True, passes=passes)

    def with_model(self, model: InnerModel | GroupedModel) -> Self:
        """For the study's model with other values."""
        changed = copy.copy(self)
        changed.engine = self.engine.with_model(model)
        changed.observing = self.observing.with_model(changed.engine.model)
        changed._on_orbit = self._orbit_of(model)
        return changed

    def _failure(self, row: int, columns: Array, floored: Array, weights: Array) -> Failure | None:
        """If most of the weight rests on the floor. `floored` has the axes (particle, observation)."""
        if weights @ floored.any(axis=1) <= weights.sum() / 2:
            return None
        observation = int((weights @ floored).argmax())
        # The laws of the others need not make sense in a row where they have no value.
        alone = replace(self.study.observed, each=(self.study.observed.each[observation],))
        observing = Observing(alone, self.engine.model, self.engine.per_particle)
        means = observing.means(self.study.rows.ends[row], columns[weights > 0])
        return Failure(row, observation, float(means.min()), float(means.max()))

    def _weigh(self, row: int, swarm: Swarm, offset: float) -> tuple[Resampled, Failure | None]:
        rows, columns = self.study.rows, self.engine.in_model_units(swarm)
        # Many particles have the same counts, and so share one density.
        firsts, kinds = kinds_of(columns, self.observing.columns_read)
        logs = self.observing.log_densities(
            rows.ends[row], columns.take(firsts, axis=0), rows.values[row], forgiving=swarm.spoiled is not None
        )
        drawn = resampled(logs, _LOG_FLOOR, kinds, swarm.spoiled, offset)
        if drawn.log_mean == -math.inf:
            raise NoAnswerError(f"by the row of {rows.describe(row)}, every particle has values that are impossible")
        if not drawn.is_floored:
            return drawn, None
        return drawn, self._failure(row, columns, (logs < _LOG_FLOOR).take(kinds, axis=0), drawn.weights)

    def run(
        self,
        particles: int,
        seed: Sequence[int],
        *,
        values: Array | None = None,
        state: Array | None = None,
        before_leg: Visit | None = None,
        before_weighing: Visit | None = None,
        after_resampling: Callable[[Array], None] | None = None,
        forgiving: bool = False,
        threads: int = 1,
    ) -> Filtered:
        """One pass through the rows, from the `values` of the varying, with the axes (particle, varying).

        A first `state` takes the place of the study's. `before_leg` is called with each leg and the swarm,
        `before_weighing` with each row and the swarm, and `after_resampling` with the places that were drawn.
        If `forgiving`, a particle whose own values make a rate or a law impossible gets no weight, and is no error.
        """
        rows = self.study.rows
        state = self._on_orbit if state is None else state
        swarm = self.engine.start(particles, (*seed, _MOVING), state=state, values=values, forgiving=forgiving)
        offsets = np.random.default_rng([*seed, _RESAMPLING]).random(len(rows))
        is_blank = np.asarray(np.isnan(rows.values).all(axis=1))
        by_row, effective, failures = np.zeros(len(rows)), np.full(len(rows), float(particles)), []
        for leg, row in enumerate(self.study.row_of_leg.tolist()):
            if before_leg is not None:
                before_leg(leg, swarm)
            self.engine.advance(swarm, leg, threads)
            if row == IN_A_GAP:
                continue
            if before_weighing is not None:
                before_weighing(row, swarm)
            if is_blank[row]:
                continue
            drawn, failure = self._weigh(row, swarm, offsets[row])
            by_row[row], effective[row] = drawn.log_mean, drawn.effective
            if failure is not None:
                failures.append(failure)
            swarm.take(drawn.places)
            if after_resampling is not None:
                after_resampling(drawn.places)
        return Filtered(by_row, effective, failures, swarm)
