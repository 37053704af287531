"""The entries of a row that wait for a variate, as they need another method or were rejected.

Their places are `listed` in rising order. They are packed side by side, so that no lane of a pack is idle while they
are drawn.
"""

from __future__ import annotations

from typing import Any

from epicycle.compiled.cache import called, inlined
from epicycle.compiled.pack_logic import Row, floats_of, listed, picked
from epicycle.compiled.pack_math import packs_in
from epicycle.compiled.packs import WIDTH

WAITING = -1.0
"""In place of a variate, none of which is negative."""

Places = Any
"""From `new_places`."""


@inlined
def _packs_in_place(places: Places, waiting: int) -> int:
    """Often all wait, but for some idle lanes at the end. Whole packs can then be moved at once."""
    return waiting // WIDTH if places[waiting - 1] == waiting - 1 else 0


@called
def gathered(row: Row, places: Places, waiting: int, room: Row) -> Row:
    """The entries at the first `waiting` places, side by side. The last of them fills up its pack."""
    in_place = _packs_in_place(places, waiting)
    if in_place * WIDTH == waiting:
        return row
    for i in range(in_place):
        room[i] = row[i]
    last = places[waiting - 1]
    for lane in range(WIDTH):
        places[waiting + lane] = last
    for i in range(in_place, packs_in(waiting)):
        room[i] = picked(row, places, i)
    return room


@inlined
def put_back(found: Row, places: Places, waiting: int, drawn: Row) -> None:
    """The reverse of `gathered`."""
    for lane in range(waiting):
        floats_of(drawn)[places[lane]] = floats_of(found)[lane]


@called
def scatter(tried: Row, places: Places, waiting: int, drawn: Row) -> int:
    """Put what was `tried` back at its places. Keep those that are still waiting, and return how many they are."""
    in_place, rejected = _packs_in_place(places, waiting), 0
    for i in range(in_place):
        drawn[i] = tried[i]
        rejected = listed(tried[i] < 0.0, i, places, rejected)
    for lane in range(in_place * WIDTH, waiting):
        place, variate = places[lane], floats_of(tried)[lane]
        floats_of(drawn)[place] = variate
        # Always written and only sometimes kept, as a branch here could not be predicted.
        places[rejected] = place
        rejected += variate < 0.0
    return rejected
