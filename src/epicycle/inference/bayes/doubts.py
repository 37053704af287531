"""The signs that a posterior should not be taken at its word."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from epicycle.arrays import Array
from epicycle.errors import listing, option_name, warn
from epicycle.inference.bayes.density import Refusals
from epicycle.inference.bayes.likelihoods import WANTED_SD, roughness
from epicycle.inference.bayes.sampling import Plan, Sample
from epicycle.inference.bayes.scales import Scale

# All of these are empirical.
ENOUGH_FOR_A_SHAPE = 100
"""With a smaller effective sample, the shape of the draws is more the chains' than the posterior's."""
_OFTEN_REFUSED = 0.05
_PILED = 2.0
"""The outer 2.5% of the draws piles against an edge if it is at most so much thinner than the rest of its quarter."""
_FAR_TAIL = 1e-3
"""A median with less than this share of the prior beyond it is at odds with that prior."""
_SLICES, _VALLEY = 25, 10.0
"""Of so many equal shares of the draws, one that is so much wider than some on each side of it is a valley."""
_STEP_MATTERS = 2.0
"""A change of the log-likelihood, beyond three of its errors, which is that of leaving a 95% interval."""
_ROUGH_SD = 2.5
_STUCK_STEPS, _STUCK_SHARE = 100, 0.05
"""A chain sticks if it stays at one point for so many steps, which are also this share of it."""


def warn_of_chains(unconverged: str, sample: Sample, plan: Plan, *, interrupted: bool) -> None:
    if not sample.warm:
        warn("the fit was interrupted in its warm-up, so there is no posterior. The values are where it had got to")
        return
    if interrupted:
        warn(f"the fit was interrupted, and has only the {sample.draws:,} draws of each chain that were made by then")
    if unconverged:
        if interrupted:
            advice = "Let them run for longer"
        elif plan.draws:
            advice = f"Leave out {option_name('draws')}, to run until they do"
        else:
            advice = (
                f"The budget of {plan.budget:,} draws a chain is spent: try {option_name('draws', 5 * plan.budget)}"
            )
        warn(
            f"the chains have not converged, so do not rely on these intervals: {unconverged}. {advice}. "
            "If that is not enough, estimate less or narrow the priors. The plot shows where the chains disagree"
        )
    if plan.chains == 1:
        warn(f"one chain can be checked only against itself. Use {option_name('chains', 4)} to trust its R-hat")


def warn_of_refusals(refusals: Refusals) -> None:
    if refusals.count > _OFTEN_REFUSED * refusals.tried:
        warn(
            f"the model could not be run at {refusals.count / refusals.tried:.0%} of the points that the chains "
            f"proposed. The posterior leaves such points out, as if the priors did. At the first: {refusals.first}"
        )


def _piled_edges(scale: Scale, values: Array) -> Iterator[float]:
    """Where the prior itself falls to nothing, as a lognormal does at 0, it cuts nothing off."""
    for edge, shares in ((scale.low, [0.025, 0.25]), (scale.high, [0.975, 0.75])):
        if math.isfinite(edge) and scale.law.pdf(edge) > 0:
            outer, quartile = np.quantile(values, shares)
            if abs(outer - edge) / 0.025 < _PILED * abs(quartile - outer) / (0.25 - 0.025):
                yield edge


def _has_a_valley(z: Array) -> bool:
    widths = np.diff(np.quantile(z, np.linspace(0, 1, _SLICES + 1)))
    # Neighbours are added, as a slice alone may be narrow where a chain has stayed for a while.
    pairs = (widths[1:] + widths[:-1]) / 2
    return any(widths[k] > _VALLEY * max(pairs[: k - 1].min(), pairs[k + 1 :].min()) for k in range(2, _SLICES - 2))


def warn_of_shape(scale: Scale, z: Array) -> None:
    """Of one estimate, whose draws are `z`."""
    values = scale.value(z)
    edges = list(_piled_edges(scale, values))
    below = float(scale.law.cdf(np.median(values)))
    if len(edges) == 2:
        warn(
            f"the posterior of '{scale.name}' fills its prior {scale.text} from edge to edge: the data say little of it"
        )
    elif edges:
        warn(
            f"the posterior of '{scale.name}' piles against {edges[0]:g}, the edge of its prior {scale.text} or of its "
            "bounds, which therefore sets that end of the interval. If values beyond it are possible, widen them"
        )
    elif min(below, 1 - below) < _FAR_TAIL and scale.high - scale.low == math.inf:
        warn(
            f"the posterior of '{scale.name}' lies far out in a tail of its prior {scale.text}. Check the units of both"
        )


def warn_of_peaks(names: list[str], points: Array) -> None:
    if parted := [f"'{name}'" for k, name in enumerate(names) if _has_a_valley(points[..., k])]:
        warn(
            f"the posterior of {listing(parted)} has separate peaks, which a median and one interval describe poorly. "
            "See the plot"
        )


def _longest_stay(moved: Array) -> int:
    return max(int(np.diff(np.flatnonzero([True, *chain, True])).max()) for chain in moved[..., 0])


def warn_of_roughness(sample: Sample, particles: int, deviation: float) -> None:
    """Of particle MCMC, whose log-likelihood has this standard `deviation`."""
    enough = particles * max((deviation / WANTED_SD) ** 2, 4)
    advice = f"Try {option_name('particles', int(float(f'{enough:.1g}')))}, or a model with more noise"
    if deviation > _ROUGH_SD:
        warn(
            f"with {particles:,} particles the log-likelihood has a standard deviation of {deviation:.2g}, where the "
            f"chains need 1 to 1.5 to move freely. {advice}"
        )
    steps, stay = sample.steps, _longest_stay(sample.moved)
    if stay >= max(_STUCK_STEPS, _STUCK_SHARE * steps):
        warn(f"a chain stuck at one point for {stay:,} of its {steps:,} steps, as after a lucky filter. {advice}")


def warn_of_the_step(at_the_step: Array, at_half: Array, half: float) -> None:
    """From the log-likelihoods of several filters of the representative model, with each length of step."""
    change = float(np.median(at_half) - np.median(at_the_step))
    error = math.hypot(*(roughness(each) / math.sqrt(len(each)) for each in (at_the_step, at_half)))
    if abs(change) > _STEP_MATTERS + 3 * error:
        warn(
            f"the step matters: at half its length, the log-likelihood of these values changes by {change:+.3g}. They "
            f"make up for the step, and R0 may be off by more than its interval. "
            f"Fit again with {option_name('step', half)}"
        )
