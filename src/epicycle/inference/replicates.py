"""Several independent filters: their pooled likelihood, its Monte Carlo error, and what they could not explain."""

from __future__ import annotations

import math
import threading
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from epicycle.arrays import Array
from epicycle.dynamics.particles.swarm import Swarm
from epicycle.errors import warn
from epicycle.inference.particle_filter import FLOOR, Failure, Filtered, ParticleFilter
from epicycle.inference.study import Study
from epicycle.numerics.threads import Progress, in_threads, silent, thread_count

_TRIALS = 4000
"""Draws of where the true value may lie. They give the error to a few percent."""
_COVERED, _ERRORS_THAT_COVER = 0.95, 1.96
"""The error is scaled so that as many errors cover as much as they would of a normal law."""
_MOST_NAMED = 3
"""Rows that fail, in a warning."""


class _Cancelled(Exception):
    """Ends a filter whose result nobody waits for."""


@dataclass(frozen=True, eq=False)
class Replicated:
    """`each` replicate's log-likelihood, and the log of their mean likelihood, which `by_row` adds up to.

    The `error` is NaN for a single replicate. `effective` is the mean over them, and `failures` are the rows
    that the pooled value owes to the floor.
    """

    log_likelihood: float
    error: float
    each: Array
    by_row: Array
    effective: Array
    failures: list[Failure]


def log_mean_exp(logs: Array, axis: int = 0) -> Array:
    return logsumexp(logs, axis=axis) - math.log(logs.shape[axis])


def pooled_error(each: Array) -> float:
    """How far `log_mean_exp(each)` may be from the true log-likelihood, as a standard error, with its bias.

    The jackknife is the usual estimate. But filters that scatter widely seldom draw the rare large likelihoods that
    make up the mean, and it cannot see those. A filter's log-likelihood is about normal, with a mean that is too low
    by half its variance (Bérard, Del Moral and Doucet 2014). So the mean and variance that the replicates allow give a
    second estimate, and the larger is taken.
    """
    count = len(each)
    if count < 2:
        return math.nan
    others = np.tile(each, (count, 1))[~np.eye(count, dtype=bool)].reshape(count, -1)
    left_out = log_mean_exp(others, axis=1)
    jackknife = math.sqrt((count - 1) * left_out.var())
    random = np.random.default_rng(0)
    variances = count * each.var() / random.chisquare(count - 1, _TRIALS)
    means = random.normal(each.mean(), np.sqrt(variances / count))
    misses = abs(means + variances / 2 - log_mean_exp(each))
    return max(jackknife, float(np.quantile(misses, _COVERED)) / _ERRORS_THAT_COVER)


def _common_failures(failures: Sequence[list[Failure]], each: Array) -> list[Failure]:
    """The rows that fail in most replicates, or in those that make up most of the pooled value."""
    shares = np.exp(each - logsumexp(each))
    by_row: dict[int, dict[int, Failure]] = defaultdict(dict)
    for replicate, own in enumerate(failures):
        for failure in own:
            by_row[failure.row][replicate] = failure
    common = []
    for _, found in sorted(by_row.items()):
        if len(found) > len(each) / 2 or shares[list(found)].sum() > 0.5:
            first = next(iter(found.values()))
            alike = [one for one in found.values() if one.observation == first.observation]
            common.append(first._replace(low=min(one.low for one in alike), high=max(one.high for one in alike)))
    return common


def pooled(replicates: Iterable[Filtered]) -> Replicated:
    """Their swarms are not kept."""
    by_row, effective, failures = [], [], []
    for filtered in replicates:
        by_row.append(filtered.by_row)
        effective.append(filtered.effective)
        failures.append(filtered.failures)
    so_far = np.cumsum(by_row, axis=1)
    running, each = log_mean_exp(so_far), so_far[:, -1]
    return Replicated(
        log_likelihood=float(running[-1]),
        error=pooled_error(each),
        each=each,
        by_row=np.diff(running, prepend=0.0),
        effective=np.mean(effective, axis=0),
        failures=_common_failures(failures, each),
    )


def replicated(
    particle_filter: ParticleFilter,
    particles: int,
    seed: Sequence[int],
    replicates: int,
    threads: int | None,
    progress: Progress = silent,
) -> Replicated:
    """Replicates run side by side, and threads that are left over share the particles of each."""
    within = max(thread_count(threads) // replicates, 1)
    cancelled = threading.Event()

    def unless_cancelled(leg: int, swarm: Swarm) -> None:
        if cancelled.is_set():
            raise _Cancelled

    def run(index: int) -> Filtered:
        return particle_filter.run(particles, (*seed, index), before_leg=unless_cancelled, threads=within)

    def in_turn() -> Iterator[Filtered]:
        for done, filtered in enumerate(in_threads(run, range(replicates), threads), start=1):
            progress(done, replicates)
            yield filtered

    try:
        return pooled(in_turn())
    finally:
        cancelled.set()


def _amount(value: float) -> str:
    return f"{value:,.0f}" if 100 <= abs(value) < 1e12 else f"{value:.3g}"


def failure_in_words(study: Study, failure: Failure) -> str:
    rows = study.rows
    value = rows.values[failure.row, failure.observation]
    span = " to ".join(dict.fromkeys(map(_amount, (failure.low, failure.high))))
    name = rows.names[failure.observation]
    return f"{rows.describe(failure.row)}, where '{name}' is {_amount(value)} and the particles expect {span}"


def warn_of_failures(study: Study, failures: Sequence[Failure]) -> None:
    if not failures:
        return
    named = "; ".join(failure_in_words(study, each) for each in failures[:_MOST_NAMED])
    which = "the row of" if len(failures) == 1 else f"{len(failures):,} rows, beginning with"
    advice = "Check those values. If they are right, the model needs more noise, other parameters or more particles"
    if failures[0].high == 0:
        advice = "The particles have no cases left: the model may need imports, or more cases at the start"
    warn(
        f"no particle can explain {which} {named}. Such a value counts with a probability of {FLOOR:g}, so the "
        f"log-likelihood is not the model's own. {advice}"
    )
