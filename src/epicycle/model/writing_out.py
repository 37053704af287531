"""Write the vectors of a model out, member by member, as the plain expressions of a `Structure`."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import lru_cache

import numpy as np

from epicycle.arrays import Array
from epicycle.errors import InputError
from epicycle.expressions import graph as ex
from epicycle.expressions import vectors
from epicycle.expressions.graph import Expr
from epicycle.expressions.per_head import per_head
from epicycle.expressions.program import Inputs
from epicycle.model.array_structure import ArrayStructure, Assignment, FlowSet
from epicycle.model.movement import with_moves_paired
from epicycle.model.pulse import Pulse
from epicycle.model.reading.equations import reading
from epicycle.model.reading.lowering import spread
from epicycle.model.splitting import split
from epicycle.model.structure import Flow, Structure
from epicycle.model.wait import Wait

MOST_COMPARTMENTS = 2000
MOST_TERMS = 500_000
MOST_COUPLINGS = 100_000
"""What can be written out. They bound the time and memory of handling each member on its own."""

_Term = tuple[int, list[int | None]]
"""A sign, and for each argument the entry that is a factor of the term, or None."""


def _terms(each: Expr, wanted: Iterable[int]) -> dict[int, list[_Term]]:
    """The `wanted` entries of a `Gather`, `Assemble` or `Matmul`, as sums of products of its arguments' entries."""
    shape = each.value
    terms: dict[int, list[_Term]] = {entry: [] for entry in wanted}
    if isinstance(shape, vectors.Gather):
        return {entry: [(1, [int(shape.places.array[entry])])] for entry in terms}
    if isinstance(shape, vectors.Assemble):
        for which, (places, sign) in enumerate(zip(shape.places, shape.signs, strict=True)):
            for origin in np.flatnonzero(np.isin(places.array, list(terms))).tolist():
                factors = [origin if other == which else None for other in range(len(each.args))]
                terms[int(places.array[origin])].append((sign, factors))
        return terms
    pattern: vectors.Pattern = shape.pattern
    for entry in terms:
        row, column = divmod(entry, pattern.width)
        for stored in range(*pattern.row_starts[row : row + 2]):
            terms[entry].append((1, [stored, int(pattern.cols.array[stored]) * pattern.width + column]))
    return terms


def _own(each: Expr, entry: int) -> int:
    """A node of size 1 has one entry that stands for all."""
    return entry if each.size > 1 else 0


def entries_of(requests: Sequence[tuple[Expr, Iterable[int]]]) -> list[list[Expr]]:
    """For each pair of a vector and some of its entries, their plain expressions. No other entry is written out."""
    asked = [(root, [_own(root, entry) for entry in entries]) for root, entries in requests]
    nodes = ex.walk([root for root, _ in asked], ex.ON_VECTOR)
    wanted: dict[Expr, set[int]] = defaultdict(set)
    for root, entries in asked:
        wanted[root].update(entries)
    # Downwards, to learn which entries of each node are needed.
    terms: dict[Expr, dict[int, list[_Term]]] = {}
    for each in reversed(nodes):
        if not isinstance(each.value, vectors.Operation):
            for arg in each.args:
                wanted[arg].update(wanted[each] if arg.size > 1 else [0])
            continue
        terms[each] = _terms(each, wanted[each])
        for _, factors in (term for entry in terms[each].values() for term in entry):
            for arg, origin in zip(each.args, factors, strict=True):
                if origin is not None:
                    wanted[arg].add(_own(arg, origin))

    written: dict[Expr, dict[int, Expr]] = {}

    def entry_of(each: Expr, entry: int) -> Expr:
        return written[each][_own(each, entry)] if each.depends & ex.ON_VECTOR else each

    def write(each: Expr, entry: int) -> Expr:
        if isinstance(each.value, vectors.Leaves):
            return ex.node(each.value.kind, int(each.value.places.array[entry]), each.args)
        if isinstance(each.value, vectors.Numbers):
            return ex.number(each.value.values.array[entry])
        if each not in terms:
            return ex.apply(each.op, *(entry_of(arg, entry) for arg in each.args))
        total = ex.ZERO
        for sign, factors in terms[each][entry]:
            product = ex.ONE
            for arg, origin in zip(each.args, factors, strict=True):
                product *= ex.ONE if origin is None else entry_of(arg, origin)
            total = total + product if sign > 0 else total - product
        return total

    for each in nodes:
        written[each] = {entry: write(each, entry) for entry in wanted[each]}
    return [[entry_of(root, entry) for entry in entries] for root, entries in asked]


def _term_count(arrays: ArrayStructure) -> int:
    count = arrays.flow_count + sum(len(each.members) for each in arrays.parameters)
    for each in ex.walk(arrays.expressions, ex.ON_VECTOR):
        is_product = isinstance(each.value, vectors.Matmul)
        count += len(each.value.pattern) * each.value.pattern.width if is_product else each.size
    return count


@lru_cache(maxsize=32)
def why_too_large(arrays: ArrayStructure) -> str:
    """Words that follow "it has", or "" for a model that can be written out."""
    arrays = split(arrays)
    if not arrays.groups.axes and not arrays.hidden:
        return ""
    if len(arrays.compartments) > MOST_COMPARTMENTS:
        what = "compartments and stages" if arrays.hidden else "compartments"
        return f"{len(arrays.compartments):,} {what}, over the limit of {MOST_COMPARTMENTS:,}"
    if (count := _term_count(arrays)) > MOST_TERMS:
        return f"{count:,} terms, over the limit of {MOST_TERMS:,}"
    if arrays.couplings > MOST_COUPLINGS:
        return f"{arrays.couplings:,.0f} links between the infected, over the limit of {MOST_COUPLINGS:,}"
    return ""


