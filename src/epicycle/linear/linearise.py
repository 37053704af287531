"""From a model to F(t) and V(t) at its disease-free state, with every rate checked on the way."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from epicycle.arrays import Array, Sampler
from epicycle.errors import NoAnswerError, listing
from epicycle.expressions import graph as ex
from epicycle.expressions.derivative import linear_parts
from epicycle.expressions.graph import Expr
from epicycle.expressions.operations import ARITHMETIC
from epicycle.expressions.program import Program
from epicycle.expressions.vanishing import vanishing
from epicycle.linear.disease_free import Demography, DiseaseFree, no_orbit
from epicycle.linear.imports import imports_of
from epicycle.linear.system import Linear, Stepped
from epicycle.model.inner import InnerModel
from epicycle.model.periodicity import fast_cycles, require_periodic
from epicycle.model.reading.source import ModelError
from epicycle.model.structure import Flow, Structure
from epicycle.model.timing import Timing
from epicycle.numerics import mesh
from epicycle.numerics.periodic.pencil import Pencil


class Plan:
    """The symbolic part of the linearisation, shared by all values of the parameters.

    An *effect* is what one case in compartment `causes[e]` adds to the rate of `flows[e]`.
    Entry k of the matrix is signs[k] times effect picks[k]. All of it is for the model without
    its imports, which are in `aside`. `resting` are the rates with nobody infected.
    """

    def __init__(self, structure: Structure) -> None:
        self.aside = imports_of(structure)
        self.structure = structure = self.aside.without
        place = {index: position for position, index in enumerate(structure.infected)}
        self.flows: list[Flow] = []
        effects: list[Expr] = []
        causes, entries = [], []
        self.resting: list[Expr] = []
        for flow, (rest, gradient) in zip(structure.flows, self._linear_parts(), strict=True):
            self.resting.append(rest)
            ends = [(flow.target, 1.0)] + [(flow.source, -1.0)] * (structure.kind == "ode")
            ends = [(end, sign) for end, sign in ends if end in place]
            for leaf, effect in gradient.items() if ends else ():
                entries += [
                    (place[end], place[leaf.value], len(effects), sign, flow.new)
                    for end, sign in ends
                    if end is not None
                ]
                self.flows.append(flow)
                causes.append(leaf.value)
                effects.append(effect)
        table = np.array(entries, dtype=float).reshape(-1, 5).T
        self.rows, self.cols, self.picks = table[:3].astype(int)
        self.signs, self.new, self.causes = table[3], table[4] > 0, causes
        self.effects = Program(effects)
        self.timing = Timing(effects + self.resting)
        mixed = [e for e in ex.walk(effects, ex.ON_STATE) if e.args and e.op not in ARITHMETIC | {"div"}]
        self.hides_features = bool(mixed)
        self.misplaced = np.array(
            [f.source in place and f.source != c for f, c in zip(self.flows, causes, strict=True)]
        )
        # Flows of the infected that must be idle without them, though their symbols do not show it.
        self.imports = [
            index
            for index, (flow, rest) in enumerate(zip(structure.flows, self.resting, strict=True))
            if rest is not ex.ZERO and (flow.target in place or flow.source in place)
        ]

    def _linear_parts(self) -> list[tuple[Expr, dict[Expr, Expr]]]:
        structure = self.structure
        if structure.kind != "ode":
            return [(ex.ZERO, {ex.state(flow.source or 0): flow.rate}) for flow in structure.flows]
        return linear_parts(self._with_given_state(structure.rates), [ex.state(index) for index in structure.infected])

    def _with_given_state(self, rates: list[Expr]) -> list[Expr]:
        return ex.substitute(rates, {ex.state(index): value for index, value in self.structure.disease_free.items()})

    @cached_property
    def demography(self) -> Demography:
        wanted = ex.leaves(self.effects.outputs + [self.resting[index] for index in self.imports], "state")
        return Demography(self.structure, self.resting, wanted + ex.leaves(self.carriers[1].outputs, "state"))

    @cached_property
    def carriers(self) -> tuple[list[tuple[Flow, int]], Program]:
        """Uninfected compartments that the infected fill and that could fill them in turn, and how fast."""
        return self.aside.carriers, Program(self._with_given_state(self.aside.slopes))

    @cached_property
    def pools(self) -> list[tuple[list[int], bool]]:
        """For equations, the effects that make one rate together, and whether that is a rate of leaving.

        How a loss is shared among its ways out of the infected, or a gain among its ways in, is only
        our reading. So only their sum must be a rate.
        """
        infected, pools = set(self.structure.infected), defaultdict(list)
        for index, (flow, cause) in enumerate(zip(self.flows, self.causes, strict=True)):
            if flow.source not in infected:
                pools[cause, flow.target, flow.new].append(index)
            elif flow.source == cause and flow.target not in infected:
                pools[cause, None, False].append(index)
        found = [(members, target is None) for (_, target, _), members in pools.items()]
        return [each for each in found if self.structure.from_equations and (each[1] or len(each[0]) > 1)]

    @cached_property
    def background(self) -> tuple[list[int], Program]:
        """The flows that go on without infection and matter to it, and their rates."""
        needed = set(self.demography.needed)
        flows = [
            index
            for index, (flow, rest) in enumerate(zip(self.structure.flows, self.resting, strict=True))
            if index in self.imports or (rest is not ex.ZERO and needed & {flow.source, flow.target})
        ]
        return flows, Program([self.resting[index] for index in flows])


plan_of = lru_cache(maxsize=32)(Plan)


@dataclass(frozen=True, eq=False)
class Linearised:
    linear: Linear
    plan: Plan
    state: DiseaseFree
    warnings: list[str]


def rate_fault(model: InnerModel, flow: Flow, what: str, t: float, hint: str) -> ModelError:
    message = f"{model.structure.describe(flow)} is {what} at {model.calendar.describe(_tidy(t, model.period))}"
    return ModelError(model.structure.source.fault(message, flow.place, hint))


def _tidy(t: float, period: float) -> float:
    return 0.0 if abs(t) < 1e-12 * period else t


def check_values(model: InnerModel, flows: list[Flow], times: Array, values: Array, floor: Array | float) -> None:
    """Refuse the first of `flows` whose values, with the axes (time, flow), are not a rate's."""
    for when, column in np.argwhere(~np.isfinite(values))[:1]:
        what = "undefined (NaN)" if np.isnan(values[when, column]) else "infinite"
        hint = "Look for a division by zero, or the root or logarithm of a negative number."
        if flows[column].rate.depends & ex.ON_STATE:
            hint += (
                " A rate must also have a finite slope with nobody infected, and [initial] must give the population."
            )
        raise rate_fault(model, flows[column], what, times[when], hint)
    for column in np.flatnonzero((values < floor).any(axis=0))[:1]:
        hint = "A rate cannot be below zero. Check the amplitude of the season, or write max(..., 0)."
        if model.structure.from_equations:
            hint += " If the terms were split wrongly, say which are new in a table [new_infections]."
        raise rate_fault(model, flows[column], "negative", times[values[:, column].argmin()], hint)


