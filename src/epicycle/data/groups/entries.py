"""The values of a table by group, and the checks that every form of table shares."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from epicycle.arrays import Array
from epicycle.data.tables import numbers
from epicycle.data.tables.table import Table, text_of
from epicycle.errors import warn

_MISSING_MARKS = (-99, -999, -9999, -99999)


@dataclass(frozen=True, eq=False)
class Entries:
    places: Array
    """Sorted flat indices, in C order, into the product of the axes. None comes twice."""
    values: Array
    """A finite number for each place."""
    reading: str
    """One line for the user: the form of the table, how it was matched, and any guess."""


def sorted_entries(places: Array, values: Array, notes: Sequence[str]) -> Entries:
    order = np.argsort(places)
    return Entries(places[order], values[order], "; ".join(dict.fromkeys(notes)))


def finite_numbers(table: Table, column: int, decimal: str | None, whose: Callable[[int], str]) -> Array:
    """The numbers of a column, of which none may be missing. `whose` names the member that a row is for."""
    cells = table.cells(column)
    if pd.api.types.infer_dtype(cells, skipna=False) in ("floating", "integer", "mixed-integer-float"):
        values = cells.astype(float)
    else:
        values = numbers.read_numbers(table, column, decimal)[0]
    if not np.isfinite(values).all():
        index = int(np.isfinite(values).argmin())
        fault = f"is {table.quote(index, column)}, which is not a number" if text_of(cells[index]) else "is blank"
        raise table.fault(index, f"the value for {whose(index)} {fault}")
    if percent := next((text for text in table.sample[column] if text.endswith("%")), None):
        warn(f"{table.origin}: '{percent}' is read as {percent.rstrip('% ')}. Divide by 100 if the model needs a share")
    marked = np.isin(values, _MISSING_MARKS)
    if marked.any() and (values[~marked] >= 0).all():
        index = int(marked.argmax())
        warn(
            f"{table.origin}, row {table.rows[index]}: {values[index]:g} for {whose(index)} is taken as a number, "
            "though it looks like a mark for a missing value"
        )
    return values
