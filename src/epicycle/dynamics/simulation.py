"""What happens: the compartments through time, and each flow's count in each step."""

from __future__ import annotations

from collections.abc import Sequence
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
from epicycle.dynamics.drawn_observations import Observer
from epicycle.dynamics.layout import Layout, layout_of
from epicycle.dynamics.mean_run import mean_run, values_in_a_row
from epicycle.dynamics.orbit_start import OrbitStart
from epicycle.dynamics.outbreak_cases import cases_of
from epicycle.dynamics.outbreak_sizes import levels_of, number_of_cases, outbreaks_of
from epicycle.dynamics.pulsing import warn_of_pulses
from epicycle.dynamics.row_times import even_times, given_times
from epicycle.dynamics.simulated import Ensemble, Simulation
from epicycle.dynamics.system import starting_state
from epicycle.errors import InputError, option_name, warn
from epicycle.model.any_model import any_model
from epicycle.model.calendar import Calendar, Time
from epicycle.model.grouped import any_size
from epicycle.model.model import Model
from epicycle.model.periodicity import fast_cycles
from epicycle.model.records import recorded_span, require_recorded
from epicycle.model.supply import warn_of_mean_year
from epicycle.numerics.stepping.follow import Point
from epicycle.numerics.threads import Progress, check_progress, silent
from epicycle.result import keeps_warnings

_DEFAULT_RUNS = 100


def _refuse_without_chance(**options: object) -> None:
    given = [option_name(name) for name, value in options.items() if value is not None]
    if given:
        raise InputError(f"{' and '.join(given)} can only go with {option_name('stochastic', True)}")


def _number_of_runs(runs: int | None) -> int:
    if runs is None:
        return _DEFAULT_RUNS
    if runs < 1:
        raise InputError(f"the number of runs must be at least 1, not {runs}")
    return runs


def _seed(given: int | None) -> int:
    if given is None:
        return int(np.random.default_rng().integers(2**31))
    if given < 0:
        raise InputError(f"the seed must be 0 or more, not {given}")
    return given


