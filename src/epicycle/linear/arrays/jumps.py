"""What the pulses of a large model do to a few cases: at each instant, they multiply them by I - L + G / λ.

G holds the new infections, and L all other moves. Like F and V, they are known by their products with vectors.
The share that stays in each compartment is kept apart. So a pulse that takes everyone leaves exactly nobody, and a few
arrivals are not lost in the rounding of many departures.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from epicycle.arrays import Array, Sampler
from epicycle.expressions import graph as ex
from epicycle.expressions import vectors
from epicycle.expressions.derivative import pullback
from epicycle.expressions.graph import Expr
from epicycle.expressions.vector_program import Staged, pieces_of
from epicycle.linear.arrays.plan import SCALE, Effects
from epicycle.linear.arrays.timetable import Timetable
from epicycle.numerics.periodic.operator_steps import Jumps

_NOBODY = 1e-14
"""A share that stays is 0 below this, as 1 - 0.7 - 0.3 is but for rounding."""


@dataclass(frozen=True, eq=False)
class CaseJumps:
    """`effects` are those of the pulses at `times`, on the state `before` them. With no pulse of cases it is false."""

    timetable: Timetable
    effects: Effects
    times: Array
    before: Sampler

    def __len__(self) -> int:
        return len(self.times)

    @property
    def _size(self) -> int:
        return self.effects.cases.size

    def _staged(self, outputs: Sequence[Expr], *given: Expr) -> Staged:
        return Staged(outputs, self.timetable.model.inputs, given or [self.effects.cases], self.before)

    def _at_each(self, output: Expr, cases: Array) -> Array:
        """An expression in the cases, with the axes (instant, entry). The cases may have the first axis too."""
        staged, cases = self._staged([output]), np.broadcast_to(cases, (len(self), self._size))
        pieces = pieces_of(np.arange(len(self)), len(self.timetable.model.compartments))
        return np.concatenate([staged.along(self.times[rows], cases[rows])[0] for rows in pieces])

    @cached_property
    def moves(self) -> tuple[Array, Array, Array]:
        """For the pulses out of the infected: their two ends among the cases, and their shares at each instant."""
        sources, targets, per_head = self.effects.departures
        shares = self._at_each(per_head, np.ones(self._size))
        return sources, targets, np.broadcast_to(shares, (len(self), len(sources)))

    @cached_property
    def leaving(self) -> Array:
        """The diagonal of L, with the axes (instant, compartment)."""
        sources, _, shares = self.moves
        return np.array([np.bincount(sources, each, self._size) for each in shares]).reshape(len(self), self._size)

    @cached_property
    def staying(self) -> Array:
        """That of I - L."""
        return np.where(self.leaving < 1 - _NOBODY, 1 - self.leaving, 0.0)

    def new_infections(self, counted: Array, cases: Array) -> Array:
        """G times the cases, in the rows `counted`, with the axes (instant, compartment)."""
        return vectors.widened(self._at_each(self.effects.new_infections(counted), cases), self._size)

    def products(self, counted: Array, *, transposed: bool = False) -> Jumps:
        """With the rows `counted` of G multiplied by the scale."""
        if not self:
            return {}
        vector, arriving = self.effects.cases, self.effects.arrivals(counted, SCALE)
        if transposed:
            vector = vectors.Given("values", self._size).on()
            arriving = pullback([(arriving, vector)], [self.effects.cases], guarded=True).get(
                self.effects.cases, ex.ZERO
            )
        staged = self._staged([arriving], vector, SCALE)

        def product(season: Any, staying: Array, scale: float, vector: Array) -> Array:
            return staying * vector + staged.at(season, vector, scale)[0]

        each = zip(self.times.tolist(), staged.seasons(self.times), self.staying, strict=True)
        return {time: partial(product, season, staying) for time, season, staying in each}

    def as_infection_rate(self, counted: Array, weights: Array) -> Callable[[Array], Array]:
        """The product with the sum of G over the instants, each column times its entry of `weights`."""
        staged = self._staged([self.effects.new_infections(counted)])
        seasons = staged.seasons(self.times)
        return lambda cases: sum(
            (staged.at(season, weight * cases)[0] for season, weight in zip(seasons, weights, strict=True)),
            np.zeros(self._size),
        )

    def _own_infections(self) -> Array:
        """The diagonal of G at each instant, from its products with single cases."""
        everywhere, found = np.ones(self._size, dtype=bool), np.zeros((len(self), self._size))
        infections, cases = self.effects.new_infections(everywhere), self.effects.cases
        causes = pullback([(infections, cases)], [cases], guarded=True)
        if cases not in causes:
            return found
        staged = self._staged([infections, causes[cases]])
        single = self._staged([infections])
        for row, (both, season) in enumerate(zip(staged.seasons(self.times), single.seasons(self.times), strict=True)):
            into, by = (vectors.widened(each, self._size) for each in staged.at(both, np.ones(self._size)))
            for columns in pieces_of(np.flatnonzero((into > 0) & (by > 0)), self._size):
                ones = 1.0 * (columns[:, None] == np.arange(self._size))
                if len(columns):
                    found[row, columns] = (single.at(season, ones)[0] * ones).sum(axis=1)
        return found

    def as_rates(self) -> Array | None:
        """What makes each column of each jump the constant rate that does the same in a period: ln(d) / (d - 1).

        d is the column's diagonal entry in I - L + G. There is no such rate where a pulse takes everyone.
        """
        diagonal = self.staying + self._own_infections()
        if not diagonal.all():
            return None
        changed = np.where(diagonal == 1, 2.0, diagonal)
        return np.where(diagonal == 1, 1.0, np.log(changed) / (changed - 1))


def jumps_of(timetable: Timetable, effects: Effects, state: Sampler) -> CaseJumps:
    """For the `effects` of the pulses when they act, on the disease-free `state`."""
    infected = np.array(timetable.model.structure.infected)
    instants = timetable.touching(infected) if effects.active else []
    return CaseJumps(timetable, effects, np.array([each.time for each in instants]), timetable.before(state))
