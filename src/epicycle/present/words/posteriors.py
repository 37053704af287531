"""Posteriors in words."""

from __future__ import annotations

import math

from epicycle.errors import listing
from epicycle.inference.bayes.posterior import Posterior
from epicycle.inference.estimates import Interval
from epicycle.present.document import Summary, Table, figure
from epicycle.present.summaries import sentence, words
from epicycle.present.words.dynamics import time_zero

_ERRORS_TO_A_BOUND = 3
"""A probability within so many of its errors of 0 or 1 is given as a bound."""
_VAGUEST_BOUND = 0.5


def _digits(entry: Interval) -> int:
    """Enough to show a hundredth of the interval's width, which is about the Monte Carlo error of its ends."""
    low, high = entry["low"] or 0.0, entry["high"] or 0.0
    if not high > low:
        return 6
    return min(max(math.ceil(math.log10(max(abs(low), abs(high)) / (high - low))) + 2, 3), 8)


def _row(name: str, entry: Interval, prior: str) -> list[str]:
    numbers = ["" if entry[key] is None else figure(entry[key], _digits(entry)) for key in ("value", "low", "high")]
    rhat, size = entry["rhat"], entry["ess"]
    mixing = ["" if rhat is None else f"{rhat:.3f}", "" if size is None else f"{size:,.0f}"]
    return [name, *numbers, *mixing, prior]


def _table(result: Posterior) -> Table:
    rows = []
    for scale in result._scales.each:
        is_cut = (scale.low, scale.high) != tuple(scale.law.support())
        prior = f"{scale.text}, from {scale.low:g} to {scale.high:g}" if is_cut else scale.text
        rows.append(_row(scale.name, result.parameters[scale.name], prior))
    if result.r0["value"] is not None:
        rows.append(_row("R0", result.r0, ""))
    if not result._sample.warm:
        return Table(["", "So far"], [row[:2] for row in rows])
    return Table(["", "Median", "95% from", "To", "R-hat", "ESS", "Prior"], rows)


def _rounded_up(share: float) -> float:
    """To one significant digit."""
    unit = 10 ** math.floor(math.log10(share))
    return math.ceil(share / unit) * unit


def chance_above_one(result: Posterior) -> str:
    """Draws cannot show that anything is certain, so this is never 0 or 1."""
    value, error = (result.probability_r0_above_1[key] for key in ("value", "error"))
    if "r0.value" in result.reasons:
        # The later lines point into the model's text, and make no sense in a paragraph.
        cause, *more = result.reasons["r0.value"].splitlines()
        advice = " The command 'r0' says more." if more else ""
        return sentence(f"there is no R0, and so no posterior for it: {cause}") + advice
    if value is None or error is None:
        return ""
    if result._is_r0_fixed:
        return f"R0 does not depend on what is estimated, and is {'above' if value else 'not above'} 1."
    rarer = min(value, 1 - value)
    if rarer > _ERRORS_TO_A_BOUND * error:
        places = max(-math.floor(math.log10(error)), 2)
        return f"The probability that R0 exceeds 1 is {value:.{places}f} ± {error:.{places}f} (Monte Carlo error)."
    margin = _rounded_up(rarer + _ERRORS_TO_A_BOUND * error)
    if margin > _VAGUEST_BOUND:
        return "There are too few independent draws to give the probability that R0 exceeds 1."
    bound = f"above {1 - margin:.10g}" if value > 0.5 else f"below {margin:.1g}"
    drawn = f"{100 * value:.4g}% of the draws" if rarer else f"{'every' if value else 'no'} draw"
    return f"R0 exceeds 1 in {drawn}. With their Monte Carlo error, the probability that it does is {bound}."


def _what(result: Posterior) -> str:
    rows = result._study.rows
    if not result.stochastic:
        run = "a deterministic run"
    else:
        run = "exact stochastic runs" if result.step is None else f"stochastic runs in steps of {result.step:.4g}"
    names = listing((f"'{name}'" for name in rows.names), 6)
    start = rows.calendar.describe(result.start)
    what = "The posterior given" if result._sample.warm else "An unfinished fit to"
    return f"{what} {result.rows_used:,} rows of {names}, for {run} from {start}."


def _chains(result: Posterior) -> str:
    walkers = result._sample.points.shape[2]
    kind = f"with {result.particles:,} particles" if result.stochastic else f"of {walkers} walkers"
    thinned = f" (one in {result.thin})" if result.thin > 1 else ""
    chains = f"One chain {kind} has" if result.chains == 1 else f"Each of {result.chains} chains {kind} has"
    if not result._sample.warm:
        return "The fit was interrupted in its warm-up. This is where it had got to, and no posterior."
    verdict = (
        "The chains have converged." if result.converged else "The chains have NOT converged: do not rely on this."
    )
    stopped = " The fit was interrupted." if result.interrupted else ""
    draws = f"{result.draws_per_chain:,} draws{thinned}, after {result.warm_up:,} to warm up"
    return f"{verdict}{stopped} {chains} {draws}."


def _likelihood(result: Posterior) -> str:
    medians = (each["value"] or 0.0 for each in result.parameters.values())
    are_medians = all(map(math.isclose, result.representative.values(), medians))
    values = listing(f"{name} = {figure(value, 4)}" for name, value in result.representative.items())
    where = "At the medians" if are_medians else f"The fitted model takes a draw near the medians, {values}. There"
    if math.isnan(result.log_likelihood):
        return f"{where} the log-likelihood is not known."
    if result.log_likelihood_error is None:
        return f"{where} the log-likelihood is {result.log_likelihood:.2f}."
    return (
        f"{where} the log-likelihood is {result.log_likelihood:.2f} ± {result.log_likelihood_error:.2f}, "
        f"and one filter's has a standard deviation of {result.log_likelihood_sd:.2g}."
    )


@words.register
def _(result: Posterior) -> Summary:
    model = result.model
    return Summary(
        model.name,
        [
            _what(result),
            time_zero(model, result._study.rows.calendar),
            _table(result),
            chance_above_one(result),
            *(
                f"The prior of '{name}' is a weak default, round a first guess. Give your own in [priors]."
                for name in result._default_priors
            ),
            *(
                f"The data cannot separate {a} from {b}: a change in one makes up for the other."
                for a, b in result.inseparable
            ),
            _chains(result),
            _likelihood(result) if result._sample.warm else "",
        ],
    )
