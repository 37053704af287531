"""The textbook ways from an epidemic to R0 and back, and what is left of them with seasons (2009, section 2)."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np
from scipy.optimize import brentq

from epicycle.dynamics.arguments import require_numbers, require_times
from epicycle.errors import InputError, NoAnswerError
from epicycle.linear.linearise import linearise
from epicycle.model.calendar import Time
from epicycle.model.inner import InnerModel, inner
from epicycle.model.model import Model
from epicycle.model.whole_years import over_span, require_in_whole_years, whole_span
from epicycle.result import Result, Topic, keeps_warnings
from epicycle.threshold.methods.averaged import spectral_radius
from epicycle.threshold.numbers import r0


def constant_rate_final_size(r0: float, *, infected: float = 0.0, immune: float = 0.0) -> float:
    """R* - r, the share ever infected under constant rates (Bacaër and Gomes 2009, eq. 3).

    It solves (1 - R*) exp(R0 (R* - r) / (1 - r)) = 1 - i - r, where R0 = (1 - r) β / γ, and i and r
    are the shares `infected` and `immune` at the start. With i = 0 it is the limit of few first cases.
    `r0` is that R0.

    >>> round(ec.constant_rate_final_size(2.0), 4)
    0.7968
    """
    require_numbers(r0=r0, infected=infected, immune=immune)
    if not (0 <= r0 < math.inf and infected >= 0 and immune >= 0 and infected + immune <= 1 and immune < 1):
        raise InputError("R0 must be 0 or more, and the infected and immune must be shares that add up to at most 1")
    first = infected / (1 - immune)

    def excess(z: float) -> float:
        return (first - (1 - first) * math.expm1(-r0 * z)) / z - 1

    lowest = max(first, 1e-300)
    if excess(lowest) <= 0:
        return infected
    if excess(1.0) >= 0:
        return 1 - immune
    # In logarithms, so that a tiny epidemic keeps its relative accuracy.
    return (1 - immune) * math.exp(brentq(lambda u: excess(math.exp(u)), math.log(lowest), 0.0, xtol=1e-14))


@dataclass(frozen=True, eq=False)
class Serosurvey(Result):
    """`upper_bound` holds whatever the seasons. `constant_rate_r0` is the usual estimate, which ignores them."""

    _topic = Topic.DYNAMICS

    upper_bound: float
    constant_rate_r0: float


@keeps_warnings
def serosurvey(after: float, *, before: float = 0.0) -> Serosurvey:
    """R0 ≤ (1 - r) / (1 - R*), from the shares immune `before` and `after` the last wave.

    For a host and a vector it bounds the type number. The result has that `upper_bound`, and the
    `constant_rate_r0` that the same shares would mean without seasons.

    >>> ec.serosurvey(0.5).upper_bound
    2.0
    """
    require_numbers(after=after, before=before)
    if not 0 <= before < after < 1:
        raise InputError(f"the immune shares must have 0 ≤ before < after < 1, not {before:g} and {after:g}")
    bound = (1 - before) / (1 - after)
    return Serosurvey(upper_bound=bound, constant_rate_r0=math.log(bound) / (1 - 1 / bound))


@dataclass(frozen=True, eq=False)
class EarlyGrowth(Result):
    """`r0` allows for the season, and `uncorrected` takes the rates of that date for those of the year.

    `factor` is what the model's new infections must be multiplied by to grow as observed.
    """

    _topic = Topic.DYNAMICS

    r0: float
    uncorrected: float
    factor: float
    _model: InnerModel = field(repr=False)


@keeps_warnings
def early_growth(model: Model, rate: float, *, at: Time) -> EarlyGrowth:
    """R0 from the growth `rate` of cases seen at a time `at`. For SIR it is (β(t₀)/γ) / f(t₀).

    The `model` gives the shape of the season and the durations. The rates must change little in a generation.
    The result has `r0`, and the `uncorrected` value that ignores the season.

    >>> found = ec.early_growth(ec.load("sir-seasonal"), 0.1, at=0)
    >>> found.r0 < found.uncorrected
    True
    """
    model = inner(model).without_observed_series()
    require_numbers(rate=rate)
    require_times(at=at)
    model.require_ode("early-growth", "Use fit with a model of flows")
    model.refuse_fixed_stages("early-growth")
    time = model.calendar.anchored(at).time(at)
    require_in_whole_years(model, time, time, "early-growth")
    pencil = linearise(over_span(model, *whole_span(model)) if model.records else model).linear.pencil
    values = pencil.sample(np.array([time % pencil.period + 1e-13 * pencil.period]))[0]
    new, out = pencil.matrices(values, pencil.scaled), -pencil.matrices(values, ~pencil.scaled)
    slowest = float(np.linalg.eigvals(out).real.min())
    if not (math.isfinite(rate) and min(slowest, slowest + rate) > 0):
        raise InputError(f"the rate must be above {-slowest:g}, at which cases fall with no transmission at all")
    needed, frozen = (spectral_radius(new @ np.linalg.inv(out + shift * np.eye(len(out)))) for shift in (rate, 0.0))
    if needed == 0:
        raise NoAnswerError(f"the model has no cycle of transmission at {model.calendar.describe(time)}")
    return EarlyGrowth(r0=r0(model).value / needed, uncorrected=frozen / needed, factor=1 / needed, _model=model)
