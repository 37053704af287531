"""Run the compiled kernel on ever finer meshes, and keep the answers that three meshes agree on."""

from __future__ import annotations

import contextlib
import math

import numpy as np

from epicycle.arrays import Array
from epicycle.batch.problems import Answers, Problems, Status
from epicycle.batch.staging import Stage, Unsuited
from epicycle.compiled import lanes
from epicycle.compiled.lane_source import Entry, kernel_of
from epicycle.compiled.lanes import LANES
from epicycle.errors import EpicycleError
from epicycle.linear.linearise import Linearised, linearise
from epicycle.linear.system import Linear
from epicycle.model.inner import InnerModel
from epicycle.model.periodicity import require_periodic, surely_periodic
from epicycle.numerics import mesh
from epicycle.numerics.graphs import strong_components
from epicycle.numerics.periodic.pencil import Pencil

_MOST_STEPS, _MOST_ENTRIES, _FINEST = 7000, 200, 1e-10
_MOST_LAPS = 10
"""Periods of the disease-free state in one call of the kernel. A slower one is left to the general solver."""
_PER_DISTANCE = 2.0
"""The relative error of a number for each relative error of the disease-free state, as in `numerics.floquet`."""


def _blocks(rows: Array) -> Array:
    """(row, problem) as (block, row × lane), the last problem filling any spare lanes."""
    spare = -rows.shape[1] % LANES
    padded = np.pad(rows, ((0, 0), (0, spare)), mode="edge") if spare else rows
    return np.ascontiguousarray(padded.reshape(len(rows), -1, LANES).transpose(1, 0, 2)).reshape(
        padded.shape[1] // LANES, -1
    )


def _averaged(pencil: Pencil, means: Array) -> Array:
    """ρ(F̄ V̄⁻¹) for each column of entry means, or NaN if V̄ does not decay. An M-matrix needs no pivoting."""
    size, count = pencil.size, means.shape[1]
    receivers = np.unique(pencil.rows[pencil.scaled]).tolist()
    rows: list[dict[int, Array]] = [{} for _ in range(size)]
    for i, j, values in zip(
        pencil.rows[~pencil.scaled], pencil.cols[~pencil.scaled], means[~pencil.scaled], strict=True
    ):
        rows[i][j] = rows[i].get(j, 0.0) - values
    for k, i in enumerate(receivers):
        rows[i][size + k] = np.ones(count)
    decays = np.ones(count, dtype=bool)
    for i in range(size):
        pivot = rows[i].pop(i, np.zeros(count))
        decays &= pivot > 0
        rows[i] = {j: value / pivot for j, value in rows[i].items()}
        for other in (row for row in rows if i in row):
            factor = other.pop(i)
            other.update({j: other.get(j, 0.0) - factor * value for j, value in rows[i].items()})
    matrix = np.zeros((max(len(receivers), 2),) * 2 + (count,))
    for i, j, values in zip(pencil.rows[pencil.scaled], pencil.cols[pencil.scaled], means[pencil.scaled], strict=True):
        for column, stay in rows[j].items():
            matrix[receivers.index(i), column - size] += values * stay
    decays &= np.isfinite(matrix).all(axis=(0, 1))
    if len(matrix) > 2:
        return np.where(decays, np.abs(np.linalg.eigvals(np.where(decays, matrix, 0.0).T)).max(axis=1), np.nan)
    (a, b), (c, d) = matrix
    return np.where(decays, (a + d + np.sqrt((a - d) ** 2 + 4 * b * c)) / 2, np.nan)


