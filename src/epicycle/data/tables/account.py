"""One line that says what was taken from a table, so that its reader can check it."""

from __future__ import annotations

import logging
from typing import TYPE_CHECKING

import numpy as np

from epicycle.arrays import Array

if TYPE_CHECKING:
    from epicycle.data.tables.records import Records

log = logging.getLogger("epicycle.tables")
"""Each line goes here at the level INFO, and the command prints them."""

_DAY = 86400
_NAMED_SPACINGS = {"monthly": (28, 31), "quarterly": (89, 92), "yearly": (365, 366), "weekly": (7, 7), "daily": (1, 1)}


def dated_interval(start: np.datetime64, end: np.datetime64, has_year: bool) -> str:
    cut = 0 if has_year else len("yyyy-")
    if end - start < np.timedelta64(1, "D"):
        return str(start.astype("datetime64[m]")).replace("T", " ")[cut:]
    days = (str(moment.astype("datetime64[D]"))[cut:] for moment in (start, end - np.timedelta64(1, "s")))
    return " to ".join(dict.fromkeys(days))


def _spacing(seconds: Array) -> str:
    shortest, longest = float(seconds.min()), float(seconds.max())
    for name, (low, high) in _NAMED_SPACINGS.items():
        if low * _DAY <= shortest and longest <= high * _DAY:
            return name
    unit, size = ("days", _DAY) if longest >= _DAY else ("h", 3600) if longest >= 3600 else ("min", 60)
    return f"{' to '.join(dict.fromkeys(f'{each / size:.3g}' for each in (shortest, longest)))} {unit} each"


def dated_extent(starts: Array, ends: Array, has_year: bool) -> str:
    first, last = (dated_interval(starts[index], ends[index], has_year) for index in (0, -1))
    gaps = int((starts[1:] > ends[:-1]).sum())
    with_gaps = f" with {gaps:,} gap{'s' if gaps > 1 else ''}" if gaps else ""
    return f"first {first}, last {last}, {_spacing((ends - starts).astype(float))}{with_gaps}"


def _numbered_extent(times: Array, name: str) -> str:
    step = f", {np.median(np.diff(times)):.6g} apart" if len(times) > 1 else ""
    return f"first {name} = {times[0]:.6g}, last {times[-1]:.6g}{step}"


def line(records: Records, rows: int, extent: str, unit: str) -> str:
    return f"Read '{records.column}' from {records.origin}: {rows:,} rows, {extent}, {unit}"


def of_series(records: Records, target: str | None = None) -> str:
    """For records that become a series, whose own unit is `target`."""
    used = np.isfinite(records.values)
    if records.starts is None or records.ends is None:
        extent = _numbered_extent(np.asarray(records.times)[used], records.time_columns[0])
    else:
        extent = dated_extent(records.starts[used], records.ends[used], records.has_year)
    unit = f"in {records.unit}" if records.unit else "no unit stated"
    if target and target != records.unit:
        unit += f", for a series in {target}" if records.unit else f", taken as {target}"
    return line(records, int(used.sum()), extent, unit)
