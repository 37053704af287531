"""Decide whether the compiled kernel suits some problems, and put together its answers for the parts of the model.

The kernel finds the disease-free orbit itself, as `equilibria` does a state without seasons. The general solver's
finder copes with stiff and slowly settling equations, but takes about 18 ms for each problem of the example
seirs-vaccination, where the kernel takes 0.025 ms for the orbit and R0 together. Whatever these two cannot confirm by a
second method is left to the general solver.
"""

from __future__ import annotations

import contextlib

import numpy as np

from epicycle.batch.problems import Answers, Problems, Status
from epicycle.batch.refinement import Refinement
from epicycle.batch.staging import Stage, Unsuited
from epicycle.errors import EpicycleError
from epicycle.linear.linearise import Linearised, linearise
from epicycle.linear.system import Linear
from epicycle.model.inner import InnerModel
from epicycle.model.periodicity import require_periodic, surely_periodic
from epicycle.numerics.graphs import strong_components
from epicycle.numerics.periodic.pencil import Pencil
from epicycle.threshold.methods.averaged import averages_in_bulk

_MOST_ENTRIES = 200
"""Each entry of F and V is written out in the kernel, so more would take too long to compile. Empirical."""
_FINEST_RTOL = 1e-10
"""Below this, the rounding of thousands of steps would count."""
_TRIES = 7
"""So many problems, evenly spread, are tried for one that is valid, from which to take the model's form."""


def _pattern(linear: Linear) -> Pencil:
    """The pencil with every entry taken as present, whatever the first problem makes of it."""
    pencil = linear.pencil
    return Pencil(
        pencil.size, pencil.rows, pencil.cols, pencil.scaled, pencil.sample, pencil.edges, np.ones(len(pencil.rows))
    )


def _valid_one(problems: Problems) -> tuple[InnerModel, Linearised]:
    for row in np.linspace(0, len(problems) - 1, _TRIES).astype(int).tolist():
        with contextlib.suppress(EpicycleError):
            model = problems.one(row)
            return model, linearise(model)
    raise EpicycleError


def _uncounted_can_multiply(pencil: Pencil, found: Linearised) -> bool:
    """Whether cases that are not counted multiply in a cycle of their own. If not, means decide that they die out."""
    flows = [found.plan.flows[pick] for pick in found.plan.picks]
    adds_cases = np.array([flow.source is None or flow.new for flow in flows], dtype=bool)
    uncounted = ~pencil.scaled
    return any(
        len(members) > 1 and (pencil.entries_within(members) & uncounted & adds_cases).any()
        for members in strong_components(pencil.size, pencil.rows[uncounted], pencil.cols[uncounted])
    )


def solve_fast(problems: Problems, types: list[int] | None) -> Answers:
    """The answers that the kernel can certify, for problems that share their timing parameters."""
    first, found = _valid_one(problems)
    if not surely_periodic(first):
        for row in (0, len(problems) // 2, -1):
            require_periodic(problems.one(row))
    pencil = _pattern(found.linear if types is None else found.linear.counting(types))
    if _uncounted_can_multiply(pencil, found):
        raise Unsuited
    if len(pencil.rows) > _MOST_ENTRIES or problems.rtol < _FINEST_RTOL or not pencil.cycles():
        raise Unsuited
    with np.errstate(all="ignore"):
        stage = Stage(problems, found.state, first.inputs)
        parts = [Refinement(stage, pencil, members).solve() for members in pencil.cycles()]
        value = np.max([part.value for part in parts], axis=0)
        error = np.max([part.value + part.error for part in parts], axis=0) - value
        averaged = averages_in_bulk(pencil, parts[0].means)
    sure = np.isfinite(value + averaged)
    status = np.where(sure, Status.OK, Status.NO_ANSWER).astype(np.int8)
    return Answers(value=value, error=error, averaged=averaged, status=status, fast=sure, reason=[])
