"""Fits in words."""

from __future__ import annotations

from epicycle.dynamics.layout import layout_of
from epicycle.errors import listing
from epicycle.inference.fit_result import Fit, FitToObservations
from epicycle.inference.kermack import KermackMcKendrick
from epicycle.model.grouped import any_size
from epicycle.present.document import Summary, Table, figure
from epicycle.present.summaries import words
from epicycle.present.words.dynamics import start_on_orbit, time_zero
from epicycle.present.words.estimates import estimate_notes, estimate_table

_MOST_NAMED, _MOST_LISTED = 4, 12
"""Of the observations: in a sentence, and in a table."""


def _start(result: Fit) -> str:
    if result._on_orbit is None:
        return ""
    layout = layout_of(any_size(result.model))
    return start_on_orbit(layout, layout.compartments.numbers(result._on_orbit))


def _run(result: Fit) -> str:
    if result.start is not None:
        return f"a run from {result._laws.rows.calendar.describe(result.start)}"
    if result.multiple == 1:
        return "its cycle"
    return f"its cycle of {result.multiple} {'years' if result.model.calendar.annual else 'periods'}"


def _what_was_fitted(result: Fit) -> str:
    if not isinstance(result, FitToObservations):
        spread = {"negative-binomial": " of size {:.4g}", "normal": " of deviation {:.4g}"}.get(result.errors, "")
        return (
            f"The flow '{result.observed}', in {_run(result)}, fitted to {result.rows_used:,} "
            f"counts with {result.errors} errors{spread.format(result.spread)}."
        )
    values = sum(each["values"] for each in result.by_observation.values())
    names = listing((f"'{name}'" for name in result.by_observation), _MOST_NAMED)
    return f"The deterministic model, in {_run(result)}, fitted to {values:,} values of {names}."


def _observations(result: Fit) -> list[Table | str]:
    """Where there are too many to list, those that fit worst."""
    if not isinstance(result, FitToObservations):
        return []
    listed = list(result.by_observation.items())
    note = (
        "Under a right model the residuals have a mean square near 1, or less where most counts are 0, "
        "and neighbours have a correlation near 0."
    )
    if len(listed) > _MOST_LISTED:
        note = f"These {_MOST_LISTED} of {len(listed):,} observations fit worst. {note}"
        listed = sorted(listed, key=lambda each: -each[1]["dispersion"])[:_MOST_LISTED]
    rows = [
        [name, each["law"], f"{each['values']:,}", f"{each['dispersion']:.2f}", f"{each['correlation']:.2f}"]
        for name, each in listed
    ]
    return [Table(["Observation", "Law", "Values", "Mean square", "Correlation"], rows), note]


@words.register
def _(result: Fit) -> Summary:
    return Summary(
        result.model.name,
        [
            _what_was_fitted(result),
            time_zero(result.model, result._laws.rows.calendar),
            _start(result),
            estimate_table(result.parameters, result.r0, result.reasons),
            f"The log-likelihood is {result.log_likelihood:.3f}, and the AIC {result.aic:.2f}.",
            *(
                f"The data cannot separate {a} from {b}: a change in one makes up for the other."
                for a, b in result.inseparable
            ),
            *estimate_notes(result.r0, result.reasons),
            *_observations(result),
        ],
    )


@words.register
def _(result: KermackMcKendrick) -> Summary:
    squares = "" if result.sum_of_squares is None else f" The sum of squares is {figure(result.sum_of_squares)}."
    rows = [[figure(v, 5) for v in (s.y0, s.x0, s.k, s.infectious_period, s.r0)] for s in result.solutions]
    return Summary(
        "Kermack and McKendrick's curve",
        [
            f"A / cosh²(Bt - φ) with A = {result.A:.5g}, B = {result.B:.5g} and φ = {result.phi:.5g}.{squares}",
            Table(["First cases y0", "Susceptibles x0", "Contact k", "Infectious period", "R0"], rows),
            "Time is in rows of the data. These values assume constant rates: if they are absurd, suspect the seasons.",
        ],
    )
