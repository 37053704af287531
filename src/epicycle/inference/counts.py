"""Check that a column holds counts for each row's own interval, and mend running totals and a change of spacing."""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np

from epicycle.arrays import Array
from epicycle.data.tables import names
from epicycle.data.tables.records import Records
from epicycle.data.time.intervals import sparse_stretches
from epicycle.errors import by_interface, option_name, warn

_RUNNING = re.compile(
    r"\b(cum|cumul\w*|ac?cumul\w+|kumul\w+|running|ytd|to date|накоп\w+|нараста\w+)\b|累[计計积積]|누적"
)
_RATE = re.compile(
    r"\b(rate|tasa|taxa|taux|inzidenz|percent\w*|pct|proportion|(per|por|pour|pro) (10+k?|million|capita))\b"
)
_FEWEST_RISING = 8
"""Fewer counts than this often rise all the way by chance."""

_REVISIONS = 0.02
"""The share of its rise that a running total may lose again to corrections."""

_FEWEST_GAPS = 4
_NEIGHBOURS = 7
"""So many rows give the level of the counts beside a change of spacing."""


class Counts(NamedTuple):
    """Row k counts from starts[k] to ends[k]."""

    starts: Array
    ends: Array
    values: Array


def _only_rises(values: Array) -> bool:
    steps = np.diff(values[np.isfinite(values)])
    return bool((steps > 0).sum() > 1 and -steps[steps < 0].sum() <= _REVISIONS * steps.sum())


def are_running_totals(records: Records) -> bool:
    """True if the name says so and the values bear it out. Either sign alone gets a warning."""
    named, rising = _RUNNING.search(names.words(records.column)), _only_rises(records.values)
    if named and rising:
        return True
    if named or (rising and np.isfinite(records.values).sum() >= _FEWEST_RISING):
        sign = "is named like a running total, but it falls" if named else "only rises, as a running total does"
        warn(
            f"{records.origin}: '{records.column}' {sign}. It is taken as the count of each row. "
            f"Say {option_name('cumulative', True)} if it is a running total, "
            f"or {by_interface(python='cumulative=False', command='--no-cumulative')} if it is not"
        )
    return False


def increments(records: Records, totals: Counts) -> Counts:
    """What each running total adds to the one before. The first has none before it, and is only a baseline."""
    starts, counts = totals.starts.copy(), np.full(len(totals.values), np.nan)
    known, fallen = np.flatnonzero(np.isfinite(totals.values)), []
    last = known[0]
    for place, row in enumerate(known[1:], 1):
        if totals.values[row] >= totals.values[last]:
            starts[row], counts[row] = totals.ends[last], totals.values[row] - totals.values[last]
            last = row
            continue
        fallen.append(records.rows[row])
        # A total that stays far down has begun again, as at New Year. Otherwise it is a correction or a slip.
        if (totals.values[known[place : place + 2]] < totals.values[last] / 2).all():
            last = row
    if fallen:
        warn(
            f"{records.origin}, row {fallen[0]}: the running total '{records.column}' falls. "
            f"Rows where it does give no count ({len(fallen):,} in all)"
        )
    return Counts(starts, totals.ends, counts)


def with_changes_of_spacing(records: Records, counts: Counts) -> Counts:
    """Lengthen the intervals of a stretch of sparse rows, if their counts are larger to match."""
    starts, ends, values = counts.starts.copy(), counts.ends.copy(), counts.values
    stretches = sparse_stretches(starts, ends)
    advice = (
        "To be sure, give each row a start and an end, "
        f"or fit one stretch with {option_name('since')} or {option_name('until')}"
    )
    for first, last in stretches:
        step = float(np.median(np.diff(counts.starts[first : last + 1])))
        neighbour = max(first - 1, 0)
        ratio = step / (ends[neighbour] - starts[neighbour])
        # Compare across the change: before the stretch if there are rows there, and else after it.
        if first:
            dense, sparse, edge = values[max(first - _NEIGHBOURS, 0) : first], values[first + 1 : first + 3], first
        else:
            dense, sparse, edge = values[last + 1 : last + 1 + _NEIGHBOURS], values[last - 2 : last], last
        half_way = _mean(dense) * np.sqrt(ratio)
        rows = np.arange(first, last + 1)
        if not _mean(sparse) > half_way:
            reading = "their counts are no larger, so the time between them is taken as missing"
        elif (values[edge] > half_way) == (edge == first):
            ends[rows] = np.append(starts[1:], np.inf)[rows].clip(max=starts[rows] + 1.1 * step)
            ends[last] = min(ends[last], starts[last] + step)
            reading = "each is taken as the total up to the next"
        else:
            starts[rows] = np.append(-np.inf, ends[:-1])[rows].clip(min=ends[rows] - 1.1 * step)
            starts[first] = max(starts[first], ends[first] - step)
            reading = "each is taken as the total since the one before"
        warn(
            f"{records.origin}, row {records.rows[first]}: the spacing changes. Rows from here to row "
            f"{records.rows[last]} are {ratio:.3g} times as far apart as the others, and {reading}. {advice}"
        )
    lengths = ends - starts
    unusual = abs(np.log(lengths / np.median(lengths))) > np.log(1.5)
    if not stretches and unusual.sum() > 2:
        warn(
            f"{records.origin}, row {records.rows[unusual.argmax()]}: the spacing changes, "
            f"and {unusual.sum():,} rows are taken to cover less or more time than the rest. {advice}"
        )
    if not stretches:
        _warn_of_catching_up(records, counts)
    return Counts(starts, ends, values)


def _warn_of_catching_up(records: Records, counts: Counts) -> None:
    """A Monday's row often holds the weekend's cases too. Then counts beside the gaps are large."""
    lengths, gaps = counts.ends - counts.starts, counts.starts[1:] - counts.ends[:-1]
    is_gap = gaps > 0.4 * np.median(lengths)
    if is_gap.sum() < _FEWEST_GAPS:
        return
    half_way = np.sqrt(1 + np.median(gaps[is_gap]) / np.median(lengths))
    for side, beside in (("after", np.append(False, is_gap)), ("before", np.append(is_gap, False))):
        if _mean(counts.values[beside]) > half_way * _mean(counts.values[~beside]):
            warn(
                f"{records.origin}, row {records.rows[beside.argmax()]}: the spacing is uneven, and counts just {side} "
                "a gap are larger, as if they covered it. The gaps are taken as missing. If they are not, give each "
                "row a start and an end"
            )
            return


def _mean(values: Array) -> float:
    known = values[np.isfinite(values)]
    return float(known.mean()) if len(known) else np.nan


def warn_of_rates(records: Records, counts: Array, errors: str) -> None:
    """Rates fitted as counts give the wrong scale, and intervals of the wrong width."""
    fractions = counts[abs(counts - counts.round()) > 1e-6]
    label = f"{records.column} {records.unit or ''}"
    where = f"{records.origin}: '{records.column}'"
    if len(fractions) and errors != "normal":
        warn(
            f"{where} has values that are not whole numbers, such as {fractions[0]:g}, but {errors} errors are for "
            f"counts. If they are rates, multiply them by the population. "
            f"Otherwise use {option_name('errors', 'normal')}"
        )
    elif "%" in label or _RATE.search(names.words(label)):
        warn(f"{where} is named like a rate, but it is compared with the whole number of events in each interval")
