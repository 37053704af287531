"""Compiled steps for a system of flows in which some compartments are fixed waits.

Each wait is a belt of length 1, which moves at the speed of its clock. The arrivals of one step lie on it as a
*cohort*, with polynomials for how they are spread over its width. A cohort has no width if it came by a pulse or while
the clock stood still, and it then leaves at one instant. What a step takes off the belt is read from those
polynomials as a running total. So nothing is lost or made, even where the rate of leaving is infinite, as it is for
those who came while the clock was slowing to a stop.

A step is collocation at Lobatto nodes, solved by repeated substitution. Its error is judged by the last Chebyshev
coefficients of each compartment, clock and cohort, relative to their own sizes. It ends early where a jump reaches
the end of a belt. A kink is only marked there, and ends a step if a step across it fails.

All that is compiled is in this file, as the cache of machine code goes by its text. `waiting.py` drives it.
"""

from __future__ import annotations

import math
from functools import cache
from typing import Any, NamedTuple

import numba
import numpy as np
from numba.extending import register_jitable
from numpy.polynomial import legendre, polynomial
from numpy.polynomial.chebyshev import chebvander
from scipy.special import roots_jacobi

from epicycle.arrays import Array
from epicycle.compiled.cache import RATES, kernel

_N = 8
NODES = np.concatenate([[0.0], (1 + roots_jacobi(_N - 2, 1, 1)[0]) / 2, [1.0]])
_LAST = _N - 1


def _matrices() -> list[Array]:
    basis = np.linalg.inv(legendre.legvander(2 * NODES - 1, _LAST))
    integral = legendre.legval(2 * NODES - 1, legendre.legint(basis, lbnd=-1, scl=0.5)).T
    integral[0] = 0.0
    derivative = legendre.legval(2 * NODES - 1, legendre.legder(basis, scl=2)).T
    powers = np.linalg.inv(polynomial.polyvander(NODES, _LAST)) / np.arange(1, _N + 1)[:, None]
    tail = np.linalg.inv(chebvander(2 * NODES - 1, _LAST))[-2:]
    return [np.ascontiguousarray(each) for each in (integral, derivative, powers, tail)]


_INTEGRAL, _DERIVATIVE, _POWERS, _TAIL = _matrices()
"""From values at the nodes: their integral and derivative there, the integral's coefficients of the powers from 1 up,
and their last two Chebyshev coefficients."""

SMOOTH, MARKED, BARRIER = 0, 1, 2
"""What may happen where a cohort begins: nothing, a kink, or a jump that no step may cross."""
DONE, FULL, RESCALE, TOO_LONG, STUCK, BELOW_ZERO, BACKWARDS = range(7)
"""Why the steps ended. The caller can mend the second and third, and go on."""

NO_WIDTH = 1e-12
"""Places on a belt that are closer than this are one: it is what the rounding of a wait's steps adds up to."""
_MOST_SWEEPS, _MANY_SWEEPS = 30, 16
"""A step that needs more substitutions fails. One that needs many is near that limit, and is not lengthened."""
_SETTLED = 0.03
"""The last substitution may change a value by this share of the error allowed. Empirical."""
_SAFETY, _MOST_SHRINKING, _MOST_GROWTH = 0.8, 0.2, 4.0
"""The usual control of the step: aim below the tolerance, and never change the step abruptly."""
_MINOR = 1e-12
"""A compartment that starts empty is held to the error of this share of its kind, until it is larger. Empirical."""
_MINOR_COHORT = 1e-9
"""And a cohort to that of this share of all who wait, as a rate near 0 has few good digits. Empirical."""
_DIP = 1e-9
"""The steps' own error may take a compartment below zero by this share of its size. Empirical."""
_NOTHING = 1e-290
"""Below this, floats start to lose digits."""

