"""How much a parameter must change to bring R0 to 1, and when a campaign does most.

R0 need not be monotone in a parameter or in a date. So both searches first scan their whole range at a rough
tolerance, and then refine each crossing of 1, or each of the lowest dips, at the full one.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from itertools import pairwise
from numbers import Real
from typing import Any

import numpy as np
from scipy.optimize import brentq, minimize_scalar

from epicycle.arrays import Array
from epicycle.errors import EpicycleError, InputError, NoAnswerError, option_name, unknown, wrong_type
from epicycle.expressions import graph as ex
from epicycle.expressions.functions import window
from epicycle.expressions.operations import ARITHMETIC
from epicycle.expressions.parser import canonical
from epicycle.model.inner import InnerModel, inner
from epicycle.model.model import Model
from epicycle.model.timing import Timing
from epicycle.result import Result, Topic, keeps_warnings
from epicycle.threshold.methods.estimate import Estimate
from epicycle.threshold.numbers import number_of, r0
from epicycle.threshold.problem import problem_of

_RTOL = 1e-8
"""The default of `r0`, for the values that are reported."""

_SCAN_RTOL = 1e-5
"""Enough to see the shape of the curve."""

_HALVINGS = 12
"""The scan finds the edge of the valid values to 1/4,096 of its first step."""

_MOST_TURNS = 8
_MOST_DIPS = 3
"""How many turns towards 1, and how many dips over the year, are refined. Empirical."""

_MOST_STEPS = 2000
"""In a matrix model every step is tried as a start, so the work grows with the square of the period."""

_START = "campaign start"
"""The name of the added parameter. Its space keeps it apart from any name of the user's."""


@dataclass(frozen=True, eq=False)
class CriticalValue(Result):
    """Every value in `searched` at which R0 crosses 1. `critical_value` is the nearest to the `current` one."""

    _topic = Topic.LEVERS

    parameter: str
    current: float
    current_r0: float
    critical_value: float | None
    error: float | None
    crossings: tuple[float, ...]
    searched: tuple[float, float]
    values: Array
    r0_by_value: Array
    reasons: dict[str, str]
    _model: InnerModel = field(repr=False)

    @property
    def _nearby_curve(self) -> tuple[Array, Array]:
        """The values around the current one and the crossings, and their R0. The whole scan would dwarf them."""
        marks = np.array([self.current, *self.crossings])
        reach = np.ptp(marks) or abs(self.current) or np.ptp(self.values)
        near = (self.values >= marks.min() - reach) & (self.values <= marks.max() + reach)
        return self.values[near], self.r0_by_value[near]

    def _table(self) -> Mapping[str, Any]:
        return {"value": self.values, "r0": self.r0_by_value}


@dataclass(frozen=True, eq=False)
class Campaign(Result):
    """R0 when `parameter` is multiplied by `factor` for `duration` in each period, by its start.

    `r0` and `error` are those of the best start.
    """

    _topic = Topic.LEVERS

    parameter: str
    factor: float
    duration: float
    current_r0: float
    best_start: float
    best_date: str | None
    r0: float
    error: float
    starts: Array
    r0_by_start: Array
    _model: InnerModel = field(repr=False)

    @property
    def _closed_curve(self) -> tuple[Array, Array]:
        """The starts and their R0, with the first repeated at the end of the period."""
        return np.append(self.starts, self._model.period), np.append(self.r0_by_start, self.r0_by_start[0])

    def _table(self) -> Mapping[str, Any]:
        return {"start": self.starts, "r0": self.r0_by_start}


def _r0_at(model: InnerModel, name: str, value: float, rtol: float) -> Estimate:
    changed = model.with_parameters({name: value})
    return number_of(changed, problem_of(changed, rtol, quiet=True), None, rtol=rtol)


def _dips(values: Array) -> Array:
    """The inner points that are lower than their neighbours, the lowest first."""
    with np.errstate(invalid="ignore"):
        dips = 1 + np.flatnonzero((values[1:-1] <= values[:-2]) & (values[1:-1] <= values[2:]))
    return dips[np.argsort(values[dips])]


def _lowest(function: Callable[[float], float], low: float, high: float, precision: float) -> float:
    return float(minimize_scalar(function, bounds=(low, high), method="bounded", options={"xatol": precision}).x)


def _first_values(current: float, bounds: tuple[float, float] | None) -> Array:
    if bounds is not None:
        low, high = bounds
        if not -math.inf < low < high < math.inf:
            raise InputError(f"the range must run from a lower to a higher number, not from {low:g} to {high:g}")
        return np.union1d(np.linspace(low, high, 65), np.geomspace(low, high, 17) if low > 0 else [])
    if current > 0:
        return current * np.union1d(np.linspace(0, 3, 25), np.geomspace(1e-4, 1e3, 29))
    ladder = (abs(current) or 1.0) * np.union1d(np.linspace(0, 2, 11), np.geomspace(1e-2, 1e2, 25))
    return np.union1d(ladder, -ladder)


