"""The laws of the data round one run, row by row: what a fit's table, band and residuals are made of."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from epicycle.arrays import Array
from epicycle.dynamics.observing import BadLaw, Observing
from epicycle.inference.band import Band
from epicycle.inference.likelihood import Scatter
from epicycle.inference.rows import Rows
from epicycle.numerics.observation_laws import LAW_NAMED


def _mean(scatter: Scatter) -> Array:
    return LAW_NAMED[scatter.law].mean(*scatter.arguments)


def _quantile(level: float, scatter: Scatter) -> Array:
    # Adding 0 turns -0 into 0, which a table would show.
    return LAW_NAMED[scatter.law].quantile(np.asarray(level), *scatter.arguments) + 0.0


@dataclass(frozen=True, eq=False)
class FittedLaws:
    """Each observation has one of `scatters`, on the rows that one of `places` lists. Its values may be missing.

    All that it gives has the axes (row, observation), with NaN on the other rows.
    """

    rows: Rows
    places: tuple[Array, ...]
    scatters: tuple[Scatter, ...]

    def _table(self, of: Callable[[Scatter], Array]) -> Array:
        table = np.full(self.rows.values.shape, np.nan)
        with np.errstate(all="ignore"):
            for column, (places, scatter) in enumerate(zip(self.places, self.scatters, strict=True)):
                table[places, column] = of(scatter)
        return table

    def _where_seen(self, of: Callable[[Scatter], Array]) -> Array:
        return np.where(np.isnan(self.rows.values), np.nan, self._table(of))

    @cached_property
    def means(self) -> Array:
        return self._table(_mean)

    @cached_property
    def band(self) -> Band:
        """It holds the scatter of the laws, and not the uncertainty of the estimates."""
        return Band.of_quantiles(lambda level: self._table(partial(_quantile, level)))

    def log_densities(self) -> Array:
        return self._where_seen(Scatter.softened)

    def deviance_residuals(self) -> Array:
        return self._where_seen(lambda scatter: scatter.deviance()[0])

    def quantile_residuals(self) -> Array:
        return self._where_seen(Scatter.quantile_residuals)


def laws_round(rows: Rows, observing: Observing, columns: Array) -> FittedLaws:
    """On every row, unless a law makes sense only where its observation has a value."""
    all_places, scatters = [], []
    for column, each in enumerate(observing.observed.each):
        places = np.arange(len(rows))
        try:
            arguments = observing.arguments(column, rows.ends, columns)
        except BadLaw:
            places = np.flatnonzero(np.isfinite(rows.values[:, column]))
            arguments = observing.arguments(column, rows.ends[places], columns[places])
        all_places.append(places)
        scatters.append(Scatter(each.law, rows.values[places, column], tuple(arguments)))
    return FittedLaws(rows, tuple(all_places), tuple(scatters))
