"""The batch kernel: Floquet's method by Runge-Kutta steps, for many problems side by side.

R0 is the λ at which J' = (F/λ − V) J has the largest multiplier 1. For each block of LANES problems, `solve_blocks`
tabulates the seasons, follows the disease-free orbit, tabulates the effects (the rates that make up F and V) on it,
and searches for that λ. Each step of the mesh has three nodes: its start, its middle and its end.

Every array is laid out as rows of LANES numbers, one lane to a problem. Every `for lane` loop runs along such rows
at constant offsets and holds no other loop, which lets the compiler turn it into vector instructions. So the
compartments of one lane are a tuple (see `tuples`). After any change here, run `benchmarks/paired.py`.

This module is a template. `cache.linked` compiles a copy for each model, in which the names that the section
"The model" declares are defined by the source that `lane_source` has written.
"""

from __future__ import annotations

import math
from operator import add, sub
from typing import TYPE_CHECKING, Any

import numpy as np

from epicycle.arrays import Array
from epicycle.compiled.tuples import Vector, each, fold, load, store

LANES = 32
"""Enough to fill the vector registers several times, and few enough for the tables to stay in cache. Empirical."""

# The rows of the work array, which carries each problem from one call to the next.
ROOT = 0  # log λ
SLOPE = 1  # of the log of the multiplier against log λ
SPREAD = 2  # the bound on the error of ROOT on this mesh, or infinity if the search failed
FAULT = 3  # above 0 if a rate was negative, changed too fast for the nodes, or may have a spike between them
FASTEST = 4  # the largest step × rate of leaving a compartment
DRIFT = 5  # the relative gap between the ends of the orbit
SETTLES = 6  # 1 once that gap has been seen to vanish or shrink
DISTANCE = 7  # of the orbit from that of the confirming method
FIRST_VECTOR = 8  # The eigenvector starts here. The state on the orbit, and the means of the effects, follow it.

CLOSED = 1e-3
"""An orbit has closed if its ends differ by this share of the tolerance."""
FURTHEST = 1e-3
"""The relative distance of the confirming method, at any one step, beyond which the orbit needs a finer mesh."""
STABLE = 2.5
"""The largest step × rate that is searched with. The classical Runge-Kutta method is stable up to 2.78."""
_ROUNDING = 1e-13
"""The relative gap that rounding leaves between the ends of an orbit of some thousand steps."""
_SHRINKING = 0.9
"""Gaps that shrink by this factor each lap have at most nine times the last one still to go."""
_TROUGH = 1e-2
"""Linear equations cannot magnify an error in a trough, so there it is measured against this share of the mean."""
_TINY = 1e-300
"""Keeps an empty compartment from giving 0/0."""
_FEWEST_STEPS = 4
"""In a spell between two kinks that have no edges. With fewer, meshes too often agree by chance. Empirical."""
_NEAR_MISS = 1 / 4
"""A curve may reach 0 though its parabola falls short by this share of its second difference. Empirical."""

# The tuning of the search, all empirical. That of the general kernel shares it.
MOST_SWEEPS = 40
"""A lane that needs more periods than this is left to a finer mesh, or to the general solver."""
NEAR = 0.003
"""A distance in log λ over which a secant is as good as the tangent."""
WIDTH_FAR, WIDTH_NEAR = 0.3, 0.05
"""λ moves only when the log of the multiplier is known to this share: far from the root, and near it."""
WIDTH_OF_ROUNDING = 1e-12
"""Bounds on the multiplier that are this close cannot be improved."""
SLOPE_DOUBT = 1 / 4
"""The share of the last secant step that counts as its error."""
SHORTEST_MOVE, LONGEST_MOVE = 1e-4, 1.0
"""In log λ. A shorter move would measure the slope from noise, and a longer one could overflow."""


# The model. `lane_source.model_source` writes all these names for each model, and its sizes replace the zeros.

SIZE = 0  # infected compartments
ORBIT_SIZE = 0  # uninfected compartments that follow the seasons
SHARED_SIZE = 0  # functions of time that are the same in all lanes
SEASONAL_SIZE = 0  # functions of time that differ between lanes
WATCHED_SIZE = 0  # more of those, which must change by at most 1 from node to node
EFFECTS_SIZE = 0  # effects that are not constants
GAPS_SIZE = 0  # functions that change sign at a kink
NONLINEAR = False  # whether the equations of the orbit are

