"""A stochastic fit in words."""

from __future__ import annotations

import math

import numpy as np

from epicycle.dynamics.layout import layout_of
from epicycle.errors import listing
from epicycle.inference.iterated.result import StochasticFit
from epicycle.present.document import Summary
from epicycle.present.summaries import words
from epicycle.present.words.dynamics import start_on_orbit, time_zero
from epicycle.present.words.estimates import estimate_notes, estimate_table

_MOST_NAMED = 4
_OTHER_LIKELIHOOD = 1.0
"""A change in log-likelihood, beyond three Monte Carlo errors, that would sway a comparison of models."""


def _what_was_fitted(result: StochasticFit) -> str:
    rows = result._study.rows
    run = "exact runs" if result.step is None else f"runs in steps of {result.step:.4g}"
    names = listing((f"'{name}'" for name in rows.names), _MOST_NAMED)
    return (
        f"The stochastic model, in {run} from {rows.calendar.describe(result.start)}, fitted to "
        f"{np.isfinite(rows.values).sum():,} values of {names} by iterated filtering."
    )


def _start(result: StochasticFit) -> str:
    if result._on_orbit is None:
        return ""
    layout = layout_of(result._study.model)
    return start_on_orbit(layout, layout.compartments.numbers(result._on_orbit))


def _search(result: StochasticFit) -> str:
    if result.interrupted:
        return "The fit was interrupted: these are the best values so far."
    if len(result.starts) == 1:
        starts = f"There was one start, of {result.iterations:,} iterations."
    else:
        starts = (
            f"Of {len(result.starts):,} starts with {result.iterations:,} iterations each, "
            f"{result.starts_agreeing:,} ended as high as the best of them."
        )
    return f"{starts} The last filters had {result.particles:,} particles."


def _half_step(result: StochasticFit) -> str:
    half = result.half_step
    if half is None:
        return ""
    verdict = "no estimate moves by a clear part of its interval"
    if half["matters"]:
        verdict = f"these move by a fair part of their intervals: {listing(half['matters'])}"
    said = f"At half the step it is {half['log_likelihood']:.2f} ± {half['error']:.2f}, and {verdict}."
    change = abs(half["log_likelihood"] - result.log_likelihood)
    if change > _OTHER_LIKELIHOOD + 3 * math.hypot(half["error"], result.error):
        said += " Compare likelihoods only at the same step."
    return said


@words.register
def _(result: StochasticFit) -> Summary:
    return Summary(
        result.model.name,
        [
            _what_was_fitted(result),
            time_zero(result.model, result._study.rows.calendar),
            _start(result),
            estimate_table(result.parameters, result.r0, result.reasons),
            f"The log-likelihood is {result.log_likelihood:.2f} ± {result.error:.2f} (Monte Carlo error), "
            f"and the AIC {result.aic:.1f}.",
            _half_step(result),
            _search(result),
            *(
                f"The data cannot separate {a} from {b}: a change in one makes up for the other."
                for a, b in result.inseparable
            ),
            *estimate_notes(result.r0, result.reasons),
        ],
    )
