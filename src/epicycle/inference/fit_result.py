"""What `fit` returns, and how it is put together from the maximum and its profiles."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from epicycle.arrays import Array
from epicycle.inference.diagnostics import inseparable
from epicycle.inference.estimates import Ends, Interval, estimates_at
from epicycle.inference.observations import Observations
from epicycle.inference.search import Objective, Optimum
from epicycle.model.any_model import AnyModel
from epicycle.model.grouped import as_loaded
from epicycle.result import Result, Topic


@dataclass(frozen=True, eq=False)
class Fit(Result):
    """Each of `parameters`, and `r0`, has a `value` and the `low` and `high` ends of its 95% interval.

    An end that the data do not fix is the bound, or None if there is none, and `reasons` says so. `inseparable`
    lists the pairs that the data cannot tell apart. `spread` is the size of the negative binomial, or the normal's
    standard deviation. `model` has the fitted values, and runs from the time `start`. A cycle has no start,
    and repeats after `multiple` periods. `taken` says in one line what was read from the table.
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
    _data: Observations = field(repr=False)
    _means: Array = field(repr=False)
    _residuals: Array = field(repr=False)
    _on_orbit: Array | None = field(repr=False)
    """The state at the start, if it was taken from the orbit."""

    @property
    def model(self) -> AnyModel:
        return self._fitted

    def _table(self) -> Mapping[str, Any]:
        data = self._data
        return {
            "start": data.starts,
            "end": data.ends,
            "count": data.counts,
            "fitted": self._means,
            "residual": self._residuals,
        }


def described(
    objective: Objective, best: Optimum, profiles: list[Ends] | None, rows: Observations, observe: str
) -> Fit:
    searched = objective.unknowns
    likelihood = objective.likelihood
    predict = objective.predict
    parameters, r0_interval, reasons = estimates_at(searched, best.z, profiles)
    model, _ = searched.at(best.z)
    means = objective.means(best.z)
    assert means is not None
    spread = None if likelihood.kind == "poisson" else best.spread
    estimated = len(best.z) if spread is None else len(best.z) + 1
    return Fit(
        parameters=parameters,
        r0=r0_interval,
        log_likelihood=best.log_likelihood,
        aic=2 * estimated - 2 * best.log_likelihood,
        errors=likelihood.kind,
        spread=spread,
        inseparable=inseparable(best.jacobian, list(parameters)),
        observed=observe,
        start=predict.start,
        multiple=predict.cycles.found_multiple if predict.start is None else None,
        rows_used=len(means),
        reasons=reasons,
        taken=rows.taken,
        _fitted=as_loaded(model),
        _data=rows,
        _means=means,
        _residuals=likelihood.residuals(means, best.spread),
        _on_orbit=predict.first_point(model).values if predict.orbit else None,
    )
