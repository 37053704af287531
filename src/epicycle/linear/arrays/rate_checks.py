"""Refuse a rate of a large model that is not one, as `linear.rate_checks` does, and name the member at fault."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from epicycle.arrays import Array, Sampler
from epicycle.expressions import graph as ex
from epicycle.expressions import vectors
from epicycle.expressions.derivative import pullback
from epicycle.expressions.graph import Expr
from epicycle.expressions.vector_program import Staged, pieces_of
from epicycle.linear.arrays.jumps import CaseJumps
from epicycle.linear.arrays.plan import Effects
from epicycle.linear.rate_checks import ROUNDING, check_values, draining_fault, rate_fault, restless_fault
from epicycle.model.array_structure import FlowSet
from epicycle.model.grouped import GroupedModel
from epicycle.model.structure import Flow

_ORBIT_NOISE = 1e-9
"""A rate on the computed orbit may be below zero by this share of its size. Empirical."""
_SPARSE = 1e-9
"""At this share of its size, a population feels no crowding."""
_SAME = 1e-9
"""Two products that differ by less than this share are the same but for rounding."""
_MOST_SUSPECTS = 20
"""Of the flows whose effects have terms of both signs, those with the largest negative terms are looked into."""


def one_flow(model: GroupedModel, flows: FlowSet, row: int) -> Flow:
    """One of `flows`, for a message."""
    source, target = (None if ends is None else int(ends[row]) for ends in (flows.sources, flows.targets))
    name = model.structure.flow_names[flows.members[row]]
    return Flow(name, source, target, flows.rate, bool(flows.new[row]), flows.place, pulse=flows.pulse)


def _values(
    model: GroupedModel, staged: Staged, sets: Sequence[FlowSet], times: Array, *given: Array
) -> Iterator[tuple[Array, list[Array]]]:
    """For a few times after another, each output with the axes (time, flow)."""
    for piece in pieces_of(times, len(model.compartments)):
        found = zip(staged.along(piece, *given), sets, strict=True)
        yield piece, [np.broadcast_to(values, (len(piece), len(flows))) for values, flows in found]


def _refuse_unless(model: GroupedModel, flows: FlowSet, times: Array, values: Array, sound: Array) -> None:
    if not sound.all():
        row = int(sound.all(axis=0).argmin())
        check_values(model, [one_flow(model, flows, row)], times, values[:, [row]], 0.0)


def check_background(model: GroupedModel, plan: Effects, times: Array, state: Sampler, needed: Array) -> list[str]:
    """Check the flows that go on without infection and touch the compartments `needed`. Gives any warnings."""
    matters = np.append(np.isin(np.arange(len(model.compartments)), needed) | model.structure.is_infected, False)
    pairs = zip(model.structure.flows, plan.resting, strict=True)
    kept = [(f, rest) for f, rest in pairs if rest is not ex.ZERO and matters[model.structure.ends[f.members]].any()]
    sets, rates = [flows for flows, _ in kept], [rest for _, rest in kept]
    settled = Staged(rates, model.inputs, state=state)
    thin = Staged(rates, model.inputs, state=lambda t: _SPARSE * state(t))
    noise = _ORBIT_NOISE * np.max(state(times[:1])) / model.period
    notes = []
    for piece, found in _values(model, settled, sets, times) if sets else ():
        for which, (flows, values) in enumerate(zip(sets, found, strict=True)):
            sound = (values >= -noise - _ORBIT_NOISE * np.abs(values).max(axis=0)) & (values < np.inf)
            if not sound.all() and flows.sources is None and (thin.along(piece)[which] >= 0).all():
                # Logistic growth is a net rate: its sign turns with the crowding, not with the season.
                notes.append(f"{model.structure.describe(flows)} is negative when crowded, and is read as net growth")
                sound = np.isfinite(values)
            _refuse_unless(model, flows, piece, values, sound)
            if (going := values.any(axis=0) & plan.touches(flows)).any():
                raise restless_fault(model, one_flow(model, flows, int(going.argmax())))
    return list(dict.fromkeys(notes))


def _with_positive_terms(effects: Sequence[Expr]) -> list[Expr]:
    """The effects as they would be if every term in them were added, and every coefficient were its own size."""

    def visit(each: Expr, args: list[Expr]) -> Expr:
        if not each.depends & ex.ON_GIVEN or not args:
            return each
        if each.op in ("mul", "div", "matmul"):
            args = [arg if arg.depends & ex.ON_GIVEN else ex.apply("abs", arg) for arg in args]
        if each.op in ("sub", "neg"):
            return ex.total(args)
        if each.op == "assemble":
            return replace(each.value, signs=(1,) * len(args)).on(*args)
        return ex.rebuild(each, args)

    return ex.fold(effects, visit)


def _by_cause(model: GroupedModel, plan: Effects, which: int, row: int, time: float, state: Sampler) -> Array:
    """The effect of one case in each compartment on one flow."""
    flows, effect = plan.active[which]
    weight = vectors.numbers(np.arange(len(flows)) == row)
    gradient = pullback([(effect, weight)], [plan.cases], guarded=True).get(plan.cases, ex.ZERO)
    found = Staged([gradient], model.inputs, state=state).along(np.array([time]))[0][0]
    return vectors.widened(found, plan.cases.size)


def _check_signs(
    model: GroupedModel, plan: Effects, which: int, times: Array, values: Array, sizes: Array, state: Sampler
) -> None:
    """A negative entry of a table can hide in a sum, so it is sought wherever the terms' `sizes` add up to more."""
    flows = plan.active[which][0]
    negative = np.where(plan.touches(flows), (sizes - values) / (sizes.max(axis=0) + 1e-300), 0.0)
    worst = negative.max(axis=0)
    for row in np.argsort(-worst)[:_MOST_SUSPECTS].tolist():
        if worst[row] <= ROUNDING * 10:
            return
        time = float(times[negative[:, row].argmax()])
        effects = _by_cause(model, plan, which, row, time, state)
        if effects.min() < -10 * ROUNDING * sizes[:, row].max():
            cause = model.infected[int(effects.argmin())]
            hint = (
                f"A rate cannot be below zero, and cases in '{cause}' would make it so. "
                "Check the tables and the amplitude of the season, or write max(..., 0)."
            )
            raise rate_fault(model, one_flow(model, flows, row), "negative", time, hint)


