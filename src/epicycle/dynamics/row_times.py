"""The times of the rows of a run: evenly spaced, or as the user lists them."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from epicycle.arrays import Array
from epicycle.dynamics.arguments import (
    require_times,
)
from epicycle.dynamics.layout import MOST_VALUES
from epicycle.errors import InputError, option_name
from epicycle.model.any_model import AnyModel
from epicycle.model.calendar import Calendar, Time

MOST_PERIODS = 10_000

_STEPS, _FEWEST_DAYS = 400, 50
"""By default a run has enough steps for a smooth plot, or a step a day if that gives enough."""
_SLIVER = 1e-6
"""A last step below this share of the others comes from rounding, and is joined to the one before."""
_CLOSEST = 1e-11
"""Of the largest time. Meshes take times that are much closer for the same."""


def _check_size(model: AnyModel, start: float, end: float, size: float, advice: str) -> None:
    if size > MOST_VALUES:
        raise InputError(f"the output would hold {size:.3g} values, over the limit of {MOST_VALUES:,}. {advice}")
    if model.kind != "matrix" and max(end - start, abs(start) / 100) > MOST_PERIODS * model.period:
        raise InputError(f"the run is longer than the limit of {MOST_PERIODS:,} periods, or starts far beyond it")


def even_times(
    model: AnyModel, start: Time, end: Time | None, step: float | None, width: int, otherwise: str
) -> tuple[Array, Calendar]:
    calendar = model.calendar.anchored(start, end)
    first = calendar.time(start)
    last = first + model.period if end is None else calendar.time(end, after=first)
    if not last > first:
        raise InputError(f"the end, t = {last:g}, must come after the start, t = {first:g}")
    span = last - first
    if step is None:
        daily = model.time_unit == "day" and span >= _FEWEST_DAYS
        step = 1.0 if model.kind == "matrix" or daily else span / _STEPS
    if not 0 < step < math.inf:
        raise InputError(f"the step must be a positive number, not {step:g}")
    _check_size(model, first, last, (span / step + 1) * width, f"Take a longer {option_name('step')}{otherwise}")
    count = max(math.ceil(span / step - _SLIVER), 1)
    return np.append(first + step * np.arange(count), last), calendar


def given_times(model: AnyModel, entries: list[Any], width: int, otherwise: str) -> tuple[Array, Calendar]:
    if len(entries) < 2:
        raise InputError("times needs at least two entries, as the run starts from [initial] at the first")
    for entry in entries:
        require_times(optional=False, **{"each of times": entry})
    calendar = model.calendar.anchored(*entries)
    found = [calendar.time(entries[0])]
    for entry in entries[1:]:
        time = calendar.time(entry, after=found[-1])
        if time <= found[-1]:
            raise InputError(f"times must rise, with no repeats, but {entry} follows {entries[len(found) - 1]}")
        found.append(time)
    times = np.array(found)
    steps = np.diff(times)
    if steps.min() < _CLOSEST * np.abs(times).max():
        raise InputError(f"two of the times are too close to tell apart, at {calendar.describe(times[steps.argmin()])}")
    if model.kind == "matrix" and (times != np.round(times)).any():
        raise InputError("a matrix model moves in whole steps, so its times must be whole numbers")
    _check_size(model, times[0], times[-1], len(times) * width, f"Give fewer times{otherwise}")
    return times, calendar
