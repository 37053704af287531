"""Panels for what has an index: a table with its axes named, and curves by member as a few lines or a heat map."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm, Normalize
from matplotlib.ticker import FuncFormatter, NullFormatter

from epicycle.arrays import Array
from epicycle.data.axes import Axis
from epicycle.model.as_written import TableValues
from epicycle.model.calendar import Calendar
from epicycle.model.groups import member_names
from epicycle.present import style
from epicycle.present.document import figure, printable
from epicycle.present.members import FEW, Members, heading
from epicycle.present.plots import Panel, Row

MOST_TABLES = 16
MOST_PANELS = 6
"""More tables, or more panels of members, would make a picture too long to take in."""
_MOST_TICKS = 16
_LONGEST_LABEL = 18
_MOST_NUMBERED = 6
"""A matrix with no more rows or columns has its numbers written in."""
_MOST_CELLS = 300
"""With more on a side, a cell would be under one pixel, so each entry that is not 0 is drawn as a dot."""
_WIDE_RANGE = 300
"""Values of which the largest is this many times the median get a log scale. Empirical."""
_FAINTEST = 1e-7
"""A log scale ends at this share of the largest value."""
_FLAT = 1e-3
"""A heat map spends its colours on the range of its values, unless that is under this share and may be noise."""
_MATRIX_HEIGHT = 3.9
_COLOURS = "YlGnBu"
_DARK = 0.55
"""From this far up the colours, white text is the easier to read."""


def _short(label: str) -> str:
    return printable(label if len(label) <= _LONGEST_LABEL else label[: _LONGEST_LABEL - 1] + "…")


def _ticks(axis: Axis) -> tuple[Sequence[int], list[str]]:
    places = range(0, len(axis), math.ceil(len(axis) / _MOST_TICKS))
    return places, [_short(axis.labels[place]) for place in places]


def _label_rows(ax: Axes, axis: Axis, label: str) -> None:
    ax.set_yticks(*_ticks(axis), fontsize=8)
    ax.set(ylabel=label, ylim=(len(axis) - 0.5, -0.5))


def _scale(values: Array, spread: Array) -> Normalize:
    """The colours for `values`: on a log scale if `spread` is wide."""
    positive = spread[spread > 0]
    if values.min() >= 0 and len(positive) and positive.max() > _WIDE_RANGE * np.median(positive):
        return LogNorm(max(positive.min(), _FAINTEST * values.max()), values.max())
    return Normalize(min(values.min(), 0), values.max() if values.max() > 0 else None)


def _colour_bar(ax: Axes, drawn: ScalarMappable, label: str = "") -> None:
    # As part of its panel, it shares the margin with the legends of the others.
    strip = ax.inset_axes((1.03, 0, 0.035, 1))
    # The usual labels of a log scale are mathematics, which these plots do not typeset.
    bar = ax.figure.colorbar(drawn, cax=strip, label=label, format=FuncFormatter(lambda value, _: figure(value, 3)))
    bar.ax.yaxis.set_minor_formatter(NullFormatter())
    bar.ax.tick_params(labelsize=8)


def _example(table: TableValues) -> str:
    """The entry that differs most from its mirror image, by which a reader can test the way round."""
    family, values = table.family, table.values
    rows, columns = family.coordinates
    mirrored = np.zeros(len(values))
    if family.axes[0] == family.axes[1]:
        places = columns * family.shape[1] + rows
        found = np.searchsorted(family.places, places).clip(max=len(values) - 1)
        mirrored = np.where(family.places[found] == places, values[found], 0.0)
    row = int((np.abs(values) - np.abs(mirrored)).argmax())
    [name] = member_names(family.name, family.axes, family.coordinates[:, [row]])
    return style.wrapped(f"{name} = {figure(values[row], 3)}", 40)


def _write_numbers(ax: Axes, values: Array, norm: Normalize) -> None:
    is_dark = np.ma.filled(norm(values), 0) > _DARK
    for row, column in np.ndindex(values.shape):
        value = values.item(row, column)
        ink = "white" if is_dark[row, column] and value else "black"
        ax.text(column, row, figure(value, 3), ha="center", va="center", color=ink, fontsize=8)


def _matrix(table: TableValues) -> Panel:
    family = table.family
    height, width = family.shape[:2]

    def panel(ax: Axes) -> None:
        if max(height, width) > _MOST_CELLS:
            cells, of_each = np.unique(family.places // math.prod(family.shape[2:]), return_inverse=True)
            sums = np.bincount(of_each, table.values)
            cells, sums = cells[sums != 0], sums[sums != 0]
            look = {"s": 1.5, "marker": "s", "linewidths": 0, "rasterized": True}
            norm = _scale(sums, sums) if len(sums) else None
            drawn: ScalarMappable = ax.scatter(cells % width, cells // width, c=sums, norm=norm, **look)  # type: ignore[arg-type]
        else:
            sums = table.summed_to(0, 1)
            norm = _scale(sums, sums)
            # Pale colours would lose the scattered entries of a large table.
            colours = "viridis_r" if isinstance(norm, LogNorm) else _COLOURS
            drawn = ax.imshow(np.ma.masked_equal(sums, 0), colours, norm, aspect="auto", interpolation="nearest")
            if max(height, width) <= _MOST_NUMBERED:
                _write_numbers(ax, sums, norm)
        _colour_bar(ax, drawn)
        _label_rows(ax, family.axes[0], f"Rows: {family.indices[0]} (first index)")
        ax.set_xticks(*_ticks(family.axes[1]), fontsize=8, rotation=90 if width > 4 else 0)
        ax.set(xlabel=f"Columns: {family.indices[1]} (second index)", xlim=(-0.5, width - 0.5))
        if len(family.axes) > 2:
            below = f"summed over {', '.join(family.indices[2:])}"
        else:
            below = _example(table) if table.values.any() else "all 0"
        ax.set_title(f"{heading(family)}\n{below}", fontsize=10)

    return panel


def _bars(table: TableValues) -> Panel:
    [axis] = table.family.axes

    def panel(ax: Axes) -> None:
        values = table.summed_to(0)
        if len(axis) > _MOST_TICKS:
            ax.plot(values, range(len(axis)), ".", color=style.BLUE, markersize=4)
        else:
            ax.barh(range(len(axis)), values, color=style.BLUE)
        _label_rows(ax, axis, axis.name)
        ax.xaxis.set_major_formatter(FuncFormatter(lambda value, _: figure(value, 3)))
        ax.locator_params(axis="x", nbins=3)
        ax.tick_params(axis="x", labelsize=8)
        ax.set_title(heading(table.family), fontsize=10)

    return panel


def table_panels(tables: Sequence[TableValues]) -> list[Panel]:
    """Matrices two abreast, and then lists three abreast."""
    tables = sorted(tables, key=lambda table: len(table.family.axes) == 1)[:MOST_TABLES]
    matrices = [_matrix(table) for table in tables if len(table.family.axes) > 1]
    lists = [_bars(table) for table in tables if len(table.family.axes) == 1]
    return [
        *(Row(matrices[start : start + 2], 2, _MATRIX_HEIGHT) for start in range(0, len(matrices), 2)),
        *(Row(lists[start : start + 3], 3) for start in range(0, len(lists), 3)),
    ]


def member_panels(
    members: Members, times: Array, calendar: Calendar, title: str, label: str, *, mean: bool = False
) -> list[Panel]:
    """A family's curves over one period: a line for each of a few members, or else a panel for each of its axes.

    Such a panel sums over the other axes or, with `mean`, averages.
    """
    family = members.family

    def lines(names: Sequence[str], curves: Array, own_title: str) -> Panel:
        def panel(ax: Axes) -> None:
            ax.plot(times, curves.T)
            ax.set(title=style.wrapped(own_title), ylabel=label)
            if curves.min() >= 0:
                ax.set_ylim(0, 1.05 * curves.max() or 1)
            style.year_axis(ax, calendar)
            # Named here, as a legend would pass over a line whose label starts with an underscore.
            ax.legend(ax.lines[-len(names) :], map(_short, names), loc="upper left", bbox_to_anchor=(1.0, 1.0))

        return panel

    def heat_map(axis: Axis, curves: Array, own_title: str) -> Panel:
        def panel(ax: Axes) -> None:
            edges = np.append(times, max(calendar.period, times[-1]))
            norm = _scale(curves, curves.mean(axis=1))
            if not isinstance(norm, LogNorm) and np.ptp(curves) > _FLAT * np.abs(curves).max():
                norm.vmin = curves.min()
            drawn = ax.pcolormesh(edges, np.arange(len(axis) + 1) - 0.5, curves, cmap=_COLOURS, norm=norm)
            drawn.set_rasterized(True)
            _colour_bar(ax, drawn, label)
            _label_rows(ax, axis, axis.name)
            ax.set_title(style.wrapped(own_title))
            style.year_axis(ax, calendar)

        return panel

    if len(members.rows) <= FEW:
        return [lines(members.labels, np.asarray(members.values), f"{title}: {heading(family)}")]
    panels = []
    for position, axis in enumerate(family.axes):
        curves = members.along(position, mean=mean)
        others = ", ".join(index for other, index in enumerate(family.indices) if other != position)
        own_title = f"{title}: {heading(family)}"
        if others:
            own_title += f", {'averaged' if mean else 'summed'} over {others}"
        panels.append(lines(axis.labels, curves, own_title) if len(axis) <= FEW else heat_map(axis, curves, own_title))
    return panels
