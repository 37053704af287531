"""How a table was read, in words."""

from __future__ import annotations

import numpy as np

from epicycle.data.tables.mean_year import MeanYear
from epicycle.data.tables.records import Records
from epicycle.model.calendar import MONTHS
from epicycle.present.document import Summary, Table, figure
from epicycle.present.summaries import words

_SLOTS = {365: "days", 52: "weeks", 26: "fortnights", 12: "months", 4: "quarters"}


def series_title(result: MeanYear) -> str:
    return f"{result.records.column}, from {result.records.origin}" if result.records else "Series"


def _extent(records: Records) -> str:
    if records.starts is None or records.ends is None:
        return " to ".join(map(figure, np.asarray(records.times)[[0, -1]]))
    # A row ends at the start of the next, so its last day is the one a second before.
    days = np.array([records.starts[0], records.ends[-1] - np.timedelta64(1, "s")], dtype="datetime64[D]")
    first_shown = 0 if records.has_year else len("YYYY-")
    return " to ".join(str(day)[first_shown:] for day in days)


@words.register
def _(result: MeanYear) -> Summary:
    values = np.asarray(result.values)
    records = result.records
    facts = {**records.reading, "Covers": _extent(records)} if records else {}
    facts["Unit"] = result.unit or "not stated"
    facts["Rows"] = f"{result.rows_used:,} used, {result.rows_missing:,} missing"
    kind = (
        f"The mean year has {len(values)} {_SLOTS[len(values)]}" if result.dated else f"There are {len(values)} slots"
    )
    account = f"{kind}, from {figure(values.min(), 5)} to {figure(values.max(), 5)}, with a mean of "
    account += f"{figure(values.mean(), 5)}."
    if result.slots_bridged:
        account += f" No year has data for {result.slots_bridged} of them, which a straight line fills in."
    months = []
    if result.dated and len(values) >= 12:
        # Each slot counts for the month of its middle, in a year with no leap day.
        middles = np.datetime64("2001-01-01") + ((np.arange(len(values)) + 0.5) * 365 / len(values)).astype("m8[D]")
        month = middles.astype("datetime64[M]").astype(int) % 12
        months = [[name, figure(values[month == index].mean(), 5)] for index, name in enumerate(MONTHS)]
    return Summary(
        series_title(result), [Table(["", ""], list(facts.items())), account, Table(["Month", "Mean"], months)]
    )