COHORT = np.dtype(
    [
        ("width", float),
        ("size", float),  # as it was when the belt's hazard was `stamp`
        ("stamp", float),
        ("front", np.int64),  # SMOOTH, MARKED or BARRIER
        ("clock", float, _N),  # the share of its width, by the share of the step in which it came
        ("arrivals", float, _N),  # the share of its size, likewise
    ]
)
BELT = np.dtype(
    [
        ("source", np.int64),
        ("head", np.int64),  # its cohorts are from `head`, the oldest, up to `tail`
        ("tail", np.int64),
        ("next_front", np.int64),
        ("hazard", float),  # the integral of the other rates per head out of the source
        ("turns", float),  # the integral of the speed
        ("gone", float),  # those who have left since the cohorts were last added up
        ("ripe", float),  # cohorts within this of the end are about to leave at once
        # The rest is for the step in hand.
        ("barrier", np.int64),
        ("mark", np.int64),
        ("arrived", np.int64),
        ("whole", float),
        *((name, float, _N) for name in ("speed", "advance", "losses", "survival", "passed", "inflow", "entered")),
    ]
)
FLOW = np.dtype(
    [
        ("source", np.int64),  # the number of compartments stands for nowhere
        ("target", np.int64),
        ("ends", np.int64),  # the belt whose wait it ends, or -1
        ("joins", np.int64),  # the belt that it leads to, or -1
        ("share", float),  # of those who leave that belt now
        ("scale", float),  # from its count to the true one
    ]
)
COMPARTMENT = np.dtype(
    [
        ("belt", np.int64),  # or -1
        ("kind", np.int64),  # 1 for the infected, and else 0
        ("starting", np.int64),
        ("scale", float),
        ("allowed", float),
        ("lump", float),
    ]
)
PROGRESS = np.dtype(
    [
        *((name, float) for name in ("time", "step", "shortest", "tolerance", "fewest", "most", "credit", "pace")),
        *((name, np.int64) for name in ("edge", "tries", "traced", "culprit", "hold")),
    ]
)
"""The infected must stay between `fewest` and `most`. With `hold`, those due at the last edge stay on their belts.
Each try spends 1 of the `credit`, and each unit of time earns `pace`, so a run that crawls is ended early."""


class Work(NamedTuple):
    """Room for one step, with the node first. `given` is what the rates' function gives, and `moving` the flows."""

    values: Array
    fresh: Array
    slopes: Array
    given: Array
    moving: Array
    trial: Array


_inner = register_jitable(_nrt=False, error_model="numpy")


@_inner
def _value(powers: Array, x: float) -> float:
    total = 0.0
    for k in range(_LAST, -1, -1):
        total = (total + powers[k]) * x
    return total


@_inner
def _place(powers: Array, share: float) -> float:
    """Where in [0, 1] a rising polynomial reaches `share`, by Newton's method within a bracket."""
    low, high, x = 0.0, 1.0, share
    for _ in range(100):
        value = slope = 0.0
        for k in range(_LAST, -1, -1):
            slope = slope * x + (k + 1) * powers[k]
            value = (value + powers[k]) * x
        if abs(value - share) <= 4e-16 * share or high - low <= 4e-16 * high:
            break
        if value < share:
            low = x
        else:
            high = x
        x -= (value - share) / slope
        if not low < x < high:
            x = (low + high) / 2
    return x


@_inner
def _normalise(powers: Array) -> None:
    """Scale a polynomial to end at 1. One that does not rise becomes a straight line."""
    total = _value(powers, 1.0)
    for k in range(_N):
        powers[k] = powers[k] / total if total > _NOTHING else 1.0 * (k == 0)


@_inner
def _shape(rates: Array, powers: Array) -> None:
    """The share of their integral that `rates` at the nodes have reached, as a polynomial."""
    for k in range(_N):
        # Differences from the first, so that a constant rate gives an exact straight line.
        powers[k] = rates[0] if k == 0 else 0.0
        for node in range(1, _N):
            powers[k] += _POWERS[k, node] * (rates[node] - rates[0])
    _normalise(powers)


