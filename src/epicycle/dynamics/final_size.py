"""How large an epidemic gets, over all its waves (Bacaër and Gomes 2009)."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from epicycle.arrays import Array
from epicycle.dynamics.arguments import as_numbers, require_switches, require_text, require_times, setting
from epicycle.dynamics.constant_rates import constant_rate_final_size
from epicycle.dynamics.course import Course, HasCourse
from epicycle.dynamics.hosts import Hosts, hosts_of
from epicycle.dynamics.layout import MOST_VALUES as MOST_IN_A_RESULT
from epicycle.dynamics.layout import Layout, layout_of
from epicycle.dynamics.orbit_start import OrbitStart
from epicycle.dynamics.pulsing import imports_to_come, once_after, warn_of_pulses
from epicycle.dynamics.simulation import simulate
from epicycle.dynamics.system import AnySystem
from epicycle.dynamics.vector_system import system_of
from epicycle.errors import EpicycleError, InputError, NoAnswerError, warn
from epicycle.linear.arrays.linearise import linearise_arrays
from epicycle.linear.arrays.operators import Operators
from epicycle.linear.first_cases import healthy_start
from epicycle.linear.linearise import linearise
from epicycle.linear.pulse_plan import once_note
from epicycle.linear.system import Linear
from epicycle.linear.waits import Waited
from epicycle.model.any_model import AnyModel
from epicycle.model.calendar import Calendar, Time
from epicycle.model.grouped import GroupedModel, any_size
from epicycle.model.model import Model
from epicycle.model.supply import warn_of_mean_year
from epicycle.model.whole_years import repeating_from
from epicycle.numerics.graphs import related
from epicycle.numerics.periodic import operator_floquet
from epicycle.numerics.stepping.follow import Point
from epicycle.numerics.threads import Progress, check_progress, silent
from epicycle.result import Result, Topic, keeps_warnings
from epicycle.threshold.methods import arnoldi, choice, floquet
from epicycle.threshold.methods.estimate import NoDecay
from epicycle.threshold.problem import DEFAULT_RTOL, pose, warn_of

if TYPE_CHECKING:
    import xarray as xr

MOST_PERIODS, MOST_VALUES = 20_000, 2_000
_LEFT_OUT = 1e-9
"""The run ends once all the cases still to come are below this share of the final size."""
_FINE, _COARSE = 1e-11, 3e-10
"""The solver's two tolerances. The difference between their answers measures its error."""
_RISE = 1e-6
"""Cases that grow by less than this share in a period may differ only by the solver's error."""
_WAVE = 1e-3
"""A period with more than this share of all cases counts as having a wave."""
_TYPE_NUMBER_RTOL, _PROPORTIONAL = 1e-9, 1e-6
"""The error of a type number, and the far larger share within which it counts as proportional to the susceptibles."""
_DECLINE_RTOL = 1e-4
"""For a large model or fixed stages. A decline only bounds what is left out, and its error is allowed for."""
_NO_INFECTIONS = 600.0
"""Infections that are divided by the exponential of this are as good as none."""
_FEWEST_STEPS, _STEPS_IN_A_PERIOD, _MOST_STEPS = 400, 200, 4000
"""Of the run that is drawn."""


