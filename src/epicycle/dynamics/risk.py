"""When an import is dangerous: the survival of the branching process of the first cases.

With p_j(t) the chance that a case in compartment j at time t starts a line that survives,

    -p' = (F - V)ᵀ p - p ∘ (Bᵀ p),

where B holds the flows that add a case without taking one away. For one type this gives the closed
form of Bacaër (2007), section 5.3. It is solved for p, not 1 - p, so small chances stay accurate.
The rates are those of individuals: see `individuals` for a model in shares. `backward` solves the equation,
and `vector_risk` does so for a large model. At a pulse the chances jump, as `risk_pulses` says.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from epicycle.arrays import Array
from epicycle.dynamics import individuals
from epicycle.dynamics.arguments import require_times
from epicycle.dynamics.backward import Backward
from epicycle.dynamics.record_risk import every_day, on_record
from epicycle.dynamics.vector_risk import FAINTEST, VectorBackward
from epicycle.errors import InputError, NoAnswerError, as_mapping, by_interface, option_name, unknown, warn
from epicycle.expressions.parser import canonical
from epicycle.linear.arrays.linearise import LinearisedArrays, linearise_arrays
from epicycle.linear.linearise import Linearised, linearise
from epicycle.model.any_model import AnyModel
from epicycle.model.calendar import Calendar, Time
from epicycle.model.grouped import GroupedModel, any_size
from epicycle.model.inner import InnerModel
from epicycle.model.model import Model
from epicycle.model.pulses import Pulses
from epicycle.model.records import recorded_span
from epicycle.model.supply import warn_of_mean_year
from epicycle.numerics import mesh
from epicycle.numerics.graphs import related
from epicycle.numerics.stepping.follow import Point
from epicycle.result import Result, Topic, keeps_warnings
from epicycle.threshold.doubts import warnings_for
from epicycle.threshold.methods import arnoldi
from epicycle.threshold.methods.floquet import require_decay

_MOST_PERIODS, _MOST_TIMES = 1000, 100_000
_COARSE, _FINE = 1e-9, 3e-11
"""The solver's two tolerances. The difference between their answers measures its error."""
_LEAST_ERROR, _MOST_ERROR = 1e-8, 0.05
"""No smaller relative error is claimed, and an answer with a larger one is refused."""
_ORBIT_TOLERANCE = 1e-11
"""Below the solver's own, so that the disease-free orbit adds little to the error."""
_LOOKS = 25
"""So many times in a period show the size of a population."""
_SIZES_MATTER = "The chance depends on the sizes of the populations, and this one takes a value of 1 for one individual"


@dataclass(frozen=True, eq=False)
class Risk(Result):
    """The `probability` that cases brought in at each of `times` start a line that never dies out.

    With `until`, that the line is alive at that time. `error` is absolute, for each time.
    A name in `introduce` that stands for several members has that many cases in each.
    """

    _topic = Topic.DYNAMICS

    times: Array
    probability: Array
    error: Array
    introduce: dict[str, int]
    until: float | None
    _reach: dict[str, tuple[int, int]] = field(repr=False)
    """For each name in `introduce`, how many members have its count, and how many it stands for."""
    _model: AnyModel = field(repr=False)
    _calendar: Calendar = field(repr=False)

    @property
    def _jump_times(self) -> Array:
        """Where the chance jumps, between the first and the last of `times`, unless those are too few to show it.

        It does so only at a pulse into or out of the infected.
        """
        pulses, infected = Pulses(self._model), self._model.structure.infected
        of_cases = np.isin(pulses.table.sources, infected) | np.isin(pulses.table.targets, infected)
        if len(pulses.in_a_period) * np.ptp(self.times) / self._model.period > len(self.times):
            return np.zeros(0)
        instants = pulses.during(self.times.min(), self.times.max(), once=False)
        return np.array([each.time for each in instants if each.acting[of_cases].any()])

    def _table(self) -> Mapping[str, Any]:
        return {"t": self.times, "probability": self.probability, "error": self.error}


