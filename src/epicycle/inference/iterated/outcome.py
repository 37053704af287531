"""All that a search has found, and the signs in it that the fit should not be taken at its word."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from epicycle.arrays import Array
from epicycle.errors import listing, option_name, warn
from epicycle.inference.diagnostics import patterns, warn_of_priors
from epicycle.inference.estimates import Z95, Ends, log_r0
from epicycle.inference.iterated.climbing import Climbed
from epicycle.inference.iterated.filters import StudyFilters
from epicycle.inference.iterated.half_step import Halved, matters
from epicycle.inference.iterated.intervals import Profiles
from epicycle.inference.iterated.predictions import Predicted
from epicycle.inference.iterated.profiles import gradient_of
from epicycle.inference.iterated.search import Summit
from epicycle.inference.iterated.smoothing import CUTOFF
from epicycle.inference.replicates import Replicated, warn_of_failures
from epicycle.model.noise import noise_in

_TOO_NOISY = 2.0
"""The deviation of one filter's log-likelihood at which it hides the fall of 1.92 that an interval rests on."""
_FEWEST_PARTICLES, _PARTICLES_PER_UNKNOWN, _FEWEST_ITERATIONS = 100, 25, 15
"""With fewer, a cloud collapses or never cools, whatever the filter's noise. Empirical."""
_PRESSING = 1.5
"""A cloud that is cut off by a bound has its mean within this many deviations of it."""
_SAME_HEIGHT = 2.0
"""Starts that end within this of each other, beyond their Monte Carlo errors, have found the same likelihood."""


class Move(NamedTuple):
    """How an estimate, or R0, changes at half the step."""

    name: str
    before: float
    after: float
    matters: bool


@dataclass(frozen=True, eq=False)
class Outcome:
    """`starts` are where the first climbs ended, the best first, and `rounds` the cool climbs that led to `summit`."""

    filters: StudyFilters
    particles: int
    iterations: int
    starts: list[Summit]
    rounds: list[Climbed]
    summit: Summit
    profiles: Profiles | None
    halved: Halved | None
    last: Replicated
    predicted: Predicted
    interrupted: bool

    @cached_property
    def ends(self) -> list[Ends] | None:
        return None if self.profiles is None else self.profiles.ends

    @cached_property
    def agreeing(self) -> int:
        """How many of the starts ended as high as the best. A noisy filter leaves each a little short of the top."""
        judged = [each for each in self.starts if each.height.value > -math.inf]
        best = max(judged, key=lambda each: each.height.value, default=None)
        if best is None:
            return 0
        slack = _SAME_HEIGHT + len(best.z) * best.climbed.shape.drift / 4
        return sum(not best.height.is_above(each.height, by=slack) for each in judged)

    @property
    def _missed_gain(self) -> float | None:
        """If the climb at half the step came to a point that is higher at the full step too."""
        if self.halved is None or not self.halved.moved_height_at_full_step.is_above(self.summit.height):
            return None
        return self.halved.moved_height_at_full_step.value - self.summit.height.value

    @property
    def rise(self) -> float | None:
        """The last gain, if the search has not reached the top."""
        return self.summit.rise or self._missed_gain

    @cached_property
    def moves(self) -> list[Move]:
        """At half the step. Where there is no interval to compare a move with, the cloud gives a rough one."""
        if self.halved is None:
            return []
        searched, before, after = self.filters.searched, self.summit.climbed, self.halved.climbed
        values = searched.values(before.z), searched.values(after.z)
        found = [(name, values[0][name], values[1][name]) for name in values[0]]
        gradients = list(np.eye(len(found)))
        r0s = [math.exp(log_r0(searched, each.z)) for each in (before, after)]
        if np.isfinite(r0s).all():
            found.append(("R0", r0s[0], r0s[1]))
            gradients.append(gradient_of(partial(log_r0, searched), before.z, self.filters.space))
        ends = self.ends or [(None, None)] * len(found)
        return [
            Move(*each, matters=self._is_moved(self.halved, gradient, own))
            for each, gradient, own in zip(found, gradients, ends, strict=False)
        ]

    def _is_moved(self, halved: Halved, gradient: Array, ends: Ends) -> bool:
        """By the step, and not by the climb's own straying or by a maximum that the search had missed."""
        if halved.height.is_above(halved.moved_height) or self._missed_gain is not None or not gradient.any():
            return False
        before, (low, high) = self.summit.climbed, ends
        if low is not None and high is not None:
            return high > low and matters(before, halved.climbed, gradient, high - low)
        error = math.sqrt(gradient @ before.shape.of_estimates @ gradient)
        # What the data hardly hold wanders at any step, and its cloud is narrower than its interval.
        is_idle = error > before.shape.widest / 2 and not halved.moved_height.is_above(halved.height, by=0.0)
        return not is_idle and matters(before, halved.climbed, gradient, 2 * Z95 * error)


