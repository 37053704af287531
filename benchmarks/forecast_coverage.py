"""How often a forecast's bands hold the weeks that were held out, on series with noise in their transmission.

    python benchmarks/forecast_coverage.py [SERIES [KIND ...]]

The series have the seeds 1 to SERIES, by default 100. Their data end in each of the four seasons in turn. Fits see only
the weeks before, and start 30% from the truth. The weeks of one series miss together, so errors are between series.
"""

import sys
import time
import warnings

import common  # noqa: F401
import noisy_series
import numpy as np
from noisy_series import STEP, TRUTH, WEEKS

import epicycle as ec

HORIZON = 8
LEVELS = (0.05, 0.25, 0.75, 0.95)
TARGET = 0.85, 0.95
"""For the 90% band of a stochastic forecast."""


def guess(names, seed):
    signs = np.random.default_rng([seed, 1]).choice([-1, 1], len(names))
    return noisy_series.model(**{name: TRUTH[name] * 1.3**sign for name, sign in zip(names, signs, strict=True)})


def with_the_truth(known, seed):
    return noisy_series.model(), {"step": STEP, "particles": 300}


def with_estimates(known, seed):
    names = ["beta", "amplitude", "shake"]
    effort = {"step": STEP, "particles": 200, "iterations": 30, "starts": 1, "intervals": False, "threads": 1}
    return ec.fit(guess(names, seed), known, estimate=names, stochastic=True, seed=seed, **effort), {"particles": 300}


def deterministic_with_the_truth(known, seed):
    return noisy_series.model(), {"stochastic": False}


def deterministic_with_estimates(known, seed):
    """The spread of the counts is estimated too, so that it can take up the noise that the model lacks."""
    names = ["beta", "amplitude", "k"]
    return ec.fit(guess(names, seed), known, estimate=names, starts=1, intervals=False), {"stochastic": False}


KINDS = {
    "true": with_the_truth,
    "estimated": with_estimates,
    "deterministic-true": deterministic_with_the_truth,
    "deterministic-estimated": deterministic_with_estimates,
}


def scores(kind, seed):
    """By horizon: whether the 90% and the 50% band hold the count, and the 90% band's interval score."""
    weeks = WEEKS + seed % 4 * WEEKS // 4
    data = noisy_series.series(seed, weeks + HORIZON)
    known, counts = data[:weeks], data["cases"].to_numpy()[weeks:]
    model, options = KINDS[kind](known, seed)
    found = ec.forecast(model, known, until=weeks + HORIZON, quantiles=LEVELS, seed=seed, threads=1, **options)
    low, lower_quartile, upper_quartile, high = found.quantiles["cases"].values()
    miss = np.maximum(low - counts, 0) + np.maximum(counts - high, 0)
    return miss == 0, (lower_quartile <= counts) & (counts <= upper_quartile), high - low + miss / LEVELS[0]


def with_error(by_series):
    return f"{by_series.mean():.1%} ± {by_series.mean(axis=1).std(ddof=1) / np.sqrt(len(by_series)):.1%}"


def main(series, kinds):
    warnings.simplefilter("ignore", ec.EpicycleWarning)
    missed = []
    for kind in kinds:
        began, found = time.process_time(), []
        for seed in range(1, series + 1):
            try:
                found.append(scores(kind, seed))
            except ec.NoAnswerError as error:
                print(f"{kind}: no answer for series {seed}: {error}")
        in_90, in_50, score = np.swapaxes(found, 0, 1)
        print(f"{kind}: {len(found)} series, {time.process_time() - began:.0f} s of CPU")
        print(f"  90% band {with_error(in_90)}, 50% band {with_error(in_50)}, interval score {score.mean():.0f}")
        print(
            f"  90% band in weeks 1 to {HORIZON}: {' '.join(f'{each:.0%}' for each in in_90.mean(axis=0))}", flush=True
        )
        if not kind.startswith("deterministic") and not TARGET[0] <= in_90.mean() <= TARGET[1]:
            missed.append(kind)
    if missed:
        sys.exit(f"outside {TARGET[0]:.0%} to {TARGET[1]:.0%}: {', '.join(missed)}")


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 100, sys.argv[2:] or list(KINDS))
