"""Write expressions as sums of terms, each a coefficient times a function of time, its *base*.

The 256 rates of infection between 16 ages, q S (home + term × school) / N, have just two bases: 1 and `term`. So the
tables by time stay small however large the model is. Whatever does not split is a base of its own.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from itertools import product

import numpy as np
from scipy import sparse

from epicycle.arrays import Array
from epicycle.batch.tabled.tables import Table
from epicycle.expressions import graph as ex
from epicycle.expressions.graph import Expr
from epicycle.expressions.program import Program

_MOST_TERMS = 6
"""Of one expression. Multiplying out more would cost more than it saves. Empirical."""

_Sum = dict[Expr, Expr]
"""The coefficient of each base."""


def _collected(terms: list[tuple[Expr, Expr]]) -> _Sum:
    found: _Sum = {}
    for base, coefficient in terms:
        found[base] = found.get(base, ex.ZERO) + coefficient
    return found


def _split(node: Expr, parts: list[_Sum]) -> _Sum:
    """The sum for a node that depends on time, from those of its arguments."""
    first, last = (list(parts[place].items()) if parts else [] for place in (0, -1))
    match node.op:
        case "add":
            terms = first + last
        case "sub":
            terms = first + [(base, -coefficient) for base, coefficient in last]
        case "neg":
            terms = [(base, -coefficient) for base, coefficient in first]
        case "mul":
            terms = [(a * b, x * y) for (a, x), (b, y) in product(first, last)]
        case "div" if len(last) == 1:
            terms = [(a / b, x / y) for (a, x), (b, y) in product(first, last)]
        case "div":
            terms = [(base / node.args[1], coefficient) for base, coefficient in first]
        case _:
            terms = [(node, ex.ONE)]
    found = _collected(terms)
    return found if len(found) <= _MOST_TERMS else {node: ex.ONE}


class Terms:
    """Term k is output k of `coefficients` times bases[base_of[k]]. Each row of `sums` adds up those of one output.

    `timed` holds the nodes that change with time.
    """

    def __init__(self, outputs: Sequence[Expr], timed: Collection[Expr]) -> None:
        def visit(node: Expr, parts: list[_Sum]) -> _Sum:
            return _split(node, parts) if node in timed else {ex.ONE: node}

        sums = ex.fold(outputs, visit)
        bases = [base for each in sums for base in each]
        self.bases = list(dict.fromkeys([ex.ONE, *bases]))
        place = {base: index for index, base in enumerate(self.bases)}
        self.base_of = np.array([place[base] for base in bases], dtype=int)
        self.coefficients = Program([coefficient for each in sums for coefficient in each.values()])
        starts = np.cumsum([0, *map(len, sums)])
        self.sums = sparse.csr_array((np.ones(len(bases)), np.arange(len(bases)), starts), (len(sums), len(bases)))

    def values(self, coefficients: Array, bases: Array) -> Array:
        """The outputs, for one value of each base and problem."""
        return self.sums @ (coefficients * bases[self.base_of])

    def bounds(self, coefficients: Array, table: Table) -> tuple[Array, Array, Array]:
        """Over the nodes of a table of the bases: bounds below and above each output, and the size of its terms."""
        ends = [coefficients * end[self.base_of] for end in (table.low, table.high)]
        low, high = np.minimum(*ends), np.maximum(*ends)
        return self.sums @ low, self.sums @ high, self.sums @ np.maximum(high, -low)

    def at_nodes(self, output: int, coefficients: Array, table: Table) -> Array:
        """One output, with the axes (node, problem)."""
        terms = range(*self.sums.indptr[output : output + 2])
        return np.sum([coefficients[term] * table.of_base(self.base_of[term]) for term in terms], axis=0)
