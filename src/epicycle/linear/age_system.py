"""The system structured by age of infection of Bacaër 2012, eq. 13, from callables.

It becomes a renewal kernel. Those infected at the date s are a cohort. At the age x they are spread over the
compartments as Φ(x), where Φ' = -B(s + x, x) Φ, and they infect at the rate A(s + x, x) Φ(x). Callables can only
be sampled, so their jumps and the age at which transmission ends are found by scans.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from epicycle.arrays import Array
from epicycle.errors import InputError, NoAnswerError
from epicycle.linear.callables import (
    OFF_CENTRE,
    REPEATS_WITHIN,
    checked_names,
    checked_period,
    checked_times,
    matrix_function,
)
from epicycle.linear.kernel import Ages, Kernel
from epicycle.model.calendar import Calendar
from epicycle.numerics import mesh

_COHORT_RTOL = 1e-12
_COHORT_ATOL = 1e-60
"""Survivors are followed in relative terms even when very few, as a decline in cases gives weight to old ages."""
_TAIL = 1e-11
"""The share of the transmission that may be left out: ten times the tolerance to which a cohort is followed."""
_NEGLECTED = 10 * _TAIL
"""The share that is counted as error, with a margin because the tail is seen in only a few cohorts."""
_MOST_PERIODS = 512
"""The search for the end of transmission stops here, as each cohort is integrated that far."""
_LARGEST_EXPONENT = 600
"""exp overflows at 710, and the discount has still to be multiplied and summed."""

# Where the callables are sampled, in periods. The values are uneven, so as not to fall on one phase of a wave.
_PROBE_TIMES = np.array([0.07, 0.31, 0.56, 0.83])
_PROBE_AGES = np.array([0.0013, 0.017, 0.11, 0.43, 1.7])
_ANY_TIME, _ANY_AGE = 0.3, 0.1
_PERIODS_LATER = 3
"""When the matrices must be the same again."""
_AS_GOOD_AS_ZERO = 1e-12
"""Rates that differ by less repeat, however small they are."""

# The meshes, all empirical. More cells see shorter pulses, and cost more calls into Python.
_SCAN_CELLS_IN_TIME = 128
_SCAN_CELLS_IN_AGE = 64
_FEWEST_CELLS_IN_TIME = 6
_FEWEST_CELLS_IN_AGE = 8
_FEWEST_CELLS_FOR_TAIL = 32
_TOLERANCE_IN_TIME = 1e-6
"""Loose, since each node in time is one more cohort to integrate, and the methods refine the mesh themselves."""
_HALVINGS = 3
_HALVINGS_FOR_TAIL = 13
"""Cells halve towards age 0 this often, for an infection that is short beside the range of ages."""
_END_MARGIN = 1.2
"""Ages run this far past the end that was seen, as other cohorts may transmit for longer."""


@dataclass(frozen=True, eq=False)
class AgeSystem:
    """∂J/∂t + ∂J/∂x = -B(t, x) J, with J(t, 0) = ∫ A(t, x) J(t, x) dx. x is the time since infection.

    Args:
        `A`, `B`: square matrices, or functions of t and x that give them: transmission, and all other moves.
        `period`: the time after which both repeat in t.
        `names`: of the compartments. The default is "0", "1", ...
        `breakpoints`, `age_breakpoints`: the ends of short pulses in t and in x. Other jumps at fixed times and
            at fixed ages are found by a scan.

    It stands for a model in `r0`, `type_number` and `growth_rate`. Each cohort is integrated in Python, so a
    model of kind "renewal" is far quicker where it will do.

    Cases that infect 6 a year, recover at the rate 2 and are isolated after half a year have R0 = 3 (1 - 1/e):

    >>> isolated = ec.AgeSystem(A=lambda t, x: 6.0 * (x < 0.5), B=2.0, age_breakpoints=[0.5])
    >>> round(ec.r0(isolated).value, 4)
    1.8964
    """

    A: Any
    B: Any
    period: float = 1.0
    names: Sequence[str] | None = None
    breakpoints: Sequence[float] = ()
    age_breakpoints: Sequence[float] = ()

    def __getstate__(self) -> dict[str, Any]:
        """The cached kernel holds caches of functions, which cannot be pickled."""
        return {key: value for key, value in vars(self).items() if key != "_kernel"}

    @cached_property
    def _kernel(self) -> Kernel:
        return _Cohorts(self).kernel()


class _Cohorts:
    """Follows each cohort from its date of infection.

    One run then gives every age. That is a row of the adjoint kernel, with time running backwards and the
    matrices transposed, which has the same spectrum.
    """

    def __init__(self, system: AgeSystem) -> None:
        self.names = system.names
        self.period = checked_period(system.period)
        self.infections = matrix_function(system.A, "A(t, x)")
        self.transitions = matrix_function(system.B, "B(t, x)")
        anywhere = _ANY_TIME * self.period, _ANY_AGE * self.period
        self.size = len(self.infections(*anywhere))
        if len(self.transitions(*anywhere)) != self.size:
            raise InputError("A(t, x) and B(t, x) must be matrices of one and the same size")
        self.probe_times = self.period * _PROBE_TIMES
        self.breaks = self._breaks_in_time(checked_times(system.breakpoints, "breakpoints"))
        self.age_breaks = checked_times(system.age_breakpoints, "age_breakpoints")
        # A search for the growth rate asks for the same cohorts at each trial rate.
        self.cohort = lru_cache(maxsize=1024)(self._cohort)

    def kernel(self) -> Kernel:
        cells = mesh.limit_width(self.breaks, self.period / _FEWEST_CELLS_IN_TIME)
        edges = mesh.resolve(self._by_time, cells, _TOLERANCE_IN_TIME)
        self._require_periodic(edges)
        # Columns before rows, which transposes the matrices.
        cols, rows = np.divmod(np.arange(self.size**2), self.size)
        return Kernel(
            names=checked_names(self.names, self.size),
            calendar=Calendar(None, self.period),
            rows=rows,
            cols=cols,
            scaled=np.ones(len(rows), dtype=bool),
            sample=self.sample,
            ages=lru_cache(maxsize=8)(self._ages),
            edges=self.period - edges[::-1],
            breaks=self.period - self.breaks[::-1],
            slanted=True,
            backwards=True,
        )

    def sample(self, t: Array, x: Array) -> Array:
        """The adjoint kernel, for a column of backward times and rows of ages."""
        dates = self.period - t[:, 0]
        rows_of_ages = np.broadcast_to(x, (len(t), x.shape[-1]))
        cohorts = zip(dates.tolist(), rows_of_ages, strict=True)
        return np.array([self.cohort(date, ages.tobytes()) for date, ages in cohorts])

    def _cohort(self, date: float, packed_ages: bytes) -> Array:
        """A(date + x, x) Φ(x), flat, for each age. The ages come as bytes, since an array cannot key a cache."""
        # SciPy's integrators are slow to import, and every threshold question imports this module.
        from epicycle.numerics.stepping.ivp import integrate

        ages, as_given = np.unique(np.frombuffer(packed_ages), return_inverse=True)
        oldest = ages[-1]
        whole_periods = self.period * np.arange(np.ceil(oldest / self.period) + 1)
        # The ages at which this cohort lives through a jump in time.
        crossings = (np.mod(self.breaks - date, self.period)[:, None] + whole_periods).ravel()
        stops = mesh.merge(np.array([0.0, oldest]), np.append(crossings, self.age_breaks))
        shape = self.size, self.size

        def slope(age: float, survival: Array) -> Array:
            return -(self.transitions(date + age, age) @ survival.reshape(shape)).ravel()

        survival = integrate(slope, np.eye(self.size).ravel(), stops, ages, rtol=_COHORT_RTOL, atol=_COHORT_ATOL)
        infections = np.array([self.infections(date + age, age) for age in ages.tolist()])
        return (infections @ survival.reshape(-1, *shape)).reshape(len(ages), -1)[as_given]

    def _rates(self, t: Array, x: Array) -> Array:
        """A and B, checked. Their entries, at all the points along the last axis of `t` and `x`, make one axis."""
        t, x = np.broadcast_arrays(t, x)
        points = zip(t.ravel().tolist(), x.ravel().tolist(), strict=True)
        values: Array = np.array([(self.infections(*point), self.transitions(*point)) for point in points])
        infections = values[:, 0]
        off_diagonal = values[:, 1] * (1 - np.eye(self.size))
        if not (np.isfinite(values).all() and infections.min() >= 0 and off_diagonal.max() <= 0):
            raise InputError("A(t, x) must be finite and non-negative, and B(t, x) not positive off its diagonal")
        return values.reshape(*t.shape[:-1], -1)

    def _by_time(self, t: Array) -> Array:
        """The rates at a few ages, as functions of time."""
        return self._rates(t[..., None], self.period * _PROBE_AGES)

    def _by_age(self, x: Array) -> Array:
        """The rates at a few times, as functions of age."""
        return self._rates(self.probe_times, x[..., None])

    def _breaks_in_time(self, breakpoints: Array) -> Array:
        """The ends of the period, the user's `breakpoints`, and the jumps that a scan finds."""
        ends = np.array([0.0, self.period])
        given = np.mod(breakpoints, self.period)
        scan = mesh.limit_width(mesh.merge(ends, given), self.period / _SCAN_CELLS_IN_TIME)
        return mesh.merge(ends, np.append(given, mesh.find_jumps(self._by_time, scan)))

    def _require_periodic(self, edges: Array) -> None:
        times = mesh.points(edges, OFF_CENTRE)
        now = self._by_time(times)
        later = self._by_time(times + _PERIODS_LATER * self.period)
        if not np.allclose(now, later, rtol=REPEATS_WITHIN, atol=_AS_GOOD_AS_ZERO):
            raise InputError(f"A(t, x) and B(t, x) must repeat with the period of {self.period:g}, and they do not")

    def _add_age_breaks(self, end: float) -> None:
        """Scan the ages up to `end`, and keep the jumps that are found for all later cohorts."""
        scan = mesh.limit_width(mesh.merge(np.array([0.0, end]), self.age_breaks), end / _SCAN_CELLS_IN_AGE)
        self.age_breaks = np.union1d(self.age_breaks, mesh.find_jumps(self._by_age, scan))

    def _cells_in_age(self, end: float, halvings: int, fewest: int) -> Array:
        towards_zero = end * 0.5 ** np.arange(1, halvings + 1)
        cells = mesh.merge(np.array([0.0, end]), np.append(self.age_breaks, towards_zero))
        return mesh.limit_width(cells, end / fewest)

    def _end_of_transmission(self, rate: float) -> float | None:
        """The age past which transmission, discounted at `rate`, is negligible. None if there is none at all.

        The range of ages doubles until its second half holds next to nothing.
        """
        end = self.period
        while end <= _MOST_PERIODS * self.period:
            self._add_age_breaks(end)
            ages, weights = mesh.quadrature(self._cells_in_age(end, _HALVINGS_FOR_TAIL, _FEWEST_CELLS_FOR_TAIL))
            transmission = self.sample(self.probe_times[:, None], ages[None]).sum(axis=(0, 2))
            masses = np.abs(transmission) * weights * np.exp(np.minimum(-rate * ages, _LARGEST_EXPONENT))
            beyond = np.cumsum(masses[::-1])[::-1]
            total = beyond[0]
            if total > 0 and beyond[np.searchsorted(ages, end / 2)] <= _TAIL * total:
                tail_start = (beyond > _TAIL * total).sum()
                cut = _END_MARGIN * ages[tail_start]
                if transmission[tail_start:].any():
                    # A faint tail still counts where it reaches back to a season with far more infections.
                    cut += self.period
                return cut
            end *= 2
        if total == 0:
            return None
        raise NoAnswerError(f"cases still transmit after the limit of {_MOST_PERIODS // 2} periods")

    def _ages(self, rate: float) -> Ages:
        end = self._end_of_transmission(rate)
        if end is None:
            return Ages(edges=np.array([0.0, self.period]), breaks=np.zeros(0))
        edges = mesh.resolve(self._by_age, self._cells_in_age(end, _HALVINGS, _FEWEST_CELLS_IN_AGE))
        return Ages(edges=edges, breaks=self.age_breaks[self.age_breaks < end], neglected=_NEGLECTED)
