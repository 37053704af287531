"""A fit against solve_ivp inside least_squares, and how often the interval for R0 covers the truth.

The counts are simulated from the chikungunya model.
"""

import math
import os
import sys
import tempfile
import time
import warnings

import numpy as np
import pandas as pd
from common import seconds
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares
from scipy.special import xlogy
from scipy.stats import poisson

import epicycle as ec

TRUTH = ec.load("chikungunya-reunion")
RUN = ec.simulate(TRUTH, start=28, end=420, step=7)
MEANS, START = RUN.flows["cases"][1:], TRUTH.with_parameters(peak_bites=0.2, trough=0.05)


def ours(counts, **options):
    table = pd.DataFrame({"t": RUN.times[1:], "simulated": counts})
    return ec.fit(START, table, column="simulated", observe="cases", estimate="peak_bites,trough", **options)


def by_hand(counts):
    """The Poisson maximum, by Gauss-Newton on the deviance residuals, as `fit` finds it."""

    def means(logs):
        bites, trough = np.exp(logs)

        def slope(t, y):
            e, i, S, E, I, _ = y
            p = bites * 785000 * 2 * (1 + trough + (1 - trough) * math.cos(2 * math.pi * t / 364 - math.pi / 6))
            infections = i * S / 785000 / 4
            return [
                (p - e - i) * I / 785000 / 4 - e / 7 - e / 30,
                e / 7 - i / 30,
                -infections,
                infections - E / 4,
                E / 4 - I / 7,
                E / 4,
            ]

        path = solve_ivp(slope, (28, 420), [0, 0, 784999, 1, 0, 0], "LSODA", RUN.times, rtol=1e-8, atol=1e-8)
        return np.diff(path.y[5]).clip(1e-12)

    def residuals(logs):
        expected = means(logs)
        deviance = 2 * (xlogy(counts, counts / expected) - counts + expected)
        return np.sign(counts - expected) * np.sqrt(deviance.clip(0))

    found = least_squares(residuals, np.log([0.2, 0.05]), diff_step=1e-6, xtol=1e-7, gtol=1e-6)
    return found.x, means


def paired_cpu_seconds(first, second, rounds=9):
    """The median CPU times of two calls that take turns."""

    def cpu_seconds(action):
        start = time.process_time()
        action()
        return time.process_time() - start

    return np.median([(cpu_seconds(first), cpu_seconds(second)) for _ in range(rounds)], axis=0)


def speed():
    counts, plain = np.random.default_rng(0).poisson(MEANS), {"errors": "poisson", "starts": 1, "intervals": False}
    with tempfile.TemporaryDirectory() as os.environ["EPICYCLE_CACHE"]:
        print(f"compiling: {seconds(lambda: ours(counts, **plain), 1):.1f} s")
    logs, means = by_hand(counts)
    reached = poisson.logpmf(counts, means(logs)).sum()
    print(f"log-likelihoods: {ours(counts, **plain).log_likelihood:.3f} and {reached:.3f}")
    for label, options in (("one start", plain), ("eight starts and all intervals", {"errors": "poisson"})):
        mine, theirs = paired_cpu_seconds(lambda options=options: ours(counts, **options), lambda: by_hand(counts))
        print(f"{label}: {theirs / mine:.1f} times as fast as one start of least_squares ({mine:.3f} s)")


def coverage(outbreaks):
    truth, random, covered = ec.r0(TRUTH).value, np.random.default_rng(1), 0
    for _ in range(outbreaks):
        found = ours(random.negative_binomial(10, 10 / (10 + MEANS)), starts=1).r0
        covered += found["low"] <= truth <= found["high"]
    print(f"the 95% interval covers R0 in {covered} of {outbreaks} outbreaks with negative binomial noise")


with warnings.catch_warnings(action="ignore"):
    speed()
    coverage(int(sys.argv[1]) if len(sys.argv) > 1 else 200)
