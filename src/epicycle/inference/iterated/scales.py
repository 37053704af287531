"""The scales on which the particles' values walk: those of any fit, but for the size of a noise.

While the walk is hot, wandering rates do the work of the noise, and its size falls towards 0. On a logarithmic scale
it would then lie far out on a plateau, with no slope to lead it back, and every start would agree on too little noise.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from epicycle.arrays import Array
from epicycle.expressions import graph as ex
from epicycle.inference.unknowns import Unknown, Unknowns
from epicycle.model.noise import noise_in


@dataclass(frozen=True)
class _NoiseSize(Unknown):
    """On a scale that is linear below `unit`, and logarithmic above it."""

    def value(self, z: float) -> float:
        return self.unit * math.sinh(z)


def _as_noise_size(one: Unknown) -> Unknown:
    unit = one.value(one.start)
    low, high = (math.asinh(each / unit) for each in (one.bounds[0], one.value(one.high)))
    return _NoiseSize(**vars(replace(one, start=math.asinh(1), low=low, high=high, logarithmic=False, unit=unit)))


def rescaled(searched: Unknowns) -> Unknowns:
    sizes = set(ex.leaves(noise_in(searched.model).sigmas, "parameter"))
    each = []
    for one in searched.each:
        is_size = sizes.intersection(searched.model.structure.members("parameters", one.name))
        each.append(_as_noise_size(one) if is_size and one.logarithmic else one)
    return replace(searched, each=tuple(each))


def values_at(searched: Unknowns, points: Array) -> Array:
    """`Unknown.value` for many points, with the axes (point, unknown)."""
    values = np.empty_like(points)
    for place, one in enumerate(searched.each):
        z = points[:, place]
        if isinstance(one, _NoiseSize):
            values[:, place] = one.unit * np.sinh(z)
        else:
            values[:, place] = np.exp(z) if one.logarithmic else one.unit * z
    return values
