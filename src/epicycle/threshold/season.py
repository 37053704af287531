"""A few cases through the period: how well they transmit, and when they grow."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from epicycle.arrays import Array
from epicycle.errors import InputError, NoAnswerError
from epicycle.linear.curves import DAYS
from epicycle.model.calendar import Calendar
from epicycle.model.pulses import instants_of
from epicycle.threshold.methods import choice
from epicycle.threshold.problem import Posed


@dataclass(frozen=True, eq=False)
class Season:
    """`transmission` is each receiver's row sum of F over its mean. `growth` is per unit of time.

    Both leave out what happens at the instants of the `pulses`.
    """

    calendar: Calendar
    times: Array
    transmission: dict[str, Array]
    growth: Array
    pulses: Array


def season(posed: Posed) -> Season:
    """The curves of the fastest growing part. `growth` is NaN where there is none."""
    problem = posed.problem
    if problem.backwards:
        raise InputError("an AgeSystem has no plot. Write it as a renewal model")
    with np.errstate(all="ignore"):
        try:
            found = choice.growth_rate(problem, choice.plot_rtol(problem))
            assert found.mode is not None
            times, growth = found.mode.growth_by_time(found.value)
        except NoAnswerError:
            times = np.arange(DAYS) * problem.calendar.period / DAYS
            growth = np.full(len(times), np.nan)
    # Where the years of a record begin after 1 January, the period's first months are the record's last.
    calendar = problem.calendar
    start = calendar.start * calendar.year if calendar.start else 0.0
    wrapped, pulses = times < start, instants_of(posed.subject)
    order = np.argsort(wrapped, kind="stable")
    return Season(
        calendar=calendar,
        times=(times + wrapped * calendar.period)[order],
        transmission=problem.transmission(times[order]),
        growth=np.where(np.isfinite(growth), growth, np.nan)[order],
        pulses=np.sort(pulses + (pulses < start) * calendar.period),
    )