@dataclass(frozen=True, eq=False)
class FinalSize(HasCourse):
    """The hosts ever infected, the first ones included, in the model's units. `error` is absolute.

    `lower_bound` is that of the threshold theorem, and `constant_rate_size` what constant rates with
    the same `type_number` would give. Where they do not apply they are None, and `reasons` says why.
    `flows` has the count of each flow up to the `end`. With groups, "infection[0-4]" is a member there and in
    the `final_state`, and "infection" the total.
    """

    _topic = Topic.DYNAMICS

    final_size: float
    error: float
    share: float
    lower_bound: float | None
    constant_rate_size: float | None
    type_number: float | None
    final_state: dict[str, float]
    flows: dict[str, float]
    host: tuple[str, ...]
    start: float
    end: float
    reasons: dict[str, str]
    _layout: Layout = field(repr=False)
    _last_wave: float = field(repr=False)
    _calendar: Calendar = field(repr=False)
    _on_orbit: dict[str, float] | None = field(repr=False)
    """The state at the start, if it was taken from the orbit."""

    @property
    def _model(self) -> AnyModel:
        return self._layout.model

    def _table(self) -> Mapping[str, Any]:
        table = dict(super()._table())
        if self._model.groups:
            for kind, columns in (("compartment", self.final_state), ("flow", self.flows)):
                for name, value in columns.items():
                    table[f"{name} ({kind})" if name in table else name] = [value]
        return table

    def to_xarray(self) -> xr.Dataset:
        """The final state and the count of each flow, with their groups as dimensions."""
        return self._layout.dataset(self.final_state, self.flows, {})

    def __float__(self) -> float:
        return self.final_size

    @cached_property
    def _course(self) -> Course:
        """The run up to the end of the last wave, in enough steps to show each season."""
        span = self._last_wave - self.start
        layout = self._layout
        room = MOST_IN_A_RESULT // (2 * (len(layout.compartments) + len(layout.flows)))
        steps = min(_MOST_STEPS, max(_FEWEST_STEPS, _STEPS_IN_A_PERIOD * span // self._model.period), room)
        from_orbit = self._on_orbit is not None
        run = simulate(
            self._model, start=self.start, end=self._last_wave, step=span / steps, by=layout.by, from_orbit=from_orbit
        )
        return run._course


@dataclass(frozen=True, eq=False)
class FinalSizeScan(Result):
    """The final size at each of `values` of the parameter, initial value or start that `varied` names."""

    _topic = Topic.DYNAMICS

    varied: str
    values: Array
    final_size: Array
    error: Array
    lower_bound: Array
    constant_rate_size: Array
    _model: AnyModel = field(repr=False)

    def _table(self) -> Mapping[str, Any]:
        columns = ("final_size", "error", "lower_bound", "constant_rate_size")
        return {"value" if self.varied in columns else self.varied: self.values} | {
            key: getattr(self, key) for key in columns
        }


def _linear_at(system: AnySystem, state: Array, time: float) -> Linear | Operators:
    """The linearisation where the uninfected would settle from `state`, if infection stopped at `time`."""
    model, period = system.model, system.model.period
    healthy, boundary = Point(state * ~system.infected), period * math.ceil(time / period - 1e-9)
    if boundary > time + 1e-9 * period:
        healthy = system.advance(healthy, time, boundary)
    try:
        if isinstance(model, GroupedModel):
            try:
                return linearise_arrays(model, start=healthy.values).linear
            except NoAnswerError:
                # The search for the disease-free state has more means when the members are written out.
                if not model.can_be_written_out:
                    raise
        return linearise(model.written_out, start=healthy.values).linear
    except InputError as error:
        raise NoAnswerError(
            f"the model cannot be linearised where the epidemic leaves it: {str(error).splitlines()[0]}"
        ) from None


def _most_growth(linear: Linear | Operators, present: Array) -> float:
    """An upper bound on the log of the growth in a period, among the compartments that the `present` can reach."""
    period = linear.calendar.period
    if isinstance(linear, Operators):
        if present.all():
            growth = arnoldi.growth_rate(linear, _DECLINE_RTOL)
            return (growth.value + growth.error) * period
        # After whole periods, all that can be reached has cases. So infections elsewhere are switched off.
        elsewhere = linear.counting(np.flatnonzero(~present).tolist())
        found = operator_floquet.log_multiplier(elsewhere.system, _NO_INFECTIONS, _DECLINE_RTOL)
        return found.value + found.error
    pencil, live = linear.pencil, linear.pencil.means != 0
    members = related(pencil.rows[live], pencil.cols[live], np.flatnonzero(present), upstream=False)
    if isinstance(linear, Waited):
        own = linear.system.block(members)
        growth = choice.growth_rate(
            replace(linear, pencil=own.pencil, leaving=own.leaving, ending=own.ending), _DECLINE_RTOL
        )
    else:
        growth = floquet.growth_rate(Linear(linear.names, pencil.block(members), linear.calendar), 1e-8)
    return (growth.value + growth.error) * period


def _decline(system: AnySystem, point: Point, time: float) -> float:
    """The share by which the remaining cases fall in each period: 0 or less if they can rise again."""
    linear, present = _linear_at(system, point.values, time), point.values[list(system.model.structure.infected)] > 0
    return -math.expm1(min(_most_growth(linear, present), 1.0)) if present.any() else 1.0


def _last_wave(gains: list[tuple[float, float]], size: float) -> float:
    return max((end for gain, end in gains if gain > _WAVE * size), default=gains[0][1])


@dataclass(frozen=True, eq=False)
class _Epidemic:
    """A run to the time `end`, with its `state` there, and an estimate of the cases that are `left_out` of `size`."""

    size: float
    left_out: float
    state: Array
    counts: Array
    end: float
    last_wave: float


def _log_cases(system: AnySystem, point: Point) -> float:
    cases = float(point.values[system.infected].sum())
    return math.log(cases) + point.log_scale if cases > 0 else -math.inf


def _run(system: AnySystem, hosts: Hosts, point: Point, start: float) -> _Epidemic:
    """Period by period, until the susceptibles are used up or no further wave is possible."""
    structure, period = system.model.structure, system.model.period
    infections, at_risk = set(hosts.infections), hosts.at_risk
    # No host is infected twice from one compartment.
    most_infections_each = len(hosts.susceptible) if hosts.reinfection() else 1
    infected = [index for index in structure.infected if index in hosts.members]
    # The cases that a pulse brings from outside count as the first ones do.
    infections |= {flow for flow in hosts.flows if flow.source is None and system.infected[flow.target]}
    counted = [index for index, flow in enumerate(system.flows) if flow in infections]
    counts = np.zeros(len(system.flows))
    _, last_single_pulse = once_after(system.pulses, start)
    size, time = float(point.values[infected].sum()), start
    gains: list[tuple[float, float]] = []
    next_look = 2
    for lap in range(MOST_PERIODS):
        end = period * (math.floor(time / period + 1e-9) + 1)
        path = system.path(point, np.array([time, end]))
        has_risen = _log_cases(system, path.end) > _log_cases(system, point) + _RISE
        point, time, state = path.end, end, path.states[-1]
        gain = float(path.counts[0, counted].sum())
        counts += path.counts[0]
        gains.append((gain, end))
        size += gain
        if time < last_single_pulse:
            continue
        negligible = _LEFT_OUT * size
        recent = max(each for each, _ in gains[-2:])
        cases = state[infected].sum()
        left_out = most_infections_each * float(state[at_risk].sum())
        if left_out <= negligible and cases <= negligible:
            break
        # Few cases prove nothing. The susceptibles that are left must also be too few for another wave,
        # and not only in the end, where vaccination goes on.
        if lap >= next_look and max(recent, cases) <= negligible and not has_risen:
            decline = _decline(system, point, time)
            if decline > 0 and recent <= negligible * decline:
                # The sum of a geometric series.
                left_out = recent / decline
                break
            # A look costs a linearisation, so they thin out in a long wait.
            next_look = lap + 1 + lap // 8
    else:
        raise NoAnswerError(
            f"the epidemic is not over after the limit of {MOST_PERIODS:,} periods. So far its size is {size:.6g}"
        )
    return _Epidemic(
        size=size, left_out=left_out, state=state, counts=counts, end=time, last_wave=_last_wave(gains, size)
    )


def _only_susceptible(hosts: Hosts) -> int:
    """The hosts' one susceptible compartment, which no flow but infection may touch."""
    susceptible, *others = hosts.susceptible
    touching = [flow for flow in hosts.flows if susceptible in (flow.source, flow.target)]
    if others or not set(hosts.infections).issuperset(touching):
        raise NoAnswerError("the theorem needs one susceptible compartment, which hosts leave only by infection")
    return susceptible


def _type_number(system: AnySystem, hosts: Hosts, state: Array, time: float) -> float:
    """The hosts that one infected host leads to, among the uninfected of `state`."""
    types = [system.model.structure.infected.index(flow.target) for flow in hosts.infections]
    linear = _linear_at(system, state, time).counting(types)
    try:
        return choice.reproduction_number(linear, choice.choose(linear, "auto", None), None, _TYPE_NUMBER_RTOL).value
    except NoDecay as sustained:
        raise NoAnswerError(
            f"the infection sustains itself in {sustained.names} without these hosts, so they have no type number"
        ) from None


def _theorem_terms(
    model: AnyModel, hosts: Hosts, first: Array, start: float, epidemic: _Epidemic
) -> tuple[float, float]:
    """The hosts' type number T and their susceptibles S before the epidemic, if the threshold theorem holds.

    An epidemic ends only once the type number is at most 1. If that number is proportional to the
    susceptibles, at most S / T of them are left. Proportion is checked between the two ends of the run.
    """
    susceptible = _only_susceptible(hosts)
    system = system_of(model.written_out, _FINE)
    if system.pulses.table.once.any():
        raise NoAnswerError("the theorem needs every period to be the same, and a pulse acts only once")
    healthy = healthy_start(model.written_out.structure, system.inputs, first)
    number_before = _type_number(system, hosts, healthy, start)
    number_after = _type_number(system, hosts, epidemic.state, epidemic.end)
    before = float(healthy[susceptible])
    after = float(epidemic.state[susceptible])
    if not before > 0 or abs(number_after - number_before * after / before) > _PROPORTIONAL * number_before:
        raise NoAnswerError("the theorem needs the hosts' type number to fall in proportion to the susceptibles")
    return number_before, before


@keeps_warnings
def final_size(
    model: Model,
    *,
    start: Time = 0.0,
    host: str | Sequence[str] | None = None,
    by: str | Sequence[str] | None = None,
    from_orbit: bool = False,
) -> FinalSize:
    """Run the `model` from [initial] at `start` until no further wave is possible.

    The final size is the first cases plus the integral of the hosts' infections over all time.
    Cases that a pulse brings in count as first cases.
    A host who is infected twice, as by two strains, counts twice, and a warning says so.
    `host` names the susceptible compartment, where the model has several closed populations.
    With `from_orbit`, the uninfected start on their disease-free orbit, and the cases are those of [initial].
    With S susceptible and the hosts' type number T above 1, the size is at least S (1 - 1/T).
    The result has the `final_size`, its `error`, that `lower_bound` and the `final_state`.
    With groups, the size is that of all members together, and `flows` has the infections of each. `by` names
    the groups to keep there, and sums over the others.

    >>> found = ec.final_size(ec.load("sir-seasonal"))
    >>> found.lower_bound <= found.final_size
    True
    """
    model = any_size(model).without_observed_series()
    require_times(start=start)
    require_switches(from_orbit=from_orbit)
    model.require_ode("final-size", "It has no susceptibles to use up. Use simulate to see it grow")
    model = model.anchored(start)
    calendar = model.calendar.anchored(start)
    time = calendar.time(start)
    model = repeating_from(model, time, time, "final-size")
    layout = layout_of(model, by)
    system = system_of(model, _FINE)
    hosts, state = hosts_of(system, host), model.initial_state(time)
    posed = pose(model, DEFAULT_RTOL)
    choice.require_decay(posed.problem)
    # The run keeps the pulses that the threshold sets aside.
    warn_of([note for note in posed.notes() if note not in once_note(system.pulses) + system.pulses.notes()])
    warn_of_pulses(model, time)
    warn_of_mean_year(model.structure.series, model.series_data, calendar)
    point = OrbitStart(time).point(model, state) if from_orbit else Point(state)
    state = point.values
    if not (state[system.infected].any() or imports_to_come(system.pulses, time, state)):
        raise InputError(
            f"nobody is infected at the start. Give the first cases in [initial], or with {setting(model.infected[0])}"
        )
    if again := hosts.reinfection():
        warn(
            f"hosts can be infected more than once, as by flow '{again.name}'. The final size and its share "
            "count each infection, so they count such a host more than once"
        )
    epidemic = _run(system, hosts, point, time)
    size = epidemic.size
    error = 2 * abs(size - _run(system_of(model, _COARSE), hosts, point, time).size) + epidemic.left_out + 1e-9 * size
    bound = constant = number = None
    reasons = {}
    try:
        number, susceptible = _theorem_terms(model, hosts, state, time, epidemic)
        bound = susceptible * (1 - 1 / max(number, 1.0))
        constant = susceptible * constant_rate_final_size(
            number, infected=1 - state[hosts.susceptible[0]] / susceptible
        )
    except EpicycleError as failure:
        reasons = dict.fromkeys(("lower_bound", "constant_rate_size", "type_number"), str(failure))
    arrivals = [
        index for index, flow in enumerate(system.flows) if flow.source is None and flow.target in hosts.members
    ]
    population = float(state[list(hosts.members)].sum() + epidemic.counts[arrivals].sum())
    return FinalSize(
        final_size=size,
        error=error,
        share=size / (population or 1.0),
        lower_bound=bound,
        constant_rate_size=constant,
        type_number=number,
        final_state=layout.compartments.numbers(epidemic.state),
        flows=layout.flows.numbers(epidemic.counts),
        host=tuple(dict.fromkeys(model.compartments[index] for index in hosts.susceptible)),
        start=time,
        end=epidemic.end,
        reasons=reasons,
        _layout=layout,
        _last_wave=epidemic.last_wave,
        _calendar=calendar,
        _on_orbit=layout.compartments.numbers(state) if from_orbit else None,
    )


@keeps_warnings
def final_size_scan(
    model: Model,
    varied: str,
    values: Sequence[float] | Array,
    *,
    start: Time = 0.0,
    host: str | Sequence[str] | None = None,
    from_orbit: bool = False,
    progress: Progress = silent,
) -> FinalSizeScan:
    """The `model`'s final size at each of the `values` of a parameter, an initial value or "start".

    `varied` names which. `start`, `host` and `from_orbit` are those of `final_size`. `progress` is called with
    the values done and their total. The result has arrays of the `final_size`, its `error` and its bounds.

    >>> ec.final_size_scan(ec.load("sir-seasonal"), "start", [0.0]).final_size.shape
    (1,)
    """
    model = any_size(model).without_observed_series()
    require_text(varied=varied)
    require_times(start=start)
    check_progress(progress)
    grid = as_numbers(values, "values")
    results = []
    if not 0 < len(grid) <= MOST_VALUES:
        raise InputError(f"a scan of final sizes takes from 1 to {MOST_VALUES:,} values")
    for value in grid.tolist():
        if varied == "start" and not model.structure.members("parameters", varied):
            results.append(final_size(model, start=value, host=host, from_orbit=from_orbit))
        else:
            results.append(
                final_size(model.with_parameters({varied: value}), start=start, host=host, from_orbit=from_orbit)
            )
        progress(len(results), len(grid))
    columns = np.array([(r.final_size, r.error, r.lower_bound, r.constant_rate_size) for r in results], dtype=float).T
    return FinalSizeScan(
        varied=varied,
        values=grid,
        final_size=columns[0],
        error=columns[1],
        lower_bound=columns[2],
        constant_rate_size=columns[3],
        _model=model,
    )
