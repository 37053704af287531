"""Whether a fit depends on its step: the likelihood at half of it, and where the estimates go from there."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from epicycle.arrays import Array
from epicycle.inference.iterated.climbing import Climbed, Filters
from epicycle.inference.iterated.search import JUDGING, Height, Search

_PASSES = 12
STEPS_OF_THE_CHECK = _PASSES + JUDGING
_FAIR_PART = 0.2
"""Of an interval's width. A bias as large takes the coverage from 95% to 88%."""
_SURE = 2.5
"""A move must also be this many Monte Carlo errors."""
_MEMORY = 4.0
"""So many neighbouring passes are worth one independent one. Empirical."""


@dataclass(frozen=True, eq=False)
class Halved:
    """At the shorter `step`: the `height` at the same estimates, and the climb from them."""

    step: float
    height: Height
    climbed: Climbed


def halved(search: Search, finer: Filters, step: float, climbed: Climbed) -> Halved | None:
    """`finer` has that `step`. None after Ctrl-C, or if the model cannot be run so."""
    [height] = search.heights([climbed.z], finer)
    moved = search.cool_climb(climbed, _PASSES, finer) if height.value > -math.inf else None
    return None if moved is None or search.spread.interrupted else Halved(step, height, moved)


def matters(before: Climbed, after: Climbed, gradient: Array, width: float) -> bool:
    """Whether a quantity with that `gradient` has surely moved by a fair part of its interval's `width`."""
    variance = sum(_MEMORY * np.var(each.settled @ gradient) / len(each.settled) for each in (before, after))
    return bool(abs((after.z - before.z) @ gradient) > max(_FAIR_PART * width, _SURE * math.sqrt(variance)))