def _warn_of_shares(model: InnerModel, found: Linearised, seeded: Array, alive: Array) -> None:
    """Warn where the chance depends on the size of a population that looks like shares.

    It does so only where a line that matters passes from one population to another: within one,
    the scale cancels. `seeded` and `alive` mark where a line starts, and from where it can survive.
    """
    pencil, infected = found.linear.pencil, np.array(model.structure.infected)
    live = (pencil.means != 0) & alive[pencil.rows]
    reached = related(pencil.rows[live], pencil.cols[live], np.flatnonzero(seeded), upstream=False)
    live &= np.isin(pencil.cols, reached)
    population = np.zeros(len(model.compartments), dtype=int)
    for label, members in enumerate(individuals.populations(model.structure)):
        population[members] = label
    ends = population[infected[np.stack([pencil.rows[live], pencil.cols[live]])]]
    crossed = ends[:, ends[0] != ends[1]]
    if not crossed.size:
        return
    times = mesh.probes(pencil.edges)
    states = np.broadcast_to(found.state.at(times), (len(times), len(population)))
    groups = [each for each in individuals.seeming_shares(model, times, states) if population[each[0]] in crossed]
    if groups:
        warn(individuals.shares_note(model, groups, _SIZES_MATTER))


def _any_survives(chances: Array, counts: Array) -> Array:
    """1 - Π (1 - p)^count, without losing a small chance."""
    with np.errstate(divide="ignore"):
        return np.abs(np.expm1(np.log1p(-chances[:, counts > 0]) @ counts[counts > 0]))


@dataclass(frozen=True, eq=False)
class _Import:
    """The cases `by_name` as the user gave them, and their `counts` in each infected compartment."""

    by_name: dict[str, int]
    reach: dict[str, tuple[int, int]]
    counts: Array


def _infected_members(model: AnyModel, name: str) -> tuple[str, list[int]]:
    """The one spelling of `name`, and the places of its members among the infected."""
    structure = model.structure
    position = {member: place for place, member in enumerate(structure.infected)}
    members = structure.members("compartments", name)
    healthy = [member for member in members if member not in position]
    if len(healthy) == len(members):
        known = dict.fromkeys(each.partition("[")[0] for each in model.infected)
        raise unknown("infected compartment", name, list(known))
    if healthy:
        raise InputError(f"'{name}' takes in '{model.compartments[healthy[0]]}', which is not infected")
    selection = model.families.select("compartments", name)
    return canonical(name) if selection is None else selection.text, [position[member] for member in members]


def _introduced(model: AnyModel, introduce: Mapping[str, float]) -> _Import:
    """As in a model's file, an entry for fewer members overrides one that takes them in."""
    cases, places = {}, {}
    for given, count in as_mapping(introduce, "introduce").items():
        name, members = _infected_members(model, given)
        if not (isinstance(count, int | float | np.number) and 0 <= count < 1e18 and count == int(count)):
            raise InputError(f"the cases introduced into '{given}' must be a whole number, 0 or more, not {count}")
        cases[name], places[name] = int(count), set(members)
    counts = np.zeros(len(model.infected), dtype=np.int64)
    owners: dict[int, str] = {}
    for name in sorted(cases, key=lambda each: -len(places[each])):
        for other, member in {owners[each]: each for each in places[name] if each in owners}.items():
            if cases[other] != cases[name] and not places[name] < places[other]:
                raise InputError(f"'{other}' and '{name}' introduce unlike numbers into '{model.infected[member]}'")
        owners |= dict.fromkeys(places[name], name)
        counts[list(places[name])] = cases[name]
    if not counts.any():
        first = model.infected[0]
        flag = f"'{first}=1'" if "[" in first else f"{first}=1"
        example = by_interface(python=f'introduce={{"{first}": 1}}', command=f"--introduce {flag}")
        raise InputError(f"introduce at least one case, as with {example}")
    kept = Counter(owners.values())
    return _Import(by_name=cases, reach={name: (kept[name], len(places[name])) for name in cases}, counts=counts)


def _dates(at: Any) -> list[Time] | None:
    if at is None:
        return None
    dates = [at] if isinstance(at, str) or not np.iterable(at) else list(at)
    for date in dates:
        require_times(at=date)
    return dates


