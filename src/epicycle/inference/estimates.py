"""Estimates and R0 with their intervals, as every fit by maximum likelihood reports them."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from scipy.special import ndtri

from epicycle.arrays import Array
from epicycle.errors import EpicycleError
from epicycle.inference.unknowns import Unknowns
from epicycle.model.any_model import AnyModel
from epicycle.threshold.numbers import r0
from epicycle.threshold.problem import problem_of
from epicycle.threshold.reproduction import number_of

Interval = dict[str, float | None]
Ends = tuple[float | None, float | None]
"""The low and high ends of a profile on its search scale, with None for one that the data do not fix."""

Z95 = float(ndtri(0.975))
"""At the ends of a 95% interval, the square root of the deviance is this, 1.96."""
_R0_RTOL = 1e-9
"""Fine enough for the differences that the profile of R0 takes."""
_OPEN_END = "the data do not fix it: the likelihood hardly falls up to the bound, or as far as the model applies"


class Estimates(NamedTuple):
    """`reasons` says, by JSON key, why a number is missing or an end is open."""

    parameters: dict[str, Interval]
    r0: Interval
    reasons: dict[str, str]


def log_r0(searched: Unknowns, z: Array) -> float:
    """NaN where there is none. Without warnings: those of the fitted model are given once, at the end."""
    try:
        model = searched.at(z)[0].with_parameters()
        return math.log(number_of(model, problem_of(model, _R0_RTOL, quiet=True), None, rtol=_R0_RTOL).value)
    except (EpicycleError, ValueError):
        return math.nan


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


def estimates_at(searched: Unknowns, z: Array, profiles: Sequence[Ends] | None) -> Estimates:
    """`profiles` has the ends for each unknown and then for log R0, or is None if no intervals were asked for."""
    values = searched.values(z)
    parameters = {}
    reasons = {}
    for index, one in enumerate(searched.each):
        ends = None if profiles is None else profiles[index]
        parameters[one.name], why = _interval(f"parameters.{one.name}", values[one.name], ends, one.value, one.bounds)
        reasons.update(why)
    r0_interval, why = _r0_interval(searched.at(z)[0], None if profiles is None else profiles[-1])
    return Estimates(parameters, r0_interval, reasons | why)
