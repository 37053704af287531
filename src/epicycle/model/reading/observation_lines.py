"""The lines of [observations]: the columns that each key names, and their law.

A key is the name of a column of data, so it may be any text. Only an index of the model's groups, in brackets at
its end, makes it stand for several columns.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from epicycle.data.axes import Axis
from epicycle.expressions import vectors
from epicycle.expressions.graph import Expr
from epicycle.expressions.parser import BadExpression, canonical
from epicycle.model.groups import as_index, axis_name, quoted, split_name, unquoted, with_subscripts
from epicycle.model.laws import LAWS, RANGES, Call, Forms, form_of, read_call
from epicycle.model.reading.domains import Domain
from epicycle.model.reading.faults import Fault, label_of
from epicycle.model.reading.lowering import Lowering
from epicycle.model.reading.names import Names
from epicycle.model.reading.source import Place
from epicycle.model.statistical import Statement

MOST_COLUMNS = 10_000
"""Each is written out on its own."""


class _Key(NamedTuple):
    """`columns` has a name for each combination of `domain`, in the one spelling by which two keys are compared."""

    text: str
    domain: Domain
    columns: list[str]

    @property
    def place(self) -> Place:
        return "observations", canonical(self.text)


def call_in(names: Names, value: Any, place: Place, forms: Forms) -> Call | None:
    """The law that an entry gives, or None after a fault."""
    if not isinstance(value, str):
        hint = f'Write it in quotes, as in "{form_of(next(iter(forms)), forms)}".'
        if isinstance(value, dict):
            hint += " A key with a dot in it needs quotes too."
        names.document.complain(f"{label_of(place)} is not a law", place, hint)
        return None
    try:
        return read_call(value, forms)
    except BadExpression as bad:
        names.object_to(bad, place, value)
        return None


def span_of(value: str, part: slice) -> tuple[int, int]:
    """A part of a text without the blanks round it."""
    return part.stop - len(value[part].lstrip()), part.start + len(value[part].rstrip())


def _label(text: str, axes: Mapping[str, Axis]) -> str:
    """A label as members have it in their names. Any other text stays."""
    for axis in axes.values():
        if (place := axis.place_of(unquoted(text))) is not None:
            return quoted(axis.labels[place], axis)
    return text


def _key(text: str, axes: Mapping[str, Axis]) -> _Key:
    try:
        subscripts = [each.text for each in split_name(text)[1]] if axes else []
    except BadExpression:
        subscripts = []
    picks = [as_index(each, axes) for each in subscripts]
    if any(pick is not None and pick.offset for pick in picks):
        raise Fault("a step along an index", "A key has only indices and labels.")
    domain = Domain.full(list(dict.fromkeys(str(pick.index) for pick in picks if pick is not None)), axes)
    if len(domain) > MOST_COLUMNS:
        raise Fault(f"{len(domain):,} columns, over the limit of {MOST_COLUMNS:,},", "Add some groups up with sum().")
    labels = []
    for subscript, pick in zip(subscripts, picks, strict=True):
        if pick is None:
            labels.append([_label(subscript, axes)] * len(domain))
        else:
            axis = axes[axis_name(str(pick.index))]
            labels.append([quoted(axis.labels[place], axis) for place in domain.coordinates([pick])[0].tolist()])
    stem = text.partition("[")[0].strip()
    return _Key(text, domain, [with_subscripts(stem, each) for each in zip(*labels, strict=True)] or [text])


def _owners(names: Names, keys: Sequence[_Key]) -> dict[str, _Key]:
    """The key that gives each column. Of two, the one with fewer indices holds, as in any table."""
    owners: dict[str, _Key] = {}
    for key in sorted(keys, key=lambda each: len(each.domain.indices)):
        for column in key.columns:
            owner = owners.setdefault(column, key)
            if owner is not key and len(owner.domain.indices) == len(key.domain.indices):
                hint = "Keep one of the two, or give that column a line of its own."
                names.document.complain(f"'{column}' is in [observations] twice", key.place, hint)
                break
    return owners


def _check_ranges(names: Names, call: Call, arguments: Sequence[Expr], place: Place, value: str) -> None:
    for name, allowed, part, argument in zip(LAWS[call.law], RANGES[call.law], call.arguments, arguments, strict=True):
        if wrong := [each for each in vectors.plain_numbers(argument) if not allowed.holds(each)]:
            message = f"'{name}' is {wrong[0]:g} in {label_of(place)}"
            hint = f"In {form_of(call.law, LAWS)}, it must be {allowed.words}."
            names.document.complain(message, place, hint, value, span_of(value, part))


def _statement(lowering: Lowering, key: _Key, value: Any, columns: Mapping[int, str]) -> Statement | None:
    """`columns` are those that no other key overrides, by their rows in the key's domain."""
    names, place = lowering.names, key.place
    if (call := call_in(names, value, place, LAWS)) is None:
        return None
    written = [names.expression(value, place, key.domain.indices, part) for part in call.arguments]
    if not columns:
        return None
    domain = key.domain.only(np.array(list(columns)))
    arguments = tuple(lowering.vector(each, domain, place) for each in written)
    _check_ranges(names, call, arguments, place, value)
    return Statement(place, key.text, value, call.law, arguments, columns=tuple(columns.values()))


def read_observations(lowering: Lowering) -> tuple[tuple[Statement, ...], tuple[str, ...]]:
    """The entries, and the names of all their columns in order."""
    names = lowering.names
    table = names.document.table_as_spelt("observations")
    keys = []
    for text in table:
        place = ("observations", canonical(text))
        try:
            keys.append(_key(text, names.axes))
        except Fault as fault:
            names.document.complain(f"{fault.message} in {label_of(place)}", place, fault.hint)
    owners = _owners(names, keys)
    # A key that stands alone keeps its own spelling, which is that of the data.
    spellings = {key.columns[0]: key.text for key in keys if not key.domain.indices}
    spellings |= {column: column for key in keys if key.domain.indices for column in key.columns}
    statements = []
    for key in keys:
        own = {row: spellings[column] for row, column in enumerate(key.columns) if owners.get(column) is key}
        statements.append(_statement(lowering, key, table[key.text], own))
    order = dict.fromkeys(spellings[column] for key in keys for column in key.columns)
    return tuple(each for each in statements if each is not None), tuple(order)
