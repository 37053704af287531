"""What a Bayesian `fit` returns."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from epicycle.arrays import Array
from epicycle.files import PathLike
from epicycle.inference.band import Band
from epicycle.inference.bayes.draws import write_draws
from epicycle.inference.bayes.held import Held, values_in
from epicycle.inference.bayes.sampling import Sample
from epicycle.inference.bayes.scales import Scales
from epicycle.inference.estimates import Interval
from epicycle.inference.study import Study
from epicycle.model.any_model import AnyModel
from epicycle.model.grouped import as_loaded
from epicycle.result import Result, Topic


def _unlike(name: str, taken: Mapping[str, Any]) -> str:
    """An estimate may have the name of one of our own columns, and keeps it."""
    while name in taken:
        name += "_"
    return name


@dataclass(frozen=True, eq=False)
class Posterior(Result):
    """Each of `parameters`, and `r0`, has its median as `value`, and the `low` and `high` ends of its 95% interval.

    Each also has its `rhat`, and its effective sample size in the bulk (`ess`) and at those ends (`ess_tail`). The
    chains have `converged` if no R-hat is above 1.01 and no size below 400. `probability_r0_above_1` has a `value` and
    its Monte Carlo `error`. `reasons` says why a number is missing, and `priors` gives each estimate's.

    `model` has the `representative` values: the medians or, if those fit badly together, a good draw near them. The
    `log_likelihood` and `aic` are that model's. A particle filter's has a Monte Carlo `log_likelihood_error`, and one
    run with the chains' `particles` has the standard deviation `log_likelihood_sd`.

    Each of the `chains` has `draws_per_chain`: one in `thin` of those that followed the `warm_up` draws. A share
    `acceptance` of the proposals was taken. The other keys are those of a fit by maximum likelihood.
    """

    _topic = Topic.INFERENCE

    parameters: dict[str, Interval]
    r0: Interval
    probability_r0_above_1: dict[str, float | None]
    converged: bool
    interrupted: bool
    priors: dict[str, str]
    representative: dict[str, float]
    log_likelihood: float
    log_likelihood_error: float | None
    log_likelihood_sd: float | None
    aic: float
    errors: str
    spread: float | None
    inseparable: list[tuple[str, str]]
    observed: str
    start: float
    multiple: None
    rows_used: int
    stochastic: bool
    step: float | None
    particles: int | None
    chains: int
    draws_per_chain: int
    warm_up: int
    thin: int
    acceptance: float
    seed: int
    reasons: dict[str, str]
    taken: str
    _study: Study = field(repr=False)
    """Its model has the representative values."""
    _scales: Scales = field(repr=False)
    _default_priors: list[str] = field(repr=False)
    _sample: Sample = field(repr=False)
    _r0s: Array | None = field(repr=False)
    """With the axes (chain, step, walker), and NaN where it is not known."""
    _is_r0_fixed: bool = field(repr=False)
    _unconverged: str = field(repr=False)
    _band: Band = field(repr=False)

    @property
    def model(self) -> AnyModel:
        return as_loaded(self._study.model)

    @property
    def draws(self) -> dict[str, Array]:
        """Each estimate's, with the axes (chain, draw)."""
        values = self._scales.values(self._sample.points)
        return {name: self._sample.by_draw(values[..., k]) for k, name in enumerate(self._scales.names)}

    @property
    def _derived(self) -> dict[str, Array]:
        return {} if self._r0s is None else {_unlike("r0", self.parameters): self._sample.by_draw(self._r0s)}

    @property
    def _statistics(self) -> dict[str, Array]:
        """`lp` is the log density on the chains' own scales, as ArviZ has it."""
        sample = self._sample
        places: Array = np.indices(sample.heights.shape)
        found: dict[str, Array] = {
            "lp": sample.heights,
            "total_log_likelihood": sample.heights - self._scales.log_prior(sample.points),
            "step": places[1] * sample.thin,
            "walker": places[2],
        }
        return {name: sample.by_draw(values) for name, values in found.items()}

    @property
    def _about(self) -> dict[str, str | float]:
        return {
            "model": self._study.model.name,
            "priors": "; ".join(f"{name} = {text}" for name, text in self.priors.items()),
            "stochastic": int(self.stochastic),
            "step": self.step or 0.0,
            "particles": self.particles or 0,
            "start": self.start,
            "end": float(self._study.rows.ends[-1]),
            "from_orbit": int(self._study.from_orbit),
            "unconverged": self._unconverged,
        }

    @property
    def _held(self) -> Held:
        return Held(self.representative, values_in(self._study.model, self.start))

    def _table(self) -> Mapping[str, Any]:
        chain, draw = np.indices((self.chains, self.draws_per_chain))
        columns = {
            _unlike("chain", self.parameters): chain,
            _unlike("draw", self.parameters): draw,
            **self.draws,
            **self._derived,
            _unlike("log_likelihood", self.parameters): self._statistics["total_log_likelihood"],
        }
        return {name: values.ravel() for name, values in columns.items()}

    def to_netcdf(self, path: PathLike) -> None:
        """Write the draws to `path`, as NetCDF in the groups that ArviZ opens. A forecast can go on from it."""
        rows = self._study.rows
        write_draws(
            path,
            estimates=self.draws,
            derived=self._derived,
            statistics=self._statistics,
            observed=dict(zip(rows.names, rows.values.T, strict=True)),
            times=rows.ends,
            held=self._held,
            attributes=self._about,
        )
