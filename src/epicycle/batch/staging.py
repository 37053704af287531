"""Sort the parts of a model by how they vary across a batch, and lay out the kernel's inputs.

A node of the expressions is *timed* if it depends on time, and *own* if it differs between the problems. What is
not timed is computed once for each problem, and what is not own once for each node of the mesh, both by NumPy.
Only what is both is left to the kernel.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from functools import cached_property, reduce
from itertools import product
from operator import mul
from typing import NamedTuple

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
from epicycle.linear.plan import plan_of
from epicycle.model.periodicity import wave_turns
from epicycle.model.structure import Structure
from epicycle.model.timing import Features, Timing, branch, is_curved
from epicycle.numerics import mesh

_WAVES = ("sin", "cos", "tan", "exp", "sinh", "cosh", "tanh", "erfc")
"""Smooth functions that can make a narrow pulse, if their argument moves fast."""
_STEEPEST_POWER = 8
"""A higher power of a wave is a pulse, which needs a mesh of its own. Empirical."""
_FEWEST_STEPS = 48
"""In a period, on the coarsest mesh: four to a month. Empirical."""
_MOST_BRANCHES = 4
"""Of an expression with corners. A product of more would turn too often to tell anything."""


class Unsuited(Exception):
    """The compiled kernel could not vouch for its answers on these problems. The message says why, to follow "as"."""


class _Parts(NamedTuple):
    """As in `Layout`."""

    constants: list[Expr]
    shared: list[Expr]
    series: dict[Expr, int]
    seasonal: list[Expr]
    watched: list[Expr]
    gaps: list[Expr]


def above(roots: Sequence[Expr], marked: Collection[Expr], *, but_series: bool = False) -> set[Expr]:
    """The nodes that depend on any of `marked`."""
    found = set(marked)
    for each in ex.walk(roots):
        if not found.isdisjoint(each.args) and not (but_series and each.op == "series"):
            found.add(each)
    return found


def largest(roots: Sequence[Expr], inside: Collection[Expr], stop: Collection[Expr] = ()) -> list[Expr]:
    """The nodes just outside `inside`, on the way down from `roots`."""
    parts = [*roots, *(arg for each in ex.walk(roots, stop=stop) if each in inside for arg in each.args)]
    return list(dict.fromkeys(each for each in parts if each not in inside))


def _varying_leaves(problems: Problems) -> set[Expr]:
    inputs, names = problems.inputs, problems.model.structure.series
    leaves = {ex.parameter(index) for index, value in enumerate(inputs.parameters) if np.ndim(value)}
    leaves |= {ex.node("series", names.index(name), [ex.TIME]) for name in problems.series}
    if np.ndim(inputs.period):
        leaves.add(ex.PERIOD)
    return leaves


def _is_steep(node: Expr) -> bool:
    if node.op != "pow":
        return False
    exponent = node.args[1]
    return exponent.op != "number" or abs(exponent.value) > _STEEPEST_POWER


def _divisor(node: Expr) -> Expr:
    """What a node divides by, which is 1 for most."""
    if node.op == "pow" and node.args[1].op == "number" and node.args[1].value < 0:
        return node.args[0]
    return node.args[1] if node.op == "div" else ex.ONE


def _gap(kink: Expr) -> Expr:
    """What changes sign at a kink."""
    return kink.args[0] - kink.args[1] if kink.op in ("min", "max") else kink.args[0]


def _without_corners(gap: Expr, timed: Collection[Expr]) -> Expr:
    """A smooth stand-in that changes sign wherever `gap` may, as (w − x)(w + x) does for w − |x|."""

    def branches(node: Expr, of_args: list[list[Expr]]) -> list[Expr]:
        if node not in timed:
            return [node]
        match node.op:
            case "abs":
                found = [*of_args[0], *(-each for each in of_args[0])]
            case "min" | "max":
                found = [each for arg, own in zip(node.args, of_args, strict=True) if arg in timed for each in own]
            case "gate":
                found = of_args[1]
            case _:
                found = [ex.rebuild(node, args) for args in product(*of_args)]
        return found if len(found) <= _MOST_BRANCHES else [node]

    return reduce(mul, ex.fold([gap], branches)[0])


def _is_curve(gap: Expr, timed: Collection[Expr]) -> bool:
    """Whether it is more than a sum of multiples of series, and of kinks of those."""
    return any(
        is_curved(each, ex.ON_TIME) or (each.op == "mul" and all(arg in timed for arg in each.args))
        for each in ex.walk([gap])
        if each in timed
    )


def _varying_among(problems: Problems, roots: Sequence[Expr]) -> list[int]:
    return [index for index in ex.leaves(roots, "parameter") if np.ndim(problems.inputs.parameters[index])]


def _periods(structure: Structure) -> list[Expr]:
    """What sets the period of the model, of its waves and of its pulses."""
    return [structure.period, *wave_turns(structure), *(flow.pulse.every for flow in structure.flows if flow.pulse)]


def period_parameters(problems: Problems) -> list[int]:
    """The parameters that differ between problems and move the period, or that of a wave or a pulse."""
    return _varying_among(problems, _periods(problems.model.structure))


def timing_parameters(problems: Problems) -> list[int]:
    """Those, and the ones that move a jump, a kink or a steep power. Problems that share them share a mesh."""
    plan = plan_of(problems.model.structure)
    roots = plan.effects.outputs + plan.resting
    direct = above(roots, [ex.TIME], but_series=True)
    moving = _periods(problems.model.structure)
    for each in ex.walk(roots, ex.ON_TIME):
        bends = (each.op in KINKS or _is_steep(each)) and each in direct
        if bends or each.op in JUMPS or each.op in ("lgamma", "gammaincc"):
            moving.append(each)
    if not _varying_leaves(problems).isdisjoint(each for each in ex.walk(moving) if each.op == "series"):
        raise Unsuited("a series moves a jump")
    return _varying_among(problems, moving)


def _mean_error(state: DiseaseFree) -> float:
    """Each compartment's mean error over its mean size, added up."""
    if state.rough is None:
        return 0.0
    times, weights = mesh.quadrature(np.array([0.0, 1.0]) if state.edges is None else state.edges)
    best = state.at(times) + np.zeros((len(times), 1))
    sizes = weights @ best
    errors = weights @ np.abs(state.rough(times) - best)
    return float((errors[sizes > 0] / sizes[sizes > 0]).sum())


