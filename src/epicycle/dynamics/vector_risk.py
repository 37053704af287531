"""The backward equation of `risk` for a large model, whose F and V are known only by their products with vectors.

Only the compartments that the first cases can reach are followed. Each keeps its relative accuracy, since a town in
its off season may have a tiny chance that matters later. The periodic solution is found by going back period after
period from p = 1, and by Newton's method with GMRES where that is slow. Chances that keep falling belong to places
that may be below the threshold. Once their growth rate confirms that, they are set to 0 for good.
Pulses are passed as `risk_pulses` says.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from epicycle.arrays import Array, Sampler
from epicycle.dynamics.risk_pulses import back_through_pulses, chance_before
from epicycle.errors import NoAnswerError
from epicycle.expressions import graph as ex
from epicycle.expressions import vectors
from epicycle.expressions.derivative import pullback
from epicycle.expressions.graph import Expr
from epicycle.expressions.vector_program import Staged, pieces_of
from epicycle.linear.arrays.operators import Operators, constant_or_path
from epicycle.linear.arrays.plan import Effects
from epicycle.numerics import mesh
from epicycle.numerics.periodic import operator_floquet
from epicycle.numerics.stepping.long_vectors import Field, Stepper, TooStiff
from epicycle.numerics.stepping.schedule import Schedule

_CHANCES = "chances"
_STEPS_IN_A_PERIOD, _STEPS_BEFORE_WRITING_OUT = 30_000, 6_000
"""A model that needs more explicit steps is too stiff. The second is for one that can be written out. Empirical."""
_FLOOR_POWER = 24
"""The chances are kept above rtol to this power, clear of underflow. So if that matters, two tolerances disagree."""
FAINTEST = 1e-200
"""A smaller answer may be that floor."""
_MOST_ROUNDS, _NOISE = 120, 30
"""The periodic solution is reached once a round changes it by less than `_NOISE` tolerances. Empirical."""
_SLOW = 0.2
"""Where a round leaves more than this share of the last change, Newton's method costs less. Empirical."""
_FALLING = 0.4
"""Newton's method takes at least half off a chance whose limit is 0. One that loses this share is a suspect."""
_MOST_FALL, _MOST_RISE = 0.99, 1.0
"""The shares by which one step of Newton's method may change a chance. It must stay above 0."""
_NUDGE = 1e-4
"""The relative step of differences: a little over the root of the coarse tolerance."""
_GMRES_RTOL, _GMRES_STEPS = 1e-3, 40
"""A step of Newton's method need not be exact, and each step of GMRES costs a period. Empirical."""
_GROWTH_RTOLS = (1e-4, 1e-9)
"""For the sign of a growth rate, which as a rule the first shows."""


def _transposed(product: Expr, plan: Effects, values: Expr, *, guarded: bool = False) -> Expr:
    """The transpose of a `product` with the cases, times `values`."""
    return pullback([(product, values)], [plan.cases], guarded=guarded).get(plan.cases, ex.ZERO)


def _births(plan: Effects, scales: Array) -> Expr:
    """B times the cases. Of a flow between unlike `scales`, it has the arrivals that are more than those who leave."""
    parts = []
    for flows, effect in plan.active:
        sources, targets = (plan.among_cases(ends, len(flows)) for ends in (flows.sources, flows.targets))
        born = np.where(sources < 0, 1.0, 1 - scales[sources] / scales[targets])
        if len(rows := np.flatnonzero((targets >= 0) & (born > 0))):
            parts.append((targets[rows], vectors.numbers(born[rows]) * vectors.gather(effect, rows)))
    return vectors.assemble(len(scales), parts)


def _changes(plan: Effects) -> Expr:
    """(F - V) times the cases."""
    return plan.slopes(np.ones(plan.cases.size, dtype=bool), ex.ONE)


def _jumps(linear: Operators, scales: Array, orbit: Sampler) -> dict[float, Callable[[Array], Array]]:
    """For each instant of the pulses of cases, what gives the chances just before it from those just after."""
    if not (jumps := linear.jumps):
        return {}
    p, individuals, effects = vectors.Given(_CHANCES, len(scales)).on(), vectors.numbers(scales), jumps.effects
    products = effects.arrivals(np.ones(len(scales), dtype=bool), ex.ONE), _births(effects, scales)
    # A pulse may be undefined at an instant at which it does not act.
    outputs = [_transposed(each, effects, individuals * p, guarded=True) / individuals for each in products]
    staged = Staged(outputs, linear.model.inputs, [p], linear.timetable.before(orbit))

    def before(season: Any, staying: Array, after: Array) -> Array:
        arrived, born = staged.at(season, after)
        return chance_before(staying * after + np.maximum(arrived - born, 0.0), born)

    each = zip(jumps.times.tolist(), staged.seasons(jumps.times), jumps.staying, strict=True)
    return {time: partial(before, season, staying) for time, season, staying in each}


