"""What a line of [stages] says: which flows end a wait, and in how many stages."""

from __future__ import annotations

from dataclasses import dataclass

from epicycle.arrays import Array

MOST_STAGES = 1000
"""Of one wait, whose length then varies by 3%. For less than that there is "fixed"."""


@dataclass(frozen=True, eq=False)
class Clock:
    """Each of the compartments `sources` has a wait of its own, which those of `flows` that leave it end.

    `count` is None for a fixed stage. `key` is that of its line.
    """

    key: str
    count: int | None
    flows: Array
    sources: Array
