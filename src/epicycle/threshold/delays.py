"""A model in which some pulses come later."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from epicycle.arrays import Array
from epicycle.expressions import graph as ex
from epicycle.expressions import vectors
from epicycle.expressions.at_instants import SAME_INSTANT
from epicycle.expressions.graph import Expr
from epicycle.model.any_model import AnyModel
from epicycle.model.array_structure import FlowSet
from epicycle.model.pulse import Pulse


def _delayed(model: AnyModel, delay_of: Callable[[Array, Pulse, Expr], Expr]) -> AnyModel:
    """`delay_of` is given the places among the flows of a pulse's members, the pulse, and one of its times."""
    flows: list[Any] = list(model.structure.flows)
    for place, flow in enumerate(flows):
        if (pulse := flow.pulse) is not None:
            members = flow.members if isinstance(flow, FlowSet) else np.array([place])
            times = tuple(time + delay_of(members, pulse, time) for time in pulse.times)
            flows[place] = replace(flow, pulse=replace(pulse, times=times))
    return replace(model, structure=replace(model.structure, flows=tuple(flows)))


def with_line_delayed(model: AnyModel, chosen: Array, delay: float) -> AnyModel:
    """With every time of some pulses later. `chosen` are their places among the flows."""
    return _delayed(model, lambda members, pulse, time: vectors.numbers(delay * np.isin(members, chosen)))


def with_instant_delayed(model: AnyModel, instant: float, delay: float) -> AnyModel:
    """With all that acts at one `instant` of the period later."""

    def delay_of(members: Array, pulse: Pulse, time: Expr) -> Expr:
        half = pulse.every / 2
        apart = ex.apply("abs", ex.apply("mod", time - instant + half, pulse.every) - half)
        return delay * ex.apply("le", apart, SAME_INSTANT * pulse.every)

    return _delayed(model, delay_of)
