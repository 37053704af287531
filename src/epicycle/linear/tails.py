"""Where the tail in age of a renewal model's kernel may be cut.

Samples can miss a late pulse, so the kernel is also bounded by interval arithmetic, on cells that grow geometrically
from seconds to far beyond any lifetime. The tail begins where those bounds leave next to nothing of the integral.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from epicycle.arrays import Array, Sampler
from epicycle.errors import EpicycleError, NoAnswerError
from epicycle.linear.kernel import TAIL
from epicycle.model.inner import InnerModel
from epicycle.model.reading.source import ModelError

_FIRST_DOUBLING, _LAST_DOUBLING = -24, 60
"""The ages that are examined, as powers of 2 times the period. A tail like 1/x² needs 43 to fall to `TAIL`."""
_CELLS_PER_DOUBLING = 8
"""Bounds are loose on wide cells. These are 9% of their age wide."""
_LAST_CELLS = 2 * _CELLS_PER_DOUBLING
_MOST_IN_LAST_CELLS = 1e-10
"""A kernel with more than this share of its integral in the last two doublings is not integrable. Empirical."""
_NEAR_UNDERFLOW, _NEAR_OVERFLOW = 1e-200, 1e200
"""Floats end every tail, even one that does not end. So values past these must add nothing that counts."""
_TINY = 1e-300
"""Keeps a kernel that is 0 from giving 0/0."""
_FIRST_CELL = 1 / 8
"""The first cell of the result is about this share of the shortest time scale. Empirical."""


def cells_up_to_tail(
    model: InnerModel, sample: Sampler, enclose: Callable[[Array, Array], tuple[Array, Array]], rate: float
) -> tuple[Array, float]:
    """Cells of doubling width up to the tail of K(t, x) exp(-rate x), and the share of its integral beyond them.

    `sample` gives the kernel at some ages, and `enclose` its bounds on cells. Both have a column for each pair
    of a time and a flow.
    """
    period = model.period
    powers = np.arange(_FIRST_DOUBLING, _LAST_DOUBLING, 1 / _CELLS_PER_DOUBLING)
    edges = np.concatenate([[0.0], period * 2.0**powers])

    def masses(values: Array) -> Array:
        """The discounted integral of each flow on each cell, at its largest over the times."""
        # In logarithms, as the discount alone may overflow where the product is small.
        discounted = np.exp(np.log(values) + (np.log(np.diff(edges)) - rate * edges[1:])[:, None])
        return discounted.reshape(len(values), -1, len(model.structure.flows)).max(axis=1)

    with np.errstate(all="ignore"):
        seen = np.nan_to_num(np.abs(sample((edges[1:] + edges[:-1]) / 2)), posinf=0)
        low, high = enclose(edges[:-1], edges[1:])
        bound = np.fmax(np.abs(low), np.abs(high))
        # Where the bounds say nothing, as at a pole, the samples must do.
        bound = np.where(np.isfinite(bound), bound, seen)
        total = masses(seen).sum(axis=0) + _TINY
        share_beyond = np.cumsum(masses(bound)[::-1], axis=0)[::-1] / total
        extreme = (seen < _NEAR_UNDERFLOW) | (seen > _NEAR_OVERFLOW)
        share_extreme = masses(np.where(extreme, seen, 0.0)).sum(axis=0) / total
    integrable = (share_beyond[-_LAST_CELLS] < _MOST_IN_LAST_CELLS) & (share_extreme < TAIL)
    if not integrable.all():
        raise _endless(model, int(integrable.argmin()), rate)

    tail = _first_negligible(share_beyond)
    neglected = max(TAIL, share_beyond[tail].max())
    # A faint tail still counts where it reaches back to a season with far more infections.
    a_period_later = int(np.searchsorted(edges, edges[tail] + period))
    all_zero_from = np.flatnonzero(bound.any(axis=1)).max(initial=0) + 1
    last = max(tail, min(all_zero_from, a_period_later))

    shortest_scale = min(edges[tail], period)
    if rate:
        shortest_scale = min(shortest_scale, 1 / abs(rate))
    doublings = edges[1:last:_CELLS_PER_DOUBLING]
    inner = doublings[doublings >= _FIRST_CELL * shortest_scale]
    return np.concatenate([[0.0], inner, [edges[last]]]), neglected


def _first_negligible(share_beyond: Array) -> int:
    """The first cell from which no flow has anything left that counts, kept clear of both ends of the range."""
    negligible = np.flatnonzero((share_beyond < TAIL).all(axis=1))
    first = negligible[0] if len(negligible) else len(share_beyond)
    return int(np.clip(first, _CELLS_PER_DOUBLING, len(share_beyond) - _LAST_CELLS))


def _endless(model: InnerModel, flow_index: int, rate: float) -> EpicycleError:
    """Without a discount the model is at fault. With one, only the growth rate is out of reach."""
    if rate:
        return NoAnswerError("the kernel's tail is too long for cases to decline at an exponential rate")
    structure = model.structure
    flow = structure.flows[flow_index]
    message = f"{structure.describe(flow)} is not integrable over x"
    hint = "A case must stop transmitting: multiply by a survival such as exp(-gamma * x) or (x < tau)."
    return ModelError(structure.source.fault(message, flow.place, hint))
