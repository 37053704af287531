"""The signs that a fit should not be taken at its word.

The intervals assume that the counts scatter independently round the model's means, as widely as the likelihood
says. The residuals show when they do not, and their derivatives show which estimates the data cannot tell apart.
"""

from __future__ import annotations

import math
from itertools import combinations

import numpy as np

from epicycle.arrays import Array
from epicycle.errors import option_name, warn
from epicycle.inference.cycle_search import CycleSearch
from epicycle.model.inner import InnerModel

_OVERDISPERSED, _CORRELATED = 2, 0.3
"""The deviance per row, and the correlation of neighbouring residuals, that get a warning. Empirical."""
_STANDARD_ERRORS = 3
"""Of n independent residuals, the correlation has the standard error 1/√n. A warning needs this many."""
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


def warn_of_misfit(residuals: Array, errors: str, *, estimated: int) -> None:
    """Warn if the deviance `residuals` are too large for Poisson `errors`, or follow one another."""
    deviance = float(residuals @ residuals)
    dispersion = deviance / max(len(residuals) - estimated, 1)
    if errors == "poisson" and dispersion > _OVERDISPERSED:
        warn(
            f"the counts scatter {dispersion:.3g} times as much as Poisson counts, "
            f"so the intervals are too narrow. Try {option_name('errors', 'negative-binomial')}"
        )
    if dispersion > _NEARLY_EXACT:
        correlation = float(residuals[1:] @ residuals[:-1]) / deviance
        if correlation > max(_CORRELATED, _STANDARD_ERRORS / math.sqrt(len(residuals))):
            warn(
                f"neighbouring residuals have a correlation of {correlation:.2f}: "
                "the model misses some structure, and the intervals are too narrow"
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
