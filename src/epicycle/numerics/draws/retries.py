"""Rejection on packs. A first try is made for a whole row, and those that fail are packed together and tried again."""

from __future__ import annotations

from typing import Any

from epicycle.compiled.cache import inlined
from epicycle.compiled.pack_logic import Row, floats_of
from epicycle.compiled.pack_math import packs_in
from epicycle.compiled.packs import WIDTH

REJECTED = -1.0
"""What a try gives where it fails. No variate is negative."""

Places = Any
"""From `new_places`."""


@inlined
def find_rejected(drawn: Row, packs: int, places: Places) -> int:
    """List their places, and return how many they are."""
    waiting = 0
    for place in range(packs * WIDTH):
        # Always written and only sometimes kept, as a branch here could not be predicted.
        places[waiting] = place
        waiting += floats_of(drawn)[place] < 0.0
    return waiting


@inlined
def gather(row: Row, places: Places, waiting: int, packed: Row) -> None:
    """Put the entries at the first `waiting` places side by side. The last of them fills up its pack."""
    for lane in range(packs_in(waiting) * WIDTH):
        floats_of(packed)[lane] = floats_of(row)[places[min(lane, waiting - 1)]]


@inlined
def scatter(tried: Row, places: Places, waiting: int, drawn: Row) -> int:
    """Put what was `tried` back at its places. Keep those that were rejected again, and return how many they are."""
    rejected = 0
    for lane in range(waiting):
        place, variate = places[lane], floats_of(tried)[lane]
        floats_of(drawn)[place] = variate
        places[rejected] = place
        rejected += variate < 0.0
    return rejected
