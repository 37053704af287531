"""A renewal kernel K(t, x), and how to integrate it over x, however long its tail.

New infections follow i(t) = ∫ K(t, x) i(t - x) dx, where x is the age of infection. `Kernel` is that problem, as
`renewal` or `age_system` builds it. The methods seek a periodic i, for which ages a whole period apart act alike.
So `Folded` sums the kernel over those *laps* of age, and leaves them an integral over a single period.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Literal

import numpy as np

from epicycle.arrays import Array
from epicycle.errors import NoAnswerError
from epicycle.linear.curves import daily_times, relative_inflows
from epicycle.model.calendar import Calendar
from epicycle.numerics import mesh
from epicycle.numerics.graphs import strong_components

TAIL = 1e-13
"""The share of a kernel's integral that may be left out."""

_MOST_LAPS = 3000
"""Each period of age that is summed exactly costs one more sample of the kernel at every node."""

_EXACT_LAPS = 48
"""The periods that are summed exactly before a smooth tail is taken as an integral. Empirical."""

LARGEST_EXPONENT = 700
"""exp overflows a little above this."""

_SMOOTH_PERIODS = 4
_SMOOTH_SHARE = 20
"""The kernel is smooth from lap to lap on a cell that is 4 periods wide, or a 20th of its age. Empirical."""

_ROUNDING = 1e-12
"""Ages that pass a whole number of periods by less than this begin no new lap."""

_GAUSS_NODES = 8
"""In each cell. The rule is exact to degree 15, well past the polynomials that the meshes are made for."""

_CELLS_AT_ONCE = 1e5
"""Times × cells × laps × entries in one batch of samples, which bounds the memory."""

_LEAST_COST = 8
"""What the methods build from a batch is as large as this many laps × entries, even if the kernel has fewer."""

_ANY_AGE = 0.3719
"""A share of the ages that is no simple fraction, and so unlikely to be a pole."""

_MOST_HALVINGS = 900
"""Of the first cell. That makes it 1e-271 of what it was, near the end of the floats."""

_HALVINGS_AT_ONCE = 30
"""Most kernels need none, so they are tried a few at a time."""


@dataclass(frozen=True, eq=False)
class Ages:
    """`edges` resolve the kernel from x = 0 to where its tail is negligible, and `breaks` are its jumps.

    `neglected` is the share of the integral that may lie beyond the last edge.
    """

    edges: Array
    breaks: Array
    neglected: float = TAIL


@dataclass(frozen=True, eq=False)
class Kernel:
    """The `Problem` of a renewal equation. Entry e is what a case in cols[e] causes in rows[e]."""

    names: tuple[str, ...]
    calendar: Calendar
    rows: Array
    cols: Array
    scaled: Array
    """The entries that count as new infections."""
    sample: Callable[[Array, Array], Array]
    """Takes a column of times and rows of ages, and gives the axes (time, age, entry)."""
    ages: Callable[[float], Ages]
    """Takes a rate r, and gives the mesh in age that suits K(t, x) exp(-r x)."""
    edges: Array
    """These resolve the kernel in t and in t - x."""
    breaks: Array
    """Its jumps in t and in t - x."""
    slanted: bool
    """Whether t and x are mixed inside a function, so that features in time show in age too."""
    moving: Callable[[Array, float], tuple[Array, Array]] | None = None
    """Takes times and a last age. For each jump that is fixed neither in t, x nor t - x, gives the row and the age."""
    backwards: bool = False
    """Whether this is the adjoint of the user's kernel."""

    kind: ClassVar[Literal["renewal"]] = "renewal"
    has_orbit_error: ClassVar[bool] = False

    @property
    def period(self) -> float:
        return self.calendar.period

    @property
    def receivers(self) -> list[int]:
        return sorted(set(self.rows.tolist()))

    def counting(self, types: Sequence[int]) -> Kernel:
        return replace(self, scaled=np.isin(self.rows, types))

    @cached_property
    def means(self) -> Array:
        """Each entry's integral over x, averaged over t."""
        times, weights = mesh.quadrature(self.edges)
        return weights @ Folded(self, self.ages(0.0)).masses(times) / self.period

    def matrix(self, values: Array) -> Array:
        """One value for each entry, summed into a matrix of the compartments."""
        size = len(self.names)
        matrix = np.zeros((size, size), dtype=values.dtype)
        np.add.at(matrix, (self.rows, self.cols), values)
        return matrix

    def cycles(self, entries: Array | None = None) -> list[Array]:
        """The irreducible sets of compartments that hold a cycle of `entries`, or of any entries."""
        live = self.means > 0
        if entries is not None:
            live &= entries
        rows = self.rows[live]
        cols = self.cols[live]
        components = strong_components(len(self.names), rows, cols)
        return [members for members in components if (np.isin(rows, members) & np.isin(cols, members)).any()]

    def parts(self) -> list[KernelPart]:
        found = [KernelPart(self, members) for members in self.cycles()]
        return [part for part in found if part.counted.any()]

    def curve_times(self) -> Array:
        return daily_times(self.calendar, self.edges)

    def transmission(self, times: Array) -> dict[str, Array]:
        masses = Folded(self, self.ages(0.0)).masses(times)
        new = self.scaled
        return relative_inflows(self.names, self.rows[new], masses[:, new], self.means[new])


