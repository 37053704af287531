"""A study's likelihood at any values of the estimates: exact for its deterministic run, or by a particle filter."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from epicycle.arrays import Array
from epicycle.errors import collected_warnings
from epicycle.inference.bayes.density import Density, LogLikelihood, Target
from epicycle.inference.chance_options import FEWEST_PARTICLES
from epicycle.inference.expected import Expected, log_likelihood_by_row
from epicycle.inference.particle_filter import ParticleFilter
from epicycle.inference.spreading import Spread, Watch
from epicycle.inference.study import Study

FIRST_PARTICLES = 128
_LEAST_PARTICLES, _MOST_PARTICLES = 64, 20_000
"""Of those that are chosen. Fewer would save no time, and more would make a chain take days."""
WANTED_SD = 1.1
"""Of the log-likelihood. From 1 to 1.7 gives most for the work (Doucet and others 2015), and the tails have more."""
_REPLICATES, _TASKS = 8, 4
"""So many filters in each of so many tasks give that deviation to about an eighth."""
_SURELY_REFUSED = 4.0
"""A proposal whose log-likelihood is so much too low is taken once in 50 times."""
_MOST_TRIES, _MOST_GROWTH, _NEAR_ENOUGH = 4, 8, 1.5
"""The particles change by at most a factor of 8 in a try, and a factor below 1.5 is not tried again."""


@dataclass(frozen=True)
class Deterministic:
    study: Study

    def opened(self, watch: Watch) -> LogLikelihood:
        study, expected = self.study, Expected(self.study)
        return lambda values, _: float(log_likelihood_by_row(study, study.model.varied(values), expected).sum())


@dataclass(frozen=True)
class ByParticles:
    """`start` has values at which the model is known to run."""

    study: Study
    step: float | None
    particles: int
    start: Mapping[str, float]
    threads: int = 1

    def checked_filter(self, particles: int, passes: int = 1) -> ParticleFilter:
        """An engine checks its model when it first starts. That must not fall to any point that a chain tries."""
        model = self.study.model.varied(self.start)
        first = ParticleFilter(self.study, self.step).with_model(model)
        state = self.study.first_state(model) if self.study.from_orbit else None
        first.engine.check(particles, state, self.threads, passes=passes)
        return first

    def opened(self, watch: Watch) -> LogLikelihood:
        with collected_warnings():
            first = self.checked_filter(FEWEST_PARTICLES)

        def log_likelihood(values: Mapping[str, float], seed: int) -> float:
            at_values = first.with_model(self.study.model.varied(values))
            return at_values.run(self.particles, (seed,), before_leg=watch.check, threads=self.threads).log_likelihood

        return log_likelihood


def roughness(logs: Array) -> float:
    """The standard deviation of filters' log-likelihoods, as it bears on a chain.

    Now and then all particles die out, and a filter is lower by tens. That costs a chain one proposal, as a far
    smaller fall would. It is the lucky filters that make it stick.
    """
    median = np.median(logs)
    return float(np.maximum(logs, median - max(_SURELY_REFUSED, 2 * (logs.max() - median))).std(ddof=1))


def _repeats(task: tuple[Target, Array, tuple[int, ...]], watch: Watch) -> Array:
    target, point, seed = task
    return Density(target, np.random.default_rng(seed), watch)(np.tile(point, (_REPLICATES, 1)))


def with_enough_particles(spread: Spread, target: Target, point: Array, seed: tuple[int, ...]) -> Target:
    """The `target` with the particles that give the wanted deviation at `point`. Its square goes as 1 / particles."""
    for attempt in range(_MOST_TRIES):
        likelihood = target.likelihood
        assert isinstance(likelihood, ByParticles)
        found = spread.map(_repeats, [(target, point, (*seed, attempt, task)) for task in range(_TASKS)])
        heights = np.concatenate([[np.nan] if each is None else each for each in found])
        if not np.isfinite(heights).all():
            break
        wanted = likelihood.particles * min((roughness(heights) / WANTED_SD) ** 2, _MOST_GROWTH)
        particles = int(np.clip(math.ceil(wanted), _LEAST_PARTICLES, _MOST_PARTICLES))
        target = replace(target, likelihood=replace(likelihood, particles=particles))
        if 1 / _NEAR_ENOUGH < particles / likelihood.particles < _NEAR_ENOUGH:
            break
    return target
