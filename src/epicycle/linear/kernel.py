"""A renewal kernel K(t, x), and how to integrate it over x, however long its tail."""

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

_LARGEST_EXPONENT = 700
"""exp overflows a little above this."""


@dataclass(frozen=True, eq=False)
class Ages:
    """`edges` resolve the kernel from x = 0 to where its tail is negligible, and `breaks` are its jumps."""

    edges: Array
    breaks: Array
    neglected: float = TAIL


@dataclass(frozen=True, eq=False)
class Kernel:
    """Entry e is what a case in cols[e] causes in rows[e]. Only `scaled` entries count as new infections.

    `sample(t, x)` takes a column of times and rows of ages. `ages(r)` suits K(t, x) exp(-r x).
    `edges` resolve the kernel in t and in t - x, and `breaks` are its jumps there. `slanted` says
    that t and x are mixed inside a function, and `moving(times, end)` gives the row and age of any
    jump that is neither in t, in x nor in t - x. A `backwards` kernel is the adjoint of the user's.
    """

    names: tuple[str, ...]
    calendar: Calendar
    rows: Array
    cols: Array
    scaled: Array
    sample: Callable[[Array, Array], Array]
    ages: Callable[[float], Ages]
    edges: Array
    breaks: Array
    slanted: bool
    moving: Callable[[Array, float], tuple[Array, Array]] | None = None
    backwards: bool = False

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
        matrix = np.zeros((len(self.names),) * 2, dtype=values.dtype)
        np.add.at(matrix, (self.rows, self.cols), values)
        return matrix

    def cycles(self, entries: Array | None = None) -> list[Array]:
        """The irreducible sets of compartments that hold a cycle of `entries`, or of any entries."""
        live = self.means > 0
        if entries is not None:
            live &= entries
        rows, cols = self.rows[live], self.cols[live]
        components = strong_components(len(self.names), rows, cols)
        return [members for members in components if (np.isin(rows, members) & np.isin(cols, members)).any()]

    def parts(self) -> list[KernelPart]:
        found = [KernelPart(self, members) for members in self.cycles()]
        return [part for part in found if part.counted.any()]

    def curve_times(self) -> Array:
        return daily_times(self.period, self.edges)

    def transmission(self, times: Array) -> dict[str, Array]:
        masses, new = Folded(self, self.ages(0.0)).masses(times), self.scaled
        return relative_inflows(self.names, self.rows[new], masses[:, new], self.means[new])


def counted_part(matrix: Array, counted: Array) -> Array:
    """The operator from one counted infection to the next, through any number of others."""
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
        return np.isin(self.members, self.kernel.rows[self.kernel.scaled])

    def assemble(self, blocks: Array) -> Array:
        """The operator on counted infections, from one square block for each entry of the kernel."""
        kernel, size = self.kernel, blocks.shape[-1]
        whole = np.zeros((len(self.members), size, len(self.members), size), dtype=blocks.dtype)
        for row, col, block in zip(kernel.rows, kernel.cols, blocks, strict=True):
            if row in self.members and col in self.members:
                whole[np.searchsorted(self.members, row), :, np.searchsorted(self.members, col)] += block
        return counted_part(whole.reshape(len(self.members) * size, -1), np.repeat(self.counted, size))


