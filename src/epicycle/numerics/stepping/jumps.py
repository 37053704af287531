"""One run of a Markov jump process whose rates vary in time, written for Numba.

Events are drawn by thinning (Lewis and Shedler 1979): candidates come at an upper bound on each
rate, and each is kept with the ratio of the true rate at its own time to that bound. That is exact,
and no rate is ever frozen. The bounds hold for a small box of states, so they are seldom computed
anew (Thanh, Priami and Zunino 2014). Leaps (after Cao, Gillespie and Petzold 2006) draw Poisson counts at the
rates of the leap's middle, and give way to single events wherever the numbers are small.
"""

from __future__ import annotations

from functools import cache
from typing import Any

import numba
import numpy as np
from numba.extending import register_jitable

from epicycle.arrays import Array
from epicycle.compiled.cache import RATES, kernel

DONE, BAD_RATE, TOO_MANY = 0, 1, 2
_ONE = np.uint64(1)
"""Indices stay unsigned, which spares Numba its check for negative ones."""
_LEAP_CHANGE = 0.03
"""The share by which a compartment may change in a leap. Smaller is slower and less biased."""
_LEEWAY = 0.01
"""The half-width of the box of states. A wider one lasts longer, but wastes more candidates. Empirical."""
_FEWEST_IN_A_LEAP = 30.0
"""Fewer events are drawn one by one, which is exact and costs no more. Empirical."""
_BETWEEN_LEAPS, _BETWEEN_CHECKS = 100, 1_000_000
"""The single events before another try at a leap or, without leaps, another check of the budget."""


@register_jitable
def _leap_length(state: Array, ends: Array, limits: Array, work: Array) -> float:
    """The longest leap in which no compartment changes by much, nor loses a tenth of its members."""
    drift, spread, losses = work[0], work[1], work[2]
    work.fill(0.0)
    for flow in range(len(ends)):
        rate, source, target = limits[2 * flow + 1], ends[flow, 0], ends[flow, 1]
        drift[source] -= rate
        drift[target] += rate
        spread[source] += rate
        spread[target] += rate
        losses[source] += rate
    length = np.inf
    for i in range(len(state) - 1):
        if spread[i] > 0.0:
            room = max(_LEAP_CHANGE * state[i], 0.3)
            length = min(length, room / (abs(drift[i]) + 1e-300), room * room / spread[i])
            length = min(length, 0.1 * state[i] / losses[i]) if losses[i] > 0.0 else length
    return length


@register_jitable
def _leap(
    rates: Any, inputs: Array, t: float, length: float, state: Array, ends: Array, random: Any, now: Array, trial: Array
) -> bool:
    """Draw one leap into `now` and `trial`. It fails if a compartment would go below zero."""
    rates(t + length / 4, state.ctypes, inputs.ctypes, now.ctypes)
    # First half a leap of the mean, to find the rates at the middle, and then the draw itself.
    for last in (False, True):
        for i in range(len(state)):
            trial[i] = state[i]
        for flow in range(len(ends)):
            mean = now[flow] * length if now[flow] > 0.0 and state[ends[flow, 0]] > 0.0 else 0.0
            now[flow] = random.poisson(min(mean, 1e17)) if last else mean / 2
            trial[ends[flow, 0]] -= now[flow]
            trial[ends[flow, 1]] += now[flow]
        if not last:
            rates(t + length / 2, trial.ctypes, inputs.ctypes, now.ctypes)
    lowest = 0.0
    for amount in trial:
        lowest = min(lowest, amount)
    return lowest == 0.0


