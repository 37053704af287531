"""The sizes of the outbreaks of stochastic runs: a histogram, and the chance of at least so many cases."""

from __future__ import annotations

from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullFormatter, PercentFormatter

from epicycle.dynamics.outbreak_sizes import Outbreaks
from epicycle.present import style
from epicycle.present.plots import Row

_COLOURS = {"all": style.BLUE, "minor": style.BLUE, "major": style.RED}
_MOST_TICKS = 7
"""So many sizes fit along the axis."""
_HEIGHT = 2.2
"""Of each panel, in inches."""


def _size_axis(ax: Axes, outbreaks: Outbreaks, *, log: bool) -> None:
    """Sizes are whole. On the logarithmic scale, 0 stands just before 1."""
    top = max(int(outbreaks.sizes.max()), 1)
    if log:
        ax.set_xscale("symlog", linthresh=1, linscale=0.3)
        powers = 10.0 ** np.arange(len(str(top)) + 1)
        ax.set_xticks(powers[:: -(-len(powers) // _MOST_TICKS)])
    else:
        ax.xaxis.set_major_locator(MaxNLocator(_MOST_TICKS, integer=True, min_n_ticks=1))
    ax.xaxis.set_major_formatter("{x:,.0f}")
    so_far = " so far" if outbreaks.still_going.any() else ""
    ax.set_xlabel(f"Cases{so_far}")


def _histogram(outbreaks: Outbreaks, ax: Axes) -> None:
    edges, doubling = outbreaks._bins()
    kinds = outbreaks._kinds
    # A bar of one size stands over its number.
    drawn = edges - 0.5 if not doubling and edges[1] - edges[0] == 1 else edges
    bottom = np.zeros(len(edges) - 1)
    for kind in ["all"] if outbreaks.threshold is None else ["minor", "major"]:
        shares = np.histogram(kinds[kind], edges)[0] / len(outbreaks.sizes)
        label = f"major, ≥ {outbreaks.threshold:,}" if kind == "major" else kind
        bars = ax.bar(drawn[:-1], shares, np.diff(edges), bottom, align="edge", label=label, color=_COLOURS[kind])
        for bar in bars:
            bar.set(edgecolor="white", linewidth=0.3, hatch="//" if kind == "major" else None)
        bottom = bottom + shares
    _size_axis(ax, outbreaks, log=doubling)
    if doubling:
        ax.set_xticks([0, *ax.get_xticks()])
    ax.set(title="Sizes of the outbreaks", ylabel="Share of runs", xlim=drawn[[0, -1]])
    ax.set_ylim(0, 1.05 * bottom.max())
    ax.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    if outbreaks.threshold is not None:
        style.legend(ax)


def _chances(outbreaks: Outbreaks, ax: Axes) -> None:
    runs, (_, doubling) = len(outbreaks.sizes), outbreaks._bins()
    sizes, counts = np.unique(outbreaks.sizes, return_counts=True)
    chances = np.cumsum(counts[::-1])[::-1] / runs
    reached = {cases: each for cases, each in outbreaks.at_least.items() if each.runs}
    least = min([max(sizes[0], 1), *reached])
    x = np.append(least, sizes[sizes >= least])
    ax.step(x, chances[np.searchsorted(sizes, x)], where="pre", color=style.BLUE)
    shares, lows, highs = np.array([(each.share, each.low, each.high) for each in reached.values()]).reshape(-1, 3).T
    ax.errorbar(list(reached), shares, [shares - lows, highs - shares], fmt="o", color=style.GREY, markersize=3)
    _size_axis(ax, outbreaks, log=doubling)
    ax.set(
        title="The chance of at least so many cases, with 95% intervals",
        ylabel="Chance",
        yscale="log",
        ylim=(0.5 / runs, 1.2),
    )
    if doubling:
        ax.set_xlim(0.8 * least, 1.5 * sizes[-1])
    ax.yaxis.set_major_formatter(FuncFormatter(lambda share, _: f"{100 * share:g}%"))
    ax.yaxis.set_minor_formatter(NullFormatter())


def outbreak_rows(outbreaks: Outbreaks) -> list[Row]:
    """None for a single run, or for runs without a case."""
    if len(outbreaks.sizes) == 1 or not outbreaks.sizes.any():
        return []
    return [Row([partial(panel, outbreaks)], height=_HEIGHT) for panel in (_histogram, _chances)]
