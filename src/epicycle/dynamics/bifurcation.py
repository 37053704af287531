"""How a model's attractor changes with a parameter.

The parameter rises through its values and falls again, and each run starts on the attractor of the run
before. So where two attractors coexist, the two ways can stay on different ones. Wherever the length of
the cycle changes, the old cycle is followed by shooting to see if a multiplier has passed -1.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.optimize import brentq

from epicycle.arrays import Array
from epicycle.dynamics.arguments import as_numbers, require_text
from epicycle.dynamics.attractor import Attractor, PeriodMap
from epicycle.dynamics.cycles import WINDOW, period_map
from epicycle.dynamics.layout import layout_of, observed_flows
from epicycle.dynamics.pulsing import warn_of_once_before_a_cycle, warn_of_pulses
from epicycle.errors import InputError, NoAnswerError
from epicycle.model.inner import InnerModel, inner
from epicycle.model.model import Model
from epicycle.numerics.stepping.follow import Point
from epicycle.numerics.threads import Progress, check_progress, silent
from epicycle.result import Result, Topic, keeps_warnings

MOST_VALUES = 1000
_RTOL, _DOUBLING_RTOL = 1e-10, 1e-11
"""The solver's tolerances: for the diagram, and for the multipliers that place a doubling."""
_BATCHES = 8
"""About 800 periods, half of what `cycle` allows, as each run starts near its attractor. Empirical."""
_PHASE_SHIFT = 1e-4
"""A state is disturbed by running it for this share of a period, which keeps every conserved total."""
_BRACKETS = 4
"""A cycle is followed from one value to the next in so many steps, so that shooting stays near it. Empirical."""
_DOUBLING_TOLERANCE, _SAME_DOUBLING = 1e-6, 1e-3
"""As shares of the step between values: how closely a doubling is placed, and within what two are the same."""
_NEAR_MINUS_ONE = 1e-2
"""A multiplier that is further from -1 at the supposed root has jumped past it, from one cycle to another."""
_SAME_TOTALS = 1e-3
"""Cycles whose totals agree to this share are the same. Empirical."""


@dataclass(frozen=True, eq=False)
class Bifurcation(Result):
    """The attractor at each of `values`, on the way `up` and on the way `down`.

    Each has its `multiple` and the `totals` of the `observed` flow in its periods. `doublings` are
    the values at which a multiplier passes -1. `coexisting` are those where the two ways differ.
    """

    _topic = Topic.DYNAMICS

    varied: str
    observed: str
    values: Array
    up: list[dict[str, Any]]
    down: list[dict[str, Any]]
    doublings: list[dict[str, Any]]
    coexisting: list[float]
    _model: InnerModel = field(repr=False)

    def _table(self) -> Mapping[str, Any]:
        rows = [
            (value, way, point["multiple"], total)
            for way, points in (("up", self.up), ("down", self.down))
            for value, point in zip(self.values, points, strict=True)
            for total in point["totals"]
        ]
        return dict(zip(("value", "sweep", "multiple", "total"), zip(*rows, strict=True), strict=True))


def _next_start(mapping: PeriodMap, last: Attractor | None) -> Array:
    """The last attractor's state, moved a little so that it cannot rest on a cycle that has become unstable."""
    initial = mapping.past_single_pulses(mapping.system.model.initial_state())
    if last is None or mapping.carried_over(last.state, initial) is initial:
        return initial
    return mapping.system.advance(Point(last.state), 0.0, _PHASE_SHIFT * mapping.period).values


def _totals_by_period(mapping: PeriodMap, found: Attractor, flows: list[int]) -> list[float]:
    """Over one cycle or, without one, over enough periods to fill a band of the diagram."""
    periods = found.multiple or 2 * WINDOW
    schedule = mapping.system.schedule(mapping.period * np.arange(periods + 1))
    return mapping.system.count(Point(found.state), schedule).counts[:, flows].sum(axis=1).tolist()


