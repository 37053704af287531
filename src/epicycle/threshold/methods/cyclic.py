"""Reduce a cyclic model to one kernel f(t) G(x) (Bacaër 2007, section 2).

A model is cyclic when its compartments form one ring, and only one link of it follows the seasons. A turn
of the ring is then that link's season f, times a delay G that is the convolution of all the links' delays.
The paper's discretisation and its perturbation series both start from this form.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce

import numpy as np

from epicycle.arrays import Array
from epicycle.linear.kernel import Folded, Kernel
from epicycle.linear.problem import Part
from epicycle.numerics import mesh
from epicycle.numerics.periodic.pencil import Pencil
from epicycle.numerics.piecewise import Piecewise

_STEADY = 1e-11
"""Values that differ by less than this share are the same but for rounding and quadrature. Empirical."""

_FEWEST_SAMPLES = 1024
_SAMPLES_PER_CELL = 8
"""How finely a season is sampled for its spectrum. Too few can only miss a sinusoid, as the fit is checked."""

_MOST_TIMES = 500
"""A kernel is tested for being a product at no more than about this many times, to bound the memory."""

_DELAY_NODES = 10
_DELAY_CELLS = 12
"""A convolution is a polynomial through this many nodes, on each of at least this many cells. Empirical."""

INSET = 1e-14
"""This share of the period puts a time on the intended side of a jump, in spite of rounding."""


@dataclass(frozen=True, eq=False)
class Ring:
    """`season` is f, with mean 1. The ring's eigenvalue is the reproduction number to the power `generations`.

    `transform(j)` gives G_j (eq. 18), and `folded(N)` gives Ĝ (eq. 12) at the ends of N equal steps.
    """

    season: Callable[[Array], Array]
    edges: Array
    transform: Callable[[Array], Array]
    folded: Callable[[int], Array]
    generations: int

    def sinusoid(self) -> tuple[float, int] | None:
        """ε and k, if f = 1 + ε cos(kωt - φ)."""
        period = self.edges[-1]
        count = max(_FEWEST_SAMPLES, _SAMPLES_PER_CELL * len(self.edges))
        spectrum = np.fft.rfft(self.season((np.arange(count) + 0.5) * period / count)) / count
        harmonic = 1 + int(np.abs(spectrum[1:]).argmax())
        # The strongest wave is checked in every cell, so that a pulse between two samples is seen.
        # The samples began half a step after 0, which shifts the phase.
        times = mesh.probes(self.edges)
        wave = 1 + 2 * (spectrum[harmonic] * np.exp(2j * np.pi * harmonic * (times / period - 0.5 / count))).real
        if np.abs(wave - self.season(times)).max() > _STEADY:
            return None
        amplitude = 2 * float(abs(spectrum[harmonic]))
        return (amplitude, harmonic) if amplitude > _STEADY else (0.0, 1)


def _varies(values: Array) -> Array:
    """Which columns change from row to row."""
    return np.ptp(values, axis=0) > _STEADY * np.abs(values).max(axis=0)


def _folded_chain(gains: Array, exit_rates: Array, period: float, count: int) -> Array:
    """Ĝ at the ends of `count` equal steps, for a chain of stages with exponential stays."""
    from scipy.linalg import expm

    # The matrix exponential stands for eqs. 11 and 14, which divide by zero when two rates are equal.
    chain = np.diag(gains[1:], -1) - np.diag(exit_rates)
    step = expm(chain * period / count)
    identity = np.eye(len(chain))
    # The cases that entered the first stage a whole number of periods ago sum to a geometric series.
    path = [np.linalg.solve(identity - expm(chain * period), identity[0] * gains[0])]
    for _ in range(count):
        path.append(step @ path[-1])
    return np.array(path)[1:, -1]


def ring_of_block(block: Pencil) -> Ring | None:
    """The ring of an irreducible system of equations, if it is one."""
    if block.jumps is not None:
        return None
    is_exit = (block.rows == block.cols) & ~block.scaled
    targets, sources, is_new = (column[~is_exit].tolist() for column in (block.rows, block.cols, block.scaled))
    links = sorted(set(zip(targets, sources, is_new, strict=True)))
    # Every compartment of an irreducible system has a link into it. With no link to spare, they form a ring.
    if len(links) != block.size:
        return None
    # These matrices sum the entries into the rate of each link, and the rate of leaving each compartment.
    to_links = np.array(
        [(block.rows == row) & (block.cols == col) & (block.scaled == new) for row, col, new in links], dtype=float
    ).T
    to_exits = -1.0 * (is_exit[:, None] & (block.rows[:, None] == np.arange(block.size)))
    values = block.sample(mesh.probes(block.edges))
    seasonal = _varies(values @ to_links)
    if seasonal.sum() > 1 or _varies(values @ to_exits).any():
        return None
    # Without seasons this is the first link, which serves as well as any.
    to_seasonal = to_links[:, seasonal.argmax()]
    gains = block.means @ to_links
    exit_rates = block.means @ to_exits

    def season(t: Array) -> Array:
        return block.sample(t) @ to_seasonal / (block.means @ to_seasonal)

    def transform(j: Array) -> Array:
        return (gains / (exit_rates + 2j * np.pi / block.period * j[:, None])).prod(axis=1)

    return Ring(
        season=season,
        edges=block.edges,
        transform=transform,
        folded=partial(_folded_chain, gains, exit_rates, block.period),
        generations=sum(new for _, _, new in links),
    )


@dataclass(frozen=True, eq=False)
class _Delay:
    """A function of age folded into one period, smooth between `edges`. `breaks` are its jumps and kinks."""

    at: Callable[[Array], Array]
    edges: Array
    breaks: Array

    def then(self, other: _Delay) -> _Delay:
        """The convolution, as a piecewise polynomial."""
        period = self.edges[-1]
        nodes = mesh.gauss(_DELAY_NODES)[0]
        breaks = np.unique(np.mod(self.breaks[:, None] + other.breaks, period))
        edges = mesh.merge(self.edges, np.concatenate([other.edges, breaks]))
        values = []
        for y in mesh.points(edges, nodes).ravel():
            # The integral is cut wherever either factor is not smooth.
            z, weights = mesh.quadrature(np.union1d(other.edges, np.mod(y - self.edges, period)))
            values.append(weights @ (other.at(z) * self.at(np.mod(y - z, period))))
        table = Piecewise(edges, nodes, np.reshape(values, (-1, len(nodes), 1)))
        return _Delay(at=lambda y: table(y)[..., 0], edges=edges, breaks=breaks)


def _is_product(table: Array) -> bool:
    """Whether each entry of a table with the axes (time, age, entry) is a function of time times one of age."""
    product = table.sum(axis=1, keepdims=True) * table.sum(axis=0) / table.sum(axis=(0, 1))
    return not (np.abs(table - product) > _STEADY * table.max(axis=0)).any()


def ring_of_kernel(kernel: Kernel, members: Array) -> Ring | None:
    """The ring of a kernel on the irreducible set of compartments `members`, if it is one."""
    entries = np.flatnonzero(np.isin(kernel.rows, members) & np.isin(kernel.cols, members) & (kernel.means > 0))
    if len(entries) != len(members) or kernel.backwards or kernel.moving:
        return None
    period = kernel.period
    folded = Folded(kernel, kernel.ages(0.0), 1)
    times = mesh.probes(kernel.edges)[:, None]
    ages = mesh.quadrature(folded.edges, 2)[0][None]
    table = folded.at(times[:: 1 + len(times) // _MOST_TIMES], ages)[..., entries]
    seasonal = _varies(table.sum(axis=1))
    if seasonal.sum() > 1 or not _is_product(table):
        return None
    link = entries[seasonal.argmax()]
    # The delays are read at the peak of the season, where the kernel cannot be 0, and scaled back to its mean.
    masses = folded.masses(times[:, 0])[:, link]
    peak = times[[masses.argmax()]]
    scale = kernel.means[link] / masses.max()

    def season(t: Array) -> Array:
        return folded.masses(t)[:, link] / kernel.means[link]

    def transform(j: Array) -> Array:
        # No cell of the quadrature is wider than half of the shortest wave.
        _, y, values = next(folded.pieces(peak[0], widest=period / 2 / max(j.max(), 1)))
        by_link = np.array([np.exp(-2j * np.pi / period * k * y[0]) @ values[0][:, entries] for k in j])
        return scale * by_link.prod(axis=1)

    def delay(entry: int) -> _Delay:
        return _Delay(
            at=lambda y: folded.at(peak, y[None])[0, :, entry],
            edges=mesh.limit_width(np.union1d(folded.edges, [period]), period / _DELAY_CELLS),
            breaks=np.mod(np.append(folded.ages.breaks, 0.0), period),
        )

    def whole_turn(count: int) -> Array:
        ends = np.arange(1, count + 1) * period / count
        # Ĝ jumps at a whole period, and the value before the jump is meant.
        ends[-1] -= INSET * period
        return scale * reduce(_Delay.then, map(delay, entries.tolist())).at(ends)

    return Ring(
        season=season,
        edges=kernel.edges,
        transform=transform,
        folded=whole_turn,
        generations=int(kernel.scaled[entries].sum()),
    )


def ring_of(part: Part) -> Ring | None:
    """The part as a ring with one seasonal link, if it is one."""
    if isinstance(part, Pencil):
        return ring_of_block(part)
    return ring_of_kernel(part.kernel, part.members)