@_inner
def _keep_after(powers: Array, x: float) -> None:
    """Stretch the part of a shape after x over all of [0, 1]. Then what leaves next is no difference of totals."""
    for first in range(_N):
        for k in range(_LAST - 1, max(first - 1, 0) - 1, -1):
            powers[k] += x * powers[k + 1]
    factor = 1.0
    for k in range(_N):
        powers[k] *= factor
        factor *= 1 - x
    _normalise(powers)


@_inner
def _integrate(rates: Array, h: float, totals: Array) -> None:
    for node in range(_N):
        total = 0.0
        for k in range(_N):
            total += _INTEGRAL[node, k] * rates[k]
        totals[node] = h * total


@_inner
def _roughness(values: Array) -> float:
    even = odd = 0.0
    for node in range(1, _N):
        even += _TAIL[0, node] * (values[node] - values[0])
        odd += _TAIL[1, node] * (values[node] - values[0])
    return abs(even) + abs(odd)


@_inner
def _alive(belt: Any, cohort: Any) -> float:
    return cohort["size"] * math.exp(cohort["stamp"] - belt["hazard"])


@_inner
def _push(belt: Any, cohorts: Array, width: float, size: float) -> Any:
    cohort = cohorts[belt["tail"]]
    cohort["width"], cohort["size"], cohort["stamp"] = width, size, belt["hazard"]
    cohort["front"] = BARRIER if width <= NO_WIDTH and size > 0 else belt["next_front"]
    belt["tail"] += 1
    return cohort


@_inner
def _recount(belt: Any, cohorts: Array) -> float:
    total = 0.0
    for j in range(belt["head"], belt["tail"]):
        total += _alive(belt, cohorts[j])
    belt["gone"] = 0.0
    return total


@_inner
def _blur(belt: Any, shortest: float) -> float:
    """How closely a step can end on a given place of the belt, since times are rounded too."""
    fastest = 0.0
    for node in range(_N):
        fastest = max(fastest, belt["speed"][node])
    return NO_WIDTH + 2 * shortest * fastest


@_inner
def _turn(belt: Any, cohorts: Array, h: float, shortest: float) -> float:
    """Find how many have `passed` the end by each node. Returns 1, or the share of the step that meets a barrier."""
    advance, passed = belt["advance"], belt["passed"]
    _integrate(belt["speed"], h, advance)
    whole, blur = advance[_LAST], _blur(belt, shortest)
    ahead, j = 0.0, belt["head"]
    belt["mark"] = -1
    while True:
        ahead += cohorts[j]["width"]
        j += 1
        if j == belt["tail"] or cohorts[j]["front"] == BARRIER or ahead > whole + blur:
            break
        if cohorts[j]["front"] == MARKED and belt["mark"] < 0:
            belt["mark"] = j
    belt["barrier"], belt["whole"] = j, whole
    if ahead < whole - blur:
        _shape(belt["speed"], passed)
        return min(_place(passed, ahead / whole), 1 - 1e-16)
    belt["arrived"] = whole > 0 and ahead <= whole + blur
    if belt["arrived"]:
        for node in range(_LAST):
            advance[node] *= ahead / whole
        advance[_LAST] = ahead
    behind, before, j = 0.0, 0.0, belt["head"]
    passed[0] = 0.0
    for node in range(1, _N):
        while j < belt["barrier"] and whole > 0 and behind + cohorts[j]["width"] <= advance[node]:
            behind += cohorts[j]["width"]
            before += _alive(belt, cohorts[j])
            j += 1
        passed[node] = before
        if j < belt["barrier"] and advance[node] > behind:
            cohort = cohorts[j]
            x = _place(cohort["clock"], (advance[node] - behind) / cohort["width"])
            passed[node] += _alive(belt, cohort) * min(max(_value(cohort["arrivals"], x), 0.0), 1.0)
    return 1.0


