"""What the threshold methods take: J' = (F(t) - V(t)) J, or its like in discrete time."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Literal

import numpy as np

from epicycle.arrays import Array
from epicycle.errors import InputError
from epicycle.linear.callables import checked_names, checked_period, checked_times, matrix_function
from epicycle.linear.curves import daily_times, relative_inflows
from epicycle.model.calendar import Calendar
from epicycle.numerics import mesh
from epicycle.numerics.periodic.pencil import Pencil, time_means

_SCAN = 1024
"""Callables are first probed in this many cells, which sets the shortest pulse that is sure to be seen."""


@dataclass(frozen=True, eq=False)
class Linear:
    """The `Problem` J' = (F(t) - V(t)) J. The scaled entries of `pencil` are F's, and the others are -V's."""

    names: tuple[str, ...]
    pencil: Pencil
    calendar: Calendar

    kind: ClassVar[Literal["ode", "matrix"]] = "ode"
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
        return replace(self, pencil=replace(self.pencil, scaled=self.pencil.scaled & counted[self.pencil.rows]))

    def parts(self) -> list[Pencil]:
        return [self.pencil.block(members) for members in self.pencil.cycles()]

    def curve_times(self) -> Array:
        return daily_times(self.calendar.period, self.pencil.edges)

    def transmission(self, times: Array) -> dict[str, Array]:
        pencil, new = self.pencil, self.pencil.scaled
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
        return {key: value for key, value in vars(self).items() if key != "_linear"}

    def _both(self, times: Array) -> Array:
        """F and -V, with the axes (..., which, row, column)."""
        new, out = matrix_function(self.F, "F(t)"), matrix_function(self.V, "V(t)")
        pairs = [(new(t), out(t)) for t in np.ravel(times).tolist()]
        if len({matrix.shape for pair in pairs for matrix in pair}) > 1:
            raise InputError("F(t) and V(t) must be matrices of one and the same size")
        values: Array = np.array(pairs)
        values[:, 1] *= -1
        gains = np.where(np.eye(values.shape[-1], dtype=bool) & np.array([False, True])[:, None, None], 0, values)
        faults = np.argwhere(~np.isfinite(values) | (gains < -1e-13 * np.abs(values).max(initial=0)))
        if len(faults):
            k, which, i, j = faults[0]
            rule = (
                "V must be finite, and not positive off its diagonal" if which else "F must be finite and non-negative"
            )
            raise InputError(
                f"{'FV'[which]}[{i}, {j}] is {pairs[k][which][i, j]:g} at t = {np.ravel(times)[k]:.6g}: {rule}"
            )
        return values.reshape(*np.shape(times), *values.shape[1:])

    @cached_property
    def _linear(self) -> Linear:
        period = checked_period(self.period)
        breaks = mesh.merge(np.array([0.0, period]), np.mod(checked_times(self.breakpoints, "breakpoints"), period))
        cells = mesh.limit_width(breaks, period / _SCAN)
        chunks = np.array_split(mesh.probes(cells), 64)
        peaks = np.max([np.abs(self._both(times)).max(axis=0) for times in chunks], axis=0)
        which, rows, cols = np.nonzero(peaks)

        def sample(t: Array) -> Array:
            parts = np.array_split(np.ravel(t), 1 + np.size(t) * peaks.size // 2_000_000)
            return np.concatenate([self._both(p)[:, which, rows, cols] for p in parts]).reshape(*np.shape(t), -1)

        edges = mesh.coarsen(sample, mesh.resolve(sample, cells, 1e-12), breaks) if len(rows) else breaks
        times = mesh.points(edges, np.array([0.37]))[np.diff(edges) > 1e-7 * period].ravel()
        for shift in (1, 7):
            if (np.abs(self._both(times + shift * period) - self._both(times)) > 1e-7 * peaks).any():
                raise InputError(f"F(t) and V(t) must repeat with the period of {period:g}, and they do not")
        means = time_means(sample, edges) if len(rows) else np.zeros(0)
        pencil = Pencil(peaks.shape[-1], rows, cols, which == 0, sample, edges, means)
        return Linear(checked_names(self.names, pencil.size), pencil, Calendar(None, period))
