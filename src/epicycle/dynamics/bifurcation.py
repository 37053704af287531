"""How a model's attractor changes with a parameter."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.optimize import brentq

from epicycle.arrays import Array
from epicycle.dynamics.arguments import as_numbers, require_text
from epicycle.dynamics.attractor import Attractor, PeriodMap
from epicycle.dynamics.cycles import WINDOW, period_map
from epicycle.errors import InputError, NoAnswerError, unknown
from epicycle.model.inner import InnerModel, inner
from epicycle.model.model import Model
from epicycle.numerics.stepping.follow import Point
from epicycle.numerics.threads import Progress, check_progress, silent
from epicycle.result import Result, Topic, keeps_warnings

MOST_VALUES = 1000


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


def _disturbed(mapping: PeriodMap, state: Array | None) -> Array:
    """The last attractor's state, moved a little so that it cannot rest on a cycle that has become unstable."""
    initial = mapping.system.model.initial_state()
    if state is None or mapping.carried_over(state, initial) is initial:
        return initial
    return mapping.system.advance(Point(state), 0.0, 1e-4 * mapping.period).values


def _doubling(model: InnerModel, varied: str, low: float, high: float, found: Attractor) -> float | None:
    """Where between two values the cycle `found` at the first has the multiplier -1."""
    states = {low: found.state}

    def excess(value: float) -> float:
        mapping = period_map(model.varied({varied: value}), 1e-11, compiled=True)
        near = states[min(states, key=lambda known: abs(known - value))]
        with np.errstate(all="ignore"):
            shot = mapping.shoot(np.log(near), found.multiple or 1)
        if shot is None:
            raise NoAnswerError("the cycle ends")
        states[value] = shot.state
        return 1 + float(shot.multipliers.real.min(initial=0.0))

    try:
        for left, right in pairwise(np.linspace(low, high, 5).tolist()):
            if excess(right) < 0 < excess(left):
                root = brentq(excess, left, right, xtol=1e-6 * abs(high - low))
                return float(root) if abs(excess(root)) < 1e-2 else None
    except NoAnswerError:
        pass
    return None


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
    `progress` is called with the attractors done and their total. The result has the attractors on the
    way `up` and `down`, the `doublings`, where a multiplier passes -1, and the values with two `coexisting`.

    >>> flows = {"infection": "S -> I : b * S * I", "recovery": "I -> S : I"}
    >>> tables = {"flows": flows, "parameters": {"b": 4}, "initial": {"S": 0.9, "I": 0.1}}
    >>> model = ec.from_dict({"period": 1, "infected": ["I"], **tables})
    >>> [each["multiple"] for each in ec.bifurcation(model, "b", [3, 4]).up]
    [1, 1]
    """
    model = inner(model)
    require_text(varied=varied)
    require_text(observe=observe, optional=True)
    check_progress(progress)
    grid = np.unique(as_numbers(values, "values"))
    flows = model.structure.flows
    names = [flow.name for flow in flows]
    if not 2 <= len(grid) <= MOST_VALUES:
        raise InputError(f"a bifurcation diagram takes from 2 to {MOST_VALUES:,} values")
    observe = observe or next((flow.name for flow in flows if flow.new), names[0])
    if observe not in names:
        raise unknown("flow", observe, names)
    state, points = None, []
    doublings: list[dict[str, Any]] = []
    route, last = [*grid.tolist(), *grid[::-1].tolist()], None
    for before, value in zip([route[0], *route], route, strict=False):
        mapping = period_map(model.varied({varied: value}), 1e-10, compiled=True)
        found = mapping.settle(_disturbed(mapping, state), batches=8)
        times = mapping.period * np.arange((found.multiple or 2 * WINDOW) + 1)
        counts = mapping.system.count(Point(found.state), mapping.system.schedule(times)).counts
        points.append({"multiple": found.multiple, "totals": counts[:, names.index(observe)].tolist()})
        if last and last.multiple and found.multiple != last.multiple and value != before:
            root = _doubling(model, varied, before, value, last)
            if root is not None and all(abs(root - known["value"]) > 1e-3 * abs(value - before) for known in doublings):
                doublings.append({"value": root, "multiple": last.multiple})
        state, last = found.state, found
        progress(len(points), len(route))
    up, down = points[: len(grid)], points[: len(grid) - 1 : -1]

    def differ(a: dict[str, Any], b: dict[str, Any]) -> bool:
        same = a["multiple"] == b["multiple"] and np.allclose(
            sorted(a["totals"]), sorted(b["totals"]), rtol=1e-3, atol=0
        )
        return bool(a["multiple"] and b["multiple"]) and not same

    coexisting = [value for value, a, b in zip(grid.tolist(), up, down, strict=True) if differ(a, b)]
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
