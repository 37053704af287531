"""What happens: the compartments through time, and each flow's count in each step."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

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
from epicycle.dynamics.course import Course, Curve, HasCourse
from epicycle.dynamics.system import System, starting_state
from epicycle.errors import InputError, option_name, warn
from epicycle.model.calendar import Calendar, Time
from epicycle.model.inner import InnerModel, inner
from epicycle.model.model import Model
from epicycle.model.periodicity import fast_cycles
from epicycle.model.supply import warn_of_mean_year
from epicycle.numerics.stepping.follow import Point
from epicycle.numerics.threads import Progress, check_progress, silent
from epicycle.result import Topic, keeps_warnings

MOST_VALUES = 50_000_000
MOST_PERIODS = 10_000
QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)

_STEPS, _FEWEST_DAYS = 400, 50
"""By default a run has enough steps for a smooth plot, or a step a day if that gives enough."""
_DEFAULT_RUNS = 100
_SLIVER = 1e-6
"""A last step below this share of the others comes from rounding, and is joined to the one before."""
_CLOSEST = 1e-11
"""Of the largest time. Meshes take times that are much closer for the same."""
_EVEN = 1.15
"""Steps within this ratio of each other are even enough to compare their counts, as months are."""


@dataclass(frozen=True, eq=False)
class Simulation(HasCourse):
    """`compartments` at `times`, and the count of `flows` in the step that ends at each, 0 in the first.

    In a renewal model a compartment holds all who have entered it so far.
    """

    _topic = Topic.DYNAMICS

    times: Array
    compartments: dict[str, Array]
    flows: dict[str, Array]
    _model: InnerModel = field(repr=False)
    _calendar: Calendar = field(repr=False)

    def _table(self) -> Mapping[str, Any]:
        runs = next(iter(self.compartments.values())).size // len(self.times)
        table = {"t": np.tile(self.times, runs)}
        if isinstance(self, Ensemble):
            table["run"] = np.repeat(np.arange(runs), len(self.times))
        if self._calendar.first_year is not None:
            table["date"] = np.tile(self._calendar.to_dates(self.times), runs)
        for kind, columns in (("compartment", self.compartments), ("flow", self.flows)):
            for name, values in columns.items():
                table[f"{name} ({kind})" if name in table else name] = values.ravel()
        return table

    def _curve(self, name: str, times: Array, values: Array) -> Curve:
        return Curve(name=name, times=times, values=values)

    @cached_property
    def _course(self) -> Course:
        times, steps = self.times, np.diff(self.times)
        # A last step that is cut short would look like a fall, so it is left out.
        cut_short = len(steps) > 2 and steps[-1] < 0.99 * steps[0]
        whole = steps[:-1] if cut_short else steps
        even = bool(whole.max() <= _EVEN * whole.min())
        flows = {}
        for name, counts in self.flows.items():
            # The first row ends no step. The counts of uneven steps are comparable only as rates.
            shown = counts[..., 1 : len(whole) + 1] if even else counts[..., 1:] / steps
            flows[name] = self._curve(name, times[1 : shown.shape[-1] + 1], shown)
        compartments = {name: self._curve(name, times, values) for name, values in self.compartments.items()}
        return Course(model=self._model, calendar=self._calendar, compartments=compartments, flows=flows, per_step=even)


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

    def _curve(self, name: str, times: Array, values: Array) -> Curve:
        low, lower, median, upper, high = np.quantile(values, QUANTILES, axis=0)
        return Curve(name=name, times=times, values=median, bands=((low, high), (lower, upper)))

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


def _check_size(model: InnerModel, start: float, end: float, rows: float, advice: str) -> None:
    size = rows * (len(model.compartments) + len(model.structure.flows) + 1)
    if size > MOST_VALUES:
        raise InputError(f"the output would hold {size:.3g} values, over the limit of {MOST_VALUES:,}. {advice}")
    if model.kind != "matrix" and max(end - start, abs(start) / 100) > MOST_PERIODS * model.period:
        raise InputError(f"the run is longer than the limit of {MOST_PERIODS:,} periods, or starts far beyond it")


def _even_times(
    model: InnerModel, start: Time, end: Time | None, step: float | None, runs: int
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
    _check_size(model, first, last, (span / step + 1) * runs, f"Take a longer {option_name('step')}")
    count = max(math.ceil(span / step - _SLIVER), 1)
    return np.append(first + step * np.arange(count), last), calendar


def _given_times(model: InnerModel, given: object, runs: int) -> tuple[Array, Calendar]:
    entries = as_list(given, "times", "a list of numbers or dates")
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
    _check_size(model, times[0], times[-1], len(times) * runs, "Give fewer times")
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


def _by_name(names: Sequence[str], values: Array) -> dict[str, Array]:
    return dict(zip(names, np.moveaxis(values, -1, 0), strict=True))


def _mean_run(model: InnerModel, times: Array) -> tuple[Array, Array]:
    """The states at `times`, and the counts of the flows between them."""
    state = starting_state(model, times[0])
    if model.kind == "ode":
        system = System(model)
        system.check_rates(state, times[0], times[-1])
        path = system.path(Point(state), times)
        return path.states, path.counts
    from epicycle.dynamics.linear_kinds import run_matrices, run_renewal

    run = run_renewal if model.kind == "renewal" else run_matrices
    return run(model, state, times)


@keeps_warnings
def simulate(
    model: Model,
    *,
    start: Time | None = None,
    end: Time | None = None,
    step: float | None = None,
    times: Sequence[Time] | Array | None = None,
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

    With `stochastic`, each flow is a random event, in `runs` runs (100 by default). `method` is "exact"
    or "leap". One `seed` gives the same runs with any number of `threads`. `progress` is called with
    the runs done and their total.

    The result has the `times`, the `compartments` at each, and the count of the `flows` in the step
    that ends at each. For stochastic runs these arrays have the axes (run, time).

    >>> run = ec.simulate(ec.load("chikungunya-reunion"), times=[0, 10, 30])
    >>> run.times.tolist(), run.compartments["I"].shape
    ([0.0, 10.0, 30.0], (3,))
    """
    model = inner(model)
    require_times(start=start, end=end, optional=True)
    require_numbers(step=step, optional=True)
    require_switches(stochastic=stochastic)
    require_whole(runs=runs, seed=seed, threads=threads, optional=True)
    require_text(method=method, optional=True)
    check_progress(progress)
    runs = _number_of_runs(stochastic, runs, seed, method)
    if times is None:
        grid, calendar = _even_times(model, 0.0 if start is None else start, end, step, runs)
    else:
        clashing = [name for name, value in (("start", start), ("end", end), ("step", step)) if value is not None]
        if clashing:
            raise InputError(f"times takes the place of start, end and step, so leave out {' and '.join(clashing)}")
        grid, calendar = _given_times(model, times, runs)
    if model.kind != "matrix":
        for note in fast_cycles(model):
            warn(note)
    warn_of_mean_year(model.structure.series, model.series_data, calendar)
    if not stochastic:
        states, counts = _mean_run(model, grid)
        return Simulation(
            times=grid,
            compartments=_by_name(model.compartments, states),
            flows=_by_name(model.structure.flow_names, np.vstack([np.zeros_like(counts[:1]), counts])),
            _model=model,
            _calendar=calendar,
        )

    # Late, as Numba is slow to import.
    from epicycle.dynamics.stochastic import run_ensemble

    model.require_ode("a stochastic run", f"Leave out {option_name('stochastic', True)} for the mean")
    seed = int(np.random.default_rng().integers(2**31)) if seed is None else seed
    method = method or "exact"
    states, counts = run_ensemble(model, grid, runs, seed, method, threads, progress)
    alive = states[:, -1, list(model.structure.infected)].any(axis=-1)
    return Ensemble(
        times=grid,
        compartments=_by_name(model.compartments, states),
        flows=_by_name(model.structure.flow_names, counts),
        _model=model,
        _calendar=calendar,
        runs=runs,
        seed=seed,
        method=method,
        extinct=float((~alive).mean()),
    )
