"""Warn where R0 rests on a choice that could have gone another way, and give the other R0."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cache

import numpy as np

from epicycle.arrays import Array
from epicycle.errors import EpicycleError, listing
from epicycle.expressions import graph as ex
from epicycle.linear.arrays import first_cases as arrays_first_cases
from epicycle.linear.arrays.linearise import LinearisedArrays, linearise_arrays
from epicycle.linear.first_cases import healthy_start
from epicycle.linear.linearise import Linearised, linearise
from epicycle.model.any_model import AnyModel
from epicycle.model.inner import InnerModel
from epicycle.model.printing import as_text
from epicycle.model.reading.equations import reading
from epicycle.threshold.methods import arnoldi, choice
from epicycle.threshold.methods.estimate import Estimate

_RTOL = 1e-7
"""Enough for the six digits that a warning shows."""

_ROUGHLY = 1e-4
"""Enough for the four digits of the warning about the first cases."""

_SAME = 2e-6
"""Two readings whose R0 differ by less than this share are not worth a warning."""

_NOTABLE = 0.01
"""The first cases get a warning when they move R0 by more than this share."""

_FEW = 1e-3
"""First cases that change no compartment by this share cannot do so, short of an elasticity of ten."""


def _number(found: Linearised) -> Estimate:
    return choice.reproduction_number(found.linear, choice.applicable(found.linear)[0], None, _RTOL)


def _r0(model: InnerModel, start: Array | None = None) -> float | None:
    """None for a reading or a start that has no R0."""
    try:
        return _number(linearise(model, _RTOL / 100, start)).value
    except EpicycleError:
        return None


def _r0_as_read(model: InnerModel, found: Linearised, known: Estimate | None) -> float | None:
    """The R0 that the others are set against. The orbit is found again only if `found` is too rough for it."""
    if known is None:
        with suppress(EpicycleError):
            known = _number(found)
    if known is not None and known.error <= _RTOL * known.value:
        return known.value
    return _r0(model)


def _table(model: InnerModel, new: Mapping[int, ex.Expr]) -> str:
    texts = as_text(model.structure, list(new.values()), whole=True)
    return ", ".join(f'{model.compartments[index]} = "{text}"' for index, text in zip(new, texts, strict=True))


def _other_reading(model: InnerModel, as_read: Callable[[], float | None]) -> list[str]:
    structure = model.structure
    for other in reading.other_readings(structure, model.inputs):
        assert structure.written is not None
        value = as_read()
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


def _first_cases(model: InnerModel, found: Linearised, as_read: Callable[[], float | None]) -> list[str]:
    lasting = _depends_on_start(found)
    if not lasting:
        return []
    structure = model.structure
    initial = model.initial_state()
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
        value = as_read()
        second = _r0(model, other)
        # Where the first cases are all the hosts there are, there is no choice.
        if value and second and abs(second / value - 1) > _NOTABLE:
            return [_first_cases_note(model, changed, used, value, words, second)]
    return []


def _first_cases_note(model: AnyModel, changed: list[int], used: Array, value: float, words: str, second: float) -> str:
    starts = listing(
        (f"{model.compartments[index]} = {used[index]:.6g}" for index in changed), 8 if model.groups else 30
    )
    return (
        f"the first cases in [initial] are given back to where they were infected, so R0 = {value:.4g} is "
        f"for a start at {starts}. {words}, R0 would be {second:.4g}. "
        "To choose, give the state without infection in a table [disease_free]"
    )


def first_cases_of_vectors(found: LinearisedArrays, known: Estimate | None) -> list[str]:
    """The same doubt for a large model. It has no equations, and so no other."""
    model = found.linear.model
    used = arrays_first_cases.healthy_start(model)
    left_out = np.where(model.structure.is_infected, 0.0, model.initial_state())
    read = found.plan.wanted if found.state.moving is None else np.union1d(found.plan.wanted, found.state.moving)
    changed = read[np.abs(left_out - used)[read] > _FEW * used[read]].tolist()
    if changed:
        with suppress(EpicycleError):
            value = (known or arnoldi.reproduction_number(found.linear, _ROUGHLY)).value
            other = linearise_arrays(model, _ROUGHLY / 100, left_out).linear
            second = arnoldi.reproduction_number(other, _ROUGHLY).value
            if value and second and abs(second / value - 1) > _NOTABLE:
                return [_first_cases_note(model, changed, used, value, "Without them", second)]
    return []


def doubts_about(model: InnerModel, found: Linearised, known: Estimate | None = None) -> list[str]:
    """A warning for each choice that moves R0. `known` is the R0 of `found`, if the caller has it."""

    # Most models raise no doubt, so their R0 is not computed until one needs it.
    @cache
    def as_read() -> float | None:
        return _r0_as_read(model, found, known)

    return _other_reading(model, as_read) + _first_cases(model, found, as_read)


def warnings_for(model: InnerModel, found: Linearised) -> list[str]:
    """All that a user should hear of how a model was linearised."""
    return found.warnings + doubts_about(model, found)
