"""When a state was seen, if its table has plain dates and no counts that give its rows a length."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from epicycle.errors import option_name, warn
from epicycle.inference.observations import is_simulated
from epicycle.inference.rows import Source

_DAY = np.timedelta64(1, "D")
_MOSTLY = 0.75
"""Rows are evenly spaced if this share of them end where the next begins."""


def _as_seen(source: Source) -> Source:
    records = source.records
    stamps, starts, ends = records.stamps, records.starts, records.ends
    if stamps is None or starts is None or ends is None or (starts != stamps).any() or (ends <= stamps + _DAY).all():
        return source
    if np.mean(starts[1:] == ends[:-1]) < _MOSTLY or len(starts) < 3:
        return source._replace(records=replace(records, ends=np.minimum(ends, stamps + _DAY)))
    first, last = (each.astype("datetime64[D]") for each in (stamps[0], ends[0] - _DAY))
    warn(
        f"{records.origin}: a state is compared with the model at the end of its row, so the value of "
        f"{first} with the state on {last}. If each was seen on its own date, say "
        + option_name("time", f"end={records.time_columns[0]}")
    )
    return source


def with_surveys(sources: Sequence[Source], compartments: tuple[str, ...]) -> list[Source]:
    """A state at uneven dates is that of its own day. At even ones it is that at the row's end, with a warning."""
    rows_of_counts = [np.asarray(each.records.ends) for each in sources if each.is_counted]

    def has_own_rows(source: Source) -> bool:
        shares_rows = any(np.array_equal(np.asarray(source.records.ends), ends) for ends in rows_of_counts)
        return not shares_rows and not is_simulated(source.records, compartments)

    return [_as_seen(each) if has_own_rows(each) else each for each in sources]
