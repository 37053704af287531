"""A forecast as a fan after the data."""

from __future__ import annotations

from functools import partial

import numpy as np
from matplotlib.axes import Axes

from epicycle.inference.band import Band
from epicycle.inference.forecasting_result import Forecast
from epicycle.present import style
from epicycle.present.figures.bands import shade, times_of
from epicycle.present.plots import Drawing, drawing

_MOST_PANELS = 6
_PAST, _FEWEST_PAST_ROWS = 4, 60
"""The data are drawn for so many times the forecast's span, or so many rows. More would squeeze the fan."""
_SINGLE_ROW = 0.3
"""A fan of one row is drawn this share of the row to each side, as a band of no width would not show."""


def _fan(result: Forecast, place: int, ax: Axes) -> None:
    known, ahead, band = result._study.rows, result._ahead, result._band
    origin = result.reference_time
    is_recent = known.ends > origin - _PAST * (ahead.ends[-1] - origin)
    is_recent[-_FEWEST_PAST_ROWS:] = True
    known = known.only(is_recent)
    past, future = times_of(known, place), times_of(ahead, place)
    of_fan = future
    if len(ahead) == 1:
        of_fan = future + np.array([-_SINGLE_ROW, _SINGLE_ROW]) * (ahead.ends - ahead.starts)
        band = Band(band.levels, band.values.repeat(2, axis=1))
    pieces = [past, np.array([origin]), future, of_fan]
    along = style.time_axis(ax, known.calendar, np.concatenate(pieces))
    past, [begins], future, of_fan = np.split(along, np.cumsum([len(each) for each in pieces[:-1]]))

    ax.plot(past, known.values[:, place], "o", markersize=3, color="black", label="observed")
    if np.isfinite(ahead.values[:, place]).any():
        ax.plot(
            future, ahead.values[:, place], "o", markersize=4, color="black", mfc="white", label="held out", zorder=3
        )
    assert band.median is not None
    ax.plot(of_fan, band.median[:, place], "-", color=style.RED, linewidth=1.2, label="median")
    shade(ax, of_fan, band, place)
    ax.axvline(begins, color=style.GREY, linewidth=0.8, linestyle="--", label="end of the data")
    if not (known.values[:, place] < 0).any() and band.values[..., place].min() >= 0:
        ax.set_ylim(bottom=0)
    name = known.names[place]
    ax.set_ylabel(style.wrapped(f"{name} in each interval" if known.counted[place] else name, 32))
    ax.set_xlabel(ax.get_xlabel() or "Date")
    style.legend(ax)


@drawing.register
def _(result: Forecast) -> Drawing:
    sizes = np.array([np.abs(mean).sum() for mean in result.mean.values()])
    largest = sorted(np.argsort(-sizes, kind="stable")[:_MOST_PANELS].tolist())
    title = f"{result._study.model.name}: {'forecast' if result.stochastic else 'deterministic forecast'}"
    if len(sizes) > _MOST_PANELS:
        title += f" of the {_MOST_PANELS} largest of {len(sizes):,} observations"
    return title, [partial(_fan, result, place) for place in largest]