# Only the types of its functions are declared here. Their bodies are the model's own rates, as generated code.
# `constants` are a block's inputs. `shared`, `season` and `effects` are the tables' entries at one node.
if TYPE_CHECKING:

    def seasonal_parts(constants: Array, shared: Vector, lane: int) -> Vector:
        """Generated: what depends on time but not on the orbit, and then what is watched."""

    def orbit_slopes(state: Vector, constants: Array, shared: Vector, season: Array, lane: int) -> Vector:
        """Generated: the derivative of the disease-free state."""

    def effects_and_guards(
        state: Vector, constants: Array, shared: Vector, season: Array, lane: int
    ) -> tuple[Vector, Vector, Vector]:
        """Generated: the effects that vary, all else that must not be negative, and the gaps."""

    def leaving_rates(constants: Array, effects: Array, lane: int) -> Vector:
        """Generated: the rate at which each infected compartment is left."""

    def infected_slopes(infected: Vector, scale: float, constants: Array, effects: Array, lane: int) -> Vector:
        """Generated: (F × scale − V) infected."""


# Formulas for one compartment, which `each` and `fold` apply to them all.


def _euler(x: float, h: float, slope: float) -> float:
    return x + h * slope


def _runge_kutta(x: float, h: float, k0: float, k1: float, k2: float, k3: float) -> float:
    return x + h / 6 * (k0 + 2 * (k1 + k2) + k3)


def _hermite_middle(start: float, end: float, h: float, first_slope: float, last_slope: float) -> float:
    return max((start + end) / 2 + h / 8 * (first_slope - last_slope), 0.0)


def _lobatto_middle(x: float, h: float, k0: float, k1: float, k2: float) -> float:
    return x + h / 24 * (5 * k0 + 8 * k1 - k2)


def _lobatto_end(x: float, h: float, k0: float, k1: float, k2: float) -> float:
    return x + h / 6 * (k0 + 4 * k1 + k2)


def _plus_distance(so_far: float, h: float, second: float, first: float, floor: float, integral: float) -> float:
    """Infinite if the two methods are too far apart, relative to the size now plus `floor` × its integral."""
    gap = abs(second - first)
    return so_far + (h * gap if gap <= FURTHEST * (first + floor * integral) else np.inf)


def _plus_fault(faults: float, rate: float) -> float:
    """NaN fails the comparison, and so is a fault too."""
    return faults + (0.0 if rate >= 0.0 else 1.0)


def _larger(first: float, second: float) -> float:
    return max(first, second)


def has_brief_spell(start: Any, middle: Any, end: Any) -> Any:
    """Whether a smooth function may change its sign and back within a few steps, by its values at one step's nodes.

    It may if their parabola turns in that step or just beside it, and close to 0. This also takes arrays.
    """
    bend, tilt = start - 2 * middle + end, end - start
    # The parabola's value where it turns, times `bend`. It is negative if there are two zeros.
    clearance = bend * middle - tilt * tilt / 8
    is_close = (clearance < _NEAR_MISS * bend * bend) & (clearance > -(_FEWEST_STEPS**2) / 2 * bend * bend)
    return is_close & (abs(tilt) <= 3 * abs(bend))


# The stages.


def _tabulate_seasons(constants: Array, shared: Array, seasons: Array, work: Array) -> None:
    """Fill `seasons`, and flag a lane in which a pulse could hide between two nodes."""
    for node in range(len(seasons)):
        common = load(shared[node], 0, 1, SHARED_SIZE)
        season = seasons[node]
        for lane in range(LANES):
            store(season, lane, LANES, seasonal_parts(constants, common, lane))
    for node in range(len(seasons) - 1):
        for row in range(SEASONAL_SIZE, SEASONAL_SIZE + WATCHED_SIZE):
            for lane in range(LANES):
                change = seasons[node + 1, row * LANES + lane] - seasons[node, row * LANES + lane]
                work[FAULT * LANES + lane] += 0.0 if abs(change) <= 1.0 else 1.0


def _lap(constants: Array, shared: Array, seasons: Array, widths: Array, orbit: Array, state: Array) -> None:
    """Take `state` once round the period. A row of `orbit` gets its values at the three nodes of a step."""
    for step in range(len(widths)):
        h, node, path = widths[step], 3 * step, orbit[step]
        at_start, season_start = load(shared[node], 0, 1, SHARED_SIZE), seasons[node]
        at_middle, season_middle = load(shared[node + 1], 0, 1, SHARED_SIZE), seasons[node + 1]
        at_end, season_end = load(shared[node + 2], 0, 1, SHARED_SIZE), seasons[node + 2]
        for lane in range(LANES):
            x = load(state, lane, LANES, ORBIT_SIZE)
            k0 = orbit_slopes(x, constants, at_start, season_start, lane)
            k1 = orbit_slopes(each(_euler, (x, h / 2, k0)), constants, at_middle, season_middle, lane)
            k2 = orbit_slopes(each(_euler, (x, h / 2, k1)), constants, at_middle, season_middle, lane)
            k3 = orbit_slopes(each(_euler, (x, h, k2)), constants, at_end, season_end, lane)
            end = each(_runge_kutta, (x, h, k0, k1, k2, k3))
            store(path, lane, LANES, x + each(_hermite_middle, (x, end, h, k0, k3)) + end)
            store(state, lane, LANES, end)


