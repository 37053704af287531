"""The instants at which the pulses of each problem act, and the edges that its mesh needs for them.

`model.pulses` does this for one model, by the same rules. The instants are in (0, period], and times within
`SAME_INSTANT` of each other are one. Every problem has the same number of instants: one whose times meet ends in
instants at which nothing acts.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from epicycle.arrays import Array
from epicycle.batch.costs import has_repeating_pulses
from epicycle.batch.staging import Stage
from epicycle.expressions.at_instants import SAME_INSTANT
from epicycle.expressions.program import Inputs, Program
from epicycle.model.pulse import Pulse

_GRADING = 4
"""After an instant, each cell is so many times as wide as the one before, until they are as wide as the others."""
_MOST_GRADES = 10
"""The first cell is then about 1e-8 of the period: under a second of a year."""
_PHASES = (np.arange(6) + 0.5) / 6
"""Where in the period the rates are looked at for that. It need only be right within a factor of a few."""
RESOLVED = 2.0
"""The largest step × rate at which the steps follow the disease-free state on its way back from a pulse. Empirical."""


class Instants(NamedTuple):
    """Those of some problems. The last two axes of each array are (instant, problem)."""

    times: Array
    acting: Array
    """How often each pulse acts: 0 or 1, or more if two of its times meet."""
    after: Array
    """The step of the mesh that ends there."""


def _turns(pulses: Sequence[Pulse], inputs: Inputs) -> tuple[Array, Array]:
    """A row for each time that a pulse acts in a period: which pulse, and when in each problem or in all."""
    period, near = inputs.period, SAME_INSTANT * inputs.period
    owners, rows = [], []
    are_finite: Array | bool = True
    for index, pulse in enumerate(pulses):
        gap, *times = Program([pulse.every, *pulse.times]).run(inputs)
        for time in times:
            are_finite = are_finite & np.isfinite(time)
            first = np.floor((near - time) / gap) + 1
            for turn in range(0 if pulse.once else round(period / gap)):
                owners.append(index)
                rows.append(np.atleast_1d(time + (first + turn) * gap))
    when = np.array(np.broadcast_arrays(*rows))
    when[when > period - near] = period
    # A time so large that its place in the period is lost to rounding is as faulty as an infinite one.
    return np.array(owners), np.where(are_finite & (when > 0), when, np.nan)


class Timetable:
    """`times` has the axes (instant, problem), with one column if all problems agree, and NaN for a faulty time."""

    def __init__(self, pulses: Sequence[Pulse], inputs: Inputs) -> None:
        self._count, self._period = len(pulses), inputs.period
        owners, when = _turns(pulses, inputs)
        order = np.argsort(when, axis=0)
        when = np.take_along_axis(when, order, axis=0)
        is_last = ~(np.diff(when, axis=0, append=np.inf) <= SAME_INSTANT * inputs.period)
        # For each turn, in the order of its problem: which pulse acts, and at which instant.
        self._owners = owners[order]
        self._places = np.cumsum(is_last, axis=0) - is_last
        self.times = np.full((self._places.max() + 1, when.shape[1]), inputs.period)
        self.times[self._places[is_last], is_last.nonzero()[1]] = when[is_last]

    @property
    def is_shared(self) -> bool:
        return self.times.shape[1] == 1

    def of(self, rows: Array) -> tuple[Array, Array]:
        """The times of the problems `rows` and what acts then, as in `Instants`, or one column for all."""
        columns = np.zeros(1, dtype=int) if self.is_shared else rows
        times = self.times[:, columns]
        acting = np.zeros((self._count, *times.shape))
        np.add.at(acting, (self._owners[:, columns], self._places[:, columns], np.arange(len(columns))), 1.0)
        return times, acting

    def instants(self, rows: Array, edges: Array, pieces: int) -> Instants:
        """Of the problems `rows`, whose `edges` include their instants, with each cell cut in `pieces`."""
        times, acting = self.of(rows)
        cells = np.array([(edges < time).sum(axis=0) for time in times])
        after = np.broadcast_to(cells * pieces - 1, (len(times), len(rows)))
        return Instants(times=times, acting=acting, after=np.ascontiguousarray(after))

    def edges(self, grades: Array) -> Array:
        """The instants, and more edges at the distances `grades` after each. The axes are those of `times`."""
        return np.vstack([self.times, *((self.times + distance) % self._period for distance in grades)])


def timetable_of(stage: Stage) -> Timetable | None:
    """None if no pulse acts in a period."""
    if not has_repeating_pulses(stage.problems.model):
        return None
    pulses = [pulse for pulse, _ in stage.plan.pulses.table.parts]
    return Timetable(pulses, stage.problems.inputs._replace(period=stage.inputs.period))


def grades_of(stage: Stage, inputs: Inputs) -> Array:
    """The distances of further edges after each instant. `inputs` are those of all the problems.

    A pulse throws the disease-free state off its course. A long implicit step would skip a fast way back, and so would
    its halves, so that three meshes could agree on a wrong number. The rates of return are guessed from the start.
    """
    rows, cols, jacobian = stage.plan.demography.jacobian
    diagonal = Program([jacobian.outputs[entry] for entry in np.flatnonzero(rows == cols)])
    rates = diagonal.run(inputs, inputs.period * _PHASES[:, None], stage.states)
    fastest = max((np.abs(np.nan_to_num(rate, posinf=0, neginf=0)).max() for rate in rates), default=0.0)
    widest = np.diff(stage.edges).max()
    count = math.ceil(math.log(max(widest * fastest / RESOLVED, 1.0), _GRADING))
    return widest / _GRADING ** np.arange(1.0, min(count, _MOST_GRADES) + 1)
