"""Runs of a jump process with up to many thousands of flows, written for Numba. It is the same for all models.

Single events are drawn by thinning, as in `jumps`, but none costs a pass over the flows. A candidate is found in a
binary tree of the upper bounds. When a compartment leaves its box, new bounds go only to the slots that read it (see
`compiled.slots`). Each sum has a box of its own, so a change goes no further while the sum stays inside that.

Among thousands of compartments some are always nearly empty, and Poisson leaps would take them below zero. So a leap
holds the rates per head at those of its middle, and draws who leaves each compartment from a binomial law. A second
round draws who of the arrivals moves on, which makes the mean right to second order in the length of the leap.

A flow takes one member from ends[flow, 0] to ends[flow, 1]. The slot after the compartments is nowhere.
"""

from __future__ import annotations

import math
from functools import cache
from typing import Any, NamedTuple

import numba
import numpy as np
from numba.extending import register_jitable

from epicycle.arrays import Array
from epicycle.compiled.cache import RATES, kernel
from epicycle.compiled.slots import NO_PARTNER, SUM, Tables, starts_of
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

_LEEWAY = 0.01
"""The half-width of the boxes of compartments and sums. Wider ones last longer, but decide fewer events. Empirical."""
_ROUNDING = 1e-9
"""A rate may be negative by this share of its upper bound, as a difference of equal terms may."""
_HIGHEST_RATE = 1e30
"""A total rate above this has blown up: no wait between events would move the time."""
_MOST_COUNTABLE = 2.0**53
"""Beyond this, adding one individual may leave a float as it was."""
_STEPS_IN_A_CALL = 2_000_000
"""Compiled code cannot be interrupted, so it pauses after about the work of so many events."""

LEAP_LOSS = 0.1
"""The share of its members that a compartment may lose in a leap, even if others replace them. Empirical."""
_MOST_LOSS = 0.5
"""If the rates of its middle would take more than this, they change too fast for that leap. Empirical."""
_TOTAL_CHANGE, _LEAST_TOTAL_CHANGE = 0.03, 0.3
"""The total of a family may change by this share or this number, in its mean or its standard deviation. Empirical."""
_MEMBER_CHANGE, _LEAST_MEMBER_CHANGE = 0.1, 0.5
"""The same for the mean of each compartment. Their noise sets no limit, or the leaps would be tiny. Empirical."""
_FEWEST_IN_A_LEAP = 30.0
"""Fewer events are drawn one by one, which is exact and costs no more. Empirical."""
_SECONDS_PER_LEVEL, _SECONDS_PER_ROOT = 1e-8, 3e-9
"""An event costs the first for each level of the tree, and the second times the root of the terms in all sums, which
is about how many of them read one compartment. These and the next are empirical, and good to a factor of three."""
_SECONDS_PER_FLOW, _SECONDS_PER_TERM = 5e-8, 3e-9
"""What a leap costs for each flow, and for each term in the sums."""
_BETWEEN_LEAPS = 10
"""Single events go on for the cost of so many leaps, before another try at one. Empirical."""
_TINY = 1e-300
"""Keeps a compartment whose gains and losses balance from dividing by 0."""

# As `inner`, but NumPy's generator cannot do without the counting of references.
_drawing = register_jitable(forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True)


class Flows(NamedTuple):
    """The flows out of compartment i are exits[exit_starts[i] : exit_starts[i + 1]]."""

    ends: Array
    families: Array
    """A number for each compartment, which the members of one name share."""
    exit_starts: Array
    exits: Array


def flows_of(ends: Array, families: Array) -> Flows:
    """`families` gains one for nowhere."""
    return Flows(
        ends=np.ascontiguousarray(ends, dtype=np.int64),
        families=np.append(families, families.max() + 1).astype(np.int64),
        exit_starts=starts_of(ends[:, 0], len(families) + 1),
        exits=np.argsort(ends[:, 0], kind="stable"),
    )


def event_seconds(tables: Tables, flows: Flows) -> float:
    """About how long a single event takes. No clock is read, so a seed gives the same run on any day."""
    return _SECONDS_PER_LEVEL * (1 + math.log2(len(flows.ends))) + _SECONDS_PER_ROOT * math.sqrt(len(tables.terms))


def leap_cost(tables: Tables, flows: Flows) -> float:
    """In single events."""
    seconds = _SECONDS_PER_FLOW * len(flows.ends) + _SECONDS_PER_TERM * len(tables.terms)
    return _FEWEST_IN_A_LEAP + seconds / event_seconds(tables, flows)


