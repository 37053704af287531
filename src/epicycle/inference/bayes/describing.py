"""From the chains' run to the result, with the warnings that it calls for."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from epicycle.arrays import Array
from epicycle.errors import EpicycleError, warn
from epicycle.inference.band import Band
from epicycle.inference.bayes import doubts
from epicycle.inference.bayes.convergence import TAILS, Mixing
from epicycle.inference.bayes.density import Density
from epicycle.inference.bayes.likelihoods import ByParticles, roughness
from epicycle.inference.bayes.posterior import Posterior
from epicycle.inference.bayes.predictive import deterministic_band, stochastic_band
from epicycle.inference.bayes.running import Run
from epicycle.inference.bayes.sampling import Sample
from epicycle.inference.diagnostics import inseparable, warn_of_residuals
from epicycle.inference.estimates import Interval
from epicycle.inference.expected import log_likelihood_by_row
from epicycle.inference.replicates import replicated, warn_of_failures
from epicycle.inference.spreading import Watch
from epicycle.inference.study import Study
from epicycle.threshold.numbers import r0

_POOR = 0.05
"""The medians do not represent the posterior if all but this share of the draws are higher."""
_BAND_DRAWS, _BAND_FILTERS, _REPLICATES = 400, 40, 24
_HALF_STEP_FILTERS = 8
_HASTE = 8
"""After an interruption, each of those is divided by this."""
_KEYS = "value", "low", "high", "rhat", "ess", "ess_tail"
_CHANCE_KEYS = "probability_r0_above_1.value", "probability_r0_above_1.error"
_TOO_FEW, _NOT_WARM = "there are too few different draws", "the fit was interrupted in its warm-up"


class _AtTheModel(NamedTuple):
    """The `log_likelihood` of the representative model. A filter's has an `error`, and one run a `deviation`."""

    log_likelihood: float
    band: Band
    error: float | None = None
    deviation: float | None = None


def _summary(
    key: str, sample: Sample, values: Array, mixing: Mixing | None, why: str = _TOO_FEW
) -> tuple[Interval, dict[str, str]]:
    """The entry under the JSON `key`, and the reason `why` for each diagnostic that it lacks."""
    mixing = mixing or Mixing()
    median, *ends = np.nanquantile(sample.by_draw(values), [0.5, *TAILS]).tolist()
    others = [*ends, mixing.rhat, mixing.ess, mixing.ess_tail]
    if not sample.warm:
        others, why = [math.nan] * len(others), _NOT_WARM
    entry = {name: each if math.isfinite(each) else None for name, each in zip(_KEYS, [median, *others], strict=True)}
    return entry, {f"{key}.{name}": why for name, each in entry.items() if each is None}


def _representative(run: Run, medians: Array, random: np.random.Generator) -> Array:
    """The medians, unless they lie off a curved ridge or between peaks. Then the nearest of the higher draws."""
    points, heights = run.sample.points.reshape(run.sample.heights.size, -1), run.sample.heights.ravel()
    # The estimates that a chain keeps are the lucky ones, so a filter gets several tries.
    tries = np.tile(medians, (3 if run.plan.rough else 1, 1))
    if Density(run.target, random, Watch())(tries).max() >= np.quantile(heights, _POOR, method="higher"):
        return medians
    higher = points[heights >= np.median(heights)]
    widths = np.where(points.std(axis=0) > 0, points.std(axis=0), 1.0)
    return higher[np.linalg.norm((higher - medians) / widths, axis=1).argmin()]


def _some_draws(run: Run, count: int, random: np.random.Generator) -> list[dict[str, float]]:
    scales = run.target.scales
    chosen = random.choice(run.sample.points[np.isfinite(run.sample.heights)], count)
    return [scales.named(values) for values in scales.values(chosen)]