def check_effects(model: GroupedModel, plan: Effects, times: Array, state: Sampler) -> None:
    """Every entry of F must be finite and not negative, and V must take from each compartment by the head."""
    sets, effects = [flows for flows, _ in plan.active], [effect for _, effect in plan.active]
    ones, uneven = np.ones(plan.cases.size), np.random.default_rng(0).uniform(1, 2, plan.cases.size)
    # The two differ only where an effect has a negative term, or a flow out of the infected has other causes.
    staged = Staged([*effects, *_with_positive_terms(effects)], model.inputs, [plan.cases], state)
    both = zip(*(_values(model, staged, sets * 2, times, cases) for cases in (ones, uneven)), strict=True)
    for (piece, found), (_, unevenly) in both if sets else ():
        for which, flows in enumerate(sets):
            values, sizes = found[which], found[len(sets) + which]
            _refuse_unless(model, flows, piece, values, np.isfinite(values) | ~plan.touches(flows))
            _check_signs(model, plan, which, piece, values, sizes, state)
            sources = plan.among_cases(flows.sources, len(flows))
            if not (sources >= 0).any():
                continue
            misplaced = (np.abs(unevenly[which] - values * uneven[sources]) > _SAME * sizes) & (sources >= 0)
            if misplaced.any():
                when, row = (int(each) for each in np.argwhere(misplaced)[0])
                causes = _by_cause(model, plan, which, row, float(piece[when]), state)
                causes = np.where(np.arange(len(causes)) == sources[row], 0.0, causes)
                raise draining_fault(model, one_flow(model, flows, row), model.structure.infected[int(causes.argmax())])


def check_jumps(model: GroupedModel, jumps: CaseJumps) -> None:
    """The same for the pulses, which besides cannot take more than all the cases in a compartment."""
    check_effects(model, jumps.effects, jumps.times, jumps.before)
    if jumps.leaving.max() > 1 + ROUNDING:
        when, source = np.unravel_index(jumps.leaving.argmax(), jumps.leaving.shape)
        pulses, time = jumps.timetable.pulses, jumps.times[when]
        [acting] = [each.acting for each in jumps.timetable.instants if each.time == time]
        taking = np.flatnonzero((pulses.table.sources == model.structure.infected[source]) & (acting > 0))
        what = f"{jumps.leaving.max():.6g} times those in '{model.infected[source]}'"
        raise pulses.overdrawn(taking, time % model.period, what)