class Work(NamedTuple):
    """All that a run changes. `values` begins with its state, and `limits` and `sums` have rows of (lower, upper)."""

    values: Array
    limits: Array
    sums: Array
    """The bounds of each sum as they are now. Its `limits`, which its readers see, are wider."""
    tree: Array
    """Entry k is the sum of entries 2k and 2k + 1. The second half holds the upper bounds of the rates."""
    job: Array
    queue: Array
    queued: Array
    cursors: Array
    leap: Array


def work_for(values: Array, flows: Flows) -> Work:
    """For a run from `values`, which it will change."""
    count = len(values)
    return Work(
        values=values,
        limits=np.column_stack([values, values]),
        sums=np.zeros((count, 2)),
        tree=np.zeros(2 << (len(flows.ends) - 1).bit_length()),
        job=np.zeros(4),
        queue=np.zeros(1 << count.bit_length(), dtype=np.int64),
        queued=np.zeros(count, dtype=np.bool_),
        cursors=np.full(count, -1),
        leap=np.zeros((6, len(flows.families))),
    )


# Values


@inner
def _call(loops: Any, t: float, first: int, last: int, tables: Tables, job: Array, out: Array) -> None:
    """Run the generated `loops` on some slots of one stage."""
    job[0] = tables.kinds[first]
    job[1] = first
    job[2] = last
    job[3] = tables.read_starts[first]
    loops(t, job.ctypes, tables.reads.ctypes, out.ctypes)


@inner
def _compute(formulas: Any, t: float, first: int, last: int, tables: Tables, work: Work) -> None:
    """The values of some slots of one stage."""
    values, terms = work.values, tables.terms
    if tables.kinds[first] != SUM:
        _call(formulas, t, first, last, tables, work.job, values)
        return
    for slot in range(first, last):
        total = 0.0
        for term in range(tables.term_starts[slot], tables.term_starts[slot + 1]):
            total += values[terms[term, 0]] * values[terms[term, 1]]
        values[slot] = total


@inner
def _one_value(formulas: Any, t: float, wanted: int, tables: Tables, work: Work) -> float:
    """That of the slot `wanted`, by a search in depth that computes each slot below it once."""
    cursors, limits = work.cursors, work.limits
    # The path down grows from the front of the queue, and the list of what is done from its back.
    path = work.queue
    depth, done = 0, len(path)
    path[0] = wanted
    cursors[wanted] = tables.need_starts[wanted]
    while depth >= 0:
        slot = path[depth]
        if cursors[slot] == tables.need_starts[slot + 1]:
            _compute(formulas, t, slot, slot + 1, tables, work)
            depth -= 1
            done -= 1
            path[done] = slot
            continue
        needed = tables.needs[cursors[slot]]
        cursors[slot] += 1
        if limits[needed, 0] == limits[needed, 1]:
            work.values[needed] = limits[needed, 0]
        elif cursors[needed] < 0:
            cursors[needed] = tables.need_starts[needed]
            depth += 1
            path[depth] = needed
    for place in range(done, len(path)):
        cursors[path[place]] = -1
    return work.values[wanted]


# Bounds


@inner
def _product(low: float, high: float, other_low: float, other_high: float) -> tuple[float, float]:
    if low >= 0.0 and other_low >= 0.0:
        return low * other_low, high * other_high
    a, b, c, d = low * other_low, low * other_high, high * other_low, high * other_high
    # NaN must not be lost in a comparison.
    undefined = 0.0 * (a + b + c + d)
    return min(min(a, b), min(c, d)) + undefined, max(max(a, b), max(c, d)) + undefined


@inner
def _bound(bounds: Any, slot: int, leeway: float, size: int, tables: Tables, work: Work) -> None:
    """Give a slot new limits, from its state or from the limits of those that it reads."""
    limits = work.limits
    if slot <= size:
        # Whole members, so that the box of a small compartment is a point and its bounds are tight.
        low = high = work.values[slot]
        room = np.floor(leeway * abs(low))
    elif tables.kinds[slot] == SUM:
        low = high = 0.0
        for term in range(tables.term_starts[slot], tables.term_starts[slot + 1]):
            a, b = tables.terms[term, 0], tables.terms[term, 1]
            least, most = _product(limits[a, 0], limits[a, 1], limits[b, 0], limits[b, 1])
            low += least
            high += most
        work.sums[slot, 0] = low
        work.sums[slot, 1] = high
        room = leeway * min(abs(low), abs(high))
    else:
        # The time is not used: the seasonal slots bound all that depends on it.
        _call(bounds, 0.0, slot, slot + 1, tables, work.job, limits)
        return
    limits[slot, 0] = low - room
    limits[slot, 1] = high + room