def counted_part(matrix: Array, counted: Array) -> Array:
    """The operator from one counted infection to the next, through any number of others.

    With c for the `counted` and r for the rest, that is M_cc + M_cr (I - M_rr)⁻¹ M_rc.
    """
    if counted.all():
        return matrix
    rest = ~counted
    through = np.linalg.solve(np.eye(rest.sum()) - matrix[np.ix_(rest, rest)], matrix[np.ix_(rest, counted)])
    return matrix[np.ix_(counted, counted)] + matrix[np.ix_(counted, rest)] @ through


@dataclass(frozen=True, eq=False)
class KernelPart:
    """A kernel on the irreducible set of compartments `members`."""

    kernel: Kernel
    members: Array

    @property
    def counted(self) -> Array:
        """Which members receive new infections."""
        return np.isin(self.members, self.kernel.rows[self.kernel.scaled])

    def assemble(self, blocks: Array) -> Array:
        """The operator on counted infections, from one square block for each entry of the kernel."""
        kernel = self.kernel
        size = blocks.shape[-1]
        whole = np.zeros((len(self.members), size, len(self.members), size), dtype=blocks.dtype)
        for row, col, block in zip(kernel.rows, kernel.cols, blocks, strict=True):
            if row in self.members and col in self.members:
                whole[np.searchsorted(self.members, row), :, np.searchsorted(self.members, col)] += block
        return counted_part(whole.reshape(len(self.members) * size, -1), np.repeat(self.counted, size))


def _laps_and_shares(kernel: Kernel, ages: Ages, rough_until: float, level: int) -> tuple[Array, Array]:
    """The laps at which to sample the kernel, and their weights in its sum over all laps.

    The first are whole numbers with the weight 1. Where a long tail is smooth, the rest of the sum is taken
    as an integral, by the midpoint form of the Euler-Maclaurin formula.
    """
    period = kernel.period
    count = int(np.ceil(ages.edges[-1] / period - _ROUNDING))
    exact = count
    # The seasons of a slanted kernel show in age, so its tail is never smooth on the scale of a period.
    if not kernel.slanted:
        exact = min(count, int(2 * (rough_until / period)) + _EXACT_LAPS * 2**level)
    if exact > _MOST_LAPS:
        raise NoAnswerError(f"the kernel still jumps or swings after the limit of {_MOST_LAPS:,} periods of age")
    laps = np.arange(exact, dtype=float)
    shares = np.ones(exact)
    if exact == count:
        return laps, shares
    far_laps, weights = mesh.quadrature(mesh.merge(np.array([exact - 0.5, count]), ages.edges / period))
    # Euler-Maclaurin adds 1/24 of the slope where the integral starts, here as a difference of two laps.
    shares[-1] -= 1 / 24
    return np.concatenate([laps, [exact], far_laps]), np.concatenate([shares, [1 / 24], weights])


