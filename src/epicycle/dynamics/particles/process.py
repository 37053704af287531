"""A model's flows as random events among individuals, laid out for a swarm.

A `Process` holds no values but those of [individuals], so one serves a whole fit, and is a key for what is compiled.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from epicycle.arrays import Array
from epicycle.dynamics import individuals
from epicycle.dynamics.particles.varying import Varying
from epicycle.expressions.graph import Expr
from epicycle.model.any_model import AnyModel
from epicycle.model.array_structure import ArrayStructure, FlowSet
from epicycle.model.frame import Frame
from epicycle.model.noise import Noise, noise_in

Tallies = tuple[tuple[int, ...], ...]
"""For each tally, the places of the model's flows that it adds up."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Process:
    """The flows but for the pulses, in individuals, with the births and deaths that go with unlike scales.

    They come in sets, each with one of `rates`: a vector if `has_vectors`, and else one flow. In a rate, state(k) is
    column k of a swarm. A rate is the whole flow's, and not that for each member of its source.
    """

    structure: Frame
    rates: tuple[Expr, ...]
    lengths: tuple[int, ...]
    """The number of flows in each set. A rate of size 1 stands for all of its set."""
    ends: Array
    """Each flow's source and target, with `size` for nowhere."""
    owners: Array
    """For each flow, the place of the model's flow that it comes from."""
    tallies: Tallies
    """Those asked for, each split into parts whose flows count individuals on one scale."""
    first_parts: Array
    """Where the columns of each compartment, tally and varying value begin, once the tallies are split."""
    units: Array
    """For each column, what it holds where the model's own formulas read 1."""
    tallied: Array
    """Rows of (flow, column), in order: each event of that flow adds 1 to that column of the swarm."""
    variates: Array
    """For each flow, the gamma variate that multiplies its rate in a step, or -1."""
    sigmas: tuple[Expr, ...]
    """For each variate. Like the rates, they may read the varying columns."""
    varying: Varying
    shown_varying: Varying
    """The same, for the columns of `in_model_units`."""

    @property
    def size(self) -> int:
        """The number of compartments."""
        return len(self.structure.compartments)

    @property
    def width(self) -> int:
        """The number of a swarm's columns."""
        return self.varying.first + len(self.varying.names)

    @property
    def has_vectors(self) -> bool:
        return isinstance(self.structure, ArrayStructure)

    @cached_property
    def _is_in_counts(self) -> bool:
        return bool((self.units == 1).all())

    def in_model_units(self, values: Array) -> Array:
        """From those of a swarm, with the tallies as they were asked for."""
        if self._is_in_counts:
            return values.copy()
        return np.add.reduceat(values / self.units, self.first_parts, axis=-1)

    def describe(self, flow: int) -> str:
        """A flow's rate, as messages name it."""
        owner = self.owners[flow]
        if self.has_vectors:
            return f"the rate of flow '{self.structure.flow_names[owner]}'"
        return self.structure.describe(self.structure.flows[owner])


def tally_pairs(counted_with: Array, tallies: Tallies, first: int) -> Array:
    """Rows of (k, column), for each tally that holds the flow counted_with[k]. The first tally is column `first`."""
    columns: dict[int, list[int]] = {}
    for column, flows in enumerate(tallies, start=first):
        for flow in flows:
            columns.setdefault(flow, []).append(column)
    pairs = [(k, column) for k, flow in enumerate(counted_with.tolist()) for column in columns.get(flow, ())]
    return np.array(pairs, dtype=np.int64).reshape(-1, 2)


def _ends(sets: Sequence[FlowSet], nowhere: int) -> Array:
    sides = [
        [np.full(len(each), nowhere) if end is None else end for end in (each.sources, each.targets)] for each in sets
    ]
    return np.concatenate([np.column_stack(pair) for pair in sides]).astype(np.int64)


def _by_scale(structure: Frame, scales: Array, tallies: Tallies) -> list[dict[float, list[int]]]:
    """The flows of each tally, by the scale of their counts: that of the target or, if there is none, of the source."""
    of_flows = np.ones(len(structure.flow_names))
    for flows in individuals.flow_sets(structure):
        of_flows[flows.members] = scales[flows.sources if flows.targets is None else flows.targets]
    found: list[dict[float, list[int]]] = [{} if flows else {1.0: []} for flows in tallies]
    for parts, tally in zip(found, tallies, strict=True):
        for flow in tally:
            parts.setdefault(of_flows[flow], []).append(flow)
    return found


@lru_cache(maxsize=32)
def _process(
    structure: Frame,
    scales: bytes,
    tallies: Tallies,
    names: tuple[str, ...],
    settings: frozenset[str],
    noise: Noise,
) -> Process:
    size = len(structure.compartments)
    split = _by_scale(structure, np.frombuffer(scales), tallies)
    parts = tuple(tuple(flows) for each in split for flows in each.values())
    widths = [1] * size + [len(each) for each in split] + [1] * len(names)
    varying = Varying(structure, settings, names, first=size + len(parts))
    varying.require_one_timetable()
    sets, counted_with = individuals.sets_in_counts(structure, np.frombuffer(scales))
    owners = np.concatenate([each.members for each in sets])
    return Process(
        structure=structure,
        rates=tuple(varying.per_particle([each.rate for each in sets])),
        lengths=tuple(map(len, sets)),
        ends=_ends(sets, size),
        owners=owners,
        tallies=parts,
        first_parts=np.cumsum(widths) - widths,
        units=np.concatenate([np.frombuffer(scales), [scale for each in split for scale in each], np.ones(len(names))]),
        tallied=tally_pairs(np.concatenate(counted_with), parts, size),
        variates=noise.variates[owners],
        sigmas=tuple(varying.per_particle(noise.sigmas)),
        varying=varying,
        shown_varying=Varying(structure, settings, names, first=size + len(tallies)),
    )


def process_of(model: AnyModel, scales: Array, tallies: Tallies = (), varying: Sequence[str] = ()) -> Process:
    """That of a model as the engine runs it, where a value of 1 stands for `scales` individuals."""
    settings = frozenset(model.settings if varying else ())
    return _process(model.structure, scales.tobytes(), tallies, tuple(varying), settings, noise_in(model))
