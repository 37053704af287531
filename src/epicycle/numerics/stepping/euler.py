"""Euler-multinomial steps (Bretó, He, Ionides and King 2009, Ann. Appl. Stat. 3, 319), for blocks of particles.

In a step of length h the rates keep their first values. Of n in a compartment, Binomial(n, 1 − exp(−h Σ rates / n))
leave, and are shared among its flows by their rates. An inflow from nowhere is Poisson. A flow with noise has its rate
multiplied by a gamma variate of mean 1 and variance σ² / h.

A block is turned on its side, so that each quantity is a row of `work` with a float for each particle (see
`compiled.row_program`). Every line below then acts on a whole pack of particles.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numba

from epicycle.arrays import Array
from epicycle.compiled.cache import inlined, kernel, spliced
from epicycle.compiled.pack_logic import Mask, Row, all_of, new_row, row_of, where
from epicycle.compiled.pack_math import expm1, packs_in
from epicycle.compiled.packs import WIDTH, filled, least
from epicycle.compiled.row_program import row_at, run_rows
from epicycle.numerics.draws.binomial import binomial
from epicycle.numerics.draws.gamma import gamma
from epicycle.numerics.draws.poisson import poisson
from epicycle.numerics.draws.streams import BLOCK

DONE, BAD_RATE, BAD_NOISE, BLOWN_UP = range(4)
NO_NOISE = -1

_MOST_COUNTABLE = 2.0**53
_ROUNDING = 1e-12
"""A flow may be negative by this share of its source in a step, as a difference of equal terms may."""
_LARGEST = 1e100
"""A rate or a variance above this is taken as infinite. Their products and sums then cannot overflow."""
_PRESENT, _SPOILED = 1, 2
"""The last rows of `work`, counted from its end. They have 1 for each particle, and for each that has met a fault."""

SOURCE, TARGET, RATE, VARIATE = range(4)


class Plan(NamedTuple):
    """A model as tables. Rows of `work` from `first_spare` on are free for the flows and the noise."""

    instructions: Array
    flows: Array
    """Each one's SOURCE and TARGET, the operand of its RATE, and its VARIATE or NO_NOISE. They are sorted by source."""
    starts: Array
    """The first flow out of each compartment, then the first from nowhere, and then the number of flows."""
    sigmas: Array
    """The operand of each variate's σ."""
    tallied: Array
    """Rows of (flow, the column that counts it)."""
    first_spare: int


@inlined
def _nowhere(plan: Plan) -> int:
    return len(plan.starts) - 2


@inlined
def _amount(plan: Plan, work: Array, flow: int) -> Row:
    """First the rate of a flow times the step, and then the number that it moves."""
    return row_of(work, plan.first_spare + flow)


@inlined
def _noise(plan: Plan, work: Array, variate: int) -> Row:
    return row_of(work, plan.first_spare + len(plan.flows) + variate)


@inlined
def _is_spoiled(work: Array, k: int, sound: Mask) -> bool:
    """Whether any lane of pack k is not `sound`. Those are marked."""
    if all_of(sound):
        return False
    spoiled = row_of(work, len(work) - _SPOILED)
    spoiled[k] = where(sound, spoiled[k], 1.0)
    return True


@spliced
def _draw_noise(plan: Plan, work: Array, shared: Array, stream: Row, packs: int, h: float, variate: int) -> bool:
    """Returns whether any σ is negative or undefined. It is then taken as 0."""
    variances, present, faulty = new_row(), row_of(work, len(work) - _PRESENT), False
    sigmas, stride = row_at(work, shared, plan.sigmas[variate], new_row())
    for k in range(packs):
        sigma = where(present[k] > 0.0, sigmas[k * stride], 0.0)
        variance = sigma * sigma * (1 / h)
        sound = (sigma >= 0.0) & (variance < _LARGEST)
        faulty |= _is_spoiled(work, k, sound)
        variances[k] = where(sound, variance, 0.0)
    gamma(stream, variances, _noise(plan, work, variate), packs)
    return faulty


@inlined
def _mend(work: Array, amount: Row, held: Row, packs: int) -> bool:
    """Take any amount that is negative or undefined as 0. Returns whether one was so by more than rounding."""
    faulty = False
    for k in range(packs):
        sound = (amount[k] >= -_ROUNDING * held[k]) & (amount[k] < _LARGEST)
        faulty |= _is_spoiled(work, k, sound)
        amount[k] = where(sound & (amount[k] > 0.0), amount[k], 0.0)
    return faulty


@inlined
def _set_amount(plan: Plan, work: Array, shared: Array, packs: int, h: float, flow: int) -> bool:
    """Returns whether any rate is negative or undefined. It is then taken as 0, as is any out of an empty source."""
    source, rate, variate = plan.flows[flow, SOURCE], plan.flows[flow, RATE], plan.flows[flow, VARIATE]
    held = row_of(work, source if source < _nowhere(plan) else len(work) - _PRESENT)
    amount, lowest, total = _amount(plan, work, flow), filled(0.0), filled(0.0)
    rates, stride = row_at(work, shared, rate, new_row())
    for k in range(packs):
        amount[k] = expected = where(held[k] > 0.0, h * rates[k * stride], 0.0)
        lowest, total = least(expected, lowest), total + expected
    faulty = not all_of((lowest >= 0.0) & (total < _LARGEST)) and _mend(work, amount, held, packs)
    if variate != NO_NOISE:
        noise = _noise(plan, work, variate)
        for k in range(packs):
            amount[k] = amount[k] * noise[k]
    return faulty


