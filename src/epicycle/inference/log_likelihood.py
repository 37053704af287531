"""How well a model, with its values as they stand, explains some data."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from epicycle.arrays import Array
from epicycle.dynamics.arguments import require_switches, require_whole
from epicycle.dynamics.observing import Observing
from epicycle.errors import InputError, NoAnswerError, option_name, warn
from epicycle.inference.chance_options import check_chance, refuse_without
from epicycle.inference.expected import Expected
from epicycle.inference.particle_filter import Failure, ParticleFilter
from epicycle.inference.replicates import Replicated, replicated, warn_of_failures
from epicycle.inference.saved_fit import warn_if_not_as_fitted
from epicycle.inference.study import Study, study_of
from epicycle.model.calendar import Time
from epicycle.model.model import Model
from epicycle.model.noise import noise_in
from epicycle.numerics.threads import Progress, check_progress, silent
from epicycle.result import Result, Topic, keeps_warnings

_PARTICLES, _REPLICATES = 1000, 10
_MOST_REPLICATES = 1000
_NOISY = 3.0
"""With a larger standard deviation among replicates, the best of them decides the pooled value alone."""
_FEW_PARTICLES = 3.0
"""A row that rests on fewer effective particles than this has an error that replicates are apt to miss. Empirical."""


@dataclass(frozen=True, eq=False)
class LogLikelihood(Result):
    """`log_likelihood`, with its Monte Carlo `error`, is the sum of `by_row`, whose rows end at `times`.

    A stochastic one pools `replicates`, each the log-likelihood of one filter of so many `particles`, moved by
    `step` or exactly. `effective_particles` is how many of them carry each row's weight. `failures` lists the rows
    that no particle can explain. `reasons` says why a key is None, and `taken` what was read from the table.
    """

    _topic = Topic.INFERENCE

    log_likelihood: float
    error: float | None
    by_row: Array
    times: Array
    observed: tuple[str, ...]
    start: float
    stochastic: bool
    reasons: dict[str, str]
    taken: str
    _study: Study = field(repr=False)
    effective_particles: Array | None = None
    replicates: Array | None = None
    particles: int | None = None
    step: float | None = None
    seed: int | None = None
    failures: list[dict[str, Any]] = field(default_factory=list)

    def _table(self) -> Mapping[str, Any]:
        rows = self._study.rows
        own: dict[str, Any] = {"start": rows.starts, "end": rows.ends, "log_likelihood": self.by_row}
        if self.effective_particles is not None:
            own["effective_particles"] = self.effective_particles
        headers = [f"{name} (observed)" if name in own else name for name in rows.names]
        return own | dict(zip(headers, rows.values.T, strict=True))


def _described(study: Study, by_row: Array, **more: Any) -> LogLikelihood:
    rows = study.rows
    return LogLikelihood(
        log_likelihood=float(by_row.sum()),
        by_row=by_row,
        times=rows.ends,
        observed=rows.names,
        start=study.start,
        taken=rows.taken,
        _study=study,
        **more,
    )


def _deterministic(study: Study) -> LogLikelihood:
    rows, observing = study.rows, Observing(study.observed, study.model)
    columns = Expected(study)(study.model)
    logs = observing.log_densities(rows.ends, columns, rows.values)
    if not np.isfinite(logs).all():
        row, place = np.argwhere(~np.isfinite(logs))[0]
        mean = observing.means(rows.ends, columns)[row, place]
        raise NoAnswerError(
            f"the likelihood is 0: the model cannot give {rows.values[row, place]:g} for '{rows.names[place]}' in the "
            f"row of {rows.describe(row)}, where it expects {mean:.4g}. Check that value, the law and the start"
        )
    if noise_in(study.model).sigmas:
        warn(f"the model's [noise] plays no part without {option_name('stochastic', True)}")
    keys = ("effective_particles", "replicates", "particles", "step", "seed")
    reasons = dict.fromkeys(keys, "the model was taken as deterministic")
    return _described(study, logs.sum(axis=1), error=0.0, stochastic=False, reasons=reasons)


def _warn_of_too_few(study: Study, pooled: Replicated, particles: int) -> None:
    more = option_name("particles", 10 * particles)
    weakest = int(pooled.effective.argmin())
    if len(pooled.each) > 1 and (deviation := pooled.each.std(ddof=1)) > _NOISY:
        warn(
            f"the filters disagree, with a standard deviation of {deviation:.3g}, so the log-likelihood is likely to "
            f"be too low. Try {more}, or values that fit better"
        )
    elif pooled.effective[weakest] < _FEW_PARTICLES and not pooled.failures:
        warn(
            f"the row of {study.rows.describe(weakest)} rests on only {pooled.effective[weakest]:.2g} of the "
            f"particles, so the log-likelihood may be too low by more than its error. Try {more}"
        )


def _failure(study: Study, failure: Failure) -> dict[str, Any]:
    rows = study.rows
    return {
        "time": rows.ends[failure.row],
        "row": rows.describe(failure.row),
        "observation": rows.names[failure.observation],
        "value": rows.values[failure.row, failure.observation],
        "low": failure.low,
        "high": failure.high,
    }


def _stochastic(study: Study, pooled: Replicated, particles: int, step: float | None, seed: int) -> LogLikelihood:
    warn_of_failures(study, pooled.failures)
    _warn_of_too_few(study, pooled, particles)
    reasons = {"step": "the runs were exact"} if step is None else {}
    if math.isnan(pooled.error):
        reasons["error"] = "a single replicate shows no error"
    return _described(
        study,
        pooled.by_row,
        error=None if "error" in reasons else pooled.error,
        stochastic=True,
        reasons=reasons,
        effective_particles=pooled.effective,
        replicates=pooled.each,
        particles=particles,
        step=step,
        seed=seed,
        failures=[_failure(study, each) for each in pooled.failures],
    )


@keeps_warnings
def likelihood(
    model: Model,
    data: Any,
    *,
    stochastic: bool = False,
    particles: int | None = None,
    step: float | None = None,
    replicates: int | None = None,
    seed: int = 0,
    threads: int | None = None,
    observe: str | Sequence[str] | None = None,
    column: str | None = None,
    errors: str | None = None,
    reporting: float | None = None,
    spread: float | None = None,
    start: Time | None = None,
    since: Time | None = None,
    until: Time | None = None,
    from_orbit: bool = False,
    progress: Progress = silent,
    **reading: Any,
) -> LogLikelihood:
    """The log of the probability of `data`, a file or a pandas object, under the `model` and its [observations].

    It is Σ log P(row | the rows before). With `stochastic`, chance acts in the epidemic too, and each term is the
    mean weight in a filter of 1,000 `particles`. They move exactly, or by steps no longer than `step`. The mean
    likelihood of 10 `replicates` is taken, and their scatter gives its error. A `seed` gives the same result on
    any number of `threads`, and `progress` is called with the replicates done and their total.

    `observe` picks some of the observations. Or it names a flow, whose counts are in `column`, with `errors` and
    `reporting` as in `fit`, and their `spread`: the negative binomial's size, or the normal's deviation.
    `start`, `since`, `until`, `from_orbit` and `reading` are as in `fit`.

    >>> import pandas as pd
    >>> tables = {"flows": {"recovery": "I -> R : I"}, "initial": {"I": 10}, "observations": {"ill": "poisson(I)"}}
    >>> model = ec.from_dict({"infected": ["I"], **tables})
    >>> found = ec.likelihood(model, pd.DataFrame({"t": [1, 2, 3], "ill": [4, 1, 0]}))
    >>> round(found.log_likelihood, 3)
    -3.195
    """
    require_switches(stochastic=stochastic)
    check_chance(stochastic, particles=particles, step=step, seed=seed, threads=threads)
    require_whole(replicates=replicates, optional=True)
    refuse_without(option_name("stochastic", True), stochastic, replicates=replicates)
    if replicates is not None and not 1 <= replicates <= _MOST_REPLICATES:
        raise InputError(f"{option_name('replicates')} must be from 1 to {_MOST_REPLICATES:,}, not {replicates:,}")
    check_progress(progress)
    study = study_of(
        model,
        data,
        observe=observe,
        column=column,
        errors=errors,
        reporting=reporting,
        spread=spread,
        start=start,
        since=since,
        until=until,
        from_orbit=from_orbit,
        analysis="the likelihood",
        **reading,
    )
    study.require_given_spread()
    warn_if_not_as_fitted(study, step)
    if not stochastic:
        return _deterministic(study)
    particles, replicates = particles or _PARTICLES, replicates or _REPLICATES
    particle_filter = ParticleFilter(study, step)
    particle_filter.check(particles, replicates, threads)
    pooled = replicated(particle_filter, particles, (seed,), replicates, threads, progress)
    return _stochastic(study, pooled, particles, step, seed)
