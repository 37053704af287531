"""A model with groups, or with whole numbers of stages. It is kept as its file has it, and so users see it.

Each analysis takes it split into its hidden stages, and then written out, member by member, or as vectors if it
is large.
"""

from __future__ import annotations

import os
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np

from epicycle.errors import InputError, as_mapping
from epicycle.expressions import graph as ex
from epicycle.expressions.program import Inputs
from epicycle.expressions.vector_program import VectorProgram
from epicycle.model.any_model import AnyModel, any_model, cannot_be_set, formula_for, number_for
from epicycle.model.array_structure import ArrayStructure
from epicycle.model.editing import set_entry, tables_of
from epicycle.model.frame import Line
from epicycle.model.groups import Selection
from epicycle.model.inner import InnerModel
from epicycle.model.large_equations import NotPlain, read_as_flows
from epicycle.model.reading.equations.reading import read_again
from epicycle.model.reading.reader import Reader
from epicycle.model.splitting import split
from epicycle.model.writing_out import why_too_large, write_out

LARGE = 2000
"""With more entries of F and V than this, vectors are faster than members written out. Empirical."""
MANY_INFECTED = 250
"""So they are with more infected compartments than this, however sparse F and V are. Empirical: one analysis breaks
even at about 100, but up to here a sweep gains far more from the compiled kernels, which need the members."""
_FEW_STAGES = 4
"""More stages than this take many more steps on vectors, so a larger model is then written out, though that costs
the cube of its size. Empirical."""


@dataclass(frozen=True, eq=False, repr=False)
class GroupedModel(AnyModel):
    structure: ArrayStructure

    @cached_property
    def written_out(self) -> InnerModel:
        if self.structure.from_equations and not self.can_be_written_out and isinstance(self._as_flows, str):
            raise InputError(
                f"to read these equations, the members must be written out one by one, as {self._as_flows}. But the "
                f"model has {why_too_large(self.structure)} for that. Write it as [flows], which can be far larger"
            )
        structure = read_again(write_out(self.structure), self.settings)
        return InnerModel(structure, self.series_data, self.settings, self.stretch)

    @property
    def can_be_written_out(self) -> bool:
        return not why_too_large(self.structure)

    @cached_property
    def in_stages(self) -> Self:
        """With the hidden stages in its vectors."""
        structure = split(self.structure)
        return self if structure is self.structure else replace(self, structure=structure)

    @cached_property
    def _as_flows(self) -> GroupedModel | str:
        """The model as flows of vectors, or why its equations cannot be read as such."""
        if not self.structure.from_equations:
            return self.in_stages
        try:
            structure, leftovers = read_as_flows(self.structure)
        except NotPlain as reason:
            return str(reason)
        values, period = self._constants
        if any(each.depends & ex.ON_TIME for each in leftovers):
            return "the share of a loss that is gained elsewhere follows the seasons"
        if not (VectorProgram(leftovers)(Inputs(values, period)) >= 0).all():
            return "more is gained from a loss than is lost"
        return replace(self, structure=structure)

    @property
    def as_vectors(self) -> GroupedModel | None:
        """The model as flows, if it is large and so better solved without writing it out."""
        structure = self.in_stages.structure
        longest = max((clock.count or 1 for clock in structure.clocks), default=1)
        room = max(longest / _FEW_STAGES, 1)
        is_small = len(structure.infected) <= MANY_INFECTED * room ** (1 / 3) and structure.couplings <= LARGE * room
        if self.kind != "ode" or structure.has_fixed_stages or (is_small and self.can_be_written_out):
            return None
        return None if isinstance(self._as_flows, str) else self._as_flows

    @property
    def is_large(self) -> bool:
        return self.as_vectors is not None

    @property
    def lines(self) -> tuple[Line, ...]:
        return any_size(self).lines if self.structure.from_equations else self.structure.lines

    def with_parameters(self, values: Mapping[str, float | str] | None = None, /, **named: float | str) -> Self:
        return self.varied({**as_mapping(values, "the values of parameters"), **named})

    def varied(self, values: Mapping[str, float | str]) -> Self:
        model = self
        for given, text_or_number in self.structure.widest_first(values):
            table, selection = model._selected(given)
            value = _as_table(text_or_number) if selection.size > 1 else None
            if value is None:
                value = _plain_value(given, text_or_number)
            if table == "parameters" and isinstance(value, float) and len(selection.rows) == selection.size:
                model = replace(model, settings={**model.settings, **dict.fromkeys(selection.names, value)})
            else:
                model = model._read_with(table, selection, value)
        return model.checked()

    def _selected(self, given: str) -> tuple[str, Selection]:
        """The table in which `given` is set, and its members."""
        if (selection := self.families.select("parameters", given)) is not None:
            return "parameters", selection
        if (selection := self.families.select("compartments", given)) is not None:
            return "initial", selection
        raise cannot_be_set(self.structure, given, [family.name for family, _ in self.structure.definitions])

    def _read_with(self, table: str, selection: Selection, value: Any) -> Self:
        """A formula, a table, a start, or an entry that is absent changes the vectors, so the file is read again."""
        tables = tables_of(self)
        set_entry(tables.setdefault(table, {}), self.families, selection, value)
        reader = Reader(self.structure.source, tables, Path())
        structure = reader.read()
        try:
            reader.document.stop_if_faulty()
        except InputError as error:
            raise InputError(f"with {selection.text} set to '{value!s:.80}': {error}") from None
        if self.structure.hidden:
            structure = split(structure)
        if self.stretch:
            structure = structure.lengthened(self.stretch.laps)
        return replace(self, structure=structure, settings={})


def _as_table(value: Any) -> Any:
    """The entry of a model file for values by member, or None if `value` is one number or expression."""
    if hasattr(value, "to_numpy") or isinstance(value, os.PathLike):
        return {"file": os.fspath(value) if isinstance(value, os.PathLike) else value}
    if isinstance(value, Mapping):
        return dict(value)
    if isinstance(value, str) and value.lstrip().startswith(("[", "{")):
        try:
            return tomllib.loads(f"table = {value}")["table"]
        except (ValueError, RecursionError):
            raise InputError(f"'{value:.80}' is no table. Write [0.1, 0.2], or {{ file = \"c.csv\" }}") from None
    if isinstance(value, list | tuple | np.ndarray) and np.ndim(np.array(value, dtype=object)):
        return np.array(value, dtype=object).tolist()
    return None


def _plain_value(name: str, value: Any) -> float | str:
    """A number wherever it is one, as "1/7" is."""
    if not isinstance(value, str):
        return number_for(name, value)
    parsed = formula_for(name, value).expr
    return parsed.value if parsed.op == "number" else value


def as_loaded(model: AnyModel) -> AnyModel:
    """A model that an analysis hands back to its user, who must not see hidden stages."""
    if not model.structure.hidden:
        return model
    return GroupedModel(Reader(model.structure.source, tables_of(model), Path()).read(), model.series_data)


def any_size(model: object) -> InnerModel | GroupedModel:
    """For an analysis that can work on vectors too: a large model as it is, and any other written out."""
    found = any_model(model)
    return (found.as_vectors if isinstance(found, GroupedModel) else None) or found.written_out


def with_flows(model: AnyModel) -> AnyModel:
    """`model` as it is, unless it is of equations that are yet to be read as flows."""
    return any_size(model) if isinstance(model, GroupedModel) and model.structure.from_equations else model
