"""Run a renewal or a matrix model forwards from its first cases.

A matrix model is stepped: x(t + 1) = A(t) x(t). A renewal model, whose first cases J₀ have age 0 at t = 0, obeys

    J(t) = K(t, t) J₀ + ∫ K(t, x) J(t - x) dx,  over the ages x from 0 to t.

This is solved by collocation. In one cell of time after another, J is the polynomial that meets the
equation at the cell's Gauss nodes. The cells are halved until the counts stop changing.

Both kinds return the states at the times asked for, and each flow's count between those times.
"""

from __future__ import annotations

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
_AGE_NODES = 8
"""The Gauss nodes in each smooth piece of the integral over age. Empirical."""
_TOLERANCE = 1e-6
"""The cells are halved until that changes no count by more than this share."""
_MINOR = 1e-6
"""A count below this share of the largest is held to the tolerance of that share, and not to its own."""
_LEVELS = 6
"""The meshes that are tried, each twice as fine as the last."""
_GENERATIONS = 5
"""A jump is smoother by one derivative in each generation, so after so many the polynomials do not feel it."""
_NEAR_AGE_ZERO = 1e-3
"""The kernel's own edges are all kept below this share of the first cell, where it may be singular. Empirical."""
_MOST_CELLS, _MOST_STEPS = 20_000, 2_000_000
"""Limits on the time that a renewal model and a matrix model may take."""


def _require_finite(model: InnerModel, times: Array, states: Array) -> None:
    if not np.isfinite(states).all():
        row, column = np.argwhere(~np.isfinite(states))[0]
        raise NoAnswerError(f"'{model.compartments[column]}' blows up by {model.calendar.describe(times[row])}")


def run_matrices(model: InnerModel, state: Array, times: Array) -> tuple[Array, Array]:
    if (times != np.round(times)).any() or times[-1] - times[0] > _MOST_STEPS:
        raise InputError(f"a matrix model needs a whole start, end and step, and at most {_MOST_STEPS:,} steps")
    steps_of_a_period = linearise(model).linear.pencil.edges[:-1]
    entries = model.structure.rate_program(model.inputs, steps_of_a_period)
    flows = model.structure.flows
    sources = np.array([flow.source for flow in flows])
    targets = np.array([flow.target for flow in flows])
    states = np.tile(state, (len(times), 1))
    counts = np.zeros((len(times) - 1, len(flows)))
    with np.errstate(all="ignore"):
        for row in range(len(counts)):
            for t in range(int(times[row]), int(times[row + 1])):
                moved = entries[t % len(entries)] * state[sources]
                counts[row] += moved
                state = np.bincount(targets, weights=moved, minlength=len(state))
            states[row + 1] = state
    _require_finite(model, times, states)
    return states, counts


