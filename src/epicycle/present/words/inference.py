"""Fits in words."""

from __future__ import annotations

from epicycle.dynamics.layout import layout_of
from epicycle.inference.fit_result import Fit
from epicycle.inference.kermack import KermackMcKendrick
from epicycle.model.grouped import any_size
from epicycle.present.document import Summary, Table, figure
from epicycle.present.summaries import words
from epicycle.present.words.dynamics import start_on_orbit, time_zero
from epicycle.present.words.estimates import estimate_notes, estimate_table


def _start(result: Fit) -> str:
    if result._on_orbit is None:
        return ""
    layout = layout_of(any_size(result.model))
    return start_on_orbit(layout, layout.compartments.numbers(result._on_orbit))


@words.register
def _(result: Fit) -> Summary:
    if result.start is not None:
        run = f"a run from {result._data.calendar.describe(result.start)}"
    elif result.multiple == 1:
        run = "its cycle"
    else:
        run = f"its cycle of {result.multiple} {'years' if result.model.calendar.annual else 'periods'}"
    spread = {"negative-binomial": " of size {:.4g}", "normal": " of deviation {:.4g}"}.get(result.errors, "").format(
        result.spread
    )
    return Summary(
        result.model.name,
        [
            f"The flow '{result.observed}', in {run}, fitted to {result.rows_used:,} "
            f"counts with {result.errors} errors{spread}.",
            time_zero(result.model, result._data.calendar),
            _start(result),
            estimate_table(result.parameters, result.r0, result.reasons),
            f"The log-likelihood is {result.log_likelihood:.3f}, and the AIC {result.aic:.2f}.",
            *(
                f"The data cannot separate {a} from {b}: a change in one makes up for the other."
                for a, b in result.inseparable
            ),
            *estimate_notes(result.r0, result.reasons),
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
