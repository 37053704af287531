"""The values of several observations on one run of rows, in the model's time."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from epicycle.arrays import Array
from epicycle.errors import InputError, listing, option_name
from epicycle.inference.observations import MOST_ROWS, Column, extent, is_simulated, placed, refuse_negatives
from epicycle.model.calendar import Calendar, Time

if TYPE_CHECKING:
    from epicycle.data.tables.records import Records

_ROUNDING = 1e-6
"""Times that differ by less than this share of a row are one."""
_MOMENT = 1e-5
"""The length of a row that holds the state at the very start, as a share of the usual. No row may be empty."""
_LAWS_OF_ANY_SIGN = ("normal",)
_LAWS_OF_AMOUNTS = ("normal", "lognormal")


@dataclass(frozen=True, eq=False)
class Rows:
    """Row k runs from starts[k] to ends[k], in order and with gaps allowed. Each has a value for some of `names`.

    `values` has the axes (row, observation), and NaN where one is missing. `first` is where the table's first
    row starts, blank or not. `counted` says which observations count events, and `taken` what was read.
    The table is `dated` if it has dates, and `has_year` if they name their years.
    """

    starts: Array
    ends: Array
    names: tuple[str, ...]
    values: Array
    counted: Array
    first: float
    calendar: Calendar
    dated: bool = False
    has_year: bool = False
    taken: str = ""

    def __len__(self) -> int:
        return len(self.ends)

    @property
    def usual_length(self) -> float:
        return float(np.median(self.ends - self.starts))

    def half_of(self, step: float) -> float:
        """Half the steps that these rows are crossed by, none of which is longer than its row."""
        return min(step, self.usual_length) / 2

    def only(self, keep: Array | slice) -> Rows:
        return replace(self, starts=self.starts[keep], ends=self.ends[keep], values=self.values[keep])

    def describe(self, row: int) -> str:
        """A row as a message names it: by its days if it has dates, and else by its end."""
        from epicycle.data.tables.account import dated_interval

        if not self.dated:
            return self.calendar.describe(self.ends[row])
        start, end = self.calendar.to_dates(np.array([self.starts[row], self.ends[row]]))
        return dated_interval(start, end, self.has_year)


class Source(NamedTuple):
    """The `records` of the observation `name`, whose law may or may not hold a count of events."""

    name: str
    law: str
    is_counted: bool
    records: Records


def _edges(columns: Sequence[Column], slack: float) -> Array:
    """The ends of the rows in which any column has a value."""
    ends = np.unique(np.concatenate([each.ends[np.isfinite(each.values)] for each in columns]))
    return ends[np.diff(ends, prepend=-np.inf) > slack]


def _overlap(source: Source, calendar: Calendar, start: float, end: float) -> InputError:
    return InputError(
        f"'{source.name}' counts from {calendar.describe(start)} to {calendar.describe(end)}, and another observation "
        "has a row that ends or begins inside that time. Give all columns the same rows, with blanks where one was "
        "not seen. A running total needs a value in every row that has any"
    )


def _aligned(sources: Sequence[Source], columns: Sequence[Column], slack: float) -> tuple[Array, Array, Array]:
    """The starts, ends and values of the rows. A count fixes the start of its row, where a state has only a time."""
    ends = _edges(columns, slack)
    earliest = np.append(-np.inf, ends[:-1])
    starts, is_fixed = earliest.copy(), np.zeros(len(ends), dtype=bool)
    values = np.full((len(ends), len(columns)), np.nan)
    for place in np.argsort([not each.is_counted for each in sources], kind="stable"):
        source, column = sources[place], columns[place]
        seen = np.isfinite(column.values)
        rows, own = np.searchsorted(ends, column.ends[seen] - slack), column.starts[seen]
        values[rows, place] = column.values[seen]
        if source.is_counted:
            clashes = (own < earliest[rows] - slack) | (is_fixed[rows] & (abs(own - starts[rows]) > slack))
            if clashes.any():
                raise _overlap(source, column.calendar, own[clashes][0], ends[rows][clashes][0])
        starts[rows] = np.where(is_fixed[rows], starts[rows], own)
        is_fixed[rows] |= source.is_counted
    return np.where(starts < earliest + slack, earliest, starts), ends, values


def _taken(sources: Sequence[Source], columns: Sequence[Column], rows: Rows) -> str:
    records = sources[0].records
    by_meaning: dict[str, list[str]] = {}
    for source, column in zip(sources, columns, strict=True):
        own = source.records.column
        by_meaning.setdefault(column.meaning, []).append(f"'{source.name if '[' in source.name else own}'")
    read = "; ".join(f"{listing(names, 4)} {meaning}" for meaning, names in by_meaning.items())
    blanks = int(np.isnan(rows.values).sum())
    missing = f", with {blanks:,} missing" if blanks else ""
    span = extent(records, rows.starts, rows.ends, rows.calendar)
    return f"Read from {records.origin}: {len(rows):,} rows{missing}, {span}: {read}"


def rows_of(
    sources: Sequence[Source],
    calendar: Calendar,
    compartments: tuple[str, ...],
    *,
    since: Time | None,
    until: Time | None,
    cumulative: bool | None,
) -> Rows:
    from epicycle.data.tables import account
    from epicycle.inference.counts import warn_of_rates

    if cumulative and not any(each.is_counted for each in sources):
        raise InputError(f"{option_name('cumulative', True)} is for an observation with count(...), and there is none")
    columns = []
    for source in sources:
        if source.law not in _LAWS_OF_ANY_SIGN:
            refuse_negatives(source.records)
        columns.append(
            placed(
                source.records,
                calendar,
                compartments,
                since=since,
                until=until,
                cumulative=cumulative,
                are_counts=source.is_counted,
            )
        )
        # The first column's dates fix the year for all.
        calendar = columns[-1].calendar
        seen = columns[-1].values[np.isfinite(columns[-1].values)]
        if not len(seen):
            raise InputError(f"'{source.records.column}' has no value in range")
        if source.is_counted and source.law not in _LAWS_OF_AMOUNTS and not is_simulated(source.records, compartments):
            # Values that are not whole are refused by the law, so only the name is in question.
            warn_of_rates(source.records, seen, "normal")
    slack = _ROUNDING * min(float(np.median(each.ends - each.starts)) for each in columns)
    starts, ends, values = _aligned(sources, columns, slack)
    if len(ends) > MOST_ROWS:
        raise InputError(f"the data have {len(ends):,} rows in range, over the limit of {MOST_ROWS:,}")
    rows = Rows(
        starts=starts,
        ends=ends,
        names=tuple(each.name for each in sources),
        values=values,
        counted=np.array([each.is_counted for each in sources]),
        first=min(float(each.starts.min()) for each in columns),
        calendar=calendar,
        dated=sources[0].records.starts is not None,
        has_year=sources[0].records.has_year,
    )
    rows = replace(rows, taken=_taken(sources, columns, rows))
    account.log.info(rows.taken)
    return rows


def _first_is_a_state(rows: Rows) -> bool:
    """Whether the first row has no count, so that only its end matters."""
    return not np.isfinite(rows.values[0, rows.counted]).any()


def default_start(rows: Rows) -> float:
    """Where the first row begins. But a state at t = 0, or soon after, does not take the run back before 0."""
    if not rows.dated and _first_is_a_state(rows) and rows.first < 0 <= rows.ends[0]:
        return 0.0
    return rows.first


def begun_at(rows: Rows, start: float) -> Rows:
    """For a run from `start`, which may cut short a first row that has no count."""
    length = rows.ends[0] - rows.starts[0]
    latest = rows.ends[0] if _first_is_a_state(rows) else rows.starts[0]
    if start > latest + _ROUNDING * length:
        raise InputError(f"the start must not be after {rows.calendar.describe(latest)}, where the data begin")
    starts, ends = rows.starts.copy(), rows.ends.copy()
    if start > starts[0] - _ROUNDING * length:
        starts[0] = start
    ends[0] = max(ends[0], start + _MOMENT * length)
    starts[1:] = np.maximum(starts[1:], ends[0])
    return replace(rows, starts=starts, ends=ends)
