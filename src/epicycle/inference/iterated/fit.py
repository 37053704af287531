"""The stochastic fit from first to last: starts, the maximum, profiles, half the step, and the last filters."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from epicycle.arrays import Array
from epicycle.inference.estimates import log_r0
from epicycle.inference.iterated import effort
from epicycle.inference.iterated.climbing import Climbed, first_shape
from epicycle.inference.iterated.filters import StudyFilters
from epicycle.inference.iterated.half_step import STEPS_OF_THE_CHECK, Halved, halved
from epicycle.inference.iterated.intervals import unknowns_in, with_profiles
from epicycle.inference.iterated.outcome import Outcome, warn_of_doubts
from epicycle.inference.iterated.predictions import LastFilter, Predicted, last_filter
from epicycle.inference.iterated.profiles import passes_of_a_profile
from epicycle.inference.iterated.result import StochasticFit, described
from epicycle.inference.iterated.scales import rescaled
from epicycle.inference.iterated.search import JUDGING, Height, Search, Summit, passes_of_a_round
from epicycle.inference.replicates import Replicated, pooled
from epicycle.inference.spreading import Watch, spreading
from epicycle.inference.study import Study
from epicycle.inference.unknowns import Unknowns
from epicycle.numerics.threads import Progress, silent, thread_count

_LAST_FILTERS = 10
_IN_HASTE, _PARTICLES_IN_HASTE = 4, 500
"""The last filters after Ctrl-C, and the most particles that they take."""


def _passes_after_the_starts(filters: StudyFilters, intervals: bool, drift: float = 0.0) -> int:
    """As most fits go. With a noisy filter, the starts end far enough from the top to need a second round."""
    searched = filters.searched
    rounds = 2 if drift > 1 else 1
    passes = rounds * (passes_of_a_round(len(searched.each), drift) + JUDGING)
    passes += _LAST_FILTERS + (0 if filters.step is None else STEPS_OF_THE_CHECK)
    if intervals:
        r0_needs_one = len(unknowns_in(partial(log_r0, searched), searched.start, filters.space)) > 1
        passes += passes_of_a_profile(len(searched.each), drift) * (len(searched.each) + r0_needs_one)
    return passes


def _at_half_the_step(search: Search, filters: StudyFilters, summit: Summit) -> Halved | None:
    if filters.step is None:
        return None
    step = filters.study.rows.half_of(filters.step)
    return halved(search, filters.with_step(step), step, summit.climbed)


def _last(search: Search, filters: StudyFilters, z: Array) -> tuple[Replicated, Predicted]:
    """Fresh filters: those by which the maximum was chosen read too high."""
    tasks = [LastFilter(filters, z, search.particles, search.next_seed(), each == 0) for each in range(_LAST_FILTERS)]
    found = [each for each in search.spread.map(last_filter, tasks, steps=len(tasks)) if each is not None]
    if len(found) < len(tasks):
        particles = min(search.particles, _PARTICLES_IN_HASTE)
        found = [last_filter(replace(task, particles=particles), Watch()) for task in tasks[:_IN_HASTE]]
    predicted = found[0][1]
    assert predicted is not None
    return pooled(filtered for filtered, _ in found), predicted


def fit_iterated(
    study: Study,
    searched: Unknowns,
    *,
    step: float | None = None,
    particles: int | None = None,
    iterations: int | None = None,
    starts: int | None = None,
    seed: int = 0,
    intervals: bool = True,
    threads: int | None = None,
    scheduler: str | None = None,
    progress: Progress = silent,
) -> StochasticFit:
    """The arguments are those of `fit`. Unless `particles` are given, more are taken once the noise is known."""
    starts = effort.STARTS if starts is None else int(starts)
    iterations = effort.ITERATIONS if iterations is None else int(iterations)
    effort.check_effort(starts, iterations)
    at_first = int(particles or effort.first_particles(int(np.isfinite(study.rows.values).sum())))
    searched = rescaled(searched)
    filters = StudyFilters(replace(study, model=searched.model), searched, step)
    filters.check(at_first, thread_count(threads))
    filters.warn_of_moving_jumps()
    seconds = effort.seconds_per_particle(filters, at_first)
    first_passes, later_passes = (
        starts * (iterations + JUDGING + 1) + JUDGING - 1,
        _passes_after_the_starts(filters, intervals),
    )

    with spreading(threads, scheduler, progress) as spread:
        seconds /= spread.width if scheduler is None else min(spread.width, starts)
        effort.foretell("the fit", seconds * at_first * (first_passes + later_passes), intervals, may_refuse=True)
        spread.expect(first_passes + later_passes)
        search = Search(filters, spread, int(seed), at_first)
        ended = search.from_starts(searched.start, starts, iterations)
        unmoved = Summit(Climbed.staying(searched.start, first_shape(len(searched.each))), Height.of([]))
        summit = search.no_lower_than(searched.start, ended[0]) if ended else unmoved

        if particles is None and not spread.interrupted:
            drift = summit.climbed.shape.drift
            enough = effort.enough_particles(at_first, drift)
            if enough > at_first:
                what = f"with the {enough:,} particles that these data need, the rest of the fit"
                later_passes = _passes_after_the_starts(filters, intervals, drift * at_first / enough)
                effort.foretell(what, seconds * enough * later_passes, intervals, may_refuse=False)
                summit = search.with_more_particles(summit, enough)
        spread.expect(later_passes)
        summit, profiles = search.settled(summit), None
        summit = search.off_plateaus(summit, searched.start)
        if intervals:
            summit, profiles = with_profiles(search, summit, partial(log_r0, searched))
        spread.expect(_LAST_FILTERS + (0 if step is None else STEPS_OF_THE_CHECK))
        at_half = _at_half_the_step(search, filters, summit)
        last, predicted = _last(search, filters, summit.z)
        outcome = Outcome(
            filters=filters,
            particles=search.particles,
            iterations=iterations,
            starts=ended,
            rounds=search.rounds,
            summit=summit,
            profiles=profiles,
            halved=at_half,
            last=last,
            predicted=predicted,
            interrupted=spread.interrupted,
        )
    warn_of_doubts(outcome)
    return described(outcome, intervals)
