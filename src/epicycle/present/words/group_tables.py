"""The tables of a run with groups: its totals, and a row for each member."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Mapping
from typing import TypeVar

import numpy as np

from epicycle.data.axes import Axis
from epicycle.dynamics.layout import Columns, Layout, Part
from epicycle.errors import by_interface, option_name
from epicycle.present.document import Block, Table, figure

MOST_MEMBERS, _LARGEST = 24, 10
"""A table of more members than the first number shows only the largest."""
_MOST_FAMILIES = 7
"""So many columns fit on a line."""

_Value = TypeVar("_Value")


def totals(layout: Layout, columns: Columns, values: Mapping[str, _Value]) -> dict[str, _Value]:
    """Without the members of groups, which have tables of their own."""
    if not layout.model.groups:
        return dict(values)
    return {part.name: values[part.name] for part in columns.parts}


def _member_table(parts: list[Part], what: str, value: Callable[[str], float | None]) -> list[Block]:
    """A row for each member, and a column for each of `parts`, which have the same axes."""
    family = parts[0].family
    cells = [dict(zip(part.places.tolist(), map(value, part.names), strict=True)) for part in parts]
    places = sorted(set().union(*cells))
    caption = f"{what}, by {' and '.join(family.indices)}"
    if len(places) > MOST_MEMBERS:
        caption += f". Of {len(places):,}, these {_LARGEST} have the most {parts[0].name}"
        places = sorted(places, key=lambda place: -(cells[0].get(place) or 0))[:_LARGEST]
    rows = []
    for place in places:
        labels = [axis.labels[k] for axis, k in zip(family.axes, np.unravel_index(place, family.shape), strict=True)]
        rows.append([*labels, *(figure(column[place]) if place in column else "" for column in cells)])
    return [f"{caption}:", Table([*family.indices, *(part.name for part in parts)], rows)]


def by_member(layout: Layout, columns: Columns, what: str, value: Callable[[str], float | None]) -> list[Block]:
    """A table for each set of groups. `value` gives the figure of a member."""
    alike: dict[tuple[Axis, ...], list[Part]] = defaultdict(list)
    for part in columns.parts:
        # The largest of very many flows are news, and the largest compartments are not.
        is_wanted = columns is layout.flows or len(part.names) <= MOST_MEMBERS
        if is_wanted and part.axes and all(map(layout.is_group, part.axes)):
            alike[part.axes].append(part)
    return [block for parts in alike.values() for block in _member_table(parts[:_MOST_FAMILIES], what, value)]


def where_members_are(layout: Layout) -> str:
    groups = list(layout.model.groups)
    if not groups:
        return ""
    everything = by_interface(python="to_xarray() and to_pandas() have", command="--output and --json have")
    text = f"A bare name is the total of its members. {everything} every member."
    if layout.by is None and len(groups) > 1:
        text += f" To sum over the other groups, use {' or '.join(option_name('by', name) for name in groups)}."
    return text
