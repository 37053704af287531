"""The solution of linear equations x' = A(t) x + g(t) that repeats, but for what conserved totals gather.

An adjoint has this form. Unlike a population it takes both signs, and a total that A conserves grows by the same
amount in every period. That amount is wanted too.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from epicycle.arrays import Array, Sampler
from epicycle.numerics import mesh
from epicycle.numerics.periodic.field import UNSETTLED, NoOrbit
from epicycle.numerics.periodic.long.acceleration import Leap, Mixing
from epicycle.numerics.periodic.long.field import LongField, as_one_jump
from epicycle.numerics.periodic.long.laps import Track

_MOST_LAPS = 100
_CLOSER = 100.0
"""A lap must close this much better than its tolerance, as what is left is magnified by the periods of a lifetime."""
_FILTERS = 8
"""So many horizons leave nothing of a change but what is conserved."""


class Response(NamedTuple):
    """`path` is one period of the solution, which ends at its start plus `gain`. `before` is as for a `Lap`."""

    path: Sampler
    gain: Array
    before: dict[float, Array]


class Responder:
    """For the equations `field`, whose Jacobian needs no path."""

    def __init__(self, field: LongField) -> None:
        self.field = field
        times, weights = mesh.quadrature(field.stops)
        mean = field.jacobian(times, weights / field.period, lambda t: field.units)
        if field.jumps:
            # Heads are counted in the equations that these are the adjoint of.
            forwards = [each.jacobian(field.units).T for each in field.jumps.values()][::-1]
            growth, jump = as_one_jump(forwards, field.period)
            self._leap = Leap(mean + growth, field.period, jump.T)
        else:
            self._leap = Leap(mean, field.period)

    def conserved(self, x: Array) -> Array:
        """The part of `x` that the equations keep for ever."""
        for _ in range(_FILTERS):
            x = self._leap.lasting(x)
        return x

    def response(self, tolerance: float) -> Response:
        """Errors are relative to each component, or to its unit if that is larger."""
        field = self.field
        everywhere = np.ones(len(field.units), dtype=bool)
        track = Track(field, ~everywhere, tolerance, field.edges, field.units)
        track.floor = field.units
        mixing = Mixing(field.blocks, field.blocks.largest(~everywhere))
        x = np.zeros(len(field.units))
        with np.errstate(all="ignore"):
            for _ in range(_MOST_LAPS):
                lap = track.lap(x, with_path=True)
                assert lap.path is not None
                change, sizes = lap.end - x, lap.peaks + field.units
                gain = self.conserved(change)
                # The horizon magnifies the filters' rounding to more than the gap that is allowed.
                gain += self.conserved(change - gain)
                gaps = np.abs(change - gain) / sizes
                if gaps.max() < tolerance / _CLOSER:
                    return Response(lap.path, gain, lap.before)
                x = x + mixing.move(x, change - gain, partial(self._leap, conserving=everywhere), sizes)
        raise NoOrbit(UNSETTLED, int(gaps.argmax()))
