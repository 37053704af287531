"""Sort what a result holds for each member into families, so that its words and plots stay short."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from epicycle.arrays import Array
from epicycle.model.groups import Family, Groups

FEW = 8
"""Up to this many members get a row, or a line, of their own."""


def heading(family: Family) -> str:
    """A name with its indices, as in S[age, town]."""
    return f"{family.name}[{', '.join(family.indices)}]" if family.axes else family.name


@dataclass(frozen=True, eq=False)
class Members:
    """Those of a family that a result has. `rows` are their places in it, and `values` has one item for each."""

    family: Family
    rows: list[int]
    values: list[Any]

    @property
    def names(self) -> list[str]:
        return [self.family.names[row] for row in self.rows]

    @property
    def labels(self) -> list[str]:
        """Their names without the family's."""
        return [name.partition("[")[2][:-1] for name in self.names]

    def along(self, position: int, *, mean: bool = False) -> Array:
        """The values on one axis, summed or averaged over the others."""
        values, places = np.asarray(self.values), self.family.coordinates[position, self.rows]
        sums = np.zeros((self.family.shape[position], values.shape[1]))
        np.add.at(sums, places, values)
        return sums / np.bincount(places, minlength=len(sums)).clip(min=1)[:, None] if mean else sums


def by_family(families: Mapping[str, Family], values: Mapping[str, Any]) -> tuple[dict[str, Any], list[Members]]:
    """The values that belong to no family with an index, and the members of each that has one.

    A total under a family's bare name is in neither.
    """
    plain, found = dict(values), []
    for family in families.values():
        rows = [row for row, name in enumerate(family.names) if name in plain] if family.axes else []
        if rows:
            found.append(Members(family, rows, [plain.pop(family.names[row]) for row in rows]))
            plain.pop(family.name, None)
    return plain, found


def groups_of(subject: Any) -> Groups:
    """A system of callables has none."""
    return getattr(subject, "families", Groups())