def _times(calendar: Calendar, at: Sequence[Time] | None, until: Time | None) -> tuple[Array, float | None]:
    period = calendar.period
    times = np.arange(365) * period / 365 if at is None else np.array([calendar.time(time) for time in at])
    if not 0 < len(times) <= _MOST_TIMES:
        raise InputError(f"give from 1 to {_MOST_TIMES:,} times")
    if until is None:
        return times, None
    end = calendar.time(until, after=None if at is None else times.max())
    if at is None:
        times = times[times < end] if end > 0 and calendar.first_year is None else times + end - period
    if times.max() > end or end - times.min() > _MOST_PERIODS * period:
        raise InputError(
            f"{option_name('until')}, t = {end:g}, must come after every introduction, "
            f"by at most {_MOST_PERIODS:,} periods"
        )
    return times, end


def _distance(other: Array, probability: Array) -> float:
    return float((np.abs(other - probability) / (probability + 1e-300)).max())


def _accepted(probability: Array, relative: float) -> tuple[Array, float]:
    if not relative <= _MOST_ERROR:
        raise NoAnswerError("the chance of survival could not be computed to within 5%: R0 is too close to 1")
    return probability, relative


def _by_entries(model: InnerModel, counts: Array, times: Array, end: float | None) -> tuple[Array, float]:
    """The probability at the rising `times`, and its relative error."""
    found = linearise(model, _ORBIT_TOLERANCE)
    for note in warnings_for(model, found):
        warn(note)
    require_decay(found.linear)
    scales = individuals.scales_of(model)
    backward = Backward(model, found, scales)
    alive = backward.sustained() if end is None else np.ones(len(counts), dtype=bool)
    individuals.warn_of_unlike_scales(model, scales, model.structure.infected)
    _warn_of_shares(model, found, counts > 0, alive)

    on_rough = None if found.state.rough is None else Backward(model, found, scales, rough=True)

    def chances_from(seeded: Array) -> Array:
        """At the fine tolerance, the coarse one and on the rough orbit. Only what the `seeded` reach is followed."""
        coarse, point = backward.chances(Point(1.0 * (alive & backward.reached(seeded))), times, end, _COARSE)
        fine, point = backward.chances(point, times, end, _FINE)
        if seeded.sum() == 1:
            backward.require_none_lost(point, seeded)
        return np.array([fine, coarse, fine if on_rough is None else on_rough.chances(point, times, end, _FINE)[0]])

    chances = chances_from(counts > 0)
    if np.count_nonzero(counts) > 1:
        # The chances are scaled up together, so one place's can underflow beside another's. It is then taken alone.
        for lost in np.flatnonzero((counts > 0) & alive & (chances[0] == 0).any(axis=0)):
            chances[..., lost] = chances_from(np.arange(len(counts)) == lost)[..., lost]
    probability, coarse, rough = (_any_survives(each, counts) for each in chances)
    relative = 2 * (_distance(coarse, probability) + backward.unsettled) + _distance(rough, probability)
    return _accepted(probability, relative + _LEAST_ERROR)


def _warn_of_shares_among(model: GroupedModel, found: LinearisedArrays, alive: Array) -> None:
    """As `_warn_of_shares` does, wherever the compartments `alive` are in populations of unlike names."""
    families, living = individuals.family_numbers(model), set(np.array(model.structure.infected)[alive].tolist())
    kinds = {
        tuple(np.unique(families[each])) for each in individuals.populations(model.structure) if living & set(each)
    }
    if len(kinds) < 2:
        return
    times = np.linspace(0, model.period, _LOOKS, endpoint=False)
    states = np.broadcast_to(found.state.at(times), (len(times), len(families)))
    if groups := [each for each in individuals.seeming_shares(model, times, states) if living & set(each)]:
        warn(individuals.shares_note(model, groups, _SIZES_MATTER))


