"""How many starts, passes and particles a fit takes, and how long that will be."""

from __future__ import annotations

import math
import time
import warnings

from epicycle.errors import EpicycleWarning, InputError, by_interface, option_name
from epicycle.inference.iterated.filters import StudyFilters

STARTS, ITERATIONS = 4, 30
MOST_STARTS, MOST_ITERATIONS = 1000, 10_000
_FEWEST_PARTICLES, _MOST_AT_FIRST, _MOST_PARTICLES = 500, 1500, 5000
"""Of those that are chosen for the user."""
_PARTICLES_PER_VALUE = 2
"""The variance of a filter's log-likelihood grows with the values in the data, and falls with the particles."""
_AIMED_VARIANCE = 0.5
_ROUND_TO = 100
_WARMING = 16
"""The particles of a first pass, which is not timed, as it may compile."""
_WALKING = 1.5
"""The usual pass takes this many times as long as a plain one, as its particles' values differ. Empirical."""
_WORTH_TELLING, _MOST_SECONDS = 120, 7 * 86400


def check_effort(starts: int, iterations: int) -> None:
    for name, count, most in (("starts", starts, MOST_STARTS), ("iterations", iterations, MOST_ITERATIONS)):
        if not 1 <= count <= most:
            raise InputError(f"{option_name(name)} must be from 1 to {most:,}, not {count}")


def _rounded(particles: float) -> int:
    return _ROUND_TO * math.ceil(particles / _ROUND_TO)


def first_particles(values: int) -> int:
    """For the climbs from the starts, on data with so many `values`."""
    return _rounded(min(max(_PARTICLES_PER_VALUE * values, _FEWEST_PARTICLES), _MOST_AT_FIRST))


def enough_particles(particles: int, variance: float) -> int:
    """For the last climbs and the profiles, where a filter of `particles` has shown that `variance`."""
    return _rounded(min(max(particles * variance / _AIMED_VARIANCE, particles), _MOST_PARTICLES))


def seconds_per_particle(filters: StudyFilters, particles: int) -> float:
    """For one pass, by a trial at the given start."""
    trial = filters.at(filters.searched.start)
    trial.run(min(_WARMING, particles), [0])
    began = time.perf_counter()
    trial.run(particles, [0])
    return _WALKING * (time.perf_counter() - began) / particles


def _in_words(seconds: float) -> str:
    for unit, length in (("days", 86400), ("hours", 3600)):
        if seconds >= 2 * length:
            return f"{seconds / length:,.0f} {unit}"
    return f"{seconds / 60:.0f} minutes"


def foretell(what: str, seconds: float, intervals: bool, *, may_refuse: bool) -> None:
    """Say how long `what` will take, if that is minutes."""
    shorter = f"Fewer {option_name('particles')} or a longer {option_name('step')} would be quicker"
    if intervals:
        shorter += f", and {by_interface(python='intervals=False', command='--no-intervals')} much quicker"
    if may_refuse and seconds > _MOST_SECONDS:
        raise InputError(
            f"{what} would take about {_in_words(seconds)}, over the limit of {_in_words(_MOST_SECONDS)}. {shorter}"
        )
    if seconds > _WORTH_TELLING:
        # Not by `warn`: the result keeps those, and must not depend on the clock.
        message = f"{what} will take about {_in_words(seconds)}. {shorter}. Ctrl-C stops it and keeps the best so far"
        warnings.warn(message, EpicycleWarning, stacklevel=2)