def _all_settled(start: Array, end: Array, work: Array, closed: float, is_first_lap: bool) -> bool:
    """Record the gap between the ends of a lap, and say whether no lane needs another.

    A small gap shows little where settling is slow. So a lane goes on until its gap is rounding, or is seen to
    shrink even when it is already small. SETTLES records that, so that the coarsest mesh can show it for all.
    """
    busy = False
    for lane in range(LANES):
        gap = 0.0
        for i in range(ORBIT_SIZE):
            gap += abs(end[i * LANES + lane] - start[i * LANES + lane]) / (abs(end[i * LANES + lane]) + _TINY)
        before = work[DRIFT * LANES + lane]
        shrinks = (not is_first_lap) & (before <= closed) & (gap <= _SHRINKING * before)
        settles = (work[SETTLES * LANES + lane] == 1.0) | (gap <= _ROUNDING) | shrinks
        work[DRIFT * LANES + lane] = gap
        work[SETTLES * LANES + lane] = 1.0 if settles else 0.0
        # A gap of NaN passes neither test: more laps would not help that lane.
        busy |= (gap > closed) | ((gap <= closed) & (not settles))
    return not busy


def _confirm_orbit(
    constants: Array, shared: Array, seasons: Array, widths: Array, period: float, orbit: Array, sums: Array
) -> None:
    """Go round once more by another method, the implicit Lobatto IIIA, and measure its distance.

    Each compartment must be close at every step, relative to its own size then. The three parts of `sums` are
    the second method's state, and the integrals over the period of its distance and of the orbit.
    """
    part = ORBIT_SIZE * LANES
    floor = (0.0 if NONLINEAR else _TROUGH) / period
    for k in range(part):
        sums[k] = orbit[0, k]
        sums[part + k] = 0.0
        sums[2 * part + k] = _TINY
    for step in range(len(widths)):
        h = widths[step]
        for k in range(part):
            sums[2 * part + k] += h * orbit[step, 2 * part + k]
    for step in range(len(widths)):
        h, node, path = widths[step], 3 * step, orbit[step]
        at_start, season_start = load(shared[node], 0, 1, SHARED_SIZE), seasons[node]
        at_middle, season_middle = load(shared[node + 1], 0, 1, SHARED_SIZE), seasons[node + 1]
        at_end, season_end = load(shared[node + 2], 0, 1, SHARED_SIZE), seasons[node + 2]
        for lane in range(LANES):
            x = load(sums, lane, LANES, ORBIT_SIZE)
            first_start = load(path, lane, LANES, ORBIT_SIZE)
            first_middle = load(path, part + lane, LANES, ORBIT_SIZE)
            first_end = load(path, 2 * part + lane, LANES, ORBIT_SIZE)
            # The first method's step, moved to start from x, is the guess for the implicit equations.
            middle = each(sub, (each(add, (first_middle, x)), first_start))
            end = each(sub, (each(add, (first_end, x)), first_start))
            k0 = orbit_slopes(x, constants, at_start, season_start, lane)
            # Two corrections are stable while step × rate is below 2. A loop over them would not be vectorised.
            k1 = orbit_slopes(middle, constants, at_middle, season_middle, lane)
            k2 = orbit_slopes(end, constants, at_end, season_end, lane)
            middle = each(_lobatto_middle, (x, h, k0, k1, k2))
            end = each(_lobatto_end, (x, h, k0, k1, k2))
            k1 = orbit_slopes(middle, constants, at_middle, season_middle, lane)
            k2 = orbit_slopes(end, constants, at_end, season_end, lane)
            end = each(_lobatto_end, (x, h, k0, k1, k2))
            distance = load(sums, part + lane, LANES, ORBIT_SIZE)
            integral = load(sums, 2 * part + lane, LANES, ORBIT_SIZE)
            store(sums, lane, LANES, end + each(_plus_distance, (distance, h, end, first_end, floor, integral)))


