"""The plot of a posterior: the data in their band, and each quantity's marginal beside its chains."""

from __future__ import annotations

from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from epicycle.arrays import Array
from epicycle.inference.bayes.posterior import Posterior
from epicycle.inference.bayes.scales import Scale
from epicycle.inference.estimates import Interval
from epicycle.present import style
from epicycle.present.figures.bands import band_panels
from epicycle.present.plots import Drawing, Panel, Row, drawing

_BINS, _HEIGHT, _TICKS = 40, 1.9, 4
_SHOWN = 0.001, 0.999
"""The quantiles between which a marginal is drawn, so that a stray draw does not squeeze it."""
_DECADES = 100
"""A positive quantity that spans more than this factor is drawn by its logarithm."""
_COLOURS = style.BLUE, style.RED, style.GREEN, style.ORANGE, style.PINK, style.SKY


def _span(values: Array) -> tuple[float, float, bool]:
    """The ends of what is shown, and whether on a log scale."""
    low, high = np.nanquantile(values, _SHOWN).tolist()
    return low, high, low > 0 and high > _DECADES * low


def _marginal(name: str, values: Array, entry: Interval, scale: Scale | None, is_first: bool, ax: Axes) -> None:
    low, high, is_logarithmic = _span(values)
    spaced = np.geomspace if is_logarithmic else np.linspace
    edges = spaced(low, high, _BINS + 1) if high > low else low + (abs(low) or 1.0) * np.array([-0.01, 0.01])
    known = values[np.isfinite(values)]
    ax.stairs(np.histogram(known, edges)[0] / len(known), edges, fill=True, color=style.SKY, label="posterior")
    top = ax.get_ylim()[1]
    if scale is not None:
        shares = np.diff(scale.law.cdf(edges.clip(scale.low, scale.high))) / scale.mass
        ax.plot((edges[1:] + edges[:-1]) / 2, shares, "-", color=style.RED, label="prior")
    elif low < 1 < high:
        ax.axvline(1, color=style.GREY, linewidth=0.8, linestyle="-")
    ends = [entry[key] or 0.0 for key in ("low", "value", "high")]
    ax.plot(ends, [1.05 * top] * 3, "|-", color="black", linewidth=1, label="median, 95%")
    ax.set(xlabel=style.wrapped(name, 40), ylabel="Share in bin", ylim=(0, 1.15 * top))
    ax.yaxis.set_major_locator(MaxNLocator(_TICKS))
    if is_logarithmic:
        ax.set_xscale("log")
    else:
        ax.xaxis.set_major_locator(MaxNLocator(_TICKS + 1))
    if is_first:
        ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, columnspacing=1, handlelength=1.2, borderpad=0)


def _traces(name: str, values: Array, thin: int, is_first: bool, ax: Axes) -> None:
    """The walkers of a chain share its colour."""
    steps = thin * np.arange(values.shape[1])
    opacity = 0.8 if values.shape[2] == 1 else 0.35
    is_known = np.isfinite(values).any(axis=(0, 2))
    for chain, walkers in enumerate(values):
        colour = _COLOURS[chain % len(_COLOURS)]
        ax.plot(steps[is_known], walkers[is_known], "-", color=colour, linewidth=0.5, alpha=opacity)
    ax.set(xlabel="Step", ylabel=style.wrapped(name, 18), yscale="log" if _span(values)[2] else "linear")
    if is_first:
        ax.set_title("A colour for each chain. They should overlap", fontsize=9)


def _titled(panel: Panel, title: str, ax: Axes) -> None:
    panel(ax)
    ax.set_title(title)


@drawing.register
def _(result: Posterior) -> Drawing:
    sample, scales = result._sample, result._scales
    values = scales.values(sample.points)
    quantities: list[tuple[str, Array, Interval, Scale | None]] = [
        (scale.name, values[..., k], result.parameters[scale.name], scale) for k, scale in enumerate(scales.each)
    ]
    if result._r0s is not None and not result._is_r0_fixed:
        quantities.append(("R0", result._r0s, result.r0, None))
    pairs = [
        Row(
            [partial(_marginal, name, draws, entry, scale, k == 0), partial(_traces, name, draws, sample.thin, k == 0)],
            columns=2,
            height=_HEIGHT,
        )
        for k, (name, draws, entry, scale) in enumerate(quantities)
    ]
    first, *others = band_panels(result._study.rows, result._band)
    if not sample.warm:
        return f"{result._study.model.name} (interrupted: where the fit had got to)", [first, *others]
    if not isinstance(first, Row):
        given = "Each row given those before it" if result.stochastic else "The whole run"
        first = partial(_titled, first, f"{given}, over the posterior's draws")
    title = result._study.model.name + ("" if result.converged else " (the chains have not converged)")
    return title, [first, *others, *pairs]