@inner
def _settle(bounds: Any, count: int, leeway: float, whole: bool, tables: Tables, flows: Flows, work: Work) -> int:
    """Bound the `count` slots in the queue anew, and then all that this puts out of date.

    The `whole` queue is every slot, in order, so nothing more need be added. Returns a flow at fault, or _NO_FLOW.
    """
    limits, sums, tree, queue, queued = work.limits, work.sums, work.tree, work.queue, work.queued
    first_rate = len(queued) - len(flows.ends)
    # The length of the queue is a power of 2, so this mask makes a ring of it.
    ring = len(queue) - 1
    faulty = _NO_FLOW
    head = 0
    while head < count:
        slot = queue[head & ring]
        head += 1
        queued[slot] = False
        old_low, old_high = limits[slot, 0], limits[slot, 1]
        _bound(bounds, slot, leeway, len(flows.families) - 1, tables, work)
        low, high = limits[slot, 0], limits[slot, 1]
        if slot >= first_rate:
            flow = slot - first_rate
            if work.values[flows.ends[flow, 0]] <= 0.0:
                # Nobody leaves an empty compartment, whatever the rate says.
                high = 0.0
            elif not (0.0 <= high < np.inf and low > -np.inf):
                faulty = flow if faulty == _NO_FLOW else faulty
                high = 0.0
            node = len(tree) // 2 + flow
            if tree[node] != high:
                tree[node] = high
                # Added afresh and never corrected, so that no rounding builds up.
                while node > 1:
                    high += tree[node ^ 1]
                    node >>= 1
                    tree[node] = high
        elif not whole and (low != old_low or high != old_high):
            for use in range(tables.use_starts[slot], tables.use_starts[slot + 1]):
                reader, partner = tables.uses[use, 0], tables.uses[use, 1]
                if partner != NO_PARTNER:
                    # Only one term of this sum has changed. It is added up afresh whenever it leaves its box.
                    old = _product(old_low, old_high, limits[partner, 0], limits[partner, 1])
                    new = _product(low, high, limits[partner, 0], limits[partner, 1])
                    sums[reader, 0] += new[0] - old[0]
                    sums[reader, 1] += new[1] - old[1]
                    if limits[reader, 0] <= sums[reader, 0] and sums[reader, 1] <= limits[reader, 1]:
                        continue
                if not queued[reader]:
                    queued[reader] = True
                    queue[count & ring] = reader
                    count += 1
    return faulty


@inner
def _queue_all(size: int, tables: Tables, queue: Array) -> int:
    for slot in range(size):
        queue[slot] = slot
    count = size
    for stage in range(len(tables.stages)):
        if tables.stages[stage, 2]:
            for slot in range(tables.stages[stage, 0], tables.stages[stage, 1]):
                queue[count] = slot
                count += 1
    return count


# Single events


