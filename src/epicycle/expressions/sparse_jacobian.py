"""Which states each entry of a vector depends on, and its derivatives by them, as sparse matrices.

Each node has a small matrix for each argument, which says how its entries answer to that argument's.
`Links` joins their patterns into one graph, and `SparseJacobian` multiplies their values by the chain rule.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from epicycle.arrays import Array
from epicycle.errors import NoAnswerError
from epicycle.expressions import graph as ex
from epicycle.expressions import vectors
from epicycle.expressions.derivative import partial_slope
from epicycle.expressions.graph import Expr
from epicycle.expressions.program import Inputs
from epicycle.expressions.vector_program import VectorProgram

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
        edges = np.concatenate(users), np.concatenate(used)
        self._uses = csr_array((np.ones(len(edges[0])), edges), shape=(count, count))

    def acting_on(self, states: Array) -> Array:
        """The sorted places of `states`, and of all that act on them, directly or not."""
        from scipy.sparse.csgraph import dijkstra

        if not len(states):
            return np.zeros(0, dtype=int)
        steps = dijkstra(self._uses, indices=states, unweighted=True, min_only=True)
        return np.flatnonzero(np.isfinite(steps[: self.size]))


class SparseJacobian:
    """The derivatives of the vector `output` by the states at the places `columns`."""

    def __init__(self, output: Expr, columns: Array) -> None:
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

    def __call__(self, inputs: Inputs, t: float, state: Array) -> Any:
        """As a SciPy matrix of compressed rows."""
        from scipy.sparse import csr_array, eye_array

        factors = dict(zip(self._factors, self._program.run(inputs, t, state), strict=True))
        of_states = eye_array(len(state), format="csr")[:, self._columns]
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
                    terms.append(csr_array((values, (rows, cols)), shape=(each.size, arg.size)) @ found[arg])
            found[each] = sum(terms[1:], terms[0])
        return found.get(self._output, csr_array((self._output.size, len(self._columns))))


def _require_sparse(entries: int) -> None:
    if entries > MOST_ENTRIES:
        raise NoAnswerError(
            f"the compartments act on one another in {entries:,} ways, over the limit of {MOST_ENTRIES:,}"
        )
