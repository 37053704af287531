"""The quantities to estimate, and the scales on which the search moves them."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from epicycle.arrays import Array
from epicycle.dynamics.arguments import as_names, as_numbers, setting
from epicycle.errors import InputError, by_interface, unknown, wrong_type
from epicycle.expressions.parser import canonical
from epicycle.model.inner import InnerModel

REPORTING = "reporting"
_REACH = math.log(1e6)
"""Without bounds, a positive quantity may move by twice this in its logarithm, so that none overflows."""


@dataclass(frozen=True)
class Unknown:
    """Searched as log(value) if it is positive, and else in units of `unit`. `low` and `high` are on that scale."""

    name: str
    start: float
    low: float
    high: float
    logarithmic: bool
    unit: float
    bounds: tuple[float, float]

    def value(self, z: float) -> float:
        return math.exp(z) if self.logarithmic else z * self.unit


def _unknown(name: str, start: float, bounds: tuple[float, float] | None, option: str | None = None) -> Unknown:
    """`option` is the one that gives the start, if the model does not."""
    low, high = bounds or ((0.0, math.inf) if start > 0 else (-math.inf, math.inf))
    if not low < high:
        raise InputError(f"the bounds of '{name}' must run from low to high, not from {low:g} to {high:g}")
    if not low <= start <= high:
        advice = option or setting(name)
        raise InputError(f"'{name}' starts at {start:g}, outside its bounds. Give a start with {advice}")
    if low >= 0 and start > 0:
        z = math.log(start)
        lowest = math.log(low) if low else z - 2 * _REACH
        highest = math.log(high) if high < math.inf else z + 2 * _REACH
        return Unknown(name=name, start=z, low=lowest, high=highest, logarithmic=True, unit=1.0, bounds=(low, high))
    unit = (high - low) / 4 if high - low < math.inf else max(abs(start), 1.0)
    return Unknown(
        name=name,
        start=start / unit,
        low=max(low / unit, -1e6),
        high=min(high / unit, 1e6),
        logarithmic=False,
        unit=unit,
        bounds=(low, high),
    )


def _reporting(start: float | None, bounds: tuple[float, float]) -> Unknown:
    """Unless it is given a start, the share starts half way between its bounds, as far as they are a share's."""
    low, high = bounds
    if high <= 0:
        raise InputError(f"the bounds of '{REPORTING}' must allow a share above 0")
    if start is None:
        start = (max(low, 0.0) + min(high, 1.0)) / 2 if low < 1 else low
    return _unknown(
        REPORTING, start, (max(low, 0.0), high), by_interface(python="reporting=SHARE", command="--reporting SHARE")
    )


@dataclass(frozen=True)
class Unknowns:
    """`model` has every one of them as a parameter, but for the reporting share."""

    model: InnerModel
    each: tuple[Unknown, ...]
    reporting: float

    @property
    def start(self) -> Array:
        return np.array([one.start for one in self.each])

    @property
    def bounds(self) -> tuple[Array, Array]:
        return np.array([one.low for one in self.each]), np.array([one.high for one in self.each])

    def values(self, z: Array) -> dict[str, float]:
        return {one.name: one.value(float(each)) for one, each in zip(self.each, z, strict=True)}

    def at(self, z: Array) -> tuple[InnerModel, float]:
        """The model and the reporting share."""
        values = self.values(z)
        share = self.reporting if REPORTING in self.model.parameters else values.pop(REPORTING, self.reporting)
        return self.model.varied(values), share


def _pair(name: str, given: object) -> tuple[float, float]:
    what = f"the bounds of '{name}'"
    ends = as_numbers(given, what)
    if len(ends) != 2 or np.isnan(ends).any():
        raise wrong_type(what, "two numbers, (low, high)", given)
    return float(ends[0]), float(ends[1])


def unknowns(
    model: InnerModel, estimate: str | Sequence[str], bounds: Mapping[str, tuple[float, float]], reporting: float | None
) -> Unknowns:
    names = list(dict.fromkeys(canonical(name) for name in as_names(estimate, "estimate")))
    limits = {canonical(name): _pair(name, pair) for name, pair in bounds.items()}
    each = []
    if not 0 < len(names) <= 20:
        raise InputError("estimate from 1 to 20 quantities")
    if reporting is not None and not 0 < reporting <= 1:
        raise InputError(f"the reporting share must be above 0 and at most 1, not {reporting:g}")
    for name in limits:
        if name not in names:
            raise InputError(f"'{name}' has bounds, but is not estimated")
    for name in names:
        if name in model.parameters:
            each.append(_unknown(name, model.parameters[name], limits.get(name)))
        elif name in model.compartments:
            start = float(model.initial_state()[model.compartments.index(name)])
            model = model.with_parameters({name: start})
            each.append(_unknown(name, start, limits.get(name, (0.0, math.inf))))
        elif name == REPORTING:
            each.append(_reporting(reporting, limits.get(name, (0.0, 1.0))))
        else:
            raise unknown("parameter", name, [*model.parameters, *model.compartments, REPORTING])
    return Unknowns(model, tuple(each), reporting or 1.0)
