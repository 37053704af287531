"""Run the compiled kernel on ever finer meshes, and keep the answers that three meshes agree on.

Each problem starts from its averaged R0. Each halving of the mesh starts from the last one's root, and a problem
leaves as soon as its error is within the tolerance. What is left at the finest mesh gets NaN.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from epicycle.arrays import Array
from epicycle.batch.staging import Stage
from epicycle.compiled import lanes
from epicycle.compiled.lane_source import Entry, has_kernel_of, kernel_of
from epicycle.compiled.lanes import LANES
from epicycle.numerics import mesh
from epicycle.numerics.periodic.pencil import Pencil
from epicycle.threshold.methods.averaged import averages_in_bulk

_MOST_STEPS = 7000
"""A problem that needs a finer mesh is stiff, and better served by the general kernel. Empirical."""
_MOST_LAPS = 10
"""Periods of the disease-free state in one call of the kernel. A slower one is left to the general kernel."""
_PER_DISTANCE = 2.0
"""The relative error of a number for each relative error of the disease-free state, as in the general solver."""
_SEARCH_SHARE = 1 / 8
"""Of the tolerance, for the search on one mesh. The rest is for the error of the mesh."""
_LEAST_ROOT = 1e-200
"""The search goes no lower, so that F/λ cannot overflow."""
_GAIN_OF_HALVING = 16
"""The method is of the fourth order."""
_SMOOTH_LATER, _SMOOTH_EARLIER = 2, 40
"""The last two changes of a root, over these, bound its error. Theory has 15 and 240, and the margin is empirical."""
_ROUGH_LATER = 3
"""A kink between nodes makes the error erratic. Then the last change counts so many times. Empirical."""
_SMOOTH_RESERVE, _ROUGH_RESERVE = 10, 4
"""The allowed error over this is added to a bound, as meshes can agree by chance. Empirical."""
_FIRST_SLACK = _SMOOTH_EARLIER / _SMOOTH_LATER
"""The first mesh is only compared with the second. That change counts for less, so its search may be looser."""


class Certified(NamedTuple):
    """A column for each problem, with NaN for those that were not certified."""

    value: Array
    error: Array
    means: Array
    """Over the period, of each entry of the whole model."""


def _as_blocks(rows: Array) -> Array:
    """(row, problem) as (block, row × lane), the last problem filling any spare lanes."""
    spare = -rows.shape[1] % LANES
    padded = np.pad(rows, ((0, 0), (0, spare)), mode="edge") if spare else rows
    by_block = padded.reshape(len(rows), -1, LANES).transpose(1, 0, 2)
    return np.ascontiguousarray(by_block).reshape(padded.shape[1] // LANES, -1)


def _as_rows(blocks: Array) -> Array:
    """The inverse of `_as_blocks`, but for the spare lanes."""
    count = blocks.shape[1] // LANES
    return blocks.reshape(len(blocks), count, LANES).transpose(1, 0, 2).reshape(count, -1)


def _columns(chosen: Array) -> Array | slice:
    """An index for a mask, which spares a copy if it takes all."""
    return slice(None) if chosen.all() else chosen


class Refinement:
    """One irreducible part of the model, that of the compartments `members`, over all the problems.

    `inputs`, `work`, `roots` and `before` have one column for each problem that is still `pending`.
    """

    def __init__(self, stage: Stage, pencil: Pencil, members: Array) -> None:
        self.stage = stage
        self.plan = stage.plan
        self.rtol = stage.problems.rtol
        self.floor = stage.problems.floor
        self.tolerance = self.rtol * _SEARCH_SHARE
        # A root below half of the allowed error is as good as 0.
        self.lowest = math.log(max(self.floor * self.rtol / 2, _LEAST_ROOT))
        self.within = pencil.entries_within(members)
        self.block = pencil.block(members)
        self.layout = stage.layout(self._entries(), self.block.size)

    @cached_property
    def kernel(self) -> Any:
        return kernel_of(self.layout)

    def is_cached(self) -> bool:
        return has_kernel_of(self.layout)

    def _begin(self) -> None:
        stage = self.stage
        count = len(stage.problems)
        self.pending = np.arange(count)
        self.inputs = stage.rows
        self.work = np.full((self.layout.first_mean + len(self.layout.tabulated), count), np.nan)
        self.roots = np.full((3, count), np.nan)  # on the last three meshes
        self.before = np.full((self.layout.first_orbit, count), np.nan)  # the top of `work` on the last mesh

    def _entries(self) -> list[Entry]:
        block, plan = self.block, self.plan
        fields = block.rows, block.cols, plan.picks[self.within], plan.signs[self.within], block.scaled
        return [
            Entry(row=int(row), column=int(column), effect=int(effect), sign=float(sign), scaled=bool(scaled))
            for row, column, effect, sign, scaled in zip(*fields, strict=True)
        ]

    def _run(
        self,
        chosen: Array,
        edges: Array,
        shared: Array,
        slack: float = 1.0,
        *,
        laps: int = _MOST_LAPS,
        confirm: bool = False,
    ) -> None:
        """The kernel, for the problems of the mask `chosen`."""
        if not chosen.any():
            return
        columns = _columns(chosen)
        inputs = _as_blocks(self.inputs[:, columns])
        works = _as_blocks(self.work[:, columns])
        self.kernel(inputs, shared, np.diff(edges), works, self.tolerance, slack, self.lowest, laps, confirm)
        self.work[:, columns] = _as_rows(works)[:, : chosen.sum()]

    def _means(self) -> Array:
        """Of all the entries, or NaN where a rate was at fault or the orbit had not settled."""
        layout, work = self.layout, self.work
        means = dict(zip(layout.constants, self.inputs, strict=False))
        means.update(zip(layout.tabulated, work[layout.first_mean :], strict=True))
        sound = (work[lanes.FAULT] == 0) & (work[lanes.DRIFT] <= lanes.CLOSED * self.tolerance)
        one_or_nan = np.where(sound, 1.0, np.nan)
        entries = zip(self.plan.picks, self.plan.signs, strict=True)
        return np.array([means[layout.effects[pick]] * sign * one_or_nan for pick, sign in entries])

    def _rewind(self, columns: Array | slice) -> None:
        """Put the disease-free state of some problems back to that of [initial]."""
        if self.stage.orbit:
            starts = self.stage.states[self.pending[columns]][:, self.plan.demography.free]
            self.work[self.layout.first_orbit : self.layout.first_mean, columns] = starts.T

    def _start(self, fresh: Array, edges: Array, shared: Array) -> None:
        """Begin from the averaged R0. Where that is 0, so is R0."""
        block, columns = self.block, _columns(fresh)
        self.work[:, columns] = np.nan
        self._rewind(columns)
        # Without a root the kernel does not search, and only takes the means.
        self._run(fresh, edges, shared)
        means = self._means()[self.within][:, columns]
        guess = averages_in_bulk(block, means)
        self.work[lanes.ROOT, columns] = np.where(guess == 0, -np.inf, np.maximum(np.log(guess), self.lowest))
        # Each generation is divided by λ, so the slope is about minus the number of generations in a period.
        leaving = (block.rows == block.cols) & ~block.scaled
        cycle_time = sum(-1 / means[leaving & (block.rows == i)].sum(axis=0) for i in range(block.size))
        generations_in_cycle = len(set(block.rows[block.scaled].tolist()))
        self.work[lanes.SLOPE, columns] = -block.period * generations_in_cycle / cycle_time
        self.work[lanes.FIRST_VECTOR : self.layout.first_orbit, columns] = 1.0

    def _search(self, edges: Array) -> Array:
        """Find the roots on one mesh. Returns the mask of the problems whose orbit a second method has followed."""
        shared = self.stage.shared(edges)
        fresh = ~(self.work[lanes.SPREAD] < np.inf)
        if fresh.any():
            self._start(fresh, edges, shared)
        slack = _FIRST_SLACK if edges is self.stage.edges and not self.stage.rough else 1.0
        # The second mesh makes its own way from [initial], lest the first have strayed into another basin.
        again = ~fresh & np.isnan(self.roots[1]) & self.layout.nonlinear
        self._rewind(again)
        laps = 2 * _MOST_LAPS if again.any() else _MOST_LAPS
        # Confirming costs a lap, so it waits until some problem has two roots and this mesh could be its last.
        confirm = bool(np.isfinite(self.roots[1:].sum(axis=0)).any())
        searching = (self.work[lanes.FASTEST] <= lanes.STABLE) & np.isfinite(self.work[lanes.ROOT])
        self._run(searching, edges, shared, slack, laps=laps, confirm=confirm)
        zero = (self.work[lanes.ROOT] == -np.inf) & bool(self.stage.orbit)
        self._run(zero, edges, shared, confirm=True)
        found = np.where(self.work[lanes.SPREAD] < np.inf, np.exp(self.work[lanes.ROOT]), np.nan)
        self.roots = np.vstack([self.roots[1:], found])
        return zero | (searching & confirm)

    def _values_and_errors(self, confirmed: Array) -> tuple[Array, Array]:
        """The latest roots, and their errors as the last three meshes and the confirmation show them, or NaN."""
        root, found = self.work[lanes.ROOT], self.roots[2]
        earlier, later = np.abs(np.diff(self.roots, axis=0))
        allowed = self.rtol * np.maximum(found, self.floor)
        if self.stage.rough:
            of_mesh = np.maximum(_ROUGH_LATER * later, earlier) + allowed / _ROUGH_RESERVE
        else:
            of_mesh = np.maximum(later / _SMOOTH_LATER, earlier / _SMOOTH_EARLIER) + allowed / _SMOOTH_RESERVE
        distance = self.work[lanes.DISTANCE] + self.stage.distances[self.pending]
        if self.stage.orbit:
            distance[~confirmed | (self.work[lanes.SETTLES] != 1)] = np.inf
        # Where the search stopped at its lowest value, the root may be anywhere below.
        of_search = self.work[lanes.SPREAD] + np.where(root <= self.lowest, 1.0, 0.0)
        bound = of_mesh + found * (of_search + _PER_DISTANCE * distance)
        error = np.where(bound <= allowed, bound, np.nan)
        # An R0 of 0 needs no mesh, but it too rests on the disease-free state.
        zero = (root == -np.inf) & (distance <= lanes.FURTHEST)
        return np.where(zero, 0.0, found), np.where(zero, 0.0, error)

    def _keep(self, kept: Array) -> None:
        if kept.all():
            return
        self.pending = self.pending[kept]
        self.inputs = self.inputs.compress(kept, axis=1)
        self.work = self.work.compress(kept, axis=1)
        self.roots = self.roots.compress(kept, axis=1)
        self.before = self.before.compress(kept, axis=1)

    def _extrapolate(self) -> None:
        """The next mesh will move the root and the vector a sixteenth as far as this one did."""
        now = np.where(self.work[lanes.SPREAD] < np.inf, self.work[: len(self.before)], np.nan)
        for row in (lanes.ROOT, *range(lanes.FIRST_VECTOR, len(now))):
            ahead = now[row] + (now[row] - self.before[row]) / _GAIN_OF_HALVING
            # The vector must stay positive, and NaN fails this test too.
            self.work[row] = np.where(ahead * now[row] > 0, ahead, self.work[row])
        self.before = now

    def solve(self) -> Certified:
        self._begin()
        count = len(self.pending)
        certified = Certified(
            value=np.full(count, np.nan),
            error=np.full(count, np.nan),
            means=np.full((len(self.plan.picks), count), np.nan),
        )
        edges = self.stage.edges
        self._keep(np.isfinite(self.inputs.sum(axis=0)))
        while len(self.pending) and len(edges) < _MOST_STEPS:
            confirmed = self._search(edges)
            values, errors = self._values_and_errors(confirmed)
            done = np.isfinite(errors)
            if done.any():
                finished = self.pending[done]
                certified.value[finished] = values[done]
                certified.error[finished] = errors[done]
                certified.means[:, finished] = self._means().compress(done, axis=1)
            self._keep(~done)
            self._extrapolate()
            edges = mesh.split(edges, 2)
        return certified
