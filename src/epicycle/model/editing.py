"""The tables of a model's file, changed to hold the values that were set."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from epicycle.errors import InputError
from epicycle.expressions.parser import canonical
from epicycle.model.any_model import AnyModel
from epicycle.model.groups import Groups, Role, Selection, member_names
from epicycle.model.printing import as_text
from epicycle.model.reading.domains import Domain
from epicycle.model.reading.names import indices_in
from epicycle.model.structure import Structure


def key_for(table: Mapping[str, Any], name: str) -> str:
    """The name as the file spells it."""
    return next((key for key in table if canonical(key) == name), name)


def _covers(outer: Selection, inner: Selection) -> bool:
    """Whether every member of `inner` is surely one of `outer`."""
    meanings: dict[str, Any] = {}
    for wide, narrow in zip(outer.picks, inner.picks, strict=True):
        if narrow != (wide if wide.index is None else meanings.setdefault(wide.index, narrow)):
            return False
    return True


def set_entry(table: dict[str, Any], groups: Groups, selection: Selection, value: Any) -> None:
    """Make `value` that of the selected members, whatever entries the table has for them."""
    family = selection.family
    role: Role = "parameters" if family.name in groups.parameters else "compartments"
    rivals = 0
    for key in [key for key in table if canonical(key.partition("[")[0].strip()) == family.name]:
        other = groups.select(role, key)
        assert other is not None
        if _covers(selection, other):
            del table[key]
        elif other.text != family.name:
            rivals += 1
    if not rivals or selection.size == 1:
        general = f"{family.name}[{', '.join(family.indices)}]"
        table[general if family.axes and selection.text == family.name else selection.text] = value
        return
    if isinstance(value, list | dict):
        raise InputError(f"other entries of '{family.name}' cross {selection.text}. Set its members one by one")
    # Another entry might win over the selection where they meet, but never over a single member.
    coordinates = Domain.full(indices_in(selection.picks), groups.axes).coordinates(selection.picks)
    table.update(dict.fromkeys(member_names(family.name, family.axes, coordinates), value))


def _changes(model: AnyModel) -> dict[str, float | str]:
    structure = model.structure
    changes: dict[str, float | str] = {}
    if isinstance(structure, Structure):
        for name, formula in structure.parameters.items():
            if name in model.settings:
                changes[name] = model.settings[name]
            elif name in structure.redefined:
                [changes[name]] = as_text(structure, [formula], whole=True)
    return changes | dict(model.settings)


def tables_of(model: AnyModel) -> dict[str, Any]:
    """A copy of the model's tables with its settings in them. Those with groups may hold `Stored` tables."""
    groups = model.families
    source = model.structure.source
    given = groups.tables if groups.axes or model.structure.clocks or source.is_extended else source.tables()
    tables = {key: dict(value) if isinstance(value, dict) else value for key, value in given.items()}
    changes = _changes(model)
    for family in groups.indexed("parameters").values():
        # A table that was set as a whole is written as one entry.
        values = [changes.get(name) for name in family.names] if changes and family.is_full else [None]
        if values[0] is not None and all(value == values[0] for value in values):
            changes = {name: value for name, value in changes.items() if name.partition("[")[0] != family.name}
            changes[family.name] = values[0]
    for name, value in changes.items():
        is_start = name.partition("[")[0] in groups.compartments
        table = tables.setdefault("initial" if is_start else "parameters", {})
        selection = groups.select("compartments" if is_start else "parameters", name)
        if selection is not None and selection.family.axes:
            set_entry(table, groups, selection, value)
        else:
            table[key_for(table, name)] = value
    return tables
