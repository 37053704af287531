"""The profiles of all the estimates and of R0, and the move to any higher maximum that they come upon."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from operator import itemgetter

import numpy as np

from epicycle.arrays import Array
from epicycle.inference.estimates import Ends
from epicycle.inference.iterated.climbing import Climbed
from epicycle.inference.iterated.cloud import Space
from epicycle.inference.iterated.profiles import Profile, Quantity, traced
from epicycle.inference.iterated.search import Height, Search, Summit

_MOST_MOVES = 2
"""How often the profiles are begun again from a higher maximum."""
_HIGHER = 0.5
"""The gain in log-likelihood, beyond its Monte Carlo error, that is worth a move: that of one standard error."""
_TRIAL_MOVES, _UNMOVED = (-0.3, -0.01, 0.01, 0.3), 1e-7
"""On the search scale: the moves that show whether R0 depends on an unknown, and a change that is only rounding."""


@dataclass(frozen=True, eq=False)
class Profiles:
    """Those of `each` unknown, and that of log R0 if the unknowns change it. Or else it is `fixed`, or NaN."""

    each: list[Profile]
    of_r0: Profile | None
    fixed: float

    @property
    def all(self) -> list[Profile]:
        return [*self.each, *([] if self.of_r0 is None else [self.of_r0])]

    @property
    def ends(self) -> list[Ends]:
        """For each unknown, and then for log R0."""
        found = [each.ends() for each in self.all]
        if self.of_r0 is None:
            found.append((self.fixed, self.fixed) if math.isfinite(self.fixed) else (None, None))
        return found


def unknowns_in(quantity: Quantity, z: Array, space: Space) -> list[int]:
    """Those that change it."""
    centre = quantity(z)

    def changes(direction: Array) -> bool:
        return any(abs(quantity(space.clip(z + move * direction)) - centre) > _UNMOVED for move in _TRIAL_MOVES)

    return [index for index, direction in enumerate(np.eye(len(z))) if math.isfinite(centre) and changes(direction)]


def _profiles(search: Search, summit: Summit, log_r0: Quantity) -> Profiles | None:
    quantities: list[Quantity] = [itemgetter(index) for index in range(len(summit.z))]
    in_r0 = unknowns_in(log_r0, summit.z, search.filters.space)
    found = traced(search, summit.climbed, [*quantities, log_r0] if len(in_r0) > 1 else quantities)
    if found is None:
        return None
    of_r0 = None
    if in_r0:
        of_r0 = found.pop() if len(in_r0) > 1 else found[in_r0[0]].seen_as(log_r0)
    return Profiles(found, of_r0, log_r0(summit.z))


def _higher(search: Search, summit: Summit, profiles: Sequence[Profile]) -> Summit | None:
    """The highest point of the profiles, if fresh filters confirm that it is above the summit."""
    best = max((point for each in profiles for point in each.points), key=lambda point: point.height)
    if best.climbed is None or not Height(best.height, 0.0).is_above(summit.height, by=_HIGHER):
        return None
    [height] = search.heights([best.climbed.z])
    # Its own cloud is flat, as it was held in a plane.
    moved = Summit(Climbed.staying(best.climbed.z, summit.climbed.shape), height)
    return moved if height.is_above(summit.height, by=_HIGHER) else None


def with_profiles(search: Search, summit: Summit, log_r0: Quantity) -> tuple[Summit, Profiles | None]:
    """The summit, which may have moved, and the profiles round it. They are None after Ctrl-C."""
    for moves in range(_MOST_MOVES + 1):
        profiles = _profiles(search, summit, log_r0)
        higher = None if profiles is None else _higher(search, summit, profiles.all)
        if higher is None:
            break
        if moves == _MOST_MOVES:
            return Summit(summit.climbed, summit.height, rise=higher.height.value - summit.height.value), profiles
        summit = search.settled(higher)
    return summit, profiles
