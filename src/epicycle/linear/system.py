"""The linear problems of equations and of matrices: J' = (F(t) - V(t)) J, and its like in discrete time.

`Linear` and `Stepped` are what the threshold methods take, and `linearise` makes them from a model. A user who has
F and V already gives a `LinearSystem`. Its callables cannot be read as a model's rates can, so they are scanned
for their nonzero entries and for a mesh that resolves them.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Literal

import numpy as np

from epicycle.arrays import Array
from epicycle.errors import InputError
from epicycle.linear.callables import (
    OFF_CENTRE,
    REPEATS_WITHIN,
    checked_names,
    checked_period,
    checked_times,
    matrix_function,
)
from epicycle.linear.curves import daily_times, relative_inflows
from epicycle.model.calendar import Calendar
from epicycle.numerics import mesh
from epicycle.numerics.periodic.pencil import Pencil, time_means

_SCAN = 1024
"""Callables are first probed in this many cells, which sets the shortest pulse that is sure to be seen."""
_SCAN_BATCHES = 64
_VALUES_AT_ONCE = 2_000_000
"""Callables give whole matrices, zeros and all. These two bound how many are held, in the scan and after it."""
_SCAN_TOLERANCE = 1e-12
"""So fine that a jump which was not given ends in a cell too thin to matter."""
_AT_A_JUMP = 1e-7
"""A cell under this share of the period may hold a jump, which rounding moves from one period to the next."""
_PERIODS_LATER = (1, 7)
"""When the matrices must be the same again. The later look shows a slow drift."""
_ROUNDING = 1e-13
"""An entry may have the wrong sign by this share of the largest, as a difference of equal rates may."""

_F, _MINUS_V = 0, 1
"""The places of the two matrices in a sample of both."""


@dataclass(frozen=True, eq=False)
class Linear:
    """The `Problem` J' = (F(t) - V(t)) J. The scaled entries of `pencil` are F's, and the others are -V's."""

    names: tuple[str, ...]
    pencil: Pencil
    calendar: Calendar

    kind: ClassVar[Literal["ode", "matrix", "fixed"]] = "ode"
    discrete: ClassVar[bool] = False
    backwards: ClassVar[bool] = False

    @property
    def has_orbit_error(self) -> bool:
        return self.pencil.rough is not None

    @property
    def receivers(self) -> list[int]:
        """The compartments that receive new infections."""
        return sorted(set(self.pencil.rows[self.pencil.scaled].tolist()))

    def counting(self, types: Sequence[int]) -> Linear:
        """The system in which only infections of `types` count as new (Bacaër 2012, section 5)."""
        counted = np.zeros(len(self.names), dtype=bool)
        counted[list(types)] = True
        scaled = self.pencil.scaled & counted[self.pencil.rows]
        return replace(self, pencil=replace(self.pencil, scaled=scaled))

    def parts(self) -> list[Pencil]:
        return [self.pencil.block(members) for members in self.pencil.cycles()]

    def curve_times(self) -> Array:
        times, jumps = daily_times(self.calendar, self.pencil.edges), self.pencil.jumps
        return times if jumps is None else mesh.merge(times, jumps.times)

    def transmission(self, times: Array) -> dict[str, Array]:
        pencil = self.pencil
        new = pencil.scaled
        return relative_inflows(self.names, pencil.rows[new], pencil.sample(times)[:, new], pencil.means[new])


class Stepped(Linear):
    """The `Problem` J(t + 1) = (A(t) + B(t)) J(t). The scaled entries of `pencil` are A's, and the others are B's."""

    kind = "matrix"
    discrete = True

    def curve_times(self) -> Array:
        return self.pencil.edges


@dataclass(frozen=True, eq=False)
class LinearSystem:
    """J' = (F(t) - V(t)) J, for those who have the matrices as callables or constants.

    Args:
        `F`, `V`: square matrices, or functions of t that give them: new infections, and all other moves.
        `period`: the time after which both repeat.
        `names`: of the compartments. The default is "0", "1", ...
        `breakpoints`: times at which the matrices jump. Callables can only be sampled, so jumps are found,
            but a pulse shorter than 1/5,000 of the period may be missed unless its ends are given.

    It stands for a model in `r0`, `type_number`, `growth_rate`, `infection_season` and `reproductive_value`.

    >>> round(ec.r0(ec.LinearSystem(F=lambda t: 6.0 * (t % 1 < 0.5), V=2.0)).value, 4)
    1.5
    """

    F: Any
    V: Any
    period: float = 1.0
    names: Sequence[str] | None = None
    breakpoints: Sequence[float] = ()

    def __getstate__(self) -> dict[str, Any]:
        """The cached problem holds local functions, which cannot be pickled."""
        return {key: value for key, value in vars(self).items() if key != "_linear"}

    @cached_property
    def _linear(self) -> Linear:
        return _scanned(self)