class _Part:
    """One irreducible part of the model, over all the problems.

    `inputs`, `work` and the like have one column for each problem that is still `pending`.
    """

    def __init__(self, stage: Stage, pencil: Pencil, members: Array) -> None:
        self.stage, self.plan, self.rtol, self.floor = stage, stage.plan, stage.problems.rtol, stage.problems.floor
        self.within, self.block = pencil.entries_within(members), pencil.block(members)
        block, plan, count = self.block, stage.plan, len(stage.problems)
        columns = block.rows, block.cols, plan.picks[self.within], plan.signs[self.within], block.scaled
        entries = [Entry(*fields) for fields in zip(*(each.tolist() for each in columns), strict=True)]
        self.layout = stage.layout(entries, block.size)
        self.tabulated = self.layout.tabulated
        self.kernel = kernel_of(self.layout)
        self.lowest = math.log(max(self.floor * self.rtol / 2, 1e-200))
        self.pending, self.inputs = np.arange(count), stage.rows
        self.work = np.full((self.layout.first_mean + len(self.tabulated), count), np.nan)
        self.roots, self.before = np.full((3, count), np.nan), np.full((self.layout.first_orbit, count), np.nan)
        self.value, self.error = np.full((2, count), np.nan)
        self.means = np.full((len(plan.picks), count), np.nan)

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
        if chosen.any():
            columns = slice(None) if chosen.all() else chosen
            blocks = _blocks(self.work[:, columns])
            settings = self.rtol / 8, slack, self.lowest, laps, confirm
            self.kernel(_blocks(self.inputs[:, columns]), shared, np.diff(edges), blocks, *settings)
            rows = blocks.reshape(len(blocks), len(self.work), LANES).transpose(1, 0, 2).reshape(len(self.work), -1)
            self.work[:, columns] = rows[:, : chosen.sum()]

    def _means(self) -> Array:
        """Of all the entries, or NaN where a rate was at fault or the orbit had not settled."""
        layout, work = self.layout, self.work
        effects = [
            work[layout.first_mean + self.tabulated.index(each)]
            if each in self.tabulated
            else self.inputs[layout.constants.index(each)]
            for each in layout.effects
        ]
        sound = np.where((work[lanes.FAULT] == 0) & (work[lanes.DRIFT] <= lanes.CLOSED * self.rtol / 8), 1.0, np.nan)
        return np.array(
            [effects[pick] * sign * sound for pick, sign in zip(self.plan.picks, self.plan.signs, strict=True)]
        )

    def _rewind(self, columns: Array | slice) -> None:
        """Put the disease-free state of some problems back to that of [initial]."""
        if self.stage.orbit:
            starts = self.stage.states[self.pending[columns]][:, self.plan.demography.free]
            self.work[self.layout.first_orbit : self.layout.first_mean, columns] = starts.T

    def _start(self, fresh: Array, edges: Array, shared: Array) -> None:
        """Begin from the averaged R0. Where that is 0, so is R0."""
        layout, block, columns = self.layout, self.block, slice(None) if fresh.all() else fresh
        self.work[:, columns] = np.nan
        self._rewind(columns)
        self._run(fresh, edges, shared)
        means, own = self._means()[self.within][:, columns], (block.rows == block.cols) & ~block.scaled
        guess, stays = (
            _averaged(block, means),
            sum(-1 / means[own & (block.rows == i)].sum(axis=0) for i in range(block.size)),
        )
        self.work[lanes.ROOT, columns] = np.where(guess == 0, -np.inf, np.maximum(np.log(guess), self.lowest))
        self.work[lanes.SLOPE, columns] = -block.period * len(set(block.rows[block.scaled].tolist())) / stays
        self.work[lanes.FIRST_VECTOR : layout.first_orbit, columns] = 1.0

    def _bound(self, confirmed: Array) -> tuple[Array, Array]:
        """The latest roots, and their errors as the last three meshes and the confirmation show them."""
        root, spread = self.work[lanes.ROOT], self.work[lanes.SPREAD]
        self.roots = np.vstack([self.roots[1:], np.where(spread < np.inf, np.exp(root), np.nan)])
        found, (earlier, later) = self.roots[2], np.abs(np.diff(self.roots, axis=0))
        allowed = self.rtol * np.maximum(found, self.floor)
        # A kink between nodes makes the error erratic. Without one it falls sixteenfold with each halving.
        bound = (
            np.maximum(3 * later, earlier) + allowed / 4
            if self.stage.rough
            else np.maximum(later / 2, earlier / 40) + allowed / 10
        )
        distance = self.work[lanes.DISTANCE] + self.stage.distances[self.pending]
        if self.stage.orbit:
            distance[~confirmed | (self.work[lanes.SETTLES] != 1)] = np.inf
        bound = bound + found * (spread + (root <= self.lowest) + _PER_DISTANCE * distance)
        # An R0 of 0 needs no mesh, but it too rests on the disease-free state.
        zero = (root == -np.inf) & (distance <= lanes.FURTHEST)
        return np.where(zero, 0.0, found), np.where(zero, 0.0, np.where(bound <= allowed, bound, np.nan))

    def _keep(self, kept: Array) -> None:
        if not kept.all():
            for name in ("pending", "inputs", "work", "roots", "before"):
                setattr(self, name, getattr(self, name).compress(kept, axis=-1))

    def _extrapolate(self) -> None:
        """The next mesh will move the root and the vector a sixteenth as far as this one did."""
        now = np.where(self.work[lanes.SPREAD] < np.inf, self.work[: len(self.before)], np.nan)
        for row in (lanes.ROOT, *range(lanes.FIRST_VECTOR, len(now))):
            ahead = now[row] + (now[row] - self.before[row]) / 16
            self.work[row] = np.where(ahead * now[row] > 0, ahead, self.work[row])
        self.before = now

    def solve(self) -> tuple[Array, Array, Array]:
        """Each problem's value and error, NaN if they were not certified, and the means of all the entries."""
        edges = self.stage.edges
        self._keep(np.isfinite(self.inputs.sum(axis=0)))
        while len(self.pending) and len(edges) < _MOST_STEPS:
            shared, fresh = self.stage.shared(edges), ~(self.work[lanes.SPREAD] < np.inf)
            if fresh.any():
                self._start(fresh, edges, shared)
            # The first mesh is only compared with the second, and that difference counts for a fortieth.
            slack = 20.0 if edges is self.stage.edges and not self.stage.rough else 1.0
            # The second mesh makes its own way from [initial], lest the first have strayed into another basin.
            again = ~fresh & np.isnan(self.roots[1]) & self.layout.nonlinear
            self._rewind(again)
            laps = 2 * _MOST_LAPS if again.any() else _MOST_LAPS
            confirm = bool(np.isfinite(self.roots[1:].sum(axis=0)).any())
            searching = (self.work[lanes.FASTEST] <= lanes.STABLE) & np.isfinite(self.work[lanes.ROOT])
            self._run(searching, edges, shared, slack, laps=laps, confirm=confirm)
            zero = (self.work[lanes.ROOT] == -np.inf) & bool(self.stage.orbit)
            self._run(zero, edges, shared, confirm=True)
            found, bound = self._bound(confirmed=zero | (searching & confirm))
            if (done := np.isfinite(bound)).any():
                rows = self.pending[done]
                self.value[rows], self.error[rows], self.means[:, rows] = (
                    found[done],
                    bound[done],
                    self._means().compress(done, axis=1),
                )
            self._keep(~done)
            self._extrapolate()
            edges = mesh.split(edges, 2)
        return self.value, self.error, self.means


