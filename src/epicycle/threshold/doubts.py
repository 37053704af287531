"""Warn where R0 rests on a choice that could have gone another way, and give the other R0."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from epicycle.arrays import Array
from epicycle.errors import EpicycleError, listing
from epicycle.expressions import graph as ex
from epicycle.linear.first_cases import healthy_start
from epicycle.linear.linearise import Linearised, linearise
from epicycle.model.inner import InnerModel
from epicycle.model.printing import as_text
from epicycle.model.reading.equations import reading
from epicycle.threshold.methods import floquet

_RTOL = 1e-7
"""Enough for the six digits that a warning shows."""

_SAME = 2e-6
"""Two readings whose R0 differ by less than this share are not worth a warning."""

_NOTABLE = 0.01
"""The first cases get a warning when they move R0 by more than this share."""

_FEW = 1e-3
"""First cases that change no compartment by this share cannot do so, short of an elasticity of ten."""


def _r0(model: InnerModel, start: Array | None = None) -> float | None:
    """None for a reading or a start that has no R0."""
    try:
        return floquet.reproduction_number(linearise(model, _RTOL / 100, start).linear, _RTOL).value
    except EpicycleError:
        return None


def _table(model: InnerModel, new: Mapping[int, ex.Expr]) -> str:
    texts = as_text(model.structure, list(new.values()), whole=True)
    return ", ".join(f'{model.compartments[index]} = "{text}"' for index, text in zip(new, texts, strict=True))


def _other_reading(model: InnerModel) -> list[str]:
    structure = model.structure
    value = None
    for other in reading.other_readings(structure, model.inputs):
        assert structure.written is not None
        value = _r0(model) if value is None else value
        told = reading.read(structure, structure.written.sides, other, model.settings)
        second = _r0(replace(model, structure=told))
        if value and second and abs(second / value - 1) > _SAME:
            return [
                "the equations can be read in two ways, which agree on the growth rate and the side of 1. "
                f"The one used gives R0 = {value:.7g}, and the other R0 = {second:.7g}. "
                "To choose, add a table [new_infections] with these entries, one on each line.\n"
                f"  Used:  {_table(model, reading.new_infections(structure))}\n"
                f"  Other: {_table(model, other)}"
            ]
    return []


def _depends_on_start(found: Linearised) -> list[int]:
    """The compartments whose disease-free values may remember where they started."""
    needed, state = found.plan.demography.needed, found.state
    if state.moving is None or state.moves is None or state.moves.shape[1] < len(state.moving):
        return needed
    return [index for index in needed if index not in state.moving]


def _first_cases(model: InnerModel, found: Linearised) -> list[str]:
    structure = model.structure
    initial = model.initial_state()
    lasting = _depends_on_start(found)
    infected = list(structure.infected)
    occupied = [initial[index] for index in lasting if initial[index] > 0]
    if not occupied or initial[infected].sum() <= _FEW * min(occupied):
        return []
    used = healthy_start(structure, model.inputs, initial)
    left_out = np.where(np.isin(np.arange(len(initial)), infected), 0.0, initial)
    all_back = healthy_start(structure, model.inputs, initial, every=True)
    for other, words in ((left_out, "Without them"), (all_back, "With all of the infected counted as hosts")):
        changed = [index for index in lasting if abs(other[index] - used[index]) > _FEW * used[index]]
        if not changed:
            continue
        value = _r0(model)
        second = _r0(model, other)
        # Where the first cases are all the hosts there are, there is no choice.
        if value and second and abs(second / value - 1) > _NOTABLE:
            starts = listing(f"{model.compartments[index]} = {used[index]:.6g}" for index in changed)
            return [
                f"the first cases in [initial] are given back to where they were infected, so R0 = {value:.4g} is "
                f"for a start at {starts}. {words}, R0 would be {second:.4g}. "
                "To choose, give the state without infection in a table [disease_free]"
            ]
    return []


def warnings_for(model: InnerModel, found: Linearised) -> list[str]:
    """All that a user should hear of how a model was linearised."""
    if model.kind != "ode":
        return found.warnings
    return found.warnings + _other_reading(model) + _first_cases(model, found)
