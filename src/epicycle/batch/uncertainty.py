"""From uncertain parameters to an interval for R0, and to the share of it that each explains.

SALib draws the points and computes Sobol's indices. R0 at the points is one sweep.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from epicycle.arrays import Array
from epicycle.batch.arguments import check_running
from epicycle.batch.sweeps import sweep
from epicycle.batch.varying import value_of
from epicycle.errors import InputError, NoAnswerError, as_mapping, collected_warnings, warn, wrong_type
from epicycle.expressions.parser import BadExpression
from epicycle.model.any_model import AnyModel, any_model
from epicycle.model.laws import DISTRIBUTIONS, all_forms, form_of, frozen, read_call, unmet_need
from epicycle.model.model import Model
from epicycle.numerics.threads import Progress, silent
from epicycle.result import Result, Topic, keeps_warnings

_SALIB_KEYS = {"first": "S1", "first_error": "S1_conf", "total": "ST", "total_error": "ST_conf"}

_MOST_PARAMETERS, _FEWEST_SAMPLES, _MOST_SAMPLES = 50, 16, 2**18
"""The largest design is then within the limit of a sweep."""
_TAIL = 1e-12
"""No draw is further out than this quantile, as those of 0 and 1 can be infinite."""
_NOISE = 1e-5
"""R0 does not vary if its relative range is below this, which is ten times the tolerance of the sweep."""
_RIDGE = 1e-12
"""Keeps the matrix of correlations invertible when R0 has the very ranks of one parameter."""


@dataclass(frozen=True, eq=False)
class Uncertainty(Result):
    """`r0` has its median as `value`, and `low` and `high` at 95%. The parameters are independent.

    `prcc` are partial rank correlations with R0. `sobol` gives each parameter's share of the variance,
    alone (`first`) and with its interactions (`total`), each with the half-width of a 95% interval.
    """

    _topic = Topic.BATCH

    r0: dict[str, float]
    probability_above_one: float
    probability_error: float
    prcc: dict[str, float | None]
    sobol: dict[str, dict[str, float | None]]
    samples: int
    seed: int
    reasons: dict[str, str]
    _model: AnyModel = field(repr=False)
    _draws: dict[str, Array] = field(repr=False)
    _values: Array = field(repr=False)
    _slow_path: str = field(default="", repr=False)

    def _table(self) -> Mapping[str, Any]:
        draws = {f"{name}_parameter" if name == "r0" else name: each for name, each in self._draws.items()}
        return {**draws, "r0": self._values}

    def _signed_shares(self) -> dict[str, float]:
        """Each parameter's total index with the sign of its PRCC, the largest first."""
        shares = {name: (each["total"] or 0.0) * np.sign(self.prcc[name] or 0.0) for name, each in self.sobol.items()}
        return dict(sorted(shares.items(), key=lambda item: -abs(item[1])))


def _distribution(model: AnyModel, name: str, given: Any) -> Any:
    """A frozen distribution of SciPy. The numbers in a text are read as values of the parameter, units and all."""
    if hasattr(given, "ppf"):
        return given
    text = str(given)
    try:
        law, parts = read_call(text, DISTRIBUTIONS)
    except BadExpression:
        message = f"'{given}' is not a distribution for '{name}'. Write one of: {all_forms(DISTRIBUTIONS)}"
        raise InputError(message) from None
    numbers = [value_of(model, name, text[part]) for part in parts]
    if need := unmet_need(law, numbers):
        form = form_of(law, DISTRIBUTIONS)
        raise InputError(f"'{given}' has no spread, or its numbers are out of order. Write {form}, with {need}")
    return frozen(law, numbers)


def _r0_at(model: Model, table: pd.DataFrame, **running: Any) -> tuple[Array, str]:
    """And why it was slow, if it was. Every point must have an answer, as leaving some out would bias the figures."""
    with collected_warnings() as caught:
        found = sweep(model, table, **running)
    values = found["r0"].values
    if np.isnan(values).any():
        reason = caught[-1].replace(": see 'status'", "")
        raise NoAnswerError(f"the distributions reach values that the model cannot take, so narrow them: {reason}")
    for note in caught:
        warn(note)
    return values, found.attrs.get("slow_path", "")


def _partial_rank_correlations(draws: Mapping[str, Array], values: Array) -> dict[str, float | None]:
    """−P[i, j] / √(P[i, i] P[j, j]), where P is the inverse of the ranks' correlations and j is R0."""
    correlations = np.corrcoef(stats.rankdata([*draws.values(), values], axis=1))
    precision = np.linalg.inv(correlations + _RIDGE * np.eye(len(correlations)))
    partial = -precision[-1] / np.sqrt(precision[-1, -1] * np.diag(precision))
    return dict(zip(draws, partial[:-1].tolist(), strict=True))


