"""What happens: the compartments through time, and each flow's count in each step."""

from __future__ import annotations

from collections.abc import Sequence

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
from epicycle.dynamics.layout import layout_of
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
from epicycle.model.calendar import Time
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

    With `stochastic`, each flow is a random event, in `runs` runs (100 by default). `method` is "exact"
    or "leap". One `seed` gives the same runs with any number of `threads`. `progress` is called with
    the runs done and their total.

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
    loaded, model = any_model(model), any_size(model)
    require_times(start=start, end=end, optional=True)
    require_numbers(step=step, optional=True)
    require_switches(stochastic=stochastic, from_orbit=from_orbit)
    require_whole(runs=runs, seed=seed, threads=threads, optional=True)
    require_text(method=method, optional=True)
    check_progress(progress)
    if not stochastic:
        _refuse_without_chance(runs=runs, seed=seed, method=method, cases=cases, major=major, at_least=at_least)
    runs = _number_of_runs(runs)
    major = None if major is None else number_of_cases(major, "major")
    levels = levels_of(at_least)
    entries = None if times is None else as_list(times, "times", "a list of numbers or dates")
    # Before the layout is made, as a plot and a summary run its model again.
    model = model.anchored(start) if entries is None else model.anchored(*entries[:1])
    layout = layout_of(model, by)
    width = values_in_a_row(layout, runs if stochastic else None)
    otherwise = ""
    if stochastic:
        otherwise = f", or fewer {option_name('runs')}"
    elif by is None and len(model.groups) > 1:
        otherwise = f", or keep one of the groups with {option_name('by', next(iter(model.groups)))}"
    if entries is None:
        start = max(0.0, recorded_span(model)[0]) if start is None else start
        grid, calendar = even_times(model, start, end, step, width, otherwise)
    else:
        clashing = [name for name, value in (("start", start), ("end", end), ("step", step)) if value is not None]
        if clashing:
            raise InputError(f"times takes the place of start, end and step, so leave out {' and '.join(clashing)}")
        grid, calendar = given_times(model, entries, width, otherwise)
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
        compartments, flows = mean_run(model, point, grid, layout)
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
    counted = cases_of(model, cases)
    states, counts = run_ensemble(loaded, grid, runs, seed, method, threads, progress, on_orbit=first)
    outbreaks = outbreaks_of(counted, grid[0], states, counts, major=major, at_least=levels)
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
        extinct=float((~outbreaks.still_going).mean()),
        outbreaks=outbreaks,
    )
