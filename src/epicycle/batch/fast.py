"""Decide whether a compiled kernel suits some problems, and put together its answers for the parts of the model.

There are two: the model's own (`refinement`), which is the faster, and the general one (`tabled`), which takes more.
Each finds the disease-free orbit itself, as `equilibria` does a state without seasons. The general solver's
finder copes with any equations, but takes about 18 ms for each problem of the example seirs-vaccination, where the
model's own kernel takes 0.025 ms for the orbit and R0 together. Whatever they cannot confirm is left to it.
"""

from __future__ import annotations

import contextlib

import numpy as np

from epicycle.arrays import Array
from epicycle.batch import costs
from epicycle.batch.problems import Answers, Problems, spread_rows
from epicycle.batch.refinement import Refinement
from epicycle.batch.staging import Stage, Unsuited
from epicycle.batch.tabled.halving import Halving
from epicycle.errors import EpicycleError
from epicycle.linear.linearise import Linearised, linearise
from epicycle.linear.system import Linear
from epicycle.model.inner import InnerModel
from epicycle.model.periodicity import require_periodic, surely_periodic
from epicycle.numerics.graphs import strong_components
from epicycle.numerics.periodic.pencil import Pencil
from epicycle.threshold.methods.averaged import averages_in_bulk

_MOST_SEASONAL = 64
"""Compartments in an orbit of the general kernel, whose cost grows with the cube of their number. Empirical."""


def _pattern(linear: Linear) -> Pencil:
    """The pencil with every entry taken as present, whatever the first problem makes of it."""
    pencil = linear.pencil
    return Pencil(
        pencil.size, pencil.rows, pencil.cols, pencil.scaled, pencil.sample, pencil.edges, np.ones(len(pencil.rows))
    )


def _valid_one(problems: Problems) -> tuple[InnerModel, Linearised]:
    for row in spread_rows(len(problems)).tolist():
        with contextlib.suppress(EpicycleError):
            model = problems.one(row).written_out
            return model, linearise(model)
    raise Unsuited("the model is not valid for most of them")


def _uncounted_cycles(pencil: Pencil, found: Linearised) -> list[Array]:
    """Where cases that are not counted multiply in a cycle of their own. Elsewhere, means decide that they die out."""
    flows = [found.plan.flows[pick] for pick in found.plan.picks]
    adds_cases = np.array([flow.source is None or flow.new for flow in flows], dtype=bool)
    uncounted = ~pencil.scaled
    return [
        members
        for members in strong_components(pencil.size, pencil.rows[uncounted], pencil.cols[uncounted])
        if len(members) > 1 and (pencil.entries_within(members) & uncounted & adds_cases).any()
    ]


def _form(problems: Problems, types: list[int] | None) -> tuple[InnerModel, Linearised, Pencil]:
    """One valid problem, its linearisation, and the pattern of F and V that all share."""
    first, found = _valid_one(problems)
    if not surely_periodic(first):
        for row in (0, len(problems) // 2, -1):
            require_periodic(problems.one(row).written_out)
    pencil = _pattern(found.linear if types is None else found.linear.counting(types))
    if not pencil.cycles():
        raise Unsuited("no new infection leads to another")
    return first, found, pencil


def by_own_kernel(problems: Problems, types: list[int] | None, *, among: int) -> Answers:
    """What the model's own kernel can certify, for problems that share their timing parameters.

    The whole batch has `among` problems, and they must repay the compiling.
    """
    if costs.has_repeating_pulses(problems.model):
        raise Unsuited("the model has pulses")
    first, found, pencil = _form(problems, types)
    if _uncounted_cycles(pencil, found):
        raise Unsuited("the cases that are not counted can multiply")
    with np.errstate(all="ignore"):
        stage = Stage(problems, found.state, first.inputs)
        if stage.needs_own_mesh:
            raise Unsuited("a rate could have a spike between the nodes of a shared mesh")
        refinements = [Refinement(stage, pencil, members) for members in pencil.cycles()]
        if not costs.own_kernel_pays(problems.model, among, lambda: all(each.is_cached() for each in refinements)):
            raise Unsuited("they are too few to repay compiling")
        parts = [refinements.pop().solve() for _ in range(len(refinements))]
        value = np.max([part.value for part in parts], axis=0)
        error = np.max([part.value + part.error for part in parts], axis=0) - value
        return Answers.certified(value, error, averages_in_bulk(pencil, parts[0].means))


def by_general_kernel(problems: Problems, types: list[int] | None) -> Answers:
    """What the general kernel can certify, for problems that share their period."""
    first, found, pencil = _form(problems, types)
    # Inside a part that has a root, they must die out, or no λ would give the multiplier 1.
    uncounted = _uncounted_cycles(pencil, found)
    if not all(np.isin(members, np.concatenate(pencil.cycles())).all() for members in uncounted):
        raise Unsuited("the cases that are not counted can multiply")

    def solved(stage: Stage) -> Answers:
        if len(stage.orbit) > _MOST_SEASONAL:
            raise Unsuited(f"over {_MOST_SEASONAL} uninfected compartments follow the seasons")
        if stage.own_switches and not surely_periodic(first):
            raise Unsuited("a jump moves, and the rates might not repeat with the period")
        return Halving(stage, pencil, may_be_zero=not uncounted).solve()

    with np.errstate(all="ignore"):
        stage = Stage(problems, found.state, first.inputs)
        answers = solved(stage)
        if stage.own_state and not stage.orbit and len(stage.plan.demography.free):
            # An equilibrium that is far from [initial] is followed as an orbit would be.
            far = np.flatnonzero(np.isnan(stage.states).any(axis=1))
            if len(far):
                with contextlib.suppress(Unsuited):
                    answers.put(far, solved(Stage(problems.some(far), found.state, first.inputs, follow=True)))
    return answers
