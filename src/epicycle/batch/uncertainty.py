"""From uncertain parameters to an interval for R0, and to the share of it that each explains."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from epicycle.arrays import Array
from epicycle.batch.sweeps import sweep
from epicycle.errors import InputError, NoAnswerError, collected_warnings, listing, warn
from epicycle.model.inner import InnerModel, inner
from epicycle.model.model import Model
from epicycle.numerics.threads import Progress, silent
from epicycle.result import Result, Topic, keeps_warnings

_FAMILIES: dict[str, Any] = {
    "uniform(low, high)": lambda low, high: stats.uniform(low, high - low),
    "loguniform(low, high)": stats.loguniform,
    "triangular(low, mode, high)": lambda low, mode, high: stats.triang((mode - low) / (high - low), low, high - low),
    "normal(mean, sd)": stats.norm,
    "lognormal(median, sd_log)": lambda median, sd: stats.lognorm(sd, scale=median),
    "gamma(shape, scale)": lambda shape, scale: stats.gamma(shape, scale=scale),
    "beta(a, b)": stats.beta,
}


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
    _model: InnerModel = field(repr=False)
    _draws: dict[str, Array] = field(repr=False)
    _values: Array = field(repr=False)

    def _table(self) -> Mapping[str, Any]:
        return {f"{name}_parameter" if name == "r0" else name: each for name, each in self._draws.items()} | {
            "r0": self._values
        }


def _distribution(model: InnerModel, name: str, given: Any) -> Any:
    if hasattr(given, "ppf"):
        return given
    match = re.fullmatch(r"\s*(\w+)\s*\((.*)\)\s*", str(given))
    form = next((form for form in _FAMILIES if match and form.startswith(f"{match[1]}(")), None)
    if match is None or form is None or match[2].count(",") != form.count(","):
        raise InputError(f"'{given}' is not a distribution for '{name}'. Write one of: {listing(_FAMILIES)}")
    arguments = [model.with_parameters({name: text}).parameters[name] for text in match[2].split(",")]
    with np.errstate(all="ignore"):
        found = _FAMILIES[form](*np.array(arguments))
        if not found.ppf(0.1) < found.ppf(0.9):
            raise InputError(f"'{given}' has no spread, or its numbers are out of order. Write {form}")
    return found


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
    """The distribution of R0, from Saltelli's design on a scrambled Sobol sequence.

    Each distribution is a frozen one of scipy.stats, or text such as "uniform(1/8, 1/4)".
    `samples` is rounded up to a power of 2, and (parameters + 2) times as many R0s are computed.
    """
    model = inner(model)
    from SALib.analyze import sobol as analysis
    from SALib.sample import sobol as design

    names = list(distributions)
    if not (0 < len(names) <= 50 and 16 <= samples <= 2**18 and seed >= 0):
        raise InputError("give from 1 to 50 distributions, from 16 to 262,144 samples, and a seed of 0 or more")
    laws, samples = (
        [_distribution(model, name, distributions[name]) for name in names],
        2 ** math.ceil(math.log2(samples)),
    )
    problem = {"num_vars": len(names), "names": names, "bounds": [[0.0, 1.0]] * len(names)}
    shares = design.sample(problem, samples, calc_second_order=False, seed=seed).clip(1e-12, 1 - 1e-12)
    table = pd.DataFrame({name: law.ppf(column) for name, law, column in zip(names, laws, shares.T, strict=True)})
    with collected_warnings() as caught:
        values = sweep(model, table, scheduler=scheduler, threads=threads, progress=progress)["r0"].values
    if np.isnan(values).any():
        reason = caught[-1].replace(": see 'status'", "")
        raise NoAnswerError(f"the distributions reach values that the model cannot take, so narrow them: {reason}")
    for note in caught:
        warn(note)
    # The first and last row of each group are the two independent samples.
    own = np.arange(len(values)).reshape(samples, -1)[:, [0, -1]].ravel()
    draws, numbers, reasons = {name: table[name].to_numpy()[own] for name in names}, values[own], {}
    keys = {"first": "S1", "first_error": "S1_conf", "total": "ST", "total_error": "ST_conf"}
    if np.ptp(values) <= 1e-5 * values.max():
        prcc, indices = [None] * len(names), {key: [None] * len(names) for key in keys.values()}
        reasons = dict.fromkeys(("prcc", "sobol"), "R0 does not vary with these parameters")
    else:
        ranks = np.corrcoef(stats.rankdata([*draws.values(), numbers], axis=1))
        precision = np.linalg.inv(ranks + 1e-12 * np.eye(len(ranks)))
        prcc = (-precision[-1] / np.sqrt(precision[-1, -1] * np.diag(precision)))[:-1].tolist()
        found = analysis.analyze(problem, values, calc_second_order=False, seed=seed + 1)
        indices = {key: found[key].tolist() for key in keys.values()}
    above, quantiles = float((numbers > 1).mean()), np.quantile(numbers, [0.5, 0.025, 0.975]).tolist()
    sobol: Any = {name: {ours: indices[theirs][k] for ours, theirs in keys.items()} for k, name in enumerate(names)}
    margin = 2 * math.sqrt(max(above * (1 - above), 2 / len(numbers)) / len(numbers))
    interval = dict(zip(("value", "low", "high"), quantiles, strict=True))
    return Uncertainty(
        interval,
        above,
        margin,
        dict(zip(names, prcc, strict=True)),
        sobol,
        samples,
        seed,
        reasons,
        model,
        draws,
        numbers,
    )
