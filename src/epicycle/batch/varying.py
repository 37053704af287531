"""From the names that a user varies or counts to the members of a model that they stand for.

A name may be one member, as `mu[0-4]`, some, as `mu[0-4, town]`, or bare, which is all of them. A model with groups is
written out for the kernels, unless it is large. Then it stays as vectors, and its problems are solved one by one.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple, TypeVar

from epicycle.errors import InputError, option_name, wrong_type
from epicycle.model.any_model import any_model
from epicycle.model.grouped import GroupedModel, any_size
from epicycle.model.inner import InnerModel, settable
from epicycle.threshold.problem import type_indices, type_names
from epicycle.threshold.reproduction import Types

BatchModel = InnerModel | GroupedModel
Value = TypeVar("Value")


def accepting(given: object, names: Sequence[str]) -> tuple[BatchModel, dict[str, list[str]]]:
    """The model in which `names` can be set, and what to set for each. Initial values become parameters."""
    model = any_model(given)
    for name in names:
        selection = model.families.select("parameters", name)
        if isinstance(model, GroupedModel) and selection is not None and len(selection.rows) < selection.size:
            # A mostly empty table has no member where it is 0, until it is given a value there.
            model = model.with_parameters({name: 1.0})
    subject = any_size(model)
    members = {name: _members(subject, name) for name in names}
    _refuse_doubles(members)
    # In this order, a value for one member overrides that for all.
    order = sorted(names, key=lambda name: -len(members[name]))
    if isinstance(subject, GroupedModel):
        return subject, {name: [name] for name in order}
    starts = [each for name in names for each in members[name] if each not in subject.structure.parameters]
    if starts:
        state = dict(zip(subject.structure.shown("compartments"), subject.initial_state().tolist(), strict=False))
        subject = subject.with_parameters({each: state[each] for each in starts})
    return subject, {name: members[name] for name in order}


def _members(model: BatchModel, name: str) -> list[str]:
    if isinstance(model, InnerModel):
        return settable(model.structure, name)
    for role in ("parameters", "compartments"):
        if places := model.structure.members(role, name):
            return [model.structure.names(role)[place] for place in places]
    # The model has the best words for what is wrong with it.
    model.with_parameters({name: 1.0})
    return [name]


def _refuse_doubles(members: Mapping[str, list[str]]) -> None:
    first_name: dict[tuple[str, ...], str] = {}
    for name, own in members.items():
        if (first := first_name.setdefault(tuple(own), name)) != name:
            raise InputError(f"'{first}' and '{name}' are the same, so only one of them can be varied")


def by_member(values: Mapping[str, Value], members: Mapping[str, list[str]]) -> dict[str, Value]:
    """The values of some names as those of their members. Of two for one member, the later in `members` holds."""
    return {each: values[name] for name, own in members.items() for each in own}


def value_of(given: object, name: str, text: str) -> float:
    """What `text` comes to as a value of `name`."""
    model = any_size(given).with_parameters({name: text})
    first = _members(model, name)[0]
    if first in model.parameters:
        return model.parameters[first]
    return float(model.initial_state()[model.compartments.index(first)])


class TypeSet(NamedTuple):
    """The infected compartments of one type number: as the user named them, and by their places."""

    names: list[str]
    indices: list[int]


class _Receivers:
    """Enough of a problem to check the names of types, without solving any."""

    def __init__(self, model: BatchModel) -> None:
        self.names = model.infected
        self.receivers = list(range(len(self.names)))
        if isinstance(model, InnerModel):
            flows, infected = model.structure.flows, model.structure.infected
            self.receivers = sorted({infected.index(flow.target or 0) for flow in flows if flow.new})


def _type_set(model: BatchModel, types: Types) -> TypeSet:
    receivers = _Receivers(model)
    types = types if isinstance(types, str) else list(types)
    return TypeSet(names=list(type_names(receivers, types, model)), indices=type_indices(receivers, types, model))


def type_sets(model: BatchModel, types: Sequence[Types]) -> list[TypeSet]:
    """Those of each type number that is wanted."""
    wanted = [types] if isinstance(types, str) else types
    if isinstance(wanted, Iterable):
        wanted = list(wanted)
        if all(isinstance(each, Iterable) for each in wanted):
            return [_type_set(model, each) for each in wanted]
    raise wrong_type(option_name("types", flag="--type"), "a list of infected compartments, or of lists of them", types)
