"""What a model settles into."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from epicycle.arrays import Array
from epicycle.dynamics.attractor import MOST_MULTIPLE, Attractor, PeriodMap
from epicycle.dynamics.course import Course, Curve, HasCourse
from epicycle.dynamics.integrators import Path
from epicycle.dynamics.system import System, starting_state
from epicycle.dynamics.troughs import warn_of_troughs
from epicycle.model.inner import InnerModel, inner
from epicycle.model.model import Model
from epicycle.model.periodicity import require_periodic
from epicycle.numerics import mesh
from epicycle.numerics.stepping.follow import Point
from epicycle.result import Topic, keeps_warnings

WINDOW = 30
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


def period_map(model: InnerModel, rtol: float, *, compiled: bool = False) -> PeriodMap:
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
    model, periods, reasons = mapping.system.model, found.multiple or WINDOW, {}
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
    mapping = period_map(model, 1e-11)
    found = _described(mapping, mapping.settle(starting_state(model, 0.0)))
    warn_of_troughs(model, found._times, found._states)
    return found
