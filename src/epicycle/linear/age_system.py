"""The system structured by age of infection of Bacaër 2012, eq. 13, from callables."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from epicycle.arrays import Array
from epicycle.errors import InputError, NoAnswerError
from epicycle.linear.callables import checked_names, checked_period, checked_times, matrix_function
from epicycle.linear.kernel import Ages, Kernel
from epicycle.model.calendar import Calendar
from epicycle.numerics import mesh

_TAIL = 1e-11
"""The share of the transmission that may be left out: ten times the tolerance to which a cohort is followed."""

_MOST_PERIODS = 512
"""The search for the end of transmission stops here, as each cohort is integrated that far."""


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

    >>> ec.AgeSystem(A=lambda t, x: 3.0 * (x < 0.5), B=0.0, names=["I"], age_breakpoints=[0.5]).period
    1.0
    """

    A: Any
    B: Any
    period: float = 1.0
    names: Sequence[str] | None = None
    breakpoints: Sequence[float] = ()
    age_breakpoints: Sequence[float] = ()

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_kernel"}

    @cached_property
    def _kernel(self) -> Kernel:
        return _Cohorts(self).kernel()


class _Cohorts:
    """Follows each cohort from its date of infection.

    That gives the adjoint kernel, with time running backwards, which has the same spectrum.
    """

    def __init__(self, system: AgeSystem) -> None:
        self.system = system
        self.period = checked_period(system.period)
        self.births, self.losses = matrix_function(system.A, "A(t, x)"), matrix_function(system.B, "B(t, x)")
        self.size = len(self.births(0.3 * self.period, 0.1 * self.period))
        if len(self.losses(0.3 * self.period, 0.1 * self.period)) != self.size:
            raise InputError("A(t, x) and B(t, x) must be matrices of one and the same size")
        # Uneven times, so that the probes do not all fall on the same phase of a wave.
        self.times = self.period * np.array([0.07, 0.31, 0.56, 0.83])
        ends, given = (
            np.array([0.0, self.period]),
            np.mod(checked_times(system.breakpoints, "breakpoints"), self.period),
        )
        scan = mesh.limit_width(mesh.merge(ends, given), self.period / 128)
        self.breaks = mesh.merge(ends, np.append(given, mesh.find_jumps(self._by_time, scan)))
        self.age_breaks = checked_times(system.age_breakpoints, "age_breakpoints")
        self.cohort = lru_cache(maxsize=1024)(self._cohort)

    def _rates(self, t: Array, x: Array) -> Array:
        t, x = np.broadcast_arrays(t, x)
        pairs = zip(t.ravel().tolist(), x.ravel().tolist(), strict=True)
        values: Array = np.array([(self.births(*pair), self.losses(*pair)) for pair in pairs])
        off_diagonal = values[:, 1] * (1 - np.eye(self.size))
        if not (np.isfinite(values).all() and values[:, 0].min() >= 0 and off_diagonal.max() <= 0):
            raise InputError("A(t, x) must be finite and non-negative, and B(t, x) not positive off its diagonal")
        return values.reshape(*t.shape[:-1], -1)

    def _by_time(self, t: Array) -> Array:
        return self._rates(t[..., None], self.period * np.array([0.0013, 0.017, 0.11, 0.43, 1.7]))

    def _by_age(self, x: Array) -> Array:
        return self._rates(self.times, x[..., None])

    def _cohort(self, birth: float, ages: bytes) -> Array:
        """A(s + x, x) Φ(x) at the given ages, where Φ' = -B(s + x, x) Φ."""
        from epicycle.numerics.stepping.ivp import integrate

        x, back = np.unique(np.frombuffer(ages), return_inverse=True)
        laps = self.period * np.arange(np.ceil(x[-1] / self.period) + 1)
        crossings = (np.mod(self.breaks - birth, self.period)[:, None] + laps).ravel()
        stops = mesh.merge(np.array([0.0, x[-1]]), np.append(crossings, self.age_breaks))
        shape = self.size, self.size

        def slope(age: float, y: Array) -> Array:
            return -(self.losses(birth + age, age) @ y.reshape(shape)).ravel()

        survival = integrate(slope, np.eye(self.size).ravel(), stops, x, rtol=1e-12, atol=1e-60)
        births = np.array([self.births(birth + age, age) for age in x.tolist()])
        return (births @ survival.reshape(-1, *shape)).reshape(len(x), -1)[back]

    def sample(self, t: Array, x: Array) -> Array:
        x = np.broadcast_to(x, (len(t), x.shape[-1]))
        return np.array(
            [self.cohort(self.period - float(time), row.tobytes()) for time, row in zip(t[:, 0], x, strict=True)]
        )

    def _ages(self, rate: float) -> Ages:
        end = self.period
        while True:
            scan = mesh.limit_width(mesh.merge(np.array([0.0, end]), self.age_breaks), end / 64)
            self.age_breaks = np.union1d(self.age_breaks, mesh.find_jumps(self._by_age, scan))
            cells = mesh.merge(np.array([0.0, end]), np.append(self.age_breaks, end * 0.5 ** np.arange(1, 14)))
            x, weights = mesh.quadrature(mesh.limit_width(cells, end / 32))
            values = self.sample(self.times[:, None], x[None]).sum(axis=(0, 2))
            masses = np.abs(values) * weights * np.exp(np.minimum(-rate * x, 600))
            beyond = np.cumsum(masses[::-1])[::-1]
            if beyond[0] > 0 and beyond[np.searchsorted(x, end / 2)] <= _TAIL * beyond[0]:
                break
            if (end := 2 * end) > _MOST_PERIODS * self.period:
                if beyond[0] == 0:
                    return Ages(np.array([0.0, self.period]), np.zeros(0))
                raise NoAnswerError(f"cases still transmit after the limit of {_MOST_PERIODS // 2} periods")
        # A faint tail still counts where it reaches back to a season with far more infections.
        last = (beyond > _TAIL * beyond[0]).sum()
        end = 1.2 * x[last] + self.period * values[last:].any()
        cells = mesh.merge(np.array([0.0, end]), np.append(self.age_breaks, end * 0.5 ** np.arange(1, 4)))
        edges = mesh.resolve(self._by_age, mesh.limit_width(cells, end / 8))
        return Ages(edges, self.age_breaks[self.age_breaks < end], 10 * _TAIL)

    def kernel(self) -> Kernel:
        edges = mesh.resolve(self._by_time, mesh.limit_width(self.breaks, self.period / 6), 1e-6)
        inside = mesh.points(edges, np.array([0.37]))
        if not np.allclose(self._by_time(inside), self._by_time(inside + 3 * self.period), rtol=1e-7, atol=1e-12):
            raise InputError(f"A(t, x) and B(t, x) must repeat with the period of {self.period:g}, and they do not")
        cols, rows = np.divmod(np.arange(self.size**2), self.size)
        return Kernel(
            names=checked_names(self.system.names, self.size),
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
