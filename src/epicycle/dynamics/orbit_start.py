"""Start a run's uninfected on their disease-free orbit, where R0 and `risk` take them to be.

[initial] has one number for a population that follows the seasons, such as mosquitoes, and that number suits one date
at most. R0 solves only for the compartments that it needs. A run needs all the uninfected but running counts, which
keep their initial values. So do the cases, and so does a total that the model conserves.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from epicycle.arrays import Array
from epicycle.errors import EpicycleError, InputError, NoAnswerError, option_name, warn
from epicycle.expressions import graph as ex
from epicycle.expressions import vectors
from epicycle.expressions.at_instants import SAME_INSTANT
from epicycle.expressions.program import Program
from epicycle.linear.arrays.plan import array_plan_of
from epicycle.linear.arrays.state import disease_free_state, with_given
from epicycle.linear.disease_free import Demography
from epicycle.linear.first_cases import PHASES
from epicycle.linear.linearise import dying_out_note
from epicycle.linear.plan import plan_of
from epicycle.model.array_structure import ArrayStructure
from epicycle.model.grouped import GroupedModel
from epicycle.model.inner import InnerModel
from epicycle.model.periodicity import fault
from epicycle.model.structure import Structure
from epicycle.model.whole_years import in_mean_year, over_span, whole_span
from epicycle.numerics.stepping.follow import Point

if TYPE_CHECKING:
    from epicycle.numerics.stepping.waiting import WaitingRun

_TOLERANCE, _ROUGH = 1e-10, 1e-5
"""Of the orbit: for a run, and for a hint."""
_FAR = 1.25
"""A start is worth a hint if it changes a rate of infection by more than this factor. Empirical."""


class _Healthy:
    """A model's `structure` with nobody infected and no imports. The compartments `wanted` are to be solved for."""

    def __init__(self, structure: Structure | ArrayStructure) -> None:
        flows: list[Any] = list(structure.flows)
        if isinstance(structure, Structure):
            plan = plan_of(structure)
            self.rates, self.amounts = plan.resting, plan.pulses.resting
            of_pulses = iter(self.amounts)
            given = list(structure.disease_free)
        else:
            arrays = array_plan_of(structure)
            self.rates, self.amounts = arrays.resting, arrays.pulses.resting
            of_pulses = (amount for flow, amount in zip(flows, self.amounts, strict=True) if flow.pulse)
            given = [member for each in structure.disease_free for member in each.members.tolist()]
        moving = [flow.quantity for flow in flows]
        # A compartment that no rate or amount depends on only counts, and has no orbit.
        self.wanted = np.setdiff1d(vectors.places_used(moving, "state"), [*structure.infected, *given]).astype(int)
        resting = tuple(
            flow.with_quantity(next(of_pulses) if flow.pulse else rate)
            for flow, rate in zip(flows, self.rates, strict=True)
        )
        self.structure: Any = replace(cast(Any, structure), flows=resting)
        of_orbit = [*self.rates, *(each for flow in resting if flow.pulse for each in flow.pulse.expressions)]
        of_orbit += [value for _, value in structure.given_states]
        self.parameters = vectors.places_used(of_orbit, "parameter")
        self.has_series = any(each.op in ("series", "series_set") for each in ex.walk(of_orbit))

    @cached_property
    def demography(self) -> Demography:
        assert isinstance(self.structure, Structure)
        return Demography(self.structure, self.rates, self.amounts, self.wanted.tolist())


_healthy = lru_cache(maxsize=16)(_Healthy)


def _repeating(model: InnerModel | GroupedModel, start: float) -> InnerModel | GroupedModel:
    """`model`, with any records as one period that holds `start`. Its uninfected must repeat with that period."""
    if model.records and not _healthy(model.structure).has_series:
        model = in_mean_year(model)
    elif model.records:
        first, last = whole_span(model)
        model = over_span(model, min(first, start), max(last, start))
    if error := fault(replace(model, structure=_healthy(model.structure).structure)):
        raise InputError(f"{option_name('from_orbit', True)} needs the uninfected to have an orbit, but in {error}")
    return model


@dataclass(frozen=True, eq=False)
class OnOrbit(Point):
    """A start whose uninfected are as far through their fixed stages as they are in the run `waiting`."""

    waiting: WaitingRun | None = None