def _check_background(model: InnerModel, plan: Plan, times: Array, state: Array, settled: bool) -> list[str]:
    indices, program = plan.background
    if not indices:
        return []
    structure, notes = model.structure, []
    flows, values = [structure.flows[index] for index in indices], program(model.inputs, times, state)
    floor = -1e-9 * (np.abs(np.nan_to_num(values)).max(axis=0) + np.max(state) / model.period)
    for column in np.flatnonzero((values < floor).any(axis=0)):
        # Logistic growth is a net rate: its sign turns with the crowding, not with the season.
        flow, sparse = flows[column], program(model.inputs, times, 1e-9 * state)[:, column]
        if structure.from_equations or (flow.source is None and sparse.min() >= 0):
            floor[column] = -np.inf
            notes += [f"{structure.describe(flow)} is negative when crowded, and is read as net growth"] * (
                not structure.from_equations
            )
    check_values(model, flows, times, values, floor)
    for index, flow, rate in zip(indices, flows, values.T, strict=True):
        if settled and index in plan.imports and rate.any():
            what = "brings infection" if flow.target in structure.infected else "removes cases"
            message = f"{structure.describe(flow)} {what} when nobody is infected, so there is no disease-free state"
            hint = "Set any import to 0 to ask for R0, and see that 'infected' lists every compartment that transmits."
            raise NoAnswerError(structure.source.fault(message, flow.place, hint))
    return notes


