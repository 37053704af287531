"""A model of flows as a system to integrate: states, and each flow's count between given times."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from epicycle.arrays import Array
from epicycle.compiled.source import Scalar, series_shapes
from epicycle.errors import NoAnswerError, warn
from epicycle.expressions import graph as ex
from epicycle.expressions.derivative import linear_parts
from epicycle.linear.linearise import check_values
from epicycle.model.inner import InnerModel
from epicycle.model.periodicity import surely_periodic
from epicycle.model.structure import Structure
from epicycle.model.timing import Features, Timing
from epicycle.numerics import mesh
from epicycle.numerics.stepping.follow import Follower, Point
from epicycle.numerics.stepping.ivp import SolverFailure

_NODES = 5

# The counts of the flows in a cell must add up to the change in each compartment. The first three
# numbers say how closely, and were found by trial.
_DRIFT = 100
"""The solver's error over many steps, as a multiple of the tolerance of one."""
_MINOR = 1e-3
"""A compartment below this share of its usual size is held to the tolerance of that share, and not to its own."""
_TRACE = 1e-20
"""The least usual size of an uninfected compartment, as a share of the largest."""
_UNDERFLOW = 1e-290
"""Below this, floats start to lose digits."""
_THINNEST = 1e-9
"""A cell below this share of the period is not split, as rounding of the time spoils its count."""
_SPLIT_POWER, _MOST_PIECES = 0.15, 32
"""The quadrature's error falls as the 10th power of the width. Splitting as for the 7th leaves room for kinks."""
_MOST_ROUNDS, _MOST_CELLS, _MOST_COUNTS = 12, 100_000, 20_000_000


class _Code:
    def __init__(self, structure: Structure, series: tuple[tuple[int, str], ...]) -> None:
        self.structure, self.series, self.timing = structure, series, Timing(structure.rates)
        nowhere = len(structure.compartments)
        ends = [[nowhere if end is None else end for end in (flow.source, flow.target)] for flow in structure.flows]
        self.ends = np.array(ends, dtype=np.uint64)
        self.infected = np.isin(np.arange(nowhere), structure.infected)
        self.slopes = lru_cache(maxsize=8)(self._slopes)
        self.staying_empty = lru_cache(maxsize=8)(self._staying_empty)

    @cached_property
    def contagious(self) -> Array:
        """Which flows stop when nobody is infected."""
        parts = linear_parts(self.structure.rates, [ex.state(index) for index in self.structure.infected])
        return np.array([resting is ex.ZERO for resting, _ in parts])

    @cached_property
    def has_imports(self) -> bool:
        """Whether a flow into or out of the infected goes on when nobody is infected."""
        return bool(self.structure.stoichiometry[~self.contagious][:, self.infected].any())

    def _staying_empty(self, empty: frozenset[int], unset: tuple[int, ...]) -> frozenset[int]:
        """Those of the `empty` compartments that nothing can ever fill, where the parameters `unset` are 0."""
        zero_parameters = dict.fromkeys(map(ex.parameter, unset), ex.ZERO)
        slopes = ex.substitute(self.structure.slopes(self.structure.rates), zero_parameters)
        while True:
            there = ex.substitute(slopes, dict.fromkeys(map(ex.state, empty), ex.ZERO))
            filled = {index for index in empty if there[index] is not ex.ZERO}
            if not filled:
                return empty
            empty -= filled

    def _slopes(self, empty: frozenset[int]) -> Scalar:
        """The right-hand side, with the compartments that stay `empty` cut out of it.

        A stiff solver mixes all compartments in its linear algebra. Rounding would put a trace of
        infection where there is none, and in time that trace would grow into an epidemic.
        """
        rates = ex.substitute(self.structure.rates, dict.fromkeys(map(ex.state, empty), ex.ZERO))
        slopes = self.structure.slopes(rates)
        return Scalar([ex.ZERO if index in empty else slope for index, slope in enumerate(slopes)], self.series)

    @cached_property
    def rates(self) -> Scalar:
        return Scalar(self.structure.guarded_rates, self.series)


_code = lru_cache(maxsize=32)(_Code)


@dataclass(frozen=True, eq=False)
class Path:
    """`states` at each of some times. `counts` of the flows, and `areas` under the states, between them."""

    states: Array
    counts: Array
    areas: Array
    end: Point