class _Spread:
    """Which compartments lead to which, as the jumps show it, and the products of F - V all through the period."""

    def __init__(self, linear: Operators) -> None:
        plan = linear.plan
        values = vectors.Given(_CHANCES, plan.cases.size).on()
        state = constant_or_path(linear.state.at, linear.model.period)
        self._forwards = linear.staged([_changes(plan)])
        self._backwards = Staged([_transposed(_changes(plan), plan, values)], linear.model.inputs, [values], state)
        self._times = mesh.probes(linear.edges)
        everywhere = np.ones(plan.cases.size, dtype=bool)
        self._jumps = {upstream: linear.jumps.products(everywhere, transposed=upstream) for upstream in (False, True)}

    def __call__(self, starts: Array, *, upstream: bool) -> Array:
        """`starts`, with all that they lead to or, `upstream`, that leads to them."""
        staged = self._backwards if upstream else self._forwards
        reached, before = starts.copy(), -1
        while before < reached.sum() < len(reached):
            before = reached.sum()
            for jump in self._jumps[upstream].values():
                reached |= jump(1.0, 1.0 * reached) > 0
            for times in pieces_of(self._times, staged.seasonal_size):
                for season in staged.seasons(times):
                    # Outside what is reached nothing is lost, so no gain can be hidden.
                    while (fresh := (staged.at(season, 1.0 * reached)[0] > 0) & ~reached).any():
                        reached |= fresh
        return reached


class _Within:
    """An action of F - V on the compartments at `places` alone."""

    def __init__(self, whole: Any, places: Array, size: int) -> None:
        self._whole = whole
        self._places = places
        self._size = size
        self.seasons = whole.seasons
        self.seasonal_size = whole.seasonal_size
        self.jumps = {time: partial(self._product, jump) for time, jump in whole.jumps.items()}

    def _product(self, of_whole: Callable[[float, Array], Array], scale: float, vector: Array) -> Array:
        full = np.zeros(self._size)
        full[self._places] = vector
        return vectors.widened(of_whole(scale, full), self._size)[self._places]

    def times_vector(self, season: Any, scale: float, vector: Array) -> Array:
        return self._product(partial(self._whole.times_vector, season), scale, vector)


def _grows(linear: Operators, members: Array) -> bool:
    if linear.wipes_out(members):
        return False
    whole, places = linear.system, np.flatnonzero(members)
    forwards, transposed = (_Within(each, places, whole.size) for each in (whole.forwards, whole.transposed))
    part = replace(whole, size=len(places), forwards=forwards, transposed=transposed, rough=None)
    for rtol in _GROWTH_RTOLS:
        growth = operator_floquet.log_multiplier(part, 0.0, rtol)
        if abs(growth.value) > growth.error:
            break
    return bool(growth.value > growth.error)


class _Equation(Field):
    """-p' in the time s = -t, for the compartments that are `alive`. The others stay at 0."""

    minor = 0.0

    def __init__(self, staged: Staged, period: float, alive: Array, rtol: float) -> None:
        self._staged = staged
        self._period = period
        self._alive = 1.0 * alive
        self._least = rtol**_FLOOR_POWER
        self._floor = self._least / period

    def seasons(self, times: Array) -> Sequence[Any]:
        return self._staged.seasons(-times % self._period)

    def rates(self, season: Any, state: Array, out: Array) -> None:
        np.multiply(self._staged.at(season, state)[0] + self._floor, self._alive, out=out)

    def jumped(self, jump: Callable[[Array], Array], chances: Array) -> Array:
        """Even a pulse that removes every case leaves the floor, as 0 stands for a chance that is 0 at all times."""
        return np.maximum(jump(chances), self._least) * self._alive


@dataclass(frozen=True, eq=False)
class Found:
    """The `chances` of the seeded compartments at each time, and the `point` to try next."""

    chances: Array
    point: Array
    unsettled: float = 0.0
    """The relative change that more rounds would still make."""


