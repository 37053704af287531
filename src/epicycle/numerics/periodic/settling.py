"""Follow the slow approach to an orbit or an equilibrium, which may take centuries, in a few implicit steps.

A step covers more periods while the state changes little, and fewer where it changes much or departures
grow. That keeps to the basin of the start, as a bare Newton search would not, and ends as Newton's method.
"""

from __future__ import annotations

import numpy as np

from epicycle.arrays import Array
from epicycle.numerics.periodic import laps
from epicycle.numerics.periodic.field import BELOW_ZERO, UNSETTLED, Field, NoOrbit, peaks
from epicycle.numerics.periodic.laps import Lap, Solved
from epicycle.numerics.periodic.runs import FADED, run_lap

SKETCH = 1e-3
"""The tolerance of the mesh on the way. Only the orbit itself needs a fine one."""
_MOST_CHANGE, _MOST_NONLINEAR_CHANGE = 0.3, 0.1
"""The relative change allowed in a step. Only a nonlinear component can have a neighbouring basin to leap into."""
_MOST_LOG_CHANGE = 0.9
"""The same for a logarithm, whose trough moves by many times the change of its peak."""
_AIM = 0.6
"""The next step aims at this share of the change allowed, so that few are rejected."""
_SHRINK = 3.0
"""The factor by which a rejected step is shortened. Empirical."""
_MOST_STRETCH = 1e3
"""The largest factor by which the step after a good one grows. Empirical."""
_FIRST_STEP, _STEP_AFTER_RUN = 10.0, 3.0
"""Lengths of steps, in periods. Empirical."""
_FOR_EVER = 1e7
"""A step of more periods than this goes all the way."""
_MOST_GROWTH = 0.5
"""Of a departure, in a step. At 1 the implicit equations are singular, and beyond it they run backwards."""
_FIRST_SHARE = 0.1
"""The first step towards an equilibrium, as a share of the fastest time scale."""
_MOST_STEPS = 1500
"""Enough to grow to `_UNBOUNDED` in steps of the change allowed."""
_MOST_RUNS = 14
"""How often plain runs, each a period longer than the last, may take over where no step of a period succeeds."""
_UNBOUNDED, _UNBOUNDED_LOG = 1e18, 600.0
"""The search stops at these sizes, of a component and of a logarithm. exp(710) overflows."""
_GROWN = 1e3
"""A failure is put down to growth if a component is this many times its unit."""
_NOISE = 1e-9
"""A relative change, or a growth per period, that is too small to tell from none."""
_REPELLING = 10 * _NOISE
"""An orbit repels if departures from it grow by more than this in a period."""
_MOST_REFINEMENTS = 12
"""Of the first lap's mesh. Each may cut a cell in six, so these reach the thinnest cell that is allowed."""


def first_lap(field: Field, start: Array) -> Lap:
    """The period from `start`, on a mesh that is fine enough to sketch it."""
    edges = field.edges
    for _ in range(_MOST_REFINEMENTS):
        # Newton's method solves linear equations from any guess, and far faster than a run.
        lap: Lap | None = None
        if not field.nonlinear.any():
            lap = laps.solve(field, Lap.constant(edges, start), periods=0)
        if lap is None:
            lap = run_lap(field, start, edges)
        edges = laps.finer_edges(field, lap, SKETCH)
        if len(edges) == len(lap.edges):
            break
    assert lap is not None
    return lap


def _share_of_allowed(field: Field, before: Lap, after: Lap, largest: Array) -> float:
    """The change in a step, as a share of what is allowed."""
    # One that fades is measured against what it was, and one that has always been empty against its unit.
    former = np.where(largest > laps.VANISHED, largest, 1.0)
    sizes = np.maximum(peaks(before.values), FADED * former)
    allowed = sizes * np.where(field.nonlinear, _MOST_NONLINEAR_CHANGE, _MOST_CHANGE)
    allowed = np.where(field.logarithmic, _MOST_LOG_CHANGE, allowed)
    return float((peaks(after.values - before.values) / allowed).max())


def _outruns(field: Field, lap: Solved, periods: float) -> bool:
    """Whether departures grow so fast that an implicit step this long would run backwards, towards a repeller."""
    return laps.growth(field, lap) > max(_MOST_GROWTH / periods, _NOISE)


def _first_step(field: Field, start: Array) -> float:
    if not field.autonomous:
        return _FIRST_STEP
    fastest = float(np.abs(field.jacobian(np.zeros(1), start[None])).max()) * field.period
    return _FIRST_SHARE / max(1 / _FOR_EVER, fastest)


def _failure(field: Field, lap: Lap) -> NoOrbit:
    field.require_possible(lap.edges, lap.values)
    values = field.plain(lap.values)
    sizes = peaks(values)
    lowest = values.min(axis=(0, 1))
    negative = lowest < -SKETCH * sizes - laps.VANISHED
    if negative.any():
        return NoOrbit(BELOW_ZERO, int(negative.argmax()))
    return NoOrbit("grows without bound" if sizes.max() > _GROWN else UNSETTLED, int(sizes.argmax()))


def settled(field: Field, lap: Lap) -> Solved:
    """The attracting orbit or equilibrium that `lap` leads to, on a mesh that only sketches it."""
    periods = _first_step(field, lap.start)
    largest = peaks(lap.values)
    runs = 0
    limits = np.where(field.logarithmic, _UNBOUNDED_LOG, _UNBOUNDED)
    for _ in range(_MOST_STEPS):
        all_the_way = periods > _FOR_EVER
        step = laps.solve(field, lap, np.inf if all_the_way else periods)
        change = np.inf if step is None else _share_of_allowed(field, lap, step, largest)
        if step is None or change > 1 or (change > _NOISE and _outruns(field, step, periods)):
            # The step is rejected. One of less than a period is no better than a plain run.
            periods = min(periods / _SHRINK, _FOR_EVER)
            if periods < 1 and not field.autonomous:
                runs += 1
                if runs > _MOST_RUNS:
                    break
                lap = _run_on(field, lap, runs)
                periods = _STEP_AFTER_RUN
            continue
        if all_the_way:
            if laps.growth(field, step) > _REPELLING:
                break
            return step
        lap = step
        largest = np.maximum(largest, peaks(step.values))
        periods *= float(np.clip(_AIM / max(change, _NOISE), 1.0, _MOST_STRETCH))
        if (largest > limits).any():
            break
    raise _failure(field, lap)


def _run_on(field: Field, lap: Lap, periods: int) -> Lap:
    """The lap that comes some `periods` after `lap`."""
    state = field.next_start(lap.end)
    for _ in range(periods - 1):
        state = field.next_start(run_lap(field, state, field.edges).end)
    return first_lap(field, field.lawful(state, lap.start))