@register_jitable
def _bound(
    bounds: Any, known: Array, state: Array, ends: Array, leeway: float, box: Array, limits: Array, running: Array
) -> int:
    """Bound every rate while each compartment stays within `leeway` of itself. Returns a flow at fault, or -1."""
    for i in range(len(state)):
        room = float(int(leeway * state[i])) if state[i] < 1e18 else 0.0
        box[2 * i], box[2 * i + 1] = state[i] - room, state[i] + room
    bounds(0.0, box.ctypes, known.ctypes, limits.ctypes)
    total = 0.0
    for flow in range(len(ends)):
        if state[ends[flow, 0]] <= 0.0:
            limits[2 * flow + 1] = 0.0
        elif not (0.0 <= limits[2 * flow + 1] < np.inf and limits[2 * flow] > -np.inf):
            return flow
        total += limits[2 * flow + 1]
        running[flow] = total
    return -1


def _run(
    rates: Any, bounds: Any, inputs: Array, table: Array, ends: Array, edges: Array, rows: Array, leaping: bool,
    random: Any, state: Array, states: Array, counts: Array, budget: int,
) -> tuple[int, int, float, int]:  # fmt: skip
    """Carry `state`, whose last entry is an endless nowhere, across the cells `edges`.

    Cell k has the bounds table[k] on its inputs, and counts towards the output row rows[k].
    Returns a status, the flow and the time of any fault, and the number of candidate events.
    """
    flows, size, steps = len(ends), len(state) - 1, 0
    limits, now, running = np.empty(2 * flows), np.empty(flows), np.empty(flows)
    trial, work, box = np.empty(size + 1), np.empty((3, size + 1)), np.empty(2 * size + 2)
    for cell in range(len(edges) - 1):
        t, end, row, known = edges[cell], edges[cell + 1], rows[cell], table[cell]
        while t < end:
            # A rate may be undefined in a corner of the box, though not at the state itself.
            for leeway in (_LEEWAY, 0.0):
                faulty = _bound(bounds, known, state, ends, leeway, box, limits, running)
                if faulty < 0:
                    break
            if faulty >= 0:
                return BAD_RATE, faulty, t, steps
            total, steps = running[flows - 1], steps + 1
            if total == 0.0:
                break
            if steps > budget or total > 1e30:
                return TOO_MANY, 0, t, steps
            if leaping:
                length = min(_leap_length(state, ends, limits, work), end - t)
                if length * total > _FEWEST_IN_A_LEAP and _leap(
                    rates, inputs, t, length, state, ends, random, now, trial
                ):
                    for i in range(size):
                        state[i] = trial[i]
                    for flow in range(flows):
                        counts[row, flow] += now[flow]
                    t = end if length == end - t else t + length
                    continue
            wait = 1.0 / total
            # The bounds hold until the cell ends, or a compartment leaves its box.
            for _ in range(_BETWEEN_LEAPS if leaping else _BETWEEN_CHECKS):
                t, steps = t + random.standard_exponential() * wait, steps + 1
                if t >= end:
                    break
                pick, flow = random.random() * total, 0
                # A count and not a search, as a branch on a random number cannot be predicted.
                for other in range(flows - 1):
                    flow += running[other] <= pick
                pick -= running[flow] - limits[2 * flow + 1]
                # Below the lower bound the event is sure, and the rate need not be computed.
                if pick >= limits[2 * flow]:
                    rates(t, state.ctypes, inputs.ctypes, now.ctypes)
                    if not now[flow] >= -1e-9 * limits[2 * flow + 1]:
                        return BAD_RATE, flow, t, steps
                    if pick >= now[flow]:
                        continue
                source, target = ends[flow, 0], ends[flow, 1]
                state[source] -= 1.0
                state[target] += 1.0
                counts[row, flow] += 1.0
                if (state[source] < box[source + source]) | (state[target] > box[target + target + _ONE]):
                    break
        for i in range(size):
            states[row, i] = state[i]
    return DONE, 0, edges[-1], steps


@cache
def compiled_run() -> Any:
    types, vector, matrix = numba.types, numba.float64[::1], numba.float64[:, ::1]
    callback, random = types.FunctionType(RATES), numba.typeof(np.random.default_rng(0))
    signature = (callback, callback, vector, matrix, types.uint64[:, ::1], vector, types.int64[::1], types.boolean)
    return kernel(_run, (*signature, random, vector, matrix, matrix, types.int64))