class VectorBackward:
    """The chances along the disease-free `orbit`, for first cases in the compartments `seeded`.

    `scales` are the individuals that a value of 1 stands for, in each infected compartment.
    """

    def __init__(self, linear: Operators, scales: Array, orbit: Sampler, seeded: Array) -> None:
        model, plan = linear.model, linear.plan
        p, individuals = vectors.Given(_CHANCES, len(scales)).on(), vectors.numbers(scales)
        gains, births = (_transposed(each, plan, individuals * p) for each in (_changes(plan), _births(plan, scales)))
        slope = (gains - p * births) / individuals
        self._staged = Staged([slope], model.inputs, [p], constant_or_path(orbit, model.period))
        self._linear = linear
        self._period = model.period
        self._jumps = _jumps(linear, scales, orbit)
        # The disease-free orbit jumps also at the pulses that leave the cases alone.
        self._stops = np.union1d(plan.timing.over_period(model.inputs).stops, linear.timetable.times)
        self._pace = (_STEPS_BEFORE_WRITING_OUT if model.can_be_written_out else _STEPS_IN_A_PERIOD) / model.period
        self._seeded = seeded
        self._spread = _Spread(linear)
        self._growing: set[bytes] = set()

    def reached(self) -> Array:
        """The compartments in which the line can ever have a case."""
        return self._spread(self._seeded, upstream=False)

    def _run(self, point: Array, end: float, start: float, times: Array, rtol: float) -> Found:
        """From the `point` at `end` to that at `start`, by the rising `times`."""
        equation = _Equation(self._staged, self._period, point > 0, rtol)
        between = partial(self._between_pulses, Stepper(equation, rtol, self._pace))
        jumps = {time: partial(equation.jumped, jump) for time, jump in self._jumps.items()}
        return Found(*back_through_pulses(point, end, start, times, self._period, jumps, between))

    def _between_pulses(
        self, stepper: Stepper, point: Array, end: float, start: float, times: Array
    ) -> tuple[Array, Array]:
        if start == end:
            return np.tile(point[self._seeded], (len(times), 1)), point
        stops = Schedule.backwards(start, end, self._period, self._stops).stops
        wanted, done = -times[::-1], 0
        chances = np.empty((len(times), np.count_nonzero(self._seeded)))
        try:
            for step in stepper.steps(point, stops):
                upto = len(times) if step.right == stops[-1] else int(np.searchsorted(wanted, step.right, "right"))
                for rows in pieces_of(np.arange(done, upto), len(point)) if upto > done else ():
                    chances[rows] = (step.before + step.amounts_until(wanted[rows]))[:, self._seeded]
                point, done = step.after, upto
        except TooStiff as failure:
            raise NoAnswerError(
                f"'{self._linear.names[failure.component]}' is left too fast to follow the chances of so large a "
                "model. Leave out its fastest stages, or merge some groups"
            ) from None
        return chances[::-1].clip(0, 1), point.clip(0, 1)

    def _newton_step(self, point: Array, image: Array, rtol: float) -> Array:
        """The relative step to the point that a round does not change, from one that it takes to `image`."""
        alive = point > 0

        def unmatched(direction: Array) -> Array:
            """What is left of a relative nudge, less its effect after a round."""
            size = _NUDGE / (np.abs(direction).max() or 1.0)
            nudged = point.copy()
            nudged[alive] *= 1 + size * direction
            moved = self._run(nudged, self._period, 0.0, np.zeros(0), rtol).point - image
            return direction - moved[alive] / point[alive] / size

        step, count = np.zeros(len(point)), np.count_nonzero(alive)
        jacobian = LinearOperator((count, count), unmatched, dtype=float)
        change = image[alive] / point[alive] - 1
        step[alive], _ = gmres(jacobian, change, rtol=_GMRES_RTOL, restart=_GMRES_STEPS, maxiter=1)
        return step

    def _without_doomed(self, point: Array, before: Array) -> Array:
        """`point`, with 0 for the chances that fell far since `before` and are sure to go all the way."""
        falling = point < (1 - _FALLING) * before
        if self._jumps:
            # A pulse may take a chance to the floor at once, from where it falls no further.
            falling |= (point > 0) & (point < FAINTEST)
        if not falling.any():
            return point
        doomed = (before > 0) & ~self._spread((before > 0) & ~falling, upstream=True)
        if not doomed.any() or doomed.tobytes() in self._growing:
            return point
        if _grows(self._linear, doomed):
            self._growing.add(doomed.tobytes())
            return point
        return np.where(doomed, 0.0, point)

    def _periodic(self, point: Array, times: Array, rtol: float) -> Found:
        """The largest periodic solution, from a `point` at t = 0 that is above it or close to it."""
        last_size, slow = np.inf, False
        for count in range(_MOST_ROUNDS):
            if not point[self._seeded].any() or self._linear.is_wiped_out:
                return Found(np.zeros((len(times), np.count_nonzero(self._seeded))), 0 * point)
            latest, alive = self._run(point, self._period, 0.0, times, rtol), point > 0
            size = float(np.abs(np.log(latest.point[alive] / point[alive])).max())
            if size < _NOISE * rtol:
                # Near the threshold, a small change in a round may leave a long way to go.
                return replace(latest, unsettled=float(np.abs(self._newton_step(point, latest.point, rtol)).max()))
            slow = slow or _SLOW * last_size < size
            following = latest.point
            if slow:
                stepped = point * (1 + self._newton_step(point, latest.point, rtol).clip(-_MOST_FALL, _MOST_RISE))
                # From below, Newton's method may make for p = 0. And a chance that plunges needs no help.
                rising, plunging = latest.point > point, latest.point < (1 - _MOST_FALL) * point
                following = np.where(plunging | (rising & (stepped < point)), latest.point, stepped.clip(max=1))
            # Every chance may fall far in the first round.
            point = self._without_doomed(following, point if count else following)
            last_size = size
        raise NoAnswerError("the chance of survival did not converge: R0 is too close to 1")

    def chances(self, point: Array, times: Array, end: float | None, rtol: float) -> Found:
        """Those at the rising `times` of being alive at `end`, or for ever.

        The `point` holds the chances at `end` or, without one, a guess at those at t = 0.
        """
        if times[0] == end:
            return Found(np.tile(point[self._seeded], (len(times), 1)), point)
        if end is None:
            return self._periodic(point, times, rtol)
        return replace(self._run(point, end, times[0], times, rtol), point=point)
