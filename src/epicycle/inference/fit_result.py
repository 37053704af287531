"""What a deterministic `fit` returns, and how it is put together from the maximum and its profiles."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np

from epicycle.arrays import Array
from epicycle.inference.comparisons import OneFlow
from epicycle.inference.diagnostics import Pattern, inseparable, patterns
from epicycle.inference.estimates import Interval, estimates_at
from epicycle.inference.fitted_laws import FittedLaws
from epicycle.inference.maximum import Maximum
from epicycle.inference.study import Study
from epicycle.model.any_model import AnyModel
from epicycle.model.grouped import as_loaded
from epicycle.result import Result, Topic


@dataclass(frozen=True, eq=False)
class Fit(Result):
    """Each of `parameters`, and `r0`, has a `value` and the `low` and `high` ends of its 95% interval.

    An end that the data do not fix is the bound, or None if there is none, and `reasons` says so. `inseparable`
    lists the pairs that the data cannot tell apart. `model` has the fitted values, and runs from the time `start`.
    A cycle has no start, and repeats after `multiple` periods. `taken` says in one line what was read from the table.

    In the short form, `observed` is the flow and `errors` its law. `spread` is the size of the negative binomial, or
    the normal's standard deviation.
    """

    _topic = Topic.INFERENCE

    parameters: dict[str, Interval]
    r0: Interval
    log_likelihood: float
    aic: float
    errors: str
    spread: float | None
    inseparable: list[tuple[str, str]]
    observed: str
    start: float | None
    multiple: int | None
    rows_used: int
    reasons: dict[str, str]
    taken: str
    _fitted: AnyModel = field(repr=False)
    _laws: FittedLaws = field(repr=False)
    _residuals: Array = field(repr=False)
    """With the axes (row, observation): deviance residuals in the short form, and else quantile residuals."""
    _patterns: list[Pattern] = field(repr=False)
    _on_orbit: Array | None = field(repr=False)
    """The state at the start, if it was taken from the orbit."""
    _make_study: Callable[[], Study] | None = field(repr=False)

    @property
    def model(self) -> AnyModel:
        return self._fitted

    @cached_property
    def _study(self) -> Study | None:
        """With the fitted values, for a forecast to go on from. A cycle has none."""
        return None if self._make_study is None else self._make_study()

    def _table(self) -> Mapping[str, Any]:
        laws, rows = self._laws, self._laws.rows
        own = {"count": rows.values, "fitted": laws.means, "residual": self._residuals}
        return {"start": rows.starts, "end": rows.ends, **{name: each[:, 0] for name, each in own.items()}}


@dataclass(frozen=True, eq=False)
class FitToObservations(Fit):
    """With [observations], `observed` and `errors` list their names and their distinct laws, with commas between.

    `spread` is None, as any spread is among the model's parameters. `by_observation` has each one's `law`, how many
    `values` it has, its part of the `log_likelihood`, and the mean square (`dispersion`) and neighbours'
    `correlation` of its residuals.
    """

    by_observation: dict[str, dict[str, Any]]

    def _table(self) -> Mapping[str, Any]:
        laws, rows = self._laws, self._laws.rows
        _, low, high = laws.band.ranges[0]
        own = {"value": rows.values, "fitted": laws.means, "low": low, "high": high, "residual": self._residuals}
        return {
            "observation": np.repeat(rows.names, len(rows)),
            "start": np.tile(rows.starts, len(rows.names)),
            "end": np.tile(rows.ends, len(rows.names)),
            **{name: each.T.ravel() for name, each in own.items()},
        }


def _by_observation(laws: FittedLaws, found: list[Pattern]) -> dict[str, dict[str, Any]]:
    parts = np.nansum(laws.log_densities(), axis=0).tolist()
    return {
        name: {
            "law": scatter.law,
            "values": pattern.values,
            "log_likelihood": part,
            "dispersion": pattern.dispersion,
            "correlation": pattern.correlation,
        }
        for name, scatter, part, pattern in zip(laws.rows.names, laws.scatters, parts, found, strict=True)
    }


def described(found: Maximum, make_study: Callable[[], Study] | None) -> Fit:
    objective, best, profiles = found
    searched, predict, rows = objective.unknowns, objective.predict, objective.comparison.rows
    is_short_form = isinstance(objective.comparison, OneFlow)
    model, share = searched.at(best.z)
    with np.errstate(all="ignore"):
        parameters, r0, reasons = estimates_at(searched, best.z, profiles)
        laws = objective.comparison.fitted(model, share, best.spread)
    residuals = laws.deviance_residuals() if is_short_form else laws.quantile_residuals()
    of_residuals = patterns(residuals, len(best.z))
    estimated = len(best.z) if best.spread is None else len(best.z) + 1
    kind = Fit if is_short_form else partial(FitToObservations, by_observation=_by_observation(laws, of_residuals))
    return kind(
        parameters=parameters,
        r0=r0,
        log_likelihood=best.log_likelihood,
        aic=2 * estimated - 2 * best.log_likelihood,
        errors=", ".join(dict.fromkeys(each.law.replace("_", "-") for each in laws.scatters)),
        spread=best.spread,
        inseparable=inseparable(best.jacobian, list(parameters)),
        observed=", ".join(rows.names),
        start=predict.start,
        multiple=predict.cycles.found_multiple if predict.start is None else None,
        rows_used=len(rows),
        reasons=reasons,
        taken=rows.taken,
        _fitted=as_loaded(model),
        _laws=laws,
        _residuals=residuals,
        _patterns=of_residuals,
        _on_orbit=predict.first_point(model).values if predict.orbit else None,
        _make_study=make_study,
    )