@_drawing
def _events(
    formulas: Any,
    bounds: Any,
    tables: Tables,
    flows: Flows,
    work: Work,
    random: Any,
    t: float,
    end: float,
    most: float,
    counts: Array,
) -> tuple[int, int, float, int]:
    """Go on from `t` to `end`, or for `most` candidates. Returns a status, a flow at fault, the time, and the steps."""
    values, limits, tree = work.values, work.limits, work.tree
    size, leaves = len(flows.families) - 1, len(tree) // 2
    first_rate = len(values) - len(flows.ends)
    leeway, whole, waiting, steps = _LEEWAY, True, 0, 0
    while steps < most:
        steps += 1
        if whole:
            waiting = _queue_all(size, tables, work.queue)
        if waiting:
            faulty = _settle(bounds, waiting, leeway, whole, tables, flows, work)
            if faulty != _NO_FLOW and whole and leeway == 0.0:
                return BAD_RATE, faulty, t, steps
            whole, waiting = faulty != _NO_FLOW, 0
            if whole:
                # A rate may be undefined in a corner of the boxes, though not at the state itself.
                leeway = 0.0
                continue
        total = tree[1]
        if total > _HIGHEST_RATE:
            return BLOWN_UP, 0, t, steps
        t += random.standard_exponential() / total
        if not t < end:
            return DONE, 0, end, steps

        pick = random.random() * total
        node = 1
        while node < leaves:
            # Without a branch, as one on a random number cannot be predicted.
            left = tree[2 * node]
            beyond = pick >= left
            pick -= left * beyond
            node = 2 * node + beyond
        # What is left of the pick is uniform from 0 to the flow's upper bound, and so serves for thinning.
        flow, upper = node - leaves, tree[node]
        if pick >= upper:
            continue
        # Below the lower bound the event is sure, and the rate need not be computed.
        if pick >= limits[first_rate + flow, 0]:
            rate = _one_value(formulas, t, first_rate + flow, tables, work)
            # Negated, so that NaN is a fault too.
            if not rate >= -_ROUNDING * upper:
                return BAD_RATE, flow, t, steps
            if pick >= rate:
                continue
        counts[flow] += 1.0
        for side in range(2):
            slot = flows.ends[flow, side]
            if slot < size:
                values[slot] += 2.0 * side - 1.0
                if not limits[slot, 0] <= values[slot] <= limits[slot, 1]:
                    work.queue[waiting] = slot
                    waiting += 1
    return DONE, 0, t, steps


# Leaps


@inner
def _leap_length(longest: float, flows: Flows, work: Work) -> tuple[float, float]:
    """The longest leap in which nothing changes by much, and the total rate. It is 0 if a rate is at fault."""
    values, ends, families = work.values, flows.ends, flows.families
    first_rate, size = len(values) - len(ends), len(families) - 1
    # In a unit of time: of each compartment, and then of each family.
    drift, losses = work.leap[0], work.leap[1]
    total_drift, variance, members = work.leap[2], work.leap[3], work.leap[4]
    for i in range(size + 1):
        drift[i] = losses[i] = total_drift[i] = variance[i] = members[i] = 0.0
    total = 0.0
    for flow in range(len(ends)):
        source, target = ends[flow, 0], ends[flow, 1]
        rate = values[first_rate + flow] if values[source] > 0.0 else 0.0
        if not -_ROUNDING < rate * longest < np.inf:
            return 0.0, 0.0
        total += rate
        losses[source] += rate
        drift[source] -= rate
        drift[target] += rate
        if families[source] != families[target]:
            variance[families[source]] += rate
            variance[families[target]] += rate
    length = longest
    for i in range(size):
        members[families[i]] += values[i]
        total_drift[families[i]] += drift[i]
        length = min(length, max(_MEMBER_CHANGE * values[i], _LEAST_MEMBER_CHANGE) / (abs(drift[i]) + _TINY))
        if losses[i] > 0.0:
            length = min(length, LEAP_LOSS * values[i] / losses[i])
    for family in range(families[size]):
        change = max(_TOTAL_CHANGE * members[family], _LEAST_TOTAL_CHANGE)
        length = min(length, change / (abs(total_drift[family]) + _TINY))
        length = min(length, change * change / (abs(variance[family]) + _TINY))
    return length, total


@_drawing
def _draw_leap(length: float, flows: Flows, work: Work, random: Any, counts: Array) -> bool:
    """Make a leap from the state in work.leap[5], where `values` are those of its middle. False if it is too long."""
    values, exits, starts = work.values, flows.exits, flows.exit_starts
    first_rate, size = len(values) - len(exits), len(starts) - 2
    hazards, losses, movers, arrivals, state = work.leap[0], work.leap[1], work.leap[2], work.leap[3], work.leap[5]
    for i in range(size + 1):
        losses[i] = arrivals[i] = 0.0
        for place in range(starts[i], starts[i + 1]):
            slot = first_rate + exits[place]
            # The middle is no whole number, and there a rate such as x * (x - 1) may be below zero.
            if values[slot] < 0.0 or values[i] <= 0.0:
                values[slot] = 0.0
            losses[i] += values[slot]
        hazards[i] = length * losses[i] / (values[i] + _TINY)
        if not (hazards[i] <= _MOST_LOSS and length * losses[i] < _MOST_COUNTABLE):
            return False

    for second in range(2):
        for i in range(size):
            movers[i] = arrivals[i] if second else state[i]
        movers[size] = 0.0 if second else 1.0
        for i in range(size + 1):
            if movers[i] == 0.0 or losses[i] == 0.0:
                continue
            chance = -math.expm1(-hazards[i])
            if second:
                # The mean over the times at which they may have come.
                chance = max(1.0 - chance / (hazards[i] + _TINY), 0.0)
            staying, left_over = int(movers[i]), 1.0
            for place in range(starts[i], starts[i + 1]):
                flow = exits[place]
                rate = values[first_rate + flow]
                if i == size:
                    events = random.poisson(rate * length)
                else:
                    share = chance * rate / losses[i]
                    events = random.binomial(staying, share / left_over)
                    staying -= events
                    left_over -= share
                    state[i] -= events
                state[flows.ends[flow, 1]] += events if second else 0.0
                arrivals[flows.ends[flow, 1]] += 0.0 if second else events
                counts[flow] += events
        for i in range(0 if second else size):
            state[i] += arrivals[i]
    return True


