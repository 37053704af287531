"""The `Problem` J' = (F(t) - V(t)) J of a large model, in which F and V are known by their products with vectors.

Pulses make J jump, as `jumps` describes.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Literal, NamedTuple

import numpy as np

from epicycle.arrays import Array, Sampler
from epicycle.expressions import graph as ex
from epicycle.expressions import vectors
from epicycle.expressions.derivative import pullback
from epicycle.expressions.graph import Expr
from epicycle.expressions.vector_program import Staged, pieces_of
from epicycle.linear.arrays.jumps import CaseJumps, jumps_of
from epicycle.linear.arrays.plan import SCALE, ArrayPlan
from epicycle.linear.arrays.timetable import Timetable
from epicycle.linear.curves import daily_times
from epicycle.linear.disease_free import DiseaseFree
from epicycle.linear.problem import Part
from epicycle.linear.system import Linear
from epicycle.model.calendar import Calendar
from epicycle.model.grouped import GroupedModel
from epicycle.numerics import mesh
from epicycle.numerics.periodic.operator_floquet import System
from epicycle.numerics.periodic.operator_steps import Jumps

_STABLE_STEP = 3.0
"""Times the fastest rate of leaving. The spectrum then lies in a disc on which the steps are stable."""
_FEWEST_CELLS = 12
_LATE = 0.15
"""The last share of the period. Empirical."""
_MOST_KEPT = 25_000_000
"""The floats of seasons that the mean of F keeps between its products."""


def constant_or_path(state: Sampler, period: float) -> Array | Sampler:
    """A state that is the same at all times as a plain array, so that what depends on it is computed once."""
    found = state(np.array([0.0, period / 2]))
    return found if found.ndim == 1 else state


class Means(NamedTuple):
    """A problem with constant rates: the product with its F, and its flows out of the infected.

    Each of those has a source, a target or -1, and a rate per head.
    """

    infections: Callable[[Array], Array]
    sources: Array
    targets: Array
    rates: Array


class _Products:
    """An `Action`, from an expression in `vector` and the scale."""

    def __init__(self, product: Expr, vector: Expr, model: GroupedModel, state: Sampler, jumps: Jumps) -> None:
        self.jumps = jumps
        self._staged = Staged([product], model.inputs, [vector, SCALE], constant_or_path(state, model.period))
        self.seasonal_size = self._staged.seasonal_size
        self.seasons = self._staged.seasons

    def times_vector(self, season: Any, scale: float, vector: Array) -> Array:
        return self._staged.at(season, vector, scale)[0]


@dataclass(frozen=True, eq=False)
class Operators:
    """`counted` marks the compartments whose infections count as new. The rates are smooth between `edges`.

    `written_out` gives the same problem by its entries, if the model is small enough for that.
    """

    model: GroupedModel
    plan: ArrayPlan
    state: DiseaseFree
    timetable: Timetable
    edges: Array
    counted: Array
    written_out: Callable[[], Linear] | None

    kind: ClassVar[Literal["vectors"]] = "vectors"
    backwards: ClassVar[bool] = False

    @property
    def names(self) -> tuple[str, ...]:
        return self.model.infected

    @property
    def calendar(self) -> Calendar:
        return self.model.calendar

    @property
    def has_orbit_error(self) -> bool:
        return self.state.rough is not None

    @property
    def receivers(self) -> list[int]:
        entered = sorted({*self.plan.receivers, *self.plan.pulses.receivers})
        return [index for index in entered if self.counted[index]]

    @property
    def counts_all(self) -> bool:
        return bool(self.counted[[*self.plan.receivers, *self.plan.pulses.receivers]].all())

    @cached_property
    def jumps(self) -> CaseJumps:
        return jumps_of(self.timetable, self.plan.when_acting(self.timetable), self.state.at)

    @cached_property
    def is_wiped_out(self) -> bool:
        """Whether the pulses leave no case at all after some periods, however well the infection spreads."""
        return self.wipes_out(np.ones(len(self.names), dtype=bool))

    def wipes_out(self, part: Array) -> bool:
        """The same for the compartments marked in `part`, taken alone."""
        if not self.jumps or self.jumps.staying.all():
            return False
        everywhere = np.ones(len(self.names), dtype=bool)
        infections = self.counting(range(len(self.names))).mean_infections
        sources, targets, rates, _ = self._moves
        moving = (targets >= 0) & (rates > 0)

        def spread(held: Array) -> Array:
            """With all that the flows can fill from it."""
            while True:
                more = held | (infections(1.0 * held) > 0) if not held.all() else held.copy()
                more[targets[moving & held[sources]]] = True
                more &= part
                if (more == held).all():
                    return held
                held = more

        held, products = part, self.jumps.products(everywhere).values()
        while held.any():
            earlier = held
            for product in products:
                held = spread(part & (product(1.0, 1.0 * held) > 0))
            if (held == earlier).all():
                return False
        return True

    def counting(self, types: Sequence[int]) -> Operators:
        counted = np.isin(np.arange(len(self.names)), types)
        whole = self.written_out
        return replace(self, counted=counted, written_out=whole and (lambda: whole().counting(types)))

    def parts(self) -> Sequence[Part]:
        """None: its solver needs no irreducible parts, and no other method takes it."""
        return ()

    def curve_times(self) -> Array:
        times = daily_times(self.calendar, self.edges)
        return mesh.merge(times, self.timetable.times) if self.jumps else times

    def staged(self, outputs: Sequence[Expr]) -> Staged:
        """Expressions in the cases, on the disease-free state."""
        state = constant_or_path(self.state.at, self.model.period)
        return Staged(outputs, self.model.inputs, [self.plan.cases], state)

    def new_infections(self, times: Array, cases: Array) -> Array:
        """F(t) times the cases, with the axes (time, compartment). The cases may have an axis of time."""
        size, found = len(self.names), []
        staged = self.staged([self.plan.new_infections(self.counted)])
        for rows in pieces_of(np.arange(len(times)), size):
            [values] = staged.along(times[rows], cases[rows] if cases.ndim > 1 else cases)
            found.append(vectors.widened(values, size))
        return np.concatenate(found)

    def transmission(self, times: Array) -> dict[str, Array]:
        """For each compartment, with all its members together."""
        ones, position = np.ones(len(self.names)), self.plan.position
        values, means = self.new_infections(times, ones), self.mean_infections(ones)
        found = {}
        for name, family in self.model.families.compartments.items():
            rows = position[family.members][position[family.members] >= 0]
            if means[rows].any():
                found[name] = values[:, rows].sum(axis=1) / means[rows].sum()
        return found

    @cached_property
    def mean_infections(self) -> Callable[[Array], Array]:
        """The product with the mean of F over the period."""
        staged, size = self.staged([self.plan.new_infections(self.counted)]), len(self.names)
        times, weights = mesh.quadrature(self.edges)
        pieces = pieces_of(np.arange(len(times)), size)
        kept = [staged.tables(times[rows]) for rows in pieces] if len(times) * staged.seasonal_size < _MOST_KEPT else []

        def product(cases: Array) -> Array:
            total = np.zeros(size)
            for k, rows in enumerate(pieces):
                [values] = staged.at(kept[k] if kept else staged.tables(times[rows]), cases)
                total += weights[rows] @ values if np.ndim(values) > 1 else weights[rows].sum() * values
            return total / self.model.period

        return product

    @cached_property
    def _moves(self) -> tuple[Array, Array, Array, Array]:
        """For the flows out of the infected: their two ends among the cases, and their mean rates per head.

        Then, for each cell, the fastest rate at which any compartment is left.
        """
        sources, targets, per_head = self.plan.departures
        size, count = len(self.names), len(sources)
        staged = self.staged([per_head, vectors.assemble(size, [(sources, per_head)])])
        times, weights = mesh.quadrature(self.edges)
        means, fastest = np.zeros(count), np.empty(len(times))
        for rows in pieces_of(np.arange(len(times)), count):
            rates, leaving = staged.along(times[rows], np.ones(size))
            means += weights[rows] @ rates / self.model.period
            fastest[rows] = leaving.max(axis=1)
        return sources, targets, means, fastest.reshape(len(self.edges) - 1, -1).max(1)

    def means(self, weights: Array | float = 1.0) -> Means:
        """With each rate replaced by its mean, and each column of each jump spread over the period.

        `weights` multiply those columns, and have the axes (instant, compartment).
        """
        flows, jumps = Means(self.mean_infections, *self._moves[:3]), self.jumps
        if not jumps:
            return flows
        weights = np.broadcast_to(weights / self.model.period, (len(jumps), len(self.names)))
        infections = jumps.as_infection_rate(self.counted, weights)
        sources, targets, shares = jumps.moves
        return Means(
            infections=lambda cases: flows.infections(cases) + infections(cases),
            sources=np.append(flows.sources, sources),
            targets=np.append(flows.targets, targets),
            rates=np.append(flows.rates, (shares * weights[:, sources]).sum(axis=0)),
        )

    @cached_property
    def stable_pieces(self) -> Array:
        """Into how many explicit steps each cell must be cut."""
        widths = np.diff(self.edges)
        needed = np.maximum(widths * self._moves[3] / _STABLE_STEP, widths * _FEWEST_CELLS / self.model.period - 1e-9)
        return np.ceil(needed).clip(1)

    def _first_mesh(self) -> Array:
        """Stable steps, halved after a late pulse. Its transient's error has no time to fade, and looks like growth."""
        edges, times = mesh.split(self.edges, self.stable_pieces), self.timetable.times
        late = times[times > (1 - _LATE) * self.model.period]
        return mesh.split(edges, 1 + (edges[:-1] >= late[0])) if len(late) else edges

    @cached_property
    def system(self) -> System:
        model, plan, state = self.model, self.plan, self.state
        slopes = plan.slopes(self.counted, SCALE)
        values = vectors.Given("values", len(self.names)).on()
        transposed = pullback([(slopes, values)], [plan.cases]).get(plan.cases, ex.ZERO)
        jumps, rough = self.jumps, None
        if state.rough is not None:
            rough_jumps = replace(jumps, before=self.timetable.before(state.rough)).products(self.counted)
            rough = _Products(slopes, plan.cases, model, state.rough, rough_jumps)
        return System(
            size=len(self.names),
            edges=self._first_mesh(),
            forwards=_Products(slopes, plan.cases, model, state.at, jumps.products(self.counted)),
            transposed=_Products(transposed, values, model, state.at, jumps.products(self.counted, transposed=True)),
            rough=rough,
        )
