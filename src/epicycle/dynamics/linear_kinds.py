"""Run a renewal or a matrix model forwards from its first cases."""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from epicycle.arrays import Array
from epicycle.errors import InputError, NoAnswerError
from epicycle.linear.kernel import Kernel
from epicycle.linear.linearise import linearise
from epicycle.linear.renewal import kernel_of
from epicycle.model.inner import InnerModel
from epicycle.numerics import mesh
from epicycle.numerics.piecewise import lagrange

_DEGREE = 5
"""The collocation points in each cell of the renewal equation. Empirical."""
_TOLERANCE = 1e-6
"""The cells are halved until that changes no count by more than this share."""
_MOST_CELLS, _MOST_STEPS = 20_000, 2_000_000
"""Limits on the time that a renewal model and a matrix model may take."""


def _require_finite(model: InnerModel, times: Array, states: Array) -> None:
    if not np.isfinite(states).all():
        row, column = np.argwhere(~np.isfinite(states))[0]
        raise NoAnswerError(f"'{model.compartments[column]}' blows up by {model.calendar.describe(times[row])}")


def run_matrices(model: InnerModel, state: Array, times: Array) -> tuple[Array, Array]:
    if (times != np.round(times)).any() or times[-1] - times[0] > _MOST_STEPS:
        raise InputError(f"a matrix model needs a whole start, end and step, and at most {_MOST_STEPS:,} steps")
    pencil = linearise(model).linear.pencil
    flows = model.structure.flows
    entries = model.structure.rate_program(model.inputs, pencil.edges[:-1])
    sources, targets = np.array([flow.source for flow in flows]), np.array([flow.target for flow in flows])
    states, counts = np.tile(state, (len(times), 1)), np.zeros((len(times) - 1, len(flows)))
    with np.errstate(all="ignore"):
        for row in range(len(counts)):
            for t in range(int(times[row]), int(times[row + 1])):
                moved = entries[t % len(entries)] * state[sources]
                counts[row] += moved
                state = np.bincount(targets, moved, len(state))
            states[row + 1] = state
    _require_finite(model, times, states)
    return states, counts


def _volterra(kernel: Kernel, first: Array, start: float, edges: Array, level: int) -> Array:
    """Each entry's count in each cell, by collocation. `edges` count from `start`, where cases have age 0."""
    ages, (nodes, weights), (inner, shares) = kernel.ages(0.0), mesh.gauss(_DEGREE), mesh.gauss(8)
    size, age_edges = len(first), mesh.split(ages.edges, 1 << level)
    into = np.eye(size)[kernel.rows]
    incidence, counts = np.zeros((len(edges) - 1, _DEGREE, size)), np.zeros((len(edges) - 1, len(into)))
    for cell, (left, right) in enumerate(pairwise(edges)):
        t = left + (right - left) * nodes[:, None]
        oldest = np.searchsorted(edges, left - ages.edges[-1]).clip(1) - 1
        cuts = [np.tile(age_edges[age_edges < right], (_DEGREE, 1)), t - edges[oldest : cell + 1]]
        if kernel.moving is not None:
            cuts.append(np.tile(kernel.moving(start + t[:, 0], min(right, ages.edges[-1]))[1], (_DEGREE, 1)))
        bounds = np.sort(np.minimum(np.hstack(cuts), t), axis=1)
        x = (bounds[:, :-1, None] + np.diff(bounds)[..., None] * inner).reshape(_DEGREE, -1)
        spans = (np.diff(bounds)[..., None] * shares).reshape(_DEGREE, -1, 1)
        effects = np.where(spans > 0, kernel.sample(start + t, x), 0.0) * spans
        source = (np.searchsorted(edges, t - x, side="right") - 1).clip(0, cell)
        basis = lagrange(nodes, ((t - x - edges[source]) / np.diff(edges)[source]).clip(0, 1))
        earlier = (basis[..., None, :] @ incidence[source])[..., 0, kernel.cols]
        known = kernel.sample(start + t, t)[:, 0] * first[kernel.cols] + (effects * earlier).sum(axis=1)
        own = np.einsum("iqe,iqj,ec->iejc", effects * (source == cell)[..., None], basis, np.eye(size)[kernel.cols])
        matrix = np.eye(_DEGREE * size) - np.einsum("iejc,er->irjc", own, into).reshape(_DEGREE * size, -1)
        incidence[cell] = np.linalg.solve(matrix, (known @ into).ravel()).reshape(_DEGREE, size)
        counts[cell] = (right - left) * weights @ (known + np.einsum("iejc,jc->ie", own, incidence[cell]))
    return counts


def run_renewal(model: InnerModel, state: Array, times: Array) -> tuple[Array, Array]:
    kernel, start, since = kernel_of(model), times[0], times - times[0]
    ages, laps = kernel.ages(0.0), model.period * np.arange(np.floor(start / model.period), times[-1] / model.period)
    # Each jump in age echoes the first cases and each jump in time, more smoothly with every generation.
    echoes = np.append((laps[:, None] + kernel.breaks[1:-1]).ravel() - start, 0.0)
    for _ in range(5):
        more = np.unique(echoes[:, None] + np.append(ages.breaks, 0.0))
        echoes = more if len(more) < _MOST_CELLS / 10 else echoes
    edges = mesh.merge(since, np.concatenate([echoes, (laps[:, None] + kernel.edges).ravel() - start]))
    edges, previous = np.union1d(mesh.merge(edges, ages.edges), ages.edges[ages.edges < edges[1] * 1e-3]), None
    with np.errstate(all="ignore"):
        for level in range(6):
            if len(cells := mesh.split(edges, 1 << level)) > _MOST_CELLS:
                break
            counts = np.add.reduceat(
                _volterra(kernel, state, start, cells, min(level, 1)), np.searchsorted(cells, since[:-1])
            )
            states = state + np.vstack([0 * state, np.cumsum(counts, axis=0) @ np.eye(len(state))[kernel.rows]])
            _require_finite(model, times, states)
            if (
                previous is not None
                and (np.abs(counts - previous) <= _TOLERANCE * (np.abs(counts) + 1e-6 * counts.max())).all()
            ):
                return states, counts.clip(0)
            previous = counts
    raise NoAnswerError(f"the renewal equation did not converge within {_MOST_CELLS:,} steps. Try a shorter run")
