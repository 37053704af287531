"""Many random runs of a model of flows, in which each flow is an independent event.

A model without groups is compiled as straight lines of code, and runs in `jumps`. With groups, see `group_runs`.
"""

from __future__ import annotations

import contextlib
from functools import lru_cache
from itertools import pairwise

import numpy as np

from epicycle.arrays import Array
from epicycle.compiled.cache import generated
from epicycle.compiled.source import bounds_source
from epicycle.dynamics import group_runs, individuals
from epicycle.dynamics.arguments import setting
from epicycle.dynamics.ensembles import CELLS, NOWHERE, Cells, Runs, cells_within, require_bounds
from epicycle.dynamics.system import System, starting_state
from epicycle.errors import InputError, NoAnswerError, listing, option_name, unknown, warn
from epicycle.expressions.program import Program
from epicycle.model.any_model import AnyModel
from epicycle.model.grouped import GroupedModel
from epicycle.model.inner import InnerModel
from epicycle.model.structure import Structure
from epicycle.numerics.stepping import jumps
from epicycle.numerics.stepping.follow import Point
from epicycle.numerics.threads import Progress

METHODS = ("exact", "leap")
MOST_EVENTS = 1_000_000_000
"""Of one run, in one period."""
_MOST_EXACT = 2**52
"""Beyond this a float cannot tell a whole number from a fraction."""
_PLAINLY_COUNTS = 1000
"""A name with groups whose largest member starts above this is no share, nor a percentage, so it may be rounded."""
_CELLS_IN_A_CALL = 2 * CELLS
"""Compiled code cannot be interrupted, so it is given only a period or two at a time."""
_LOOKS = 25
"""So many times in the first period show whether a population grows."""


@lru_cache(maxsize=32)
def _bounds(structure: Structure) -> tuple[str, Program]:
    require_bounds(structure.rates)
    source, inputs = bounds_source(structure.guarded_rates)
    return source, Program(inputs)


def cells_of(system: System, times: Array) -> Cells:
    return cells_within(system.model, times, _bounds(system.model.structure)[1], system.schedule)


def _first_counts(model: InnerModel | GroupedModel, scales: Array, start: float, on_orbit: Array | None) -> Array:
    """[initial] in individuals. A share seldom gives a whole number of them, so it is rounded. A count is not,
    unless it is one of many members, as when a town's people are shared among the ages. Nor is an orbit whole, so
    the uninfected of a start `on_orbit` are rounded, unless they look like shares.
    """
    if on_orbit is None and not model.structure.initial and len(model.infected) < len(model.compartments):
        raise InputError("a stochastic run needs whole numbers of individuals, and the model has no [initial] table")
    state, rounded = (starting_state(model, start) if on_orbit is None else on_orbit) * scales, []
    uninfected = np.setdiff1d(np.arange(len(state)), model.structure.infected)
    if on_orbit is not None and state[uninfected].max(initial=0.0) > 1:
        state[uninfected] = np.round(state[uninfected])
    is_count = np.zeros(len(state), dtype=bool)
    for family in model.families.indexed("compartments").values():
        is_count[family.members] = _PLAINLY_COUNTS < state[family.members].max() <= _MOST_EXACT
    for name, value, scale, may_round in zip(model.compartments, state.tolist(), scales, is_count, strict=True):
        if value <= _MOST_EXACT and abs(value - round(value)) <= 1e-9 * max(value, 1e-3):
            continue
        if scale == 1 and not may_round:
            raise InputError(
                f"a stochastic run counts individuals, but '{name}' starts at {value:.10g}. "
                f"Give whole numbers, as with {setting(name, max(round(min(value, 1e15)), 1))}, and rates that suit "
                "counts. If the values are shares, say how many a value of 1 stands for in a table [individuals]"
            )
        if value > _MOST_EXACT or (round(value) == 0 and not may_round):
            raise InputError(
                f"by [individuals], '{name}' starts with {value:.4g} individuals, which a stochastic run cannot "
                f"count. For one individual, use {setting(name, f'{1 / scale:.10g}')}"
            )
        rounded.append(f"{name} from {value:.10g} to {round(value)}")
    if rounded:
        warn(f"the start is rounded to whole individuals: {listing(rounded, 8)}")
    return np.round(state)