@_drawing
def _leap(
    formulas: Any,
    tables: Tables,
    flows: Flows,
    work: Work,
    random: Any,
    t: float,
    end: float,
    cost: float,
    counts: Array,
) -> float:
    """Make a leap if that pays, and return the time that it has reached."""
    values, drift, state = work.values, work.leap[0], work.leap[5]
    size = len(flows.families) - 1
    # The seasons change little in a cell, so any time inside it serves to find the middle.
    when, length = t + (end - t) / 4, 0.0
    for at_middle in range(2):
        for stage in range(len(tables.stages)):
            _compute(formulas, when, tables.stages[stage, 0], tables.stages[stage, 1], tables, work)
        if not at_middle:
            length, total = _leap_length(end - t, flows, work)
            if length * total < cost:
                return t
            when = t + length / 2
            for i in range(size):
                state[i] = values[i]
                values[i] += drift[i] * length / 2
    made = _draw_leap(length, flows, work, random, counts)
    for i in range(size):
        values[i] = state[i]
    if not made:
        return t
    # t + (end - t) may round to less than the end.
    return end if length == end - t else t + length


def _run(
    formulas: Any,
    bounds: Any,
    tables: Tables,
    flows: Flows,
    cost: float,
    work: Work,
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
    """Carry particles across the cells, as `turns` describes. `work` and `counts` hold a turn over a pause.

    `cost` is `leap_cost`.
    """
    own = len(flows.families) - 1 - size
    most = _BETWEEN_LEAPS * cost if leaping else _STEPS_IN_A_CALL + cost
    steps = 0.0
    while particle < last:
        if cell == NOT_BEGUN:
            begin_turn(particle, values, streams, size, own, work.values, words)
            cell, t = 0, edges[0]
        end = edges[cell + 1]
        for k in range(len(tables.seasonal)):
            work.limits[tables.seasonal[k], 0] = table[cell, 2 * k]
            work.limits[tables.seasonal[k], 1] = table[cell, 2 * k + 1]
        while t < end:
            if steps > _STEPS_IN_A_CALL:
                return PAUSED, 0, particle, cell, t, steps
            steps += cost
            for i in range(size):
                if work.values[i] > _MOST_COUNTABLE:
                    return BLOWN_UP, 0, particle, cell, t, steps
            reached = _leap(formulas, tables, flows, work, random, t, end, cost, counts) if leaping else t
            if reached == t:
                status, flow, reached, taken = _events(
                    formulas, bounds, tables, flows, work, random, t, end, most, counts
                )
                steps += taken
                if status != DONE:
                    return status, flow, particle, cell, reached, steps
            t = reached
        cell += 1
        if cell == len(rows) or rows[cell] != rows[cell - 1]:
            report(particle, rows[cell - 1], work.values, size, counts, tallied, record)
        if cell == len(rows):
            end_turn(particle, values, streams, size, work.values, words)
            particle, cell = particle + 1, NOT_BEGUN
    return DONE, 0, particle, cell, t, steps


@cache
def _compiled(tables: Any, flows: Any, work: Any) -> Any:
    callback = numba.types.FunctionType(RATES)
    signature = callback, callback, tables, flows, numba.float64, work, numba.float64[::1], *TYPES.values()
    return kernel(_run, signature).get_overload(signature)


def compiled_run(tables: Tables, flows: Flows, work: Work) -> Any:
    """`_run` as machine code. The arguments only show their types, which are the same for all models."""
    return _compiled(*map(numba.typeof, (tables, flows, work)))
