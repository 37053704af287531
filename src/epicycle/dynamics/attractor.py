"""Where the period map of a model leads: a cycle of some periods, refined by shooting, or none."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from epicycle.arrays import Array
from epicycle.dynamics.system import System
from epicycle.errors import NoAnswerError
from epicycle.expressions import graph as ex
from epicycle.numerics import mesh
from epicycle.numerics.periodic.conservation import conserved, free_moves
from epicycle.numerics.stepping.follow import Point

MOST_MULTIPLE = 16
_BATCHES = (6, 6, 12, 24, 50, 100, 200, 400, 800)
"""The periods to run between looks for a cycle. They double, so that looking never costs much more than running."""
_BEFORE_COMPILING = 120
"""About as many periods on LSODA as take the time of compiling. Empirical."""
_MOST_FAILURES = 20
"""After giving up so often, the compiled integrator is no longer asked. Empirical."""
_DEEPEST = 200
"""The infected are scaled up once they are all below exp(-200), well before a float would lose them."""
_NUDGE = 1e-5
"""The relative step of differences: about the root of the solver's tolerance."""
_MOST_NEWTON_STEPS = 25
"""Newton's method needs far fewer when it converges at all."""
_DRIFT = 300
"""The solver's error over a period, as a multiple of the tolerance of one step. Empirical."""
_NOISE = 1e-7
"""A gap below this may be the solver's error, so it need not go on shrinking. Empirical."""
_TRACE = 150
"""An invader is put in at exp(-150), where it cannot act on the residents."""
_FADED = 20
"""A compartment that falls steadily, and is exp(20) times below its peak, is taken to die out. Empirical."""
_SEPARATION, _ALIGNING = 1e-6, 20
"""For the Lyapunov exponent: the distance between two runs, and the periods in which they find their direction."""


@dataclass(frozen=True, eq=False)
class Attractor:
    """A state on it at t = 0. `multiple` is None if it is no cycle of at most MOST_MULTIPLE periods."""

    state: Array
    multiple: int | None
    multipliers: Array
    error: float = math.nan

    @property
    def stable(self) -> bool | None:
        return None if self.multiple is None else bool(np.abs(self.multipliers).max(initial=0.0) < 1 + 1e-7)


