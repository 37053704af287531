"""The disease-free equilibria of many problems at once, each confirmed by a second integrator.

Long implicit steps find them. Short explicit steps from the same start must end at the same place.
A problem for which that cannot be shown cheaply gets NaN, which leaves it to the general solver.

That solver finds any equilibrium, but one at a time: for births, deaths and vaccination it takes about 30 ms, where
each of 8,192 problems takes 0.003 ms here.
"""

from __future__ import annotations

import numpy as np

from epicycle.arrays import Array
from epicycle.expressions.program import Inputs
from epicycle.linear.disease_free import Demography

_STEP = 1e5
"""The implicit step, in periods. It is all but Newton's, and unlike Newton's it keeps conserved totals."""
_MOST_STEPS = 8
"""Newton's method needs about four from a start that is near enough to be confirmed."""
_SETTLED = 1e-11
"""The last step, relative to each compartment's own size."""
_EMPTY = 1e-12
"""A compartment that ends below this share of its start has emptied, and is measured against that start."""
_NEAR, _NEARLY_LINEAR = 0.05, 0.25
"""Nonlinear equations must start within the first share of the equilibrium, and be linear to the second on the way."""
_NEUTRAL = 1e-13
"""A rate below this share of the fastest is that of a conserved total."""
_FORGOTTEN = 40.0
"""Time scales after which a departure is lost in rounding: exp(-40) is 4e-18."""
_MOST_DOUBLINGS = 30
"""The confirming run has at most 2 to this power of steps, as its rounding grows with their number."""


def _apply(matrices: Array, vectors: Array) -> Array:
    """Each problem's matrix times its vector."""
    return np.einsum("kij,kj->ki", matrices, vectors)


def _end_of_run(jacobian: Array, slopes: Array, departure: Array) -> Array:
    """Where Euler's steps take d' = jacobian d + slopes from `departure`, or NaN if it does not decay."""
    fastest = np.abs(jacobian).sum(axis=2).max(axis=1) + np.finfo(float).tiny
    spectrum = jacobian[:, 0] if jacobian.shape[1] == 1 else np.linalg.eigvals(jacobian).real
    decay = -spectrum / fastest[:, None]
    slowest = np.where(np.abs(decay) > _NEUTRAL, decay, 1.0).min(axis=1)
    needed = np.log2(2 * _FORGOTTEN / np.abs(slowest))
    ends = (slowest > 0) & (needed <= _MOST_DOUBLINGS)
    # Steps of 1 / (2 × fastest) are stable and overshoot nothing.
    # One step is d ↦ step d + gain. Applied to itself, it takes twice as many.
    step = np.eye(jacobian.shape[1]) + jacobian / (2 * fastest[:, None, None])
    gain = slopes / (2 * fastest[:, None])
    for _ in range(int(np.ceil(needed[ends].max(initial=0.0)))):
        gain = _apply(step, gain) + gain
        step = step @ step
    return np.where(ends[:, None], _apply(step, departure) + gain, np.nan)


def equilibria(demography: Demography, inputs: Inputs, start: Array, period: float) -> tuple[Array, Array]:
    """The states that the rows of `start` settle on, and the relative distances at which they were confirmed."""
    state = start.copy()
    free = demography.free
    times = np.zeros(len(start))
    first_slopes = slopes = demography.slopes(inputs, times, state)
    if not slopes.any():
        return state, np.zeros(len(start))
    damping = np.eye(len(free)) / (_STEP * period)
    for _ in range(_MOST_STEPS):
        jacobian = np.nan_to_num(demography.jacobian_at(inputs, times, state))
        step = np.linalg.solve(damping - jacobian, slopes[..., None])[..., 0]
        state[:, free] += step
        slopes = demography.slopes(inputs, times, state)
        ends = np.abs(state[:, free])
        sizes = np.where(ends < _EMPTY * start[:, free], start[:, free], ends) + np.finfo(float).tiny
        if not (np.abs(step) > _SETTLED * sizes).any():
            break
    departure = (start - state)[:, free]
    distances = (np.abs(_end_of_run(jacobian, slopes, departure)) / sizes).sum(axis=1)
    sound = np.isfinite(distances) & (state[:, free] >= -_EMPTY * sizes).all(axis=1)
    if demography.nonlinear.any():
        # That run was of the linearised equations, so they must hold all the way from the start.
        missed = _end_of_run(jacobian, first_slopes - _apply(jacobian, departure), np.zeros_like(departure))
        sound &= (np.abs(departure) <= _NEAR * start[:, free]).all(axis=1)
        sound &= (np.abs(missed) <= _NEARLY_LINEAR * np.abs(departure) + _SETTLED * sizes).all(axis=1)
    return np.where(sound[:, None], state.clip(0), np.nan), distances
