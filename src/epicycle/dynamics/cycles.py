"""What a model settles into, and the figures that describe it.

`attractor` finds a state on the attractor. From there one whole cycle is run again in fine steps, for the
range of each compartment and the peak and total of each flow.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from epicycle.arrays import Array
from epicycle.dynamics.attractor import MOST_MULTIPLE, Attractor, PeriodMap
from epicycle.dynamics.course import Course, HasCourse, Sheet
from epicycle.dynamics.integrators import Path
from epicycle.dynamics.layout import Layout, layout_of
from epicycle.dynamics.pulsing import warn_of_once_before_a_cycle, warn_of_pulses
from epicycle.dynamics.system import System, starting_state
from epicycle.dynamics.troughs import warn_of_troughs
from epicycle.model.inner import InnerModel, inner
from epicycle.model.model import Model
from epicycle.model.periodicity import require_periodic
from epicycle.model.records import refuse_records
from epicycle.numerics import mesh
from epicycle.numerics.stepping.follow import Point
from epicycle.result import Topic, keeps_warnings

if TYPE_CHECKING:
    import xarray as xr

WINDOW = 30
"""The periods that stand for an attractor that is no cycle."""
_RTOL = 1e-11
"""The solver's tolerance. Multipliers come from differences of runs, which lose about half of its digits."""
_TIMES_IN_A_PERIOD = 365
"""Extremes are first looked for once a day, if the period is a year."""
_BESIDE_A_JUMP, _INSIDE = 1e-10, 1e-13
"""As shares of the time: how far to each side of a jump the rates are read, and how far inside the run's ends."""
_ROUNDING = 1e-12
"""A time within this share of a period before a new one is taken as its start."""
_STILL_COUNTING = 1e-7
"""A compartment that gains more than this share over a cycle has grown by more than the solver's error. Empirical."""
_ROUND_AN_EXTREME = 200
"""So many times within a day of each peak and trough place it to about a hundredth of a day."""
_FEWEST_ROUND_AN_EXTREME, _MOST_CLOSER_VALUES = 11, 5_000_000
"""With many members there are fewer times, down to the first number, so that their values stay within the second."""
_LEAST_MULTIPLIER = 1e-5
"""The error of a multiplier found by differences. A smaller one gives no Lyapunov exponent."""
_LEAST_CHAOS = 0.005
"""An exponent below this, per period, may be that of a slow transient. Empirical."""
_CLEAR_OF_ERROR = 1.5
"""An exponent shows chaos only above this multiple of its error, which makes three standard errors."""


