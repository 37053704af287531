"""Skip the centuries that a run would take to settle, by extrapolating from its laps.

A lap changes x by r. For constant linear equations with the matrix J, all later laps would add (exp(-JT) - I)⁻¹ r.
`Leap` has a rational form of that for the mean Jacobian, which is right for slow changes, where it matters.
Jumps are taken together, as one at the end of the period.
`Mixing` is Anderson's method, which learns from the earlier laps what the mean Jacobian misses. Each block of the
equations mixes for itself, so a thousand separate places need no more laps than the slowest of them.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from typing import Any

import numpy as np

from epicycle.arrays import EPS, Array
from epicycle.numerics.periodic.long.field import Parts, implicit_step

HORIZON = 1e4
"""The periods that a leap covers. What changes more slowly is left to the mixing."""
_MEMORY = 20
"""The laps that are mixed. Empirical."""
_NOISE = 1e3 * EPS
"""Two relative leaps that differ by less than this say nothing."""
_CURVATURE = 0.1
"""A secant over the relative distance d is taken to err by this times d², in nonlinear equations. Empirical."""
_RIDGE = 1e-13
"""Keeps the normal equations regular, as a share of their diagonal."""


def _far_step(z: Any, jump: Any) -> Callable[[Array], Array]:
    """The product with (1 + z + z² / 2 - jump + 1 / HORIZON)⁻¹. z² may be full, so z x is an unknown of its own."""
    from scipy.sparse import block_array, eye_array

    size = z.shape[0]
    one = eye_array(size)
    step = implicit_step(block_array([[jump - one - z, -z / 2], [z, (1 / HORIZON - 1) * one]]), HORIZON)
    return lambda changes: step(np.concatenate([changes, np.zeros_like(changes)]))[:size]


class Leap:
    """The change that a lap made, with all that the laps to come would add. `jump` is a sparse matrix."""

    def __init__(self, jacobian: Any, period: float, jump: Any = None) -> None:
        self._jump = jump
        self._far = implicit_step(jacobian * period, HORIZON) if jump is None else _far_step(-jacobian * period, jump)
        self._near = implicit_step(jacobian * period, 0.5)

    def __call__(self, changes: Array, conserving: Array) -> Array:
        """For each column of `changes`. For the components `conserving`, what would last is taken for an error."""
        changes = changes - conserving[:, None] * self.lasting(changes)
        if self._jump is not None:
            # With the jump P, the laps to come add P (exp(z) - P)⁻¹.
            return changes + self._jump @ self._far(changes)
        # 1 / (exp(z) - 1) is about 1 / (z (1 + z / 2)), for z = -JT.
        return changes + 2 * self._near(self._far(changes))

    def lasting(self, change: Array) -> Array:
        """The part of a change that is still there at the horizon, as that of a conserved total is."""
        return self._far(change) / HORIZON

    def next_change(self, change: Array) -> Array:
        """Roughly what the next lap makes of a change, where there is a jump. exp(z) is taken as (1 + z / 2)²."""
        return self._jump @ (4 * self._near(self._near(change)))


class Mixing:
    """Anderson's method for a point at which some step is 0. `curved` says, for each block, if it is nonlinear."""

    def __init__(self, blocks: Parts, curved: Array) -> None:
        self._blocks = blocks
        self._curved = curved
        self._points: deque[Array] = deque(maxlen=_MEMORY)
        self._changes: deque[Array] = deque(maxlen=_MEMORY)

    def move(self, point: Array, change: Array, step_for: Callable[[Array], Array], sizes: Array) -> Array:
        """The way from `point` to the fixed point, given the `change` that a lap makes of it.

        `step_for(changes)` guesses that way for each column. It may differ from one call to the next.
        """
        blocks = self._blocks
        steps = step_for(np.array([change, *self._changes]).T).T / sizes
        step = steps[0]
        if self._points:
            apart = (np.array(self._points) - point) / sizes
            differences = steps[1:] - step
            weights = self._weights(step, differences, apart)
            step = step + (weights.T[:, blocks.labels] * (apart + differences)).sum(axis=0)
        self._points.append(point)
        self._changes.append(change)
        return step * sizes

    def _weights(self, step: Array, differences: Array, apart: Array) -> Array:
        """For each block, the mix of `differences` that best cancels `step`. Distant laps count for less."""
        blocks = self._blocks
        products = np.array([blocks.sums(differences * each) for each in differences]).transpose(2, 0, 1)
        doubts = _CURVATURE**2 * self._curved * blocks.sums(apart**2) * blocks.largest(apart**2) + _NOISE**2
        diagonal = np.arange(len(differences))
        products[:, diagonal, diagonal] += _RIDGE * products[:, diagonal, diagonal] + doubts.T
        return np.nan_to_num(np.linalg.solve(products, -blocks.sums(differences * step).T[..., None])[..., 0])