def _tabulate_effects(
    constants: Array,
    shared: Array,
    seasons: Array,
    widths: Array,
    period: float,
    orbit: Array,
    table: Array,
    work: Array,
) -> None:
    """Fill `table` with the effects and the gaps. Take the effects' means by Simpson's rule, and flag any fault."""
    first_mean = (FIRST_VECTOR + SIZE + ORBIT_SIZE) * LANES
    for k in range(EFFECTS_SIZE * LANES):
        work[first_mean + k] = 0.0
    for node in range(len(table)):
        step, place = node // 3, node % 3
        h = widths[step]
        weight = h / period * (4 / 6 if place == 1 else 1 / 6)
        common = load(shared[node], 0, 1, SHARED_SIZE)
        season, path, row = seasons[node], orbit[step], table[node]
        for lane in range(LANES):
            state = load(path, place * ORBIT_SIZE * LANES + lane, LANES, ORBIT_SIZE)
            effects, guards, gaps = effects_and_guards(state, constants, common, season, lane)
            store(row, lane, LANES, effects + gaps)
            fastest = h * fold(_larger, leaving_rates(constants, row, lane), 0.0)
            means = load(work, first_mean + lane, LANES, EFFECTS_SIZE)
            store(work, first_mean + lane, LANES, each(_euler, (means, weight, effects)))
            work[FAULT * LANES + lane] = fold(_plus_fault, effects + guards, work[FAULT * LANES + lane])
            work[FASTEST * LANES + lane] = max(work[FASTEST * LANES + lane], fastest)
    for step in range(len(widths)):
        start, middle, end = table[3 * step], table[3 * step + 1], table[3 * step + 2]
        for gap in range(EFFECTS_SIZE, EFFECTS_SIZE + GAPS_SIZE):
            for lane in range(LANES):
                k = gap * LANES + lane
                work[FAULT * LANES + lane] += 1.0 if has_brief_spell(start[k], middle[k], end[k]) else 0.0


def _sweep(constants: Array, table: Array, widths: Array, scales: Array, infected: Array) -> None:
    """Take `infected` through one period of J' = (F/λ − V) J, where `scales` holds each lane's 1/λ."""
    for step in range(len(widths)):
        h = widths[step]
        start, middle, end = table[3 * step], table[3 * step + 1], table[3 * step + 2]
        for lane in range(LANES):
            y, scale = load(infected, lane, LANES, SIZE), scales[lane]
            k0 = infected_slopes(y, scale, constants, start, lane)
            k1 = infected_slopes(each(_euler, (y, h / 2, k0)), scale, constants, middle, lane)
            k2 = infected_slopes(each(_euler, (y, h / 2, k1)), scale, constants, middle, lane)
            k3 = infected_slopes(each(_euler, (y, h, k2)), scale, constants, end, lane)
            store(infected, lane, LANES, each(_runge_kutta, (y, h, k0, k1, k2, k3)))


def _power_step(infected: Array, work: Array, lane: int) -> tuple[float, float, bool]:
    """Make `infected` the lane's eigenvector. Returns bounds on the multiplier, and whether the vector is sound.

    The least and the greatest ratio of new to old components enclose the multiplier (Collatz and Wielandt).
    """
    low, high, total = np.inf, 0.0, 0.0
    for i in range(SIZE):
        new, old = infected[i * LANES + lane], work[(FIRST_VECTOR + i) * LANES + lane]
        total += new if new >= 0.0 else np.nan
        if new > 0.0 or old > 0.0:
            low = min(low, new / old)
            high = max(high, new / old)
    for i in range(SIZE):
        work[(FIRST_VECTOR + i) * LANES + lane] = infected[i * LANES + lane] * (1.0 / total)
    return low, high, 0.0 < total < np.inf


def _secant_step(low: float, high: float, work: Array, memory: Array, lane: int, allowed: float, lowest: float) -> bool:
    """Move a lane's log λ, given bounds on its multiplier. Returns whether the lane must go on.

    The rows of `memory` are log λ and the growth before the last move, and 1 if the slope was measured nearby.
    A lane holds its λ until the bounds are tight, which they never are if a second multiplier is close.
    """
    root, slope = work[ROOT * LANES + lane], work[SLOPE * LANES + lane]
    last_root, last_growth, measured = memory[lane], memory[LANES + lane], memory[2 * LANES + lane] == 1.0
    growth = math.log(low * high) / 2
    width = (high / low - 1.0) / 2
    doubt = width + abs(growth) * SLOPE_DOUBT
    if root <= lowest and high < 1.0:
        work[SPREAD * LANES + lane] = 0.0
        return False
    if measured and doubt <= -slope * allowed:
        work[SPREAD * LANES + lane] = doubt / -slope
        work[ROOT * LANES + lane] = root - growth / slope
        return False
    share = WIDTH_FAR if abs(growth) > -NEAR * slope else WIDTH_NEAR
    if width <= share * abs(growth) + WIDTH_OF_ROUNDING:
        moved = root - last_root
        # Growth falls as λ rises, so a secant that says otherwise is noise.
        if (growth - last_growth) * moved < 0.0:
            slope = (growth - last_growth) / moved
            measured = abs(moved) < NEAR
        move = min(max(-growth / slope, -LONGEST_MOVE), LONGEST_MOVE)
        if not (measured or abs(move) > SHORTEST_MOVE):
            move = SHORTEST_MOVE
        work[ROOT * LANES + lane] = max(root + move, lowest)
        work[SLOPE * LANES + lane] = slope
        memory[lane] = root
        memory[LANES + lane] = growth
        memory[2 * LANES + lane] = 1.0 if measured else 0.0
    return True


