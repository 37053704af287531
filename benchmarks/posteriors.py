"""Posteriors against quadrature, and what they cost. Name the parts to run, or none for the first three.

flu        the boarding school's deterministic posterior, and its effective draws a second against plain emcee
particles  particle MCMC on a small epidemic, whose exact likelihood comes from the forward algorithm
errors     whether the stated effective sample sizes match the real scatter, over many seeds
exact-flu  the boarding school by particle MCMC with exact runs. No oracle reaches that far, so this is only timed

A miss is a quantile's distance from the truth, in the Monte Carlo errors that its own effective sample size implies.
"""

import sys
import time
import warnings
from pathlib import Path

import common  # noqa: F401  (one thread for the linear algebra)
import emcee
import numpy as np
import pandas as pd
from scipy import stats
from scipy.integrate import odeint

import epicycle as ec
from epicycle.inference.bayes.convergence import TAILS
from epicycle.inference.bayes.density import Target
from epicycle.inference.bayes.sampling import Plan, Sampler
from epicycle.inference.bayes.scales import Scale, Scales
from epicycle.inference.spreading import spreading

TESTS = Path(__file__).resolve().parent.parent / "tests"
sys.path.insert(0, str(TESTS))
from posterior_oracles import distribution, flu_posterior, misses, sir_likelihood  # noqa: E402

FLU = TESTS / "cases" / "richer" / "school-flu.toml"
DATA = FLU.with_suffix(".csv")
PUBLISHED = {"beta": "1.689 (1.659-1.719)", "gamma": "0.482 (0.461-0.504)", "R0": "3.50 (3.36-3.66)"}
MOST_MISS = 3.5
"""Of nine honest misses, the largest exceeds this once in 250 runs."""


def timed_fit(model, data, **options):
    # A short fit first, so that compiling and importing are not counted.
    ec.fit(model, data, bayes=True, threads=1, chains=1, draws=10, **options)
    start = time.process_time()
    found = ec.fit(model, data, bayes=True, threads=1, **options)
    seconds = time.process_time() - start
    print(f"  {seconds:.1f} s of CPU for {found.chains} chains of {found.draws_per_chain:,} draws, one in {found.thin}")
    assert found.converged
    return found, seconds


def entries(found):
    return {**found.parameters, "R0": found.r0}


def in_words(median, low, high):
    return f"{median:.4f} ({low:.4f}-{high:.4f})"


def compare(found, truths, weights):
    for name, entry in entries(found).items():
        ordered, shares = distribution(truths[name], weights)
        missed = misses(entry, truths[name], weights)
        print(
            f"  {name:5} {in_words(entry['value'], entry['low'], entry['high'])}, by quadrature "
            f"{in_words(*np.interp([0.5, *TAILS], shares, ordered))}. R-hat {entry['rhat']:.3f}, "
            f"ESS {entry['ess']:,.0f}, largest miss {abs(missed).max():.1f}"
        )
        assert abs(missed).max() < MOST_MISS


def plain_emcee(in_bed):
    """Effective draws a second, by hand: LSODA and the default moves, started at the answer and with no warm-up."""

    def log_density(point):
        beta, gamma = point
        if not (0.5 < beta < 4 and 0.1 < gamma < 1):
            return -np.inf

        def slope(state, t):
            infection = beta * state[0] * state[1] / 763
            return -infection, infection - gamma * state[1]

        means = odeint(slope, (762, 1), np.arange(len(in_bed) + 1.0))[1:, 1]
        return in_bed @ np.log(means) - means.sum()

    first = np.random.default_rng(0).normal([1.689, 0.482], [0.015, 0.011], (8, 2))
    sampler = emcee.EnsembleSampler(8, 2, log_density)
    start = time.process_time()
    sampler.run_mcmc(emcee.State(first, random_state=np.random.RandomState(0).get_state()), 2000)
    seconds = time.process_time() - start
    return 8 * 2000 / sampler.get_autocorr_time(quiet=True).max() / seconds


