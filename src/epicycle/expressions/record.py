"""The rows of a dated series as they were recorded, with no gap among them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from epicycle.arrays import Array


@dataclass(frozen=True, eq=False)
class Record:
    """Each row lasts from its start to its end. Unevenly dated rows are instants, which end where they start.

    `left` and `right` are those dates in years from the start of the year `since`. Each year has the length 1,
    and rows of whole months are twelfths of it, as they are in a mean year.
    """

    starts: Array
    ends: Array
    values: Array
    since: int
    left: Array
    right: Array
    bridged: Array
    """Which rows fill a gap in the data."""

    @cached_property
    def middles(self) -> Array:
        """Where each row's value holds, if it is joined to the next by a line or a curve."""
        return (self.left + self.right) / 2

    @property
    def of_instants(self) -> bool:
        return bool(self.starts[0] == self.ends[0])

    @property
    def extent(self) -> str:
        """Its first and last day, for a message."""
        last = self.ends[-1] - np.timedelta64(0 if self.of_instants else 1, "s")
        return f"{self.starts[0].astype('datetime64[D]')} to {last.astype('datetime64[D]')}"
