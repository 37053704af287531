"""Plots of sweeps, maps and uncertainty."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from epicycle.batch.datasets import averaging_misleads
from epicycle.batch.map_output import YEAR
from epicycle.batch.uncertainty import Uncertainty
from epicycle.data.grids.places import as_text, axis, is_label, role
from epicycle.errors import InputError
from epicycle.present import style
from epicycle.present.plots import Drawing, Panel, drawing

_MOST_PIXELS = 1200
"""Along a side of a heat map. A figure could not show more, so a larger grid is thinned."""
_MOST_NAMES = 40
"""Of places along an axis, beyond which they would overlap."""
_MOST_PANELS = 4
"""For the columns of a table of points."""
_MOST_BARS = 12


def _curve(ax: Axes, data: xr.Dataset, x: Any) -> None:
    scattered = x not in data.dims or data.attrs["product"] == "map"
    dots: dict[str, Any] = {}
    rings: dict[str, Any] = {}
    if scattered:
        # Of two equal values, the ring leaves the dot in sight.
        dots = {"linestyle": "", "marker": ".", "fillstyle": "full"}
        rings = {"linestyle": "", "marker": "o", "fillstyle": "none"}
    ax.plot(data[x], data.r0, label="with seasons", **dots)
    ax.plot(data[x], data.r0_averaged, label="averaged rates", **rings)
    style.threshold_line(ax)
    ax.set(xlabel=str(x), ylabel="R0", xscale="linear" if scattered else style.scale_of(data[x].values))
    style.legend(ax)


def _named_places(ax: Axes, data: xr.Dataset, label: Any) -> None:
    _curve(ax, data.assign_coords(position=(data.r0.dims, np.arange(data.r0.size))), "position")
    ax.set_xticks(range(data.r0.size), data[label].values, rotation=45, horizontalalignment="right", parse_math=False)
    ax.set(xlabel="", xlim=(-0.5, data.r0.size - 0.5))


def _axis_label(coordinate: xr.DataArray) -> str:
    if found := role(coordinate):
        return "Latitude (°N)" if found == "lat" else "Longitude (°E)"
    return f"{coordinate.name} ({coordinate.attrs['units']})" if "units" in coordinate.attrs else str(coordinate.name)


def _threshold_contour(ax: Axes, values: xr.DataArray, label: str, colour: str, dashes: str, width: float) -> None:
    if values.min() < 1 < values.max():
        y, x = values.dims
        ax.contour(values[x], values[y], values, [1.0], colors=colour, linestyles=dashes, linewidths=width)
        # A contour has no entry in the legend, so an empty line stands for it.
        ax.plot([], [], color=colour, linestyle=dashes, label=label)


def _colours(ax: Axes, data: xr.Dataset, x: Any, y: Any, label: str = "R0") -> xr.Dataset:
    """Paint R0. Returns the data as they were drawn: thinned, sorted, and with the dimensions (y, x)."""
    data = data.isel({dim: slice(None, None, 1 + size // _MOST_PIXELS) for dim, size in data.sizes.items()})
    data = data.assign_coords({dim: data[dim] for dim in (x, y)}).sortby([y, x]).transpose(y, x, ...)
    image = ax.pcolormesh(data[x], data[y], data.r0, cmap="cividis", shading="nearest", rasterized=True)
    ax.figure.colorbar(image, ax=ax, label=label)
    return data


def _legend_above(ax: Axes) -> None:
    handles, _ = ax.get_legend_handles_labels()
    if handles:
        ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2)


def _two_parameters(ax: Axes, data: xr.Dataset) -> None:
    x, y = data.r0.dims
    data = _colours(ax, data, x, y)
    _threshold_contour(ax, data.r0, "R0 = 1", style.RED, "-", width=1.6)
    _threshold_contour(ax, data.r0_averaged, "averaged R0 = 1", style.SKY, "--", width=1.6)
    ax.set(xlabel=str(x), ylabel=str(y), xscale=style.scale_of(data[x].values), yscale=style.scale_of(data[y].values))
    _legend_above(ax)


def _map(ax: Axes, data: xr.Dataset) -> None:
    y, x = sorted(data.r0.dims, key=lambda dim: axis(data[dim]) == "X")
    data = _colours(ax, data, x, y)
    _threshold_contour(ax, data.r0, "R0 = 1", style.RED, "-", width=0.9)
    rows, columns = np.nonzero(averaging_misleads(data.r0.values, data.r0_averaged.values))
    ax.plot(
        data[x].values[columns],
        data[y].values[rows],
        "s",
        markersize=2.5,
        color="white",
        markeredgecolor="black",
        markeredgewidth=0.4,
        label="averaging gives the wrong side",
    )
    ax.set(xlabel=_axis_label(data[x]), ylabel=_axis_label(data[y]), aspect="equal")
    # A power of ten over the axis of a projected grid would run into the legend.
    ax.ticklabel_format(style="plain", useOffset=False)
    ax.locator_params(axis="x", nbins=8 if role(data[x]) else 5)
    _legend_above(ax)


def _by_year(data: xr.Dataset) -> list[Panel]:
    """When the cells are above 1, and where."""
    places = [dim for dim in data.r0.dims if dim != YEAR]
    above = (data.r0 > 1).where(data.r0.notnull())

    def when(ax: Axes) -> None:
        ax.plot(data[YEAR], above.sum(places), marker="o")
        ax.set(title="Cells with R0 above 1", ylabel="Cells", ylim=(0, None))
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
        ax.yaxis.set_major_locator(MaxNLocator(integer=True))
        ax.ticklabel_format(useOffset=False)

    def where(ax: Axes) -> None:
        y, x = sorted(places, key=lambda dim: axis(data[dim]) == "X")
        years = above.sum(YEAR, min_count=1).to_dataset(name="r0")
        _colours(ax, years, x, y, f"Years of {data.sizes[YEAR]} with R0 above 1")
        ax.set(xlabel=_axis_label(data[x]), ylabel=_axis_label(data[y]), aspect="equal")

    return [when, where] if len(places) == 2 else [when]


@drawing.register
def _(data: xr.Dataset) -> Drawing:
    if data.attrs.get("product") not in ("sweep", "map"):
        raise InputError("only the datasets of sweep and r0_map can be drawn")
    title = data.attrs["title"]
    data = data.squeeze()
    if data.attrs["product"] == "map" and YEAR in data.r0.dims:
        return title, _by_year(data)
    if data.r0.ndim == 2:
        heat = _map if data.attrs["product"] == "map" else _two_parameters
        return title, [lambda ax: heat(ax, data)]
    if data.r0.ndim != 1:
        raise InputError("only a sweep over one or two parameters can be drawn. Pick values of the others with .sel()")
    labels = [name for name in data.coords if is_label(data[name])]
    if labels and data.r0.size <= _MOST_NAMES:
        named = data.assign_coords({labels[0]: (data.r0.dims, as_text(data[labels[0]].values))})
        return title, [lambda ax: _named_places(ax, named, labels[0])]
    names = [name for name in data.coords if data[name].ndim and data[name].dtype.kind in "iuf"] or list(data.dims)
    return title, [lambda ax, x=x: _curve(ax, data, x) for x in names[:_MOST_PANELS]]


@drawing.register
def _(result: Uncertainty) -> Drawing:
    def histogram(ax: Axes) -> None:
        # The range is widened a little, so that an R0 that does not vary still gets a bar.
        ax.hist(
            result._values,
            bins=40,
            range=(0.999 * result._values.min(), 1.001 * result._values.max()),
            color=style.BLUE,
        )
        ax.axvspan(result.r0["low"], result.r0["high"], color=style.GREY, alpha=0.12, linewidth=0, label="95%")
        ax.axvline(1, color=style.RED, label="R0 = 1")
        ax.set(
            title=f"R0 is above 1 with a probability of {result.probability_above_one:.1%}",
            xlabel="R0",
            ylabel="Samples",
        )
        style.legend(ax)

    def indices(ax: Axes) -> None:
        style.signed_bars(ax, dict(list(result._signed_shares().items())[:_MOST_BARS]))
        ax.set(title="What the uncertainty comes from", xlabel="Total Sobol index, with the sign of the PRCC")

    return result._model.name, [histogram, indices]