@_inner
def _ending_rates(flow: Any, belt: Any, given: Array, moving: Array, f: int, h: float) -> None:
    """Give the flow f its share of those who leave a belt. Where the clock stands still, that of the whole step."""
    own = together = 0.0
    for node in range(_N):
        own += max(given[node, f], 0.0)
        together += belt["speed"][node]
    for node in range(_N):
        leaving = 0.0
        for k in range(_N):
            leaving += _DERIVATIVE[node, k] * belt["passed"][k]
        if belt["speed"][node] > 0:
            flow["share"] = max(given[node, f], 0.0) / belt["speed"][node]
        elif together > 0:
            flow["share"] = own / together
        moving[node, f] = flow["share"] * belt["survival"][node] * leaving / h


@_inner
def _flow_rates(flows: Array, belts: Array, given: Array, moving: Array, slopes: Array, h: float) -> None:
    """Fill `moving`, `slopes`, and each belt's `inflow`, which is valued as at the start of the step."""
    for node in range(_N):
        for i in range(slopes.shape[1]):
            slopes[node, i] = 0.0
        for w in range(len(belts)):
            belts[w]["inflow"][node] = 0.0
    for f in range(len(flows)):
        flow = flows[f]
        if flow["ends"] >= 0:
            _ending_rates(flow, belts[flow["ends"]], given, moving, f, h)
        for node in range(_N):
            if flow["ends"] < 0:
                moving[node, f] = given[node, f]
            slopes[node, flow["source"]] -= moving[node, f]
            slopes[node, flow["target"]] += moving[node, f]
            if flow["joins"] >= 0:
                belt = belts[flow["joins"]]
                belt["inflow"][node] += moving[node, f] / belt["survival"][node]


@_inner
def _judge(parts: Array, belts: Array, values: Array, fresh: Array, run: Any, h: float) -> tuple[float, float]:
    """Take the `fresh` values. Returns their change and the step's error, both as multiples of what is allowed."""
    tolerance = run["tolerance"]
    # Nothing can be placed in time more closely than the shortest step, which therefore passes over any jump.
    blur = 4 * run["shortest"] / h
    healthy = cases = 0.0
    for i in range(len(parts)):
        cases += abs(fresh[i, _LAST]) * parts[i]["kind"]
        healthy += abs(fresh[i, _LAST]) * (1 - parts[i]["kind"])
    change = error = 0.0
    for i in range(len(parts)):
        part = parts[i]
        size = spread = moved = 0.0
        for node in range(_N):
            value = fresh[i, node]
            if not abs(value) < math.inf:
                run["culprit"] = i
                return math.inf, math.inf
            size, spread = max(size, abs(value)), max(spread, abs(value - fresh[i, 0]))
            moved = max(moved, abs(value - values[node, i]))
            values[node, i] = value
        floor = _MINOR * (cases if part["kind"] else healthy + cases)
        part["starting"] = fresh[i, 0] == 0 or (part["starting"] and fresh[i, 0] < floor)
        floor *= part["starting"]
        part["allowed"] = tolerance * (size + floor) + blur * spread + _NOTHING
        own = _roughness(fresh[i]) / part["allowed"]
        if part["belt"] >= 0:
            belt = belts[part["belt"]]
            entered, advance = abs(belt["entered"][_LAST]), belt["advance"][_LAST]
            allowed = tolerance * (entered + _MINOR_COHORT * size + floor) + blur * entered + _NOTHING
            own = max(own, _roughness(belt["entered"]) / allowed)
            own = max(own, _roughness(belt["advance"]) / ((tolerance + blur) * advance + 1e-3 * NO_WIDTH))
        if max(own, moved / part["allowed"]) > max(change, error):
            run["culprit"] = i
        change, error = max(change, moved / part["allowed"]), max(error, own)
    return change, error


