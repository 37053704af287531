"""What `fit` returns, and how it is put together from the maximum and its profiles."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from epicycle.arrays import Array
from epicycle.errors import (
    EpicycleError,
)
from epicycle.inference.diagnostics import inseparable
from epicycle.inference.observations import Observations
from epicycle.inference.search import Objective, Optimum
from epicycle.model.any_model import AnyModel
from epicycle.model.grouped import as_loaded
from epicycle.result import Result, Topic
from epicycle.threshold.numbers import r0

Interval = dict[str, float | None]
Ends = tuple[float | None, float | None]
"""The low and high ends of a profile on its search scale, with None for one that the data do not fix."""

_OPEN_END = "the data do not fix it: the likelihood hardly falls up to the bound, or as far as the model applies"


@dataclass(frozen=True, eq=False)
class Fit(Result):
    """Each of `parameters`, and `r0`, has a `value` and the `low` and `high` ends of its 95% interval.

    An end that the data do not fix is the bound, or None if there is none, and `reasons` says so. `inseparable`
    lists the pairs that the data cannot tell apart. `spread` is the size of the negative binomial, or the normal's
    standard deviation. `model` has the fitted values, and runs from the time `start`. A cycle has no start,
    and repeats after `multiple` periods. `taken` says in one line what was read from the table.
    """

    _topic = Topic.INFERENCE

    parameters: dict[str, Interval]
    r0: Interval
    log_likelihood: float
    aic: float
    errors: str
    spread: float | None
    inseparable: list[tuple[str, str]]
    observed: str
    start: float | None
    multiple: int | None
    rows_used: int
    reasons: dict[str, str]
    taken: str
    _fitted: AnyModel = field(repr=False)
    _data: Observations = field(repr=False)
    _means: Array = field(repr=False)
    _residuals: Array = field(repr=False)
    _on_orbit: Array | None = field(repr=False)
    """The state at the start, if it was taken from the orbit."""

    @property
    def model(self) -> AnyModel:
        return self._fitted

    def _table(self) -> Mapping[str, Any]:
        data = self._data
        return {
            "start": data.starts,
            "end": data.ends,
            "count": data.counts,
            "fitted": self._means,
            "residual": self._residuals,
        }


def _interval(
    key: str,
    value: float | None,
    ends: Ends | None,
    from_search_scale: Callable[[float], float],
    bounds: tuple[float, float] = (-math.inf, math.inf),
) -> tuple[Interval, dict[str, str]]:
    """The interval under the JSON `key`, and the reason for each end that no profile gave."""
    interval: Interval = {"value": value, "low": None, "high": None}
    if ends is None:
        return interval, dict.fromkeys((f"{key}.low", f"{key}.high"), "intervals were not asked for")
    reasons = {}
    for side, end, bound in zip(("low", "high"), ends, bounds, strict=True):
        if end is None:
            interval[side] = bound if math.isfinite(bound) else None
            reasons[f"{key}.{side}"] = _OPEN_END
        else:
            interval[side] = from_search_scale(end)
    return interval, reasons


def _r0_interval(model: AnyModel, ends: Ends | None) -> tuple[Interval, dict[str, str]]:
    try:
        # The search kept one reading of the equations. The R0 is that of a file with the fitted values.
        number = r0(model.with_parameters()).value
    except EpicycleError as error:
        interval, _ = _interval("r0", None, ends, math.exp)
        return interval, {"r0.value": str(error)} | dict.fromkeys(("r0.low", "r0.high"), "the fitted model has no R0")
    interval, reasons = _interval("r0", number, ends, math.exp)
    if number == 0:
        # The fault is not the data's: there is nothing to profile.
        reasons = dict.fromkeys(("r0.low", "r0.high"), "the fitted model's R0 is 0")
    return interval, reasons


def described(
    objective: Objective, best: Optimum, profiles: list[Ends] | None, rows: Observations, observe: str
) -> Fit:
    searched = objective.unknowns
    likelihood = objective.likelihood
    predict = objective.predict
    values = searched.values(best.z)
    parameters = {}
    reasons = {}
    for index, one in enumerate(searched.each):
        ends = None if profiles is None else profiles[index]
        parameters[one.name], why = _interval(f"parameters.{one.name}", values[one.name], ends, one.value, one.bounds)
        reasons.update(why)
    model, _ = searched.at(best.z)
    r0_interval, why = _r0_interval(model, None if profiles is None else profiles[-1])
    reasons.update(why)

    means = objective.means(best.z)
    assert means is not None
    spread = None if likelihood.kind == "poisson" else best.spread
    estimated = len(best.z) if spread is None else len(best.z) + 1
    return Fit(
        parameters=parameters,
        r0=r0_interval,
        log_likelihood=best.log_likelihood,
        aic=2 * estimated - 2 * best.log_likelihood,
        errors=likelihood.kind,
        spread=spread,
        inseparable=inseparable(best.jacobian, list(parameters)),
        observed=observe,
        start=predict.start,
        multiple=predict.cycles.found_multiple if predict.start is None else None,
        rows_used=len(means),
        reasons=reasons,
        taken=rows.taken,
        _fitted=as_loaded(model),
        _data=rows,
        _means=means,
        _residuals=likelihood.residuals(means, best.spread),
        _on_orbit=predict.first_point(model).values if predict.orbit else None,
    )
