"""The quantities to estimate, and the scales on which the search moves them."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from epicycle.arrays import Array
from epicycle.dynamics.arguments import as_names, as_numbers, setting
from epicycle.errors import InputError, by_interface, listing, option_name, unknown, warn, wrong_type
from epicycle.expressions.parser import canonical
from epicycle.inference.ranges import ANY, NOT_NEGATIVE, Span, guessed_bounds, natural_limits, overlap, support
from epicycle.model.grouped import GroupedModel
from epicycle.model.groups import Role
from epicycle.model.inner import InnerModel
from epicycle.model.priors import Prior, priors_in

REPORTING = "reporting"
_MOST_UNKNOWNS = 20
_REACH = math.log(1e6)
"""Without bounds, a positive quantity may move by twice this in its logarithm, so that none overflows."""


@dataclass(frozen=True)
class Unknown:
    """Searched as log(value) if it is positive, and else in units of `unit`. `low` and `high` are on that scale.

    `bounds` are the same on its own scale. They may be guesses, or come from a prior, whose text is then `bounded_by`.
    `limits` are only those that the user gave, or that the quantity has by nature.
    """

    name: str
    start: float
    low: float
    high: float
    logarithmic: bool
    unit: float
    bounds: Span
    limits: Span
    bounded_by: str = ""

    def value(self, z: float) -> float:
        return math.exp(z) if self.logarithmic else z * self.unit


def _unknown(name: str, start: float, bounds: Span, option: str | None = None) -> Unknown:
    """`option` is the one that gives the start, if the model does not."""
    low, high = bounds
    if not low < high:
        raise InputError(f"the bounds of '{name}' must run from low to high, not from {low:g} to {high:g}")
    if not low <= start <= high:
        raise InputError(
            f"'{name}' starts at {start:g}, outside its bounds of {low:g} to {high:g}. "
            f"Give a start with {option or setting(name)}"
        )
    if low >= 0 and start > 0:
        z = math.log(start)
        lowest = math.log(low) if low else z - 2 * _REACH
        highest = math.log(high) if high < math.inf else z + 2 * _REACH
        return Unknown(
            name=name, start=z, low=lowest, high=highest, logarithmic=True, unit=1.0, bounds=bounds, limits=bounds
        )
    unit = (high - low) / 4 if high - low < math.inf else max(abs(start), 1.0)
    return Unknown(
        name=name,
        start=start / unit,
        low=max(low / unit, -1e6),
        high=min(high / unit, 1e6),
        logarithmic=False,
        unit=unit,
        bounds=bounds,
        limits=bounds,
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

    model: InnerModel | GroupedModel
    each: tuple[Unknown, ...]
    reporting: float
    share_is_estimated: bool

    @property
    def start(self) -> Array:
        return np.array([one.start for one in self.each])

    @property
    def bounds(self) -> tuple[Array, Array]:
        return np.array([one.low for one in self.each]), np.array([one.high for one in self.each])

    def values(self, z: Array) -> dict[str, float]:
        return {one.name: one.value(float(each)) for one, each in zip(self.each, z, strict=True)}

    def at(self, z: Array) -> tuple[InnerModel | GroupedModel, float]:
        """The model and the reporting share."""
        values = self.values(z)
        share = values.pop(REPORTING) if self.share_is_estimated else self.reporting
        return self.model.varied(values), share


def _pair(name: str, given: object) -> tuple[float, float]:
    what = f"the bounds of '{name}'"
    ends = as_numbers(given, what)
    if len(ends) != 2 or np.isnan(ends).any():
        raise wrong_type(what, "two numbers, (low, high)", given)
    return float(ends[0]), float(ends[1])


@dataclass(frozen=True)
class _Named:
    """What one name of `estimate` stands for, in its one spelling. The reporting share has no `role`.

    `size` counts also the members that a mostly empty table leaves out.
    """

    name: str
    role: Role | None
    members: list[int]
    size: int


def _named(model: InnerModel | GroupedModel, text: str) -> _Named:
    structure = model.structure
    roles: tuple[Role, Role] = ("parameters", "compartments")
    for role in roles:
        if (selection := model.families.select(role, text)) is not None:
            return _Named(selection.text, role, selection.members, selection.size)
        if members := structure.members(role, text):
            return _Named(canonical(text), role, members, len(members))
    if canonical(text) == REPORTING:
        return _Named(REPORTING, None, [], 0)
    known = [name for role in roles for name in structure.short_names(role)]
    raise unknown("parameter", canonical(text), [*dict.fromkeys(known), REPORTING])


def _common_value(model: InnerModel | GroupedModel, named: _Named) -> float:
    """Where the search starts. Several members are estimated as one only if they are now equal."""
    is_parameter = named.role == "parameters"
    values = np.asarray(model.inputs.parameters if is_parameter else model.initial_state())[named.members].tolist()
    if len(values) < named.size:
        values.append(0.0)
    if min(values) == max(values):
        return float(values[0])
    names = model.structure.parameter_names if is_parameter else model.compartments
    raise InputError(
        f"the {named.size:,} members of '{named.name}' differ, from {min(values):g} to {max(values):g}, so they have "
        f"no one value to estimate. Name members, as in {listing(names[each] for each in named.members[:2])}; or make "
        f"them equal by {setting(named.name)}; or multiply them by a new parameter in the model, and estimate that"
    )


def _without_bounds(name: str, start: float, natural: Span, guessed: Span, prior: Prior | None) -> Unknown:
    """Its nature and its prior bound it. Where neither gives a lower end, that is `guessed`."""
    low, high = overlap(natural, support(prior))
    if prior is not None and not low < high:
        raise InputError(f"'{name}' must be from {natural[0]:g} to {natural[1]:g}, where its prior {prior.text} is 0")
    if prior is not None and natural[0] <= start <= natural[1] and not low <= start <= high:
        given, start = start, float(prior.law.ppf(prior.law.cdf([low, high]).mean()))
        warn(f"'{name}' is {given:g}, which its prior {prior.text} rules out, so the search starts from {start:g}")
    bounds = (low, high) if low > -math.inf else guessed
    bounded_by = prior.text if prior is not None and (low, high) != natural else ""
    return replace(_unknown(name, start, bounds), limits=natural, bounded_by=bounded_by)


def _require_apart(quantities: Sequence[_Named]) -> None:
    for one, other in combinations(quantities, 2):
        if one.role == other.role and not set(one.members).isdisjoint(other.members):
            raise InputError(f"{option_name('estimate')} has '{one.name}' and '{other.name}', which share members")


def unknowns(
    model: InnerModel | GroupedModel,
    estimate: str | Sequence[str],
    bounds: Mapping[str, tuple[float, float]],
    reporting: float | None,
) -> Unknowns:
    texts = list(dict.fromkeys(as_names(estimate, "estimate")))
    if not 0 < len(texts) <= _MOST_UNKNOWNS:
        raise InputError(f"estimate from 1 to {_MOST_UNKNOWNS} quantities")
    if reporting is not None and not 0 < reporting <= 1:
        raise InputError(f"the reporting share must be above 0 and at most 1, not {reporting:g}")
    quantities = {named.name: named for named in (_named(model, text) for text in texts)}
    _require_apart(list(quantities.values()))
    limits = {}
    for text, pair in bounds.items():
        name = _named(model, text).name if "[" in text else canonical(text)
        if name not in quantities:
            raise InputError(f"'{name}' has bounds, but is not estimated")
        limits[name] = _pair(text, pair)
    priors, by_nature = priors_in(model), natural_limits(model)
    each = []
    for name, named in quantities.items():
        if named.role is None:
            each.append(_reporting(reporting, limits.get(name, (0.0, 1.0))))
            continue
        start = _common_value(model, named)
        if named.role == "compartments":
            model = model.with_parameters({name: start})
        if name in limits:
            each.append(_unknown(name, start, limits[name]))
        elif named.role == "compartments":
            each.append(_without_bounds(name, start, NOT_NEGATIVE, NOT_NEGATIVE, priors.get(name)))
        else:
            natural = overlap(*(by_nature.get(member, ANY) for member in named.members), ANY)
            each.append(_without_bounds(name, start, natural, guessed_bounds(model, name, start), priors.get(name)))
    share_is_estimated = any(named.role is None for named in quantities.values())
    return Unknowns(model, tuple(each), reporting or 1.0, share_is_estimated)
