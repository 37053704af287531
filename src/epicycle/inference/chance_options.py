"""Check the options of a particle filter, before any data are read."""

from __future__ import annotations

import math

from epicycle.dynamics.arguments import require_numbers, require_whole
from epicycle.errors import InputError, option_name
from epicycle.numerics.threads import thread_count

FEWEST_PARTICLES = 2


def refuse_without(needed: str, is_given: bool, **options: object) -> None:
    """Refuse `options` that would do nothing, as `needed` is not given."""
    for name, value in options.items():
        if value is not None and not is_given:
            raise InputError(f"{option_name(name)} goes with {needed}")


def check_chance(
    stochastic: bool, *, particles: int | None, step: float | None, seed: int, threads: int | None
) -> None:
    """The engine has the upper limits, as they depend on the model and the data."""
    require_whole(seed=seed)
    require_whole(particles=particles, optional=True)
    require_numbers(step=step, optional=True)
    thread_count(threads)
    refuse_without(option_name("stochastic", True), stochastic, particles=particles, step=step)
    if seed < 0:
        raise InputError(f"the seed must be 0 or more, not {seed}")
    if particles is not None and particles < FEWEST_PARTICLES:
        raise InputError(f"{option_name('particles')} must be {FEWEST_PARTICLES} or more, not {particles}")
    if step is not None and not 0 < step < math.inf:
        raise InputError(f"{option_name('step')} must be above 0, not {step:g}")
