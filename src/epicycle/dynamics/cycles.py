"""What a model settles into, and how that changes with a parameter."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.optimize import brentq

from epicycle.arrays import Array
from epicycle.dynamics.arguments import as_numbers, require_text
from epicycle.dynamics.attractor import MOST_MULTIPLE, Attractor, PeriodMap
from epicycle.dynamics.course import Course, Curve, HasCourse
from epicycle.dynamics.integrators import Path
from epicycle.dynamics.system import System, starting_state
from epicycle.dynamics.troughs import warn_of_troughs
from epicycle.errors import InputError, NoAnswerError, unknown
from epicycle.model.inner import InnerModel, inner
from epicycle.model.model import Model
from epicycle.model.periodicity import require_periodic
from epicycle.numerics import mesh
from epicycle.numerics.stepping.follow import Point
from epicycle.numerics.threads import Progress, check_progress, silent
from epicycle.result import Result, Topic, keeps_warnings

MOST_VALUES = 1000
_WINDOW = 30
"""The periods that stand for an attractor that is no cycle."""
_ROUND_AN_EXTREME = 200
"""So many times within a day of each peak and trough place it to about a hundredth of a day."""
_LEAST_MULTIPLIER = 1e-5
"""The error of a multiplier found by differences. A smaller one gives no Lyapunov exponent."""
_LEAST_CHAOS = 0.005
"""An exponent below this, per period, may be that of a slow transient. Empirical."""


@dataclass(frozen=True, eq=False)
class Cycle(HasCourse):
    """`kind` is "cycle", "disease-free", "chaotic" or "long". `multiple` is the periods in one cycle.

    `multipliers` are pairs of real and imaginary parts, without those of conserved totals. A flow's
    `peak` is a rate per unit of time, and its `total` is over the whole cycle. Without a cycle, the
    figures are those of 30 periods. `error` is the relative error of the state on a cycle.
    """

    _topic = Topic.DYNAMICS

    kind: str
    multiple: int | None
    stable: bool | None
    multipliers: list[tuple[float, float]]
    lyapunov_exponent: float | None
    lyapunov_error: float | None
    error: float | None
    compartments: dict[str, dict[str, Any]]
    flows: dict[str, dict[str, Any]]
    reasons: dict[str, str]
    _model: InnerModel = field(repr=False)
    _times: Array = field(repr=False)
    _states: Array = field(repr=False)
    _rates: Array = field(repr=False)

    @cached_property
    def _course(self) -> Course:
        def curves(names: Mapping[str, Any], table: Array) -> dict[str, Curve]:
            return {name: Curve(name=name, times=self._times, values=table[:, k]) for k, name in enumerate(names)}

        return Course(
            model=self._model,
            calendar=self._model.calendar,
            compartments=curves(self.compartments, self._states),
            flows=curves(self.flows, self._rates),
            per_step=False,
        )

    def _table(self) -> Mapping[str, Any]:
        table = {"t": self._times} | dict(zip(self.compartments, self._states.T, strict=True))
        return table | {
            f"{name} (flow)" if name in table else name: rate
            for name, rate in zip(self.flows, self._rates.T, strict=True)
        }


def _period_map(model: InnerModel, rtol: float, *, compiled: bool = False) -> PeriodMap:
    model.require_ode("cycle", "It only grows or shrinks: r0 says which, and infection-season when")
    require_periodic(model)
    system = System(model, rtol)
    system.check_rates(model.initial_state(), 0.0, model.period)
    return PeriodMap(system, compiled=compiled)


def _traced(system: System, state: Array, periods: int) -> tuple[Array, Path, Array]:
    """Times, the path and the rates, closely spaced round every extreme and on both sides of every jump."""
    period = system.model.period
    times = np.linspace(0, periods * period, periods * 365 + 1)
    stops = system.schedule(times).stops
    times = mesh.merge(times, (stops[:, None] + np.array([-1e-10, 1e-10]) * period).ravel())

    def trace(times: Array) -> tuple[Path, Array]:
        path = system.path(Point(state), times)
        # Just inside the ends, to miss a jump there.
        return path, system.rates(times.clip(1e-13 * period, times[-1] * (1 - 1e-13)), path.states)

    path, rates = trace(times)
    table = np.hstack([path.states, rates])
    closer = []
    for lap in np.split(np.arange(len(times)), np.searchsorted(times, period * np.arange(1, periods))):
        extremes = lap[np.union1d(table[lap].argmax(axis=0), table[lap].argmin(axis=0))]
        before, after = times[(extremes - 1).clip(0)], times[(extremes + 1).clip(max=len(times) - 1)]
        closer.append(np.linspace(before, after, _ROUND_AN_EXTREME).ravel())
    times = mesh.merge(times, np.concatenate(closer))
    return times, *trace(times)


def _described(mapping: PeriodMap, found: Attractor) -> Cycle:
    model, periods, reasons = mapping.system.model, found.multiple or _WINDOW, {}
    times, path, rates = _traced(mapping.system, found.state, periods)
    compartments: dict[str, dict[str, Any]] = {}
    for name, values, area, acting in zip(
        model.compartments, path.states.T, path.areas.sum(axis=0), mapping.acting, strict=True
    ):
        compartments[name] = {"min": float(values.min()), "max": float(values.max()), "mean": float(area / times[-1])}
        if not acting and values[-1] - values[0] > 1e-7 * values[-1]:
            compartments[name] = dict.fromkeys(compartments[name])
            reasons[f"compartments.{name}"] = "it only counts, and grows for ever"
    firsts, flows = np.searchsorted(times, model.period * (np.arange(periods) - 1e-12)), {}
    for flow, rate, counts in zip(model.structure.flows, rates.T, path.counts.T, strict=True):
        flows[flow.name] = {
            "peak": float(rate.max()),
            "peak_time": float(times[rate.argmax()] % times[-1]),
            "total": float(counts.sum()),
            "min": float(rate.min()),
            "peak_by_period": np.maximum.reduceat(rate, firsts).tolist(),
            "total_by_period": np.add.reduceat(counts, firsts).tolist(),
        }
    exponent = spread = None
    if found.multiple is None:
        exponent, spread = mapping.lyapunov(found.state)
        kind = "chaotic" if exponent > max(1.5 * spread, _LEAST_CHAOS / model.period) else "long"
        reasons |= dict.fromkeys(
            ("multiple", "stable", "error"), f"no cycle of up to {MOST_MULTIPLE} periods was reached"
        )
    else:
        kind = "cycle" if found.state[mapping.system.code.infected].any() else "disease-free"
        if (largest := np.abs(found.multipliers).max(initial=0.0)) > _LEAST_MULTIPLIER:
            exponent, spread = (
                float(np.log(largest) / times[-1]),
                float((_LEAST_MULTIPLIER / largest + found.error) / times[-1]),
            )
        else:
            reasons["lyapunov_exponent"] = "the multipliers are too small to measure"
    pairs = [(float(each.real), float(each.imag)) for each in found.multipliers]
    error = found.error if found.multiple else None
    return Cycle(
        kind=kind,
        multiple=found.multiple,
        stable=found.stable,
        multipliers=pairs,
        lyapunov_exponent=exponent,
        lyapunov_error=spread,
        error=error,
        compartments=compartments,
        flows=flows,
        reasons=reasons,
        _model=model,
        _times=times,
        _states=path.states,
        _rates=rates,
    )


@keeps_warnings
def cycle(model: Model) -> Cycle:
    """The attractor that the `model` reaches from [initial], with its length, stability and ranges.

    A cycle of k periods T has x(kT) = x(0). It is found by running the model and then by Newton's
    method, and it is stable if the eigenvalues of ∂x(kT)/∂x(0), its `multipliers`, are below 1 in size.
    The result has its `kind`, the `multiple` k, and the ranges of the `compartments` and `flows`.

    Other attractors may coexist with it, and be reached from other starts: `bifurcation` can show
    them. There is a warning if the infected fall below one individual, as they could not in life.

    >>> flows = {"infection": "S -> I : 4 * S * I / 1000", "recovery": "I -> S : I"}
    >>> model = ec.from_dict({"period": 1, "infected": ["I"], "flows": flows, "initial": {"S": 990, "I": 10}})
    >>> round(ec.cycle(model).compartments["I"]["mean"])
    750
    """
    model = inner(model)
    mapping = _period_map(model, 1e-11)
    found = _described(mapping, mapping.settle(starting_state(model, 0.0)))
    warn_of_troughs(model, found._times, found._states)
    return found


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
        mapping = _period_map(model.varied({varied: value}), 1e-11, compiled=True)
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
        mapping = _period_map(model.varied({varied: value}), 1e-10, compiled=True)
        found = mapping.settle(_disturbed(mapping, state), batches=8)
        times = mapping.period * np.arange((found.multiple or 2 * _WINDOW) + 1)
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
