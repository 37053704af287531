"""The one look of all plots. The colours are Okabe and Ito's, and lines also differ in their dashes."""

from __future__ import annotations

import textwrap
from typing import Any

import numpy as np
from cycler import cycler
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

from epicycle.arrays import Array
from epicycle.model.calendar import MONTHS, Calendar
from epicycle.present.document import printable

BLUE, RED, GREEN, ORANGE, PINK, SKY, GREY = (
    "#0072B2",
    "#D55E00",
    "#009E73",
    "#E69F00",
    "#CC79A7",
    "#56B4E9",
    "#666666",
)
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


def wrapped(text: str, width: int = 80) -> str:
    return textwrap.fill(printable(text), width, max_lines=3)


def per_time(calendar: Calendar) -> str:
    return f"per {calendar.unit or 'unit of time'}"


def time_label(calendar: Calendar) -> str:
    return f"Time ({calendar.unit}s)" if calendar.unit else "Time"


def year_axis(ax: Axes, calendar: Calendar, label: str = "") -> None:
    """One period along x: as months if it is the calendar year."""
    ax.set_xlim(0, calendar.period)
    ax.set_xlabel(label or ("" if calendar.annual else time_label(calendar)))
    if calendar.annual:
        starts = np.cumsum([0, 31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31]) / 365 * calendar.period
        ax.set_xticks(starts, [""] * 13)
        ax.set_xticks((starts[1:] + starts[:-1]) / 2, [month[:3] for month in MONTHS], minor=True)
        ax.tick_params(axis="x", which="minor", length=0, pad=5)


def legend(ax: Axes) -> None:
    ax.legend(loc="upper left", bbox_to_anchor=(1.0, 1.0))


def threshold_line(ax: Axes, level: float = 1.0) -> None:
    ax.axhline(level, color=GREY, linewidth=0.8, linestyle="-")


def signed_bars(ax: Axes, values: dict[str, float]) -> None:
    """One bar for each name, the first on top."""
    ax.barh(range(len(values)), list(values.values()), color=[RED if value > 0 else BLUE for value in values.values()])
    ax.set_yticks(range(len(values)), list(values))
    ax.invert_yaxis()
    ax.axvline(0, color=GREY, linewidth=0.8)


def time_axis(ax: Axes, calendar: Calendar, times: Array) -> Array:
    """Label x with real dates, with months, or in the model's unit, and return the places of `times` on it."""
    if calendar.first_year is not None and abs(times).max() < 5000 * calendar.year:
        ax.xaxis.set_major_locator(locator := AutoDateLocator())
        ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))
        return calendar.to_dates(times)
    if calendar.annual and times[0] >= 0 and calendar.period / 2 < times[-1] <= calendar.period:
        year_axis(ax, calendar)
    else:
        ax.set_xlabel(time_label(calendar) + ", from 1 January" * calendar.annual)
    return times


def scale_of(values: Array) -> Any:
    """A log scale for values that are evenly spaced in their logarithm and not in themselves."""
    even = len(values) > 2 and values.min() > 0 and np.ptp(np.diff(np.log(values))) < 1e-6 * np.ptp(np.log(values))
    return "log" if even and values.max() > 10 * values.min() else "linear"
