"""From a model of kind "renewal" to its kernel, checked.

The switches and curved functions of each rate show where it jumps or bends: at a fixed age, at a fixed date of
infection, or along a line that moves with both. `_Plan` sorts them so, once for each structure. `_Renewal` then
makes the mesh in age for one set of values: it cuts the tail (`tails`), puts an edge on each jump, halves cells
until the rates are resolved, and grades the first cell if there is a pole at age 0.
"""

from __future__ import annotations

from functools import lru_cache, partial

import numpy as np

from epicycle.arrays import Array
from epicycle.expressions import graph as ex
from epicycle.expressions.graph import Expr
from epicycle.expressions.intervals import Interval
from epicycle.expressions.operations import JUMPS, KINKS
from epicycle.expressions.program import Program
from epicycle.linear.kernel import LARGEST_EXPONENT, Ages, Kernel, graded_start
from epicycle.linear.rate_checks import ROUNDING, check_values
from epicycle.linear.tails import cells_up_to_tail
from epicycle.model.inner import InnerModel
from epicycle.model.periodicity import require_periodic
from epicycle.model.structure import Structure
from epicycle.model.timing import Timing, branch, changes, is_curved
from epicycle.numerics import mesh

_PROBES = np.array([0.21, 0.71])
"""Where in each cell of time the kernel's shape in age is looked at: off centre, where a wave may vanish."""
_MOST_PROBES = 64
"""Each costs one more sample of the kernel at every age."""
_STRETCH_ENDS = 100.0 ** np.arange(0.5, 9)
"""In periods: 10, 1,000 and so on. Each stretch is resolved on its own scale, as floats are finer near zero."""
_ON_AN_EDGE = 1e-12
"""The relative distance within which a jump is taken to be at an edge."""
_PULSE_TOLERANCE = 1e-3
"""For the curved functions alone, which need only be resolved until no pulse can hide. Empirical."""
_TOLERANCE = 1e-7
"""For the rates. It is the misfit of a polynomial, and the Gauss rule's error is far smaller. Empirical."""
_CHECKS_PER_CELL = 4
"""The ages in each cell at which the rates must be finite and not negative."""
_CHECKS_AT_ONCE = 500_000
"""Times × ages, which bounds the memory."""
_SEARCH_CELLS = 4
"""The cells in each period of age with which the search for moving jumps begins. Empirical."""


def _is_fixed_at_infection(part: Expr) -> bool:
    """Whether `part` depends on t and x only through the date of infection, t - x."""
    (with_date,) = ex.substitute([part], {ex.TIME - ex.AGE: ex.node("name", "birth")})
    return not with_date.depends & (ex.ON_TIME | ex.ON_AGE)


class _Plan:
    """The parts of a structure's rates that depend on age and can make them rough, by the mesh that resolves them."""

    slanted: bool
    """Whether any of them depends on time too."""
    fixed: Program
    """The switches that trip at a fixed age."""
    moving: Program
    """Those that trip at an age which depends on the time, and not at a fixed date of infection."""
    curves: Program
    """The curved functions that the mesh in age must resolve."""
    timing: Timing
    """What the mesh in time must resolve: the seasons, and all that the date of infection alone decides."""

    def __init__(self, structure: Structure) -> None:
        aged = ex.walk(structure.rates, ex.ON_AGE)
        switches = [branch(each) for each in aged if each.op in JUMPS | KINKS]
        curves = [each for each in aged if is_curved(each, ex.ON_AGE)]
        rough = list(dict.fromkeys(switches + curves))
        of_date = [each for each in rough if _is_fixed_at_infection(each)]
        self.slanted = any(each.depends & ex.ON_TIME for each in rough)
        self.fixed = Program([each for each in switches if not each.depends & ex.ON_TIME])
        self.moving = Program([each for each in switches if each.depends & ex.ON_TIME and each not in of_date])
        self.curves = Program([each for each in curves if each not in of_date])
        # At age 0 the date of infection is the time.
        self.timing = Timing(structure.rates + ex.substitute(of_date, {ex.AGE: ex.ZERO}))


_plan_of = lru_cache(maxsize=32)(_Plan)