class PeriodMap:
    """Works on the logarithms of the state, so that troughs count as much as peaks.

    It starts on SciPy's solver, and turns to compiled code once that will pay.
    """

    def __init__(self, system: System, *, compiled: bool = False) -> None:
        self.system = system
        self.period = system.model.period
        self.schedule = system.schedule(np.array([0.0, self.period]))
        self.calls = _BEFORE_COMPILING if compiled else 0
        self.failures = 0
        structure = system.model.structure
        # A compartment that no rate depends on only counts, and may grow for ever.
        self.acting = np.isin(np.arange(len(structure.compartments)), ex.leaves(structure.rates, "state"))
        self.acting |= system.code.infected

    def __call__(self, logs: Array, periods: int = 1) -> Array:
        linear = self.system.code.linear
        for _ in range(periods):
            shift = 0.0
            if np.isfinite(logs[linear]).any():
                shift = min(logs[linear].max() + _DEEPEST, 0.0)
            point = self._advance(Point(np.exp(logs - shift * linear), shift))
            logs = np.log(point.values) + point.log_scale * linear
        return logs

    def _advance(self, point: Point) -> Point:
        # Each restart of SciPy's solver costs about a tenth of a smooth period.
        self.calls += 1 + len(self.schedule.stops) // 10
        if self.calls > _BEFORE_COMPILING and self.failures < _MOST_FAILURES and point.log_scale == 0:
            if (end := self.system.compiled.advance(point, self.schedule)) is not None:
                return end
            self.failures += 1
        return self.system.lsoda.advance(point, self.schedule)

    def laws(self, logs: Array, live: Array) -> Array:
        """The conservation laws among the `live` compartments, near a state."""
        probes = mesh.probes(self.system.code.timing.over_period(self.system.inputs).edges)
        times, changes = np.resize(probes, max(len(probes), 3 * len(logs))), self.system.model.structure.stoichiometry
        sizes = np.exp(np.maximum(logs, logs[live].max(initial=0.0) - 9)) * np.isfinite(logs)
        states = sizes * np.random.default_rng(0).uniform(0.5, 1.5, (len(times), len(logs)))
        rates = np.nan_to_num(self.system.rates(times, states), posinf=0, neginf=0)
        return conserved(rates @ changes[:, live], np.abs(rates) @ np.abs(changes[:, live]))

    def carried_over(self, state: Array, initial: Array) -> Array:
        """A state found at other parameters, or `initial` if the infection is gone or a conserved total differs."""
        with np.errstate(divide="ignore"):
            laws = self.laws(np.log(state), np.ones(len(state), dtype=bool))
        totals = np.abs(laws) @ initial
        differs = (np.abs(laws @ (state - initial)) > 1e-9 * totals)[totals > 0].any()
        return initial if differs or not state[self.system.code.infected & (initial > 0)].all() else state

    def _monodromy(self, logs: Array, live: Array, moves: Array, multiple: int, image: Array | None = None) -> Array:
        """In relative changes along `moves`, by central differences, or by forward ones from `image`."""
        columns = []
        nudges_apart = 2 if image is None else 1
        for move in moves.T:
            nudge = np.zeros(len(logs))
            nudge[live] = _NUDGE * move
            ahead = self(logs + np.log1p(nudge), multiple)
            behind = self(logs + np.log1p(-nudge), multiple) if image is None else image
            columns.append(moves.T @ (ahead - behind)[live] / _NUDGE / nudges_apart)
        return np.reshape(columns, (moves.shape[1],) * 2).T

    def shoot(self, logs: Array, multiple: int, *, multipliers: bool = True) -> Attractor | None:
        """The cycle of `multiple` periods near a state, by Newton's method, stable or not."""
        logs = logs.copy()
        live = self.acting & np.isfinite(logs)
        laws = self.laws(logs, live)
        before = np.inf
        matrix = None
        for _ in range(_MOST_NEWTON_STEPS):
            image, moves = self(logs, multiple), free_moves(laws, np.exp(logs[live]))
            gap = (image - logs)[live]
            size = np.abs(gap).max(initial=0.0)
            if not np.isfinite(size) or size > 4 * before + _NOISE:
                return None
            # The last matrix serves while it gains a digit a step, unless conservation laws have turned the moves.
            if matrix is None or (size > _NOISE and size > before / 10) or len(laws):
                matrix = self._monodromy(logs, live, moves, multiple, image)
            step = moves @ np.linalg.lstsq(np.eye(len(matrix)) - matrix, moves.T @ gap, rcond=1e-7)[0]
            # No compartment changes by more than half, so all stay positive.
            logs[live] += np.log1p(step / max(1.0, 2 * np.abs(step).max(initial=0.0)))
            if size < _DRIFT * self.system.rtol * multiple or before / 2 < size < _NOISE:
                if not multipliers:
                    return Attractor(state=np.exp(logs), multiple=multiple, multipliers=np.zeros(0))
                inner = np.linalg.eigvals(self._monodromy(logs, live, moves, multiple))
                every = np.concatenate([inner, self._invasion(logs, multiple)])
                gain = 1 + 1 / max(np.abs(1 - inner).min(initial=1.0), 1e-7)
                error = float(np.abs(step).max(initial=0.0) + _DRIFT * self.system.rtol * multiple * gain)
                return Attractor(
                    state=np.exp(logs), multiple=multiple, multipliers=every[np.argsort(-np.abs(every))], error=error
                )
            before = size
        return None

    def _invasion(self, logs: Array, multiple: int) -> list[float]:
        """The multiplier of a trace of the infected compartments that are empty on a cycle."""
        empty = self.system.code.infected & ~np.isfinite(logs)
        if not empty.any():
            return []
        trace, growth = np.zeros(empty.sum()), 0.0
        for _ in range(30):
            seeded, before = logs.copy(), growth
            seeded[empty] = trace - _TRACE
            ahead = self(seeded, multiple)[empty] + _TRACE
            growth, trace = float(ahead.max()), ahead - ahead.max()
            if not math.isfinite(growth) or abs(growth - before) < 1e-6:
                break
        return [math.exp(min(growth, 700))]

    def _candidate(self, orbit: list[Array], multiple: int) -> Attractor | None:
        """The cycle that the end of `orbit` is closing in on, if it is."""
        now, before = orbit[-1].copy(), orbit[-1 - multiple].copy()
        history = np.array(orbit[::-multiple][:8])
        falling = (np.diff(history, axis=0) > 0).all(axis=0) & (now < np.max(orbit, axis=0) - _FADED)
        fading = self.acting & (falling | ~np.isfinite(now))
        now[fading], live = -np.inf, self.acting & ~fading
        distance = np.abs(now - before)[live].max(initial=0.0)
        if not distance < 0.1 or (found := self.shoot(now, multiple)) is None:
            return None
        if distance < 1e-9 and not falling.any():
            return found
        logs = np.log(found.state)
        gaps = [np.abs(state - logs)[live].max(initial=0.0) for state in history]
        near = gaps[0] < 1e-6 or (max(gaps[:3]) < 0.05 and min(gaps[:2]) < max(gaps[2:], default=0.0))
        return found if found.stable and near else None

    def settle(self, state: Array, batches: int = len(_BATCHES)) -> Attractor:
        """Run from `state`, and after each of some `batches` of periods look for a cycle, the shortest first."""
        with np.errstate(all="ignore"):
            orbit = [np.log(state)]
            for length in _BATCHES[:batches]:
                for _ in range(length):
                    orbit.append(self(orbit[-1]))
                for multiple in range(1, min(MOST_MULTIPLE, len(orbit) // 4) + 1):
                    if found := self._candidate(orbit, multiple):
                        return self._shortest(found)
            rising = (np.diff(orbit[-200:], axis=0) > 1e-5).all(axis=0) & self.acting
        if len(orbit) > 200 and rising.any():
            name = self.system.model.compartments[int(rising.argmax())]
            raise NoAnswerError(f"'{name}' is still growing after {len(orbit) - 1:,} periods, so there is no cycle")
        return Attractor(state=np.exp(orbit[-1]), multiple=None, multipliers=np.zeros(0))

    def _shortest(self, found: Attractor) -> Attractor:
        """A slow transient that swings from year to year can lead shooting to a shorter cycle, gone round twice."""
        logs, multiple = np.log(found.state), found.multiple or 1
        live = self.acting & np.isfinite(logs)
        for divisor in (each for each in range(1, multiple) if multiple % each == 0):
            if np.abs(self(logs, divisor) - logs)[live].max(initial=0.0) < max(1e-5, 10 * found.error):
                return self.shoot(logs, divisor) or found
        return found

    def lyapunov(self, state: Array, periods: int = 600) -> tuple[float, float]:
        """The largest Lyapunov exponent per unit of time, and twice its standard error."""
        with np.errstate(all="ignore"):
            logs = np.log(state)
            live = self.acting & np.isfinite(logs)
            laws, direction, growth = self.laws(logs, live), np.cos(np.arange(live.sum()) + 1.0), []
            for _ in range(periods + _ALIGNING):
                moves, other = free_moves(laws, np.exp(logs[live])), logs.copy()
                direction = moves @ (moves.T @ direction)
                other[live] += np.log1p(_SEPARATION * direction / np.linalg.norm(direction))
                logs = self(logs)
                direction = (self(other) - logs)[live]
                growth.append(np.log(np.linalg.norm(direction) / _SEPARATION))
        blocks = np.reshape(growth[_ALIGNING:], (10, -1)).mean(axis=1) / self.period
        return float(blocks.mean()), float(2 * blocks.std(ddof=1) / np.sqrt(len(blocks)))