def starting_state(model: InnerModel, start: float, *, quiet: bool = False) -> Array:
    """[initial], or else one case in a model that has nothing but cases."""
    state, structure = model.initial_state(start), model.structure
    if structure.initial or len(model.infected) < len(state):
        return state
    if model.kind == "ode" and _code(structure, series_shapes(model.series_data)).has_imports:
        return state
    state[structure.infected[0]] = 1.0
    if not quiet:
        warn(f"the model has no [initial] table, so the run starts from {model.infected[0]} = 1")
    return state


class System:
    def __init__(self, model: InnerModel, rtol: float = 1e-10) -> None:
        self.model = model
        self.rtol = rtol
        self.inputs = model.inputs
        self._followers: dict[frozenset[int], Follower] = {}
        self.code = _code(model.structure, series_shapes(model.series_data))
        self.periodic = surely_periodic(model)

    def rates(self, t: Array, states: Array) -> Array:
        return self.model.structure.rate_program(self.inputs, t, states)

    @cached_property
    def linear(self) -> Array:
        """The compartments that can be scaled up together in a deep trough: the infected, unless there are imports."""
        return self.code.infected & (not self.code.has_imports)

    def _follower(self, point: Point) -> Follower:
        empty = frozenset(np.flatnonzero(point.values == 0).tolist())
        if empty:
            unset = tuple(index for index, value in enumerate(self.inputs.parameters) if value == 0)
            empty = self.code.staying_empty(empty, unset)
        if empty not in self._followers:
            self._followers[empty] = Follower(self.code.slopes(empty).bound(self.inputs), self.linear, self.rtol)
        return self._followers[empty]

    def _unscaled(self, values: Array, log_scales: Array | float) -> Array:
        return np.where(self.linear, values * np.exp(log_scales), values)

    def periods(self, start: float, end: float) -> Iterator[tuple[Array, Features, float]]:
        """The span in whole or part periods: the ends of each, its features, and the shift to apply to them."""
        period = self.model.period
        cuts = mesh.merge(np.array([start, end]), period * np.arange(math.floor(start / period), end / period))
        for ends in np.column_stack([cuts[:-1], cuts[1:]]):
            if self.periodic:
                yield ends, self.code.timing.over_period(self.inputs), period * math.floor(ends.mean() / period)
            else:
                yield ends, self.code.timing.during(self.inputs, *ends.tolist()), 0.0

    def stops(self, start: float, end: float) -> Array:
        inner = [features.stops + shift for _, features, shift in self.periods(start, end)]
        return mesh.merge(np.array([start, end]), np.concatenate(inner))

    def check_rates(self, state: Array, start: float, end: float) -> None:
        """Refuse a rate that is negative or undefined because of the season or a parameter."""
        structure = self.model.structure
        # In a thin population, only the time and the parameters can make a rate negative.
        thin = 1e-9 * (state + 1e-3 * (state.max() or 1.0)) * np.where(self.code.infected, 1e-3, 1.0)
        end = min(end, start + self.model.period) if self.periodic else end
        for ends, features, shift in self.periods(start, end):
            times = (features.probes + shift).clip(*(ends + np.array([1e-13, -1e-13]) * mesh.reach(ends)))
            values, sparse = self.rates(times, np.maximum(state, thin)), self.rates(times, thin)
            values = np.where(sparse >= 0, np.maximum(np.nan_to_num(values), 0), values)
            floor = -1e-12 * np.nan_to_num(np.abs(values).max(axis=0))
            signed = np.array([structure.from_equations and not flow.new for flow in structure.flows])
            check_values(self.model, list(structure.flows), times, values, np.where(signed, -np.inf, floor))

    def _follow(self, point: Point, stops: Array, times: Array) -> tuple[Array, Array, Point]:
        try:
            return self._follower(point).run(point, stops, times)
        except SolverFailure as failure:
            sizes = np.abs(failure.state)
            huge = sizes.max() > 1e8 * max(point.values.max(), 1e-300)
            index = int(sizes.argmax()) if huge else failure.component
            what = (
                "blows up"
                if huge
                else "goes below zero"
                if failure.state[index] < 0
                else "cannot be followed by the solver"
            )
            when = self.model.calendar.describe(failure.time)
            raise NoAnswerError(f"'{self.model.compartments[index]}' {what} at {when}") from None

    def advance(self, point: Point, start: float, end: float) -> Point:
        return self._follow(point, self.stops(start, end), np.zeros(0))[2]

    def _allowed_imbalance(self, states: Array, counts: Array) -> Array:
        """How far the counts may be from the change of state, with the axes (cell, compartment)."""
        turnover = np.abs(counts) @ np.abs(self.model.structure.stoichiometry) + states[1:] + states[:-1]
        # The infected rise and fall together, so each is measured against the largest of them at that time.
        most_infected = states[1:, self.code.infected].max(axis=1, keepdims=True)
        usual = np.where(self.code.infected, most_infected, states.max(axis=0) + _TRACE * states.max())
        return self.rtol * (_DRIFT * turnover + _MINOR * usual) + _UNDERFLOW

    def _counted(self, point: Point, stops: Array, edges: Array) -> tuple[Array, Path]:
        """The path on `edges`, refined until the quadrature of the flows accounts for every change."""
        changes, (nodes, weights) = self.model.structure.stoichiometry, mesh.gauss(_NODES)
        for _ in range(_MOST_ROUNDS):
            widths = np.diff(edges)[:, None]
            times = edges[:-1, None] + widths * np.append(nodes, 1.0)
            values, scales, end = self._follow(point, stops, times.ravel())
            values, scales = values.reshape(*times.shape, -1), scales.reshape(*times.shape, 1)
            rates = self.rates(times[:, :-1], values[:, :-1]) * np.exp(scales[:, :-1] * self.code.contagious)
            values = self._unscaled(values, scales)
            states = np.vstack([self._unscaled(point.values, point.log_scale), values[:, -1]])
            counts = weights @ rates * widths
            allowed = self._allowed_imbalance(states, counts)
            excess = np.nan_to_num(np.abs(np.diff(states, axis=0) - counts @ changes) / allowed).max(axis=1)
            excess[widths[:, 0] < _THINNEST * self.model.period] = 0.0
            if excess.max() <= 1:
                return edges, Path(states, counts, weights @ values[:, :-1] * widths, end)
            edges = mesh.split(edges, np.where(excess > 1, np.ceil(2 * excess**_SPLIT_POWER).clip(2, _MOST_PIECES), 1))
            if len(edges) * len(changes) > _MOST_COUNTS or excess.size > _MOST_CELLS:
                break
        raise NoAnswerError(f"the flows could not be counted accurately after {self.model.calendar.describe(edges[0])}")

    def path(self, point: Point, times: Array) -> Path:
        """From `point` at times[0], on SciPy's LSODA."""
        states = np.empty((len(times), len(point.values)))
        states[0] = self._unscaled(point.values, point.log_scale)
        counts, areas = np.zeros((len(times) - 1, len(self.code.ends))), np.zeros_like(states[1:])
        for ends, features, shift in self.periods(times[0], times[-1]):
            inside = times[slice(*np.searchsorted(times, ends))]
            edges = mesh.limit_width(
                mesh.merge(mesh.merge(ends, inside), features.edges + shift), self.model.period / 100
            )
            edges, part = self._counted(point, mesh.merge(ends, features.stops + shift), edges)
            rows = np.searchsorted(times, (edges[:-1] + edges[1:]) / 2) - 1
            np.add.at(counts, rows, part.counts)
            np.add.at(areas, rows, part.areas)
            last = np.flatnonzero(np.diff(rows, append=-1))
            states[rows[last] + 1], point = part.states[last + 1], part.end
        return Path(states, counts, areas, point)

    @cached_property
    def _constants(self) -> Array:
        return self.code.rates.constants(self.inputs)

    def quick(self, state: Array, times: Array, edges: Array | None = None) -> tuple[Array, Array] | None:
        """The states and counts by compiled code, or None if the system is too stiff or faint for it.

        `edges` are `times` with the stops among them, for a caller that has them already.
        """
        from epicycle.numerics.stepping.explicit import march

        edges = mesh.merge(times, self.stops(times[0], times[-1])) if edges is None else edges
        budget = int(40 * len(edges) + 30_000 * (1 + (times[-1] - times[0]) / self.model.period))
        code = self.code
        found = march(code.rates.source, self._constants, code.ends, code.infected, state, edges, self.rtol, budget)
        if found is None:
            return None
        places = np.searchsorted(edges, times)
        return found[0][places], np.add.reduceat(found[1], places[:-1])
