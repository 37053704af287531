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

Tallies = tuple[tuple[int, ...], ...]
"""For each tally, the places of the model's flows that it adds up."""
NO_NOISE = -1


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
    tallied: Array
    """Rows of (flow, column), in order: each event of that flow adds 1 to that column of the swarm."""
    variates: Array
    """For each flow, the gamma variate that multiplies its rate in a step, or NO_NOISE."""
    sigmas: tuple[Expr, ...]
    """For each variate. Like the rates, they may read the varying columns."""
    varying: Varying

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
    def origins(self) -> list[Array]:
        """The sources of each set's flows."""
        return np.split(self.ends[:, 0], np.cumsum(self.lengths)[:-1])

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


@lru_cache(maxsize=32)
def _process(
    structure: Frame,
    scales: bytes,
    tallies: Tallies,
    names: tuple[str, ...],
    settings: frozenset[str],
    noise: tuple[bytes, tuple[Expr, ...]],
) -> Process:
    size = len(structure.compartments)
    varying = Varying(structure, settings, names, first=size + len(tallies))
    varying.require_one_timetable()
    sets, counted_with = individuals.sets_in_counts(structure, np.frombuffer(scales))
    owners = np.concatenate([each.members for each in sets])
    variates, sigmas = noise
    return Process(
        structure=structure,
        rates=tuple(varying.per_particle([each.rate for each in sets])),
        lengths=tuple(map(len, sets)),
        ends=_ends(sets, size),
        owners=owners,
        tallies=tallies,
        tallied=tally_pairs(np.concatenate(counted_with), tallies, size),
        variates=np.frombuffer(variates, dtype=np.int64)[owners],
        sigmas=tuple(varying.per_particle(sigmas)),
        varying=varying,
    )


def process_of(model: AnyModel, scales: Array, tallies: Tallies = (), varying: Sequence[str] = ()) -> Process:
    """That of a model as the engine runs it, where a value of 1 stands for `scales` individuals."""
    noise = np.full(len(model.structure.flow_names), NO_NOISE, dtype=np.int64).tobytes(), ()
    settings = frozenset(model.settings if varying else ())
    return _process(model.structure, scales.tobytes(), tallies, tuple(varying), settings, noise)
