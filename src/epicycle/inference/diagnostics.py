"""The signs that a fit should not be taken at its word.

The intervals assume that the counts scatter independently round the model's means, as widely as the likelihood
says. The residuals show when they do not, and their derivatives show which estimates the data cannot tell apart.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from epicycle.arrays import Array
from epicycle.dynamics.observing import BadLaw
from epicycle.errors import listing, option_name, warn
from epicycle.inference.cycle_search import CycleSearch
from epicycle.inference.expected import Expected
from epicycle.inference.fitted_laws import FittedLaws, laws_round
from epicycle.inference.search import Objective
from epicycle.inference.study import Study
from epicycle.inference.unknowns import Unknowns
from epicycle.model.any_model import AnyModel
from epicycle.model.grouped import GroupedModel
from epicycle.model.inner import InnerModel

_OVERDISPERSED, _CORRELATED = 2, 0.3
"""The deviance per row, and the correlation of neighbouring residuals, that get a warning. Empirical."""
_STANDARD_ERRORS = 3
"""Of n independent residuals, the correlation has the standard error 1/√n. A warning needs this many."""
_BY_CHANCE = 0.01
"""How often a right model may have any of its observations called too scattered, as a short one may well look so."""
_MOST_NAMED = 4
_AT_A_BOUND, _AT_AN_EDGE = 1e-3, 1e-5
"""On the search scale."""
_NEARLY_EXACT = 0.1
"""Below this deviance per row the residuals are too small for their pattern to matter. Empirical."""
_RIDGE = 1e-4
"""Added to the information, so that an estimate of which the data say nothing has a standard error of 100."""
_WELL_KNOWN, _UNKNOWN = 0.1, 10
"""Standard errors on the search scale: of an estimate that is good in any case, and of one that is no estimate."""
_TIED, _TIED_IF_UNKNOWN = 0.99, 0.3
"""The correlation of an inseparable pair. Among three or more that are tied together, each pair has less. Empirical."""


def inseparable(jacobian: Array, names: list[str]) -> list[tuple[str, str]]:
    """The pairs of estimates that are both uncertain and closely correlated, from the `jacobian` of the residuals."""
    covariance = np.linalg.inv(jacobian.T @ jacobian + _RIDGE * np.eye(len(names)))
    errors = np.sqrt(np.diag(covariance))
    pairs = []
    for i, j in combinations(range(len(names)), 2):
        lesser_error = min(errors[i], errors[j])
        correlation = _TIED if lesser_error < _UNKNOWN else _TIED_IF_UNKNOWN
        if lesser_error > _WELL_KNOWN and abs(covariance[i, j]) > correlation * errors[i] * errors[j]:
            pairs.append((names[i], names[j]))
    return pairs


class Pattern(NamedTuple):
    """Of the residuals of so many `values` of one observation: their mean square, and the correlation of neighbours.

    Where the model is right, those are about 1 and 0.
    """

    values: int
    dispersion: float
    correlation: float

    @property
    def is_correlated(self) -> bool:
        least = max(_CORRELATED, _STANDARD_ERRORS / math.sqrt(self.values))
        return self.dispersion > _NEARLY_EXACT and self.correlation > least


def patterns(residuals: Array, estimated: int) -> list[Pattern]:
    """From `residuals` (row, observation). Each observation bears its share of the `estimated` quantities."""
    found = []
    in_all = int(np.isfinite(residuals).sum())
    for column in residuals.T:
        own = column[np.isfinite(column)]
        squares = float(own @ own)
        freedom = max(len(own) * (1 - estimated / in_all), 1)
        found.append(Pattern(len(own), squares / freedom, float(own[1:] @ own[:-1]) / squares if squares else 0.0))
    return found


def _warn_of_correlation(whose: str, correlation: str) -> None:
    warn(
        f"neighbouring residuals{whose} have a correlation of {correlation}: the model misses some structure, and the "
        f"intervals are too narrow. To allow for chance in the epidemic itself, try {option_name('stochastic', True)}"
    )


def warn_of_short_form_misfit(pattern: Pattern, errors: str) -> None:
    """Warn if the deviance residuals are too large for Poisson `errors`, or follow one another."""
    if errors == "poisson" and pattern.dispersion > _OVERDISPERSED:
        warn(
            f"the counts scatter {pattern.dispersion:.3g} times as much as Poisson counts, "
            f"so the intervals are too narrow. Try {option_name('errors', 'negative-binomial')}"
        )
    if pattern.is_correlated:
        _warn_of_correlation("", f"{pattern.correlation:.2f}")


def _extent(numbers: Sequence[float], form: str) -> str:
    return " to ".join(dict.fromkeys(format(each, form) for each in (min(numbers), max(numbers))))


def warn_of_misfit(laws: FittedLaws, found: Sequence[Pattern]) -> None:
    """The same for any laws, in one warning of each kind however many observations there are."""
    names = [f"'{name}'" for name in laws.rows.names]
    wide = [
        place
        for place, (values, dispersion, _) in enumerate(found)
        if dispersion > _OVERDISPERSED and chdtrc(values, values * dispersion) < _BY_CHANCE / len(found)
    ]
    if wide:
        has_no_spread = any(laws.scatters[place].law in ("poisson", "binomial") for place in wide)
        warn(
            f"the values of {listing((names[place] for place in wide), _MOST_NAMED)} scatter "
            f"{_extent([found[place].dispersion for place in wide], '.3g')} times as much as their law allows, so the "
            "intervals are too narrow. "
            + ("Try negative_binomial(mean, k), and estimate k" if has_no_spread else "Estimate the law's spread")
        )
    if correlated := [place for place, pattern in enumerate(found) if pattern.is_correlated]:
        whose = f" of {listing((names[place] for place in correlated), _MOST_NAMED)}"
        _warn_of_correlation(whose, _extent([found[place].correlation for place in correlated], ".2f"))


def warn_of_residuals(study: Study, model: InnerModel | GroupedModel, estimated: int) -> None:
    """For a `model` that was fitted to a study in some other way."""
    expected = Expected(study)
    laws = laws_round(study.rows, expected.observing.with_model(model), expected(model))
    warn_of_misfit(laws, patterns(laws.quantile_residuals(), estimated))


def warn_of_noise(model: AnyModel) -> None:
    if model.structure.statistical.noise:
        warn(
            "the model has [noise], which a deterministic fit leaves out. "
            f"To fit with it, use {option_name('stochastic', True)} and {option_name('step')}"
        )


def warn_of_idle(searched: Unknowns, jacobian: Array) -> None:
    if idle := [f"'{one.name}'" for one, slopes in zip(searched.each, jacobian.T, strict=True) if not slopes.any()]:
        warn(f"the likelihood does not change with {listing(idle)} here, so the data give no estimate of that")


def warn_of_an_edge(objective: Objective, z: Array) -> None:
    """A climb slides along a bound, but sticks where a law's argument leaves its range, as it cannot see that edge."""
    lows, highs = objective.unknowns.bounds
    steps = _AT_AN_EDGE * np.vstack([np.eye(len(z)), -np.eye(len(z))])
    for near in z + steps:
        with np.errstate(all="ignore"):
            is_refused = ((lows < near) & (near < highs)).all() and objective.scatters(near) is None
        if is_refused and isinstance(objective.refusal, BadLaw):
            warn(
                f"the search stopped at an edge, which may not be the maximum. Just beyond it, {objective.refusal}. "
                f"Give {option_name('bounds')} that keep it so, or make that argument a parameter of its own"
            )
            return


