"""Sort the parts of a model by how they vary across a batch, and lay out the kernel's inputs."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from functools import cached_property

import numpy as np

from epicycle.arrays import Array
from epicycle.batch.equilibria import equilibria
from epicycle.batch.problems import Problems
from epicycle.compiled.lane_source import Entry, Layout
from epicycle.expressions import graph as ex
from epicycle.expressions.graph import Expr
from epicycle.expressions.operations import JUMPS, KINKS
from epicycle.expressions.program import Inputs, Program
from epicycle.expressions.series import pieces
from epicycle.linear.disease_free import DiseaseFree
from epicycle.linear.first_cases import healthy_start
from epicycle.linear.linearise import plan_of
from epicycle.model.periodicity import wave_turns
from epicycle.model.timing import Timing
from epicycle.numerics import mesh

_WAVES = ("sin", "cos", "tan", "exp", "sinh", "cosh", "tanh", "erfc")


class Unsuited(Exception):
    """The compiled kernel could not vouch for its answers on these problems."""


def _above(roots: Sequence[Expr], marked: Collection[Expr], *, but_series: bool = False) -> set[Expr]:
    """The nodes that depend on any of `marked`."""
    found = set(marked)
    for each in ex.walk(roots):
        if not found.isdisjoint(each.args) and not (but_series and each.op == "series"):
            found.add(each)
    return found


def _largest(roots: Sequence[Expr], inside: Collection[Expr], stop: Collection[Expr] = ()) -> list[Expr]:
    """The nodes just outside `inside`, on the way down from `roots`."""
    parts = [*roots, *(arg for each in ex.walk(roots, stop=stop) if each in inside for arg in each.args)]
    return list(dict.fromkeys(each for each in parts if each not in inside))


def _varying_leaves(problems: Problems) -> set[Expr]:
    inputs, names = problems.inputs, problems.model.structure.series
    leaves = {ex.parameter(index) for index, value in enumerate(inputs.parameters) if np.ndim(value)}
    leaves |= {ex.node("series", names.index(name), [ex.TIME]) for name in problems.series}
    return leaves | ({ex.PERIOD} if np.ndim(inputs.period) else set())


def timing_parameters(problems: Problems) -> list[int]:
    """The parameters that move a jump, a kink, a steep power or the period. Problems that share them share a mesh."""
    plan = plan_of(problems.model.structure)
    roots = plan.effects.outputs + plan.resting
    direct = _above(roots, [ex.TIME], but_series=True)
    moving = [problems.model.structure.period, *wave_turns(problems.model.structure)]
    for each in ex.walk(roots, ex.ON_TIME):
        steep = each.op == "pow" and not (each.args[1].op == "number" and abs(each.args[1].value) <= 8)
        if each.op in JUMPS or ((each.op in KINKS or steep) and each in direct) or each.op in ("lgamma", "gammaincc"):
            moving.append(each)
    if not _varying_leaves(problems).isdisjoint(each for each in ex.walk(moving) if each.op == "series"):
        raise Unsuited
    return [index for index in ex.leaves(moving, "parameter") if np.ndim(problems.inputs.parameters[index])]


def _mean_error(state: DiseaseFree) -> float:
    """Each compartment's mean error over its mean size, added up."""
    if state.rough is None:
        return 0.0
    times, weights = mesh.quadrature(np.array([0.0, 1.0]) if state.edges is None else state.edges)
    best = state.at(times) + np.zeros((len(times), 1))
    sizes, errors = weights @ best, weights @ np.abs(state.rough(times) - best)
    return float((errors[sizes > 0] / sizes[sizes > 0]).sum())


