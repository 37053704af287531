"""Runs of a Markov jump process whose rates vary in time, written for Numba.

Events are drawn by thinning (Lewis and Shedler 1979): candidates come at an upper bound on each
rate, and each is kept with the ratio of the true rate at its own time to that bound. That is exact,
and no rate is ever frozen. The bounds hold for a small box of states, so they are seldom computed
anew (Thanh, Priami and Zunino 2014). Leaps (after Cao, Gillespie and Petzold 2006) draw Poisson counts at the
rates of the leap's middle, and give way to single events wherever the numbers are small.

A flow takes one member from the compartment ends[flow, 0] to ends[flow, 1]. The last entry of a state is an endless
nowhere, so births and deaths are flows like any other. `rates` and `bounds` are a model's compiled functions, and
take pointers (`.ctypes`). `box` and `limits` hold intervals: entry 2i is the lower end of the i-th, and 2i + 1 the
upper. Arrays are made once and copied by loops, since an allocation would cost more than an event.
"""

from __future__ import annotations

from functools import cache
from typing import Any

import numba
import numpy as np
from numba.extending import register_jitable

from epicycle.arrays import Array
from epicycle.compiled.cache import RATES, kernel
from epicycle.numerics.stepping.turns import (
    BAD_RATE,
    BLOWN_UP,
    DONE,
    NOT_BEGUN,
    PAUSED,
    TYPES,
    Outcome,
    begin_turn,
    end_turn,
    inner,
    report,
)

_NO_FLOW = -1
_ONE = np.uint64(1)
"""Indices stay unsigned, which spares Numba its check for negative ones."""

_LEEWAY = 0.01
"""The half-width of the box of states. A wider one lasts longer, but wastes more candidates. Empirical."""
_BETWEEN_CHECKS = 1_000_000
"""The most candidates before the work is checked again."""
_SECONDS_IN_A_CALL = 0.2
"""Compiled code cannot be interrupted, so it pauses after about this much work."""
_SECONDS_PER_EVENT, _SECONDS_PER_FLOW = 1.5e-8, 2e-9
"""An event costs the first, and the second for each flow of the model. Empirical, and good to a factor of three."""
_ROUNDING = 1e-9
"""A rate may be negative by this share of its upper bound, as a difference of equal terms may."""
_HIGHEST_RATE = 1e30
"""A total rate above this has blown up: no wait between events would move the time."""
_LARGEST_INTEGER = 1e18
_LARGEST_MEAN = 1e17
"""A size that is rounded, and the mean of a Poisson count, must stay well within a 64-bit integer."""

_LEAP_CHANGE = 0.03
"""The share by which a compartment may change in a leap. Smaller is slower and less biased."""
_LEAST_CHANGE = 0.3
"""Any compartment may change by this many members, or an empty one would allow no leap. Empirical."""
_LEAP_LOSS = 0.1
"""The share of its members that a compartment may lose in a leap, even if others replace them. Empirical."""
_FEWEST_IN_A_LEAP = 30.0
"""Fewer events are drawn one by one, which is exact and costs no more. Empirical."""
_BETWEEN_LEAPS = 100
"""The most candidates before another try at a leap. Empirical."""
_TINY = 1e-300
"""Keeps a compartment whose gains and losses balance from dividing by 0."""


@inner
def _leap_length(state: Array, ends: Array, limits: Array, work: Array) -> float:
    """The longest leap in which no compartment changes by much, in its mean or in its standard deviation."""
    # Of each compartment, in a unit of time.
    drift = work[0]
    variance = work[1]
    losses = work[2]
    for i in range(len(state)):
        drift[i] = variance[i] = losses[i] = 0.0
    for flow in range(len(ends)):
        rate = limits[2 * flow + 1]
        source, target = ends[flow, 0], ends[flow, 1]
        drift[source] -= rate
        drift[target] += rate
        variance[source] += rate
        variance[target] += rate
        losses[source] += rate
    length = np.inf
    for i in range(len(state) - 1):
        if variance[i] > 0.0:
            change = max(_LEAP_CHANGE * state[i], _LEAST_CHANGE)
            length = min(length, change / (abs(drift[i]) + _TINY), change * change / variance[i])
        if losses[i] > 0.0:
            length = min(length, _LEAP_LOSS * state[i] / losses[i])
    return length


@register_jitable
def _leap(
    rates: Any, inputs: Array, t: float, length: float, state: Array, ends: Array, random: Any, now: Array, trial: Array
) -> bool:
    """Draw one leap: each flow's events into `now`, and the new state into `trial`. False if that is below zero.

    The first pass takes half a leap by the means, to find the rates at the middle. The second draws at those rates.
    """
    # The middle in time of that half leap.
    rates(t + length / 4, state.ctypes, inputs.ctypes, now.ctypes)
    for drawing in (False, True):
        for i in range(len(state)):
            trial[i] = state[i]
        for flow in range(len(ends)):
            source, target = ends[flow, 0], ends[flow, 1]
            can_happen = now[flow] > 0.0 and state[source] > 0.0
            mean = now[flow] * length if can_happen else 0.0
            events = random.poisson(min(mean, _LARGEST_MEAN)) if drawing else mean / 2
            now[flow] = events
            trial[source] -= events
            trial[target] += events
        if not drawing:
            rates(t + length / 2, trial.ctypes, inputs.ctypes, now.ctypes)
    lowest = 0.0
    for amount in trial:
        lowest = min(lowest, amount)
    return lowest == 0.0


