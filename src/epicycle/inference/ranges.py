"""The range in which a quantity is searched for, where the user gives it no bounds."""

from __future__ import annotations

import math
import sys

import numpy as np

from epicycle.arrays import Array
from epicycle.model.grouped import GroupedModel
from epicycle.model.inner import InnerModel
from epicycle.model.noise import noise_in
from epicycle.model.observed import observed_in
from epicycle.model.priors import Prior
from epicycle.model.pulses import Pulses
from epicycle.numerics.observation_laws import LAW_NAMED

Span = tuple[float, float]
ANY: Span = (-math.inf, math.inf)
NOT_NEGATIVE: Span = (0.0, math.inf)

_NUDGE = 1e-7
"""The relative change of a parameter that shows which pulses it moves."""


def overlap(*spans: Span) -> Span:
    return max(low for low, _ in spans), min(high for _, high in spans)


def natural_limits(model: InnerModel | GroupedModel) -> dict[int, Span]:
    """By place, those of each parameter that is a whole argument of a law, as a binomial's p is, or a noise's size."""
    uses = [(sigma, NOT_NEGATIVE) for sigma in noise_in(model).sigmas] if model.structure.statistical.noise else []
    for each in observed_in(model).each:
        for argument, (low, high, _) in zip(each.arguments, LAW_NAMED[each.law].ranges, strict=True):
            # The laws write "finite" as the largest float.
            span = low if low > -sys.float_info.max else -math.inf, high if high < sys.float_info.max else math.inf
            uses.append((argument, span))
    limits: dict[int, Span] = {}
    for use, span in uses:
        if use.op == "parameter":
            limits[use.value] = overlap(limits.get(use.value, ANY), span)
    return limits


def support(prior: Prior | None) -> Span:
    if prior is None:
        return ANY
    low, high = prior.law.support()
    return float(low), float(high)


def moves_of_pulses(model: InnerModel | GroupedModel, name: str, value: float) -> tuple[Array, Array]:
    """The pulse of each time in the timetable, and how far that time moves for a unit of a parameter near `value`."""
    step = _NUDGE * max(abs(value), model.period)
    pulses, times, _ = Pulses(model).timetable
    return pulses, (Pulses(model.varied({name: value + step})).timetable[1] - times) / step


def guessed_bounds(model: InnerModel | GroupedModel, name: str, start: float) -> Span:
    """A positive parameter stays so. The date of a pulse in every period has all dates, centred on its start."""
    if model.structure.has_pulses:
        pulses, moves = moves_of_pulses(model, name, start)
        moves = moves[(moves != 0) & ~Pulses(model).table.once[pulses]]
        if len(moves) and np.allclose(moves, 1):
            return start - model.period / 2, start + model.period / 2
    return NOT_NEGATIVE if start > 0 else ANY
