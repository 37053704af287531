"""What a pulse does to a deterministic run, whose infected may be scaled up in a deep trough, and what to warn of."""

from __future__ import annotations

import numpy as np

from epicycle.arrays import Array
from epicycle.errors import warn
from epicycle.expressions.at_instants import SAME_INSTANT
from epicycle.model.any_model import AnyModel
from epicycle.model.pulses import Pulses
from epicycle.numerics.stepping.follow import Point
from epicycle.numerics.stepping.schedule import Instant


def unscaled(pulses: Pulses, point: Point) -> Array:
    """The true state. Only the infected are ever scaled, and the faintest of them underflow to 0."""
    if point.log_scale == 0:
        return point.values
    return np.where(pulses.table.infected, point.values * np.exp(point.log_scale), point.values)


def _imports(pulses: Pulses, instant: Instant, state: Array) -> bool:
    """Whether the pulses at `instant` would bring cases if nobody in `state` were infected."""
    table = pulses.table
    amounts = table.amounts(pulses.model.inputs, instant.time, state * ~table.infected)
    return bool(table.by_end(table.targets, (amounts > 0) * instant.acting)[table.infected].any())


def after_pulses(pulses: Pulses, instant: Instant, point: Point) -> tuple[Point, Array]:
    """The point just after `instant`, and the true amounts."""
    state, amounts = pulses.apply(instant, unscaled(pulses, point))
    # Beside imported cases, those of a deep trough no longer count.
    if point.log_scale == 0 or _imports(pulses, instant, point.values):
        return Point(state), amounts
    # What else moves the infected is in proportion to them, and so keeps their scale.
    scaled, _ = pulses.apply(instant, point.values)
    return Point(np.where(pulses.table.infected, scaled, state), point.log_scale), amounts


def once_after(pulses: Pulses, start: float) -> tuple[Array, float]:
    """The pulses that act one time only, after `start`, and when the last of them does. With none, that is `start`."""
    which, times, _ = pulses.timetable
    to_come = pulses.table.once[which] & (times > start + SAME_INSTANT * max(abs(start), pulses.model.period))
    return which[to_come], float(times[to_come].max(initial=start))


def imports_to_come(pulses: Pulses, start: float, state: Array) -> bool:
    """Whether a pulse after `start` would bring cases into `state`."""
    instants = pulses.during(start, once_after(pulses, start)[1] + pulses.model.period)
    return any(_imports(pulses, instant, state) for instant in instants)


def warn_of_once_before_a_cycle(model: AnyModel) -> None:
    pulses = Pulses(model)
    on_the_way, _ = once_after(pulses, 0.0)
    if len(on_the_way):
        warn(
            f"pulse {pulses.table.line_names(on_the_way)} acts only once. It does so on the way from [initial], "
            "and is no part of what the model then settles into"
        )


def warn_of_pulses(model: AnyModel, start: float) -> None:
    """Warn of times that may not mean what they seem to, in a run from `start`."""
    pulses = Pulses(model)
    if not pulses:
        return
    for note in pulses.notes():
        warn(note)
    missed = np.setdiff1d(np.flatnonzero(pulses.table.once), once_after(pulses, start)[0])
    if len(missed):
        warn(
            f"pulse {pulses.table.line_names(missed)} has no effect, as it acts once, and not after the start, "
            f"{model.calendar.describe(start)}. Start earlier, or put what it does in [initial]"
        )
