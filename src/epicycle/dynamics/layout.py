"""How a result names its compartments and flows: each family's total under its bare name, and then its members.

With `by`, the members are first summed over the other axes, so that I[0-4, Coast] goes into I[0-4]. Hidden stages are
added to the compartment that they are of.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from epicycle.arrays import Array
from epicycle.data.axes import Axis
from epicycle.dynamics.arguments import as_names
from epicycle.errors import InputError, option_name, unknown
from epicycle.expressions.parser import canonical
from epicycle.expressions.vectors import Fixed
from epicycle.model.any_model import AnyModel
from epicycle.model.array_structure import ArrayStructure
from epicycle.model.groups import Family, Groups, Role, Selection
from epicycle.model.hidden import Hidden
from epicycle.model.pulses import pulse_table

if TYPE_CHECKING:
    import xarray as xr

MOST_VALUES = 50_000_000
"""Of one result. They take 400 MB."""


@dataclass(frozen=True, eq=False)
class Part:
    """A name with the members that are shown of it. One without axes has only its total.

    `sources` are the places in the model's own list, in runs that each add up to one member. `starts` are where
    those runs begin.
    """

    name: str
    axes: tuple[Axis, ...]
    places: Array
    names: list[str]
    sources: Array
    starts: Array

    @cached_property
    def family(self) -> Family:
        return Family(self.name, self.axes, self.places, np.arange(len(self.places)))

    def columns(self, values: Array) -> dict[str, Array]:
        if len(self.sources) == 1:
            return dict.fromkeys([self.name, *self.names], values[..., self.sources[0]])
        own = Fixed(self.sources).of(values)
        if not self.axes:
            return {self.name: own.sum(axis=-1)}
        members = own if len(self.starts) == len(self.sources) else np.add.reduceat(own, self.starts, axis=-1)
        return {self.name: own.sum(axis=-1), **dict(zip(self.names, np.moveaxis(members, -1, 0), strict=True))}


def _alone(name: str, sources: Array) -> Part:
    first = np.zeros(1, dtype=np.intp)
    return Part(name=name, axes=(), places=first, names=[], sources=sources, starts=first)


def _part(family: Family, names: Sequence[str], by: Sequence[Axis] | None) -> Part:
    kept = [k for k, axis in enumerate(family.axes) if by is None or axis in by]
    if not kept:
        return _alone(family.name, family.members)
    axes = tuple(family.axes[k] for k in kept)
    everywhere = np.ravel_multi_index(tuple(family.coordinates[kept]), tuple(map(len, axes)))
    order = np.argsort(everywhere, kind="stable")
    places, starts = np.unique(everywhere[order], return_index=True)
    sources = family.members[order]
    if axes == family.axes:
        shown = [names[place] for place in sources.tolist()]
    else:
        shown = Family(family.name, axes, places, starts).names
    return Part(name=family.name, axes=axes, places=places, names=shown, sources=sources, starts=starts)


@dataclass(frozen=True, eq=False)
class Columns:
    """The compartments of a result, or its flows. The `parts` know nothing of any that are `hidden`."""

    parts: list[Part]
    hidden: Hidden | None

    @classmethod
    def of(cls, model: AnyModel, role: Role, by: Sequence[Axis] | None) -> Columns:
        names = model.structure.shown(role)
        # A line may have no flows, as one for travel has none in a model of one town.
        parts = [_part(each, names, by) for each in model.families.indexed(role).values() if len(each.members)]
        is_alone = np.ones(len(names), dtype=bool)
        for part in parts:
            is_alone[part.sources] = False
        parts += [_alone(names[place], np.array([place])) for place in np.flatnonzero(is_alone).tolist()]
        return cls(sorted(parts, key=lambda part: part.sources.min()), model.structure.hidden.get(role))

    def __len__(self) -> int:
        return sum(1 + len(part.names) for part in self.parts)

    @property
    def names(self) -> list[str]:
        return [name for part in self.parts for name in (part.name, *part.names)]

    def named(self, values: Array) -> dict[str, Array]:
        """The totals and the members, from `values` that have the model's own list on their last axis."""
        values = values if self.hidden is None else self.hidden.folded(values)
        return {name: column for part in self.parts for name, column in part.columns(values).items()}

    def numbers(self, values: Array) -> dict[str, float]:
        return {name: float(value) for name, value in self.named(values).items()}

    def holding(self, places: Sequence[int] | Array) -> list[Part]:
        """The parts that have any of `places` of the model's own list."""
        wanted = set(np.asarray(places).tolist())
        return [part for part in self.parts if not wanted.isdisjoint(part.sources.tolist())]

    def select(self, text: str) -> tuple[Part, Selection] | None:
        """The shown members that a user means by a name with subscripts."""
        by_name = {part.name: part for part in self.parts}
        families = {name: part.family for name, part in by_name.items()}
        selection = Groups(compartments=families).select("compartments", text)
        return None if selection is None else (by_name[selection.family.name], selection)


