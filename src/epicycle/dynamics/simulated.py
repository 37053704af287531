"""What `simulate` gives: one run of the equations, or many by chance."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from epicycle.arrays import Array
from epicycle.dynamics.course import QUANTILES, Course, HasCourse, Sheet
from epicycle.dynamics.drawn_observations import with_observations
from epicycle.dynamics.layout import MOST_VALUES, Layout
from epicycle.dynamics.mean_run import mean_run, values_in_a_row
from epicycle.dynamics.outbreak_sizes import Outbreaks
from epicycle.dynamics.vector_system import system_of
from epicycle.model.any_model import AnyModel
from epicycle.model.calendar import Calendar
from epicycle.model.grouped import any_size
from epicycle.model.pulses import Pulses
from epicycle.numerics import mesh
from epicycle.numerics.stepping.follow import Point
from epicycle.result import Topic

if TYPE_CHECKING:
    import xarray as xr

_EVEN = 1.15
"""Steps within this ratio of each other are even enough to compare their counts, as months are."""
_MOST_JUMPS_DRAWN = 1000
"""A plot with more pulses than this has no room to show each as a jump."""
_JUST_BEFORE = 1e-9
"""A plot has the state this share of the time before each pulse: far more than rounding, and less than any pixel."""


@dataclass(frozen=True, eq=False)
class Simulation(HasCourse):
    """`compartments` at `times`, and the count of `flows` in the step that ends at each, 0 in the first.

    With groups, "I[0-4]" is a member and "I" the total.
    In a renewal model a compartment holds all who have entered it so far.
    Any `observations` were drawn with the `seed`, and are NaN in the first row.
    """

    _topic = Topic.DYNAMICS

    times: Array
    compartments: dict[str, Array]
    flows: dict[str, Array]
    observations: dict[str, Array]
    seed: int | None
    _layout: Layout = field(repr=False)
    _calendar: Calendar = field(repr=False)
    _first: Point | None = field(repr=False)
    """The state that the mean run began from."""
    _from_orbit: bool = field(repr=False)

    @property
    def _model(self) -> AnyModel:
        return self._layout.model

    def to_xarray(self) -> xr.Dataset:
        """Each compartment, flow and observation, with the dimensions run (if stochastic), time, and its groups."""
        runs = {"run": np.arange(self.runs)} if isinstance(self, Ensemble) else {}
        dataset = self._layout.dataset(self.compartments, self.flows, runs | {"time": self.times})
        if self._calendar.first_year is not None and "date" not in dataset.variables:
            dataset = dataset.assign_coords(date=("time", self._calendar.dates_of_rows(self.times)))
        return with_observations(dataset, self.observations, [*runs, "time"], self._model.families.axes)

    def _table(self) -> Mapping[str, Any]:
        runs = next(iter(self.compartments.values())).size // len(self.times)
        table = {"t": np.tile(self.times, runs)}
        if isinstance(self, Ensemble):
            table["run"] = np.repeat(np.arange(runs), len(self.times))
        if self._calendar.first_year is not None:
            table["date"] = np.tile(self._calendar.dates_of_rows(self.times), runs)
        # A fit looks for an observation by its name, so it is a compartment or a flow that gives way.
        drawn = {f"{name} (observation)" if name in table else name: each for name, each in self.observations.items()}
        for kind, columns in (("compartment", self.compartments), ("flow", self.flows)):
            for name, values in columns.items():
                table[f"{name} ({kind})" if name in table or name in drawn else name] = values.ravel()
        return table | {name: values.ravel() for name, values in drawn.items()}

    def _with_jumps(self) -> tuple[Array, dict[str, Array], dict[str, Array]]:
        """The times, compartments and flows of the mean run again, with a row just before each pulse and one at it."""
        model, times = any_size(self._model), self.times
        jumps = len(Pulses(model).during(times[0], times[-1]))
        fits = 2 * jumps * values_in_a_row(self._layout, None) <= MOST_VALUES
        if self._first is None or not 0 < jumps <= _MOST_JUMPS_DRAWN or not fits:
            return times, self.compartments, self.flows
        pulse_times = system_of(model).schedule(times).pulse_times
        just_before = pulse_times - _JUST_BEFORE * max(mesh.reach(times), model.period)
        times = mesh.merge(np.union1d(times, pulse_times), just_before)
        closer = mean_run(model, self._first, times, self._layout)
        return times, closer.compartments, closer.flows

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
            observations={name: values[..., 1:] for name, values in self.observations.items()},
            observed_at=times[1:],
        )


@dataclass(frozen=True, eq=False)
class Ensemble(Simulation):
    """Stochastic runs: each array has the axes (run, time). `extinct` is the share with no case at the end.

    The arrays count individuals, also where [individuals] says that the model's own values are shares.
    `outbreaks` has the size of each run, the share of major ones, and the chance of at least so many cases.
    """

    runs: int
    seed: int
    method: str
    substep: float | None
    extinct: float
    outbreaks: Outbreaks

    def quantiles(self, name: str) -> dict[float, Array]:
        """The 5%, 25%, 50%, 75% and 95% quantiles of a compartment, flow or observation, through time."""
        values = (self.observations | self.flows | self.compartments)[name]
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

        summaries = {kind: bands(getattr(self, kind)) for kind in ("compartments", "flows", "observations")}
        return {**super()._json(), **summaries, "outbreaks": self.outbreaks._json()}