@_inner
def _substitute(parts: Array, belts: Array, state: Array, slopes: Array, fresh: Array, h: float) -> None:
    """The `fresh` values of the compartments at the nodes, with the compartment first."""
    for i in range(len(parts)):
        if parts[i]["belt"] >= 0:
            belt = belts[parts[i]["belt"]]
            _integrate(belt["inflow"], h, belt["entered"])
            for node in range(_N):
                fresh[i, node] = belt["survival"][node] * (state[i] - belt["passed"][node] + belt["entered"][node])
            continue
        for node in range(_N):
            total = 0.0
            for k in range(_N):
                total += _INTEGRAL[node, k] * slopes[k, i]
            fresh[i, node] = state[i] + h * total


@_inner
def _read_clock(belt: Any, cohorts: Array, given: Array, column: int, h: float, shortest: float, first: bool) -> float:
    """Take a belt's speed and losses from `column` of `given` and the next. Returns what `_turn` does."""
    new_speed = new_losses = first
    for node in range(_N):
        speed, losses = max(given[node, column], 0.0), given[node, column + 1]
        new_speed |= speed != belt["speed"][node]
        new_losses |= losses != belt["losses"][node]
        belt["speed"][node], belt["losses"][node] = speed, losses
    if new_losses:
        _integrate(belt["losses"], h, belt["survival"])
        for node in range(_N):
            belt["survival"][node] = math.exp(-belt["survival"][node])
    return _turn(belt, cohorts, h, shortest) if new_speed else 1.0


@_inner
def _move(belt: Any, cohorts: Array, held: float, h: float, shortest: float) -> float:
    """Make the step on a belt that `held` so many. Returns how many it holds now."""
    width, survival = belt["advance"][_LAST], belt["survival"][_LAST]
    behind = 0.0
    while belt["head"] < belt["barrier"] and belt["whole"] > 0:
        cohort = cohorts[belt["head"]]
        if behind + cohort["width"] > width:
            x = _place(cohort["clock"], (width - behind) / cohort["width"])
            cohort["size"] *= 1 - min(max(_value(cohort["arrivals"], x), 0.0), 1.0)
            cohort["width"] = max(cohort["width"] - (width - behind), 0.0)
            _keep_after(cohort["clock"], x)
            _keep_after(cohort["arrivals"], x)
            break
        behind += cohort["width"]
        belt["head"] += 1
    for node in range(_N):
        belt["hazard"] += h * _INTEGRAL[_LAST, node] * belt["losses"][node]
    entered = max(belt["entered"][_LAST], 0.0)
    cohort = _push(belt, cohorts, width, survival * entered)
    _shape(belt["speed"], cohort["clock"])
    _shape(belt["inflow"], cohort["arrivals"])
    belt["turns"] += width
    belt["ripe"] = _blur(belt, shortest) if belt["arrived"] else 0.0
    held = survival * (held - belt["passed"][_LAST] + entered)
    belt["gone"] = survival * (belt["gone"] + belt["passed"][_LAST])
    # A running total keeps the rounding of all who have left, which would swamp a trough.
    return _recount(belt, cohorts) if belt["gone"] > held else held


@_inner
def _release(flows: Array, parts: Array, belts: Array, cohorts: Array, state: Array, counts: Array) -> None:
    """Let the cohorts that have reached the end, and have no width, leave at once."""
    any_left = False
    for w in range(len(belts)):
        belt = belts[w]
        leaving = 0.0
        while belt["ripe"] > 0 and cohorts[w, belt["head"]]["width"] <= belt["ripe"]:
            belt["ripe"] -= cohorts[w, belt["head"]]["width"]
            leaving += _alive(belt, cohorts[w, belt["head"]])
            belt["head"] += 1
        belt["ripe"] = 0.0
        if leaving > 0:
            any_left = True
            state[belt["source"]] = _recount(belt, cohorts[w])
            for f in range(len(flows)):
                flow = flows[f]
                if flow["ends"] == w:
                    counts[f] += flow["scale"] * flow["share"] * leaving
                    if flow["target"] < len(parts):
                        parts[flow["target"]]["lump"] += flow["share"] * leaving
    if not any_left:
        return
    for i in range(len(parts)):
        part = parts[i]
        if part["belt"] >= 0:
            belts[part["belt"]]["next_front"] = BARRIER
            if part["lump"] > 0:
                _push(belts[part["belt"]], cohorts[part["belt"]], 0.0, part["lump"])
        state[i] += part["lump"]
        part["lump"] = 0.0


