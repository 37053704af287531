"""Run the chains until the estimates and R0 have converged, the budget is spent, or the user stops them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

from epicycle.arrays import Array
from epicycle.errors import NoAnswerError
from epicycle.inference.bayes.convergence import Mixing, why_unconverged
from epicycle.inference.bayes.density import Refusals, Target
from epicycle.inference.bayes.reproduction import Numbers, numbers_of
from epicycle.inference.bayes.sampling import Plan, Sample, Sampler
from epicycle.inference.spreading import Spread
from epicycle.model.grouped import GroupedModel
from epicycle.model.inner import InnerModel


@dataclass(frozen=True, eq=False)
class Run:
    """The `sample` of the `target`, and the `numbers` that R0 has in it."""

    plan: Plan
    target: Target
    sample: Sample
    numbers: Numbers
    refusals: Refusals
    interrupted: bool

    @cached_property
    def r0_mixing(self) -> Mixing | None:
        return self.numbers.mixing()

    @property
    def unconverged(self) -> str:
        """Why, or "" if the chains have converged."""
        if not self.sample.warm:
            return "they were stopped in their warm-up"
        mixing = {f"'{name}'": each for name, each in zip(self.target.scales.names, self.sample.mixing, strict=True)}
        return why_unconverged(mixing if self.r0_mixing is None else {**mixing, "R0": self.r0_mixing})


def run_chains(model: InnerModel | GroupedModel, target: Target, start: Array, plan: Plan, spread: Spread) -> Run:
    """R0 costs more than the estimates do, so it is looked at only once they are good enough."""
    sampler = Sampler(target, plan, spread)

    def run_of(sample: Sample) -> Run:
        numbers = numbers_of(model, target.scales, sample, spread) or numbers_of(model, target.scales, sample, None)
        assert numbers is not None
        return Run(plan, sampler.target, sample, numbers, sampler.refusals, spread.interrupted)

    sample = run = None
    for sample in sampler.samples(start):
        run = run_of(sample) if all(each.is_converged for each in sample.mixing) else None
        if run is not None and (run.interrupted or not run.unconverged):
            break
    if sample is None:
        raise NoAnswerError("the fit was interrupted before it had found any values that suit the data")
    return run or run_of(sample)
