"""A table with one column for each parameter, and one row for each set of values."""

from __future__ import annotations

from pathlib import Path

import pandas as pd

from epicycle.data.tables.numbers import read_numbers
from epicycle.data.tables.sources import open_table


def read_parameter_sets(path: Path) -> pd.DataFrame:
    table = open_table(path, wanted=None, sheet=None, encoding=None)
    columns = {}
    for index, name in enumerate(table.names):
        columns[name.strip()], unreadable = read_numbers(table, index, None)
        if unreadable.any():
            row = unreadable.argmax()
            raise table.fault(row, f"{table.quote(row, index)} is not a number")
    return pd.DataFrame(columns).dropna(how="all")