@_inner
def _fault(flows: Array, parts: Array, values: Array, given: Array, run: Any, h: float) -> int:
    """What the model itself does wrong in a step that is accurate, or DONE."""
    for f in range(len(flows)):
        for node in range(_N):
            if flows[f]["ends"] >= 0 and not -NO_WIDTH <= given[node, f] * h < math.inf:
                run["culprit"] = f
                return BACKWARDS
    for i in range(len(parts)):
        if values[_LAST, i] < -_DIP * values[0, i] - 10 * parts[i]["allowed"]:
            run["culprit"] = i
            return BELOW_ZERO
    return DONE


@_inner
def _bar_kinks(belts: Array, cohorts: Array, tolerance: float) -> bool:
    """After a step has failed, make a barrier of each mark that may be to blame. Says whether there was one."""
    found = False
    for w in range(len(belts)):
        belt = belts[w]
        if belt["mark"] >= 0 and _roughness(belt["passed"]) > tolerance * belt["passed"][_LAST]:
            cohorts[w, belt["mark"]]["front"] = BARRIER
            found = True
    return found


@_inner
def _keep_step(kept: Array, values: Array, t: float, h: float) -> None:
    """The values at each node, and last its time."""
    size = values.shape[1]
    for node in range(_N):
        kept[node, size] = t + NODES[node] * h
        for i in range(size):
            kept[node, i] = values[node, i]


@_inner
def _count(flows: Array, moving: Array, counts: Array, h: float) -> None:
    for f in range(len(flows)):
        for node in range(_N):
            counts[f] += flows[f]["scale"] * h * _INTEGRAL[_LAST, node] * moving[node, f]


@_inner
def _take_step(
    parts: Array, belts: Array, cohorts: Array, state: Array, values: Array, h: float, shortest: float
) -> None:
    """Move the `state` and the belts to the step's end. What a barrier lets out there may bend every inflow."""
    front = SMOOTH
    for i in range(len(parts)):
        w = parts[i]["belt"]
        state[i] = max(values[_LAST, i], 0.0) if w < 0 else _move(belts[w], cohorts[w], state[i], h, shortest)
        if w >= 0 and belts[w]["arrived"]:
            front = MARKED
    for belt in belts:
        belt["next_front"] = front


