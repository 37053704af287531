"""The plot of a mean year, with the years behind it."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes

from epicycle.data.tables.mean_year import MeanYear
from epicycle.model.calendar import Calendar
from epicycle.present import style
from epicycle.present.plots import Drawing, drawing
from epicycle.present.words.data import series_title


@drawing.register
def _(result: MeanYear) -> Drawing:
    def panel(ax: Axes) -> None:
        middles = (np.arange(len(result.values)) + 0.5) / len(result.values)
        years = result.years or {}
        if len(years) > 1:
            each = np.column_stack(list(years.values()))
            lines = ax.plot(middles, each, color=style.GREY, linestyle="-", linewidth=0.6, alpha=0.4)
            lines[0].set_label(f"Each year, {min(years)} to {max(years)}")
        label = "Mean year" if result.dated else "Values"
        ax.plot(middles, result.values, color=style.BLUE, linestyle="-", linewidth=2, label=label)
        ax.set_ylabel(style.wrapped(result.unit or "Unit not stated", 30))
        if result.dated:
            style.year_axis(ax, Calendar("year", 1.0))
        else:
            ax.set(xlim=(0, 1), xlabel="Share of the period")
        style.legend(ax)

    return series_title(result), [panel]
