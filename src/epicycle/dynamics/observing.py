"""A model's observations at given states: their densities, means, quantiles and draws.

`columns` has the compartments, then the tallies, then any parameters that vary, on its last axis and in the model's
units. `t` is the end of the row, and broadcasts with the other axes. Each answer has the observations on its last axis.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from epicycle.arrays import Array
from epicycle.errors import InputError
from epicycle.expressions import graph as ex
from epicycle.expressions.graph import Expr
from epicycle.expressions.program import Program
from epicycle.model.any_model import AnyModel
from epicycle.model.observed import LAWS, Observation, Observed
from epicycle.numerics.observation_laws import LAW_NAMED, Law

_OF_ITSELF, _OF_THE_LARGEST = 1e-8, 1e-10
"""A deterministic run may have a column wrong by these shares: what `integrators` allows it, with a margin."""


class BadLaw(InputError):
    """An argument of an observation's law is out of its range, as a mean below 0 is."""


class _Ready(NamedTuple):
    """An observation with its law, and the program that gives the law's arguments."""

    observation: Observation
    law: Law
    program: Program


class Observing:
    """`rewrite` may change the laws' arguments first, as to read a parameter from a column."""

    def __init__(
        self, observed: Observed, model: AnyModel, rewrite: Callable[[Sequence[Expr]], Sequence[Expr]] | None = None
    ) -> None:
        self.observed = observed
        self.model = model
        self._run_width = observed.compartments + len(observed.tallies)
        self._each = [
            _Ready(each, LAW_NAMED[each.law], Program(rewrite(each.arguments) if rewrite else each.arguments))
            for each in observed.each
        ]

    def with_model(self, model: AnyModel) -> Observing:
        """For other values of the same model."""
        other = copy.copy(self)
        other.model = model
        return other

    def log_densities(self, t: Array | float, columns: Array, values: Array) -> Array:
        """0 where a value is missing, and -inf where it cannot occur."""
        return self._at_values(t, columns, values, lambda law: law.log_density, missing=0.0)

    def cdf(self, t: Array | float, columns: Array, values: Array) -> Array:
        """The probability of each value or less, and NaN where it is missing."""
        return self._at_values(t, columns, values, lambda law: law.cdf, missing=np.nan)

    def means(self, t: Array | float, columns: Array) -> Array:
        return np.stack([law.mean(*arguments) for law, arguments in self._laws(t, columns)], axis=-1)

    def quantiles(self, t: Array | float, columns: Array, level: Array | float) -> Array:
        """`level` is strictly between 0 and 1, and broadcasts as `t` does."""
        levels = np.asarray(level)
        return np.stack([law.quantile(levels, *arguments) for law, arguments in self._laws(t, columns)], axis=-1)

    def draw(self, t: Array | float, columns: Array, random: np.random.Generator) -> Array:
        return np.stack([law.draw(random, *arguments) for law, arguments in self._laws(t, columns)], axis=-1)

    def require_possible(self, values: Array, describe_row: Callable[[int], str]) -> None:
        """Refuse data, with the axes (row, observation), that their law cannot give at any state."""
        for (observation, law, _), column in zip(self._each, values.T, strict=True):
            rows = np.flatnonzero(~law.is_possible(column) & ~np.isnan(column))
            if not rows.size:
                continue
            first = float(column[rows[0]])
            others = f", the first of {len(rows):,} such rows" if len(rows) > 1 else ""
            raise InputError(
                f"'{observation.name}' is {first:.10g} at {describe_row(int(rows[0]))}{others}, but under "
                f"{observation.law} it must be {law.support}. {_remedy(first)}"
            )

    def _laws(self, t: Array | float, columns: Array) -> Iterator[tuple[Law, list[Array]]]:
        shape = np.broadcast_shapes(np.shape(t), columns.shape[:-1])
        for each in self._each:
            yield each.law, [np.broadcast_to(argument, shape) for argument in self._arguments(each, t, columns)]

    def _at_values(
        self, t: Array | float, columns: Array, values: Array, of: Callable[[Law], Callable[..., Array]], missing: float
    ) -> Array:
        """A law is not looked at where its value is missing, so it need not make sense there."""
        values = np.asarray(values, float)
        shape = np.broadcast_shapes(np.shape(t), columns.shape[:-1], values.shape[:-1])
        found = np.full((*shape, len(self._each)), missing)
        for place, each in enumerate(self._each):
            value = values[..., place]
            seen = ~np.isnan(value)
            if seen.all():
                found[..., place] = of(each.law)(value, *self._arguments(each, t, columns))
            elif seen.any():
                seen = np.broadcast_to(seen, shape)
                arguments = self._arguments(each, *_rows_where(seen, t, columns))
                found[seen, place] = of(each.law)(np.broadcast_to(value, shape)[seen], *arguments)
        return found

    def _evaluated(self, each: _Ready, t: Array | float, columns: Array) -> list[Array]:
        return [np.asarray(argument, float) for argument in each.program.run(self.model.inputs, t, columns)]

    def _arguments(self, each: _Ready, t: Array | float, columns: Array) -> list[Array]:
        """Those of one law, each in its own shape, and all within their ranges."""
        arguments = self._evaluated(each, t, columns)
        if all(each.law.allows(place, *arguments).all() for place in range(len(arguments))):
            return arguments
        arguments = self._without_rounding(each, t, columns)
        for place, name in enumerate(LAWS[each.observation.law]):
            allowed, times, argument = np.broadcast_arrays(each.law.allows(place, *arguments), t, arguments[place])
            if not allowed.all():
                value, when = argument[~allowed][0], self.model.calendar.describe(float(times[~allowed][0]))
                hint = ". Look for 0/0, or the root or logarithm of a negative number" if np.isnan(value) else ""
                raise BadLaw(
                    f"in observation '{each.observation.name}', the {name} of {each.observation.law} comes to "
                    f"{value:.10g} at {when}. It must be {each.law.ranges[place].words}{hint}"
                )
        return arguments

    def _without_rounding(self, each: _Ready, t: Array | float, columns: Array) -> list[Array]:
        """The arguments, each moved into its range where the error of a deterministic run could have put it outside."""
        columns = np.array(columns, float)
        run = columns[..., : self._run_width]
        errors = _OF_ITSELF * np.abs(run) + _OF_THE_LARGEST * np.abs(run).max(axis=-1, keepdims=True)
        run[(run < 0) & (run >= -errors)] = 0.0
        arguments = self._evaluated(each, t, columns)
        slacks = [np.zeros(()) for _ in arguments]
        with np.errstate(invalid="ignore"):
            for column in ex.leaves(each.program.outputs, "state"):
                if column < self._run_width:
                    moved = columns.copy()
                    moved[..., column] += errors[..., column]
                    for place, argument in enumerate(self._evaluated(each, t, moved)):
                        slacks[place] = slacks[place] + np.abs(argument - arguments[place])
            for place, (low, high, _) in enumerate(each.law.ranges):
                argument, nearest = arguments[place], np.clip(arguments[place], low, high)
                is_near = np.isfinite(argument) & (np.abs(argument - nearest) <= slacks[place])
                arguments[place] = np.where(is_near, nearest, argument)
        return arguments


def _rows_where(chosen: Array, t: Array | float, columns: Array) -> tuple[Array, Array]:
    whole = np.broadcast_to(columns, (*chosen.shape, columns.shape[-1]))
    return np.broadcast_to(t, chosen.shape)[chosen], whole[chosen]


def _remedy(impossible: float) -> str:
    if impossible == 0:
        return "Leave such cells empty, or take a law that allows 0, such as negative_binomial or normal"
    if 0 < impossible < np.inf:
        return "Round the data, or take a law for measurements, such as normal or lognormal"
    return "If it stands for a missing value, leave the cell empty"