def _check_carriers(model: InnerModel, plan: Plan, times: Array, state: Array) -> None:
    pairs, slopes = plan.carriers
    for column in np.flatnonzero((slopes(model.inputs, times, state) > 0).any(axis=0))[:1]:
        flow, name = pairs[column][0], model.compartments[pairs[column][1]]
        message = (
            f"'{name}' passes infection on through {model.structure.describe(flow)}, but is not listed as infected"
        )
        raise ModelError(model.structure.source.fault(message, ("infected",), f"Add \"{name}\" to 'infected'."))


def _set_aside(model: InnerModel, plan: Plan) -> list[str]:
    """The warning for those imports that no parameter of 0 has switched off."""
    zeros = [ex.parameter(index) for index, value in enumerate(model.inputs.parameters) if value == 0]
    idle = vanishing(plan.aside.rates, zeros)
    names = [
        f"'{flow.name}'" for flow, rate in zip(plan.aside.flows, plan.aside.rates, strict=True) if rate not in idle
    ]
    if not names:
        return []
    return [
        f"the import in {'flow' if len(names) == 1 else 'flows'} {listing(names)} goes on with nobody infected, "
        "and is set aside: this answer is for the model without it. Runs keep it"
    ]


def _silence(model: InnerModel, plan: Plan, pencil: Pencil, state: DiseaseFree) -> list[str]:
    """Why R0 is 0 or next to it, where that may not be what was meant."""
    if state.dies_out:
        return [
            f"without infection, {state.dies_out} out. If not meant, "
            "balance births and deaths to ten digits, or give [disease_free]"
        ]
    if pencil.means[plan.new].all() or pencil.cycles() or model.kind != "ode":
        return [] if plan.new.any() else ["no flow makes new infections in proportion to the cases, so R0 is 0"]
    unseeded = set(ex.leaves(plan.effects.outputs, "state")) - set(model.structure.initial)
    empty = [model.compartments[i] for i in sorted(unseeded) if not state.at(mesh.probes(pencil.edges))[..., i].any()]
    return [f"R0 is 0, and so is {listing(empty)}, which [initial] does not give. Is that meant?"] if empty else []


def _check_effects(model: InnerModel, plan: Plan, times: Array, values: Array) -> None:
    peaks = np.abs(values).max(axis=0, initial=0.0)
    if not (np.isfinite(peaks).all() and values.min(initial=0.0) >= 0):
        rates, floor = values.copy(), -1e-13 * np.nan_to_num(peaks)
        written = model.structure.written
        for members, leaving in plan.pools:
            rates[:, members] = values[:, members].sum(axis=1, keepdims=True)
            # With [new_infections], V is whatever is left.
            floor[members] = -np.inf if leaving and written and written.marked else floor[members].sum()
        check_values(model, plan.flows, times, rates, floor)
    structure, names = model.structure, model.compartments
    for index in np.flatnonzero(plan.misplaced & (peaks > 0)) if model.kind == "ode" and len(peaks) else ():
        flow, cause = plan.flows[index], names[plan.causes[index]]
        message = (
            f"{structure.describe(flow)} grows with '{cause}', so it would drain '{names[flow.source or 0]}' below zero"
        )
        hint = "A flow out of an infected compartment must vanish with that compartment."
        raise ModelError(structure.source.fault(message, flow.place, hint))


