"""Plots of sweeps, maps and uncertainty."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from epicycle.batch.uncertainty import Uncertainty
from epicycle.data.grids.places import as_text, axis, is_label, role
from epicycle.errors import InputError
from epicycle.present import style
from epicycle.present.plots import Drawing, drawing

_MOST_PIXELS = 1200
_MOST_NAMES = 40


def _curve(ax: Axes, data: xr.Dataset, x: Any) -> None:
    scattered = x not in data.dims or data.attrs["product"] == "map"
    # Of two equal values, the ring leaves the dot in sight.
    for name, label, marker in (("r0", "with seasons", "."), ("r0_averaged", "averaged rates", "o")):
        points: dict[str, Any] = {"linestyle": "", "marker": marker, "fillstyle": "full" if name == "r0" else "none"}
        ax.plot(data[x], data[name], label=label, **(points if scattered else {}))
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


def _heat(ax: Axes, data: xr.Dataset) -> None:
    mapped = data.attrs["product"] == "map"
    y, x = sorted(data.r0.dims, key=lambda dim: axis(data[dim]) == "X") if mapped else data.r0.dims[::-1]
    data = data.isel({dim: slice(None, None, 1 + size // _MOST_PIXELS) for dim, size in data.sizes.items()})
    data = data.assign_coords({dim: data[dim] for dim in (x, y)}).sortby([y, x]).transpose(y, x, ...)
    image = ax.pcolormesh(data[x], data[y], data.r0, cmap="cividis", shading="nearest", rasterized=True)
    ax.figure.colorbar(image, ax=ax, label="R0")
    for name, colour, dashes, label in (
        ("r0", style.RED, "-", "R0 = 1"),
        ("r0_averaged", style.SKY, "--", "averaged R0 = 1"),
    ):
        if data[name].min() < 1 < data[name].max() and not (mapped and name != "r0"):
            ax.contour(
                data[x], data[y], data[name], [1.0], colors=colour, linestyles=dashes, linewidths=0.9 if mapped else 1.6
            )
            ax.plot([], [], color=colour, linestyle=dashes, label=label)
    if mapped:
        rows, columns = np.nonzero((((data.r0 > 1) != (data.r0_averaged > 1)) & data.r0.notnull()).values)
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
        ax.set(
            xlabel=_axis_label(data[x]),
            ylabel=_axis_label(data[y]),
            aspect="equal",
        )
        # A power of ten over the axis of a projected grid would run into the legend.
        ax.ticklabel_format(style="plain", useOffset=False)
        ax.locator_params(axis="x", nbins=8 if role(data[x]) else 5)
    else:
        ax.set(
            xlabel=str(x), ylabel=str(y), xscale=style.scale_of(data[x].values), yscale=style.scale_of(data[y].values)
        )
    if ax.get_legend_handles_labels()[0]:
        ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2)


@drawing.register
def _(data: xr.Dataset) -> Drawing:
    if data.attrs.get("product") not in ("sweep", "map"):
        raise InputError("only the datasets of sweep and r0_map can be drawn")
    data, title = data.squeeze(), data.attrs["title"]
    if data.r0.ndim == 2:
        return title, [lambda ax: _heat(ax, data)]
    if data.r0.ndim != 1:
        raise InputError("only a sweep over one or two parameters can be drawn. Pick values of the others with .sel()")
    labels = [name for name in data.coords if is_label(data[name])]
    if labels and data.r0.size <= _MOST_NAMES:
        named = data.assign_coords({labels[0]: (data.r0.dims, as_text(data[labels[0]].values))})
        return title, [lambda ax: _named_places(ax, named, labels[0])]
    names = [name for name in data.coords if data[name].ndim and data[name].dtype.kind in "iuf"] or list(data.dims)
    return title, [lambda ax, x=x: _curve(ax, data, x) for x in names[:4]]


@drawing.register
def _(result: Uncertainty) -> Drawing:
    def histogram(ax: Axes) -> None:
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
        shares = {
            name: (each["total"] or 0.0) * np.sign(result.prcc[name] or 0.0) for name, each in result.sobol.items()
        }
        style.signed_bars(ax, dict(sorted(shares.items(), key=lambda item: -abs(item[1]))[:12]))
        ax.set(title="What the uncertainty comes from", xlabel="Total Sobol index, with the sign of the PRCC")

    return result._model.name, [histogram, indices]
