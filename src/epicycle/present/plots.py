"""Find the panels of any result, and lay them out."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import singledispatch
from pathlib import Path
from typing import Any

import matplotlib as mpl
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from epicycle.errors import InputError
from epicycle.files import PathLike, whole_file
from epicycle.present.style import STYLE, wrapped
from epicycle.result import Readable, Topic

Panel = Callable[[Axes], None]
Drawing = tuple[str, Sequence[Panel]]
"""A title, and functions that each fill one pair of axes. The main one is first."""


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
        figure = new(figsize=(8.5, 1.3 + 2.9 * len(panels)), layout="constrained")
        figure.suptitle(wrapped(title), x=0.01, horizontalalignment="left", fontweight="bold")
        for panel, ax in zip(panels, figure.subplots(len(panels), squeeze=False)[:, 0], strict=True):
            panel(ax)
    return figure


def draw(result: Any) -> Figure:
    """A figure that belongs to no window."""
    return figure_of(drawing_of(result))


def plot(result: Any, ax: Axes | None = None) -> Axes:
    """Draw a result, or the dataset of a sweep or a map: on `ax`, or with all its panels on a new figure."""
    if ax is None:
        import matplotlib.pyplot as plt

        return figure_of(drawing_of(result), plt.figure).axes[0]
    with mpl.rc_context(STYLE):
        if not ax.has_data():
            ax.set_prop_cycle(STYLE["axes.prop_cycle"])
        drawing_of(result)[1][0](ax)
    return ax


def save(figure: Figure, path: PathLike) -> None:
    with whole_file(path) as scratch:
        figure.savefig(scratch, format=Path(path).suffix[1:].lower(), dpi=130)
