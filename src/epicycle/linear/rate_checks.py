"""Refuse a rate that is not one: undefined, infinite or negative, or at odds with the list of infected.

Each check looks at values on the disease-free state, and blames the first flow at fault, with its line and the date.
"""

from __future__ import annotations

import numpy as np

from epicycle.arrays import Array
from epicycle.errors import NoAnswerError
from epicycle.expressions import graph as ex
from epicycle.expressions import vectors
from epicycle.expressions.graph import Expr
from epicycle.linear.plan import Plan
from epicycle.model.any_model import AnyModel
from epicycle.model.frame import Rated
from epicycle.model.inner import InnerModel
from epicycle.model.reading.source import ModelError
from epicycle.model.structure import Flow
from epicycle.numerics import mesh

ROUNDING = 1e-13
"""A rate may be below zero by this share of its peak, as 1 + cos(t) is by rounding."""

_ORBIT_NOISE = 1e-9
"""The same allowance for a rate on the computed orbit, which is less exact than a formula. Empirical."""

_SPARSE = 1e-9
"""At this share of its size, a population feels no crowding."""

_POLE_SHARE = 1e-6
"""A finite rate has far less than this share of its integral in the thinnest cells. Empirical."""

_THIN = 100 * mesh.THINNEST
"""Cells under this share of the period were refined about as far as floats allow."""


def rate_fault(model: AnyModel, flow: Flow, what: str, t: float, hint: str) -> ModelError:
    # The first probe is a rounding error after 0, which would read as "t = 1e-14".
    if abs(t) < 1e-12 * model.period:
        t = 0.0
    message = f"{model.structure.describe(flow)} is {what} at {model.calendar.describe(t)}"
    return ModelError(model.structure.source.fault(message, flow.place, hint))


def _empty_group_hint(model: AnyModel, flow: Flow) -> str:
    family = model.families.flows.get(flow.name.partition("[")[0])
    index = (family.axes[0].name if family and family.axes else next(iter(model.groups))) + "'"
    return (
        f" A group with nobody in it divides by 0: guard the share, as in where(N[{index}] > 0, "
        f"I[{index}] / N[{index}], 0), or divide by max(N[{index}], 1) if N counts individuals."
    )


def _has_a_low_power_of_cases(model: AnyModel, rate: Expr) -> bool:
    """As I^0.97 is, which papers on measles use for uneven mixing."""
    for each in ex.walk([rate], ex.ON_STATE):
        if each.op == "pow" and not each.args[1].depends & (ex.ON_STATE | ex.ON_TIME):
            [power] = model.structure.program([each.args[1]]).run(model.inputs)
            of_cases = np.isin(vectors.places_used([each.args[0]], "state"), model.structure.infected).all()
            if of_cases and np.all((power > 0) & (power < 1)):
                return True
    return False


def check_values(
    model: AnyModel, flows: list[Flow], times: Array, values: Array, floor: Array | float, *, are_slopes: bool = True
) -> None:
    """Refuse the first of `flows` whose values, with the axes (time, flow), are not a rate's, or its slope's."""
    if not np.isfinite(values).all():
        when, column = np.argwhere(~np.isfinite(values))[0]
        what = "undefined (NaN)" if np.isnan(values[when, column]) else "infinite"
        hint = "Look for a division by zero, or the root or logarithm of a negative number."
        if model.groups:
            hint += _empty_group_hint(model, flows[column])
        elif model.structure.has_pulses:
            hint += " If a pulse takes every host, I / N is 0 / 0 until they return: divide by max(N, 1e-9)."
        if flows[column].rate.depends & ex.ON_STATE:
            hint += (
                " A rate must also have a finite slope with nobody infected, and [initial] must give the population."
            )
        if are_slopes and _has_a_low_power_of_cases(model, flows[column].rate):
            what = "infinitely steep in the first cases"
            hint = (
                "With a power below 1 of the infected, few enough cases always grow, so the model has no true R0. "
                "Runs, likelihoods and fits need none. For an R0, set that power to 1."
            )
        raise rate_fault(model, flows[column], what, times[when], hint)
    negative = np.flatnonzero((values < floor).any(axis=0))
    if negative.size:
        column = negative[0]
        hint = "A rate cannot be below zero. Check the amplitude of the season, or write max(..., 0)."
        if flows[column].pulse:
            hint = "An amount must be 0 or more. To move hosts the other way, turn the arrow round."
        elif model.structure.from_equations:
            hint += " If the terms were split wrongly, say which are new in a table [new_infections]."
        raise rate_fault(model, flows[column], "negative", times[values[:, column].argmin()], hint)


