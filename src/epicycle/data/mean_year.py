"""A column of dated records as the mean year that a model's series needs."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from epicycle.data import folding
from epicycle.errors import InputError, unknown
from epicycle.files import PathLike
from epicycle.result import Result


@dataclass(frozen=True, eq=False)
class MeanYear(Result):
    values: Any
    unit: str | None
    dated: bool


def series(path: PathLike, column: str | None) -> MeanYear:
    """The mean year of one column of a CSV file whose first column holds ISO dates."""
    try:
        table = pd.read_csv(path)
        dates = pd.DatetimeIndex(pd.to_datetime(table.iloc[:, 0], format="ISO8601"))
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {path}: {error}") from None
    if column not in table:
        raise unknown("column", str(column), table.columns)
    count = folding.slot_count(np.median(np.diff(np.unique(dates))) / np.timedelta64(1, "D"))
    slots = folding.slots_of(count, dates.month.values - 1, dates.dayofyear.values - 1, 365 + dates.is_leap_year)
    year = folding.bridged(folding.fold(table[column].to_numpy(float), dates.year.values, slots, count)[0])
    if year is None:
        raise InputError(f"{path} has a season with no data")
    return MeanYear(year, None, True)


def as_mean_year(data: Any) -> MeanYear:
    return data if isinstance(data, MeanYear) else MeanYear(data, None, False)
