"""The values that a fit held fixed, so that its draws are not used in silence with others.

Parameters and initial values may be defined from the estimates. So all of them are kept as they come out at one set of
estimates, and another model is compared at that same set.
"""

from __future__ import annotations

import math
from collections import defaultdict
from typing import NamedTuple

from epicycle.inference.short_form import REPORTING
from epicycle.model.grouped import GroupedModel
from epicycle.model.inner import InnerModel

_SAME = 1e-9
"""Values that differ by less than this share do so by rounding, as in a model file that was saved."""


def values_in(model: InnerModel | GroupedModel, start: float) -> dict[str, float]:
    """Every parameter, and every compartment's initial value with its stages added up."""
    initial: dict[str, float] = defaultdict(float)
    for name, value in zip(model.compartments, model.initial_state(start).tolist(), strict=True):
        initial[name] += value
    return {**model.parameters, **initial}


def _shown(value: float | None) -> str:
    return "absent" if value is None else f"{value:.10g}"


class Held(NamedTuple):
    """The fitted model's `values`, when the estimates are the `representative` ones."""

    representative: dict[str, float]
    values: dict[str, float]

    def differences(self, model: InnerModel | GroupedModel, start: float) -> list[str]:
        """In words. A name that is new in `model` is none, unless it is a reporting share where the fit had none."""
        now = values_in(model.varied(self.representative), start)
        names = [*self.values, *(name for name in now if name.rstrip("_") == REPORTING and name not in self.values)]
        return [
            f"'{name}' was {_shown(self.values.get(name))} and is now {_shown(now.get(name))}"
            for name in names
            if not math.isclose(self.values.get(name, math.nan), now.get(name, math.nan), rel_tol=_SAME)
        ]