class Stage:
    """For problems that share their timing parameters. `base` is the disease-free state of one of them."""

    def __init__(self, problems: Problems, base: DiseaseFree, inputs: Inputs) -> None:
        self.problems, self.base, self.inputs, self.plan = problems, base, inputs, plan_of(problems.model.structure)
        plan, structure, demography = self.plan, problems.model.structure, self.plan.demography
        varying = _varying_leaves(problems)
        starts = [structure.initial_program.outputs[index] for index in (*demography.needed, *structure.infected)]
        self.own_state = not varying.isdisjoint(ex.walk(demography.slopes.outputs + starts))
        if any(each.op == "series" and each in varying for each in ex.walk(starts)):
            raise Unsuited
        seasonal = [ex.state(int(index)) for index in demography.free] if demography.timing.varies else []
        self.orbit = dict(zip(seasonal, demography.slopes.outputs, strict=False)) if self.own_state else {}
        idle = [plan.resting[i] for i in plan.imports] + [
            e for e, bad in zip(plan.effects.outputs, plan.misplaced, strict=True) if bad
        ]
        # The guards must all be 0 or more: the rates without infection, and minus those that must vanish.
        guards = [-each for each in idle + plan.carriers[1].outputs] + list(self.orbit)
        self.guards = guards + ([] if structure.from_equations else plan.background[1].outputs)
        self.roots = [*plan.effects.outputs, *self.guards, *self.orbit.values()]
        self.timed = _above(self.roots, [ex.TIME, *seasonal])
        self.own = _above(self.roots, varying | {ex.state(index) for index in demography.needed if self.own_state})
        self.rough = any(each.op in KINKS | {"sqrt", "pow"} for each in self.timed & self.own)
        by_state = {each.op for each in self.timed if each.depends & ex.ON_STATE}
        if by_state & JUMPS:
            raise Unsuited
        self.rough |= bool(by_state & KINKS)

    def _watched(self, orbital: set[Expr]) -> list[Expr]:
        """Quantities that must change by less than 1 from node to node, or else a pulse could hide between."""
        watched = []
        for each in ex.walk(self.roots):
            if each in self.timed and each in self.own and each not in orbital:
                if each.op in _WAVES:
                    watched.append(each.args[0])
                elif each.op == "gate" and each.args[1].op == "gate":
                    watched.append(2 * each.args[0] / (each.args[0] + each.args[1].args[0]))
        return watched

    @cached_property
    def _parts(self) -> tuple[list[Expr], list[Expr], dict[Expr, int], list[Expr], list[Expr]]:
        orbital = _above(self.roots, self.orbit)
        watched = self._watched(orbital)
        roots = self.roots + watched
        timed, own = _above(roots, self.timed), _above(roots, self.own)
        series = {
            e: self.inputs.series[e.value].coefficients.shape[-1]
            for e in ex.walk(roots)
            if e.op == "series" and e in own
        }
        edge = _largest(roots, timed & own, stop=series)
        seasonal = [each for each in _largest(self.roots, orbital) if each in timed and each in own]
        return [e for e in edge if e not in timed], [e for e in edge if e in timed], series, seasonal, watched

    def layout(self, entries: Sequence[Entry], size: int) -> Layout:
        constants, shared, series, seasonal, watched = self._parts
        guards = [each for each in self.guards if each not in constants]
        effects, nonlinear = self.plan.effects.outputs, bool(self.plan.demography.nonlinear.any())
        return Layout(
            constants=constants,
            shared=shared,
            series=series,
            seasonal=seasonal,
            orbit=self.orbit,
            effects=effects,
            guards=guards,
            watched=watched,
            entries=entries,
            size=size,
            nonlinear=nonlinear,
        )

    @cached_property
    def _states_and_distances(self) -> tuple[Array, Array]:
        problems, structure = self.problems, self.problems.model.structure
        if not self.own_state:
            return self.base.at(np.zeros(1)).reshape(-1), np.full(len(problems), _mean_error(self.base))
        initial = structure.initial_program(problems.inputs, np.zeros(len(problems)))
        healthy = healthy_start(structure, problems.inputs, initial)
        start = np.where((initial >= 0).all(axis=1, keepdims=True), healthy, np.nan)
        if self.orbit or not len(self.plan.demography.free):
            return start, np.zeros(len(problems))
        return equilibria(self.plan.demography, problems.inputs, start, problems.model.period)

    @property
    def states(self) -> Array:
        """Each problem's disease-free state or, for an orbit, its start."""
        return self._states_and_distances[0]

    @property
    def distances(self) -> Array:
        """The relative errors of those states, added over the compartments. The kernel measures its orbits itself."""
        return self._states_and_distances[1]

    @cached_property
    def rows(self) -> Array:
        """The kernel's inputs, with the axes (row, problem). A problem that must not run has NaN."""
        problems, (constants, _, series, _, _) = self.problems, self._parts
        names, count = problems.model.structure.series, len(problems)
        values = [np.broadcast_to(each, count) for each in Program(constants).run(problems.inputs, 0.0, self.states)]
        signed = set(self.plan.effects.outputs + self.guards)
        rows = [np.where(v >= 0, v, np.nan) if each in signed else v for each, v in zip(constants, values, strict=True)]
        for each in series:
            rows += list(
                pieces(problems.series[names[each.value]], self.inputs.series[each.value].interpolation)
                .reshape(count, -1)
                .T
            )
        return np.array(rows, dtype=float).reshape(-1, count)

    @cached_property
    def edges(self) -> Array:
        """The coarsest mesh. The lowest point of each shared season is an edge, where a negative rate would show."""
        _, shared, series, _, _ = self._parts
        features = Timing([*shared, *series]).over_period(self.inputs)
        edges = mesh.merge(features.stops, features.extremes)
        if self.base.edges is not None and not self.own_state:
            edges = mesh.merge(edges, self.plan.demography.timing.over_period(self.inputs).stops)
        return mesh.limit_width(edges, min(self.inputs.period / 48, float(np.diff(features.edges).max())))

    def shared(self, edges: Array) -> Array:
        constants, shared, series, _, _ = self._parts
        times = mesh.points(edges, np.array([0.0, 0.5, 1.0])).ravel()
        columns, first = [Program(shared)(self.inputs, times, self.base.at(times))], len(constants)
        for each, powers in series.items():
            given = self.inputs.series[each.value]
            piece, place = np.divmod(times * len(given.values) / self.inputs.period - given.offset, 1.0)
            columns.append(np.column_stack([first + piece % len(given.values) * powers, place]))
            first += len(given.values) * powers
        return np.hstack(columns)
