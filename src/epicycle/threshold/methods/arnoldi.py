"""Floquet's method for a large model, whose F and V are known only by their products with vectors.

It answers as `floquet` does, by `numerics.periodic.operator_floquet`. Its steps are explicit. So a model that is too
stiff for them, or that defeats them in another way, goes to `floquet` if it is small enough to be written out.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np

from epicycle.arrays import Array
from epicycle.errors import NoAnswerError
from epicycle.linear.arrays.operators import Means, Operators
from epicycle.linear.system import Linear
from epicycle.numerics import mesh
from epicycle.numerics.periodic import operator_floquet
from epicycle.numerics.periodic.operator_floquet import MOST_CELLS, Solution, System, dominant, leading_vector
from epicycle.numerics.periodic.operator_steps import Laps
from epicycle.threshold.methods import floquet
from epicycle.threshold.methods.estimate import Estimate, NoDecay

METHOD = "floquet"
PLOT_RTOL = 1e-5

_STIFF = 2000
"""With more explicit steps than this in a period, the written-out model is as a rule faster. Empirical."""
_GENERATIONS = 24
"""Of the averaged model, for a first guess. Each costs a twentieth of a lap. Empirical."""
_LONGEST_CHAIN = 100
"""Infections that go on for this many generations are taken to go round a cycle."""
_NO_INFECTIONS = 600.0
"""The u at which the infections that count are multiplied by as good as 0."""
_FEWEST_CELLS = 100
"""Enough for the curve of growth to look smooth."""
_EMPTY, _REFILLED = 1e-140, 1e-6
"""As shares of the fullest compartment: one below the first is empty, and is taken to refill to the second."""

_Answer = TypeVar("_Answer")


@dataclass(frozen=True, eq=False)
class OperatorMode:
    """The `Mode` of a `solution` for `problem`. For R0, its u is about log R0, and for the growth rate 0."""

    problem: Operators
    solution: Solution

    def path(
        self,
        edges: Array,
        *,
        adjoint: bool,
        level: int = 0,
        tolerance: float | None = None,
        met: list[tuple[float, Array]] | None = None,
    ) -> tuple[Array, Array]:
        """The dominant solution, or the adjoint's, at `edges`: its log sizes, and its directions as rows.

        `edges` must hold those of the solution. With a `tolerance`, its vector at t = 0 is first found again to
        that, on the solution's mesh halved `level` times. `met` is as for `Laps.path`.
        """
        system, u = self.problem.system, self.solution.u
        action, start = (system.transposed, self.solution.left) if adjoint else (system.forwards, self.solution.right)
        if tolerance is not None:
            laps = Laps(action, mesh.split(self.solution.edges, 1 << level), backwards=adjoint)
            start = dominant(laps, u, start, laps.lap(u, start)[0], tolerance)
        steps = [(0.0, start), *Laps(action, edges, backwards=adjoint).path(u, start, met=met)][:: -1 if adjoint else 1]
        return np.array([log_size for log_size, _ in steps]), np.array([vector for _, vector in steps])

    def growth_by_time(self, rate: float) -> tuple[Array, Array]:
        edges = mesh.limit_width(self.solution.edges, self.problem.calendar.period / _FEWEST_CELLS)
        met: list[tuple[float, Array]] = []
        log_sizes, directions = self.path(edges, adjoint=False, met=met)
        log_totals = log_sizes + np.log(directions.sum(axis=1))
        # A jump is no rate, so a cell that ends in one is measured up to just before it.
        ends = log_totals[1:].copy()
        ends[np.searchsorted(edges[1:], self.problem.jumps.times)] = [size + math.log(v.sum()) for size, v in met]
        return (edges[1:] + edges[:-1]) / 2, (ends - log_totals[:-1]) / np.diff(edges)

    def eigenfunction(self, value: float, times: Array, level: int, *, adjoint: bool) -> tuple[Array, Array]:
        problem, period = self.problem, self.problem.calendar.period
        if adjoint:
            _require_finite_values(problem)
        edges = mesh.merge(np.append(times, period), mesh.split(self.solution.edges, 1 << level))
        met: list[tuple[float, Array]] = []
        log_sizes, directions = self.path(edges, adjoint=adjoint, level=level, tolerance=1e-8 / 30**level, met=met)
        # The periodic part is what is left when the growth over the period is taken out evenly.
        growth = (log_sizes[-1] - log_sizes[0]) / period
        log_sizes = log_sizes - growth * edges
        # Merging may have moved a time onto an edge that is a rounding error before it.
        rows = np.searchsorted(edges, times - 1e-13 * period)
        path = (directions[rows] * np.exp(log_sizes[rows] - log_sizes.max())[:, None]).clip(0)
        members = np.arange(path.shape[1])
        if adjoint:
            return members, path
        # At a jump, the rate is the one just after it.
        found = problem.new_infections(times + 1e-14 * period, path)
        if not (jumps := problem.jumps):
            return members, found
        sizes = np.exp([log_size for log_size, _ in met] - growth * jumps.times - log_sizes.max())
        before = (np.array([vector for _, vector in met]) * sizes[:, None]).clip(0)
        at_instants = np.zeros((len(problem.timetable.times), len(members)))
        at_instants[np.isin(problem.timetable.times, jumps.times)] = jumps.new_infections(problem.counted, before)
        return members, np.vstack([found, at_instants / period])


def _require_finite_values(problem: Operators) -> None:
    """A case in a cohort of nobody, which a rate divides by, would infect without bound. No real case is ever there."""
    times, size = problem.timetable.times, len(problem.names)
    if len(times) and not (finite := np.isfinite(problem.new_infections(times, np.ones(size))).all(axis=1)).all():
        when = problem.calendar.describe(times[finite.argmin()] % problem.calendar.period)
        raise NoAnswerError(
            f"a case has no finite value at {when}, when a pulse empties a group whose size a rate divides by. "
            "Divide by max(N, 1) instead, if N counts individuals"
        )


def _either_way(
    problem: Operators, on_vectors: Callable[[], _Answer], by_entries: Callable[[Linear], _Answer]
) -> _Answer:
    steps = problem.stable_pieces.sum()
    if problem.written_out is None:
        if not steps <= MOST_CELLS:
            raise NoAnswerError(
                f"a compartment of this large model is left so fast that a period would take {steps:,.0f} steps, over "
                f"the limit of {MOST_CELLS:,}. Leave out its fastest stages, or merge some groups"
            )
        return on_vectors()
    try:
        return on_vectors() if steps <= _STIFF else by_entries(problem.written_out())
    except NoDecay:
        raise
    except NoAnswerError:
        return by_entries(problem.written_out())


def _mean_v(means: Means, size: int) -> Any:
    """As a sparse matrix."""
    from scipy.sparse import coo_array

    _, sources, targets, rates = means
    inside = targets >= 0
    places = np.append(sources, targets[inside]), np.append(sources, sources[inside])
    return coo_array((np.append(rates, -rates[inside]), places), shape=(size, size)).tocsc()


def _stays(means: Means, size: int) -> Callable[[Array], Array]:
    """The product with the inverse of the mean V: how long some new cases spend in each compartment."""
    from scipy.sparse.linalg import splu

    # Without exchanges of rows no term is ever subtracted from an entry of the solution, so zeros stay zeros.
    return splu(
        _mean_v(means, size), diag_pivot_thresh=0.0, permc_spec="MMD_AT_PLUS_A", options={"SymmetricMode": True}
    ).solve


def _trapped(problem: Operators) -> Array:
    """The compartments from which no flow leads out of the infected. Flows keep heads, so only those fail to empty."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import breadth_first_order

    _, sources, targets, rates = problem.means()
    size, used = len(problem.names), rates > 0
    ends = np.where(targets < 0, size, targets)[used], sources[used]
    upstream = coo_array((np.ones(used.sum()), np.array(ends, dtype=np.int32)), shape=(size + 1, size + 1)).tocsr()
    return np.setdiff1d(np.arange(size), breadth_first_order(upstream, size, return_predecessors=False))


