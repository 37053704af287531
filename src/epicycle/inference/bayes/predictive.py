"""Posterior predictive bands: where the observations would lie, over the posterior's draws."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress

import numpy as np

from epicycle.arrays import Array
from epicycle.dynamics.observing import BadLaw
from epicycle.dynamics.particles.swarm import Swarm
from epicycle.errors import EpicycleError, collected_warnings
from epicycle.inference.band import Band
from epicycle.inference.bayes.likelihoods import ByParticles
from epicycle.inference.expected import Expected
from epicycle.inference.fitted_laws import FittedLaws, laws_round
from epicycle.inference.particle_filter import ParticleFilter
from epicycle.inference.study import Study
from epicycle.numerics.observation_laws import LAW_NAMED

_VALUES, _FEWEST_VALUES, _ROOM = 4000, 200, 20_000_000
"""So many values are drawn for each row and observation, or fewer if they would not fit in so many numbers."""


def _share(study: Study, draws: int) -> int:
    """The values that each draw gives to a row."""
    return max(int(np.clip(_ROOM // study.rows.values.size, _FEWEST_VALUES, _VALUES)) // draws, 1)


def _observations(laws: FittedLaws, count: int, random: np.random.Generator) -> Array:
    """With the axes (draw, row, observation), and NaN where a law makes no sense."""
    drawn = np.full((count, *laws.rows.values.shape), np.nan)
    for column, (places, scatter) in enumerate(zip(laws.places, laws.scatters, strict=True)):
        arguments = (np.broadcast_to(each, (count, len(places))) for each in scatter.arguments)
        drawn[:, places, column] = LAW_NAMED[scatter.law].draw(random, *arguments)
    return drawn


def deterministic_band(study: Study, draws: Sequence[Mapping[str, float]], random: np.random.Generator) -> Band:
    """Observations round the whole run of each draw."""
    expected, count = Expected(study), _share(study, len(draws))
    drawn = []
    for values in draws:
        with collected_warnings():
            model = study.model.varied(values)
            laws = laws_round(study.rows, expected.observing.with_model(model), expected(model))
        drawn.append(_observations(laws, count, random))
    return Band.of_draws(np.concatenate(drawn))


def _one_row_ahead(chosen: ParticleFilter, likelihood: ByParticles, count: int, random: np.random.Generator) -> Array:
    rows = likelihood.study.rows
    drawn = np.full((count, *rows.values.shape), np.nan)

    def observe(row: int, swarm: Swarm) -> None:
        columns = chosen.engine.in_model_units(swarm)
        # A law need not make sense where its value is missing.
        with suppress(BadLaw):
            drawn[:, row] = chosen.observing.draw(rows.ends[row], random.choice(columns, count), random)

    seed = (int(random.integers(2**63)),)
    chosen.run(likelihood.particles, seed, before_weighing=observe, threads=likelihood.threads)
    return drawn


def stochastic_band(likelihood: ByParticles, draws: Sequence[Mapping[str, float]], random: np.random.Generator) -> Band:
    """Each row's observations given the rows before it. Whole runs would drift apart, and say little."""
    study, drawn = likelihood.study, []
    with collected_warnings():
        first = likelihood.checked_filter(likelihood.particles)
        for values in draws:
            # By chance a particle may reach a state that the model forbids, though none did for the chain.
            with suppress(EpicycleError):
                chosen = first.with_model(study.model.varied(values))
                drawn.append(_one_row_ahead(chosen, likelihood, _share(study, len(draws)), random))
    return Band.of_draws(np.concatenate(drawn) if drawn else np.full((1, *study.rows.values.shape), np.nan))
