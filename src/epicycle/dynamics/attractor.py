"""Where the period map of a model leads: a cycle of some periods, refined by shooting, or none.

The period map P takes the state at t = 0 to the state one period later, so a cycle of k periods is a
fixed point of P^k. `settle` applies P until the states nearly repeat, `shoot` then solves P^k(x) = x by
Newton's method, and `lyapunov` tells chaos from a long cycle where they never do.

Throughout, `logs` is the logarithm of a state, with -inf for an empty compartment. A compartment is
`live` if it is not empty and acts on the others. Only those are solved for. A pulse at t = 0 is the last
event of a period, so the state there is the one after it.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from epicycle.arrays import Array
from epicycle.dynamics.pulsing import once_after, unscaled
from epicycle.dynamics.system import System
from epicycle.errors import InputError, NoAnswerError
from epicycle.expressions import graph as ex
from epicycle.numerics import mesh
from epicycle.numerics.periodic.conservation import conserved, free_moves, independent, orthonormal
from epicycle.numerics.stepping.follow import Point

MOST_MULTIPLE = 16
"""The longest cycle that is looked for, in periods."""
_NEUTRAL = 1e-7
"""A multiplier this close to 1 cannot be told from 1 by differences. Empirical."""

# Running the map.
_BEFORE_COMPILING = 120
"""About as many periods on LSODA as take the time of compiling. Empirical."""
_STOPS_IN_A_PERIOD = 10
"""So many restarts of LSODA cost about as much as one smooth period. Empirical."""
_MOST_FAILURES = 20
"""After giving up so often, the compiled integrator is no longer asked. Empirical."""
_DEEPEST = 200
"""The infected are scaled up once they are all below exp(-200), well before a float would lose them."""
_LONGEST_LEAD_IN = 10_000
"""In periods: the run up to a pulse that acts once is no longer than `simulate` allows."""
_FAINTEST = 1e-300
"""Cases that such a run leaves in a deeper trough are raised to this, so that they are not lost."""

# Conservation laws.
_SAMPLES_PER_COMPARTMENT = 3
"""With more random states than compartments, no combination of the rates vanishes in all of them by chance."""
_SAMPLE_DEPTH = 9
"""In those states no compartment is over exp(9) times below the largest, so that its flows show. Empirical."""
_SAME_TOTAL = 1e-9
"""Conserved totals that differ by less than this share differ only by the solver's error."""

# Shooting.
_NUDGE = 1e-5
"""The relative step of differences: about the root of the solver's tolerance."""
_MOST_NEWTON_STEPS = 25
"""Newton's method needs far fewer when it converges at all."""
_DIVERGING = 4
"""A step that widens the gap by this factor has left the reach of Newton's method. Empirical."""
_DRIFT = 300
"""The solver's error over a period, as a multiple of the tolerance of one step. Empirical."""
_NOISE = 1e-7
"""A gap below this may be the solver's error, so it need not go on shrinking. Empirical."""
_TRACE = 150
"""An invader is put in at exp(-150), where it cannot act on the residents."""
_MOST_INVASION_ROUNDS, _INVASION_SETTLED = 30, 1e-6
"""An invader is followed until its growth over a cycle changes by less than this. Empirical."""
_LARGEST_LOG = 700
"""Not far above this, exp overflows."""

# Recognising a cycle in a run. Distances are between logarithms, and so relative. All are empirical.
_BATCHES = (6, 6, 12, 24, 50, 100, 200, 400, 800)
"""The periods to run between looks for a cycle. They double, so that looking never costs much more than running."""
_LEAST_RETURNS, _MOST_RETURNS = 4, 8
"""A cycle is judged by the last few times that the run has come round it."""
_FADED = 20
"""A compartment that falls steadily, and is exp(20) times below its peak, is taken to die out."""
_WORTH_SHOOTING = 0.1
"""From a run that comes back less closely than this, shooting seldom finds the cycle that it will reach."""
_AT_REST = 1e-9
"""A run that comes back this closely is on the cycle, even if that is unstable."""
_ARRIVED, _APPROACHING = 1e-6, 0.05
"""A run has reached a stable cycle within the first distance, and is caught by it if closing in within the second."""
_SAME_STATE = 1e-5
"""A cycle that comes back this closely after a part of its periods is a shorter one."""
_GROWING_PERIODS, _LEAST_GROWTH = 200, 1e-5
"""A compartment that has grown by this share in each of so many periods is taken to grow for ever."""

