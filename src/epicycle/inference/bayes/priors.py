"""The prior of each estimate, from the model's [priors] and any bounds."""

from __future__ import annotations

import math

import numpy as np

from epicycle.arrays import Array
from epicycle.errors import InputError, listing
from epicycle.inference.bayes.scales import Scale, Scales
from epicycle.inference.study import Study
from epicycle.inference.unknowns import Unknown, Unknowns
from epicycle.model.priors import Prior, priors_in

_VAGUE = 2.0
"""The sd_log of the prior of an added spread: 95% of it lies within a factor of 50 of the first guess."""
_LEAST_MASS = 1e-9
"""Bounds that leave less of a prior than this are taken to miss it."""


def _line_to_add(one: Unknown) -> str:
    """An example round the present value, in the form of the file."""
    value, (low, high) = one.value(one.start), one.limits
    key = one.name if one.name.isidentifier() and one.name.isascii() else f'"{one.name}"'
    if high - low < math.inf:
        return f'{key} = "uniform({low:g}, {high:g})"'
    return f'{key} = "lognormal({value:.4g}, 1)"' if value > 0 else f'{key} = "normal({value:.4g}, 1)"'


def _refuse(bare: list[Unknown]) -> InputError:
    names = listing(f"'{one.name}'" for one in bare)
    lines = "".join(f"\n    {line}" for line in ["[priors]", *map(_line_to_add, bare)])
    return InputError(
        f"{names} {'has' if len(bare) == 1 else 'have'} no prior, and a Bayesian fit needs one for each estimate. "
        f"Say in the model's file what values are plausible. For example:{lines}"
    )


def _default(one: Unknown) -> Prior:
    guess = float(f"{one.value(one.start):.2g}")
    return Prior(f"lognormal({guess:g}, {_VAGUE:g})", "lognormal", (guess, _VAGUE))


def _scale(one: Unknown, prior: Prior) -> Scale:
    support = prior.law.support()
    low, high = max(float(support[0]), one.limits[0]), min(float(support[1]), one.limits[1])
    scale = Scale(one.name, prior.text, prior.law, low, high)
    if not (low < high and scale.mass > _LEAST_MASS):
        raise InputError(
            f"'{one.name}' must lie from {one.limits[0]:g} to {one.limits[1]:g}, and its prior {prior.text} does not"
        )
    return scale


def scales_of(study: Study, searched: Unknowns) -> tuple[Scales, list[str]]:
    """The estimates' scales, and the names of those that were given a default prior."""
    priors = priors_in(searched.model)
    defaults = {one.name: _default(one) for one in searched.each if one.name in study.added and one.name not in priors}
    priors = priors | defaults
    if bare := [one for one in searched.each if one.name not in priors]:
        raise _refuse(bare)
    return Scales([_scale(one, priors[one.name]) for one in searched.each]), list(defaults)


def start_of(searched: Unknowns, scales: Scales) -> Array:
    """The model's own values as a point, with the prior's median for any that is not inside its prior."""
    own = scales.z(np.array([one.value(one.start) for one in searched.each]))
    return np.where(np.isfinite(own), own, scales.at_shares(np.full(len(scales), 0.5)))
