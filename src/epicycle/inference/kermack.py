"""Kermack and McKendrick's curve A / cosh²(Bt - φ), and the SIR model behind it (Bacaër 2012, sections 2-3)."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy.optimize import least_squares

from epicycle.arrays import Array
from epicycle.dynamics.arguments import as_numbers, require_numbers
from epicycle.dynamics.simulation import simulate
from epicycle.errors import InputError, NoAnswerError
from epicycle.model.loading import loads
from epicycle.result import Result, Topic, keeps_warnings

_BOMBAY = (
    *(31, 18, 12, 9, 13, 6, 9, 5, 9, 16, 8, 8, 10, 12, 16, 24, 48, 51, 92, 124, 178, 280, 387, 442, 644, 779),
    *(702, 695, 870, 925, 802, 578, 404, 296, 162, 106, 64, 46, 35, 27, 28, 24, 26, 29, 17, 31, 15, 14, 18, 22, 22, 30),
)
_SIR = """
infected = ["y"]
period = 1e6
parameters = {k = 1, l = 1}
flows = {infection = "x -> y : k * x * y", removal = "y -> z : l * y"}
"""


def bombay_deaths() -> Any:
    """The weekly deaths from plague in Bombay, as a pandas Series by the first day of each week.

    From the Advisory Committee's Reports on plague investigations in India, J. Hygiene 7 (1907),
    table IX, through transcriptions. The epidemic of Kermack and McKendrick is rows 11 to 41.

    >>> int(ec.bombay_deaths().max())
    925
    """
    import pandas as pd

    return pd.Series(_BOMBAY, pd.date_range("1905-10-01", periods=52, freq="7D", name="week_start"), name="deaths")


@dataclass(frozen=True)
class SIR:
    """x' = -k x y and y' = k x y - removal × y, from x0 and y0. Time is in rows of the data."""

    x0: float
    y0: float
    k: float
    removal: float
    infectious_period: float
    r0: float


@dataclass(frozen=True, eq=False)
class KermackMcKendrick(Result):
    """The curve of deaths, and each SIR model of which it is the approximation."""

    _topic = Topic.INFERENCE

    A: float
    B: float
    phi: float
    sum_of_squares: float | None
    fatality: float
    solutions: tuple[SIR, ...]
    _times: Array = field(repr=False)
    _counts: Array = field(repr=False)

    def curve(self, t: Array) -> Array:
        return _curve(np.array([self.A, self.B, self.phi]), np.asarray(t))

    @cached_property
    def _approximation(self) -> tuple[Array, Array]:
        """Times that cover the data and both sides of the peak, and the curve at them."""
        times = np.linspace(0, max(2 * self.phi / self.B, self._times.max(initial=0.0)), 300)
        return times, self.curve(times)

    @cached_property
    def _exact_curves(self) -> list[tuple[Array, Array]]:
        end = float(self._approximation[0][-1])
        return [self._exact(solution, end) for solution in self.solutions]

    def _exact(self, solution: SIR, end: float) -> tuple[Array, Array]:
        """Times, and the rate of deaths in the SIR model itself."""
        values = {"k": solution.k, "l": solution.removal, "x": solution.x0, "y": solution.y0}
        run = simulate(loads(_SIR).with_parameters(values), end=end)
        return run.times, self.fatality * solution.removal * run.compartments["y"]

    def _json(self) -> Mapping[str, Any]:
        return {**super()._json(), "solutions": [asdict(each) for each in self.solutions]}

    def _table(self) -> Mapping[str, Any]:
        return {key: [getattr(each, key) for each in self.solutions] for key in SIR.__annotations__}


def _curve(shape: Array, t: Array) -> Array:
    return shape[0] / np.cosh(np.minimum(np.abs(shape[1] * t - shape[2]), 300)) ** 2


def _least_squares(t: Array, counts: Array) -> Array:
    if len(counts) < 4 or counts.min() < 0 or not counts.any():
        raise InputError("the curve needs at least 4 counts, none negative and not all 0")
    speed = 2 * counts.max() / counts.sum()
    start = counts.max(), speed, speed * t[counts.argmax()]
    found = least_squares(lambda shape: _curve(shape, t) - counts, start, x_scale="jac", ftol=1e-14, xtol=1e-14)
    shape = found.x * [1, np.sign(found.x[1]), np.sign(found.x[1])]
    if not found.success or not 0 < shape[2] < shape[1] * t[-1]:
        raise NoAnswerError("the fit did not converge to a curve with its peak inside the data")
    return shape


def _solutions(a: float, b: float, phi: float, y0: float | None, x0: float | None) -> tuple[SIR, ...]:
    """Eqs. 3-6. The unknown is R - 1, where R = k x0 / removal, so that nothing cancels when R is near 1."""
    if x0 is None:
        q = b * (y0 or 1.0) * math.sinh(2 * phi) / a
        excesses = [2 * q / (1 + math.sqrt(1 + 4 * q))]
    else:
        half = b * x0 / (a * math.tanh(phi)) / 2 - 1
        if half < 1:
            raise NoAnswerError(
                f"no SIR model with x0 = {x0:g} gives this curve: it takes at least {4 * a * math.tanh(phi) / b:.6g}"
            )
        larger = half + math.sqrt(half**2 - 1)
        excesses = [1 / larger, larger]
    found = []
    for excess in excesses:
        ratio, removal = 1 + excess, 2 * b * math.tanh(phi) / excess
        cases, healthy = a * ratio * excess / (b * math.sinh(2 * phi)), ratio**2 * a * math.tanh(phi) / (b * excess)
        found.append(
            SIR(
                x0=healthy,
                y0=cases,
                k=ratio * removal / healthy,
                removal=removal,
                infectious_period=1 / removal,
                r0=ratio * (1 + cases / healthy),
            )
        )
    return tuple(found)


@keeps_warnings
def kermack_mckendrick(
    counts: Any = None,
    *,
    curve: tuple[float, float, float] | None = None,
    y0: float | None = None,
    x0: float | None = None,
    fatality: float = 1.0,
) -> KermackMcKendrick:
    """Fit A / cosh²(Bt - φ) to `counts` at t = 1, 2, ..., or take `curve` = (A, B, φ), and invert it.

    With neither, the counts are Bombay's from 17 December 1905 to 21 July 1906. Three numbers leave one
    of four free: give the first cases `y0` (1 by default), or the susceptibles `x0`, which has two roots.
    `fatality` is the share of removals that are counted. The result has `A`, `B` and `phi`, and the SIR
    models as `solutions`.

    >>> round(ec.kermack_mckendrick(curve=(890, 0.2, 3.4)).solutions[0].r0, 2)
    1.09
    """
    require_numbers(y0=y0, x0=x0, optional=True)
    require_numbers(fatality=fatality)
    if curve is not None:
        curve = tuple(as_numbers(curve, "curve").tolist())
    if y0 is not None and x0 is not None:
        raise InputError("give y0 or x0, not both")
    if not (0 < fatality <= 1 and all(0 < each < math.inf for each in (y0, x0) if each is not None)):
        raise InputError("y0 and x0 must be positive, and the fatality above 0 and at most 1")
    if curve is not None and not (len(curve) == 3 and all(0 < each < math.inf for each in curve) and curve[2] < 300):
        raise InputError("the curve takes three positive numbers: A, B and φ, which must be below 300")
    if counts is None:
        counts = _BOMBAY[11:42] if curve is None else ()
    values = as_numbers(counts, "counts")
    t, values = 1.0 + np.flatnonzero(np.isfinite(values)), values[np.isfinite(values)]
    shape = _least_squares(t, values) if curve is None else np.array(curve, dtype=float)
    squares = float(np.sum((_curve(shape, t) - values) ** 2)) if len(t) else None
    a, b, phi = shape.tolist()
    return KermackMcKendrick(
        A=a,
        B=b,
        phi=phi,
        sum_of_squares=squares,
        fatality=fatality,
        solutions=_solutions(a / fatality, b, phi, y0, x0),
        _times=t,
        _counts=values,
    )