class _Renewal:
    """A renewal model with its values, which gives the functions that a `Kernel` holds."""

    def __init__(self, model: InnerModel) -> None:
        self.model = model
        self.plan = _plan_of(model.structure)
        self.rates = model.structure.rate_program
        self.inputs = model.inputs
        self.features = self.plan.timing.over_period(self.inputs)
        probes = mesh.points(self.features.edges, _PROBES).ravel()
        stride = 1 + len(probes) // _MOST_PROBES
        self.probe_times = probes[::stride]
        self.ages = lru_cache(maxsize=8)(self._ages)

    def sample(self, t: Array, x: Array) -> Array:
        return self.rates(self.inputs, t, age=x)

    def moving_jumps(self, times: Array, end: float) -> tuple[Array, Array]:
        """For each moving jump before the age `end`: the index of its time, and its age."""
        edges = mesh.limit_width(np.array([0.0, end]), self.model.period / _SEARCH_CELLS)
        cell_count = len(edges) - 1
        left = np.tile(edges[:-1], len(times))
        right = np.tile(edges[1:], len(times))
        cells, ages = changes(self.plan.moving, self.inputs, left, right, np.repeat(times, cell_count))
        return cells // cell_count, ages

    def _times_for(self, program: Program) -> Array:
        """The probe times, or just one if it makes no difference."""
        if any(each.depends & ex.ON_TIME for each in program.outputs):
            return self.probe_times
        return self.probe_times[:1]

    def _by_age(self, program: Program, x: Array) -> Array:
        """`program` as functions of age, with a last axis for each pair of a probe time and an output."""
        return program(self.inputs, self._times_for(program), age=x[..., None]).reshape(*x.shape, -1)

    def _bounds(self, program: Program, left: Array, right: Array) -> tuple[Array, Array]:
        """The least and the most that those functions can be on each cell."""
        times = self._times_for(program)
        ages = Interval(np.repeat(left[:, None], len(times), axis=1), np.repeat(right[:, None], len(times), axis=1))
        low, high = program.enclose(self.inputs, times, ages)
        return low.reshape(len(left), -1), high.reshape(len(left), -1)

    def _summed_over_times(self, x: Array) -> Array:
        by_time_and_flow = self._by_age(self.rates, x).reshape(*x.shape, -1, len(self.model.structure.flows))
        return by_time_and_flow.sum(axis=-2)

    def _ages(self, rate: float) -> Ages:
        """The mesh in age for the kernel discounted at `rate`."""
        cells, neglected = cells_up_to_tail(
            self.model, partial(self._by_age, self.rates), partial(self._bounds, self.rates), rate
        )
        meshes = []
        breaks = []
        for stretch in _stretches(cells, self.model.period):
            with_jumps, jumps = self._with_fixed_jumps(stretch)
            meshes.append(self._resolved(with_jumps, rate))
            breaks.append(jumps)
        edges = np.unique(np.concatenate(meshes))
        self._check_rates(edges)
        return Ages(
            edges=graded_start(self._summed_over_times, edges),
            breaks=np.unique(np.concatenate(breaks)),
            neglected=neglected,
        )

    def _with_fixed_jumps(self, edges: Array) -> tuple[Array, Array]:
        """`edges` with one at each jump or kink of a fixed age, and those ages."""
        if not self.plan.fixed.outputs:
            return edges, np.zeros(0)
        any_time = np.zeros(len(edges) - 1)
        _, jumps = changes(self.plan.fixed, self.inputs, edges[:-1], edges[1:], any_time)
        inside = mesh.merge(edges[[0, -1]], jumps)[1:-1]
        # Merging drops a jump that falls on an edge, as at the end of the stretch, but it is a break all the same.
        has_jump = np.isclose(edges[1:, None], jumps, rtol=_ON_AN_EDGE, atol=0).any(axis=1)
        return mesh.merge(edges, jumps), np.append(inside, edges[1:][has_jump])

    def _resolved(self, edges: Array, rate: float) -> Array:
        """`edges` halved until no pulse can hide between samples, and then until the discounted rates are smooth."""
        curves = self.plan.curves
        if curves.outputs:
            edges = mesh.resolve(partial(self._by_age, curves), edges, _PULSE_TOLERANCE, partial(self._bounds, curves))
        program = self.rates
        # The two ends of the period are always among the breaks.
        jumps_in_time = self.features.breaks.size > 2
        if self.plan.moving.outputs or (self.plan.slanted and jumps_in_time):
            # Jumps that move with t would pass for roughness at every age, so only the smooth parts are resolved.
            program = curves if curves.outputs else Program([ex.ONE])

        def discounted(x: Array) -> Array:
            return self._by_age(program, x) * np.exp(np.minimum(-rate * x, LARGEST_EXPONENT))[..., None]

        return mesh.resolve(discounted, edges, _TOLERANCE)

    def _check_rates(self, edges: Array) -> None:
        """Refuse a kernel that is negative or undefined, at any time and any age up to its tail."""
        flows = list(self.model.structure.flows)
        ages, _ = mesh.quadrature(edges, _CHECKS_PER_CELL)
        probes = self.features.probes
        for times in np.array_split(probes, 1 + len(probes) * len(ages) // _CHECKS_AT_ONCE):
            values = self.sample(times[:, None], ages).reshape(-1, len(flows))
            floor = -ROUNDING * np.nan_to_num(np.abs(values).max(axis=0))
            check_values(self.model, flows, np.repeat(times, len(ages)), values, floor)


def _stretches(edges: Array, period: float) -> list[Array]:
    """The mesh in consecutive parts, each of which starts at the last edge of the one before."""
    stretches = []
    start = 0
    for stop in [*np.searchsorted(edges, period * _STRETCH_ENDS), len(edges)]:
        if stop - start > 1:
            stretches.append(edges[start:stop])
            start = stop - 1
    return stretches


def kernel_of(model: InnerModel, *, periodic: bool = True) -> Kernel:
    """The kernel of a renewal model. With `periodic`, its rates must repeat."""
    if periodic:
        require_periodic(model)
    renewal = _Renewal(model)
    # Making the first mesh checks the rates, so a faulty model is refused here and not in the midst of a method.
    renewal.ages(0.0)
    flows = model.structure.flows
    return Kernel(
        names=model.compartments,
        calendar=model.calendar,
        rows=np.array([flow.target for flow in flows]),
        cols=np.array([flow.source for flow in flows]),
        scaled=np.ones(len(flows), dtype=bool),
        sample=renewal.sample,
        ages=renewal.ages,
        edges=renewal.features.edges,
        breaks=renewal.features.breaks,
        slanted=renewal.plan.slanted,
        moving=renewal.moving_jumps if renewal.plan.moving.outputs else None,
    )
