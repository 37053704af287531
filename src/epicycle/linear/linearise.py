"""From a model of flows or of matrices to its linear problem, at its disease-free state.

`plan` has the entries of F and V as expressions. Here they get numbers: the disease-free state is found, the
period is cut into cells on which every entry is smooth, `rate_checks` looks at the values, and each entry is
averaged. An entry whose mean is 0 counts as absent. `pulse_effects` does the same for the entries of pulses.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from epicycle.arrays import Array, Sampler
from epicycle.errors import NoAnswerError, listing
from epicycle.expressions import graph as ex
from epicycle.expressions.vanishing import vanishing
from epicycle.linear.disease_free import DiseaseFree, no_orbit
from epicycle.linear.plan import Plan, plan_of
from epicycle.linear.pulse_effects import with_jumps
from epicycle.linear.pulse_plan import threshold_notes
from epicycle.linear.rate_checks import check_background, check_carriers, check_effects, check_poles
from epicycle.linear.system import Linear, Stepped
from epicycle.linear.waits import with_waits
from epicycle.model.inner import InnerModel
from epicycle.model.periodicity import fast_cycles, require_periodic
from epicycle.model.pulses import Pulses
from epicycle.model.records import refuse_records
from epicycle.numerics import mesh
from epicycle.numerics.periodic.pencil import Pencil

WIPED_OUT = "the pulses remove every case, so no line of infections goes on, and R0 is 0"
NO_NEW_INFECTIONS = "no flow makes new infections in proportion to the cases, so R0 is 0"

_TRACE = 1e-9
"""Added to every compartment when rates are checked at [initial], so that an empty one gives no 0 / 0."""

_SCAN_CELLS = 64
_SCAN_TOLERANCE = 1e-11
"""The first mesh and the tolerance of the search for kinks that the symbols do not show. Empirical."""


@dataclass(frozen=True, eq=False)
class Linearised:
    """The problem, with the plan and the disease-free state that it came from."""

    linear: Linear
    plan: Plan
    state: DiseaseFree
    warnings: list[str]


def import_note(flows: list[str]) -> str:
    names = listing([f"'{name}'" for name in flows])
    return (
        f"the import in {'flow' if len(flows) == 1 else 'flows'} {names} goes on with nobody infected, "
        "and is set aside: this answer is for the model without it. Runs keep it"
    )


def dying_out_note(state: DiseaseFree) -> str:
    return (
        f"without infection, {state.dies_out} out. If not meant, "
        "balance births and deaths to ten digits, or give [disease_free]"
    )


def _import_warnings(model: InnerModel, plan: Plan) -> list[str]:
    """The warning for those imports that no parameter of 0 has switched off."""
    zeros = [ex.parameter(index) for index, value in enumerate(model.inputs.parameters) if value == 0]
    idle = vanishing(plan.aside.rates, zeros)
    going = [flow for flow, rate in zip(plan.aside.flows, plan.aside.rates, strict=True) if rate not in idle]
    # The members of one line are named once.
    names = [flow.name.partition("[")[0] if model.groups else flow.name for flow in going]
    return [import_note(list(dict.fromkeys(names)))] if names else []


def _why_zero(model: InnerModel, plan: Plan, pencil: Pencil, state: DiseaseFree) -> list[str]:
    """Why R0 is 0 or next to it, where that may not be what was meant."""
    if state.dies_out:
        return [dying_out_note(state)]
    if not plan.new.any():
        return [NO_NEW_INFECTIONS]
    cycles = pencil.cycles() if pencil.jumps else []
    if cycles and all(pencil.block(members).is_wiped_out for members in cycles):
        return [WIPED_OUT]
    if pencil.means[plan.new].all() or pencil.cycles():
        return []
    used = model.structure.owners("compartments")[ex.leaves(plan.effects.outputs, "state")]
    unseeded = set(used.tolist()) - set(model.structure.initial)
    empty = [model.compartments[i] for i in sorted(unseeded) if not state.at(mesh.probes(pencil.edges))[..., i].any()]
    return [f"R0 is 0, and so is {listing(empty)}, which [initial] does not give. Is that meant?"] if empty else []


def _straddled_series(model: InnerModel) -> list[str]:
    return [
        f"series '{name}' has one value for each step, but each step starts half way between two of them. "
        'To use the values as they are, add interpolation = "step"'
        for name, series in zip(model.structure.series, model.series_data, strict=True)
        if len(series.values) == model.period and series.interpolation != "step"
    ]


def _entries(model: InnerModel, plan: Plan, orbit: Sampler) -> Sampler:
    """The entries of F and -V along `orbit`, as a function of time."""
    inputs = model.inputs
    return lambda t: plan.effects(inputs, t, orbit(t))[..., plan.picks] * plan.signs


def _pencil(model: InnerModel, plan: Plan, state: DiseaseFree, edges: Array, masses: Array) -> Pencil:
    """`masses` are the integrals of the effects, with the axes (cell, effect)."""
    means = masses.sum(axis=0) / model.period
    signed = np.zeros(len(means), dtype=bool)
    for members, _ in plan.pools:
        signed[members] = True
    # An entry whose mean is 0 is taken as absent, but one with both signs may only average to that.
    means[signed & (means == 0) & masses.any(axis=0)] = np.finfo(float).tiny
    means = np.where(signed, means, means.clip(0))[plan.picks] * plan.signs
    sample = _entries(model, plan, state.at)
    rough = None if state.rough is None else _entries(model, plan, state.rough)
    return Pencil(len(model.infected), plan.rows, plan.cols, plan.new, sample, edges, means, rough)


def _of_matrices(model: InnerModel, plan: Plan) -> Linearised:
    """A matrix model is linear already, so it has no state, and each step is one cell."""
    notes = _straddled_series(model)
    state = DiseaseFree(lambda t: np.zeros(0))
    edges = np.arange(model.period + 1)
    times = edges[:-1]
    values = plan.effects(model.inputs, times, state.at(times))
    check_effects(model, plan, times, values)
    if not plan.new.any():
        notes.append(NO_NEW_INFECTIONS)
    linear = Stepped(model.infected, _pencil(model, plan, state, edges, values), model.calendar)
    return Linearised(linear=linear, plan=plan, state=state, warnings=notes)


def _of_flows(model: InnerModel, plan: Plan, tolerance: float, start: Array | None) -> Linearised:
    inputs = model.inputs
    notes = [*model.structure.notes, *fast_cycles(model)]
    # An import is set aside, so it need not repeat.
    require_periodic(replace(model, structure=plan.structure) if plan.aside.flows else model)
    features = plan.timing.over_period(inputs)
    edges, times = features.edges, features.probes
    try:
        state = plan.demography.solve(model, tolerance, start)
    except NoAnswerError:
        # A faulty rate is the likelier cause, and the more useful message.
        check_background(model, plan, times, model.initial_state() + _TRACE, settled=False)
        raise
    if state.edges is not None:
        edges = mesh.merge(edges, state.edges)
        times = np.concatenate([times, mesh.probes(edges)])

    healthy = state.at(times)
    notes += check_background(model, plan, times, healthy, settled=True)
    values = plan.effects(inputs, times, healthy)
    if state.dies_out and not np.isfinite(values).all():
        raise no_orbit(f"without infection, {state.dies_out} out")
    check_effects(model, plan, times, values)
    if plan.aside.flows:
        check_carriers(model, plan, times, healthy)
        notes += _import_warnings(model, plan)

    if plan.hides_features and plan.timing.varies:
        scan = mesh.limit_width(edges, model.period / _SCAN_CELLS)
        edges = mesh.resolve(_entries(model, plan, state.at), scan, _SCAN_TOLERANCE)
    nodes, weights = mesh.quadrature(edges)
    weighted = weights[:, None] * plan.effects(inputs, nodes, state.at(nodes))
    cells = len(edges) - 1
    masses = weighted.reshape(cells, len(nodes) // cells, -1).sum(axis=1)
    check_poles(model, plan, edges, masses)
    pencil = _pencil(model, plan, state, edges, masses)
    if model.structure.has_pulses:
        pulses = Pulses(model)
        pencil = with_jumps(pencil, pulses, plan, state)
        notes += threshold_notes(pulses)
    notes += plan.switch_notes + _why_zero(model, plan, pencil, state)
    linear = Linear(model.infected, pencil, model.calendar)
    if model.structure.waits:
        linear = with_waits(linear, model, plan)
    return Linearised(linear=linear, plan=plan, state=state, warnings=notes)


def linearise(model: InnerModel, tolerance: float = 1e-10, start: Array | None = None) -> Linearised:
    """Linearise a model of flows or of matrices. `tolerance` is that of the disease-free orbit.

    The orbit is the one reached from `start` at t = 0, or else from [initial].
    """
    refuse_records(model, "this analysis")
    plan = plan_of(model.structure)
    if model.kind == "matrix":
        return _of_matrices(model, plan)
    return _of_flows(model, plan, tolerance, start)
