"""Warnings for flows that may not do with a wait what their author expects."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from epicycle.arrays import Array
from epicycle.expressions import graph as ex
from epicycle.model.array_structure import ArrayStructure, FlowSet
from epicycle.model.reading.faults import label_of
from epicycle.model.reading.lowering import spread
from epicycle.numerics.graphs import reachable


def _name(arrays: ArrayStructure, ends: Array) -> str:
    return arrays.compartments[ends[0]].partition("[")[0]


def _restarts(arrays: ArrayStructure, ending: Array) -> Iterator[str]:
    """Flows and pulses that move those who wait to another member of the same name."""
    staged = np.concatenate([clock.sources for clock in arrays.clocks])
    for flows in arrays.flows:
        if flows.sources is None or flows.targets is None:
            continue
        name = _name(arrays, flows.sources)
        waiting = np.isin(flows.sources, staged) & np.isin(flows.targets, staged) & ~np.isin(flows.members, ending)
        if name == _name(arrays, flows.targets) and waiting.any():
            yield (
                f"{label_of(flows.place)} moves those who wait in {name} to another of its members, where they "
                "start their wait again. That makes it longer than its rate says, and matters if many move during "
                "one wait. To let them keep their progress, write the stages as an axis of [groups]"
            )


def _staged_infections(arrays: ArrayStructure, ending: Array) -> Iterator[str]:
    for flows in arrays.flows:
        if flows.targets is not None and flows.new[np.isin(flows.members, ending)].any():
            yield (
                f"{label_of(flows.place)} infects, so its stages mean that a host must gather a dose of exposure, "
                "which a few cases never give. For a latent or infectious period, give the stages to the flow out "
                f"of {_name(arrays, flows.targets)}"
            )


def _is_multiple(copy: FlowSet, original: FlowSet) -> bool:
    """Whether one rate is typed as a constant times the other. Nearly any is that of a compartment alone."""
    theirs, ours = (set(spread(each.rate, "mul", "div")) for each in (copy, original))
    varies = any(factor.depends & (ex.ON_STATE | ex.ON_TIME) for factor, _ in theirs - ours)
    return len(ours) > 1 and ours <= theirs and not varies


def _copied_rates(arrays: ArrayStructure, ending: Array) -> Iterator[str]:
    """Flows from nowhere that repeat a staged flow's rate, as a running count or a burst of virus does."""
    onward = defaultdict(list)
    for flows in arrays.flows:
        if flows.sources is not None and flows.targets is not None:
            onward[_name(arrays, flows.sources)].append(_name(arrays, flows.targets))
    staged = [flows for flows in arrays.flows if np.isin(flows.members, ending).any()]
    for copy in arrays.flows:
        if copy.sources is not None or copy.targets is None:
            continue
        for original in staged:
            assert original.sources is not None
            source = _name(arrays, original.sources)
            # What leads back to the source is infection, which is often written as R0 times the rate of recovery.
            if _is_multiple(copy, original) and source not in reachable([_name(arrays, copy.targets)], onward):
                yield (
                    f"{label_of(copy.place)} has the rate of '{original.name}' in it, but not its stages: it goes on "
                    f"all through the wait in {source}. If it belongs at the end, let '{original.name}' lead to its "
                    "target, or to a brief compartment that feeds it. Results count every flow in any case"
                )


def doubts_about_stages(arrays: ArrayStructure) -> tuple[str, ...]:
    ending = np.concatenate([clock.flows for clock in arrays.clocks])
    kinds = (_restarts, _staged_infections, _copied_rates)
    return tuple(dict.fromkeys(note for kind in kinds for note in kind(arrays, ending)))
