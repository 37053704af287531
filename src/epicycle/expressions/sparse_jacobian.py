"""Which states each entry of a vector depends on, and its derivatives by them, as sparse matrices.

Each node has a small matrix for each argument, which says how its entries answer to that argument's.
`Links` joins their patterns into one graph, and `SparseJacobian` multiplies their values by the chain rule.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from epicycle.arrays import Array, Sampler
from epicycle.errors import NoAnswerError
from epicycle.expressions import graph as ex
from epicycle.expressions import vectors
from epicycle.expressions.derivative import partial_slope
from epicycle.expressions.graph import Expr
from epicycle.expressions.program import Inputs
from epicycle.expressions.vector_program import VectorProgram, pieces_of

MOST_ENTRIES = 10_000_000
"""Of any matrix on the way to a Jacobian. That is 120 MB, and its factors take several times as much."""


def _factor(each: Expr, which: int) -> Expr:
    """The numbers that `_entries` needs for one argument of a node."""
    if isinstance(each.value, vectors.Matmul):
        return each.args[1 - which]
    return ex.ONE if isinstance(each.value, vectors.Operation) else partial_slope(each, which)


def _entries(each: Expr, which: int, factor: Any) -> tuple[Array, Array, Array]:
    """The rows, columns and values of the derivative of a node by one argument. Those at one place add up."""
    shape = each.value
    if isinstance(shape, vectors.Gather):
        rows, cols, values = np.arange(each.size), shape.places.array, 1.0
    elif isinstance(shape, vectors.Assemble):
        rows = shape.places[which].array
        cols, values = np.arange(len(rows)), float(shape.signs[which])
    elif isinstance(shape, vectors.Matmul):
        pattern, across = shape.pattern, np.arange(shape.pattern.width)
        rows = (pattern.rows.array[:, None] * pattern.width + across).ravel()
        of_matrix = np.repeat(np.arange(len(pattern)), pattern.width)
        of_vector = (pattern.cols.array[:, None] * pattern.width + across).ravel()
        cols, others = (of_vector, of_matrix) if which else (of_matrix, of_vector)
        values = factor[others] if np.size(factor) > 1 else factor
    else:
        rows = cols = np.arange(each.size)
        values = factor
    if each.args[which].size == 1:
        cols = np.zeros(len(rows), dtype=int)
    return rows, cols, np.broadcast_to(values, len(rows))


class Links:
    """What acts on what in x' = `slopes`, where the slopes have an entry for each of the `size` states.

    The graph has a vertex for each state and each entry of each node, so a sum that all share costs its length once.
    """

    def __init__(self, slopes: Expr, size: int) -> None:
        from scipy.sparse import csr_array

        self.size = size
        first: dict[Expr, int] = {}
        count = size
        users, used = [np.zeros(0, dtype=int)], [np.zeros(0, dtype=int)]
        for each in ex.walk([slopes], ex.ON_STATE):
            first[each] = count
            count += each.size
            if (places := vectors.places_of(each, "state")) is not None:
                users.append(first[each] + np.arange(each.size))
                used.append(places)
            for which, arg in enumerate(each.args):
                if arg in first:
                    rows, cols, _ = _entries(each, which, 1.0)
                    users.append(first[each] + rows)
                    used.append(first[arg] + cols)
        if slopes in first:
            users.append(np.arange(size))
            used.append(first[slopes] + np.arange(size) % slopes.size)
        # The graph searches of SciPy 1.14 take only 32-bit indices.
        edges = np.concatenate(users).astype(np.int32), np.concatenate(used).astype(np.int32)
        self._uses = csr_array((np.ones(len(edges[0])), edges), shape=(count, count))

    def acting_on(self, states: Array) -> Array:
        """The sorted places of `states`, and of all that act on them, directly or not."""
        from scipy.sparse.csgraph import dijkstra

        if not len(states):
            return np.zeros(0, dtype=int)
        steps = dijkstra(self._uses, indices=states, unweighted=True, min_only=True)
        return np.flatnonzero(np.isfinite(steps[: self.size]))


class SparseJacobian:
    """Of the slopes `output` of the states at the places `columns`, by those same states. There are `size` in all."""

    def __init__(self, output: Expr, columns: Array, size: int) -> None:
        self._size = size
        self._output = output
        self._columns = columns
        self._nodes = ex.walk([output], ex.ON_STATE)
        self._factors = {
            (each, which): _factor(each, which)
            for each in self._nodes
            for which, arg in enumerate(each.args)
            if arg.depends & ex.ON_STATE
        }
        self._program = VectorProgram(list(self._factors.values()))

    @property
    def factors(self) -> list[Expr]:
        """All that its values are made of. It is constant in any state that these do not read."""
        return self._program.outputs

    def mean(self, inputs: Inputs, times: Array, weights: Array, path: Sampler) -> Any:
        """The product of the factors' weighted means along a `path` of states, as a SciPy matrix of compressed rows.

        That is the mean Jacobian unless two factors of one chain both vary. For one time it is the Jacobian.
        """
        sums: list[Any] = [0.0] * len(self.factors)
        for piece in pieces_of(np.arange(len(times)), self._size):
            for place, value in enumerate(self._program.run(inputs, times[piece], path(times[piece]))):
                sums[place] += weights[piece] @ value if np.ndim(value) > 1 else weights[piece].sum() * value
        return self._chained(sums, signed=True)

    @cached_property
    def pattern(self) -> Any:
        """A matrix that is positive wherever a derivative may be other than 0."""
        return self._chained([1.0] * len(self.factors), signed=False)

    def _chained(self, values_of_factors: list[Any], *, signed: bool) -> Any:
        from scipy.sparse import csr_array, eye_array

        factors = dict(zip(self._factors, values_of_factors, strict=True))
        of_states = eye_array(self._size, format="csr")[:, self._columns]
        found = {}
        for each in self._nodes:
            if (places := vectors.places_of(each, "state")) is not None:
                found[each] = of_states[places]
                continue
            terms = []
            for which, arg in enumerate(each.args):
                if arg in found:
                    rows, cols, values = _entries(each, which, factors[each, which])
                    _require_sparse(np.diff(found[arg].indptr)[cols].sum())
                    local = csr_array((values if signed else np.abs(values), (rows, cols)), shape=(each.size, arg.size))
                    terms.append(local @ found[arg])
            found[each] = sum(terms[1:], terms[0])
        count = len(self._columns)
        # One slope may stand for all.
        return found[self._output][np.arange(count) % self._output.size] if found else csr_array((count, count))


def _require_sparse(entries: int) -> None:
    if entries > MOST_ENTRIES:
        raise NoAnswerError(
            f"the compartments act on one another in {entries:,} ways, over the limit of {MOST_ENTRIES:,}"
        )