def _matrices(system: LinearSystem, times: Array) -> Array:
    """F and -V, checked, with the axes of `times` and then (which, row, column)."""
    infections = matrix_function(system.F, "F(t)")
    transitions = matrix_function(system.V, "V(t)")
    flat_times = np.ravel(times)
    pairs = [(infections(t), transitions(t)) for t in flat_times.tolist()]
    if len({matrix.shape for pair in pairs for matrix in pair}) > 1:
        raise InputError("F(t) and V(t) must be matrices of one and the same size")
    values: Array = np.array(pairs)
    values[:, _MINUS_V] *= -1
    _check_signs(values, flat_times)
    return values.reshape(*np.shape(times), *values.shape[1:])


def _check_signs(values: Array, times: Array) -> None:
    """Refuse the first entry of F or -V that is not finite, or is negative anywhere but on the diagonal of -V."""
    negative = values < -_ROUNDING * np.abs(values).max(initial=0)
    diagonal = np.arange(values.shape[-1])
    negative[:, _MINUS_V, diagonal, diagonal] = False
    faults = np.argwhere(negative | ~np.isfinite(values))
    if not len(faults):
        return
    when, which, row, column = faults[0]
    value = values[when, which, row, column]
    if which == _F:
        entry = f"F[{row}, {column}] is {value:g}"
        rule = "F must be finite and non-negative"
    else:
        entry = f"V[{row}, {column}] is {-value:g}"
        rule = "V must be finite, and not positive off its diagonal"
    raise InputError(f"{entry} at t = {times[when]:.6g}: {rule}")


def _require_periodic(system: LinearSystem, period: float, edges: Array, peaks: Array) -> None:
    smooth = np.diff(edges) > _AT_A_JUMP * period
    times = mesh.points(edges, OFF_CENTRE)[smooth].ravel()
    for periods in _PERIODS_LATER:
        change = np.abs(_matrices(system, times + periods * period) - _matrices(system, times))
        if (change > REPEATS_WITHIN * peaks).any():
            raise InputError(f"F(t) and V(t) must repeat with the period of {period:g}, and they do not")


def _scanned(system: LinearSystem) -> Linear:
    """The problem whose entries are those of F and -V that a scan of the period finds to be nonzero."""
    period = checked_period(system.period)
    breakpoints = checked_times(system.breakpoints, "breakpoints")
    breaks = mesh.merge(np.array([0.0, period]), np.mod(breakpoints, period))
    cells = mesh.limit_width(breaks, period / _SCAN)
    batches = np.array_split(mesh.probes(cells), _SCAN_BATCHES)
    peaks = np.max([np.abs(_matrices(system, times)).max(axis=0) for times in batches], axis=0)
    which, rows, cols = np.nonzero(peaks)

    def sample(t: Array) -> Array:
        batches = np.array_split(np.ravel(t), 1 + np.size(t) * peaks.size // _VALUES_AT_ONCE)
        entries = [_matrices(system, times)[:, which, rows, cols] for times in batches]
        return np.concatenate(entries).reshape(*np.shape(t), -1)

    if len(rows):
        # The scan's cells are far more than smooth rates need, and every method pays for each.
        edges = mesh.coarsen(sample, mesh.resolve(sample, cells, _SCAN_TOLERANCE), breaks)
        means = time_means(sample, edges)
    else:
        edges = breaks
        means = np.zeros(0)
    _require_periodic(system, period, edges, peaks)
    size = peaks.shape[-1]
    return Linear(
        names=checked_names(system.names, size),
        pencil=Pencil(size=size, rows=rows, cols=cols, scaled=which == _F, sample=sample, edges=edges, means=means),
        calendar=Calendar(None, period),
    )
