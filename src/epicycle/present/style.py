"""The one look of all plots. The colours are Okabe and Ito's, and lines also differ in their dashes."""

from __future__ import annotations

import math
import textwrap
from typing import Any

import numpy as np
from cycler import cycler
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

from epicycle.arrays import Array
from epicycle.model.calendar import MONTHS, Calendar
from epicycle.present.document import printable

BLUE = "#0072B2"
RED = "#D55E00"
GREEN = "#009E73"
ORANGE = "#E69F00"
PINK = "#CC79A7"
SKY = "#56B4E9"
GREY = "#666666"
STYLE: dict[Any, Any] = {
    "axes.prop_cycle": cycler(color=[BLUE, RED, GREEN, ORANGE, PINK, SKY, "black"])
    + cycler(linestyle=["-", "--", "-.", ":", "-", "--", "-."]),
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlelocation": "left",
    "axes.titlesize": 11,
    "legend.frameon": False,
    "legend.fontsize": 9,
    # Names are the users' text, never mathematics.
    "text.parse_math": False,
    "text.usetex": False,
}
MOST_LINES = 8
"""More lines than this on one panel cannot be told apart."""
_MOST_QUARTERED_YEARS, _MOST_NAMED_YEARS = 3, 10
"""More names than these along an axis would overlap."""
_MOST_PULSES = 60
_MOST_DATED_YEARS = 5000
"""Matplotlib's dates end with the year 9999, so a longer run is drawn in the model's unit."""


def wrapped(text: str, width: int = 80) -> str:
    return textwrap.fill(printable(text), width, max_lines=3)


def per_time(calendar: Calendar) -> str:
    return f"per {calendar.unit or 'unit of time'}"


def time_label(calendar: Calendar) -> str:
    return f"Time ({calendar.unit}s)" if calendar.unit else "Time"


def _years_axis(ax: Axes, calendar: Calendar) -> None:
    """Ticks stand between the years. In a short period, quarters are named too."""
    first, count = calendar.first_year, calendar.years
    step = 0.25 if count <= _MOST_QUARTERED_YEARS else math.ceil(count / _MOST_NAMED_YEARS)
    places = np.arange(0, calendar.start + count, step)
    names = []
    for year, share in zip(*np.divmod(places, 1), strict=True):
        name = f"{first + year:.0f}" if first else f"year {year + 1:.0f}"
        month = MONTHS[round(12 * share)][:3]
        names.append(name if step >= 1 else month if share else f"{month}\n{name}")
    ax.set_xticks(places * calendar.year, names)
    ax.set_xlim(calendar.start * calendar.year, (calendar.start + count) * calendar.year)


def year_axis(ax: Axes, calendar: Calendar, label: str = "") -> None:
    """One period along x: as months if it is the calendar year, and as years if it is several."""
    if calendar.years > 1 or calendar.start:
        ax.set_xlabel(label)
        _years_axis(ax, calendar)
        return
    ax.set_xlim(0, calendar.period)
    if not label and not calendar.annual:
        label = time_label(calendar)
    ax.set_xlabel(label)
    if calendar.annual:
        # Ticks stand between the months, and each name at a hidden tick in the middle of its month.
        starts = np.cumsum([0, 31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31]) / 365 * calendar.period
        ax.set_xticks(starts, [""] * 13)
        ax.set_xticks((starts[1:] + starts[:-1]) / 2, [month[:3] for month in MONTHS], minor=True)
        ax.tick_params(axis="x", which="minor", length=0, pad=5)


def legend(ax: Axes) -> None:
    ax.legend(loc="upper left", bbox_to_anchor=(1.0, 1.0))


def threshold_line(ax: Axes, level: float = 1.0) -> None:
    ax.axhline(level, color=GREY, linewidth=0.8, linestyle="-")


def pulse_lines(ax: Axes, times: Array) -> None:
    """A dotted line at each pulse, unless they would fill the panel."""
    if 0 < len(times) <= _MOST_PULSES:
        across = ax.get_xaxis_transform()
        ax.vlines(times, 0, 1, transform=across, color=GREEN, linestyle=":", label="pulse", zorder=3, clip_on=False)


def signed_bars(ax: Axes, values: dict[str, float]) -> None:
    """One bar for each name, the first on top."""
    ax.barh(range(len(values)), list(values.values()), color=[RED if value > 0 else BLUE for value in values.values()])
    ax.set_yticks(range(len(values)), list(values))
    ax.invert_yaxis()
    ax.axvline(0, color=GREY, linewidth=0.8)


def time_axis(ax: Axes, calendar: Calendar, times: Array, *, most_ticks: int | None = None) -> Array:
    """Label x with real dates, with months, or in the model's unit, and return the places of `times` on it.

    `most_ticks` is for a narrow panel, which has no room for the names of all months.
    """
    if calendar.first_year is not None and abs(times).max() < _MOST_DATED_YEARS * calendar.year:
        locator = AutoDateLocator() if most_ticks is None else AutoDateLocator(minticks=2, maxticks=most_ticks + 1)
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))
        return calendar.to_dates(times)
    if most_ticks:
        ax.locator_params(axis="x", nbins=most_ticks)
        ax.set_xlabel(time_label(calendar))
    elif calendar.years and times[0] >= 0 and calendar.period / 2 < times[-1] <= calendar.period:
        year_axis(ax, calendar)
    elif calendar.years:
        ax.set_xlabel(f"{time_label(calendar)}, from 1 January")
    else:
        ax.set_xlabel(time_label(calendar))
    return times


def scale_of(values: Array) -> Any:
    """A log scale for values that are evenly spaced in their logarithm and not in themselves."""
    if len(values) <= 2 or not values.min() > 0:
        return "linear"
    logs = np.log(values)
    even_ratios = np.ptp(np.diff(logs)) < 1e-6 * np.ptp(logs)
    spans_a_decade = values.max() > 10 * values.min()
    return "log" if even_ratios and spans_a_decade else "linear"
