"""The hidden stages of a model that has been split into them, and the way back to what its file names."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from epicycle.arrays import Array


@dataclass(frozen=True, eq=False)
class Hidden:
    """Of a model's compartments, or of its flows, the first `shown` are the file's own and the rest are hidden.

    Each has the name of its entry in `owners`, which is one of the shown. It is part of that one's amount
    if it is `counted`, as all are but the flows from one stage to the next.
    """

    shown: int
    owners: Array
    counted: Array

    def with_parts(self, places: list[int]) -> list[int]:
        """Some of the shown, and then the hidden that count towards them."""
        is_part = self.counted & np.isin(self.owners, places)
        return [*places, *(self.shown + np.flatnonzero(is_part[self.shown :])).tolist()]

    @cached_property
    def _runs(self) -> tuple[Array, Array]:
        """Those that count, sorted by their owners, and where each owner's begin."""
        counted = np.flatnonzero(self.counted)
        order = counted[np.argsort(self.owners[counted], kind="stable")]
        return order, np.searchsorted(self.owners[order], np.arange(self.shown))

    def folded(self, values: Array) -> Array:
        """The amounts of the shown, from `values` that have all on their last axis."""
        order, starts = self._runs
        return np.add.reduceat(values[..., order], starts, axis=-1)
