"""The run of a model's equations, named by a layout and summed as it goes."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from epicycle.arrays import Array
from epicycle.dynamics.drawn_observations import Observer
from epicycle.dynamics.layout import Layout
from epicycle.dynamics.vector_system import system_of
from epicycle.model.grouped import GroupedModel
from epicycle.model.inner import InnerModel
from epicycle.model.whole_years import over_span
from epicycle.numerics.stepping.follow import Point

_VALUES_AT_ONCE = 4_000_000
"""A run that is summed over some axes holds so many values of its members at a time."""


def values_in_a_row(layout: Layout, runs: int | None) -> int:
    """Only the mean run of flows is summed as it goes."""
    model = layout.model
    if layout.is_summed and runs is None and model.kind == "ode":
        return len(layout.compartments) + len(layout.flows) + 1
    return (len(model.compartments) + len(model.structure.flow_names) + 1) * (runs or 1)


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


class MeanRun(NamedTuple):
    compartments: dict[str, Array]
    flows: dict[str, Array]
    observations: dict[str, Array]


def mean_run(
    model: InnerModel | GroupedModel, point: Point, times: Array, layout: Layout, observer: Observer | None = None
) -> MeanRun:
    """From `point` at the first of `times`. An `observer` sees the members, before they are summed."""
    width = len(model.compartments) + len(model.structure.flow_names)
    rows = max(_VALUES_AT_ONCE // width, 1) if layout.is_summed else len(times)
    compartments: list[dict[str, Array]] = []
    flows: list[dict[str, Array]] = []
    drawn, ends = [], times[1:]
    for states, counts in _stretches(model, point, times, rows):
        # A later stretch starts on the last row of the one before. The very first row ends no step.
        compartments.append(layout.compartments.named(states[1:] if compartments else states))
        flows.append(layout.flows.named(counts if flows else np.vstack([np.zeros_like(counts[:1]), counts])))
        if observer is not None:
            drawn.append(observer.draw(ends[: len(counts)], states[1:], counts))
            ends = ends[len(counts) :]
    return MeanRun(_joined(compartments), _joined(flows), observer.named(np.vstack(drawn)) if observer else {})


def _joined(stretches: list[dict[str, Array]]) -> dict[str, Array]:
    if len(stretches) == 1:
        return stretches[0]
    return {name: np.concatenate([each[name] for each in stretches]) for name in stretches[0]}
