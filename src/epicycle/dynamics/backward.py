"""The backward equation of `risk` for a model that is written out: at given times, or its largest periodic solution."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np

from epicycle.arrays import Array, Sampler
from epicycle.compiled.source import Scalar, series_shapes
from epicycle.dynamics.risk_pulses import back_through_pulses, chance_before
from epicycle.errors import NoAnswerError, option_name
from epicycle.expressions import graph as ex
from epicycle.linear.linearise import Linearised
from epicycle.linear.plan import Plan
from epicycle.model.inner import InnerModel
from epicycle.model.pulses import Pulses
from epicycle.numerics import mesh
from epicycle.numerics.graphs import related
from epicycle.numerics.periodic import floquet
from epicycle.numerics.periodic.jumps import staying
from epicycle.numerics.stepping.follow import Follower, Point
from epicycle.numerics.stepping.schedule import Schedule

_NODES = mesh.gauss(9)[0]
_MOST_ROUNDS, _NOISE = 120, 30
"""The periodic solution is reached once a round changes it by less than `_NOISE` tolerances. Empirical."""
_NUDGE = 1e-4
"""The relative step of differences: a little over the root of the coarse tolerance."""
_ORBIT_RTOL = 1e-13
"""The polynomials that stand for the disease-free orbit add nothing to the solver's error."""
_GROWTH_RTOL = 1e-10
"""For the sign of a growth rate, which decides whether a line can survive at all."""
_SLOW = 0.2
"""Where a round leaves more than this share of the last change, Newton's method costs less. Empirical."""
_PATIENCE, _SMALL_CHANGE = 8, 0.01
"""After so many rounds, Newton's method also takes over once the changes are this small. Empirical."""
_MOST_FALL, _MOST_RISE = 0.99, 1.0
"""The shares by which one step of Newton's method may change a chance. It must stay above 0."""
_NEWTON_GAIN = 100
"""A step of Newton's method is followed by another, unless it gains a good deal more than this factor. Empirical."""


@lru_cache(maxsize=32)
def _equation(plan: Plan, series: tuple[tuple[int, str], ...], scales: tuple[float, ...]) -> tuple[Scalar, Array]:
    """The right-hand side, in which the infected compartments hold p, and which entries are births."""
    infected = plan.structure.infected
    births = np.array([plan.flows[pick].source not in infected for pick in plan.picks], dtype=bool)
    slopes, p = [ex.ZERO] * len(infected), [ex.state(index) for index in infected]
    for row, col, pick, sign, birth in zip(plan.rows, plan.cols, plan.picks, plan.signs, births, strict=True):
        # The individuals that arrive in `row`, for each that the same value stands for in `col`.
        arrivals = scales[infected[row]] / scales[infected[col]]
        born = arrivals if birth else max(arrivals - 1, 0.0)
        slopes[col] += float(sign) * plan.effects.outputs[pick] * p[row] * (arrivals - born * p[col])
    return Scalar(slopes, series), births


def _one_time_at_a_time(orbit: Sampler, edges: Array | None) -> Callable[[float], Array]:
    """An orbit for a solver, which asks for one time after another: as polynomials, or without `edges` a constant."""
    if edges is None:
        rest = orbit(np.zeros(1)).reshape(-1).copy()
        return lambda t: rest
    edges = mesh.resolve(orbit, mesh.split(edges, 2), _ORBIT_RTOL)
    # In each cell, the coefficients of the powers of a variable that runs from -1 to 1.
    coefficients = np.linalg.solve(np.vander(2 * _NODES - 1, increasing=True), orbit(mesh.points(edges, _NODES)))
    ends = edges.tolist()
    powers = np.arange(len(_NODES))

    def at(t: float) -> Array:
        cell = min(bisect_right(ends, t), len(ends) - 1) - 1
        left, right = ends[cell : cell + 2]
        position = (2 * t - left - right) / (right - left)
        return (position**powers @ coefficients[cell]).clip(0)

    return at


def _newton_pays(sizes: list[float]) -> bool:
    """From the sizes of the changes so far: they are small, and shrink slowly or have long done so. Empirical."""
    slow = _SLOW * sizes[-2] < sizes[-1] < 1
    lingering = len(sizes) > _PATIENCE and sizes[-1] < _SMALL_CHANGE
    return slow or lingering