# The Lyapunov exponent.
_SEPARATION = 1e-6
"""The distance between two runs: far above the solver's error, and small enough to grow linearly."""
_ALIGNING = 20
"""The periods in which the two runs find the direction of fastest growth, which are not counted. Empirical."""
_BLOCKS = 10
"""Neighbouring periods are correlated, so the standard error comes from the means of so many long blocks."""


def _largest(values: Array) -> float:
    """The greatest absolute value, or 0 if there are none."""
    return np.abs(values).max(initial=0.0)


@dataclass(frozen=True, eq=False)
class Attractor:
    """A state on it at t = 0. `multiple` is None if it is no cycle of at most MOST_MULTIPLE periods.

    The `multipliers` of a cycle come largest first, and `error` is the relative error of its state.
    """

    state: Array
    multiple: int | None
    multipliers: Array
    error: float = math.nan

    @property
    def stable(self) -> bool | None:
        if self.multiple is None:
            return None
        return bool(_largest(self.multipliers) < 1 + _NEUTRAL)


@dataclass(frozen=True, eq=False)
class _Shot:
    """What shooting `found` from the end of a run, whose `live` compartments had come back within `distance`."""

    multiple: int
    distance: float
    live: Array
    found: Attractor

    def serves(self, multiple: int, distance: float, live: Array) -> bool:
        """Over several rounds, shooting would only find this cycle again, unless the run comes back closer then."""
        return multiple % self.multiple == 0 and distance >= self.distance and np.array_equal(live, self.live)


