"""When in the period a campaign lowers R0 most."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from epicycle.arrays import Array
from epicycle.errors import InputError
from epicycle.expressions import graph as ex
from epicycle.expressions.functions import window
from epicycle.expressions.operations import ARITHMETIC
from epicycle.model.inner import InnerModel
from epicycle.model.timing import Timing
from epicycle.result import Result, Topic
from epicycle.threshold.problem import DEFAULT_RTOL
from epicycle.threshold.search import SCAN_RTOL, dips_in, lowest, r0_at

_MOST_DIPS = 3
"""How many turns towards 1, and how many dips over the year, are refined. Empirical."""

_MOST_STEPS = 2000
"""In a matrix model every step is tried as a start, so the work grows with the square of the period."""

_START = "campaign start"
"""The name of the added parameter. Its space keeps it apart from any name of the user's."""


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


def best_campaign(model: InnerModel, name: str, present: float, factor: float, duration: float) -> Campaign:
    period = model.period
    if not 0 <= factor < math.inf:
        raise InputError(f"the factor must be 0 or more, not {factor:g}")
    if not 0 < duration <= period:
        raise InputError(f"the duration must be positive and at most the period of {period:g}, not {duration:g}")
    treated = _with_campaign(model, name, factor, duration)
    found: dict[float, float] = {}

    def number(start: float, rtol: float = SCAN_RTOL) -> float:
        found[start % period] = r0_at(treated, _START, start % period, rtol).value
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
        dips = dips_in(circle)[:_MOST_DIPS].tolist() if np.ptp(numbers) > 1e-7 * numbers.max() else []
        candidates = []
        for k in dips:
            candidates += [
                around[k],
                lowest(lambda s: number(s, DEFAULT_RTOL), around[k - 1], around[k + 1], 1e-5 * period),
            ]
        best = min(candidates or [0.0], key=lambda start: number(start, DEFAULT_RTOL)) % period
    result = r0_at(treated, _START, best, DEFAULT_RTOL)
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