@dataclass(frozen=True, eq=False)
class _Round:
    """One period backwards: the `chances` on the way, the point at its `end`, and the `change` in its logarithms."""

    chances: Array
    end: Point
    change: Array


class Backward:
    """The equation of the chances p along the disease-free orbit or, if `rough`, along that orbit with its error.

    A chance depends on what comes later, so the equation is solved backwards, in the time s = -t.
    """

    def __init__(self, model: InnerModel, found: Linearised, scales: Array, *, rough: bool = False) -> None:
        equation, births = _equation(found.plan, series_shapes(model.series_data), tuple(scales.tolist()))
        self._right_side = equation.bound(model.inputs)
        self._births = births
        self._growing: list[Array] = []
        self._leverage = 0.0
        """How many times its change in a round a point is from the periodic one, by the last of Newton's steps."""
        self.unsettled = 0.0
        """The relative change that more rounds would still make to the last periodic solution."""
        self._pencil = found.linear.pencil
        # The disease-free orbit jumps also at the pulses that leave the cases alone.
        instants = [instant.time for instant in Pulses(model).in_a_period]
        self._stops = np.union1d(found.plan.timing.over_period(model.inputs).stops, instants)
        self._infected = np.array(model.structure.infected)
        self._period = model.period
        self._disease_free = _one_time_at_a_time((rough and found.state.rough) or found.state.at, found.state.edges)
        self._scales = scales[self._infected]
        self._jumps: dict[float, Callable[[Point], Point]] = {}
        if jumps := self._pencil.jumps:
            for time, values in zip(jumps.times.tolist(), jumps.rough if rough else jumps.values, strict=True):
                self._jumps[time] = partial(self._before_pulses, values)

    def _before_pulses(self, values: Array, after: Point) -> Point:
        """The chances just before an instant, at which the pencil's entries jump by `values`."""
        rows, cols, size, p = self._pencil.rows, self._pencil.cols, self._pencil.size, after.values
        # As in `_equation`: of those that arrive, one at most has moved, and the rest are born.
        arrivals = self._scales[rows] / self._scales[cols]
        moved = np.where(self._births, 0.0, np.minimum(arrivals, 1.0))
        gains = np.where(self._births | (rows != cols), values * p[rows], 0.0)
        own = staying(size, rows, cols, np.where(self._births, 0.0, values)[None])[0] * p
        own += np.bincount(cols, gains * moved, size)
        # Chances that are scaled up are so small that this is linear in them.
        return Point(chance_before(own, np.bincount(cols, gains * (arrivals - moved), size)), after.log_scale)

    def _slope(self, s: float, p: Array) -> Array:
        t = -s % self._period
        state = self._disease_free(t)
        # The generated code reads p where the infected compartments are.
        state[self._infected] = p
        return self._right_side(t, state)

    def _run(self, point: Point, end: float, start: float, times: Array, rtol: float) -> tuple[Array, Point]:
        """The chances at the rising `times`, and the point at `start`, from the `point` at `end`."""
        # The equation is linear in small chances, so all of them may be scaled up together.
        scalable = np.ones(len(point.values), dtype=bool)
        between = partial(self._between_pulses, Follower(self._slope, scalable, rtol))
        return back_through_pulses(point, end, start, times, self._period, self._jumps, between)

    def _between_pulses(
        self, follower: Follower, point: Point, end: float, start: float, times: Array
    ) -> tuple[Array, Point]:
        if start == end or not point.values.any():
            return np.tile(follower.true(point.values, point.log_scale).clip(max=1), (len(times), 1)), point
        schedule = Schedule.backwards(start, end, self._pencil.period, self._stops)
        values, log_scales, at_start = follower.run(point, schedule.stops, -times[::-1])
        return follower.true(values, log_scales)[::-1].clip(max=1), at_start

    def sustained(self) -> Array:
        """The compartments from which a line can reach a part of the model that grows."""
        pencil = self._pencil
        live = pencil.means != 0
        alive = np.zeros(pencil.size, dtype=bool)
        for members in pencil.components():
            # Without births a part cannot grow, whatever rounding says.
            if not (pencil.entries_within(members) & self._births).any():
                continue
            part = pencil.block(members)
            if part.is_wiped_out:
                continue
            growth = floquet.log_multiplier(part, _GROWTH_RTOL)
            if growth.value > growth.error:
                self._growing.append(members)
                alive[related(pencil.rows[live], pencil.cols[live], members, upstream=True)] = True
        return alive

    def reached(self, seeded: Array) -> Array:
        """The compartments that a line from the `seeded` ones can enter."""
        pencil, live = self._pencil, self._pencil.means != 0
        found = related(pencil.rows[live], pencil.cols[live], np.flatnonzero(seeded), upstream=False)
        return np.isin(np.arange(pencil.size), found)

    def require_none_lost(self, point: Point, seeded: Array) -> None:
        """The chances are scaled up together, so those of one place can underflow while another's are large."""
        reached = self.reached(seeded)
        if any(reached[members[0]] and not point.values[members].any() for members in self._growing):
            raise NoAnswerError(
                "in its off season, the chance of survival in one part of the model is too small to follow "
                "beside that in another. Ask about each part in a model of its own"
            )

    def _round(self, point: Point, alive: Array, times: Array, rtol: float) -> _Round:
        chances, end = self._run(point, self._pencil.period, 0.0, times, rtol)
        with np.errstate(all="ignore"):
            change = np.log(end.values / point.values)[alive] + end.log_scale - point.log_scale
        return _Round(chances=chances, end=end, change=np.nan_to_num(change))

    def _newton_step(self, point: Point, change: Array, alive: Array, times: Array, rtol: float) -> Point:
        """Towards the point that a round does not change, from one that it changes by `change`."""
        # A pulse may be sure to remove a case before it can do anything, and that chance stays at 0.
        change = change[point.values[alive] > 0]
        alive = alive & (point.values > 0)
        columns = []
        for direction in np.eye(len(alive))[alive]:
            nudged = Point(point.values * np.exp(_NUDGE * direction), point.log_scale)
            columns.append((self._round(nudged, alive, times, rtol).change - change) / _NUDGE)
        step = np.zeros(len(alive))
        jacobian = np.column_stack(columns)
        step[alive] = np.linalg.solve(jacobian, -change)
        self._leverage = float(np.linalg.norm(np.linalg.inv(jacobian), np.inf))
        values = point.values * (1 + step.clip(-_MOST_FALL, _MOST_RISE))
        return Point(np.minimum(values, 1), point.log_scale)

    def _periodic(self, point: Point, times: Array, rtol: float) -> tuple[Array, Point]:
        """The largest periodic solution, at `times` and at 0.

        It is found by going back one period after another from p = 1, which falls steadily to the
        largest solution and never to p = 0. Newton's method takes over only where that is slow,
        near the threshold.

        `PeriodMap.shoot` uses Newton's method from the first step, which here would waste a Jacobian:
        for chikungunya-reunion that takes 32 runs of a period, against 4 this way, for the same answer.
        It also knows nothing of the bound p ≤ 1.
        """
        alive = point.values > 0
        sizes = [np.inf]
        for _ in range(_MOST_ROUNDS):
            latest = self._round(point, alive, times, rtol)
            sizes.append(float(np.abs(latest.change).max()))
            if sizes[-1] < _NOISE * rtol:
                # Near the threshold, a small change in a round may leave a long way to go.
                self.unsettled = self._leverage * sizes[-1]
                return latest.chances, latest.end
            if _newton_pays(sizes):
                point = self._newton_step(point, latest.change, alive, times, rtol)
                # So that the next round counts as slow too.
                sizes[-1] /= _NEWTON_GAIN
            else:
                point = latest.end
        cause = "R0 is too close to 1"
        if np.isinf(self._pencil.own_growth).any():
            cause += f", or pulses that move every case keep some lines apart from the rest. Try {option_name('until')}"
        raise NoAnswerError(f"the chance of survival did not converge: {cause}")

    def chances(self, point: Point, times: Array, end: float | None, rtol: float) -> tuple[Array, Point]:
        """The chances at the rising `times` of being alive at `end`, or for ever, and the point to try next.

        The `point` holds the chances at `end` or, without one, a guess at those at t = 0.
        """
        if not point.values.any() or times[0] == end:
            return np.tile(point.values, (len(times), 1)), point
        if end is None:
            return self._periodic(point, times, rtol)
        chances, _ = self._run(point, end, times[0], times, rtol)
        return chances, point
