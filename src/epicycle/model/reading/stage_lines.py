"""The lines of [stages]: the flows that each key names, and whether a wait can be made of them."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from epicycle.arrays import Array
from epicycle.errors import InputError, suggestion
from epicycle.expressions.graph import ZERO
from epicycle.expressions.parser import BadExpression, parse
from epicycle.expressions.per_head import ANY, is_per_head
from epicycle.model.array_structure import ArrayStructure
from epicycle.model.clock import MOST_STAGES, Clock
from epicycle.model.groups import split_list
from epicycle.model.reading.domains import MOST_COMPARTMENTS, MOST_ENTRIES
from epicycle.model.reading.faults import Document, Fault, label_of
from epicycle.model.reading.stage_doubts import doubts_about_stages


def _count(key: str, value: Any) -> int | None:
    number = value
    if isinstance(value, str):
        if value.strip().lower() == "fixed":
            return None
        try:
            number = parse(value).expr.value
        except BadExpression:
            number = None
    if type(number) in (int, float) and 1 <= number <= MOST_STAGES and number == round(number):
        return round(number)
    hint = 'Write a number such as 4, or "fixed" for a wait that does not vary.'
    if isinstance(value, list | dict):
        hint = "Members that differ each take a line of their own, with their labels in the key."
    elif isinstance(value, str) and value.isidentifier():
        hint += " A parameter cannot give it, as it sets the size of the model."
    raise Fault(f"the stages of '{key}' must be a whole number from 1 to {MOST_STAGES:,}, not {value!r:.40}", hint)


def _members(arrays: ArrayStructure, text: str) -> tuple[str, list[int]]:
    """The line of [flows] that one name in a key means, and which of its flows."""
    if (family := arrays.groups.flows.get(text)) is not None:
        return text, family.members.tolist()
    try:
        selection = arrays.groups.select("flows", text)
    except InputError as error:
        raise Fault(f"'{text}' in [stages] names no flow", str(error)) from None
    if selection is not None:
        return selection.family.name, selection.members
    hint = suggestion(text, [line.name for line in arrays.lines if not line.is_pulse])
    if (held := arrays.groups.compartments.get(text.partition("[")[0].strip())) is not None:
        out = np.isin(arrays.ends[:, 0], held.members)
        leaving = [each.name for each in arrays.flows if out[each.members].any() and not each.pulse]
        hint = f"Name the flow that ends the wait in {held.name}" + (f", such as '{leaving[0]}'." if leaving else ".")
    raise Fault(f"unknown flow '{text}' in [stages]", hint)


def _flows(arrays: ArrayStructure, key: str) -> Array:
    """The places of the flows that a key names."""
    named: dict[str, list[int]] = {}
    for text in [key] if key in arrays.groups.flows else split_list(key):
        line, members = _members(arrays, text)
        named.setdefault(line, []).extend(members)
    for each in arrays.flows:
        if each.name in named and each.pulse:
            hint = "A pulse acts at its own times, on all who wait. Name the flow that ends the wait."
            raise Fault(f"'{each.name}' is a pulse, so it cannot have stages", hint)
        if each.name in named and each.sources is None:
            hint = "Give those who wait a compartment, and the stages to the flow out of it."
            raise Fault(f"flow '{each.name}' comes from nowhere, so nobody waits for it", hint)
    sources = {line: set(arrays.ends[members, 0].tolist()) for line, members in named.items()}
    widest = max(sources, key=lambda line: len(sources[line]))
    for line in sources:
        if apart := sources[line] - sources[widest]:
            first, second = (arrays.compartments[min(each)] for each in (sources[widest], apart))
            message = f"'{widest}' leaves {first} and '{line}' leaves {second}, so they cannot share a clock"
            raise Fault(message, "Give each a line of its own.")
    return np.unique([member for members in named.values() for member in members]).astype(np.intp)


def _without_overridden(arrays: ArrayStructure, clocks: list[Clock]) -> list[Clock]:
    """The key of some members holds over that of their whole line, as in any table."""
    kept = []
    for clock in clocks:
        narrower = [each for each in clocks if len(each.sources) < len(clock.sources)]
        taken = [each.flows for each in narrower if np.isin(each.flows, clock.flows).all()]
        flows = np.setdiff1d(clock.flows, np.concatenate(taken)) if taken else clock.flows
        if len(flows):
            kept.append(Clock(clock.key, clock.count, flows, np.unique(arrays.ends[flows, 0])))
    return kept


def _check_one_clock_each(document: Document, arrays: ArrayStructure, clocks: list[Clock]) -> None:
    for position, clock in enumerate(clocks):
        for earlier in clocks[:position]:
            shared = np.intersect1d(clock.sources, earlier.sources)
            if len(twice := np.intersect1d(clock.flows, earlier.flows)):
                message, hint = f"'{arrays.flow_names[twice[0]]}' is in [stages] twice", "Keep one of the two."
            elif len(shared) and 1 not in (clock.count, earlier.count):
                message = f"'{earlier.key}' and '{clock.key}' put two clocks on '{arrays.compartments[shared[0]]}'"
                hint = (
                    f'If they end the same wait, write "{earlier.key}, {clock.key}" = ... on one line. '
                    "If not, split the compartment, so that each wait has its own."
                )
            else:
                continue
            document.complain(message, ("stages", clock.key), hint)


def _check_rates(document: Document, arrays: ArrayStructure, clock: Clock) -> None:
    """All that leaves a staged compartment is shared among those who wait, so it must be so much for each."""
    for flows in arrays.flows:
        if flows.sources is None:
            continue
        ending = np.isin(flows.members, clock.flows)
        waiting = ending if clock.count == 1 else np.isin(flows.sources, clock.sources)
        if not waiting.any() or is_per_head(flows.quantity, np.where(waiting, flows.sources, ANY)):
            continue
        source = arrays.compartments[flows.sources[waiting][0]]
        if ending.any():
            message = f"{label_of(flows.place)} has stages, but is not a rate per head times its source, {source}"
            hint = f"Write it as rate * {source}, or as {source} / mean_wait. It must be 0 when {source} is empty."
        else:
            message = f"{label_of(flows.place)} takes from {source}, which has stages, but not so much per head"
            hint = f"It must be 0 when {source} is empty, as share * {source} and min(number, {source}) are."
        document.complain(message, flows.place, hint)


def _check_size(document: Document, arrays: ArrayStructure, clocks: list[Clock]) -> None:
    compartments, flows = len(arrays.compartments), arrays.flow_count
    for clock in clocks:
        further = (clock.count or 1) - 1
        compartments += further * len(clock.sources)
        flows += further * int(np.isin(arrays.ends[:, 0], clock.sources).sum())
        for count, what, most in ((compartments, "compartments", MOST_COMPARTMENTS), (flows, "flows", MOST_ENTRIES)):
            if further and count > most:
                message = f"with the stages of '{clock.key}' there are {count:,} {what}, over the limit of {most:,}"
                document.complain(message, ("stages", clock.key), "Take fewer stages, or merge some groups.")
                return


def _check_given_state(document: Document, arrays: ArrayStructure, clock: Clock) -> None:
    """[disease_free] does not say how far those who wait have come, so nothing may have to follow from that."""
    given = [np.array([len(arrays.compartments)]), *(each.members for each in arrays.disease_free)]
    sources, targets = arrays.ends[clock.flows].T
    is_open = ~np.isin(targets, np.concatenate(given))
    for members, value, place in arrays.disease_free:
        rows = np.flatnonzero(is_open & np.isin(sources, members))
        if len(rows) and value is not ZERO:
            source, target = (arrays.compartments[ends[rows[0]]] for ends in (sources, targets))
            message = f"'{source}' has stages, so its total does not say how many move on to '{target}'"
            also = "" if arrays.is_infected[targets[rows[0]]] else f", or give {target} too"
            document.complain(message, place, f"Remove this line, so that the state is computed{also}.")


def _clocks(document: Document, arrays: ArrayStructure) -> tuple[Clock, ...]:
    """Those of one stage are left out, as they change nothing."""
    table = document.table("stages")
    if table and arrays.from_equations:
        hint = "Stages belong to a named flow. 'epicycle check --flows' writes this model with [flows]."
        document.complain("[stages] goes with [flows], not with [equations]", ("stages",), hint)
        return ()
    # A fault elsewhere leaves stand-ins for rates, and lines without their members.
    is_sound = not document.problems
    clocks = []
    for key, value in table.items():
        try:
            count = _count(key, value)
            if is_sound:
                flows = _flows(arrays, key)
                clocks.append(Clock(key, count, flows, np.unique(arrays.ends[flows, 0])))
        except Fault as fault:
            document.complain(fault.message, ("stages", key), fault.hint)
    clocks = _without_overridden(arrays, clocks)
    _check_one_clock_each(document, arrays, clocks)
    for clock in clocks:
        _check_rates(document, arrays, clock)
    clocks = [clock for clock in clocks if clock.count != 1]
    _check_size(document, arrays, clocks)
    for clock in clocks:
        _check_given_state(document, arrays, clock)
    return tuple(clocks)


def with_stages(document: Document, arrays: ArrayStructure) -> ArrayStructure:
    """The structure with what its table [stages] says."""
    clocks = _clocks(document, arrays)
    if not clocks:
        return arrays
    arrays = replace(arrays, clocks=clocks)
    return replace(arrays, notes=doubts_about_stages(arrays))