def _march(
    rates: Any,
    inputs: Array,
    flows: Array,
    parts: Array,
    belts: Array,
    cohorts: Array,
    progress: Array,
    work: Work,
    state: Array,
    edges: Array,
    sharp: Array,
    states: Array,
    counts: Array,
    trace: Array,
) -> int:
    """Go on from `progress`, and fill the `states` at the `edges` and the `counts` that end there.

    `rates` gives each flow, per head if it ends a wait, and then each belt's speed and its other losses per head.
    They may jump at the `sharp` edges. If `trace` has room, it takes each step's times and values at the nodes.
    """
    run, size = progress[0], len(parts)
    values, fresh, slopes, given, moving, trial = work
    shortest = run["shortest"]
    while True:
        # The part of the run between two edges that is in hand ends at `edge`.
        edge, t = run["edge"], run["time"]
        if not (run["hold"] and t == edges[-1]):
            _release(flows, parts, belts, cohorts, state, counts[edge])
        if t == edges[edge]:
            for i in range(size):
                states[edge, i] = state[i] * parts[i]["scale"]
            for belt in belts:
                belt["next_front"] = BARRIER if sharp[edge] else belt["next_front"]
            if edge == len(edges) - 1:
                return DONE
            run["edge"] = edge = edge + 1
        cases = 0.0
        for i in range(size):
            cases += state[i] * parts[i]["kind"]
        if cases > 0 and not run["fewest"] <= cases <= run["most"]:
            return RESCALE
        for belt in belts:
            # A step adds a cohort, and a release and a pulse may each add another.
            if belt["tail"] + 3 > cohorts.shape[1] or 0 < len(trace) == run["traced"]:
                return FULL

        left, right = edges[edge - 1], edges[edge]
        # Rates are read this far inside, to miss a jump at an edge.
        inset = min(shortest, right - left) / 8
        h = run["step"] if t + 1.05 * run["step"] < right else right - t
        # Try ever shorter steps, until one is accurate and crosses no barrier.
        while True:
            run["tries"] += 1
            run["credit"] -= 1
            if run["credit"] < 0:
                return TOO_LONG
            end = t + max(h, shortest)
            end = right if end > right - shortest else end
            h = end - t
            for node in range(_N):
                for i in range(size):
                    values[node, i] = state[i]
            share, change, error, sweep = 1.0, math.inf, math.inf, 0
            for sweep in range(_MOST_SWEEPS):
                for node in range(min(sweep, 1), _N):
                    for i in range(size):
                        trial[i] = max(values[node, i], 0.0)
                    when = min(max(t + NODES[node] * h, left + inset), right - inset)
                    rates(when, trial.ctypes, inputs.ctypes, given[node].ctypes)
                for w in range(len(belts)):
                    column = len(flows) + 2 * w
                    share = min(share, _read_clock(belts[w], cohorts[w], given, column, h, shortest, sweep == 0))
                if share < 1:
                    break
                _flow_rates(flows, belts, given, moving, slopes, h)
                _substitute(parts, belts, state, slopes, fresh, h)
                change, error = _judge(parts, belts, values, fresh, run, h)
                if change <= _SETTLED or change == math.inf or error > 10 * max(change, 1.0):
                    break
            if share == 1 and change <= _SETTLED and error <= 1:
                break
            if h <= 2 * shortest:
                return STUCK
            if share < 1:
                # A trial that has not settled can put the barrier anywhere, so it only halves the step.
                h *= max(share, 0.5) if sweep > 0 and change > error > 1 else share
                continue
            if not _bar_kinks(belts, cohorts, run["tolerance"]):
                h *= min(max(_SAFETY * error ** (-1 / 6), _MOST_SHRINKING), 0.5 if change > _SETTLED else _SAFETY)
                run["step"] = h

        fault = _fault(flows, parts, values, given, run, h)
        if fault != DONE:
            return fault
        if len(trace):
            _keep_step(trace[run["traced"]], values, t, h)
            run["traced"] += 1
        _count(flows, moving, counts[edge], h)
        _take_step(parts, belts, cohorts, state, values, h, shortest)
        factor = min(_SAFETY * (error + 1e-30) ** (-1 / 6), 1.0 if sweep > _MANY_SWEEPS else _MOST_GROWTH)
        # A step that was cut short says nothing against the longer one.
        run["step"] = max(run["step"], h * factor) if h < 0.9 * run["step"] else h * factor
        run["credit"] += run["pace"] * h
        run["time"] = end


@cache
def compiled_march() -> Any:
    vector, matrix = numba.float64[::1], numba.float64[:, ::1]
    flows, parts, belts, progress = (numba.from_dtype(each)[::1] for each in (FLOW, COMPARTMENT, BELT, PROGRESS))
    model = numba.types.FunctionType(RATES), vector, flows, parts
    work = numba.types.NamedTuple([matrix] * 5 + [vector], Work)
    run = belts, numba.from_dtype(COHORT)[:, ::1], progress, work, vector
    results = vector, numba.boolean[::1], matrix, matrix, numba.float64[:, :, ::1]
    return kernel(_march, numba.int64(*model, *run, *results))
