"""A batch of problems: one model, with some parameters or series that differ between them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from enum import IntEnum
from functools import cached_property

import numpy as np

from epicycle.arrays import Array
from epicycle.expressions.program import Inputs
from epicycle.model.any_model import AnyModel
from epicycle.model.inner import InnerModel
from epicycle.model.whole_years import over_whole_years

_TRIES = 7
"""So many problems are tried for one that is valid."""


def spread_rows(count: int) -> Array:
    """A few of `count` problems, evenly spread from the first, among which to look for a valid one."""
    return np.unique(np.linspace(0, count - 1, _TRIES).astype(int))


class Status(IntEnum):
    """Why a problem has no answer, or OK. The numbers are those of the variable `status` in a dataset."""

    OK = 0
    MISSING_DATA = 1
    INVALID_MODEL = 2
    NO_ANSWER = 3


@dataclass(frozen=True, eq=False)
class Problems:
    """Each array has one row for each problem. The error allowed is rtol × max(R0, floor)."""

    subject: AnyModel
    parameters: Mapping[str, Array]
    series: Mapping[str, Array] = field(default_factory=dict)
    rtol: float = 1e-6
    floor: float = 0.0

    @cached_property
    def model(self) -> InnerModel:
        """Written out and with a period, as the kernels take it."""
        return over_whole_years(self.subject.written_out)

    def __len__(self) -> int:
        return len(next(iter({**self.parameters, **self.series}.values())))

    def some(self, rows: Array | slice) -> Problems:
        parameters = {name: values[rows] for name, values in self.parameters.items()}
        series = {name: values[rows] for name, values in self.series.items()}
        return replace(self, parameters=parameters, series=series)

    def one(self, row: int) -> AnyModel:
        model = self.subject.with_parameters({name: float(values[row]) for name, values in self.parameters.items()})
        return over_whole_years(model.with_series({name: values[row] for name, values in self.series.items()}))

    @cached_property
    def inputs(self) -> Inputs:
        """With an array for each parameter that varies, or that follows one that does."""
        parameters, period = self.model.structure.constants({**self.model.settings, **self.parameters})
        return Inputs(parameters=parameters, period=period, series=self.model.series_data)


@dataclass(frozen=True, eq=False)
class Answers:
    """`fast` says which of them a compiled kernel gave. `reason` is that of the first refusal.

    `why_slow` says why the first of the others was left to the general solver.
    """

    value: Array
    error: Array
    averaged: Array
    status: Array
    fast: Array
    reason: list[str]
    why_slow: list[str]

    @staticmethod
    def blank(count: int) -> Answers:
        return Answers(
            value=np.full(count, np.nan),
            error=np.full(count, np.nan),
            averaged=np.full(count, np.nan),
            status=np.full(count, Status.NO_ANSWER, np.int8),
            fast=np.zeros(count, bool),
            reason=[],
            why_slow=[],
        )

    @staticmethod
    def certified(value: Array, error: Array, averaged: Array) -> Answers:
        """A compiled kernel's, which has left NaN where it cannot vouch for them."""
        sure = np.isfinite(value + averaged)
        status = np.where(sure, Status.OK, Status.NO_ANSWER).astype(np.int8)
        return Answers(value=value, error=error, averaged=averaged, status=status, fast=sure, reason=[], why_slow=[])

    def put(self, rows: Array | slice, other: Answers) -> None:
        """Take the answers of `other` as those of `rows`."""
        self.value[rows] = other.value
        self.error[rows] = other.error
        self.averaged[rows] = other.averaged
        self.status[rows] = other.status
        self.fast[rows] = other.fast
        if not self.reason:
            self.reason.extend(other.reason)
        if not self.why_slow:
            self.why_slow.extend(other.why_slow)
