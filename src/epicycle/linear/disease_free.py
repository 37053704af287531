"""The state of the uninfected compartments when nobody is infected.

`Demography` holds the model's equations without infection. It finds which compartments can move at all
and which totals they conserve, and hands the rest to `numerics.periodic.orbit`, which finds and confirms the orbit.
"""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np

from epicycle.arrays import EPS, Array, Sampler
from epicycle.compiled.source import Scalar, series_shapes
from epicycle.errors import NoAnswerError
from epicycle.expressions import graph as ex
from epicycle.expressions.graph import Expr
from epicycle.expressions.operations import JUMPS
from epicycle.expressions.program import Inputs, Program
from epicycle.linear.first_cases import healthy_start
from epicycle.linear.healthy_pulses import HealthyPulses, PulsedPeriod, changes_by_pulses, derivatives_by
from epicycle.linear.populations import dying
from epicycle.model.inner import InnerModel
from epicycle.model.structure import Structure
from epicycle.model.timing import Timing
from epicycle.numerics import mesh
from epicycle.numerics.graphs import reachable
from epicycle.numerics.periodic.conservation import conserved, free_moves, orthonormal, plain_totals
from epicycle.numerics.periodic.field import UNSETTLED, Field, NoOrbit
from epicycle.numerics.periodic.orbit import settled_orbit

if TYPE_CHECKING:
    from epicycle.numerics.stepping.waiting import WaitingRun

MOST_SEASONAL = 200
"""The most compartments in a periodic orbit. Its cost grows with the cube of their number."""
BALANCED = 2 * EPS
"""Gains and losses that differ by no more than this share of their sum are equal but for rounding."""
_SAMPLES_EACH = 3
"""Random states for each compartment, so that no total passes for conserved by chance."""


@dataclass(frozen=True, eq=False)
class DiseaseFree:
    """`at(t)` is the whole state, and `rough(t)` the same with all its errors, where it has any.

    Those are the error of the mesh and the distance of the integrator that confirmed it.
    `moving` are the compartments that were solved for, and the columns of `moves` span their possible changes.
    `edges` are the mesh of a periodic orbit. At the time of a pulse, the state is the one after it.
    `dies_out` names any population that vanishes, to fit "without infection, {dies_out} out".
    A state that was found by runs through fixed stages solves no ODE. It has the `run_to` of a `WaitOrbit`, and no
    `moving`.
    """

    at: Sampler
    rough: Sampler | None = None
    edges: Array | None = None
    moving: Array | None = None
    moves: Array | None = None
    dies_out: str = ""
    run_to: Callable[[float], WaitingRun] | None = None

    def before(self, times: Array, *, rough: bool = False) -> Array:
        """The whole state just before each of `times`, with the axes (time, compartment)."""
        if self.edges is not None:
            times = mesh.just_before(mesh.merge(self.edges, times), times)
        states = (self.rough if rough and self.rough else self.at)(times)
        return np.broadcast_to(states, (len(times), states.shape[-1]))


@lru_cache(maxsize=64)
def _scalar(slopes: tuple[Expr, ...], series: tuple[tuple[int, str], ...]) -> Scalar:
    return Scalar(slopes, series)


def placed(start: Array, moving: Array, values: Array) -> Array:
    """Whole states: `values` for the compartments `moving`, and `start` for the others."""
    state = np.empty((*values.shape[:-1], len(start)))
    state[...] = start
    state[..., moving] = values
    return state


