"""Find the movement between members in equations with groups, however its matrix is written.

Papers write it as Σ L[p, p'] X[p'] with a negative diagonal, as Σ D[p, p'] (X[p'] - X[p]) with a symmetric D, or with a
table whose diagonal holds those who stay. The reader of equations pairs a gain with a loss by their symbols, and in
these only the tables' values show that one member gains what another loses. So the terms are rewritten, to the same
sum, with each move as a gain and as that very loss.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from epicycle.arrays import Array
from epicycle.expressions import graph as ex
from epicycle.expressions.derivative import gradients
from epicycle.expressions.graph import Expr
from epicycle.expressions.program import Inputs, Program
from epicycle.expressions.series import Series

_ROUNDING = 1e-12
"""Rates that add up to less than this share of their sizes cancel."""
_MOST_LOSSES = 2
"""Besides the terms that join members, so many others may hold the moves' losses."""
_PHASES = (np.arange(13) + 0.37) / 13
_NO_LIMIT = 1e300

Term = dict[int, Expr]
"""One term of an equation with indices, with its sign, written out for each member that has it."""


@dataclass(frozen=True, eq=False)
class _Linear:
    """A term that is linear in its own family. `entries` are by the member that gains and the one that it reads."""

    term: Term
    entries: dict[tuple[int, int], Expr]

    @property
    def joins_members(self) -> bool:
        return any(row != column for row, column in self.entries)


def _as_linear(term: Term, members: set[int]) -> _Linear | None:
    read = set(ex.leaves(term.values(), "state"))
    if not read or not read <= members:
        return None
    states = [ex.state(member) for member in read]
    found = zip(term, gradients(list(term.values()), states), strict=True)
    entries = {(row, leaf.value): slope for row, gradient in found for leaf, slope in gradient.items()}
    at_zero = ex.substitute(list(term.values()), dict.fromkeys(states, ex.ZERO))
    is_linear = all(each is ex.ZERO for each in at_zero) and not any(e.depends & ex.ON_STATE for e in entries.values())
    return _Linear(term, entries) if is_linear else None


def _values(rates: Sequence[Expr], inputs: Inputs) -> Array:
    """With the axes (time, rate)."""
    return Program(rates)(inputs, _PHASES * inputs.period)


class _Matrix:
    """The sum of some linear terms: its `moves` off the diagonal, and what each member `loses` beyond those."""

    def __init__(self, terms: Sequence[_Linear]) -> None:
        self.terms = terms
        self.moves: dict[tuple[int, int], Expr] = defaultdict(lambda: ex.ZERO)
        self.parts: dict[int, list[Expr]] = defaultdict(list)
        for each in terms:
            for (row, column), slope in each.entries.items():
                self.parts[column].append(slope)
                if row != column:
                    self.moves[row, column] += slope
        self.loses = {member: -ex.total(parts) for member, parts in self.parts.items()}

    def leaks(self, inputs: Inputs) -> Array:
        """The values of `loses`, with 0 for those that are only rounding."""
        leaks = _values(list(self.loses.values()), inputs)
        sizes = _values([ex.total(ex.apply("abs", each) for each in parts) for parts in self.parts.values()], inputs)
        return np.where(np.abs(leaks) <= _ROUNDING * sizes, 0.0, leaks)


def _candidates(linear: Sequence[_Linear], has_other_gains: bool) -> Iterator[_Matrix]:
    joining = [each for each in linear if each.joins_members]
    # If all is linear, as in Σ C I - g I, a loss that happens to match the gains does not make them moves.
    losses = [each for each in linear if not each.joins_members] if has_other_gains else []
    for count in range(_MOST_LOSSES + 1):
        for chosen in combinations(losses, count):
            yield _Matrix([*joining, *chosen])


def _movement(linear: Sequence[_Linear], has_other_gains: bool, inputs: Inputs) -> _Matrix | None:
    """The terms that together keep the family's total or, if there are none, a matrix that only loses some of it."""
    alone = next(_candidates(linear, has_other_gains))
    rates = _values(list(alone.moves.values()), inputs)
    if not ((rates >= 0).all() and rates.any()):
        return None
    for matrix in _candidates(linear, has_other_gains):
        if not matrix.leaks(inputs).any():
            return matrix
    return alone if (alone.leaks(inputs) >= 0).all() else None


def _paired(matrix: _Matrix, inputs: Inputs) -> Iterator[tuple[int, int, Expr]]:
    """The same sum, as a member, a sign and a term."""
    for (row, column), rate in matrix.moves.items():
        yield row, 1, rate * ex.state(column)
        yield column, -1, rate * ex.state(column)
    others = np.random.default_rng(0).uniform(0.5, 1.5, len(inputs.parameters))
    now, otherwise = (np.abs(matrix.leaks(each)).max(axis=0) for each in (inputs, inputs._replace(parameters=others)))
    exact = _values(list(matrix.loses.values()), inputs)[0]
    for (member, rest), leaks, may_leak, value in zip(matrix.loses.items(), now, otherwise, exact, strict=True):
        if leaks or may_leak:
            # It stays, as other values may be set. What rounding leaves of it now is taken off, and `min` keeps
            # the reader from multiplying it out again.
            noise = 0.0 if leaks or rest.depends & ex.ON_TIME else value
            yield member, -1, ex.apply("min", rest - noise, _NO_LIMIT) * ex.state(member)


def with_moves_paired(terms: Sequence[Term], members: set[int], inputs: Inputs) -> dict[int, Expr] | None:
    """The right-hand sides of one family, or None if its `terms` show no movement. Its series need no data yet."""
    inputs = inputs._replace(series=[Series((1.0,))] * len(inputs.series))
    linear = [found for term in terms if (found := _as_linear(term, members)) is not None]
    if not any(each.joins_members for each in linear):
        return None
    matrix = _movement(linear, len(linear) < len(terms), inputs)
    if matrix is None:
        return None
    sides = dict.fromkeys(sorted(members), ex.ZERO)
    for term in terms:
        if not any(term is each.term for each in matrix.terms):
            for member, value in term.items():
                sides[member] = sides[member] - value.args[0] if value.op == "neg" else sides[member] + value
    for member, sign, value in _paired(matrix, inputs):
        sides[member] = sides[member] + value if sign > 0 else sides[member] - value
    return sides