class _Collocation:
    """The renewal equation on the cells between `edges`, which count from `start`, where the `first` cases arise.

    In the subscripts of `einsum`, i and j are nodes of a cell, q is a node of the integral over age,
    e is an entry of the kernel, and r and c are the compartments of its row and column.
    """

    def __init__(self, kernel: Kernel, first: Array, start: float, edges: Array, age_pieces: int) -> None:
        self.kernel = kernel
        self.first = first
        self.start = start
        self.edges = edges
        age_edges = kernel.ages(0.0).edges
        self.greatest_age = age_edges[-1]
        self.age_edges = mesh.split(age_edges, age_pieces)
        self.nodes, self.weights = mesh.gauss(_DEGREE)
        self.age_nodes, self.age_weights = mesh.gauss(_AGE_NODES)
        # For each entry, a 1 in the compartment that it leads into, and in the one that it comes from.
        self.into = np.eye(len(first))[kernel.rows]
        self.out_of = np.eye(len(first))[kernel.cols]

    def _age_quadrature(self, cell: int, t: Array) -> tuple[Array, Array]:
        """Ages and weights for each of the times `t` in a cell, on pieces in which both K and J are smooth."""
        left, right = self.edges[cell : cell + 2]
        oldest_cell = np.searchsorted(self.edges, left - self.greatest_age).clip(min=1) - 1
        cuts = [
            np.tile(self.age_edges[self.age_edges < right], (_DEGREE, 1)),
            t - self.edges[oldest_cell : cell + 1],
        ]
        if self.kernel.moving is not None:
            _, jumps = self.kernel.moving(self.start + t[:, 0], min(right, self.greatest_age))
            cuts.append(np.tile(jumps, (_DEGREE, 1)))
        # No case is older than the run. Cuts beyond that give pieces of no width, so all rows keep one length.
        bounds = np.sort(np.minimum(np.hstack(cuts), t), axis=1)
        widths = np.diff(bounds)[..., None]
        ages = bounds[:, :-1, None] + widths * self.age_nodes
        return ages.reshape(_DEGREE, -1), (widths * self.age_weights).reshape(_DEGREE, -1, 1)

    def _terms(self, cell: int, incidence: Array) -> tuple[Array, Array]:
        """At the cell's nodes: what earlier cases cause (i, e), and what each of its own unknowns does (i, e, j, c)."""
        kernel = self.kernel
        edges = self.edges
        t = edges[cell] + (edges[cell + 1] - edges[cell]) * self.nodes[:, None]
        ages, weights = self._age_quadrature(cell, t)
        # The kernel may be infinite on a piece of no width.
        effects = np.where(weights > 0, kernel.sample(self.start + t, ages), 0.0) * weights

        infected_at = t - ages
        source_cell = (np.searchsorted(edges, infected_at, side="right") - 1).clip(0, cell)
        basis = lagrange(self.nodes, ((infected_at - edges[source_cell]) / np.diff(edges)[source_cell]).clip(0, 1))
        # This cell's incidence is still 0, so only earlier cells count here.
        earlier = (basis[..., None, :] @ incidence[source_cell])[..., 0, kernel.cols]
        from_first = kernel.sample(self.start + t, t)[:, 0] * self.first[kernel.cols]
        known = from_first + (effects * earlier).sum(axis=1)
        own_effects = effects * (source_cell == cell)[..., None]
        return known, np.einsum("iqe,iqj,ec->iejc", own_effects, basis, self.out_of)

    def counts(self) -> Array:
        """Each entry's count in each cell."""
        widths = np.diff(self.edges)
        unknowns = _DEGREE * len(self.first)
        incidence = np.zeros((len(widths), _DEGREE, len(self.first)))
        counts = np.zeros((len(widths), len(self.into)))
        for cell, width in enumerate(widths):
            known, own = self._terms(cell, incidence)
            feedback = np.einsum("iejc,er->irjc", own, self.into).reshape(unknowns, unknowns)
            solved = np.linalg.solve(np.eye(unknowns) - feedback, (known @ self.into).ravel())
            incidence[cell] = solved.reshape(_DEGREE, -1)
            counts[cell] = width * self.weights @ (known + np.einsum("iejc,jc->ie", own, incidence[cell]))
        return counts


def _coarsest_edges(kernel: Kernel, times: Array) -> Array:
    """Counted from the first of `times`: those times, and wherever the incidence may jump, kink or change fast."""
    start = times[0]
    ages = kernel.ages(0.0)
    period_starts = kernel.period * np.arange(np.floor(start / kernel.period), times[-1] / kernel.period)

    def in_every_period(phases: Array) -> Array:
        return (period_starts[:, None] + phases).ravel() - start

    # Each jump in age echoes the first cases and each jump in time, more smoothly with every generation.
    echoes = np.append(in_every_period(kernel.breaks[1:-1]), 0.0)
    for _ in range(_GENERATIONS):
        more = np.unique(echoes[:, None] + np.append(ages.breaks, 0.0))
        # Room must be left for halving the cells a few times.
        if len(more) >= _MOST_CELLS / 10:
            break
        echoes = more
    edges = mesh.merge(times - start, np.concatenate([echoes, in_every_period(kernel.edges)]))
    # Merging drops edges that are very close together, as those next to age 0 can be.
    near_zero = ages.edges[ages.edges < edges[1] * _NEAR_AGE_ZERO]
    return np.union1d(mesh.merge(edges, ages.edges), near_zero)


def _agree(counts: Array, coarser: Array) -> bool:
    return bool((np.abs(counts - coarser) <= _TOLERANCE * (np.abs(counts) + _MINOR * counts.max())).all())


def run_renewal(model: InnerModel, state: Array, times: Array) -> tuple[Array, Array]:
    """A compartment's state is all the cases that it has had so far."""
    kernel = kernel_of(model)
    start = times[0]
    coarsest = _coarsest_edges(kernel, times)
    coarser_counts = None
    with np.errstate(all="ignore"):
        for level in range(_LEVELS):
            edges = mesh.split(coarsest, 2**level)
            if len(edges) > _MOST_CELLS:
                break
            # The ages are halved only once, as the edges of the cells go on cutting them finer.
            equation = _Collocation(kernel, state, start, edges, age_pieces=1 if level == 0 else 2)
            counts = np.add.reduceat(equation.counts(), np.searchsorted(edges, times[:-1] - start))
            new_cases = np.cumsum(counts, axis=0) @ equation.into
            states = state + np.vstack([np.zeros_like(state), new_cases])
            _require_finite(model, times, states)
            if coarser_counts is not None and _agree(counts, coarser_counts):
                return states, counts.clip(min=0)
            coarser_counts = counts
    raise NoAnswerError(f"the renewal equation did not converge within {_MOST_CELLS:,} steps. Try a shorter run")