class Folded:
    """The kernel summed over whole periods of age (Bacaër 2007, eq. 12), for ages y in one period.

    `edges` resolve that sum in y. Each `level` halves the cells and doubles the laps that are summed exactly.
    """

    def __init__(self, kernel: Kernel, ages: Ages, level: int = 0) -> None:
        self.kernel = kernel
        self.ages = ages
        period = kernel.period
        cell_ends = ages.edges[1:]
        narrow = np.diff(ages.edges) < np.minimum(_SMOOTH_PERIODS * period, cell_ends / _SMOOTH_SHARE)
        rough_ages = np.concatenate([ages.breaks, cell_ends[narrow]])
        self.laps, self.shares = _laps_and_shares(kernel, ages, rough_ages.max(initial=0.0), level)
        # The mesh of the first lap, and whatever is rough in a later lap at its place within the period.
        end = min(period, float(ages.edges[-1]))
        first_lap = np.union1d(ages.edges[ages.edges < end], [end])
        edges = mesh.merge(first_lap, np.mod(rough_ages[rough_ages > period], period))
        self.edges = mesh.split(edges, 2**level)

    def at(self, t: Array, y: Array, rate: float = 0.0) -> Array:
        """The sum, discounted at `rate`, for a column of times and rows of ages. The axes are (time, age, entry)."""
        x = y[:, None, :] + self.laps[:, None] * self.kernel.period
        values = self.kernel.sample(t, x.reshape(len(x), -1)).reshape(len(t), *x.shape[1:], -1)
        discount = np.exp(np.minimum(-rate * x, LARGEST_EXPONENT))
        before_the_cut = x <= self.ages.edges[-1]
        weights = self.shares[:, None] * discount * before_the_cut
        # The letters stand for time, lap, age and entry.
        return np.einsum("tly,tlye->tye", np.broadcast_to(weights, values.shape[:-1]), values)

    def masses(self, times: Array, rate: float = 0.0) -> Array:
        """The integral over all ages at each time."""
        return np.concatenate([values.sum(axis=1) for _, _, values in self.pieces(times, rate=rate)])

    def pieces(
        self, times: Array, crossing: Array | None = None, rate: float = 0.0, widest: float = np.inf
    ) -> Iterator[tuple[slice, Array, Array]]:
        """Quadrature in y for batches of times: the batch, the nodes, and the weighted values (time, node, entry).

        No cell is wider than `widest`, and in none does the date of infection t - y pass one of `crossing`.
        """
        if crossing is None and self.kernel.slanted:
            crossing = self.kernel.edges
        widest = min(widest, self.kernel.period)
        batch_size = self._batch_size(crossing, widest)
        nodes, weights = mesh.gauss(_GAUSS_NODES)
        for start in range(0, len(times), batch_size):
            batch = slice(start, start + batch_size)
            cuts = self._cuts(times[batch], crossing, widest)
            widths = np.diff(cuts, axis=1)[..., None]
            # An empty cell has no weight, so its nodes go to an arbitrary age, away from any pole at an edge.
            by_cell = np.where(widths > 0, cuts[:, :-1, None] + widths * nodes, self.edges[-1] * _ANY_AGE)
            y = by_cell.reshape(len(cuts), -1)
            yield batch, y, self.at(times[batch, None], y, rate) * (widths * weights).reshape(len(cuts), -1, 1)

    def _batch_size(self, crossing: Array | None, widest: float) -> int:
        cells = len(self.edges) + self.edges[-1] / widest
        if crossing is not None:
            cells += len(crossing)
        cost_of_cell = max(len(self.laps) * len(self.kernel.rows), _LEAST_COST)
        return max(1, int(_CELLS_AT_ONCE / (cells * cost_of_cell)))

    def _cuts(self, times: Array, crossing: Array | None, widest: float) -> Array:
        """The edges in y: a row for each time, or one row if they are the same for all. Some cells may be empty."""
        period = self.kernel.period
        cuts = [mesh.limit_width(self.edges, widest)[None]]
        if crossing is not None:
            cuts.append(np.mod(times[:, None] - crossing, period))
        if self.kernel.moving is not None:
            rows, ages = self.kernel.moving(times, float(self.ages.edges[-1]))
            cuts.append(_padded_rows(rows, np.mod(ages, period), len(times)))
        row_count = max(len(each) for each in cuts)
        joined = np.hstack([np.broadcast_to(each, (row_count, each.shape[1])) for each in cuts])
        end = self.edges[-1]
        joined = np.sort(joined, axis=1).clip(max=end)
        # Columns that are at the end in every row would only add empty cells.
        most_cells = (joined < end).sum(axis=1).max()
        return joined[:, : most_cells + 1]


def _padded_rows(rows: Array, values: Array, row_count: int) -> Array:
    """A table with each of `values` in its row, filled up with zeros. `rows` are sorted."""
    columns = np.arange(len(rows)) - np.searchsorted(rows, rows)
    table = np.zeros((row_count, columns.max(initial=0) + 1))
    table[rows, columns] = values
    return table


def graded_start(sample: Callable[[Array], Array], edges: Array) -> Array:
    """`edges` with ever smaller cells towards 0, for as long as a root or pole there spoils the Gauss rule.

    The first cell is small enough once the rule on the whole of it agrees with the rule on its two halves.
    """
    widths = edges[1] * 0.5 ** np.arange(float(_MOST_HALVINGS))
    nodes, weights = mesh.gauss(_GAUSS_NODES)
    all_ages, all_weights = mesh.quadrature(edges)
    total = all_weights @ np.abs(sample(all_ages))
    for start in range(0, len(widths), _HALVINGS_AT_ONCE):
        width = widths[start : start + _HALVINGS_AT_ONCE, None]
        whole = weights @ sample(width * nodes) * width
        halves = weights @ (sample(width * nodes / 2) + sample(width * (1 + nodes) / 2)) * width / 2
        agree = (np.abs(whole - halves) <= TAIL * total).all(axis=1)
        if agree.any():
            halvings = start + agree.argmax()
            return np.union1d(edges, widths[: halvings + 1])
    raise NoAnswerError("the kernel is not integrable at x = 0")
