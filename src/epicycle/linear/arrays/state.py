"""The state of a large model's uninfected compartments when nobody is infected.

`Demography` holds the model's equations without infection, as vectors. It finds which compartments matter and can
move at all, and hands those to `numerics.periodic.long`, which finds and confirms their equilibrium or their orbit.
Pulses make that orbit jump.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property, partial
from itertools import pairwise
from typing import Any

import numpy as np

from epicycle.arrays import Array, Sampler
from epicycle.errors import listing
from epicycle.expressions import graph as ex
from epicycle.expressions import vectors
from epicycle.expressions.at_instants import JUST_BEFORE
from epicycle.expressions.graph import Expr
from epicycle.expressions.operations import JUMPS
from epicycle.expressions.sparse_jacobian import Links, SparseJacobian
from epicycle.expressions.vector_program import Staged, VectorProgram, pieces_of
from epicycle.linear.arrays.first_cases import healthy_start
from epicycle.linear.arrays.timetable import Timetable, with_edges_at
from epicycle.linear.disease_free import BALANCED, DiseaseFree, no_orbit, placed
from epicycle.linear.populations import ALL_BUT_GONE
from epicycle.model.grouped import GroupedModel
from epicycle.model.pulses import Instant
from epicycle.model.timing import Timing
from epicycle.numerics.periodic.field import TRACE, NoOrbit
from epicycle.numerics.periodic.long.equilibrium import settled_equilibrium
from epicycle.numerics.periodic.long.field import Jump, LongField, Settled
from epicycle.numerics.periodic.long.orbit import plain_run, settled_orbit

_FINEST = 1e-12
"""The finest tolerance of an orbit. Leaps magnify the rounding of a lap to about this."""
_ROUGHLY = 1e-6
"""The tolerance of a run that only looks for a fault."""
_SPREADS = (0.5, 20.0)
"""Of the logarithms of random sizes: near the start, and far enough from it to trip any switch."""
_MOST_RUNS = 100
"""With more runs of neighbouring places than this, slices gain little."""
_FEW_TIMES = 8
"""While compartments still fill one another, so many times of the period are tried in each round."""


_Placed = list[tuple[Array, Expr]]


class Demography:
    """The equations without infection, of the compartments `wanted` and of those that act on them.

    Those compartments are `needed`. `net` has the slope of each, and `gross` its gains plus its losses.
    `amounts` are to the pulses what `resting` is to the rates. `jump` is what they add at the times `pulse_times`.
    """

    def __init__(
        self, model: GroupedModel, resting: Sequence[Expr], wanted: Array, amounts: Sequence[Expr] = ()
    ) -> None:
        self.model = model
        structure = model.structure
        self.size = len(structure.compartments)
        self.timetable = Timetable(model)
        moved = self.timetable.when_acting(amounts or [ex.ZERO] * len(resting))
        links = Links(structure.slopes([a + b for a, b in zip(resting, moved, strict=True)]), self.size)
        self.needed = links.acting_on(np.asarray(wanted, dtype=int))
        if self.timetable.instants:
            # A pulse of a fixed number does not read its source, but that must hold enough.
            table = self.timetable.pulses.table
            sources = table.sources[np.isin(table.targets, self.needed) & ~table.once & (table.sources < self.size)]
            self.needed = links.acting_on(np.setdiff1d(np.union1d(self.needed, sources), self._not_solved()))
        self.net, self.gross = self._net_and_gross(resting)
        self._pulse_changes = self._changes(moved)
        self.jump, self._gross_jump = self._net_and_gross(moved)
        self._instants = [] if self.jump is ex.ZERO else self.timetable.touching(self.needed)
        self.pulse_times = np.array([each.time for each in self._instants])
        self.timing = Timing([self.net], structure.program)
        self.features = self.timing.over_period(model.inputs)

    @property
    def is_still(self) -> bool:
        """Whether it is plain that nothing needed ever moves."""
        return self.net is ex.ZERO and self.jump is ex.ZERO

    def _not_solved(self) -> Array:
        structure = self.model.structure
        return np.concatenate([structure.infected, *(each.members for each in structure.disease_free)])

    def _changes(self, rates: Sequence[Expr]) -> tuple[_Placed, _Placed]:
        """The gains and the losses of the needed compartments."""
        gains: _Placed = []
        losses: _Placed = []
        for flows, rate in zip(self.model.structure.flows, rates, strict=True):
            for ends, changes in ((flows.targets, gains), (flows.sources, losses)):
                if ends is not None and len(touching := np.flatnonzero(np.isin(ends, self.needed))):
                    changes.append((np.searchsorted(self.needed, ends[touching]), vectors.gather(rate, touching)))
        return gains, losses

    def _net_and_gross(self, rates: Sequence[Expr]) -> tuple[Expr, Expr]:
        gains, losses = self._changes(rates)
        sizes = [(at, ex.apply("abs", rate)) for at, rate in gains + losses]
        return vectors.assemble(len(self.needed), gains, losses), vectors.assemble(len(self.needed), sizes)

    @cached_property
    def _balances(self) -> tuple[VectorProgram, VectorProgram]:
        return VectorProgram([self.net, self.gross]), VectorProgram([self.jump, self._gross_jump])

    def _unbalanced(self, times: Array, states: Sampler) -> Array:
        """Which needed compartments would change at any of `times`, or at a pulse. What is not finite changes none."""
        found = np.zeros(len(self.needed), dtype=bool)
        for balance, when in zip(self._balances, (times, self.pulse_times), strict=True):
            for piece in pieces_of(when, self.size) if len(when) else ():
                net, gross = balance.run(self.model.inputs, piece, states(piece))
                found |= np.atleast_2d(np.abs(net) > BALANCED * gross).any(axis=0)
        return found

    def _unbalanced_at(self, start: Array) -> Array:
        return self._unbalanced(self.features.probes[: None if self.timing.varies else 1], lambda t: start)

    def units(self, start: Array) -> Array:
        """A typical size for each compartment: its start, or else the largest start, or 1."""
        return np.where(start > 0, start, start[self.needed].max(initial=0.0) or 1.0)

    def changing(self, start: Array) -> Array:
        """The places of the needed compartments that can ever change, as random states show."""
        changing = self._unbalanced_at(start)
        if not changing.any():
            return self.needed[changing]
        random, units = np.random.default_rng(0), self.units(start)

        def random_states(times: Array) -> Array:
            places = self.needed[changing]
            logs = random.choice(_SPREADS, (len(times), 1)) * random.uniform(-1, 1, (len(times), len(places)))
            return placed(start, places, units[places] * np.exp(logs))

        probes = self.features.probes
        times = few = probes[:: 1 + len(probes) // _FEW_TIMES]
        # Those that change may fill others, so this goes on until no more join.
        while not changing.all():
            fresh = self._unbalanced(times, random_states) & ~changing
            if not fresh.any() and times is probes:
                break
            changing |= fresh
            times = few if fresh.any() else probes
        return self.needed[changing]

    def slopes_of(self, places: Array) -> Expr:
        """Of some of the needed compartments."""
        return vectors.gather(self.net, np.searchsorted(self.needed, places))

    def _jumps(self, start: Array, changing: Array) -> tuple[dict[float, Jump], SparseJacobian | None]:
        """Those of the compartments `changing`, and the Jacobian of what they add."""
        from scipy.sparse import eye_array

        times = [each.time for each in self.timetable.touching(changing)] if self._instants else []
        if not times:
            return {}, None
        inputs, rows = self.model.inputs, np.searchsorted(self.needed, changing)
        jacobian = SparseJacobian(vectors.gather(self.jump, rows), changing, self.size)
        sides = [vectors.gather(vectors.assemble(len(self.needed), each), rows) for each in self._pulse_changes]
        vector = vectors.Given("changing", len(changing)).on()
        staged = Staged(vectors.with_states(sides, changing, vector), inputs, [vector], start)

        def after(season: Any, x: Array) -> Array:
            gained, lost = staged.at(season, _traced(x))
            # Where all are taken, exactly none stay.
            return np.where(np.abs(x - lost) <= BALANCED * np.abs(lost), 0.0, x - lost) + gained

        is_linear = not np.isin(changing, vectors.places_used(jacobian.factors, "state")).any()
        latest: dict[float, Any] = {}

        def derivative(time: float, x: Array) -> Any:
            if not (is_linear and time in latest):
                state = placed(start, changing, _traced(x))[None]
                latest[time] = eye_array(len(x)) + jacobian.mean(inputs, np.array([time]), np.ones(1), lambda t: state)
            return latest[time]

        pairs = zip(times, staged.seasons(np.array(times)), strict=True)
        return {time: Jump(partial(after, season), partial(derivative, time)) for time, season in pairs}, jacobian

    def field(self, start: Array, changing: Array) -> LongField:
        """The equations of the compartments `changing`. The others stay at `start`."""
        inputs = self.model.inputs
        slopes = self.slopes_of(changing)
        jacobian = SparseJacobian(slopes, changing, self.size)
        # The solver's own vector takes the place of the changing states, so all else can be computed ahead.
        vector = vectors.Given("changing", len(changing)).on()
        staged = Staged(vectors.with_states([slopes], changing, vector), inputs, [vector], start)

        def slope(season: Any, x: Array) -> Array:
            return vectors.widened(staged.at(season, _traced(x))[0], len(x))

        def mean_jacobian(times: Array, weights: Array, path: Sampler) -> Any:
            return jacobian.mean(inputs, times, weights, lambda t: placed(start, changing, _traced(path(t))))

        units = self.units(start)[changing]
        jumps, of_jumps = self._jumps(start, changing)
        switches = [each for each in ex.walk([slopes, self.jump], ex.ON_STATE) if each.op in JUMPS]
        factors = jacobian.factors + (of_jumps.factors if of_jumps else [])
        nonlinear = np.isin(changing, vectors.places_used(factors + switches, "state"))
        times = np.array(list(jumps))
        field = LongField(
            seasons=staged.seasons,
            slope=slope,
            jacobian=mean_jacobian,
            pattern=jacobian.pattern + of_jumps.pattern if of_jumps else jacobian.pattern,
            units=units,
            edges=with_edges_at(times, self.features.edges),
            stops=with_edges_at(times, self.features.stops),
            nonlinear=nonlinear,
            jumps=jumps,
        )
        return field if nonlinear.any() else field.wary_unless_positive()

    def _check_amounts(self, before: Callable[[float], Array | None]) -> None:
        """Refuse a pulse that is negative, or takes more than there is, in the state `before` it."""
        table, infected = self.timetable.pulses.table, self.model.structure.infected
        healthy = ~(np.isin(table.sources, infected) | np.isin(table.targets, infected))
        for instant in self._instants:
            if (state := before(instant.time)) is not None:
                state = with_given(self.model, np.array(instant.time - JUST_BEFORE * self.model.period), state)
                self.timetable.pulses.amounts(Instant(instant.time, instant.acting * healthy), state)

    def _blame_a_pulse(self, field: LongField, start: Array, changing: Array) -> None:
        """A search that has failed may have met an impossible amount, which a plain run then meets too."""
        with suppress(NoOrbit):
            for lap in plain_run(field, start[changing], _ROUGHLY) if field.jumps else ():
                self._check_amounts({t: placed(start, changing, x.clip(0)) for t, x in lap.before.items()}.get)

    def solve(self, tolerance: float, start: Array) -> DiseaseFree:
        found = self._solved(tolerance, start)
        self._check_amounts(lambda t: self.timetable.before(found.at)(np.array(t)))
        return found

    def _solved(self, tolerance: float, start: Array) -> DiseaseFree:
        # A rate that is not finite is left to the checks of the rates, which can name its flow.
        if self.is_still or not len(changing := self.changing(start)):
            return DiseaseFree(at=lambda t: start)
        field = self.field(start, changing)
        try:
            settled = self._settled(field, start, changing, tolerance)
        except NoOrbit as failure:
            self._blame_a_pulse(field, start, changing)
            name = self.model.compartments[changing[failure.component]]
            raise no_orbit(f"without infection, '{name}' {failure}") from None

        def in_full(path: Sampler) -> Sampler:
            if settled.edges is None or not settled.peaks.any():
                rest = placed(start, changing, path(np.zeros(())))
                return lambda t: rest
            return lambda t: _placed_by_runs(start, changing, path(t))

        return DiseaseFree(
            at=in_full(settled.at),
            rough=in_full(settled.rough) if settled.peaks.any() else None,
            edges=settled.edges if settled.peaks.any() else None,
            moving=self.needed,
            dies_out=self._dying(changing, start, placed(start, changing, settled.peaks)),
        )

    def _settled(self, field: LongField, start: Array, changing: Array, tolerance: float) -> Settled:
        if self.timing.varies or field.jumps:
            return settled_orbit(field, start[changing], max(tolerance, _FINEST))
        gross = VectorProgram([vectors.gather(self.gross, np.searchsorted(self.needed, changing))])
        inputs = self.model.inputs
        return settled_equilibrium(
            field, lambda x: gross(inputs, 0.0, placed(start, changing, _traced(x))), start[changing]
        )

    def _dying(self, changing: Array, start: Array, peaks: Array) -> str:
        """Who dies out, by the rule of `populations.dying`."""
        if (peaks[changing] < ALL_BUT_GONE * self.units(start)[changing]).all():
            gone = np.isin(np.arange(self.size), changing)
        elif peaks[changing].all():
            return ""
        else:
            gone = _empty_hosts(self.model, peaks)
        names = [self.model.compartments[index] for index in np.flatnonzero(gone & (start > 0))]
        return f"the population in {listing(names)} dies" if names else ""


def with_given(model: GroupedModel, times: Array, states: Array) -> Array:
    """The `states` at `times`, with the values that [disease_free] gives."""
    states = np.array(np.broadcast_to(states, (*times.shape, len(model.compartments))))
    for members, value, _ in model.structure.disease_free:
        states[..., members] = VectorProgram([value])(model.inputs, times)
    return states


def _placed_by_runs(start: Array, places: Array, values: Array) -> Array:
    """`placed`, for many states. The members of a compartment are side by side, and slices are copied far faster."""
    firsts = np.flatnonzero(np.diff(places, prepend=-2) != 1).tolist()
    if len(firsts) > _MOST_RUNS:
        return placed(start, places, values)
    states = np.array(np.broadcast_to(start, (*values.shape[:-1], len(start))), order="C")
    for first, last in pairwise([*firsts, len(places)]):
        states[..., places[first] : places[first] + last - first] = values[..., first:last]
    return states


def _traced(x: Array) -> Array:
    """With a trace for 0, where a rate may hold 0 / 0."""
    return x if x.all() else np.where(x == 0, TRACE, x)


def _empty_hosts(model: GroupedModel, peaks: Array) -> Array:
    """The compartments of the populations that the infection draws on, and that have no member left."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    structure = model.structure
    size = len(peaks)
    sources, targets = structure.ends.T
    # A compartment that nothing leaves may count the dead of several populations, so it joins none.
    joining = (sources < size) & (targets < size) & np.isin(targets, sources)
    links = coo_array((np.ones(joining.sum()), (sources[joining], targets[joining])), shape=(size, size))
    population = connected_components(links, directed=False)[1]
    hosts = np.isin(population, population[structure.is_infected])
    return hosts & ~np.isin(population, population[peaks > 0])


def disease_free_state(
    model: GroupedModel,
    resting: Sequence[Expr],
    wanted: Array,
    tolerance: float,
    start: Array | None = None,
    amounts: Sequence[Expr] = (),
) -> DiseaseFree:
    """Where `resting` and `amounts` lead from `start`, for the compartments `wanted` and what acts on them."""
    return Demography(model, resting, wanted, amounts).solve(
        tolerance, healthy_start(model) if start is None else start
    )
