"""Warn where a model switches on the number of cases, so that the limit of very few cases may not be what was meant.

The threshold analyses and `risk` take every rate and amount as the cases fall to 0 from above. There I > 0 holds,
I >= 1 does not, and min(10, I) is I.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from epicycle.arrays import Array
from epicycle.errors import listing
from epicycle.expressions import graph as ex
from epicycle.expressions import vectors
from epicycle.expressions.graph import Expr
from epicycle.expressions.operations import JUMPS, KINKS
from epicycle.expressions.vanishing import vanishing
from epicycle.model.array_structure import FlowSet
from epicycle.model.frame import Frame
from epicycle.model.structure import Flow


def _cases_in(structure: Frame, quantity: Expr) -> list[Expr]:
    leaves = [(each, vectors.places_of(each, "state")) for each in ex.walk([quantity], ex.ON_STATE)]
    return [each for each, places in leaves if places is not None and np.isin(places, structure.infected).all()]


def _touches(flow: Flow | FlowSet, compartments: Sequence[int] | Array) -> bool:
    ends = (flow.sources, flow.targets) if isinstance(flow, FlowSet) else (flow.source, flow.target)
    return any(np.isin(end, compartments).any() for end in ends if end is not None)


def _switches_at_no_cases(switches: Sequence[Expr], zero: set[Expr]) -> bool:
    """Whether one of them tests something that is 0 just when there are no cases."""
    tested = [each.args[:1] if each.op in ("where", "gate") else each.args for each in switches]
    are_tests = [each.op in ("lt", "le", "eq", "where", "gate") for each in switches]
    return any(is_test and zero.issuperset(args) for is_test, args in zip(are_tests, tested, strict=True))


def switch_notes(
    structure: Frame, flows: Sequence[Flow | FlowSet], resting: Sequence[Expr], needed: Sequence[int] | Array
) -> list[str]:
    """`resting` has that limit for each of the structure's `flows`, and `needed` the uninfected that R0 rests on."""
    at_once, limited = [], []
    for flow, rest in zip(flows, resting, strict=True):
        switches = [each for each in ex.walk([flow.quantity], ex.ON_STATE) if each.op in JUMPS | KINKS]
        if not switches or (flow.pulse and flow.pulse.once) or not (cases := _cases_in(structure, flow.quantity)):
            continue
        zero = vanishing([flow.quantity], cases)
        name = f"'{flow.name.partition('[')[0]}'"
        if not _touches(flow, structure.infected):
            is_continuous = rest is ex.ZERO and flow.quantity in zero
            if _touches(flow, needed) and not is_continuous and _switches_at_no_cases(switches, zero):
                at_once.append(name)
        elif flow.pulse and any(_cases_in(structure, each) and not zero.isdisjoint(each.args) for each in switches):
            limited.append(name)
    notes = []
    if at_once:
        notes.append(
            f"{listing(dict.fromkeys(at_once))} switches as soon as there is any case. This answer takes it as it is "
            "with a trace of infection that has always been there, and not as with none. For a response that "
            "begins with an outbreak, write a threshold, as in I >= 1"
        )
    if limited:
        notes.append(
            f"pulse {listing(dict.fromkeys(limited))} has a limit or a threshold in the number of cases. This answer "
            "takes it as it is with far less than one case, so it may not hold for an outbreak that has grown by "
            "the pulse's date. Stochastic runs show what it then does"
        )
    return notes
