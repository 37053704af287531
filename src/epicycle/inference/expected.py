"""A study's deterministic run, and the likelihood of its data round that run."""

from __future__ import annotations

from epicycle.arrays import Array
from epicycle.dynamics.observing import Observing
from epicycle.inference.prediction import Predictor
from epicycle.inference.study import Study
from epicycle.model.grouped import GroupedModel
from epicycle.model.inner import InnerModel


class Expected(Predictor):
    """Make it once, and call it with the study's model at any values. `observing` has the study's laws."""

    def __init__(self, study: Study) -> None:
        super().__init__(study.model, study.rows, study.observed.tallies, study.start, from_orbit=study.from_orbit)
        self.observing = Observing(study.observed, study.model)

    def __call__(self, model: InnerModel | GroupedModel) -> Array:
        """With the axes (row, compartments + tallies)."""
        [columns] = self.phases(model)
        return columns


def log_likelihood_by_row(study: Study, model: InnerModel | GroupedModel, expected: Expected | None = None) -> Array:
    """It is -inf for a row that cannot occur. Whoever asks more than once should pass `expected`."""
    expected = expected or Expected(study)
    observing = expected.observing.with_model(model)
    return observing.log_densities(study.rows.ends, expected(model), study.rows.values).sum(axis=1)