@dataclass(frozen=True, eq=False)
class Cycle(HasCourse):
    """`kind` is "cycle", "disease-free", "chaotic" or "long". `multiple` is the periods in one cycle.

    `multipliers` are pairs of real and imaginary parts, without those of conserved totals. A flow's
    `peak` is a rate per unit of time, and its `total` is over the whole cycle. A pulse has no rate: its
    `peak` is its largest amount. Without a cycle, the figures are those of 30 periods.
    `error` is the relative error of the state on a cycle. With groups, "I[0-4]" is a member and "I" the total.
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
    _layout: Layout = field(repr=False)
    _times: Array = field(repr=False)
    _states: Array = field(repr=False)
    _rates: Array = field(repr=False)

    @cached_property
    def _course(self) -> Course:
        compartments, flows = self._layout.compartments, self._layout.flows
        rates = flows.named(self._rates)
        return Course(
            layout=self._layout,
            calendar=self._model.calendar,
            compartments=Sheet(compartments, self._times, compartments.named(self._states)),
            flows=Sheet(flows, self._times, rates, is_flow=True),
            pulses=Sheet.of_pulses(self._layout, self._times, rates),
            per_step=False,
        )

    def _table(self) -> Mapping[str, Any]:
        table = {"t": self._times, **self._course.compartments.values}
        flows = {
            f"{name} (flow)" if name in table else name: rates for name, rates in self._course.flows.values.items()
        }
        return table | flows

    def to_xarray(self) -> xr.Dataset:
        """Each compartment, and the rate of each flow, with the dimensions time and its groups."""
        course = self._course
        return self._layout.dataset(course.compartments.values, course.flows.values, {"time": self._times})


def period_map(model: InnerModel, rtol: float, *, compiled: bool = False) -> PeriodMap:
    """The map of a model that can have cycles. Any other is refused."""
    model.require_ode("cycle", "It only grows or shrinks: r0 says which, and infection-season when")
    model.refuse_fixed_stages("the search for cycles")
    refuse_records(model, "a cycle")
    require_periodic(model)
    system = System(model, rtol, keeps_once=False)
    system.check_rates(model.initial_state(), 0.0, model.period)
    return PeriodMap(system, compiled=compiled)


@dataclass(frozen=True, eq=False)
class _Trace:
    """A run of whole periods from t = 0, with the `rates` of the flows at its `times`, or for pulses the amounts."""

    times: Array
    path: Path
    rates: Array
    period_starts: Array
    """The index of the first time in each period."""


def _trace_at(system: System, state: Array, times: Array, periods: int) -> _Trace:
    period = system.model.period
    path = system.path(Point(state), times)
    # Just inside the ends, to miss a jump there.
    rates = system.rates(times.clip(_INSIDE * period, times[-1] * (1 - _INSIDE)), path.states)
    pulses = system.pulses.table.flows
    rates[1:, pulses] = path.counts[:, pulses]
    starts = np.searchsorted(times, period * (np.arange(periods) - _ROUNDING))
    return _Trace(times=times, path=path, rates=rates, period_starts=starts)


def _fine_trace(system: System, layout: Layout, state: Array, periods: int) -> _Trace:
    """With times on both sides of every jump, and closely spaced round the extremes that a first run shows."""
    period = system.model.period
    times = np.linspace(0, periods * period, periods * _TIMES_IN_A_PERIOD + 1)
    schedule = system.schedule(times)
    times, jumps = np.union1d(times, schedule.pulse_times), schedule.stops
    times = mesh.merge(times, (jumps[:, None] + np.array([-_BESIDE_A_JUMP, _BESIDE_A_JUMP]) * period).ravel())

    rough = _trace_at(system, state, times, periods)
    curves = np.column_stack(
        [*layout.compartments.named(rough.path.states).values(), *layout.flows.named(rough.rates).values()]
    )
    rows_by_period = np.split(np.arange(len(times)), np.searchsorted(times, period * np.arange(1, periods)))
    by_period = [rows[np.union1d(curves[rows].argmax(axis=0), curves[rows].argmin(axis=0))] for rows in rows_by_period]
    extremes = np.concatenate(by_period)
    before = times[(extremes - 1).clip(min=0)]
    after = times[(extremes + 1).clip(max=len(times) - 1)]
    room = _MOST_CLOSER_VALUES // (len(extremes) * (len(state) + len(system.flows)))
    closer = np.linspace(before, after, min(max(room, _FEWEST_ROUND_AN_EXTREME), _ROUND_AN_EXTREME))
    return _trace_at(system, state, mesh.merge(times, closer.ravel()), periods)


def _compartment_figures(
    mapping: PeriodMap, layout: Layout, trace: _Trace
) -> tuple[dict[str, dict[str, Any]], dict[str, str]]:
    """The range and mean of each compartment, and the reasons for those that have none."""
    figures: dict[str, dict[str, Any]] = {}
    reasons = {}
    states = trace.path.states
    means = layout.compartments.numbers(trace.path.areas.sum(axis=0) / trace.times[-1])
    is_counter = ~mapping.acting & (states[-1] - states[0] > _STILL_COUNTING * states[-1])
    counters = layout.compartments.numbers(1.0 * is_counter)
    for name, values in layout.compartments.named(states).items():
        if counters[name]:
            figures[name] = {"min": None, "max": None, "mean": None}
            reasons[f"compartments.{name}"] = "it only counts, and grows for ever"
        else:
            figures[name] = {"min": float(values.min()), "max": float(values.max()), "mean": means[name]}
    return figures, reasons


def _flow_figures(layout: Layout, trace: _Trace) -> dict[str, dict[str, Any]]:
    figures = {}
    all_counts = layout.flows.named(trace.path.counts)
    pulses = set(layout.pulses.names)
    for name, rates in layout.flows.named(trace.rates).items():
        counts = all_counts[name]
        figures[name] = {
            "peak": float(rates.max()),
            # The end of a cycle is its start.
            "peak_time": float(trace.times[rates.argmax()] % trace.times[-1]),
            "total": float(counts.sum()),
            "min": float(rates.min()),
            # A pulse at the turn of a period is counted in the one that it ends.
            "peak_by_period": np.maximum.reduceat(counts if name in pulses else rates, trace.period_starts).tolist(),
            "total_by_period": np.add.reduceat(counts, trace.period_starts).tolist(),
        }
    return figures


def _exponent_of_cycle(found: Attractor, duration: float) -> tuple[float, float] | tuple[None, None]:
    """The Lyapunov exponent, log |largest multiplier| / duration, and its error."""
    largest = np.abs(found.multipliers).max(initial=0.0)
    if largest > _LEAST_MULTIPLIER:
        return float(np.log(largest) / duration), float((_LEAST_MULTIPLIER / largest + found.error) / duration)
    return None, None


def _described(mapping: PeriodMap, layout: Layout, found: Attractor) -> Cycle:
    model = mapping.system.model
    trace = _fine_trace(mapping.system, layout, found.state, found.multiple or WINDOW)
    compartments, reasons = _compartment_figures(mapping, layout, trace)
    exponent: float | None
    exponent_error: float | None
    if found.multiple is None:
        exponent, exponent_error = mapping.lyapunov(found.state)
        chaotic = exponent > max(_CLEAR_OF_ERROR * exponent_error, _LEAST_CHAOS / model.period)
        kind = "chaotic" if chaotic else "long"
        for key in ("multiple", "stable", "error"):
            reasons[key] = f"no cycle of up to {MOST_MULTIPLE} periods was reached"
    else:
        kind = "cycle" if trace.path.states[:, mapping.system.code.infected].any() else "disease-free"
        exponent, exponent_error = _exponent_of_cycle(found, trace.times[-1])
        if exponent is None:
            reasons["lyapunov_exponent"] = "the multipliers are too small to measure"
    return Cycle(
        kind=kind,
        multiple=found.multiple,
        stable=found.stable,
        multipliers=[(float(each.real), float(each.imag)) for each in found.multipliers],
        lyapunov_exponent=exponent,
        lyapunov_error=exponent_error,
        error=None if found.multiple is None else found.error,
        compartments=compartments,
        flows=_flow_figures(layout, trace),
        reasons=reasons,
        _model=model,
        _layout=layout,
        _times=trace.times,
        _states=trace.path.states,
        _rates=trace.rates,
    )


@keeps_warnings
def cycle(model: Model, *, by: str | Sequence[str] | None = None) -> Cycle:
    """The attractor that the `model` reaches from [initial], with its length, stability and ranges.

    A cycle of k periods T has x(kT) = x(0). It is found by running the model and then by Newton's
    method, and it is stable if the eigenvalues of ∂x(kT)/∂x(0), its `multipliers`, are below 1 in size.
    The result has its `kind`, the `multiple` k, and the ranges of the `compartments` and `flows`.
    With groups these are of each member and of the total. `by` names the groups to keep, and sums over the others.

    Other attractors may coexist with it, and be reached from other starts: `bifurcation` can show
    them. There is a warning if the infected fall below one individual, as they could not in life.
    A pulse that acts only once does so on the way to the attractor.

    >>> flows = {"infection": "S -> I : 4 * S * I / 1000", "recovery": "I -> S : I"}
    >>> model = ec.from_dict({"period": 1, "infected": ["I"], "flows": flows, "initial": {"S": 990, "I": 10}})
    >>> round(ec.cycle(model).compartments["I"]["mean"])
    750
    """
    model = inner(model).without_observed_series()
    layout = layout_of(model, by)
    mapping = period_map(model, _RTOL)
    warn_of_pulses(model, 0.0)
    warn_of_once_before_a_cycle(model)
    found = _described(mapping, layout, mapping.settle(mapping.past_single_pulses(starting_state(model, 0.0))))
    warn_of_troughs(model, found._times, found._states)
    return found