def _pattern(linear: Linear) -> Pencil:
    """The pencil with every entry taken as present, whatever the first problem makes of it."""
    pencil = linear.pencil
    return Pencil(
        pencil.size, pencil.rows, pencil.cols, pencil.scaled, pencil.sample, pencil.edges, np.ones(len(pencil.rows))
    )


def _valid_one(problems: Problems) -> tuple[InnerModel, Linearised]:
    for row in np.linspace(0, len(problems) - 1, 7).astype(int).tolist():
        with contextlib.suppress(EpicycleError):
            return (model := problems.one(row)), linearise(model)
    raise EpicycleError


def solve_fast(problems: Problems, types: list[int] | None) -> Answers:
    """The answers that the kernel can certify, for problems that share their timing parameters."""
    first, found = _valid_one(problems)
    if not surely_periodic(first):
        for row in (0, len(problems) // 2, -1):
            require_periodic(problems.one(row))
    pencil = _pattern(found.linear if types is None else found.linear.counting(types))
    sourceless = np.array(
        [found.plan.flows[pick].source is None or found.plan.flows[pick].new for pick in found.plan.picks], dtype=bool
    )
    for members in strong_components(pencil.size, pencil.rows[~pencil.scaled], pencil.cols[~pencil.scaled]):
        # Means decide whether the uncounted cases die out, unless they multiply in a cycle of their own.
        if len(members) > 1 and (pencil.entries_within(members) & ~pencil.scaled & sourceless).any():
            raise Unsuited
    if len(pencil.rows) > _MOST_ENTRIES or problems.rtol < _FINEST or not pencil.cycles():
        raise Unsuited
    with np.errstate(all="ignore"):
        stage = Stage(problems, found.state, first.inputs)
        values, errors, means = zip(
            *(_Part(stage, pencil, members).solve() for members in pencil.cycles()), strict=True
        )
        value, averaged = np.max(values, axis=0), _averaged(pencil, means[0])
        error = np.max(np.add(values, errors), axis=0) - value
    sure = np.isfinite(value + averaged)
    return Answers(value, error, averaged, np.where(sure, Status.OK, Status.NO_ANSWER).astype(np.int8), sure, [])