class Stage:
    """For problems that share their period and, in the model's own kernel, their timing parameters.

    `base` and `inputs` are those of one of them.

    `own_state` says that the disease-free state differs between them. If it has seasons too, or with `follow`,
    `orbit` holds its equations. `rough` says that a kink can fall between the nodes of a shared mesh, and
    `hides_kinks` that it can do so even if each problem has edges at its `own_switches`.
    """

    def __init__(self, problems: Problems, base: DiseaseFree, inputs: Inputs, *, follow: bool = False) -> None:
        structure = problems.model.structure
        self.problems = problems
        self.base = base
        self.inputs = inputs
        self.plan = plan_of(structure)
        demography = self.plan.demography

        varying = _varying_leaves(problems)
        starts = [structure.initial_program.outputs[index] for index in (*demography.needed, *structure.infected)]
        amounts, pulses = demography.pulses.amounts.outputs, self.plan.pulses.table.parts
        dates = [time for index in np.flatnonzero(demography.pulses.matter) for time in pulses[index][0].times]
        self.own_state = not varying.isdisjoint(ex.walk(demography.slopes.outputs + starts + amounts + dates))
        if any(each.op == "series" and each in varying for each in ex.walk(starts)):
            raise Unsuited("[initial] depends on a gridded series")
        has_orbit = demography.timing.varies or bool(dates) or (follow and self.own_state)
        seasonal = [ex.state(int(index)) for index in demography.free] if has_orbit else []
        self.orbit = dict(zip(seasonal, demography.slopes.outputs, strict=False)) if self.own_state else {}
        if self.own_state:
            varying |= {ex.state(index) for index in demography.needed}

        self.guards = self._guards()
        self.roots = [*self.plan.effects.outputs, *self.guards, *self.orbit.values()]
        self.timed = above(self.roots, [ex.TIME, *seasonal])
        self.own = above(self.roots, varying)
        on_state = {each.op for each in self.timed if each.depends & ex.ON_STATE}
        if on_state & JUMPS:
            raise Unsuited("a rate jumps at a time that depends on the disease-free state")
        if any(each.op in JUMPS for each in above(amounts, self.orbit)):
            raise Unsuited("the amount of a pulse jumps with the disease-free state")
        in_kernel = {each.op for each in self.timed & self.own}
        self.has_roots = bool({each.op for each in self.timed} & {"sqrt", "pow"})
        self.hides_kinks = bool(on_state & KINKS)
        self.rough = bool(in_kernel & (KINKS | {"sqrt", "pow"})) or self.hides_kinks

    def _guards(self) -> list[Expr]:
        """What must be 0 or more: minus the rates that must vanish, the orbit, and the rates without infection."""
        plan = self.plan
        imports = [plan.resting[index] for index in plan.imports]
        misplaced = [effect for effect, is_so in zip(plan.effects.outputs, plan.misplaced, strict=True) if is_so]
        guards = [-rate for rate in imports + misplaced + plan.carriers[1].outputs]
        guards += self.orbit
        if not self.problems.model.structure.from_equations:
            guards += plan.background[1].outputs
        return guards

    def watched(self, orbital: set[Expr], *, gates: bool = True) -> list[Expr]:
        """Quantities that must change by less than 1 from node to node, or else a pulse could hide between.

        `gates` need no watching on a mesh that has edges where they open and shut.
        """
        watched = []
        direct = above(self.roots, [ex.TIME], but_series=True)
        for each in ex.walk(self.roots):
            # The shared mesh is made for what all problems share, but without knowing the disease-free state.
            on_state = each.depends & ex.ON_STATE
            if each not in self.timed or each in orbital or not (each in self.own or on_state):
                continue
            if each.op in _WAVES:
                watched.append(each.args[0])
            elif each.op == "gate" and each.args[1].op == "gate" and (gates or on_state):
                # A rate that is open between two limits: twice the place between them.
                watched.append(2 * each.args[0] / (each.args[0] + each.args[1].args[0]))
            elif _is_steep(each) and each in direct:
                # About the log of the power where its base is 1 or more, and tame where the base passes 0.
                watched.append(each.args[1] * ex.apply("log", 1 + each.args[0] * each.args[0]))
            elif (divisor := _divisor(each)) in direct and divisor in self.own:
                # A divisor that dips towards 0 makes a pulse, as in 1 / (1 + (t / w)^8).
                watched.append(ex.apply("log", ex.apply("abs", divisor)))
        return watched

    @cached_property
    def own_switches(self) -> list[Expr]:
        """Expressions that change just where a jump or a kink falls that is not on the shared mesh.

        They may depend on a disease-free state that stands still, but not on one that follows the seasons.
        """
        bends = [each for each in ex.walk(self.roots) if each in self.timed and each.op in JUMPS | KINKS]
        unshared = [each for each in bends if each in self.own or each.depends & ex.ON_STATE]
        switches = [each for each in dict.fromkeys(map(branch, unshared)) if each.depends & ex.ON_TIME]
        moving = above(switches, [each for each in self.timed if each.op == "state"])
        return [each for each in switches if each not in moving]

    def gaps(self, *, of_series: bool) -> list[Expr]:
        """What changes sign at each kink that has no edge. If one turns close to 0, a spike may hide between nodes.

        Those kinks are the ones that a seasonal disease-free state times and, with `of_series`, a gridded series.
        """
        moving = above(self.roots, [each for each in self.timed if each.op == "state"])
        gaps = []
        for kink in ex.walk(self.roots):
            if kink.op not in KINKS or kink not in self.timed:
                continue
            gap = _gap(kink)
            timed, own = above([gap], self.timed), above([gap], self.own)
            if gap in above([gap], moving) or (of_series and gap in own and _is_curve(gap, timed)):
                gaps.append(_without_corners(gap, timed))
        return list(dict.fromkeys(gaps))

    @property
    def needs_own_mesh(self) -> bool:
        """Whether a spike could hide between the nodes of the model's own kernel, which the general one would see.

        It could if the disease-free state times a kink or a pulse of infection, or in a tent such as max(w − |x|, 0).
        """
        orbital = above(self.roots, self.orbit)
        pulses = any(each.op in _WAVES and each in orbital for each in ex.walk(self.plan.effects.outputs))
        tents = any(
            each.op in ("abs", "min", "max") and self.timed.issuperset(each.args) and each in self.own
            for each in ex.walk(self.own_switches)
        )
        return pulses or tents or any(each.depends & ex.ON_STATE for each in self.own_switches)

    @cached_property
    def radicands(self) -> list[Expr]:
        """What stands under a square root, differs between problems, and is known before the disease-free state."""
        inside = [each.args[0] for each in ex.walk(self.roots) if each.op == "sqrt" and each in self.own]
        return [each for each in inside if each.depends & ex.ON_TIME and not each.depends & ex.ON_STATE]

    @cached_property
    def _parts(self) -> _Parts:
        orbital = above(self.roots, self.orbit)
        watched = self.watched(orbital)
        gaps = self.gaps(of_series=True)
        roots = self.roots + watched + gaps
        timed = above(roots, self.timed)
        own = above(roots, self.own)
        series = {
            each: self.inputs.series[each.value].coefficients.shape[-1]
            for each in ex.walk(roots)
            if each.op == "series" and each in own
        }
        on_orbit = self.roots + gaps
        computed_ahead = largest(roots, timed & own, stop=series)
        return _Parts(
            constants=[each for each in computed_ahead if each not in timed],
            shared=[each for each in computed_ahead if each in timed],
            series=series,
            seasonal=[each for each in largest(on_orbit, above(on_orbit, self.orbit)) if each in timed and each in own],
            watched=watched,
            gaps=gaps,
        )

    def layout(self, entries: Sequence[Entry], size: int) -> Layout:
        parts = self._parts
        return Layout(
            constants=parts.constants,
            shared=parts.shared,
            series=parts.series,
            seasonal=parts.seasonal,
            orbit=self.orbit,
            effects=self.plan.effects.outputs,
            guards=[guard for guard in self.guards if guard not in parts.constants],
            watched=parts.watched,
            gaps=parts.gaps,
            entries=entries,
            size=size,
            nonlinear=bool(self.plan.demography.nonlinear.any()),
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
        problems, constants = self.problems, self._parts.constants
        count = len(problems)
        never_negative = set(self.plan.effects.outputs + self.guards)
        rows = []
        for constant, value in zip(constants, Program(constants).run(problems.inputs, 0.0, self.states), strict=True):
            row = np.broadcast_to(value, count)
            rows.append(np.where(row >= 0, row, np.nan) if constant in never_negative else row)
        for series in self._parts.series:
            values = problems.series[problems.model.structure.series[series.value]]
            coefficients = pieces(values, self.inputs.series[series.value].interpolation)
            rows.extend(coefficients.reshape(count, -1).T)
        return np.array(rows, dtype=float).reshape(-1, count)

    @cached_property
    def _features(self) -> Features:
        return Timing([*self._parts.shared, *self._parts.series]).over_period(self.inputs)

    @property
    def breaks(self) -> Array:
        """The jumps and kinks that all problems share, among them the knots of the series."""
        return self._features.breaks

    @cached_property
    def edges(self) -> Array:
        """The coarsest mesh. The lowest point of each shared season is an edge, where a negative rate would show."""
        features = self._features
        edges = mesh.merge(features.stops, features.extremes)
        if self.base.edges is not None and not self.own_state:
            edges = mesh.merge(edges, self.plan.demography.timing.over_period(self.inputs).stops)
        return mesh.limit_width(edges, min(self.inputs.period / _FEWEST_STEPS, float(np.diff(features.edges).max())))

    def shared(self, edges: Array) -> Array:
        """The table of what all problems share, with a row for each node of the mesh."""
        parts = self._parts
        times = mesh.points(edges, np.array([0.0, 0.5, 1.0])).ravel()
        columns = [Program(parts.shared)(self.inputs, times, self.base.at(times))]
        first = len(parts.constants)
        for each, powers in parts.series.items():
            given = self.inputs.series[each.value]
            piece, place = np.divmod(times * len(given.values) / self.inputs.period - given.offset, 1.0)
            columns.append(np.column_stack([first + piece % len(given.values) * powers, place]))
            first += len(given.values) * powers
        return np.hstack(columns)
