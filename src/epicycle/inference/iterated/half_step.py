"""Whether a fit depends on its step: the likelihood at half of it, and where the estimates go from there."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from epicycle.arrays import Array
from epicycle.inference.iterated.climbing import Climbed, Filters
from epicycle.inference.iterated.search import JUDGING, Height, Search

_PASSES = 12
STEPS_OF_THE_CHECK = _PASSES + 3 * JUDGING
_FAIR_PART = 0.2
"""Of an interval's width. A bias as large takes the coverage from 95% to 88%."""
_SURE = 2.5
"""A move must also be this many Monte Carlo errors."""
_MEMORY = 4.0
"""So many neighbouring passes are worth one independent one. Empirical."""


@dataclass(frozen=True, eq=False)
class Halved:
    """At the shorter `step`: the `height` at the same estimates, and the climb from them.

    The heights where that ended, at the shorter step and at the fit's own, show whether the step is what moved it.
    """

    step: float
    height: Height
    climbed: Climbed
    moved_height: Height
    moved_height_at_full_step: Height


def halved(search: Search, finer: Filters, step: float, climbed: Climbed) -> Halved | None:
    """`finer` has that `step`. None after Ctrl-C, or if the model cannot be run so."""
    [height] = search.heights([climbed.z], finer)
    moved = search.cool_climb(climbed, _PASSES, finer) if height.value > -math.inf else None
    if moved is None:
        return None
    found = Halved(step, height, moved, search.heights([moved.z], finer)[0], search.heights([moved.z])[0])
    return None if search.spread.interrupted else found


def matters(before: Climbed, after: Climbed, gradient: Array, width: float) -> bool:
    """Whether a quantity with that `gradient` has surely moved by a fair part of its interval's `width`."""
    variance = 0.0
    for each in (before, after):
        # A few passes that follow one another closely can look steadier than the drift allows.
        by_drift = each.shape.drift / 2 * (gradient @ each.shape.of_estimates @ gradient)
        variance += _MEMORY * max(np.var(each.settled @ gradient), by_drift) / len(each.settled)
    return bool(abs((after.z - before.z) @ gradient) > max(_FAIR_PART * width, _SURE * math.sqrt(variance)))
