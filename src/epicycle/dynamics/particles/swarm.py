"""Many copies of a model's state, the particles, and the random numbers that move them."""

from __future__ import annotations

import copy
from dataclasses import dataclass

import numpy as np

from epicycle.arrays import Array


@dataclass(eq=False)
class Swarm:
    """`values` has a row for each particle. Its columns are the compartments and then the tallies, both in
    individuals, and from `first_varying` on the values that each particle has of its own.

    The random streams belong to the rows, or *places*, and not to the particles in them. So the copies of one particle
    go different ways, and no draw depends on which thread moves which place.
    """

    values: Array
    """Floats, in C order."""
    first_varying: int
    streams: Array
    """The state of the mover's streams, laid out as it likes."""
    random: np.random.Generator
    """For the pulses, which are drawn for all places together."""
    short: Array
    """Whether each pulse has ever found less than it asked for, with the axes (place, pulse)."""
    spoiled: Array | None = None
    """In a forgiving swarm, which particles have had a start, a rate or a pulse that is impossible. Their values mean
    nothing. In any other swarm that is an error."""

    def __len__(self) -> int:
        return len(self.values)

    @property
    def varying(self) -> Array:
        """A view that may be written to, with the axes (particle, varying). It lasts until the next `take`."""
        return self.values[:, self.first_varying :]

    def take(self, indices: Array) -> None:
        """Resample: put the particle indices[k] in place k, for every place."""
        assert len(indices) == len(self)
        self.values = self.values.take(indices, axis=0)
        if self.spoiled is not None:
            self.spoiled = self.spoiled[indices]

    def copy(self) -> Swarm:
        """One that would go on just as this one will."""
        return copy.deepcopy(self)
