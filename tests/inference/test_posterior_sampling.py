"""The chains and their diagnostics, on densities whose answers are known."""

import itertools
import math
from dataclasses import dataclass

import numpy as np
import pytest
from scipy import stats
from scipy.signal import lfilter

import epicycle as ec
from epicycle.errors import collected_warnings
from epicycle.inference.bayes import doubts
from epicycle.inference.bayes.convergence import Mixing, effective_size, why_unconverged
from epicycle.inference.bayes.density import Target
from epicycle.inference.bayes.likelihoods import roughness
from epicycle.inference.bayes.sampling import Plan, Sample, Sampler
from epicycle.inference.bayes.scales import Scale, Scales
from epicycle.inference.spreading import spreading

FLAT = Scale("x", "uniform(-10, 10)", stats.uniform(-10, 20), -10, 10)


@dataclass
class Toy:
    log_likelihood: object

    def opened(self, watch):
        return lambda values, seed: self.log_likelihood(values["x"])


def sampled(toy, *, draws=150, chains=2, threads=1):
    with spreading(threads) as spread:
        sampler = Sampler(Target(Scales([FLAT]), toy), Plan(chains, draws, 0, False), spread)
        [sample] = sampler.samples(None)
    return FLAT.value(sample.points[..., 0]), sample, sampler


def warnings_of(check, *arguments):
    with collected_warnings() as given:
        check(*arguments)
    return " ".join(given)


@pytest.mark.parametrize(("low", "high"), [(-math.inf, math.inf), (0.5, math.inf), (-math.inf, 2.0), (0.5, 2.0)])
def test_a_prior_keeps_its_mass_and_mean_on_its_unbounded_scale(low, high):
    scale = Scale("x", "", stats.norm(1, 2), low, high)
    z = np.linspace(-30, 30, 3001)
    masses = np.exp(scale.log_prior(z)) * (z[1] - z[0])
    assert masses.sum() == pytest.approx(scale.mass, rel=1e-6)
    assert masses @ scale.value(z) / masses.sum() == pytest.approx(
        stats.truncnorm.mean((low - 1) / 2, (high - 1) / 2, 1, 2)
    )
    assert scale.z(scale.value(z[1400:1600])) == pytest.approx(z[1400:1600])


def test_two_peaks_get_their_own_shares_and_a_warning():
    def two_peaks(x):
        return np.logaddexp(math.log(0.8) - 50 * (x - 4) ** 2, math.log(0.2) - 50 * (x + 4) ** 2)

    values, sample, _ = sampled(Toy(two_peaks), chains=4)
    is_upper = 1.0 * (values > 0)
    assert abs(is_upper.mean() - 0.8) < 3 * math.sqrt(0.8 * 0.2 / effective_size(is_upper)) < 0.15
    assert "separate peaks" in warnings_of(doubts.warn_of_peaks, ["x"], sample.points)


def test_points_where_the_model_cannot_run_have_no_mass_on_any_threads():
    def only_above_0(x):
        if x < 0:
            raise ec.InputError("a rate is negative")
        return -x * x / 2

    values, sample, sampler = sampled(Toy(only_above_0))
    assert values.min() >= 0
    assert abs(values.mean() - stats.halfnorm.mean()) < 3 * stats.halfnorm.std() / math.sqrt(sample.mixing[0].ess)
    assert "a rate is negative" in warnings_of(doubts.warn_of_refusals, sampler.refusals)
    assert (sampled(Toy(only_above_0), threads=2)[0] == values).all()


def test_data_that_are_impossible_everywhere_are_refused():
    with pytest.raises(ec.NoAnswerError, match="impossible at all the"):
        sampled(Toy(lambda x: -math.inf))


def test_walkers_that_move_as_one_count_as_one():
    # An autoregression with the coefficient a has an effective size of n (1 - a) / (1 + a).
    chains = lfilter([1], [1, -0.5], np.random.default_rng(0).normal(size=(4, 1500)))
    assert Mixing.of(np.repeat(chains[..., None], 8, axis=2)).ess == pytest.approx(6000 / 3, rel=0.2)


def test_chains_that_disagree_or_drift_have_not_converged():
    draws = np.random.default_rng(0).normal(size=(4, 100, 8))
    assert why_unconverged({"x": Mixing.of(draws)}) == ""
    for shift in np.array([0, 0, 0, 1])[:, None, None], np.linspace(0, 1.5, 100)[:, None]:
        assert "R-hat should be at most 1.01" in why_unconverged({"x": Mixing.of(draws + shift)})
    assert "at least 400" in why_unconverged({"x": Mixing.of(draws[:, :10])})
    assert Mixing.of(draws[:, :3]).ess == 4 * 8
    assert "too few different draws" in why_unconverged({"x": Mixing.of(0 * draws)})


@pytest.mark.parametrize(
    ("scale", "posterior", "words"),
    [
        (FLAT, stats.norm(7, 1), ""),
        (FLAT, stats.truncnorm(-9, 0, 10, 1), "piles against 10"),
        (FLAT, FLAT.law, "from edge to edge"),
        (Scale("x", "", stats.lognorm(2), 0, math.inf), stats.lognorm(2), ""),
        (Scale("x", "", stats.norm(), -math.inf, math.inf), stats.norm(5, 0.1), "far out in a tail"),
    ],
)
def test_a_prior_that_shapes_the_answer_is_named(scale, posterior, words):
    z = scale.z(posterior.ppf(np.linspace(0.001, 0.999, 500)))
    given = warnings_of(doubts.warn_of_shape, scale, z) + warnings_of(doubts.warn_of_peaks, ["x"], z[:, None])
    assert words in given
    assert bool(given) == bool(words)


@pytest.mark.parametrize("deviation", [1, 10])
def test_a_filter_that_now_and_then_dies_out_is_not_much_rougher(deviation):
    logs = stats.norm.ppf(np.linspace(0.01, 0.99, 50), scale=deviation)
    assert roughness(logs) == pytest.approx(deviation, rel=0.02)
    assert roughness(np.append(logs, -80)) < 1.25 * deviation


def test_a_rough_filter_and_a_stuck_chain_are_named():
    moved = np.ones((2, 999, 1), dtype=bool)
    sample = Sample(np.zeros((2, 1000, 1, 1)), np.zeros((2, 1000, 1)), moved, 1000, 1, 0, True)
    assert warnings_of(doubts.warn_of_roughness, sample, 100, 1.4) == ""
    moved[1, 300:499] = False
    given = warnings_of(doubts.warn_of_roughness, sample, 100, 5.5)
    assert "deviation of 5.5" in given
    assert "for 200 of its 1,000 steps" in given


def test_an_interrupted_sample_keeps_the_steps_that_all_chains_have_made(capsys):
    with spreading(1) as spread:
        toy = Toy(lambda x: -x * x / 2)
        samples = Sampler(Target(Scales([FLAT]), toy), Plan(1, None, 0, False), spread).samples(None)
        first = next(samples)
        calls = itertools.count()

        def stopping(x):
            if next(calls) == 100:
                spread._asked_to_stop.set()
            return -x * x / 2

        toy.log_likelihood = stopping
        [last] = samples
    assert last.warm
    assert capsys.readouterr() == ("", "")
    assert first.steps < last.steps < 2 * first.steps
    assert (last.points[:, : first.steps] == first.points).all()