class Folded:
    """The kernel summed over whole periods of age (Bacaër 2007, eq. 12), for ages y in one period.

    Where a long tail is smooth, the sum over its laps is taken as an integral, by the midpoint
    form of the Euler-Maclaurin formula. Each `level` halves the cells and doubles the exact laps.
    """

    def __init__(self, kernel: Kernel, ages: Ages, level: int = 0) -> None:
        self.kernel = kernel
        self.ages = ages
        period = kernel.period
        count = int(np.ceil(ages.edges[-1] / period - 1e-12))
        narrow = ages.edges[1:][np.diff(ages.edges) < np.minimum(4 * period, ages.edges[1:] / 20)]
        rough = max(ages.breaks.max(initial=0.0), narrow.max(initial=0.0)) / period
        exact = count if kernel.slanted else min(count, int(2 * rough) + (_EXACT_LAPS << level))
        if exact > _MOST_LAPS:
            raise NoAnswerError(f"the kernel still jumps or swings after the limit of {_MOST_LAPS:,} periods of age")
        self.laps, self.shares = np.arange(exact, dtype=float), np.ones(exact)
        if exact < count:
            far, weights = mesh.quadrature(mesh.merge(np.array([exact - 0.5, count]), ages.edges / period))
            # Euler-Maclaurin adds 1/24 of the slope where the integral starts, here as a difference of two laps.
            self.shares[-1] -= 1 / 24
            self.laps = np.concatenate([self.laps, [exact], far])
            self.shares = np.concatenate([self.shares, [1 / 24], weights])
        end = min(period, float(ages.edges[-1]))
        later = np.concatenate([ages.breaks, narrow])
        edges = np.union1d(ages.edges[ages.edges < end], [end])
        edges = mesh.merge(edges, np.mod(later[later > period], period))
        self.edges = mesh.split(edges, 1 << level)

    def at(self, t: Array, y: Array, rate: float = 0.0) -> Array:
        """The sum, discounted at `rate`, for a column of times and rows of ages."""
        x = y[:, None, :] + self.laps[:, None] * self.kernel.period
        values = self.kernel.sample(t, x.reshape(len(x), -1)).reshape(len(t), *x.shape[1:], -1)
        weights = self.shares[:, None] * np.exp(np.minimum(-rate * x, _LARGEST_EXPONENT)) * (x <= self.ages.edges[-1])
        return np.einsum("rlq,rlqe->rqe", np.broadcast_to(weights, values.shape[:-1]), values)

    def _cuts(self, times: Array, crossing: Array | None, widest: float) -> Array:
        """For each time, the edges in y: the kernel's own, and where t - y meets `crossing`."""
        period, cuts = self.kernel.period, [mesh.limit_width(self.edges, widest)[None]]
        if crossing is not None:
            cuts.append(np.mod(times[:, None] - crossing, period))
        if self.kernel.moving is not None:
            row, age = self.kernel.moving(times, float(self.ages.edges[-1]))
            place = np.arange(len(row)) - np.searchsorted(row, row)
            cuts.append(np.zeros((len(times), place.max(initial=0) + 1)))
            cuts[-1][row, place] = np.mod(age, period)
        rows = max(map(len, cuts))
        joined = np.sort(np.hstack([np.broadcast_to(each, (rows, each.shape[1])) for each in cuts]), axis=1)
        joined = joined.clip(max=self.edges[-1])
        return joined[:, : (joined < self.edges[-1]).sum(axis=1).max() + 1]

    def pieces(
        self, times: Array, crossing: Array | None = None, rate: float = 0.0, widest: float = np.inf
    ) -> Iterator[tuple[slice, Array, Array]]:
        """Quadrature in y for runs of times: the run, the nodes, and the weighted values (time, node, entry)."""
        if crossing is None and self.kernel.slanted:
            crossing = self.kernel.edges
        widest = min(widest, self.kernel.period)
        cells = len(self.edges) + self.edges[-1] / widest + (0 if crossing is None else len(crossing))
        length = max(1, int(1e5 / (cells * max(len(self.laps) * len(self.kernel.rows), 8))))
        nodes, weights = mesh.gauss(8)
        for start in range(0, len(times), length):
            run = slice(start, start + length)
            cuts = self._cuts(times[run], crossing, widest)
            widths = np.diff(cuts, axis=1)[..., None]
            # An empty cell has no weight, so its nodes go to an arbitrary age, away from any pole at an edge.
            y = np.where(widths > 0, cuts[:, :-1, None] + widths * nodes, self.edges[-1] * 0.3719).reshape(
                len(cuts), -1
            )
            yield run, y, self.at(times[run, None], y, rate) * (widths * weights).reshape(len(cuts), -1, 1)

    def masses(self, times: Array, rate: float = 0.0) -> Array:
        """The integral over all ages at each time."""
        return np.concatenate([values.sum(axis=1) for _, _, values in self.pieces(times, rate=rate)])


def graded_start(sample: Callable[[Array], Array], edges: Array) -> Array:
    """`edges` with ever smaller cells towards 0, for as long as a root or pole there spoils the Gauss rule."""
    ladder = edges[1] * 0.5 ** np.arange(900.0)
    nodes, weights = mesh.gauss(8)
    times, shares = mesh.quadrature(edges)
    total = shares @ np.abs(sample(times))
    for start in range(0, len(ladder), 30):
        ends = ladder[start : start + 30, None]
        whole = weights @ sample(ends * nodes) * ends
        halves = weights @ (sample(ends * nodes / 2) + sample(ends * (1 + nodes) / 2)) * ends / 2
        if len(good := np.flatnonzero((np.abs(whole - halves) <= TAIL * total).all(axis=1))):
            return np.union1d(edges, ladder[: start + good[0] + 1])
    raise NoAnswerError("the kernel is not integrable at x = 0")