def _warn_of_too_little_work(outcome: Outcome) -> None:
    """A poor climb leaves the points of a profile too low, and the more so the farther out they are."""
    harm = "the estimates are rough and the intervals may be far too narrow"
    fewest = max(_FEWEST_PARTICLES, _PARTICLES_PER_UNKNOWN * len(outcome.summit.z))
    if outcome.particles < fewest:
        warn(
            f"{outcome.particles:,} particles are too few to search with, so {harm}. "
            f"Take {fewest} or more, or leave out {option_name('particles')}"
        )
    elif (deviation := float(outcome.last.each.std(ddof=1))) > _TOO_NOISY:
        warn(
            f"the filter is noisy: with {outcome.particles:,} particles its log-likelihood has a deviation of "
            f"{deviation:.1f}, so {harm}. Take more {option_name('particles')}"
        )
    if outcome.iterations < _FEWEST_ITERATIONS:
        warn(
            f"{option_name('iterations', outcome.iterations)} is too few for the walk to find its scale, so {harm}. "
            f"Take {_FEWEST_ITERATIONS} or more"
        )


def _warn_of_missed_tops(outcome: Outcome) -> None:
    names = [*(one.name for one in outcome.filters.searched.each), "R0"]
    profiles = zip(names, outcome.profiles.all if outcome.profiles else [], strict=False)
    if missed := [name for name, profile in profiles if profile.misses_the_estimate]:
        warn(
            f"the profile of {listing(missed)} is clearly higher away from the estimate, so the search may have missed "
            "the maximum. The interval is stretched to take the estimate in. "
            f"Fit again with more {option_name('particles')} and {option_name('iterations')}"
        )


def _warn_of_starts(outcome: Outcome) -> None:
    starts = outcome.starts
    if len(starts) > 1 and outcome.agreeing < max(2, len(starts) / 2):
        heights = listing((f"{each.height.value:.1f}" for each in starts), 8)
        warn(
            f"the starts disagree: they ended at log-likelihoods of {heights}. There may be a higher maximum that "
            f"none found. Try more {option_name('starts')} and {option_name('iterations')}, or start from here"
        )


def _warn_of_another_maximum(outcome: Outcome) -> None:
    """A profile stops where it has fallen, and so does not see a second peak beyond."""
    searched = outcome.filters.searched
    for start in outcome.starts:
        if start.height.value < outcome.last.log_likelihood - CUTOFF:
            continue
        for one, z, (low, high) in zip(searched.each, start.z, outcome.ends or [], strict=False):
            if low is not None and high is not None and abs(z - (low + high) / 2) > high - low:
                warn(
                    f"one start ended about as high at {one.name} = {one.value(z):.4g}, far outside its interval. "
                    f"The likelihood may have two peaks, and the intervals are those of one. {option_name('bounds')} "
                    "can choose between them"
                )
                return


def _warn_of_the_step(outcome: Outcome) -> None:
    if outcome.filters.step is None:
        return
    if outcome.halved is None:
        warn("the answer could not be checked at half the step, as the model cannot be run so")
    elif moves := [each for each in outcome.moves if each.matters]:
        moved = listing((f"{each.name} from {each.before:.4g} to {each.after:.4g}" for each in moves), 8)
        warn(
            f"the step matters: half of it moves {moved}, which the intervals do not allow for. "
            f"Fit again with {option_name('step', float(f'{outcome.halved.step / 2:.3g}'))} or less"
        )


def _warn_of_residuals(outcome: Outcome) -> None:
    found = zip(outcome.filters.study.rows.names, patterns(outcome.predicted.residuals, 0), strict=True)
    correlated = [f"'{name}' ({each.correlation:.2f})" for name, each in found if each.is_correlated]
    if correlated and not outcome.last.failures:
        has_noise = bool(noise_in(outcome.filters.study.model).sigmas)
        advice = "Look for a season, a stage or a change that it lacks, and estimate the size of its noise"
        warn(
            f"the errors of neighbouring predictions are correlated for {listing(correlated, 4)}: the model misses "
            "some structure, and the intervals may be too narrow. "
            + (advice if has_noise else "Add [noise] to a flow, and estimate its size")
        )


def _at_near_bounds(outcome: Outcome) -> Array:
    """The estimates, with any that press against a bound put on it. The mean of a cloud never quite gets there."""
    space, z = outcome.filters.space, outcome.summit.z
    reach = _PRESSING * np.sqrt(np.diag(outcome.summit.climbed.shape.cloud))
    return np.where(z - space.lows < reach, space.lows, np.where(space.highs - z < reach, space.highs, z))


def warn_of_doubts(outcome: Outcome) -> None:
    warn_of_failures(outcome.filters.study, outcome.last.failures)
    if outcome.interrupted:
        warn("the fit was interrupted. These are the best values so far, and they have not had the usual checks")
        return
    warn_of_priors(outcome.filters.searched, _at_near_bounds(outcome))
    if (rise := outcome.rise) is not None:
        warn(
            f"the search was still climbing when it ended, by {rise:.1f} in its last round, so this is not the "
            f"maximum. Start again from these estimates, with more {option_name('iterations')}"
        )
    _warn_of_too_little_work(outcome)
    _warn_of_missed_tops(outcome)
    _warn_of_starts(outcome)
    _warn_of_another_maximum(outcome)
    _warn_of_residuals(outcome)
    _warn_of_the_step(outcome)
