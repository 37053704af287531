"""Sort the rows of a table into *kinds*, whose members agree in some columns, so that work is done once for each kind.

`np.unique` would do, but its sorting takes longer than most such work. A hash table does not.
"""

from __future__ import annotations

from functools import cache
from typing import Any

import numba
import numpy as np

from epicycle.arrays import Array
from epicycle.compiled.cache import kernel

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
"""2^64 over the golden ratio. The high bits of its multiples are spread evenly, as in Knuth's Fibonacci hashing."""
_HALF = np.uint64(32)
"""Of the bits in a word."""
_FREE = -1
_SLOTS_FOR_A_ROW = 4
"""With so many, the first slot that is tried is nearly always the right one."""


def _sort(words: Array, columns: Array, slots: Array, firsts: Array, kinds: Array) -> int:
    """Each of the `slots` comes to hold a kind, or stays free. Returns the number of kinds."""
    count = 0
    for slot in range(len(slots)):
        slots[slot] = _FREE
    for row in range(len(words)):
        mixed = np.uint64(0)
        for k in range(len(columns)):
            mixed ^= words[row, columns[k]]
            # A whole number has only zeros in the low half of its float.
            mixed = (mixed ^ mixed >> _HALF) * _GOLDEN
        slot = numba.intp((mixed >> _HALF) * np.uint64(len(slots)) >> _HALF)
        while slots[slot] != _FREE:
            differs = False
            for k in range(len(columns)):
                differs |= words[row, columns[k]] != words[firsts[slots[slot]], columns[k]]
            if not differs:
                break
            slot = slot + 1 if slot + 1 < len(slots) else 0
        if slots[slot] == _FREE:
            slots[slot], firsts[count] = count, row
            count += 1
        kinds[row] = slots[slot]
    return count


@cache
def _compiled() -> Any:
    places = numba.intp[::1]
    return kernel(_sort, (numba.uint64[:, ::1], places, numba.int32[::1], places, places))


def kinds_of(table: Array, columns: Array) -> tuple[Array, Array]:
    """The first row of each kind, in order, and the kind of each row. Floats agree if all their bits do."""
    words = np.ascontiguousarray(table, dtype=float).view(np.uint64)
    slots = np.empty(_SLOTS_FOR_A_ROW * len(table), dtype=np.int32)
    firsts, kinds = np.empty(len(table), dtype=np.intp), np.empty(len(table), dtype=np.intp)
    count = _compiled()(words, columns, slots, firsts, kinds)
    return firsts[:count], kinds