@dataclass(frozen=True, eq=False)
class Layout:
    """`by` names the axes that are kept, or is None for all."""

    model: AnyModel
    by: tuple[str, ...] | None
    compartments: Columns
    flows: Columns

    @property
    def infections(self) -> list[Part]:
        """The flows that bring new infections."""
        structure = self.model.structure
        if isinstance(structure, ArrayStructure):
            return self.flows.holding(np.concatenate([flows.members[flows.new] for flows in structure.flows]))
        return self.flows.holding(
            [place for place, flow in enumerate(self.model.written_out.structure.flows) if flow.new]
        )

    @cached_property
    def pulses(self) -> Columns:
        """The flows that are pulses."""
        return replace(self.flows, parts=self.flows.holding(pulse_table(self.model.structure).flows))

    @property
    def is_summed(self) -> bool:
        """Whether it shows fewer columns than a run has."""
        return self.by is not None or bool(self.model.structure.hidden)

    def is_group(self, axis: Axis) -> bool:
        """Whether an axis is under [groups], and not that of a flow's `for`."""
        return self.model.families.axes.get(axis.name) == axis

    def dataset(
        self, compartments: Mapping[str, Any], flows: Mapping[str, Any], leading: Mapping[str, Array]
    ) -> xr.Dataset:
        """The members, with the dimensions `leading` and then their axes. A member that does not exist is 0."""
        import xarray as xr

        kinds = (("compartment", self.compartments, compartments), ("flow", self.flows, flows))
        parts = [(kind, part, values) for kind, columns, values in kinds for part in columns.parts]
        lengths = tuple(map(len, leading.values()))
        size = math.prod(lengths) * sum(math.prod(part.family.shape) for _, part, _ in parts)
        if size > 2 * MOST_VALUES:
            raise InputError(f"with every combination of labels, the dataset would hold {size:.3g} values. Use by=")
        coordinates: dict[str, Any] = dict(leading)
        variables: dict[str, Any] = {}
        dimensions = [self._dimensions(part, leading) for _, part, _ in parts]
        for (_, part, _), names in zip(parts, dimensions, strict=True):
            coordinates |= {name: list(axis.labels) for name, axis in zip(names, part.axes, strict=True)}
        for (kind, part, values), names in zip(parts, dimensions, strict=True):
            members = np.stack([values[name] for name in part.names or [part.name]], axis=-1)
            full = np.zeros((*lengths, math.prod(part.family.shape)), dtype=members.dtype)
            full[..., part.places] = members
            name = f"{part.name} ({kind})" if part.name in variables or part.name in coordinates else part.name
            variables[name] = ((*leading, *names), full.reshape((*lengths, *part.family.shape)), {"kind": kind})
        return xr.Dataset(variables, coordinates)

    def _dimensions(self, part: Part, taken: Mapping[str, Array]) -> list[str]:
        names = []
        for index, axis in zip(part.family.indices, part.axes, strict=True):
            # Each `for` has labels of its own, whatever its letter.
            name = index if self.is_group(axis) else f"{part.name}_{index}"
            names.append(f"{name} (group)" if name in taken else name)
        return names


def layout_of(model: AnyModel, by: str | Sequence[str] | None = None) -> Layout:
    axes = model.families.axes
    names = None if by is None else tuple(dict.fromkeys(map(canonical, as_names(by, "by"))))
    for name in names or ():
        if not axes:
            raise InputError(f"{option_name('by', name)} needs a model with [groups], and this one has none")
        if name not in axes:
            raise unknown("group", name, axes)
    kept = None if names is None else [axes[name] for name in names]
    return Layout(model, names, Columns.of(model, "compartments", kept), Columns.of(model, "flows", kept))


def observed_flows(model: AnyModel, observe: str) -> list[int]:
    """The places of the flows that add up to `observe`: a member, a bare name, or cases[0-4, town]."""
    flows = model.structure.members("flows", observe)
    if not flows:
        raise model.structure.unknown("flows", "flow", observe)
    return flows
