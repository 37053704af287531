"""The entries of a row that wait for a variate, as they need another method or were rejected.

They are packed side by side, so that no lane of a pack is idle while they are drawn.
"""

from __future__ import annotations

from typing import Any

from epicycle.compiled.cache import called
from epicycle.compiled.pack_logic import Row, floats_of
from epicycle.compiled.pack_math import packs_in
from epicycle.compiled.packs import WIDTH

WAITING = -1.0
"""In place of a variate, none of which is negative."""

Places = Any
"""From `new_places`."""


@called
def find_waiting(drawn: Row, packs: int, places: Places) -> int:
    """List their places, and return how many they are."""
    waiting = 0
    for place in range(packs * WIDTH):
        # Always written and only sometimes kept, as a branch here could not be predicted.
        places[waiting] = place
        waiting += floats_of(drawn)[place] < 0.0
    return waiting


@called
def gathered(row: Row, places: Places, waiting: int, room: Row) -> Row:
    """The entries at the first `waiting` places, side by side. The last of them fills up its pack."""
    if waiting % WIDTH == 0 and places[waiting - 1] == waiting - 1:
        return row
    for lane in range(waiting):
        floats_of(room)[lane] = floats_of(row)[places[lane]]
    for lane in range(waiting, packs_in(waiting) * WIDTH):
        floats_of(room)[lane] = floats_of(room)[waiting - 1]
    return room


@called
def scatter(tried: Row, places: Places, waiting: int, drawn: Row) -> int:
    """Put what was `tried` back at its places. Keep those that are still waiting, and return how many they are."""
    rejected = 0
    for lane in range(waiting):
        place, variate = places[lane], floats_of(tried)[lane]
        floats_of(drawn)[place] = variate
        places[rejected] = place
        rejected += variate < 0.0
    return rejected
