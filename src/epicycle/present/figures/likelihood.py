"""A likelihood row by row, under the data that it is of."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import NullFormatter, StrMethodFormatter

from epicycle.inference.log_likelihood import LogLikelihood
from epicycle.present import style
from epicycle.present.plots import Drawing, drawing


@drawing.register
def _(result: LogLikelihood) -> Drawing:
    rows = result._study.rows
    failed = np.isin(rows.ends, [each["time"] for each in result.failures])

    def shares(ax: Axes) -> None:
        x = style.time_axis(ax, rows.calendar, rows.ends)
        ax.plot(x, result.by_row, "o", markersize=3)
        if failed.any():
            ax.plot(x[failed], result.by_row[failed], "x", color=style.RED, label="no particle\nexplains it")
            style.legend(ax)
        ax.set(title=f"Each row's share of the total, {result.log_likelihood:,.1f}", ylabel="Log-likelihood")

    def particles(ax: Axes) -> None:
        assert result.effective_particles is not None
        ax.plot(style.time_axis(ax, rows.calendar, rows.ends), result.effective_particles, linewidth=1)
        ax.set(title="Where few particles fit, the filter is unsure", ylabel="Effective particles", yscale="log")
        ax.set_ylim(1, 1.2 * (result.particles or 1))
        ax.yaxis.set(major_formatter=StrMethodFormatter("{x:,.0f}"), minor_formatter=NullFormatter())

    def data(ax: Axes) -> None:
        x = style.time_axis(ax, rows.calendar, rows.ends)
        for name, values in list(zip(rows.names, rows.values.T, strict=True))[: style.MOST_LINES]:
            ax.plot(x, values, marker="o", markersize=2, linewidth=0.8, label=name)
        title = "The data" if len(rows.names) <= style.MOST_LINES else f"The first {style.MOST_LINES} observations"
        ax.set(title=title, ylabel=rows.names[0] if len(rows.names) == 1 else "Value in each row")
        ax.set_ylim(min(np.nanmin(rows.values), 0), None)
        if len(rows.names) > 1:
            style.legend(ax)

    return result._study.model.name, [shares, particles, data] if result.stochastic else [shares, data]
