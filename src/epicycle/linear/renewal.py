"""From a model of kind "renewal" to its kernel, checked.

Interval bounds show where the tail in age may be cut. The switches and curved functions of each rate show where it
jumps or bends: at a fixed age, at a fixed date of infection, or along a line that moves with both.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from epicycle.arrays import Array
from epicycle.errors import NoAnswerError
from epicycle.expressions import graph as ex
from epicycle.expressions.intervals import Interval
from epicycle.expressions.operations import JUMPS, KINKS
from epicycle.expressions.program import Program
from epicycle.linear.kernel import TAIL, Ages, Kernel, graded_start
from epicycle.linear.rate_checks import ROUNDING, check_values
from epicycle.model.inner import InnerModel
from epicycle.model.periodicity import require_periodic
from epicycle.model.reading.source import ModelError
from epicycle.model.structure import Structure
from epicycle.model.timing import Timing, branch, changes, is_curved
from epicycle.numerics import mesh


class _Plan:
    def __init__(self, structure: Structure) -> None:
        rates = structure.rates
        aged = ex.walk(rates, ex.ON_AGE)
        switches = [branch(each) for each in aged if each.op in JUMPS | KINKS]
        curves = [each for each in aged if is_curved(each, ex.ON_AGE)]
        self.slanted = any(each.depends & ex.ON_TIME for each in switches + curves)
        # What depends on the date of infection, t - x, alone is resolved by the mesh in time.
        at_birth = {ex.TIME - ex.AGE: ex.node("name", "birth")}
        moves = [ex.substitute([each], at_birth)[0].depends & (ex.ON_TIME | ex.ON_AGE) for each in switches + curves]
        kinds = dict(zip(switches + curves, moves, strict=True))
        self.fixed = Program([each for each in switches if not each.depends & ex.ON_TIME])
        self.moving = Program([each for each in switches if each.depends & ex.ON_TIME and kinds[each]])
        self.curves = Program([each for each in curves if kinds[each]])
        self.timing = Timing(rates + ex.substitute([each for each in kinds if not kinds[each]], {ex.AGE: ex.ZERO}))


_plan = lru_cache(maxsize=32)(_Plan)


class _Renewal:
    def __init__(self, model: InnerModel) -> None:
        self.model = model
        self.plan = _plan(model.structure)
        self.inputs = model.inputs
        self.features = self.plan.timing.over_period(self.inputs)
        probes = mesh.points(self.features.edges, np.array([0.21, 0.71])).ravel()
        self.times = probes[:: 1 + len(probes) // 64]
        self.ages = lru_cache(maxsize=8)(self._ages)

    def sample(self, t: Array, x: Array) -> Array:
        return self.model.structure.rate_program(self.inputs, t, None, x)

    def _at_all_times(self, program: Program, x: Array) -> Array:
        times = self.times if any(each.depends & ex.ON_TIME for each in program.outputs) else self.times[:1]
        return program(self.inputs, times, None, x[..., None]).reshape(*x.shape, -1)

    def _bounds(self, program: Program, left: Array, right: Array) -> tuple[Array, Array]:
        times = self.times if any(each.depends & ex.ON_TIME for each in program.outputs) else self.times[:1]
        ages = Interval(*(np.repeat(end[:, None], len(times), axis=1) for end in (left, right)))
        low, high = program.enclose(self.inputs, times, ages)
        return low.reshape(len(left), -1), high.reshape(len(left), -1)

    def _span(self, rate: float) -> tuple[Array, float]:
        """Cells of doubling width, up to where bounds on the discounted kernel leave next to nothing."""
        structure, period = self.model.structure, self.model.period
        edges = np.concatenate([[0.0], period * 2.0 ** np.arange(-24, 60, 1 / 8)])

        def masses(values: Array) -> Array:
            discounted = np.exp(np.log(values) + (np.log(np.diff(edges)) - rate * edges[1:])[:, None])
            return discounted.reshape(len(values), -1, len(structure.flows)).max(axis=1)

        with np.errstate(all="ignore"):
            seen = np.abs(self._at_all_times(structure.rate_program, (edges[1:] + edges[:-1]) / 2))
            seen = np.nan_to_num(seen, posinf=0)
            bound = np.fmax(*np.abs(self._bounds(structure.rate_program, edges[:-1], edges[1:])))
            bound = np.where(np.isfinite(bound), bound, seen)
            total = masses(seen).sum(axis=0) + 1e-300
            beyond = np.cumsum(masses(bound)[::-1], axis=0)[::-1] / total
            # Floats end every tail by underflow or overflow, even one that does not end.
            faint = masses(np.where((seen < 1e-200) | (seen > 1e200), seen, 0.0)).sum(axis=0) / total
        # There are 8 cells to a doubling, so the last 16 are the last two doublings of age.
        endless = np.flatnonzero(~((beyond[-16] < 1e-10) & (faint < TAIL)))
        if endless.size:
            if rate:
                raise NoAnswerError("the kernel's tail is too long for cases to decline at an exponential rate")
            flow = structure.flows[endless[0]]
            message = f"{structure.describe(flow)} is not integrable over x"
            hint = "A case must stop transmitting: multiply by a survival such as exp(-gamma * x) or (x < tau)."
            raise ModelError(structure.source.fault(message, flow.place, hint))
        last = int(np.clip(np.append((beyond < TAIL).all(axis=1), True).argmax(), 8, len(beyond) - 16))
        neglected = max(TAIL, beyond[last].max())
        # A faint tail still counts where it reaches back to a season with far more infections.
        alive = np.flatnonzero(bound.any(axis=1)).max(initial=0) + 1
        first, last = edges[last], max(last, min(alive, int(np.searchsorted(edges, edges[last] + period))))
        first = min(first, period, 1 / abs(rate) if rate else np.inf) / 8
        doublings = edges[1:last:8]
        return np.concatenate([[0.0], doublings[doublings >= first], [edges[last]]]), neglected

    def _ages(self, rate: float) -> Ages:
        cells, neglected = self._span(rate)
        structure, plan, breaks = self.model.structure, self.plan, np.zeros(0)
        # Each stretch is resolved on its own scale, as floats are finer near zero.
        stretches = np.split(cells, np.searchsorted(cells, self.model.period * 100.0 ** np.arange(0.5, 9)))
        found = []
        for before, stretch in zip([cells[:0], *stretches], stretches, strict=False):
            edges = np.concatenate([before[-1:], stretch])
            if len(edges) < 2:
                continue
            if plan.fixed.outputs:
                jumps = changes(plan.fixed, self.inputs, edges[:-1], edges[1:], np.zeros(len(edges) - 1))[1]
                breaks = np.append(breaks, mesh.merge(edges[[0, -1]], jumps)[1:-1])
                breaks = np.append(
                    breaks, edges[1:][np.isclose(edges[1:, None], jumps, rtol=1e-12, atol=0).any(axis=1)]
                )
                edges = mesh.merge(edges, jumps)
            found.append(self._resolved(edges, rate))
        edges = np.unique(np.concatenate(found))
        x = mesh.quadrature(edges, 4)[0]
        for times in np.array_split(self.features.probes, 1 + len(self.features.probes) * len(x) // 500_000):
            values = self.sample(times[:, None], x).reshape(-1, len(structure.flows))
            floor = -ROUNDING * np.nan_to_num(np.abs(values).max(axis=0))
            check_values(self.model, list(structure.flows), np.repeat(times, len(x)), values, floor)
        edges = graded_start(
            lambda x: (
                self._at_all_times(structure.rate_program, x).reshape(*x.shape, -1, len(structure.flows)).sum(axis=-2)
            ),
            edges,
        )
        return Ages(edges, np.unique(breaks), neglected)

    def _resolved(self, edges: Array, rate: float) -> Array:
        program, curves = self.model.structure.rate_program, self.plan.curves
        if curves.outputs:
            edges = mesh.resolve(
                lambda x: self._at_all_times(curves, x), edges, 1e-3, lambda a, b: self._bounds(curves, a, b)
            )
        if self.plan.moving.outputs or (self.plan.slanted and self.features.breaks.size > 2):
            # Jumps that move with t would pass for roughness at every age.
            program = curves if curves.outputs else Program([ex.ONE])
        return mesh.resolve(
            lambda x: self._at_all_times(program, x) * np.exp(np.minimum(-rate * x, 700))[..., None], edges, 1e-7
        )

    def moving(self, times: Array, end: float) -> tuple[Array, Array]:
        cells = mesh.limit_width(np.array([0.0, end]), self.model.period / 4)
        count, left, right = len(cells) - 1, np.tile(cells[:-1], len(times)), np.tile(cells[1:], len(times))
        cell, age = changes(self.plan.moving, self.inputs, left, right, np.repeat(times, count))
        return cell // count, age


def kernel_of(model: InnerModel, *, periodic: bool = True) -> Kernel:
    if periodic:
        require_periodic(model)
    renewal, flows = _Renewal(model), model.structure.flows
    renewal.ages(0.0)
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
        moving=renewal.moving if renewal.plan.moving.outputs else None,
    )