def _sobol_indices(problem: Mapping[str, Any], values: Array, seed: int) -> dict[str, dict[str, float | None]]:
    from SALib.analyze import sobol

    # SALib takes a seed of 0 for none at all.
    found = sobol.analyze(problem, values, calc_second_order=False, seed=seed + 1)
    return {
        name: {ours: float(found[theirs][index]) for ours, theirs in _SALIB_KEYS.items()}
        for index, name in enumerate(problem["names"])
    }


def _margin(share: float, count: int) -> float:
    """Two standard errors of a share of `count` draws. One of 0 or 1 is as doubtful as if two draws had differed."""
    return 2 * math.sqrt(max(share * (1 - share), 2 / count) / count)


@keeps_warnings
def uncertainty(
    model: Model,
    distributions: Mapping[str, Any],
    *,
    samples: int = 1024,
    seed: int = 0,
    scheduler: str | None = None,
    threads: int | None = None,
    progress: Progress = silent,
) -> Uncertainty:
    """The distribution of R0 when parameters are uncertain, and how much of its variance each explains.

    Parameter X explains Var(E[R0 | X]) / Var(R0) alone, and E[Var(R0 | all but X)] / Var(R0) with its interactions.
    These are Sobol's indices, estimated by Saltelli's design on a scrambled Sobol sequence.

    `distributions` maps parameters of `model` to frozen distributions of scipy.stats, or to text such as
    "uniform(1/8, 1/4)". They are independent. `samples` is rounded up to a power of 2, and (parameters + 2) times as
    many R0s are computed. The same `seed` gives the same result. `scheduler`, `threads` and `progress` are as for
    `sweep`.

    Returns an `Uncertainty`, with the median and 95% interval `r0`, `probability_above_one`, `prcc` and `sobol`.

    >>> found = ec.uncertainty(ec.load("chikungunya-reunion"), {"trough": "uniform(0.05, 0.1)"}, samples=16)
    >>> round(found.r0["value"], 1), found.probability_above_one
    (1.9, 1.0)
    """
    from SALib.sample import sobol as design

    subject = any_model(model)
    distributions = as_mapping(distributions, "distributions")
    if not isinstance(samples, Real):
        raise wrong_type("samples", "a number", samples)
    if not isinstance(seed, Integral):
        raise wrong_type("seed", "a whole number", seed)
    check_running(scheduler, threads, progress)
    names = list(distributions)
    if not (0 < len(names) <= _MOST_PARAMETERS and _FEWEST_SAMPLES <= samples <= _MOST_SAMPLES and seed >= 0):
        raise InputError(
            f"give from 1 to {_MOST_PARAMETERS} distributions, from {_FEWEST_SAMPLES} to {_MOST_SAMPLES:,} samples, "
            "and a seed of 0 or more"
        )
    laws = [_distribution(subject, name, distributions[name]) for name in names]
    # A Sobol sequence is balanced only at powers of 2.
    samples = 2 ** math.ceil(math.log2(samples))
    problem = {"num_vars": len(names), "names": names, "bounds": [[0.0, 1.0]] * len(names)}
    shares = design.sample(problem, samples, calc_second_order=False, seed=seed).clip(_TAIL, 1 - _TAIL)
    table = pd.DataFrame({name: law.ppf(column) for name, law, column in zip(names, laws, shares.T, strict=True)})
    values, slow_path = _r0_at(model, table, scheduler=scheduler, threads=threads, progress=progress)

    # The first and last row of each group are the two independent samples.
    independent = np.arange(len(values)).reshape(samples, -1)[:, [0, -1]].ravel()
    draws = {name: table[name].to_numpy()[independent] for name in names}
    numbers = values[independent]
    if np.ptp(values) <= _NOISE * values.max():
        prcc = dict.fromkeys(names)
        sobol = {name: dict.fromkeys(_SALIB_KEYS) for name in names}
        reasons = dict.fromkeys(("prcc", "sobol"), "R0 does not vary with these parameters")
    else:
        prcc = _partial_rank_correlations(draws, numbers)
        sobol = _sobol_indices(problem, values, seed)
        reasons = {}
    above_one = float((numbers > 1).mean())
    median, low, high = np.quantile(numbers, [0.5, 0.025, 0.975]).tolist()
    return Uncertainty(
        r0={"value": median, "low": low, "high": high},
        probability_above_one=above_one,
        probability_error=_margin(above_one, len(numbers)),
        prcc=prcc,
        sobol=sobol,
        samples=samples,
        seed=seed,
        reasons=reasons,
        _model=subject,
        _draws=draws,
        _values=numbers,
        _slow_path=slow_path,
    )