@spliced
def _draw_leavers(plan: Plan, work: Array, stream: Row, packs: int, source: int) -> None:
    """Take them out of a compartment, and share them among its flows by one binomial draw after another."""
    first, last = plan.starts[source], plan.starts[source + 1] - 1
    held, total, chances, leaving = row_of(work, source), new_row(), new_row(), new_row()
    for k in range(packs):
        total[k] = _amount(plan, work, last)[k]
    # Each flow's share of itself and those after it. Summed from the end, as differences would lose the small ones.
    for flow in range(last - 1, first - 1, -1):
        amount = _amount(plan, work, flow)
        for k in range(packs):
            total[k] = total[k] + amount[k]
            amount[k] = where(total[k] > 0.0, amount[k] / total[k], 0.0)
    for k in range(packs):
        chances[k] = where(total[k] > 0.0, 0.0 - expm1(0.0 - total[k] / held[k]), 0.0)
    left = _amount(plan, work, last)
    binomial(stream, held, chances, left, packs)
    for k in range(packs):
        held[k] = held[k] - left[k]
    for flow in range(first, last):
        amount = _amount(plan, work, flow)
        binomial(stream, left, amount, leaving, packs)
        for k in range(packs):
            amount[k] = leaving[k]
            left[k] = left[k] - leaving[k]


@spliced
def _draw_newcomers(amount: Row, stream: Row, packs: int) -> None:
    for k in range(packs):
        # Twice too many will do to show a blow-up.
        amount[k] = least(amount[k], filled(2 * _MOST_COUNTABLE))
    poisson(stream, amount, amount, packs)


@inlined
def _arrive(plan: Plan, work: Array, packs: int, flow: int) -> bool:
    """Add a flow to its target. Returns whether that is past counting in any particle. It then stays at the limit."""
    target, amount, faulty = row_of(work, plan.flows[flow, TARGET]), _amount(plan, work, flow), False
    for k in range(packs):
        total = target[k] + amount[k]
        faulty |= _is_spoiled(work, k, total <= _MOST_COUNTABLE)
        target[k] = least(total, filled(_MOST_COUNTABLE))
    return faulty


@spliced
def _step(plan: Plan, work: Array, shared: Array, stream: Row, packs: int, h: float, strict: bool) -> tuple[int, int]:
    """If it is `strict`, it ends at the first fault. Returns a status, and the variate or flow that is at fault."""
    nowhere = _nowhere(plan)
    run_rows(plan.instructions, work, shared, packs)
    for variate in range(len(plan.sigmas)):
        if _draw_noise(plan, work, shared, stream, packs, h, variate) and strict:
            return BAD_NOISE, variate
    for flow in range(len(plan.flows)):
        if _set_amount(plan, work, shared, packs, h, flow) and strict:
            return BAD_RATE, flow
    for source in range(nowhere):
        if plan.starts[source] < plan.starts[source + 1]:
            _draw_leavers(plan, work, stream, packs, source)
    for flow in range(plan.starts[nowhere], len(plan.flows)):
        _draw_newcomers(_amount(plan, work, flow), stream, packs)
    for flow in range(len(plan.flows)):
        if plan.flows[flow, TARGET] != nowhere and _arrive(plan, work, packs, flow) and strict:
            return BLOWN_UP, flow
    for pair in range(len(plan.tallied)):
        amount, tally = _amount(plan, work, plan.tallied[pair, 0]), row_of(work, plan.tallied[pair, 1])
        for k in range(packs):
            tally[k] = tally[k] + amount[k]
    return DONE, 0


def _take_steps(
    plan: Plan,
    values: Array,
    streams: Array,
    work: Array,
    shared: Array,
    timed: Array,
    lengths: Array,
    spoiled: Array,
    strict: bool,
) -> tuple[int, int, int]:
    """Move the particles in `values`, whose blocks have these `streams`, by steps of these `lengths`.

    `timed` has the last of the `shared` values for each step. A block that is wider than `work` is moved in strips.
    Particles that meet a fault are marked as `spoiled`. Returns what `_step` does, and the number of that step.
    """
    columns, strip, first_timed = values.shape[1], work.shape[1], len(shared) - timed.shape[1]
    for first in range(0, len(values), strip):
        count, stream = min(strip, len(values) - first), row_of(streams, first // BLOCK)
        packs = packs_in(count)
        for lane in range(packs * WIDTH):
            work[-_PRESENT, lane], work[-_SPOILED, lane] = lane < count, 0.0
            for column in range(columns):
                work[column, lane] = values[first + lane, column] if lane < count else 0.0
        status = culprit = step = 0
        for step in range(len(lengths)):
            for k in range(timed.shape[1]):
                shared[first_timed + k] = timed[step, k]
            status, culprit = _step(plan, work, shared, stream, packs, lengths[step], strict)
            if status != DONE:
                break
        for lane in range(count):
            spoiled[first + lane] |= work[-_SPOILED, lane] > 0.0
            for column in range(columns):
                values[first + lane, column] = work[column, lane]
        if status != DONE:
            return status, culprit, step
    return DONE, 0, 0


def rows_needed(plan: Plan) -> int:
    return plan.first_spare + len(plan.flows) + len(plan.sigmas) + _SPOILED


def compiled_steps() -> Any:
    """`_take_steps`, which releases the GIL."""
    whole, table, floats = numba.int64, numba.float64[:, ::1], numba.float64[::1]
    tables = [numba.int32[:, ::1], whole[:, ::1], whole[::1], whole[::1], whole[:, ::1], whole]
    plan = numba.types.NamedTuple(tables, Plan)
    streams, truth = numba.uint64[:, ::1], numba.boolean
    return kernel(_take_steps, (plan, table, streams, table, floats, table, floats, truth[::1], truth))
