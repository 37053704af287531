"""From a large model to its linear problem at the disease-free state, as `linear.linearise` does for a small one."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from epicycle.arrays import Array
from epicycle.expressions.vector_program import VectorProgram, pieces_of
from epicycle.linear.arrays.operators import Operators
from epicycle.linear.arrays.plan import ArrayPlan, array_plan_of
from epicycle.linear.arrays.rate_checks import check_background, check_effects, check_jumps
from epicycle.linear.arrays.state import disease_free_state, with_given
from epicycle.linear.arrays.timetable import Timetable, with_edges_at
from epicycle.linear.disease_free import DiseaseFree
from epicycle.linear.linearise import NO_NEW_INFECTIONS, WIPED_OUT, dying_out_note, import_note, linearise
from epicycle.linear.pulse_plan import threshold_notes
from epicycle.linear.rate_checks import carrier_fault
from epicycle.linear.switches import switch_notes
from epicycle.model.array_structure import FlowSet
from epicycle.model.grouped import GroupedModel
from epicycle.model.periodicity import fast_cycles, require_periodic
from epicycle.model.timing import Timing
from epicycle.numerics import mesh


@dataclass(frozen=True, eq=False)
class LinearisedArrays:
    """The problem, with the plan and the disease-free state that it came from."""

    linear: Operators
    plan: ArrayPlan
    state: DiseaseFree
    warnings: list[str]

    def ranges(self) -> dict[str, dict[str, float]]:
        """The lowest, highest and mean value of each compartment that matters to R0, or that [disease_free] gives."""
        model = self.linear.model
        given = model.structure.disease_free
        moving = [] if self.state.moving is None else [self.state.moving]
        shown = np.unique(np.concatenate([self.plan.wanted, *moving, *(each.members for each in given)]))
        shown = np.unique(model.structure.owners("compartments")[shown])
        nodes, weights = mesh.quadrature(self.linear.edges)
        # The extremes are often at a jump, which is the edge of a cell.
        times = np.concatenate([nodes, mesh.probes(self.linear.edges)])
        weights = np.append(weights, np.zeros(len(times) - len(nodes)))
        low, high, mean = np.full(len(shown), np.inf), np.full(len(shown), -np.inf), np.zeros(len(shown))
        for rows in pieces_of(np.arange(len(times)), len(model.compartments)):
            paths = with_given(model, times[rows], self.state.at(times[rows]))
            paths = model.structure.folded("compartments", paths)[:, shown]
            low, high = np.minimum(low, paths.min(axis=0)), np.maximum(high, paths.max(axis=0))
            mean += weights[rows] @ paths / model.period
        columns = zip(shown.tolist(), low.tolist(), high.tolist(), mean.tolist(), strict=True)
        return {model.compartments[index]: {"min": a, "max": b, "mean": c} for index, a, b, c in columns}


def _import_warnings(timetable: Timetable, plan: ArrayPlan, state: DiseaseFree) -> list[str]:
    """The warning for those imports that are not switched off. One that comes from cases after all is refused."""
    model, aside = timetable.model, plan.aside
    times = mesh.probes(Timing(aside.rates, VectorProgram).over_period(model.inputs).edges)
    going = []
    for flows, rate in zip(aside.flows, aside.rates, strict=True):
        program = VectorProgram([timetable.of_one(flows, rate) if flows.pulse else rate])
        when, at = (timetable.times, timetable.before(state.at)) if flows.pulse else (times, state.at)
        # With a trace in every compartment, so that one that is empty without infection shows what it would do.
        pieces = pieces_of(when, len(model.compartments))
        if any(program(model.inputs, piece, at(piece) + 1e-9).any() for piece in pieces):
            going.append(flows)
    for flows, compartment in aside.carriers:
        if flows in going:
            raise carrier_fault(model, flows, compartment)
    return [import_note(list(dict.fromkeys(flows.name for flows in going)))] if going else []


def _check_pulses(linear: Operators) -> list[str]:
    """Check the pulses of the infected, and give the warnings about all."""
    model, jumps = linear.model, linear.jumps
    if len(times := jumps.timetable.times):
        check_background(model, jumps.effects, times, jumps.before, np.zeros(0, dtype=int))
    if jumps:
        check_jumps(model, jumps)
    return threshold_notes(jumps.timetable.pulses)


def linearise_arrays(model: GroupedModel, tolerance: float = 1e-10, start: Array | None = None) -> LinearisedArrays:
    """`tolerance` is that of the disease-free orbit, which is the one reached from `start` or else from [initial]."""
    structure = model.structure
    plan = array_plan_of(structure)
    notes = [*model.structure.notes, *fast_cycles(model)]
    if plan.aside.flows:
        # An import is set aside, so it need not repeat.
        flows = tuple(map(FlowSet.with_quantity, structure.flows, plan.aside.without))
        require_periodic(replace(model, structure=replace(structure, flows=flows)))
    else:
        require_periodic(model)
    features = plan.timing.over_period(model.inputs)
    state = disease_free_state(model, plan.resting, plan.wanted, tolerance, start, plan.pulses.resting)
    edges, times = features.edges, features.probes
    if state.edges is not None:
        edges = mesh.merge(edges, state.edges)
        times = np.union1d(features.extremes, mesh.probes(edges))
    background = Timing(plan.resting, VectorProgram).over_period(model.inputs).probes
    notes += check_background(model, plan, background, state.at, plan.wanted if state.moving is None else state.moving)
    check_effects(model, plan, times, state.at)
    timetable = Timetable(model)
    written_out = cache(lambda: linearise(model.written_out, tolerance, start).linear)
    linear = Operators(
        model=model,
        plan=plan,
        state=state,
        timetable=timetable,
        edges=with_edges_at(timetable.times, edges),
        counted=np.ones(len(model.infected), dtype=bool),
        written_out=written_out if model.can_be_written_out else None,
    )
    if plan.aside.flows:
        notes += _import_warnings(timetable, plan, state)
    if structure.has_pulses:
        notes += _check_pulses(linear)
    resting = [rate + amount for rate, amount in zip(plan.resting, plan.pulses.resting, strict=True)]
    needed = plan.wanted if state.moving is None else np.union1d(plan.wanted, state.moving)
    notes += switch_notes(structure, structure.flows, resting, needed)
    if state.dies_out:
        notes.append(dying_out_note(state))
    elif not linear.receivers:
        notes.append(NO_NEW_INFECTIONS)
    elif linear.is_wiped_out:
        notes.append(WIPED_OUT)
    return LinearisedArrays(linear=linear, plan=plan, state=state, warnings=notes)
