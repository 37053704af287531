"""A model's observations at given states: their densities, means, quantiles and draws.

`columns` has the compartments, then the tallies, then any parameters that vary, on its last axis and in the model's
units. `t` is the end of the row, and broadcasts with the other axes. Each answer has the observations on its last axis.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from epicycle.arrays import Array
from epicycle.errors import InputError
from epicycle.expressions import graph as ex
from epicycle.expressions import vectors
from epicycle.expressions.graph import Expr
from epicycle.expressions.program import Program
from epicycle.expressions.vector_program import VectorProgram
from epicycle.model.any_model import AnyModel
from epicycle.model.frame import without_poles
from epicycle.model.observed import LAWS, Observation, Observed
from epicycle.numerics.observation_laws import LAW_NAMED, Law, every

_OF_ITSELF, _OF_THE_LARGEST = 1e-8, 1e-10
"""A deterministic run may have a column wrong by these shares: what `integrators` allows it, with a margin."""


class BadLaw(InputError):
    """An argument of an observation's law is out of its range, as a mean below 0 is."""


def _program(arguments: Sequence[Expr]) -> Program:
    """A varying parameter of a large model may come as one entry of a vector."""
    return VectorProgram(arguments) if any(each.depends & ex.ON_VECTOR for each in arguments) else Program(arguments)


@dataclass(frozen=True)
class _Ready:
    """An observation with its law, and the program that gives the law's arguments."""

    observation: Observation
    law: Law
    program: Program

    @cached_property
    def guarded(self) -> Program:
        """With 0 / 0 as 0, as the rates have it for a share such as I / N of a population that has died out."""
        return _program(without_poles(self.program.outputs))

    def allows(self, arguments: list[Array]) -> Array:
        allowed = self.law.allows(0, *arguments)
        for place in range(1, len(arguments)):
            allowed = allowed & self.law.allows(place, *arguments)
        return allowed


