"""What the searches for a critical value and for the start of a campaign share.

R0 need not be monotone in a parameter or in a date. So both searches first scan their whole range at a rough
tolerance, and then refine each crossing of 1, or each of the lowest dips, at the full one.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.optimize import minimize_scalar

from epicycle.arrays import Array
from epicycle.model.any_model import AnyModel
from epicycle.threshold.methods.estimate import Estimate
from epicycle.threshold.problem import problem_of
from epicycle.threshold.reproduction import number_of

SCAN_RTOL = 1e-5
"""Enough to see the shape of the curve."""


def present_values(model: AnyModel, name: str) -> Array:
    """Those of a parameter's members. The entries that a mostly empty table leaves out are one 0 at the end."""
    values = np.asarray(model.inputs.parameters)[model.structure.members("parameters", name)]
    selection = model.families.select("parameters", name)
    return values if selection is None or selection.size == len(values) else np.append(values, 0.0)


def is_table(model: AnyModel, name: str) -> bool:
    """Whether a parameter's members differ. A search then varies a factor on all of them."""
    return bool(np.ptp(present_values(model, name)))


def r0_of(model: AnyModel, rtol: float) -> Estimate:
    """It gives no warnings, which would repeat at every step of a search."""
    return number_of(model, problem_of(model, rtol, quiet=True), None, rtol=rtol)


def r0_at(model: AnyModel, name: str, value: float, rtol: float) -> Estimate:
    """R0 with the parameter `name` set to `value`."""
    if is_table(model, name):
        members, names = model.structure.members("parameters", name), model.structure.parameter_names
        scaled = {names[member]: value * float(model.inputs.parameters[member]) for member in members}
        changed = replace(model, settings={**model.settings, **scaled}).with_parameters()
    else:
        changed = model.with_parameters({name: value})
    return r0_of(changed, rtol)


def dips_in(values: Array) -> Array:
    """The inner points that are lower than their neighbours, the lowest first."""
    with np.errstate(invalid="ignore"):
        dips = 1 + np.flatnonzero((values[1:-1] <= values[:-2]) & (values[1:-1] <= values[2:]))
    return dips[np.argsort(values[dips])]


def lowest(function: Callable[[float], float], low: float, high: float, precision: float) -> float:
    """Where `function` has a minimum between `low` and `high`, to within `precision`."""
    return float(minimize_scalar(function, bounds=(low, high), method="bounded", options={"xatol": precision}).x)
