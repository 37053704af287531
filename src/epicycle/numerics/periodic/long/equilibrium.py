"""The equilibrium that a long run of x' = f(x) reaches.

SciPy's BDF method makes the run, so it ends in the basin of the start. Linearly implicit steps, which are Newton's
method but for conserved totals, then take it to the last digits. The two must agree, and departures must not grow.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from epicycle.arrays import EPS, Array
from epicycle.numerics.periodic.field import BELOW_ZERO, UNSETTLED, NoOrbit
from epicycle.numerics.periodic.long.field import TINY, LongField, Settled, implicit_step

_RUN_TOLERANCE, _LINEAR_RUN_TOLERANCE = 1e-7, 1e-4
"""Of the run. Only nonlinear equations have a neighbouring basin to stray into."""
_NEAR = 1e-4
"""The run ends when a step to the end of time would change no component by more than this share."""
_AGREED = 10 * _NEAR
_FOR_EVER = 1e7
"""In periods. What takes longer than this to change counts as conserved."""
_UNBOUNDED = 1e18
_MOST_STEPS = 5000
"""Of the run. One that settles takes a few hundred."""
_VANISHED = 1e-9
"""A component below this share of its largest size has died out, if nothing feeds it."""
_LONGER = 4.0
"""The factor from one length of time to the next, wherever longer and longer ones are tried."""
_MOST_POLISHES = 60
_ROUNDING = 4 * EPS
"""The error of a slope, as a share of its gains plus its losses."""
_POWERS, _AMPLIFIED = 20, 1.3
"""Of lengths that are `_LONGER` apart, one has steps that multiply a growing departure by 1.67 or more. After this
many of them it stands out."""


class _Search:
    """`gross(x)` are each component's gains plus its losses."""

    def __init__(self, field: LongField, gross: Callable[[Array], Array]) -> None:
        self.field = field
        self.gross = gross
        [self._season] = field.seasons(np.zeros(1))

    def slope(self, x: Array) -> Array:
        return self.field.slope(self._season, x)

    def jacobian(self, x: Array) -> Any:
        return self.field.jacobian(np.zeros(1), np.ones(1), lambda t: x[None])

    def long_run(self, start: Array) -> tuple[Array, Array, float]:
        """Where the run has all but arrived, the largest size of each component on the way, and the time it took."""
        from scipy.integrate import BDF

        field = self.field
        rtol = _RUN_TOLERANCE if field.nonlinear.any() else _LINEAR_RUN_TOLERANCE
        run = BDF(
            lambda t, x: self.slope(x),
            0.0,
            start,
            _FOR_EVER * _LONGER**3 * field.period,
            rtol=rtol,
            atol=rtol * _VANISHED * field.units,
            jac=lambda t, x: self.jacobian(x),
        )
        largest = np.abs(start)
        next_look = field.period
        changes = np.zeros(len(start))
        for _ in range(_MOST_STEPS):
            try:
                run.step()
            except RuntimeError:
                break
            largest = np.maximum(largest, np.abs(run.y))
            if (run.y < -_NEAR * np.maximum(largest, field.units)).any():
                raise NoOrbit(BELOW_ZERO, int((run.y / field.units).argmin()))
            if run.status != "running" or not (largest < _UNBOUNDED * field.units).all():
                break
            if run.t > next_look:
                next_look = _LONGER * run.t
                remaining = implicit_step(self.jacobian(run.y), _FOR_EVER * field.period)(self.slope(run.y))
                changes = remaining / (np.abs(run.y) + _VANISHED * largest + TINY)
                if np.abs(changes).max() < _NEAR:
                    return run.y, largest, run.t
        raise field.failure(run.y, changes)

    def polished(self, x: Array, length: float) -> tuple[Array, Array]:
        """The equilibrium near `x`, and its error. Steps are as short as will do, as they magnify rounding."""
        step = implicit_step(self.jacobian(x), length)
        rounding = np.zeros(len(x))
        before = np.inf
        for _ in range(_MOST_POLISHES):
            change = step(self.slope(x))
            x = x + change
            noise = np.abs(step(_ROUNDING * self.gross(x))) + _ROUNDING * np.abs(x)
            rounding += noise
            excess = np.abs(change) / (noise + TINY)
            if excess.max() <= 1:
                return x, np.copysign(rounding + np.abs(change), change)
            if not excess.max() < before / _LONGER**2:
                length = min(_LONGER * length, _FOR_EVER * self.field.period)
                step = implicit_step(self.jacobian(x), length)
            before = excess.max()
        raise NoOrbit("has an equilibrium that could not be computed accurately", int(excess.argmax()))

    def require_attracting(self, x: Array, sizes: Array) -> None:
        """An implicit step of about 1 / λ magnifies a departure that grows at the rate λ, so all lengths are tried."""
        jacobian = self.jacobian(x)
        forever = _FOR_EVER * self.field.period
        length = 1 / max(abs(jacobian).sum(axis=1).max(), 1 / forever)
        while length < forever:
            step = implicit_step(jacobian, length)
            departure = np.random.default_rng(0).normal(size=len(x))
            for _ in range(_POWERS):
                departure = step(sizes * departure / np.abs(departure).max()) / (length * sizes)
            if not np.abs(departure).max() < _AMPLIFIED:
                raise NoOrbit(UNSETTLED, int(np.abs(departure).argmax()))
            length *= _LONGER


def settled_equilibrium(field: LongField, gross: Callable[[Array], Array], start: Array) -> Settled:
    """The confirmed equilibrium that a long run from `start` reaches. Raises NoOrbit if there is none."""
    with np.errstate(all="ignore"):
        search = _Search(field, gross)
        end, largest, duration = search.long_run(start)
        gone = field.unfed(np.abs(end) <= _VANISHED * largest, end)
        # A trace of the dying may belong to a conserved total, so they are followed to the end before they are dropped.
        near = end
        if gone.any():
            step = implicit_step(search.jacobian(end), duration)
            for _ in range(_POWERS):
                near = near + step(search.slope(near))
        rest, error = _Search(field.without(gone), gross).polished(np.where(gone, 0.0, near), duration)
        rest[gone] = error[gone] = 0.0
        distances = np.abs(rest - end) / (np.abs(end) + _VANISHED * largest / _NEAR + TINY)
        if not distances.max() < _AGREED:
            raise NoOrbit("has an equilibrium that a second integrator does not confirm", int(distances.argmax()))
        if (rest < -np.abs(error)).any():
            raise NoOrbit(BELOW_ZERO, int(rest.argmin()))
        rest = rest.clip(0)
        if field.nonlinear.any():
            search.require_attracting(rest, np.where(rest > 0, rest, field.units))
    rough = (rest + error).clip(0)
    return Settled(at=lambda t: rest, rough=lambda t: rough, peaks=rest, edges=None)