def _doubling(model: InnerModel, varied: str, start: float, end: float, found: Attractor) -> float | None:
    """Where between two values the cycle `found` at the first has the multiplier -1, if it does."""
    states = {start: found.state}

    def above_minus_one(value: float) -> float:
        mapping = period_map(model.varied({varied: value}), _DOUBLING_RTOL, compiled=True)
        nearest = min(states, key=lambda known: abs(known - value))
        with np.errstate(all="ignore"):
            followed = mapping.shoot(np.log(states[nearest]), found.multiple or 1)
        if followed is None:
            raise NoAnswerError("the cycle ends")
        states[value] = followed.state
        return 1 + float(followed.multipliers.real.min(initial=0.0))

    # A cycle that cannot be followed has ended in some other way than by doubling.
    with suppress(NoAnswerError):
        for near, far in pairwise(np.linspace(start, end, _BRACKETS + 1).tolist()):
            if above_minus_one(far) < 0 < above_minus_one(near):
                root = brentq(above_minus_one, near, far, xtol=_DOUBLING_TOLERANCE * abs(end - start))
                return float(root) if abs(above_minus_one(root)) < _NEAR_MINUS_ONE else None
    return None


def _different_cycles(one: Mapping[str, Any], other: Mapping[str, Any]) -> bool:
    """Without a cycle on both ways, nothing can be told: two stretches of one chaotic attractor differ too."""
    if one["multiple"] is None or other["multiple"] is None:
        return False
    if one["multiple"] != other["multiple"]:
        return True
    # Sorted, as the two may start in different periods of the same cycle.
    return not np.allclose(sorted(one["totals"]), sorted(other["totals"]), rtol=_SAME_TOTALS, atol=0)


def _follow(
    model: InnerModel, varied: str, route: list[float], flows: list[int], progress: Progress
) -> tuple[list[dict[str, Any]], list[dict[str, Any]]]:
    """The attractor at each value along the `route`, and the doublings that are passed."""
    points: list[dict[str, Any]] = []
    doublings: list[dict[str, Any]] = []
    last: Attractor | None = None
    last_value = route[0]
    for value in route:
        mapping = period_map(model.varied({varied: value}), _RTOL, compiled=True)
        found = mapping.settle(_next_start(mapping, last), batches=_BATCHES)
        points.append({"multiple": found.multiple, "totals": _totals_by_period(mapping, found, flows)})
        step = abs(value - last_value)
        # The step is 0 where the route turns back.
        if last is not None and last.multiple not in (None, found.multiple) and step > 0:
            root = _doubling(model, varied, last_value, value, last)
            if root is not None and all(abs(root - known["value"]) > _SAME_DOUBLING * step for known in doublings):
                doublings.append({"value": root, "multiple": last.multiple})
        last = found
        last_value = value
        progress(len(points), len(route))
    return points, doublings


@keeps_warnings
def bifurcation(
    model: Model,
    varied: str,
    values: Sequence[float] | Array,
    *,
    observe: str | None = None,
    progress: Progress = silent,
) -> Bifurcation:
    """Follow the `model`'s attractor as the parameter `varied` rises through `values` and falls again.

    `observe` is the flow whose total in each period is kept: by default, the first new infection.
    With groups, a bare name is the sum of all members.
    `progress` is called with the attractors done and their total. The result has the attractors on the
    way `up` and `down`, the `doublings`, where a multiplier passes -1, and the values with two `coexisting`.

    >>> flows = {"infection": "S -> I : b * S * I", "recovery": "I -> S : I"}
    >>> tables = {"flows": flows, "parameters": {"b": 4}, "initial": {"S": 0.9, "I": 0.1}}
    >>> model = ec.from_dict({"period": 1, "infected": ["I"], **tables})
    >>> [each["multiple"] for each in ec.bifurcation(model, "b", [3, 4]).up]
    [1, 1]
    """
    model = inner(model).without_observed_series()
    require_text(varied=varied)
    require_text(observe=observe, optional=True)
    check_progress(progress)
    grid = np.unique(as_numbers(values, "values"))
    if not 2 <= len(grid) <= MOST_VALUES:
        raise InputError(f"a bifurcation diagram takes from 2 to {MOST_VALUES:,} values")
    layout = layout_of(model)
    observe = observe or (layout.infections or layout.flows.parts)[0].name
    flows = observed_flows(model, observe)
    rising = grid.tolist()
    at_first = model.varied({varied: rising[0]})
    warn_of_pulses(at_first, 0.0)
    warn_of_once_before_a_cycle(at_first)
    points, doublings = _follow(model, varied, rising + rising[::-1], flows, progress)
    # Both ways are listed by rising value.
    up = points[: len(grid)]
    down = points[len(grid) :][::-1]
    coexisting = [value for value, one, other in zip(rising, up, down, strict=True) if _different_cycles(one, other)]
    return Bifurcation(
        varied=varied,
        observed=observe,
        values=grid,
        up=up,
        down=down,
        doublings=sorted(doublings, key=lambda each: each["value"]),
        coexisting=coexisting,
        _model=model,
    )