class OrbitStart:
    """The state at the time `start`. It keeps the last orbit, as most steps of a fit change only the infection."""

    def __init__(self, start: float, tolerance: float = _TOLERANCE) -> None:
        self.start = start
        self.tolerance = tolerance
        self._key: tuple[object, ...] = ()
        self._uninfected = np.zeros(0)
        self._notes: list[str] = []
        self._waiting: WaitingRun | None = None

    def __call__(self, model: InnerModel | GroupedModel, initial: Array, *, quiet: bool = False) -> Array:
        """`initial` with its uninfected replaced."""
        is_infected = np.isin(np.arange(len(initial)), model.structure.infected)
        uninfected = initial * ~is_infected
        parameters = np.asarray(model.inputs.parameters)[_healthy(model.structure).parameters]
        key = (model.structure, model.period, parameters.tobytes(), uninfected.tobytes())
        if key != self._key:
            self._uninfected = self._on_orbit(model, uninfected)
            self._key = key
        for note in [] if quiet else self._notes:
            warn(note)
        return np.where(is_infected, initial, self._uninfected)

    def point(self, model: InnerModel | GroupedModel, initial: Array, *, quiet: bool = False) -> Point:
        """The same, for a deterministic run to start from."""
        state = self(model, initial, quiet=quiet)
        return OnOrbit(state, waiting=self._waiting)

    def _on_orbit(self, model: InnerModel | GroupedModel, uninfected: Array) -> Array:
        model = _repeating(model, self.start)
        healthy = _healthy(model.structure)
        # A little later, as a run takes a pulse that only rounding parts from its start to have acted.
        phase = np.array([(self.start + SAME_INSTANT * max(abs(self.start), model.period)) % model.period])
        if isinstance(model, GroupedModel):
            orbit = disease_free_state(
                model, healthy.rates, healthy.wanted, self.tolerance, uninfected, healthy.amounts
            )
            state = with_given(model, phase, orbit.at(phase))[0]
        else:
            orbit = healthy.demography.solve(model, self.tolerance, uninfected)
            state = np.array(orbit.at(phase)).ravel()
            for index, value in model.structure.disease_free.items():
                state[index] = Program([value])(model.inputs, phase).item()
        if not (np.isfinite(state).all() and state.min() >= -self.tolerance * state.max()):
            index = int(np.nan_to_num(state, nan=-np.inf, posinf=-np.inf).argmin())
            when = model.calendar.describe(self.start)
            raise NoAnswerError(f"without infection, '{model.compartments[index]}' is {state[index]:.6g} at {when}")
        self._waiting = orbit.run_to(self.start % model.period) if orbit.run_to else None
        self._notes = [dying_out_note(orbit)] if orbit.dies_out else []
        return state.clip(0)


@dataclass(frozen=True)
class Astray:
    """The compartment `name` starts at `given`, and would be at `on_orbit` without infection.

    That is None if it follows a record, as only the mean year was looked at.
    """

    name: str
    given: float
    on_orbit: float | None


def astray(model: InnerModel | GroupedModel, start: float) -> Astray | None:
    """The compartment whose distance from a seasonal orbit changes the rates of infection most, if it does much.

    It serves only a hint, so it is not worth the orbit of a large model, nor that of a record, nor an error.
    """
    if model.kind != "ode" or not isinstance(model, InnerModel):
        return None
    structure = model.structure
    with suppress(EpicycleError), np.errstate(all="ignore"):
        plan, initial = plan_of(structure), model.initial_state(start)
        if not (plan.demography.timing.varies or plan.demography.pulses.matter.any()):
            return None
        on_orbit = OrbitStart(start, _ROUGH)(in_mean_year(model) if model.records else model, initial, quiet=True)
        owners = structure.owners("compartments")
        suspects = np.unique(owners[plan.demography.free])
        # Each in turn is put on its orbit. The first row is the start as it is.
        states = np.vstack([initial, np.where(owners == suspects[:, None], on_orbit, initial)])
        effects = plan.effects(model.inputs, start + model.period * PHASES[:, None], states).sum(axis=0)
        infections = effects[:, plan.picks[plan.new]]
        changes = np.nan_to_num(np.abs(np.log(infections[1:] / infections[0]))).max(axis=1, initial=0.0)
        if changes.max(initial=0.0) > np.log(_FAR):
            index = suspects[changes.argmax()]
            given, there = structure.folded("compartments", np.array([initial, on_orbit]))[:, index]
            is_known = not (model.records and _healthy(structure).has_series)
            return Astray(model.compartments[index], float(given), float(there) if is_known else None)
    return None
