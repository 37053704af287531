"""Find the panels of any result, and lay them out.

Each kind of result registers a `drawing` in present/figures. It draws what the result holds, and computes nothing.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import singledispatch
from pathlib import Path
from typing import Any

import matplotlib as mpl
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from epicycle.errors import InputError, wrong_type
from epicycle.files import PathLike, whole_file
from epicycle.present.style import STYLE, wrapped
from epicycle.result import Readable, Topic

Panel = Callable[[Axes], None]
Drawing = tuple[str, Sequence[Panel]]
"""A title, and functions that each fill one pair of axes. The main one is first."""

# The size of a figure, in inches.
_WIDTH = 8.5
_TITLE_HEIGHT = 1.3
_PANEL_HEIGHT = 2.9
_DOTS_PER_INCH = 130


@dataclass(frozen=True)
class Row:
    """Some `panels` side by side, with room for `columns` of them. On one pair of axes it is its first."""

    panels: Sequence[Panel]
    columns: int = 1
    height: float = _PANEL_HEIGHT

    def __call__(self, ax: Axes) -> None:
        self.panels[0](ax)


@singledispatch
def drawing(result: Any) -> Drawing:
    raise InputError(f"a result of type {type(result).__name__} has nothing to draw")


def _register_drawings(topic: Topic) -> None:
    """Importing a module registers its drawings."""
    match topic:
        case Topic.THRESHOLD:
            import epicycle.present.figures.threshold
        case Topic.LEVERS:
            import epicycle.present.figures.levers
        case Topic.DYNAMICS:
            import epicycle.present.figures.dynamics
        case Topic.DATA:
            import epicycle.present.figures.data
        case Topic.INFERENCE:
            import epicycle.present.figures.forecasts
            import epicycle.present.figures.inference
            import epicycle.present.figures.likelihood
            import epicycle.present.figures.posteriors
            import epicycle.present.figures.stochastic_fit
        case Topic.BATCH:
            import epicycle.present.figures.batch


def drawing_of(result: Any) -> Drawing:
    # Sweeps and maps are plain xarray datasets.
    _register_drawings(result._topic if isinstance(result, Readable) else Topic.BATCH)
    return drawing(result)


def figure_of(found: Drawing, new: Callable[..., Figure] = Figure) -> Figure:
    title, panels = found
    rows = [panel if isinstance(panel, Row) else Row([panel]) for panel in panels]
    heights = [row.height for row in rows]
    with mpl.rc_context(STYLE):
        figure = new(figsize=(_WIDTH, _TITLE_HEIGHT + sum(heights)), layout="constrained")
        figure.suptitle(wrapped(title), x=0.01, horizontalalignment="left", fontweight="bold")
        if all(row.columns == 1 for row in rows):
            # In one grid, so that their times line up.
            for row, ax in zip(
                rows, figure.subplots(len(rows), squeeze=False, height_ratios=heights)[:, 0], strict=True
            ):
                row(ax)
            return figure
        for row, strip in zip(
            rows, figure.subfigures(len(rows), squeeze=False, height_ratios=heights)[:, 0], strict=True
        ):
            grid = strip.add_gridspec(1, row.columns)
            for column, panel in enumerate(row.panels):
                panel(strip.add_subplot(grid[column]))
    return figure


def draw(result: Any) -> Figure:
    """A figure that belongs to no window."""
    return figure_of(drawing_of(result))


def plot(result: Any, ax: Axes | None = None) -> Axes:
    """Draw a `result`, or the dataset of a sweep or a map.

    Given Matplotlib axes `ax`, the main panel is drawn on them. Otherwise all the panels go on a new
    figure. Returns the axes of the main panel.

    >>> ax = ec.plot(ec.simulate(ec.load("sir-seasonal")))
    >>> ax.has_data()
    True
    """
    if ax is not None and not isinstance(ax, Axes):
        raise wrong_type("ax", "one Matplotlib Axes", ax)
    if ax is None:
        import matplotlib.pyplot as plt

        return figure_of(drawing_of(result), plt.figure).axes[0]
    with mpl.rc_context(STYLE):
        if not ax.has_data():
            ax.set_prop_cycle(STYLE["axes.prop_cycle"])
        _, panels = drawing_of(result)
        panels[0](ax)
    return ax


def save(figure: Figure, path: PathLike) -> None:
    with whole_file(path) as scratch:
        figure.savefig(scratch, format=Path(path).suffix[1:].lower(), dpi=_DOTS_PER_INCH)
