"""What pulses move by chance, in individuals.

Each member of a compartment is taken by at most one of the pulses out of it, with the chance that is their amount over
its size. So one pulse is binomial, and several are multinomial. An amount from nowhere is Poisson. Between unlike
scales, as many as possible move and the rest are births or deaths, as `individuals` has it for flows.

A run may by chance hold fewer than a fixed number of doses. The pulses then share out all that there is.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from epicycle.arrays import Array
from epicycle.dynamics.individuals import SAME_SCALE
from epicycle.model.any_model import AnyModel
from epicycle.model.pulses import Pulses

_ROUNDING = 1e-9
"""Pulses that ask for this share more than there is, or this part of an individual, are not short of anything."""
_LARGEST_MEAN = 1e17
"""That of a Poisson count must stay well within a 64-bit integer. It is past any exact count, which callers refuse."""


class Drawn(NamedTuple):
    """The `states` just after an instant. For each pulse: its count, and whether it fell `short` of its amount."""

    states: Array
    counts: Array
    short: Array


class PulseDraws:
    """The pulses of `model`, where a value of 1 stands for `scales` individuals."""

    def __init__(self, model: AnyModel, scales: Array) -> None:
        self.pulses = Pulses(model)
        self.scales = scales
        table, nowhere = self.pulses.table, len(scales)
        # The individuals that an amount of 1 takes and brings. The count of a pulse to nowhere is what it takes.
        taken, brought = np.append(scales, 0.0)[[table.sources, table.targets]]
        alike = (table.targets == nowhere) | np.isclose(taken, brought, rtol=SAME_SCALE, atol=0)
        gain = np.where(alike, 0.0, brought - taken)
        self._taking = np.flatnonzero(table.sources < nowhere)
        self._taken = taken[self._taking]
        self._bearing = np.flatnonzero(gain > 0)
        self._born = gain[self._bearing]
        self._thinning = np.flatnonzero(gain < 0)
        self._surviving = brought[self._thinning] / taken[self._thinning]

        # The multinomial laws have a row for each source, a column for each pulse out of it, and one for who stays.
        self._sources, self._rows = np.unique(table.sources[self._taking], return_inverse=True)
        exits = np.bincount(self._rows)
        self._columns = np.argsort(np.argsort(self._rows, kind="stable")) - (np.cumsum(exits) - exits)[self._rows]
        self._shape = len(exits), exits.max(initial=0) + 1

    def draw(self, amounts: Array, states: Array, random: np.random.Generator) -> Drawn:
        """Where the pulses ask for `amounts`, in the model's own units, of the `states` just before an instant.

        These are one state, or many along further axes before the last.
        """
        held = states[..., self._sources]
        wanted = np.zeros(states.shape[:-1] + self._shape)
        wanted[..., self._rows, self._columns] = amounts[..., self._taking] * self._taken
        in_all = wanted.sum(axis=-1)
        chances = wanted / np.where(in_all > 0, np.maximum(held, in_all), 1.0)[..., None]
        fates = random.multinomial(held.astype(np.int64), chances)

        short = np.zeros(amounts.shape, dtype=bool)
        lacking = in_all > held + _ROUNDING * (held + 1)
        if lacking.any():
            short[..., self._taking] = lacking[..., self._rows] & (amounts[..., self._taking] > 0)
            amounts[..., self._taking] *= np.divide(held, in_all, out=np.ones(held.shape), where=lacking)[
                ..., self._rows
            ]

        counts = np.zeros(amounts.shape)
        counts[..., self._taking] = fates[..., self._rows, self._columns]
        if self._thinning.size:
            counts[..., self._thinning] = random.binomial(counts[..., self._thinning].astype(np.int64), self._surviving)
        if self._bearing.size:
            means = amounts[..., self._bearing] * self._born
            counts[..., self._bearing] += random.poisson(np.minimum(means, _LARGEST_MEAN))

        # The last entry is nowhere.
        after = np.concatenate([states, np.zeros((*states.shape[:-1], 1))], axis=-1)
        after[..., self._sources] = fates[..., -1]
        np.add.at(after.T, self.pulses.table.targets, counts.T)
        return Drawn(states=after[..., :-1], counts=counts, short=short)
