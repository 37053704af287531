"""The plot of a stochastic fit: the data with their predictions, the profiles, and the course of the search."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter, StrMethodFormatter

from epicycle.arrays import Array
from epicycle.inference.estimates import Interval
from epicycle.inference.iterated.result import Curve, StochasticFit
from epicycle.present import style
from epicycle.present.figures.bands import band_panels
from epicycle.present.plots import Drawing, Panel, Row, drawing

_COLUMNS, _HEIGHT, _TICKS, _LABEL_WIDTH = 3, 2.1, 4, 24
_WIDE_RANGE = 30
"""Values that span more than this factor are drawn on a logarithmic scale."""
_DEPTH = 15.0
"""The least range of log-likelihood that the traces show. The first passes may lie thousands below."""


def _in_rows(panels: Sequence[Panel]) -> list[Row]:
    columns = 2 if len(panels) in (1, 2, 4) else _COLUMNS
    return [Row(panels[first : first + columns], columns, _HEIGHT) for first in range(0, len(panels), columns)]


def _scale(ax: Axes, which: str, values: Array) -> None:
    axis = ax.xaxis if which == "x" else ax.yaxis
    if 0 < values.min() < values.max() / _WIDE_RANGE:
        ax.set(**{f"{which}scale": "log"})
        axis.set(major_locator=LogLocator(numticks=_TICKS + 1), minor_formatter=NullFormatter())
    else:
        axis.set_major_locator(MaxNLocator(_TICKS))
    axis.set_major_formatter(StrMethodFormatter("{x:,g}"))


def _profile(name: str, curve: Curve, interval: Interval, ax: Axes) -> None:
    (places, heights), (grid, smooth) = curve.points, curve.smooth
    top = smooth.max()
    low, high = (
        np.clip(edge if interval[side] is None else interval[side] or 0.0, grid.min(), grid.max())
        for side, edge in (("low", -np.inf), ("high", np.inf))
    )
    ax.axvspan(low, high, color=style.BLUE, alpha=0.15, linewidth=0)
    ax.plot(places, heights - top, "o", markersize=3, color="black")
    ax.plot(grid, smooth - top, color=style.RED, linewidth=1.2)
    ax.plot([low, high], np.array(curve.levels) - top, "--", color=style.GREY, linewidth=1)
    ax.set(xlabel=style.wrapped(f"{name}, with its 95% interval", 2 * _LABEL_WIDTH), ylabel="Profile log-likelihood")
    _scale(ax, "x", grid)


def _trace(label: str, lines: Sequence[Array], ax: Axes) -> None:
    """The first line is that of the best start, which goes on to the estimates."""
    for rank, line in enumerate(lines):
        color, order = (style.RED, 3) if rank == 0 else (style.GREY, 2)
        ax.plot(
            np.arange(1, len(line) + 1), line, "-" if len(line) > 1 else ".", color=color, linewidth=1, zorder=order
        )
    ax.set(xlabel="Iteration (best start in red)", ylabel=style.wrapped(label, _LABEL_WIDTH))
    ax.xaxis.set_major_locator(MaxNLocator(_TICKS + 1, integer=True))
    _scale(ax, "y", np.concatenate(lines))


def _heights(lines: Sequence[Array], ax: Axes) -> None:
    _trace("Log-likelihood", lines, ax)
    top = max(line.max() for line in lines)
    depth = max(_DEPTH, 2 * (top - float(np.median(lines[0]))))
    if min(line.min() for line in lines) < top - depth:
        ax.set_ylim(top - depth, top + depth / 20)


@drawing.register
def _(result: StochasticFit) -> Drawing:
    profiles = [partial(_profile, name, curve, result.parameters[name]) for name, curve in result._curves.items()]
    if result._r0_curve is not None:
        profiles.insert(0, partial(_profile, "R0", result._r0_curve, result.r0))
    traces: list[Panel] = []
    if result._traces:
        traces.append(partial(_heights, [each.heights for each in result._traces]))
        for place, name in enumerate(result.parameters):
            traces.append(partial(_trace, name, [each.values[:, place] for each in result._traces]))
    bands = band_panels(result._study.rows, result._predicted.band)
    return f"{result.model.name}: each row predicted from those before it", [
        *bands,
        *_in_rows(profiles),
        *_in_rows(traces),
    ]