def flu():
    print("The boarding school, deterministic. Published:", ", ".join(map(" ".join, PUBLISHED.items())))
    in_bed = pd.read_csv(DATA)["in_bed"].to_numpy()
    found, seconds = timed_fit(ec.load(FLU), DATA)
    beta, gamma, weights = flu_posterior(in_bed, 400)
    compare(found, {"beta": beta, "gamma": gamma, "R0": beta / gamma}, weights)
    ours, theirs = min(each["ess"] for each in found.parameters.values()) / seconds, plain_emcee(in_bed)
    print(f"  {ours:.0f} effective draws a second with everything counted, {ours / theirs:.1f} times plain emcee's")


def particles():
    print("An epidemic among 15, by particle MCMC with 3 particles")
    in_bed = [2, 5, 8, 6, 3, 3, 0, 1]
    model = ec.loads(FLU.read_text().replace("/ 763", "/ 15")).with_parameters(S=13, I=2)
    data = pd.DataFrame({"t": np.arange(1, 9), "in_bed": in_bed})
    found, _ = timed_fit(model, data, stochastic=True, particles=3)
    print(f"  one filter's log-likelihood has a standard deviation of {found.log_likelihood_sd:.2f}")
    middles = (np.arange(50) + 0.5) / 50
    beta, gamma = np.meshgrid(0.5 + 3.5 * middles, 0.1 + 0.9 * middles)
    weights = np.vectorize(lambda b, g: sir_likelihood(b / 15, g, 13, 2, in_bed))(beta, gamma)
    # Each cell is split in 36, so that a quantile does not stick to the grid's lines.
    middles = (np.arange(300) + 0.5) / 300
    beta, gamma = np.meshgrid(0.5 + 3.5 * middles, 0.1 + 0.9 * middles)
    compare(found, {"beta": beta, "gamma": gamma, "R0": beta / gamma}, np.kron(weights, np.ones((6, 6))))


class Skewed:
    """x is Gamma(3), and y lies close to it. With `noise`, the likelihood is estimated without bias."""

    def __init__(self, noise):
        self.noise = noise

    def opened(self, watch):
        def log_likelihood(values, seed):
            error = self.noise and self.noise * np.random.default_rng(seed).normal() - self.noise**2 / 2
            return 2 * np.log(values["x"]) - values["x"] - 2 * (values["y"] - values["x"]) ** 2 + error

        return log_likelihood


def errors(seeds=20):
    print(f"Misses over {seeds} seeds, of which the root mean square is 1 if the effective sample sizes are honest")
    scales = Scales([Scale("x", "", stats.uniform(0, 30), 0, 30), Scale("y", "", stats.uniform(-10, 50), -10, 40)])
    grid = np.linspace(0, 30, 30001)
    for noise, kind in (0.0, "ensembles"), (1.1, "particle MCMC"):
        missed = []
        for seed in range(seeds):
            with spreading(1) as spread:
                [sample] = Sampler(Target(scales, Skewed(noise)), Plan(4, 500, seed, noise > 0), spread).samples(None)
            ends = np.quantile(scales.values(sample.points)[..., 0], [0.5, *TAILS])
            entry = dict(zip(("value", "low", "high"), ends, strict=True)) | vars(sample.mixing[0])
            missed.append(misses(entry, grid, stats.gamma(3).pdf(grid)))
        print(f"  {kind}: {np.sqrt(np.mean(np.square(missed))):.2f}, and the largest {np.abs(missed).max():.1f}")


def exact_flu():
    print("The boarding school, by particle MCMC with exact runs")
    found, _ = timed_fit(ec.load(FLU), DATA, stochastic=True)
    print(f"  {found.particles} particles, and a standard deviation of {found.log_likelihood_sd:.2f}")
    for name, entry in entries(found).items():
        print(f"  {name:5} {in_words(entry['value'], entry['low'], entry['high'])}. ESS {entry['ess']:,.0f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", ec.EpicycleWarning)
    parts = {"flu": flu, "particles": particles, "errors": errors, "exact-flu": exact_flu}
    for part in sys.argv[1:] or list(parts)[:3]:
        parts[part]()