@inner
def _bound(
    bounds: Any, known: Array, state: Array, ends: Array, leeway: float, box: Array, limits: Array, running: Array
) -> int:
    """Bound every rate while each compartment stays within `leeway` of itself. Returns a flow at fault, or _NO_FLOW.

    It fills `box` for the compartments, `limits` for the rates, and `running` with the sums of the upper limits.
    """
    for i in range(len(state)):
        # Whole members, so that the box of a small compartment is a point and its bounds are tight.
        room = float(int(leeway * state[i])) if 0.0 < state[i] < _LARGEST_INTEGER else 0.0
        box[2 * i] = state[i] - room
        box[2 * i + 1] = state[i] + room
    # The time is not used: `known` bounds all that depends on it.
    bounds(0.0, box.ctypes, known.ctypes, limits.ctypes)
    total = 0.0
    for flow in range(len(ends)):
        if state[ends[flow, 0]] <= 0.0:
            # Nobody leaves an empty compartment, whatever the rate says.
            limits[2 * flow + 1] = 0.0
        elif not (0.0 <= limits[2 * flow + 1] < np.inf and limits[2 * flow] > -np.inf):
            return flow
        total += limits[2 * flow + 1]
        running[flow] = total
    return _NO_FLOW


@register_jitable
def event_seconds(flows: int) -> float:
    """About how long an event takes. No clock is read, so the same work is refused on any day."""
    return _SECONDS_PER_EVENT + _SECONDS_PER_FLOW * flows


def _run(
    rates: Any,
    bounds: Any,
    inputs: Array,
    ends: Array,
    state: Array,
    counts: Array,
    random: Any,
    words: Array,
    values: Array,
    streams: Array,
    size: int,
    tallied: Array,
    record: Array,
    edges: Array,
    table: Array,
    rows: Array,
    leaping: bool,
    last: int,
    particle: int,
    cell: int,
    t: float,
) -> Outcome:
    """Carry particles across the cells, as `turns` describes. `state` and `counts` hold a turn over a pause."""
    flows = len(ends)
    box = np.empty(2 * len(state))
    limits = np.empty(2 * flows)
    running = np.empty(flows)
    now = np.empty(flows)
    trial = np.empty(len(state))
    work = np.empty((3, len(state)))
    steps, most = 0, int(_SECONDS_IN_A_CALL / event_seconds(flows))
    while particle < last:
        if cell == NOT_BEGUN:
            begin_turn(particle, values, streams, size, len(state) - size - 1, state, words)
            cell, t = 0, edges[0]
        end = edges[cell + 1]
        known = table[cell]
        while t < end:
            if steps > most:
                return PAUSED, 0, particle, cell, t, steps
            # A rate may be undefined in a corner of the box, though not at the state itself.
            for leeway in (_LEEWAY, 0.0):
                faulty = _bound(bounds, known, state, ends, leeway, box, limits, running)
                if faulty == _NO_FLOW:
                    break
            if faulty != _NO_FLOW:
                return BAD_RATE, faulty, particle, cell, t, steps
            total = running[flows - 1]
            steps += 1
            if total == 0.0:
                break
            if total > _HIGHEST_RATE:
                return BLOWN_UP, 0, particle, cell, t, steps

            if leaping:
                length = min(_leap_length(state, ends, limits, work), end - t)
                worth_a_leap = length * total > _FEWEST_IN_A_LEAP
                if worth_a_leap and _leap(rates, inputs, t, length, state, ends, random, now, trial):
                    for i in range(size):
                        state[i] = trial[i]
                    for flow in range(flows):
                        counts[flow] += now[flow]
                    # t + (end - t) may round to less than the end.
                    t = end if length == end - t else t + length
                    continue

            # Single events. The bounds hold until the cell ends, or a compartment leaves its box.
            mean_wait = 1.0 / total
            for _ in range(_BETWEEN_LEAPS if leaping else _BETWEEN_CHECKS):
                t += random.standard_exponential() * mean_wait
                steps += 1
                if t >= end:
                    break
                pick = random.random() * total
                # A count and not a search, as a branch on a random number cannot be predicted.
                flow = 0
                for other in range(flows - 1):
                    flow += running[other] <= pick
                lower, upper = limits[2 * flow], limits[2 * flow + 1]
                # What is left of the pick is uniform from 0 to the flow's upper bound, and so serves for thinning.
                pick -= running[flow] - upper
                # Below the lower bound the event is sure, and the rate need not be computed.
                if pick >= lower:
                    rates(t, state.ctypes, inputs.ctypes, now.ctypes)
                    # Negated, so that NaN is a fault too.
                    if not now[flow] >= -_ROUNDING * upper:
                        return BAD_RATE, flow, particle, cell, t, steps
                    if pick >= now[flow]:
                        continue
                source, target = ends[flow, 0], ends[flow, 1]
                state[source] -= 1.0
                state[target] += 1.0
                counts[flow] += 1.0
                # Sums, as 2 × an unsigned index would be signed. And `|` spares the branch of an `or`.
                if (state[source] < box[source + source]) | (state[target] > box[target + target + _ONE]):
                    break
        cell, t = cell + 1, end
        if cell == len(rows) or rows[cell] != rows[cell - 1]:
            report(particle, rows[cell - 1], state, size, counts, tallied, record)
        if cell == len(rows):
            end_turn(particle, values, streams, size, state, words)
            particle, cell = particle + 1, NOT_BEGUN
    return DONE, 0, particle, cell, t, steps


@cache
def compiled_run() -> Any:
    """`_run` as machine code, which is one and the same for all models."""
    vector, callback = numba.float64[::1], numba.types.FunctionType(RATES)
    signature = callback, callback, vector, numba.uint64[:, ::1], vector, vector, *TYPES.values()
    # Called by its entry point, which spares finding the types of the arguments: most of the cost of a short call.
    return kernel(_run, signature).get_overload(signature)
