"""Carry a long vector through the period, for y' = A(t; u) y where A is known only by its products.

The steps are those of Dormand and Prince's method of order 8, on a fixed mesh. So a lap is exactly linear, as
Arnoldi's method needs, and all that depends on time alone is computed once for all the laps.
y may also jump at some edges. Its value at an edge is then the one after the jump, in either direction of travel.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cache
from typing import Any, Protocol

import numpy as np

from epicycle.arrays import Array
from epicycle.errors import NoAnswerError
from epicycle.numerics import mesh

ORDER = 8
_MOST_KEPT = 25_000_000
"""The floats of seasons that one mesh keeps: 200 MB. The rest are computed again in every lap."""


Jumps = Mapping[float, Callable[[float, Array], Array]]
"""By their times in (0, period]: the product of each with a vector, for scale = exp(-u)."""


def no_jump(scale: float, vector: Array) -> Array:
    return vector


class WipedOut(NoAnswerError):
    """A jump has left nothing of a vector."""


class Action(Protocol):
    """The products of A(t; u) = exp(-u) P(t) + Q(t), or of its transpose."""

    @property
    def seasonal_size(self) -> int:
        """The floats in one season."""

    @property
    def jumps(self) -> Jumps:
        """Every mesh must have an edge at each."""

    def seasons(self, times: Array) -> Sequence[Any]:
        """For each time, all that `times_vector` needs of it."""

    def times_vector(self, season: Any, scale: float, vector: Array) -> Array:
        """A y, for scale = exp(-u)."""


@cache
def _tableau() -> tuple[Array, Array]:
    """The nodes, and a row of weights for each stage and for the result."""
    from scipy.integrate import DOP853

    return DOP853.C, np.vstack([DOP853.A, DOP853.B])


class Laps:
    """Laps over the cells of `edges`. With `backwards`, `action` is the transpose, and they run from the end.

    The times `watched` count as jumps, even if nothing changes there.
    """

    def __init__(self, action: Action, edges: Array, *, backwards: bool = False, watched: Sequence[float] = ()) -> None:
        nodes, _ = _tableau()
        self.action = action
        self.edges = edges
        self.cells = range(len(edges) - 1)[:: -1 if backwards else 1]
        self._times = mesh.points(edges, 1 - nodes if backwards else nodes)
        kept = self._times[: _MOST_KEPT // (len(nodes) * action.seasonal_size + 1)]
        self._seasons = action.seasons(kept.ravel()) if len(kept) else []
        self._backwards = backwards
        # By the cell that each ends. Merging two meshes may have moved an edge by a rounding error.
        jumps = {**dict.fromkeys(watched, no_jump), **action.jumps}
        self._jumps = dict(zip(mesh.nearest(edges[1:], np.array(list(jumps))).tolist(), jumps.values(), strict=True))

    def _step(self, cell: int, u: float, vector: Array) -> Array:
        nodes, weights = _tableau()
        stages = len(nodes)
        seasons = self._seasons[cell * stages : (cell + 1) * stages] or self.action.seasons(self._times[cell])
        # The vector is the first row, so that each stage is one product of a row of weights with a matrix.
        known = np.empty((stages + 1, len(vector)))
        known[0] = vector
        weights = np.column_stack([np.ones(stages + 1), (self.edges[cell + 1] - self.edges[cell]) * weights])
        scale = math.exp(-u)
        for stage, season in enumerate(seasons):
            known[stage + 1] = self.action.times_vector(season, scale, weights[stage, : stage + 1] @ known[: stage + 1])
        return weights[-1] @ known

    def path(
        self, u: float, vector: Array, floor: float = 0.0, met: list[tuple[float, Array]] | None = None
    ) -> Iterator[tuple[float, Array]]:
        """After each step: the logarithm of the growth so far, and the vector with 1 as its largest size.

        A component that falls below `floor` is raised to it. The list `met` gets such a pair for each jump, as the
        vector meets it.
        """
        log_growth = 0.0

        def passing(cell: int, vector: Array) -> Array:
            if cell not in self._jumps:
                return vector
            if met is not None:
                met.append((log_growth, vector))
            vector = self._jumps[cell](math.exp(-u), vector)
            if not vector.any():
                raise WipedOut("a pulse leaves no cases at all")
            return vector

        for cell in self.cells:
            with np.errstate(all="ignore"):
                if self._backwards:
                    vector = self._step(cell, u, passing(cell, vector))
                else:
                    vector = passing(cell, self._step(cell, u, vector))
            peak = float(np.abs(vector).max())
            if not 0 < peak < math.inf:
                raise NoAnswerError("the cases grow or fall too fast to be followed")
            log_growth += math.log(peak)
            vector /= peak
            if floor:
                vector[np.abs(vector) < floor] = floor
            yield log_growth, vector

    def lap(self, u: float, vector: Array, floor: float = 0.0) -> tuple[float, Array]:
        """The end of the `path`."""
        return deque(self.path(u, vector, floor), maxlen=1)[0]
