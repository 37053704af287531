"""What the search asks of a fit: the laws of the data at given values. The short form differs only here."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
from scipy.optimize import minimize_scalar

from epicycle.arrays import Array
from epicycle.dynamics.observing import Observing
from epicycle.errors import NoAnswerError, by_interface, listing
from epicycle.inference.fitted_laws import FittedLaws, laws_round
from epicycle.inference.likelihood import Scatter
from epicycle.inference.prediction import Predictor
from epicycle.inference.rows import Rows
from epicycle.model.grouped import GroupedModel
from epicycle.model.inner import InnerModel
from epicycle.model.observed import LAWS

_LOG_SIZES = math.log(1e-3), math.log(1e7)
"""The range of the short form's negative binomial size. At the top it is as good as Poisson."""
_LEAST_DEVIATION = 1e-9
"""The short form's normal deviation is at least this share of the largest count, as a fit may be exact."""


def log_likelihood(scatters: Sequence[Scatter], spread: float | None = None) -> float:
    """As the search sees it: see `Scatter.softened`."""
    return float(sum(each.with_spread(spread).softened().sum() for each in scatters))


class Comparison(ABC):
    """The `rows` against the runs of `predict`. `count` is how many values are not missing."""

    spread_moves: bool
    """Whether the width of a law may depend on the unknowns other than through its centre."""

    def __init__(self, rows: Rows, predict: Predictor) -> None:
        self.rows = rows
        self.predict = predict
        self.count = int(np.isfinite(rows.values).sum())

    @abstractmethod
    def scatters(self, model: InnerModel | GroupedModel, share: float) -> list[Scatter]:
        """One for each observation, at its values that are not missing. `share` is the short form's."""

    @abstractmethod
    def best_spread(self, scatters: Sequence[Scatter]) -> float | None:
        """The argument that the scatters still lack, if any."""

    @abstractmethod
    def fitted(self, model: InnerModel | GroupedModel, share: float, spread: float | None) -> FittedLaws:
        """The same laws, whole, for the result."""

    @abstractmethod
    def require_possible(self, scatters: Sequence[Scatter]) -> None:
        """Refuse the best that a search has found, if the data cannot occur there."""


class OneFlow(Comparison):
    """The short form: a share of the only tally, under one `law`. Its spread is the best for each run."""

    spread_moves = False

    def __init__(self, rows: Rows, predict: Predictor, law: str) -> None:
        super().__init__(rows, predict)
        self.law = law
        self.counts = rows.values[:, 0]

    def scatters(self, model: InnerModel | GroupedModel, share: float) -> list[Scatter]:
        phases = [columns[:, -1] for columns in self.predict.phases(model)]
        events = max(phases, key=self._likeness) if len(phases) > 1 else phases[0]
        return [Scatter(self.law, self.counts, (share * events,))]

    def _likeness(self, means: Array) -> float:
        """Bhattacharyya's coefficient with the counts, up to a factor. It needs no reporting share and no spread."""
        return float(np.sqrt(means * self.counts / (means.sum() or 1.0)).sum())

    def best_spread(self, scatters: Sequence[Scatter]) -> float | None:
        if self.law == "poisson":
            return None
        if self.law == "normal":
            misses = self.counts - scatters[0].centres
            return float(np.sqrt(np.mean(misses**2)) + _LEAST_DEVIATION * self.counts.max())
        found = minimize_scalar(
            lambda u: -log_likelihood(scatters, math.exp(u)),
            bounds=_LOG_SIZES,
            method="bounded",
            options={"xatol": 1e-3},
        )
        return math.exp(found.x)

    def fitted(self, model: InnerModel | GroupedModel, share: float, spread: float | None) -> FittedLaws:
        [scatter] = self.scatters(model, share)
        return FittedLaws(self.rows, (np.arange(len(self.rows)),), (scatter.with_spread(spread),))

    def require_possible(self, scatters: Sequence[Scatter]) -> None:
        """The short form takes a count where it expects none as very unlikely, and goes on."""


class ByLaws(Comparison):
    """The laws of [observations]."""

    spread_moves = True

    def __init__(self, rows: Rows, predict: Predictor, observing: Observing) -> None:
        super().__init__(rows, predict)
        self.observing = observing
        self._seen = [np.flatnonzero(np.isfinite(values)) for values in rows.values.T]

    def scatters(self, model: InnerModel | GroupedModel, share: float) -> list[Scatter]:
        return self._in_best_phase(model)[1]

    def _in_best_phase(self, model: InnerModel | GroupedModel) -> tuple[Array, list[Scatter]]:
        """The columns of the run, and their scatters."""
        observing = self.observing.with_model(model)
        phases = [(columns, self._scatters_round(columns, observing)) for columns in self.predict.phases(model)]
        return max(phases, key=lambda each: log_likelihood(each[1])) if len(phases) > 1 else phases[0]

    def _scatters_round(self, columns: Array, observing: Observing) -> list[Scatter]:
        ends, values = self.rows.ends, self.rows.values
        return [
            Scatter(each.law, values[seen, place], tuple(observing.arguments(place, ends[seen], columns[seen])))
            for place, (each, seen) in enumerate(zip(observing.observed.each, self._seen, strict=True))
        ]

    def best_spread(self, scatters: Sequence[Scatter]) -> None:
        return None

    def fitted(self, model: InnerModel | GroupedModel, share: float, spread: float | None) -> FittedLaws:
        return laws_round(self.rows, self.observing.with_model(model), self._in_best_phase(model)[0])

    def require_possible(self, scatters: Sequence[Scatter]) -> None:
        for name, scatter, seen in zip(self.rows.names, scatters, self._seen, strict=True):
            impossible = np.flatnonzero(~np.isfinite(scatter.log_densities()))
            if not len(impossible):
                continue
            first = impossible[0]
            arguments = np.broadcast_arrays(*scatter.arguments, scatter.values)
            law = listing(
                f"{word} = {each[first]:.6g}" for word, each in zip(LAWS[scatter.law], arguments, strict=False)
            )
            others = f", the first of {len(impossible):,} such rows" if len(impossible) > 1 else ""
            raise NoAnswerError(
                f"the fit found no values at which the data can occur. '{name}' is {scatter.values[first]:g} at "
                f"{self.rows.describe(seen[first])}{others}, where the model has {scatter.law} with {law}. "
                "Take a law that allows it, such as negative_binomial with a small number added to its mean, or give "
                f"better starting values with {by_interface(python='with_parameters', command='--set')}"
            )