class Demography:
    """The equations without infection, of the compartments `wanted` and of those that act on them.

    Those compartments are `needed`. The `free` ones among them have a slope that is not plainly 0, or a
    pulse. `rates` are those of the flows with nobody infected, and `amounts` those of the pulses.
    """

    def __init__(self, structure: Structure, rates: list[Expr], amounts: list[Expr], wanted: Collection[int]) -> None:
        self.structure = structure
        slopes = structure.slopes(rates)
        changes = list(zip(slopes, changes_by_pulses(structure, amounts), strict=True))
        uses = {index: ex.leaves(own, "state") for index, own in enumerate(changes)}
        self.needed = sorted(reachable(wanted, uses))
        self.free = np.array([index for index in self.needed if set(changes[index]) != {ex.ZERO}], dtype=int)
        self.pulses = HealthyPulses(structure, amounts, self.free)
        self.slopes = Program([slopes[index] for index in self.free])
        self.rates = Program(rates)
        self.waiting = np.intersect1d([wait.source for wait in structure.waits], self.free).astype(int)
        self.timing = Timing(self.slopes.outputs)

    @cached_property
    def jacobian(self) -> tuple[Array, Array, Program]:
        """The rows, columns and values of the derivatives among the free compartments."""
        return derivatives_by(self.free, self.slopes.outputs)

    def jacobian_at(self, inputs: Inputs, t: Array, state: Array) -> Array:
        rows, cols, program = self.jacobian
        values = program(inputs, t, state)
        matrix = np.zeros((*values.shape[:-1], len(self.free), len(self.free)))
        matrix[..., rows, cols] = values
        return matrix

    @cached_property
    def nonlinear(self) -> Array:
        """Which free compartments change a derivative, or trip a switch, which no derivative shows."""
        outputs = self.slopes.outputs + self.pulses.amounts.outputs
        switches = [each for each in ex.walk(outputs, ex.ON_STATE) if each.op in JUMPS]
        derivatives = self.jacobian[2].outputs + self.pulses.jacobian[2].outputs
        return np.isin(self.free, ex.leaves(derivatives + switches, "state"))

    def point_slope(self, inputs: Inputs, start: Array, moving: Array) -> Callable[[float, Array], Any]:
        """The slopes of the compartments `moving`, given one time and their sizes. The others stay at `start`."""
        slopes = tuple(self.slopes.outputs[row] for row in np.searchsorted(self.free, moving))
        function = _scalar(slopes, series_shapes(inputs.series)).bound(inputs)
        state = start.copy()

        def slope(t: float, sizes: Array) -> Any:
            state[moving] = sizes
            return function(t, state)

        return slope

    def solve(
        self, model: InnerModel, tolerance: float, start: Array | None = None, *, explain: bool = False
    ) -> DiseaseFree:
        """The disease-free state. With `explain`, it also tells how a start at rest could move."""
        inputs = model.inputs
        if start is None:
            start = healthy_start(self.structure, inputs, model.initial_state())
        if not len(self.free):
            return DiseaseFree(at=lambda t: start)
        net, gross = self._net_and_gross(inputs, self.timing.over_period(inputs).probes, start)
        pulsed = self.pulses.in_a_period(model)
        if pulsed:
            every = np.arange(len(pulsed.times))
            at_pulses = pulsed.net_and_gross(every, np.tile(start, (len(every), 1)))
            if not np.isfinite(at_pulses).all():
                pulsed.require_possible(every, np.tile(start, (len(every), 1)))
            net, gross = _with_pulses((net, gross), at_pulses, model.period)
        # A rate that is not finite is left to the checks of the rates, which can name its flow.
        at_rest = bool((np.abs(net) <= BALANCED * gross).all()) or not np.isfinite(net).all()
        # Those in a fixed stage start at its beginning, so they are not at rest however the rates balance.
        if at_rest and not explain and not start[self.waiting].any():
            return DiseaseFree(at=lambda t: start)
        units = self._units(start, float(gross.mean(axis=0).max()) * model.period)
        filled, laws = self._filled_and_laws(inputs, start, units, pulsed)
        moving = self.free[filled]
        if len(self.waiting) and np.isin(self.waiting, moving).any():
            return self._through_waits(model, pulsed, start, moving, tolerance)
        field = self._field(inputs, start, units, filled, laws)
        if pulsed:
            field = _with_impulses(field, pulsed, start, filled)
        # Back in the model's own units, and orthonormal again.
        moves = np.linalg.qr(free_moves(field.laws) * field.units[:, None]).Q
        if at_rest or not moves.size:
            return DiseaseFree(at=lambda t: start, moving=moving, moves=moves)
        return self._settled(field, start, moving, moves, tolerance)

    def _through_waits(
        self, model: InnerModel, pulsed: PulsedPeriod | None, start: Array, moving: Array, tolerance: float
    ) -> DiseaseFree:
        # Late, as Numba is slow to import.
        from epicycle.linear.wait_orbit import wait_orbit

        try:
            orbit = wait_orbit(model, self.structure, self.rates.outputs, pulsed, start, moving, tolerance)
        except NoOrbit as failure:
            raise no_orbit(f"without infection, '{self.structure.compartments[failure.component]}' {failure}") from None
        dies_out = dying(self.structure, moving, start, orbit.peaks)
        return DiseaseFree(at=orbit.at, rough=orbit.rough, edges=orbit.edges, dies_out=dies_out, run_to=orbit.run_to)

    def _settled(self, field: Field, start: Array, moving: Array, moves: Array, tolerance: float) -> DiseaseFree:
        if not field.autonomous and len(moving) > MOST_SEASONAL:
            raise no_orbit(
                f"{len(moving):,} uninfected compartments follow the seasons, over the limit of {MOST_SEASONAL}"
            )
        try:
            orbit = settled_orbit(field, start[moving] / field.units, tolerance)
        except NoOrbit as failure:
            name = self.structure.compartments[moving[failure.component]]
            raise no_orbit(f"without infection, '{name}' {failure}") from None

        is_constant = field.autonomous or not orbit.alive.any()

        def in_full(path: Sampler) -> Sampler:
            if is_constant:
                rest = placed(start, moving, path(np.zeros(())) * field.units)
                return lambda t: rest
            return lambda t: placed(start, moving, path(t) * field.units)

        at = in_full(orbit.at)
        peaks = np.atleast_2d(at(mesh.probes(orbit.edges))).max(axis=0)
        return DiseaseFree(
            at=at,
            rough=in_full(orbit.rough) if orbit.alive.any() else None,
            edges=None if is_constant else orbit.edges,
            moving=moving,
            moves=moves,
            dies_out=dying(self.structure, moving, start, peaks),
        )

    def _net_and_gross(self, inputs: Inputs, t: Array, state: Array) -> tuple[Array, Array]:
        """Each free compartment's gains less its losses, and its gains plus its losses."""
        changes = self.structure.stoichiometry[:, self.free]
        touching = changes.any(axis=1)
        gross = np.abs(self.rates(inputs, t, state)[..., touching]) @ np.abs(changes[touching])
        return self.slopes(inputs, t, state), gross

    def _units(self, start: Array, turnover: float) -> Array:
        """A typical size for each free compartment: its start, or else the largest start, or a period's `turnover`."""
        sizes = start[self.free]
        for_the_empty = sizes.max() or turnover or 1.0
        return np.where(sizes > 0, sizes, for_the_empty)

    def _filled_and_laws(
        self, inputs: Inputs, start: Array, units: Array, pulsed: PulsedPeriod | None
    ) -> tuple[Array, Array]:
        """Which free compartments ever leave zero, and the totals that those conserve, as random states show."""
        probes = self.timing.over_period(inputs).probes
        times = np.resize(probes, max(len(probes), _SAMPLES_EACH * len(self.free)))
        instants = pulsed.repeated(_SAMPLES_EACH * len(self.free)) if pulsed else np.zeros(0, dtype=int)
        sizes = units * np.random.default_rng(0).uniform(0.5, 1.5, (len(times) + len(instants), len(self.free)))
        filled = start[self.free] > 0
        # Those that are filled may fill others, so this goes on until no more join.
        while True:
            states = placed(start, self.free, sizes * filled)
            flows = self._net_and_gross(inputs, times, states[: len(times)])
            if pulsed:
                flows = _with_pulses(flows, pulsed.net_and_gross(instants, states[len(times) :]), inputs.period)
            net, gross = (np.nan_to_num(each, posinf=0, neginf=0) for each in flows)
            fresh = net.any(axis=0) & ~filled
            if not fresh.any():
                net, gross = net[:, filled], gross[:, filled]
                return filled, plain_totals(conserved(net, gross), net, gross)
            filled |= fresh

    def _field(self, inputs: Inputs, start: Array, units: Array, filled: Array, laws: Array) -> Field:
        """The equations of the `filled` compartments, each counted in its own unit."""
        moving = self.free[filled]
        units = units[filled]
        features = self.timing.over_period(inputs)

        def slope(t: Array, x: Array) -> Array:
            return self.slopes(inputs, t, placed(start, moving, x * units))[..., filled] / units

        def jacobian(t: Array, x: Array) -> Array:
            whole = self.jacobian_at(inputs, t, placed(start, moving, x * units))
            return whole[..., filled, :][..., filled] * units / units[:, None]

        return Field(
            slope=slope,
            jacobian=jacobian,
            point_slope=self.point_slope(inputs, start, moving),
            units=units,
            laws=orthonormal(laws * units),
            edges=features.edges,
            stops=features.stops,
            autonomous=not self.timing.varies,
            nonlinear=self.nonlinear[filled],
            logarithmic=np.zeros(len(moving), dtype=bool),
        )


def _with_pulses(of_flows: tuple[Array, Array], of_pulses: tuple[Array, Array], period: float) -> tuple[Array, Array]:
    """Net and gross changes, with those of the pulses as further rows, and spread over the period to make rates."""
    net, gross = (np.vstack([rates, amounts / period]) for rates, amounts in zip(of_flows, of_pulses, strict=True))
    return net, gross


def _with_impulses(field: Field, pulsed: PulsedPeriod, start: Array, filled: Array) -> Field:
    moving = pulsed.healthy.free[filled]
    edges = mesh.merge(field.edges, pulsed.times)
    times = edges[mesh.nearest(edges, pulsed.times)]
    impulses = pulsed.impulses(times, lambda x: placed(start, moving, x * field.units), filled, field.units)
    return replace(field, edges=edges, stops=np.union1d(field.stops, times), autonomous=False, impulses=impulses)


def no_orbit(reason: str) -> NoAnswerError:
    longer = "If it repeats after several periods, make 'period' that long. " if reason.endswith(UNSETTLED) else ""
    return NoAnswerError(
        f"there is no disease-free orbit to start from: {reason}. {longer}"
        "Balance its gains and losses (a rounded constant is not enough), "
        "or give its disease-free value in a table [disease_free]"
    )