def _begin_search(work: Array, memory: Array, active: Array, closed: float) -> bool:
    """Mark as `active` the lanes that have a guess and sound tables. Returns whether there is one."""
    busy = False
    for lane in range(LANES):
        active[lane] = (
            not math.isnan(work[ROOT * LANES + lane])
            and work[FAULT * LANES + lane] == 0.0
            and work[FASTEST * LANES + lane] <= STABLE
            and work[DRIFT * LANES + lane] <= closed
        )
        memory[lane] = np.nan
        # A search that succeeded on the last mesh has left its slope.
        memory[2 * LANES + lane] = 1.0 if work[SPREAD * LANES + lane] < np.inf else 0.0
        work[SPREAD * LANES + lane] = np.inf
        busy |= active[lane]
    return busy


def solve_blocks(
    inputs: Array,
    shared: Array,
    widths: Array,
    works: Array,
    tolerance: float,
    slack: float,
    lowest: float,
    laps: int,
    confirm: bool,
) -> None:
    """Advance each row of `works`, which goes with that of `inputs`, on the mesh whose steps have `widths`.

    The search ends within `tolerance` × `slack` of log λ, or at `lowest`. The orbit gets at most `laps` periods to
    repeat itself, as in a long run, and with `confirm` its DISTANCE is measured.
    """
    steps, period = len(widths), 0.0
    for h in widths:
        period += h
    closed = CLOSED * tolerance
    seasons = np.empty((3 * steps, (SEASONAL_SIZE + WATCHED_SIZE) * LANES))
    orbit = np.empty((steps, 3 * ORBIT_SIZE * LANES))
    table = np.empty((3 * steps, (EFFECTS_SIZE + GAPS_SIZE) * LANES))
    sums = np.empty(3 * ORBIT_SIZE * LANES)
    infected = np.empty(SIZE * LANES)
    scales = np.empty(LANES)
    memory = np.empty(3 * LANES)
    active = np.empty(LANES, np.bool_)
    for block in range(len(works)):
        constants, work = inputs[block], works[block]
        for lane in range(LANES):
            work[FAULT * LANES + lane] = work[FASTEST * LANES + lane] = 0.0
            work[DRIFT * LANES + lane] = work[DISTANCE * LANES + lane] = 0.0
        _tabulate_seasons(constants, shared, seasons, work)

        if ORBIT_SIZE:
            state = work[(FIRST_VECTOR + SIZE) * LANES :]
            for lap in range(laps):
                _lap(constants, shared, seasons, widths, orbit, state)
                if _all_settled(orbit[0], state, work, closed, lap == 0):
                    break
            if confirm:
                _confirm_orbit(constants, shared, seasons, widths, period, orbit, sums)
                for i in range(ORBIT_SIZE, 2 * ORBIT_SIZE):
                    for lane in range(LANES):
                        work[DISTANCE * LANES + lane] += sums[i * LANES + lane] / sums[(ORBIT_SIZE + i) * LANES + lane]
        _tabulate_effects(constants, shared, seasons, widths, period, orbit, table, work)

        busy = _begin_search(work, memory, active, closed)
        for _ in range(MOST_SWEEPS):
            if not busy:
                break
            for lane in range(LANES):
                scales[lane] = math.exp(-work[ROOT * LANES + lane])
                store(infected, lane, LANES, load(work, FIRST_VECTOR * LANES + lane, LANES, SIZE))
            _sweep(constants, table, widths, scales, infected)
            busy = False
            for lane in range(LANES):
                if active[lane]:
                    low, high, sound = _power_step(infected, work, lane)
                    active[lane] = sound and _secant_step(low, high, work, memory, lane, tolerance * slack, lowest)
                    busy |= active[lane]
