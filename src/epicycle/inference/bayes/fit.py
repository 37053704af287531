"""A Bayesian fit: the posterior of the estimates and of R0, from the model's [priors] and the study's data."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

from epicycle.dynamics.arguments import require_whole
from epicycle.errors import InputError, option_name
from epicycle.inference.bayes.density import Likelihood, Target
from epicycle.inference.bayes.describing import described
from epicycle.inference.bayes.likelihoods import FIRST_PARTICLES, ByParticles, Deterministic, with_enough_particles
from epicycle.inference.bayes.posterior import Posterior
from epicycle.inference.bayes.priors import scales_of, start_of
from epicycle.inference.bayes.running import run_chains
from epicycle.inference.bayes.sampling import FIRST_DRAWS, Plan
from epicycle.inference.diagnostics import warn_of_noise
from epicycle.inference.fit_checks import check_outbreak
from epicycle.inference.spreading import spreading
from epicycle.inference.study import Study
from epicycle.inference.unknowns import Unknowns
from epicycle.numerics.threads import Progress, silent, thread_count

_CHAINS, _MOST_CHAINS = 4, 64
_FEWEST_DRAWS, _MOST_DRAWS = 10, 2_000_000
"""The first is for each chain, and the second for all together."""


def _check_sizes(chains: int, draws: int | None) -> None:
    require_whole(chains=chains)
    require_whole(draws=draws, optional=True)
    if not 1 <= chains <= _MOST_CHAINS:
        raise InputError(f"{option_name('chains')} must be from 1 to {_MOST_CHAINS}, not {chains}")
    if draws is not None and not _FEWEST_DRAWS <= draws <= _MOST_DRAWS // chains:
        raise InputError(
            f"{option_name('draws')} is for each chain, and must be from {_FEWEST_DRAWS} to "
            f"{_MOST_DRAWS // chains:,} with {chains} of them, not {draws:,}"
        )


def fit_bayes(
    study: Study,
    searched: Unknowns,
    *,
    stochastic: bool = False,
    step: float | None = None,
    particles: int | None = None,
    chains: int | None = None,
    draws: int | None = None,
    seed: int = 0,
    threads: int | None = None,
    scheduler: str | None = None,
    progress: Progress = silent,
) -> Posterior:
    """The arguments are those of `fit`. `searched` has the parameters that the short form has added."""
    chains = _CHAINS if chains is None else chains
    _check_sizes(chains, draws)
    study = replace(study, model=searched.model)
    scales, default_priors = scales_of(study, searched)
    start = start_of(searched, scales)
    first_values = scales.named(scales.values(start))
    plan = Plan(chains=int(chains), draws=None if draws is None else int(draws), seed=int(seed), rough=stochastic)

    # The chains take a refusal for a point without mass, so a fault of the model itself must be told before them.
    likelihood: Likelihood = Deterministic(study)
    if stochastic:
        likelihood = ByParticles(study, step, int(particles or FIRST_PARTICLES), first_values)
        # Exact runs of a large population would take days, and the engine then advises steps.
        passes = chains * (draws or FIRST_DRAWS) if step is None and scheduler is None else 1
        replace(likelihood, threads=thread_count(threads)).checked_filter(likelihood.particles, passes)
    else:
        check_outbreak(replace(study, model=study.model.varied(first_values)))
        warn_of_noise(study.model)

    with spreading(threads, scheduler, progress) as spread:
        if isinstance(likelihood, ByParticles):
            likelihood = replace(likelihood, threads=spread.threads_each(chains))
            if particles is None:
                plan = replace(plan, retuned=partial(with_enough_particles, spread))
        run = run_chains(study.model, Target(scales, likelihood), start, plan, spread)
    return described(study, run, default_priors, thread_count(threads))