def _warn_of_shares(model: InnerModel, state: Array, start: float, end: float) -> None:
    """Whole numbers can be shares too, as S = 1 is. They are not if the population goes on to grow."""
    times = np.linspace(start, min(end, start + model.period), _LOOKS)
    groups = individuals.seeming_shares(model, times, np.tile(state, (len(times), 1)))
    if groups:
        with contextlib.suppress(NoAnswerError):
            groups = individuals.seeming_shares(model, times, System(model).path(Point(state), times).states)
    if groups:
        warn(individuals.shares_note(model, groups, "These runs take a value of 1 for one individual"))


def run_ensemble(
    model: AnyModel,
    times: Array,
    runs: int,
    seed: int,
    method: str,
    threads: int | None,
    progress: Progress,
    *,
    on_orbit: Array | None = None,
) -> tuple[Array, Array]:
    """The states and the counts of the flows, in individuals, with the axes (run, time, column).

    A state `on_orbit` takes the place of [initial].
    """
    if method not in METHODS:
        raise unknown("method", method, METHODS)
    if seed < 0:
        raise InputError(f"the seed must be 0 or more, not {seed}")
    # Equations become flows only once they are written out.
    if not (isinstance(model, GroupedModel) and model.groups) or model.structure.from_equations:
        model = model.written_out
    elif isinstance(model, GroupedModel):
        model = model.in_stages
    scales = individuals.scales_of(model)
    first = _first_counts(model, scales, times[0], on_orbit)
    if model.groups:
        return group_runs.run_groups(model, scales, first, times, runs, seed, method, threads, progress)
    model = model.written_out
    System(model).check_rates(first / scales, times[0], times[-1])
    _warn_of_shares(model, first / scales, times[0], times[-1])
    individuals.warn_of_unlike_scales(model, scales, range(len(scales)))
    counted, owners = individuals.in_counts(model, scales)
    ensemble = _Ensemble(model, counted, scales, first, times, runs=runs, seed=seed, leaping=method == "leap")
    states, counts = ensemble.run_all(threads, progress)
    own = len(model.structure.flows)
    for extra, owner in enumerate(owners, start=own):
        if owner is not None:
            counts[..., owner] += counts[..., extra]
    return states, counts[..., :own]


class _Ensemble(Runs):
    """The runs of a `model` without groups. `counted` has its flows in individuals."""

    def __init__(
        self,
        model: InnerModel,
        counted: InnerModel,
        scales: Array,
        first: Array,
        times: Array,
        *,
        runs: int,
        seed: int,
        leaping: bool,
    ) -> None:
        super().__init__(model, scales, first, times, runs, seed, len(counted.structure.flows))
        system = System(counted)
        self.structure = counted.structure
        self.leaping = leaping
        self.cells = cells_of(system, times)
        last = len(self.cells.rows)
        self.pauses = sorted({*range(0, last, _CELLS_IN_A_CALL), *self.cells.instants, last})
        self.ends = system.code.ends
        self.inputs = system.code.rates.constants(model.inputs)
        self.rates = generated(system.code.rates.source)
        self.bounds = generated(_bounds(counted.structure)[0])
        self.cross_cells = jumps.compiled_run()

    def run(self, index: int, random: np.random.Generator) -> None:
        state = np.append(self.first, NOWHERE)
        for begin, end in pairwise(self.pauses):
            if self.cancelled.is_set():
                return
            # A pause for a pulse does not renew the budget.
            if begin % _CELLS_IN_A_CALL == 0:
                budget = MOST_EVENTS
            status, flow, t, steps = self.cross_cells(
                self.rates,
                self.bounds,
                self.inputs,
                self.cells.table[begin:end],
                self.ends,
                self.cells.edges[begin : end + 1],
                self.cells.rows[begin:end],
                self.leaping,
                random,
                state,
                self.states[index],
                self.counts[index],
                budget,
            )
            budget -= steps
            if status == jumps.BAD_RATE:
                raise self.bad_rate(self.structure.describe(self.structure.flows[flow]), t, index)
            if status == jumps.TOO_MANY:
                raise self._too_many_events(state[:-1], t)
            self.apply_pulses(end, state[:-1], index, random)

    def _too_many_events(self, state: Array, t: float) -> NoAnswerError:
        largest = self.model.compartments[int(state.argmax())]
        when = self.model.calendar.describe(t)
        advice = "It blows up" if self.leaping else f"Try {option_name('method', 'leap')}"
        return NoAnswerError(f"by {when}, '{largest}' is too large to follow in {MOST_EVENTS:,} events. {advice}")
