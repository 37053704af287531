"""What happens: the compartments through time, and each flow's count in each step."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from epicycle.arrays import Array
from epicycle.dynamics.system import System, starting_state
from epicycle.errors import InputError, warn
from epicycle.model.calendar import Calendar, Time
from epicycle.model.inner import InnerModel, inner
from epicycle.model.model import Model
from epicycle.model.periodicity import fast_cycles
from epicycle.model.supply import warn_of_mean_year
from epicycle.numerics.stepping.follow import Point
from epicycle.numerics.threads import Progress, silent
from epicycle.result import Result, Topic, keeps_warnings

MOST_VALUES = 50_000_000
MOST_PERIODS = 10_000
QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)


@dataclass(frozen=True, eq=False)
class Simulation(Result):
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


def _times(model: InnerModel, start: float, end: float, step: float | None, runs: int) -> Array:
    if not end > start:
        raise InputError(f"the end, t = {end:g}, must come after the start, t = {start:g}")
    if step is None:
        step = (
            1.0 if model.kind == "matrix" or (model.time_unit == "day" and end - start >= 50) else (end - start) / 400
        )
    if not 0 < step < math.inf:
        raise InputError(f"the step must be a positive number, not {step:g}")
    size = ((end - start) / step + 1) * runs * (len(model.compartments) + len(model.structure.flows) + 1)
    if size > MOST_VALUES:
        raise InputError(
            f"the output would hold {size:.3g} values, over the limit of {MOST_VALUES:,}. Take a longer --step"
        )
    if model.kind != "matrix" and max(end - start, abs(start) / 100) > MOST_PERIODS * model.period:
        raise InputError(f"the run is longer than the limit of {MOST_PERIODS:,} periods, or starts far beyond it")
    count = max(math.ceil((end - start) / step - 1e-6), 1)
    return np.append(start + step * np.arange(count), end)


@keeps_warnings
def simulate(
    model: Model,
    *,
    start: Time = 0.0,
    end: Time | None = None,
    step: float | None = None,
    stochastic: bool = False,
    runs: int | None = None,
    seed: int | None = None,
    method: str | None = None,
    threads: int | None = None,
    progress: Progress = silent,
) -> Simulation:
    """Run the model from [initial] at `start` to `end`, by default one period later.

    With `stochastic`, each flow is a random event, in `runs` runs (100 by default). `method` is "exact"
    or "leap". One `seed` gives the same runs with any number of `threads`.
    """
    model = inner(model)
    if not stochastic and (runs, seed, method) != (None, None, None):
        raise InputError("--runs, --seed and --method go with --stochastic")
    runs = 1 if not stochastic else 100 if runs is None else runs
    if runs < 1:
        raise InputError(f"the number of runs must be at least 1, not {runs}")
    calendar = model.calendar.anchored(start, end)
    first = calendar.time(start)
    times = _times(model, first, first + model.period if end is None else calendar.time(end, after=first), step, runs)
    flows = [flow.name for flow in model.structure.flows]
    if model.kind == "matrix":
        flows = [f"{flow.name} ({flow.place[0]})" for flow in model.structure.flows]
    for note in fast_cycles(model) if model.kind != "matrix" else ():
        warn(note)
    warn_of_mean_year(model.structure.series, model.series_data, calendar)

    def named(states: Array, counts: Array) -> tuple[Any, ...]:
        columns = (
            dict(zip(names, np.moveaxis(values, -1, 0), strict=True))
            for names, values in ((model.compartments, states), (flows, counts))
        )
        return times, *columns, model, calendar

    if stochastic:
        from epicycle.dynamics.stochastic import run_ensemble

        model.require_ode("a stochastic run", "Leave out --stochastic for the mean")
        seed = int(np.random.default_rng().integers(2**31)) if seed is None else seed
        states, counts = run_ensemble(model, times, runs, seed, method or "exact", threads, progress)
        extinct = float((~states[:, -1, list(model.structure.infected)].any(axis=-1)).mean())
        return Ensemble(*named(states, counts), runs=runs, seed=seed, method=method or "exact", extinct=extinct)  # type: ignore[misc]
    state = starting_state(model, first)
    if model.kind == "ode":
        system = System(model)
        system.check_rates(state, first, times[-1])
        path = system.path(Point(state), times)
        states, counts = path.states, path.counts
    else:
        from epicycle.dynamics.linear_kinds import run_matrices, run_renewal

        states, counts = (run_renewal if model.kind == "renewal" else run_matrices)(model, state, times)
    return Simulation(*named(states, np.vstack([0 * counts[:1], counts])))