def warn_of_priors(searched: Unknowns, z: Array) -> None:
    """The user gave the search no such bound, and may not expect it."""
    for one, place in zip(searched.each, z.tolist(), strict=True):
        if one.bounded_by and min(place - one.low, one.high - place) < _AT_A_BOUND:
            warn(
                f"'{one.name}' has stopped at {one.value(place):.5g}, where its prior {one.bounded_by} ends. "
                f"To search further, widen that or give {option_name('bounds')}"
            )


def warn_of_cycle(model: InnerModel, cycles: CycleSearch, asked: int | None) -> None:
    """The search follows a cycle by shooting, and so goes on with one that has lost its stability."""
    if (multiplier := cycles.unstable_multiplier(model)) is not None:
        advice = f"Other starting values, or {option_name('bounds')}, may lead to a stable one"
        if multiplier.real < 0 and multiplier.imag == 0:
            advice = f"For one twice as long, use {option_name('multiple', 2 * cycles.found_multiple)}"
        warn(f"the fitted cycle is unstable, so the model would not stay on it. See the command 'cycle'. {advice}")
    if asked is not None and cycles.found_multiple < asked:
        warn(
            f"the fitted cycle repeats after {cycles.found_multiple} period(s), and not only after {asked}. "
            "If the counts have the longer one, start from values and an [initial] with which 'cycle' finds it"
        )
