"""Rows without a time: notes and totals are left out, and anything else is refused."""

from __future__ import annotations

import re

import numpy as np

from epicycle.arrays import Array
from epicycle.data.tables.table import Table, text_of
from epicycle.data.time.dates import looks_like_date
from epicycle.data.time.moments import Stamps
from epicycle.data.time.time_columns import Parts
from epicycle.errors import option_name

_TOTAL = re.compile(
    r"(?i)\b(total[es]?|sum(me|a)?|mean|average|avg|ann|ann?ual|annuel|all|year(ly)?|jahr|gesamt|insgesamt|a[nñ]o|"
    r"ann[eé]e|promedio|m[eé]dia|moyenne|mittel|итого|всего|год)\b|合[计計]|总计|全年|年計|합계"
)
_WHOLE_YEAR = re.compile(r"(\d{4})(?:[-/. ]?M?(?:13|00?))?")
_CLOSE = 0.02
"""A year's own figure may be rounded, or weighted by the lengths of the months."""


def _sums_up_a_year(label: str, value: float, stamps: Stamps, values: Array) -> bool:
    """Whether a row such as 2019, or month 13 of 2019, holds the total, the mean or an extreme of that year."""
    match = _WHOLE_YEAR.fullmatch(label)
    if not match or stamps.values.dtype.kind != "M":
        return False
    its = values[(stamps.values.astype("datetime64[Y]") == np.datetime64(match[1])) & np.isfinite(values)]
    if len(its) < 2:
        return False
    summaries = np.array([its.sum(), its.mean(), its.max(), its.min()])
    return bool((abs(summaries - value) <= _CLOSE * np.maximum(abs(summaries), np.ptp(its))).any())


def notes_and_totals(table: Table, parts: Parts, place: int, stamps: Stamps, values: Array) -> Array:
    """The numbers of the rows that are left out."""
    timed = np.isfinite(stamps.values)
    found, notes = np.flatnonzero(timed), []
    for index in np.flatnonzero(~timed):
        time = [text_of(table.cells(column)[index]) for column in parts.values()]
        value, label = text_of(table.cells(place)[index]), " ".join(time).strip()
        if not label and not value:
            continue
        inside = not len(found) or index < found[-1]
        if np.isnan(values[index]):
            among_data = inside and len(found) and index > found[0]
            wrong = among_data and value and time[0][:1].isalpha() and value != table.names[place]
        else:
            is_total = _TOTAL.search(label) or _sums_up_a_year(label, values[index], stamps, values)
            wrong = not is_total and (inside or label[:1].isdigit() or looks_like_date(time[0]))
        if wrong:
            problem = f"{table.quote(index, *parts.values())} cannot be read" if label else "there is no time"
            names = ", ".join(table.names[column] for column in parts.values())
            reason = stamps.reasons.get(int(table.rows[index]))
            if reason is None and _WHOLE_YEAR.fullmatch(label):
                reason = "its value is not the total or the mean of that year"
            because = f": {reason}" if reason else ""
            raise table.fault(
                index,
                f"{problem} in '{names}', which holds {stamps.form}{because}. "
                f"Correct it, or see the options {option_name('time')} and {option_name('date_order')}",
            )
        notes.append(table.rows[index])
    return np.unique(notes)
