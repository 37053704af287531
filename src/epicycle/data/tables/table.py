"""A table of cells under a header, wherever it came from."""

from __future__ import annotations

import datetime as dt
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd

from epicycle.arrays import Array
from epicycle.data.tables import names
from epicycle.errors import InputError

SAMPLED_ROWS = 200
_TESTED_CELLS = 60
"""A column's kind is judged by its first cells, so that a million rows cost no more than a hundred."""

_LONGEST_CELL = 60
"""A longer text is no number, and is cut short in messages."""

_NUMBER = re.compile(r"[-+−–－]?[.,]?\d[\d.,．，'’\s]*([eE][-+]?\d+)?\s?(%|[°º] ?[CF])?[*#†]*")


def text_of(cell: Any) -> str:
    """A cell as it would be typed."""
    if isinstance(cell, str):
        return cell.strip()
    if pd.isna(cell) is True:
        return ""
    if isinstance(cell, dt.timedelta):
        return "{}:{:02}".format(*divmod(int(cell.total_seconds()) // 60, 60))
    return str(cell).removesuffix(".0")


def looks_like_number(text: str) -> bool:
    return len(text) < _LONGEST_CELL and bool(_NUMBER.fullmatch(text))


def distinct(cells: Array) -> tuple[Array, list[str]]:
    """The different cells as text, and the place of each cell among them."""
    codes, found = pd.factorize(cells, use_na_sentinel=False)
    return codes, [text_of(cell) for cell in found]


@dataclass(frozen=True)
class Table:
    """Columns are fetched when first asked for, so that those of no interest cost no memory."""

    origin: str
    names: Sequence[str]
    rows: Array
    """The number of each row in its file."""
    fetch: Callable[[list[int]], Sequence[Array]]
    sample: Sequence[Sequence[str]]
    """For each column, the cells near its top that are not blank."""
    remarks: Sequence[str] = ()
    """The lines above and below the data."""
    separator: str | None = None
    form: str = ""
    """The kind of file, in words."""
    fetched: dict[int, Array] = field(default_factory=dict)

    def load(self, columns: Iterable[int]) -> None:
        if absent := sorted(set(columns) - set(self.fetched)):
            self.fetched.update(zip(absent, self.fetch(absent), strict=True))

    def cells(self, column: int) -> Array:
        self.load([column])
        return self.fetched[column]

    def find(self, name: str) -> int:
        return names.find(str(name), self.names, self.origin)

    def mostly(self, column: int, test: Callable[[str], object], share: float = 0.5) -> bool:
        """Whether the top of a column passes a test, a few notes or blunders aside."""
        top = self.sample[column][:_TESTED_CELLS]
        return sum(bool(test(text)) for text in top) >= share * max(len(top), 1)

    def only(self, keep: Array) -> Table:
        """The table with some of its rows."""

        def fetch(columns: list[int]) -> list[Array]:
            self.load(columns)
            return [self.cells(column)[keep] for column in columns]

        return replace(self, rows=self.rows[keep], fetch=fetch, fetched={})

    def narrowed(self, kept: Sequence[int]) -> Table:
        """The table with some of its columns."""

        def fetch(columns: list[int]) -> list[Array]:
            self.load(kept[column] for column in columns)
            return [self.cells(kept[column]) for column in columns]

        kept_names, sample = [self.names[column] for column in kept], [self.sample[column] for column in kept]
        return replace(self, names=kept_names, sample=sample, fetch=fetch, fetched={})

    def fault(self, index: Any, message: str) -> InputError:
        return InputError(f"{self.origin}, row {self.rows[index]}: {message}")

    def quote(self, index: Any, *columns: int) -> str:
        """Cells of one row, for a message."""
        return "'" + " ".join(text_of(self.cells(column)[index])[:_LONGEST_CELL] for column in columns).strip() + "'"


def of_columns(origin: str, header: Sequence[str], columns: Sequence[Array], rows: Array, **more: Any) -> Table:
    sample = [[text for text in map(text_of, column[:SAMPLED_ROWS]) if text] for column in columns]
    return Table(origin, header, rows, lambda wanted: [columns[index] for index in wanted], sample, **more)
