"""The chance that an import takes hold, on the dates of a record.

The backward equation needs a period, both for the disease-free state and for a line that must last for ever. So the
record is made one, which keeps every value on its own date, and is padded with the mean year where that is allowed.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from epicycle.arrays import Array
from epicycle.errors import NoAnswerError, collected_warnings, option_name
from epicycle.model.any_model import AnyModel
from epicycle.model.records import recorded_span, require_recorded
from epicycle.model.whole_years import in_mean_year, over_span, repeating_from, whole_span

_MEAN_YEARS = 8
"""So many mean years stand for all that follow a record, and twice as many show the error of that. Empirical."""

_MOST_ERROR = 0.05
"""As for any risk."""

Solver = Callable[[AnyModel, Array, float | None], tuple[Array, float]]
"""From a model with a period, some times and an end, to the chances at those times and their relative error."""


def every_day(model: AnyModel) -> Array:
    """The days of the records' whole years."""
    start, end = whole_span(model)
    days = np.linspace(start, end, 365 * round((end - start) / model.calendar.year), endpoint=False)
    return days[days >= recorded_span(model)[0]]


def _covering(model: AnyModel, first: float, last: float) -> tuple[float, float]:
    """The times that all records cover, widened to `first` and `last`."""
    calendar, records = model.calendar, model.records.values()
    start = max(each.since + each.left[0] for each in records) - (calendar.first_year or 0)
    end = min(each.since + each.right[-1] for each in records) - (calendar.first_year or 0)
    return min(start * calendar.year, first), max(end * calendar.year, last)


def _then_mean_years(model: AnyModel, times: Array, solve: Solver) -> tuple[Array, float]:
    with collected_warnings():
        if not solve(in_mean_year(model), times[:1], None)[0].any():
            # Every line ends once the mean year has taken over.
            return np.zeros(len(times)), 0.0
        start, end = _covering(model, times.min(), times.max())
        pad = _MEAN_YEARS * model.calendar.year
        rough, _ = solve(over_span(model, start, end + pad), times, None)
    chances, relative = solve(over_span(model, start, end + 2 * pad), times, None)
    relative += 2 * float((np.abs(rough - chances) / (chances + 1e-300)).max())
    if not relative <= _MOST_ERROR:
        raise NoAnswerError(
            f"the chance of survival still depends on what comes {_MEAN_YEARS} years after the record. "
            f"Ask whether the line is alive at some date, with {option_name('until')}"
        )
    return chances, relative


def on_record(model: AnyModel, times: Array, end: float | None, solve: Solver) -> tuple[Array, float]:
    """What `solve` gives, for a model that follows records."""
    first, last = float(times.min()), float(times.max())
    require_recorded(model, first, last if end is None else end, "the risk")
    if end is not None:
        return solve(over_span(model, *_covering(model, first, end)), times, end)
    if math.isinf(recorded_span(model)[1]):
        return _then_mean_years(model, times, solve)
    return solve(repeating_from(model, first, last, f"risk without {option_name('until')}"), times, None)