class PeriodMap:
    """Works on the logarithms of the state, so that troughs count as much as peaks.

    It starts on SciPy's solver, and turns to compiled code once that will pay, or at once if `compiled`.
    `period` takes the place of the model's own, where its rates repeat sooner than that.
    """

    def __init__(self, system: System, *, compiled: bool = False, period: float | None = None) -> None:
        self.system = system
        self.period = period or system.model.period
        self.schedule = system.schedule(np.array([0.0, self.period]))
        self._effort = _BEFORE_COMPILING if compiled else 0
        self._failures = 0
        structure = system.model.structure
        quantities = [flow.quantity for flow in structure.flows]
        # A compartment that no rate or amount depends on only counts, and may grow for ever.
        self.acting = np.isin(np.arange(len(structure.compartments)), ex.leaves(quantities, "state"))
        self.acting |= system.code.infected

    def __call__(self, logs: Array, periods: int = 1) -> Array:
        """The logarithms of the state so many `periods` later."""
        # The rates are linear in these compartments when they are small, so they can share one scale.
        linear = self.system.code.linear
        for _ in range(periods):
            log_scale = 0.0
            if np.isfinite(logs[linear]).any():
                log_scale = min(logs[linear].max() + _DEEPEST, 0.0)
            point = self._advance(Point(np.exp(logs - log_scale * linear), log_scale))
            logs = np.log(point.values) + point.log_scale * linear
        return logs

    def _advance(self, point: Point) -> Point:
        self._effort += 1 + len(self.schedule.stops) // _STOPS_IN_A_PERIOD
        compiling_pays = self._effort > _BEFORE_COMPILING and self._failures < _MOST_FAILURES
        if compiling_pays:
            end = self.system.compiled.advance(point, self.schedule)
            if end is not None:
                return end
            self._failures += 1
        return self.system.lsoda.advance(point, self.schedule)

    def past_single_pulses(self, state: Array) -> Array:
        """Where a run from `state` at t = 0 is, at the end of the last period in which a pulse acts only once."""
        model, pulses = self.system.model, self.system.pulses
        periods = math.ceil(once_after(pulses, 0.0)[1] / model.period) if pulses else 0
        if periods > _LONGEST_LEAD_IN:
            raise InputError(f"a pulse acts once after {periods:,} periods, over the limit of {_LONGEST_LEAD_IN:,}")
        if not periods:
            return state
        point = System(model, self.system.rtol).advance(Point(state), 0.0, periods * model.period)
        return np.maximum(unscaled(pulses, point), _FAINTEST * (point.values > 0))

    def _live(self, logs: Array) -> Array:
        return self.acting & np.isfinite(logs)

    def _conservation_laws(self, logs: Array, live: Array) -> Array:
        """As rows, the combinations of the `live` compartments that do not change at random states near this one."""
        system = self.system
        probes = mesh.probes(system.code.timing.over_period(system.inputs).edges)
        samples = _SAMPLES_PER_COMPARTMENT * len(logs)
        times = np.resize(probes, max(len(probes), samples))
        passing = self._passed_through(logs) & ~live
        least = logs[live].max(initial=0.0) - _SAMPLE_DEPTH
        sizes = np.where(np.isfinite(logs) | passing, np.exp(np.maximum(logs, least)), 0.0)
        # The seed is fixed, so that the same model always gives the same answer.
        states = sizes * np.random.default_rng(0).uniform(0.5, 1.5, (len(times), len(logs)))
        rates = np.nan_to_num(system.rates(times, states), posinf=0, neginf=0)
        if system.pulses:
            rates = np.vstack([rates, self._pulses_as_rates(states[:samples])])
        changes = system.model.structure.stoichiometry[:, live | passing]
        laws = conserved(rates @ changes, np.abs(rates) @ np.abs(changes))
        return independent(orthonormal(laws)[:, live[live | passing]]) if passing.any() else laws

    def _passed_through(self, logs: Array) -> Array:
        """The compartments that a pulse has left empty at t = 0, and that hold a part of a total at other times."""
        system = self.system
        emptied = self.acting & ~np.isfinite(logs) & np.isin(np.arange(len(logs)), system.pulses.table.sources)
        if not emptied.any():
            return emptied
        counts = system.path(Point(np.exp(logs)), self.schedule.times).counts[0]
        return emptied & system.model.structure.stoichiometry[counts != 0].any(axis=0)

    def _pulses_as_rates(self, states: Array) -> Array:
        """Their amounts at each instant in each of `states`, spread over the period, with the axes (sample, flow)."""
        system, table = self.system, self.system.pulses.table
        rates = np.zeros((len(self.schedule.instants), len(states), len(system.flows)))
        for own, instant in zip(rates, self.schedule.instants, strict=True):
            amounts = np.nan_to_num(table.amounts(system.inputs, instant.time, states), posinf=0, neginf=0)
            own[:, table.flows] = amounts * instant.acting / self.period
        return rates.reshape(-1, len(system.flows))

    def carried_over(self, state: Array, initial: Array) -> Array:
        """A state found at other parameters, or `initial` if the infection is gone or a conserved total differs."""
        with np.errstate(divide="ignore"):
            laws = self._conservation_laws(np.log(state), np.ones(len(state), dtype=bool))
        totals = np.abs(laws) @ initial
        total_differs = (np.abs(laws @ (state - initial)) > _SAME_TOTAL * totals) & (totals > 0)
        seeded = self.system.code.infected & (initial > 0)
        if total_differs.any() or not state[seeded].all():
            return initial
        return state

    def _monodromy(self, logs: Array, live: Array, moves: Array, multiple: int, image: Array | None = None) -> Array:
        """The derivative of `multiple` periods of the map, in relative changes along the columns of `moves`.

        Given the `image` of `logs`, it takes forward differences, which cost half as much and are good
        enough for Newton's method. Multipliers need the central ones.
        """
        columns = []
        nudges_apart = 2 if image is None else 1
        for move in moves.T:
            nudge = np.zeros(len(logs))
            nudge[live] = _NUDGE * move
            ahead = self(logs + np.log1p(nudge), multiple)
            behind = self(logs + np.log1p(-nudge), multiple) if image is None else image
            columns.append(moves.T @ (ahead - behind)[live] / _NUDGE / nudges_apart)
        size = moves.shape[1]
        return np.reshape(columns, (size, size)).T

    def shoot(self, logs: Array, multiple: int, *, multipliers: bool = True) -> Attractor | None:
        """The cycle of `multiple` periods near a state, stable or not, or None if Newton's method finds none.

        It moves only in directions that keep the conserved totals, as each other total has its own cycle.
        """
        try:
            return self._shoot(logs.copy(), multiple, multipliers)
        except InputError:
            # A step has gone to a state that no run need reach, in which a pulse takes more than there is.
            return None

    def _shoot(self, logs: Array, multiple: int, multipliers: bool) -> Attractor | None:
        live = self._live(logs)
        laws = self._conservation_laws(logs, live)
        solver_error = _DRIFT * self.system.rtol * multiple
        last_size = np.inf
        monodromy = None
        for _ in range(_MOST_NEWTON_STEPS):
            image = self(logs, multiple)
            moves = free_moves(laws, np.exp(logs[live]))
            gap = (image - logs)[live]
            size = _largest(gap)
            if not np.isfinite(size) or size > _DIVERGING * last_size + _NOISE:
                return None
            # The last matrix serves while it gains a digit a step, unless conservation laws have turned the moves.
            slow = size > _NOISE and size > last_size / 10
            if monodromy is None or slow or len(laws) > 0:
                monodromy = self._monodromy(logs, live, moves, multiple, image)
            # By least squares, which takes no step in a direction whose multiplier is 1.
            step = moves @ np.linalg.lstsq(np.eye(len(monodromy)) - monodromy, moves.T @ gap, rcond=_NEUTRAL)[0]
            # No compartment changes by more than half, so all stay positive.
            logs[live] += np.log1p(step / max(1.0, 2 * _largest(step)))
            stalled_in_noise = last_size / 2 < size < _NOISE
            if size < solver_error or stalled_in_noise:
                break
            last_size = size
        else:
            return None
        if not multipliers:
            return Attractor(state=np.exp(logs), multiple=multiple, multipliers=np.zeros(0))
        of_residents = np.linalg.eigvals(self._monodromy(logs, live, moves, multiple))
        every = np.concatenate([of_residents, self._invasion_multiplier(logs, multiple)])
        # An error e in the map moves its fixed point by e / |1 - multiplier|.
        magnification = 1 + 1 / max(np.abs(1 - of_residents).min(initial=1.0), _NEUTRAL)
        return Attractor(
            state=np.exp(logs),
            multiple=multiple,
            multipliers=every[np.argsort(-np.abs(every))],
            error=float(_largest(step) + solver_error * magnification),
        )

    def _invasion_multiplier(self, logs: Array, multiple: int) -> list[float]:
        """That of a trace of the infected compartments that are empty on a cycle, if any are. By power iteration."""
        empty = self.system.code.infected & ~np.isfinite(logs)
        if not empty.any():
            return []
        log_shares = np.zeros(empty.sum())
        growth = 0.0
        for _ in range(_MOST_INVASION_ROUNDS):
            seeded = logs.copy()
            seeded[empty] = log_shares - _TRACE
            ahead = self(seeded, multiple)[empty] + _TRACE
            last_growth = growth
            growth = float(ahead.max())
            log_shares = ahead - growth
            if not math.isfinite(growth) or abs(growth - last_growth) < _INVASION_SETTLED:
                break
        return [math.exp(min(growth, _LARGEST_LOG))]

    def _cycle_approached(self, orbit: list[Array], multiple: int, shots: list[_Shot]) -> Attractor | None:
        """The cycle of `multiple` periods that the end of `orbit` is closing in on, if it is.

        `shots` are those from this end so far, and a new one is added to them.
        """
        # The latest comes first, so a compartment that falls in time rises along these.
        returns = np.array(orbit[::-multiple][:_MOST_RETURNS])
        now = orbit[-1].copy()
        falling = (np.diff(returns, axis=0) > 0).all(axis=0) & (now < np.max(orbit, axis=0) - _FADED)
        dying_out = self.acting & (falling | ~np.isfinite(now))
        now[dying_out] = -np.inf
        live = self.acting & ~dying_out
        distance = _largest((now - returns[1])[live])
        if not distance < _WORTH_SHOOTING:
            return None
        found = next((shot.found for shot in reversed(shots) if shot.serves(multiple, distance, live)), None)
        if found is None:
            found = self.shoot(now, multiple)
            if found is None:
                return None
            shots.append(_Shot(multiple, distance, live, found))
        if distance < _AT_REST and not falling.any():
            return found
        # Shooting also finds cycles that the run only passes by, so the run must be seen to come nearer.
        # It may spiral in, so the best of its last two returns is set against the worst of those before.
        logs = np.log(found.state)
        gaps = [_largest((state - logs)[live]) for state in returns]
        closing_in = max(gaps[:3]) < _APPROACHING and min(gaps[:2]) < max(gaps[2:], default=0.0)
        if found.stable and (gaps[0] < _ARRIVED or closing_in):
            return found
        return None

    def settle(self, state: Array, batches: int = len(_BATCHES)) -> Attractor:
        """Run from `state`, and after each of some `batches` of periods look for a cycle, the shortest first."""
        with np.errstate(all="ignore"):
            orbit = [np.log(state)]
            for length in _BATCHES[:batches]:
                for _ in range(length):
                    orbit.append(self(orbit[-1]))
                longest = min(MOST_MULTIPLE, len(orbit) // _LEAST_RETURNS)
                shots: list[_Shot] = []
                for multiple in range(1, longest + 1):
                    found = self._cycle_approached(orbit, multiple, shots)
                    if found is not None:
                        return self.shortest(found)
            self._refuse_endless_growth(orbit)
        return Attractor(state=np.exp(orbit[-1]), multiple=None, multipliers=np.zeros(0))

    def _refuse_endless_growth(self, orbit: list[Array]) -> None:
        if len(orbit) <= _GROWING_PERIODS:
            return
        growing = (np.diff(orbit[-_GROWING_PERIODS:], axis=0) > _LEAST_GROWTH).all(axis=0) & self.acting
        if growing.any():
            name = self.system.model.compartments[int(growing.argmax())]
            raise NoAnswerError(f"'{name}' is still growing after {len(orbit) - 1:,} periods, so there is no cycle")

    def shortest(self, found: Attractor) -> Attractor:
        """A slow transient that swings from year to year can lead shooting to a shorter cycle, gone round twice."""
        logs = np.log(found.state)
        live = self._live(logs)
        multiple = found.multiple or 1
        tolerance = max(_SAME_STATE, 10 * found.error)
        for shorter in range(1, multiple):
            if multiple % shorter == 0 and _largest((self(logs, shorter) - logs)[live]) < tolerance:
                return self.shoot(logs, shorter) or found
        return found

    def lyapunov(self, state: Array, periods: int = 600) -> tuple[float, float]:
        """The largest Lyapunov exponent per unit of time, and twice its standard error.

        A second run goes beside the first, and after each period is put back at the same small distance.
        The exponent is the mean logarithm of the factor by which that distance had grown.
        """
        with np.errstate(all="ignore"):
            logs = np.log(state)
            live = self._live(logs)
            laws = self._conservation_laws(logs, live)
            # Any direction will do that no symmetry of the model singles out.
            direction = np.cos(np.arange(live.sum()) + 1.0)
            growths = []
            for _ in range(_ALIGNING + periods):
                # A change in a conserved total would never die away, and so would hide a negative exponent.
                moves = free_moves(laws, np.exp(logs[live]))
                direction = moves @ (moves.T @ direction)
                neighbour = logs.copy()
                neighbour[live] += np.log1p(_SEPARATION * direction / np.linalg.norm(direction))
                logs = self(logs)
                direction = (self(neighbour) - logs)[live]
                growths.append(np.log(np.linalg.norm(direction) / _SEPARATION))
        blocks = np.reshape(growths[_ALIGNING:], (_BLOCKS, -1)).mean(axis=1) / self.period
        return float(blocks.mean()), float(2 * blocks.std(ddof=1) / np.sqrt(_BLOCKS))
