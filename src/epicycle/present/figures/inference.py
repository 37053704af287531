"""Plots of fits."""

from __future__ import annotations

from matplotlib.axes import Axes

from epicycle.inference.fit_result import Fit
from epicycle.inference.kermack import KermackMcKendrick
from epicycle.present import style
from epicycle.present.plots import Drawing, drawing


@drawing.register
def _(result: Fit) -> Drawing:
    data = result._data
    middles = (data.starts + data.ends) / 2

    def counts(ax: Axes) -> None:
        x = style.time_axis(ax, data.calendar, middles)
        ax.plot(x, data.counts, "o", markersize=3, color="black", label="observed")
        ax.plot(x, result._means, "-", color=style.RED, label="fitted")
        ax.set(ylabel=f"{result.observed} in each interval", ylim=(0, None))
        style.legend(ax)

    def residuals(ax: Axes) -> None:
        ax.axhspan(-2, 2, color=style.GREY, alpha=0.12, linewidth=0)
        ax.plot(style.time_axis(ax, data.calendar, middles), result._residuals, "o", markersize=3)
        style.threshold_line(ax, 0.0)
        ax.set(title="A good fit has no pattern here, and 95% in the band", ylabel="Deviance residual")

    return result.model.name, [counts, residuals]


@drawing.register
def _(result: KermackMcKendrick) -> Drawing:
    def curves(ax: Axes) -> None:
        ax.plot(*result._approximation, label="A / cosh²(Bt − φ)")
        for solution, (times, deaths) in zip(result.solutions, result._exact_curves, strict=True):
            ax.plot(times, deaths, label=f"exact SIR, y0 = {solution.y0:.3g}")
        if len(result._times):
            ax.plot(result._times, result._counts, "o", markersize=4, color="black", label="observed")
        ax.set(xlabel="Time (rows of the data)", ylabel="Deaths per row", ylim=(0, 1.3 * result.A))
        style.legend(ax)

    return "Kermack and McKendrick's approximation", [curves]
