"""Reduce a cyclic model to one kernel f(t) G(x) (Bacaër 2007, section 2).

A model is cyclic when its compartments form one ring, and only one link of it follows the seasons.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce

import numpy as np

from epicycle.arrays import Array
from epicycle.linear.kernel import Folded, Kernel
from epicycle.linear.problem import Part
from epicycle.numerics import mesh
from epicycle.numerics.periodic.pencil import Pencil
from epicycle.numerics.piecewise import Piecewise

_STEADY = 1e-11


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
        period, count = self.edges[-1], max(1024, 8 * len(self.edges))
        spectrum = np.fft.rfft(self.season((np.arange(count) + 0.5) * period / count)) / count
        harmonic = 1 + int(np.abs(spectrum[1:]).argmax())
        times = mesh.probes(self.edges)
        wave = 1 + 2 * (spectrum[harmonic] * np.exp(2j * np.pi * harmonic * (times / period - 0.5 / count))).real
        if np.abs(wave - self.season(times)).max() > _STEADY:
            return None
        amplitude = 2 * float(abs(spectrum[harmonic]))
        return (amplitude, harmonic) if amplitude > _STEADY else (0.0, 1)


def _varies(values: Array) -> Array:
    return np.ptp(values, axis=0) > _STEADY * np.abs(values).max(axis=0)


def ring_of_block(block: Pencil) -> Ring | None:
    """The ring of an irreducible system of equations, if it is one."""
    from scipy.linalg import expm

    stays = (block.rows == block.cols) & ~block.scaled
    links = sorted(
        set(zip(block.rows[~stays].tolist(), block.cols[~stays].tolist(), block.scaled[~stays].tolist(), strict=True))
    )
    if len(links) != block.size:
        return None
    member = np.array(
        [(block.rows == i) & (block.cols == j) & (block.scaled == new) for i, j, new in links], dtype=float
    ).T
    exits = -1.0 * (stays[:, None] & (block.rows[:, None] == np.arange(block.size)))
    values = block.sample(mesh.probes(block.edges))
    seasonal = _varies(values @ member)
    if seasonal.sum() > 1 or _varies(values @ exits).any():
        return None
    rates, link = block.means @ exits, member[:, seasonal.argmax()]
    gains, period = block.means @ member, block.period

    def transform(j: Array) -> Array:
        return (gains / (rates + 2j * np.pi / period * j[:, None])).prod(axis=1)

    def folded(count: int) -> Array:
        # The matrix exponential stands for eqs. 11 and 14, which divide by zero when two rates are equal.
        chain = np.diag(gains[1:], -1) - np.diag(rates)
        step = expm(chain * period / count)
        path = [np.linalg.solve(np.eye(block.size) - expm(chain * period), np.eye(block.size)[0] * gains[0])]
        for _ in range(count):
            path.append(step @ path[-1])
        return np.array(path)[1:, -1]

    generations = sum(new for _, _, new in links)
    return Ring(lambda t: block.sample(t) @ link / (block.means @ link), block.edges, transform, folded, generations)


@dataclass(frozen=True, eq=False)
class _Delay:
    """A function of age folded into one period, smooth between `edges`."""

    at: Callable[[Array], Array]
    edges: Array
    breaks: Array

    def then(self, other: _Delay) -> _Delay:
        """The convolution, as a piecewise polynomial."""
        period, nodes = self.edges[-1], mesh.gauss(10)[0]
        breaks = np.unique(np.mod(self.breaks[:, None] + other.breaks, period))
        edges = mesh.merge(self.edges, np.concatenate([other.edges, breaks]))
        values = []
        for y in mesh.points(edges, nodes).ravel():
            z, weights = mesh.quadrature(np.union1d(other.edges, np.mod(y - self.edges, period)))
            values.append(weights @ (other.at(z) * self.at(np.mod(y - z, period))))
        table = Piecewise(edges, nodes, np.reshape(values, (-1, len(nodes), 1)))
        return _Delay(lambda y: table(y)[..., 0], edges, breaks)


def ring_of_kernel(kernel: Kernel, members: Array) -> Ring | None:
    entries = np.flatnonzero(np.isin(kernel.rows, members) & np.isin(kernel.cols, members) & (kernel.means > 0))
    if len(entries) != len(members) or kernel.backwards or kernel.moving:
        return None
    folded, period = Folded(kernel, kernel.ages(0.0), 1), kernel.period
    times, ages = mesh.probes(kernel.edges)[:, None], mesh.quadrature(folded.edges, 2)[0][None]
    table = folded.at(times[:: 1 + len(times) // 500], ages)[..., entries]
    outer = table.sum(axis=1, keepdims=True) * table.sum(axis=0) / table.sum(axis=(0, 1))
    seasonal = _varies(table.sum(axis=1))
    if seasonal.sum() > 1 or (np.abs(table - outer) > _STEADY * table.max(axis=0)).any():
        return None
    link = entries[seasonal.argmax()]
    masses = folded.masses(times[:, 0])[:, link]
    peak, scale = times[[masses.argmax()]], kernel.means[link] / masses.max()

    def delay(entry: int) -> _Delay:
        breaks = np.mod(np.append(folded.ages.breaks, 0.0), period)
        edges = mesh.limit_width(np.union1d(folded.edges, [period]), period / 12)
        return _Delay(lambda y: folded.at(peak, y[None])[0, :, entry], edges, breaks)

    def transform(j: Array) -> Array:
        _, y, values = next(folded.pieces(peak[0], widest=period / 2 / max(j.max(), 1)))
        return scale * np.array([np.exp(-2j * np.pi / period * k * y[0]) @ values[0][:, entries] for k in j]).prod(
            axis=1
        )

    def whole(count: int) -> Array:
        ends = np.arange(1, count + 1) * period / count
        return scale * reduce(_Delay.then, map(delay, entries.tolist())).at(
            ends - 1e-14 * period * (ends > period - 1e-9 * period)
        )

    generations = int(kernel.scaled[entries].sum())
    return Ring(lambda t: folded.masses(t)[:, link] / kernel.means[link], kernel.edges, transform, whole, generations)


def ring_of(part: Part) -> Ring | None:
    """The part as a ring with one seasonal link, if it is one."""
    if isinstance(part, Pencil):
        return ring_of_block(part)
    return ring_of_kernel(part.kernel, part.members)
