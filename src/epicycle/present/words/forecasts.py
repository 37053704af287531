"""A forecast in words."""

from __future__ import annotations

import numpy as np

from epicycle.errors import by_interface, listing
from epicycle.inference.forecasting_result import Forecast
from epicycle.inference.rows import Rows
from epicycle.present.document import Summary, Table, figure
from epicycle.present.summaries import words
from epicycle.present.words.dynamics import time_zero

_MOST_LINES = 16
_FIRST_ROWS = 4
"""A long forecast shows so many of its first rows, and then some at even steps."""
_MOST_OBSERVATIONS = 8
_MOST_NAMED = 6


def _rows_shown(count: int, room: int) -> list[int]:
    if count <= room or room <= _FIRST_ROWS:
        return list(range(min(count, room)))
    later = np.linspace(_FIRST_ROWS - 1, count - 1, room - _FIRST_ROWS + 1)[1:]
    return [*range(_FIRST_ROWS), *later.round().astype(int).tolist()]


def _row(rows: Rows, row: int) -> str:
    """Plain times get no date, unless something has tied them to a year."""
    return rows.describe(row) if rows.dated or rows.calendar.first_year else f"t = {rows.ends[row]:.6g}"


def _amount(value: float) -> str:
    return "" if np.isnan(value) else f"{value:,.0f}" if value % 1 == 0 and abs(value) < 1e12 else figure(value, 4)


def _table(result: Forecast) -> list[Table | str]:
    ahead = result._ahead
    names = ahead.names[:_MOST_OBSERVATIONS]
    rows = _rows_shown(len(ahead), _MOST_LINES // len(names))
    has_values = bool(np.isfinite(ahead.values).any())
    lines = []
    for place, name in enumerate(names):
        for row in rows:
            low_90, low_50, median, high_50, high_90 = map(_amount, result._band.values[:, row, place])
            bands = [median, f"{low_50} to {high_50}", f"{low_90} to {high_90}"]
            lines.append([name if row == 0 else "", _row(ahead, row), *bands])
            if has_values:
                lines[-1].append(_amount(ahead.values[row, place]))
    headers = ["", "Row", "Median", "50% band", "90% band"]
    left_out = ""
    if len(lines) < ahead.values.size:
        whole = by_interface(python="to_pandas() has", command="--output FILE.csv writes")
        left_out = f"These are {len(lines)} of the {ahead.values.size:,} forecasts. {whole} them all."
    return [Table([*headers, "Held out"] if has_values else headers, lines), left_out]


def _what(result: Forecast) -> str:
    known, count = result._study.rows, len(result.times)
    rows = f"{count:,} rows of {result._row_length} each" if count > 1 else f"one row of {result._row_length}"
    return f"A forecast for {rows}, from data that end with the row of {_row(known, -1)}."


def _held_out(result: Forecast) -> str:
    if result.held_out is None:
        return ""
    count, inside = result.held_out["count"], result.held_out["inside"]
    if not count:
        return "No held-out row has the interval of a row of the forecast, so there is nothing to compare."
    return (
        f"Held-out values: {inside['0.9']:,} of {count:,} fell in the 90% band, and {inside['0.5']:,} in the 50% band. "
        "Neighbouring rows tend to miss together, so one forecast says little about the bands."
    )


def _method(result: Forecast) -> str:
    if not result.stochastic:
        return (
            "The epidemic is taken as deterministic. The data do not correct its course, and only the observations "
            "have chance in them, so the bands are too narrow for a real epidemic."
        )
    moved = "exactly" if result.step is None else f"by steps of at most {figure(result.step, 4)}"
    return (
        f"Filters of {result.particles:,} particles followed the data and went on, {moved}. "
        "The bands have the chance in the epidemic and in its observation."
    )


def _error(result: Forecast) -> str:
    if not result.paths:
        return ""
    _, low, high = result._band.ranges[0]
    errors, width = result._band_errors.max(axis=0), high - low
    size = f"at most {figure(float(f'{errors.max():.2g}'))}"
    if (width > 0).any():
        share = np.median(errors[width > 0] / width[width > 0])
        size += f", and typically {share:.1%} of the width of the 90% band"
    return f"From {result.paths:,} paths (seed {result.seed}), the Monte Carlo error of the median and bands is {size}."


def _parameters(result: Forecast) -> str:
    if result.draws is None:
        allow = by_interface(python="give a Bayesian fit as posterior", command="give --posterior from fit --bayes")
        return f"The parameters are taken as known. To allow for their uncertainty, {allow}."
    text = (
        f"The uncertainty of {listing(result.drawn, _MOST_NAMED)} is allowed for, by {result.draws:,} draws of the "
        "posterior. Any other parameter is taken as known."
    )
    if result.stochastic and result._fitted_by_chance is False:
        text += " That posterior is from a deterministic fit, so it is too narrow if chance moves the epidemic."
    return text


def _spread(result: Forecast) -> str:
    if result._spread is None:
        return ""
    source = by_interface(python="from the fit, or else from spread", command="from --spread")
    return f"The errors have a spread of {figure(result._spread, 4)}, {source}."


@words.register
def _(result: Forecast) -> Summary:
    study = result._study
    return Summary(
        study.model.name,
        [
            _what(result),
            time_zero(study.model, study.rows.calendar),
            *_table(result),
            _held_out(result),
            " ".join(filter(None, [_method(result), _error(result)])),
            " ".join(filter(None, [_parameters(result), _spread(result)])),
        ],
    )