def _check_poles(model: InnerModel, plan: Plan, edges: Array, masses: Array) -> None:
    """Refuse a rate whose integral gathers in cells that are as thin as they can be."""
    thin = np.diff(edges) < 100 * mesh.THINNEST * model.period
    if thin.any():
        for column in np.flatnonzero(masses[thin].sum(axis=0) > 1e-6 * masses.sum(axis=0))[:1]:
            when = edges[:-1][thin][masses[thin, column].argmax()]
            raise rate_fault(model, plan.flows[column], "infinite", when, "Look for a division by zero.")


def _straddled_series(model: InnerModel) -> list[str]:
    return [
        f"series '{name}' has one value for each step, but each step starts half way between two of them. "
        'To use the values as they are, add interpolation = "step"'
        for name, series in zip(model.structure.series, model.series_data, strict=True)
        if len(series.values) == model.period and series.interpolation != "step"
    ]


def linearise(model: InnerModel, tolerance: float = 1e-10, start: Array | None = None) -> Linearised:
    """Linearise a model of flows or of matrices. `tolerance` is that of the disease-free orbit.

    The orbit is the one reached from `start` at t = 0, or else from [initial].
    """
    plan, inputs, discrete = plan_of(model.structure), model.inputs, model.kind == "matrix"
    notes = _straddled_series(model) if discrete else fast_cycles(model)
    if discrete:
        edges, state = np.arange(model.period + 1), DiseaseFree(lambda t: np.zeros(0))
        times = edges[:-1]
    else:
        require_periodic(replace(model, structure=plan.structure) if plan.aside.flows else model)
        features = plan.timing.over_period(inputs)
        edges, times = features.edges, features.probes
        try:
            state = plan.demography.solve(model, tolerance, start)
        except NoAnswerError:
            _check_background(model, plan, times, model.initial_state() + 1e-9, settled=False)
            raise
        if state.edges is not None:
            edges = mesh.merge(edges, state.edges)
            times = np.concatenate([times, mesh.probes(edges)])
        notes += _check_background(model, plan, times, state.at(times), settled=True)

    def sampler(orbit: Sampler) -> Sampler:
        return lambda t: plan.effects(inputs, t, orbit(t))[..., plan.picks] * plan.signs

    values = plan.effects(inputs, times, state.at(times))
    if state.dies_out and not np.isfinite(values).all():
        raise no_orbit(f"without infection, {state.dies_out} out")
    _check_effects(model, plan, times, values)
    if plan.aside.flows:
        _check_carriers(model, plan, times, state.at(times))
        notes += _set_aside(model, plan)
    if plan.hides_features and plan.timing.varies:
        edges = mesh.resolve(sampler(state.at), mesh.limit_width(edges, model.period / 64), 1e-11)
    if not discrete:
        times, weights = mesh.quadrature(edges)
        values = (
            (weights[:, None] * plan.effects(inputs, times, state.at(times))).reshape(len(edges) - 1, 8, -1).sum(axis=1)
        )
        _check_poles(model, plan, edges, values)
    means = values.sum(axis=0) / model.period
    signed = np.zeros(len(means), dtype=bool)
    for members, _ in plan.pools:
        signed[members] = True
    # An entry whose mean is 0 is taken as absent, but one with both signs may only average to that.
    means[signed & (means == 0) & values.any(axis=0)] = np.finfo(float).tiny
    means = np.where(signed, means, means.clip(0))[plan.picks] * plan.signs
    rough = None if state.rough is None else sampler(state.rough)
    pencil = Pencil(len(model.infected), plan.rows, plan.cols, plan.new, sampler(state.at), edges, means, rough)
    return Linearised(
        (Stepped if discrete else Linear)(model.infected, pencil, model.calendar),
        plan,
        state,
        notes + _silence(model, plan, pencil, state),
    )
