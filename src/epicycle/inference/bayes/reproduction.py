"""The posterior of the seasonal R0: that of the model at each draw."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from epicycle.arrays import Array
from epicycle.errors import EpicycleError, collected_warnings
from epicycle.expressions import graph as ex
from epicycle.inference.bayes.convergence import Mixing, effective_size
from epicycle.inference.bayes.sampling import Sample
from epicycle.inference.bayes.scales import Scales
from epicycle.inference.spreading import Spread, Watch
from epicycle.model.grouped import GroupedModel
from epicycle.model.inner import InnerModel
from epicycle.threshold.methods.choice import averaged_r0
from epicycle.threshold.problem import problem_of
from epicycle.threshold.reproduction import number_of

_RTOL = 1e-5
"""Far below the Monte Carlo error of any quantile."""
_WORK, _FEWEST, _MOST = 200_000, 1000, 40_000
"""R0 is found for so many draws over the number of compartments, within those limits. Empirical."""
_IN_HASTE = 400
"""The draws for which it is found after an interruption."""
_PROBES = 5
"""A model that has no R0 at so many draws, from end to end of the posterior, is taken to have none."""
_IN_A_TASK = 250
_SAME = 1e-9
"""Values that differ by less than this share do so by rounding."""
MOST_MISSING = 0.025
"""If a greater share of the draws have no R0, they could hold an end of its interval."""


class Chance(NamedTuple):
    value: float
    error: float


class Numbers(NamedTuple):
    """R0 at each walker of every `stride`-th step, as (chain, step, walker). Where it is NaN, `why` may say why."""

    values: Array
    stride: int
    why: str

    @property
    def missing(self) -> float:
        return float(np.isnan(self.values).mean())

    @property
    def is_known(self) -> bool:
        return self.missing <= MOST_MISSING

    @property
    def is_fixed(self) -> bool:
        return bool(np.ptp(self._filled) <= _SAME * self._filled.max())

    @property
    def _filled(self) -> Array:
        """The diagnostics can take no gaps."""
        return np.where(np.isnan(self.values), np.nanmedian(self.values), self.values)

    def mixing(self) -> Mixing | None:
        return Mixing.of(self._filled) if self.is_known and not self.is_fixed else None

    def above_one(self) -> Chance:
        """The share of the draws in which R0 exceeds 1, and its Monte Carlo error."""
        is_above = 1.0 * (self._filled > 1)
        share = float(is_above[~np.isnan(self.values)].mean())
        if self.is_fixed:
            return Chance(share, 0.0)
        size = effective_size(is_above if 0 < share < 1 else self._filled)
        # By Laplace's rule of succession, so that draws which all agree do not claim certainty.
        shrunk = (share * size + 1) / (size + 2)
        return Chance(share, math.sqrt(shrunk * (1 - shrunk) / size))

    def at_all_steps(self, sample: Sample) -> Array:
        values = np.full(sample.heights.shape, np.nan)
        values[:, :: self.stride] = self.values
        return values


def _number(model: InnerModel | GroupedModel, is_timeless: bool) -> float:
    """Where nothing depends on the time, R0 is that of the averaged rates, which is several times quicker."""
    problem = problem_of(model, _RTOL, quiet=True)
    if is_timeless and problem.kind == "ode":
        averaged = averaged_r0(problem)
        if math.isfinite(averaged):
            return averaged
    return number_of(model, problem, None, rtol=_RTOL).value


def _numbers(task: tuple[InnerModel | GroupedModel, list[dict[str, float]]], watch: Watch) -> list[float | str]:
    """R0 at each set of values, or why there is none. The fitted model's warnings are given once, elsewhere."""
    model, draws = task
    is_timeless = not model.structure.has_pulses and not ex.walk(model.structure.rates, ex.ON_TIME)
    found: list[float | str] = []
    for values in draws:
        watch.check()
        try:
            with collected_warnings():
                # The chains kept one reading of the equations. The R0 is that of a file with these values.
                found.append(_number(model.varied(values).with_parameters(), is_timeless))
        except EpicycleError as error:
            found.append(str(error))
        watch.advance()
    return found


def numbers_of(
    model: InnerModel | GroupedModel, scales: Scales, sample: Sample, spread: Spread | None
) -> Numbers | None:
    """None if the `spread` is interrupted. Without one, a few draws are taken in haste."""
    most = _IN_HASTE if spread is None else np.clip(_WORK // len(model.compartments), _FEWEST, _MOST)
    stride = math.ceil(sample.heights.size / most)
    points = sample.points[:, ::stride]
    # A walker that stays where it is repeats its draw.
    distinct, places = np.unique(points.reshape(-1, len(scales)), axis=0, return_inverse=True)
    draws = [scales.named(values) for values in scales.values(distinct)]
    probed = _numbers((model, draws[:: math.ceil(len(draws) / _PROBES)]), Watch())
    if all(isinstance(each, str) for each in probed):
        return Numbers(np.full(points.shape[:-1], np.nan), stride, str(probed[0]))
    tasks = [(model, draws[first : first + _IN_A_TASK]) for first in range(0, len(draws), _IN_A_TASK)]
    if spread is not None:
        spread.expect(len(draws))
    parts = [_numbers(task, Watch()) for task in tasks] if spread is None else spread.map(_numbers, tasks)
    found = [each for part in parts for each in part or ()]
    if len(found) < len(draws):
        return None
    values = np.array([math.nan if isinstance(each, str) else each for each in found])
    why = next((each for each in found if isinstance(each, str)), "")
    return Numbers(values[places.ravel()].reshape(points.shape[:-1]), stride, why)
