"""What happens: the compartments through time, and each flow's count in each step."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from epicycle.arrays import Array
from epicycle.dynamics.arguments import (
    as_list,
    require_numbers,
    require_switches,
    require_text,
    require_times,
    require_whole,
)
from epicycle.dynamics.course import QUANTILES, Course, HasCourse, Sheet
from epicycle.dynamics.layout import MOST_VALUES, Layout, layout_of
from epicycle.dynamics.orbit_start import OrbitStart
from epicycle.dynamics.pulsing import warn_of_pulses
from epicycle.dynamics.system import starting_state
from epicycle.dynamics.vector_system import system_of
from epicycle.errors import InputError, option_name, warn
from epicycle.model.any_model import AnyModel, any_model
from epicycle.model.calendar import Calendar, Time
from epicycle.model.grouped import GroupedModel, any_size
from epicycle.model.inner import InnerModel
from epicycle.model.model import Model
from epicycle.model.periodicity import fast_cycles
from epicycle.model.pulses import Pulses
from epicycle.model.records import recorded_span, require_recorded
from epicycle.model.supply import warn_of_mean_year
from epicycle.model.whole_years import over_span
from epicycle.numerics import mesh
from epicycle.numerics.stepping.follow import Point
from epicycle.numerics.threads import Progress, check_progress, silent
from epicycle.result import Topic, keeps_warnings

if TYPE_CHECKING:
    import xarray as xr

MOST_PERIODS = 10_000

_STEPS, _FEWEST_DAYS = 400, 50
"""By default a run has enough steps for a smooth plot, or a step a day if that gives enough."""
_DEFAULT_RUNS = 100
_SLIVER = 1e-6
"""A last step below this share of the others comes from rounding, and is joined to the one before."""
_CLOSEST = 1e-11
"""Of the largest time. Meshes take times that are much closer for the same."""
_EVEN = 1.15
"""Steps within this ratio of each other are even enough to compare their counts, as months are."""
_VALUES_AT_ONCE = 4_000_000
"""A run that is summed over some axes holds so many values of its members at a time."""
_MOST_JUMPS_DRAWN = 1000
"""A plot with more pulses than this has no room to show each as a jump."""
_JUST_BEFORE = 1e-9
"""A plot has the state this share of the time before each pulse: far more than rounding, and less than any pixel."""


@dataclass(frozen=True, eq=False)
class Simulation(HasCourse):
    """`compartments` at `times`, and the count of `flows` in the step that ends at each, 0 in the first.

    With groups, "I[0-4]" is a member and "I" the total.
    In a renewal model a compartment holds all who have entered it so far.
    """

    _topic = Topic.DYNAMICS

    times: Array
    compartments: dict[str, Array]
    flows: dict[str, Array]
    _layout: Layout = field(repr=False)
    _calendar: Calendar = field(repr=False)
    _first: Point | None = field(repr=False)
    """The state that the mean run began from."""
    _from_orbit: bool = field(repr=False)

    @property
    def _model(self) -> AnyModel:
        return self._layout.model

    def to_xarray(self) -> xr.Dataset:
        """Each compartment and flow, with the dimensions run (if stochastic), time, and its groups."""
        runs = {"run": np.arange(self.runs)} if isinstance(self, Ensemble) else {}
        dataset = self._layout.dataset(self.compartments, self.flows, runs | {"time": self.times})
        if self._calendar.first_year is None or "date" in dataset.variables:
            return dataset
        return dataset.assign_coords(date=("time", self._calendar.dates_of_rows(self.times)))

    def _table(self) -> Mapping[str, Any]:
        runs = next(iter(self.compartments.values())).size // len(self.times)
        table = {"t": np.tile(self.times, runs)}
        if isinstance(self, Ensemble):
            table["run"] = np.repeat(np.arange(runs), len(self.times))
        if self._calendar.first_year is not None:
            table["date"] = np.tile(self._calendar.dates_of_rows(self.times), runs)
        for kind, columns in (("compartment", self.compartments), ("flow", self.flows)):
            for name, values in columns.items():
                table[f"{name} ({kind})" if name in table else name] = values.ravel()
        return table

    def _with_jumps(self) -> tuple[Array, dict[str, Array], dict[str, Array]]:
        """The times, compartments and flows of the mean run again, with a row just before each pulse and one at it."""
        model, times = any_size(self._model), self.times
        jumps = len(Pulses(model).during(times[0], times[-1]))
        fits = 2 * jumps * _values_in_a_row(self._layout, None) <= MOST_VALUES
        if self._first is None or not 0 < jumps <= _MOST_JUMPS_DRAWN or not fits:
            return times, self.compartments, self.flows
        pulse_times = system_of(model).schedule(times).pulse_times
        just_before = pulse_times - _JUST_BEFORE * max(mesh.reach(times), model.period)
        times = mesh.merge(np.union1d(times, pulse_times), just_before)
        return times, *_mean_run(model, self._first, times, self._layout)

    @cached_property
    def _course(self) -> Course:
        times, steps = self.times, np.diff(self.times)
        # A last step that is cut short would look like a fall, so it is left out.
        cut_short = len(steps) > 2 and steps[-1] < 0.99 * steps[0]
        whole = steps[:-1] if cut_short else steps
        even = bool(whole.max() <= _EVEN * whole.min())
        # The first row ends no step. The counts of uneven steps are comparable only as rates.
        rows = slice(1, len(whole) + 1 if even else None)
        flows = {name: counts[..., rows] if even else counts[..., rows] / steps for name, counts in self.flows.items()}
        closer_times, compartments, counts = self._with_jumps()
        return Course(
            layout=self._layout,
            calendar=self._calendar,
            compartments=Sheet(self._layout.compartments, closer_times, compartments),
            flows=Sheet(self._layout.flows, times[rows], flows, is_flow=True),
            pulses=Sheet.of_pulses(self._layout, closer_times, counts),
            per_step=even,
        )


@dataclass(frozen=True, eq=False)
class Ensemble(Simulation):
    """Stochastic runs: each array has the axes (run, time). `extinct` is the share with no case at the end.

    The arrays count individuals, also where [individuals] says that the model's own values are shares.
    """

    runs: int
    seed: int
    method: str
    extinct: float

    def quantiles(self, name: str) -> dict[float, Array]:
        """The 5%, 25%, 50%, 75% and 95% quantiles of a compartment or flow, through time."""
        values = (self.flows | self.compartments)[name]
        return dict(zip(QUANTILES, np.quantile(values, QUANTILES, axis=0), strict=True))

    def _json(self) -> Mapping[str, Any]:
        def bands(columns: Mapping[str, Array]) -> dict[str, Any]:
            return {
                name: {
                    "mean": values.mean(axis=0),
                    **dict(zip(QUANTILES, np.quantile(values, QUANTILES, axis=0), strict=True)),
                }
                for name, values in columns.items()
            }

        return {**super()._json(), "compartments": bands(self.compartments), "flows": bands(self.flows)}


def _values_in_a_row(layout: Layout, runs: int | None) -> int:
    """Only the mean run of flows is summed as it goes."""
    model = layout.model
    if layout.is_summed and runs is None and model.kind == "ode":
        return len(layout.compartments) + len(layout.flows) + 1
    return (len(model.compartments) + len(model.structure.flow_names) + 1) * (runs or 1)


def _check_size(model: AnyModel, start: float, end: float, size: float, advice: str) -> None:
    if size > MOST_VALUES:
        raise InputError(f"the output would hold {size:.3g} values, over the limit of {MOST_VALUES:,}. {advice}")
    if model.kind != "matrix" and max(end - start, abs(start) / 100) > MOST_PERIODS * model.period:
        raise InputError(f"the run is longer than the limit of {MOST_PERIODS:,} periods, or starts far beyond it")


def _even_times(
    model: AnyModel, start: Time, end: Time | None, step: float | None, width: int, otherwise: str
) -> tuple[Array, Calendar]:
    calendar = model.calendar.anchored(start, end)
    first = calendar.time(start)
    last = first + model.period if end is None else calendar.time(end, after=first)
    if not last > first:
        raise InputError(f"the end, t = {last:g}, must come after the start, t = {first:g}")
    span = last - first
    if step is None:
        daily = model.time_unit == "day" and span >= _FEWEST_DAYS
        step = 1.0 if model.kind == "matrix" or daily else span / _STEPS
    if not 0 < step < math.inf:
        raise InputError(f"the step must be a positive number, not {step:g}")
    _check_size(model, first, last, (span / step + 1) * width, f"Take a longer {option_name('step')}{otherwise}")
    count = max(math.ceil(span / step - _SLIVER), 1)
    return np.append(first + step * np.arange(count), last), calendar


def _given_times(model: AnyModel, entries: list[Any], width: int, otherwise: str) -> tuple[Array, Calendar]:
    if len(entries) < 2:
        raise InputError("times needs at least two entries, as the run starts from [initial] at the first")
    for entry in entries:
        require_times(optional=False, **{"each of times": entry})
    calendar = model.calendar.anchored(*entries)
    found = [calendar.time(entries[0])]
    for entry in entries[1:]:
        time = calendar.time(entry, after=found[-1])
        if time <= found[-1]:
            raise InputError(f"times must rise, with no repeats, but {entry} follows {entries[len(found) - 1]}")
        found.append(time)
    times = np.array(found)
    steps = np.diff(times)
    if steps.min() < _CLOSEST * np.abs(times).max():
        raise InputError(f"two of the times are too close to tell apart, at {calendar.describe(times[steps.argmin()])}")
    if model.kind == "matrix" and (times != np.round(times)).any():
        raise InputError("a matrix model moves in whole steps, so its times must be whole numbers")
    _check_size(model, times[0], times[-1], len(times) * width, f"Give fewer times{otherwise}")
    return times, calendar


def _number_of_runs(stochastic: bool, runs: int | None, seed: int | None, method: str | None) -> int:
    if not stochastic:
        if (runs, seed, method) != (None, None, None):
            options = f"{option_name('runs')}, {option_name('seed')} and {option_name('method')}"
            raise InputError(f"{options} go with {option_name('stochastic', True)}")
        return 1
    if runs is None:
        return _DEFAULT_RUNS
    if runs < 1:
        raise InputError(f"the number of runs must be at least 1, not {runs}")
    return runs


def _stretches(
    model: InnerModel | GroupedModel, point: Point, times: Array, rows: int
) -> Iterator[tuple[Array, Array]]:
    """The states at `times` and the counts of the flows between them, up to `rows` steps at a time."""
    if model.kind != "ode":
        from epicycle.dynamics.linear_kinds import run_matrices, run_renewal

        run = run_renewal if model.kind == "renewal" else run_matrices
        # These two read their rates from one period, so the stretch of a record that the run covers is made one.
        periodic = over_span(model, times[0], times[-1]) if model.records else model
        yield run(periodic.written_out, point.values, times)
        return
    system = system_of(model)
    system.check_rates(point.values, times[0], times[-1])
    for first in range(0, len(times) - 1, rows):
        path = system.path(point, times[first : first + rows + 1])
        point = path.end
        yield path.states, path.counts


def _mean_run(
    model: InnerModel | GroupedModel, point: Point, times: Array, layout: Layout
) -> tuple[dict[str, Array], dict[str, Array]]:
    """The compartments and the flows by name, from `point` at the first of `times`."""
    width = len(model.compartments) + len(model.structure.flow_names)
    rows = max(_VALUES_AT_ONCE // width, 1) if layout.is_summed else len(times)
    compartments: list[dict[str, Array]] = []
    flows: list[dict[str, Array]] = []
    for states, counts in _stretches(model, point, times, rows):
        # A later stretch starts on the last row of the one before. The very first row ends no step.
        compartments.append(layout.compartments.named(states[1:] if compartments else states))
        flows.append(layout.flows.named(counts if flows else np.vstack([np.zeros_like(counts[:1]), counts])))
    return _joined(compartments), _joined(flows)


def _joined(stretches: list[dict[str, Array]]) -> dict[str, Array]:
    if len(stretches) == 1:
        return stretches[0]
    return {name: np.concatenate([each[name] for each in stretches]) for name in stretches[0]}


@keeps_warnings
def simulate(
    model: Model,
    *,
    start: Time | None = None,
    end: Time | None = None,
    step: float | None = None,
    times: Sequence[Time] | Array | None = None,
    by: str | Sequence[str] | None = None,
    from_orbit: bool = False,
    stochastic: bool = False,
    runs: int | None = None,
    seed: int | None = None,
    method: str | None = None,
    threads: int | None = None,
    progress: Progress = silent,
) -> Simulation:
    """Run the `model` from [initial]: for flows, x' = the rates into x - the rates out of x.

    The run goes from `start` (0 by default) to `end` (one period later), with a row every `step`.
    In place of those three, `times` lists the rising times or dates of the rows, and the run starts
    at the first. A date without a year is the next such day after the time before it.
    Pulses act after the start and up to the end. A row at the instant of one has the state after it.
    With `from_orbit`, the uninfected start on their disease-free orbit, and the cases are those of [initial].

    With `stochastic`, each flow is a random event, in `runs` runs (100 by default). `method` is "exact"
    or "leap". One `seed` gives the same runs with any number of `threads`. `progress` is called with
    the runs done and their total.

    The result has the `times`, the `compartments` at each, and the count of the `flows` in the step
    that ends at each. For stochastic runs these arrays have the axes (run, time). With groups,
    they hold each member, as "I[0-4, Coast]", and the total, as "I". `by` names the groups to keep,
    and sums over the others: by="age" gives "I[0-4]". `to_xarray()` has the groups as dimensions.

    >>> run = ec.simulate(ec.load("chikungunya-reunion"), times=[0, 10, 30])
    >>> run.times.tolist(), run.compartments["I"].shape
    ([0.0, 10.0, 30.0], (3,))
    """
    loaded, model = any_model(model), any_size(model)
    require_times(start=start, end=end, optional=True)
    require_numbers(step=step, optional=True)
    require_switches(stochastic=stochastic, from_orbit=from_orbit)
    require_whole(runs=runs, seed=seed, threads=threads, optional=True)
    require_text(method=method, optional=True)
    check_progress(progress)
    runs = _number_of_runs(stochastic, runs, seed, method)
    entries = None if times is None else as_list(times, "times", "a list of numbers or dates")
    # Before the layout is made, as a plot and a summary run its model again.
    model = model.anchored(start) if entries is None else model.anchored(*entries[:1])
    layout = layout_of(model, by)
    width = _values_in_a_row(layout, runs if stochastic else None)
    otherwise = ""
    if stochastic:
        otherwise = f", or fewer {option_name('runs')}"
    elif by is None and len(model.groups) > 1:
        otherwise = f", or keep one of the groups with {option_name('by', next(iter(model.groups)))}"
    if entries is None:
        start = max(0.0, recorded_span(model)[0]) if start is None else start
        grid, calendar = _even_times(model, start, end, step, width, otherwise)
    else:
        clashing = [name for name, value in (("start", start), ("end", end), ("step", step)) if value is not None]
        if clashing:
            raise InputError(f"times takes the place of start, end and step, so leave out {' and '.join(clashing)}")
        grid, calendar = _given_times(model, entries, width, otherwise)
    require_recorded(model, grid[0], grid[-1])
    if model.kind != "matrix":
        for note in [*model.structure.notes, *fast_cycles(model)]:
            warn(note)
    warn_of_mean_year(model.structure.series, model.series_data, calendar)
    warn_of_pulses(model, grid[0])
    on_orbit = None
    if from_orbit:
        model.require_ode(option_name("from_orbit", True), "It has no uninfected compartments to start")
        on_orbit = OrbitStart(grid[0]).point(model, starting_state(model, grid[0]))
    if not stochastic:
        point = on_orbit or Point(starting_state(model, grid[0]))
        compartments, flows = _mean_run(model, point, grid, layout)
        return Simulation(
            times=grid,
            compartments=compartments,
            flows=flows,
            _layout=layout,
            _calendar=calendar,
            _first=point,
            _from_orbit=from_orbit,
        )

    # Late, as Numba is slow to import.
    from epicycle.dynamics.stochastic import run_ensemble

    model.require_ode("a stochastic run", f"Leave out {option_name('stochastic', True)} for the mean")
    model.refuse_fixed_stages("a stochastic run")
    seed = int(np.random.default_rng().integers(2**31)) if seed is None else seed
    method = method or "exact"
    loaded = loaded.in_year(calendar.first_year)
    first = None if on_orbit is None else on_orbit.values
    states, counts = run_ensemble(loaded, grid, runs, seed, method, threads, progress, on_orbit=first)
    alive = states[:, -1, list(model.structure.infected)].any(axis=-1)
    return Ensemble(
        times=grid,
        compartments=layout.compartments.named(states),
        flows=layout.flows.named(counts),
        _layout=layout,
        _calendar=calendar,
        _first=None,
        _from_orbit=from_orbit,
        runs=runs,
        seed=seed,
        method=method,
        extinct=float((~alive).mean()),
    )
