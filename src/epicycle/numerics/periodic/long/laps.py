"""One period of a long vector, by the Runge-Kutta method of order 8 of Dormand and Prince, on a mesh that is kept.

A cell whose error is too large is cut, and stays cut. So after a few laps the end is a smooth function of the start,
as the search for a fixed point needs. A solver that chose its steps afresh would add noise of its tolerance's size.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from itertools import pairwise
from typing import Any

import numpy as np

from epicycle.arrays import Array
from epicycle.numerics.periodic.field import NoOrbit
from epicycle.numerics.periodic.long.field import TINY, LongField

_ORDER = 8
_MARGIN = 1.3
"""A cell is cut into this many times the pieces that its error asks for, so that the next lap need not cut again."""
_MOST_PIECES = 8
"""Of one cut. A step that is far too long says little about the right length."""
_INSET = 1e-13
"""The stages keep this share of the period clear of a cell's ends, where a rate may jump."""
_THINNEST = 1e-11
"""As a share of the period. No thinner cell is cut."""
_MOST_CELLS, _MOST_VALUES = 20_000, 6_000_000
"""Of a mesh, and of its cells times the components. A path holds 8 floats for each, so 400 MB at most."""
_MOST_KEPT = 20_000_000
"""What depends on time alone is kept from lap to lap for about this many floats."""
_SHALLOW = 1e-4
"""Below this share of its peak a component's error is absolute, unless all its population is in a trough."""


@cache
def _method() -> Any:
    from scipy.integrate import DOP853

    return DOP853


@dataclass(frozen=True, eq=False)
class Path:
    """The method's own polynomial in each cell. `terms` have the axes (term, cell, component).

    An edge counts with the cell after it, and the last with the cell before it.
    """

    edges: Array
    terms: Array

    def __call__(self, t: Array) -> Array:
        t = np.where((t < 0) | (t > self.edges[-1]), np.mod(t, self.edges[-1]), t)
        times = t.ravel()
        cells = (np.searchsorted(self.edges, times, side="right") - 1).clip(0, len(self.edges) - 2)
        share = (times - self.edges[cells]) / (self.edges[cells + 1] - self.edges[cells])
        # The terms are nested with the factors s and 1 - s in turn, as in Hairer, Nørsett and Wanner's DOP853.
        factors = [np.ones(len(times)), *(1 - share if power % 2 else share for power in range(len(self.terms) - 1))]
        basis = np.cumprod(factors, axis=0).T
        values = np.empty((len(times), self.terms.shape[-1]))
        # Times come in runs that share a cell, and one product serves a whole run.
        for first, last in pairwise([*np.flatnonzero(np.diff(cells, prepend=-1)).tolist(), len(times)]):
            np.matmul(basis[first:last], self.terms[:, cells[first]], out=values[first:last])
        return values.reshape(*t.shape, values.shape[-1])


@dataclass(frozen=True, eq=False)
class Lap:
    """`peaks` and `lows` are the extreme sizes at the edges. `path` is there if it was asked for.

    `before` has the state that met each jump, by its time.
    """

    start: Array
    end: Array
    peaks: Array
    lows: Array
    path: Path | None
    before: dict[float, Array]