def check_background(model: InnerModel, plan: Plan, times: Array, state: Array, *, settled: bool) -> list[str]:
    """Check the flows that go on without infection, and give any warnings. A `settled` state is disease-free."""
    indices, program = plan.background
    if not indices:
        return []
    structure = model.structure
    flows = [structure.flows[index] for index in indices]
    values = program(model.inputs, times, state)
    notes = []
    floor = -_ORBIT_NOISE * (np.abs(np.nan_to_num(values)).max(axis=0) + np.max(state) / model.period)
    for column in np.flatnonzero((values < floor).any(axis=0)):
        # Logistic growth is a net rate: its sign turns with the crowding, not with the season.
        flow = flows[column]
        when_sparse = program(model.inputs, times, _SPARSE * state)[:, column]
        if structure.from_equations:
            floor[column] = -np.inf
        elif flow.source is None and when_sparse.min() >= 0:
            floor[column] = -np.inf
            notes.append(f"{structure.describe(flow)} is negative when crowded, and is read as net growth")
    check_values(model, flows, times, values, floor)
    for index, flow, rate in zip(indices, flows, values.T, strict=True):
        if settled and index in plan.imports and rate.any():
            raise restless_fault(model, flow)
    return notes


def restless_fault(model: AnyModel, flow: Flow) -> NoAnswerError:
    """For a flow of the infected that goes on without them."""
    structure = model.structure
    what = "brings infection" if flow.target in structure.infected else "removes cases"
    message = f"{structure.describe(flow)} {what} when nobody is infected, so there is no disease-free state"
    hint = "Set any import to 0 to ask for R0, and see that 'infected' lists every compartment that transmits."
    return NoAnswerError(structure.source.fault(message, flow.place, hint))


def check_carriers(model: InnerModel, plan: Plan, times: Array, state: Array) -> None:
    """Refuse what looks like an import, but comes from a compartment that transmits."""
    pairs, slopes = plan.carriers
    transmitting = np.flatnonzero((slopes(model.inputs, times, state) > 0).any(axis=0))
    if transmitting.size:
        raise carrier_fault(model, *pairs[transmitting[0]])


def carrier_fault(model: AnyModel, flow: Rated, compartment: int) -> ModelError:
    name = model.compartments[compartment]
    message = f"'{name}' passes infection on through {model.structure.describe(flow)}, but is not listed as infected"
    return model.fault(message, ("infected",), f"Add \"{name.partition('[')[0]}\" to 'infected'.")


def check_effects(model: InnerModel, plan: Plan, times: Array, values: Array) -> None:
    """Check the effects of one case, given with the axes (time, effect)."""
    peaks = np.abs(values).max(axis=0, initial=0.0)
    if not (np.isfinite(peaks).all() and values.min(initial=0.0) >= 0):
        rates = values.copy()
        floor = -ROUNDING * np.nan_to_num(peaks)
        written = model.structure.written
        for members, leaving in plan.pools:
            rates[:, members] = values[:, members].sum(axis=1, keepdims=True)
            # With [new_infections], V is whatever is left.
            floor[members] = -np.inf if leaving and written and written.marked else floor[members].sum()
        check_values(model, plan.flows, times, rates, floor)
    if not plan.drains_sources or not peaks.size:
        return
    misplaced = np.flatnonzero(plan.misplaced & (peaks > 0))
    if misplaced.size:
        raise draining_fault(model, plan.flows[misplaced[0]], plan.causes[misplaced[0]])


def draining_fault(model: AnyModel, flow: Flow, cause: int) -> ModelError:
    """For a flow out of one infected compartment that grows with another, the `cause`."""
    names, what = model.compartments, model.structure.describe(flow)
    message = f"{what} grows with '{names[cause]}', so it would drain '{names[flow.source or 0]}' below zero"
    return model.fault(message, flow.place, "A flow out of an infected compartment must vanish with that compartment.")


def check_poles(model: InnerModel, plan: Plan, edges: Array, masses: Array) -> None:
    """Refuse a rate whose integral gathers in cells that are as thin as they can be."""
    thin = np.diff(edges) < _THIN * model.period
    if not thin.any():
        return
    poles = np.flatnonzero(masses[thin].sum(axis=0) > _POLE_SHARE * masses.sum(axis=0))
    if poles.size:
        when = edges[:-1][thin][masses[thin, poles[0]].argmax()]
        raise rate_fault(model, plan.flows[poles[0]], "infinite", when, "Look for a division by zero.")
