"""The state of a large model's uninfected compartments when nobody is infected."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from epicycle.arrays import EPS, Array
from epicycle.expressions import graph as ex
from epicycle.expressions import vectors
from epicycle.expressions.graph import Expr
from epicycle.expressions.sparse_jacobian import Links
from epicycle.expressions.vector_program import VectorProgram, pieces_of
from epicycle.linear.arrays.first_cases import healthy_start
from epicycle.linear.disease_free import DiseaseFree, no_orbit
from epicycle.model.grouped import GroupedModel
from epicycle.model.timing import Timing


def disease_free_state(
    model: GroupedModel, resting: Sequence[Expr], wanted: Array, tolerance: float, start: Array | None = None
) -> DiseaseFree:
    """The state that the rates `resting` lead to from `start`, for the compartments `wanted` and what acts on them."""
    structure, inputs = model.structure, model.inputs
    state = healthy_start(model) if start is None else start
    size = len(state)
    slopes = structure.slopes(resting)
    ends = [(end, flows, rate) for flows, rate in zip(structure.flows, resting, strict=True) for end in (0, 1)]
    gross = vectors.assemble(size + 1, [(structure.ends[f.members, end], ex.apply("abs", r)) for end, f, r in ends])
    needed = Links(slopes, size).acting_on(wanted)
    for times in pieces_of(Timing([slopes], structure.program).over_period(inputs).probes, size):
        net, turnover = (VectorProgram([vectors.gather(each, needed)]) for each in (slopes, gross))
        if len(needed) and (np.abs(net(inputs, times, state)) > 2 * EPS * turnover(inputs, times, state)).any():
            raise no_orbit("without infection, this large model does not stay at [initial]")
    return DiseaseFree(at=lambda t: state)