def _rows(
    layout: Layout,
    start: Time | None,
    end: Time | None,
    step: float | None,
    entries: list[Any] | None,
    runs: int | None,
    observations: int,
) -> tuple[Array, Calendar]:
    """The times of the rows, if the result would not be too large. `runs` is None for the run of the equations."""
    model, otherwise = layout.model, ""
    width = values_in_a_row(layout, runs) + observations * (runs or 1)
    if runs is not None:
        otherwise = f", or fewer {option_name('runs')}"
    elif layout.by is None and len(model.groups) > 1:
        otherwise = f", or keep one of the groups with {option_name('by', next(iter(model.groups)))}"
    if entries is None:
        start = max(0.0, recorded_span(model)[0]) if start is None else start
        return even_times(model, start, end, step, width, otherwise)
    clashing = [name for name, value in (("start", start), ("end", end), ("step", step)) if value is not None]
    if clashing:
        raise InputError(f"times takes the place of start, end and step, so leave out {' and '.join(clashing)}")
    return given_times(model, entries, width, otherwise)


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
    substep: float | None = None,
    observations: bool = False,
    cases: str | Sequence[str] | None = None,
    major: float | None = None,
    at_least: float | Sequence[float] | None = None,
    threads: int | None = None,
    progress: Progress = silent,
) -> Simulation:
    """Run the `model` from [initial]: for flows, x' = the rates into x - the rates out of x.

    The run goes from `start` (0 by default) to `end` (one period later), with a row every `step`.
    In place of those three, `times` lists the rising times or dates of the rows, and the run starts
    at the first. A date without a year is the next such day after the time before it.
    Pulses act after the start and up to the end. A row at the instant of one has the state after it.
    With `from_orbit`, the uninfected start on their disease-free orbit, and the cases are those of [initial].

    With `stochastic`, each flow is a random event, in `runs` runs (100 by default). `method` is "exact",
    "leap" or "steps". A `substep` chooses the last: Euler-multinomial steps of at most that length, which
    alone have the model's [noise]. One `seed` gives the same runs with any number of `threads`. `progress`
    is called with the runs done and their total.

    With `observations`, those of the model's [observations] are drawn for each step, from the `seed`.
    The table of one run is then data for `fit` and `likelihood`.

    Stochastic runs also give `outbreaks`. A run's size is its total of new infections, without the first
    cases, or else of the flows named in `cases`. An outbreak is major from the size `major`, which by default
    lies in a gap between the sizes, if they have one. `at_least` lists the sizes whose chances are wanted.

    The result has the `times`, the `compartments` at each, and the count of the `flows` in the step
    that ends at each. For stochastic runs these arrays have the axes (run, time). With groups,
    they hold each member, as "I[0-4, Coast]", and the total, as "I". `by` names the groups to keep,
    and sums over the others: by="age" gives "I[0-4]". `to_xarray()` has the groups as dimensions.

    >>> run = ec.simulate(ec.load("chikungunya-reunion"), times=[0, 10, 30])
    >>> run.times.tolist(), run.compartments["I"].shape
    ([0.0, 10.0, 30.0], (3,))
    """
    require_times(start=start, end=end, optional=True)
    require_numbers(step=step, substep=substep, optional=True)
    require_switches(stochastic=stochastic, from_orbit=from_orbit, observations=observations)
    require_whole(runs=runs, seed=seed, threads=threads, optional=True)
    require_text(method=method, optional=True)
    check_progress(progress)
    if not stochastic:
        _refuse_without_chance(runs=runs, method=method, substep=substep, cases=cases, major=major, at_least=at_least)
    if seed is not None and not (stochastic or observations):
        needed = f"{option_name('stochastic', True)} or {option_name('observations', True)}"
        raise InputError(f"{option_name('seed')} can only go with {needed}")
    runs, levels = _number_of_runs(runs), levels_of(at_least)
    major = None if major is None else number_of_cases(major, "major")
    loaded = any_model(model) if observations else any_model(model).without_observed_series()
    model = any_size(loaded)
    entries = None if times is None else as_list(times, "times", "a list of numbers or dates")
    # Before the layout is made, as a plot and a summary run its model again.
    model = model.anchored(start) if entries is None else model.anchored(*entries[:1])
    layout = layout_of(model, by)
    seed = _seed(seed)
    observer = Observer(model, seed) if observations else None
    drawn = len(observer.observed.each) if observer else 0
    grid, calendar = _rows(layout, start, end, step, entries, runs if stochastic else None, drawn)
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
        run = mean_run(model, point, grid, layout, observer)
        return Simulation(
            times=grid,
            compartments=run.compartments,
            flows=run.flows,
            observations=run.observations,
            seed=seed if observations else None,
            _layout=layout,
            _calendar=calendar,
            _first=point,
            _from_orbit=from_orbit,
        )

    # Late, as Numba is slow to import.
    from epicycle.dynamics.stochastic import run_ensemble

    model.require_ode("a stochastic run", f"Leave out {option_name('stochastic', True)} for the mean")
    model.refuse_fixed_stages("a stochastic run")
    method = method or ("exact" if substep is None else "steps")
    loaded = loaded.in_year(calendar.first_year)
    first = None if on_orbit is None else on_orbit.values
    counted = cases_of(model, cases)
    states, counts = run_ensemble(loaded, grid, runs, seed, method, threads, progress, on_orbit=first, substep=substep)
    outbreaks = outbreaks_of(counted, grid[0], states, counts, major=major, at_least=levels)
    return Ensemble(
        times=grid,
        compartments=layout.compartments.named(states),
        flows=layout.flows.named(counts),
        observations=observer.of_runs(grid, states, counts) if observer else {},
        _layout=layout,
        _calendar=calendar,
        _first=None,
        _from_orbit=from_orbit,
        runs=runs,
        seed=seed,
        method=method,
        substep=substep,
        extinct=float((~outbreaks.still_going).mean()),
        outbreaks=outbreaks,
    )
