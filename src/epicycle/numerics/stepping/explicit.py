"""A compiled Dormand-Prince integrator for systems of flows, for when thousands of runs are needed.

It gives up on a stiff system, which then goes to LSODA.
"""

from __future__ import annotations

from functools import cache
from typing import Any

import numba
import numpy as np
from scipy.integrate import RK45

from epicycle.arrays import Array
from epicycle.compiled.cache import RATES, generated, kernel

# SciPy's tableau, with the result as a seventh stage. That stage is also the first of the next step.
_A = np.vstack([np.pad(RK45.A, ((0, 0), (0, 1))), RK45.B])
_C, _E = np.append(RK45.C, 1.0), np.array(RK45.E)

_SAFETY, _MOST_SHRINKING, _MOST_GROWTH = 0.9, 0.2, 5.0
"""The usual control of the step: aim a little below the tolerance, and never change the step abruptly."""
_STRETCH = 1.05
"""A step may be this much longer to reach an edge, which saves a sliver after it."""
_MINOR = 1e-12
"""A compartment below this share of the cases is not held to a relative error of its own. Empirical."""
_FEWEST_CASES = 1e-240
"""Fewer are near underflow, and need the rescaling of a `Follower`."""


def _march(
    rates: Any,
    inputs: Array,
    ends: Array,
    linear: Array,
    edges: Array,
    rtol: float,
    budget: int,
    states: Array,
    counts: Array,
) -> bool:
    """Fill `states` at each edge after the first, and `counts` between edges.

    `ends` holds each flow's source and target, with the number of compartments for nowhere.
    """
    size, flows = states.shape[1], len(ends)
    y, trial = states[0].copy(), np.empty(size)
    slopes, speeds, now = np.empty((7, size + 1)), np.empty((7, flows)), np.empty(flows)
    step = (edges[1] - edges[0]) / 16
    # Rates are read this far inside a cell, to miss a jump at its edge.
    inset = 1e-14 * max(abs(edges[0]), abs(edges[-1]))
    for cell in range(len(edges) - 1):
        left = edges[cell]
        width = edges[cell + 1] - left
        local = 0.0
        # The first stage to compute. A rate may jump at an edge, so there the last slope cannot serve again.
        first = 0
        while local < width:
            last = local + _STRETCH * step >= width
            h = width - local if last else step
            for stage in range(first, 7):
                for i in range(size):
                    change = 0.0
                    for earlier in range(stage):
                        change += _A[stage, earlier] * slopes[earlier, i]
                    trial[i] = y[i] + h * change
                rates(
                    left + min(max(local + _C[stage] * h, inset), width - inset),
                    trial.ctypes,
                    inputs.ctypes,
                    now.ctypes,
                )
                for i in range(size + 1):
                    slopes[stage, i] = 0.0
                for flow in range(flows):
                    speeds[stage, flow] = now[flow]
                    slopes[stage, ends[flow, 0]] -= now[flow]
                    slopes[stage, ends[flow, 1]] += now[flow]
            first = 1
            budget -= 1
            cases = 0.0
            error = 0.0
            for i in range(size):
                cases += abs(trial[i]) * linear[i]
            for i in range(size):
                miss = 0.0
                for stage in range(7):
                    miss += _E[stage] * slopes[stage, i]
                error += (h * miss / (max(abs(y[i]), abs(trial[i])) + _MINOR * cases + 1e-300) / rtol) ** 2
            if budget < 0 or 0.0 < cases < _FEWEST_CASES:
                return False
            if error <= 1.0:
                for flow in range(flows):
                    for stage in range(6):
                        counts[cell, flow] += h * _A[6, stage] * speeds[stage, flow]
                    speeds[0, flow] = speeds[6, flow]
                for i in range(size):
                    y[i], slopes[0, i] = trial[i], slopes[6, i]
                local = width if last else local + h
            # `error` is a square, so this is the fifth root. One that is undefined shrinks the step.
            factor = _MOST_SHRINKING
            if error < 1e300:
                factor = min(_MOST_GROWTH, max(_MOST_SHRINKING, _SAFETY * (error + 1e-30) ** -0.1))
            # A step that an edge cut short says nothing against the longer one.
            step = max(step, h * factor) if last and error <= 1.0 else h * factor
        for i in range(size):
            states[cell + 1, i] = y[i]
    return True


@cache
def _compiled() -> Any:
    vector, matrix = numba.float64[::1], numba.float64[:, ::1]
    callback, ends = numba.types.FunctionType(RATES), numba.uint64[:, ::1]
    signature = numba.boolean(callback, vector, ends, vector, vector, numba.float64, numba.int64, matrix, matrix)
    return kernel(_march, signature)


def march(
    source: str, inputs: Array, ends: Array, linear: Array, start: Array, edges: Array, rtol: float, budget: int
) -> tuple[Array, Array] | None:
    """The states at `edges` and the flows' counts between them, or None if `budget` steps will not do."""
    states, counts = np.empty((len(edges), len(start))), np.zeros((len(edges) - 1, len(ends)))
    states[0] = start
    done = _compiled()(generated(source), inputs, ends, 1.0 * linear, edges, rtol, budget, states, counts)
    return (states, counts) if done and states.min() >= 0 else None
