"""Which entry of [noise] or [priors] holds for each member, and with which arguments."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from epicycle.expressions.graph import Expr
from epicycle.model.frame import Frame
from epicycle.model.groups import Role, Selection, axis_name
from epicycle.model.reading.domains import flat
from epicycle.model.reading.names import indices_in
from epicycle.model.reading.source import ModelError
from epicycle.model.statistical import Statement
from epicycle.model.writing_out import entries_of


class Given(NamedTuple):
    """What `entry` says of one member. The arguments are scalar expressions."""

    entry: Statement
    arguments: tuple[Expr, ...]


def given_at(entry: Statement, rows: Sequence[int]) -> list[Given]:
    """For some of the combinations of its indices. An entry with none has only the row 0."""
    written = entries_of([(vector, rows) for vector in entry.arguments])
    return [Given(entry, arguments) for arguments in zip(*written, strict=True)]


def _rows(structure: Frame, entry: Statement, selection: Selection) -> list[int]:
    """The combination of the entry's indices that each selected member has."""
    own = [pick.index for pick in selection.picks]
    along = np.array([own.index(index) for index in entry.indices], dtype=np.intp)
    coordinates = selection.family.coordinates[np.ix_(along, selection.rows)]
    return flat(coordinates, [len(structure.groups.axes[axis_name(index)]) for index in entry.indices]).tolist()


def by_member(structure: Frame, role: Role, entries: Sequence[Statement]) -> dict[int, Given]:
    """By the places of the members that `entries` name. Of two, the one with fewer indices holds, as in any table."""
    ranked = []
    for entry in entries:
        if (selection := structure.groups.select(role, entry.key)) is not None:
            rank, members, rows = (
                len(indices_in(selection.picks)),
                selection.members,
                _rows(structure, entry, selection),
            )
        else:
            # A flow that was read from equations may be in no family.
            rank, members, rows = 0, structure.members(role, entry.key)[:1], [0]
        ranked.append((rank, dict(zip(members, given_at(entry, rows), strict=False))))
    found: dict[int, tuple[int, Given]] = {}
    for rank, own in sorted(ranked, key=lambda each: each[0]):
        for member, given in own.items():
            winning_rank, winner = found.setdefault(member, (rank, given))
            if winner is not given and winning_rank == rank:
                message = f"'{structure.names(role)[member]}' is in [{given.entry.place[0]}] twice"
                hint = "Keep one of the two, or give that member a line of its own."
                raise ModelError(structure.source.fault(message, given.entry.place, hint))
    return {member: found[member][1] for member in sorted(found)}
