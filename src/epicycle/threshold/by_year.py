"""The R0 of each year of a record, if that year came again and again."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from epicycle.arrays import Array
from epicycle.errors import InputError, NoAnswerError
from epicycle.model.any_model import AnyModel
from epicycle.model.reading.source import ModelError
from epicycle.model.whole_years import in_one_year, years_in_words, years_of
from epicycle.threshold.methods.estimate import Estimate


@dataclass(frozen=True, eq=False)
class ByYear:
    """`years` are named by where they begin. One without an answer has NaN, and `reasons` says why."""

    years: Array
    r0: Array
    error: Array
    reasons: dict[int, str]
    starts: float
    """How far into the calendar year each begins."""


def each_year(model: AnyModel, year_starts: float, solve: Callable[[AnyModel], Estimate]) -> ByYear:
    """`solve` gives the R0 of a model with a period. If no series follows its record yet, all the dated ones do."""
    if not model.records:
        model = model.with_actual_years()
    years = years_of(model, year_starts)
    found, reasons = np.full((2, len(years)), np.nan), {}
    for column, year in enumerate(years):
        try:
            estimate = solve(in_one_year(model, year, year_starts))
            found[:, column] = estimate.value, estimate.error
        except NoAnswerError as error:
            reasons[year] = str(error)
        except ModelError as error:
            # The dates of a year that repeats have no year.
            raise InputError(f"in {years_in_words(year, year_starts, 1)}: {error}") from None
    return ByYear(years=np.array(years), r0=found[0], error=found[1], reasons=reasons, starts=year_starts)