class Track:
    """Runs laps of `field`. The populations that are `closed` have no immigrants, so their troughs matter."""

    def __init__(self, field: LongField, closed: Array, tolerance: float, edges: Array, peaks: Array) -> None:
        self.whole = self.field = field
        self.gone = np.zeros(len(peaks), dtype=bool)
        """What has died out. `field` is the `whole` one with those held where they are."""
        self.closed = closed
        self.tolerance = tolerance
        self.edges = edges
        self.peaks = peaks
        """Those of the latest lap."""
        self.floor: Array | float = TINY
        """Below this size, errors are absolute whatever the peaks."""
        self._seasons: dict[tuple[float, float], Any] = {}
        method = _method()
        # The stages of a step, then its end, then three more for the polynomial.
        self._nodes = np.concatenate([method.C, [1.0], method.C_EXTRA])
        self._mixes = [*method.A, method.B, *method.A_EXTRA]

    def copied(self, edges: Array, peaks: Array) -> Track:
        track = Track(self.whole, self.closed, self.tolerance, edges, peaks)
        track.gone, track.field = self.gone, self.field
        return track

    def survivors(self, x: Array, vanished: Array) -> Array:
        """`x` without those of the `vanished` that nothing feeds. They stay at 0 from now on."""
        if (vanished & ~self.gone).any():
            # After a jump, those that feed them may be empty for the moment.
            feeding = np.maximum(np.abs(x), self.peaks) if self.whole.jumps else np.abs(x)
            self.gone = self.gone | self.whole.unfed(self.gone | vanished, feeding)
            self.field = self.whole.without(self.gone)
        return np.where(self.gone, 0.0, x)

    def sizes(self, x: Array) -> Array:
        """What a change or an error of each component is measured against."""
        floor = _SHALLOW * self.peaks
        if self.closed.any():
            populations = self.field.populations
            depth = populations.largest(np.abs(x) / (self.peaks + TINY))[populations.labels]
            floor = np.where(self.closed, floor * depth, floor)
        return np.abs(x) + floor + self.floor

    def _seasons_in(self, left: float, right: float) -> Any:
        seasons = self._seasons.get((left, right))
        if seasons is None:
            inset = min(_INSET * self.field.period, (right - left) / 4)
            seasons = self.field.seasons((left + (right - left) * self._nodes).clip(left + inset, right - inset))
            if (len(self._seasons) + 1) * len(self._nodes) * len(self.peaks) < _MOST_KEPT / 4:
                self._seasons[left, right] = seasons
        return seasons

    def _stages(self, slopes: Array, which: range, seasons: Any, x: Array, width: float) -> Array:
        """Fills in some rows of `slopes`, and gives the state at the last of them."""
        for stage in which:
            state = x + (width * self._mixes[stage][:stage]) @ slopes[:stage]
            slopes[stage] = self.field.slope(seasons[stage], state)
        return state

    def _errors(self, slopes: Array, width: float, sizes: Array) -> Array:
        """Relative to the tolerance, from the method's two embedded estimates, of the orders 5 and 3."""
        method = _method()
        fifth, third = (np.abs(each @ slopes[: len(each)]) / sizes for each in (method.E5, method.E3))
        # The largest of each kind stands for all components, as any one of them may pass through 0.
        damping = fifth.max() / (np.hypot(fifth.max(), third.max() / 10) + TINY)
        return np.nan_to_num(width * fifth * damping / self.tolerance, nan=np.inf)

    def lap(self, start: Array, *, with_path: bool = False) -> Lap:
        method = _method()
        last = method.n_stages
        slopes = np.empty((len(self._nodes), len(start)))
        peaks = lows = np.abs(start)
        before = {}

        def passing(edge: float, x: Array) -> Array:
            """`x` after any jump at this edge. Both sides count among the extremes."""
            nonlocal peaks, lows
            peaks, lows = np.maximum(peaks, np.abs(x)), np.minimum(lows, np.abs(x))
            if edge in self.field.jumps:
                before[edge] = x
                x = self.field.after(edge, x)
                peaks, lows = np.maximum(peaks, np.abs(x)), np.minimum(lows, np.abs(x))
            return x

        x = passing(0.0, start)
        edges, terms = [0.0], []
        waiting = list(pairwise(self.edges.tolist()))[::-1]
        while waiting:
            left, right = waiting.pop()
            width = right - left
            seasons = self._seasons_in(left, right)
            end = self._stages(slopes, range(last + 1), seasons, x, width)
            errors = self._errors(slopes, width, self.sizes(np.maximum(np.abs(x), np.abs(end))))
            if errors.max() > 1 and (width > _THINNEST * self.field.period or not np.isfinite(end).all()):
                self._require_room(len(edges) + len(waiting), width, errors)
                self._seasons.pop((left, right), None)
                pieces = int(np.ceil(min(_MARGIN * errors.max() ** (1 / _ORDER), _MOST_PIECES)))
                waiting += list(pairwise(np.linspace(left, right, pieces + 1).tolist()))[::-1]
                continue
            if with_path:
                self._stages(slopes, range(last + 1, len(self._nodes)), seasons, x, width)
                rise, first, final = end - x, width * slopes[0], width * slopes[last]
                terms.append([x, rise, first - rise, 2 * rise - first - final, *(width * method.D @ slopes)])
            x = passing(right, end)
            edges.append(right)
        self.edges, self.peaks = np.array(edges), peaks
        path = Path(self.edges, np.array(list(zip(*terms, strict=True)))) if with_path else None
        return Lap(start=start, end=x, peaks=peaks, lows=lows, path=path, before=before)

    def _require_room(self, cells: int, width: float, errors: Array) -> None:
        if width <= _THINNEST * self.field.period:
            raise NoOrbit("does not stay finite", int(errors.argmax()))
        # The mesh will be halved once more.
        if 2 * cells > min(_MOST_CELLS, _MOST_VALUES / len(errors)):
            raise NoOrbit("changes too fast to be followed in so large a model", int(errors.argmax()))