class _Scan:
    """R0 at some values of a parameter: NaN where the model is refused."""

    def __init__(self, model: InnerModel, name: str) -> None:
        self.model = model
        self.name = name
        self.found: dict[float, float] = {}

    def __call__(self, value: float) -> float:
        if value not in self.found:
            try:
                self.found[value] = _r0_at(self.model, self.name, value, _SCAN_RTOL).value
            except EpicycleError:
                self.found[value] = math.nan
        return self.found[value]

    def curve(self) -> tuple[Array, Array]:
        values, numbers = np.array(sorted(self.found.items())).T
        return values, numbers

    def explore(self) -> None:
        """Look up to the edges of what is valid, where R0 moves fast near 1, and at each turn towards 1."""
        for _ in range(_HALVINGS):
            values, numbers = self.curve()
            for (a, b), (first, second) in zip(pairwise(values), pairwise(numbers), strict=True):
                steep = abs(first - second) > 0.25 and min(first, second) < 2 and b - a > 0.02 * max(abs(a), abs(b)) > 0
                if (math.isnan(first) != math.isnan(second)) or (steep and a * b > 0):
                    self((a + b) / 2)
        values, numbers = self.curve()
        for sign in (1, -1):
            gaps = sign * (numbers - 1)
            bends = [k for k in _dips(gaps) if 0 < gaps[k] < 10 * (gaps[k - 1] + gaps[k + 1] - 2 * gaps[k])]
            for k in bends[:_MOST_TURNS]:
                precision = 1e-4 * (values[k + 1] - values[k - 1])
                _lowest(lambda value, sign=sign: sign * self(value), values[k - 1], values[k + 1], precision)  # type: ignore[misc]


def _crossing(model: InnerModel, name: str, low: float, high: float) -> tuple[float, float] | None:
    def excess(value: float) -> float:
        return _r0_at(model, name, value, _RTOL).value - 1

    ends = excess(low), excess(high)
    if ends[0] * ends[1] > 0:
        return None
    root = brentq(excess, low, high, xtol=1e-13 * (high - low), rtol=1e-11)
    step = math.copysign(min(1e-3 * (high - low), max(root - low, high - root)), (low + high) / 2 - root)
    slope = abs(excess(root + step) - excess(root)) / abs(step)
    return root, min(high - low, 2e-11 * abs(root) + 2 * _r0_at(model, name, root, _RTOL).error / (slope + 1e-300))


def _critical_value(model: InnerModel, name: str, present: float, bounds: tuple[float, float] | None) -> CriticalValue:
    current = model.parameters[name]
    scan = _Scan(model, name)
    for value in _first_values(current, bounds):
        scan(float(value))
    scan.explore()
    values, numbers = scan.curve()
    if np.isnan(numbers).all():
        raise NoAnswerError(f"the model has no R0 for any value of '{name}' from {values[0]:g} to {values[-1]:g}")
    # A value that the scan cannot tell from 1 is stepped over, so that its crossing is found once.
    clear = [(v, n) for v, n in zip(values, numbers, strict=True) if not abs(n - 1) <= 2 * _SCAN_RTOL]
    pairs = [(a, b) for (a, first), (b, second) in pairwise(clear) if (first - 1) * (second - 1) < 0]
    roots = dict(root for pair in pairs if (root := _crossing(model, name, *pair)))
    valid = values[~np.isnan(numbers)]
    nearest = min(roots, key=lambda root: abs(root - current), default=None)
    reasons = {}
    if nearest is None:
        reasons["critical_value"] = (
            f"no value of {name} from {valid[0]:.4g} to {valid[-1]:.4g} takes R0 across 1: "
            f"it stays between {np.nanmin(numbers):.4g} and {np.nanmax(numbers):.4g}"
        )
    return CriticalValue(
        parameter=name,
        current=current,
        current_r0=present,
        critical_value=nearest,
        error=None if nearest is None else roots[nearest],
        crossings=tuple(roots),
        searched=(float(valid[0]), float(valid[-1])),
        values=values,
        r0_by_value=numbers,
        reasons=reasons,
        _model=model,
    )


def _with_campaign(model: InnerModel, name: str, factor: float, duration: float) -> InnerModel:
    """The model with the parameter scaled inside a window whose start is a new parameter."""
    structure, names = model.structure, list(model.structure.parameters)
    target, start = ex.parameter(names.index(name)), ex.parameter(len(names))
    formulas = {
        ex.parameter(i): body for i, (key, body) in enumerate(structure.parameters.items()) if key not in model.settings
    }
    formulas.pop(target, None)
    followers = {leaf: body for leaf, body in ex.inline(formulas).items() if target in ex.walk([body])}
    before = ex.substitute(structure.rates + list(structure.disease_free.values()), followers)
    after = ex.substitute(before, {target: target * (1 + (factor - 1) * window(ex.TIME, start, start + duration))})
    if target not in ex.walk(before):
        raise InputError(f"'{name}' is in no rate, so it cannot be changed for a part of the year")
    if any(
        each.op not in ARITHMETIC and target in ex.walk([each])
        for each in ex.walk(before, ex.ON_AGE)
        if each.op != "div" or each.args[1].depends & ex.ON_AGE
    ):
        raise InputError(
            f"'{name}' shapes a delay of the kernel, which a window in t cannot change. Write the model as flows"
        )
    changed = replace(
        structure,
        flows=tuple(replace(flow, rate=rate) for flow, rate in zip(structure.flows, after, strict=False)),
        disease_free=dict(zip(structure.disease_free, after[len(structure.flows) :], strict=True)),
        parameters={**structure.parameters, _START: ex.ZERO},
    )
    return replace(model, structure=changed)