def _require_decay(problem: Operators) -> None:
    if len(trapped := _trapped(problem)):
        raise NoDecay(problem.names[index] for index in trapped)
    if not problem.counts_all and not problem.is_wiped_out:
        alone = operator_floquet.log_multiplier(problem.system, _NO_INFECTIONS, 1e-6)
        if alone.value + alone.error >= 0:
            # Those that both have the cases and pass them on.
            shares = alone.left * alone.right
            leading = np.argsort(-shares)[: np.count_nonzero(shares > 1e-3 * shares.max())]
            raise NoDecay(problem.names[index] for index in leading)


def require_decay(problem: Operators) -> None:
    _either_way(problem, lambda: _require_decay(problem), floquet.require_decay)


def _has_cycle(problem: Operators, stays: Callable[[Array], Array]) -> bool:
    """Whether some infection that counts can lead to another of its own kind. If not, the number is 0."""
    others = problem.counting(np.flatnonzero(~problem.counted).tolist())
    sources = problem.counted
    counted, uncounted = problem.means().infections, others.means().infections
    for _ in range(_LONGEST_CHAIN):
        reached = stays(1.0 * sources) > 0
        for _ in range(_LONGEST_CHAIN if others.receivers else 0):
            further = stays(1.0 * (reached | (uncounted(1.0 * reached) > 0))) > 0
            if (further == reached).all():
                break
            reached = further
        infected = counted(1.0 * reached) > 0
        if not infected.any() or (infected == sources).all():
            return bool(infected.any())
        sources = infected
    return True


