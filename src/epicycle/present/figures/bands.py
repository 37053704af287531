"""The data against a predictive band, as the plot of every kind of fit begins."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter

from epicycle.arrays import Array
from epicycle.inference.band import Band
from epicycle.inference.rows import Rows
from epicycle.present import style
from epicycle.present.plots import Panel, Row

_MOST_WIDE, _MOST_SMALL = 3, 12
"""So many observations get the whole width each, and so many a small panel."""
_COLUMNS, _SMALL_HEIGHT, _SMALL_TICKS = 3, 2.1, 4
_SHADE = 0.22
"""The opacity of each range. They lie on one another, so the inner ones are darker."""
_MANY_ROWS = 200
"""Above this, the points are drawn smaller so as not to hide the band."""


def times_of(rows: Rows, place: int) -> Array:
    """Where the observation at `place` is drawn: a count in the middle of its row, and a state at the end."""
    return (rows.starts + rows.ends) / 2 if rows.counted[place] else rows.ends


def shade(ax: Axes, x: Array, band: Band, place: int) -> None:
    """The ranges of the observation at `place`, each with an entry for the legend."""
    for depth, (share, low, high) in enumerate(band.ranges, start=1):
        ax.fill_between(x, low[:, place], high[:, place], color=style.BLUE, alpha=_SHADE, linewidth=0)
        # The legend shows the shade that the ranges have together.
        together = 1 - (1 - _SHADE) ** depth
        ax.fill_between(x[:0], [], [], color=style.BLUE, alpha=together, linewidth=0, label=f"{share:.0%} predicted")


def _draw(rows: Rows, band: Band, fitted: Array | None, place: int, ax: Axes, *, ticks: int | None = None) -> None:
    values = rows.values[:, place]
    x = style.time_axis(ax, rows.calendar, times_of(rows, place), most_ticks=ticks)
    size = 1.5 if ticks or len(rows) > _MANY_ROWS else 3
    ax.plot(x, values, "o", markersize=size, color="black", label="observed", zorder=3, clip_on=False)
    line, label = (band.median, "median") if fitted is None else (fitted, "fitted")
    if line is not None:
        ax.plot(x, line[:, place], "-", color=style.RED, linewidth=1.2, label=label)
    shade(ax, x, band, place)
    if not (values < 0).any():
        ax.set_ylim(bottom=0)


def _wide(rows: Rows, band: Band, fitted: Array | None, place: int, ax: Axes) -> None:
    _draw(rows, band, fitted, place, ax)
    name = rows.names[place]
    ax.set_ylabel(style.wrapped(f"{name} in each interval" if rows.counted[place] else name, 32))
    style.legend(ax)


def _small(rows: Rows, band: Band, fitted: Array | None, place: int, ax: Axes) -> None:
    _draw(rows, band, fitted, place, ax, ticks=_SMALL_TICKS)
    ax.set_ylabel(style.wrapped(rows.names[place], 20))
    ax.yaxis.set_major_locator(MaxNLocator(_SMALL_TICKS))


def _coverage(rows: Rows, band: Band, shown: int, ax: Axes) -> None:
    """All observations at a glance."""
    share, count = band.ranges[0][0], len(rows.names)
    ax.plot(np.arange(1, count + 1), band.share_inside(rows.values), "o", markersize=4, clip_on=False)
    style.threshold_line(ax, share)
    if count == shown:
        ax.set_xticks(range(1, count + 1), rows.names, rotation=30, horizontalalignment="right")
    else:
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
        ax.set_xlabel(f"Observation, in the model's order. The {shown} largest of {count:,} are drawn above")
    ax.yaxis.set_major_formatter(PercentFormatter(1.0))
    ranges = " and ".join(f"{each:.0%}" for each, _, _ in reversed(band.ranges))
    ax.set(title=f"Above, points are data, and shades the {ranges} predicted", ylim=(0, 1.02))
    ax.set_ylabel(f"Data inside the {share:.0%}")


def band_panels(rows: Rows, band: Band, fitted: Array | None = None) -> Sequence[Panel]:
    """A panel for each observation. Where there are many: the largest, and how much of each lies in its band.

    `fitted` (row, observation) is drawn as a line, in place of the band's median.
    """
    count = len(rows.names)
    if count <= _MOST_WIDE:
        return [partial(_wide, rows, band, fitted, place) for place in range(count)]
    largest = np.argsort(-np.nansum(np.abs(rows.values), axis=0), kind="stable")[:_MOST_SMALL]
    small = [partial(_small, rows, band, fitted, place) for place in sorted(largest.tolist())]
    columns = 2 if count == 4 else _COLUMNS
    strips = [Row(small[first : first + columns], columns, _SMALL_HEIGHT) for first in range(0, len(small), columns)]
    return [*strips, partial(_coverage, rows, band, len(small))]