def _campaign(model: InnerModel, name: str, present: float, factor: float, duration: float) -> Campaign:
    period = model.period
    if not 0 <= factor < math.inf:
        raise InputError(f"the factor must be 0 or more, not {factor:g}")
    if not 0 < duration <= period:
        raise InputError(f"the duration must be positive and at most the period of {period:g}, not {duration:g}")
    treated = _with_campaign(model, name, factor, duration)
    found: dict[float, float] = {}

    def number(start: float, rtol: float = _SCAN_RTOL) -> float:
        found[start % period] = _r0_at(treated, _START, start % period, rtol).value
        return found[start % period]

    if model.kind == "matrix":
        if period > _MOST_STEPS:
            raise InputError(f"a campaign in a matrix model is limited to periods of {_MOST_STEPS:,} steps")
        best = min(map(float, range(int(period))), key=number)
    else:
        # R0 has a kink wherever an end of the window meets a jump or a pulse, so those starts are tried too.
        stops = Timing(model.structure.rates).over_period(model.inputs).stops[:-1]
        stops = stops[:: 1 + len(stops) // 60]
        count = int(np.clip(2 * period / duration, 48, 120))
        starts = np.unique(np.mod(np.concatenate([np.arange(count) * period / count, stops, stops - duration]), period))
        starts = starts[np.diff(starts, append=starts[0] + period) > 1e-9 * period]
        numbers = np.array([number(start) for start in starts.tolist()])
        around = np.concatenate([starts[-1:] - period, starts, starts[:1] + period])
        circle = np.pad(numbers, 1, mode="wrap")
        # Without seasons every start is as good, and the dips are only noise.
        dips = _dips(circle)[:_MOST_DIPS].tolist() if np.ptp(numbers) > 1e-7 * numbers.max() else []
        candidates = []
        for k in dips:
            candidates += [around[k], _lowest(lambda s: number(s, _RTOL), around[k - 1], around[k + 1], 1e-5 * period)]
        best = min(candidates or [0.0], key=lambda start: number(start, _RTOL)) % period
    result = _r0_at(treated, _START, best, _RTOL)
    starts, numbers = np.array(sorted(found.items())).T
    return Campaign(
        parameter=name,
        factor=factor,
        duration=duration,
        current_r0=present,
        best_start=float(best),
        best_date=model.calendar.day(best),
        r0=result.value,
        error=result.error,
        starts=starts,
        r0_by_start=numbers,
        _model=model,
    )


def _check_types(parameter: object, factor: object, duration: object, bounds: object) -> None:
    if not isinstance(parameter, str):
        raise wrong_type("parameter", "the name of a parameter", parameter)
    for name, value in (("factor", factor), ("duration", duration)):
        if value is not None and not isinstance(value, Real):
            raise wrong_type(name, "a number", value)
    if bounds is not None:
        ends = np.asarray(bounds, dtype=object)
        if ends.shape != (2,) or not all(isinstance(end, Real) for end in ends):
            raise wrong_type("bounds", "a pair of numbers", bounds)


@keeps_warnings
def control(
    model: Model,
    parameter: str,
    *,
    factor: float | None = None,
    duration: float | None = None,
    bounds: tuple[float, float] | None = None,
) -> CriticalValue | Campaign:
    """The values of `parameter` at which R0 = 1, or the best time to change it for a while.

    Args:
        `model`: a model with parameters.
        `parameter`: the name of the one to change.
        `factor`, `duration`: a campaign multiplies the parameter by the one for the other, in each period.
        `bounds`: the lowest and highest value to search, without a campaign. The default is 0 to 1,000 times
            a positive value, and ±100 times any other.

    Returns:
        A CriticalValue, with `critical_value` and all `crossings`, or a Campaign, with `best_start` and its `r0`.

    >>> round(ec.control(ec.load("sir-seasonal"), "ratio", bounds=(0, 2)).critical_value, 4)
    1.0
    """
    model = inner(model)
    _check_types(parameter, factor, duration, bounds)
    if (name := canonical(parameter)) not in model.parameters:
        raise unknown("parameter", parameter, model.parameters)
    if (factor is None) != (duration is None) or (factor is not None and bounds is not None):
        raise InputError(
            f"{option_name('factor')} and {option_name('duration')} go together, "
            f"and without {option_name('bounds', flag='--range')}"
        )
    present = r0(model).value
    if factor is None or duration is None:
        return _critical_value(model, name, present, bounds)
    return _campaign(model, name, present, factor, duration)