def _first_guess(problem: Operators, stays: Callable[[Array], Array]) -> tuple[float, float]:
    """log R0 from a few generations of the averaged rates, and the slope of log ρ from the length of one."""
    whole = problem.counting(range(len(problem.names))) if not problem.counted.all() else problem
    infections = whole.means().infections
    new, growths = np.ones(len(problem.names)), []
    for _ in range(_GENERATIONS):
        cases = stays(new / new.sum())
        new = infections(cases)
        growths.append(math.log(new.sum()))
    # Two generations together, as hosts and vectors take turns.
    return (growths[-1] + growths[-2]) / 2, -problem.calendar.period / cases.sum()


def _number(problem: Operators, rtol: float) -> Estimate:
    _require_decay(problem)
    stays = _stays(problem.means(), len(problem.names))
    if problem.is_wiped_out or not _has_cycle(problem, stays):
        return Estimate(0.0, 0.0)
    solution = operator_floquet.unit_multiplier(problem.system, *_first_guess(problem, stays), rtol)
    value = math.exp(solution.value)
    return Estimate(value, value * math.expm1(min(solution.error, 1.0)), OperatorMode(problem, solution))


def reproduction_number(problem: Operators, rtol: float) -> Estimate:
    return _either_way(problem, lambda: _number(problem, rtol), lambda each: floquet.reproduction_number(each, rtol))


def _growth(problem: Operators, rtol: float) -> Estimate:
    if problem.is_wiped_out:
        raise NoAnswerError("the pulses remove every case, so the growth rate is minus infinity")
    solution, period = operator_floquet.log_multiplier(problem.system, 0.0, rtol), problem.calendar.period
    return Estimate(solution.value / period, solution.error / period, OperatorMode(problem, solution))


def growth_rate(problem: Operators, rtol: float) -> Estimate:
    return _either_way(problem, lambda: _growth(problem, rtol), lambda each: floquet.growth_rate(each, rtol))


def averaged_r0(problem: Operators) -> float:
    if len(_trapped(problem)):
        return math.inf
    if (weights := problem.jumps.as_rates() if problem.jumps else 1.0) is None:
        return math.nan
    means = problem.means(weights)
    stays = _stays(means, len(problem.names))
    if not _has_cycle(problem, stays):
        return 0.0
    return leading_vector(lambda new: means.infections(stays(new)), len(problem.names), 1e-10, "LR")[0]


def _adaptive_lap(system: System, edges: Array, u: float, start: Array, rtol: float) -> tuple[float, Array]:
    from scipy.integrate import solve_ivp

    action, log_growth = system.forwards, 0.0
    for left, right in pairwise(edges):
        [[first, last]] = mesh.points(np.array([left, right]), np.array([0.0, 1.0]))

        def slope(t: float, cases: Array, ends: tuple[float, float] = (first, last)) -> Array:
            [season] = action.seasons(np.clip([t], *ends))
            return np.broadcast_to(action.times_vector(season, math.exp(-u), cases), cases.shape)

        # What a pulse has emptied has no size of its own to measure errors by.
        sizes = np.where(start > _EMPTY, start, _REFILLED) if action.jumps else start
        run = solve_ivp(
            slope, (left, right), start, "RK45", t_eval=[right], rtol=rtol, atol=1e-6 * rtol * sizes + 1e-300
        )
        if not run.success:
            raise NoAnswerError(run.message)
        end = action.jumps[right](math.exp(-u), run.y[:, -1]) if right in action.jumps else run.y[:, -1]
        log_growth += math.log(end.max())
        start = np.abs(end) / end.max()
    return log_growth, start


def second_opinion(mode: OperatorMode, value: float, rtol: float) -> Estimate:
    """R0 again, by one period of another integrator at λ = `value`, with steps of its own and no eigenvalue solver.

    By Collatz and Wielandt, no multiplier exceeds the largest growth of any component of a positive vector.
    The left vector's mean of those growths is the multiplier itself, to first order.
    """
    solution, system = mode.solution, mode.problem.system
    edges = mesh.limit_width(mode.problem.edges, 20 * float(np.diff(system.edges).max()))
    logs = []
    for tolerance in (max(rtol / 10, 1e-12), max(rtol / 100, 1e-13)):
        log_growth, image = _adaptive_lap(system, edges, math.log(value), solution.right, tolerance)
        logs.append(log_growth + math.log(solution.left @ image / (solution.left @ solution.right)))
    # A component that the dominant solution does not reach is noise, and so is its growth.
    telling = solution.right > 1e-6 * solution.right.max()
    spread = max(log_growth + math.log((image / solution.right)[telling].max()) - logs[-1], 0.0)
    second = value * math.exp(logs[-1] / -solution.slope)
    return Estimate(second, second * (abs(logs[1] - logs[0]) + spread) / -solution.slope)
