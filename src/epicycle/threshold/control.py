"""How much a parameter must change to bring R0 to 1, and when a campaign does most.

This module checks the question, and `critical_value`, `campaign` or `best_date` answers it.
"""

from __future__ import annotations

from numbers import Real

import numpy as np

from epicycle.errors import InputError, option_name, wrong_type
from epicycle.expressions.parser import canonical
from epicycle.model.grouped import any_size
from epicycle.model.model import Model
from epicycle.result import keeps_warnings
from epicycle.threshold.best_date import BestDate, best_date, lever_of
from epicycle.threshold.campaign import Campaign, best_campaign
from epicycle.threshold.critical_value import CriticalValue, critical_value_of
from epicycle.threshold.numbers import r0

__all__ = ["BestDate", "Campaign", "CriticalValue", "control"]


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
) -> CriticalValue | Campaign | BestDate:
    """The values of `parameter` at which R0 = 1, or the best time to change it for a while.

    The first solves R0(p) = 1. The second minimises R0 over the start s, when p is multiplied by `factor`
    from s to s + `duration` in each period. For the name of a pulse, or a parameter that sets its time, it finds
    the date with the lowest R0.

    Args:
        `model`: a model with parameters.
        `parameter`: the name of the one to change. With groups, one member or a bare name for all. If those
            differ, the values are a factor on all of them.
        `factor`, `duration`: a campaign multiplies the parameter by the one for the other, in each period.
        `bounds`: the lowest and highest value to search, without a campaign. The default is 0 to 1,000 times
            a positive value, and ±100 times any other. Given for a date, they ask for those at which R0 = 1.

    Returns:
        A CriticalValue, with `critical_value` and all `crossings`, or a Campaign or a BestDate, with `best_start`
        and its `r0`.

    >>> round(ec.control(ec.load("sir-seasonal"), "ratio", bounds=(0, 2)).critical_value, 4)
    1.0
    """
    model = any_size(model).without_observed_series()
    _check_types(parameter, factor, duration, bounds)
    name = canonical(parameter)
    lever = lever_of(model, name)
    if not model.structure.members("parameters", name):
        if lever is not None and factor is None and duration is None and bounds is None:
            return best_date(model, name, lever, r0(model).value)
        if lever is not None:
            raise InputError(f"'{name}' is a pulse, of which only the date can be sought. Name a parameter of it")
        raise model.structure.unknown("parameters", "parameter", parameter)
    if (factor is None) != (duration is None) or (factor is not None and bounds is not None):
        raise InputError(
            f"{option_name('factor')} and {option_name('duration')} go together, "
            f"and without {option_name('bounds', flag='--range')}"
        )
    current_r0 = r0(model).value
    if lever is not None and factor is None and bounds is None:
        return best_date(model, name, lever, current_r0)
    if factor is None or duration is None:
        return critical_value_of(model, name, current_r0, bounds)
    return best_campaign(model, name, current_r0, factor, duration)