def _at_the_model(study: Study, fitted: Study, run: Run, random: np.random.Generator, threads: int) -> _AtTheModel:
    haste, likelihood = _HASTE if run.interrupted else 1, run.target.likelihood
    if not isinstance(likelihood, ByParticles):
        if run.sample.warm:
            warn_of_residuals(fitted, fitted.model, len(run.target.scales))
        band = deterministic_band(study, _some_draws(run, _BAND_DRAWS // haste, random), random)
        return _AtTheModel(float(log_likelihood_by_row(fitted, fitted.model).sum()), band)
    particles, draws = likelihood.particles, _some_draws(run, _BAND_FILTERS // haste, random)
    band = stochastic_band(replace(likelihood, threads=threads), draws, random)
    try:
        at_model = likelihood.checked_filter(particles).with_model(fitted.model)
        seed = (int(random.integers(2**63)),)
        found = replicated(at_model, particles, seed, _REPLICATES // haste, threads)
        if likelihood.step is not None and not run.interrupted:
            half = study.rows.half_of(likelihood.step)
            finer = replace(likelihood, step=half).checked_filter(particles).with_model(fitted.model)
            doubts.warn_of_the_step(
                found.each, replicated(finer, particles, seed, _HALF_STEP_FILTERS, threads).each, half
            )
    except EpicycleError as error:
        # A long run's draws are not to be lost for this.
        warn(f"the fitted model's log-likelihood is not known, as a filter failed: {error}")
        return _AtTheModel(math.nan, band)
    warn_of_failures(study, found.failures)
    if run.sample.warm:
        doubts.warn_of_roughness(run.sample, particles, roughness(found.each))
    return _AtTheModel(found.log_likelihood, band, found.error, float(found.each.std(ddof=1)))


def _r0(fitted: Study, run: Run) -> tuple[Interval, dict[str, float | None], dict[str, str]]:
    """Its entry, the probability that it exceeds 1, and the reasons for what is missing."""
    numbers = run.numbers
    if not numbers.is_known:
        why = numbers.why if numbers.missing == 1 else f"{numbers.missing:.0%} of the draws have none: {numbers.why}"
        keys = [*(f"r0.{key}" for key in _KEYS), *_CHANCE_KEYS]
        reasons = dict.fromkeys(keys, "the fitted model has no R0") | {"r0.value": why}
        return dict.fromkeys(_KEYS), dict.fromkeys(("value", "error")), reasons
    if numbers.missing:
        warn(f"R0 leaves out {numbers.missing:.1%} of the draws, at which there is none: {numbers.why}")
    try:
        # For its warnings of how the model was read.
        r0(fitted.model.with_parameters(), rtol=1e-5)
    except EpicycleError as error:
        warn(f"the representative model has no R0: {error}")
    why = "R0 does not depend on what is estimated" if numbers.is_fixed else _TOO_FEW
    entry, reasons = _summary("r0", run.sample, numbers.at_all_steps(run.sample), run.r0_mixing, why)
    if not run.sample.warm:
        return entry, dict.fromkeys(("value", "error")), reasons | dict.fromkeys(_CHANCE_KEYS, _NOT_WARM)
    return entry, numbers.above_one()._asdict(), reasons


def _inseparable(values: Array, names: list[str]) -> list[tuple[str, str]]:
    """As a fit by maximum likelihood judges it: on the logarithms of what is positive."""
    columns = [np.log(each) if each.min() > 0 else each / abs(each).max() for each in values.reshape(-1, len(names)).T]
    variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(columns)))
    return inseparable((axes / np.sqrt(variances.clip(1e-12))).T, names)


def _warn_of_the_draws(run: Run) -> None:
    sample, scales = run.sample, run.target.scales
    doubts.warn_of_chains(run.unconverged, sample, run.plan, interrupted=run.interrupted)
    doubts.warn_of_refusals(run.refusals)
    if sample.warm and all(each.ess >= doubts.ENOUGH_FOR_A_SHAPE for each in sample.mixing):
        doubts.warn_of_peaks(scales.names, sample.points)
        for k, scale in enumerate(scales.each):
            doubts.warn_of_shape(scale, sample.points[..., k])


def described(study: Study, run: Run, default_priors: list[str], threads: int) -> Posterior:
    sample, scales, likelihood = run.sample, run.target.scales, run.target.likelihood
    random = np.random.default_rng(run.plan.seed)
    _warn_of_the_draws(run)
    values = scales.values(sample.points)
    parameters, reasons = {}, {}
    for k, (name, mixing) in enumerate(zip(scales.names, sample.mixing, strict=True)):
        parameters[name], why = _summary(f"parameters.{name}", sample, values[..., k], mixing)
        reasons.update(why)
    medians = scales.z(np.array([each["value"] for each in parameters.values()]))
    representative = scales.named(scales.values(_representative(run, medians, random)))
    fitted = replace(study, model=study.model.varied(representative), added=())
    r0_entry, above_one, why = _r0(fitted, run)
    at_model = _at_the_model(study, fitted, run, random, threads)
    by_particles = likelihood if isinstance(likelihood, ByParticles) else None
    return Posterior(
        parameters=parameters,
        r0=r0_entry,
        probability_r0_above_1=above_one,
        converged=not run.unconverged,
        interrupted=run.interrupted,
        priors={scale.name: scale.text for scale in scales.each},
        representative=representative,
        log_likelihood=at_model.log_likelihood,
        log_likelihood_error=at_model.error,
        log_likelihood_sd=at_model.deviation,
        aic=2 * len(scales) - 2 * at_model.log_likelihood,
        errors=", ".join(dict.fromkeys(each.law.replace("_", "-") for each in study.observed.each)),
        spread=next((parameters[name]["value"] for name in study.added if name in parameters), None),
        inseparable=_inseparable(values, scales.names) if sample.warm else [],
        observed=", ".join(study.rows.names),
        start=study.start,
        multiple=None,
        rows_used=len(study.rows),
        stochastic=run.plan.rough,
        step=None if by_particles is None else by_particles.step,
        particles=None if by_particles is None else by_particles.particles,
        chains=len(sample.points),
        draws_per_chain=sample.draws,
        warm_up=sample.warm_up * sample.points.shape[2],
        thin=sample.thin,
        acceptance=float(sample.moved.sum() / max(sample.moved.size, 1)),
        seed=run.plan.seed,
        reasons=reasons | why,
        taken=study.rows.taken,
        _study=fitted,
        _scales=scales,
        _default_priors=default_priors,
        _sample=sample,
        _r0s=run.numbers.at_all_steps(sample) if run.numbers.is_known else None,
        _is_r0_fixed=run.numbers.is_known and run.numbers.is_fixed,
        _unconverged=run.unconverged,
        _band=at_model.band,
    )
