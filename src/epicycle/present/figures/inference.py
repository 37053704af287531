"""Plots of fits."""

from __future__ import annotations

from matplotlib.axes import Axes

from epicycle.inference.fit_result import Fit, FitToObservations
from epicycle.inference.kermack import KermackMcKendrick
from epicycle.present import style
from epicycle.present.figures.bands import band_panels, times_of
from epicycle.present.plots import Drawing, drawing

_MARKERS = "os^vD"
"""One for each observation. More than these cannot be told apart, and are drawn alike."""


@drawing.register
def _(result: Fit) -> Drawing:
    laws, rows = result._laws, result._laws.rows

    def residuals(ax: Axes) -> None:
        ax.axhspan(-2, 2, color=style.GREY, alpha=0.12, linewidth=0)
        are_named = 1 < len(rows.names) <= len(_MARKERS)
        for place, name in enumerate(rows.names):
            x = style.time_axis(ax, rows.calendar, times_of(rows, place))
            marker, color = (_MARKERS[place], None) if are_named else ("o", style.BLUE)
            ax.plot(x, result._residuals[:, place], marker, color=color, markersize=3, label=style.wrapped(name, 20))
        style.threshold_line(ax, 0.0)
        kind = "Quantile" if isinstance(result, FitToObservations) else "Deviance"
        ax.set(title="A good fit has no pattern here, and 95% in the band", ylabel=f"{kind} residual")
        if are_named:
            style.legend(ax)

    return result.model.name, [*band_panels(rows, laws.band, laws.means), residuals]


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
