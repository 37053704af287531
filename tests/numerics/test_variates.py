"""The random draws against SciPy's laws. They are reached through one step of a model, as that is compiled anyway."""

import math

import numpy as np
import pytest
from scipy import stats
from support import build

from epicycle.dynamics.particles.engine import Engine
from epicycle.numerics.draws.binomial import LEAST_FOR_REJECTION
from epicycle.numerics.draws.poisson import MOST_FOR_TABLE
from epicycle.numerics.draws.streams import xoshiro

DRAWS = 100_000
UNLIKELY = 1e-4
"""Of some 40 sound samples, one would fall below this p-value for one seed in 250."""
BELOW, ABOVE = 0.999 * LEAST_FOR_REJECTION, 1.001 * LEAST_FOR_REJECTION


@pytest.fixture(scope="module")
def engine():
    model = build(
        {"leaving": "I -> R : hazard * I", "coming": "-> B : mean"},
        parameters={"hazard": 1, "mean": 1, "sigma": 0},
        noise={"coming": "sigma"},
        initial={"I": 1000},
    )
    return Engine(model, np.array([0.0, 1.0]), step=1.0, varying=["hazard", "mean", "sigma"])


def one_step(engine, n=0, hazard=0.0, mean=0.0, sigma=0.0):
    """The numbers that leave, and those that come. Each argument may differ by particle."""
    swarm, place = engine.start(DRAWS, [1]), engine.model.compartments.index
    swarm.values[:, place("I")] = n
    swarm.varying[:] = np.column_stack(np.broadcast_arrays(hazard, mean, sigma))
    engine.advance(swarm, 0)
    np.testing.assert_array_equal(swarm.values[:, place("I")] + swarm.values[:, place("R")], n)
    return swarm.values[:, place("R")], swarm.values[:, place("B")]


def assert_follows(counts, law):
    """By chi-square, in bins that reach into both tails."""
    assert (counts == np.round(counts)).all()
    edges = np.unique(np.round(law.mean() + law.std() * np.linspace(-5, 8, 105)))
    below = law.cdf(edges)
    edges = edges[np.minimum(below, 1 - below) * len(counts) > 10]
    expected = np.diff(law.cdf(edges), prepend=0, append=1) * len(counts)
    found = np.bincount(np.searchsorted(edges, counts), minlength=len(expected))
    assert stats.chisquare(found, expected).pvalue > UNLIKELY


def test_the_generator_gives_the_words_of_its_authors_code():
    state, words = np.array([[1], [2], [3], [4]], dtype=np.uint64), []
    for _ in range(6):
        word, *state = xoshiro(*state)
        words.append(int(word[0]))
    assert words[:3] == [5, 211106232532999, 211106635186183]
    assert words[3:] == [9223759065350669058, 9250833439874351877, 13862484359527728515]


@pytest.mark.parametrize(
    ("n", "p"),
    [
        (1, 0.3),
        (5, 0.5),
        (40, 0.002),
        (1000, 0.001),
        (31, 0.5),
        (33, 0.499),
        (33, 0.501),
        (1000, BELOW / 1000),
        (1000, ABOVE / 1000),
        (1000, 1 - BELOW / 1000),
        (1000, 1 - ABOVE / 1000),
        (100_000, 0.001),
        (10**9, 0.3),
    ],
)
def test_binomial(engine, n, p):
    assert_follows(one_step(engine, n, -math.log1p(-p))[0], stats.binom(n, p))


@pytest.mark.parametrize("p", [1e-18, 1e-15, 1e-14])
def test_binomial_of_the_most_trials_at_a_tiny_chance_is_poisson(engine, p):
    assert_follows(one_step(engine, 2.0**53, p)[0], stats.poisson(2.0**53 * p))


@pytest.mark.parametrize("p", [0.01, 0.5, 0.9])
def test_binomial_of_the_most_trials_is_normal_and_skips_no_count(engine, p):
    n, drawn = 2.0**53, one_step(engine, 2.0**53, -math.log1p(-p))[0]
    assert stats.kstest((drawn - n * p) / math.sqrt(n * p * (1 - p)), "norm").pvalue > UNLIKELY
    assert stats.chisquare(np.bincount((drawn % 8).astype(int))).pvalue > UNLIKELY


@pytest.mark.parametrize("n", [0, 1, 1000, 2.0**53])
def test_chances_of_0_and_1(engine, n):
    assert (one_step(engine, n, 0.0)[0] == 0).all()
    assert (one_step(engine, n, 1e6)[0] == n).all()


def test_neighbours_with_unlike_laws_each_follow_their_own(engine):
    trials = [0, 3, 60, 5000, 10**7]
    drawn = one_step(engine, np.resize(trials, DRAWS), 0.1)[0].reshape(-1, len(trials))
    assert not drawn[:, 0].any()
    for n, counts in zip(trials[1:], drawn.T[1:], strict=True):
        assert_follows(counts, stats.binom(n, -math.expm1(-0.1)))
    assert np.abs(np.corrcoef(drawn.T[1:]) - np.eye(4)).max() < 4 / math.sqrt(len(drawn))


@pytest.mark.parametrize("mean", [0.01, 1, 60, MOST_FOR_TABLE, 1.001 * MOST_FOR_TABLE, 1e6])
def test_poisson_of_one_mean_for_all(engine, mean):
    assert_follows(one_step(engine, mean=mean)[1], stats.poisson(mean))


@pytest.mark.parametrize("means", [(5, 0), (0, 5), (BELOW, ABOVE)])
def test_poisson_of_unlike_means(engine, means):
    drawn = one_step(engine, mean=np.resize(means, DRAWS))[1].reshape(-1, 2)
    for mean, counts in zip(means, drawn.T, strict=True):
        if mean:
            assert_follows(counts, stats.poisson(mean))
        else:
            assert not counts.any()


@pytest.mark.parametrize("shape", [1e-4, 0.355, 0.999, 1.001, 20, 1e6])
def test_gamma_noise_makes_an_inflow_negative_binomial(engine, shape):
    """The mean is so large that nearly all the spread is the gamma's."""
    mean = 1e10
    counts = one_step(engine, mean=mean, sigma=shape**-0.5)[1]
    law = stats.nbinom(shape, shape / (shape + mean))
    # Each count is spread over its share of the unit interval.
    levels = law.cdf(counts[:20_000] - 1) + np.random.default_rng(0).random(20_000) * law.pmf(counts[:20_000])
    assert stats.kstest(levels, "uniform").pvalue > UNLIKELY
    assert counts.mean() == pytest.approx(mean, abs=4 * law.std() / math.sqrt(DRAWS))


def test_gamma_of_a_huge_shape_is_normal(engine):
    mean, shape = 1e15, 1e12
    counts = one_step(engine, mean=mean, sigma=shape**-0.5)[1]
    assert stats.kstest((counts - mean) / math.sqrt(mean + mean**2 / shape), "norm").pvalue > UNLIKELY
