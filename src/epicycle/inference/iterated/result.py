"""What a stochastic `fit` returns."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from epicycle.arrays import Array
from epicycle.inference.diagnostics import inseparable
from epicycle.inference.estimates import Interval, estimates_at
from epicycle.inference.iterated.climbing import Climbed
from epicycle.inference.iterated.outcome import Outcome
from epicycle.inference.iterated.predictions import Predicted
from epicycle.inference.iterated.profiles import Profile
from epicycle.inference.study import Study
from epicycle.inference.unknowns import Unknowns
from epicycle.model.any_model import AnyModel
from epicycle.model.grouped import as_loaded
from epicycle.result import Result, Topic


class Trace(NamedTuple):
    """For each pass of a search, its log-likelihood and the mean `values`, with the axes (pass, estimate)."""

    heights: Array
    values: Array


class Curve(NamedTuple):
    """A profile on its own scale: the `points` and the `smooth` curve as (values, heights), and the cutoff `levels`."""

    points: tuple[Array, Array]
    smooth: tuple[Array, Array]
    levels: tuple[float, float]


@dataclass(frozen=True, eq=False)
class StochasticFit(Result):
    """Each of `parameters`, and `r0`, has a `value` and the `low` and `high` ends of its 95% interval.

    The fields that a deterministic fit has mean the same here. `error` is the Monte Carlo error of the
    `log_likelihood`, from filters of so many `particles`, with steps of at most `step`, or exact if that is None.

    `starts` has the `log_likelihood`, `error` and `values` at which each start ended after its `iterations`, the best
    first, and `starts_agreeing` of them ended as high as the best. `half_step` has the `step` of the check, the
    `log_likelihood` and `error` of these estimates there, the `values` to which they move, and the names of those for
    which that `matters`. A fit that was `interrupted` has the best values so far.
    """

    _topic = Topic.INFERENCE

    parameters: dict[str, Interval]
    r0: Interval
    log_likelihood: float
    error: float
    aic: float
    errors: str
    spread: float | None
    inseparable: list[tuple[str, str]]
    observed: str
    start: float
    multiple: None
    rows_used: int
    reasons: dict[str, str]
    taken: str
    stochastic: bool
    step: float | None
    particles: int
    iterations: int
    starts: list[dict[str, Any]]
    starts_agreeing: int
    half_step: dict[str, Any] | None
    interrupted: bool
    _study: Study = field(repr=False)
    """With the fitted values."""
    _predicted: Predicted = field(repr=False)
    _traces: list[Trace] = field(repr=False)
    """The first goes on to the estimates."""
    _curves: dict[str, Curve] = field(repr=False)
    _r0_curve: Curve | None = field(repr=False)
    _on_orbit: Array | None = field(repr=False)

    @property
    def model(self) -> AnyModel:
        return as_loaded(self._study.model)

    def _table(self) -> Mapping[str, Any]:
        rows, (band, means, residuals) = self._study.rows, self._predicted
        _, low, high = band.ranges[0]
        own = {"value": rows.values, "fitted": means, "low": low, "high": high, "residual": residuals}
        return {
            "observation": np.repeat(rows.names, len(rows)),
            "start": np.tile(rows.starts, len(rows.names)),
            "end": np.tile(rows.ends, len(rows.names)),
            **{name: each.T.ravel() for name, each in own.items()},
        }


def _trace(searched: Unknowns, climbs: list[Climbed]) -> Trace:
    values = [list(searched.values(z).values()) for each in climbs for z in each.path]
    return Trace(np.concatenate([each.heights for each in climbs]), np.array(values))


def _curve(profile: Profile | None, own_scale: Callable[[float], float]) -> Curve | None:
    if profile is None or (smooth := profile.curve()) is None:
        return None
    places, heights = np.array([(own_scale(each.place), each.height) for each in profile.kept]).T
    return Curve((places, heights), (np.array(list(map(own_scale, smooth.grid))), smooth.curve), smooth.levels)


def _half_step(outcome: Outcome) -> dict[str, Any] | None:
    if outcome.halved is None:
        return None
    return {
        "step": outcome.halved.step,
        "log_likelihood": outcome.halved.height.value,
        "error": outcome.halved.height.error,
        "values": {each.name: each.after for each in outcome.moves},
        "matters": [each.name for each in outcome.moves if each.matters],
    }


def described(outcome: Outcome, intervals: bool) -> StochasticFit:
    searched, z, profiles = outcome.filters.searched, outcome.summit.z, outcome.profiles
    study = replace(outcome.filters.study, model=searched.at(z)[0])
    parameters, r0, reasons = estimates_at(searched, z, outcome.ends)
    if intervals and profiles is None:
        cut_short = [key for key in reasons if key.startswith("parameters.") or r0["value"]]
        reasons |= dict.fromkeys(cut_short, "the fit was interrupted before its intervals were found")
    curves = {
        one.name: _curve(profile, one.value)
        for one, profile in zip(searched.each, profiles.each if profiles else [], strict=False)
    }
    # Its square is the information, as that of a deterministic fit's Jacobian is.
    root_of_information = np.linalg.inv(np.linalg.cholesky(outcome.summit.climbed.shape.of_estimates))
    return StochasticFit(
        parameters=parameters,
        r0=r0,
        log_likelihood=outcome.last.log_likelihood,
        error=outcome.last.error,
        aic=2 * len(z) - 2 * outcome.last.log_likelihood,
        errors=", ".join(dict.fromkeys(each.law.replace("_", "-") for each in study.observed.each)),
        spread=next((searched.values(z).get(name) for name in study.added), None),
        inseparable=[] if outcome.interrupted else inseparable(root_of_information, list(parameters)),
        observed=", ".join(study.rows.names),
        start=study.start,
        multiple=None,
        rows_used=len(study.rows),
        reasons=reasons,
        taken=study.rows.taken,
        stochastic=True,
        step=outcome.filters.step,
        particles=outcome.particles,
        iterations=outcome.iterations,
        starts=[
            {"log_likelihood": each.height.value, "error": each.height.error, "values": searched.values(each.z)}
            for each in outcome.starts
        ],
        starts_agreeing=outcome.agreeing,
        half_step=_half_step(outcome),
        interrupted=outcome.interrupted,
        _study=study,
        _predicted=outcome.predicted,
        _traces=[
            _trace(searched, [each.climbed, *(outcome.rounds if rank == 0 else [])])
            for rank, each in enumerate(outcome.starts)
        ],
        _curves={name: curve for name, curve in curves.items() if curve is not None},
        _r0_curve=_curve(None if profiles is None else profiles.of_r0, math.exp),
        _on_orbit=study.first_state(study.model) if study.from_orbit else None,
    )