def _by_member(table: Sequence[Assignment], written: dict[tuple[Expr, int], list[Expr]]) -> dict[int, Expr]:
    found: dict[int, Expr] = {}
    for members, value, _ in table:
        found.update(zip(members.tolist(), written[value, len(members)], strict=True))
    return found


def _end(places: Array | None, entry: int) -> int | None:
    return None if places is None else int(places[entry])


def _pulse_of(flows: FlowSet, entry: int, written: dict[tuple[Expr, int], list[Expr]]) -> Pulse | None:
    return flows.pulse and flows.pulse.mapped(lambda vector: written[vector, len(flows)][entry])


def _waits(arrays: ArrayStructure, flows: Sequence[Flow]) -> tuple[Wait, ...]:
    fixed = [clock for clock in arrays.clocks if clock.count is None]
    ending = {place for clock in fixed for place in clock.flows.tolist()}
    leaving: dict[int, dict[int, Expr]] = {source: {} for clock in fixed for source in clock.sources.tolist()}
    for place, flow in enumerate(flows):
        if flow.source in leaving:
            leaving[flow.source][place] = per_head(flow.quantity, np.array([flow.source]))
    return tuple(
        Wait(
            source=source,
            ending={place: rate for place, rate in rates.items() if place in ending},
            others={place: rate for place, rate in rates.items() if place not in ending},
        )
        for source, rates in sorted(leaving.items())
    )


@lru_cache(maxsize=32)
def write_out(arrays: ArrayStructure) -> Structure:
    """The same model with an expression for each member and each hidden stage. Equations are then read as flows."""
    arrays = split(arrays)
    if reason := why_too_large(arrays):
        who = "a fixed stage" if arrays.has_fixed_stages else "this"
        raise InputError(f"{who} needs the model's members written out one by one, and it has {reason} for that")
    sized = [(each.value, len(each.members)) for each in arrays.assignments]
    sized += [(flows.rate, len(flows)) for flows in arrays.flows]
    sized += [(each, len(flows)) for flows in arrays.flows if flows.pulse for each in flows.pulse.expressions]
    written = dict(zip(sized, entries_of([(value, range(size)) for value, size in sized]), strict=True))

    flows = [
        Flow(
            name=arrays.flow_names[member] if arrays.kind == "ode" else _entry_name(arrays, each, entry),
            source=_end(each.sources, entry),
            target=_end(each.targets, entry),
            rate=written[each.rate, len(each)][entry],
            new=bool(each.new[entry]),
            place=each.place,
            pulse=_pulse_of(each, entry, written),
        )
        for each in arrays.flows
        for entry, member in enumerate(each.members.tolist())
    ]
    formulas = _by_member(arrays.parameters, written)
    structure = Structure(
        source=arrays.source,
        name=arrays.name,
        kind=arrays.kind,
        time_unit=arrays.time_unit,
        period=formulas[len(arrays.parameter_names)],
        compartments=arrays.compartments,
        infected=arrays.infected,
        parameters={name: formulas[member] for member, name in enumerate(arrays.parameter_names)},
        series=arrays.series,
        flows=tuple(flows),
        groups=arrays.groups,
        lines=arrays.lines,
        clocks=arrays.clocks,
        hidden=arrays.hidden,
        notes=arrays.notes,
        statistical=arrays.statistical,
        waits=_waits(arrays, flows),
        initial=_by_member(arrays.initial, written),
        disease_free=_by_member(arrays.disease_free, written),
        definitions={
            family.names[member]: value
            for family, parts in arrays.definitions
            for member, value in _by_member(parts, written).items()
        },
        individuals=_by_member(arrays.individuals, written),
    )
    if not arrays.equations:
        return structure
    sides = _by_member(arrays.equations, written) | _sides_with_movement(arrays)
    return reading.read(
        structure, [sides[k] for k in range(len(sides))], _by_member(arrays.new_infections, written), {}
    )


def _sides_with_movement(arrays: ArrayStructure) -> dict[int, Expr]:
    """The equations of the families whose members exchange hosts, in the form that the reader can pair."""
    sides: dict[int, Expr] = {}
    if not arrays.groups.axes:
        return sides
    # A rate that the file switches off, to be set later, must be read as it will be when it is on.
    values = arrays.constants({})[0]
    plain = [family for family in arrays.groups.parameters.values() if not family.axes]
    switched_on = {family.name: 1.0 for family in plain if values[family.members[0]] == 0}
    inputs = Inputs(*arrays.constants(switched_on), series=arrays.series)
    for family in arrays.groups.indexed("compartments").values():
        members, terms = set(family.members.tolist()), []
        for part in (each for each in arrays.equations if each.members[0] in members):
            signed = [term if sign > 0 else -term for term, sign in spread(part.value, "add", "sub")]
            written = entries_of([(term, range(len(part.members))) for term in signed])
            terms += [dict(zip(part.members.tolist(), each, strict=True)) for each in written]
        sides |= with_moves_paired(terms, members, inputs) or {}
    return sides


def _entry_name(arrays: ArrayStructure, entries: FlowSet, entry: int) -> str:
    """An entry of a kernel or a matrix is named by its key or, with groups, by the members at its ends."""
    if not arrays.groups.axes:
        return entries.name
    return " -> ".join(
        arrays.compartments[ends[entry]] for ends in (entries.sources, entries.targets) if ends is not None
    )
