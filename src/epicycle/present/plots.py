"""Find the panels of any result, and lay them out.

Each kind of result registers a `drawing` in present/figures. It draws what the result holds, and computes nothing.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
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
            import epicycle.present.figures.inference
        case Topic.BATCH:
            import epicycle.present.figures.batch


def drawing_of(result: Any) -> Drawing:
    # Sweeps and maps are plain xarray datasets.
    _register_drawings(result._topic if isinstance(result, Readable) else Topic.BATCH)
    return drawing(result)


def figure_of(found: Drawing, new: Callable[..., Figure] = Figure) -> Figure:
    title, panels = found
    with mpl.rc_context(STYLE):
        figure = new(figsize=(_WIDTH, _TITLE_HEIGHT + _PANEL_HEIGHT * len(panels)), layout="constrained")
        figure.suptitle(wrapped(title), x=0.01, horizontalalignment="left", fontweight="bold")
        for panel, ax in zip(panels, figure.subplots(len(panels), squeeze=False)[:, 0], strict=True):
            panel(ax)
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
