"""One stretch of one chain.

With an exact likelihood a chain is an ensemble of emcee's walkers, which move by differential evolution. With a
particle filter it is a single walker, which moves by particle marginal Metropolis-Hastings (Andrieu, Doucet and
Holenstein 2010): it keeps the estimate of the likelihood at its point until it leaves, and so samples the exact
posterior however rough that estimate is. Both also leap, by proposals from the sketch of the posterior.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice

import numpy as np

from epicycle.arrays import Array
from epicycle.inference.bayes.density import Density, Refusals, Target
from epicycle.inference.bayes.peaks import Sketch
from epicycle.inference.spreading import Interrupted, Watch

_LEAPING = 0.6
"""The share of the steps that are leaps. The others carry a chain where the sketch is poor. Empirical."""
_EVOLVING = 0.3
"""In an ensemble, the share that are steps of differential evolution. The rest are strides."""

Place = tuple[Array, Array]
"""The walkers' points, and the log density at each."""


@dataclass(frozen=True)
class Stretch:
    """`steps` from the walkers' `points`. Their `heights` are None if they must be found, or estimated anew."""

    target: Target
    sketch: Sketch
    points: Array
    heights: Array | None
    steps: int
    seed: tuple[int, ...]


@dataclass(frozen=True)
class Walked:
    """`points` is (step, walker, estimate), and `heights` is (step, walker)."""

    points: Array
    heights: Array
    refusals: Refusals


def _ensemble(density: Density, sketch: Sketch, place: Place, random: np.random.Generator) -> Iterator[Place]:
    import emcee

    moves = [
        (emcee.moves.MHMove(lambda points, _: sketch.leaps(points, random)), _LEAPING),
        (emcee.moves.DEMove(sigma=0.3), _EVOLVING),
        (emcee.moves.MHMove(lambda points, _: sketch.strides(points, random)), 1 - _LEAPING - _EVOLVING),
    ]
    sampler = emcee.EnsembleSampler(*place[0].shape, density, moves=moves, vectorize=True)
    # emcee's own wrapper prints any exception that passes through it, and an interruption is one.
    sampler.log_prob_fn = density
    stream = np.random.RandomState(random.integers(2**32, size=4)).get_state()
    first = emcee.State(place[0], log_prob=place[1], random_state=stream)
    for state in sampler.sample(first, iterations=None, store=False, skip_initial_state_check=True):
        yield state.coords.copy(), state.log_prob.copy()


def _metropolis(density: Density, sketch: Sketch, place: Place, random: np.random.Generator) -> Iterator[Place]:
    point, height = place
    while True:
        propose = sketch.leaps if random.uniform() < _LEAPING else sketch.strides
        proposed, log_ratio = propose(point, random)
        reached = density(proposed)
        if reached - height + log_ratio > -random.exponential():
            point, height = proposed, reached
        yield point, height


def walk(stretch: Stretch, watch: Watch) -> Walked:
    """All the steps of a `stretch` or, if it is interrupted, those that were made."""
    random = np.random.default_rng(stretch.seed)
    density = Density(stretch.target, random, watch)
    walkers, size = stretch.points.shape
    move = _metropolis if walkers == 1 else _ensemble
    points, heights = [], []
    # A walker that starts where there is no mass compares one infinite depth with another.
    with suppress(Interrupted), np.errstate(invalid="ignore"):
        first = stretch.points, density(stretch.points) if stretch.heights is None else stretch.heights
        for at, height in islice(move(density, stretch.sketch, first, random), stretch.steps):
            points.append(at)
            heights.append(height)
    return Walked(np.reshape(points, (-1, walkers, size)), np.reshape(heights, (-1, walkers)), density.refusals)
