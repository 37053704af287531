"""Read [observations], [noise] and [priors], once the rest of the model is known."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from epicycle.errors import suggestion
from epicycle.expressions import graph as ex
from epicycle.expressions import vectors
from epicycle.expressions.graph import Expr
from epicycle.expressions.parser import BadExpression
from epicycle.model.array_structure import ArrayStructure
from epicycle.model.groups import as_index, split_name
from epicycle.model.laws import DISTRIBUTIONS, form_of, unmet_need
from epicycle.model.reading.domains import Domain
from epicycle.model.reading.faults import Fault, label_of
from epicycle.model.reading.flow_names import check_flow_names
from epicycle.model.reading.lowering import Lowering
from epicycle.model.reading.names import COMPARTMENT, PARAMETER, Names, indices_in
from epicycle.model.reading.observation_lines import call_in, read_observations, span_of
from epicycle.model.reading.source import Place
from epicycle.model.statistical import Statement, Statistical

ADDED_BY_FITS = ("reporting", "spread")
"""The parameters that a fit adds to a model that has no [observations]. They may have priors too."""

_MOVING = {ex.ON_STATE: "a compartment", ex.ON_TIME: "time"}


def _constants(
    lowering: Lowering, value: Any, place: Place, indices: Sequence[str], parts: Sequence[slice]
) -> tuple[tuple[Expr, ...], tuple[str, ...]]:
    """Some `parts` of a value, which are expressions of parameters, as vectors over the indices that they use."""
    names = lowering.names
    written = [names.expression(value, place, indices, part) for part in parts]
    used = tuple(index for index in indices if any(index in lowering.indices_of(each) for each in written))
    try:
        domain = Domain.full(used, names.axes)
    except Fault as fault:
        names.document.complain(f"{fault.message} in {label_of(place)}", place, fault.hint)
        return (ex.ONE,) * len(parts), ()
    found = tuple(lowering.vector(each, domain, place) for each in written)
    for argument, part in zip(found, parts, strict=True):
        if moving := [what for flag, what in _MOVING.items() if argument.depends & flag]:
            message = f"{label_of(place)} cannot depend on {moving[0]}"
            hint = "Give a number, or an expression of parameters."
            names.document.complain(message, place, hint, value, span_of(value, part))
    return found, used


def _indices_of_flow(arrays: ArrayStructure, key: str) -> list[str]:
    """Those that a key of [noise] has, or that its flow has if it is a bare name."""
    family, axes = arrays.groups.flows.get(key), arrays.groups.axes
    try:
        texts = family.indices if family else [each.text for each in split_name(key)[1]]
    except BadExpression:
        # That is told with the other faults in the names of flows.
        return []
    return list(indices_in(pick for text in texts if (pick := as_index(text, axes)) is not None))


def _noise(lowering: Lowering, arrays: ArrayStructure, key: str, value: Any) -> Statement:
    place, text = ("noise", key), str(value)
    arguments, indices = _constants(lowering, value, place, _indices_of_flow(arrays, key), [slice(0, len(text))])
    if (least := min(vectors.plain_numbers(arguments[0]), default=0)) < 0:
        hint = "It is a standard deviation, so it must be 0 or more."
        lowering.names.document.complain(f"{label_of(place)} is {least:g}", place, hint, text, (0, len(text)))
    return Statement(place, key, text, "", arguments, indices)


def _indices_of_prior(names: Names, key: str) -> tuple[str, ...] | None:
    """Those of a key of [priors], or None after a fault."""
    place = ("priors", key)
    if (mention := names.mention(key, place)) is None:
        return None
    role = names.roles.get(mention.name)
    if role in (PARAMETER, COMPARTMENT):
        picks = names.picks(mention, key=True)
        return None if picks is None else indices_in(picks)
    if role is None and key in ADDED_BY_FITS:
        return ()
    if role is not None:
        hint = "Only a parameter, or the initial value of a compartment, can be estimated."
        names.document.complain(f"'{mention.name}' is {role}, so it cannot have a prior", place, hint)
    elif mention.name not in names.at_fault:
        hint = suggestion(mention.name, [*names.having(PARAMETER), *names.having(COMPARTMENT), *ADDED_BY_FITS])
        names.document.complain(f"unknown parameter '{mention.name}' in [priors]", place, hint)
    return None


def _prior(lowering: Lowering, key: str, value: Any) -> Statement | None:
    names, place = lowering.names, ("priors", key)
    indices, call = _indices_of_prior(names, key), call_in(names, value, place, DISTRIBUTIONS)
    if indices is None or call is None:
        return None
    faults_before = len(names.document.problems)
    arguments, used = _constants(lowering, value, place, indices, call.arguments)
    are_numbers = len(names.document.problems) == faults_before and all(each.op == "number" for each in arguments)
    if are_numbers and (need := unmet_need(call.law, [each.value for each in arguments])):
        message = f"{label_of(place)} has no spread, or its numbers are out of order"
        span = span_of(value, slice(call.arguments[0].start, call.arguments[-1].stop))
        names.document.complain(message, place, f"{form_of(call.law, DISTRIBUTIONS)} needs {need}.", value, span)
    return Statement(place, key, value, call.law, arguments, used)


def with_statistical_tables(lowering: Lowering, arrays: ArrayStructure) -> ArrayStructure:
    """The structure with what the three tables say."""
    document = lowering.names.document
    observations, columns = read_observations(lowering)
    priors = [_prior(lowering, key, value) for key, value in document.table("priors").items()]
    statistical = Statistical(
        observations=observations,
        columns=columns,
        tallies=tuple(lowering.tallies.names),
        counted=tuple(lowering.names.counted),
        noise=tuple(_noise(lowering, arrays, key, value) for key, value in document.table("noise").items()),
        priors=tuple(each for each in priors if each is not None),
    )
    arrays = replace(arrays, statistical=statistical)
    if not arrays.from_equations:
        check_flow_names(document, arrays)
    return arrays
