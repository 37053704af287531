"""A likelihood in words."""

from __future__ import annotations

import numpy as np

from epicycle.errors import listing
from epicycle.inference.log_likelihood import LogLikelihood
from epicycle.present.document import Summary, Table, figure
from epicycle.present.summaries import words
from epicycle.present.words.dynamics import time_zero

_WORST = 3
"""So many rows are shown."""
_BOUNDLESS = 100.0
"""An error as large as this says only that the filters have not found the likelihood."""
_MOST_COLUMNS = 4
"""With more observations than this, their values would not fit in a line."""


def _value(result: LogLikelihood) -> str:
    if not result.stochastic:
        return f"The log-likelihood is {result.log_likelihood:.6f}."
    if result.error is None:
        return f"The log-likelihood is {result.log_likelihood:.2f}. A single filter shows no Monte Carlo error."
    if result.error > _BOUNDLESS:
        return f"The filters give a log-likelihood of {result.log_likelihood:.0f}, but the true one may be far higher."
    error = figure(float(f"{result.error:.2g}"))
    return f"The log-likelihood is {result.log_likelihood:.2f}, with a Monte Carlo error of {error}."


def _method(result: LogLikelihood) -> str:
    rows = result._study.rows
    names = listing((f"'{name}'" for name in rows.names), _MOST_COLUMNS)
    compared = f"It is for {len(rows):,} rows of {names}, in a run from {rows.calendar.describe(result.start)}"
    if result.replicates is None:
        return f"{compared}. The epidemic is deterministic, and only the observations have chance in them."
    moved = "exactly" if result.step is None else f"by steps of at most {figure(result.step, 4)}"
    count = len(result.replicates)
    filters = f"{count} filters" if count > 1 else "one filter"
    scatter = f" One filter has a standard deviation of {result.replicates.std(ddof=1):.2g}." if count > 1 else ""
    return (
        f"{compared}, by {filters} of {result.particles:,} particles that moved {moved} (seed {result.seed}).{scatter}"
    )


def _worst_rows(result: LogLikelihood) -> Table:
    rows, effective = result._study.rows, result.effective_particles
    shown = len(rows.names) if len(rows.names) <= _MOST_COLUMNS else 0
    headers = ["The least likely rows", *rows.names[:shown], "Log-likelihood"]
    lines = []
    for row in np.argsort(result.by_row, kind="stable")[:_WORST].tolist():
        values = ["" if np.isnan(value) else figure(value) for value in rows.values[row, :shown]]
        lines.append([rows.describe(row), *values, f"{result.by_row[row]:.2f}"])
        if effective is not None:
            lines[-1].append(figure(effective[row], 3))
    return Table(headers if effective is None else [*headers, "Effective particles"], lines)


@words.register
def _(result: LogLikelihood) -> Summary:
    study = result._study
    blocks = [_value(result), _method(result), time_zero(study.model, study.rows.calendar)]
    return Summary(study.model.name, [*blocks, _worst_rows(result)])