def _on_vectors(model: GroupedModel, counts: Array, times: Array, end: float | None) -> tuple[Array, float]:
    """As `_by_entries`, for a large model."""
    found = linearise_arrays(model, _ORBIT_TOLERANCE)
    arnoldi.require_decay(found.linear)
    scales, seeded = individuals.scales_of(model), counts > 0
    own_scales = scales[list(model.structure.infected)]
    backward = VectorBackward(found.linear, own_scales, found.state.at, seeded)
    coarse = backward.chances(1.0 * backward.reached(), times, end, _COARSE)
    fine = backward.chances(coarse.point, times, end, _FINE)
    probability = _any_survives(fine.chances, counts[seeded])
    relative = 2 * (_distance(_any_survives(coarse.chances, counts[seeded]), probability) + fine.unsettled)
    if found.state.rough is not None:
        rough = VectorBackward(found.linear, own_scales, found.state.rough, seeded).chances(
            fine.point, times, end, _FINE
        )
        relative += _distance(_any_survives(rough.chances, counts[seeded]), probability)
    if probability.any() and probability.min() < FAINTEST:
        raise NoAnswerError(f"the chance of survival falls below {FAINTEST:g}, too small to follow in so large a model")
    answer = _accepted(probability, relative + _LEAST_ERROR)
    # Only now, as the model may yet have been written out, which has warnings of its own.
    for note in found.warnings:
        warn(note)
    individuals.warn_of_unlike_scales(model, scales, model.structure.infected)
    _warn_of_shares_among(model, found, fine.point > 0)
    return answer


def _probability(model: AnyModel, counts: Array, times: Array, end: float | None) -> tuple[Array, float]:
    if isinstance(model, GroupedModel):
        try:
            return _on_vectors(model, counts, times, end)
        except NoAnswerError:
            if not model.can_be_written_out:
                raise
    return _by_entries(model.written_out, counts, times, end)


@keeps_warnings
def risk(
    model: Model, introduce: Mapping[str, float], *, at: Sequence[Time] | Time | None = None, until: Time | None = None
) -> Risk:
    """The chance that the cases `introduce`, by compartment, take hold: on each day, or at the times `at`.

    To take hold is to start a line of infection that never dies out or, with `until`, that is alive
    at that time. The cases are too few to use up the susceptibles, and each flow is an independent
    event. They are individuals, so a model of several populations in shares needs [individuals].

    In the `model`'s early phase, the chance p_j(t) for one case in compartment j solves
    -p' = (F - V)ᵀ p - p ∘ (Bᵀ p), where B holds the flows that add a case without taking one away.
    A pulse moves or removes each case by chance, and cases brought in at its very time come after it.
    With groups, {"I[0-4]": 1} is one case in that member, and {"I": 1} is one in each member.
    The result has the `probability` at each of its `times`, and its absolute `error`.

    >>> ec.risk(ec.load("chikungunya-reunion"), {"E": 1}, at=0).probability.round(3)
    array([0.415])
    """
    model = any_size(model).without_observed_series()
    model.require_ode("risk", "Its mean says nothing of chance. Try reproductive-value for when a case counts most")
    model.refuse_fixed_stages("risk")
    cases = _introduced(model, introduce)
    require_times(until=until, optional=True)
    dates = _dates(at)
    model = model.anchored(*(dates or ()), until)
    calendar = model.calendar.anchored(*(dates or ()), until)
    times, end = _times(calendar, dates, until)
    if model.records and dates is None:
        times = every_day(model) if end is None else times[times >= min(recorded_span(model)[0], times[-1])]
    warn_of_mean_year(model.structure.series, model.series_data, calendar)

    def solve(periodic: AnyModel, times: Array, end: float | None) -> tuple[Array, float]:
        unique, back = np.unique(times if end is not None else np.mod(times, periodic.period), return_inverse=True)
        probability, relative = _probability(periodic, cases.counts, unique, end)
        return probability[back], relative

    probability, relative = on_record(model, times, end, solve) if model.records else solve(model, times, end)
    return Risk(
        times=times,
        probability=probability,
        error=relative * probability,
        introduce=cases.by_name,
        until=end,
        _reach=cases.reach,
        _model=model,
        _calendar=calendar,
    )