class Observing:
    """`rewrite` may change the laws' arguments first, as to read a parameter from a column."""

    def __init__(
        self, observed: Observed, model: AnyModel, rewrite: Callable[[Sequence[Expr]], Sequence[Expr]] | None = None
    ) -> None:
        self.observed = observed
        self.model = model
        self._run_width = observed.compartments + len(observed.tallies)
        self._each = [
            _Ready(each, LAW_NAMED[each.law], _program(rewrite(each.arguments) if rewrite else each.arguments))
            for each in observed.each
        ]
        self.columns_read = vectors.places_used((one for each in self._each for one in each.program.outputs), "state")

    def with_model(self, model: AnyModel) -> Observing:
        """For other values of the same model."""
        other = copy.copy(self)
        other.model = model
        return other

    def log_densities(self, t: Array | float, columns: Array, values: Array, *, forgiving: bool = False) -> Array:
        """0 where a value is missing, and -inf where it cannot occur. `forgiving` gives NaN in place of `BadLaw`."""

        def log_density(place: int, t: Array | float, columns: Array, value: Array) -> Array:
            each = self._each[place]
            if not forgiving:
                return each.law.log_density(value, *self.arguments(place, t, columns))
            arguments, allowed = self._tried(each, t, columns)
            if allowed is None:
                return each.law.log_density(value, *arguments)
            # Every law allows 1 for each of its arguments.
            harmless = [np.where(allowed, argument, 1.0) for argument in arguments]
            return np.where(allowed, each.law.log_density(value, *harmless), np.nan)

        return self._where_seen(t, columns, values, log_density, missing=0.0)

    def cdf(self, t: Array | float, columns: Array, values: Array) -> Array:
        """The probability of each value or less, and NaN where it is missing."""

        def cdf(place: int, t: Array | float, columns: Array, value: Array) -> Array:
            return self._each[place].law.cdf(value, *self.arguments(place, t, columns))

        return self._where_seen(t, columns, values, cdf, missing=np.nan)

    def means(self, t: Array | float, columns: Array) -> Array:
        return np.stack([law.mean(*arguments) for law, arguments in self._laws(t, columns)], axis=-1)

    def quantiles(self, t: Array | float, columns: Array, level: Array | float) -> Array:
        """`level` is strictly between 0 and 1, and broadcasts as `t` does."""
        levels = np.asarray(level)
        return np.stack([law.quantile(levels, *arguments) for law, arguments in self._laws(t, columns)], axis=-1)

    def draw(self, t: Array | float, columns: Array, random: np.random.Generator) -> Array:
        return np.stack([law.draw(random, *arguments) for law, arguments in self._laws(t, columns)], axis=-1)

    def arguments(self, place: int, t: Array | float, columns: Array) -> list[Array]:
        """Those of the law of one observation, each in its own shape, and all within their ranges."""
        arguments, allowed = self._tried(self._each[place], t, columns)
        if allowed is not None:
            raise self._bad_law(self._each[place], t, arguments)
        return arguments

    def require_possible(self, values: Array, describe_row: Callable[[int], str]) -> None:
        """Refuse data, with the axes (row, observation), that their law cannot give at any state."""
        for each, column in zip(self._each, values.T, strict=True):
            observation, law = each.observation, each.law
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
        for place, each in enumerate(self._each):
            yield each.law, [np.broadcast_to(argument, shape) for argument in self.arguments(place, t, columns)]

    def _where_seen(
        self, t: Array | float, columns: Array, values: Array, answer: Callable[..., Array], missing: float
    ) -> Array:
        """A law is not looked at where its value is missing, so it need not make sense there."""
        values = np.asarray(values, float)
        # A filter comes here for every row, and `broadcast_shapes` would take a tenth of its time for weighing.
        shape = np.broadcast(t, columns[..., 0], values[..., 0]).shape
        found = np.empty((*shape, len(self._each)))
        for place in range(len(self._each)):
            value = values[..., place]
            seen = ~np.isnan(value)
            if every(seen):
                found[..., place] = answer(place, t, columns, value)
                continue
            found[..., place] = missing
            if seen.any():
                seen = np.broadcast_to(seen, shape)
                found[seen, place] = answer(place, *_rows_where(seen, t, columns), np.broadcast_to(value, shape)[seen])
        return found

    def _evaluated(self, program: Program, t: Array | float, columns: Array) -> list[Array]:
        if isinstance(program, VectorProgram):
            return list(np.moveaxis(program(self.model.inputs, t, columns), -1, 0))
        return [np.asarray(argument, float) for argument in program.run(self.model.inputs, t, columns)]

    def _tried(self, each: _Ready, t: Array | float, columns: Array) -> tuple[list[Array], Array | None]:
        """The arguments of one law and, unless it allows them all, where it does."""
        arguments = self._evaluated(each.program, t, columns)
        if every(each.allows(arguments)):
            return arguments, None
        arguments = self._without_rounding(each, t, columns)
        allowed = each.allows(arguments)
        return arguments, None if every(allowed) else allowed

    def _bad_law(self, each: _Ready, t: Array | float, arguments: list[Array]) -> BadLaw:
        name, law = each.observation.name, each.observation.law
        place = next(place for place in range(len(arguments)) if not each.law.allows(place, *arguments).all())
        allowed, times, argument = np.broadcast_arrays(each.law.allows(place, *arguments), t, arguments[place])
        value, when = argument[~allowed][0], self.model.calendar.describe(float(times[~allowed][0]))
        hint = ". Look for the root or logarithm of a negative number" if np.isnan(value) else ""
        return BadLaw(
            f"in observation '{name}', the {LAWS[law][place]} of {law} comes to {value:.10g} at {when}. "
            f"It must be {each.law.ranges[place].words}{hint}"
        )

    def _without_rounding(self, each: _Ready, t: Array | float, columns: Array) -> list[Array]:
        """The arguments, each moved into its range where the error of a deterministic run could have put it outside."""
        columns = np.array(columns, float)
        run = columns[..., : self._run_width]
        errors = _OF_ITSELF * np.abs(run) + _OF_THE_LARGEST * np.abs(run).max(axis=-1, keepdims=True)
        run[(run < 0) & (run >= -errors)] = 0.0
        plain, guarded = (self._evaluated(program, t, columns) for program in (each.program, each.guarded))
        arguments = [np.where(np.isnan(first), second, first) for first, second in zip(plain, guarded, strict=True)]
        slacks = [np.zeros(()) for _ in arguments]
        with np.errstate(invalid="ignore"):
            for column in np.unique(vectors.places_used(each.program.outputs, "state")).tolist():
                if column < self._run_width:
                    moved = columns.copy()
                    moved[..., column] += errors[..., column]
                    for place, argument in enumerate(self._evaluated(each.program, t, moved)):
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
